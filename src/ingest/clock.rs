//! A plant's time: the one place that relates it to the wall clock, which is passed in.
//!
//! ```text
//! plant time = wall time − offset
//! ```
//!
//! The offset is measured whenever the readings' time moves on. Readings that carry a time own the clock, and
//! those that carry none then take theirs from it.

use crate::model::{Format, Model, Nanos, SECOND, Timing};
use crate::state::records;

/// Clocks that are further apart than this are not skewed, but wrong.
pub const WRONG: Nanos = 3600 * SECOND;
/// After this long, or three periods, a source that has given nothing of use is taken to be gone.
const PATIENCE: Nanos = 60 * SECOND;

pub struct Clock {
    timing: Timing,
    offset: Nanos,
    /// Whether the plant's time runs as the wall's does, as opposed to a backlog's or a simulation's.
    keeps_pace: bool,
    /// Sparkplug has no backlog, and says nothing while values stand still.
    always_keeps_pace: bool,
    /// Since when the offset has stayed near a value, and that value.
    steady: (Nanos, Nanos),
    /// While a backlog is caught up on, the offset to go back to if it stops.
    resumes: Option<Nanos>,
    /// When the plant's time last moved, and when a fresh reading with a time last came.
    moved: Nanos,
    stamped: Option<Nanos>,
}

impl Clock {
    pub fn new(model: &Model, record: &records::Timeline) -> Self {
        let slack = model.timing.period.saturating_add(model.timing.lateness);
        let stored = record.clock.unwrap_or(records::Clock {
            keeps_pace: record.offset.abs() <= slack,
            steady: (record.last_accepted, record.offset),
            resumes: None,
            moved: record.last_accepted,
            stamped: record.expects_stamps.then_some(record.last_accepted),
        });
        let records::Clock { keeps_pace, steady, resumes, moved, stamped } = stored;
        let always_keeps_pace =
            model.gateways.iter().any(|gateway| matches!(gateway.format, Format::Sparkplug { .. }));
        Self {
            timing: model.timing,
            offset: record.offset,
            keeps_pace,
            always_keeps_pace,
            steady,
            resumes,
            moved,
            stamped,
        }
    }

    pub fn record(&self, record: &mut records::Timeline) {
        let Self { keeps_pace, steady, resumes, moved, stamped, .. } = *self;
        (record.offset, record.expects_stamps) = (self.offset, stamped.is_some());
        record.clock = Some(records::Clock { keeps_pace, steady, resumes, moved, stamped });
    }

    /// How far a reading's time may be from the wall clock and still be current.
    pub fn slack(&self) -> Nanos {
        self.timing.period.saturating_add(self.timing.lateness)
    }

    pub fn patience(&self) -> Nanos {
        PATIENCE.max(self.timing.period.saturating_mul(3))
    }

    pub fn has_stamps(&self) -> bool {
        self.stamped.is_some()
    }

    pub fn note_stamp(&mut self, now: Nanos) {
        self.stamped = Some(now);
    }

    /// The time of a reading that has none, unless it is the wall's to give. A wrong clock counts only
    /// while its readings keep coming.
    pub fn lend(&self, now: Nanos) -> Option<Nanos> {
        let is_followed = self.offset.abs() < WRONG || now - self.stamped? <= self.patience();
        let time =
            if self.is_on_wall() { now.max(now - self.offset) } else { now.saturating_sub(self.offset) };
        (self.has_stamps() && is_followed).then_some(time)
    }

    pub fn is_on_wall(&self) -> bool {
        self.offset.abs() <= self.slack() && self.resumes.is_none()
    }

    /// The readings have got to `time`.
    pub fn set(&mut self, time: Nanos, now: Nanos) {
        (self.offset, self.moved) = (now.saturating_sub(time), now);
        if self.offset.abs_diff(self.steady.1) > (self.timing.jitter + self.timing.lateness) as u64 {
            self.steady = (now, self.offset);
        }
        let is_steady = now - self.steady.0 >= self.slack().saturating_mul(3);
        self.resumes
            .take_if(|resumes| is_steady || self.offset <= resumes.saturating_add(self.timing.lateness));
        self.keeps_pace = is_steady || self.is_on_wall();
    }

    /// Readings have come for a time that was thought to be over.
    pub fn go_back(&mut self, time: Nanos, now: Nanos) {
        self.resumes.get_or_insert(self.offset);
        self.set(time, now);
    }

    /// The wall time at which a tick is overdue. One with no readings is due only while the plant keeps pace.
    pub fn deadline(&self, tick: Nanos, has_readings: bool) -> Option<Nanos> {
        // A reading that is stamped on arrival cannot be late.
        let wait = self.timing.jitter + if self.has_stamps() { self.timing.lateness } else { 0 };
        let due = tick.saturating_add(wait).saturating_add(self.offset);
        match self.resumes {
            Some(_) if !has_readings => Some(due.max(self.moved.saturating_add(self.slack()))),
            _ => (has_readings || self.keeps_pace || self.always_keeps_pace).then_some(due),
        }
    }

    /// A tick has fallen due with no readings, so any backlog has stopped.
    pub fn resume(&mut self) {
        if let Some(offset) = self.resumes.take() {
            (self.offset, self.keeps_pace) = (offset, true);
        }
    }
}
