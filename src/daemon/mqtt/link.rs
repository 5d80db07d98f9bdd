//! Keeps a connection up, and keeps each reliable message until the broker has it.
//!
//! rumqttc's own event loop makes a system call for each packet, acknowledges a message before it
//! has been seen, and drops what is pending when the broker has no session. This loop does not.

use super::codec::{Codec, Packet, Terms};
use super::{Event, Item, Options, Sender, transport};
use crate::daemon::throttle::Throttle;
use crate::ingest::now;
use anyhow::{Context, Result, bail, ensure};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::{Receiver, channel};
use tracing::{error, info, warn};

const BACKOFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));
const PULSES_A_SECOND: u32 = 20;
const BUFFER: usize = 64 << 10;
/// Some brokers take no more in one packet.
const FILTERS_AT_ONCE: usize = 8;
/// Bulk batches on their way to the broker. A ping after each tells when it has been dealt with.
const BULK_IN_FLIGHT: usize = 8;

pub struct Link {
    options: Options,
    prompt: Receiver<Vec<Item>>,
    bulk: Receiver<Vec<Item>>,
    waiting: VecDeque<Item>,
    /// Sent, in order, each with the id that the broker has yet to acknowledge, or zero.
    sent: VecDeque<(u16, Item)>,
    last_id: u16,
    throttle: Throttle,
    is_deaf: Arc<AtomicBool>,
}

/// What lasts as long as one connection.
struct Session {
    codec: Codec,
    terms: Option<Terms>,
    /// The subscriptions that are unanswered, each with its first filter.
    unanswered: Vec<(u16, usize)>,
    is_refused: bool,
    pings: usize,
    is_closing: bool,
}

impl Link {
    pub fn new(options: Options) -> (Sender, Self) {
        let ((to_prompt, prompt), (to_bulk, bulk)) = (channel(16), channel(2));
        let (waiting, sent) = Default::default();
        let link = Self {
            options,
            prompt,
            bulk,
            waiting,
            sent,
            last_id: 0,
            throttle: Throttle::default(),
            is_deaf: Arc::default(),
        };
        (Sender { queue: to_prompt, bulk: to_bulk, is_deaf: link.is_deaf.clone() }, link)
    }

    /// Keeps the link up until it is closed. `on` must not wait: the keep-alive runs here too.
    pub async fn run(mut self, mut on: impl FnMut(Event)) {
        let mut backoff = BACKOFF.0;
        loop {
            let start = Instant::now();
            let Err(error) = self.connection(&mut on).await else { return };
            on(Event::Disconnected);
            self.sent.drain(..).rev().for_each(|(_, item)| self.waiting.push_front(item));
            if self.throttle.admit(now()).is_some() {
                warn!(broker = %self.options.broker, "no connection, retrying: {error:#}");
            }
            // A link that drops at once, as with a shared client id, keeps backing off.
            backoff = if start.elapsed() > 2 * BACKOFF.1 { BACKOFF.0 } else { backoff };
            tokio::time::sleep(backoff).await;
            backoff = BACKOFF.1.min(backoff * 3 / 2);
        }
    }

    async fn connection(&mut self, on: &mut impl FnMut(Event)) -> Result<()> {
        let connecting = tokio::time::timeout(BACKOFF.1, transport::connect(&self.options));
        let (stream, socket) = connecting.await.context("the broker did not answer")??;
        let (mut reader, mut writer) = tokio::io::split(stream);
        let codec = Codec::new(&self.options)?;
        let mut session = Session {
            codec,
            terms: None,
            unanswered: Vec::new(),
            is_refused: false,
            pings: 0,
            is_closing: false,
        };
        let (mut pulses, mut is_flushed) =
            (tokio::time::interval(Duration::from_secs(1) / PULSES_A_SECOND), true);
        pulses.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (mut silent_for, mut pinged_ago) = (0u32, 0u32);
        loop {
            self.encode_waiting(&mut session)?;
            let has_room =
                session.terms.is_some() && self.waiting.is_empty() && session.codec.output.len() < BUFFER;
            let Codec { input, output, .. } = &mut session.codec;
            input.reserve(BUFFER);
            is_flushed &= output.is_empty();
            let write = async {
                if output.is_empty() {
                    writer.flush().await.map(|()| true)
                } else {
                    writer.write_buf(output).await.map(|_| false)
                }
            };
            tokio::select! {
                           read = reader.read_buf(input) => {
                               // Reading on until the broker hangs up lets it take in all that was sent.
                               if session.is_closing && !matches!(read, Ok(1..)) {
                                   return Ok(());
                               }
                               ensure!(read.map_err(transport::explain)? > 0, "the broker closed the connection");
                               silent_for = 0;
                               let outcome = self.take_input(&mut session, on);
                               on(Event::Drained);
                               outcome?;
                               if session.codec.output.is_empty() {
                                   transport::acknowledge_now(&socket);
                               }
                           }
                           written = write, if !is_flushed => is_flushed = written.map_err(transport::explain)?,
                           Some(items) = self.prompt.recv(), if has_room => {
                               self.waiting.extend(items);
                               self.waiting.extend(std::iter::from_fn(|| self.prompt.try_recv().ok()).take(16).flatten());
                           }
                           Some(items) = self.bulk.recv(), if has_room && session.pings < BULK_IN_FLIGHT => {
                               self.waiting.extend(items.into_iter().chain([Item::Ping]));
                           }
                           _ = pulses.tick() => {
                               if session.terms.is_some() && !self.is_deaf.load(Ordering::SeqCst) {
            on(Event::Pulse);
            }
                               let keep_alive = PULSES_A_SECOND * u32::from(session.terms.unwrap_or_default().keep_alive_seconds);
                               (silent_for, pinged_ago) = (silent_for + 1, pinged_ago + 1);
                               ensure!(silent_for <= keep_alive * 3 / 2, "the broker has stopped answering");
                               if pinged_ago >= keep_alive / 2 && session.terms.is_some() && !session.is_closing {
                                   (pinged_ago, session.pings) = (0, session.pings + 1);
                                   session.codec.ping()?;
                               }
                           }
                       }
        }
    }

    fn take_input(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        while let Some(packet) = session.codec.read()? {
            let mut to_acknowledge = 0;
            match packet {
                Packet::Publish { .. } | Packet::Oversized { .. } if self.is_deaf.load(Ordering::SeqCst) => {}
                Packet::Publish { topic, payload, id, is_retained } => {
                    on(Event::Message { topic: &topic, payload: &payload, is_retained });
                    to_acknowledge = id;
                }
                Packet::Oversized { topic, bytes, id } => {
                    on(Event::Oversized { topic: &topic, bytes });
                    to_acknowledge = id;
                }
                Packet::Acknowledged { id, refusal } => self.acknowledged(id, refusal),
                Packet::Accepted(terms) => {
                    info!(broker = %self.options.broker, "connected");
                    session.terms = Some(terms);
                    self.greet(session)?;
                    on(Event::Connected { has_session: terms.has_session });
                    session.unanswered.is_empty().then(|| on(Event::Subscribed));
                }
                Packet::Subscribed { id, granted } => {
                    let Some(place) = session.unanswered.iter().position(|request| request.0 == id) else {
                        continue;
                    };
                    let filters = &self.options.filters[session.unanswered.remove(place).1..];
                    for (filter, _) in filters.iter().zip(granted).filter(|(_, is_granted)| !is_granted) {
                        error!(filter, "the broker refused the subscription; check its access rules");
                        session.is_refused = true;
                    }
                    (session.unanswered.is_empty() && !session.is_refused).then(|| on(Event::Subscribed));
                }
                Packet::Pong => session.pings = session.pings.saturating_sub(1),
                Packet::Other if session.terms.is_none() => bail!("the other end does not speak MQTT"),
                Packet::Other => {}
            }
            if to_acknowledge > 0 && !session.is_closing {
                session.codec.acknowledge(to_acknowledge)?;
            }
        }
        Ok(())
    }

    fn greet(&mut self, session: &mut Session) -> Result<()> {
        for first in (0..self.options.filters.len()).step_by(FILTERS_AT_ONCE) {
            let (id, filters) = (self.next_id(), &self.options.filters[first..]);
            session.codec.subscribe(
                &filters[..filters.len().min(FILTERS_AT_ONCE)],
                self.options.is_reliable,
                id,
            )?;
            session.unanswered.push((id, first));
        }
        self.options.birth.iter().for_each(|birth| self.waiting.push_front(Item::Message(birth.clone())));
        Ok(())
    }

    fn acknowledged(&mut self, id: u16, refusal: Option<String>) {
        let Some((awaited, item)) = self.sent.iter_mut().find(|sent| sent.0 == id) else { return };
        *awaited = 0;
        if let (Some(refusal), Item::Message(message)) = (refusal, item)
            && self.throttle.admit(now()).is_some()
        {
            error!(topic = message.topic, "the broker refused a message: {refusal}");
        }
        while self.sent.front().is_some_and(|sent| sent.0 == 0) {
            if let Some((_, Item::Then(action))) = self.sent.pop_front() {
                action();
            }
        }
    }

    fn encode_waiting(&mut self, session: &mut Session) -> Result<()> {
        let Some(terms) = session.terms else { return Ok(()) };
        while !session.is_closing && self.sent.len() < terms.in_flight {
            match self.waiting.pop_front() {
                None => break,
                Some(Item::Message(message)) => {
                    let bytes = message.topic.len() + message.payload.len() + 16;
                    if bytes > terms.largest_packet || message.topic.len() > usize::from(u16::MAX) {
                        self.throttle
                            .admit(now())
                            .inspect(|_| error!(topic = message.topic, bytes, "too large for the broker"));
                        continue;
                    }
                    let id = if message.is_reliable { self.next_id() } else { 0 };
                    session.codec.publish(&message, id)?;
                    self.sent.extend(message.is_reliable.then_some((id, Item::Message(message))));
                }
                Some(Item::Then(action)) if self.sent.is_empty() => action(),
                Some(then @ Item::Then(_)) => self.sent.push_back((0, then)),
                Some(Item::Ping) => {
                    session.pings += 1;
                    session.codec.ping()?;
                }
                Some(Item::Close) if self.sent.is_empty() && self.bulk.is_empty() => {
                    session.is_closing = true;
                    session.codec.disconnect()?;
                }
                Some(Item::Close) => match self.bulk.try_recv() {
                    Ok(items) => self.waiting.extend(items.into_iter().chain([Item::Close])),
                    Err(_) => {
                        self.waiting.push_front(Item::Close);
                        break;
                    }
                },
            }
        }
        Ok(())
    }

    fn next_id(&mut self) -> u16 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }
}
