//! Keeps a connection up.
//!
//! rumqttc gives us its codecs, but its client cannot do this job. It hides MQTT 5's refusals from the caller, and
//! drops the connection at a reason or a packet size that it does not expect. It sends in one queue, with no time limit
//! on an acknowledgement. And it has no ping on demand, by which we learn that all has come before closing a tick.

use super::codec::{BrokerLimits, Codec, ConnectionRefused, Grant, Packet};
use super::liveness::Liveness;
use super::outbox::{BUFFER, Outbox, Ping};
use super::wills::WillSearch;
use super::{Age, Event, Message, Options, Sender, Shared, Trouble, transport};
use crate::daemon::now;
use crate::daemon::throttle::Throttle;
use crate::ingest::{covers, merged, widened};
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tracing::{error, info, warn};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(10);
const PULSES_A_SECOND: u32 = 20;
/// While a plainer will is being confirmed, attempts are at least this far apart. AWS IoT allows one a second.
const CONFIRMING_PAUSE: Duration = Duration::from_millis(1200);
/// Readiness waits up to this many pulses for the end of a backlog, as readings with no time are not used before it.
const READY_WITHIN: u32 = PULSES_A_SECOND;
/// Some brokers take no more in one packet.
const FILTERS_AT_ONCE: usize = 8;
/// Reliable messages on their way at once. The default is what AWS IoT allows.
const DEFAULT_IN_FLIGHT: usize = 100;
const MOST_IN_FLIGHT: usize = 1000;

pub struct Link {
    options: Options,
    shared: Arc<Shared>,
    outbox: Outbox,
    wills: WillSearch,
    /// It makes the will of each connection, where those differ.
    fresh_will: Option<Box<dyn FnMut() -> Message + Send>>,
    /// Whether the broker should have a session for us.
    has_session: bool,
}

/// What lasts as long as one connection.
struct Session {
    codec: Codec,
    terms: Option<BrokerLimits>,
    liveness: Liveness,
    /// The subscriptions that are unanswered.
    unanswered: Vec<(u16, Vec<String>)>,
    is_refused: bool,
    is_closing: bool,
    /// What has been told: that the subscriptions are answered, and whether there is a backlog.
    is_subscribed: bool,
    is_behind: Option<bool>,
    /// In pulses.
    age: u32,
    silent_for: u32,
    pinged_ago: u32,
}

impl Link {
    /// It sends what `sender` has, also from an earlier link.
    pub fn new(options: Options, sender: &Sender) -> Self {
        let shared = sender.shared.clone();
        shared.is_deaf.store(false, SeqCst);
        shared.is_closing.store(false, SeqCst);
        Self {
            outbox: Outbox::new(shared.clone(), options.most_rate),
            has_session: !options.earlier_filters.is_empty(),
            wills: WillSearch::default(),
            fresh_will: None,
            options,
            shared,
        }
    }

    pub fn with_fresh_wills(self, will: impl FnMut() -> Message + Send + 'static) -> Self {
        Self { fresh_will: Some(Box::new(will)), ..self }
    }

    /// Keeps the link up until it is closed. `on` must not wait: the keep-alive runs here too.
    pub async fn run(mut self, mut on: impl FnMut(Event)) {
        let (mut backoff, mut throttle) = (FIRST_BACKOFF, Throttle::default());
        loop {
            let start = Instant::now();
            let Err(error) = self.connection(&mut on).await else { return };
            on(Event::Disconnected);
            let was_trial = self.outbox.disconnected();
            if self.wills.is_confirming() {
                tokio::time::sleep(backoff.max(CONFIRMING_PAUSE)).await;
                continue;
            } else if throttle.admit(now()).is_some() {
                warn!(broker = %self.options.broker, "no connection, retrying: {error:#}");
            }
            // A link that drops at once, as with a shared client id, keeps backing off. Each trial is a step forward.
            backoff =
                if was_trial || start.elapsed() > 2 * LONGEST_BACKOFF { FIRST_BACKOFF } else { backoff };
            tokio::time::sleep(backoff).await;
            backoff = LONGEST_BACKOFF.min(backoff * 3 / 2);
        }
    }

    async fn connection(&mut self, on: &mut impl FnMut(Event)) -> Result<()> {
        let connecting = tokio::time::timeout(LONGEST_BACKOFF, transport::connect(&self.options));
        let (stream, socket) = connecting.await.context("the broker did not answer")??;
        if let Some(will) = &mut self.fresh_will {
            self.options.will = Some(will());
        }
        let mut session = Session {
            codec: Codec::new(&self.options, self.wills.next())?,
            terms: None,
            liveness: Liveness::new(false, None, now()),
            unanswered: Vec::new(),
            is_refused: false,
            is_closing: false,
            is_subscribed: false,
            is_behind: None,
            age: 0,
            silent_for: 0,
            pinged_ago: 0,
        };
        let outcome = self.converse(stream, &socket, &mut session, on).await;
        match &outcome {
            _ if session.terms.is_some() => self.options.away_since = Some(session.liveness.last_heard()),
            Err(error) if self.options.will.is_some() && !error.is::<ConnectionRefused>() => {
                self.wills.note_failure()
            }
            _ => {}
        }
        outcome
    }

    async fn converse(
        &mut self,
        stream: impl AsyncRead + AsyncWrite,
        socket: &socket2::Socket,
        session: &mut Session,
        on: &mut impl FnMut(Event),
    ) -> Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut pulses, mut is_flushed) =
            (tokio::time::interval(Duration::from_secs(1) / PULSES_A_SECOND), true);
        pulses.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.encode_waiting(session, on)?;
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
                    let outcome = self.take_input(session, on);
                    on(Event::Drained);
                    outcome?;
                    if session.codec.output.is_empty() {
                        transport::acknowledge_now(socket);
                    }
                }
                written = write, if !is_flushed => is_flushed = written.map_err(transport::explain)?,
                () = self.shared.has_news.notified() => {}
                _ = pulses.tick() => self.pulse(session, on)?,
            }
        }
    }

    fn pulse(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        let stated = session.terms.and_then(|terms| terms.keep_alive_seconds);
        let keep_alive = PULSES_A_SECOND * u32::from(stated.unwrap_or(self.options.keep_alive_seconds));
        (session.silent_for, session.pinged_ago) = (session.silent_for + 1, session.pinged_ago + 1);
        ensure!(session.silent_for <= keep_alive * 3 / 2, "the broker has stopped answering");
        session.liveness.wake(false, now());
        if session.terms.is_none() || session.is_closing {
            return Ok(());
        }
        session.age = session.age.saturating_add(1);
        self.outbox.audit(&mut session.codec, on)?;
        if !self.shared.is_deaf.load(SeqCst) {
            session.tell_changes(on);
            on(Event::Pulse);
        }
        let is_idle = session.pinged_ago >= keep_alive / 2;
        let should_probe =
            session.liveness.should_probe(self.shared.wants_proof.swap(false, SeqCst) || is_idle, now());
        if should_probe || is_idle {
            session.pinged_ago = 0;
            self.outbox.ping(&mut session.codec, if should_probe { Ping::Probe } else { Ping::Plain })?;
        }
        Ok(())
    }

    fn take_input(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        session.silent_for = 0;
        session.liveness.wake(true, now());
        while let Some(packet) = session.codec.read()? {
            let (mut to_acknowledge, is_deaf) = (0, self.shared.is_deaf.load(SeqCst));
            match packet {
                Packet::Publish { .. } | Packet::Oversized { .. } if is_deaf => {}
                Packet::Publish { topic, payload, id, is_retained } => {
                    if id > 0 && !is_retained {
                        session.liveness.count_reliable(&topic, now());
                    }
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
                Packet::Accepted(terms) => self.greet(session, terms, on)?,
                Packet::Subscribed { id, grants } => self.subscribed(session, id, &grants, on)?,
                Packet::Pong => {
                    if self.shared.has_seen_stored.swap(false, SeqCst) {
                        session.liveness.note_stored(now());
                    }
                    if self.outbox.pong() == Some(Ping::Probe)
                        && let Some(time) = session.liveness.answered(now())
                        && !is_deaf
                    {
                        session.tell_changes(on);
                        on(Event::CaughtUp(time));
                    }
                }
                Packet::Other if session.terms.is_none() => bail!("the other end does not speak MQTT"),
                Packet::Other => {}
            }
            if to_acknowledge > 0 && !session.is_closing {
                session.codec.acknowledge(to_acknowledge)?;
            }
        }
        Ok(())
    }

    fn greet(
        &mut self,
        session: &mut Session,
        mut terms: BrokerLimits,
        on: &mut impl FnMut(Event),
    ) -> Result<()> {
        let will = self.wills.next();
        if self.options.is_persistent && self.has_session && !terms.has_session {
            let cause = "the broker has forgotten our session, and with it any readings that it had queued";
            on(Event::Trouble(Trouble::SessionLost, cause));
            self.has_session = false;
        }
        if !self.wills.note_success() {
            bail!(ConnectionRefused("the broker takes only a plainer last will".into()));
        }
        self.has_session = true;
        info!(broker = %self.options.broker, "connected");
        terms.retains &= will.is_retained;
        terms.has_qos_1 &= will.has_qos_1;
        if !terms.retains {
            warn!("the broker keeps no retained messages, so a new subscriber sees no standing alarms");
        }
        if !terms.has_qos_1 {
            warn!("the broker has no QoS 1, so readings and alarms can be lost when the connection breaks");
        }
        let in_flight =
            [terms.in_flight, self.options.in_flight.map(usize::from)].into_iter().flatten().min();
        terms.in_flight = Some(in_flight.unwrap_or(DEFAULT_IN_FLIGHT).clamp(1, MOST_IN_FLIGHT));
        (session.terms, session.liveness) =
            (Some(terms), Liveness::new(terms.has_session, self.options.away_since, now()));
        if session.liveness.should_probe(false, now()) {
            self.outbox.ping(&mut session.codec, Ping::Probe)?;
        }
        self.outbox.connected(terms.has_session, self.options.birth.clone());

        let Options { filters, earlier_filters, most_filters, .. } = &self.options;
        let (filters, earlier) = (widened(filters, *most_filters), merged(earlier_filters));
        let earlier = [&earlier_filters[..], &widened(&earlier, *most_filters), &earlier].concat();
        let mut stale: Vec<String> = earlier
            .into_iter()
            .filter(|filter| terms.has_session && filters.binary_search(filter).is_err())
            .collect();
        stale.sort_unstable();
        stale.dedup();
        for some in stale.chunks(FILTERS_AT_ONCE) {
            session.codec.unsubscribe(some, self.outbox.next_id())?;
        }
        // Only now, as a broker may count the old filters against its limit.
        self.subscribe(session, &filters)?;
        on(Event::Connected);
        session.tell_changes(on);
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
        grants: &[Grant],
        on: &mut impl FnMut(Event),
    ) -> Result<()> {
        let Some(place) = session.unanswered.iter().position(|request| request.0 == id) else {
            return Ok(());
        };
        let (_, filters) = session.unanswered.remove(place);
        let wants_qos_1 = self.options.is_reliable && session.terms.is_some_and(|terms| terms.has_qos_1);
        for (filter, &grant) in filters.iter().zip(grants) {
            if grant == Grant::AtMostOnce && wants_qos_1 {
                let cause = format!("the broker granted {filter} only at QoS 0, so its readings can be lost");
                on(Event::Trouble(Trouble::Downgrade, &cause));
            } else if grant != Grant::Refused {
                continue;
            } else if self.is_needed(filter) {
                error!(filter, "the broker refused the subscription; check its access rules");
                session.is_refused = true;
            } else {
                // The access rules may allow the filters that were merged into it.
                let parts: Vec<String> = self
                    .options
                    .filters
                    .iter()
                    .filter(|&part| part != filter && covers(filter, part))
                    .cloned()
                    .collect();
                self.subscribe(session, &parts)?;
            }
        }
        session.tell_changes(on);
        Ok(())
    }

    /// A filter that ends in `#`, beside its twin that ends in `+`, serves only the brokers that take a dot for a level.
    fn is_needed(&self, filter: &String) -> bool {
        let twin = filter.strip_suffix("/#").map(|parent| format!("{parent}/+"));
        self.options.filters.contains(filter)
            && !twin.is_some_and(|twin| self.options.filters.contains(&twin))
    }

    fn encode_waiting(&mut self, session: &mut Session, on: &mut impl FnMut(Event)) -> Result<()> {
        let Some(terms) = session.terms else { return Ok(()) };
        if session.is_closing {
            return Ok(());
        }
        self.outbox.encode(&mut session.codec, terms, on)?;
        if self.shared.is_closing.load(SeqCst) && self.outbox.is_done() {
            session.is_closing = true;
            session.codec.disconnect()?;
        }
        Ok(())
    }
}

impl Session {
    fn tell_changes(&mut self, on: &mut impl FnMut(Event)) {
        let is_behind = self.liveness.is_behind();
        if self.is_behind.replace(is_behind) != Some(is_behind) {
            on(Event::Backlog { is_over: !is_behind });
        }
        if !self.is_subscribed && self.unanswered.is_empty() && (!is_behind || self.age > READY_WITHIN) {
            self.is_subscribed = true;
            on(Event::Subscribed { is_whole: !self.is_refused });
        }
    }
}
