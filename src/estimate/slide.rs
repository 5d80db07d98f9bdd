//! Sums up the middle of a sliding window as one span, at a cost that does not grow with the window's length.
//!
//! A span is what a run of ticks says of the states at its two ends. Two spans that touch can be joined into one,
//! but a tick cannot be taken out again. So the run is cut in two:
//!
//! ```text
//! span(first..end) = span(first..split) then span(split..end)
//! ```
//!
//! The split stays at one tick until `first` reaches it. The spans that end there are made once, backwards. The one
//! that starts there grows by a tick at a time. With the join of the two halves, that is three joins a tick on
//! average. The split is set by the ticks' numbers, so that a restart changes no rounding.

use super::span::Span;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// By their first tick and their end. None is one that could not be made.
#[derive(Default)]
pub struct Spans(BTreeMap<(i64, i64), Option<Arc<Span>>>);

impl Spans {
    /// Drops those that hold a tick.
    pub fn forget(&mut self, tick: i64) {
        self.0.retain(|&(first, end), _| !(first..end).contains(&tick));
    }

    /// There is a split every `block` ticks, and `ticks` are no more than that.
    pub fn over(
        &mut self,
        ticks: Range<i64>,
        block: i64,
        mut compress: impl FnMut(i64) -> Option<Span>,
    ) -> Option<Arc<Span>> {
        let Range { start, end } = ticks;
        let split = Some(start + (-start).rem_euclid(block)).filter(|&split| split < end).unwrap_or(start);
        // Of those that start at the split, the longest is enough.
        let longest = self.0.range((split, split)..=(split, end)).next_back();
        let grown = longest.map_or(split + 1, |(&(_, its_end), _)| its_end);
        self.0.retain(|&(first, its_end), _| {
            let is_one_tick = its_end == first + 1;
            first >= start && (is_one_tick || its_end == split || (first, its_end) == (split, grown))
        });
        for tick in (start..end).rev() {
            self.0.entry((tick, tick + 1)).or_insert_with(|| compress(tick).map(Arc::new)).as_ref()?;
        }
        for first in (start..split - 1).rev() {
            self.join(first, first + 1, split)?;
        }
        for last in grown..end {
            self.join(split, last, last + 1)?;
        }
        if start < split {
            self.join(start, split, end)?;
        }
        self.0.get(&(start, end))?.clone()
    }

    fn join(&mut self, first: i64, middle: i64, end: i64) -> Option<()> {
        if !self.0.contains_key(&(first, end)) {
            let joined = self.0.get(&(first, middle))?.as_ref()?.then(self.0.get(&(middle, end))?.as_ref()?);
            self.0.insert((first, end), joined.map(Arc::new));
        }
        self.0[&(first, end)].as_ref().map(drop)
    }
}
