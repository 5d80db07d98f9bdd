//! The link to the broker. No other module knows the protocol.

mod address;
mod codec;
mod link;
mod liveness;
mod outbox;
mod pace;
mod queue;
mod transport;
mod trials;
mod wills;

pub use address::Broker;
pub use codec::LARGEST_MESSAGE;
pub use link::Link;
pub use queue::Backlog;
pub use transport::tls;

use crate::model::Nanos;
use bytes::Bytes;
use parking_lot::Mutex;
use queue::Queue;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// A sender that can wait does so while this many bytes are queued.
const ROOM: usize = 64 << 10;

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
    priority: Priority,
}

/// What becomes of a message when the broker does not keep up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Priority {
    /// It goes first.
    Urgent,
    Ordinary,
    /// A newer one on its topic may replace it.
    Latest,
}

impl Message {
    pub fn new(topic: String, payload: Vec<u8>, is_reliable: bool) -> Self {
        Self { topic, payload: payload.into(), is_reliable, is_retained: false, priority: Priority::Ordinary }
    }

    pub fn with_priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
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
    /// What is asked for. An MQTT 5 broker may set another.
    pub keep_alive_seconds: u16,
    /// They may overlap. The second are those that an earlier run may have left in the session.
    pub filters: Vec<String>,
    pub earlier_filters: Vec<String>,
    /// More are widened until there are this many.
    pub most_filters: usize,
    /// The most messages that are published in a second.
    pub most_rate: Option<f64>,
    /// When an earlier link of this session ended, if that is known.
    pub away_since: Option<Nanos>,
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
    /// It is worth a warning, with these words, and a count.
    Trouble(Trouble, &'a str),
    /// The broker may be sending what it has stored, or has ended that.
    Backlog {
        is_over: bool,
    },
    /// All that has been read has been passed on. It is acknowledged after this event.
    Drained,
    /// All that the broker had for us at this time has come.
    CaughtUp(Nanos),
    /// Comes many times a second while there is a connection.
    Pulse,
}

#[derive(Clone, Copy)]
pub enum Trouble {
    /// The broker left a message unacknowledged, or refused it for now.
    Stall,
    Deferred,
    SessionLost,
    /// It granted a subscription at a lower QoS.
    Downgrade,
}

impl Trouble {
    pub const COUNT: usize = 4;
}

/// Sending never waits. What is sent outlasts a connection, and a link too.
#[derive(Clone)]
pub struct Sender {
    shared: Arc<Shared>,
    lane: usize,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    has_news: Notify,
    is_deaf: AtomicBool,
    wants_proof: AtomicBool,
    has_seen_stored: AtomicBool,
    is_closing: AtomicBool,
}

impl Shared {
    fn due_action(&self) -> Option<Box<dyn FnOnce() + Send>> {
        self.queue.lock().due_action()
    }
}

impl Sender {
    pub fn new() -> Self {
        Self { shared: Arc::default(), lane: 0 }.for_plant("")
    }

    /// Plants take turns on the link.
    pub fn for_plant(&self, name: &str) -> Self {
        Self { shared: self.shared.clone(), lane: self.shared.queue.lock().lane(name) }
    }

    pub fn send(&self, messages: impl IntoIterator<Item = Message>) {
        let (mut queue, now) = (self.shared.queue.lock(), Instant::now());
        for message in messages {
            queue.push(self.lane, message, now);
        }
        drop(queue);
        self.shared.has_news.notify_one();
    }

    /// Gives up all that still waits.
    pub fn discard(&self) {
        let (mut queue, now) = (self.shared.queue.lock(), Instant::now());
        while let Some(outgoing) = queue.pop(now, true, false) {
            queue.settle(&outgoing);
        }
    }

    /// For a sender that would rather wait than have messages dropped.
    pub async fn wait_for_room(&self) {
        while self.shared.queue.lock().bytes() > ROOM {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Runs `action` on the link's thread, once the broker has acknowledged all that was sent so far.
    pub fn then(&self, action: impl FnOnce() + Send + 'static) {
        self.shared.queue.lock().then(Box::new(action));
        self.shared.has_news.notify_one();
    }

    pub fn backlog(&self) -> Backlog {
        self.shared.queue.lock().backlog(Instant::now())
    }

    /// Messages that arrive from now on are neither passed on nor acknowledged.
    pub fn stop_taking(&self) {
        self.shared.is_deaf.store(true, SeqCst);
    }

    /// [`Event::CaughtUp`] is the answer, if the link is alive.
    pub fn ask_if_caught_up(&self) {
        self.shared.wants_proof.store(true, SeqCst);
    }

    /// Says that a message has proved to be a stored one, so the backlog is still coming.
    pub fn note_stored(&self) {
        self.shared.has_seen_stored.store(true, SeqCst);
    }

    /// Ends the link once the broker has everything.
    pub fn close(&self) {
        self.shared.is_closing.store(true, SeqCst);
        self.shared.has_news.notify_one();
    }
}
