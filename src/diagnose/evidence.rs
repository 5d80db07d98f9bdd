//! Scores summed over the last 1, 2, 3, 4, 6, 8, 12, … ticks, for every channel at once.
//!
//! A channel is a sensor or an equation. For a bias that began n ticks ago, the sum of its scores
//! over those ticks is all that the data say, so the best of these sums is a likelihood-ratio test.

use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// The longest sum. A mean normalized correction below about 0.2 stays unseen for good.
pub const LONGEST: u32 = 1024;
const BLOCKS_OF_A_SIZE: usize = 3;
/// A tick counts as if no normalized correction in it were larger, so that spikes raise no alarm.
pub const CLIP: f64 = 4.0;

/// Sums over a run of ticks.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sums {
    pub ticks: u32,
    pub scores: Vec<f64>,
    pub clipped: Vec<f64>,
    pub variances: Vec<f64>,
}

impl Sums {
    fn add(&mut self, other: &Self) {
        self.ticks += other.ticks;
        for (own, other) in [
            (&mut self.scores, &other.scores),
            (&mut self.clipped, &other.clipped),
            (&mut self.variances, &other.variances),
        ] {
            own.resize(other.len(), 0.0);
            own.iter_mut().zip(other).for_each(|(own, other)| *own += other);
        }
    }

    fn clear(&mut self) {
        self.ticks = 0;
        [&mut self.scores, &mut self.clipped, &mut self.variances].into_iter().for_each(Vec::clear);
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Evidence {
    /// The newest first.
    blocks: VecDeque<Sums>,
    count: u32,
    #[serde(skip)]
    spare: Vec<Sums>,
}

impl Evidence {
    /// Returns whether the tick was clipped.
    pub fn push(&mut self, scores: &[f64], sigmas: &[f64]) -> bool {
        let mut block = self.spare.pop().unwrap_or_default();
        block.clear();
        block.ticks = 1;
        block
            .scores
            .extend(scores.iter().zip(sigmas).map(|(&score, &sigma)| if sigma > 0.0 { score } else { 0.0 }));
        block.variances.extend(sigmas.iter().map(|sigma| sigma * sigma));
        let pairs = || block.scores.iter().zip(sigmas);
        let is_clipped = pairs().fold(false, |any, (score, sigma)| any | (score.abs() > CLIP * sigma));
        // Scaling the whole tick keeps the faulty channel ahead of its neighbours.
        let scale = if is_clipped {
            CLIP / pairs().map(|(score, sigma)| score.abs() / sigma).fold(CLIP, f64::max)
        } else {
            1.0
        };
        block.clipped.extend(block.scores.iter().map(|score| score * scale));
        self.blocks.push_front(block);
        self.count = self.count.wrapping_add(1);

        let mut first = 0;
        while self
            .blocks
            .get(first + BLOCKS_OF_A_SIZE)
            .is_some_and(|block| block.ticks == self.blocks[first].ticks)
        {
            first += BLOCKS_OF_A_SIZE - 1;
            let Some(older) = self.blocks.remove(first + 1) else { break };
            if older.ticks < LONGEST / 8 {
                self.blocks[first].add(&older);
                self.spare.push(older);
            } else {
                self.blocks.insert(first + 1, older);
                break;
            }
        }
        if self.blocks.iter().map(|block| block.ticks).sum::<u32>() > LONGEST {
            self.spare.extend(self.blocks.pop_back());
        }
        is_clipped
    }

    /// Passes the sums to `each`, shortest first. Unless `all` are asked for, the longer ones come
    /// only as often as they can have changed much.
    pub fn scan(&mut self, all: bool, mut each: impl FnMut(&Sums)) {
        let reach = if all { LONGEST } else { 8 << self.count.trailing_zeros().min(10) };
        let mut sums = self.spare.pop().unwrap_or_default();
        sums.clear();
        for block in &self.blocks {
            if sums.ticks + block.ticks > reach {
                break;
            }
            sums.add(block);
            each(&sums);
        }
        self.spare.push(sums);
    }

    pub fn forget(&mut self) {
        self.blocks.clear();
    }
}
