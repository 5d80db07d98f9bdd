//! The means of a run of ticks, row by row.

use super::steady::Steady;
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Block {
    pub rows: By<RowId, RowMeans>,
    /// The slope of each term of each row, if the plant is nonlinear.
    pub slopes: Vec<f64>,
    /// The filter's variance for each stock.
    pub stock_variances: Vec<f64>,
}

/// Over the ticks in which the row took part.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct RowMeans {
    /// The share of the block's ticks in which it did.
    pub presence: f64,
    /// A reading less its estimate. An equation reads zero.
    pub misfit: f64,
    /// The variance of its noise in one tick, as the plant file states it.
    pub noise: f64,
    /// The size of the reading.
    pub level: f64,
    /// The square of the reading's change per tick.
    pub pace: f64,
}

impl Block {
    /// A copy that reuses this one's memory.
    pub fn copy_from(&mut self, other: &Self) {
        self.rows.clone_from(&other.rows);
        self.slopes.clone_from(&other.slopes);
        self.stock_variances.clone_from(&other.stock_variances);
    }

    /// Becomes the mean of some blocks, each with a weight. The weights add up to one.
    pub fn average(&mut self, steady: &Steady, blocks: &[(&Block, f64)]) {
        let (first, _) = blocks[0];
        self.rows.clear();
        self.rows.extend(first.rows.ids().map(|row| {
            let mut sum = RowMeans::default();
            for &(block, weight) in blocks {
                let means = &block.rows[row];
                let weight = weight * means.presence;
                sum.presence += weight;
                sum.misfit += weight * means.misfit;
                sum.noise += weight * means.noise;
                sum.level += weight * means.level;
                sum.pace += weight * means.pace;
            }
            let share = if sum.presence > 0.0 { sum.presence.recip() } else { 0.0 };
            RowMeans {
                presence: sum.presence,
                misfit: share * sum.misfit,
                noise: share * sum.noise,
                level: share * sum.level,
                pace: share * sum.pace,
            }
        }));

        self.slopes.clear();
        self.slopes.resize(first.slopes.len(), 0.0);
        if !self.slopes.is_empty() {
            for (row, whole) in self.rows.pairs().filter(|(_, whole)| whole.presence > 0.0) {
                for &(block, weight) in blocks {
                    let share = weight * block.rows[row].presence / whole.presence;
                    for place in steady.places(row) {
                        self.slopes[place] += share * block.slopes[place];
                    }
                }
            }
        }

        let variance = |stock: usize| -> f64 {
            blocks.iter().map(|&(block, weight)| weight * block.stock_variances[stock]).sum()
        };
        self.stock_variances.clear();
        self.stock_variances.extend((0..first.stock_variances.len()).map(variance));
    }
}
