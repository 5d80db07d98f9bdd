//! Holds back live readings while the broker may still be sending those that it stored.
//!
//! Some brokers send stored messages slowly, beside the live ones. Taken as they came, the live ones would close the
//! ticks that the stored ones are for.

use super::entry::Entry;
use crate::model::Nanos;

/// No more are held.
const MOST_ENTRIES: usize = 500_000;

#[derive(Default)]
pub struct Gap {
    pub is_open: bool,
    /// Each with the time that it is sorted by.
    held: Vec<(Nanos, Entry)>,
    earliest: Option<Nanos>,
}

impl Gap {
    /// Whether it keeps the entry, which it does from the first reading that is later than `horizon`.
    pub fn holds(&mut self, entry: &Entry, horizon: Option<Nanos>) -> bool {
        let time = match *entry {
            _ if !self.is_open => None,
            Entry::Reading { time: Some(time), .. } => {
                let is_beyond = horizon.is_some_and(|horizon| time > horizon);
                (is_beyond || self.earliest.is_some_and(|earliest| time >= earliest)).then_some(time)
            }
            Entry::Backlog { .. } => None,
            // What has no time of its own stays behind the reading before it.
            _ => self.held.last().map(|&(time, _)| time),
        };
        let Some(time) = time else { return false };
        self.earliest = Some(self.earliest.map_or(time, |earliest| earliest.min(time)));
        self.held.push((time, entry.clone()));
        true
    }

    /// In the order of their times, once it has closed or is full.
    pub fn release(&mut self) -> Vec<Entry> {
        if self.held.is_empty() || (self.is_open && self.held.len() < MOST_ENTRIES) {
            return Vec::new();
        }
        self.earliest = None;
        self.held.sort_by_key(|&(time, _)| time);
        std::mem::take(&mut self.held).into_iter().map(|(_, entry)| entry).collect()
    }

    /// The entries that bring a new gap to this one's state.
    pub fn give_back(&mut self) -> Vec<Entry> {
        let opening = self.is_open.then_some(Entry::Backlog { is_over: false });
        opening.into_iter().chain(std::mem::take(self).held.into_iter().map(|(_, entry)| entry)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn live_readings_wait_for_the_stored_ones() {
        let reading =
            |time: Nanos| Entry::Reading { plant: 0, sensor: 0, value: 1.0, time: Some(time), arrived: 0 };
        let mut gap = Gap { is_open: true, ..Gap::default() };
        let held = [(1, 1), (20, 2), (2, 2), (21, 3), (9, 3)]
            .map(|(time, horizon)| gap.holds(&reading(time), Some(horizon)));
        assert!(held == [false, true, false, true, true] && gap.release().is_empty());
        gap.is_open = false;
        assert_eq!(gap.release(), [9, 20, 21].map(reading));
        assert!(!gap.holds(&reading(99), Some(22)));
    }
}
