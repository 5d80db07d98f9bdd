//! When a detector's latest view of an alarm is news: only if what the operator should do has changed.
//!
//! A new cause is told at once. Any other change must hold for a while first, so that a repair does not pass for a
//! smaller fault and a list of causes does not come and go. A fault that will not keep to one description is erratic.

use super::tuning::TUNING;
use super::verdict::{GrossError, Shape, Verdict};
use crate::state::records::Story;

/// A fault whose shape has been corrected this often is erratic at the next change.
const MOST_SHAPES: u32 = 2;
/// Each update of a size doubles the change that the next one needs, this often.
const MOST_DOUBLINGS: u32 = 2;

/// Each time that a list of causes grows, it must wait this many times as long to narrow again.
const WAIT_FACTOR: u64 = 4;
const LONGEST_WAIT: u64 = 1024;

enum Change {
    NewCause,
    /// There are fewer causes, or another one is assumed.
    Narrower,
    Shape,
    Size,
}

impl Story {
    /// Whether to tell the verdict as it is `now` in the place of what was `told`. It may give that another shape.
    pub(super) fn is_news(&mut self, told: &Verdict, now: &mut Verdict) -> bool {
        let mut needed = 0;
        if let (Verdict::GrossError(told), Verdict::GrossError(now)) = (told, &mut *now) {
            let is_retold = told.shape != now.shape && self.shape_updates >= MOST_SHAPES;
            if told.shape == Shape::Erratic || is_retold || has_changed_sign(told, now) {
                now.shape = Shape::Erratic;
            }
            needed = TUNING.settling_ticks;
        }
        let Some(change) = self.change(told, now) else {
            self.disputed_for = 0;
            return false;
        };
        self.disputed_for += 1;
        let wait = match change {
            Change::NewCause => 0,
            Change::Narrower if self.widenings == 0 => 0,
            Change::Narrower => {
                needed.saturating_mul(WAIT_FACTOR.saturating_pow(self.widenings)).min(LONGEST_WAIT)
            }
            Change::Shape | Change::Size => needed,
        };
        if self.disputed_for < wait {
            return false;
        }
        match change {
            Change::NewCause => self.widenings += 1,
            Change::Narrower => {}
            Change::Shape => self.shape_updates += 1,
            Change::Size => self.size_updates += 1,
        }
        self.disputed_for = 0;
        true
    }

    fn change(&self, told: &Verdict, now: &Verdict) -> Option<Change> {
        let (told_rows, rows) = (told.rows(), now.rows());
        if std::mem::discriminant(told) != std::mem::discriminant(now) {
            return Some(Change::NewCause);
        } else if told_rows != rows {
            let is_new = rows.iter().any(|row| !told_rows.contains(row));
            return Some(if is_new { Change::NewCause } else { Change::Narrower });
        }
        if told.shape() != now.shape() {
            return Some(Change::Shape);
        }
        let factor = 1.0 + TUNING.update_share * f64::from(1 << self.size_updates.min(MOST_DOUBLINGS));
        let is_far = |told: f64, now: f64| !(factor.recip()..=factor).contains(&(now / told));
        let has_moved = match (told, now) {
            (Verdict::WrongModel { times: told, .. }, Verdict::WrongModel { times: now, .. }) => {
                is_far(*told, *now)
            }
            (Verdict::GrossError(told), Verdict::GrossError(now))
            | (Verdict::SampleBias(told), Verdict::SampleBias(now)) => {
                match (told.gain.zip(now.gain), told.size().zip(now.size())) {
                    // A gain error's bias goes with the flow.
                    (Some((told_gain, gain)), _) if now.shape == Shape::Gain => is_far(told_gain, gain),
                    (_, Some((told, now))) => {
                        is_far(told.size, now.size)
                            && (told.size - now.size).abs()
                                > TUNING.update_sigmas * told.sigma.hypot(now.sigma)
                    }
                    _ => false,
                }
            }
            _ => false,
        };
        has_moved.then_some(Change::Size)
    }
}

fn has_changed_sign(told: &GrossError, now: &GrossError) -> bool {
    let is_clear = |error: &GrossError| {
        let bias = error.assumed().bias;
        error.shape.has_a_size() && bias.size.abs() > TUNING.update_sigmas * bias.sigma
    };
    let (before, after) = (told.assumed(), now.assumed());
    before.row == after.row && is_clear(told) && is_clear(now) && before.bias.size * after.bias.size < 0.0
}
