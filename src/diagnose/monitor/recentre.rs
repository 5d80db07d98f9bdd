//! Decides which blocks go into the baseline.

use super::baseline::Baseline;
use super::finding::Finding;
use super::tester::{TestedAgainst, Trial};
use super::{Monitor, free_rows};
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{LENGTHS, RowTests};

impl Monitor {
    /// Takes the newest block of its length into the baseline. An allowance that is no longer needed shrinks.
    pub(super) fn update_baseline(&mut self, rows: &Rows) {
        let (length, allowance) = (self.baseline.length(), self.scatter.allowance);
        let Some(tested) = self.blocks.lengths[length].back() else { return };
        let (free, mut tests) = (free_rows(&self.findings, &tested.span()), RowTests::default());
        let (no_baseline, in_doubt) = (Baseline::default(), self.baseline.in_doubt());
        let [as_read, as_changed] = [&no_baseline, &in_doubt].map(|baseline| {
            let against = TestedAgainst::Means(baseline, Some(&self.scatter));
            Trial { rows, noise: &self.noise, length, block: &tested.block, against, free: &free }
        });
        // A fault that comes or goes may not be wholly explained yet.
        let is_changing = |finding: &Finding| {
            finding.touches(&tested.span()) && (finding.has_ended || finding.onset >= tested.reach)
        };
        if self.findings.iter().any(is_changing)
            || rows.all().all(|row| as_read.error(row).unknown_offset == 0.0)
        {
            return;
        }
        let has_room = allowance > 0.0
            && self.tester.test(&as_read, &mut tests).is_some()
            && TUNING.wrong_above * tests.chi2 < tests.dof as f64;
        if has_room {
            let less = allowance / TUNING.wrong_above;
            let is_notable = less * f64::from(1 << (LENGTHS / 2)) > 1.0;
            self.scatter.set_allowance(rows, if is_notable { less } else { 0.0 }, &mut self.noise);
            self.baseline = Baseline::default();
        } else if self.tester.test(&as_changed, &mut tests).is_some() {
            self.baseline.take_in(&tested.block, &free, &tests, |row| as_changed.error(row));
        }
    }
}
