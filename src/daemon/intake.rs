//! Turns messages into entries, makes them safe, and hands them to the workers without waiting.

use super::entry::Entry;
use super::metrics::{Metrics, Rejection};
use super::mqtt::{Event, LARGEST_MESSAGE, Message, Sender};
use super::routes::{Routed, Routes};
use super::store::Journal;
use super::throttle::Throttle;
use super::workers::{Job, Workers};
use crate::ingest::now;
use crate::model::{Nanos, SECOND};
use std::sync::Arc;
use tracing::{info, warn};

/// After a connection is made, a backlog gets this long to arrive before the clock closes ticks.
const SETTLING: Nanos = 2 * SECOND;

pub struct Intake {
    routes: Routes,
    pub workers: Workers,
    journal: Option<Journal>,
    sender: Sender,
    entries: Vec<Entry>,
    /// From when the clock may close ticks.
    settled: Option<Nanos>,
    /// While the broker may be delivering what it queued: until when at most, and whether it has since the last pulse.
    backlog: Option<(Nanos, bool)>,
    complaints: Complaints,
}

struct Complaints {
    metrics: Arc<Metrics>,
    /// One for each kind, so that a flood of one does not hide another.
    throttles: [Throttle; Rejection::ALL.len()],
}

impl Intake {
    pub fn new(
        routes: Routes,
        workers: Workers,
        journal: Option<Journal>,
        sender: Sender,
        metrics: Arc<Metrics>,
    ) -> Self {
        let complaints = Complaints { metrics, throttles: Default::default() };
        Self {
            routes,
            workers,
            journal,
            sender,
            entries: Vec::new(),
            settled: None,
            backlog: None,
            complaints,
        }
    }

    pub fn handle(&mut self, event: Event) {
        let metrics = &self.complaints.metrics;
        match event {
            Event::Message { topic, payload, is_retained } => self.message(topic, payload, is_retained),
            Event::Oversized { topic, bytes } => {
                metrics.messages.increment(1);
                self.complaints.reject(
                    Rejection::Malformed,
                    1,
                    topic,
                    &format!("it has {bytes} bytes, and the limit is {LARGEST_MESSAGE}"),
                );
            }
            Event::Drained => self.pass_on(),
            Event::Pulse => {
                let now = now();
                self.backlog = self
                    .backlog
                    .filter(|&(until, is_flowing)| is_flowing && now < until)
                    .map(|(until, _)| (until, false));
                if self.settled.is_some_and(|settled| settled < now) && self.workers.has_overdue(now) {
                    self.entries.push(Entry::Clock(now));
                }
                self.pass_on();
            }
            Event::Connected { has_session } => {
                metrics.set_connected(true);
                self.backlog = has_session.then(|| (now() + SETTLING, true));
            }
            Event::Subscribed => {
                info!("subscribed");
                metrics.set_ready();
                self.settled = Some(now() + SETTLING);
                self.workers.post_to_all(&Job::Restate);
            }
            Event::Disconnected => {
                metrics.set_connected(false);
                self.settled = None;
            }
        }
    }

    fn pass_on(&mut self) {
        self.journal.iter_mut().for_each(|journal| journal.append(&self.entries));
        self.entries.drain(..).for_each(|entry| self.workers.post(entry));
        if let Some(checkpoint) =
            self.journal.as_mut().and_then(|journal| journal.checkpoint_if_due(self.workers.count()))
        {
            self.workers.post_to_all(&Job::Checkpoint(checkpoint));
        }
        let dropped = self.workers.deliver();
        if dropped > 0 {
            self.complaints.reject(
                Rejection::Overflow,
                dropped,
                "",
                "the estimator has fallen too far behind the readings",
            );
        }
    }

    fn message(&mut self, topic: &str, payload: &[u8], is_retained: bool) {
        let Self { routes, entries, complaints, sender, backlog, .. } = self;
        complaints.metrics.messages.increment(1);
        // An empty payload is how a retained message is cleared.
        if payload.is_empty() {
            return;
        }
        let (arrived, is_old) = (now(), is_retained || backlog.is_some());
        backlog.iter_mut().for_each(|backlog| backlog.1 = true);
        let outcome = routes.route(topic, payload, arrived, |routed| match routed {
            Routed::Reading(_, Err(cause)) => complaints.reject(Rejection::Malformed, 1, topic, cause),
            Routed::Reading(_, Ok((_, None))) if is_old => {
                complaints.reject(
                    Rejection::Stale,
                    1,
                    topic,
                    "it was retained or queued and has no time, so it may be of any age",
                );
            }
            Routed::Reading(route, Ok((value, time))) => entries.push(Entry::Reading {
                plant: route.plant,
                sensor: route.sensor,
                value,
                time,
                arrived,
            }),
            Routed::Command(_) if is_retained => {
                complaints.reject(Rejection::Stale, 1, topic, "a command must not be retained")
            }
            Routed::Command(plant) => entries.push(Entry::Command {
                plant,
                text: String::from_utf8_lossy(&payload[..payload.len().min(4096)]).into(),
            }),
            Routed::Request(topic, payload) => sender
                .reserve()
                .into_iter()
                .for_each(|place| place.send(vec![Message::new(topic.clone(), payload.clone(), false)])),
            Routed::Unclaimed(_) => {}
        });
        if let Err((reason, cause)) = outcome {
            complaints.reject(reason, 1, topic, &cause);
        }
    }
}

impl Complaints {
    fn reject(&mut self, reason: Rejection, count: usize, topic: &str, cause: &str) {
        self.metrics.reject(reason, count);
        if let Some(skipped) = self.throttles[reason as usize].admit(now()) {
            warn!(topic, reason = reason.name(), skipped, "message not used: {cause}");
        }
    }
}
