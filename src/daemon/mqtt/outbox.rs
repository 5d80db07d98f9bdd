//! Keeps each reliable message until the broker has it, and finds those that it will never take.
//!
//! Under MQTT 3.1.1 a broker hangs up on a message that is too large, and does not say so. After a connection
//! has broken, each message larger than any that has passed is therefore sent alone, between two pings.

use super::codec::{Codec, Terms};
use super::{Event, Item, Message};
use anyhow::Result;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Every broker takes this many bytes.
const SMALL: usize = 1024;
/// After this long, a size that was refused is tried again.
const REFUSED_FOR: Duration = Duration::from_secs(3600);

/// Why a ping was sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Ping {
    Plain,
    Probe,
    Trial,
}

/// How far a message of untried size has got.
#[derive(Clone, Copy, Default, PartialEq)]
enum Trial {
    #[default]
    None,
    Announced,
    Cleared,
    Sent(usize),
}

#[derive(Default)]
pub struct Outbox {
    /// Each with the id under which it was sent before, or zero.
    waiting: VecDeque<(u16, Item)>,
    /// Sent, in order, each with the id that the broker has yet to acknowledge, or zero.
    sent: VecDeque<(u16, Item)>,
    last_id: u16,
    pub pings: VecDeque<Ping>,
    /// The largest size that the broker has taken, and the largest that it has been sent.
    proven: usize,
    offered: usize,
    is_wary: bool,
    trial: Trial,
    /// The size of a trial in which the connection broke, and the limit that a second one has set.
    suspect: Option<usize>,
    limit: Option<(usize, Instant)>,
}

fn size(message: &Message) -> usize {
    message.topic.len() + message.payload.len() + 16
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = Item>) {
        self.waiting.extend(items.into_iter().map(|item| (0, item)));
    }

    pub fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    pub fn ping(&mut self, codec: &mut Codec, why: Ping) -> Result<()> {
        self.pings.push_back(why);
        codec.ping()
    }

    pub fn pong(&mut self) -> Option<Ping> {
        let why = self.pings.pop_front()?;
        self.trial = match self.trial {
            trial if why != Ping::Trial => trial,
            Trial::Sent(size) => {
                self.proven = size;
                Trial::None
            }
            _ => Trial::Cleared,
        };
        Some(why)
    }

    /// A message keeps its id only within a session.
    pub fn connected(&mut self, has_session: bool, birth: Option<Message>) {
        for (id, _) in self.waiting.iter_mut().filter(|_| !has_session) {
            *id = 0;
        }
        if let Some(birth) = birth {
            self.waiting.push_front((0, Item::Message(birth)));
        }
    }

    pub fn disconnected(&mut self) {
        for (id, item) in
            self.sent.drain(..).rev().filter(|own| own.0 > 0 || !matches!(own.1, Item::Message(_)))
        {
            self.waiting.push_front((id, item));
        }
        self.pings.clear();
        self.is_wary |= self.offered > self.proven;
        if let Trial::Sent(size) = std::mem::take(&mut self.trial)
            && let Some(earlier) = self.suspect.replace(size).filter(|&earlier| earlier > self.proven)
        {
            // A plant's next results are of about the same size.
            let limit = (size.max(earlier) / 10 * 9).max(self.proven).max(SMALL);
            (self.limit, self.suspect) = (Some((limit, Instant::now())), None);
        }
    }

    pub fn acknowledged(&mut self, id: u16, refusal: Option<String>, on: &mut dyn FnMut(Event)) {
        let Some((awaited, Item::Message(message))) = self.sent.iter_mut().find(|sent| sent.0 == id) else {
            return;
        };
        (*awaited, self.proven) = (0, self.proven.max(size(message)));
        if let Some(refusal) = refusal {
            on(Event::Unsent { topic: &message.topic, cause: &format!("the broker refused it: {refusal}") });
        }
        while self.sent.front().is_some_and(|sent| sent.0 == 0) {
            if let Some((_, Item::Then(action))) = self.sent.pop_front() {
                action();
            }
        }
    }

    /// Writes what may go now. Returns whether it has come to a `Close` with nothing left on its way.
    pub fn encode(&mut self, codec: &mut Codec, terms: Terms, on: &mut dyn FnMut(Event)) -> Result<bool> {
        while self.sent.len() < terms.in_flight.unwrap_or(1)
            && matches!(self.trial, Trial::None | Trial::Cleared)
        {
            match self.waiting.pop_front() {
                None => break,
                Some((id, Item::Message(message))) => self.publish((id, message), codec, terms, on)?,
                Some((_, Item::Then(action))) if self.sent.is_empty() => action(),
                Some(then @ (_, Item::Then(_))) => self.sent.push_back(then),
                Some((_, Item::Ping)) => self.ping(codec, Ping::Plain)?,
                Some((_, Item::Close)) if self.sent.is_empty() => return Ok(true),
                Some(close @ (_, Item::Close)) => {
                    self.waiting.push_front(close);
                    break;
                }
            }
        }
        Ok(false)
    }

    fn publish(
        &mut self,
        (earlier, message): (u16, Message),
        codec: &mut Codec,
        terms: Terms,
        on: &mut dyn FnMut(Event),
    ) -> Result<()> {
        self.limit.take_if(|limit| limit.1.elapsed() > REFUSED_FOR);
        let (size, limit) =
            (size(&message), self.limit.map_or(terms.largest_packet, |own| own.0.min(terms.largest_packet)));
        if size > limit || message.topic.len() > usize::from(u16::MAX) {
            let cause = format!(
                "at {size} bytes it is too large for the broker; raise the broker's limit, or see `publish`"
            );
            on(Event::Unsent { topic: &message.topic, cause: &cause });
            return Ok(());
        }
        let is_untried = self.is_wary && size > self.proven.max(SMALL);
        if is_untried && self.trial == Trial::None {
            self.waiting.push_front((earlier, Item::Message(message)));
            self.trial = Trial::Announced;
            return self.ping(codec, Ping::Trial);
        }
        let id = match earlier {
            _ if !message.is_reliable || !terms.has_qos_1 => 0,
            0 => self.next_id(),
            earlier => earlier,
        };
        codec.publish(&message, id, (id > 0 && earlier > 0, message.is_retained && terms.retains))?;
        self.sent.extend((id > 0).then_some((id, Item::Message(message))));
        (self.offered, self.trial) =
            (self.offered.max(size), if is_untried { Trial::Sent(size) } else { Trial::None });
        if is_untried { self.ping(codec, Ping::Trial) } else { Ok(()) }
    }
}
