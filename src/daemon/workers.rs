//! The threads that estimate. Small plants share them; a large plant has one to itself.

use super::Settings;
use super::hosted::{Entry, Hosted, Out};
use super::metrics::Metrics;
use super::mqtt::Sender;
use crate::estimate::Layout;
use crate::model::Nanos;
use parking_lot::{Condvar, Mutex};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use tokio::sync::mpsc;

/// Entries that may wait for one thread. More are dropped, and counted.
const INBOX_ENTRIES: usize = 1_000_000;
/// A plant is large from this many variables and sensors, or the like in dense work.
const LARGE: usize = 1_000;
/// Waking a thread takes longer than this many entries for small plants, so the caller does them.
const DONE_IN_PLACE: usize = 32;

#[derive(Default)]
struct Inbox {
    entries: Vec<Entry>,
    is_busy: bool,
    is_closed: bool,
}

struct Worker {
    inbox: Mutex<Inbox>,
    posted: Condvar,
    plants: Mutex<(Vec<Hosted>, Out)>,
    /// No plant here has a tick that falls due earlier.
    deadline: AtomicI64,
    sender: Sender,
    is_large: bool,
}

pub struct Workers {
    workers: Vec<(Arc<Worker>, Vec<Entry>)>,
    /// Each plant's worker, and its place there.
    homes: Vec<(u32, u32)>,
    /// Closes when the last thread has ended.
    running: Option<mpsc::Receiver<Infallible>>,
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
        let mut all = Self { workers: Vec::new(), homes: vec![(0, 0); plants.len()], running: Some(running) };
        for (number, share) in (0u32..).zip(shares) {
            (0u32..).zip(&share).for_each(|(place, &plant)| all.homes[plant] = (number, place));
            let is_large = is_large(&plants[share[0]]);
            let hosted = share.into_iter().map(|number| Hosted::new(number, &plants[number], settings));
            let worker = Arc::new(Worker {
                inbox: Mutex::default(),
                posted: Condvar::new(),
                plants: Mutex::new((hosted.collect(), Out::new(metrics.clone()))),
                deadline: AtomicI64::new(Nanos::MAX),
                sender: if is_mixed && is_large { sender.bulk() } else { sender.clone() },
                is_large,
            });
            let (own, alive) = (worker.clone(), alive.clone());
            std::thread::Builder::new().name(format!("estimate-{number}")).spawn(move || {
                own.run();
                drop(alive);
            })?;
            all.workers.push((worker, Vec::new()));
        }
        Ok(all)
    }

    /// Entries wait for `deliver`, so that a burst wakes each thread once.
    pub fn post(&mut self, mut entry: Entry) {
        match &mut entry {
            Entry::Reading { plant, .. } => {
                let worker;
                (worker, *plant) = self.homes[*plant as usize];
                self.workers[worker as usize].1.push(entry);
            }
            _ => self.workers.iter_mut().for_each(|(_, batch)| batch.push(entry)),
        }
    }

    pub fn has_overdue(&self, now: Nanos) -> bool {
        self.workers.iter().any(|(worker, _)| worker.deadline.load(Relaxed) < now)
    }

    /// Never waits. Returns how many entries found no room.
    pub fn deliver(&mut self) -> usize {
        let is_trickle = self.workers.iter().map(|(_, batch)| batch.len()).sum::<usize>() <= DONE_IN_PLACE;
        let mut dropped = 0;
        for (worker, batch) in self.workers.iter_mut().filter(|(_, batch)| !batch.is_empty()) {
            let mut inbox = worker.inbox.lock();
            let is_idle = !inbox.is_busy && !inbox.is_closed && inbox.entries.is_empty();
            if let Some(place) = worker.sender.reserve().filter(|_| is_trickle && is_idle && !worker.is_large)
            {
                let mut messages = Vec::new();
                worker.work(batch, |out| messages.append(&mut out.messages));
                place.send(messages);
                continue;
            }
            let room = INBOX_ENTRIES - inbox.entries.len();
            dropped += batch.len().saturating_sub(room);
            inbox.entries.extend(batch.drain(..).take(room));
            drop(inbox);
            worker.posted.notify_one();
        }
        dropped
    }

    /// Done once each thread has finished the entries that it has.
    pub fn finish(&mut self) -> impl Future<Output = ()> + use<> {
        for (worker, _) in &self.workers {
            worker.inbox.lock().is_closed = true;
            worker.posted.notify_one();
        }
        let running = self.running.take();
        async {
            if let Some(mut running) = running {
                running.recv().await;
            }
        }
    }
}

impl Worker {
    fn run(&self) {
        let mut entries = Vec::new();
        loop {
            let mut inbox = self.inbox.lock();
            inbox.is_busy = false;
            self.posted.wait_while(&mut inbox, |inbox| inbox.entries.is_empty() && !inbox.is_closed);
            std::mem::swap(&mut entries, &mut inbox.entries);
            inbox.is_busy = true;
            let is_closed = inbox.is_closed;
            drop(inbox);
            self.work(&mut entries, |out| self.sender.send_blocking(out.messages.drain(..)));
            entries.shrink_to(INBOX_ENTRIES / 64);
            if is_closed {
                return;
            }
        }
    }

    fn work(&self, entries: &mut Vec<Entry>, mut send: impl FnMut(&mut Out)) {
        let (plants, out) = &mut *self.plants.lock();
        let mut deadline = self.deadline.load(Relaxed);
        for entry in entries.drain(..) {
            let concerned = match entry {
                Entry::Reading { plant, .. } => &mut plants[plant as usize..][..1],
                _ => {
                    deadline = Nanos::MAX;
                    &mut plants[..]
                }
            };
            for hosted in concerned {
                hosted.take(entry, out, &mut send);
                deadline = deadline.min(hosted.deadline().unwrap_or(Nanos::MAX));
            }
        }
        self.deadline.store(deadline, Relaxed);
    }
}

fn is_large(layout: &Layout) -> bool {
    let size = layout.slots + layout.model.sensors.len() + layout.carried.len().pow(2) / 8;
    size * (1 + layout.model.window.unwrap_or(0) / 4) >= LARGE
}
