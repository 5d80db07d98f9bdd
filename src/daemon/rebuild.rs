//! Works a plant's past out again on a spare thread, while its live ticks go on.
//!
//! The thread runs the archive as it stood, and then, round by round, the ticks that have come since. Once few are
//! left, the plant's own thread runs those, and the result takes over.

use crate::archive::{ModelPeriod, Purpose, Rerun, identity};
use crate::engine::{Command, Plant};
use crate::estimate::Layout;
use crate::ingest::{Readings, Taken};
use crate::model::Nanos;
use anyhow::{Result, anyhow, ensure};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

/// The plant's own thread runs no more than this many ticks.
const FEW_TICKS: usize = 2;
/// As the main thread has.
const STACK: usize = 8 << 20;

pub struct Rebuild {
    thread: Option<JoinHandle<Result<Rebuilt>>>,
    is_cancelled: Arc<AtomicBool>,
    since: Since,
}

/// What the live plant has had that the thread has not.
#[derive(Default)]
struct Since {
    ticks: Vec<(Nanos, Vec<Taken>)>,
    commands: Vec<Command>,
}

pub struct Rebuilt {
    rerun: Rerun,
    periods: Periods,
}

/// The last revision of each period that has ended.
struct Periods {
    all: BTreeMap<(Nanos, Nanos, String), ModelPeriod>,
    is_cancelled: Arc<AtomicBool>,
}

impl Periods {
    fn note(&mut self, plant: &Plant) -> Result<()> {
        for period in &plant.report().totals {
            self.all.insert(identity(plant.model(), period), (plant.model().clone(), period.clone()));
        }
        ensure!(!self.is_cancelled.load(Relaxed), "it was cancelled");
        Ok(())
    }
}

impl Rebuilt {
    fn catch_up(mut self, since: Since) -> Result<Self> {
        self.rerun.plant.plan(since.commands);
        for (tick, taken) in since.ticks {
            self.rerun.tick(tick, &taken, &mut |plant| self.periods.note(plant))?;
        }
        Ok(self)
    }

    /// The plant and its periods, as they are at the `live` plant's last tick.
    pub fn finish(mut self, live: &Plant) -> Result<(Plant, Vec<ModelPeriod>)> {
        let mut plant = self.rerun.plant;
        // While the readings stay away, ticks are provisional and not archived.
        if let Some(silent) = live.last_tick().filter(|&last| Some(last) > plant.last_tick()) {
            let nothing = vec![f64::NAN; plant.model().sensors.len()];
            let readings = Readings { is_provisional: true, ..nothing[..].into() };
            plant.feed(silent, readings, |plant| self.periods.note(plant))?;
        }
        Ok((plant, self.periods.all.into_values().collect()))
    }
}

impl Rebuild {
    /// It starts before the time `from`. The `archive` has been written up to the tick `until`.
    pub fn start(archive: PathBuf, live: &Plant, from: Nanos, until: Nanos) -> Result<Self> {
        let mut rebuild = Self { thread: None, is_cancelled: Arc::default(), since: Since::default() };
        let (layout, corrections): (Arc<Layout>, _) = (live.layout().clone(), live.corrections().clone());
        let mut periods = Periods { all: BTreeMap::new(), is_cancelled: rebuild.is_cancelled.clone() };
        rebuild.spawn(move || {
            let mut rerun = Rerun::new(&archive, &layout, from, &corrections, Purpose::Restate)?;
            // The commands that come from now on are handed over as they come.
            rerun.plant.unplan_after(corrections.last_number);
            rerun.run_until(until, &layout, &mut |plant| periods.note(plant))?;
            rerun.change_to(&layout)?;
            Ok(Rebuilt { rerun, periods })
        })?;
        Ok(rebuild)
    }

    fn spawn(&mut self, work: impl FnOnce() -> Result<Rebuilt> + Send + 'static) -> Result<()> {
        self.thread = Some(std::thread::Builder::new().name("rebuild".into()).stack_size(STACK).spawn(work)?);
        Ok(())
    }

    pub fn note_tick(&mut self, tick: Nanos, taken: Vec<Taken>) {
        self.since.ticks.push((tick, taken));
    }

    pub fn note_command(&mut self, command: Command) {
        self.since.commands.push(command);
    }

    /// Never waits. It gives the result once that has caught up.
    pub fn poll(&mut self) -> Result<Option<Rebuilt>> {
        let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) else { return Ok(None) };
        let rebuilt = thread.join().map_err(|_| anyhow!("the estimator failed; please report this"))??;
        let since = std::mem::take(&mut self.since);
        if since.ticks.len() <= FEW_TICKS {
            return rebuilt.catch_up(since).map(Some);
        }
        self.spawn(move || rebuilt.catch_up(since)).map(|()| None)
    }
}

/// It waits for the thread, so that no state from before a later correction is written after that one's.
impl Drop for Rebuild {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
