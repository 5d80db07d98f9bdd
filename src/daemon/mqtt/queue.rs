//! The messages that wait for the broker. Adding one never waits, and their memory is bounded.
//!
//! While the broker keeps up, each plant's messages go in their order, and plants take turns. When it does not:
//!
//! 1. urgent messages go first;
//! 2. of a topic that only tells the latest state, only the newest message is kept;
//! 3. beyond `MOST_BYTES`, the oldest messages of the plant that has the most are dropped.

use super::{Message, Priority};
use foldhash::HashMap;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const MOST_BYTES: usize = 128 << 20;
/// What a message takes besides its topic and payload.
const OVERHEAD: usize = 192;
/// An urgent message overtakes the others after this long, and a plant's messages are thinned after that long.
const URGENT_AFTER: Duration = Duration::from_secs(1);
const THINNED_AFTER: Duration = Duration::from_secs(5);

/// A message on its way.
pub struct Outgoing {
    pub message: Message,
    /// The packet id under which it was last sent, or zero.
    pub id: u16,
    /// How often the broker has failed to take it.
    pub failures: u32,
    pub queued: Instant,
    lane: usize,
    /// Its place among all messages, and the number of the batch that it belongs to.
    number: u64,
    batch: u64,
}

/// One plant's messages, but for its urgent ones.
#[derive(Default)]
struct Lane {
    in_order: VecDeque<Outgoing>,
    /// The thinned ones by topic, and those topics in the order of their turns.
    latest: HashMap<String, Outgoing>,
    topics: VecDeque<String>,
    took_latest: bool,
    has_turn: bool,
    bytes: usize,
}

/// The messages between two actions that wait for delivery.
#[derive(Default)]
struct Consignment {
    undelivered: usize,
    then: Option<Box<dyn FnOnce() + Send>>,
}

#[derive(Default)]
pub struct Queue {
    urgent: VecDeque<Outgoing>,
    lanes: Vec<Lane>,
    lane_numbers: HashMap<String, usize>,
    turns: VecDeque<usize>,
    /// Those that have been sent in vain, each with the time from which it may go again.
    again: VecDeque<(Instant, Outgoing)>,
    batches: VecDeque<Consignment>,
    first_batch: u64,
    count: u64,
    waiting: usize,
    bytes: usize,
    /// When the oldest message that the broker has yet to acknowledge was queued.
    pub oldest_in_flight: Option<Instant>,
    thinned: u64,
    dropped: u64,
}

/// How far publishing is behind.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    /// The results, alarms and totals that the broker does not have yet.
    pub undelivered: usize,
    pub age: Duration,
    /// Since the start: the messages that a newer one replaced, and those that found no room.
    pub thinned: u64,
    pub dropped: u64,
}

impl Outgoing {
    fn bytes(&self) -> usize {
        self.message.topic.len() + self.message.payload.len() + OVERHEAD
    }

    /// What is retained is said again at each connection, and a latest value is soon replaced.
    fn counts(&self) -> bool {
        !self.message.is_retained && self.message.priority != Priority::Latest
    }

    pub fn is_urgent(&self) -> bool {
        self.message.priority == Priority::Urgent
    }

    pub fn is_replaced_by(&self, newer: &Self) -> bool {
        self.message.is_retained && self.number < newer.number && self.message.topic == newer.message.topic
    }
}

impl Lane {
    fn is_empty(&self) -> bool {
        self.in_order.is_empty() && self.latest.is_empty()
    }

    /// Returns the message that it replaces.
    fn keep_latest(&mut self, outgoing: Outgoing) -> Option<Outgoing> {
        let topic = outgoing.message.topic.clone();
        let replaced = self.latest.insert(topic.clone(), outgoing);
        if replaced.is_none() {
            self.topics.push_back(topic);
        }
        replaced
    }

    /// The two kinds take turns.
    fn pop(&mut self) -> Option<Outgoing> {
        self.took_latest = !self.latest.is_empty() && (!self.took_latest || self.in_order.is_empty());
        let next = if self.took_latest {
            self.latest.remove(&self.topics.pop_front()?)
        } else {
            self.in_order.pop_front()
        };
        self.bytes -= next.as_ref().map_or(0, Outgoing::bytes);
        next
    }
}

impl Queue {
    pub fn lane(&mut self, name: &str) -> usize {
        let number = *self.lane_numbers.entry(name.to_owned()).or_insert(self.lanes.len());
        self.lanes.resize_with(self.lane_numbers.len(), Lane::default);
        number
    }

    pub fn lane_count(&self) -> usize {
        self.lanes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting == 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, lane: usize, message: Message, now: Instant) {
        let outgoing = self.admit(lane, message, now);
        if outgoing.is_urgent() {
            self.urgent.push_back(outgoing);
        } else {
            self.push_to_lane(outgoing, now);
        }
        if self.bytes > MOST_BYTES {
            self.make_room();
        }
    }

    /// Puts a message before all others.
    pub fn push_first(&mut self, message: Message, now: Instant) {
        let outgoing = self.admit(0, message, now);
        self.again.retain(|(_, older)| {
            let is_replaced = older.is_replaced_by(&outgoing);
            if is_replaced {
                (self.waiting, self.bytes) = (self.waiting - 1, self.bytes - older.bytes());
            }
            !is_replaced
        });
        self.again.push_front((now, outgoing));
    }

    fn admit(&mut self, lane: usize, message: Message, now: Instant) -> Outgoing {
        if self.batches.back().is_none_or(|batch| batch.then.is_some()) {
            self.batches.push_back(Consignment::default());
        }
        let place = self.batches.len() - 1;
        let batch = self.first_batch + place as u64;
        let outgoing = Outgoing { message, id: 0, failures: 0, queued: now, lane, number: self.count, batch };
        self.batches[place].undelivered += usize::from(outgoing.counts());
        self.count += 1;
        self.waiting += 1;
        self.bytes += outgoing.bytes();
        outgoing
    }

    fn push_to_lane(&mut self, outgoing: Outgoing, now: Instant) {
        let lane = &mut self.lanes[outgoing.lane];
        if !std::mem::replace(&mut lane.has_turn, true) {
            self.turns.push_back(outgoing.lane);
        }
        lane.bytes += outgoing.bytes();
        let is_late = lane.in_order.front().is_some_and(|oldest| now - oldest.queued > THINNED_AFTER);
        let is_thinned = !lane.latest.is_empty() || is_late || self.bytes > MOST_BYTES / 2;
        if !is_thinned || outgoing.message.priority != Priority::Latest {
            return lane.in_order.push_back(outgoing);
        }
        let mut to_thin = VecDeque::new();
        if lane.latest.is_empty() {
            (to_thin, lane.in_order) =
                lane.in_order.drain(..).partition(|one| one.message.priority == Priority::Latest);
        }
        for outgoing in to_thin.into_iter().chain([outgoing]) {
            if let Some(replaced) = lane.keep_latest(outgoing) {
                lane.bytes -= replaced.bytes();
                self.bytes -= replaced.bytes();
                self.waiting -= 1;
                self.thinned += 1;
            }
        }
    }

    fn make_room(&mut self) {
        while self.bytes > MOST_BYTES / 16 * 15 {
            let fullest =
                self.lanes.iter_mut().filter(|lane| !lane.in_order.is_empty()).max_by_key(|lane| lane.bytes);
            let oldest = match fullest {
                Some(lane) => lane.in_order.pop_front().inspect(|oldest| lane.bytes -= oldest.bytes()),
                None => self.urgent.pop_front(),
            };
            let Some(oldest) = oldest else { return };
            self.note_taken(&oldest);
            self.settle(&oldest);
            self.dropped += 1;
        }
    }

    fn note_taken(&mut self, outgoing: &Outgoing) {
        self.waiting -= 1;
        self.bytes -= outgoing.bytes();
    }

    /// The next message to send. Urgent ones overtake at once if the link `is_slow`, and go alone if it `is_paused`.
    pub fn pop(&mut self, now: Instant, is_slow: bool, is_paused: bool) -> Option<Outgoing> {
        let mut next = self.pop_again(now, true).or_else(|| self.pop_urgent(now, is_slow));
        if next.is_none() && !is_paused {
            next = self.pop_again(now, false).or_else(|| self.pop_from_lanes());
        }
        let next = next?;
        self.note_taken(&next);
        // Sent after a newer one, a retained message would stand in its place.
        if let Some(place) = self.again.iter().position(|(_, older)| older.is_replaced_by(&next))
            && let Some((_, older)) = self.again.remove(place)
        {
            self.note_taken(&older);
        }
        Some(next)
    }

    fn pop_again(&mut self, now: Instant, is_urgent: bool) -> Option<Outgoing> {
        let place =
            self.again.iter().position(|(due, outgoing)| *due <= now && outgoing.is_urgent() == is_urgent)?;
        self.again.remove(place).map(|(_, outgoing)| outgoing)
    }

    fn pop_urgent(&mut self, now: Instant, overtakes: bool) -> Option<Outgoing> {
        let first = self.urgent.front()?;
        let is_in_turn =
            self.lanes[first.lane].in_order.front().is_none_or(|other| other.number > first.number);
        // An alarm's changes keep their order.
        let follows_another = !first.message.is_retained
            && self.again.iter().any(|(_, earlier)| earlier.message.topic == first.message.topic);
        let may_go = is_in_turn || overtakes || now - first.queued > URGENT_AFTER;
        if may_go && !follows_another { self.urgent.pop_front() } else { None }
    }

    fn pop_from_lanes(&mut self) -> Option<Outgoing> {
        while let Some(number) = self.turns.pop_front() {
            let lane = &mut self.lanes[number];
            let next = lane.pop();
            lane.has_turn = !lane.is_empty();
            if lane.has_turn {
                self.turns.push_back(number);
            }
            if next.is_some() {
                return next;
            }
        }
        None
    }

    /// Takes back a message that is to be sent again, in its old place among those.
    pub fn send_again(&mut self, outgoing: Outgoing, due: Instant) {
        self.waiting += 1;
        self.bytes += outgoing.bytes();
        let place = self.again.partition_point(|(_, other)| other.number < outgoing.number);
        self.again.insert(place, (due, outgoing));
    }

    /// A packet id holds only within a session.
    pub fn forget_ids(&mut self) {
        for (_, outgoing) in &mut self.again {
            outgoing.id = 0;
        }
    }

    /// The broker has a message, or it has been given up.
    pub fn settle(&mut self, outgoing: &Outgoing) {
        if outgoing.counts() {
            self.batches[(outgoing.batch - self.first_batch) as usize].undelivered -= 1;
        }
    }

    /// The action falls due once every message so far is settled.
    pub fn then(&mut self, action: Box<dyn FnOnce() + Send>) {
        match self.batches.back_mut() {
            Some(Consignment { then: then @ None, .. }) => *then = Some(action),
            _ => self.batches.push_back(Consignment { undelivered: 0, then: Some(action) }),
        }
    }

    pub fn due_action(&mut self) -> Option<Box<dyn FnOnce() + Send>> {
        let action = self.batches.front_mut().filter(|batch| batch.undelivered == 0)?.then.take()?;
        self.batches.pop_front();
        self.first_batch += 1;
        Some(action)
    }

    pub fn backlog(&self, now: Instant) -> Backlog {
        let of_lanes = self.turns.iter().filter_map(|&lane| self.lanes[lane].in_order.front());
        let again = self.again.iter().map(|(_, outgoing)| outgoing);
        let waiting = of_lanes.chain(self.urgent.front()).chain(again).map(|outgoing| outgoing.queued);
        Backlog {
            undelivered: self.batches.iter().map(|batch| batch.undelivered).sum(),
            age: waiting.chain(self.oldest_in_flight).min().map_or(Duration::ZERO, |oldest| now - oldest),
            thinned: self.thinned,
            dropped: self.dropped,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(topic: &str, priority: Priority) -> Message {
        Message::new(topic.into(), vec![0; 10], true).with_priority(priority)
    }

    fn drained(queue: &mut Queue, now: Instant) -> Vec<String> {
        std::iter::from_fn(|| queue.pop(now, false, false)).map(|outgoing| outgoing.message.topic).collect()
    }

    fn two_ticks(queue: &mut Queue, times: [Instant; 2]) {
        let lane = queue.lane("p");
        for (tick, time) in times.into_iter().enumerate() {
            queue.push(lane, message(&format!("result {tick}"), Priority::Ordinary), time);
            queue.push(lane, message(&format!("alarm {tick}"), Priority::Urgent), time);
            queue.push(lane, message("value", Priority::Latest), time);
        }
    }

    #[test]
    fn messages_keep_their_order_until_they_are_late() {
        let (mut queue, start) = (Queue::default(), Instant::now());
        two_ticks(&mut queue, [start; 2]);
        assert_eq!(
            drained(&mut queue, start),
            ["result 0", "alarm 0", "value", "result 1", "alarm 1", "value"]
        );
        two_ticks(&mut queue, [start, start + 2 * THINNED_AFTER]);
        let late = drained(&mut queue, start + 3 * THINNED_AFTER);
        assert_eq!(late, ["alarm 0", "alarm 1", "value", "result 0", "result 1"]);
        assert!(queue.is_empty() && queue.bytes == 0 && queue.backlog(start).thinned == 1);
    }

    #[test]
    fn a_full_queue_drops_the_oldest_results_of_the_fullest_plant_and_no_alarm() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        let (large, small) = (queue.lane("large"), queue.lane("small"));
        queue.push(small, message("small", Priority::Ordinary), now);
        queue.push(large, message("alarm", Priority::Urgent), now);
        let payload = bytes::Bytes::from(vec![0; 1 << 20]);
        for tick in 0..200 {
            queue.push(
                large,
                Message { payload: payload.clone(), ..message(&tick.to_string(), Priority::Ordinary) },
                now,
            );
        }
        let Backlog { undelivered, dropped, .. } = queue.backlog(now);
        assert!(queue.bytes <= MOST_BYTES && dropped > 70 && undelivered + dropped as usize == 202);
        let left = drained(&mut queue, now);
        assert!(
            left[..2] == ["alarm", "small"]
                && left[2] == dropped.to_string()
                && left[left.len() - 1] == "199"
        );
    }

    #[test]
    fn an_action_waits_for_the_messages_before_it_and_no_others() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        let lane = queue.lane("p");
        queue.push(lane, message("before", Priority::Ordinary), now);
        queue.then(Box::new(|| {}));
        queue.push(lane, message("after", Priority::Ordinary), now);
        let before = queue.pop(now, false, false).unwrap();
        assert!(queue.due_action().is_none());
        queue.settle(&before);
        assert!(queue.due_action().is_some() && queue.due_action().is_none());
    }

    #[test]
    fn a_retained_message_is_not_sent_again_after_a_newer_one() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        let lane = queue.lane("p");
        for _ in 0..2 {
            queue.push(
                lane,
                Message::retained("active".into(), Vec::new()).with_priority(Priority::Urgent),
                now,
            );
        }
        let refused = queue.pop(now, false, false).unwrap();
        queue.send_again(refused, now + URGENT_AFTER);
        assert!(queue.pop(now, false, false).is_some() && queue.is_empty());
    }
}
