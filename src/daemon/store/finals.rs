//! The final totals that were published while the state could not be stored.
//!
//! A start from an older state ends those periods again, with fewer readings, and must not publish them a second time.
//! The file `finals` has a slot for each plant. It is laid out at the start and then written in place, so that it needs
//! no room on a full disk.

use super::Store;
use crate::model::Nanos;
use anyhow::Result;
use foldhash::HashMap;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// A checksum of the plant's name, and then the end of the latest such period.
type Slot = [u8; 12];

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
        let (path, mut ends) = (self.folder.join("finals"), HashMap::default());
        let stored = fs::read(&path).unwrap_or_default();
        let slots: &[Slot] = stored.as_chunks().0;
        for &[a, b, c, d, ref end @ ..] in slots {
            let latest = ends.entry(u32::from_le_bytes([a, b, c, d])).or_insert(Nanos::MIN);
            *latest = Nanos::from_le_bytes(*end).max(*latest);
        }
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        Ok(Arc::new(Finals { file, ends: ends.into() }))
    }
}

impl PlantFinals {
    /// For the plant of this `number` among those that run.
    pub fn new(all: &Arc<Finals>, number: usize, name: &str) -> Self {
        let name = crc32fast::hash(name.as_bytes());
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
        _ = self
            .all
            .file
            .write_all_at(&[&self.name.to_le_bytes()[..], &latest.to_le_bytes()].concat(), self.place);
    }
}
