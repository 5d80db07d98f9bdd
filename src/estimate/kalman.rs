//! The ordinary Kalman step on dense matrices: the fast path for a plant with a `Transition`.
//!
//! It works on the covariance itself, and so can lose digits where the sparse fit would not. It
//! checks each difference that it takes, and leaves the tick to the sparse fit if one is too small.

use super::fit::{inner, subtract_all};
use super::roots::{add_lower, mirror};
use super::transition::Transition;
use super::{Estimate, Situation, Spread};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::{Accum, Mat, MatMut, Par};
use multiversion::multiversion;
use std::sync::Arc;

/// The smallest share of its terms that a difference may keep.
const TRUSTED: f64 = 1e-5;

pub struct Kalman {
    transition: Arc<Transition>,
    /// With S = L Lᵀ the residuals' covariance, a column for each whitened residual: what it adds to
    /// the states, to the observers' scores (a row of L⁻¹) and to the anchors' scores.
    update: Vec<f64>,
}

pub struct Step {
    pub kalman: Kalman,
    pub sigmas: Vec<f64>,
    pub score_sigmas: Vec<f64>,
    pub dof: usize,
    pub next: Spread,
}

impl Kalman {
    pub fn step(transition: &Arc<Transition>, situation: &Situation) -> Option<Step> {
        let Transition { states, carried, anchors, observers, .. } = &**transition;
        let (states, count, sigmas) = (*states, observers.len(), situation.sigmas);
        if anchors.iter().any(|&anchor| sigmas[anchor].is_infinite()) {
            return None;
        }
        let mut covariance = predict(transition, situation.spread, sigmas)?;
        let before: Vec<f64> = (0..states).map(|state| covariance[(state, state)]).collect();

        let height = states + count + anchors.len();
        let mut update = vec![0.0; height * count];
        let mut all = MatMut::from_column_major_slice_mut(&mut update, height, count);
        let h = transition.observation();
        matmul(
            all.as_mut().subrows_mut(0, states),
            Accum::Replace,
            &covariance,
            h.transpose(),
            1.0,
            Par::Seq,
        );
        all.as_mut()
            .subrows_mut(states + count, anchors.len())
            .copy_from(transition.anchor_signatures.transpose());
        let mut s = Mat::zeros(count, count);
        matmul(&mut s, Accum::Replace, h, all.as_ref().subrows(0, states), 1.0, Par::Seq);
        let mut sizes = weighted_squares(&transition.observation, count, &before);
        // A missing observer keeps its place, as a residual of zero that bears on nothing.
        for (row, &sensor) in observers.iter().enumerate() {
            if sigmas[sensor].is_infinite() {
                all.as_mut().col_mut(row).fill(0.0);
                s.row_mut(row).fill(0.0);
                s.col_mut(row).fill(0.0);
                (s[(row, row)], sizes[row]) = (1.0, 1.0);
            } else {
                all[(states + row, row)] = 1.0;
                s[(row, row)] += sigmas[sensor].powi(2);
                sizes[row] = sizes[row].max(s[(row, row)]);
            }
        }
        let factor = s.llt(faer::Side::Lower).ok()?;
        if !sizes.iter().enumerate().all(|(row, size)| factor.L()[(row, row)].powi(2) >= TRUSTED * size) {
            return None;
        }
        solve_lower_triangular_in_place(factor.L(), all.as_mut().transpose_mut(), Par::Seq);
        let learnt = all.as_ref().subrows(0, states);
        add_lower(covariance.as_mut(), learnt, learnt.transpose(), -1.0);
        if !before.iter().enumerate().all(|(state, size)| covariance[(state, state)] >= TRUSTED * size) {
            return None;
        }

        let variances = weighted_squares(&update, height, &vec![1.0; count]);
        let mut score_sigmas = vec![0.0; sigmas.len()];
        observers
            .iter()
            .chain(anchors)
            .zip(&variances[states..])
            .for_each(|(&sensor, v)| score_sigmas[sensor] = v.sqrt());
        Some(Step {
            sigmas: transition
                .reported
                .iter()
                .map(|&state| covariance[(state as usize, state as usize)].sqrt())
                .collect(),
            score_sigmas,
            dof: observers.iter().filter(|&&sensor| sigmas[sensor].is_finite()).count(),
            next: situation.spread.with_covariance(covariance.submatrix(0, 0, *carried, *carried))?,
            kalman: Self { transition: transition.clone(), update },
        })
    }

    /// `constant` scales the plant's constants.
    #[inline]
    pub fn apply(
        &self,
        prior: &[f64],
        (readings, sigmas): (&[f64], &[f64]),
        constant: f64,
        estimate: &mut Estimate,
    ) {
        apply(self, prior, (readings, sigmas), constant, estimate);
    }

    pub fn bytes(&self) -> usize {
        8 * self.update.len()
    }
}

fn predict(transition: &Transition, spread: &Spread, sigmas: &[f64]) -> Option<Mat<f64>> {
    let ((from_prior, from_anchors), states) = (transition.parts(), transition.states);
    let (mut moved, mut covariance) = (Mat::zeros(states, transition.carried), transition.noise.clone());
    matmul(&mut moved, Accum::Replace, from_prior, spread.covariance(), 1.0, Par::Seq);
    add_lower(covariance.as_mut(), moved.as_ref(), from_prior.transpose(), 1.0);
    if !transition.anchors.is_empty() {
        let scaled = Mat::from_fn(states, from_anchors.ncols(), |i, j| {
            from_anchors[(i, j)] * sigmas[transition.anchors[j]]
        });
        add_lower(covariance.as_mut(), scaled.as_ref(), scaled.transpose(), 1.0);
    }
    mirror(&mut covariance);
    let diagonal = spread.sigmas.iter().map(|sigma| sigma * sigma);
    let sizes = weighted_squares(&transition.prediction, states, &diagonal.collect::<Vec<_>>());
    sizes
        .iter()
        .enumerate()
        .all(|(state, size)| covariance[(state, state)] >= TRUSTED * size)
        .then_some(covariance)
}

/// For each row of a matrix that is stored by columns, the weighted sum of its squares.
#[multiversion(targets("x86_64+avx2+fma"))]
fn weighted_squares(matrix: &[f64], rows: usize, weights: &[f64]) -> Vec<f64> {
    let mut sums = vec![0.0; rows];
    for (column, weight) in matrix.chunks_exact(rows.max(1)).zip(weights) {
        sums.iter_mut().zip(column).for_each(|(sum, entry)| *sum += weight * entry * entry);
    }
    sums
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn apply(
    kalman: &Kalman,
    prior: &[f64],
    (readings, sigmas): (&[f64], &[f64]),
    constant: f64,
    estimate: &mut Estimate,
) {
    let Transition { states, carried, reported, anchors, observers, prediction, observation, .. } =
        &*kalman.transition;
    let (states, count) = (*states, observers.len());
    let height = states + count + anchors.len();
    estimate.scratch.clear();
    estimate.scratch.resize(height + 2 * count, 0.0);
    let (outputs, rest) = estimate.scratch.split_at_mut(height);
    let (residuals, whitened) = rest.split_at_mut(count);

    let x = &mut outputs[..states];
    subtract_all(x, *carried, |k| (-prior[k], &prediction[k * states..]));
    let input = |k: usize| anchors.get(k).map_or(constant, |&anchor| readings[anchor]);
    subtract_all(x, anchors.len() + 1, |k| (-input(k), &prediction[(carried + k) * states..]));
    subtract_all(residuals, states, |k| (x[k], &observation[k * count..]));
    for ((residual, &sensor), offset) in
        residuals.iter_mut().zip(observers).zip(&observation[states * count..])
    {
        *residual =
            if sigmas[sensor].is_infinite() { 0.0 } else { *residual + readings[sensor] - constant * offset };
    }
    for (k, whitened) in whitened.iter_mut().enumerate() {
        *whitened = inner(residuals, &kalman.update[k * height + states..]);
    }
    subtract_all(outputs, count, |k| (-whitened[k], &kalman.update[k * height..]));

    estimate.chi2 = inner(whitened, whitened);
    estimate.carried.resize(*carried, 0.0);
    estimate.carried.iter_mut().zip(&*outputs).for_each(|(carried, state)| *carried = *state);
    estimate.values.resize(reported.len(), 0.0);
    estimate.values.iter_mut().zip(reported).for_each(|(value, &state)| *value = outputs[state as usize]);
    estimate.scores.resize(sigmas.len(), 0.0);
    estimate.corrections.resize(sigmas.len(), 0.0);
    for (&sensor, &score) in observers.iter().chain(anchors).zip(&outputs[states..]) {
        estimate.scores[sensor] = score;
        estimate.corrections[sensor] =
            if score == 0.0 { 0.0 } else { sigmas[sensor] * score * sigmas[sensor] };
    }
}
