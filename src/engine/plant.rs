//! A plant from tick to tick. Each tick is a pipeline, whose stages take values and return one:
//!
//! ```text
//! readings ─ screen ─▶ Screened ─ each part's fit and diagnosis ─▶ PartTick ─ book ─▶ periods ─ report ─▶ Report
//! ```
//!
//! Any stage may return events, which only the [`Alarms`] turn into alarms.

use super::corrections::Effects;
use super::late::LateOutcomes;
use super::ledger::Ledger;
use super::message::new_id;
use super::part::{Part, PartTick};
use super::reconciled::Reconciled;
use super::screen::{Screen, Screened};
use super::sentences::sentence;
use super::{Command, Period, Report};
use crate::cores;
use crate::diagnose::{Alarm, Alarms, Monitored, Quality, RecordBias, Work};
use crate::estimate::{Foresight, Layout};
use crate::ingest::{BRIDGED_GAP, Readings};
use crate::model::{By, Model, Nanos, Row, RowId, SensorId};
use crate::state::PlantState;
use crate::state::records::{Accepted, Corrections, Excursion};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A gap of up to this many ticks is reported tick by tick.
const REPORTED_GAP: i64 = 100;
/// A tick of this many linear rows takes several times as long as starting a thread.
const LARGE: usize = 2_000;

pub struct Plant {
    pub(super) layout: Arc<Layout>,
    pub(super) screen: Screen,
    pub(super) parts: Vec<Part>,
    pub(super) ledger: Ledger,
    pub(super) alarms: Alarms,
    pub(super) late_outcomes: LateOutcomes,
    /// What operators have called normal, and how the plant keeps to its calibrated range.
    pub(super) accepted: BTreeMap<Row, Accepted>,
    pub(super) excursion: Excursion,
    pub(super) corrections: Corrections,
    pub(super) effects: Effects,
    /// In a replay, the commands that are still to be obeyed, each after its time, and the alarms that they have
    /// changed since the last tick.
    pub(super) planned: VecDeque<(Option<Nanos>, Command)>,
    pub(super) commanded: Vec<Alarm>,
    pub(super) last_time: Option<Nanos>,
    /// The latest tick as it was screened, from which the next ones are foreseen.
    latest: Screened,
    /// What the diagnosis of all parts did in it.
    pub(super) work: Work,
    pub(super) report: Report,
    /// How many of the parts are fitted at a time.
    threads: usize,
    /// The estimators as they were before the provisional ticks, if the latest are such.
    pub(super) settled: Option<Box<PlantState>>,
}

impl Plant {
    pub fn new(layout: Arc<Layout>) -> Self {
        let (model, parts) = (&*layout.model, Part::all(&layout));
        Self {
            screen: Screen::new(model),
            ledger: Ledger::new(model, &parts),
            parts,
            alarms: Alarms::default(),
            late_outcomes: LateOutcomes::default(),
            accepted: BTreeMap::new(),
            excursion: Excursion::default(),
            corrections: Corrections::default(),
            effects: Effects::default(),
            planned: VecDeque::new(),
            commanded: Vec::new(),
            last_time: None,
            latest: Screened::default(),
            work: Work::default(),
            report: Report::blank(model),
            threads: 1,
            settled: None,
            layout,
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
        // The line-up is likely to stay, and a reading that was not used is likely to stay so.
        let foreseen = |readings: Readings| {
            let mut screened = self.screen.as_they_came(self.model(), 0, &readings);
            for (quality, &latest) in screened.qualities.iter_mut().zip(&self.latest.qualities) {
                if latest != Quality::Missing {
                    *quality = latest;
                }
            }
            Screened { equations_out: self.latest.equations_out.clone(), ..screened.finished() }
        };
        let ticks: Vec<Screened> = ticks.map(foreseen).collect();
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
            && !self.latest.qualities.is_empty()
            && self.parts.iter().any(|part| part.rows.layout.is_static())
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.layout.model
    }

    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }

    pub fn last_tick(&self) -> Option<Nanos> {
        self.last_time
    }

    /// The latest tick's report.
    pub fn report(&self) -> &Report {
        &self.report
    }

    pub fn active_alarms(&self) -> impl Iterator<Item = &Alarm> {
        self.alarms.standing()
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
        if Some(time) <= self.last_time {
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
        self.obey_planned(time);
        let gap = self.last_time.map_or(0, |last| time / period - last / period - 1);
        let remembers = !self.layout.carried.is_empty() || self.model().window.is_some();
        if (1..=REPORTED_GAP).contains(&gap) || (remembers && (1..=BRIDGED_GAP).contains(&gap)) {
            let nothing = vec![f64::NAN; self.model().sensors.len()];
            for ticks_before in (1..=gap).rev() {
                self.tick(time - ticks_before * period, &nothing[..].into(), gap <= REPORTED_GAP);
                if gap <= REPORTED_GAP {
                    each(self)?;
                }
            }
        } else if gap != 0 {
            self.restart_estimators();
        }

        self.replace_meters(self.last_time, time);
        self.last_time = Some(time);
        self.tick(time, &readings, true);
        each(self)
    }

    /// The filters and the windows forget the past. Alarms, totals and all that was learnt stay.
    pub fn restart_estimators(&mut self) {
        self.screen.restart();
        self.late_outcomes = LateOutcomes::default();
        self.parts.iter_mut().for_each(Part::restart);
    }

    fn tick(&mut self, time: Nanos, readings: &Readings, is_reported: bool) {
        let model = self.layout.model.clone();
        let screened = self.screened(time, readings, is_reported);

        let alarms = &self.alarms;
        let mut ticks: Vec<PartTick> =
            cores::map(&mut self.parts, self.threads, |part| part.tick(&screened, alarms, is_reported));
        self.work = ticks.iter().map(|tick| tick.findings.work).sum();
        self.alarms.apply(ticks.iter_mut().flat_map(|tick| tick.findings.events.drain(..)));

        self.alarms.name_new(time, |alarm, time| new_id(&model, alarm, time));

        let mut reconciled = Reconciled::of(&model, &self.parts, &ticks);
        self.ledger.book(&model, readings, &screened, &ticks, &mut reconciled, &mut self.alarms);

        if is_reported {
            self.watch_range(&screened, &ticks);
            self.report.show_tick(&screened, &self.parts, &ticks, reconciled);
            self.report.wrap_angles(&model);
            self.report.show_health(&self.screen.health, &self.alarms);
            self.report.show_accepted(&self.accepted);
            let periods = self.ledger.take_periods();
            self.report.totals = self.with_corrections(periods);
            self.tell_alarms();
            self.report.alarms.splice(..0, self.commanded.drain(..));
            self.late_outcomes.exchange(&model, &mut self.report);
        } else {
            self.late_outcomes = LateOutcomes::default();
        }
        self.latest = screened;
    }

    /// A tick that is not reported is one of a long gap, in which no sensor is thought silent.
    fn screened(&mut self, time: Nanos, readings: &Readings, is_reported: bool) -> Screened {
        let model = &*self.layout.model;
        let arrivals = self.ledger.receive(model, readings.samples, &self.screen.health);
        let mut screened = self.screen.line_up(model, time, readings, &arrivals);
        screened.set_aside(model, &self.effects.set_aside);
        screened.spread_factors = self.screen.spread_factors(&screened, &self.alarms);
        if is_reported {
            let events = self.screen.judge(model, &mut screened, &self.alarms);
            self.alarms.apply(events);
        }
        for (sensor, reading, sigma) in self.ledger.samples_due(model, time) {
            (screened.readings[sensor], screened.sigmas[sensor]) = (reading, sigma);
            screened.qualities[sensor] = Quality::Fresh;
        }
        self.screen
            .angles
            .unwrap(model, &mut screened.readings, |sensor| screened.qualities[sensor].is_fitted());
        screened.finished()
    }

    /// The totals so far of the periods that have not ended.
    pub fn open_periods(&self) -> Vec<Period> {
        self.with_corrections(self.ledger.open_periods(self.model()))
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
                if let Some(sensor) = part.rows.in_plant[row].sensor() {
                    biases[sensor] = *bias;
                }
            }
        }
        biases
    }

    /// What the monitor sees of each sensor in its means of 4 · 2 to the `length` ticks.
    pub fn monitored(&self, length: usize) -> impl Iterator<Item = (SensorId, Monitored)> {
        self.parts.iter().flat_map(move |part| {
            let of_row = move |(row, &sensor): (RowId, _)| {
                Some((sensor, part.diagnosis.monitored(&part.rows, row, length)?))
            };
            part.sensors.pairs().filter_map(of_row)
        })
    }

    /// Whether a sensor's `when` held in the latest tick.
    pub fn is_lined_up(&self, sensor: SensorId) -> bool {
        self.latest.qualities[sensor] != Quality::Idle
    }

    /// What the latest tick's conditions multiply a sensor's noise by.
    pub fn spread_factor(&self, sensor: SensorId) -> f64 {
        let of_sensor = self.latest.spread_factors.iter().find(|(row, _)| *row == Row::Sensor(sensor.0));
        of_sensor.map_or(1.0, |&(_, factor)| factor)
    }

    /// Leaves the alarms that have changed in the report.
    pub(super) fn tell_alarms(&mut self) {
        let (model, report) = (&*self.layout.model, &self.report);
        self.alarms.name_new(report.time, |alarm, time| new_id(model, alarm, time));
        self.report.alarms = self.alarms.take_changes(report.time, |alarm| sentence(model, report, alarm));
    }
}
