//! Ticks from a live source, where clocks can be wrong and readings can stop.
//!
//! One sensor with a wrong clock must not drag the plant into the future, where every other
//! reading would be late. So a reading far ahead waits until others confirm the jump.

use super::clock::{Clock, WRONG};
use super::ticks::{BRIDGED_GAP, numbered, tagged};
use super::{Reading, Readings, Refusal, Ticks};
use crate::model::{Model, Nanos, Timing};
use crate::state::records;
use std::collections::BTreeSet;

/// After this many late readings, and the clock's patience, the timeline starts again from them.
const STRANDED_READINGS: usize = 10;

/// What a message says of a reading's time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stamp {
    None,
    Fresh(Nanos),
    /// The broker had retained it, so it says nothing of its source's clock now.
    Retained(Nanos),
    /// Its source has marked it as past, so it never takes a held value's place.
    Historical(Nanos),
}

/// Readings far ahead of the rest.
#[derive(Default)]
struct Ahead {
    readings: Vec<Reading>,
    sensors: BTreeSet<u32>,
    /// The periods that they have covered since the last ordinary reading.
    periods: BTreeSet<Nanos>,
    /// The watermark when the first of them came.
    from: Nanos,
}

pub struct Timeline {
    pub ticks: Ticks,
    timing: Timing,
    clock: Clock,
    ahead: Ahead,
    has_reported: Vec<bool>,
    reporting: usize,
    /// The last tick that is final, if empty ones have closed since.
    settled: Option<Nanos>,
    /// When a reading was last used, when one with a time was, and how many have been late since.
    last_accepted: Nanos,
    stamp_accepted: Nanos,
    late_since: usize,
    /// The readings that were not used.
    refused: Vec<(Reading, Refusal)>,
}

impl Timeline {
    #[cfg(test)]
    pub fn new(model: &Model) -> Self {
        Self::from_record(model, &records::Timeline::default())
    }

    pub fn record(&self, model: &Model) -> records::Timeline {
        let mut record = records::Timeline {
            ahead: tagged(model, &self.ahead.readings),
            ahead_periods: self.ahead.periods.iter().copied().collect(),
            ahead_from: self.ahead.from,
            settled: self.settled,
            last_accepted: self.last_accepted,
            stamp_accepted: Some(self.stamp_accepted),
            late_since: self.late_since,
            ..self.ticks.record(model)
        };
        self.clock.record(&mut record);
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
            timing: model.timing,
            clock: Clock::new(model, record),
            ahead: Ahead {
                sensors: readings.iter().map(|reading| reading.sensor).collect(),
                readings,
                periods: record.ahead_periods.iter().copied().collect(),
                from: record.ahead_from,
            },
            reporting: has_reported.iter().filter(|&&has| has).count(),
            has_reported,
            settled: record.settled,
            last_accepted: record.last_accepted,
            stamp_accepted: record.stamp_accepted.unwrap_or(record.last_accepted),
            late_since: record.late_since,
            refused: Vec::new(),
        }
    }

    /// Takes in a reading that arrived at `now`. NaN with no time says that the sensor has none from now on.
    pub fn add(&mut self, sensor: u32, value: f64, stamp: Stamp, now: Nanos) {
        if self.ticks.samples.has(sensor) {
            return self.add_sample(sensor, value, stamp, now);
        }
        let time = match stamp {
            Stamp::None if value.is_nan() => return self.end_hold(sensor),
            Stamp::None => match self.clock.lend(now) {
                Some(time) => return self.place_untimed(Reading { sensor, value, time }, now),
                None => now,
            },
            Stamp::Fresh(time) | Stamp::Retained(time) | Stamp::Historical(time) => time,
        };
        let mut untimed = Vec::new();
        if matches!(stamp, Stamp::Fresh(_)) {
            // Readings with no time may have started the clock before its owner spoke.
            let is_skewed = (self.clock.slack()..WRONG).contains(&(time - now).abs());
            if is_skewed
                && !self.clock.has_stamps()
                && self.ticks.closed().is_none()
                && self.stamp_accepted == 0
            {
                untimed.extend(self.ticks.restart(time));
            }
            self.clock.note_stamp(now);
        }
        self.place(Reading { sensor, value, time }, stamp, now);
        for reading in untimed {
            self.place_untimed(Reading { time: time + reading.time - now, ..reading }, now);
        }
        while self.jump_is_confirmed() {
            let mut readings = std::mem::take(&mut self.ahead).readings;
            readings.sort_by_key(|reading| reading.time);
            let middle = readings[readings.len() / 2].time;
            if self.is_false_start(middle, 0) {
                self.restart(middle);
                self.move_to(middle, now);
            }
            self.move_to(readings[0].time, now);
            for reading in readings {
                self.place(reading, Stamp::Fresh(reading.time), now);
            }
        }
    }

    /// It never moves the plant's time. One with no time of its own is of the present.
    fn add_sample(&mut self, sensor: u32, value: f64, stamp: Stamp, now: Nanos) {
        let reached = self.ticks.watermark().unwrap_or(now);
        let time = match stamp {
            Stamp::None => self.clock.lend(now).unwrap_or(now),
            Stamp::Fresh(time) | Stamp::Retained(time) | Stamp::Historical(time) => time,
        };
        let (sample, closed) = (Reading { sensor, value, time }, self.settled.or(self.ticks.closed()));
        if let Err(refusal) = self.ticks.add_sample(sample, closed, reached.max(now)) {
            self.refused.push((sample, refusal));
        }
    }

    /// A reading later than this would skip a tick.
    pub fn horizon(&self) -> Option<Nanos> {
        Some(self.ticks.watermark()?.saturating_add(self.timing.period / 2 * 3))
    }

    /// Takes out the readings that were not used.
    pub fn refused(&mut self) -> impl Iterator<Item = (Reading, Refusal)> {
        self.refused.drain(..).chain(self.ticks.refusals())
    }

    /// The wall-clock time at which a tick closes if no more readings come.
    pub fn deadline(&self) -> Option<Nanos> {
        let first = self.ticks.first_open();
        // A plant that has had its ticks from an export alone has not fallen silent, and has no clock yet.
        if first.is_none() && self.last_accepted == 0 {
            return None;
        }
        self.clock.deadline(first.or(self.ticks.following())?, first.is_some())
    }

    /// A tick that is complete or, given that all up to the wall time `clock` has come, overdue. It is empty
    /// if a live plant has fallen silent.
    pub fn next_tick(&mut self, clock: Option<Nanos>) -> Option<(Nanos, Readings<'_>)> {
        let Some(clock) = clock.filter(|&clock| self.deadline().is_some_and(|deadline| deadline < clock))
        else {
            let tick = self.ticks.next_complete()?;
            self.settled = None;
            return Some(tick);
        };
        if self.ticks.first_open().is_none() {
            self.clock.resume();
            let overdue = clock.saturating_sub(self.deadline()?).max(0);
            let latest = self.ticks.following()?.saturating_add(overdue - overdue % self.timing.period);
            let tick = self.ticks.open_tick(latest).ok()?;
            self.ticks.advance(tick);
        }
        let is_provisional = !self.ticks.has_readings() && self.clock.has_stamps();
        self.settled = if is_provisional { self.settled.or(self.ticks.closed()) } else { None };
        let (tick, _) = self.ticks.close_first()?;
        if is_provisional {
            // The plant may yet go back to before it had them.
            self.ticks.samples.hand_on_again();
        }
        Some((tick, Readings { is_provisional, ..self.ticks.readings() }))
    }

    fn end_hold(&mut self, sensor: u32) {
        let waiting = self
            .ahead
            .readings
            .iter()
            .filter(|reading| reading.sensor == sensor)
            .map(|reading| reading.time)
            .max();
        self.ahead.readings.extend(waiting.map(|time| Reading { sensor, time: time + 1, value: f64::NAN }));
        self.ticks.end_hold(sensor);
    }

    /// Before a first tick has closed, readings far apart mean that the first ones were wrong, or
    /// retained from long ago. If the later ones keep coming, the timeline starts from them.
    fn is_false_start(&self, time: Nanos, far: Nanos) -> bool {
        self.ticks.closed().is_none()
            && self.ticks.watermark().is_some_and(|watermark| (watermark - time).abs() > far.max(WRONG))
    }

    fn restart(&mut self, time: Nanos) {
        self.refused.extend(self.ticks.restart(time).map(|reading| (reading, Refusal::Ahead)));
        self.settled = None;
    }

    fn move_to(&mut self, time: Nanos, now: Nanos) {
        if Some(time) > self.ticks.watermark() {
            self.ticks.advance(time);
            self.clock.set(time, now);
        }
    }

    /// It is never late, and never moves the clock.
    fn place_untimed(&mut self, reading: Reading, now: Nanos) {
        let time = reading.time.max(self.ticks.after_latest(reading.sensor));
        match self.ticks.add(time, &[(reading.sensor, reading.value)]) {
            Ok(()) => self.last_accepted = now,
            Err(refusal) => self.refused.push((reading, refusal)),
        }
    }

    fn place(&mut self, reading: Reading, stamp: Stamp, now: Nanos) {
        let far = self.timing.period.saturating_mul(10).saturating_add(self.timing.lateness);
        let watermark = self.ticks.watermark().unwrap_or(reading.time);
        // A clock that was never set counts from 1970. Among readings from this century it is simply late.
        if reading.time < watermark - far.max(WRONG)
            && self.reporting > 1
            && !self.is_stranded(reading.time, now)
            && self.ticks.closed().is_none()
        {
            return self.refuse_late(reading, stamp);
        }
        let is_current = (reading.time - now).abs() <= self.clock.slack();
        if (reading.time - watermark > far && !is_current) || self.is_false_start(reading.time, far) {
            return self.keep_ahead(reading, watermark);
        }
        self.reopen_for(reading, now);
        match self.ticks.add(reading.time, &[(reading.sensor, reading.value)]) {
            Ok(()) => {}
            Err(Refusal::Late) if self.is_stranded(reading.time, now) => {
                self.restart(reading.time);
                return self.place(reading, stamp, now);
            }
            Err(Refusal::Late) => return self.refuse_late(reading, stamp),
            Err(refusal) => return self.refused.push((reading, refusal)),
        }
        self.reporting +=
            usize::from(!std::mem::replace(&mut self.has_reported[reading.sensor as usize], true));
        (self.last_accepted, self.late_since) = (now, 0);
        if stamp != Stamp::None {
            self.stamp_accepted = now;
        }
        // On a live plant, a clock that runs fast does not close ticks on the others.
        let runs_fast = self.ticks.watermark().is_some() && self.clock.is_on_wall() && reading.time > now;
        self.move_to(if runs_fast { now } else { reading.time }, now);
        if !self.ahead.readings.is_empty() {
            self.ahead.periods.clear();
            if reading.time - self.ahead.from > self.clock.slack() {
                self.drop_ahead();
            }
        }
    }

    /// A tick that had no reading at all is not final.
    fn reopen_for(&mut self, reading: Reading, now: Nanos) {
        let (Some(settled), Some(closed)) = (self.settled, self.ticks.closed()) else { return };
        let tick = self.ticks.tick_of(reading.time);
        if settled < tick && tick <= closed && (closed - tick) / self.timing.period <= BRIDGED_GAP {
            self.ticks.reopen(settled, reading.time);
            self.clock.go_back(reading.time, now);
            self.settled = None;
        }
    }

    fn refuse_late(&mut self, reading: Reading, stamp: Stamp) {
        self.late_since += usize::from(matches!(stamp, Stamp::Fresh(_) | Stamp::None));
        if matches!(stamp, Stamp::Historical(_)) || !self.ticks.hold_late(reading) {
            self.refused.push((reading, Refusal::Late));
        }
    }

    /// Readings with no time follow a clock that is skewed, but outweigh one that is wrong.
    fn is_stranded(&self, time: Nanos, now: Nanos) -> bool {
        let is_skewed = self.clock.has_stamps() && (time - now).abs() < WRONG;
        let since = if is_skewed { self.stamp_accepted } else { self.last_accepted };
        self.late_since >= STRANDED_READINGS && now - since > self.clock.patience()
    }

    fn keep_ahead(&mut self, reading: Reading, watermark: Nanos) {
        if self.ahead.readings.len() > 10_000 + 10 * self.has_reported.len() {
            self.drop_ahead();
        }
        if self.ahead.readings.is_empty() {
            self.ahead.from = watermark;
        }
        self.ahead.readings.push(reading);
        self.ahead.sensors.insert(reading.sensor);
        self.ahead.periods.insert(reading.time.div_euclid(self.timing.period));
    }

    fn drop_ahead(&mut self) {
        let readings = std::mem::take(&mut self.ahead).readings;
        self.refused.extend(readings.into_iter().map(|reading| (reading, Refusal::Ahead)));
    }

    /// Most sensors have jumped, or those that have keep going while the rest are silent.
    fn jump_is_confirmed(&self) -> bool {
        self.ahead.sensors.len() > (self.reporting / 2).max(1) || self.ahead.periods.len() >= 3
    }
}
