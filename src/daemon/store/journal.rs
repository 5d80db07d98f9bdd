//! Appends entries, and starts a checkpoint from time to time.

use super::{States, Store, entries, frames};
use crate::daemon::entry::Entry;
use crate::daemon::metrics::Metrics;
use crate::estimate::Layout;
use anyhow::{Result, ensure};
use parking_lot::Mutex;
use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// Checkpoints come this often, unless that would write more than this many bytes a second.
const EVERY: Duration = Duration::from_secs(10);
const BYTES_A_SECOND: usize = 1 << 20;
/// A journal of this size is due a checkpoint.
const DUE_BYTES: usize = 16 << 20;
/// At this size it stops growing.
const FULL_BYTES: usize = 256 << 20;
/// A kill loses nothing that was written. A power cut loses what came since the last sync.
const SYNC_EVERY: Duration = Duration::from_secs(1);

pub struct Journal {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    opening: Vec<u8>,
    /// None after a failure, until the next checkpoint.
    file: Option<Arc<File>>,
    bytes: usize,
    has_news: bool,
    /// When the file was started; never, if it is the first.
    started: Option<Instant>,
    synced: Instant,
    snapshot_bytes: Arc<AtomicUsize>,
    under_way: Weak<Checkpoint>,
}

/// Gathers every plant's state, and stores them once each one's messages have reached the broker.
pub struct Checkpoint {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    first: u64,
    pub states: Mutex<States>,
    waiting: AtomicUsize,
    bytes: Arc<AtomicUsize>,
}

impl Journal {
    pub fn new(store: Arc<Store>, plants: &[Arc<Layout>], metrics: Arc<Metrics>) -> Self {
        let (snapshot_bytes, under_way) = Default::default();
        let mut journal = Self {
            store,
            metrics,
            opening: entries::opening(plants),
            file: None,
            bytes: 0,
            has_news: true,
            started: None,
            synced: Instant::now(),
            snapshot_bytes,
            under_way,
        };
        journal.start_file();
        journal
    }

    fn start_file(&mut self) -> u64 {
        let number = self.store.next_number();

        let file = File::create(self.store.journal(number))
            .and_then(|mut file| file.write_all(&self.opening).map(|()| Arc::new(file)));
        let file = file.map_err(|error| {
            let _ = std::fs::remove_file(self.store.journal(number));
            self.metrics.state_failed(&error.into());
        });
        (self.file, self.bytes) = (file.ok(), 0);
        number
    }

    pub fn append(&mut self, entries: &[Entry]) {
        if entries.is_empty() {
            return;
        }
        self.has_news = true;
        let Some(file) = self.file.clone() else { return };
        if let Err(error) = self.write(&file, entries) {
            self.metrics.state_failed(&error);
            self.file = None;
        } else if self.synced.elapsed() > SYNC_EVERY && Arc::strong_count(&file) == 2 {
            self.synced = Instant::now();
            let metrics = self.metrics.clone();
            tokio::task::spawn_blocking(move || sync(&file, &metrics));
        }
    }

    fn write(&mut self, mut file: &File, entries: &[Entry]) -> Result<()> {
        ensure!(self.bytes < FULL_BYTES, "the journal is full, as results are not reaching the broker");
        let mut bytes = Vec::new();
        frames::push(&mut bytes, &rmp_serde::to_vec(entries)?);
        self.bytes += bytes.len();
        Ok(file.write_all(&bytes)?)
    }

    pub fn checkpoint_if_due(&mut self, plants: usize) -> Option<Arc<Checkpoint>> {
        let every =
            EVERY.max(Duration::from_secs((self.snapshot_bytes.load(SeqCst) / BYTES_A_SECOND) as u64));
        let is_due = self.bytes > DUE_BYTES
            || (self.has_news && self.started.is_none_or(|started| started.elapsed() > every));
        if !is_due || plants == 0 || self.under_way.strong_count() > 0 {
            return None;
        }
        let (first, store, metrics, bytes) =
            (self.start_file(), self.store.clone(), self.metrics.clone(), self.snapshot_bytes.clone());
        let checkpoint = Arc::new(Checkpoint {
            store,
            metrics,
            first,
            states: Mutex::default(),
            waiting: plants.into(),
            bytes,
        });
        (self.under_way, self.started, self.has_news) =
            (Arc::downgrade(&checkpoint), Some(Instant::now()), self.file.is_none());
        Some(checkpoint)
    }
}

pub(super) fn sync(journal: &File, metrics: &Metrics) {
    if let Err(error) = journal.sync_data() {
        metrics
            .state_failed(&anyhow::Error::from(error).context("the journal could not be synced to the disk"));
    }
}

impl Checkpoint {
    /// Called on the runtime, once for each plant.
    pub fn delivered(self: Arc<Self>) {
        if self.waiting.fetch_sub(1, SeqCst) == 1 {
            tokio::task::spawn_blocking(move || {
                // The history goes first, as the snapshot removes the journal that could rebuild it.
                self.store.save_history(&self.metrics);
                match self.store.save(self.first, &self.states.lock()) {
                    Ok(bytes) => self.bytes.store(bytes, SeqCst),
                    Err(error) => self.metrics.state_failed(&error),
                }
                drop(self);
                crate::daemon::system::release_freed_memory();
            });
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_full_disk_is_counted_and_the_next_checkpoint_starts_a_new_journal() {
        let (folder, metrics) = (tempfile::tempdir().unwrap(), Arc::new(Metrics::new(0).unwrap()));
        let store = Arc::new(Store::open(folder.path()).unwrap());
        let mut journal = Journal::new(store.clone(), &[], metrics.clone());
        journal.file = Some(Arc::new(File::options().write(true).open("/dev/full").unwrap()));
        journal.append(&[Entry::Clock(1)]);
        journal.append(&[Entry::Clock(2)]);
        assert!(metrics.render().contains("reconcild_state_errors_total 1"));
        let checkpoint = journal.checkpoint_if_due(1).unwrap();
        journal.synced = Instant::now() + Duration::from_secs(3600);
        journal.append(&[Entry::Clock(3)]);
        store.save(checkpoint.first, &States::new()).unwrap();
        assert!(matches!(store.load(&[]).unwrap().entries[..], [Entry::Clock(3)]));
    }
}
