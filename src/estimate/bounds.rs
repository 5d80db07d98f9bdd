//! Moves a solution to the nearest one, by its own covariance, that keeps within the bounds.
//!
//! ```text
//! minimise (x − x̂)ᵀ P⁻¹ (x − x̂)   subject to   min ≤ x ≤ max
//! ```

use super::fit::{Fit, Solution};
use super::real::subtract;
use super::stage::Stage;
use super::{Failure, Layout};
use nalgebra::{DMatrix, DVector};

/// The search stops once no bound is missed or pressed needlessly by this share of a sigma.
const TOLERANCE: f64 = 1e-10;
/// It settles for this when it runs out of work.
const LOOSE_TOLERANCE: f64 = 1e-3;
const WORK: usize = 50_000_000;
const MOST_SWEEPS: usize = 5_000;
/// After each run of this many sweeps, the pressing bounds are solved for together, if they are few enough.
const SWEEPS_PER_JUMP: usize = 16;
const MOST_IN_A_JUMP: usize = 100;
const MOST_ACTIVE: usize = 4_000;

/// `sign · (slot − limit) ≥ 0`
#[derive(Clone, Copy, PartialEq)]
struct Bound {
    slot: usize,
    sign: f64,
    limit: f64,
}

/// Returns whether a bound was active. Bounds on what cannot be known are not used.
pub fn project(layout: &Layout, stage: &Stage, fit: &Fit, slots: &mut [f64]) -> Result<bool, Failure> {
    let all = layout.bounded.iter().map(|&slot| slot as usize).flat_map(|slot| {
        let variable = layout.variable_at(slot);
        [(1.0, variable.min), (-1.0, variable.max)]
            .into_iter()
            .filter_map(move |(sign, limit)| Some(Bound { slot, sign, limit: limit? }))
    });
    let margin = |bound: &Bound, slots: &[f64]| bound.sign * (slots[bound.slot] - bound.limit);
    let broken = |slots: &[f64]| {
        all.clone().filter(|b| margin(b, slots) < 0.0 && stage.knows(b.slot)).collect::<Vec<_>>()
    };
    let mut fresh = broken(slots);
    if fresh.is_empty() {
        return Ok(false);
    }
    let (free, mut moved) = (slots.to_vec(), Solution::default());
    let (mut bounds, mut covariance, mut pressures) =
        (Vec::<Bound>::new(), Vec::<Vec<f64>>::new(), Vec::new());
    let push = |pushes: &mut dyn Iterator<Item = (&Bound, f64)>, moved: &mut Solution| {
        let weights: Vec<(usize, f64)> =
            pushes.map(|(bound, pressure)| (bound.slot, bound.sign * pressure)).collect();
        stage.covariance_with(fit, &weights, moved);
    };
    // Each round adds a bound, so there are at most `MOST_ACTIVE` rounds.
    while !fresh.is_empty() {
        if bounds.len() + fresh.len() > MOST_ACTIVE {
            return Err(Failure::TooLarge);
        }
        for bound in fresh {
            push(&mut [(&bound, 1.0)].into_iter(), &mut moved);
            bounds.push(bound);
            let row: Vec<f64> = bounds.iter().map(|other| other.sign * moved.columns[other.slot]).collect();
            for (earlier, &entry) in covariance.iter_mut().zip(&row) {
                earlier.push(entry);
            }
            covariance.push(row);
        }
        pressures.resize(bounds.len(), 0.0);
        let margins: Vec<f64> = bounds.iter().map(|bound| margin(bound, &free)).collect();
        let rounding =
            bounds.iter().map(|bound| 1e-9 * bound.limit.abs().max(stage.sigma_before(fit, bound.slot)));
        balance(&covariance, margins, &rounding.collect::<Vec<_>>(), &mut pressures)
            .map_err(|worst| Failure::Bounds(layout.variables[bounds[worst].slot] as usize))?;
        push(&mut bounds.iter().zip(pressures.iter().copied()), &mut moved);
        for (slot, (free, moved)) in slots.iter_mut().zip(free.iter().zip(&moved.columns)) {
            *slot = free + moved;
        }
        fresh = broken(slots);
        fresh.retain(|bound| !bounds.contains(bound));
    }
    for (bound, pressure) in bounds.iter().zip(pressures) {
        if pressure > 0.0 || margin(bound, slots) < 0.0 {
            slots[bound.slot] = bound.limit;
        }
    }
    Ok(true)
}

/// Hildreth's method: each bound in turn presses just hard enough. Unlike an active-set method it
/// does not mind bounds that repeat each other. The error is a bound that cannot be kept.
fn balance(
    covariance: &[Vec<f64>],
    mut margins: Vec<f64>,
    rounding: &[f64],
    pressures: &mut [f64],
) -> Result<(), usize> {
    for (row, pressure) in covariance.iter().zip(&*pressures) {
        subtract(&mut margins, -pressure, row);
    }
    let (mut worst, mut largest_change) = (0, 0.0);
    for sweep in 1..=(WORK / (50 + margins.len().pow(2))).clamp(100, MOST_SWEEPS) {
        if sweep % SWEEPS_PER_JUMP == 0 {
            jump(covariance, &mut margins, pressures);
        }
        largest_change = 0.0;
        for (k, row) in covariance.iter().enumerate() {
            // The equations alone fix this slot.
            if row[k] <= (1e2 * rounding[k]).powi(2) {
                if margins[k] < -rounding[k] {
                    return Err(k);
                }
                continue;
            }
            let change = (-margins[k] / row[k]).max(-pressures[k]);
            if change != 0.0 {
                pressures[k] += change;
                subtract(&mut margins, -change, row);
                let sigmas = change.abs() * row[k].sqrt();
                if sigmas > largest_change {
                    (worst, largest_change) = (k, sigmas);
                }
            }
        }
        if largest_change < TOLERANCE {
            break;
        }
    }
    if largest_change < LOOSE_TOLERANCE { Ok(()) } else { Err(worst) }
}

/// Bounds that nearly repeat each other pass a pressure to and fro for millions of sweeps. So this takes Newton's step
/// for those that press, as far as no pressure turns negative.
fn jump(covariance: &[Vec<f64>], margins: &mut [f64], pressures: &mut [f64]) {
    let pressing: Vec<usize> = (0..pressures.len()).filter(|&k| pressures[k] > 0.0).collect();
    if pressing.len() > MOST_IN_A_JUMP {
        return;
    }
    // The ridge gives bounds that repeat each other exactly a step too.
    let entry =
        |i: usize, j: usize| covariance[pressing[i]][pressing[j]] * if i == j { 1.0 + 1e-12 } else { 1.0 };
    let Some(factor) = DMatrix::from_fn(pressing.len(), pressing.len(), entry).cholesky() else { return };
    let step = factor.solve(&DVector::from_fn(pressing.len(), |i, _| -margins[pressing[i]]));
    let falling = pressing.iter().zip(&step).filter(|(_, step)| **step < 0.0);
    let share = falling.map(|(&k, step)| -pressures[k] / step).fold(1.0, f64::min);
    for (&k, step) in pressing.iter().zip(&step) {
        let change = (share * step).max(-pressures[k]);
        pressures[k] += change;
        subtract(margins, -change, &covariance[k]);
    }
}
