//! Faults that the ticks' own fits show long before any mean would.
//!
//! Means see only a dynamic plant's steady equations. In a slow plant a sensor's step would take a whole time constant
//! to show there, but it is an innovation at once.

use super::Monitor;
use super::blocks::MONITORED;
use super::finding::Finding;
use crate::diagnose::rows::Rows;
use crate::diagnose::tick::{Run, TickFit};
use crate::diagnose::tuning::TUNING;
use crate::model::Nanos;

impl Monitor {
    /// A sensor that has jumped as the plant's dynamics cannot, and has stayed there, is a finding at once.
    pub(super) fn find_jumps(&mut self, rows: &Rows, runs: &[Run], time: Nanos) {
        let now = self.now();
        for run in runs.iter().filter(|run| run.is_jump && run.readings >= TUNING.jump_readings) {
            if self.standing().all(|finding| !finding.lists(run.row)) {
                let ago = u64::from(run.readings - 1);
                let since = time.saturating_sub(rows.layout.model.timing.period.saturating_mul(ago as i64));
                let onset = (now + 1).saturating_sub(ago).min(now);
                self.add(Finding {
                    is_jump: true,
                    ..Finding::new(run.row, run.bias, (onset, since), MONITORED - 1, now)
                });
            }
        }
    }

    /// A sensor that has jumped is out of the filter's memory, so the `plain` fit shows when it jumps back.
    pub fn follow_jumps(&mut self, plain: &TickFit) {
        let now = self.now();
        for finding in self.findings.iter_mut().filter(|finding| finding.is_jump && !finding.has_ended) {
            let (score, score_sigma) =
                (plain.estimate.scores[finding.lead().0], plain.gain.score_sigmas[finding.lead().0]);
            if score_sigma == 0.0 {
                continue;
            } else if score / score_sigma.powi(2) / finding.bias.size > 0.5 {
                finding.calm_since = None;
            } else {
                finding.note_calm(now);
            }
        }
    }
}
