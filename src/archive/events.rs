//! A folder whose rows come now and then: alarms, or totals.
//!
//! After a kill the journal is run again, and gives some of them a second time. Those are known by their contents.

use super::parts::Parts;
use crate::replay::rows::{Cell, Heading};
use anyhow::Result;
use foldhash::HashMap;
use std::hash::BuildHasher;
use std::path::PathBuf;

/// A journal does not reach further back than this many parts.
const RECENT_PARTS: usize = 8;

pub struct Events {
    pub parts: Parts,
    /// How often the recent parts had each row at the start, by its hash.
    earlier: HashMap<u64, u32>,
}

fn hash(row: &[Cell]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(format!("{row:?}"))
}

impl Events {
    pub fn open(folder: PathBuf, key: &'static str, headings: &[Heading]) -> Result<Self> {
        let mut events = Self { parts: Parts::open(folder, key, headings)?, earlier: HashMap::default() };
        let names: Vec<&str> = headings.iter().map(|heading| heading.name.as_str()).collect();
        for table in events.parts.latest(RECENT_PARTS)? {
            table.for_rows(&names, |row| {
                *events.earlier.entry(hash(row)).or_default() += 1;
                Ok(())
            })?;
        }
        Ok(events)
    }

    pub fn push(&mut self, row: &[Cell]) {
        match self.earlier.get_mut(&hash(row)) {
            Some(count) if *count > 0 => *count -= 1,
            _ => self.parts.push(row),
        }
    }
}
