//! A plant from tick to tick: gaps, delays, the window, and what is remembered.

use super::ledger::{Ledger, Misreading};
use super::message::{new_id, sentence};
use super::part::{Part, PlantTick};
use super::{Period, Report, SensorState, Status, Test, report::WindowReport};
use crate::cores;
use crate::diagnose::{Alarm, Alarms, Health, RecordBias, SensorReadings};
use crate::estimate::{Foresight, Layout};
use crate::ingest::{BRIDGED_GAP, Readings};
use crate::model::{By, LineUp, Model, Nanos, Row, SensorId, Sigma};
use crate::state::PlantState;
use crate::state::records::{Accepted, Excursion};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A gap of up to this many ticks is reported tick by tick.
const REPORTED_GAP: i64 = 100;
/// A tick of so many linear rows takes several times as long as starting a thread.
const LARGE: usize = 2_000;

pub struct Plant {
    pub(super) layout: Arc<Layout>,
    /// Each sensor's noise, apart from the model for speed, and the sensors that have an accuracy too.
    noises: Vec<Sigma>,
    accurate: Vec<usize>,
    /// The sensors that have a calibrated range.
    pub(super) calibrated: Vec<SensorId>,
    sigmas: By<SensorId, f64>,
    pub(super) parts: Vec<Part>,
    /// How many of the parts are fitted at a time.
    threads: usize,
    pub(super) memory: Memory,
    pub(super) report: Report,
    pub(super) ledger: Ledger,
    /// The estimators as they were before the provisional ticks, if the latest are such.
    pub(super) settled: Option<Box<PlantState>>,
}

/// All that a plant remembers besides its estimators.
#[derive(Default)]
pub(super) struct Memory {
    pub last_time: Option<Nanos>,
    /// The readings of delayed sensors, waiting for their tick.
    pub delayed: Vec<(SensorId, VecDeque<f64>)>,

    pub line_up: LineUp,
    pub health: Health,
    pub alarms: Alarms,
    pub accepted: BTreeMap<Row, Accepted>,
    pub excursion: Excursion,
}

impl Plant {
    pub fn new(layout: Arc<Layout>) -> Self {
        let model = &*layout.model;
        let delayed = model.sensors.iter().enumerate().filter(|(_, sensor)| sensor.delay > 0);
        let delayed = delayed
            .map(|(number, sensor)| (SensorId(number), VecDeque::from(vec![f64::NAN; sensor.delay as usize])))
            .collect();
        let (unknown, none) =
            (By::from(vec![f64::NAN; model.variables.len()]), By::from(vec![f64::NAN; model.sensors.len()]));
        let report = Report {
            window: model.window.map(|_| WindowReport {
                values: unknown.clone(),
                sigmas: unknown.clone(),
                ..WindowReport::default()
            }),
            statuses: vec![Status::Unobservable; unknown.len()].into(),
            values: unknown.clone(),
            sigmas: unknown,
            states: vec![SensorState::Missing; none.len()].into(),
            conditions: vec![super::Condition::Good; none.len()].into(),
            readings: none.clone(),
            corrections: none.clone(),
            score_sigmas: none.clone(),
            normalized: none,
            test: Test { chi2: f64::NAN, dof: 0 },
            ..Report::default()
        };
        let mut parts = Part::all(&layout);
        let ledger = Ledger::new(model, &parts);
        for (number, part) in parts.iter_mut().enumerate() {
            part.is_booked = ledger.follows(number);
        }
        Self {
            noises: model.sensors.iter().map(|sensor| sensor.sigma).collect(),
            accurate: (0..model.sensors.len())
                .filter(|&sensor| model.sensors[sensor].accuracy.is_some())
                .collect(),
            calibrated: super::normal::calibrated_sensors(model),
            sigmas: By::default(),
            parts,
            threads: 1,
            memory: Memory { delayed, line_up: LineUp::new(model), ..Memory::default() },
            report,
            layout,
            settled: None,
            ledger,
        }
    }

    /// Lets it use every core, if a tick takes far longer than starting a thread.
    pub fn use_all_cores(&mut self) {
        let work = |part: &Part| {
            let layout = &part.rows.layout;
            part.rows.count() * if layout.is_nonlinear { 8 * layout.model.window.unwrap_or(1) } else { 1 }
        };
        if self.parts.iter().map(work).sum::<usize>() >= LARGE {
            self.threads = cores::count();
        }
    }

    /// Does `work`, while other threads prepare what can be told now of the ticks that will follow it.
    pub fn while_foreseeing<'a, T>(
        &mut self,
        ticks: impl Iterator<Item = Readings<'a>>,
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        if !self.can_foresee() {
            return work(self);
        }
        let sigmas_of = |readings: Readings| {
            let mut sigmas = By::default();
            self.fill_sigmas(readings.values, readings.floors, &mut sigmas);
            // A reading that was not used is likely to stay so.
            for sensor in sigmas.ids() {
                if self.sigmas[sensor].is_infinite() && !self.report.readings[sensor].is_nan() {
                    sigmas[sensor] = f64::INFINITY;
                }
            }
            sigmas
        };
        let ticks: Vec<By<SensorId, f64>> = ticks.map(sigmas_of).collect();
        let mut foresights: Vec<Vec<Foresight>> =
            self.parts.iter().map(|part| part.foresee(&ticks)).collect();
        let mut all: Vec<&mut Foresight> = foresights.iter_mut().flatten().collect();
        let done = cores::each_beside(&mut all, self.threads, |foresight| foresight.work(), || work(self));
        for (part, foresights) in self.parts.iter_mut().zip(foresights) {
            part.filter.expect(foresights);
        }
        done
    }

    pub fn can_foresee(&self) -> bool {
        self.threads > 1
            && !self.sigmas.is_empty()
            && self.parts.iter().any(|part| part.rows.layout.is_static())
    }

    /// Infinite where there is no reading.
    fn fill_sigmas(&self, readings: &[f64], floors: &[(usize, f64)], sigmas: &mut Vec<f64>) {
        let sigma = |(reading, noise): (&f64, &Sigma)| {
            if reading.is_nan() { f64::INFINITY } else { noise.at(*reading) }
        };
        sigmas.clear();
        sigmas.extend(readings.iter().zip(&self.noises).map(sigma));
        for &sensor in self.accurate.iter().filter(|&&sensor| !readings[sensor].is_nan()) {
            sigmas[sensor] = self.model().sensors[sensor].whole_sigma(readings[sensor]);
        }
        for &(sensor, floor) in floors {
            sigmas[sensor] = sigmas[sensor].max(floor);
        }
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

    /// As `feed_next`, but the tick may be provisional, or take the place of such ticks.
    #[cfg(feature = "cli")]
    pub fn feed<'a, E>(
        &mut self,
        time: Nanos,
        readings: impl Into<Readings<'a>>,
        each: impl FnMut(&Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let readings: Readings = readings.into();
        if Some(time) <= self.memory.last_time {
            self.rewind();
        }
        if !readings.is_provisional {
            self.settled = None;
        } else if self.settled.is_none() {
            self.settled = Some(Box::new(self.estimators()));
        }
        self.feed_next(time, readings, each)
    }

    /// Runs the tick at `time`, after any empty ticks since the last, and calls `each` after every one that is reported.
    pub fn feed_next<E>(
        &mut self,
        time: Nanos,
        readings: Readings,
        mut each: impl FnMut(&Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let period = self.model().timing.period;
        let gap = self.memory.last_time.map_or(0, |last| time / period - last / period - 1);
        let remembers = !self.layout.carried.is_empty() || self.model().window.is_some();
        if (1..=REPORTED_GAP).contains(&gap) || (remembers && (1..=BRIDGED_GAP).contains(&gap)) {
            let nothing = vec![f64::NAN; self.noises.len()];
            for ticks_before in (1..=gap).rev() {
                self.step(time - ticks_before * period, nothing[..].into(), gap <= REPORTED_GAP);
                if gap <= REPORTED_GAP {
                    each(self)?;
                }
            }
        } else if gap != 0 {
            self.restart();
        }

        self.memory.last_time = Some(time);
        self.step(time, readings, true);
        each(self)
    }

    fn restart(&mut self) {
        for part in &mut self.parts {
            part.restart();
        }
        for reading in self.memory.delayed.iter_mut().flat_map(|(_, waiting)| waiting) {
            *reading = f64::NAN;
        }
    }

    fn step(&mut self, time: Nanos, readings: Readings, is_reported: bool) {
        let Self { report, memory, .. } = self;
        report.time = time;
        readings.values.clone_into(&mut report.readings);
        for (sensor, waiting) in &mut memory.delayed {
            waiting.push_back(readings.values[sensor.0]);
            report.readings[*sensor] = waiting.pop_front().unwrap_or(f64::NAN);
        }
        self.ledger.receive(&self.layout.model, readings.samples, &memory.health, &mut report.readings);
        let mut sigmas = std::mem::take(&mut self.sigmas);
        self.fill_sigmas(&self.report.readings, readings.floors, &mut sigmas);
        self.sigmas = sigmas;
        let Self { report, memory, sigmas, layout, .. } = self;
        memory.line_up.advance(&layout.model, readings.values);
        let idle = &memory.line_up.sensors_out;
        for &sensor in idle {
            sigmas[sensor] = f64::INFINITY;
        }
        if is_reported {
            let observed = SensorReadings { time, values: &report.readings, is_held: readings.is_held, idle };
            memory.health.observe(&layout.model, &observed, sigmas, &mut memory.alarms);
        }
        let state = |(reading, sigma): (&f64, &f64)| match (reading.is_nan(), sigma.is_finite()) {
            (true, _) => SensorState::Missing,
            (false, true) => SensorState::Ok,
            (false, false) => SensorState::Excluded,
        };
        report.states.clear();
        report.states.extend(report.readings.iter().zip(&*sigmas).map(state));
        for &sensor in idle {
            report.states[sensor] = SensorState::OutOfService;
        }
        let stuck = if is_reported { &memory.health.stuck[..] } else { &[] };
        if layout.model.diagnosis.eliminate {
            for &sensor in stuck {
                report.states[sensor] = SensorState::Excluded;
            }
        }

        self.ledger.offer_samples(&layout.model, report, sigmas);
        report.biases.clear();
        (report.test, report.stop, report.failure) = (Test::default(), None, None);
        if let Some(window) = &mut report.window {
            (window.test, window.failure) = (Test::default(), None);
        }
        let tick = PlantTick {
            sigmas,
            is_held: readings.is_held,
            stuck,
            equations_out: &memory.line_up.equations_out,
        };
        cores::each(&mut self.parts, self.threads, |part| part.fit(&tick, &report.readings));
        for part in &mut self.parts {
            part.judge(&tick, &mut memory.alarms, report);
        }
        if is_reported && report.window.is_some() {
            cores::each(&mut self.parts, self.threads, Part::solve_window);
            for part in &self.parts {
                part.show_window(report);
            }
        }
        if report.failure.is_some() && report.normalized.iter().all(|z| z.is_nan()) {
            report.test = Test { chi2: f64::NAN, dof: 0 };
        }
        report.biases.sort_by_key(|&(sensor, _)| sensor);
        if !self.ledger.is_idle() {
            let misreadings: Vec<Misreading> =
                self.parts.iter_mut().flat_map(|part| part.misreadings.drain(..)).collect();
            let fits: Vec<_> = self.parts.iter_mut().map(Part::fitted).collect();
            self.ledger.tick(&layout.model, &readings, &fits, &misreadings, report, &mut memory.alarms);
        }
        report.note_health(&memory.health, &memory.alarms);
        if is_reported {
            self.watch_range();
            self.report.totals = std::mem::take(&mut self.ledger.unpublished);
            self.tell_alarms();
        }
    }

    /// The totals so far of the periods that have not ended.
    pub fn open_periods(&self) -> Vec<Period> {
        self.ledger.open_periods(self.model())
    }

    /// From now on, keeps the means that `record_biases` needs.
    pub fn keep_record_means(&mut self) {
        for part in &mut self.parts {
            part.diagnosis.keep_record_means();
        }
    }

    /// Each sensor's mean bias over the record, where the others can tell it. Each list of `suspects` has the causes
    /// of one alarm.
    pub fn record_biases(&self, suspects: &[Vec<Row>]) -> By<SensorId, Option<RecordBias>> {
        let mut biases = By::from(vec![None; self.model().sensors.len()]);
        for part in &self.parts {
            for (row, bias) in part.diagnosis.record_biases(&part.rows, suspects).pairs() {
                if let Row::Sensor(sensor) = part.rows.in_plant[row] {
                    biases[SensorId(sensor)] = *bias;
                }
            }
        }
        biases
    }

    pub(super) fn tell_alarms(&mut self) {
        let mut changes = std::mem::take(&mut self.report.alarms);
        changes.clear();
        self.memory.alarms.tell(
            self.report.time,
            |alarm, time| new_id(&self.layout.model, alarm, time),
            |alarm| sentence(&self.layout.model, &self.report, alarm),
            &mut changes,
        );
        self.report.alarms = changes;
    }
}
