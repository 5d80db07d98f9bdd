//! Finds the messages on which a broker hangs up.
//!
//! Under MQTT 3.1.1 a broker can refuse a message only by closing the connection, and it does not say why. It may find
//! the message too large, or its topic forbidden. After a connection has broken, each message of an unproven size or
//! topic is therefore sent alone, between two pings.

use super::{Message, Priority};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// Every broker is taken to allow this many bytes, unless it says otherwise.
const SMALL: usize = 1024;
/// After this long, what was refused is tried again.
const REFUSED_FOR: Duration = Duration::from_secs(3600);
/// A topic is refused once this many of its trials have broken the connection.
const BREAKS_TO_REFUSE: u32 = 2;
/// A family is refused once this many of its topics have broken the connection, and none has passed.
const TOPICS_TO_REFUSE: usize = 3;
/// Access rules can change. So a proven topic is tried again if it was on its way at this many breaks in a row.
const CREDIT: u32 = 3;

/// How far a trial has got.
#[derive(Default, PartialEq)]
enum Stage {
    #[default]
    None,
    /// The first ping is out.
    Announced,
    /// The broker has taken all that was sent before.
    Cleared,
    Sent {
        topic: String,
        size: usize,
        priority: Priority,
    },
}

#[derive(Default)]
struct Topic {
    /// It is zero while the topic is unproven.
    credit: u32,
    /// The ping whose answer will show that its latest message has passed.
    awaited_ping: Option<u64>,
    broken: Option<BrokenTrials>,
}

struct BrokenTrials {
    count: u32,
    latest: Instant,
    /// The size from which messages are refused. It is zero if size cannot be the cause.
    from_size: usize,
}

/// Topics that a broker is likely to treat alike. They differ only in their last level, and have the same signs there.
#[derive(PartialEq, Eq, Hash)]
struct Family(String, BTreeSet<char>);

/// Why a message is not sent.
#[derive(Debug, PartialEq)]
pub enum Obstacle {
    Size,
    Topic,
    SizeOrTopic,
}

#[derive(Default)]
pub struct Trials {
    stage: Stage,
    is_wary: bool,
    /// The pings of this connection, and their answers.
    pings: u64,
    pongs: u64,
    /// The largest size that the broker has taken, and the largest that it has been sent.
    proven_size: usize,
    offered_size: usize,
    /// The topic and size of a large message whose trial broke, and the limit that a second one has set.
    suspect: Option<(String, usize)>,
    size_limit: Option<(usize, Instant)>,
    topics: HashMap<String, Topic>,
    refused_families: HashMap<Family, Instant>,
}

impl Family {
    fn of(topic: &str) -> Self {
        let (parent, last) = topic.rsplit_once('/').unwrap_or(("", topic));
        Self(parent.into(), last.chars().filter(|sign| !sign.is_ascii_alphanumeric()).collect())
    }
}

impl Topic {
    fn proven() -> Self {
        Self { credit: CREDIT, ..Self::default() }
    }

    fn confirm(&mut self, pongs: u64) {
        if self.awaited_ping.is_some_and(|ping| ping <= pongs) {
            *self = Self::proven();
        }
    }
}

/// The size from which messages are like one of this size, as a plant's next results are.
fn a_little_below(size: usize) -> usize {
    size / 10 * 9
}

impl Trials {
    pub fn obstacle(&self, topic: &str, size: usize, now: Instant) -> Option<Obstacle> {
        let still_holds = |since: Instant| now - since <= REFUSED_FOR;
        if self.size_limit.is_some_and(|(limit, since)| size > limit && still_holds(since)) {
            return Some(Obstacle::Size);
        } else if !self.is_wary || self.is_proven(topic) {
            return None;
        }
        if let Some(broken) = self.topics.get(topic).and_then(|known| known.broken.as_ref())
            && broken.count >= BREAKS_TO_REFUSE
            && size >= broken.from_size
            && still_holds(broken.latest)
        {
            return Some(if broken.from_size == 0 { Obstacle::Topic } else { Obstacle::SizeOrTopic });
        }
        let since = *self.refused_families.get(&Family::of(topic))?;
        still_holds(since).then_some(Obstacle::Topic)
    }

    fn is_proven(&self, topic: &str) -> bool {
        self.topics.get(topic).is_some_and(|known| known.credit > 0)
    }

    fn is_large(&self, size: usize) -> bool {
        size > self.proven_size.max(SMALL)
    }

    pub fn is_untried(&self, topic: &str, size: usize) -> bool {
        self.is_wary && (self.is_large(size) || !self.is_proven(topic))
    }

    /// Begins a trial, and says whether a ping must go before its message.
    pub fn announce(&mut self) -> bool {
        let is_needed = self.stage == Stage::None;
        if is_needed {
            self.stage = Stage::Announced;
        }
        is_needed
    }

    pub fn is_under_way(&self) -> bool {
        matches!(self.stage, Stage::Announced | Stage::Sent { .. })
    }

    pub fn note_sent(&mut self, message: &Message, size: usize) {
        self.stage = if self.is_untried(&message.topic, size) {
            Stage::Sent { topic: message.topic.clone(), size, priority: message.priority }
        } else {
            Stage::None
        };
        self.offered_size = self.offered_size.max(size);
        let awaited_ping = Some(self.pings + 1);
        if let Some(known) = self.topics.get_mut(&message.topic) {
            known.confirm(self.pongs);
            known.awaited_ping = awaited_ping;
        } else {
            self.topics.insert(message.topic.clone(), Topic { awaited_ping, ..Topic::default() });
        }
    }

    pub fn note_taken(&mut self, topic: &str, size: usize) {
        self.proven_size = self.proven_size.max(size);
        if let Some(known) = self.topics.get_mut(topic) {
            *known = Topic::proven();
        }
    }

    pub fn note_ping(&mut self) {
        self.pings += 1;
    }

    pub fn note_pong(&mut self, is_of_trial: bool) {
        self.pongs += 1;
        if is_of_trial
            && let Stage::Sent { topic, size, .. } = std::mem::replace(&mut self.stage, Stage::Cleared)
        {
            self.note_taken(&topic, size);
        }
    }

    /// Returns whether a message on trial was the likely cause.
    pub fn note_disconnection(&mut self, now: Instant) -> bool {
        self.is_wary |= self.offered_size > self.proven_size.max(SMALL);
        let stage = std::mem::take(&mut self.stage);
        for known in self.topics.values_mut() {
            known.confirm(self.pongs);
            if known.awaited_ping.take().is_some() {
                known.credit = known.credit.saturating_sub(1);
                self.is_wary |= known.credit == 0;
            }
        }
        (self.pings, self.pongs) = (0, 0);
        let Stage::Sent { topic, size, priority } = stage else { return false };
        let is_large = self.is_large(size);
        if is_large {
            self.blame_size(&topic, size, now);
        }
        if !self.is_proven(&topic) {
            self.blame_topic(&topic, if is_large { a_little_below(size) } else { 0 }, now);
        }
        // Only the topics of single values and sensors come in thousands.
        if !is_large && priority == Priority::Latest {
            self.blame_family(Family::of(&topic), now);
        }
        true
    }

    /// Two breaks set a limit, unless one unproven topic would explain both.
    fn blame_size(&mut self, topic: &str, size: usize, now: Instant) {
        if let Some((earlier_topic, earlier_size)) = self.suspect.replace((topic.into(), size))
            && self.is_large(earlier_size)
            && (earlier_topic != topic || self.is_proven(topic))
        {
            let limit = a_little_below(size.max(earlier_size)).max(self.proven_size).max(SMALL);
            (self.size_limit, self.suspect) = (Some((limit, now)), None);
        }
    }

    fn blame_topic(&mut self, topic: &str, from_size: usize, now: Instant) {
        let known = self.topics.entry(topic.into()).or_default();
        let count = known.broken.as_ref().map_or(0, |broken| broken.count).saturating_add(1);
        known.broken = Some(BrokenTrials { count, latest: now, from_size });
    }

    fn blame_family(&mut self, family: Family, now: Instant) {
        let members: Vec<&Topic> = self
            .topics
            .iter()
            .filter(|(topic, _)| Family::of(topic) == family)
            .map(|(_, known)| known)
            .collect();
        let broken = members.iter().filter(|known| known.broken.is_some()).count();
        if broken >= TOPICS_TO_REFUSE && members.iter().all(|known| known.credit == 0) {
            self.refused_families.insert(family, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers each message as the outbox would, ten times over, and returns how often the broker hung up.
    fn offer(
        trials: &mut Trials,
        messages: &[(String, usize)],
        hangs_up: impl Fn(&str, usize) -> bool,
    ) -> usize {
        let (now, mut breaks) = (Instant::now(), 0);
        for (topic, size) in std::iter::repeat_n(messages, 10).flatten() {
            if trials.obstacle(topic, *size, now).is_some() {
                continue;
            }
            let is_trial = trials.is_untried(topic, *size);
            let message = Message::new(topic.clone(), Vec::new(), false).with_priority(Priority::Latest);
            trials.note_sent(&message, *size);
            trials.note_ping();
            if hangs_up(topic, *size) {
                trials.note_disconnection(now);
                breaks += 1;
            } else {
                trials.note_pong(is_trial);
            }
        }
        breaks
    }

    fn refused(trials: &Trials, messages: &[(String, usize)]) -> Vec<String> {
        let is_refused =
            |(topic, size): &&(String, usize)| trials.obstacle(topic, *size, Instant::now()).is_some();
        messages.iter().filter(is_refused).map(|(topic, _)| topic.clone()).collect()
    }

    #[test]
    fn a_family_of_forbidden_topics_costs_few_connections_and_spares_its_neighbours() {
        let topics = (0..500).map(|k| format!("values/pump {k}")).chain(["values/q".into(), "result".into()]);
        let (messages, mut trials): (Vec<_>, _) =
            (topics.map(|topic| (topic, 100)).collect(), Trials::default());
        assert_eq!(offer(&mut trials, &messages, |topic, _| topic.contains(' ')), 1 + TOPICS_TO_REFUSE);
        assert_eq!(refused(&trials, &messages).len(), 500);
        assert!(refused(&trials, &messages[500..]).is_empty());
    }

    #[test]
    fn a_topic_that_is_forbidden_later_is_found_and_is_tried_again_after_an_hour() {
        let (messages, mut trials) = (["a/x", "a/y"].map(|topic| (topic.to_owned(), 100)), Trials::default());
        assert_eq!(offer(&mut trials, &messages, |_, _| false), 0);
        assert_eq!(offer(&mut trials, &messages, |topic, _| topic == "a/y"), 5);
        assert_eq!(refused(&trials, &messages), ["a/y"]);
        assert_eq!(trials.obstacle("a/y", 100, Instant::now() + 2 * REFUSED_FOR), None);
    }

    #[test]
    fn one_large_message_blames_its_topic_and_two_blame_their_size() {
        let messages = ["p/result", "q/result", "r/result"].map(|topic| (topic.to_owned(), 5000));
        let mut trials = Trials::default();
        offer(&mut trials, &messages[..1], |topic, _| topic == "p/result");
        assert_eq!(refused(&trials, &messages), ["p/result"]);
        offer(&mut trials, &messages[1..2], |_, size| size > 4000);
        assert_eq!(trials.obstacle("r/result", 5000, Instant::now()), Some(Obstacle::Size));
        assert_eq!(trials.obstacle("r/result", 500, Instant::now()), None);
    }
}
