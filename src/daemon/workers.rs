//! The threads that estimate. Plants take turns on them, and no tick runs anywhere else.
//!
//! There is a thread for each core for the plants whose turns have been quick. A plant whose turn takes long stops
//! counting against those, so that it holds up nobody, whatever its size.

use super::Settings;
use super::entry::Entry;
use super::hosted::{Hosted, Outputs};
use super::metrics::Metrics;
use super::mqtt::Sender;
use super::outputs::EdgeNode;
use super::store::{Checkpoint, FatalTicks, Finals, PlantFinals, States, TickWatch};
use crate::estimate::Layout;
use crate::model::Nanos;
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Entries that may wait for all plants together. Beyond that, those of a plant that has more than its share are dropped.
const INBOX_ENTRIES: usize = 1_000_000;
/// A turn ends with the first job that takes it beyond this, and is slow if it has taken that long.
const TURN: Duration = Duration::from_millis(5);
const SLOW_TURN: Duration = Duration::from_millis(40);
/// For each core, this many plants that are known to be slow run at once.
const SLOW_PER_CORE: usize = 8;

#[derive(Clone)]
pub enum Job {
    Entry(Entry),
    Restate,
    Checkpoint(Arc<Checkpoint>),
    /// Its archive or its rebuild needs looking after.
    Tend,
    /// It comes first, and stays first until the plant has had its export.
    Warm,
}

/// A plant, and all that a thread needs to run it.
struct Seat {
    runner: Mutex<Runner>,
    /// It has no tick that falls due earlier.
    deadline: AtomicI64,
    /// The wall time at which it wants to be tended.
    tend_at: AtomicI64,
}

struct Runner {
    hosted: Hosted,
    out: Outputs,
    sender: Sender,
}

/// Jobs that came together.
struct Delivery {
    jobs: VecDeque<Job>,
    came: Instant,
}

#[derive(Default)]
struct Inbox {
    deliveries: VecDeque<Delivery>,
    jobs: usize,
    /// Whether the plant waits for a turn, or has one.
    is_due: bool,
    was_slow: bool,
    is_to_be_tended: bool,
}

struct Turn {
    plant: usize,
    began: Instant,
    is_slow: bool,
    /// When its jobs came.
    came: Instant,
}

/// What a turn has done.
#[derive(Default)]
struct Outcome {
    has_ticked: bool,
    has_tended: bool,
}

#[derive(Default)]
struct Scheduler {
    inboxes: Vec<Inbox>,
    jobs: usize,
    /// The plants that wait for a turn.
    quick: VecDeque<usize>,
    slow: VecDeque<usize>,
    turns: Vec<Turn>,
    threads: usize,
    idle_threads: usize,
}

struct Pool {
    seats: Vec<Seat>,
    schedule: Mutex<Scheduler>,
    has_work: Condvar,
    is_halted: AtomicBool,
}

pub struct Workers {
    pool: Arc<Pool>,
    /// For each plant, the jobs that wait for `deliver`, and the plants that have any.
    posted: Vec<VecDeque<Job>>,
    addressed: Vec<usize>,
    /// Whether the plants are no longer tended, so that their jobs can come to an end.
    pub is_stopping: bool,
}

/// How a plant keeps up.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// How long its oldest job has waited, and how long its present turn has taken.
    pub behind: Duration,
    pub busy: Duration,
}

/// What halted workers leave to their successors.
#[derive(Default)]
pub struct Handover {
    pub states: States,
    /// The entries that were not yet taken in, in the numbers of the plants that ran.
    pub entries: Vec<Vec<Entry>>,
}

impl Workers {
    pub fn new(
        plants: &[Arc<Layout>],
        states: &States,
        settings: &Settings,
        sender: &Sender,
        metrics: &Arc<Metrics>,
    ) -> Self {
        let throttle = Arc::default();
        let seat = |(layout, view): (&Arc<Layout>, _)| {
            let name = &layout.model.name;
            let hosted = Hosted::new(layout, view, states.get(name), settings, metrics);
            let out = Outputs::new(metrics.clone(), Arc::clone(&throttle));
            Seat {
                tend_at: AtomicI64::new(hosted.tend_at().unwrap_or(Nanos::MAX)),
                runner: Mutex::new(Runner { hosted, out, sender: sender.for_plant(name) }),
                deadline: AtomicI64::new(0),
            }
        };
        let inboxes = plants.iter().map(|_| Inbox::default()).collect();
        let pool = Pool {
            seats: plants.iter().zip(metrics.show(plants)).map(seat).collect(),
            schedule: Mutex::new(Scheduler { inboxes, ..Scheduler::default() }),
            has_work: Condvar::new(),
            is_halted: AtomicBool::new(false),
        };
        let warming: Vec<usize> =
            (0..plants.len()).filter(|&plant| pool.seats[plant].runner.lock().hosted.is_warming()).collect();
        let mut workers = Self {
            pool: Arc::new(pool),
            posted: vec![VecDeque::new(); plants.len()],
            addressed: Vec::new(),
            is_stopping: false,
        };
        warming.into_iter().for_each(|plant| workers.post_to(plant, Job::Warm));
        workers
    }

    /// From now on, each plant notes the tick that it is in, and skips those that have proved fatal.
    pub fn watch_ticks(&self, plants: &[Arc<Layout>], fatal_ticks: &Arc<FatalTicks>) {
        for (number, (seat, plant)) in self.pool.seats.iter().zip(plants).enumerate() {
            seat.runner.lock().hosted.watch = Some(TickWatch::new(fatal_ticks, number, &plant.model.name));
        }
    }

    /// From now on, no plant publishes a period again that an earlier run gave as final and could not store.
    pub fn keep_finals(&self, plants: &[Arc<Layout>], finals: &Arc<Finals>) {
        for (number, (seat, plant)) in self.pool.seats.iter().zip(plants).enumerate() {
            seat.runner.lock().hosted.finals = Some(PlantFinals::new(finals, number, &plant.model.name));
        }
    }

    /// From now on, these plants and no others are the devices of a Sparkplug node.
    pub fn join(&self, plants: &[Arc<Layout>], node: &Arc<EdgeNode>) {
        node.keep_devices(|name| plants.iter().any(|plant| plant.model.name == name));
        self.pool.seats.iter().for_each(|seat| seat.runner.lock().hosted.join(node));
    }

    pub fn count(&self) -> usize {
        self.posted.len()
    }

    /// Entries wait for `deliver`, so that a burst wakes each thread once.
    pub fn post(&mut self, mut entry: Entry) {
        match entry.plant() {
            Some(&mut plant) => self.post_to(plant as usize, Job::Entry(entry)),
            None => self.post_to_all(&Job::Entry(entry)),
        }
    }

    pub fn post_to(&mut self, plant: usize, job: Job) {
        if self.posted[plant].is_empty() {
            self.addressed.push(plant);
        }
        self.posted[plant].push_back(job);
    }

    pub fn post_to_all(&mut self, job: &Job) {
        for plant in 0..self.count() {
            self.post_to(plant, job.clone());
        }
    }

    /// Never waits. Returns how many entries found no room.
    pub fn deliver(&mut self) -> usize {
        self.deliver_within(INBOX_ENTRIES)
    }

    /// Hands over a journal's entries, however many they are.
    pub fn deliver_all(&mut self) {
        self.deliver_within(usize::MAX);
    }

    fn deliver_within(&mut self, limit: usize) -> usize {
        let (mut schedule, came, mut dropped) = (self.pool.schedule.lock(), Instant::now(), 0);
        for plant in self.addressed.drain(..) {
            let (mut jobs, waiting) = (std::mem::take(&mut self.posted[plant]), schedule.inboxes[plant].jobs);
            let mut room =
                limit.saturating_sub(schedule.jobs).max((limit / self.posted.len()).saturating_sub(waiting));
            if jobs.len() > room {
                let before = jobs.len();
                jobs.retain(|job| {
                    let is_reading = matches!(
                        job,
                        Job::Entry(Entry::Reading { .. } | Entry::Past { .. } | Entry::Clock(_))
                    );
                    let is_kept = !is_reading || room > 0;
                    room = room.saturating_sub(1);
                    is_kept
                });
                dropped += before - jobs.len();
            }
            schedule.add(plant, Delivery { jobs, came });
        }
        self.pool.dispatch(&mut schedule);
        dropped
    }

    /// To be called many times a second, so that the plants behind a slow turn get a thread, and each is tended.
    pub fn dispatch(&self) {
        let (mut schedule, now) = (self.pool.schedule.lock(), super::now());
        for (plant, seat) in self.pool.seats.iter().enumerate() {
            if seat.tend_at.load(Relaxed) <= now
                && !schedule.inboxes[plant].is_to_be_tended
                && !self.is_stopping
            {
                schedule.inboxes[plant].is_to_be_tended = true;
                schedule.add(plant, Delivery { jobs: [Job::Tend].into(), came: Instant::now() });
            }
        }
        self.pool.dispatch(&mut schedule);
    }

    pub fn has_overdue(&self, now: Nanos) -> bool {
        self.pool.seats.iter().any(|seat| seat.deadline.load(Relaxed) < now)
    }

    pub fn loads(&self) -> Vec<Load> {
        let schedule = self.pool.schedule.lock();
        let load = |inbox: &Inbox| {
            let behind = inbox.deliveries.front().map_or(Duration::ZERO, |oldest| oldest.came.elapsed());
            Load { behind, busy: Duration::ZERO }
        };
        let mut loads: Vec<Load> = schedule.inboxes.iter().map(load).collect();
        for turn in &schedule.turns {
            loads[turn.plant] = Load { behind: turn.came.elapsed(), busy: turn.began.elapsed() };
        }
        loads
    }

    /// The jobs that have not been done.
    pub fn waiting(&self) -> usize {
        self.pool.schedule.lock().jobs
    }

    /// Each thread ends after the job that it is on.
    pub fn halt(&self) {
        self.pool.is_halted.store(true, Relaxed);
        let _schedule = self.pool.schedule.lock();
        self.pool.has_work.notify_all();
    }

    pub fn has_halted(&self) -> bool {
        self.pool.schedule.lock().turns.is_empty()
    }

    /// Writes what the archives still lack, for a stop after which no state is stored. A plant that hangs is passed over.
    pub fn close_archives(&self, has_journal: bool) {
        for mut runner in self.pool.seats.iter().filter_map(|seat| seat.runner.try_lock()) {
            let Runner { hosted, out, .. } = &mut *runner;
            hosted.close_archive(has_journal, &out.metrics);
        }
    }

    /// Only once they have halted.
    pub fn hand_over(&self) -> Handover {
        let (mut schedule, mut handover) = (self.pool.schedule.lock(), Handover::default());
        for (seat, inbox) in self.pool.seats.iter().zip(&mut schedule.inboxes) {
            let Runner { hosted, out, .. } = &mut *seat.runner.lock();
            // One that is not warm yet starts again.
            handover.states.extend((!hosted.is_warming()).then(|| hosted.state()));
            hosted.close_archive(true, &out.metrics);
            let mut entries = hosted.give_back();
            for job in inbox.deliveries.drain(..).flat_map(|delivery| delivery.jobs) {
                if let Job::Entry(entry) = job {
                    entries.push(entry);
                }
            }
            handover.entries.push(entries);
        }
        handover
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.halt();
    }
}

impl Scheduler {
    fn add(&mut self, plant: usize, delivery: Delivery) {
        if delivery.jobs.is_empty() {
            return;
        }
        let inbox = &mut self.inboxes[plant];
        self.jobs += delivery.jobs.len();
        inbox.jobs += delivery.jobs.len();
        match inbox.deliveries.back_mut() {
            Some(last) if delivery.came - last.came < SLOW_TURN => last.jobs.extend(delivery.jobs),
            _ => inbox.deliveries.push_back(delivery),
        }
        if !inbox.is_due {
            self.line_up(plant);
        }
    }

    fn line_up(&mut self, plant: usize) {
        let inbox = &mut self.inboxes[plant];
        inbox.is_due = !inbox.deliveries.is_empty();
        if inbox.is_due {
            if inbox.was_slow { &mut self.slow } else { &mut self.quick }.push_back(plant);
        }
    }

    /// The line whose first plant may have its turn now.
    fn open_line(&mut self) -> Option<&mut VecDeque<usize>> {
        let cores = crate::cores::count();
        let quick_turns =
            self.turns.iter().filter(|turn| !turn.is_slow && turn.began.elapsed() < SLOW_TURN).count();
        if !self.quick.is_empty() && quick_turns < cores {
            Some(&mut self.quick)
        } else if !self.slow.is_empty() && self.turns.len() - quick_turns < SLOW_PER_CORE * cores {
            Some(&mut self.slow)
        } else {
            None
        }
    }
}

impl Pool {
    /// Finds a thread, if a plant may have its turn.
    fn dispatch(self: &Arc<Self>, schedule: &mut MutexGuard<Scheduler>) {
        if self.is_halted.load(Relaxed) || schedule.open_line().is_none() {
            return;
        }
        if schedule.idle_threads > 0 {
            self.has_work.notify_one();
        } else if schedule.threads == schedule.turns.len() {
            let (pool, name) = (self.clone(), format!("estimate-{}", schedule.threads));
            // Where no thread can be had, the next call tries again.
            schedule.threads +=
                usize::from(std::thread::Builder::new().name(name).spawn(move || pool.run()).is_ok());
        }
    }

    fn run(self: Arc<Self>) {
        let mut schedule = self.schedule.lock();
        while !self.is_halted.load(Relaxed) {
            let Some(plant) = schedule.open_line().and_then(VecDeque::pop_front) else {
                schedule.idle_threads += 1;
                self.has_work.wait(&mut schedule);
                schedule.idle_threads -= 1;
                continue;
            };
            let inbox = &mut schedule.inboxes[plant];
            let Some(mut delivery) = inbox.deliveries.pop_front() else { continue };
            let (began, before) = (Instant::now(), delivery.jobs.len());
            let turn = Turn { plant, began, is_slow: inbox.was_slow, came: delivery.came };
            schedule.turns.push(turn);
            self.dispatch(&mut schedule);

            let Outcome { has_ticked, has_tended } =
                MutexGuard::unlocked(&mut schedule, || self.work(plant, &mut delivery.jobs, began));

            schedule.turns.retain(|turn| turn.plant != plant);
            schedule.jobs -= before - delivery.jobs.len();
            let inbox = &mut schedule.inboxes[plant];
            inbox.jobs -= before - delivery.jobs.len();
            inbox.is_to_be_tended &= !has_tended;
            // A turn with no tick says nothing of the next tick's cost.
            inbox.was_slow = began.elapsed() > SLOW_TURN || (inbox.was_slow && !has_ticked);
            if !delivery.jobs.is_empty() {
                inbox.deliveries.push_front(delivery);
            }
            schedule.line_up(plant);
        }
    }

    /// One turn.
    fn work(&self, plant: usize, jobs: &mut VecDeque<Job>, began: Instant) -> Outcome {
        let seat = &self.seats[plant];
        let Runner { hosted, out, sender } = &mut *seat.runner.lock();
        let mut outcome = Outcome::default();
        while let Some(job) = jobs.pop_front() {
            let mut is_news = false;
            let mut send = |out: &mut Outputs| {
                sender.send(out.messages.drain(..));
                is_news = true;
            };
            match job {
                Job::Entry(entry) => hosted.take(&entry, out, &mut send),
                Job::Restate => {
                    hosted.restate(out);
                    sender.send(out.messages.drain(..));
                }
                Job::Checkpoint(checkpoint) => {
                    // The snapshot removes the journal, which could make up for what the archive lacks.
                    hosted.write_archive(&out.metrics);
                    checkpoint.states.lock().extend([hosted.state()]);
                    sender.then(|| checkpoint.delivered());
                }
                Job::Tend => {
                    hosted.guard(|hosted| hosted.tend(out));
                    sender.send(out.messages.drain(..));
                    outcome.has_tended = true;
                }
                Job::Warm => {
                    hosted.guard(|hosted| hosted.warm(&out.metrics));
                    if hosted.is_warming() {
                        jobs.push_front(Job::Warm);
                        break;
                    }
                }
            }
            outcome.has_ticked |= is_news;
            if is_news && (began.elapsed() > TURN || self.is_halted.load(Relaxed)) {
                break;
            }
        }
        seat.deadline.store(hosted.deadline().unwrap_or(Nanos::MAX), Relaxed);
        seat.tend_at.store(hosted.tend_at().unwrap_or(Nanos::MAX), Relaxed);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workers(count: usize) -> Workers {
        let plant = |number: usize| {
            let text = format!(
                "name = 'p{number}'\nperiod = '1s'\nvariables.x = {{}}\nsensors.X = {{ measures = 'x', sigma = 1 }}"
            );
            crate::engine::load_text("p", &text).unwrap()
        };
        let (plants, metrics): (Vec<_>, _) =
            ((0..count).map(plant).collect(), Arc::new(Metrics::new(0).unwrap()));
        Workers::new(&plants, &States::new(), &Settings::default(), &Sender::new(), &metrics)
    }

    fn reading(plant: usize) -> Entry {
        Entry::Reading { plant: plant as u32, sensor: 0, value: 1.0, time: Some(0), arrived: 0 }
    }

    #[test]
    fn a_full_inbox_drops_and_counts_readings_but_not_other_jobs_or_other_plants() {
        let mut workers = workers(2);
        workers.halt();
        for _ in 0..INBOX_ENTRIES + 5 {
            workers.post(reading(0));
        }
        workers.post(Entry::Command { plant: 0, text: "{}".into() });
        workers.post(reading(1));
        assert_eq!(workers.deliver(), 5);
        let Handover { entries, .. } = workers.hand_over();
        assert!(matches!(entries[0][INBOX_ENTRIES..], [Entry::Command { .. }]) && entries[1].len() == 1);
    }

    #[test]
    fn plants_that_hang_hold_up_neither_the_caller_nor_another_plant() {
        let hung = 3 * crate::cores::count();
        let mut workers = workers(hung + 1);
        let pool = workers.pool.clone();
        let _desks: Vec<_> = pool.seats[..hung].iter().map(|seat| seat.runner.lock()).collect();
        for plant in 0..=hung {
            workers.post(reading(plant));
        }
        workers.deliver();
        for _ in 0..3000 {
            if workers.waiting() == hung {
                let loads = workers.loads();
                return assert!(loads[0].busy > SLOW_TURN && loads[hung].behind.is_zero());
            }
            std::thread::sleep(Duration::from_millis(10));
            workers.dispatch();
        }
        panic!("the last plant never had its turn");
    }
}
