//! Turns messages into readings and hands them to the workers, without ever waiting for one.

use super::metrics::{Metrics, Rejection};
use super::mqtt::{Event, LARGEST_MESSAGE};
use super::throttle::Throttle;
use super::topics::Routes;
use super::worker::{Arrival, Inboxes};
use crate::ingest::{now, parse_payload};
use std::sync::Arc;
use tracing::{info, warn};

pub struct Intake {
    routes: Routes,
    inboxes: Inboxes,
    metrics: Arc<Metrics>,
    /// One for each kind of complaint, so that a flood of one does not hide another.
    throttles: [Throttle; Rejection::ALL.len()],
}

impl Intake {
    pub fn new(routes: Routes, inboxes: Inboxes, metrics: Arc<Metrics>) -> Self {
        Self { routes, inboxes, metrics, throttles: Default::default() }
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Message { topic, payload, is_retained } => self.message(topic, payload, is_retained),
            Event::Oversized { topic, bytes } => {
                self.metrics.messages.increment(1);
                let cause = format!("it has {bytes} bytes, and the limit is {LARGEST_MESSAGE}");
                self.reject(Rejection::Malformed, 1, topic, &cause);
            }
            Event::Drained => {
                let dropped = self.inboxes.deliver();
                if dropped > 0 {
                    self.reject(
                        Rejection::Overflow,
                        dropped,
                        "",
                        "the estimator has fallen too far behind the readings",
                    );
                }
            }
            Event::Connected => self.metrics.set_connected(true),
            Event::Subscribed => {
                info!("subscribed");
                self.metrics.set_ready();
                self.inboxes.set_listening(Some(now()));
            }
            Event::Disconnected => {
                self.metrics.set_connected(false);
                self.inboxes.set_listening(None);
            }
        }
    }

    fn message(&mut self, topic: &str, payload: &[u8], is_retained: bool) {
        self.metrics.messages.increment(1);
        let routes = self.routes.of(topic);
        // An empty payload is how a retained message is cleared.
        if payload.is_empty() {
            return;
        } else if routes.is_empty() {
            return self.reject(Rejection::UnknownTopic, 1, topic, "no sensor has this topic");
        }
        match parse_payload(payload) {
            Err(cause) => self.reject(Rejection::Malformed, 1, topic, &cause),
            Ok((_, None)) if is_retained => {
                self.reject(Rejection::Stale, 1, topic, "a retained message with no time may be of any age");
            }
            Ok((value, time)) => {
                let arrived = now();
                for route in routes {
                    self.inboxes.post(Arrival {
                        plant: route.plant,
                        sensor: route.sensor,
                        value,
                        time,
                        arrived,
                    });
                }
            }
        }
    }

    fn reject(&mut self, reason: Rejection, count: usize, topic: &str, cause: &str) {
        self.metrics.reject(reason, count);
        if let Some(skipped) = self.throttles[reason as usize].admit(now()) {
            warn!(topic, reason = reason.name(), skipped, "message not used: {cause}");
        }
    }
}
