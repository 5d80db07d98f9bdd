//! Small files that are written in place, and hold times by plant.

use super::Store;
use crate::model::Nanos;
use std::fs::{self, File};
use std::io;

/// A plant's key, and then a time.
pub type Slot = [u8; 12];

/// A checksum of a plant's name.
pub fn plant_key(name: &str) -> u32 {
    crc32fast::hash(name.as_bytes())
}

pub fn slot(plant: u32, time: Nanos) -> Slot {
    let mut slot = Slot::default();
    slot[..4].copy_from_slice(&plant.to_le_bytes());
    slot[4..].copy_from_slice(&time.to_le_bytes());
    slot
}

pub fn plant_of(slot: &Slot) -> u32 {
    let [key @ .., _, _, _, _, _, _, _, _] = *slot;
    u32::from_le_bytes(key)
}

pub fn time_of(slot: &Slot) -> Nanos {
    let [_, _, _, _, time @ ..] = *slot;
    Nanos::from_le_bytes(time)
}

impl Store {
    /// A file that is absent has none.
    pub(super) fn read_slots(&self, name: &str) -> Vec<Slot> {
        fs::read(self.folder.join(name)).unwrap_or_default().as_chunks().0.to_vec()
    }

    /// The file is not emptied, so it keeps its slots and its room on the disk.
    pub(super) fn open_slots(&self, name: &str) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(self.folder.join(name))
    }
}
