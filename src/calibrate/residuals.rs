//! What the plant's filter leaves of a record: standing errors, and errors that follow themselves.

use super::filtering::RecordFilter;
use super::record::Record;
use super::thinning::RecordedTick;
use crate::estimate::{Block, Misfits, RowMeans, Steady};
use crate::model::{By, RowId};
use crate::statistics::{mean, root_mean_square};

/// This share of a dynamic plant's record, at each end, counts for less in its means.
const TAPERED_SHARE: f64 = 0.125;

/// A channel at a tick that checked it.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The tick's place in the record.
    pub place: usize,
    score: f64,
    score_sigma: f64,
    correction: f64,
}

impl Sample {
    pub fn normalized(self) -> f64 {
        self.score / self.score_sigma
    }

    /// By how much it reads above what the other rows say.
    pub fn difference(self) -> f64 {
        self.score / self.score_sigma.powi(2)
    }
}

pub struct Residuals {
    /// By channel.
    pub samples: Vec<Vec<Sample>>,
    /// The misfits of the whole record, as one block.
    pub means: Block,
}

impl Residuals {
    /// A tick counts as if no normalized correction in it were beyond `clip`.
    pub fn new(record: &Record, factors: &[f64], clip: f64) -> Self {
        let layout = &record.layout;
        let (mut filter, mut last) = (RecordFilter::new(layout.clone(), false), None);
        let (steady, mut misfits, mut block) = (Steady::new(layout), Misfits::default(), Block::default());
        let (mut samples, mut sums) = (vec![Vec::new(); factors.len()], MisfitSums::default());
        for (place, RecordedTick { number, readings }) in record.ticks.iter().enumerate() {
            if last.replace(*number).is_some_and(|last| last + 1 != *number) && !layout.carried.is_empty() {
                filter.restart();
                misfits.interrupt();
            }
            let tick = record.tick(readings, factors);
            let (readings, sigmas) = (By::from(tick.readings), By::from(tick.sigmas));
            // A tick that cannot be solved says nothing.
            let _ = filter.step(&readings, &sigmas, &By::default(), |fitted| {
                let (gain, estimate) = (fitted.gain, fitted.estimate);
                let checked = gain.score_sigmas.iter().enumerate().filter(|(_, sigma)| **sigma > 0.0);
                let sizes = checked.clone().map(|(channel, sigma)| (estimate.scores[channel] / sigma).abs());
                let scale = (clip / sizes.fold(0.0, f64::max)).min(1.0);
                for (channel, &score_sigma) in checked {
                    let (score, correction) =
                        (scale * estimate.scores[channel], scale * estimate.corrections[channel]);
                    samples[channel].push(Sample { place, score, score_sigma, correction });
                }
                misfits.take(layout, &steady, fitted, &mut block);
                sums.add(
                    &steady,
                    &block,
                    if steady.is_dynamic() { taper(place, record.ticks.len()) } else { 1.0 },
                );
            });
        }
        Self { samples, means: sums.means(&steady) }
    }

    /// Whether some row is off for good, by more than chance and colour explain.
    pub fn has_standing_error(&self) -> bool {
        self.samples.iter().any(|samples| significant_mean(samples).is_some())
    }

    /// By how many standard errors a row is off for good, if that is more than chance explains.
    pub fn standing_significance(&self, row: RowId) -> Option<f64> {
        significant_mean(&self.samples[row.0])
    }

    pub fn is_coloured(&self, channel: usize) -> bool {
        self.autocorrelation(channel)
            .is_some_and(|r| r > 0.1 && r * r * self.samples[channel].len() as f64 > 16.0)
    }

    pub fn autocorrelation(&self, channel: usize) -> Option<f64> {
        autocorrelation(&deviations(&self.samples[channel]))
    }

    /// The standard deviation of a channel's normalized corrections.
    pub fn scatter(&self, channel: usize) -> Option<f64> {
        root_mean_square(&deviations(&self.samples[channel]))
    }

    pub fn mean_correction(&self, channel: usize) -> Option<f64> {
        mean(self.samples[channel].iter().map(|sample| sample.correction))
    }
}

/// The sums of ticks' misfits. A `Block` alone is too coarse for millions of them.
/// The weight of the tick at this `place` among this many `ticks`, which rises and falls evenly at the record's ends.
///
/// A plain mean keeps the noise of a stock's first and last readings, and would put it down to the meters' offsets.
/// Under a taper, the stock at each end is the mean of many readings.
fn taper(place: usize, ticks: usize) -> f64 {
    let from_end = place.min(ticks - 1 - place) as f64 + 0.5;
    (from_end / (TAPERED_SHARE * ticks as f64)).min(1.0)
}

#[derive(Default)]
struct MisfitSums {
    rows: By<RowId, RowSums>,
    slopes: Vec<f64>,
}

#[derive(Clone, Copy, Default)]
struct RowSums {
    ticks: f64,
    misfit: f64,
    level: f64,
}

impl MisfitSums {
    fn add(&mut self, steady: &Steady, tick: &Block, weight: f64) {
        self.rows.resize(tick.rows.len(), RowSums::default());
        self.slopes.resize(tick.slopes.len(), 0.0);
        for (row, means) in tick.rows.pairs().filter(|(_, means)| means.is_present()) {
            let (sums, ticks) = (&mut self.rows[row], weight * means.presence());
            sums.ticks += ticks;
            sums.misfit += ticks * means.misfit;
            sums.level += ticks * means.level();
            if !tick.slopes.is_empty() {
                for place in steady.places(row) {
                    self.slopes[place] += ticks * tick.slopes[place];
                }
            }
        }
    }

    fn means(mut self, steady: &Steady) -> Block {
        let mut rows: By<RowId, RowMeans> = vec![RowMeans::default(); self.rows.len()].into();
        for (row, sums) in self.rows.pairs().filter(|(_, sums)| sums.ticks > 0.0) {
            rows[row] = RowMeans::of_tick(sums.misfit / sums.ticks, 0.0, sums.level / sums.ticks, 0.0);
            for slope in self.slopes.get_mut(steady.places(row)).into_iter().flatten() {
                *slope /= sums.ticks;
            }
        }
        Block { rows, slopes: self.slopes, ..Block::default() }
    }
}

/// The normalized corrections, less their mean.
pub fn deviations(samples: &[Sample]) -> Vec<f64> {
    let normalized = samples.iter().map(|sample| sample.normalized());
    let mean = mean(normalized.clone()).unwrap_or(0.0);
    normalized.map(|normalized| normalized - mean).collect()
}

/// From one to the next, of numbers whose mean is zero.
pub fn autocorrelation(numbers: &[f64]) -> Option<f64> {
    let product = |lag: usize| numbers.iter().zip(&numbers[lag..]).map(|(a, b)| a * b).sum::<f64>();
    (numbers.len() > 2).then(|| product(1) / product(0)).filter(|r| r.is_finite())
}

/// The mean score in its standard errors, if chance does not explain it.
fn significant_mean(samples: &[Sample]) -> Option<f64> {
    let deviations = deviations(samples);
    let r = autocorrelation(&deviations)?.clamp(0.0, 0.99);
    let score: f64 = samples.iter().map(|sample| sample.score).sum();
    let variance: f64 = samples.iter().map(|sample| sample.score_sigma.powi(2)).sum();
    let standard_error = root_mean_square(&deviations)? * ((1.0 + r) / (1.0 - r) * variance).sqrt();
    (score.abs() > 4.0 * standard_error).then(|| score / standard_error)
}
