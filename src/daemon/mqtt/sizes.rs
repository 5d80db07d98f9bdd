//! Finds the size of message that a broker will not take.
//!
//! Under MQTT 3.1.1 a broker hangs up on a message that is too large, and does not say so. After a connection
//! has broken, each message larger than any that has passed is therefore sent alone, between two pings.

use std::time::{Duration, Instant};

/// Every broker is taken to allow this many bytes, unless it says otherwise.
const SMALL: usize = 1024;
/// After this long, a size that was refused is tried again.
const REFUSED_FOR: Duration = Duration::from_secs(3600);

/// How far a message of untried size has got.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SizeTrial {
    #[default]
    None,
    Announced,
    Cleared,
    Sent(usize),
}

#[derive(Default)]
pub struct Sizes {
    /// The largest size that the broker has taken, and the largest that it has been sent.
    proven: usize,
    offered: usize,
    is_wary: bool,
    pub trial: SizeTrial,
    /// The size of a trial in which the connection broke, and the limit that a second one has set.
    suspect: Option<usize>,
    limit: Option<(usize, Instant)>,
}

impl Sizes {
    pub fn limit(&mut self, now: Instant) -> usize {
        self.limit.take_if(|(_, since)| now - *since > REFUSED_FOR);
        self.limit.map_or(usize::MAX, |(limit, _)| limit)
    }

    pub fn is_untried(&self, size: usize) -> bool {
        self.is_wary && size > self.proven.max(SMALL)
    }

    pub fn is_on_trial(&self) -> bool {
        matches!(self.trial, SizeTrial::Announced | SizeTrial::Sent(_))
    }

    pub fn note_sent(&mut self, size: usize) {
        self.trial = if self.is_untried(size) { SizeTrial::Sent(size) } else { SizeTrial::None };
        self.offered = self.offered.max(size);
    }

    pub fn note_taken(&mut self, size: usize) {
        self.proven = self.proven.max(size);
    }

    /// A trial's ping has been answered.
    pub fn note_pong(&mut self) {
        self.trial = match self.trial {
            SizeTrial::Sent(size) => {
                self.note_taken(size);
                SizeTrial::None
            }
            _ => SizeTrial::Cleared,
        };
    }

    pub fn note_disconnection(&mut self, now: Instant) {
        self.is_wary |= self.offered > self.proven;
        if let SizeTrial::Sent(size) = std::mem::take(&mut self.trial)
            && let Some(earlier) = self.suspect.replace(size).filter(|&earlier| earlier > self.proven)
        {
            // A plant's next results are of about the same size.
            let limit = (size.max(earlier) / 10 * 9).max(self.proven).max(SMALL);
            (self.limit, self.suspect) = (Some((limit, now)), None);
        }
    }
}
