//! One pass back over a rival's filter gives the evidence for every further error: on each row, of each
//! shape, from each tick (de Jong and Penzer 1998).
//!
//! An error θ changes the log likelihood by θ·score − θ²·info / 2. With s = L⁻¹ G, b = T − K s what a unit
//! impulse leaves in the state's error, and A = F − K L⁻¹ H what becomes of that error:
//!
//! ```text
//! impulse:  score = sᵀu + bᵀρ        info = sᵀs + bᵀΛ b       link = (L⁻¹H)ᵀ s + AᵀΛ b
//! state:    ρ ← (L⁻¹H)ᵀ u + Aᵀρ      Λ ← (L⁻¹H)ᵀ L⁻¹H + AᵀΛ A
//! shape:    score += w·score_impulse      info += w²·info_impulse + 2 w·bᵀλ      λ ← Aᵀλ + w·link
//! ```
//!
//! A shape is a weight w for each tick: 1 for a step, and the flow for a gain. A ramp is a step on a ramp.

use super::belief::{Step, loaded};
use super::history::Slice;
use super::rows::evidence;
use crate::estimate::dense::{outer, times};
use nalgebra::DMatrix;
use std::sync::Arc;

/// An error counts as unseen when its info is below this share of what went into it.
const UNSEEN: f64 = 1e-9;

#[derive(Debug, Clone, Copy, Default)]
pub struct Sign {
    pub tick: u64,
    pub score: f64,
    pub info: f64,
}

/// The strongest sign of one shape, and the log of the odds summed over all its onsets.
#[derive(Clone, Copy)]
pub struct Best {
    pub sign: Sign,
    pub odds: f64,
}

/// The likeliest change of variance: from when, by how much, and the log odds for it.
#[derive(Clone, Copy, Default)]
pub struct Scatter {
    pub tick: u64,
    pub variance: f64,
    pub odds: f64,
}

#[derive(Clone, Default)]
pub struct Signs {
    /// An impulse at the latest tick, and the strongest before it.
    pub spikes: [Sign; 2],
    pub step: Best,
    pub gain: Best,
    pub ramp: Best,
    /// A step from the first tick.
    pub standing: Sign,
    pub scatter: Scatter,
    /// The correlation of its scores from tick to tick, in its own sigmas.
    pub smoothness: f64,
}

/// A row's sums from some tick to the latest.
#[derive(Clone, Default)]
struct Running {
    step: Sign,
    gain: Sign,
    ramp: Sign,
    step_with_ramp: f64,
    /// What went into the step's, the gain's and the ramp's info.
    sizes: [f64; 3],
    /// Over the impulses that were seen: their count, squared scores and info.
    impulses: (f64, f64, f64),
    later_score: f64,
    products: f64,
}

impl Sign {
    pub fn strength(self) -> f64 {
        if self.info > 0.0 { self.score * self.score / self.info } else { 0.0 }
    }

    pub fn size(self) -> f64 {
        self.score / self.info
    }
}

impl Default for Best {
    fn default() -> Self {
        Self { sign: Sign::default(), odds: f64::NEG_INFINITY }
    }
}

impl Best {
    fn add(&mut self, sign: Sign, size: f64) {
        let strength = sign.strength();
        if sign.info > UNSEEN * size && strength > 4.0 {
            let (a, b) = (self.odds, evidence(strength));
            self.odds = a.max(b) + (-(a - b).abs()).exp().ln_1p();
            if strength > self.sign.strength() * (1.0 + 1e-9) {
                self.sign = sign;
            }
        }
    }
}

/// For each of the slices' rows. `steps` are a rival's over those slices.
pub fn look_back(slices: &[Slice], steps: &[Arc<Step>]) -> Vec<Signs> {
    let count = slices[0].rows.len();
    let (mut signs, mut running) = (vec![Signs::default(); count], vec![Running::default(); count]);
    // Over the states after the tick: ρ, and λ for each row's step, gain and ramp, side by side; and Λ.
    let (mut pulls, mut info) = (DMatrix::zeros(0, 1 + 3 * count), DMatrix::zeros(0, 0));
    for (place, (slice, step)) in slices.iter().zip(steps).enumerate().rev() {
        let (carried, size) = (slice.carry.nrows(), step.before.size());
        let later = steps.get(place + 1).map(|later| &later.before);
        let memory = (0..carried).map(|k| later.filter(|later| later.memory == carried).map(|_| k));
        let from: Vec<Option<usize>> =
            memory.chain(step.before.terms.iter().map(|&(row, term)| later?.place(row, term))).collect();
        if !from.iter().copied().eq((0..info.nrows()).map(Some)) {
            pulls =
                DMatrix::from_fn(from.len(), pulls.ncols(), |j, k| from[j].map_or(0.0, |j| pulls[(j, k)]));
            info = DMatrix::from_fn(from.len(), from.len(), |j, k| {
                from[j].zip(from[k]).map_or(0.0, |at| info[at])
            });
        }

        let checks = step.checks(slice);
        let (seen, direct) = (loaded(&checks, &step.loads), checks.columns(slice.memory, count).into_owned());
        let mut left = -times(&step.gain, &direct);
        let mut in_memory = left.rows_mut(0, carried);
        in_memory += slice.carry.columns(slice.memory, count);
        let back = step.before.advance(&DMatrix::identity(size, size), &loaded(&slice.carry, &step.loads))
            - times(&step.gain, &seen).transpose();
        let (weighted, seen_back) = (times(&info, &left), seen.transpose());

        for (row, (signs, sums)) in signs.iter_mut().zip(&mut running).enumerate() {
            let (direct, left) = (direct.column(row), left.column(row));
            let pull = |column: usize| left.dot(&pulls.column(column));
            let (now, now_info) = (direct.dot(&step.residual), direct.norm_squared());
            let impulse = Sign {
                tick: slice.tick,
                score: now + pull(0),
                info: now_info + left.dot(&weighted.column(row)),
            };
            let plain = slice.checks.column(slice.memory + row).norm_squared().max(impulse.info);
            let pulls = [0, 1, 2].map(|shape| pull(1 + shape * count + row));
            sums.add(impulse, pulls, slice.levels[row], plain);
            signs.add(sums, (impulse.info > UNSEEN * plain).then_some(impulse), place + 1 == slices.len());
            if now_info > UNSEEN * plain {
                let score = now / now_info.sqrt();
                sums.products += score * std::mem::replace(&mut sums.later_score, score);
            }
        }

        let link = times(&seen_back, &direct) + times(&back, &weighted);
        pulls = times(&back, &pulls);
        pulls.column_mut(0).axpy(1.0, &(&seen_back * &step.residual), 1.0);
        for row in 0..count {
            for state in 0..size {
                let link = link[(state, row)];
                pulls[(state, 1 + row)] += link;
                pulls[(state, 1 + count + row)] += slice.levels[row] * link;
                pulls[(state, 1 + 2 * count + row)] += pulls[(state, 1 + row)];
            }
        }
        info = times(&seen_back, &seen) + outer(&times(&back, &info), &back);
    }
    for (signs, sums) in signs.iter_mut().zip(running) {
        (signs.standing, signs.smoothness) = (sums.step, sums.products / sums.impulses.0.max(1.0).sqrt());
    }
    signs
}

impl Running {
    /// `pulls` are bᵀλ for the step, the gain and the ramp that start a tick later.
    fn add(&mut self, Sign { tick, score, info }: Sign, pulls: [f64; 3], level: f64, size: f64) {
        let (step, ramp, both) = (self.step, self.ramp, self.step_with_ramp);
        self.step = Sign { tick, score: step.score + score, info: step.info + info + 2.0 * pulls[0] };
        self.step_with_ramp = self.step.info + both + pulls[2];
        self.ramp = Sign {
            tick,
            score: self.step.score + ramp.score,
            info: self.step.info + 2.0 * (both + pulls[2]) + ramp.info,
        };
        self.gain = Sign {
            tick,
            score: self.gain.score + level * score,
            info: self.gain.info + level * (level * info + 2.0 * pulls[1]),
        };
        self.sizes = [
            self.sizes[0] + size,
            self.sizes[1] + level * level * size,
            self.sizes[2] + self.sizes[0] + size,
        ];
        if info > UNSEEN * size {
            self.impulses =
                (self.impulses.0 + 1.0, self.impulses.1 + score * score / info, self.impulses.2 + info);
        }
    }
}

impl Signs {
    fn add(&mut self, sums: &Running, impulse: Option<Sign>, is_latest: bool) {
        self.step.add(sums.step, sums.sizes[0]);
        self.gain.add(sums.gain, sums.sizes[1]);
        self.ramp.add(sums.ramp, sums.sizes[2]);
        let Some(impulse) = impulse else { return };
        let spike = &mut self.spikes[usize::from(!is_latest)];
        if impulse.strength() > spike.strength() * (1.0 + 1e-9) {
            *spike = impulse;
        }
        // As if the impulses' scores were independent. The rival's own filter has the last word.
        let (count, squares, info) = sums.impulses;
        let ratio = (squares / count).max(1e-6);
        let odds = count / 2.0 * (ratio - 1.0 - ratio.ln());
        if count > 1.0 && odds > self.scatter.odds {
            self.scatter = Scatter { tick: impulse.tick, variance: (ratio - 1.0) * count / info, odds };
        }
    }
}
