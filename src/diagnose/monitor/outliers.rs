//! Takes a glitch of one or two ticks out of the misfits, before they go into blocks.
//!
//! A fit may spread one wrong reading over many rows, and a true fault moves rows too. So a tick is judged by its
//! reconciled biases, which no verdict changes. One that is far from the median of the five ticks around it is
//! brought to that median.

use super::tester::{TestedAgainst, Tester, Trial};
use crate::diagnose::elimination::{Bias, Candidate, DROWNS, SerialElimination};
use crate::diagnose::lengths::NEIGHBOURS;
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, FittedTick, MeansFit, Misfits, NoiseModel, RowMeans, RowTests};
use crate::model::{By, Nanos, RowId};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// A misfit is wild if it exceeds those of most neighbours by this many sigmas of its noise.
const WILD_SIGMAS: f64 = 6.0;

/// A tick's misfits, as they came.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RawTick {
    pub block: Block,
    pub time: Nanos,
    /// Whether its own fit has doubted a row.
    pub is_doubted: bool,
    /// Its tests, once a tick near it has needed them.
    tests: Option<RowTests>,
}

impl RawTick {
    pub fn take(&mut self, rows: &Rows, misfits: &mut Misfits, fitted: &FittedTick) {
        misfits.take(&rows.layout, &rows.steady, fitted, &mut self.block);
        self.tests = None;
    }
}

/// The latest ticks, the oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RawTicks(VecDeque<RawTick>);

/// How single ticks are tested: by the noise from tick to tick, with the rows of the standing findings free.
pub struct TickTest<'a> {
    pub tester: &'a mut Tester,
    pub noise: &'a NoiseModel,
    pub allan: &'a By<RowId, f64>,
    pub free: &'a [RowId],
}

impl RawTicks {
    /// A tick to fill in and `push`, which reuses the memory of one that is no longer needed.
    pub fn spare(&mut self) -> RawTick {
        if self.0.len() > 2 * NEIGHBOURS {
            self.0.pop_front().unwrap_or_default()
        } else {
            RawTick::default()
        }
    }

    pub fn push(&mut self, tick: RawTick) {
        self.0.push_back(tick);
    }

    /// The misfits of the tick that was pushed last.
    pub fn newest(&self) -> &Block {
        &self.0[self.0.len() - 1].block
    }

    /// The tick that has all its later neighbours, or one this many ticks before it.
    pub fn ready(&self, ticks_before: usize) -> Option<&RawTick> {
        self.0.get(self.0.len().checked_sub(NEIGHBOURS + 1 + ticks_before)?)
    }

    /// Makes `block` the tick that is ready, without its outliers.
    pub(super) fn clean(&mut self, rows: &Rows, test: TickTest, block: &mut Block) {
        let middle = self.0.len() - NEIGHBOURS - 1;
        block.copy_from(&self.0[middle].block);
        // The tick's own test sees any outlier, though perhaps a tick late. A gauge's spike comes back in its
        // balance at the next reading, however late that is.
        let ends_a_gap = rows.steady.ends.iter().any(|end| block.rows[end.row].presence() > 1.0);
        if !ends_a_gap && !self.0.range(middle.saturating_sub(1)..middle + 2).any(|tick| tick.is_doubted) {
            return;
        }
        let TickTest { tester, noise, allan, free } = test;
        let mut fit = None;
        for (place, tick) in self.0.iter_mut().enumerate() {
            if tick.tests.is_none() || place == middle {
                let trial = Trial {
                    rows,
                    noise,
                    length: 0,
                    block: &tick.block,
                    against: TestedAgainst::Changes(allan),
                    free,
                };
                let found = tester.test(&trial, tick.tests.get_or_insert_default());
                fit = if place == middle { found } else { fit };
            }
        }
        let (Some(fit), Some(tests)) = (fit, self.0[middle].tests.clone()) else { return };
        let (chi2_before, mut after) = (tests.chi2, RowTests::default());
        tester.work.solves += 1 + self.take_off_outliers(rows, &fit, tests, free, block);
        // Each row has its own median, so the deviations need not be those of any one set of biases.
        fit.test(|row| block.rows[row].misfit, &mut after);
        if after.chi2 > chi2_before + TUNING.tick_gap {
            return block.discard();
        }
        self.drop_wild_rows(rows, &fit, &self.0[middle].block, block);
    }

    /// Brings the biases that the tick's `tests` find to the median of its neighbours. Returns the number of solves.
    fn take_off_outliers(
        &self,
        rows: &Rows,
        fit: &MeansFit,
        tests: RowTests,
        free: &[RowId],
        block: &mut Block,
    ) -> usize {
        let mut deviations = tests;
        for row in rows.all() {
            // A tick is only ever brought nearer to zero: a row that another tick hardly checks has a wild bias there.
            let normalized = deviations.normalized[row];
            let usual =
                self.median_bias(row).map_or(normalized, |median| median * deviations.score_sigmas[row]);
            deviations.normalized[row] -= usual.clamp(normalized.min(0.0), normalized.max(0.0));
        }
        // A free row's misfit is in no other row's test.
        for &row in free {
            let deviation = Bias::of(&deviations, row);
            let normalized = std::mem::take(&mut deviations.normalized[row]);
            if normalized.abs() > DROWNS {
                block.rows[row] = RowMeans::default();
            } else if normalized.abs() > TUNING.outlier_sigmas {
                block.rows[row].misfit -= deviation.size;
                if rows.roles[row].remembers() {
                    block.rows[row].add_noise(deviation.size.powi(2));
                }
            }
        }
        let mut elimination = SerialElimination::new(deviations);
        for solves in 0..TUNING.picks {
            let size = |row: RowId| elimination.tests.normalized[row].abs();
            let Some(worst) =
                elimination.worst(|row| rows.can_be_accused(row) && size(row) > TUNING.outlier_sigmas)
            else {
                return solves;
            };
            let largest = size(worst);
            if largest > DROWNS {
                // What is left of a wild number is rounding, which is still too much.
                block.discard();
                return solves + 1;
            }
            let near = elimination.set_free(worst, fit.signature(worst));
            // Of its twins, it is taken off the one whose misfit that leaves smallest.
            let growth = |&Candidate { row, bias, .. }: &Candidate| {
                let means = &block.rows[row];
                let variance = if means.noise() > 0.0 { means.noise() } else { bias.sigma.powi(2) };
                ((means.misfit - bias.size).powi(2) - means.misfit.powi(2)) / variance
            };
            let twins = near.iter().filter(|twin| twin.explains > TUNING.linear_share * largest * largest);
            let Some(twin) = twins.min_by(|a, b| growth(a).total_cmp(&growth(b))) else { return solves + 1 };
            if rows.layout.is_nonlinear && growth(twin) > 0.0 {
                // That would cancel only under this tick's Jacobian, and not under a block's.
                block.discard();
                return solves + 1;
            }
            block.rows[twin.row].misfit -= twin.bias.size;
            // A level's errors cancel from tick to tick only if every tick is as it came. The next tick may have
            // the opposite error, and just fail to be an outlier.
            for Candidate { row, bias, .. } in
                near.into_iter().filter(|near| rows.roles[near.row].remembers())
            {
                block.rows[row].add_noise(bias.size.abs().min(TUNING.outlier_sigmas * bias.sigma).powi(2));
            }
        }
        TUNING.picks
    }

    /// A spike can move the estimates without showing in any check of its tick, and it then stays in the misfits of
    /// several rows. That cancels in a mean only if none of them has a gap, so they sit the tick out. So do the rows
    /// that an outlier was taken off, as that was judged by the same checks.
    fn drop_wild_rows(&self, rows: &Rows, fit: &MeansFit, as_it_came: &Block, block: &mut Block) {
        let mut variances = fit.weights.variances.clone();
        for (end, variance) in rows.steady.ends.iter().zip(&fit.weights.end_variances) {
            variances[end.row] += variance;
        }
        let is_wild = |row: RowId| {
            let (misfit, limit) = (block.rows[row].misfit.abs(), WILD_SIGMAS * variances[row].sqrt());
            let is_about_as_large = |tick: &&RawTick| misfit - tick.block.rows[row].misfit.abs() < limit;
            limit > 0.0 && misfit > limit && self.0.iter().filter(is_about_as_large).count() <= NEIGHBOURS
        };
        if !rows.all().any(is_wild) {
            return;
        }
        let is_spoilt = |&row: &RowId| is_wild(row) || block.rows[row].misfit != as_it_came.rows[row].misfit;
        for row in rows.all().filter(is_spoilt).collect::<Vec<_>>() {
            block.discard_row(&rows.steady, row);
        }
    }

    /// The median of a row's biases in these ticks, or the smaller of the middle two. None if too few test the row.
    fn median_bias(&self, row: RowId) -> Option<f64> {
        let (mut biases, mut count) = ([0.0; 2 * NEIGHBOURS + 1], 0);
        for tests in self.0.iter().filter_map(|tick| tick.tests.as_ref()) {
            if tests.score_sigmas.get(row).is_some_and(|&sigma| sigma > 0.0) {
                biases[count] = Bias::of(tests, row).size;
                count += 1;
            }
        }
        if count < 2 {
            return None;
        }
        biases[..count].sort_unstable_by(f64::total_cmp);
        let (low, high) = (biases[(count - 1) / 2], biases[count / 2]);
        Some(if low.abs() < high.abs() { low } else { high })
    }
}
