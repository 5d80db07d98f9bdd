//! Keeps a connection up.
//!
//! rumqttc's own event loop makes a system call for each packet, acknowledges a message before it
//! has been seen, and drops what is pending when the broker has no session. This loop does not.

use super::codec::{Codec, Packet, Terms};
use super::liveness::Liveness;
use super::outbox::{Outbox, Ping};
use super::{Age, Event, Flags, Item, Options, Sender, transport};
use crate::daemon::now;
use crate::daemon::throttle::Throttle;
use crate::ingest::{covers, merged};
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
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
/// Reliable messages on their way at once: what AWS IoT allows, and the most whatever is allowed.
const IN_FLIGHT: (usize, usize) = (100, 1000);
/// Whether the will is retained, and whether it has QoS 1. A broker that lacks either refuses the connection,
/// and under MQTT 3.1.1 cannot say why, so these are tried in turn.
const WILLS: [(bool, bool); 4] = [(true, true), (false, true), (true, false), (false, false)];

pub struct Link {
    options: Options,
    prompt: Receiver<Vec<Item>>,
    bulk: Receiver<Vec<Item>>,
    outbox: Outbox,
    /// The next of `WILLS`. A lesser one counts only if it passes twice, as a broker may just have been starting.
    will: usize,
    passed_once: Option<usize>,
    flags: Arc<Flags>,
}

/// What lasts as long as one connection.
struct Session {
    codec: Codec,
    terms: Option<Terms>,
    liveness: Liveness,
    /// The subscriptions that are unanswered.
    unanswered: Vec<(u16, Vec<String>)>,
    is_refused: bool,
    is_closing: bool,
    /// In pulses.
    silent_for: u32,
    pinged_ago: u32,
}

impl Link {
    pub fn new(options: Options) -> (Sender, Self) {
        let ((to_prompt, prompt), (to_bulk, bulk), flags) =
            (channel(16), channel(2), Arc::<Flags>::default());
        let sender = Sender { queue: to_prompt, bulk: to_bulk, flags: flags.clone() };
        (sender, Self { options, prompt, bulk, outbox: Outbox::default(), will: 0, passed_once: None, flags })
    }

    /// Keeps the link up until it is closed. `on` must not wait: the keep-alive runs here too.
    pub async fn run(mut self, mut on: impl FnMut(Event)) {
        let (mut backoff, mut throttle) = (BACKOFF.0, Throttle::default());
        loop {
            let (start, passed) = (Instant::now(), self.passed_once);
            let Err(error) = self.connection(&mut on).await else { return };
            on(Event::Disconnected);
            self.outbox.disconnected();
            if self.passed_once.is_some() && passed.is_none() {
                backoff = BACKOFF.0;
                continue;
            } else if throttle.admit(now()).is_some() {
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
        let (will, codec) = (self.will, Codec::new(&self.options, WILLS[self.will])?);
        self.will = if self.options.will.is_some() { (will + 1) % WILLS.len() } else { 0 };
        let mut session = Session {
            codec,
            terms: None,
            liveness: Liveness::new(false, now()),
            unanswered: Vec::new(),
            is_refused: false,
            is_closing: false,
            silent_for: 0,
            pinged_ago: 0,
        };
        let (mut pulses, mut is_flushed) =
            (tokio::time::interval(Duration::from_secs(1) / PULSES_A_SECOND), true);
        pulses.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.encode_waiting(&mut session, on)?;
            let has_room =
                session.terms.is_some() && self.outbox.is_empty() && session.codec.output.len() < BUFFER;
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
                    let outcome = self.take_input(&mut session, will, on);
                    on(Event::Drained);
                    outcome?;
                    if session.codec.output.is_empty() {
                        transport::acknowledge_now(&socket);
                    }
                }
                written = write, if !is_flushed => is_flushed = written.map_err(transport::explain)?,
                Some(items) = self.prompt.recv(), if has_room => {
                    self.outbox.extend(items);
                    self.outbox.extend(std::iter::from_fn(|| self.prompt.try_recv().ok()).take(16).flatten());
                }
                Some(items) = self.bulk.recv(), if has_room && self.outbox.pings.len() < BULK_IN_FLIGHT => {
                    self.outbox.extend(items.into_iter().chain([Item::Ping]));
                }
                _ = pulses.tick() => self.pulse(&mut session, on)?,
            }
        }
    }

    fn pulse(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        let keep_alive = PULSES_A_SECOND * u32::from(session.terms.unwrap_or_default().keep_alive_seconds);
        (session.silent_for, session.pinged_ago) = (session.silent_for + 1, session.pinged_ago + 1);
        ensure!(session.silent_for <= keep_alive * 3 / 2, "the broker has stopped answering");
        session.liveness.wake(false, now());
        if session.terms.is_none() || session.is_closing {
            return Ok(());
        } else if !self.flags.is_deaf.load(SeqCst) {
            on(Event::Pulse);
        }
        let is_idle = session.pinged_ago >= keep_alive / 2;
        let probes = session.liveness.probes(self.flags.wants_proof.swap(false, SeqCst) || is_idle, now());
        if probes || is_idle {
            session.pinged_ago = 0;
            self.outbox.ping(&mut session.codec, if probes { Ping::Probe } else { Ping::Plain })?;
        }
        Ok(())
    }

    fn take_input(&mut self, session: &mut Session, will: usize, on: &mut impl FnMut(Event)) -> Result<()> {
        session.silent_for = 0;
        session.liveness.wake(true, now());
        while let Some(packet) = session.codec.read()? {
            let (mut to_acknowledge, is_deaf) = (0, self.flags.is_deaf.load(SeqCst));
            match packet {
                Packet::Publish { .. } | Packet::Oversized { .. } if is_deaf => {}
                Packet::Publish { topic, payload, id, is_retained } => {
                    let waited = if session.liveness.is_behind() { Age::Queued } else { Age::Fresh };
                    on(Event::Message {
                        topic: &topic,
                        payload: &payload,
                        age: if is_retained { Age::Retained } else { waited },
                    });
                    to_acknowledge = id;
                }
                Packet::Oversized { topic, bytes, id } => {
                    on(Event::Oversized { topic: &topic, bytes });
                    to_acknowledge = id;
                }
                Packet::Acknowledged { id, refusal } => self.outbox.acknowledged(id, refusal, on),
                Packet::Accepted(terms) => self.greet(session, terms, will, on)?,
                Packet::Subscribed { id, granted } => self.subscribed(session, id, &granted, on)?,
                Packet::Pong => {
                    if self.outbox.pong() == Some(Ping::Probe)
                        && let Some(time) = session.liveness.answered(now()).filter(|_| !is_deaf)
                    {
                        on(Event::CaughtUp(time));
                    }
                }
                Packet::Other if session.terms.is_none() => bail!("the other end does not speak MQTT"),
                Packet::Other => {}
            }
            if to_acknowledge > 0 && !session.is_closing {
                session.liveness.count_reliable();
                session.codec.acknowledge(to_acknowledge)?;
            }
        }
        Ok(())
    }

    fn greet(
        &mut self,
        session: &mut Session,
        mut terms: Terms,
        will: usize,
        on: &mut impl FnMut(Event),
    ) -> Result<()> {
        self.will = 0;
        if self.passed_once.take() != Some(will) && will > 0 {
            self.passed_once = Some(will);
            bail!("the broker takes only a plainer last will");
        }
        info!(broker = %self.options.broker, "connected");
        (terms.retains, terms.has_qos_1) = (terms.retains && WILLS[will].0, terms.has_qos_1 && WILLS[will].1);
        if !terms.retains {
            warn!("the broker keeps no retained messages, so a new subscriber sees no standing alarms");
        }
        if !terms.has_qos_1 {
            warn!("the broker has no QoS 1, so readings and alarms can be lost when the connection breaks");
        }
        let in_flight =
            [terms.in_flight, self.options.in_flight.map(usize::from)].into_iter().flatten().min();
        terms.in_flight = Some(in_flight.unwrap_or(IN_FLIGHT.0).clamp(1, IN_FLIGHT.1));
        (session.terms, session.liveness) = (Some(terms), Liveness::new(terms.has_session, now()));
        self.outbox.connected(terms.has_session, self.options.birth.clone());

        let filters = merged(&self.options.filters);
        self.subscribe(session, &filters)?;
        let earlier = [&self.options.earlier_filters[..], &merged(&self.options.earlier_filters)].concat();
        let mut stale: Vec<String> = earlier
            .into_iter()
            .filter(|own| terms.has_session && filters.binary_search(own).is_err())
            .collect();
        stale.sort_unstable();
        stale.dedup();
        for some in stale.chunks(FILTERS_AT_ONCE) {
            session.codec.unsubscribe(some, self.outbox.next_id())?;
        }
        on(Event::Connected);
        if session.unanswered.is_empty() {
            on(Event::Subscribed { is_whole: true });
        }
        Ok(())
    }

    fn subscribe(&mut self, session: &mut Session, filters: &[String]) -> Result<()> {
        for some in filters.chunks(FILTERS_AT_ONCE) {
            let id = self.outbox.next_id();
            session.codec.subscribe(some, self.options.is_reliable, id)?;
            session.unanswered.push((id, some.to_vec()));
        }
        Ok(())
    }

    fn subscribed(
        &mut self,
        session: &mut Session,
        id: u16,
        granted: &[bool],
        on: &mut impl FnMut(Event),
    ) -> Result<()> {
        let Some(place) = session.unanswered.iter().position(|request| request.0 == id) else {
            return Ok(());
        };
        for (filter, _) in session.unanswered.remove(place).1.iter().zip(granted).filter(|own| !own.1) {
            if self.options.filters.contains(filter) {
                error!(filter, "the broker refused the subscription; check its access rules");
                session.is_refused = true;
            } else {
                // The access rules may allow the filters that were merged into it.
                let parts: Vec<String> =
                    self.options.filters.iter().filter(|own| covers(filter, own)).cloned().collect();
                self.subscribe(session, &parts)?;
            }
        }
        if session.unanswered.is_empty() {
            on(Event::Subscribed { is_whole: !session.is_refused });
        }
        Ok(())
    }

    fn encode_waiting(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        let Some(terms) = session.terms else { return Ok(()) };
        while !session.is_closing && self.outbox.encode(&mut session.codec, terms, on)? {
            if let Ok(items) = self.bulk.try_recv() {
                self.outbox.extend(items.into_iter().chain([Item::Close]));
            } else {
                session.is_closing = true;
                session.codec.disconnect()?;
            }
        }
        Ok(())
    }
}
