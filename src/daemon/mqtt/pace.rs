//! Keeps publishing below a rate: the one that is set, or one that a broker has shown by discarding what went beyond.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const SECOND: Duration = Duration::from_secs(1);
/// A second loss within this time shows a limit.
const RECURRENCE: Duration = Duration::from_secs(600);
/// It then keeps to this share of the rate at which that came, and to at least this many messages a second.
const CAUTION: f64 = 0.8;
const SLOWEST: f64 = 2.0;
/// It may send this share of a second's messages at once.
const BURST: f64 = 0.1;
/// A learnt rate that holds messages back is raised by this factor after a wait, which doubles with each loss.
const RAISE: f64 = 1.5;
const FIRST_WAIT: Duration = Duration::from_secs(15);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub struct Pace {
    /// In messages a second.
    stated: Option<f64>,
    learnt: Option<f64>,
    /// The messages that may go now, as of that time.
    credit: f64,
    credited: Instant,
    changed: Instant,
    wait: Duration,
    last_loss: Option<Instant>,
    /// When the messages of the last second were sent.
    recent: VecDeque<Instant>,
}

impl Pace {
    pub fn new(stated: Option<f64>, now: Instant) -> Self {
        Self {
            stated,
            learnt: None,
            credit: 1.0,
            credited: now,
            changed: now,
            wait: FIRST_WAIT,
            last_loss: None,
            recent: VecDeque::new(),
        }
    }

    pub fn rate(&self) -> Option<f64> {
        // A burst comes on top of the rate.
        [self.stated.map(|rate| rate / (1.0 + BURST)), self.learnt].into_iter().flatten().reduce(f64::min)
    }

    /// Whether a message may go now.
    pub fn allows(&mut self, now: Instant) -> bool {
        let Some(rate) = self.rate() else { return true };
        self.credit = (self.credit + rate * (now - self.credited).as_secs_f64()).min((BURST * rate).max(1.0));
        self.credited = now;
        if self.credit < 1.0 && now - self.changed > self.wait {
            (self.learnt, self.changed) = (self.learnt.map(|rate| RAISE * rate), now);
        }
        self.credit >= 1.0
    }

    /// Notes that a message goes, and returns how many went in the second before it.
    pub fn note_sent(&mut self, now: Instant) -> usize {
        self.credit = (self.credit - 1.0).max(0.0);
        while self.recent.front().is_some_and(|&sent| now - sent > SECOND) {
            self.recent.pop_front();
        }
        self.recent.push_back(now);
        self.recent.len() - 1
    }

    /// The broker began to discard messages after this many in a second. Once may be an accident.
    pub fn note_loss(&mut self, passed: usize, now: Instant) {
        let is_first = self.last_loss.replace(now).is_none_or(|last| now - last > RECURRENCE);
        if is_first && self.learnt.is_none() {
            return;
        }
        let rate = self.learnt.map_or(passed as f64, |rate| rate.min(passed as f64));
        (self.learnt, self.changed) = (Some((CAUTION * rate).max(SLOWEST)), now);
        self.wait = (2 * self.wait).min(LONGEST_WAIT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most messages that went in any second, when they are offered without end for these seconds.
    fn busiest(pace: &mut Pace, start: Instant, seconds: std::ops::Range<u64>) -> usize {
        let mut most = 0;
        for now in
            (20 * seconds.start..20 * seconds.end).map(|pulse| start + Duration::from_millis(50 * pulse))
        {
            while pace.allows(now) {
                most = most.max(1 + pace.note_sent(now));
            }
        }
        most
    }

    #[test]
    fn it_stays_below_a_stated_rate_and_a_learnt_one_which_it_tries_to_raise_later() {
        let start = Instant::now();
        assert!((90..=100).contains(&busiest(&mut Pace::new(Some(100.0), start), start, 0..100)));
        let mut pace = Pace::new(None, start);
        pace.note_loss(100, start);
        assert!(pace.rate().is_none());
        pace.note_loss(100, start);
        assert!((75..100).contains(&busiest(&mut pace, start, 0..29)));
        assert!(busiest(&mut pace, start, 29..40) > 100);
    }
}
