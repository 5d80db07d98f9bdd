//! The final totals that were published while the state could not be stored.
//!
//! A start from an older state ends those periods again, with fewer readings, and must not publish them a second time.
//! The file `finals` has a slot for each plant, with the end of the latest such period. It is laid out at the start and
//! then written in place, so that it needs no room on a full disk.

use super::Store;
use super::slots::{Slot, plant_key, plant_of, slot, time_of};
use crate::model::Nanos;
use anyhow::Result;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

pub struct Finals {
    file: File,
    ends: Mutex<HashMap<u32, Nanos>>,
}

/// One plant's slot.
pub struct PlantFinals {
    all: Arc<Finals>,
    place: u64,
    name: u32,
    /// The periods that end by this time were final before the plant started.
    pub published_until: Nanos,
}

impl Store {
    pub fn finals(&self) -> Result<Arc<Finals>> {
        let mut ends = HashMap::default();
        for slot in &self.read_slots("finals") {
            let latest = ends.entry(plant_of(slot)).or_insert(Nanos::MIN);
            *latest = time_of(slot).max(*latest);
        }
        let file = self.open_slots("finals")?;
        Ok(Arc::new(Finals { file, ends: ends.into() }))
    }
}

impl PlantFinals {
    /// For the plant of this `number` among those that run.
    pub fn new(all: &Arc<Finals>, number: usize, name: &str) -> Self {
        let name = plant_key(name);
        let published_until = all.ends.lock().get(&name).copied().unwrap_or(Nanos::MIN);
        let finals =
            Self { all: all.clone(), place: (number * size_of::<Slot>()) as u64, name, published_until };
        finals.note(published_until);
        finals
    }

    /// Notes that the period with this end has been published as final. Where that cannot be written, the journal's
    /// own error says so.
    pub fn note(&self, end: Nanos) {
        let mut ends = self.all.ends.lock();
        let latest = ends.entry(self.name).or_insert(end);
        *latest = end.max(*latest);
        _ = self.all.file.write_all_at(&slot(self.name, *latest), self.place);
    }
}
