//! The state directory: a snapshot of every plant, and a journal of the entries since.
//!
//! An entry is in the journal before the broker is told that it has arrived. A snapshot replaces
//! the journal only once the broker has acknowledged all that the entries gave. So after a kill the
//! journal is run again, and what was perhaps not delivered is published again, the same.

mod frames;
mod journal;

pub use journal::{Checkpoint, Journal};

use super::hosted::Entry;
use crate::estimate::Layout;
use anyhow::{Context, Result, bail};
use frames::Read;
use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tracing::error;

/// Each plant's state, by name.
pub type States = BTreeMap<String, Vec<u8>>;
/// Each plant's name and tags, by which a journal's numbers are read.
type Names = Vec<(String, Vec<String>)>;

pub struct Store {
    folder: PathBuf,
    /// Held for as long as the process lives.
    _lock: File,
    /// Snapshots are written one at a time, and never an older over a newer.
    written: parking_lot::Mutex<u64>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let lock = fs::create_dir_all(folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.with_context(|| format!("{}: cannot use the state directory", folder.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folder: folder.into(), _lock: lock, written: 0.into() }),
            Err(TryLockError::WouldBlock) => {
                bail!("{}: another reconcild is using this state directory", folder.display())
            }
            Err(TryLockError::Error(error)) => {
                bail!("{}: cannot lock the state directory: {error}", folder.display())
            }
        }
    }

    /// The snapshot, the entries since in the numbers of `plants`, and how many files were damaged.
    pub fn load(&self, plants: &[Arc<Layout>]) -> Result<(States, Vec<Entry>, u64)> {
        let (mut states, mut first, mut entries, mut damaged) = (States::new(), 0, Vec::new(), 0);
        let mut set_aside = |path: &Path| {
            let aside = path.with_extension(format!("damaged-{}", crate::ingest::now()));
            error!("{} is damaged; it is kept as {}, and the rest is used", path.display(), aside.display());
            damaged += 1;
            if let Err(error) = fs::copy(path, aside) {
                error!("it could not be kept: {error}");
            }
        };
        let path = self.folder.join("snapshot");
        if path.exists() {
            let Read { frames, is_damaged, is_cut } = frames::read(&path)?;
            let index =
                frames.first().and_then(|frame| rmp_serde::from_slice::<(u64, Vec<String>)>(frame).ok());
            if is_damaged || is_cut || index.as_ref().is_none_or(|index| index.1.len() + 1 != frames.len()) {
                set_aside(&path);
            }
            let (number, names) = index.unwrap_or_default();
            (first, states) = (number, names.into_iter().zip(frames.into_iter().skip(1)).collect());
        }
        let places: HashMap<&str, u32> =
            plants.iter().map(|plant| plant.model.name.as_str()).zip(0..).collect();
        for path in
            self.journals()?.into_iter().filter(|&number| number >= first).map(|number| self.journal(number))
        {
            // A kill can cut the last frame short. Its entries were never acknowledged.
            let Read { frames, mut is_damaged, .. } = frames::read(&path)?;
            let names: Names =
                frames.first().and_then(|frame| rmp_serde::from_slice(frame).ok()).unwrap_or_default();
            let moved = names.iter().map(|(name, tags)| {
                let plant = *places.get(name.as_str())?;
                let sensors: HashMap<&String, u32> =
                    plants[plant as usize].model.sensors.iter().map(|sensor| &sensor.tag).zip(0..).collect();
                Some((plant, tags.iter().map(|tag| sensors.get(tag).copied()).collect::<Vec<_>>()))
            });
            let moved: Vec<_> = moved.collect();
            for frame in frames.iter().skip(1) {
                let batch = rmp_serde::from_slice::<Vec<Entry>>(frame)
                    .inspect_err(|_| is_damaged = true)
                    .unwrap_or_default();
                entries.extend(batch.into_iter().filter_map(|mut entry| {
                    if let Entry::Reading { plant, sensor, .. } = &mut entry {
                        *sensor = (*moved.get(*plant as usize)?.as_ref()?.1.get(*sensor as usize)?)?;
                    }
                    if let Some(plant) = entry.plant() {
                        *plant = moved.get(*plant as usize)?.as_ref()?.0;
                    }
                    Some(entry)
                }));
            }
            if is_damaged {
                set_aside(&path);
            }
        }
        *self.written.lock() = first;
        Ok((states, entries, damaged))
    }

    /// Stores the plants as they were before journal number `first`, and removes the older journals.
    pub fn save(&self, first: u64, states: &States) -> Result<()> {
        let (mut written, fresh) = (self.written.lock(), self.folder.join("snapshot.new"));
        if first < *written {
            return Ok(());
        }
        let mut bytes = frames::header();
        frames::push(&mut bytes, &rmp_serde::to_vec(&(first, states.keys().collect::<Vec<_>>()))?);
        states.values().for_each(|state| frames::push(&mut bytes, state));
        let stored =
            File::create(&fresh).and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_all()));
        stored.inspect_err(|_| _ = fs::remove_file(&fresh)).with_context(|| fresh.display().to_string())?;
        fs::rename(&fresh, self.folder.join("snapshot"))?;
        File::open(&self.folder)?.sync_all()?;
        *written = first;
        Ok(self
            .journals()?
            .into_iter()
            .filter(|&number| number < first)
            .try_for_each(|number| fs::remove_file(self.journal(number)))?)
    }

    /// A number above that of any journal so far.
    pub fn next_number(&self) -> u64 {
        self.journals().ok().and_then(|all| all.last().copied()).unwrap_or(0).max(*self.written.lock()) + 1
    }

    fn journal(&self, number: u64) -> PathBuf {
        self.folder.join(format!("journal-{number}"))
    }

    fn journals(&self) -> Result<Vec<u64>> {
        let names = self.folder.read_dir()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
        let mut numbers: Vec<u64> =
            names.filter_map(|name| name.strip_prefix("journal-")?.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }
}
