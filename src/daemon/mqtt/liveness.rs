//! Whether the link is alive, and has brought all that the broker holds for us.
//!
//! A ping's answer comes after all that the broker has sent before it. But a broker sends only a window of
//! unacknowledged messages at a time, so after an outage or a stall each round trip brings one to two full
//! windows. The backlog is over when round trips bring less than half of what they did.

use crate::model::{Nanos, SECOND};

/// The link has stalled if nothing comes for this long, besides the usual round trip, while a ping is out.
const STALL: Nanos = 2 * SECOND;
/// So many round trips in a row must be light.
const LIGHT_TRIPS: u32 = 2;
/// A steady flood looks like a backlog, and is taken for one no longer than this.
const LONGEST_BACKLOG: Nanos = 300 * SECOND;

pub struct Liveness {
    /// When the ping that is out was sent, and the reliable messages since.
    probe: Option<(Nanos, usize)>,
    shortest_trip: Option<Nanos>,
    /// When something last came, and when the link last ran at all.
    heard: Nanos,
    awake: Nanos,
    backlog: Option<Backlog>,
}

struct Backlog {
    since: Nanos,
    heaviest: usize,
    light_trips: u32,
}

impl Liveness {
    pub fn new(has_session: bool, now: Nanos) -> Self {
        let backlog = has_session.then(|| Backlog::new(now));
        Self { probe: None, shortest_trip: None, heard: now, awake: now, backlog }
    }

    pub fn is_behind(&self) -> bool {
        self.backlog.is_some()
    }

    /// At each pulse, and before what has been read is passed on.
    pub fn wake(&mut self, has_heard: bool, now: Nanos) {
        let is_unanswered =
            |(sent, _): (Nanos, usize)| now - sent.max(self.heard) > STALL + self.shortest_trip.unwrap_or(0);
        if now - self.awake > STALL || self.probe.is_some_and(is_unanswered) {
            self.backlog = Some(Backlog::new(now));
        }
        (self.awake, self.heard) = (now, if has_heard { now } else { self.heard });
    }

    /// Whether a ping should go now.
    pub fn probes(&mut self, is_wanted: bool, now: Nanos) -> bool {
        let is_due = self.probe.is_none() && (is_wanted || self.is_behind());
        self.probe = self.probe.or(is_due.then_some((now, 0)));
        is_due
    }

    pub fn count_reliable(&mut self) {
        if let Some((_, count)) = &mut self.probe {
            *count += 1;
        }
    }

    /// The time up to which all has come, if that is known.
    pub fn answered(&mut self, now: Nanos) -> Option<Nanos> {
        let (sent, count) = self.probe.take()?;
        self.shortest_trip = Some(self.shortest_trip.unwrap_or(Nanos::MAX).min(now - sent));
        self.backlog.take_if(|backlog| {
            backlog.heaviest = backlog.heaviest.max(count);
            let is_light = count == 0 || 2 * count < backlog.heaviest;
            backlog.light_trips = if is_light { backlog.light_trips + 1 } else { 0 };
            backlog.light_trips >= LIGHT_TRIPS || now - backlog.since > LONGEST_BACKLOG
        });
        self.backlog.is_none().then_some(sent)
    }
}

impl Backlog {
    fn new(since: Nanos) -> Self {
        Self { since, heaviest: 0, light_trips: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A round trip of a second, which brings so many messages.
    fn trip(link: &mut Liveness, second: Nanos, messages: usize) -> Option<Nanos> {
        assert!(link.probes(true, second * SECOND));
        link.wake(true, (second + 1) * SECOND);
        for _ in 0..messages {
            link.count_reliable();
        }
        link.answered((second + 1) * SECOND)
    }

    #[test]
    fn a_backlog_lasts_while_round_trips_are_full_however_slow_they_are() {
        let mut link = Liveness::new(true, 0);
        assert!((0..100).all(|second| trip(&mut link, second, 20).is_none()));
        assert_eq!([trip(&mut link, 100, 3), trip(&mut link, 101, 3)], [None, Some(101 * SECOND)]);
    }

    #[test]
    fn a_stall_starts_a_backlog() {
        let mut link = Liveness::new(false, 0);
        assert_eq!(trip(&mut link, 0, 50), Some(0));
        link.probes(true, SECOND);
        for second in 2..9 {
            link.wake(false, second * SECOND);
        }
        assert!(link.is_behind() && link.answered(9 * SECOND).is_none());
    }
}
