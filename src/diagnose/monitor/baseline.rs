//! The standing errors that a plant has shown so far, against which a change is judged.
//!
//! A meter within its accuracy is no fault, but one that moves by several times its accuracy is, wherever it started. So
//! the monitor takes the plant's earlier means off each block, and allows only for some creep. This never touches a
//! published value.

use crate::diagnose::lengths::MONITORED;
use crate::diagnose::tuning::TUNING;
use crate::estimate::{Block, LENGTHS, RowError, RowTests};
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Baseline {
    /// It is empty until the first block has been taken in.
    rows: By<RowId, SeenOffset>,
    /// The ticks in all blocks that were taken in.
    ticks: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct SeenOffset {
    /// In sigmas of the row's standing error, so that it grows with a percent accuracy.
    offset: f64,
    /// The ticks in which it was seen.
    ticks: f64,
}

impl Baseline {
    /// The length of the next block to take in. It grows with what has been seen.
    pub fn length(&self) -> usize {
        (self.ticks.max(TUNING.baseline_ticks).ilog2() as usize).min(MONITORED - 1)
    }

    #[inline]
    pub fn offset<'a>(&self, row: RowId, error: impl FnOnce() -> RowError<'a>) -> f64 {
        self.rows.get(row).map_or(0.0, |seen| seen.offset * error().unknown_offset.sqrt())
    }

    /// The variance of what is left of a row's standing error, once its offset is off.
    #[inline]
    pub fn doubt(&self, row: RowId, error: RowError) -> f64 {
        let standing = error.unknown_offset;
        match self.rows.get(row) {
            Some(seen) if standing > 0.0 && seen.ticks >= 1.0 => {
                let noise = error.noise_in_mean((seen.ticks.log2() as usize).min(LENGTHS - 1));
                standing * (TUNING.creep + noise / (standing + noise)).min(1.0)
            }
            _ => standing,
        }
    }

    /// The same offsets, with all of each standing error in doubt again.
    pub fn in_doubt(&self) -> Self {
        Self { rows: self.rows.iter().map(|&seen| SeenOffset { ticks: 0.0, ..seen }).collect(), ticks: 0 }
    }

    /// Moves each offset towards that of a block, by the block's share of all the ticks seen.
    pub fn take_in<'a>(
        &mut self,
        block: &Block,
        free: &[RowId],
        tests: &RowTests,
        error: impl Fn(RowId) -> RowError<'a>,
    ) {
        let ticks = 1u64 << self.length();
        self.rows.resize(block.rows.len(), SeenOffset::default());
        for (row, means) in block.rows.pairs() {
            let standing = error(row).unknown_offset.sqrt();
            if standing > 0.0 && tests.score_sigmas[row] > 0.0 && free.binary_search(&row).is_err() {
                let (seen, added) = (&mut self.rows[row], ticks as f64 * means.presence());
                seen.ticks += added;
                seen.offset +=
                    added / seen.ticks * standing * tests.normalized[row] * tests.score_sigmas[row];
            }
        }
        self.ticks += ticks;
    }
}
