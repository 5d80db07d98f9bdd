//! The misfits of a part's rows, in blocks of 1, 2, 4, … ticks: the latest four of each length.
//!
//! A block is the mean of two of half its length. Where the part stores something it is of three, weighted 1, 2, 1,
//! so that it fades in and out. A level's change is then a difference of means and not of two readings, and its
//! noise falls far sooner.

use super::outliers::{RawTick, RawTicks, TickTest};
use crate::diagnose::lengths::{MONITORED, TOGETHER};
use crate::diagnose::rows::Rows;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, RowTests};
use crate::model::{Nanos, RowId};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::ops::Range;

/// A block, and the tests of its fit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TestedBlock {
    pub block: Block,
    /// Its ticks, counted from the monitor's first, and the time of the first of them.
    pub ticks: Range<u64>,
    pub time: Nanos,
    /// The tick from which it fades in.
    pub reach: u64,
    pub tests: RowTests,
    /// The rows that were free in that fit; None until it has been fitted.
    pub free: Option<Vec<RowId>>,
    /// The revision of the noise model that it was fitted with.
    pub revision: u64,
}

impl TestedBlock {
    /// Every tick that has any weight in it.
    pub fn span(&self) -> Range<u64> {
        self.reach..self.ticks.end
    }

    /// Zero for a row that was free, or that the block cannot test.
    pub fn unexplained(&self, row: RowId) -> f64 {
        match &self.free {
            Some(free) if free.binary_search(&row).is_err() => {
                self.tests.normalized.get(row).copied().unwrap_or(0.0)
            }
            _ => 0.0,
        }
    }

    /// For a free row too.
    pub fn normalized(&self, row: RowId) -> f64 {
        self.tests.normalized.get(row).copied().unwrap_or(0.0)
    }

    pub fn score_sigma(&self, row: RowId) -> f64 {
        self.tests.score_sigmas.get(row).copied().unwrap_or(0.0)
    }
}

/// What the blocks of one length say together, given a figure from each: their mean, as far as their median bears
/// it out. So one block alone says nothing.
#[inline]
pub fn together([a, b, c, d]: [f64; TOGETHER]) -> f64 {
    let mean = (a + b + c + d) / 4.0;
    let median = (a.min(b).max(c.min(d)) + a.max(b).min(c.max(d))) / 2.0;
    if mean * median > 0.0 {
        mean.abs().min(TUNING.median_allowance * median.abs()).copysign(mean)
    } else {
        0.0
    }
}

/// The rows whose normalized biases together are beyond a limit. A block that could not be fitted hides them all.
pub fn beyond(blocks: [&TestedBlock; TOGETHER], limit: f64) -> impl Iterator<Item = RowId> {
    let [a, b, c, d] = blocks.map(|block| &block.tests.normalized);
    let figures = a.iter().zip(b).zip(c).zip(d).map(|(((&a, &b), &c), &d)| [a, b, c, d]);
    let is_beyond = move |figures: [f64; TOGETHER]| {
        figures.iter().sum::<f64>().abs() > TOGETHER as f64 * limit && together(figures).abs() > limit
    };
    figures.enumerate().filter(move |&(_, figures)| is_beyond(figures)).map(|(row, _)| RowId(row))
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Blocks {
    pub raw: RawTicks,
    /// The ticks that have gone into blocks.
    pub ticks: u64,
    /// For each length, the oldest first.
    pub lengths: [VecDeque<TestedBlock>; MONITORED],
}

impl Blocks {
    /// Returns the number of lengths, from the shortest, that have a new block.
    pub(super) fn add(&mut self, rows: &Rows, tick: RawTick, test: TickTest) -> usize {
        self.raw.push(tick);
        let Some(time) = self.raw.ready(0).map(|tick| tick.time) else { return 0 };
        let mut closed = self.recycled(0);
        self.raw.clean(rows, test, &mut closed.block);
        (closed.ticks, closed.time) = (self.ticks..self.ticks + 1, time);
        closed.reach = self.ticks;
        self.lengths[0].push_back(closed);
        self.ticks += 1;
        let closing = (self.ticks.trailing_zeros() as usize + 1).min(MONITORED);
        for length in 1..closing {
            let mut closed = self.recycled(length);
            let halves = &self.lengths[length - 1];
            let (first, second) = (&halves[halves.len() - 2], &halves[halves.len() - 1]);
            closed.reach = first.reach;
            match halves.len().checked_sub(3).map(|place| &halves[place]) {
                Some(before) if rows.steady.is_dynamic() => {
                    let weighted = [(&before.block, 0.25), (&first.block, 0.5), (&second.block, 0.25)];
                    closed.block.average(&rows.steady, &weighted);
                    closed.reach = before.reach;
                }
                _ => closed.block.average(&rows.steady, &[(&first.block, 0.5), (&second.block, 0.5)]),
            }
            // The first block of a part that stores something cannot fade in.
            if rows.steady.is_dynamic() && halves.len() < 3 {
                for end in &rows.steady.ends {
                    closed.block.rows[end.row].set_presence(0.0);
                }
            }
            (closed.ticks, closed.time) = (first.ticks.start..second.ticks.end, first.time);
            self.lengths[length].push_back(closed);
        }
        closing
    }

    fn recycled(&mut self, length: usize) -> TestedBlock {
        let blocks = &mut self.lengths[length];
        let mut block = if blocks.len() == TOGETHER {
            blocks.pop_front().unwrap_or_default()
        } else {
            TestedBlock::default()
        };
        block.free = None;
        block.tests.normalized.clear();
        block.tests.score_sigmas.clear();
        block
    }

    /// The latest blocks of a length, once there are enough.
    pub fn latest(&self, length: usize) -> Option<[&TestedBlock; TOGETHER]> {
        let blocks = &self.lengths[length];
        (blocks.len() == TOGETHER).then(|| std::array::from_fn(|place| &blocks[place]))
    }

    /// The change from one block of a length to the newest, over √2, which has the variance of one block's noise.
    /// Each block is in one such pair, and the two share no tick.
    pub fn change(&self, rows: &Rows, length: usize) -> Option<TestedBlock> {
        let apart = if rows.steady.is_dynamic() { 2 } else { 1 };
        let blocks = &self.lengths[length];
        let (earlier, later) = (&blocks[blocks.len().checked_sub(apart + 1)?], blocks.back()?);
        // The first block could not fade in, so its noise is not like the others'.
        let is_abrupt = earlier.ticks.start == 0 && white_share(rows, length) < 1.0;
        if is_abrupt || ((later.ticks.start >> length) / apart as u64).is_multiple_of(2) {
            return None;
        }
        // Noise is all outliers, so single ticks are taken as they came.
        let (first, second) = if length == 0 {
            (&self.raw.ready(apart)?.block, &self.raw.ready(0)?.block)
        } else {
            (&earlier.block, &later.block)
        };
        let mut block = Block::default();
        block.average(&rows.steady, &[(first, 0.5), (second, 0.5)]);
        for (row, means) in rows.all().zip(block.rows.iter_mut()) {
            let (before, after) = (&first.rows[row], &second.rows[row]);
            means.misfit = (after.misfit - before.misfit) * std::f64::consts::FRAC_1_SQRT_2;
            means.set_presence(before.presence().min(after.presence()));
            // A percent accuracy moves with the reading.
            let moved = rows.layout.accuracy(row, after.level()) - rows.layout.accuracy(row, before.level());
            means.add_noise(moved * moved / 2.0 * f64::from(1 << length));
        }
        let ticks = earlier.ticks.start..later.ticks.end;
        Some(TestedBlock { block, ticks, time: earlier.time, reach: earlier.reach, ..TestedBlock::default() })
    }
}

/// The variance that white noise leaves in a block of n ticks, as a share of that in their plain mean. A block that
/// fades in and out has triangular weights w, for which n Σ w² = (2 + 1 / n²) / 3.
pub fn white_share(rows: &Rows, length: usize) -> f64 {
    if rows.steady.is_dynamic() { (2.0 + f64::from(1 << length).powi(-2)) / 3.0 } else { 1.0 }
}

/// The mean of some blocks of one length.
pub fn merged(rows: &Rows, blocks: &[&TestedBlock]) -> Block {
    let weighted: Vec<(&Block, f64)> =
        blocks.iter().map(|tested| (&tested.block, 1.0 / blocks.len() as f64)).collect();
    let mut block = Block::default();
    block.average(&rows.steady, &weighted);
    block
}
