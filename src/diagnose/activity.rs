//! How a sensor usually behaves, by which it is seen to be stuck or silent.
//!
//! ```text
//! stuck:  repeats · ln(1 − how often it used to change) < −25        silent:  absence > 10 usual gaps
//! ```

use super::tuning::TUNING;
use crate::state::records::Activity;

impl Activity {
    /// Takes in a new reading. One that `is_outside` its range says nothing of the sensor's span.
    #[inline]
    pub(super) fn note(&mut self, reading: f64, sigma: f64, is_outside: bool) {
        let weight = TUNING.habit_memory.recip();
        // One outage must not pass for the sensor's usual gap, nor one spike for its span or its usual change.
        let clip = TUNING.outlier_sigmas;
        let gap = std::mem::take(&mut self.absent_for) as f32 + 1.0;
        if self.readings <= 1 {
            self.usual_gap = gap;
        } else if gap != self.usual_gap {
            self.usual_gap += 2.0 * weight * (gap.min(clip as f32 * self.usual_gap) - self.usual_gap);
        }
        self.readings = self.readings.saturating_add(1);
        let (size, change) = (reading.abs(), (reading - self.last).abs());
        self.last = reading;
        // A meter at rest repeats some small value, which says nothing of how it behaves at work.
        if size <= (TUNING.rest_share * self.largest).max(TUNING.rest_sigmas * sigma) {
            self.repeats = 0;
            return;
        }
        if !is_outside {
            let weight = if size > self.largest { 0.5 } else { TUNING.largest_memory.recip() };
            self.largest += weight * (size.min(2.0 * self.largest + sigma) - self.largest);
        }
        if change == 0.0 {
            self.repeats = self.repeats.saturating_add(1);
            return;
        }
        let clipped = change.min(clip * clip * (self.usual_change + sigma));
        self.usual_change += f64::from(weight) * (clipped - self.usual_change);
        self.last_change = change.max(self.last_change / 2.0);
        if self.repeats > 0 {
            self.change_rate *= (1.0 - weight).powf(std::mem::take(&mut self.repeats) as f32);
        }
        self.change_rate += weight * (1.0 - self.change_rate);
    }

    pub(super) fn is_stuck(&self) -> bool {
        let is_improbable = self.change_rate >= TUNING.least_change_rate
            && self.repeats as f32 * (1.0 - self.change_rate).ln() < -TUNING.stuck_odds;
        // A reading that has slowed to a halt may well stay there for a while.
        let slowing = if self.last_change > 0.0 { self.usual_change / self.last_change / 2.0 } else { 1.0 };
        is_improbable && f64::from(self.repeats) >= f64::from(TUNING.stuck_repeats) * slowing.max(1.0)
    }

    /// The ticks of absence that make it silent, unless the plant file says.
    pub(super) fn ticks_to_silence(&self) -> f32 {
        if self.readings < 2 {
            TUNING.silent_from_start
        } else {
            TUNING.silent_ticks.max(TUNING.silent_gaps * self.usual_gap)
        }
    }
}
