//! What the monitor does when a part is wrong all over: it allows every row a standing error, learns those errors as
//! its baseline, and goes on looking for changes.

use super::baseline::Baseline;
use super::blocks::merged;
use super::tester::{TestedAgainst, Trial};
use super::{Monitor, free_rows};
use crate::diagnose::elimination::SerialElimination;
use crate::diagnose::limits::p_value;
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::RowTests;

impl Monitor {
    /// If the blocks of a length fit badly even without their worst rows, the plant file is more likely to be wrong than
    /// all those sensors. This is then the standing error that would cover them, as a share of each row's stated noise.
    pub(super) fn allowance_for_a_flood(&mut self, rows: &Rows, length: usize) -> Option<f64> {
        let latest = self.blocks.latest(length)?;
        let (block, free) =
            (merged(rows, &latest), free_rows(&self.findings, &(latest[0].reach..self.now())));
        let against = TestedAgainst::Means(&self.baseline, Some(&self.scatter));
        let mut tests = RowTests::default();
        let fit = self.tester.test(
            &Trial { rows, noise: &self.noise, length, block: &block, against, free: &free },
            &mut tests,
        )?;
        let (chi2, dof, checks) = (tests.chi2, tests.dof, tests.dof + free.len());
        if checks < TUNING.flood_checks || dof == 0 {
            return None;
        }
        let fits = |tests: &RowTests| {
            tests.chi2 <= TUNING.flood_excess * tests.dof as f64
                || p_value(tests.chi2, tests.dof) > TUNING.flood_chance
        };
        let mut elimination = SerialElimination::new(tests);
        for _ in 0..(checks / 2).saturating_sub(free.len()).clamp(1, TUNING.flood_picks) {
            if fits(&elimination.tests) {
                break;
            }
            let Some(worst) = elimination.worst(|row| free.binary_search(&row).is_err()) else { break };
            self.tester.work.solves += 1;
            elimination.set_free(worst, fit.signature(worst));
        }
        let left = &elimination.tests;
        if fits(left) && self.standing().count() < TUNING.most_findings {
            return None;
        }
        // What is left after the worst rows understates the rest, and all of χ² would hide a real fault.
        let excess =
            (chi2 / dof as f64).min(TUNING.wrong_above * left.chi2 / left.dof.max(1) as f64).max(2.0) - 1.0;
        let noisy = block
            .rows
            .pairs()
            .filter(|&(row, means)| fit.weights.variances[row].is_finite() && means.noise() > 0.0);
        let shares: Vec<f64> = noisy.map(|(row, means)| fit.weights.variances[row] / means.noise()).collect();
        Some(self.scatter.allowance + excess * shares.iter().sum::<f64>() / shares.len().max(1) as f64)
    }

    /// Starts afresh with this allowance. The findings that have not been told are withdrawn.
    pub(super) fn allow(&mut self, rows: &Rows, allowance: f64) {
        self.scatter.set_allowance(rows, allowance, &mut self.noise);
        self.baseline = Baseline::default();
        for finding in self.findings.iter_mut().filter(|finding| finding.alarm.is_none()) {
            (finding.has_ended, finding.calm_since) = (true, None);
        }
        for block in self.blocks.lengths.iter_mut().flatten() {
            block.free = None;
        }
    }
}
