//! What the monitor does when a part is wrong all over: it allows every row a standing error, learns those errors as
//! its baseline, and goes on looking for changes.

use super::baseline::{Baseline, standing_variance};
use super::blocks::{TestedBlock, merged};
use super::causes::SerialElimination;
use super::limits::p_value;
use super::monitor::{Monitor, free_rows};
use super::rows::Rows;
use super::tester::{TestedAgainst, Trial};
use super::tuning::TUNING;
use crate::estimate::{LENGTHS, RowTests};

impl Monitor {
    /// Whether the blocks of a length fit badly even without their worst rows. The plant file is then more likely
    /// wrong than so many sensors, and every row is allowed a standing error that covers what was seen.
    pub(super) fn is_flood(&mut self, rows: &Rows, length: usize) -> bool {
        let Some(latest) = self.blocks.latest(length) else { return false };
        let (block, free) =
            (merged(rows, &latest), free_rows(&self.findings, &(latest[0].reach..self.now())));
        let against = TestedAgainst::Means(&self.baseline, Some(&self.scatter));
        let trial = Trial { rows, errors: &self.errors, length, block: &block, against, free: &free };
        let mut tests = RowTests::default();
        let Some(fit) = self.tester.test(&trial, &mut tests) else { return false };
        let (chi2, dof) = (tests.chi2, tests.dof);
        let checks = dof + free.len();
        if checks < TUNING.flood_checks || dof == 0 {
            return false;
        }
        let faults = (checks / 2).saturating_sub(free.len());
        let mut elimination = SerialElimination::new(tests);
        let fits = |tests: &RowTests| {
            tests.chi2 <= TUNING.flood_excess * tests.dof as f64
                || p_value(tests.chi2, tests.dof) > TUNING.flood_chance
        };
        let is_full = self.standing().count() >= TUNING.most_findings;
        for _ in 0..faults.clamp(1, TUNING.flood_picks) {
            if fits(&elimination.tests) {
                break;
            }
            let Some(worst) = elimination.worst(|row| free.binary_search(&row).is_err()) else { break };
            self.tester.work.solves += 1;
            elimination.set_free(worst, fit.signature(worst));
        }
        let left = &elimination.tests;
        if fits(left) && !is_full {
            return false;
        }
        // What is left after the worst rows understates the rest, and all of χ² would hide a real fault.
        let excess =
            (chi2 / dof as f64).min(TUNING.wrong_above * left.chi2 / left.dof.max(1) as f64).max(2.0) - 1.0;
        let noisy = block.rows.pairs().filter(|(_, means)| means.is_present() && means.noise() > 0.0);
        let shares: Vec<f64> = noisy.map(|(row, means)| fit.weights.variances[row] / means.noise()).collect();
        let typical = shares.iter().sum::<f64>() / shares.len().max(1) as f64;
        self.scatter.set_allowance(self.scatter.allowance + excess * typical, &mut self.errors);
        self.baseline = Baseline::default();
        self.findings.retain(|finding| finding.alarm.is_some());
        for block in self.blocks.lengths.iter_mut().flatten() {
            block.free = None;
        }
        true
    }

    /// Takes the newest block of its length into the baseline. An allowance that is no longer needed shrinks.
    pub(super) fn update_baseline(&mut self, rows: &Rows) {
        let length = self.baseline.length();
        let Some(tested @ TestedBlock { block, .. }) = self.blocks.lengths[length].back() else { return };
        if block.rows.pairs().all(|(row, means)| standing_variance(rows, &self.errors, row, means) == 0.0) {
            return;
        }
        let (free, mut tests) = (free_rows(&self.findings, &tested.span()), RowTests::default());
        let mut test = |baseline: &Baseline, tests: &mut RowTests| {
            let against = TestedAgainst::Means(baseline, Some(&self.scatter));
            self.tester
                .test(&Trial { rows, errors: &self.errors, length, block, against, free: &free }, tests)
        };
        let allowance = self.scatter.allowance;
        let has_room = allowance > 0.0
            && test(&Baseline::default(), &mut tests).is_some()
            && TUNING.wrong_above * tests.chi2 < tests.dof as f64;
        self.baseline.is_updating = true;
        let is_fitted = test(&self.baseline, &mut tests).is_some();
        self.baseline.is_updating = false;
        if is_fitted {
            self.baseline.take_in(rows, &self.errors, block, &tests, &free);
        }
        if has_room {
            let less = allowance / TUNING.wrong_above;
            let is_seen = less * f64::from(1 << (LENGTHS / 2)) > 1.0;
            self.scatter.set_allowance(if is_seen { less } else { 0.0 }, &mut self.errors);
            self.baseline = Baseline::default();
        }
    }
}
