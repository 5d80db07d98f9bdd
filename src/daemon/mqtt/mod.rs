//! The link to the broker. No other module knows the protocol.

mod address;
mod codec;
mod link;
mod liveness;
mod outbox;
mod transport;

pub use address::Broker;
pub use codec::LARGEST_MESSAGE;
pub use link::Link;
pub use transport::tls;

use crate::model::Nanos;
use bytes::Bytes;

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
    /// They may overlap. The second are those that an earlier run may have left in the session.
    pub filters: Vec<String>,
    pub earlier_filters: Vec<String>,
    /// The most reliable messages on their way at once, unless the broker says.
    pub in_flight: Option<u16>,
    pub is_reliable: bool,
    /// Published at each connection, and by the broker when one is lost.
    pub birth: Option<Message>,
    pub will: Option<Message>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Age {
    Fresh,
    /// It may have waited at the broker, or on a stalled link.
    Queued,
    Retained,
}

pub enum Event<'a> {
    Connected,
    /// The broker has answered for every filter, and perhaps granted them all.
    Subscribed {
        is_whole: bool,
    },
    Disconnected,
    Message {
        topic: &'a str,
        payload: &'a [u8],
        age: Age,
    },
    Oversized {
        topic: &'a str,
        bytes: usize,
    },
    /// The broker does not take one of ours.
    Unsent {
        topic: &'a str,
        cause: &'a str,
    },
    /// All that has been read has been passed on. It is acknowledged after this event.
    Drained,
    /// All that the broker had for us at this time has come.
    CaughtUp(Nanos),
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
    flags: Arc<Flags>,
}

#[derive(Default)]
struct Flags {
    is_deaf: AtomicBool,
    wants_proof: AtomicBool,
}

impl Sender {
    #[cfg(test)]
    pub fn unlinked() -> Self {
        Self { queue: mpsc::channel(1).0, bulk: mpsc::channel(1).0, flags: Arc::default() }
    }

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
        self.flags.is_deaf.store(true, Ordering::SeqCst);
    }

    /// [`Event::CaughtUp`] is the answer, if the link is alive.
    pub fn ask_if_caught_up(&self) {
        self.flags.wants_proof.store(true, Ordering::SeqCst);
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
