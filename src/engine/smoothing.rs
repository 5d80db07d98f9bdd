//! Puts the smoother's values in the place of the filter's, in reports that have been held back.

use super::{Plant, Report, Status};
use crate::estimate::{SmoothedTick, Smoother};

/// Roughly what a report takes for each variable and sensor.
const REPORT_BYTES: usize = 48;

impl Plant {
    /// From now on, keeps the ticks that `smooth` needs.
    pub fn keep_ticks_for_smoothing(&mut self) {
        let bytes = REPORT_BYTES * (self.model().variables.len() + self.model().sensors.len());
        for part in &mut self.parts {
            part.smoother = Some(Smoother::new(part.rows.layout.clone(), bytes));
        }
    }

    /// Smooths the `reports` that have been held back, as far as that can be done yet. Returns how many are finished.
    pub fn smooth(&mut self, reports: &mut [Report], has_ended: bool) -> usize {
        for part in &mut self.parts {
            let Some(smoother) = &mut part.smoother else { continue };
            smoother.smooth(has_ended, |SmoothedTick { time, gain, values, sigmas, filtered }| {
                let Ok(place) = reports.binary_search_by_key(&time, |report| report.time) else { return };
                let (report, statuses) = (&mut reports[place], Status::of_all(&part.rows.layout.model, gain));
                for (place, (&variable, filtered)) in part.rows.variables.iter().zip(filtered).enumerate() {
                    // Spot samples have corrected the standing errors, which hindsight cannot see.
                    let shift = Some(report.values[variable] - filtered).filter(|shift| shift.abs() > 0.0);
                    if shift.is_none() || sigmas[place] < report.sigmas[variable] {
                        report.values[variable] = values[place] + shift.unwrap_or(0.0);
                        (report.sigmas[variable], report.statuses[variable]) =
                            (sigmas[place], statuses[place]);
                    }
                }
                self.layout.model.wrap(&mut report.values);
            });
        }
        let first_waiting =
            self.parts.iter().filter_map(|part| part.smoother.as_ref()?.first_waiting()).min();
        reports.partition_point(|report| first_waiting.is_none_or(|time| report.time < time))
    }
}
