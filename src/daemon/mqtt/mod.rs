//! The link to the broker. No other module knows the protocol.

mod codec;
mod link;
mod transport;

pub use codec::LARGEST_MESSAGE;
pub use link::Link;
pub use transport::tls;

use bytes::Bytes;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use tokio::sync::mpsc;

/// Messages go to the link in batches of at most this many.
const BATCH: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize, clap::ValueEnum)]
pub enum Version {
    #[serde(rename = "3.1.1", alias = "3")]
    #[value(name = "3.1.1", alias = "3")]
    V3,
    #[serde(rename = "5")]
    #[value(name = "5")]
    V5,
}

#[derive(Debug, Clone, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Broker {
    pub host: String,
    pub port: u16,
    pub is_secure: bool,
}

impl TryFrom<String> for Broker {
    type Error = String;

    fn try_from(url: String) -> Result<Self, String> {
        if url.contains('@') {
            return Err("the broker's address holds a login; set `username` and `password` instead".into());
        }
        let (scheme, address) = url.split_once("://").unwrap_or(("mqtt", &url));
        let is_secure = matches!(scheme, "mqtts" | "ssl" | "tls");
        let address = address.trim_end_matches('/');
        let (host, port) = address
            .rsplit_once(':')
            .filter(|_| !address.ends_with(']'))
            .unwrap_or((address, if is_secure { "8883" } else { "1883" }));
        match (scheme, port.parse()) {
            ("mqtt" | "tcp" | "mqtts" | "ssl" | "tls", Ok(port))
                if !host.is_empty() && !host.contains(['/', ' ']) =>
            {
                Ok(Self { host: host.into(), port, is_secure })
            }
            _ => Err(format!("`{url}` is not a broker address; write mqtt://HOST:PORT or mqtts://HOST:PORT")),
        }
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "mqtt{}://{}:{}", if self.is_secure { "s" } else { "" }, self.host, self.port)
    }
}

#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    /// QoS 1 as opposed to 0.
    pub is_reliable: bool,
    pub is_retained: bool,
}

impl Message {
    pub fn new(topic: String, payload: Vec<u8>, is_reliable: bool) -> Self {
        Self { topic, payload: payload.into(), is_reliable, is_retained: false }
    }

    pub fn retained(topic: String, payload: Vec<u8>) -> Self {
        Self { is_retained: true, ..Self::new(topic, payload, true) }
    }
}

#[derive(Clone)]
pub struct Options {
    pub broker: Broker,
    pub tls: Option<tokio_rustls::TlsConnector>,
    pub version: Version,
    pub client_id: String,
    /// Whether the broker keeps the session, and queues messages, while we are away.
    pub is_persistent: bool,
    pub login: Option<(String, String)>,
    pub filters: Vec<String>,
    pub is_reliable: bool,
    /// Published at each connection, and by the broker when one is lost.
    pub birth: Option<Message>,
    pub will: Option<Message>,
}

pub enum Event<'a> {
    Connected {
        has_session: bool,
    },
    /// The broker has granted every filter.
    Subscribed,
    Disconnected,
    Message {
        topic: &'a str,
        payload: &'a [u8],
        is_retained: bool,
    },
    Oversized {
        topic: &'a str,
        bytes: usize,
    },
    /// All that has been read has been passed on. It is acknowledged after this event.
    Drained,
    /// Comes many times a second while there is a connection.
    Pulse,
}

enum Item {
    Message(Message),
    /// Runs once the broker has acknowledged every reliable message before it.
    Then(Box<dyn FnOnce() + Send>),
    Ping,
    Close,
}

/// Sending waits while the link is down or busy, so nothing is dropped. It fails only once the link
/// has closed.
#[derive(Clone)]
pub struct Sender {
    queue: mpsc::Sender<Vec<Item>>,
    bulk: mpsc::Sender<Vec<Item>>,
    is_deaf: Arc<AtomicBool>,
}

impl Sender {
    /// A sender whose messages are paced, so that other senders' never queue behind many of them.
    pub fn bulk(&self) -> Self {
        Self { queue: self.bulk.clone(), ..self.clone() }
    }

    pub async fn send(&self, messages: impl IntoIterator<Item = Message>) {
        let _ = self.queue.send(messages.into_iter().map(Item::Message).collect()).await;
    }

    /// A place in the queue, if there is one now.
    pub fn reserve(&self) -> Option<Place<'_>> {
        self.queue.try_reserve().ok().map(Place)
    }

    /// For threads outside the runtime.
    pub fn send_blocking(&self, mut messages: impl ExactSizeIterator<Item = Message>) {
        while messages.len() > 0 {
            let _ = self.queue.blocking_send(messages.by_ref().take(BATCH).map(Item::Message).collect());
        }
    }

    pub fn then_blocking(&self, action: impl FnOnce() + Send + 'static) {
        let _ = self.queue.blocking_send(vec![Item::Then(Box::new(action))]);
    }

    /// Messages that arrive from now on are neither passed on nor acknowledged.
    pub fn stop_taking(&self) {
        self.is_deaf.store(true, Ordering::SeqCst);
    }

    /// Ends the link once the broker has everything sent so far.
    pub async fn close(&self) {
        let _ = self.queue.send(vec![Item::Close]).await;
    }
}

pub struct Place<'a>(mpsc::Permit<'a, Vec<Item>>);

impl Place<'_> {
    pub fn send(self, messages: Vec<Message>) {
        if !messages.is_empty() {
            self.0.send(messages.into_iter().map(Item::Message).collect());
        }
    }
}
