//! Whether the link is alive, and has brought all that the broker holds for us.
//!
//! A ping's answer comes after all that the broker has sent before it. But a broker sends only a window of
//! unacknowledged messages at a time, so after an outage or a stall each round trip brings one to two full
//! windows. The backlog is over when round trips bring less than half of what they did.
//!
//! Other brokers send what they have stored slowly, beside the live messages (AWS IoT: ten a second). So if a session
//! resumes with no burst, the backlog lasts until the messages pause, or for as long as the outage can explain.
//!
//! Yet others answer pings between the bursts of their backlog (RabbitMQ, NATS). So if a session resumes with a burst,
//! the backlog lasts until no more such bursts come. A stored burst differs from a live one in that it repeats topics.
//! A reading that comes after a later one of its sensor was stored too, and also keeps the backlog open.

use crate::model::{Nanos, SECOND};
use foldhash::HashSet;

/// The link has stalled if nothing comes for this long, besides the usual round trip, while a ping is out.
const STALL: Nanos = 2 * SECOND;
/// This many round trips in a row must be light.
const LIGHT_TRIPS: u32 = 2;
/// A steady flood looks like a backlog, and is taken for one no longer than this.
const LONGEST_BACKLOG: Nanos = 300 * SECOND;
/// A paced backlog has this many messages a second, and no pause this long.
const PACED_RATE: f64 = 10.0;
const PAUSE: Nanos = 6 * SECOND / 10;
/// The first round trip is a burst if it has this many messages.
const BURST: usize = 10;
/// Bursts come at most this far apart, and for at most this many times as long as the outage.
const PAUSE_BETWEEN_BURSTS: Nanos = 12 * SECOND / 10;
const BURSTS_PER_OUTAGE: Nanos = 10;
/// An outage of unknown length is taken to be this long.
const USUAL_OUTAGE: Nanos = 30 * SECOND;

pub struct Liveness {
    /// When the ping that is out was sent, and the reliable messages since.
    probe: Option<(Nanos, usize)>,
    shortest_trip: Option<Nanos>,
    /// When something last came, and when the link last ran at all.
    heard: Nanos,
    awake: Nanos,
    backlog: Option<StoredMessages>,
    trickle: Option<Trickle>,
}

/// What may be a paced backlog.
struct Trickle {
    since: Nanos,
    outage: Nanos,
    /// The reliable messages so far, and when the backlog last showed itself.
    count: usize,
    latest: Nanos,
    pacing: Pacing,
    /// The messages since the last answer to a ping, and their topics.
    in_trip: usize,
    topics: HashSet<String>,
}

#[derive(Clone, Copy)]
enum Pacing {
    /// The first round trip has not ended.
    Unknown,
    Steady,
    Bursts {
        heaviest: usize,
    },
}

impl Trickle {
    fn note_message(&mut self, topic: &str, now: Nanos) {
        (self.count, self.in_trip) = (self.count + 1, self.in_trip + 1);
        self.topics.insert(topic.into());
        if !matches!(self.pacing, Pacing::Bursts { .. }) {
            self.latest = now;
        }
    }

    fn end_trip(&mut self, now: Nanos) {
        let messages = std::mem::take(&mut self.in_trip);
        let repeats_a_topic = std::mem::take(&mut self.topics).len() < messages;
        self.pacing = match self.pacing {
            Pacing::Unknown if messages >= BURST => Pacing::Bursts { heaviest: messages },
            Pacing::Unknown | Pacing::Steady => Pacing::Steady,
            Pacing::Bursts { heaviest } => {
                // A burst may be split between two round trips, so a third of the heaviest counts.
                if repeats_a_topic && 3 * messages >= heaviest {
                    self.latest = now;
                }
                Pacing::Bursts { heaviest: heaviest.max(messages) }
            }
        };
    }

    fn is_over(&self, now: Nanos) -> bool {
        let lasted = now - self.since;
        let (pause, longest) = if let Pacing::Bursts { .. } = self.pacing {
            (PAUSE_BETWEEN_BURSTS, self.outage.saturating_mul(BURSTS_PER_OUTAGE))
        } else {
            let rate = self.count as f64 * SECOND as f64 / lasted.max(1) as f64;
            (PAUSE, (self.outage as f64 * rate / PACED_RATE) as Nanos)
        };
        now - self.latest > pause || lasted > longest.clamp(PAUSE, LONGEST_BACKLOG)
    }
}

struct StoredMessages {
    since: Nanos,
    heaviest: usize,
    light_trips: u32,
}

impl Liveness {
    /// `away_since` is when the session's last connection ended.
    pub fn new(has_session: bool, away_since: Option<Nanos>, now: Nanos) -> Self {
        let backlog = has_session.then(|| StoredMessages::new(now));
        let outage = away_since.map_or(USUAL_OUTAGE, |since| now - since);
        let trickle = (has_session && outage > PAUSE).then(|| Trickle {
            since: now,
            outage,
            count: 0,
            latest: now,
            pacing: Pacing::Unknown,
            in_trip: 0,
            topics: HashSet::default(),
        });
        Self { probe: None, shortest_trip: None, heard: now, awake: now, backlog, trickle }
    }

    pub fn last_heard(&self) -> Nanos {
        self.heard
    }

    pub fn is_behind(&self) -> bool {
        self.backlog.is_some() || self.trickle.is_some()
    }

    /// At each pulse, and before what has been read is passed on.
    pub fn wake(&mut self, has_heard: bool, now: Nanos) {
        let is_unanswered =
            |(sent, _): (Nanos, usize)| now - sent.max(self.heard) > STALL + self.shortest_trip.unwrap_or(0);
        if now - self.awake > STALL || self.probe.is_some_and(is_unanswered) {
            self.backlog = Some(StoredMessages::new(now));
        }
        (self.awake, self.heard) = (now, if has_heard { now } else { self.heard });
    }

    /// Whether a ping should go now.
    pub fn should_probe(&mut self, is_wanted: bool, now: Nanos) -> bool {
        let is_due = self.probe.is_none() && (is_wanted || self.is_behind());
        self.probe = self.probe.or(is_due.then_some((now, 0)));
        is_due
    }

    pub fn count_reliable(&mut self, topic: &str, now: Nanos) {
        if let Some(trickle) = &mut self.trickle {
            trickle.note_message(topic, now);
        }
        if let Some((_, count)) = &mut self.probe {
            *count += 1;
        }
    }

    /// A message has proved to be a stored one, by the time that it holds.
    pub fn note_stored(&mut self, now: Nanos) {
        if let Some(trickle) = &mut self.trickle {
            trickle.latest = now;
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
        if let Some(trickle) = &mut self.trickle {
            trickle.end_trip(now);
        }
        self.trickle.take_if(|trickle| trickle.is_over(now));
        (!self.is_behind()).then_some(sent)
    }
}

impl StoredMessages {
    fn new(since: Nanos) -> Self {
        Self { since, heaviest: 0, light_trips: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A round trip of a second, which brings this many messages.
    fn trip(link: &mut Liveness, second: Nanos, messages: usize) -> Option<Nanos> {
        assert!(link.should_probe(true, second * SECOND));
        link.wake(true, (second + 1) * SECOND);
        for _ in 0..messages {
            link.count_reliable("t", (second + 1) * SECOND);
        }
        link.answered((second + 1) * SECOND)
    }

    #[test]
    fn a_backlog_lasts_while_round_trips_are_full_however_slow_they_are() {
        let mut link = Liveness::new(true, None, 0);
        assert!((0..100).all(|second| trip(&mut link, second, 20).is_none()));
        assert_eq!([trip(&mut link, 100, 3), trip(&mut link, 101, 3)], [None, Some(101 * SECOND)]);
    }

    #[test]
    fn a_paced_backlog_lasts_until_it_pauses_or_the_outage_cannot_explain_it() {
        // In tenths of a second, each of which has a round trip.
        let end = |outage: Nanos, messages_until: Nanos| {
            let mut link = Liveness::new(true, Some(-outage * SECOND), 0);
            (0..).find(|&tenth| {
                let now = tenth * SECOND / 10;
                link.should_probe(true, now);
                link.wake(true, now);
                let is_over = link.answered(now).is_some();
                if tenth < messages_until {
                    link.count_reliable("t", now);
                }
                is_over
            })
        };
        assert_eq!([end(60, 0), end(60, 40), end(8, 1000)], [Some(7), Some(46), Some(81)]);
    }

    #[test]
    fn a_backlog_in_bursts_lasts_until_only_live_messages_come() {
        let mut link = Liveness::new(true, Some(-3 * SECOND), 0);
        let end = (0..).find(|&tenth| {
            let now = tenth * SECOND / 10;
            link.should_probe(true, now);
            link.wake(true, now);
            let stored = if tenth <= 50 && tenth % 10 == 0 { 100 } else { 0 };
            for message in 0..stored + 4 {
                link.count_reliable(&format!("t{}", message % 4), now);
            }
            link.answered(now).is_some()
        });
        assert_eq!(end, Some(63));
    }

    #[test]
    fn a_stall_starts_a_backlog() {
        let mut link = Liveness::new(false, None, 0);
        assert_eq!(trip(&mut link, 0, 50), Some(0));
        link.should_probe(true, SECOND);
        for second in 2..9 {
            link.wake(false, second * SECOND);
        }
        assert!(link.is_behind() && link.answered(9 * SECOND).is_none());
    }
}
