//! What the residuals of a calibrated record show: standing imbalances, and errors that follow themselves.

use super::record::Record;
use crate::estimate::{Estimate, Filter, Gain, Layout, Tick};
use crate::model::Origin;
use crate::page::Chart;
use serde::Serialize;
use std::sync::Arc;

/// A tick counts as if no normalized correction in it were larger.
const CLIP: f64 = 6.0;

#[derive(Serialize)]
pub struct Imbalance {
    pub size: f64,
    pub standard_error: f64,
}

/// A channel's score, that score's variance, its correction and its sigma at a tick that checked it, and
/// that tick's time in seconds.
type Sample = [f64; 5];

pub struct Residuals {
    layout: Arc<Layout>,
    raw: Vec<Vec<Sample>>,
}

impl Residuals {
    pub fn new(record: &Record, factors: &[f64]) -> Self {
        Self { layout: record.layout.clone(), raw: clipped(record, factors) }
    }

    /// Whether some row is off for good, by more than chance and colour explain.
    pub fn has_standing_error(&self) -> bool {
        self.raw.iter().any(|samples| standing(samples).is_some())
    }

    pub fn is_coloured(&self, channel: usize) -> bool {
        let samples = &self.raw[channel];
        autocorrelation(samples).is_some_and(|r| r > 0.1 && r * r * samples.len() as f64 > 16.0)
    }

    pub fn autocorrelation(&self, channel: usize) -> Option<f64> {
        autocorrelation(&self.raw[channel])
    }

    pub fn mean_correction(&self, channel: usize) -> Option<f64> {
        let samples = &self.raw[channel];
        (!samples.is_empty())
            .then(|| samples.iter().map(|sample| sample[2]).sum::<f64>() / samples.len() as f64)
    }

    pub fn charts(&self) -> Vec<Chart> {
        let checked =
            self.layout.model.sensors.iter().zip(&self.raw).filter(|(_, samples)| !samples.is_empty());
        let charts = checked.map(|(sensor, samples)| Chart {
            title: sensor.tag.clone(),
            times: samples.iter().map(|sample| sample[4]).collect(),
            lines: vec![(
                "normalized correction",
                samples.iter().map(|sample| sample[0] / sample[1].sqrt()).collect(),
            )],
        });
        charts.collect()
    }

    pub fn imbalances(&self) -> Vec<(String, Imbalance)> {
        let model = &self.layout.model;
        let equations = self
            .layout
            .probes
            .iter()
            .map(|&number| &model.equations[number])
            .zip(&self.raw[model.sensors.len()..]);
        equations
            .filter(|own| matches!(own.0.origin, Origin::Balance | Origin::Text))
            .filter_map(|(equation, samples)| Some((equation.name.clone(), standing(samples)?)))
            .collect()
    }
}

/// Runs the plant's filter over the record.
fn filter(record: &Record, factors: &[f64], mut each: impl FnMut(i64, &Tick, &Gain, &Estimate)) {
    let (mut filter, mut estimate, mut last) =
        (Filter::new(record.layout.clone()), Estimate::default(), None);
    for (number, readings) in &record.ticks {
        if last.replace(*number).is_some_and(|last| last + 1 != *number) && !record.layout.carried.is_empty()
        {
            filter.restart();
        }
        let tick = record.tick(readings, factors);
        let Ok(gain) = filter.fit(&tick.readings, &tick.sigmas, &mut estimate) else { continue };
        each(*number, &tick, &gain, &estimate);
        filter.advance(&gain, &estimate);
    }
}

/// Each checked channel with its normalized correction.
fn normalized(gain: &Gain, estimate: &Estimate) -> impl Iterator<Item = (usize, f64)> {
    let checked = gain.score_sigmas.iter().enumerate().filter(|(_, sigma)| **sigma > 0.0);
    checked.map(|(channel, sigma)| (channel, estimate.scores[channel] / sigma))
}

fn clipped(record: &Record, factors: &[f64]) -> Vec<Vec<Sample>> {
    let mut samples = vec![Vec::new(); factors.len()];
    filter(record, factors, |number, tick, gain, estimate| {
        let scale = CLIP / normalized(gain, estimate).map(|own| own.1.abs()).fold(CLIP, f64::max);
        for (channel, _) in normalized(gain, estimate) {
            samples[channel].push([
                scale * estimate.scores[channel],
                gain.score_sigmas[channel].powi(2),
                scale * estimate.corrections[channel],
                tick.sigmas[channel],
                number as f64 * record.layout.model.timing.period as f64 / 1e9,
            ]);
        }
    });
    samples
}

fn autocorrelation(samples: &[Sample]) -> Option<f64> {
    let z: Vec<f64> = samples.iter().map(|sample| sample[0] / sample[1].sqrt()).collect();
    let mean = z.iter().sum::<f64>() / z.len() as f64;
    let product = |lag: usize| z.iter().zip(&z[lag..]).map(|(a, b)| (a - mean) * (b - mean)).sum::<f64>();
    (z.len() > 2).then(|| product(1) / product(0)).filter(|r| r.is_finite())
}

/// What an equation misses by to give this mean score, if chance does not.
fn standing(samples: &[Sample]) -> Option<Imbalance> {
    let (r, [score, variance]) = (
        autocorrelation(samples)?.clamp(0.0, 0.99),
        [0, 1].map(|k| samples.iter().map(|s| s[k]).sum::<f64>()),
    );
    let imbalance =
        Imbalance { size: -score / variance, standard_error: ((1.0 + r) / (1.0 - r) / variance).sqrt() };
    (imbalance.size.abs() > 4.0 * imbalance.standard_error).then_some(imbalance)
}
