//! The ordinary Kalman step on dense matrices: the fast path for a plant with a `Transition`.
//!
//! ```text
//! P⁻ = A P Aᵀ + Q        S = H P⁻ Hᵀ + R        x = x⁻ + P⁻ Hᵀ S⁻¹ (y − H x⁻)        P = P⁻ − P⁻ Hᵀ S⁻¹ H P⁻
//! ```
//!
//! It works on the covariance itself, and so can lose digits where the sparse fit would not. It
//! checks each difference that it takes, and leaves the tick to the sparse fit if one is too small.

use super::dense::{cholesky, transposed, whiten};
use super::prior_covariance::Uncertainty;
use super::real::{inner, subtract_all};
use super::transition::Transition;
use super::{Estimate, PriorCovariance, TickSetup};
use multiversion::multiversion;
use nalgebra::{DMatrix, DMatrixView, DMatrixViewMut};
use std::sync::Arc;

/// The smallest share of its terms that a difference may keep.
const TRUSTED: f64 = 1e-5;

pub struct Kalman {
    transition: Arc<Transition>,
    /// With S = L Lᵀ the residuals' covariance, a column for each whitened residual: what it adds to
    /// the states, to the observers' scores (a row of L⁻¹) and to the anchors' scores.
    update: Vec<f64>,
}

impl Kalman {
    pub fn step(transition: &Arc<Transition>, setup: &TickSetup) -> Option<(Self, Uncertainty)> {
        let Transition { states, carried, anchors, observers, .. } = &**transition;
        let (states, count, sigmas) = (*states, observers.len(), setup.sigmas);
        if anchors.iter().any(|&anchor| sigmas[anchor].is_infinite()) {
            return None;
        }
        let mut covariance = predict(transition, setup.prior_covariance, sigmas)?;
        let before: Vec<f64> = (0..states).map(|state| covariance[(state, state)]).collect();

        let height = states + count + anchors.len();
        let mut update = vec![0.0; height * count];
        let mut all = DMatrixViewMut::from_slice(&mut update, height, count);
        all.rows_mut(0, states).gemm(
            1.0,
            &covariance,
            &transposed(&transition.observation, count, states),
            0.0,
        );
        all.rows_mut(states + count, anchors.len()).tr_copy_from(&transition.anchor_signatures);
        let mut s = transition.observation() * all.rows(0, states);
        let mut sizes = weighted_squares(&transition.observation, count, &before);
        // A missing observer keeps its place, as a residual of zero that bears on nothing.
        for (row, &sensor) in observers.iter().enumerate() {
            if sigmas[sensor].is_infinite() {
                all.column_mut(row).fill(0.0);
                s.row_mut(row).fill(0.0);
                s.column_mut(row).fill(0.0);
                (s[(row, row)], sizes[row]) = (1.0, 1.0);
            } else {
                all[(states + row, row)] = 1.0;
                s[(row, row)] += sigmas[sensor].powi(2);
                sizes[row] = sizes[row].max(s[(row, row)]);
            }
        }
        let lower = cholesky(s).lower;
        if !sizes.iter().enumerate().all(|(row, size)| lower[(row, row)].powi(2) >= TRUSTED * size) {
            return None;
        }
        whiten(&mut update, &lower);
        let learnt = DMatrixView::from_slice(&update, height, count);
        let across = transposed(&update, height, count);
        covariance.gemm(-1.0, &learnt.rows(0, states), &across.columns(0, states), 1.0);
        if !before.iter().enumerate().all(|(state, size)| covariance[(state, state)] >= TRUSTED * size) {
            return None;
        }

        let variances = weighted_squares(&update, height, &vec![1.0; count]);
        let mut score_sigmas = vec![0.0; sigmas.len()];
        for (&sensor, v) in observers.iter().chain(anchors).zip(&variances[states..]) {
            score_sigmas[sensor] = v.sqrt();
        }
        let uncertainty = Uncertainty {
            sigmas: transition
                .reported
                .iter()
                .map(|&state| covariance[(state as usize, state as usize)].sqrt())
                .collect(),
            score_sigmas,
            dof: observers.iter().filter(|&&sensor| sigmas[sensor].is_finite()).count(),
            next: setup.prior_covariance.with_covariance(covariance.view((0, 0), (*carried, *carried)))?,
            uses: sigmas.iter().map(|sigma| sigma.is_finite()).collect(),
        };
        Some((Self { transition: transition.clone(), update }, uncertainty))
    }

    /// `constant` scales the plant's constants.
    #[inline]
    pub fn apply(
        &self,
        prior: &[f64],
        readings: &[f64],
        sigmas: &[f64],
        constant: f64,
        estimate: &mut Estimate,
    ) {
        apply(self, prior, readings, sigmas, constant, estimate);
    }

    pub fn bytes(&self) -> usize {
        8 * self.update.len()
    }
}

fn predict(
    transition: &Transition,
    prior_covariance: &PriorCovariance,
    sigmas: &[f64],
) -> Option<DMatrix<f64>> {
    let ((from_prior, from_anchors), states) = (transition.parts(), transition.states);
    let (carried, mut covariance) = (transition.carried, transition.noise.clone());
    let moved = DMatrixView::from_slice(from_prior, states, carried) * prior_covariance.matrix();
    covariance.gemm(1.0, &moved, &transposed(from_prior, states, carried), 1.0);
    let noisy = from_anchors
        .chunks_exact(states)
        .zip(&transition.anchors)
        .filter(|&(_, &anchor)| sigmas[anchor] > 0.0);
    let scaled: Vec<f64> =
        noisy.flat_map(|(column, &anchor)| column.iter().map(move |entry| entry * sigmas[anchor])).collect();
    if !scaled.is_empty() {
        let count = scaled.len() / states;
        covariance.gemm(
            1.0,
            &DMatrixView::from_slice(&scaled, states, count),
            &transposed(&scaled, states, count),
            1.0,
        );
    }
    let diagonal = prior_covariance.sigmas.iter().map(|sigma| sigma * sigma);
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
        for (sum, entry) in sums.iter_mut().zip(column) {
            *sum += weight * entry * entry;
        }
    }
    sums
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn apply(
    kalman: &Kalman,
    prior: &[f64],
    readings: &[f64],
    sigmas: &[f64],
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
    for (carried, state) in estimate.carried.iter_mut().zip(&*outputs) {
        *carried = *state;
    }
    estimate.values.resize(reported.len(), 0.0);
    for (value, &state) in estimate.values.iter_mut().zip(reported) {
        *value = outputs[state as usize];
    }
    estimate.scores.resize(sigmas.len(), 0.0);
    estimate.corrections.resize(sigmas.len(), 0.0);
    for (&sensor, &score) in observers.iter().chain(anchors).zip(&outputs[states..]) {
        estimate.scores[sensor] = score;
        estimate.corrections[sensor] =
            if score == 0.0 { 0.0 } else { sigmas[sensor] * score * sigmas[sensor] };
    }
}
