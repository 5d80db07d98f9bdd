//! A part's sums with their errors, and their fit to a set of rows.
//!
//! With H for the rows' Jacobian in the known sums s, and H_u in the unknown ones u, the rows miss by r = H s + c. The
//! errors of the sums and the rows' own noises give r the covariance S = L Lᵀ. The one solver is asked for
//!
//! ```text
//! minimise zᵀ z   subject to   H_u u + L z = −r        which gives   u = −D r   and the multipliers   P r
//! ```
//!
//! So every sum moves by G r, where the gain G is −cov(s, r) P for a known sum and −D for an unknown one. The errors
//! move by the same map (Joseph's form), so their covariance stays right whatever the weights were.

use super::PartSums;
use crate::diagnose::SampleTests;
use crate::estimate::fit::{Elimination, Entry, Errors, Fit, Plan, Solution, Sums, System};
use crate::estimate::{SumErrors, cholesky, matrix_or_zeros, row_products};
use crate::model::Nanos;
use nalgebra::{DMatrix, DVector};
use std::sync::Arc;

/// A row's variance is at least this share of its terms' variances, as rounding hides anything less.
const ROUNDING: f64 = 1e-12;
/// A misclosure whose variance has cancelled to this share of its terms' is no check: the ticks have closed it already.
const CANCELLED: f64 = 1e-6;

#[derive(Clone)]
pub struct Estimates {
    pub values: DVector<f64>,
    /// The places of the sums whose covariances with all others are known.
    linked: Vec<usize>,
    /// From the white and the slow errors: each sum's variance, and its covariance with each linked sum.
    variances: DVector<f64>,
    covariances: DMatrix<f64>,
    /// The sums' errors for a unit of each standing source, and if each rival cause is the true one.
    pub standing: DMatrix<f64>,
    pub rivals: DMatrix<f64>,
}

/// Jacobian · linked sums + constant + noise = 0, with a row of each matrix for each such check.
pub struct Checks {
    pub jacobian: DMatrix<f64>,
    pub constants: DVector<f64>,
    /// Of the noises' white parts.
    pub variances: DVector<f64>,
    /// For a misclosure, the sum of the variances of the terms that cancel in it.
    pub cancelled_variances: DVector<f64>,
    /// What a unit of each standing source, and of bias in each composite sensor, adds to the noise.
    pub standing: DMatrix<f64>,
    pub biases: DMatrix<f64>,
}

pub struct Fitted {
    pub estimates: Estimates,
    /// The places of the unknown sums that the rows have given.
    pub found: Vec<usize>,
    /// r and P.
    misses: DMatrix<f64>,
    weights: DMatrix<f64>,
    /// What a unit of each standing source, and of each composite's bias, adds to r.
    standing: DMatrix<f64>,
    biases: DMatrix<f64>,
}

impl Fitted {
    /// What the misses say of the composite sensors, from this time on.
    pub fn sample_tests(&self, time: Nanos) -> SampleTests {
        SampleTests::new(time, &self.misses, &self.weights, &self.biases, &self.standing)
    }
}

impl Estimates {
    pub fn new(part: &PartSums, values: Vec<f64>, errors: &SumErrors) -> Self {
        let count = values.len();
        Self {
            values: values.into(),
            linked: part.linked.clone(),
            variances: matrix_or_zeros(&errors.variances, count, 1).column(0).into(),
            covariances: matrix_or_zeros(&errors.covariances, count, part.linked.len()),
            standing: errors.standing.matrix(count),
            rivals: errors.rivals.matrix(count),
        }
    }

    pub fn store(&self, errors: &mut SumErrors) {
        errors.variances = self.variances.as_slice().to_vec();
        errors.covariances = self.covariances.as_slice().to_vec();
        errors.standing.set(self.standing.clone());
        errors.rivals.set(self.rivals.clone());
    }

    /// Of one sum, apart from the rival causes.
    pub fn sigma(&self, place: usize) -> f64 {
        (self.variances[place].max(0.0) + self.standing.row(place).norm_squared()).sqrt()
    }

    /// Of a weighted sum of the linked sums. It reaches the solution of every rival cause.
    pub fn variance_of(&self, weights: &DVector<f64>) -> f64 {
        let of = |errors: &DMatrix<f64>| weights.tr_mul(&errors.select_rows(&self.linked));
        of(&self.covariances).tr_dot(weights).max(0.0)
            + of(&self.standing).norm_squared()
            + of(&self.rivals).amax().powi(2)
    }

    /// Fits the sums to the `checks`. Those with the `unknown` places among the linked ones have no value so far.
    /// It returns None if the solver fails.
    pub fn fitted(&self, checks: Checks, unknown: &[usize]) -> Option<Fitted> {
        let mut jacobian = checks.jacobian.clone();
        for &link in unknown {
            jacobian.column_mut(link).fill(0.0);
        }
        let in_misses = |errors: &DMatrix<f64>| &jacobian * errors.select_rows(&self.linked);
        let misses = &jacobian * self.values.select_rows(&self.linked) + &checks.constants;
        let mut with_misses = &self.covariances * jacobian.transpose();
        let white = in_misses(&with_misses) + DMatrix::from_diagonal(&checks.variances);
        let standing = in_misses(&self.standing) + &checks.standing;

        let variances = DVector::from_iterator(
            self.linked.len(),
            self.linked.iter().map(|&place| self.sigma(place).powi(2)),
        );
        let of_terms = jacobian.component_mul(&jacobian) * variances + &checks.cancelled_variances;
        let covariance =
            &white + &standing * standing.transpose() + DMatrix::from_diagonal(&(ROUNDING * of_terms));
        let root = cholesky(covariance.clone()).lower;
        let is_a_check =
            |&row: &usize| root[(row, row)].powi(2) >= CANCELLED * checks.cancelled_variances[row];
        let kept: Vec<usize> = (0..misses.len()).filter(is_a_check).collect();
        let (weights, deductions) = solve(&checks.jacobian.select_columns(unknown), &covariance, &kept)?;

        let mut gain = -(&with_misses + &self.standing * standing.transpose()) * &weights;
        let (mut estimates, mut found) = (self.clone(), Vec::new());
        for (&link, deduction) in unknown.iter().zip(deductions) {
            let place = self.linked[link];
            gain.row_mut(place).fill(0.0);
            if let Some(deduction) = deduction {
                gain.set_row(place, &-deduction.transpose());
                with_misses.row_mut(place).fill(0.0);
                estimates.forget(link);
                found.push(place);
            }
        }
        let with_misses_after = &with_misses + &gain * white;
        estimates.values += &gain * &misses;
        estimates.variances += row_products(&gain, &(&with_misses + &with_misses_after));
        estimates.covariances += &gain * with_misses.select_rows(&self.linked).transpose()
            + with_misses_after * gain.select_rows(&self.linked).transpose();
        estimates.standing += &gain * &standing;
        estimates.rivals += &gain * in_misses(&self.rivals);
        let misses = DMatrix::from_column_slice(misses.len(), 1, misses.as_slice());
        Some(Fitted { estimates, found, misses, weights, standing, biases: checks.biases })
    }

    /// Makes a linked sum zero, with no error.
    fn forget(&mut self, link: usize) {
        let place = self.linked[link];
        (self.values[place], self.variances[place]) = (0.0, 0.0);
        self.covariances.column_mut(link).fill(0.0);
        for errors in [&mut self.covariances, &mut self.standing, &mut self.rivals] {
            errors.row_mut(place).fill(0.0);
        }
    }
}

/// A row of D, if the rows determine its unknown.
type Deduction = Option<DVector<f64>>;

/// Returns P and D, from H_u and S. Only the rows that are `kept` take part.
fn solve(
    of_unknowns: &DMatrix<f64>,
    covariance: &DMatrix<f64>,
    kept: &[usize],
) -> Option<(DMatrix<f64>, Vec<Deduction>)> {
    let ((rows, unknowns), count) = (of_unknowns.shape(), kept.len());
    let root = cholesky(covariance.select_rows(kept).select_columns(kept)).lower;
    // After z, each row has a noise with no sigma, whose score is the row's multiplier.
    let mut system =
        System { unknowns, sigmas: [vec![1.0; count], vec![0.0; count]].concat(), ..System::default() };
    for (place, &row) in kept.iter().enumerate() {
        let (slopes, noises) = (of_unknowns.row(row), root.row(place));
        let entries = slopes.iter().chain(&noises).enumerate().filter(|(_, value)| **value != 0.0);
        let entries = entries.map(|(column, &value)| Entry::new(column, value));
        system.rows.push(entries.chain([Entry::new(unknowns + count + place, 1.0)]));
    }
    let elimination = Elimination::new(&system).ok()?;
    let errors = Errors::new(&system, &elimination).ok()?;
    let plan = Plan::new(&system, elimination, Sums::default(), None).ok()?;
    let fit = Fit::new(Arc::new(plan), system.sigmas).ok()?;

    let (mut weights, mut deductions) = (DMatrix::zeros(rows, rows), DMatrix::zeros(rows, unknowns));
    let mut solution = Solution::default();
    for (place, &row) in kept.iter().enumerate() {
        let mut sides: Vec<f64> = (0..count).map(|other| f64::from(other == place)).collect();
        fit.solve(&mut sides, &mut solution);
        deductions.row_mut(row).copy_from_slice(&solution.columns[..unknowns]);
        for (&other, &multiplier) in kept.iter().zip(&solution.scores[count..]) {
            weights[(other, row)] = multiplier;
        }
    }
    let deduction =
        |unknown: usize| errors.of(unknown).unbounded.is_empty().then(|| deductions.column(unknown).into());
    Some((weights, (0..unknowns).map(deduction).collect()))
}
