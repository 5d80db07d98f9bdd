//! The link to the broker. No other module knows the MQTT client.

use super::throttle::Throttle;
use rumqttc::{
    AsyncClient, EventLoop, Incoming, LastWill, MqttOptions, NetworkOptions, Outgoing, QoS, Request,
    SubscribeFilter, SubscribeReasonCode,
};
use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;
use tracing::{error, info, warn};

const KEEP_ALIVE: Duration = Duration::from_secs(20);
const BACKOFF: (Duration, Duration) = (Duration::from_millis(100), Duration::from_secs(10));
/// MQTT's own limit. A lower one would make an oversized message break the connection.
const LARGEST_PACKET: usize = 268_435_455;
/// Short, so that a small plant's result never queues behind many of a large one's messages.
const QUEUED: usize = 64;
const IN_FLIGHT: u16 = 1000;
/// Some brokers take no more in one packet.
const FILTERS_AT_ONCE: usize = 8;

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Broker {
    pub host: String,
    pub port: u16,
}

impl TryFrom<String> for Broker {
    type Error = String;

    fn try_from(url: String) -> Result<Self, String> {
        if url.contains('@') {
            return Err("the broker's address holds a login; set `username` and `password` instead".into());
        }
        let (scheme, address) = url.split_once("://").unwrap_or(("mqtt", &url));
        let address = address.trim_end_matches('/');
        let (host, port) =
            address.rsplit_once(':').filter(|_| !address.ends_with(']')).unwrap_or((address, "1883"));
        match (scheme, port.parse()) {
            ("mqtt" | "tcp", Ok(port)) if !host.is_empty() && !host.contains(['/', ' ']) => {
                Ok(Self { host: host.into(), port })
            }
            _ => Err(format!("`{url}` is not a broker address; write mqtt://HOST:PORT")),
        }
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "mqtt://{}:{}", self.host, self.port)
    }
}

#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    pub payload: Vec<u8>,
    /// QoS 1 as opposed to 0.
    pub is_reliable: bool,
    pub is_retained: bool,
}

impl Message {
    pub fn new(topic: String, payload: Vec<u8>, is_reliable: bool) -> Self {
        Self { topic, payload, is_reliable, is_retained: false }
    }

    pub fn retained(topic: String, payload: Vec<u8>) -> Self {
        Self { topic, payload, is_reliable: true, is_retained: true }
    }
}

pub struct Options {
    pub broker: Broker,
    pub client_id: String,
    pub login: Option<(String, String)>,
    pub filters: Vec<String>,
    pub is_reliable: bool,
    /// Published at each connection, and by the broker when one is lost.
    pub birth: Option<Message>,
    pub will: Option<Message>,
}

impl Options {
    pub fn new(broker: Broker, client_id: String) -> Self {
        Self {
            broker,
            client_id,
            login: None,
            filters: Vec::new(),
            is_reliable: true,
            birth: None,
            will: None,
        }
    }
}

pub enum Event<'a> {
    Connected,
    /// The broker has granted every filter.
    Subscribed,
    Disconnected,
    Message {
        topic: &'a str,
        payload: &'a [u8],
        is_retained: bool,
    },
    /// Everything that has been read from the network has been passed on.
    Drained,
}

/// Sending waits while the link is down or busy, so nothing is dropped here.
#[derive(Clone)]
pub struct Sender {
    client: AsyncClient,
    runtime: Handle,
}

impl Sender {
    pub async fn send(&self, message: Message) {
        let Message { topic, payload, is_reliable, is_retained } = message;
        if topic.len() > usize::from(u16::MAX) || topic.len() + payload.len() + 16 > LARGEST_PACKET {
            return error!(topic, "the message is too large for MQTT");
        }
        // Topics are escaped, so this fails only once the link has closed.
        let _ = self.client.publish(topic, qos(is_reliable), is_retained, payload).await;
    }

    /// For threads outside the runtime.
    pub fn send_blocking(&self, messages: impl Iterator<Item = Message>) {
        self.runtime.block_on(async {
            for message in messages {
                self.send(message).await;
            }
        });
    }

    /// Ends the link after everything sent so far.
    pub async fn close(&self) {
        let _ = self.client.disconnect().await;
    }
}

pub struct Link {
    events: EventLoop,
    options: Options,
    /// The first filter of each request that the broker has not answered.
    unanswered: VecDeque<usize>,
    is_refused: bool,
}

impl Link {
    /// Must be called on the runtime.
    pub fn new(options: Options) -> (Sender, Self) {
        let mut mqtt = MqttOptions::new(&options.client_id, &options.broker.host, options.broker.port);
        mqtt.set_keep_alive(KEEP_ALIVE)
            .set_max_packet_size(LARGEST_PACKET, LARGEST_PACKET)
            .set_inflight(IN_FLIGHT);
        if let Some((name, password)) = &options.login {
            mqtt.set_credentials(name, password);
        }
        if let Some(will) = options.will.clone() {
            mqtt.set_last_will(LastWill::new(
                will.topic,
                will.payload,
                qos(will.is_reliable),
                will.is_retained,
            ));
        }
        let (client, mut events) = AsyncClient::new(mqtt, QUEUED);
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        events.set_network_options(network);
        (
            Sender { client, runtime: Handle::current() },
            Self { events, options, unanswered: VecDeque::new(), is_refused: false },
        )
    }

    /// Keeps the link up until it is closed. `on` must not block: the keep-alive runs here too.
    pub async fn run(mut self, mut on: impl FnMut(Event)) {
        let (mut backoff, mut throttle) = (BACKOFF.0, Throttle::default());
        let (mut connected_at, mut is_closing) = (None, false);
        // The client would drop these on finding that the broker has no session.
        let mut unsent = VecDeque::new();
        loop {
            match self.events.poll().await {
                Ok(rumqttc::Event::Incoming(Incoming::Publish(message))) => {
                    on(Event::Message {
                        topic: &message.topic,
                        payload: &message.payload,
                        is_retained: message.retain,
                    });
                }
                Ok(rumqttc::Event::Incoming(Incoming::ConnAck(_))) => {
                    info!(broker = %self.options.broker, "connected");
                    connected_at = Some(Instant::now());
                    self.events.pending = self.greeting().into_iter().chain(unsent.drain(..)).collect();
                    on(Event::Connected);
                    if self.unanswered.is_empty() {
                        on(Event::Subscribed);
                    }
                }
                Ok(rumqttc::Event::Incoming(Incoming::SubAck(answer))) => {
                    if self.is_last_grant(&answer.return_codes) {
                        on(Event::Subscribed);
                    }
                }
                // Reading on until the broker hangs up lets it take in all that was sent.
                Ok(rumqttc::Event::Outgoing(Outgoing::Disconnect)) => is_closing = true,
                Ok(_) => {}
                Err(_) if is_closing => return,
                Err(error) => {
                    let pending = self.events.pending.drain(..);
                    unsent.extend(
                        pending.filter(|request| {
                            matches!(request, Request::Publish(_) | Request::Disconnect(_))
                        }),
                    );
                    if let Some(since) = connected_at.take() {
                        on(Event::Disconnected);
                        // A link that drops at once, as with a shared client id, keeps backing off.
                        if since.elapsed() > BACKOFF.1 {
                            backoff = BACKOFF.0;
                        }
                    }
                    if throttle.admit(crate::ingest::now()).is_some() {
                        warn!(broker = %self.options.broker, "no connection, retrying: {error}");
                    }
                    tokio::time::sleep(backoff).await;
                    backoff = BACKOFF.1.min(backoff * 2);
                }
            }
            if self.events.state.events.is_empty() {
                on(Event::Drained);
            }
        }
    }

    /// What each connection starts with.
    fn greeting(&mut self) -> Vec<Request> {
        let Options { filters, is_reliable, birth, .. } = &self.options;
        (self.unanswered, self.is_refused) = ((0..filters.len()).step_by(FILTERS_AT_ONCE).collect(), false);
        let subscriptions = filters.chunks(FILTERS_AT_ONCE).map(|chunk| {
            let filters = chunk.iter().map(|filter| SubscribeFilter::new(filter.clone(), qos(*is_reliable)));
            Request::Subscribe(rumqttc::Subscribe::new_many(filters))
        });
        let birth = birth.iter().cloned().map(|message| {
            let publish = rumqttc::Publish::new(message.topic, qos(message.is_reliable), message.payload);
            Request::Publish(rumqttc::Publish { retain: message.is_retained, ..publish })
        });
        subscriptions.chain(birth).collect()
    }

    fn is_last_grant(&mut self, codes: &[SubscribeReasonCode]) -> bool {
        let Some(first) = self.unanswered.pop_front() else { return false };
        for (filter, _) in self.options.filters[first..]
            .iter()
            .zip(codes)
            .filter(|(_, code)| **code == SubscribeReasonCode::Failure)
        {
            error!(filter, "the broker refused the subscription; check its access rules");
            self.is_refused = true;
        }
        self.unanswered.is_empty() && !self.is_refused
    }
}

fn qos(is_reliable: bool) -> QoS {
    if is_reliable { QoS::AtLeastOnce } else { QoS::AtMostOnce }
}
