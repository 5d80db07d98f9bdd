//! The ticks in which a daemon has died.
//!
//! A start runs the journal again, so a tick that kills the daemon, or hangs until a watchdog does, would do so for
//! ever. The file `ticking` has a slot for each plant, which holds the tick's time while the plant is in it. A start
//! adds what it finds there to the file `deaths`.

use super::Store;
use crate::model::Nanos;
use anyhow::Result;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// A tick is skipped once the daemon has died in it this often. One death may be chance.
const FATAL_DEATHS: usize = 2;
const REMEMBERED_DEATHS: usize = 4_096;

/// A checksum of the plant's name, and then the tick's time. It is all zeros between ticks.
type Slot = [u8; 12];
const IDLE: Slot = [0; 12];

pub struct FatalTicks {
    ticking: File,
    deaths: Vec<Slot>,
}

/// One plant's view of them.
pub struct TickWatch {
    all: Arc<FatalTicks>,
    place: u64,
    name: u32,
}

impl Store {
    /// Counts the deaths of the last run. It must be called before any plant ticks.
    pub fn fatal_ticks(&self) -> Result<Arc<FatalTicks>> {
        let slots = |name: &str| fs::read(self.folder.join(name)).unwrap_or_default().as_chunks().0.to_vec();
        let (mut deaths, mut latest): (Vec<Slot>, Vec<Slot>) = (slots("deaths"), slots("ticking"));
        latest.retain(|&slot| slot != IDLE);
        let ticking = File::create(self.folder.join("ticking"))?;
        if !latest.is_empty() {
            deaths.extend(latest);
            deaths.drain(..deaths.len().saturating_sub(REMEMBERED_DEATHS));
            self.replace("deaths", deaths.as_flattened())?;
        }
        deaths.sort_unstable();
        Ok(Arc::new(FatalTicks { ticking, deaths }))
    }
}

impl TickWatch {
    /// For the plant of this `number` among those that run.
    pub fn new(all: &Arc<FatalTicks>, number: usize, name: &str) -> Self {
        Self { all: all.clone(), place: (number * IDLE.len()) as u64, name: crc32fast::hash(name.as_bytes()) }
    }

    fn slot(&self, time: Nanos) -> Slot {
        let mut slot = IDLE;
        slot[..4].copy_from_slice(&self.name.to_le_bytes());
        slot[4..].copy_from_slice(&time.to_le_bytes());
        slot
    }

    pub fn is_fatal(&self, time: Nanos) -> bool {
        let (deaths, slot) = (&self.all.deaths, self.slot(time));
        deaths.get(deaths.partition_point(|other| *other < slot) + FATAL_DEATHS - 1) == Some(&slot)
    }

    /// Notes that the plant is in the tick at this time, or in none. The kernel keeps that through the death of the
    /// process, so it needs no sync. Where it cannot be written, the journal's own error says so.
    pub fn note(&self, time: Option<Nanos>) {
        _ = self.all.ticking.write_all_at(&time.map_or(IDLE, |time| self.slot(time)), self.place);
    }
}
