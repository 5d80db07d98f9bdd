//! Faults that the ticks' own fits show long before any mean would.
//!
//! Means see only a dynamic plant's steady equations. In a slow plant a sensor's step would take a whole time constant
//! to show there, but it is an innovation at once.

use super::Monitor;
use super::blocks::TestedBlock;
use super::finding::{Finding, Origin};
use crate::diagnose::alternatives::Alternatives;
use crate::diagnose::bursts::Burst;
use crate::diagnose::elimination::Bias;
use crate::diagnose::lengths::NEIGHBOURS;
use crate::diagnose::lengths::{MONITORED, TOGETHER};
use crate::diagnose::observation::Observation;
use crate::diagnose::rows::Rows;
use crate::diagnose::tick::Run;
use crate::diagnose::tick_fit::TickFit;
use crate::diagnose::tuning::TUNING;
use crate::diagnose::verdict::Shape;
use crate::model::Nanos;

impl Monitor {
    /// A sensor that has jumped as the plant's dynamics cannot, and has stayed there, is a finding at once.
    pub(super) fn find_jumps(&mut self, rows: &Rows, runs: &[Run], time: Nanos) {
        let now = self.now();
        for run in runs.iter().filter(|run| run.is_jump && run.readings >= TUNING.jump_readings) {
            if self.standing().all(|finding| !finding.lists(run.row)) {
                let onset = self.onset(rows, run.readings - 1, time);
                self.add(Finding {
                    origin: Origin::Jump,
                    ..Finding::new(run.row, run.bias, onset, MONITORED - 1, now)
                });
            }
        }
    }

    /// The number and the time of the tick that is this many ticks before the one at `time`. No onset is later than
    /// the blocks have come.
    fn onset(&self, rows: &Rows, ticks_ago: u32, time: Nanos) -> (u64, Nanos) {
        let since = time.saturating_sub(rows.layout.model.timing.period.saturating_mul(ticks_ago.into()));
        ((self.now() + 1).saturating_sub(ticks_ago.into()).min(self.now()), since)
    }

    /// Each burst is a finding at once, with the causes that its latest tick has.
    pub fn find_bursts(&mut self, alternatives: &Alternatives, bursts: &[Burst], tick: &Observation) {
        let (rows, now) = (alternatives.rows, self.now());
        for burst in bursts.iter().take(TUNING.examinations).filter(|_| now >= TUNING.start_ticks) {
            let is_known = |finding: &Finding| burst.causes.iter().any(|cause| finding.lists(cause.row));
            // While the errors are still being learnt, the sigmas that made it gross may be too small.
            let Bias { size, sigma } = burst.causes[0].bias;
            let least = if self.scatter.is_sure { TUNING.erratic_sigmas } else { TUNING.gross_sigmas };
            let is_doubtful =
                !rows.is_calibrated && size.abs() < least * sigma * self.scatter.caution(rows, now);
            if is_doubtful || self.standing().any(is_known) || self.standing().count() >= TUNING.most_findings
            {
                continue;
            }
            let (lead, onset) = (burst.causes[0], self.onset(rows, burst.began, tick.time));
            let size = burst.biases.iter().sum::<f64>() / burst.biases.len() as f64;
            let mut finding = Finding::new(lead.row, Bias { size, sigma }, onset, 0, now);
            finding.origin = Origin::Burst { threshold: burst.threshold };
            finding.next_review = now + (NEIGHBOURS + TOGETHER) as u64;
            if !burst.is_steady() {
                let mean_square =
                    burst.biases.iter().map(|bias| bias * bias).sum::<f64>() / burst.biases.len() as f64;
                (finding.noise, finding.bias, finding.shape) =
                    (Some(mean_square.sqrt()), Default::default(), Shape::Erratic);
                finding.accumulated = 0.0;
            }
            self.tester.work.solves += burst.causes.len().min(TUNING.solved_causes);
            finding.relist(alternatives, burst.causes.clone(), self.blocks.raw.newest(), now);
            finding.adjust_width();
            self.add(finding);
        }
    }

    /// Whether a burst's finding is too young for the blocks to judge, or its latest tick is still about as gross.
    pub(super) fn is_bursting(&self, finding: &Finding) -> bool {
        let Origin::Burst { threshold } = finding.origin else { return false };
        let (lead, latest) = (finding.lead(), self.blocks.lengths[0].back());
        let is_gross = |tick: &TestedBlock| {
            tick.normalized(lead).abs() > TUNING.outlier_sigmas.max(threshold * tick.score_sigma(lead) / 2.0)
        };
        self.now() < finding.found + (NEIGHBOURS + TOGETHER) as u64 || latest.is_some_and(is_gross)
    }

    /// A sensor that has jumped is out of the filter's memory, so the `plain` fit shows when it jumps back.
    pub fn follow_jumps(&mut self, plain: &TickFit) {
        let now = self.now();
        for finding in self.findings.iter_mut().filter(|finding| finding.is_jump() && !finding.has_ended) {
            let (score, score_sigma) =
                (plain.estimate.scores[finding.lead().0], plain.gain.score_sigmas[finding.lead().0]);
            if score_sigma == 0.0 {
                continue;
            } else if score / score_sigma.powi(2) / finding.bias.size > 0.5 {
                finding.calm_since = None;
            } else {
                finding.note_calm(now, TUNING.calm_ticks);
            }
        }
    }
}
