//! What a part's window is given, and what it gives.

use super::{Part, PlantTick, Workspace};
use crate::engine::Report;
use crate::estimate::{Failure, LastingErrors};

impl Part {
    /// The window takes the readings as the diagnosis has weighed them, and every held one.
    pub(super) fn push_to_window(
        &mut self,
        tick: &PlantTick,
        fitted: Result<bool, Failure>,
        report: &Report,
    ) {
        let is_corrected = self.eliminates() && fitted.is_ok();
        let Some(window) = &mut self.window else { return };
        let Workspace { readings, sigmas, held, estimate, outcome, .. } = &mut self.work;
        if is_corrected {
            for &row in held.iter().filter(|&&row| sigmas[row].is_infinite()) {
                if !tick.stuck.contains(&self.sensors[row]) {
                    outcome.sigmas[row] = tick.sigmas[self.sensors[row]];
                }
            }
            readings.clone_from(&outcome.readings);
            sigmas.clone_from(&outcome.sigmas);
        } else if fitted.is_ok() {
            for (row, &sensor) in self.sensors.pairs() {
                sigmas[row] = tick.sigmas[sensor];
            }
        }
        window.push(
            report.time.div_euclid(self.rows.layout.model.timing.period),
            (readings, sigmas),
            if fitted.is_ok() { &estimate.values } else { &[] },
            fitted == Ok(true),
        );
        if is_corrected {
            for blame in outcome.blames.iter().filter(|blame| blame.is_alone) {
                window.leave_out(blame.row.0, blame.ticks.clone());
            }
        }
    }

    pub fn solve_window(&mut self) {
        if let (Some(window), Some(outcome)) = (&mut self.window, &mut self.work.window) {
            let none = LastingErrors::default();
            *outcome =
                window.solve(if self.work.has_lasting_excess { &self.work.outcome.lasting } else { &none });
        }
    }

    pub fn show_window(&self, report: &mut Report) {
        let (Some(window), Some(shown)) = (&self.window, &mut report.window) else { return };
        let estimate = if self.work.window == Some(Ok(())) { window.estimate() } else { None };
        for (in_part, &variable) in self.variables.iter().enumerate() {
            (shown.values[variable], shown.sigmas[variable]) =
                estimate.map_or((f64::NAN, f64::NAN), |all| (all.values[in_part], all.sigmas[in_part]));
        }
        shown.test.chi2 += estimate.map_or(f64::NAN, |estimate| estimate.chi2);
        shown.test.dof += estimate.map_or(0, |estimate| estimate.dof);
        shown.failure =
            shown.failure.or(self.work.window.and_then(Result::err).map(|failure| self.in_plant(failure)));
    }
}
