//! Hands items from one thread to another in batches, whose memory goes back to be used again.

use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::time::{Duration, Instant};

/// This many batches may wait.
const WAITING: usize = 2;
/// A batch that is slow to fill goes as it is, so that the user sees its items soon.
const LONGEST_FILLING: Duration = Duration::from_millis(250);

/// What is left in it is handed over when it is dropped.
pub struct BatchSender<T> {
    batch: Vec<T>,
    filled: usize,
    length: usize,
    begun: Instant,
    full: SyncSender<Vec<T>>,
    used: Receiver<Vec<T>>,
}

pub struct BatchReceiver<T> {
    full: Receiver<Vec<T>>,
    used: Sender<Vec<T>>,
}

pub fn relay<T>(length: usize) -> (BatchSender<T>, BatchReceiver<T>) {
    let ((give, take), (give_back, take_back)) = (sync_channel(WAITING), channel());
    (
        BatchSender {
            batch: Vec::new(),
            filled: 0,
            length,
            begun: Instant::now(),
            full: give,
            used: take_back,
        },
        BatchReceiver { full: take, used: give_back },
    )
}

impl<T: Default> BatchSender<T> {
    /// Fails once the taker has stopped, whose own error then says why.
    pub fn give(&mut self, fill: impl FnOnce(&mut T)) -> anyhow::Result<()> {
        if self.filled == self.batch.len() {
            self.batch.push(T::default());
        }
        fill(&mut self.batch[self.filled]);
        self.filled += 1;
        if self.filled == self.length || self.begun.elapsed() > LONGEST_FILLING {
            self.batch.truncate(self.filled);
            let batch = std::mem::replace(&mut self.batch, self.used.try_recv().unwrap_or_default());
            anyhow::ensure!(self.full.send(batch).is_ok(), "the next stage has stopped");
            (self.filled, self.begun) = (0, Instant::now());
        }
        Ok(())
    }
}

impl<T> Drop for BatchSender<T> {
    fn drop(&mut self) {
        self.batch.truncate(self.filled);
        let _ = self.full.send(std::mem::take(&mut self.batch));
    }
}

impl<T> BatchReceiver<T> {
    /// Until the giver is gone.
    pub fn take_all<E>(self, mut each: impl FnMut(&mut Vec<T>) -> Result<(), E>) -> Result<(), E> {
        for mut batch in self.full {
            each(&mut batch)?;
            let _ = self.used.send(batch);
        }
        Ok(())
    }
}
