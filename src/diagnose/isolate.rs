//! The fewest faults that explain some evidence, and what else would do as well.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

const MOST_AT_ONCE: usize = 5;
/// A channel with less than this share of its variance left is explained by the others.
const SPANNED: f64 = 1e-6;

/// What is known of one channel's bias.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub score: f64,
    pub variance: f64,
}

impl Tally {
    /// Twice the log-likelihood ratio of its best bias against none.
    pub fn strength(self) -> f64 {
        if self.variance > 0.0 { (self.score / self.variance.sqrt()).powi(2) } else { 0.0 }
    }

    pub fn bias(self) -> f64 {
        self.score / self.variance
    }

    pub fn plus(self, other: Self) -> Self {
        Self { score: self.score + other.score, variance: self.variance + other.variance }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { score: self.score * factor, variance: self.variance * factor }
    }
}

/// Some channels' tallies, with the correlations between their scores.
pub struct Shortlist {
    pub channels: Vec<usize>,
    pub tallies: Vec<Tally>,
    pub correlations: DMatrix<f64>,
}

impl Shortlist {
    /// For each fault that is stronger than `limit`, every channel's tally given the other faults.
    /// The first fault needs no such test. Strengths are divided by each channel's `inflation`.
    pub fn faults(&self, limit: f64, inflation: impl Fn(usize) -> f64) -> Vec<Vec<(usize, Tally)>> {
        let best = |others: &[usize]| {
            let strengths = self.given(others).into_iter().map(Tally::strength).enumerate();
            strengths.reduce(|best, next| if next.1 > best.1 * (1.0 + 1e-9) { next } else { best })
        };
        let is_strong = |(k, strength): &(usize, f64)| *strength > limit * inflation(self.channels[*k]);
        let mut chosen: Vec<usize> = best(&[]).map(|best| best.0).into_iter().collect();
        while let Some((next, _)) = best(&chosen).filter(is_strong).filter(|_| chosen.len() < MOST_AT_ONCE) {
            chosen.push(next);
            // The first choice may have been an innocent channel between two faults.
            for k in (0..chosen.len()).cycle().take(2 * chosen.len()) {
                chosen[k] = best(&without(&chosen, k)).map_or(chosen[k], |best| best.0);
            }
        }
        let is_weak = |chosen: &[usize], k: usize| {
            !is_strong(&(chosen[k], self.given(&without(chosen, k))[chosen[k]].strength()))
        };
        while let Some(k) = (0..chosen.len()).find(|&k| chosen.len() > 1 && is_weak(&chosen, k)) {
            chosen.remove(k);
        }
        (0..chosen.len())
            .map(|k| self.channels.iter().copied().zip(self.given(&without(&chosen, k))).collect())
            .collect()
    }

    /// The tallies once the channels at `others` may have any bias.
    fn given(&self, others: &[usize]) -> Vec<Tally> {
        let sigma = |k: usize| self.tallies[k].variance.sqrt();
        let mut z = DVector::from_fn(self.tallies.len(), |k, _| {
            if sigma(k) > 0.0 { self.tallies[k].score / sigma(k) } else { 0.0 }
        });
        let (mut left, rounding) = (self.correlations.clone(), 1e-9 * z.amax());
        for &other in others {
            if left[(other, other)] > SPANNED {
                let direction = left.column(other) / left[(other, other)].sqrt();
                z.axpy(-z[other] / direction[other], &direction, 1.0);
                left.ger(-1.0, &direction, &direction, 1.0);
            }
        }
        let tally =
            |k: usize| Tally { score: z[k] * sigma(k), variance: left[(k, k)] * self.tallies[k].variance };
        (0..z.len())
            .map(
                |k| if left[(k, k)] > SPANNED && z[k].abs() > rounding { tally(k) } else { Tally::default() },
            )
            .collect()
    }
}

fn without(all: &[usize], place: usize) -> Vec<usize> {
    [&all[..place], &all[place + 1..]].concat()
}
