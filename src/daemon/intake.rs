//! Turns messages into entries, makes them safe, and hands them to the workers without waiting.

use super::entry::Entry;
use super::metrics::{Metrics, Rejection};
use super::mqtt::{Age, Event, LARGEST_MESSAGE, Message, Priority, Sender, Trouble};
use super::now;
use super::routes::{Route, Routed, Routes};
use super::store::Journal;
use super::throttle::Throttle;
use super::workers::{Job, Workers};
use crate::ingest::Arrival;
use crate::model::{Nanos, SECOND};
use foldhash::HashMap;
use std::sync::Arc;
use tracing::{error, info, warn};

/// After a connection is made, gateways get this long to make theirs before the clock closes ticks.
const SETTLING: Nanos = 2 * SECOND;

pub struct Intake {
    routes: Routes,
    pub workers: Workers,
    journal: Option<Journal>,
    /// From when the clock may close ticks.
    settled: Option<Nanos>,
    /// Whether the plants may be holding readings back, which their state then lacks.
    is_in_backlog: bool,
    desk: Dispatcher,
}

/// Where what has been routed goes.
struct Dispatcher {
    entries: Vec<Entry>,
    /// The latest time that each plant's sensor has had in this backlog.
    latest_times: HashMap<(u32, u32), Nanos>,
    sender: Sender,
    metrics: Arc<Metrics>,
    /// One for each kind, so that a flood of one does not hide another.
    throttles: [Throttle; Rejection::ALL.len()],
    unsent: Throttle,
    troubles: [Throttle; Trouble::COUNT],
}

impl Intake {
    pub fn new(
        routes: Routes,
        workers: Workers,
        journal: Option<Journal>,
        sender: Sender,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (entries, latest_times, throttles, unsent, troubles) = Default::default();
        Self {
            routes,
            workers,
            journal,
            settled: None,
            is_in_backlog: true,
            desk: Dispatcher { entries, latest_times, sender, metrics, throttles, unsent, troubles },
        }
    }

    pub fn handle(&mut self, event: Event) {
        let desk = &mut self.desk;
        match event {
            Event::Message { topic, payload, age } => self.message(topic, payload, age),
            Event::Oversized { topic, bytes } => {
                desk.metrics.messages.increment(1);
                desk.reject(
                    Rejection::Malformed,
                    1,
                    topic,
                    &format!("it has {bytes} bytes, and the limit is {LARGEST_MESSAGE}"),
                );
            }
            Event::Unsent { topic, cause } => {
                desk.metrics.unsent.increment(1);
                if let Some(skipped) = desk.unsent.admit(now()) {
                    error!(topic, skipped, "message not published: {cause}");
                }
            }
            Event::Trouble(trouble, cause) => {
                desk.metrics.troubles[trouble as usize].increment(1);
                if let Some(skipped) = desk.troubles[trouble as usize].admit(now()) {
                    warn!(skipped, "{cause}");
                }
            }
            Event::Backlog { is_over } => {
                desk.entries.push(Entry::Backlog { is_over });
                desk.latest_times = HashMap::default();
                self.is_in_backlog = !is_over;
            }
            Event::Drained => self.pass_on(),
            Event::Pulse => {
                if self.settled.is_some_and(|settled| settled < now()) && self.workers.has_overdue(now()) {
                    desk.sender.ask_if_caught_up();
                }
                self.pass_on();
            }
            Event::CaughtUp(time) => {
                let is_due =
                    self.settled.is_some_and(|settled| settled < time) && self.workers.has_overdue(time);
                desk.entries.extend(is_due.then_some(Entry::Clock(time)));
            }
            Event::Connected => {
                desk.metrics.set_connected(true);
                let arrived = now();
                self.routes
                    .start_afresh(arrived, |routed| desk.take(routed, ("", &[]), (Age::Fresh, arrived)));
            }
            Event::Subscribed { is_whole } => {
                if is_whole {
                    info!("subscribed");
                    desk.metrics.set_subscribed();
                }
                self.settled = Some(now() + SETTLING);
                self.workers.post_to_all(&Job::Restate);
            }
            Event::Disconnected => {
                desk.metrics.set_connected(false);
                self.settled = None;
            }
        }
    }

    /// Has the plants take in all that they hold back.
    pub fn end_backlog(&mut self) {
        self.desk.entries.push(Entry::Backlog { is_over: true });
        self.pass_on();
    }

    fn pass_on(&mut self) {
        let desk = &mut self.desk;
        if let Some(journal) = &mut self.journal {
            journal.append(&desk.entries);
        }
        for entry in desk.entries.drain(..) {
            self.workers.post(entry);
        }
        if !self.is_in_backlog
            && let Some(journal) = &mut self.journal
            && let Some(checkpoint) = journal.checkpoint_if_due(self.workers.count())
        {
            self.workers.post_to_all(&Job::Checkpoint(checkpoint));
        }
        let dropped = self.workers.deliver();
        if dropped > 0 {
            desk.reject(
                Rejection::Overflow,
                dropped,
                "",
                "the estimator has fallen too far behind the readings",
            );
        }
    }

    fn message(&mut self, topic: &str, payload: &[u8], age: Age) {
        self.desk.metrics.messages.increment(1);
        // An empty payload is how a retained message is cleared.
        if payload.is_empty() {
            return;
        }
        let arrival = Arrival { now: now(), is_old: age != Age::Fresh };
        let outcome = self.routes.route(topic, payload, arrival, |routed| {
            self.desk.take(routed, (topic, payload), (age, arrival.now))
        });
        if let Err((reason, cause)) = outcome {
            self.desk.reject(reason, 1, topic, &cause);
        }
    }
}

impl Dispatcher {
    fn take(&mut self, routed: Routed, (topic, payload): (&str, &[u8]), (age, arrived): (Age, Nanos)) {
        let entry = match routed {
            Routed::Reading { reading: Err(cause), .. } => {
                return self.reject(Rejection::Malformed, 1, topic, cause);
            }
            Routed::Reading { route: Route { plant, sensor }, reading: Ok((value, time)), is_historical } => {
                if let (Age::Queued, Some(time), false) = (age, time, is_historical) {
                    self.check_order((plant, sensor), time);
                }
                match time {
                    // That a sensor has stopped stays true until it is heard again.
                    None if age == Age::Retained || (age == Age::Queued && !value.is_nan()) => {
                        let cause = "it was retained or queued and has no time, so it may be of any age";
                        return self.reject(Rejection::Stale, 1, topic, cause);
                    }
                    Some(time) if is_historical || age == Age::Retained => {
                        Entry::Past { plant, sensor, value, time, arrived, is_historical }
                    }
                    _ => Entry::Reading { plant, sensor, value, time, arrived },
                }
            }
            Routed::Ended(Route { plant, sensor }) => {
                Entry::Reading { plant, sensor, value: f64::NAN, time: None, arrived }
            }
            Routed::Command(_) if age == Age::Retained => {
                return self.reject(Rejection::Stale, 1, topic, "a command must not be retained");
            }
            Routed::Command(plant) => Entry::Command {
                plant,
                text: String::from_utf8_lossy(&payload[..payload.len().min(4096)]).into(),
            },
            Routed::Request(topic, payload) => {
                return self
                    .sender
                    .send([Message::new(topic, payload, false).with_priority(Priority::Urgent)]);
            }
            Routed::Unclaimed(_) => return,
        };
        self.entries.push(entry);
    }

    /// A reading that a later one has overtaken was stored by the broker.
    fn check_order(&mut self, sensor: (u32, u32), time: Nanos) {
        let latest = self.latest_times.entry(sensor).or_insert(time);
        if time < *latest {
            self.sender.note_stored();
        }
        *latest = time.max(*latest);
    }

    fn reject(&mut self, reason: Rejection, count: usize, topic: &str, cause: &str) {
        self.metrics.reject(reason, count);
        if let Some(skipped) = self.throttles[reason as usize].admit(now()) {
            warn!(topic, reason = reason.name(), skipped, "message not used: {cause}");
        }
    }
}
