//! A part's share of the report.

use super::{Part, Tick, Work};
use crate::diagnose::{Alarms, Diagnosis, Input, next_meter};
use crate::engine::{Report, SensorState, Status};
use crate::estimate::{Failure, Gain};
use crate::model::{By, SensorId};
use std::sync::Arc;

impl Part {
    pub(super) fn report_tests(&self, gain: &Gain, report: &mut Report) {
        let estimate = &self.work.estimate;
        report.test.chi2 += estimate.chi2;
        report.test.dof += gain.dof;
        for (row, &sensor) in self.sensors.pairs() {
            let sigma = gain.score_sigmas[row.0];
            report.score_sigmas[sensor] = sigma;
            report.normalized[sensor] = if sigma > 0.0 { estimate.scores[row.0] / sigma } else { f64::NAN };
            report.corrections[sensor] =
                if gain.uses[row.0] { estimate.corrections[row.0] } else { f64::NAN };
        }
    }

    pub(super) fn report_states(&self, report: &mut Report) {
        let eliminates = self.rows.layout.model.diagnosis.eliminate;
        for finding in self.work.findings.iter().filter(|own| own.ticks.start == 0) {
            let Some(&sensor) =
                self.sensors.get(finding.row).filter(|&&sensor| report.states[sensor] == SensorState::Ok)
            else {
                continue;
            };
            report.states[sensor] =
                if eliminates && finding.is_certain() { SensorState::Excluded } else { SensorState::Suspect };
            report.biases.push((sensor, finding.bias.0, finding.bias.1));
        }
    }

    pub(super) fn advise(&self, gain: &Gain, alarms: &mut Alarms) {
        for verdict in
            alarms.unadvised().filter(|own| own.rows().all(|row| self.rows.in_plant.find(&row).is_some()))
        {
            verdict.next_meter =
                Some(next_meter(&self.rows, gain, verdict).map(|(own, sigma)| (self.variables[own], sigma)));
        }
    }

    /// Returns whether a bound is active.
    pub(super) fn publish(
        &mut self,
        (gain, failure): (&Arc<Gain>, Option<Failure>),
        tick: &Tick,
        is_changed: bool,
        report: &mut Report,
    ) -> Result<bool, Failure> {
        let Work { estimate, other, sigmas: row_sigmas, published_sigmas: sigmas, statuses, .. } =
            &mut self.work;
        let eliminates = self.rows.layout.model.diagnosis.eliminate;
        if !eliminates && (is_changed || self.diagnosis.is_active()) {
            self.uncorrected.get_or_insert_with(|| self.filter.fork());
        }
        let mut plain = None;
        if let Some(filter) = &mut self.uncorrected {
            let own = |all: &By<SensorId, f64>| {
                self.sensors
                    .iter()
                    .map(|&sensor| all[sensor])
                    .chain(std::iter::repeat(0.0))
                    .take(self.rows.count())
                    .collect::<Vec<_>>()
            };
            let sigmas =
                [&own(tick.sigmas)[..self.sensors.len()], &row_sigmas.as_slice()[self.sensors.len()..]]
                    .concat();
            let gain = filter.fit(&own(&report.readings), &sigmas, other)?;
            filter.advance(&gain, other);
            plain = Some(gain);
        } else if let Some(failure) = failure {
            return Err(failure);
        }
        let (gain, estimate) = plain.as_ref().map_or((gain, estimate), |gain| (gain, other));
        let is_at_bound = gain.keep_in_bounds(estimate)?;
        let overflows = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
        if estimate.values.iter().zip(&gain.sigmas).any(overflows)
            || estimate.carried.iter().any(|value| !value.is_finite())
        {
            return Err(Failure::OutOfRange);
        }
        sigmas.clone_from(&gain.sigmas);
        if eliminates {
            self.diagnosis.widen(gain, sigmas);
            // An offset that the record could not place is a doubt about the values.
            for &(row, _, doubt) in
                self.offsets.iter().filter(|own| own.2 > 0.0 && self.rows.is_whole && gain.uses[own.0.0])
            {
                let effects = &self.diagnosis.history.responses.of(gain, Input::Row(row)).values;
                for (sigma, effect) in sigmas.iter_mut().zip(effects) {
                    *sigma = sigma.hypot(effect * doubt * row_sigmas[row].max(self.rows.slack[row]));
                }
            }
        }
        Status::fill(
            &self.direct,
            gain,
            |row| report.states[self.sensors[row]] == SensorState::Excluded,
            statuses,
        );
        for (own, &variable) in self.variables.iter().enumerate() {
            (report.values[variable], report.sigmas[variable]) = (estimate.values[own], sigmas[own]);
            report.statuses[variable] = statuses[own];
        }
        Ok(is_at_bound)
    }

    /// The values cannot be known. The filter goes on as if the tick had had no readings, or else from nothing.
    pub(super) fn pass_over(&mut self, alarms: &Alarms, report: &mut Report) {
        for &variable in &self.variables {
            (report.values[variable], report.sigmas[variable], report.statuses[variable]) =
                (f64::NAN, f64::NAN, Status::Unobservable);
        }
        for &sensor in &self.sensors {
            (report.corrections[sensor], report.normalized[sensor]) = (f64::NAN, f64::NAN);
        }
        let Work { readings, sigmas, estimate, .. } = &mut self.work;
        sigmas.as_mut_slice()[..self.sensors.len()].fill(f64::INFINITY);
        if self.rows.layout.carried.is_empty() {
            return;
        }
        self.filter = self.uncorrected.take().unwrap_or_else(|| self.filter.fork());
        match self.filter.fit(readings, sigmas, estimate) {
            Ok(gain) if estimate.carried.iter().all(|value| value.is_finite()) => {
                self.filter.advance(&gain, estimate);
                self.diagnosis = Diagnosis::new(&self.rows, alarms);
            }
            _ => self.restart(alarms),
        }
    }
}
