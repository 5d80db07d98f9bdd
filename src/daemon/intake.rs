//! Turns messages into readings and hands them to the workers, without ever waiting for one.

use super::hosted::Entry;
use super::metrics::{Metrics, Rejection};
use super::mqtt::{Event, LARGEST_MESSAGE};
use super::throttle::Throttle;
use super::topics::Routes;
use super::workers::Workers;
use crate::ingest::{now, parse_payload};
use crate::model::{Nanos, SECOND};
use std::sync::Arc;
use tracing::{info, warn};

/// After a connection is made, a backlog gets this long to arrive before the clock closes ticks.
const SETTLING: Nanos = 2 * SECOND;

pub struct Intake {
    routes: Routes,
    pub workers: Workers,
    /// From when the clock may close ticks.
    settled: Option<Nanos>,
    metrics: Arc<Metrics>,
    /// One for each kind of complaint, so that a flood of one does not hide another.
    throttles: [Throttle; Rejection::ALL.len()],
}

impl Intake {
    pub fn new(routes: Routes, workers: Workers, metrics: Arc<Metrics>) -> Self {
        Self { routes, workers, metrics, settled: None, throttles: Default::default() }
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
                let dropped = self.workers.deliver();
                if dropped > 0 {
                    self.reject(
                        Rejection::Overflow,
                        dropped,
                        "",
                        "the estimator has fallen too far behind the readings",
                    );
                }
            }
            Event::Pulse => {
                let now = now();
                if self.settled.is_some_and(|settled| settled < now) && self.workers.has_overdue(now) {
                    self.workers.post(Entry::Clock(now));
                    self.handle(Event::Drained);
                }
            }
            Event::Connected => self.metrics.set_connected(true),
            Event::Subscribed => {
                info!("subscribed");
                self.metrics.set_ready();
                self.settled = Some(now() + SETTLING);
                self.workers.post(Entry::Subscribed);
            }
            Event::Disconnected => {
                self.metrics.set_connected(false);
                self.settled = None;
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
                    self.workers.post(Entry::Reading {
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
