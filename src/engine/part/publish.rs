//! A part's share of the report.

use super::{Part, PlantTick, Workspace};
use crate::diagnose::{Alarms, Stop, TickFit, next_meter};
use crate::engine::{Report, SensorState, Status};
use crate::estimate::{Estimate, Failure, Gain};
use crate::model::{By, RowId, SensorId};
use std::sync::Arc;

const NOTABLY_WIDER: f64 = 1.01;

/// The papers' tests, which are those of the plain fit.
pub(super) fn report_tests(
    sensors: &By<RowId, SensorId>,
    gain: &Gain,
    estimate: &Estimate,
    report: &mut Report,
) {
    report.test.chi2 += estimate.chi2;
    report.test.dof += gain.dof;
    for (row, &sensor) in sensors.pairs() {
        let sigma = gain.score_sigmas[row.0];
        report.score_sigmas[sensor] = sigma;
        report.normalized[sensor] = if sigma > 0.0 { estimate.scores[row.0] / sigma } else { f64::NAN };
        report.corrections[sensor] = if gain.uses[row.0] { estimate.corrections[row.0] } else { f64::NAN };
    }
}

impl Part {
    pub(super) fn report_states(&self, report: &mut Report) {
        report.stop = report.stop.or(self.work.outcome.stop);
        for blame in &self.work.outcome.blames {
            let Some(&sensor) = self.sensors.get(blame.row) else { continue };
            if report.states[sensor] == SensorState::Ok {
                let is_left_out = self.eliminates() && blame.is_alone;
                report.states[sensor] =
                    if is_left_out { SensorState::Excluded } else { SensorState::Suspect };
                report.biases.push((sensor, blame.bias));
            }
        }
    }

    /// For one alarm in a tick, at most.
    pub(super) fn advise(&self, plain: &Gain, alarms: &mut Alarms) {
        let mut unadvised = alarms.unadvised();
        if let Some(verdict) =
            unadvised.find(|verdict| verdict.rows().all(|row| self.rows.in_plant.find(&row).is_some()))
        {
            verdict.next_meter = Some(next_meter(&self.rows, &self.variables, plain, verdict));
        }
    }

    /// With `eliminate` off, the plain fit of a filter that has never left a reading out. It leaves its estimate in
    /// the place of the diagnosis's.
    pub(super) fn fit_uncorrected(
        &mut self,
        tick: &PlantTick,
        report: &Report,
    ) -> Option<Result<Arc<Gain>, Failure>> {
        let filter = self.uncorrected.as_mut()?;
        let Workspace { readings, sigmas, uncorrected_estimate: estimate, .. } = &mut self.work;
        let mut sigmas = sigmas.clone();
        for (row, &sensor) in self.sensors.pairs() {
            (readings[row], sigmas[row]) = (report.readings[sensor], tick.sigmas[sensor]);
        }
        Some(filter.fit(readings, &sigmas, estimate).inspect(|gain| filter.advance(gain, estimate)))
    }

    /// Returns whether a bound is active.
    pub(super) fn publish(&mut self, fit: &TickFit, report: &mut Report) -> Result<bool, Failure> {
        let is_corrected = self.eliminates();
        let Workspace {
            readings,
            estimate,
            uncorrected_estimate,
            outcome,
            published_sigmas: sigmas,
            has_lasting_excess,
            statuses,
            ..
        } = &mut self.work;
        let estimate = if self.uncorrected.is_some() { uncorrected_estimate } else { estimate };
        let gain = fit.failure.map_or(Ok(&fit.gain), Err)?;
        let is_at_bound = gain.keep_in_bounds(estimate)?;
        let overflows = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
        if estimate.values.iter().zip(&gain.sigmas).any(overflows)
            || estimate.carried.iter().any(|value| !value.is_finite())
        {
            return Err(Failure::OutOfRange);
        }
        if !is_corrected {
            outcome.lasting = self.rows.layout.stated_lasting_errors(readings, gain);
        }
        self.consider.step(&self.rows.layout, gain, &outcome.lasting, sigmas);
        *has_lasting_excess =
            sigmas.iter().zip(&gain.sigmas).any(|(whole, plain)| *whole > NOTABLY_WIDER * plain);
        // Faults that could not all be traced are still in the values.
        if is_corrected && outcome.stop == Some(Stop::TooMany) {
            let excess = (estimate.chi2 / gain.dof.max(1) as f64).sqrt().max(1.0);
            for sigma in sigmas.iter_mut() {
                *sigma *= excess;
            }
        }
        let is_excluded = |row| report.states[self.sensors[row]] == SensorState::Excluded;
        Status::fill(&self.direct, gain, is_excluded, statuses);
        for (place, &variable) in self.variables.iter().enumerate() {
            (report.values[variable], report.sigmas[variable]) = (estimate.values[place], sigmas[place]);
            report.statuses[variable] = statuses[place];
        }
        Ok(is_at_bound)
    }

    /// The values cannot be known. The filter goes on as if the tick had had no readings, or else from nothing.
    pub(super) fn pass_over(&mut self, report: &mut Report) {
        for &variable in &self.variables {
            (report.values[variable], report.sigmas[variable], report.statuses[variable]) =
                (f64::NAN, f64::NAN, Status::Unobservable);
        }
        for &sensor in &self.sensors {
            (report.corrections[sensor], report.normalized[sensor]) = (f64::NAN, f64::NAN);
        }
        let Workspace { readings, sigmas, estimate, outcome, .. } = &mut self.work;
        sigmas.as_mut_slice()[..self.sensors.len()].fill(f64::INFINITY);
        if self.rows.layout.carried.is_empty() {
            return;
        }
        self.filter = self.uncorrected.take().unwrap_or_else(|| self.filter.fork());
        match self.filter.fit(readings, sigmas, estimate) {
            Ok(gain) if estimate.carried.iter().all(|value| value.is_finite()) => {
                self.consider.step(&self.rows.layout, &gain, &outcome.lasting, &mut Vec::new());
                self.filter.advance(&gain, estimate);
                self.diagnosis.interrupt();
            }
            _ => self.restart(),
        }
    }
}
