//! What a part's window is given, and what it gives.

use super::{Part, Tick, Work};
use crate::engine::Report;
use crate::estimate::Failure;

impl Part {
    /// The window is the plain fit, without what is certainly wrong and with wider sigmas for what may be.
    pub(super) fn push_to_window(&mut self, tick: &Tick, outcome: Result<bool, Failure>, report: &Report) {
        let Some(window) = &mut self.window else { return };
        let (Work { readings, sigmas, findings, held, estimate, .. }, eliminates) =
            (&mut self.work, self.rows.layout.model.diagnosis.eliminate);
        let restored = held.iter().copied().chain(self.sensors.ids().take_while(|_| !eliminates));
        for row in restored.filter(|_| outcome.is_ok()) {
            (readings[row], sigmas[row]) =
                (report.readings[self.sensors[row]], tick.sigmas[self.sensors[row]]);
        }
        for finding in findings.iter().filter(|own| eliminates && own.ticks.start == 0) {
            sigmas[finding.row] = sigmas[finding.row].hypot(finding.bias.0).hypot(finding.bias.1);
        }
        window.push(
            report.time.div_euclid(self.rows.layout.model.timing.period),
            (readings, sigmas),
            if outcome.is_ok() { &estimate.values } else { &[] },
            outcome == Ok(true),
        );
        for finding in findings.iter().filter(|own| {
            eliminates && own.is_certain() && (self.rows.is_sensor(own.row) || own.ticks.len() == 1)
        }) {
            window.leave_out(finding.row.0, finding.ticks.clone());
        }
    }

    pub fn solve_window(&mut self) {
        if let (Some(window), Some(outcome)) = (&mut self.window, &mut self.work.window) {
            *outcome = window.solve();
        }
    }

    pub fn show_window(&self, report: &mut Report) {
        let (Some(window), Some(shown)) = (&self.window, &mut report.window) else { return };
        let estimate = window.estimate().filter(|_| self.work.window == Some(Ok(())));
        for (own, &variable) in self.variables.iter().enumerate() {
            (shown.values[variable], shown.sigmas[variable]) =
                estimate.map_or((f64::NAN, f64::NAN), |all| (all.values[own], all.sigmas[own]));
        }
        shown.test.chi2 += estimate.map_or(f64::NAN, |own| own.chi2);
        shown.test.dof += estimate.map_or(0, |own| own.dof);
        shown.failure =
            shown.failure.or(self.work.window.and_then(Result::err).map(|failure| self.in_plant(failure)));
    }
}
