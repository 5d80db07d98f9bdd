//! The state directory: a snapshot of every plant, and a journal of the entries since.
//!
//! An entry is in the journal before the broker is told that it has arrived. A snapshot replaces
//! the journal only once the broker has acknowledged all that the entries gave. So after a kill the
//! journal is run again, and what was perhaps not delivered is published again, the same.

mod entries;
mod fatal_ticks;
mod finals;
mod frames;
mod history;
mod journal;
mod slots;
mod snapshot;
#[cfg(test)]
mod tests;

pub use fatal_ticks::{FatalTicks, TickWatch};
pub use finals::{Finals, PlantFinals};
pub use journal::{Checkpoint, Journal};

use super::entry::Entry;
use crate::engine::{Action, Command};
use crate::estimate::Layout;
use crate::model::Nanos;
use crate::state::PlantState;
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tracing::{error, info};

/// Each plant's state, by name.
pub type States = BTreeMap<String, PlantState>;

const NEWER: &str = "a newer reconcild wrote this; upgrade, or use another state directory";

#[derive(Default)]
pub struct Loaded {
    pub states: States,
    /// The entries since, in the numbers of the plants that run now.
    pub entries: Vec<Entry>,
    /// How many files were not read whole.
    pub kept: u64,
}

pub struct Store {
    folder: PathBuf,
    /// Held for as long as the process lives.
    _lock: File,
    /// Snapshots are written one at a time, and never an older over a newer.
    written: parking_lot::Mutex<u64>,
    history: parking_lot::Mutex<Option<history::OpenFile>>,
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let lock = fs::create_dir_all(folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.with_context(|| format!("{}: cannot use the state directory", folder.display()))?;
        match lock.try_lock() {
            Ok(()) => {
                Ok(Self { folder: folder.into(), _lock: lock, written: 0.into(), history: None.into() })
            }
            Err(TryLockError::WouldBlock) => {
                bail!("{}: another reconcild is using this state directory", folder.display())
            }
            Err(TryLockError::Error(error)) => {
                bail!("{}: cannot lock the state directory: {error}", folder.display())
            }
        }
    }

    /// Nothing is touched unless every file is of a format that this release knows.
    pub fn load(&self, plants: &[Arc<Layout>]) -> Result<Loaded> {
        let (path, mut loaded, mut doubtful) = (self.folder.join("snapshot"), Loaded::default(), Vec::new());
        let named = |path: &Path| path.display().to_string();
        let snapshot = match fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                snapshot::Snapshot { is_whole: true, ..Default::default() }
            }
            bytes => snapshot::read(&bytes.with_context(|| named(&path))?).with_context(|| named(&path))?,
        };
        let running: foldhash::HashSet<&String> = plants.iter().map(|plant| &plant.model.name).collect();
        if !snapshot.is_whole {
            doubtful.push((path.clone(), "damaged", "is damaged".to_string()));
        } else if let Some(name) = snapshot.states.keys().find(|name| !running.contains(name)) {
            doubtful.push((path.clone(), "unused", format!("holds `{name}`, which does not run here now")));
        }
        for path in self
            .journals()?
            .into_iter()
            .filter(|&number| number >= snapshot.journal)
            .map(|number| self.journal(number))
        {
            let bytes = fs::read(&path).with_context(|| named(&path))?;
            if !entries::read(&bytes, plants, &mut loaded.entries).with_context(|| named(&path))? {
                doubtful.push((
                    path,
                    "damaged",
                    "is damaged, cut short or has readings for sensors that are gone".into(),
                ));
            }
        }
        for (path, label, cause) in &doubtful {
            let copy = keep(path, label)?;
            error!("{} {cause}; it is kept as {}, and the rest is used", path.display(), copy.display());
        }
        if snapshot.is_format_1 && doubtful.iter().all(|file| file.0 != path) {
            info!("the state moves to format 2; format 1 is kept as {}", keep(&path, "format-1")?.display());
        }
        *self.written.lock() = snapshot.journal;
        Ok(Loaded { states: snapshot.states, kept: doubtful.len() as u64, ..loaded })
    }

    /// Stores the plants as they were before journal number `first`, removes the older journals, and returns the
    /// snapshot's size.
    pub fn save(&self, first: u64, states: &States) -> Result<usize> {
        let mut written = self.written.lock();
        if first < *written {
            return Ok(0);
        }
        let bytes = snapshot::write(first, states)?;
        self.replace("snapshot", &bytes)?;
        *written = first;
        for number in self.journals()?.into_iter().filter(|&number| number < first) {
            fs::remove_file(self.journal(number))?;
        }
        Ok(bytes.len())
    }

    /// A kill or a power cut leaves the old file or the new one, whole. Returns the new one, to append to.
    fn replace(&self, name: &str, bytes: &[u8]) -> Result<File> {
        let fresh = self.folder.join(format!("{name}.new"));
        let written = File::create(&fresh).and_then(|mut file| {
            file.write_all(bytes)?;
            file.sync_all()?;
            Ok(file)
        });
        let file = written
            .inspect_err(|_| _ = fs::remove_file(&fresh))
            .with_context(|| fresh.display().to_string())?;
        fs::rename(&fresh, self.folder.join(name))?;
        File::open(&self.folder)?.sync_all()?;
        Ok(file)
    }

    /// The filters that the broker's session may hold.
    pub fn filters(&self) -> Vec<String> {
        fs::read(self.folder.join("filters"))
            .ok()
            .and_then(|bytes| serde_json::from_slice(&bytes).ok())
            .unwrap_or_default()
    }

    pub fn save_filters(&self, filters: &[String]) -> Result<()> {
        let (path, fresh) = (self.folder.join("filters"), self.folder.join("filters.new"));
        fs::write(&fresh, serde_json::to_vec(filters)?)
            .and_then(|()| fs::rename(&fresh, &path))
            .with_context(|| path.display().to_string())
    }

    /// When a snapshot or a journal was last written to.
    pub fn last_written(&self) -> Option<Nanos> {
        let journals = self.journals().ok()?.into_iter().map(|number| self.journal(number));
        let times = journals
            .chain([self.folder.join("snapshot")])
            .filter_map(|path| path.metadata().ok()?.modified().ok());
        Nanos::try_from(times.max()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_nanos()).ok()
    }

    /// A number above that of any journal so far.
    pub fn next_number(&self) -> u64 {
        self.journals().ok().and_then(|all| all.last().copied()).unwrap_or(0).max(*self.written.lock()) + 1
    }

    fn journal(&self, number: u64) -> PathBuf {
        journal(&self.folder, number)
    }

    fn journals(&self) -> Result<Vec<u64>> {
        journals(&self.folder)
    }
}

/// What a state directory holds, while a daemon may be using it. It is the last snapshot, with the marks that operators
/// have set since on the sensors of these `plants`.
pub fn peek(folder: &Path, plants: &[Arc<Layout>]) -> Result<States> {
    // A journal that is read first cannot have been replaced by a later snapshot than the one that is read next.
    let numbers =
        journals(folder).with_context(|| format!("{}: cannot read the state directory", folder.display()))?;
    let journals: Vec<_> = numbers
        .into_iter()
        .map(|number| (number, fs::read(journal(folder, number)).unwrap_or_default()))
        .collect();
    let path = folder.join("snapshot");
    let bytes =
        fs::read(&path).with_context(|| format!("{}: no state has been stored here", folder.display()))?;
    let mut snapshot = snapshot::read(&bytes).with_context(|| path.display().to_string())?;
    ensure!(snapshot.is_whole, "{}: it is damaged", path.display());
    let mut entries = Vec::new();
    for (_, bytes) in journals.iter().filter(|(number, _)| *number >= snapshot.journal) {
        entries::read(bytes, plants, &mut entries)?;
    }
    for entry in entries {
        if let Entry::Command { plant, text } = entry
            && let Ok(Command {
                action: action @ (Action::OutOfService | Action::InService),
                sensor: Some(tag),
                ..
            }) = serde_json::from_str(&text)
            && let Some(state) = snapshot.states.get_mut(&plants[plant as usize].model.name)
            && let Some(sensor) = state.records.sensors.get_mut(&tag)
        {
            sensor.is_out_of_service = action == Action::OutOfService;
        }
    }
    Ok(snapshot.states)
}

fn journal(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("journal-{number}"))
}

fn journals(folder: &Path) -> Result<Vec<u64>> {
    let names = folder.read_dir()?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let mut numbers: Vec<u64> =
        names.filter_map(|name| name.strip_prefix("journal-")?.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// Gives a file a second name that nothing removes. The name holds its checksum, so a daemon that keeps
/// restarting makes one copy. A link needs no room on a full disk, and no state file is changed in place.
fn keep(path: &Path, label: &str) -> Result<PathBuf> {
    let copy = path.with_extension(format!("{label}-{:08x}", crc32fast::hash(&fs::read(path)?)));
    if !copy.exists() && fs::hard_link(path, &copy).is_err() {
        let copied = fs::copy(path, &copy).inspect_err(|_| _ = fs::remove_file(&copy));
        copied.with_context(|| {
            format!("{}: cannot keep a copy of it; make room, or move it away", path.display())
        })?;
    }
    Ok(copy)
}

/// Reads some bytes both as a journal and as a snapshot.
#[cfg(any(test, feature = "unstable-internals"))]
pub fn read_any_state(bytes: &[u8], plant: &Arc<Layout>) -> impl Iterator<Item = PlantState> + use<> {
    let _ = entries::read(bytes, std::slice::from_ref(plant), &mut Vec::new());
    snapshot::read(bytes).unwrap_or_default().states.into_values()
}
