//! The one alarm that says that a plant has left the range in which it was calibrated.
//!
//! A faulty sensor leaves its range too. So a reading counts only if the other sensors put it outside as well.

use super::alarms::Alarms;
use super::tuning::TUNING;
use super::verdict::{Event, Verdict};
use crate::model::{Model, Nanos, Range, SensorId};
use crate::state::records::Excursion;

/// The alarm names this many of the sensors that are furthest out.
const EXAMPLES: usize = 3;

/// A sensor that has a calibrated range, in a tick that has checked it.
pub struct CheckedReading {
    pub sensor: SensorId,
    pub range: Range,
    pub reading: f64,
    /// What the other sensors say that it should read.
    pub expected: f64,
    /// Of the difference of the two.
    pub sigma: f64,
}

impl CheckedReading {
    /// How far both are outside, in times the room that is allowed.
    fn excess(&self) -> f64 {
        let distance = self.range.distance(self.reading).min(self.range.distance(self.expected));
        distance / (TUNING.range_margin * self.range.width() + TUNING.outlier_sigmas * self.sigma)
    }
}

impl Excursion {
    /// Takes in a tick, and says if the alarm is to be raised or ended.
    pub fn observe(
        &mut self,
        model: &Model,
        time: Nanos,
        checked: &[CheckedReading],
        alarms: &Alarms,
    ) -> Option<Event> {
        let alarm = alarms.standing().find(|alarm| matches!(alarm.verdict, Verdict::Excursion { .. }));
        let mut outside: Vec<&CheckedReading> = checked.iter().filter(|one| one.excess() > 1.0).collect();
        if outside.is_empty() {
            self.ticks_outside = 0;
            self.ticks_inside += 1;
            if alarm.is_none() {
                self.hold = (self.hold - TUNING.excursion_fade).max(0.0);
                self.extremes.clear();
            }
            return (self.ticks_inside as f64 > self.hold).then_some(Event::repaired(alarm?.key));
        }
        self.ticks_inside = 0;
        self.ticks_outside += 1;
        self.hold = (self.hold + 1.0).min(TUNING.longest_excursion_hold);
        for one in checked.iter().filter(|one| one.excess() > 0.0) {
            let tag = &model.sensors[one.sensor].tag;
            let (low, high) = self.extremes.entry(tag.clone()).or_insert((one.reading, one.reading));
            (*low, *high) = (low.min(one.reading), high.max(one.reading));
        }
        if alarm.is_some() || self.ticks_outside < TUNING.settling_ticks {
            return None;
        }
        outside.sort_by(|a, b| b.excess().total_cmp(&a.excess()));
        let examples = outside.iter().take(EXAMPLES).map(|one| one.sensor).collect();
        let lasted = model.timing.period.saturating_mul(self.ticks_outside as i64 - 1);
        Some(Event::raising(time, time.saturating_sub(lasted), Verdict::Excursion { examples }).1)
    }
}
