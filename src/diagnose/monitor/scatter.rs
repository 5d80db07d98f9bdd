//! How a part's errors average out, learnt as it runs from the changes between successive blocks.
//!
//! ```text
//! Allan variance A(n) = ½ E (mean of n ticks − mean of the n before)²        variance of a mean = ½ Σ A(2ᵏ n)
//! ```
//!
//! A step hardly moves these. Errors count as white, and as alike in all rows, until the changes show otherwise.
//! Scatter above the stated sigma is believed. Where it is far below, the rest is taken for a standing error.

use crate::diagnose::lengths::MONITORED;
use crate::diagnose::rows::{Role, Rows};
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, LENGTHS, MeansFit, NoiseModel, RowTests};
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

/// No Allan variance is taken for less than this share of the stated noise's.
const LEAST: f64 = 1e-6;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Scatter {
    /// For each length, each row's running mean of squared changes.
    samples: Vec<By<RowId, RunningMean>>,
    /// For each length, each row's Allan variance, as a share of its stated noise.
    pub allan: Vec<By<RowId, f64>>,
    /// The same for one tick, pooled over the rows.
    pooled: f64,
    /// The whole variance of the typical row's noise, as a share of the stated.
    pub typical: f64,
    /// A standing error that every row is allowed, after a flood of faults, as a share of its stated noise.
    pub allowance: f64,
    /// Whether the changes differ from the stated white noise beyond doubt. The monitor allows for a mere suspicion,
    /// so as not to cry wolf, but the published sigmas follow only what is sure.
    pub is_sure: bool,
    /// The tick at which the model is next brought up to date, and how often that has changed it.
    next_settling: u64,
    pub revision: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct RunningMean {
    /// Each change counts by the row's redundancy number, which is its share in its checks.
    count: f64,
    sum: f64,
}

/// Whether the mean of `count` squares is further from what was `expected` than this many `sigmas` of chance.
fn differs(found: f64, expected: f64, count: f64, sigmas: f64) -> bool {
    let ratio = (found / expected).max(expected / found);
    // The logarithm is below ratio − 1, and is seldom needed.
    let is_far = |distance: f64| distance * distance * count > 2.0 * sigmas * sigmas;
    ratio > TUNING.least_change && is_far(ratio - 1.0) && is_far(ratio.ln())
}

/// Each row that the `fit` of a `change` has checked, with its redundancy number and its squared normalized change. A
/// gauge is checked through the balance of its stock too.
pub fn squared_changes<'a>(
    rows: &'a Rows,
    change: &'a Block,
    fit: &'a MeansFit,
    tests: &'a RowTests,
) -> impl Iterator<Item = (RowId, f64, f64)> + 'a {
    let own = fit.weights.variances.pairs().filter(|(_, variance)| variance.is_finite());
    let ends = rows.steady.ends.iter().zip(&fit.weights.end_variances);
    let gauged = ends.filter_map(|(end, variance)| {
        Some((rows.steady.stocks[end.stock].gauge_in(change)?.row, end.row, variance))
    });
    own.map(|(row, variance)| (row, row, variance)).chain(gauged).filter_map(|(row, through, variance)| {
        let redundancy = variance * tests.score_sigmas[through].powi(2);
        let square = tests.normalized[through].powi(2).min(TUNING.largest_square);
        (redundancy > 0.0 && fit.weights.free.binary_search(&through).is_err())
            .then_some((row, redundancy, square))
    })
}

impl Scatter {
    pub fn new(rows: &Rows) -> Self {
        let noise = |row: RowId| rows.layout.learnt(row).map_or(1.0, |learnt| learnt.scatter.powi(2));
        let lengths = if rows.is_calibrated { 1 } else { MONITORED };
        let white = |length: usize| rows.all().map(|row| noise(row) / f64::from(1 << length)).collect();
        Self {
            samples: vec![vec![RunningMean::default(); rows.count()].into(); lengths],
            allan: (0..lengths).map(white).collect(),
            pooled: 1.0,
            typical: 1.0,
            ..Self::default()
        }
    }

    /// A factor on the monitor's limits after this many ticks. Until the errors have been learnt, only a very large
    /// fault is beyond doubt, and errors that are not as stated take longer to learn.
    pub fn caution(&self, rows: &Rows, now: u64) -> f64 {
        let ticks = if rows.is_calibrated { TUNING.start_ticks } else { 2 * TUNING.start_ticks };
        let youth = (ticks as f64 / now as f64).powi(2);
        if self.revision > 0 && !rows.is_calibrated { 1.0 + youth } else { youth.max(1.0) }
    }

    /// The Allan variance of a gauge at a length. It is not taken for less than is stated until that is sure.
    pub fn of_gauge(&self, row: RowId, length: usize) -> f64 {
        self.allan[length][row].max(if self.is_sure { 0.0 } else { 1.0 / f64::from(1 << length) })
    }

    /// What to multiply a row's squared change by, to measure it by its stated noise or by the part's usual.
    pub fn loudness_factor(&self, rows: &Rows, row: RowId) -> f64 {
        let learnt = self.allan[0][row];
        if rows.is_calibrated {
            1.0
        } else if rows.is_sensor(row) {
            learnt / self.pooled.max(1.0)
        } else {
            learnt.min(1.0)
        }
    }

    /// Takes in a change of this length, and its fit.
    pub fn note(&mut self, rows: &Rows, length: usize, change: &Block, fit: &MeansFit, tests: &RowTests) {
        let keep = 1.0 - TUNING.scatter_memory.recip();
        for (row, redundancy, square) in squared_changes(rows, change, fit, tests) {
            let RunningMean { count, sum } = &mut self.samples[length][row];
            (*count, *sum) =
                (keep * *count + redundancy, keep * *sum + redundancy * square * self.allan[length][row]);
        }
    }

    /// Brings the model of the errors up to date: often at first, and then less so.
    pub fn settle(&mut self, rows: &Rows, now: u64, noise: &mut NoiseModel) {
        if now < self.next_settling || rows.is_calibrated {
            return;
        }
        self.next_settling =
            now + (now / TUNING.review_share).clamp(2 << (rows.shortest / 2), TUNING.longest_review);
        let (doubts, has_changed) = self.estimate_allan_variances(rows);
        if has_changed || doubts.iter().any(|&doubt| doubt > 1.0) {
            self.write_model(rows, &doubts, noise);
            self.revision += 1;
        }
    }

    /// Returns for each length a factor for what little has been seen of coloured errors, and whether any
    /// variance has changed.
    fn estimate_allan_variances(&mut self, rows: &Rows) -> (Vec<f64>, bool) {
        let (mut has_changed, mut is_sure) = (false, false);
        let row_sigmas = (TUNING.learning_sigmas.powi(2) + 2.0 * (rows.count() as f64).ln()).sqrt();
        let (mut slope, mut is_coloured, mut doubts) = (0.5, false, Vec::new());
        for (length, samples) in self.samples.iter().enumerate() {
            let expected: Vec<f64> = match length.checked_sub(1) {
                None => vec![1.0; rows.count()],
                Some(shorter) => self.allan[shorter].iter().map(|allan| allan * slope).collect(),
            };
            let seen: f64 = samples.iter().map(|samples| samples.count).sum();
            let sum: f64 =
                samples.iter().zip(&expected).map(|(samples, expected)| samples.sum / expected).sum();
            let count = seen + TUNING.pooled_prior;
            let pooled = (sum + TUNING.pooled_prior) / count;
            is_sure |= differs(pooled, 1.0, count, TUNING.outlier_sigmas);
            let pooled = if differs(pooled, 1.0, count, TUNING.learning_sigmas) { pooled } else { 1.0 };
            for ((allan, samples), expected) in self.allan[length].iter_mut().zip(samples).zip(expected) {
                let (expected, count) = (pooled * expected, samples.count + TUNING.row_prior);
                let seen = (samples.sum + TUNING.row_prior * expected) / count;
                is_sure |= differs(seen, expected, count, row_sigmas.max(TUNING.outlier_sigmas));
                let found =
                    if differs(seen, expected, count, row_sigmas) { seen } else { expected }.max(LEAST);
                has_changed |= std::mem::replace(allan, found) != found;
            }
            if length == 0 {
                self.pooled = self.median_of_checked(|row| self.allan[0][row]);
            } else {
                // What this length has shown of the colour goes on to the next, and fades.
                let ratio = (slope * pooled).clamp(0.5, TUNING.steepest);
                is_coloured |= ratio > 0.5 * TUNING.least_change;
                slope = 0.5 + (ratio - 0.5) * TUNING.colour_fade;
            }
            doubts.push(if is_coloured { 1.0 + 1.0 / (seen + 0.5).sqrt() } else { 1.0 });
        }
        has_changed |= std::mem::replace(&mut self.is_sure, is_sure) != is_sure;
        (doubts, has_changed)
    }

    fn median_of_checked(&self, figure: impl Fn(RowId) -> f64) -> f64 {
        let checked = self.samples[0].pairs().filter(|(_, samples)| samples.count > 0.0);
        let mut figures: Vec<f64> = checked.map(|(row, _)| figure(row)).collect();
        match figures.len().checked_sub(1) {
            Some(last) => *figures.select_nth_unstable_by(last / 2, f64::total_cmp).1,
            None => 1.0,
        }
    }

    fn write_model(&mut self, rows: &Rows, doubts: &[f64], noise: &mut NoiseModel) {
        let counts =
            self.samples.iter().map(|samples| samples.iter().map(|samples| samples.count).sum::<f64>());
        // The whole variance is that of the lengths that have been seen, and of two more.
        let known = counts.filter(|&count| count > TUNING.row_prior).count() + 2;
        let mut wholes = By::<RowId, f64>::default();
        wholes.resize(rows.count(), 1.0);
        for row in rows.all().filter(|&row| rows.roles[row] != Role::Drift) {
            let allan = |length: usize| {
                let last = length.min(MONITORED - 1);
                self.allan[last][row] * doubts[last] / f64::from(1 << (length - last))
            };
            let whole = self.allan.iter().take(known).map(|allan| allan[row] / 2.0).sum::<f64>();
            let mut of_mean = allan(LENGTHS);
            for length in (0..LENGTHS).rev() {
                of_mean += allan(length) / 2.0;
                let white = 1.0 / f64::from(1 << length);
                noise.of_means[length][row] = of_mean.min(whole.max(1.0)).max(white);
            }
            let standing = if whole < TUNING.standing_below { 1.0 - whole } else { 0.0 };
            noise.standing[row] = standing + self.allowance;
            // The tick's weights change seldom, so that its gains can be reused.
            let (weight, believed) = (noise.of_tick[row] - self.allowance, whole.max(1.0));
            if believed > TUNING.believed_above * weight || believed * TUNING.width_step < weight {
                let weight = if believed > TUNING.believed_above { believed } else { 1.0 };
                noise.of_tick[row] = weight + self.allowance;
            }
            wholes[row] = self.allan[..known - 2].iter().map(|allan| allan[row] / 2.0).sum();
        }
        self.typical = self.median_of_checked(|row| wholes[row]);
        self.split(rows, noise);
    }

    /// What has been learnt as the plant runs belongs to the rows that have been checked often enough to show it.
    /// A standing error only takes the place of stated noise, so it need not be sure.
    pub fn split(&self, rows: &Rows, noise: &mut NoiseModel) {
        let is_believed = self.is_sure || noise.standing.iter().any(|&standing| standing > 0.0);
        noise.split(|row| {
            rows.is_calibrated
                || self.allowance > 0.0
                || (is_believed && self.samples[0][row].count > TUNING.pooled_prior)
        });
    }

    pub fn set_allowance(&mut self, rows: &Rows, allowance: f64, noise: &mut NoiseModel) {
        for row in rows.all().filter(|&row| rows.roles[row] != Role::Drift) {
            noise.standing[row] = (noise.standing[row] - self.allowance).max(0.0) + allowance;
            noise.of_tick[row] = (noise.of_tick[row] - self.allowance).max(1.0) + allowance;
        }
        self.allowance = allowance;
        self.revision += 1;
        self.split(rows, noise);
    }
}
