//! Keeps a flood of complaints out of the log.

use crate::model::{Nanos, SECOND};

const LINES: u32 = 5;
const SPAN: Nanos = 60 * SECOND;

#[derive(Default)]
pub struct Throttle {
    from: Nanos,
    lines: u32,
    skipped: u64,
}

impl Throttle {
    /// If a line may be logged now, how many were skipped before it.
    pub fn admit(&mut self, now: Nanos) -> Option<u64> {
        if !(0..SPAN).contains(&(now - self.from)) {
            (self.from, self.lines) = (now, 0);
        }
        if self.lines == LINES {
            self.skipped += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}
