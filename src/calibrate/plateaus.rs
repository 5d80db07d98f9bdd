//! Runs of ticks over which a static plant stood still.

use super::record::Record;
use crate::estimate::Tick;
use crate::statistics::median;
use std::ops::Range;

/// A longer plateau counts as several, which costs next to nothing.
const LONGEST: usize = 200;

pub struct Plateau {
    pub ticks: Range<usize>,
    /// By channel.
    pub moments: Vec<Moments>,
}

/// Of one channel's readings on a plateau.
#[derive(Clone, Copy)]
pub struct Moments {
    pub count: f64,
    pub mean: f64,
    /// The sum of the squares about the mean.
    pub squares: f64,
}

/// The cheapest partition of the ticks up to some end.
#[derive(Clone, Copy, Default)]
struct Partition {
    cost: f64,
    last_start: usize,
}

impl Plateau {
    pub fn new(record: &Record, ticks: Range<usize>) -> Self {
        let moments = (0..record.layout.channels()).map(|channel| {
            let values = || {
                record.ticks[ticks.clone()]
                    .iter()
                    .map(move |tick| tick.readings[channel])
                    .filter(|value| !value.is_nan())
            };
            let count = values().count() as f64;
            let mean = values().sum::<f64>() / count;
            Moments { count, mean, squares: values().map(|value| (value - mean).powi(2)).sum() }
        });
        Self { moments: moments.collect(), ticks }
    }

    /// Its means, as one more exact tick.
    pub fn tick(&self, record: &Record, factors: &[f64]) -> Tick {
        let mut tick =
            record.tick(&self.moments.iter().map(|moments| moments.mean).collect::<Vec<_>>(), factors);
        for (sigma, moments) in tick.sigmas.iter_mut().zip(&self.moments) {
            *sigma /= moments.count.sqrt();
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
                (pair[1].readings[sensor] - pair[0].readings[sensor]).abs()
                    / record.sigma(sensor, pair[0].readings[sensor])
            });
            let noise = median(steps.filter(|step| !step.is_nan()).collect()).unwrap_or(0.0) * 1.4826
                / std::f64::consts::SQRT_2;
            if noise > 0.0 { 1.0 / noise } else { 0.0 }
        })
        .collect();
    let penalty = sensors as f64 + 3.0 * (2.0 * sensors as f64).sqrt() + 2.0 * (LONGEST as f64).ln();
    let mut best = vec![Partition::default(); ticks.len() + 1];
    for end in 1..=ticks.len() {
        let (mut running, mut scatter) = (vec![(0.0, 0.0); sensors], 0.0);
        best[end].cost = f64::INFINITY;
        for start in (end.saturating_sub(LONGEST)..end).rev() {
            for (sensor, (count, mean)) in
                running.iter_mut().enumerate().filter(|(sensor, _)| !ticks[start].readings[*sensor].is_nan())
            {
                let step = ticks[start].readings[sensor] - *mean;
                *count += 1.0;
                *mean += step / *count;
                scatter +=
                    (step * weights[sensor] / record.sigma(sensor, *mean)).powi(2) * (1.0 - 1.0 / *count);
            }
            let cost = best[start].cost + scatter + penalty;
            if cost < best[end].cost {
                best[end] = Partition { cost, last_start: start };
            } else if cost > best[end].cost + penalty {
                break;
            }
        }
    }
    let ends = std::iter::successors(Some(ticks.len()), |&end| Some(best[end].last_start))
        .take_while(|&end| end > 0);
    ends.map(|end| Plateau::new(record, best[end].last_start..end)).collect()
}

/// Whether the readings scatter about their plateaus as white noise would. A slow swing does not.
pub fn are_flat(record: &Record, plateaus: &[Plateau]) -> bool {
    (0..record.layout.model.sensors.len()).all(|sensor| {
        let (mut steps, mut squares, mut pairs) = (0.0, 0.0, 0.0f64);
        for plateau in plateaus.iter().filter(|plateau| plateau.moments[sensor].count > 1.0) {
            let Moments { count, mean, squares: scatter } = plateau.moments[sensor];
            let values = record.ticks[plateau.ticks.clone()]
                .iter()
                .map(|tick| tick.readings[sensor])
                .filter(|value| !value.is_nan());
            let weight = record.sigma(sensor, mean).powi(-2);
            steps += weight * values.clone().zip(values.skip(1)).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
            (squares, pairs) = (squares + weight * scatter, pairs + count - 1.0);
        }
        squares == 0.0 || (steps / squares / 2.0 - 1.0).abs() < 4.0 / pairs.sqrt()
    })
}
