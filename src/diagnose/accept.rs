//! What becomes of a finding that an operator calls normal.

use super::alarms::Shape;
use super::diagnosis::Diagnosis;
use super::rows::Rows;
use super::tuning::TUNING;
use crate::model::{Range, Row};
use crate::state::records::Accepted;
use std::collections::BTreeMap;

impl Accepted {
    /// What to take off a reading.
    pub(super) fn offset_at(&self, reading: f64) -> f64 {
        self.offset + self.gain * reading
    }

    /// A calibrated range, with what has been accepted beyond it.
    pub fn widened(&self, range: Range) -> Range {
        self.range.map_or(range, |(low, high)| Range { low: low.min(range.low), high: high.max(range.high) })
    }
}

impl Diagnosis {
    /// Adds what an alarm's findings have seen in this part to `accepted`.
    pub fn accept(&self, rows: &Rows, alarm: u64, accepted: &mut BTreeMap<Row, Accepted>) {
        for finding in self.monitor.findings.iter().filter(|finding| finding.alarm == Some(alarm)) {
            let lead = accepted.entry(rows.in_plant[finding.lead()]).or_default();
            if let Some(noise) = finding.noise {
                lead.noise = lead.noise.hypot(noise);
                continue;
            }
            // A bias that comes and goes is allowed for, and one that stands is taken off.
            if finding.has_ended {
                lead.doubt = lead.doubt.max(finding.bias.size.abs() / TUNING.agreement_sigmas);
                continue;
            }
            if finding.shape == Shape::Gain {
                lead.gain += finding.course.gain() / (1.0 + finding.course.gain());
            } else {
                lead.offset += finding.bias.size;
            }
            lead.doubt =
                lead.doubt.max(finding.bias.sigma).max(TUNING.accepted_share * finding.bias.size.abs());
            // Where the cause is in doubt, so are the values.
            let is_alone = finding.causes.len() == 1;
            for cause in finding.causes.iter().filter(|cause| !cause.is_gauge) {
                let width = if is_alone { finding.bias.sigma } else { finding.bias.width() * cause.per_lead };
                let entry = accepted.entry(rows.in_plant[cause.row]).or_default();
                entry.width = entry.width.hypot(width);
            }
        }
    }
}
