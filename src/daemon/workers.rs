//! The threads that estimate. Small plants share them; a large plant has one to itself.

use super::Settings;
use super::entry::Entry;
use super::hosted::{Hosted, Out};
use super::metrics::Metrics;
use super::mqtt::Sender;
use super::store::{Checkpoint, States};
use crate::daemon::now;
use crate::estimate::Layout;
use crate::model::{Nanos, SECOND};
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

/// No tick within the size limits takes this long.
const HUNG_AFTER: Nanos = 300 * SECOND;

#[derive(Clone)]
pub enum Job {
    Entry(Entry),
    Restate,
    Checkpoint(Arc<Checkpoint>),
}

#[derive(Default)]
struct Inbox {
    entries: Vec<Job>,
    is_busy: bool,
    is_closed: bool,
}

struct Worker {
    inbox: Mutex<Inbox>,
    posted: Condvar,
    plants: Mutex<(Vec<Hosted>, Out)>,
    /// No plant here has a tick that falls due earlier.
    deadline: AtomicI64,
    /// When it began the entry that it is on, or zero while it waits for entries or for the broker.
    working_since: AtomicI64,
    sender: Sender,
    is_large: bool,
}

pub struct Workers {
    workers: Vec<(Arc<Worker>, Vec<Job>)>,
    /// Each plant's worker, and its place there.
    homes: Vec<(u32, u32)>,
    /// Closes when the last thread has ended.
    running: Option<mpsc::Receiver<Infallible>>,
}

impl Workers {
    pub fn start(
        plants: &[Arc<Layout>],
        states: &States,
        settings: &Settings,
        sender: &Sender,
        metrics: &Arc<Metrics>,
    ) -> std::io::Result<Self> {
        let cores = crate::cores::count();
        let (large, small): (Vec<usize>, Vec<usize>) =
            (0..plants.len()).partition(|&plant| is_large(&plants[plant]));
        let deal = |plants: Vec<usize>, threads: usize| {
            (0..threads.min(plants.len()))
                .map(move |first| plants.iter().copied().skip(first).step_by(threads).collect())
        };
        let is_mixed = !small.is_empty() && !large.is_empty();
        let shares: Vec<Vec<usize>> = deal(small, cores).chain(deal(large, 8 * cores)).collect();
        let views = metrics.show(plants);
        let (alive, running) = mpsc::channel(1);
        let mut all = Self { workers: Vec::new(), homes: vec![(0, 0); plants.len()], running: Some(running) };
        for (number, share) in (0u32..).zip(shares) {
            for (place, &plant) in (0u32..).zip(&share) {
                all.homes[plant] = (number, place);
            }
            let is_large = is_large(&plants[share[0]]);
            let hosted = share.into_iter().map(|number| {
                Hosted::new(
                    &plants[number],
                    views[number].clone(),
                    states.get(&plants[number].model.name),
                    settings,
                )
            });
            let worker = Arc::new(Worker {
                inbox: Mutex::default(),
                posted: Condvar::new(),
                plants: Mutex::new((hosted.collect(), Out::new(metrics.clone()))),
                deadline: AtomicI64::new(0),
                working_since: AtomicI64::new(0),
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
        let Some(plant) = entry.plant() else { return self.post_to_all(&Job::Entry(entry)) };
        let worker;
        (worker, *plant) = self.homes[*plant as usize];
        self.workers[worker as usize].1.push(Job::Entry(entry));
    }

    pub fn post_to_all(&mut self, job: &Job) {
        for (_, batch) in &mut self.workers {
            batch.push(job.clone());
        }
    }

    /// Hands over a journal's entries, however many they are.
    pub fn preload(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            self.post(entry);
        }
        for (worker, batch) in &mut self.workers {
            worker.inbox.lock().entries.extend(std::mem::take(batch));
            worker.posted.notify_one();
        }
    }

    pub fn count(&self) -> usize {
        self.workers.len()
    }

    pub fn are_working(&self) -> bool {
        self.workers
            .iter()
            .map(|(worker, _)| worker.working_since.load(Relaxed))
            .all(|since| since == 0 || now() - since < HUNG_AFTER)
    }

    /// Only once they have finished.
    pub fn states(&self) -> States {
        self.workers
            .iter()
            .flat_map(|(worker, _)| worker.plants.lock().0.iter().map(Hosted::state).collect::<Vec<_>>())
            .collect()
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
            if let Some(place) = worker.sender.reserve().filter(|_| {
                is_trickle
                    && is_idle
                    && !worker.is_large
                    && !batch.iter().any(|entry| matches!(entry, Job::Checkpoint(_)))
            }) {
                let mut messages = Vec::new();
                worker.work(batch, |out| messages.append(&mut out.messages));
                place.send(messages);
                continue;
            }
            let (mut room, count) =
                (INBOX_ENTRIES.saturating_sub(inbox.entries.len()), inbox.entries.len() + batch.len());
            let has_room = |entry: &Job| {
                !matches!(entry, Job::Entry(_)) || room.checked_sub(1).map(|left| room = left).is_some()
            };
            inbox.entries.extend(batch.drain(..).filter(has_room));
            dropped += count - inbox.entries.len();
            drop(inbox);
            worker.posted.notify_one();
        }
        dropped
    }

    /// The channel closes once each thread has finished the entries that it has.
    pub fn finish(&mut self) -> mpsc::Receiver<Infallible> {
        for (worker, _) in &self.workers {
            worker.inbox.lock().is_closed = true;
            worker.posted.notify_one();
        }
        self.running.take().unwrap_or_else(|| mpsc::channel(1).1)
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
            self.working_since.store(now(), Relaxed);
            self.work(&mut entries, |out| {
                self.working_since.store(0, Relaxed);
                self.sender.send_blocking(out.messages.drain(..));
                self.working_since.store(now(), Relaxed);
            });
            self.working_since.store(0, Relaxed);
            entries.shrink_to(INBOX_ENTRIES / 64);
            if is_closed {
                return;
            }
        }
    }

    fn work(&self, jobs: &mut Vec<Job>, mut send: impl FnMut(&mut Out)) {
        let (plants, out) = &mut *self.plants.lock();
        let mut deadline = self.deadline.load(Relaxed);
        for job in jobs.drain(..) {
            let mut entry = match job {
                Job::Entry(entry) => entry,
                Job::Restate => {
                    for hosted in plants.iter() {
                        hosted.restate(out);
                        send(out);
                    }
                    continue;
                }
                Job::Checkpoint(checkpoint) => {
                    checkpoint.states.lock().extend(plants.iter().map(Hosted::state));
                    self.working_since.store(0, Relaxed);
                    self.sender.then_blocking(|| checkpoint.delivered());
                    continue;
                }
            };
            let concerned = match entry.plant() {
                Some(&mut plant) => &mut plants[plant as usize..][..1],
                None => {
                    deadline = Nanos::MAX;
                    &mut plants[..]
                }
            };
            for hosted in concerned {
                hosted.take(&entry, out, &mut send);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_inbox_drops_and_counts_readings_but_not_other_jobs() {
        let text = "name = 'p'\nperiod = '1s'\nvariables.x = {}\nsensors.X = { measures = 'x', sigma = 1 }";
        let (plants, metrics) =
            ([crate::engine::load_text("p", text).unwrap()], Arc::new(Metrics::new(0).unwrap()));
        let mut workers =
            Workers::start(&plants, &States::new(), &Settings::default(), &Sender::unlinked(), &metrics)
                .unwrap();
        // Once its thread has ended, nothing empties the inbox.
        workers.finish().blocking_recv();
        for _ in 0..INBOX_ENTRIES + 5 {
            workers.post(Entry::Reading { plant: 0, sensor: 0, value: 1.0, time: None, arrived: 0 });
        }
        workers.post_to_all(&Job::Restate);
        assert_eq!(workers.deliver(), 5);
        assert!(matches!(workers.workers[0].0.inbox.lock().entries[INBOX_ENTRIES..], [Job::Restate]));
    }
}
