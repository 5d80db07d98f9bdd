//! Runs of ticks over which a static plant stood still.

use super::record::{Record, median};
use crate::estimate::Tick;
use std::ops::Range;

/// A longer plateau counts as several, which costs next to nothing.
const LONGEST: usize = 200;

/// A plateau's readings by channel: their count, their mean, and their squares about it.
pub struct Plateau {
    pub ticks: Range<usize>,
    pub moments: Vec<(f64, f64, f64)>,
}

impl Plateau {
    pub fn new(record: &Record, ticks: Range<usize>) -> Self {
        let moments = (0..record.layout.channels()).map(|channel| {
            let values = || {
                record.ticks[ticks.clone()]
                    .iter()
                    .map(move |tick| tick.1[channel])
                    .filter(|value| !value.is_nan())
            };
            let count = values().count() as f64;
            let mean = values().sum::<f64>() / count;
            (count, mean, values().map(|value| (value - mean).powi(2)).sum())
        });
        Self { moments: moments.collect(), ticks }
    }

    /// Its means, as one more exact tick.
    pub fn tick(&self, record: &Record, factors: &[f64]) -> Tick {
        let mut tick = record.tick(&self.moments.iter().map(|own| own.1).collect::<Vec<_>>(), factors);
        for (sigma, own) in tick.sigmas.iter_mut().zip(&self.moments) {
            *sigma /= own.0.sqrt();
        }
        tick
    }
}

/// The partition with the least scatter, in units of each sensor's noise from tick to tick, where
/// each new plateau costs more than noise could save.
pub fn find(record: &Record) -> Vec<Plateau> {
    let (ticks, sensors) = (&record.ticks, record.layout.model.sensors.len());
    let weights: Vec<f64> = (0..sensors)
        .map(|sensor| {
            let steps = ticks.windows(2).map(|pair| {
                (pair[1].1[sensor] - pair[0].1[sensor]).abs() / record.sigma(sensor, pair[0].1[sensor])
            });
            let noise = median(steps.filter(|step| !step.is_nan()).collect()).unwrap_or(0.0) * 1.4826
                / std::f64::consts::SQRT_2;
            if noise > 0.0 { 1.0 / noise } else { 0.0 }
        })
        .collect();
    let penalty = sensors as f64 + 3.0 * (2.0 * sensors as f64).sqrt() + 2.0 * (LONGEST as f64).ln();
    let mut best = vec![(0.0, 0); ticks.len() + 1];
    for end in 1..=ticks.len() {
        let (mut running, mut scatter) = (vec![(0.0, 0.0); sensors], 0.0);
        best[end].0 = f64::INFINITY;
        for start in (end.saturating_sub(LONGEST)..end).rev() {
            for (sensor, (count, mean)) in
                running.iter_mut().enumerate().filter(|(sensor, _)| !ticks[start].1[*sensor].is_nan())
            {
                let step = ticks[start].1[sensor] - *mean;
                *count += 1.0;
                *mean += step / *count;
                scatter +=
                    (step * weights[sensor] / record.sigma(sensor, *mean)).powi(2) * (1.0 - 1.0 / *count);
            }
            let cost = best[start].0 + scatter + penalty;
            if cost < best[end].0 {
                best[end] = (cost, start);
            } else if cost > best[end].0 + penalty {
                break;
            }
        }
    }
    let ends = std::iter::successors(Some(ticks.len()), |&end| Some(best[end].1)).take_while(|&end| end > 0);
    ends.map(|end| Plateau::new(record, best[end].1..end)).collect()
}

/// Whether the readings scatter about their plateaus as white noise would. A slow swing does not.
pub fn are_flat(record: &Record, plateaus: &[Plateau]) -> bool {
    (0..record.layout.model.sensors.len()).all(|sensor| {
        let (mut steps, mut squares, mut pairs) = (0.0, 0.0, 0.0f64);
        for plateau in plateaus.iter().filter(|plateau| plateau.moments[sensor].0 > 1.0) {
            let (count, mean, scatter) = plateau.moments[sensor];
            let values = record.ticks[plateau.ticks.clone()]
                .iter()
                .map(|tick| tick.1[sensor])
                .filter(|value| !value.is_nan());
            let weight = record.sigma(sensor, mean).powi(-2);
            steps += weight * values.clone().zip(values.skip(1)).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
            (squares, pairs) = (squares + weight * scatter, pairs + count - 1.0);
        }
        squares == 0.0 || (steps / squares / 2.0 - 1.0).abs() < 4.0 / pairs.sqrt()
    })
}
