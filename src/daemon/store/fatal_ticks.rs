//! The ticks in which a daemon has died.
//!
//! A start runs the journal again, so a tick that kills the daemon, or hangs until a watchdog does, would do so for
//! ever. The file `ticking` has two slots for each plant: the tick that it is in, and the latest that it has ever got
//! through. A start adds strikes for what it finds there to the file `deaths`. A defect kills at every start, and a
//! kill from outside does not, so strikes are forgotten unless the next run dies in the same tick.

use super::Store;
use super::slots::{Slot, plant_key, plant_of, slot, time_of};
use crate::model::Nanos;
use anyhow::Result;
use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// A tick is skipped at this many strikes. A death in a new tick has half of them, as one death may be chance. A death
/// in a tick that an earlier run got through has one, as only an edit or an upgrade can have made that fatal.
const FATAL_STRIKES: usize = 6;
const REMEMBERED_STRIKES: usize = 4_096;

/// A slot that holds no tick.
const IDLE: Slot = [0; 12];

pub struct FatalTicks {
    ticking: File,
    deaths: Vec<Slot>,
    passed: Vec<Slot>,
}

/// One plant's view of them.
pub struct TickWatch {
    all: Arc<FatalTicks>,
    place: u64,
    name: u32,
    current: Cell<Option<Nanos>>,
    passed: Cell<Option<Nanos>>,
}

impl Store {
    /// Counts the deaths of the last run. It must be called before any plant ticks.
    pub fn fatal_ticks(&self) -> Result<Arc<FatalTicks>> {
        let (earlier, last_run) = (self.read_slots("deaths"), self.read_slots("ticking"));
        let (mut latest, mut passed) = (Vec::new(), Vec::new());
        for &[current, got_through] in last_run.as_chunks().0 {
            let is_new = got_through == IDLE || time_of(&current) > time_of(&got_through);
            if current != IDLE {
                latest.extend(std::iter::repeat_n(current, if is_new { FATAL_STRIKES / 2 } else { 1 }));
            }
            passed.extend((got_through != IDLE).then_some(got_through));
        }
        // It is not emptied, so that a run that is killed before its plants start loses nothing of it.
        let ticking = self.open_slots("ticking")?;
        let at_rest: Vec<[Slot; 2]> = passed.iter().map(|&slot| [IDLE, slot]).collect();
        let at_rest = at_rest.as_flattened().as_flattened();
        ticking.write_all_at(at_rest, 0)?;
        ticking.set_len(at_rest.len() as u64)?;

        let is_fatal = |slot: &Slot| earlier.iter().filter(|&other| other == slot).count() >= FATAL_STRIKES;
        let mut deaths: Vec<Slot> =
            earlier.iter().copied().filter(|slot| is_fatal(slot) || latest.contains(slot)).collect();
        deaths.extend(latest);
        deaths.drain(..deaths.len().saturating_sub(REMEMBERED_STRIKES));
        if deaths != earlier {
            self.replace("deaths", deaths.as_flattened())?;
        }
        deaths.sort_unstable();
        Ok(Arc::new(FatalTicks { ticking, deaths, passed }))
    }
}

impl TickWatch {
    /// For the plant of this `number` among those that run.
    pub fn new(all: &Arc<FatalTicks>, number: usize, name: &str) -> Self {
        let name = plant_key(name);
        let passed = all.passed.iter().filter(|slot| plant_of(slot) == name).map(time_of).max();
        let place = (number * size_of::<[Slot; 2]>()) as u64;
        Self { all: all.clone(), place, name, current: None.into(), passed: passed.into() }
    }

    pub fn is_fatal(&self, time: Nanos) -> bool {
        let (deaths, slot) = (&self.all.deaths, slot(self.name, time));
        deaths.get(deaths.partition_point(|other| *other < slot) + FATAL_STRIKES - 1) == Some(&slot)
    }

    /// Notes that the plant is in the tick at this time, or in none. The kernel keeps that through the death of the
    /// process, so it needs no sync. Where it cannot be written, the journal's own error says so.
    pub fn note(&self, time: Option<Nanos>) {
        self.passed.set(self.passed.get().max(self.current.replace(time)));
        let slots = [time, self.passed.get()].map(|time| time.map_or(IDLE, |time| slot(self.name, time)));
        _ = self.all.ticking.write_all_at(slots.as_flattened(), self.place);
    }
}
