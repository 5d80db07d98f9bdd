//! How real residuals depart from white noise: slow parts, and how far they wander while all is well.
//!
//! A row's normalized corrections z have the variogram γ(k) = E (z(t+k) − z(t))² / 2. White noise of
//! variance w and slow parts of variance s and correlation r give γ(k) = w + Σ s (1 − rᵏ).

use super::record::{Record, median};
use crate::estimate::fit::{inner, subtract};
use crate::estimate::{Estimate, Filter, Gain, Layout, Tick};
use crate::model::{Noise, Origin, Slow};
use crate::page::Chart;
use serde::Serialize;
use std::sync::Arc;

/// The times, in ticks, over which the slow parts change.
const TIMES: [f64; 3] = [4.0, 32.0, 256.0];
/// A tick counts as if no normalized correction in it were larger.
const CLIP: f64 = 6.0;
/// A row explains a tick about as well as the best does if it has this share of its normalized correction.
const ALIKE: f64 = 0.9;
/// No change is taken for rarer than this share of the variance makes it, as a short record is too smooth.
const LEAST_CHANGE: f64 = 0.03;
/// An excursion of this many tolerances is no tail of the noise, but an event that the equations lack.
const EVENT: f64 = 2.0;
/// The tolerance covers this share of the medians over so many ticks.
const TOLERATED: (f64, usize) = (0.99, 9);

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

    /// Without an offset. A filter's residuals do not show the colour of each row's own noise, so a dynamic
    /// plant learns its slow parts as it runs.
    pub fn noise(&self, channel: usize, excursions: &[f64]) -> Noise {
        if !self.is_coloured(channel) {
            return Noise::default();
        }
        let period = self.layout.model.timing.period as f64 / 1e9;
        let z: Vec<(i64, f64)> = self.raw[channel]
            .iter()
            .map(|own| ((own[4] / period).round() as i64, own[0] / own[1].sqrt()))
            .collect();
        let medians = z.windows(TOLERATED.1).filter_map(|run| median(run.iter().map(|own| own.1).collect()));
        let mut medians: Vec<f64> = medians.map(f64::abs).collect();
        medians.sort_by(f64::total_cmp);
        let tolerance = medians.get((TOLERATED.0 * medians.len() as f64) as usize).copied().unwrap_or(0.0);
        Noise {
            slow: if self.layout.carried.is_empty() { slow_parts(&z) } else { Vec::new() },
            tolerance,
            excursions: excursions.iter().copied().take_while(|&size| size > EVENT * tolerance).collect(),
            ..Noise::default()
        }
    }
}

/// Fits the variogram at lags of 1, 2, 4, … ticks, by its relative errors and with no part negative.
fn slow_parts(z: &[(i64, f64)]) -> Vec<Slow> {
    let variance = z.iter().map(|own| own.1 * own.1).sum::<f64>() / z.len() as f64;
    let lags = (0..11).map(|level| 1 << level).filter_map(|lag: i64| {
        let later =
            |tick: i64| z.binary_search_by_key(&(tick + lag), |own| own.0).ok().map(|place| z[place].1);
        let mut halves: Vec<f64> =
            z.iter().filter_map(|&(tick, now)| Some((later(tick)? - now).powi(2) / 2.0)).collect();
        halves.sort_by(f64::total_cmp);
        // Real changes have heavy tails. A normal variable's square passes 9.55 variances twice in 1,000.
        let tail = halves.get((0.998 * halves.len() as f64) as usize).map_or(0.0, |far| far / 9.55);
        let mean = (halves.iter().sum::<f64>() / halves.len() as f64).max(tail) + LEAST_CHANGE * variance;
        (halves.len() as i64 >= 4 * lag && mean > 0.0).then_some((lag as f64, mean))
    });
    let points: Vec<(f64, f64)> = lags.collect();
    let rise = |time: f64| points.iter().map(|(lag, value)| -(-lag / time).exp_m1() / value).collect();
    let curves: Vec<Vec<f64>> = std::iter::once(0.0).chain(TIMES).map(rise).collect();
    let (mut parts, mut misses) = (vec![0.0; curves.len()], vec![1.0; points.len()]);
    for _ in 0..2000 {
        for (part, curve) in parts.iter_mut().zip(&curves) {
            let change = (inner(curve, &misses) / inner(curve, curve)).max(-*part);
            subtract(&mut misses, change, curve);
            *part += change;
        }
    }
    let slow = parts
        .iter()
        .zip([0.1].into_iter().chain(TIMES))
        .map(|(part, time)| Slow { share: part / variance, correlation: (-1.0 / time).exp() });
    slow.filter(|slow| slow.share > 0.01).collect()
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

/// For each channel, the largest normalized correction that has lasted for each of `Noise::durations`. A
/// tick counts for the rows that explain it best.
pub fn excursions(record: &Record, factors: &[f64]) -> Vec<Vec<f64>> {
    let mut all = vec![Vec::new(); factors.len()];
    filter(record, factors, |_, _, gain, estimate| {
        let worst = normalized(gain, estimate).map(|own| own.1.abs()).fold(0.0, f64::max);
        for (channel, z) in normalized(gain, estimate) {
            all[channel].push(if z.abs() >= ALIKE * worst { z } else { 0.0 });
        }
    });
    let largest = |z: &[f64], ticks: usize| {
        let middle = |run: &[f64]| median(run.to_vec()).unwrap_or(0.0).abs();
        z.windows(ticks + 1).step_by(ticks / 4).map(middle).fold(0.0, f64::max)
    };
    all.iter().map(|z| Noise::durations().map(|ticks| largest(z, ticks)).collect()).collect()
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
