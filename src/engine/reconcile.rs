//! A tick's work: fit, test, leave out what is wrong, fit again, and move on.

use super::{Plant, SensorState, Status, Test};
use crate::diagnose::{Finding, Seen, Stop, Suspect, Tick, normalize, suspect};
use crate::estimate::{Estimate, Failure, Gain};
use std::sync::Arc;

/// A miss of this many sigmas is a wild reading, and is never carried into later ticks.
const WILD: f64 = 1e4;

/// One entry for each channel.
#[derive(Default)]
pub struct Workspace {
    pub readings: Vec<f64>,
    /// At the end of a tick, the sigmas that its values were fitted with.
    pub sigmas: Vec<f64>,
    /// The sensors whose readings only repeat an earlier one.
    pub has_held: Vec<usize>,
    pub estimate: Estimate,
    other: Estimate,
}

impl Plant {
    /// Returns whether a bound is active.
    pub(super) fn reconcile(&mut self) -> Result<bool, Failure> {
        let (mut base, failure) = self.fit_everything()?;
        if !self.memory.health.stuck.is_empty() {
            for &sensor in &self.memory.health.stuck {
                (self.work.sigmas[sensor], self.report.states[sensor]) =
                    (f64::INFINITY, SensorState::Excluded);
            }
            base = self.filter.fit(&self.work.readings, &self.work.sigmas, &mut self.work.estimate)?;
        }
        self.test_tick(&base).map_err(|other| failure.unwrap_or(other))?;
        self.watch(&base);
        let doubted = self.name_standing_faults();

        let (Self { filter, work, report, layout, .. }, mut gain) = (&mut *self, base.clone());
        let eliminates =
            layout.model.diagnosis.eliminate && (!report.findings.is_empty() || doubted.is_some());
        let own_sigmas = eliminates.then(|| work.sigmas.clone());
        for finding in &report.findings {
            let is_excluded = eliminates && finding.culprit().is_some();
            for &Suspect { sensor, bias, .. } in &finding.suspects {
                // One of the suspects is right, so they stay in, with sigmas that cover the doubt.
                if eliminates {
                    work.sigmas[sensor] =
                        if is_excluded { f64::INFINITY } else { work.sigmas[sensor].hypot(bias) };
                }
                if let Some(state) = report.states.get_mut(sensor).filter(|state| **state == SensorState::Ok)
                {
                    *state = if is_excluded { SensorState::Excluded } else { SensorState::Suspect };
                }
            }
        }
        if eliminates {
            gain = filter.fit(&work.readings, &work.sigmas, &mut work.estimate)?;
        } else if let Some(failure) = failure {
            return Err(failure);
        }
        let is_at_bound = gain.keep_in_bounds(&mut work.estimate)?;
        self.report_values(&gain)?;

        // A widened fit would let a lasting fault into the state, and leave a plant that has a
        // single check with no test at the next tick.
        let Self { filter, work, report, memory, layout, .. } = self;
        let is_last_check =
            report.stop == Some(Stop::NoRedundancy) && base.dof == 1 && report.findings[0].normalized < WILD;
        let mut carried = None;
        if let Some(mut sigmas) = own_sigmas.filter(|_| !layout.carried.is_empty() && failure.is_none()) {
            if let Some(doubted) = doubted.filter(|doubted| !doubted.is_empty()) {
                let mut used = work.sigmas.clone();
                doubted.iter().for_each(|&channel| used[channel] = sigmas[channel]);
                memory.watch.leads().into_iter().for_each(|lead| used[lead] = f64::INFINITY);
                sigmas = used;
                carried = Some(sigmas);
            } else if is_last_check {
                carried = Some(sigmas);
            }
        }
        if let Some(sigmas) = &carried {
            gain = filter.fit(&work.readings, sigmas, &mut work.estimate)?;
        }
        if let Some(past) = memory.watch.history.latest() {
            past.used.clone_from(carried.as_ref().unwrap_or(&work.sigmas));
            past.tick.values.clone_from(&report.values);
        }
        filter.advance(&gain, &work.estimate);
        Ok(is_at_bound)
    }

    /// One wild reading can make a nonlinear tick unsolvable. The last tick's tangent then stands in,
    /// to find it, and the failure comes along.
    fn fit_everything(&mut self) -> Result<(Arc<Gain>, Option<Failure>), Failure> {
        let Self { filter, work: Workspace { readings, sigmas, estimate, .. }, report, .. } = self;
        let fitted = filter.fit(readings, sigmas, estimate);
        let failure = fitted.as_ref().err().copied();
        let base = fitted.or_else(|failure| filter.tangent_gain(sigmas, true).ok_or(failure))?;
        if failure.is_some() {
            filter.estimate(&base, readings, estimate);
        }
        let sensors = report.readings.len();
        report.test = Test { chi2: estimate.chi2, dof: base.dof };
        normalize(&estimate.scores[..sensors], &base.score_sigmas, &mut report.normalized);
        let corrections = estimate.corrections[..sensors].iter().zip(&base.uses);
        report.corrections.clear();
        report
            .corrections
            .extend(corrections.map(|(&correction, &used)| if used { correction } else { f64::NAN }));
        Ok((base, failure))
    }

    /// Serial elimination, among the sensors that no standing alarm has singled out.
    fn test_tick(&mut self, base: &Arc<Gain>) -> Result<(), Failure> {
        let Self { filter, work, report, memory, layout, .. } = self;
        let (sensors, alpha) = (report.readings.len(), layout.model.diagnosis.alpha);
        let culprits = memory.watch.acting().filter_map(|episode| episode.culprit(sensors));
        let culprits: Vec<usize> = culprits.map(|cause| cause.channel).collect();
        if culprits.is_empty() && memory.health.stuck.is_empty() {
            memory.search.run(
                filter,
                (base, &report.normalized),
                Tick { readings: &work.readings, sigmas: &work.sigmas },
                alpha,
            )?;
        } else {
            let (mut sigmas, mut normalized) = (work.sigmas.clone(), Vec::new());
            culprits.iter().for_each(|&channel| sigmas[channel] = f64::INFINITY);
            let gain = filter.fit(&work.readings, &sigmas, &mut work.other)?;
            normalize(&work.other.scores[..sensors], &gain.score_sigmas, &mut normalized);
            memory.search.run(
                filter,
                (&gain, &normalized),
                Tick { readings: &work.readings, sigmas: &sigmas },
                alpha,
            )?;
        }
        std::mem::swap(&mut report.findings, &mut memory.search.findings);
        report.stop = memory.search.stop;
        Ok(())
    }

    fn watch(&mut self, base: &Gain) {
        let Self { filter, work, report, memory, layout, limits, .. } = self;
        // A held reading repeats its error, so it is no fresh evidence.
        let mut without_held = None;
        if !work.has_held.is_empty() {
            let mut sigmas = work.sigmas.clone();
            work.has_held.iter().for_each(|&sensor| sigmas[sensor] = f64::INFINITY);
            let Ok(gain) = filter.fit(&work.readings, &sigmas, &mut work.other) else {
                return memory.watch.forget();
            };
            without_held = Some((sigmas, gain));
        }
        let (sigmas, fit) = match &without_held {
            Some((sigmas, gain)) => (sigmas, (&**gain, &work.other)),
            None => (&work.sigmas, (base, &work.estimate)),
        };
        if !layout.carried.is_empty() {
            let past = &mut memory.watch.history.push(layout, filter).tick;
            past.readings.clone_from(&work.readings);
            past.sigmas.clone_from(sigmas);
            past.values.clone_from(&work.estimate.values);
        }
        let seen = Seen {
            layout,
            limits,
            time: report.time,
            readings: &work.readings,
            sigmas,
            fit,
            findings: &report.findings,
        };
        memory.watch.observe(&seen, filter, &mut memory.alarms);
    }

    /// Adds the standing faults to the tick's findings. If there are any, it returns the sensors of
    /// those that have no single culprit.
    fn name_standing_faults(&mut self) -> Option<Vec<usize>> {
        let (report, watch, mut doubted) = (&mut self.report, &self.memory.watch, Vec::new());
        let sensors = report.readings.len();
        for episode in watch.acting() {
            let own = |cause: &crate::diagnose::Cause| {
                let now = watch.biases.iter().find(|own| own.sensor == cause.channel);
                now.copied().unwrap_or(suspect(cause.channel, cause.recent, 1.0))
            };
            let is_listed = |suspect: &Suspect| episode.listed().any(|cause| cause.channel == suspect.sensor);
            let found = report.findings.iter().position(|finding| finding.suspects.iter().any(is_listed));
            let suspects: Vec<Suspect> = match episode.culprit(sensors) {
                Some(cause)
                    if found.is_some_and(|k| {
                        report.findings[k].culprit().is_some_and(|c| c.sensor == cause.channel)
                    }) =>
                {
                    continue;
                }
                Some(cause) => vec![own(cause)],
                None => {
                    let suspects: Vec<Suspect> =
                        episode.listed().filter(|cause| cause.channel < sensors).map(own).collect();
                    doubted.extend(suspects.iter().map(|suspect| suspect.sensor));
                    if found.is_some() {
                        continue;
                    }
                    report.stop.get_or_insert(Stop::Indistinguishable);
                    suspects
                }
            };
            let finding =
                Finding { normalized: episode.lead().recent.strength().sqrt(), suspects, faults: 1 };
            match found {
                Some(place) if !episode.is_mended => report.findings[place] = finding,
                _ => report.findings.push(finding),
            }
        }
        watch.acting().next().map(|_| doubted)
    }

    fn report_values(&mut self, gain: &Gain) -> Result<(), Failure> {
        let (report, estimate) = (&mut self.report, &self.work.estimate);
        let overflows = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
        if estimate.values.iter().zip(&gain.sigmas).any(overflows)
            || estimate.carried.iter().any(|c| !c.is_finite())
        {
            return Err(Failure::OutOfRange);
        }
        report.values.clone_from(&estimate.values);
        report.sigmas.clone_from(&gain.sigmas);
        Status::fill(&self.direct, gain, &mut report.statuses);
        Ok(())
    }
}
