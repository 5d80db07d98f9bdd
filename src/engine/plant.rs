//! A plant from tick to tick: gaps, delays, the window, and what is remembered.

use super::message::word;
use super::reconcile::Workspace;
use super::{Report, SensorState, Status, Test};
use crate::diagnose::{Alarm, Alarms, Health, Limits, Search, Watch};
use crate::estimate::{Filter, Layout, Window};
use crate::ingest::Readings;
use crate::model::{Model, Nanos, Sigma};

use std::collections::VecDeque;
use std::sync::Arc;

/// A gap of up to this many ticks is reported tick by tick.
const REPORTED_GAP: i64 = 100;
/// Over a gap of up to this many the filter predicts; after a longer one it starts afresh.
const BRIDGED_GAP: i64 = 10_000;

pub struct Plant {
    pub(super) layout: Arc<Layout>,
    pub(super) limits: Limits,
    accuracies: Vec<Sigma>,
    pub(super) direct: Vec<(u32, u32)>,
    pub(super) filter: Filter,
    pub(super) window: Option<Window>,
    pub(super) memory: Memory,
    pub(super) work: Workspace,
    pub(super) report: Report,
}

/// All that a plant remembers besides its estimators.
#[derive(Default)]
pub(super) struct Memory {
    pub last_time: Option<Nanos>,
    /// The readings of delayed sensors, waiting for their tick.
    pub delayed: Vec<(usize, VecDeque<f64>)>,
    pub search: Search,
    pub watch: Watch,
    pub health: Health,
    pub alarms: Alarms,
}

impl Plant {
    pub fn new(layout: Arc<Layout>) -> Self {
        let model = &*layout.model;
        let delayed = model.sensors.iter().enumerate().filter(|(_, sensor)| sensor.delay > 0);
        let delayed = delayed
            .map(|(number, sensor)| (number, VecDeque::from(vec![f64::NAN; sensor.delay as usize])))
            .collect();
        let mut plant = Self {
            limits: Limits::new(&layout),
            accuracies: model.sensors.iter().map(|sensor| sensor.sigma).collect(),
            direct: Status::direct_sensors(model),
            filter: Filter::new(layout.clone()),
            window: model.window.map(|length| Window::new(layout.clone(), length)),
            memory: Memory { delayed, ..Memory::default() },
            work: Workspace::default(),
            report: Report { readings: vec![f64::NAN; model.sensors.len()], ..Report::default() },
            layout,
        };
        plant.blank();
        plant
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.layout.model
    }

    /// The latest tick's report.
    pub fn report(&self) -> &Report {
        &self.report
    }

    pub fn active_alarms(&self) -> impl Iterator<Item = &Alarm> {
        self.memory.alarms.standing()
    }

    /// Runs the tick at `time`, after any empty ticks since the last, and calls `each` after every
    /// one that is reported.
    pub fn feed<'a, E>(
        &mut self,
        time: Nanos,
        readings: impl Into<Readings<'a>>,
        mut each: impl FnMut(&Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let period = self.model().timing.period;
        let gap = self.memory.last_time.map_or(0, |last| time / period - last / period - 1);
        let remembers = !self.layout.carried.is_empty() || self.window.is_some();
        if (1..=REPORTED_GAP).contains(&gap) || (remembers && (1..=BRIDGED_GAP).contains(&gap)) {
            let nothing = vec![f64::NAN; self.accuracies.len()];
            for ticks_before in (1..=gap).rev() {
                self.step(time - ticks_before * period, nothing[..].into(), gap <= REPORTED_GAP);
                if gap <= REPORTED_GAP {
                    each(self)?;
                }
            }
        } else if gap != 0 {
            self.restart();
        }
        if !(0..=REPORTED_GAP).contains(&gap) {
            self.memory.watch.forget();
        }
        self.memory.last_time = Some(time);
        self.step(time, readings.into(), true);
        each(self)
    }

    fn restart(&mut self) {
        self.filter.restart();
        self.window.iter_mut().for_each(Window::restart);
        self.memory
            .delayed
            .iter_mut()
            .flat_map(|(_, waiting)| waiting)
            .for_each(|reading| *reading = f64::NAN);
    }

    fn step(&mut self, time: Nanos, readings: Readings, is_reported: bool) {
        let Self { report, memory, work, layout, .. } = self;
        report.time = time;
        readings.values.clone_into(&mut report.readings);
        for (sensor, waiting) in &mut memory.delayed {
            waiting.push_back(readings.values[*sensor]);
            report.readings[*sensor] = waiting.pop_front().unwrap_or(f64::NAN);
        }
        let sigma = |(reading, accuracy): (&f64, &Sigma)| {
            if reading.is_nan() { f64::INFINITY } else { accuracy.at(*reading) }
        };
        work.sigmas.clear();
        work.sigmas.extend(report.readings.iter().zip(&self.accuracies).map(sigma));
        if is_reported {
            let followed = (&mut memory.alarms, &mut memory.watch.episodes);
            memory.health.observe(
                &layout.model,
                time,
                (&report.readings, readings.is_held),
                &mut work.sigmas,
                followed,
            );
        }
        let state = |(reading, sigma): (&f64, &f64)| match (reading.is_nan(), sigma.is_finite()) {
            (true, _) => SensorState::Missing,
            (false, true) => SensorState::Ok,
            (false, false) => SensorState::Excluded,
        };
        report.states.clear();
        report.states.extend(report.readings.iter().zip(&work.sigmas).map(state));
        // An equation is a channel that always reads zero, exactly.
        work.readings.clone_from(&report.readings);
        work.readings.resize(layout.channels(), 0.0);
        work.sigmas.resize(layout.channels(), 0.0);
        work.has_held =
            readings.is_held.iter().enumerate().filter(|held| *held.1).map(|held| held.0).collect();

        let outcome = self.reconcile();
        self.report.failure = outcome.err();
        if outcome.is_err() {
            self.pass_over();
        }
        self.slide_window(is_reported && outcome.is_ok(), outcome == Ok(true));
        if outcome.is_err() {
            self.blank();
        }
        self.mend();
        self.report.note_health(&self.memory.health, &self.memory.alarms);
        if is_reported {
            self.tell_alarms();
        }
    }

    pub(super) fn tell_alarms(&mut self) {
        let mut changes = std::mem::take(&mut self.report.alarms);
        changes.clear();
        self.memory.alarms.tell(
            self.report.time,
            |alarm| word(&self.layout.model, &self.report, alarm),
            &mut changes,
        );
        self.report.alarms = changes;
    }

    /// Goes on as if the tick had had no readings, or else from nothing.
    fn pass_over(&mut self) {
        let Workspace { readings, sigmas, estimate, .. } = &mut self.work;
        sigmas[..self.accuracies.len()].fill(f64::INFINITY);
        self.report.values.clear();
        self.memory.watch.history.clear();
        match self.filter.fit(readings, sigmas, estimate) {
            Ok(gain) if estimate.carried.iter().all(|value| value.is_finite()) => {
                self.filter.advance(&gain, estimate)
            }
            _ => self.restart(),
        }
    }

    /// Takes the damage that a newly named culprit has done out of the filter and the window.
    fn mend(&mut self) {
        let (Watch { episodes, history, .. }, model) = (&mut self.memory.watch, &self.layout.model);
        for episode in episodes
            .iter_mut()
            .filter(|episode| !episode.is_mended && !episode.is_advisory && model.diagnosis.eliminate)
        {
            let Some(channel) = episode.culprit(model.sensors.len()).map(|cause| cause.channel) else {
                continue;
            };
            // The onset is known only roughly.
            let ticks = episode.ticks as usize * 3 / 2 + 1;
            history.mend(&mut self.filter, channel, ticks);
            self.window.iter_mut().for_each(|window| window.leave_out(channel, ticks));
            episode.is_mended = true;
        }
    }

    fn slide_window(&mut self, is_reported: bool, is_at_bound: bool) {
        let Some(window) = &mut self.window else { return };
        window.push(&self.work.readings, &self.work.sigmas, &self.report.values, is_at_bound);
        let report = self.report.window.get_or_insert_default();
        report.failure = if is_reported { window.solve().err() } else { None };
        match window.estimate() {
            Some(estimate) => {
                estimate.values.clone_into(&mut report.values);
                estimate.sigmas.clone_into(&mut report.sigmas);
                report.test = Test { chi2: estimate.chi2, dof: estimate.dof };
            }
            None => {
                report.values = vec![f64::NAN; self.layout.model.variables.len()];
                (report.sigmas, report.test) = (report.values.clone(), Test { chi2: f64::NAN, dof: 0 });
            }
        }
    }

    fn blank(&mut self) {
        let (report, variables) = (&mut self.report, self.layout.model.variables.len());
        (report.values, report.sigmas) = (vec![f64::NAN; variables], vec![f64::NAN; variables]);
        report.statuses = vec![Status::Unobservable; variables];
        report.states.resize(report.readings.len(), SensorState::Missing);
        report.note_health(&self.memory.health, &self.memory.alarms);
        report.corrections = vec![f64::NAN; report.readings.len()];
        report.normalized = report.corrections.clone();
        report.test = Test { chi2: f64::NAN, dof: 0 };
        (report.stop, report.window) = (None, None);
        report.findings.clear();
    }
}
