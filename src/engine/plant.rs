//! A tick's work: fit, test, leave out what is wrong, fit again, and move on.

use super::{Report, SensorState, Status, Test};
use crate::diagnose::{Alarm, Alarms, Search, Stop, Tick, normalize};
use crate::estimate::{Estimate, Failure, Filter, Gain, Layout, Window};
use crate::model::{Model, Nanos, Sigma};
use std::collections::VecDeque;
use std::sync::Arc;

/// A gap of up to this many ticks is reported tick by tick.
const REPORTED_GAP: i64 = 100;
/// Over a gap of up to this many the filter predicts; after a longer one it starts afresh.
const BRIDGED_GAP: i64 = 10_000;
/// A miss of this many sigmas is a wild reading, and is never carried into later ticks.
const WILD: f64 = 1e4;

pub struct Plant {
    model: Arc<Model>,
    filter: Filter,
    window: Option<Window>,
    remembers: bool,
    search: Search,
    alarms: Alarms,
    /// The readings of delayed sensors, waiting for their tick.
    delayed: Vec<(usize, VecDeque<f64>)>,
    accuracies: Vec<Sigma>,
    direct: Vec<(u32, u32)>,
    last_time: Option<Nanos>,
    sigmas: Vec<f64>,
    estimate: Estimate,
    report: Report,
}

impl Plant {
    pub fn new(layout: Arc<Layout>) -> Self {
        let model = layout.model.clone();
        let sensors = || model.sensors.iter().enumerate();
        let waiting = |delay: u32| VecDeque::from(vec![f64::NAN; delay as usize]);
        Self {
            filter: Filter::new(layout.clone()),
            window: model.window.map(|length| Window::new(layout.clone(), length)),
            remembers: !layout.carried.is_empty() || model.window.is_some(),
            search: Search::default(),
            alarms: Alarms::default(),
            delayed: sensors()
                .filter(|(_, s)| s.delay > 0)
                .map(|(number, s)| (number, waiting(s.delay)))
                .collect(),
            accuracies: model.sensors.iter().map(|sensor| sensor.sigma).collect(),
            direct: Status::direct_sensors(&model),
            last_time: None,
            sigmas: Vec::new(),
            estimate: Estimate::default(),
            report: Report::default(),
            model,
        }
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    /// The latest tick's report.
    pub fn report(&self) -> &Report {
        &self.report
    }

    pub fn active_alarms(&self) -> impl Iterator<Item = &Alarm> {
        self.alarms.active()
    }

    /// Runs the tick at `time`, after any empty ticks since the last, and calls `each` after every
    /// one that is reported. A sensor with no reading has NaN.
    pub fn feed<E>(
        &mut self,
        time: Nanos,
        readings: &[f64],
        mut each: impl FnMut(&Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let period = self.model.timing.period;
        let gap = self.last_time.map_or(0, |last| time / period - last / period - 1);
        if (1..=REPORTED_GAP).contains(&gap) || (self.remembers && (1..=BRIDGED_GAP).contains(&gap)) {
            let nothing = vec![f64::NAN; readings.len()];
            for ticks_before in (1..=gap).rev() {
                self.step(time - ticks_before * period, &nothing, gap <= REPORTED_GAP);
                if gap <= REPORTED_GAP {
                    each(self)?;
                }
            }
        } else if gap != 0 {
            self.restart();
        }
        self.last_time = Some(time);
        self.step(time, readings, true);
        each(self)
    }

    fn restart(&mut self) {
        self.filter.restart();
        self.window.iter_mut().for_each(Window::restart);
        self.delayed.iter_mut().flat_map(|(_, waiting)| waiting).for_each(|reading| *reading = f64::NAN);
    }

    fn step(&mut self, time: Nanos, readings: &[f64], is_reported: bool) {
        let report = &mut self.report;
        report.time = time;
        readings.clone_into(&mut report.readings);
        for (sensor, waiting) in &mut self.delayed {
            waiting.push_back(readings[*sensor]);
            report.readings[*sensor] = waiting.pop_front().unwrap_or(f64::NAN);
        }
        let sigma = |(reading, accuracy): (&f64, &Sigma)| {
            if reading.is_nan() { f64::INFINITY } else { accuracy.at(*reading) }
        };
        self.sigmas.clear();
        self.sigmas.extend(report.readings.iter().zip(&self.accuracies).map(sigma));
        report.states.clear();
        report.states.extend(
            report.readings.iter().map(|r| if r.is_nan() { SensorState::Missing } else { SensorState::Ok }),
        );
        report.alarms.clear();

        let outcome = self.reconcile();
        self.report.failure = outcome.err();
        if outcome.is_err() {
            self.pass_over();
        }
        let window_failure = self.slide_window(is_reported && outcome.is_ok(), outcome == Ok(true)).err();
        self.report.window.iter_mut().for_each(|window| window.failure = window_failure);
        if outcome.is_err() {
            return self.blank();
        }
        let report = &mut self.report;
        let others = if report.findings.is_empty() { &report.normalized } else { &self.search.remaining };
        if is_reported {
            self.alarms.update(time, &report.findings, others, &mut report.alarms);
        }
    }

    /// Goes on as if the tick had had no readings, or else from nothing.
    fn pass_over(&mut self) {
        self.sigmas.fill(f64::INFINITY);
        self.report.values.clear();
        let fitted = self.filter.fit(&self.report.readings, &self.sigmas, &mut self.estimate);
        match fitted {
            Ok(gain) if self.estimate.carried.iter().all(|value| value.is_finite()) => {
                self.filter.advance(&gain, &self.estimate)
            }
            _ => self.restart(),
        }
    }

    /// Returns whether a bound is active.
    fn reconcile(&mut self) -> Result<bool, Failure> {
        let Self { filter, search, estimate, report, sigmas, .. } = self;
        // One wild reading can make a nonlinear tick unsolvable. The last tick's tangent finds it.
        let fitted = filter.fit(&report.readings, sigmas, estimate);
        let failure = fitted.as_ref().err().copied();
        let base = fitted.or_else(|failure| filter.tangent_gain(sigmas, true).ok_or(failure))?;
        if failure.is_some() {
            filter.estimate(&base, &report.readings, estimate);
        }
        report.test = Test { chi2: estimate.chi2, dof: base.dof };
        normalize(&estimate.scores, &base.score_sigmas, &mut report.normalized);
        let corrections = estimate.corrections.iter().zip(&base.uses);
        report.corrections.clear();
        report
            .corrections
            .extend(corrections.map(|(&correction, &used)| if used { correction } else { f64::NAN }));

        search
            .run(
                filter,
                (&base, &report.normalized),
                Tick { readings: &report.readings, sigmas },
                self.model.diagnosis.alpha,
            )
            .map_err(|other| failure.unwrap_or(other))?;
        std::mem::swap(&mut report.findings, &mut search.findings);
        report.stop = search.stop;
        let eliminates = self.model.diagnosis.eliminate && !report.findings.is_empty();
        for finding in &report.findings {
            let is_excluded = eliminates && finding.culprit().is_some();
            for suspect in &finding.suspects {
                let (state, sigma) = (&mut report.states[suspect.sensor], &mut sigmas[suspect.sensor]);
                *state = if is_excluded { SensorState::Excluded } else { SensorState::Suspect };
                // One of the suspects is right, so they stay in, with sigmas that cover the doubt.
                if eliminates {
                    *sigma = if is_excluded { f64::INFINITY } else { sigma.hypot(suspect.bias) };
                }
            }
        }
        let mut gain = base.clone();
        if eliminates {
            gain = filter.fit(&report.readings, sigmas, estimate)?;
        } else if let Some(failure) = failure {
            return Err(failure);
        }
        let is_at_bound = gain.keep_in_bounds(estimate)?;
        self.report_values(&gain)?;

        // Widening the plant's only check would leave the next tick with none.
        let Self { filter, estimate, report, .. } = self;
        let is_last_check = report.stop == Some(Stop::NoRedundancy) && base.dof == 1;
        if eliminates && is_last_check && failure.is_none() && report.findings[0].normalized < WILD {
            filter.estimate(&base, &report.readings, estimate);
            gain = base;
        }
        filter.advance(&gain, estimate);
        Ok(is_at_bound)
    }

    fn report_values(&mut self, gain: &Gain) -> Result<(), Failure> {
        let (report, estimate) = (&mut self.report, &self.estimate);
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

    fn slide_window(&mut self, is_reported: bool, is_at_bound: bool) -> Result<(), Failure> {
        let Some(window) = &mut self.window else { return Ok(()) };
        window.push(&self.report.readings, &self.sigmas, &self.report.values, is_at_bound);
        let outcome = if is_reported { window.solve() } else { Ok(()) };
        let report = self.report.window.get_or_insert_default();
        match window.estimate() {
            Some(estimate) => {
                estimate.values.clone_into(&mut report.values);
                estimate.sigmas.clone_into(&mut report.sigmas);
                report.test = Test { chi2: estimate.chi2, dof: estimate.dof };
            }
            None => {
                report.values = vec![f64::NAN; self.model.variables.len()];
                (report.sigmas, report.test) = (report.values.clone(), Test { chi2: f64::NAN, dof: 0 });
            }
        }
        outcome
    }

    fn blank(&mut self) {
        let (report, variables) = (&mut self.report, self.model.variables.len());
        (report.values, report.sigmas) = (vec![f64::NAN; variables], vec![f64::NAN; variables]);
        report.statuses = vec![Status::Unobservable; variables];
        report.corrections = vec![f64::NAN; report.readings.len()];
        report.normalized = report.corrections.clone();
        report.test = Test { chi2: f64::NAN, dof: 0 };
        (report.stop, report.window) = (None, None);
        report.findings.clear();
    }
}
