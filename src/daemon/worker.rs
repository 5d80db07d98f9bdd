//! The threads that estimate. Small plants share them; a large plant has one to itself.

use super::Settings;
use super::metrics::{Metrics, Rejection};
use super::mqtt::{Message, Sender};
use super::publish::Publisher;
use super::throttle::Throttle;
use crate::engine::{Plant, describe};
use crate::estimate::Layout;
use crate::ingest::{Refusal, Timeline, format_time, now};
use crate::model::{Nanos, SECOND};
use parking_lot::{Condvar, Mutex};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::mpsc;
use tracing::{error, warn};

/// Readings that may wait for one thread. More are dropped, and counted.
const INBOX_READINGS: usize = 1_000_000;
/// A plant is large from this many variables and sensors, or the like in dense work.
const LARGE: usize = 1_000;
/// After a connection is made, a backlog gets this long to arrive before the clock closes ticks.
const SETTLING: Nanos = 2 * SECOND;

#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub plant: u32,
    pub sensor: u32,
    pub value: f64,
    pub time: Option<Nanos>,
    pub arrived: Nanos,
}

#[derive(Default)]
struct Post {
    arrivals: Vec<Arrival>,
    /// Since when readings can reach us.
    listening: Option<Nanos>,
    is_closed: bool,
}

#[derive(Default)]
struct Inbox {
    post: Mutex<Post>,
    changed: Condvar,
}

impl Inbox {
    fn change<T>(&self, change: impl FnOnce(&mut Post) -> T) -> T {
        let outcome = change(&mut self.post.lock());
        self.changed.notify_one();
        outcome
    }
}

/// The sending side of every inbox. Readings go in batches, so that a burst wakes a thread once.
pub struct Inboxes {
    inboxes: Vec<(Arc<Inbox>, Vec<Arrival>)>,
    /// Each plant's thread, and its place there.
    homes: Vec<(u32, u32)>,
}

impl Inboxes {
    pub fn post(&mut self, arrival: Arrival) {
        let (thread, plant) = self.homes[arrival.plant as usize];
        self.inboxes[thread as usize].1.push(Arrival { plant, ..arrival });
    }

    /// Returns how many readings found no room.
    pub fn deliver(&mut self) -> usize {
        let batches = self.inboxes.iter_mut().filter(|(_, batch)| !batch.is_empty());
        let dropped = batches.map(|(inbox, batch)| {
            inbox.change(|post| {
                let (room, count) = (INBOX_READINGS - post.arrivals.len(), batch.len());
                post.arrivals.extend(batch.drain(..).take(room));
                count.saturating_sub(room)
            })
        });
        dropped.sum()
    }

    pub fn set_listening(&self, since: Option<Nanos>) {
        self.inboxes.iter().for_each(|(inbox, _)| inbox.change(|post| post.listening = since));
    }
}

pub struct Workers {
    inboxes: Vec<Arc<Inbox>>,
    homes: Vec<(u32, u32)>,
    /// Closes when the last thread has ended.
    running: mpsc::Receiver<Infallible>,
}

impl Workers {
    pub fn start(
        plants: &[Arc<Layout>],
        settings: &Settings,
        sender: &Sender,
        metrics: &Arc<Metrics>,
    ) -> std::io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (large, small): (Vec<usize>, Vec<usize>) =
            (0..plants.len()).partition(|&plant| is_large(&plants[plant]));
        let deal = |plants: Vec<usize>, threads: usize| {
            (0..threads.min(plants.len()))
                .map(move |first| plants.iter().copied().skip(first).step_by(threads).collect())
        };
        let is_mixed = !small.is_empty() && !large.is_empty();
        let shares: Vec<Vec<usize>> = deal(small, cores).chain(deal(large, 8 * cores)).collect();
        let (alive, running) = mpsc::channel(1);
        let mut workers = Self { inboxes: Vec::new(), homes: vec![(0, 0); plants.len()], running };
        for (thread, share) in (0u32..).zip(shares) {
            (0u32..).zip(&share).for_each(|(place, &plant)| workers.homes[plant] = (thread, place));
            let sender = if is_mixed && is_large(&plants[share[0]]) { sender.bulk() } else { sender.clone() };
            let hosted = share.into_iter().map(|number| Hosted::new(number, &plants[number], settings));
            let (inbox, alive) = (Arc::<Inbox>::default(), alive.clone());
            let worker = Worker {
                plants: hosted.collect(),
                inbox: inbox.clone(),
                out: Out {
                    sender,
                    metrics: metrics.clone(),
                    messages: Vec::new(),
                    throttle: Throttle::default(),
                },
            };
            std::thread::Builder::new().name(format!("estimate-{thread}")).spawn(move || {
                let metrics = worker.out.metrics.clone();
                if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| worker.run())).is_err() {
                    metrics.set_broken();
                }
                drop(alive);
            })?;
            workers.inboxes.push(inbox);
        }
        Ok(workers)
    }

    pub fn inboxes(&self) -> Inboxes {
        Inboxes {
            inboxes: self.inboxes.iter().map(|inbox| (inbox.clone(), Vec::new())).collect(),
            homes: self.homes.clone(),
        }
    }

    /// Lets each thread finish the readings that it has.
    pub async fn finish(mut self) {
        self.inboxes.iter().for_each(|inbox| inbox.change(|post| post.is_closed = true));
        self.running.recv().await;
    }
}

fn is_large(layout: &Layout) -> bool {
    let size = layout.slots + layout.model.sensors.len() + layout.carried.len().pow(2) / 8;
    size * (1 + layout.model.window.unwrap_or(0) / 4) >= LARGE
}

struct Hosted {
    number: usize,
    timeline: Timeline,
    plant: Plant,
    publisher: Publisher,
}

impl Hosted {
    fn new(number: usize, layout: &Arc<Layout>, settings: &Settings) -> Self {
        let (timeline, publisher) =
            (Timeline::new(&layout.model), Publisher::new(layout.model.clone(), settings));
        Self { number, timeline, plant: Plant::new(layout.clone()), publisher }
    }

    /// Runs the ticks that are complete and, given the wall-clock time, those that are overdue.
    fn run_ticks(&mut self, clock: Option<Nanos>, out: &mut Out) {
        let Self { number, timeline, plant, publisher } = self;
        while let Some((time, readings)) = timeline.next_tick(clock) {
            let mut started = Instant::now();
            let Ok(()) = plant.feed(time, readings, |plant| {
                let took = started.elapsed();
                publisher.tick(plant, &mut out.messages);
                out.metrics.record(*number, plant, took);
                out.send();
                out.log(plant);
                started = Instant::now();
                Ok::<(), Infallible>(())
            });
        }
        for (reading, refusal) in timeline.refused.drain(..) {
            let (reason, cause) = match refusal {
                Refusal::Late => (Rejection::Late, "its tick had closed; see `lateness` under [timing]"),
                Refusal::Duplicate => (Rejection::Duplicate, "it repeats an earlier one"),
                Refusal::Ahead => (Rejection::Ahead, "its time is far ahead of the other sensors'"),
            };
            out.metrics.reject(reason, 1);
            if let Some(skipped) = out.throttle.admit(now()) {
                let topic = super::topics::input(plant.model(), reading.sensor);
                warn!(topic, time = %format_time(reading.time), reason = reason.name(), skipped, "reading not used: {cause}");
            }
        }
    }
}

struct Out {
    sender: Sender,
    metrics: Arc<Metrics>,
    messages: Vec<Message>,
    throttle: Throttle,
}

impl Out {
    fn send(&mut self) {
        self.metrics.published.increment(self.messages.len() as u64);
        self.sender.send_blocking(self.messages.drain(..));
    }

    fn log(&mut self, plant: &Plant) {
        let (model, report) = (plant.model(), plant.report());
        for alarm in &report.alarms {
            warn!(plant = model.name, "alarm {}: {}", alarm.state.name(), describe(model, alarm, report));
        }
        if let Some(failure) = report.failure.filter(|_| self.throttle.admit(now()).is_some()) {
            error!(plant = model.name, time = %format_time(report.time), "no result: {failure}");
        }
    }
}

struct Worker {
    plants: Vec<Hosted>,
    inbox: Arc<Inbox>,
    out: Out,
}

impl Worker {
    fn run(mut self) {
        let (mut arrivals, mut listening) = (Vec::new(), None);
        // No plant has an earlier deadline than this.
        let mut deadline: Option<Nanos> = None;
        loop {
            let mut post = self.inbox.post.lock();
            let due = deadline
                .zip(listening)
                .map(|(deadline, since): (Nanos, Nanos)| deadline.max(since + SETTLING));
            if post.arrivals.is_empty() && post.listening == listening && !post.is_closed {
                let wait = due.map_or(Nanos::MAX, |due| due.saturating_sub(now())).clamp(0, 10 * SECOND);
                self.inbox.changed.wait_for(&mut post, Duration::from_nanos(wait as u64));
            }
            // Whatever arrived before this moment is in the batch, however long the batch takes.
            let clock = now();
            std::mem::swap(&mut arrivals, &mut post.arrivals);
            let (is_closed, was_listening) =
                (post.is_closed, std::mem::replace(&mut listening, post.listening));
            drop(post);

            if listening != was_listening && listening.is_some() {
                self.plants
                    .iter()
                    .for_each(|hosted| hosted.publisher.restate(&hosted.plant, &mut self.out.messages));
                self.out.send();
            }
            for Arrival { plant, sensor, value, time, arrived } in arrivals.drain(..) {
                let hosted = &mut self.plants[plant as usize];
                hosted.timeline.add(sensor as usize, value, time, arrived);
                hosted.run_ticks(None, &mut self.out);
                deadline = deadline.into_iter().chain(hosted.timeline.deadline()).min();
            }
            arrivals.shrink_to(INBOX_READINGS / 64);
            if is_closed {
                return;
            } else if listening == was_listening && due.is_some_and(|due| clock > due) {
                self.plants.iter_mut().for_each(|hosted| hosted.run_ticks(Some(clock), &mut self.out));
                deadline = self.plants.iter().filter_map(|hosted| hosted.timeline.deadline()).min();
            }
        }
    }
}
