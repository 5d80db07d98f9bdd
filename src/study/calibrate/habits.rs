//! How real residuals depart from white noise: standing offsets, slow wander and heavy tails.

use super::record::Record;
use crate::diagnose::{CLIP, LONGEST};
use crate::estimate::{Estimate, Filter};
use crate::model::{Habits, Origin};
use crate::page::Chart;
use serde::Serialize;

/// The sums' spread is widened until this share of them lie within what a normal variable's would.
const TAIL: (f64, f64) = (0.999, 3.29);
/// A run of ticks is judged only if the record holds this many of them.
const FEWEST_RUNS: usize = 12;

#[derive(Serialize)]
pub struct Imbalance {
    pub size: f64,
    pub standard_error: f64,
}

/// A channel's score, that score's variance, its correction and its sigma at a tick that checked it, and
/// that tick's time in seconds.
type Sample = [f64; 5];

pub struct Residuals<'a> {
    record: &'a Record,
    raw: Vec<Vec<Sample>>,
    offsets: Vec<f64>,
    /// With the offsets taken off the readings.
    centred: Vec<Vec<Sample>>,
}

impl<'a> Residuals<'a> {
    pub fn new(record: &'a Record, factors: &[f64]) -> Self {
        let raw = filtered(record, factors, &[]);
        let sensors = raw[..record.layout.model.sensors.len()].iter();
        let mut offsets: Vec<f64> = sensors
            .map(|samples| samples.iter().map(|s| s[2] / s[3]).sum::<f64>() / samples.len().max(1) as f64)
            .collect();
        // A filter absorbs offsets, so a dynamic plant's are left within the spread.
        if !record.layout.carried.is_empty() || raw.iter().all(|samples| standing(samples).is_none()) {
            offsets.fill(0.0);
        }
        Self { record, centred: filtered(record, factors, &offsets), raw, offsets }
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
            self.record.layout.model.sensors.iter().zip(&self.raw).filter(|(_, samples)| !samples.is_empty());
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
        let model = &self.record.layout.model;
        let equations = self
            .record
            .layout
            .probes
            .iter()
            .map(|&number| &model.equations[number])
            .zip(&self.raw[model.sensors.len()..]);
        equations
            .filter(|own| own.0.origin != Origin::Drift)
            .filter_map(|(equation, samples)| Some((equation.name.clone(), standing(samples)?)))
            .collect()
    }

    pub fn habits(&self, channel: usize) -> Habits {
        let (samples, mut spread) = (&self.centred[channel], Vec::<f64>::new());
        let totals = samples.iter().scan((0.0, 0.0), |total, sample| {
            *total = (total.0 + sample[0], total.1 + sample[1]);
            Some(*total)
        });
        let totals: Vec<(f64, f64)> = std::iter::once((0.0, 0.0)).chain(totals).collect();
        for length in (0..=LONGEST.ilog2()).map(|level| 1usize << level) {
            let last = spread.last().copied().unwrap_or(1.0);
            if samples.len() < FEWEST_RUNS * length {
                // Wander that has not died out by now may be an offset that has yet to move.
                spread.push(if last > 1.0 { last * std::f64::consts::SQRT_2 } else { 1.0 });
                continue;
            }
            let sums = totals
                .iter()
                .zip(&totals[length..])
                .map(|(from, to)| (to.0 - from.0).abs() / (to.1 - from.1).sqrt());
            let mut sums: Vec<f64> = sums.filter(|sum| sum.is_finite()).collect();
            sums.sort_by(f64::total_cmp);
            let tail = sums.get((TAIL.0 * sums.len() as f64) as usize).map_or(0.0, |far| far / TAIL.1);
            let own = (sums.iter().map(|sum| sum * sum).sum::<f64>() / sums.len() as f64).sqrt().max(tail);
            // Two standard errors: a spread that was learnt from few runs may well be too small.
            let margin = 1.0 + (2.0 * length as f64 / samples.len() as f64).sqrt();
            let is_chance = own < 1.05 + 2.0 * (length as f64 / samples.len() as f64).sqrt();
            spread.push(if is_chance { last } else { (margin * own).max(last) });
        }
        spread.retain({
            let is_white = spread.iter().all(|&factor| factor == 1.0);
            move |_| !is_white
        });
        Habits { offset: self.offsets.get(channel).copied().unwrap_or(0.0), spread }
    }
}

fn filtered(record: &Record, factors: &[f64], offsets: &[f64]) -> Vec<Vec<Sample>> {
    let (mut filter, mut estimate, mut last) =
        (Filter::new(record.layout.clone()), Estimate::default(), None);
    let mut samples = vec![Vec::new(); factors.len()];
    for (number, readings) in &record.ticks {
        if last.replace(*number).is_some_and(|last| last + 1 != *number) && !record.layout.carried.is_empty()
        {
            filter.restart();
        }
        let mut tick = record.tick(readings, factors);
        offsets
            .iter()
            .enumerate()
            .for_each(|(sensor, offset)| tick.readings[sensor] -= offset * tick.sigmas[sensor]);
        let Ok(gain) = filter.fit(&tick.readings, &tick.sigmas, &mut estimate) else { continue };
        let checked = || gain.score_sigmas.iter().enumerate().filter(|(_, sigma)| **sigma > 0.0);
        let scale = CLIP
            / checked().map(|(channel, sigma)| estimate.scores[channel].abs() / sigma).fold(CLIP, f64::max);
        for (channel, sigma) in checked() {
            samples[channel].push([
                scale * estimate.scores[channel],
                sigma * sigma,
                scale * estimate.corrections[channel],
                tick.sigmas[channel],
                *number as f64 * record.layout.model.timing.period as f64 / 1e9,
            ]);
        }
        filter.advance(&gain, &estimate);
    }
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
