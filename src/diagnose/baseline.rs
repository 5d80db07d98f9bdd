//! The standing errors that a plant has shown so far, against which a change is judged.
//!
//! A meter within its accuracy is no fault, but one that moves by several times its accuracy is, wherever it
//! started. So the monitor takes the plant's earlier means off each block, and allows only for some creep. This
//! never touches a published value.

use super::blocks::MONITORED;
use super::rows::Rows;
use super::tuning::TUNING;
use crate::estimate::{Block, ErrorModel, LENGTHS, RowMeans, RowTests};
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Baseline {
    /// Empty until the first block has been taken in.
    rows: By<RowId, SeenOffset>,
    /// The ticks in all blocks that were taken in.
    ticks: u64,
    /// Whether the next fit is to update it, so that all of each standing error is in doubt.
    #[serde(skip)]
    pub is_updating: bool,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct SeenOffset {
    /// In sigmas of the row's standing error, so that it grows with a percent accuracy.
    offset: f64,
    ticks: f64,
}

/// In a calibrated part, the offsets and spreads stand for the accuracy.
#[inline]
pub(super) fn standing_variance(rows: &Rows, errors: &ErrorModel, row: RowId, means: &RowMeans) -> f64 {
    let stated =
        if rows.has_known_offsets() { 0.0 } else { rows.layout.accuracy(row, means.level()).powi(2) };
    stated + means.noise() * errors.standing[row]
}

impl Baseline {
    /// The length of the next block to take in. It grows with what has been seen.
    pub fn length(&self) -> usize {
        (self.ticks.max(TUNING.baseline_ticks).ilog2() as usize).min(MONITORED - 1)
    }

    #[inline]
    pub fn offset(&self, rows: &Rows, errors: &ErrorModel, row: RowId, means: &RowMeans) -> f64 {
        self.rows
            .get(row)
            .map_or(0.0, |seen| seen.offset * standing_variance(rows, errors, row, means).sqrt())
    }

    /// The variance of what is left of a row's standing error, once its offset is off.
    #[inline]
    pub fn doubt(&self, rows: &Rows, errors: &ErrorModel, row: RowId, means: &RowMeans) -> f64 {
        let standing = standing_variance(rows, errors, row, means);
        match self.rows.get(row) {
            Some(seen) if standing > 0.0 && seen.ticks >= 1.0 && !self.is_updating => {
                let noise =
                    means.noise() * errors.of_means[(seen.ticks.log2() as usize).min(LENGTHS - 1)][row];
                standing * (TUNING.creep + noise / (standing + noise)).min(1.0)
            }
            _ => standing,
        }
    }

    /// Moves each offset towards a block's, by that block's share of all the ticks seen.
    pub fn take_in(
        &mut self,
        rows: &Rows,
        errors: &ErrorModel,
        block: &Block,
        tests: &RowTests,
        free: &[RowId],
    ) {
        let ticks = 1u64 << self.length();
        self.rows.resize(rows.count(), SeenOffset::default());
        for (row, means) in block.rows.pairs() {
            let standing = standing_variance(rows, errors, row, means).sqrt();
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
