//! Sorts readings into ticks by their own times, and tells when a tick is complete.

use super::Refusal;
use super::combine::{Combiner, Readings};
use super::samples::Samples;
use super::{Amendments, Reading, Taken};
use crate::model::{Model, Nanos, Timing};
use crate::state::records;
use foldhash::HashSet;
use std::collections::BTreeMap;

/// Open ticks close early rather than hold more readings than this.
const OPEN_READINGS: usize = 2_000_000;
/// Over a gap of up to this many ticks values are held and the filter predicts. After a longer one it starts afresh.
pub const BRIDGED_GAP: i64 = 10_000;

/// What a sensor has sent, to judge whether more is to come for the first open tick.
#[derive(Clone, Copy)]
struct SensorPace {
    latest: Nanos,
    /// The distinct readings in the first open tick, and the newest of them.
    count: u32,
    newest: Nanos,
    /// How many the last tick that had any had.
    usual: u32,
    /// The newest time in any closed tick.
    used: Nanos,
    is_done: bool,
}

pub struct Ticks {
    timing: Timing,
    pub(super) combiner: Combiner,
    pub(super) samples: Samples,
    open: BTreeMap<Nanos, Vec<Reading>>,
    held: usize,
    closed: Option<Nanos>,
    paces: Vec<SensorPace>,
    done: usize,
    /// The time that the readings have got to.
    watermark: Option<Nanos>,
    /// The sensors and times in the first open tick, once a reading has come out of order in it.
    stamps: Option<HashSet<(u32, Nanos)>>,
    spare: Vec<Reading>,
    /// If an archive wants it, all that has been taken in since it last asked.
    log: Option<Vec<Taken>>,
}

const SILENT: SensorPace = SensorPace {
    latest: Nanos::MIN,
    count: 0,
    newest: Nanos::MIN,
    usual: 0,
    used: Nanos::MIN,
    is_done: false,
};

impl Ticks {
    pub fn new(model: &Model) -> Self {
        let (timing, combiner, paces) =
            (model.timing, Combiner::new(model), vec![SILENT; model.sensors.len()]);
        Self {
            timing,
            combiner,
            samples: Samples::new(model),
            open: BTreeMap::new(),
            held: 0,
            closed: None,
            paces,
            done: 0,
            watermark: None,
            stamps: None,
            spare: Vec::new(),
            log: None,
        }
    }

    pub fn amend(&mut self, amendments: Amendments) {
        self.combiner.amendments = amendments;
    }

    /// Returns what has been taken in since the last call, up to the tick that has just closed.
    pub fn take_log(&mut self) -> Vec<Taken> {
        self.log.as_mut().map(|log| std::mem::replace(log, Vec::with_capacity(log.len()))).unwrap_or_default()
    }

    pub fn keep_log(&mut self, is_wanted: bool) {
        self.log = is_wanted.then(|| self.log.take().unwrap_or_default());
    }

    fn note(&mut self, reading: Reading, is_late: bool) {
        if let Some(log) = &mut self.log {
            log.push(Taken { reading, is_late });
        }
    }

    /// Files what a log has for one tick, so that the tick closes as it did then.
    pub fn add_taken(&mut self, tick: Nanos, taken: &[Taken]) {
        if Some(tick) <= self.closed {
            drop(self.restart(tick));
        }
        self.open.entry(tick).or_default();
        for &Taken { reading, is_late } in taken {
            if is_late && reading.value.is_nan() {
                self.end_held_value(reading.sensor);
            } else if is_late {
                self.hold_late(reading);
            } else if self.samples.has(reading.sensor) {
                self.samples.keep(reading.time, reading);
                self.note(reading, false);
            } else {
                self.open.entry(tick).or_default().push(reading);
                self.held += 1;
            }
        }
    }

    /// A change that is too late for its tick still counts from now on. Returns whether it does.
    pub(super) fn hold_late(&mut self, reading: Reading) -> bool {
        let is_held = self.combiner.hold_late(reading);
        if is_held {
            self.note(reading, true);
        }
        is_held
    }

    fn end_held_value(&mut self, sensor: u32) {
        if self.combiner.end_hold(sensor as usize) {
            self.note(Reading { sensor, time: self.closed.unwrap_or(0), value: f64::NAN }, true);
        }
    }

    /// All but what a live source adds.
    pub fn record(&self, model: &Model) -> records::Timeline {
        let feed = |(sensor, &SensorPace { latest, used, usual, .. }): (usize, &SensorPace)| records::Feed {
            last: self.combiner.lasts[sensor],
            count: self.combiner.counts.get(&sensor).copied(),
            has_reported: false,
            changes_between_ticks: self.combiner.changes_between_ticks[sensor],
            latest,
            used,
            usual,
        };
        let feeds = self.paces.iter().enumerate().map(feed);
        records::Timeline {
            open: self.open.iter().map(|(&tick, readings)| (tick, tagged(model, readings))).collect(),
            closed: self.closed,
            watermark: self.watermark,
            samples: tagged(model, &self.samples.waiting()),
            unarchived: self
                .log
                .iter()
                .flatten()
                .map(|taken| (with_tag(model, &taken.reading), taken.is_late))
                .collect(),
            feeds: model.sensors.iter().map(|sensor| sensor.tag.clone()).zip(feeds).collect(),
            ..Default::default()
        }
    }

    pub fn from_record(model: &Model, record: &records::Timeline) -> Self {
        let (mut ticks, numbers) = (Self::new(model), model.sensor_numbers());
        for (number, sensor) in model.sensors.iter().enumerate() {
            if let Some(&records::Feed { last, latest, used, usual, count, changes_between_ticks, .. }) =
                record.feeds.get(&sensor.tag)
            {
                ticks.combiner.changes_between_ticks[number] = changes_between_ticks;
                ticks.combiner.counts.extend(count.map(|count| (number, count)));
                (ticks.paces[number], ticks.combiner.lasts[number]) =
                    (SensorPace { latest, used, usual, ..SILENT }, last);
            }
        }
        ticks.open =
            record.open.iter().map(|(tick, readings)| (*tick, numbered(&numbers, readings))).collect();
        ticks.samples.restore(&numbered(&numbers, &record.samples));
        let taken = |(reading, is_late): &(_, bool)| {
            Some(Taken { reading: with_number(&numbers, reading)?, is_late: *is_late })
        };
        if !record.unarchived.is_empty() {
            ticks.log = Some(record.unarchived.iter().filter_map(taken).collect());
        }
        (ticks.closed, ticks.watermark) = (record.closed, record.watermark);
        ticks.held = ticks.open.values().map(Vec::len).sum();
        ticks.recount();
        ticks
    }

    pub(super) fn watermark(&self) -> Option<Nanos> {
        self.watermark
    }

    /// Notes that time has got this far. Ticks that have waited long enough become complete.
    pub fn advance(&mut self, time: Nanos) {
        self.watermark = self.watermark.max(Some(time));
    }

    /// Files a table's row, and notes that time has got that far. A row of samples alone opens no tick.
    pub fn add_row(&mut self, time: Nanos, row: &super::Cells) -> Result<(), Refusal> {
        let mut rest = Vec::new();
        if !self.samples.is_empty() {
            for &(sensor, value) in row {
                if self.samples.has(sensor) {
                    self.samples.add_recorded(Reading { sensor, time, value });
                    self.note(Reading { sensor, time, value }, false);
                } else {
                    rest.push((sensor, value));
                }
            }
            if rest.iter().all(|(_, value)| value.is_nan()) && rest.len() < row.len() {
                return Ok(());
            }
        }
        let outcome = self.add(time, if self.samples.is_empty() { row } else { &rest });
        self.advance(time);
        outcome
    }

    /// Files a sample that has just come. The ticks up to `settled` are over, and the plant's time has `reached` so far.
    pub fn add_sample(
        &mut self,
        sample: Reading,
        settled: Option<Nanos>,
        reached: Nanos,
    ) -> Result<(), Refusal> {
        self.samples.add_live(sample, settled, reached)?;
        self.note(sample, false);
        Ok(())
    }

    /// As `next_complete`. A plant with samples keeps its newest tick back, as that may be the record's last.
    pub fn next_of_record(&mut self) -> Option<(Nanos, Readings<'_>)> {
        if self.samples.is_empty() || self.open.len() > 1 { self.next_complete() } else { None }
    }

    /// As `close_first`, when a record has ended. The last tick gets all samples.
    pub fn close_rest(&mut self) -> Option<(Nanos, Readings<'_>)> {
        let (before, tick) = (self.closed, self.close_readings()?);
        let (is_last, after) = (self.open.is_empty(), before.unwrap_or(tick - self.timing.period));
        self.samples.hand_on(after, if is_last { Nanos::MAX } else { tick }, &self.combiner.amendments);
        Some((tick, Readings { is_last, ..self.readings() }))
    }

    /// Those of the tick that has just closed.
    pub(super) fn readings(&self) -> Readings<'_> {
        Readings { samples: &self.samples.handed_on, ..self.combiner.readings() }
    }

    /// Files readings that share a time.
    pub fn add(&mut self, time: Nanos, row: &super::Cells) -> Result<(), Refusal> {
        // A repeat from within the jitter of a closed tick must not open the next one.
        if Some(time) > self.closed
            && !row.is_empty()
            && row.iter().all(|cell| time <= self.paces[cell.0 as usize].used)
        {
            return Err(Refusal::Duplicate);
        }
        let tick = self.open_tick(time)?;
        let first = self.first_open().unwrap_or(tick);
        let may_close = self.may_close_early(first);
        let readings = self.open.get_mut(&tick).ok_or(Refusal::Late)?;
        for &(sensor, value) in row {
            let pace = &mut self.paces[sensor as usize];
            if time <= pace.used {
                self.combiner.duplicates.push(Reading { sensor, time, value });
                continue;
            }
            self.held += 1;
            if tick == first {
                // A repeat is dropped when the tick closes; here it only must not count.
                if time < pace.newest && self.stamps.is_none() {
                    self.stamps =
                        Some(readings.iter().map(|reading| (reading.sensor, reading.time)).collect());
                }
                let is_repeat =
                    self.stamps.as_mut().map_or(time == pace.newest, |stamps| !stamps.insert((sensor, time)));
                (pace.count, pace.newest) = (pace.count + u32::from(!is_repeat), time.max(pace.newest));
            }
            pace.latest = time.max(pace.latest);
            readings.push(Reading { sensor, time, value });
            if !pace.is_done && may_close && pace.is_complete(first, &self.timing) {
                (pace.is_done, self.done) = (true, self.done + 1);
            }
        }
        Ok(())
    }

    /// The first open tick, if every sensor is done with it or it has waited long enough.
    pub fn next_complete(&mut self) -> Option<(Nanos, Readings<'_>)> {
        let deadline =
            self.first_open()?.saturating_add(self.timing.jitter).saturating_add(self.timing.lateness);
        let is_complete = self.done == self.paces.len()
            || self.watermark > Some(deadline)
            || self.held + 8 * self.open.len() > OPEN_READINGS;
        if is_complete { self.close_first() } else { None }
    }

    /// The first open tick as it stands, after any empty ones before it in which a value is held.
    pub fn close_first(&mut self) -> Option<(Nanos, Readings<'_>)> {
        let (before, tick) = (self.closed, self.close_readings()?);
        self.samples.hand_on(before.unwrap_or(tick - self.timing.period), tick, &self.combiner.amendments);
        Some((tick, self.readings()))
    }

    fn close_readings(&mut self) -> Option<Nanos> {
        let mut first = self.first_open()?;
        let skipped = self.closed.and_then(|closed| self.entered(closed, first - self.timing.period).next());
        if let Some(entered) = skipped {
            first = self.open_tick(entered.time).ok()?;
        }
        let is_near = |&tick: &Nanos| tick < first && (first - tick) / self.timing.period <= BRIDGED_GAP;
        if let Some(tick) =
            self.following().filter(is_near).filter(|&tick| self.combiner.held(tick).next().is_some())
        {
            self.combiner.combine(tick, self.timing, &mut Vec::new());
            self.closed = Some(tick);
            if self.timing.expects_disorder && self.following() == Some(first) {
                self.recount();
            }
            return Some(tick);
        }
        let (tick, mut readings) = self.open.pop_first()?;
        self.held -= readings.len();
        for pace in self.paces.iter_mut().filter(|pace| pace.count > 0) {
            (pace.usual, pace.used) = (pace.count, pace.newest);
        }
        if let Some(log) = &mut self.log {
            log.extend(readings.iter().map(|&reading| Taken { reading, is_late: false }));
        }
        // Of two readings with one time, the first counts.
        readings.splice(..0, self.entered(tick - self.timing.period, tick).collect::<Vec<_>>());
        self.combiner.combine(tick, self.timing, &mut readings);
        (self.spare, self.closed) = (readings, Some(tick));
        self.recount();
        Some(tick)
    }

    /// The readings that were entered by hand for the ticks `after` one and up to another, but for samples.
    fn entered(&self, after: Nanos, until: Nanos) -> impl Iterator<Item = Reading> {
        let [after, until] = [after, until].map(|tick| tick.saturating_add(self.timing.jitter));
        self.combiner.amendments.entered(after, until).filter(|reading| !self.samples.has(reading.sensor))
    }

    /// Takes out the readings that repeated another's time.
    pub fn refusals(&mut self) -> impl Iterator<Item = (Reading, Refusal)> {
        let duplicates = self.combiner.duplicates.drain(..).map(|reading| (reading, Refusal::Duplicate));
        duplicates.chain(self.combiner.jumps.drain(..).map(|reading| (reading, Refusal::Jump)))
    }

    pub(super) fn first_open(&self) -> Option<Nanos> {
        self.open.first_key_value().map(|(&tick, _)| tick)
    }

    pub(super) fn has_readings(&self) -> bool {
        self.held > 0
    }

    /// The last tick that has closed.
    pub fn closed(&self) -> Option<Nanos> {
        self.closed
    }

    /// Ends a sensor's hold after all that it has sent so far, whatever the times of that.
    pub(super) fn end_hold(&mut self, sensor: u32) {
        let latest = self.paces[sensor as usize].latest;
        let holds_latest = |readings: &&mut Vec<Reading>| {
            readings.iter().rev().any(|reading| (reading.sensor, reading.time) == (sensor, latest))
        };
        let is_open = latest > self.paces[sensor as usize].used;
        let holder = if is_open { self.open.values_mut().rev().find(holds_latest) } else { None };
        match holder {
            Some(readings) => {
                readings.push(Reading { sensor, time: latest + 1, value: f64::NAN });
                (self.paces[sensor as usize].latest, self.held) = (latest + 1, self.held + 1);
            }
            None => self.end_held_value(sensor),
        }
    }

    /// The first time at which a sensor's reading is neither late nor a repeat.
    pub(super) fn after_latest(&self, sensor: u32) -> Nanos {
        self.paces[sensor as usize].latest.max(self.closed.unwrap_or(Nanos::MIN)).saturating_add(1)
    }

    /// Opens the ticks after `settled` again, all of which were empty. Time has then got to `time`.
    pub(super) fn reopen(&mut self, settled: Nanos, time: Nanos) {
        self.open.retain(|_, readings| !readings.is_empty());
        (self.closed, self.watermark) = (Some(settled), Some(time));
        self.recount();
    }

    /// The tick that a reading of this time belongs to.
    pub fn tick_of(&self, time: Nanos) -> Nanos {
        (-(self.timing.jitter - time).div_euclid(self.timing.period)).saturating_mul(self.timing.period)
    }

    /// The tick after the last one that closed.
    pub(super) fn following(&self) -> Option<Nanos> {
        self.closed.map(|tick| tick.saturating_add(self.timing.period))
    }

    /// Starts again from `time`, and returns the readings that were open.
    pub(super) fn restart(&mut self, time: Nanos) -> impl Iterator<Item = Reading> + use<> {
        self.paces.fill(SILENT);
        for last in &mut self.combiner.lasts {
            last.0 = last.0.min(time);
        }
        (self.closed, self.watermark, self.done, self.held) = (None, None, 0, 0);
        std::mem::take(&mut self.open).into_values().flatten()
    }

    /// Opens the tick that `time` belongs to, if need be, and returns it.
    pub(super) fn open_tick(&mut self, time: Nanos) -> Result<Nanos, Refusal> {
        if Some(time) <= self.closed {
            return Err(Refusal::Late);
        }
        // A reading within the jitter of a tick that has just closed goes to the next one.
        let nearest = self.tick_of(time);
        let tick = nearest.max(self.following().unwrap_or(nearest));
        if !self.open.contains_key(&tick) {
            self.spare.clear();
            self.open.insert(tick, std::mem::take(&mut self.spare));
            if self.first_open() == Some(tick) {
                self.recount();
            }
        }
        Ok(tick)
    }

    /// Where disorder is expected, an earlier tick may still be on its way.
    fn may_close_early(&self, tick: Nanos) -> bool {
        !self.timing.expects_disorder || self.following() == Some(tick)
    }

    fn recount(&mut self) {
        for pace in &mut self.paces {
            (pace.count, pace.newest, pace.is_done) = (0, Nanos::MIN, false);
        }
        (self.done, self.stamps) = (0, None);
        let Some((&tick, readings)) = self.open.first_key_value() else { return };
        let mut stamps: Vec<(u32, Nanos)> =
            readings.iter().map(|reading| (reading.sensor, reading.time)).collect();
        stamps.sort_unstable();
        stamps.dedup();
        for (sensor, time) in stamps {
            let pace = &mut self.paces[sensor as usize];
            (pace.count, pace.newest) = (pace.count + 1, time);
        }
        let may_close = self.may_close_early(tick);
        for (sensor, pace) in (0..).zip(&mut self.paces) {
            pace.is_done = self.samples.has(sensor) || (may_close && pace.is_complete(tick, &self.timing));
        }
        self.done = self.paces.iter().filter(|pace| pace.is_done).count();
    }
}

pub(super) fn tagged(model: &Model, readings: &[Reading]) -> Vec<records::Reading> {
    readings.iter().map(|reading| with_tag(model, reading)).collect()
}

fn with_tag(model: &Model, reading: &Reading) -> records::Reading {
    (model.sensors[reading.sensor as usize].tag.clone(), reading.time, reading.value)
}

/// Without those of sensors that are gone.
pub(super) fn numbered(
    numbers: &foldhash::HashMap<&str, usize>,
    readings: &[records::Reading],
) -> Vec<Reading> {
    readings.iter().filter_map(|reading| with_number(numbers, reading)).collect()
}

fn with_number(
    numbers: &foldhash::HashMap<&str, usize>,
    (tag, time, value): &records::Reading,
) -> Option<Reading> {
    Some(Reading { sensor: *numbers.get(tag.as_str())? as u32, time: *time, value: *value })
}

impl SensorPace {
    #[inline]
    fn is_complete(&self, tick: Nanos, timing: &Timing) -> bool {
        let has_passed = self.latest > tick.saturating_add(timing.jitter);
        // Only a sensor that reports once a tick may finish it early. A faster one's next reading
        // would be lost, where after the tick it merely goes to the next.
        let early = if (self.count, self.usual) == (1, 1) { timing.jitter } else { 0 };
        // The next reading, at the usual pace, would fall in the next tick.
        let is_last = self.newest >= tick - early
            && self.newest.saturating_add(timing.period / i64::from(self.usual.max(1)))
                > tick + timing.jitter;
        let is_in = is_last && self.count >= self.usual;
        if timing.expects_disorder { is_in && self.usual > 0 } else { is_in || has_passed }
    }
}
