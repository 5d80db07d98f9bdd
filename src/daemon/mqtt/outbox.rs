//! Sends the queue's messages, and keeps each reliable one until the broker has it.

use super::codec::{BrokerLimits, Codec, Refusal};
use super::pace::Pace;
use super::queue::Outgoing;
use super::trials::{Obstacle, Trials};
use super::{Event, Message, Shared, Trouble};
use anyhow::{Result, bail};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// This many bytes are made ready for the socket at a time.
pub const BUFFER: usize = 64 << 10;
/// A message that a live broker leaves unacknowledged for this long is lost. The wait doubles each time that it is.
const PATIENCE: Duration = Duration::from_secs(5);
const MOST_DOUBLINGS: u32 = 4;
/// A refusal that may pass is tried again after this long, doubling likewise. Meanwhile only urgent messages go.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// A message is given up after this many failures, unless it is urgent.
const MOST_FAILURES: u32 = 6;
/// This many of the places for messages in flight are kept for urgent ones.
const URGENT_PLACES: usize = 2;
/// Where plants share the link, a ping follows each batch of this many messages, and only this many batches are on
/// their way. So no plant's messages queue at the broker behind many of another's.
const BATCH: usize = 128;
const BATCHES: usize = 8;

/// Why a ping was sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Ping {
    Plain,
    Probe,
    Trial,
    /// To see whether the broker is alive, while the message with this id is unacknowledged.
    Audit(u16),
}

struct Sent {
    outgoing: Outgoing,
    is_answered: bool,
    /// How many messages went in the second before it.
    rate: usize,
}

/// The wait for the oldest message's acknowledgement.
struct Wait {
    since: Instant,
    is_audited: bool,
    is_broker_alive: bool,
}

pub struct Outbox {
    shared: Arc<Shared>,
    /// In order, from the oldest that the broker has not answered.
    sent: VecDeque<Sent>,
    wait: Option<Wait>,
    /// A message that waits for its trial.
    on_trial: Option<Outgoing>,
    last_id: u16,
    pings: VecDeque<Ping>,
    in_batch: usize,
    trials: Trials,
    pace: Pace,
    paused_until: Option<Instant>,
}

fn size(message: &Message) -> usize {
    message.topic.len() + message.payload.len() + 16
}

fn explain(obstacle: &Obstacle, size: usize) -> String {
    let of_size =
        format!("at {size} bytes it is too large for the broker; raise the broker's limit, or see `publish`");
    let of_topic =
        "the broker hangs up on this topic; check its access rules, and the signs that it allows in a topic";
    match obstacle {
        Obstacle::Size => of_size,
        Obstacle::Topic => of_topic.into(),
        Obstacle::SizeOrTopic => format!("{of_topic}. Or else, {of_size}"),
    }
}

fn doubled(wait: Duration, times: u32) -> Duration {
    wait * (1 << times.min(MOST_DOUBLINGS))
}

impl Outbox {
    pub fn new(shared: Arc<Shared>, most_rate: Option<f64>) -> Self {
        // An earlier link's ids could collide with this one's.
        shared.queue.lock().forget_ids();
        Self {
            shared,
            sent: VecDeque::new(),
            wait: None,
            on_trial: None,
            last_id: 0,
            pings: VecDeque::new(),
            in_batch: 0,
            trials: Trials::default(),
            pace: Pace::new(most_rate, Instant::now()),
            paused_until: None,
        }
    }

    /// Whether the broker has everything.
    pub fn is_done(&self) -> bool {
        self.sent.is_empty() && self.on_trial.is_none() && self.shared.queue.lock().is_empty()
    }

    pub fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    pub fn ping(&mut self, codec: &mut Codec, why: Ping) -> Result<()> {
        self.pings.push_back(why);
        self.trials.note_ping();
        codec.ping()
    }

    pub fn pong(&mut self) -> Option<Ping> {
        let why = self.pings.pop_front()?;
        self.trials.note_pong(why == Ping::Trial);
        if let (Ping::Audit(id), Some(wait)) = (why, &mut self.wait) {
            wait.is_broker_alive |= self.sent.front().is_some_and(|oldest| oldest.outgoing.id == id);
        }
        Some(why)
    }

    pub fn connected(&mut self, has_session: bool, birth: Option<Message>) {
        let mut queue = self.shared.queue.lock();
        if !has_session {
            queue.forget_ids();
        }
        if let Some(birth) = birth {
            queue.push_first(birth, Instant::now());
        }
    }

    /// Gives back to the queue all that the broker may not have. Returns whether a trial broke the connection.
    pub fn disconnected(&mut self) -> bool {
        let (mut queue, now) = (self.shared.queue.lock(), Instant::now());
        while let Some(Sent { outgoing, is_answered, .. }) = self.sent.pop_front() {
            if !is_answered && !self.sent.iter().any(|later| outgoing.is_replaced_by(&later.outgoing)) {
                queue.send_again(outgoing, now);
            }
        }
        if let Some(outgoing) = self.on_trial.take() {
            queue.send_again(outgoing, now);
        }
        (queue.oldest_in_flight, self.wait) = (None, None);
        self.pings.clear();
        self.trials.note_disconnection(now)
    }

    pub fn acknowledged(&mut self, id: u16, refusal: Option<Refusal>, on: &mut dyn FnMut(Event)) {
        let Some(place) = self.sent.iter().position(|sent| sent.outgoing.id == id && !sent.is_answered)
        else {
            return;
        };
        if let Some(refusal) = refusal {
            self.refused(place, refusal, on);
        } else {
            let sent = &mut self.sent[place];
            sent.is_answered = true;
            self.trials.note_taken(&sent.outgoing.message.topic, size(&sent.outgoing.message));
            self.shared.queue.lock().settle(&sent.outgoing);
        }
        if place == 0 {
            self.wait = None;
        }
        while self.sent.front().is_some_and(|sent| sent.is_answered) {
            self.sent.pop_front();
        }
    }

    fn refused(&mut self, place: usize, refusal: Refusal, on: &mut dyn FnMut(Event)) {
        let Some(Sent { mut outgoing, .. }) = self.sent.remove(place) else { return };
        let (topic, now) = (&outgoing.message.topic, Instant::now());
        if !refusal.may_pass() || (outgoing.failures >= MOST_FAILURES && !outgoing.is_urgent()) {
            on(Event::Unsent { topic, cause: &format!("the broker refused it: {refusal}") });
            return self.shared.queue.lock().settle(&outgoing);
        }
        on(Event::Trouble(Trouble::Deferred, &format!("the broker refused {topic} for now: {refusal}")));
        self.paused_until = Some(now + FIRST_RETRY);
        if !self.sent.iter().any(|later| outgoing.is_replaced_by(&later.outgoing)) {
            let due = now + doubled(FIRST_RETRY, outgoing.failures);
            (outgoing.id, outgoing.failures) = (0, outgoing.failures + 1);
            self.shared.queue.lock().send_again(outgoing, due);
        }
    }

    /// Fails if the broker has discarded a message. MQTT allows it to be sent again only on a new connection.
    pub fn audit(&mut self, codec: &mut Codec, on: &mut dyn FnMut(Event)) -> Result<()> {
        let now = Instant::now();
        self.shared.queue.lock().oldest_in_flight = self.sent.front().map(|oldest| oldest.outgoing.queued);
        let lost = self.unanswered();
        let Some(oldest) = self.sent.front_mut() else { return Ok(()) };
        let wait = self.wait.get_or_insert(Wait { since: now, is_audited: false, is_broker_alive: false });
        let (waited, patience) = (now - wait.since, doubled(PATIENCE, oldest.outgoing.failures));
        if waited > patience / 2 && !std::mem::replace(&mut wait.is_audited, true) {
            let id = oldest.outgoing.id;
            return self.ping(codec, Ping::Audit(id));
        } else if waited <= patience || !wait.is_broker_alive {
            return Ok(());
        }

        if lost > 1 && oldest.rate > 0 {
            self.pace.note_loss(oldest.rate, now);
        }
        let topic = &oldest.outgoing.message.topic;
        let pacing =
            self.pace.rate().map_or(String::new(), |rate| format!(", at {rate:.0} messages a second"));
        let cause = format!(
            "the broker has not acknowledged {topic} in {} s; it is sent again{pacing}",
            waited.as_secs()
        );
        on(Event::Trouble(Trouble::Stall, &cause));
        oldest.outgoing.failures += 1;
        if oldest.outgoing.failures > MOST_FAILURES && !oldest.outgoing.is_urgent() {
            on(Event::Unsent { topic, cause: "the broker never acknowledges it" });
            self.shared.queue.lock().settle(&oldest.outgoing);
            oldest.is_answered = true;
        }
        bail!("publishing has stalled")
    }

    fn unanswered(&self) -> usize {
        self.sent.iter().filter(|sent| !sent.is_answered).count()
    }

    /// Writes what may go now.
    pub fn encode(
        &mut self,
        codec: &mut Codec,
        terms: BrokerLimits,
        on: &mut dyn FnMut(Event),
    ) -> Result<()> {
        let now = Instant::now();
        self.paused_until.take_if(|until| *until <= now);
        let window = terms.in_flight.unwrap_or(1);
        let ordinary_window = window - (window / 2).min(URGENT_PLACES);
        while (self.sent.len() < window || self.unanswered() < window)
            && codec.output.len() < BUFFER
            && self.pings.len() < BATCHES
            && !self.trials.is_under_way()
            && self.pace.allows(now)
        {
            let mut queue = self.shared.queue.lock();
            let (is_slow, is_paused) = (
                self.pace.rate().is_some(),
                self.paused_until.is_some() || self.sent.len() >= ordinary_window,
            );
            let Some(outgoing) = self.on_trial.take().or_else(|| queue.pop(now, is_slow, is_paused)) else {
                break;
            };
            // The daemon's own messages have a lane too.
            let is_shared = queue.lane_count() > 2;
            drop(queue);
            self.publish(outgoing, codec, terms, now, on)?;
            self.in_batch = (self.in_batch + 1) % BATCH;
            if is_shared && self.in_batch == 0 {
                self.ping(codec, Ping::Plain)?;
            }
        }
        while let Some(action) = self.shared.due_action() {
            action();
        }
        Ok(())
    }

    fn publish(
        &mut self,
        mut outgoing: Outgoing,
        codec: &mut Codec,
        terms: BrokerLimits,
        now: Instant,
        on: &mut dyn FnMut(Event),
    ) -> Result<()> {
        let (message, size) = (&outgoing.message, size(&outgoing.message));
        let is_too_large = size > terms.largest_packet || message.topic.len() > usize::from(u16::MAX);
        let obstacle = is_too_large
            .then_some(Obstacle::Size)
            .or_else(|| self.trials.obstacle(&message.topic, size, now));
        if let Some(obstacle) = obstacle {
            on(Event::Unsent { topic: &message.topic, cause: &explain(&obstacle, size) });
            self.shared.queue.lock().settle(&outgoing);
            return Ok(());
        }
        let is_untried = self.trials.is_untried(&message.topic, size);
        if is_untried && self.trials.announce() {
            self.on_trial = Some(outgoing);
            return self.ping(codec, Ping::Trial);
        }
        let id = match outgoing.id {
            _ if !message.is_reliable || !terms.has_qos_1 => 0,
            0 => self.next_id(),
            earlier => earlier,
        };
        codec.publish(message, id, (id > 0 && outgoing.id > 0, message.is_retained && terms.retains))?;
        self.trials.note_sent(message, size);
        let rate = self.pace.note_sent(now);
        if id > 0 {
            outgoing.id = id;
            self.sent.push_back(Sent { outgoing, is_answered: false, rate });
        } else {
            self.shared.queue.lock().settle(&outgoing);
        }
        if is_untried { self.ping(codec, Ping::Trial) } else { Ok(()) }
    }
}

/// The queue outlasts a link.
impl Drop for Outbox {
    fn drop(&mut self) {
        self.disconnected();
    }
}
