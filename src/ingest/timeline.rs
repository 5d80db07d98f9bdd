//! Ticks from a live source, where clocks can be wrong and readings can stop.
//!
//! One sensor with a wrong clock must not drag the plant into the future, where every other
//! reading would be late. So a reading far ahead waits until others confirm the jump.

use super::ticks::{numbered, tagged};
use super::{Reading, Readings, Refusal, Ticks};
use crate::model::{Model, Nanos, SECOND, Timing};
use crate::state::records;
use std::collections::BTreeSet;

/// After this long with nothing but late readings, the timeline starts again from them.
const STRANDED_AFTER: Nanos = 60 * SECOND;
const FALSE_START: Nanos = 3600 * SECOND;
const STRANDED_READINGS: usize = 10;

/// Readings far ahead of the rest.
#[derive(Default)]
struct Held {
    readings: Vec<Reading>,
    sensors: BTreeSet<u32>,
    /// The periods that they have covered since the last ordinary reading.
    periods: BTreeSet<Nanos>,
    /// The watermark when the first of them came.
    from: Nanos,
}

pub struct Timeline {
    ticks: Ticks,

    timing: Timing,
    held: Held,
    has_reported: Vec<bool>,
    reporting: usize,
    /// How far the wall clock was ahead when the readings' time last moved.
    offset: Nanos,
    /// A reading that is stamped on arrival cannot be late, so ticks wait only once one brings a time.
    expects_stamps: bool,
    last_accepted: Nanos,
    late_since: usize,
    /// The readings that were not used.
    refused: Vec<(Reading, Refusal)>,
}

impl Timeline {
    pub fn new(model: &Model) -> Self {
        Self {
            ticks: Ticks::new(model),
            timing: model.timing,
            held: Held::default(),
            has_reported: vec![false; model.sensors.len()],
            reporting: 0,
            offset: 0,
            expects_stamps: false,
            last_accepted: 0,
            late_since: 0,
            refused: Vec::new(),
        }
    }

    /// Takes in a reading that arrived at `now`, with its own `time` if it has one.
    pub fn add(&mut self, sensor: u32, value: f64, time: Option<Nanos>, now: Nanos) {
        self.expects_stamps |= time.is_some();
        let reading = Reading { sensor, value, time: time.unwrap_or(now) };
        self.place(reading, now);
        while self.jump_is_confirmed() {
            let mut readings = std::mem::take(&mut self.held).readings;
            readings.sort_by_key(|reading| reading.time);
            if self.is_false_start(readings[readings.len() / 2].time, 0) {
                self.refused.extend(self.ticks.restart().map(|reading| (reading, Refusal::Ahead)));
                self.move_to(readings[readings.len() / 2].time, now);
            }
            self.move_to(readings[0].time, now);
            readings.into_iter().for_each(|reading| self.place(reading, now));
        }
    }

    pub fn record(&self, model: &Model) -> records::Timeline {
        let mut record = records::Timeline {
            ahead: tagged(model, &self.held.readings),
            ahead_periods: self.held.periods.iter().copied().collect(),
            ahead_from: self.held.from,
            offset: self.offset,
            expects_stamps: self.expects_stamps,
            last_accepted: self.last_accepted,
            late_since: self.late_since,
            ..self.ticks.record(model)
        };
        for (sensor, &has_reported) in model.sensors.iter().zip(&self.has_reported) {
            record.feeds.entry(sensor.tag.clone()).and_modify(|feed| feed.has_reported = has_reported);
        }
        record
    }

    pub fn from_record(model: &Model, record: &records::Timeline) -> Self {
        let readings = numbered(&model.sensor_numbers(), &record.ahead);
        let feeds = model.sensors.iter().map(|sensor| record.feeds.get(&sensor.tag));
        let has_reported: Vec<bool> = feeds.map(|feed| feed.is_some_and(|feed| feed.has_reported)).collect();
        Self {
            ticks: Ticks::from_record(model, record),
            held: Held {
                sensors: readings.iter().map(|reading| reading.sensor).collect(),
                readings,
                periods: record.ahead_periods.iter().copied().collect(),
                from: record.ahead_from,
            },
            reporting: has_reported.iter().filter(|&&has| has).count(),
            has_reported,
            offset: record.offset,
            expects_stamps: record.expects_stamps,
            last_accepted: record.last_accepted,
            late_since: record.late_since,
            ..Self::new(model)
        }
    }

    /// Takes out the readings that were not used.
    pub fn refused(&mut self) -> impl Iterator<Item = (Reading, Refusal)> {
        self.refused.drain(..).chain(self.ticks.duplicates().map(|reading| (reading, Refusal::Duplicate)))
    }

    /// Before a first tick has closed, readings far apart mean that the first ones were wrong, or
    /// retained from long ago. If the later ones keep coming, the timeline starts from them.
    fn is_false_start(&self, time: Nanos, far: Nanos) -> bool {
        self.ticks.following().is_none()
            && self.ticks.watermark().is_some_and(|watermark| (watermark - time).abs() > far.max(FALSE_START))
    }

    /// The wall-clock time at which a tick closes if no more readings come.
    pub fn deadline(&self) -> Option<Nanos> {
        let tick = self.ticks.first_open().or_else(|| self.ticks.following().filter(|_| self.is_live()))?;
        let wait = self.timing.jitter + if self.expects_stamps { self.timing.lateness } else { 0 };
        Some(tick.saturating_add(wait).saturating_add(self.offset))
    }

    /// A tick that is complete or, given the wall `clock`, overdue. It is empty if a live plant has
    /// fallen silent.
    pub fn next_tick(&mut self, clock: Option<Nanos>) -> Option<(Nanos, Readings<'_>)> {
        let overdue = clock.and_then(|clock| Some(clock.saturating_sub(self.deadline()?)));
        let Some(overdue) = overdue.filter(|&overdue| overdue > 0) else { return self.ticks.next_complete() };
        if self.ticks.first_open().is_none() {
            let latest = self.ticks.following()?.saturating_add(overdue - overdue % self.timing.period);
            let tick = self.ticks.open_tick(latest).ok()?;
            self.ticks.advance(tick);
        }
        self.ticks.close_first()
    }

    fn slack(&self) -> Nanos {
        self.timing.period.saturating_add(self.timing.lateness)
    }

    /// Whether the readings' times follow the wall clock, as opposed to a backlog or a simulation.
    fn is_live(&self) -> bool {
        self.offset.abs() <= self.slack()
    }

    fn move_to(&mut self, time: Nanos, now: Nanos) {
        if Some(time) > self.ticks.watermark() {
            self.ticks.advance(time);
            self.offset = now.saturating_sub(time);
        }
    }

    fn place(&mut self, reading: Reading, now: Nanos) {
        let far = self.timing.period.saturating_mul(10).saturating_add(self.timing.lateness);
        let watermark = self.ticks.watermark().unwrap_or(reading.time);
        // A clock that was never set counts from 1970. Among readings from this century it is simply late.
        if reading.time < watermark - far.max(FALSE_START)
            && self.reporting > 1
            && !self.is_stranded(now)
            && self.ticks.following().is_none()
        {
            self.late_since += 1;
            return self.refused.push((reading, Refusal::Late));
        }
        let is_current = (reading.time - now).abs() <= self.slack();
        if (reading.time - watermark > far && !is_current) || self.is_false_start(reading.time, far) {
            return self.hold(reading, watermark);
        }
        match self.ticks.add(reading.time, &[(reading.sensor, reading.value)]) {
            Ok(()) => {}
            Err(Refusal::Late) if self.is_stranded(now) => {
                self.refused.extend(self.ticks.restart().map(|reading| (reading, Refusal::Ahead)));
                return self.place(reading, now);
            }
            Err(refusal) => {
                self.late_since += usize::from(refusal == Refusal::Late);
                return self.refused.push((reading, refusal));
            }
        }
        self.reporting +=
            usize::from(!std::mem::replace(&mut self.has_reported[reading.sensor as usize], true));
        (self.last_accepted, self.late_since) = (now, 0);
        // On a live plant, a clock that runs fast does not close ticks on the others.
        let runs_fast = self.ticks.watermark().is_some() && self.is_live() && reading.time > now;
        self.move_to(if runs_fast { now } else { reading.time }, now);
        if !self.held.readings.is_empty() {
            self.held.periods.clear();
            if reading.time - self.held.from > self.slack() {
                self.drop_held();
            }
        }
    }

    fn is_stranded(&self, now: Nanos) -> bool {
        let patience = STRANDED_AFTER.max(self.timing.period.saturating_mul(3));
        self.late_since >= STRANDED_READINGS && now - self.last_accepted > patience
    }

    fn hold(&mut self, reading: Reading, watermark: Nanos) {
        if self.held.readings.len() > 10_000 + 10 * self.has_reported.len() {
            self.drop_held();
        }
        if self.held.readings.is_empty() {
            self.held.from = watermark;
        }
        self.held.readings.push(reading);
        self.held.sensors.insert(reading.sensor);
        self.held.periods.insert(reading.time.div_euclid(self.timing.period));
    }

    fn drop_held(&mut self) {
        let readings = std::mem::take(&mut self.held).readings;
        self.refused.extend(readings.into_iter().map(|reading| (reading, Refusal::Ahead)));
    }

    /// Most sensors have jumped, or those that have keep going while the rest are silent.
    fn jump_is_confirmed(&self) -> bool {
        self.held.sensors.len() > (self.reporting / 2).max(1) || self.held.periods.len() >= 3
    }
}
