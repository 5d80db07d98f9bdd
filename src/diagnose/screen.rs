//! The cheap look at every tick: each row's scores summed over the last 1, 2, 3, 4, 6, 8, 12, … ticks.
//!
//! ```text
//! (Σ score)² / Σ variance > limit
//! ```
//!
//! A sum Σs with variance Σv is odd when (Σs)² / Σv is large. It accuses nobody, but calls for a
//! review. The scores are those that are left once the best explanation has been taken out.

use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// The longest sum. A mean normalized correction below about 0.15 stays unseen for good.
const LONGEST: u32 = 1536;
const BLOCKS_OF_A_SIZE: usize = 3;
/// The correlation from tick to tick is judged on about this many ticks.
const SMOOTHNESS_TICKS: f64 = 128.0;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sums {
    pub ticks: u32,
    pub scores: By<RowId, f64>,
    pub variances: By<RowId, f64>,
}

impl Sums {
    fn add(&mut self, other: &Self) {
        self.ticks += other.ticks;
        for (own, other) in [(&mut self.scores, &other.scores), (&mut self.variances, &other.variances)] {
            own.resize(other.len(), 0.0);
            for (own, other) in own.iter_mut().zip(other) {
                *own += other;
            }
        }
    }

    fn clear(&mut self) {
        self.ticks = 0;
        self.scores.clear();
        self.variances.clear();
    }

    /// The strongest row above `limit` that is not passed over, with its strength.
    fn strongest(&self, limit: f64, is_passed_over: &impl Fn(RowId) -> bool) -> Option<(RowId, f64)> {
        let pairs = || self.scores.iter().zip(&self.variances);
        if !pairs().fold(false, |any, (score, variance)| any | (score * score > limit * variance)) {
            return None;
        }
        let out = self
            .scores
            .ids()
            .zip(pairs())
            .filter(|(_, (score, variance))| *score * *score > limit * *variance);
        let out = out
            .filter(|own| !is_passed_over(own.0))
            .map(|(row, (score, variance))| (row, score * score / variance));
        out.reduce(|best, next| if next.1 > best.1 * (1.0 + 1e-9) { next } else { best })
    }
}

/// Sums over all rows, of normalized scores: their products with the tick before's, and their squares.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Smoothness {
    products: f64,
    squares: f64,
    rows: f64,
    checks: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Screen {
    /// The newest first.
    blocks: VecDeque<Sums>,
    count: u32,
    smoothness: Smoothness,
    #[serde(skip)]
    spare: Vec<Sums>,
}

impl Screen {
    /// Makes room for a tick, which `set` fills.
    pub fn push(&mut self) {
        let block = self.spare.pop().unwrap_or_default();
        self.blocks.push_front(Sums { ticks: 1, ..block });
        self.count = self.count.wrapping_add(1);
        let mut first = 0;
        while self
            .blocks
            .get(first + BLOCKS_OF_A_SIZE)
            .is_some_and(|block| block.ticks == self.blocks[first].ticks && block.ticks < LONGEST / 8)
        {
            first += BLOCKS_OF_A_SIZE - 1;
            let Some(older) = self.blocks.remove(first + 1) else { break };
            self.blocks[first].add(&older);
            self.spare.push(older);
        }
        if self.blocks.iter().map(|block| block.ticks).sum::<u32>() > LONGEST {
            self.spare.extend(self.blocks.pop_back());
        }
    }

    pub fn set(&mut self, scores: &[f64], sigmas: &[f64]) -> &mut Sums {
        let block = &mut self.blocks[0];
        block.scores.clear();
        block
            .scores
            .extend(scores.iter().zip(sigmas).map(|(&score, &sigma)| if sigma > 0.0 { score } else { 0.0 }));
        block.variances.clear();
        block.variances.extend(sigmas.iter().map(|sigma| sigma * sigma));
        block
    }

    /// The row that is furthest past `limit` sigmas in this tick alone.
    pub fn odd_tick(&self, limit: f64, is_passed_over: impl Fn(RowId) -> bool) -> Option<RowId> {
        Some(self.blocks[0].strongest(limit * limit, &is_passed_over)?.0)
    }

    /// The row and the ticks of the oddest sum. The longer ones are looked at only as often as they can
    /// have changed much. `correlation` is the share of the scores that may stand still.
    pub fn odd_sum(
        &mut self,
        limit: f64,
        correlation: f64,
        is_passed_over: impl Fn(RowId) -> bool,
    ) -> Option<(RowId, u32)> {
        let reach = 16 << self.count.trailing_zeros().min(10);
        let (mut sums, mut best) = (self.spare.pop().unwrap_or_default(), None::<(f64, RowId, u32)>);
        sums.clear();
        for block in &self.blocks {
            if sums.ticks + block.ticks > reach {
                break;
            }
            sums.add(block);
            let inflation = 1.0 + f64::from(sums.ticks - 1) * correlation;
            let found =
                (sums.ticks > 1).then(|| sums.strongest(limit * inflation, &is_passed_over)).flatten();
            if let Some((row, strength)) =
                found.filter(|found| best.is_none_or(|best| found.1 / inflation > best.0))
            {
                best = Some((strength / inflation, row, sums.ticks));
            }
        }
        self.spare.push(sums);
        best.map(|best| (best.1, best.2))
    }

    /// A row's sums over ever longer runs that end at least `ago` ticks back: how far back each
    /// reaches, its score and its variance.
    pub fn before(&self, row: RowId, ago: u32) -> impl Iterator<Item = (u32, f64, f64)> {
        let runs = self.blocks.iter().scan((0, 0.0, 0.0), move |run, block| {
            let share = f64::from((run.0 + block.ticks).saturating_sub(ago).min(block.ticks))
                / f64::from(block.ticks);
            *run = (
                run.0 + block.ticks,
                run.1 + share * block.scores[row],
                run.2 + share * block.variances[row],
            );
            Some(*run)
        });
        runs.filter(|run| run.2 > 0.0)
    }

    /// The explanation of these rows has changed, so their earlier scores no longer count.
    pub fn forget(&mut self, rows: &[RowId]) {
        for block in &mut self.blocks {
            for &row in rows {
                (block.scores[row], block.variances[row]) = (0.0, 0.0);
            }
        }
    }

    /// Compares the last two ticks, which have this many independent `checks`.
    pub fn note_smoothness(&mut self, checks: usize) {
        let (Some(now), Some(before)) = (self.blocks.front(), self.blocks.get(1)) else { return };
        let mut fresh = Smoothness { checks: checks as f64, ..Smoothness::default() };
        let pairs = now.scores.iter().zip(&now.variances).zip(before.scores.iter().zip(&before.variances));
        for ((a, own), (b, other)) in pairs.filter(|pair| pair.0.1 * pair.1.1 > 0.0) {
            let weight = 2.0 / (own + other);
            fresh.products += a * b * weight;
            fresh.squares += (a * a + b * b) * weight / 2.0;
            fresh.rows += 1.0;
        }
        let (all, kept) = (&mut self.smoothness, 1.0 - 1.0 / SMOOTHNESS_TICKS);
        *all = Smoothness {
            products: kept * all.products + fresh.products,
            squares: kept * all.squares + fresh.squares,
            rows: kept * all.rows + fresh.rows,
            checks: kept * all.checks + fresh.checks,
        };
    }

    /// The scores' correlation from tick to tick, or zero unless it is clear. Scores that are far smaller
    /// than the sigmas promise do no harm, whatever their colour.
    pub fn correlation(&self) -> f64 {
        let Smoothness { products, squares, rows, checks } = self.smoothness;
        let r = products / squares;
        if squares > 0.1 * rows && r.abs() > 0.1 && r * r * checks > 16.0 { r } else { 0.0 }
    }

    pub fn forget_smoothness(&mut self) {
        self.smoothness = Smoothness::default();
    }
}
