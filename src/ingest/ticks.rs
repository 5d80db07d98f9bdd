//! Sorts readings into ticks by their own times, and tells when a tick is complete.

use crate::model::{Model, Nanos, Timing};
use std::collections::BTreeMap;

/// Open ticks close early rather than hold more readings than this.
const OPEN_CELLS: usize = 4_000_000;

#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub sensor: usize,
    pub time: Nanos,
    /// NaN says that the sensor has no reading at this time.
    pub value: f64,
}

/// Why a well-formed reading was not used.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    /// Its tick had closed.
    Late,
    /// The sensor already had a reading with this time.
    Duplicate,
    /// Its time was far ahead of the other sensors'.
    Ahead,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    sum: f64,
    count: u32,
    newest: Nanos,
}

pub struct Ticks {
    timing: Timing,
    /// A level counts as it stands at the tick; a rate counts by its mean over the period.
    takes_last: Vec<bool>,
    open: BTreeMap<Nanos, Vec<Cell>>,
    spare: Vec<Cell>,
    closed: Option<Nanos>,
    /// Each sensor's latest time, and how many of them have reached the first open tick.
    latest: Vec<Nanos>,
    reached: usize,
    /// The time that the readings have got to.
    watermark: Option<Nanos>,
    readings: Vec<f64>,
}

impl Ticks {
    pub fn new(model: &Model) -> Self {
        let is_level = |variable: u32| model.variables[variable as usize].is_level;
        let sensors = model.sensors.iter();
        Self {
            timing: model.timing,
            takes_last: sensors
                .map(|sensor| sensor.form.terms.iter().any(|term| is_level(term.variable)))
                .collect(),
            open: BTreeMap::new(),
            spare: Vec::new(),
            closed: None,
            latest: vec![Nanos::MIN; model.sensors.len()],
            reached: 0,
            watermark: None,
            readings: Vec::new(),
        }
    }

    pub(super) fn watermark(&self) -> Option<Nanos> {
        self.watermark
    }

    /// Notes that time has got this far. Ticks that have waited long enough become complete.
    pub fn advance(&mut self, time: Nanos) {
        self.watermark = self.watermark.max(Some(time));
    }

    /// Files one reading.
    pub fn add(&mut self, reading: Reading) -> Result<(), Refusal> {
        let tick = self.open_tick(reading.time)?;
        self.note(reading.sensor, reading.time, self.first_open().unwrap_or(tick));
        let cells = self.open.get_mut(&tick).ok_or(Refusal::Late)?;
        cells[reading.sensor].take(reading.time, reading.value, self.takes_last[reading.sensor])
    }

    /// Files readings that share a time. Returns how many were duplicates.
    pub fn add_row(&mut self, time: Nanos, row: &super::Cells) -> Result<usize, Refusal> {
        let tick = self.open_tick(time)?;
        let first = self.first_open().unwrap_or(tick);
        row.iter().for_each(|cell| self.note(cell.0 as usize, time, first));
        self.advance(time);
        let cells = self.open.get_mut(&tick).ok_or(Refusal::Late)?;
        Ok(row
            .iter()
            .filter(|&&(sensor, value)| {
                cells[sensor as usize].take(time, value, self.takes_last[sensor as usize]).is_err()
            })
            .count())
    }

    /// The first open tick, if every sensor has reached it or it has waited long enough.
    pub fn next_complete(&mut self) -> Option<(Nanos, &[f64])> {
        let deadline =
            self.first_open()?.saturating_add(self.timing.jitter).saturating_add(self.timing.lateness);
        let is_complete = self.reached == self.latest.len()
            || self.watermark > Some(deadline)
            || self.open.len() > (OPEN_CELLS / (self.latest.len() + 8)).max(2);
        if is_complete { self.close_first() } else { None }
    }

    /// The first open tick as it stands: its time, and each sensor's reading or NaN.
    pub fn close_first(&mut self) -> Option<(Nanos, &[f64])> {
        let (tick, cells) = self.open.pop_first()?;
        self.readings.clear();
        self.readings.extend(cells.iter().map(|cell| cell.sum / f64::from(cell.count)));
        (self.spare, self.closed) = (cells, Some(tick));
        self.recount();
        Some((tick, &self.readings))
    }

    pub(super) fn first_open(&self) -> Option<Nanos> {
        self.open.first_key_value().map(|(&tick, _)| tick)
    }

    /// The tick after the last one that closed.
    pub(super) fn following(&self) -> Option<Nanos> {
        self.closed.map(|tick| tick.saturating_add(self.timing.period))
    }

    pub(super) fn restart(&mut self) {
        self.open.clear();
        self.latest.fill(Nanos::MIN);
        (self.closed, self.watermark, self.reached) = (None, None, 0);
    }

    /// Opens the tick that `time` belongs to, if need be, and returns it.
    pub(super) fn open_tick(&mut self, time: Nanos) -> Result<Nanos, Refusal> {
        if Some(time) <= self.closed {
            return Err(Refusal::Late);
        }
        // A reading within the jitter of a tick that has just closed goes to the next one.
        let Timing { period, jitter, .. } = self.timing;
        let own = (-(jitter - time).div_euclid(period)).saturating_mul(period);
        let tick = own.max(self.following().unwrap_or(own));
        if !self.open.contains_key(&tick) {
            let mut cells = std::mem::take(&mut self.spare);
            cells.clear();
            cells.resize(self.latest.len(), Cell::default());
            self.open.insert(tick, cells);
            if self.first_open() == Some(tick) {
                self.recount();
            }
        }
        Ok(tick)
    }

    #[inline]
    fn note(&mut self, sensor: usize, time: Nanos, first_open: Nanos) {
        let latest = &mut self.latest[sensor];
        self.reached += usize::from(*latest < first_open && time >= first_open);
        *latest = time.max(*latest);
    }

    fn recount(&mut self) {
        self.reached =
            self.first_open().map_or(0, |tick| self.latest.iter().filter(|&&time| time >= tick).count());
    }
}

impl Cell {
    #[inline]
    fn take(&mut self, time: Nanos, value: f64, takes_last: bool) -> Result<(), Refusal> {
        match self.count {
            _ if value.is_nan() => {}
            0 => *self = Self { sum: value, count: 1, newest: time },
            _ if time == self.newest => return Err(Refusal::Duplicate),
            _ if takes_last && time < self.newest => {}
            _ if takes_last => *self = Self { sum: value, count: 1, newest: time },
            count => {
                *self = Self {
                    sum: self.sum + value,
                    count: count.saturating_add(1),
                    newest: time.max(self.newest),
                }
            }
        }
        Ok(())
    }
}
