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
    /// For each of the steady rows' ends, how often per tick its row stopped or began again. Each such break leaves a
    /// stock's error in the row's sum, as the block's own ends do.
    pub breaks: Vec<f64>,
}

/// Over the ticks in which the row took part. A large plant has many of these, so those that only weigh the misfit
/// are kept to seven digits.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "StoredMeans", into = "StoredMeans")]
pub struct RowMeans {
    /// A reading less its estimate. An equation reads zero.
    pub misfit: f64,
    presence: f32,
    noise: f32,
    level: f32,
    squared_change: f32,
}

/// These are most of a snapshot, which their fields' names would double. So they are stored as a tuple, in an order
/// that is spelt out here.
type StoredMeans = (f64, f32, f32, f32, f32);

impl From<RowMeans> for StoredMeans {
    fn from(RowMeans { misfit, presence, noise, level, squared_change }: RowMeans) -> Self {
        (misfit, presence, noise, level, squared_change)
    }
}

impl From<StoredMeans> for RowMeans {
    fn from((misfit, presence, noise, level, squared_change): StoredMeans) -> Self {
        Self { misfit, presence, noise, level, squared_change }
    }
}

#[inline]
fn narrowed(figure: f64) -> f32 {
    if figure > 0.0 { (figure as f32).clamp(f32::MIN_POSITIVE, f32::MAX) } else { 0.0 }
}

impl RowMeans {
    #[inline]
    pub fn of_tick(misfit: f64, noise: f64, level: f64, squared_change: f64) -> Self {
        Self {
            misfit,
            presence: 1.0,
            noise: narrowed(noise),
            level: narrowed(level),
            squared_change: narrowed(squared_change),
        }
    }

    /// The share of the block's ticks in which the row took part.
    #[inline]
    pub fn presence(&self) -> f64 {
        self.presence.into()
    }

    #[inline]
    pub fn is_present(&self) -> bool {
        self.presence > 0.0
    }

    /// The variance of its noise in one tick, as the plant file states it.
    #[inline]
    pub fn noise(&self) -> f64 {
        self.noise.into()
    }

    /// The size of the reading.
    #[inline]
    pub fn level(&self) -> f64 {
        self.level.into()
    }

    /// The square of the reading's change per tick.
    #[inline]
    pub fn squared_change(&self) -> f64 {
        self.squared_change.into()
    }

    pub fn set_presence(&mut self, presence: f64) {
        self.presence = narrowed(presence);
    }

    pub fn add_noise(&mut self, variance: f64) {
        self.noise = narrowed(self.noise() + variance);
    }

    /// Each comes with a weight, and the weights add up to one.
    #[inline]
    fn mean_of<'a>(all: impl Iterator<Item = (&'a Self, f32)> + Clone) -> Self {
        let presence: f32 = all.clone().map(|(means, weight)| weight * means.presence).sum();
        let mut mean = Self { presence, ..Self::default() };
        if presence > 0.0 {
            let per_presence = presence.recip();
            for (means, weight) in all {
                let share = weight * means.presence * per_presence;
                mean.misfit += f64::from(share) * means.misfit;
                mean.noise += share * means.noise;
                mean.level += share * means.level;
                mean.squared_change += share * means.squared_change;
            }
        }
        mean
    }
}

impl Block {
    /// A copy that reuses this one's memory.
    pub fn copy_from(&mut self, other: &Self) {
        self.rows.clone_from(&other.rows);
        self.slopes.clone_from(&other.slopes);
        self.stock_variances.clone_from(&other.stock_variances);
        self.breaks.clone_from(&other.breaks);
    }

    /// Takes every row out of the block of one tick.
    pub fn discard_row(&mut self, steady: &Steady, row: RowId) {
        self.rows[row] = RowMeans::default();
        for (breaks, _) in self.breaks.iter_mut().zip(&steady.ends).filter(|(_, end)| end.row == row) {
            *breaks = 2.0;
        }
    }

    pub fn discard(&mut self) {
        self.rows.fill(RowMeans::default());
        self.breaks.fill(2.0);
    }

    /// Becomes the mean of some blocks, each with a weight. The weights add up to one.
    pub fn average(&mut self, steady: &Steady, blocks: &[(&Block, f64)]) {
        let (first, _) = blocks[0];
        self.rows.clear();
        match *blocks {
            // Most blocks are made of two, and this form is several times as quick.
            [(a, a_weight), (b, b_weight)] => {
                let mean =
                    |(a, b)| RowMeans::mean_of([(a, a_weight as f32), (b, b_weight as f32)].into_iter());
                self.rows.extend(a.rows.iter().zip(&b.rows).map(mean));
            }
            _ => {
                let of_row =
                    |row| blocks.iter().map(move |&(block, weight)| (&block.rows[row], weight as f32));
                self.rows.extend(first.rows.ids().map(|row: RowId| RowMeans::mean_of(of_row(row))));
            }
        }

        self.slopes.clear();
        self.slopes.resize(first.slopes.len(), 0.0);
        if !self.slopes.is_empty() {
            for (row, whole) in self.rows.pairs().filter(|(_, whole)| whole.presence > 0.0) {
                for &(block, weight) in blocks {
                    let share = weight * block.rows[row].presence() / whole.presence();
                    for place in steady.places(row) {
                        self.slopes[place] += share * block.slopes[place];
                    }
                }
            }
        }

        let mean_of = |list: fn(&Block) -> &Vec<f64>| -> Vec<f64> {
            let mean = |place: usize| blocks.iter().map(|&(block, weight)| weight * list(block)[place]).sum();
            (0..list(first).len()).map(mean).collect()
        };
        self.stock_variances = mean_of(|block| &block.stock_variances);
        self.breaks = mean_of(|block| &block.breaks);
    }
}
