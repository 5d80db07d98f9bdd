//! Solves for several right-hand sides at once, which is several times as quick as one by one.
//!
//! Each matrix here has a row for each right-hand side. So the numbers that one step of the solve needs lie side by
//! side, in one column.

use super::factor::{Factor, solve_many};
use super::{Fit, Plan, Precision};
use crate::estimate::real::{Real, inner, subtract, subtract_all};
use multiversion::multiversion;
use nalgebra::DMatrix;
use std::ops::Range;

/// This many go through the fit together, which keeps them in the processor's cache.
pub const WIDTH: usize = 32;

pub fn panels(count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).step_by(WIDTH).map(move |first| first..count.min(first + WIDTH))
}

impl Fit {
    /// The unknowns for each row of `sides`.
    pub fn solve_many(&self, mut sides: DMatrix<f64>) -> DMatrix<f64> {
        let plan = &*self.plan;
        let multipliers = match &self.factor {
            Precision::Double(factor) => multipliers(factor, plan, &mut sides),
            Precision::Wide(factor) => multipliers(factor, plan, &mut sides),
        };
        let checks = columns_at(&sides, plan.check_at.iter().map(|&row| row as usize));
        let mut unknowns =
            unknowns(plan, &self.sigmas, sides, &multipliers, &mut vec![0.0; self.sigmas.len()]);
        if let Some(prior) = &self.large_prior {
            prior.correct_many(&checks, &mut unknowns);
        }
        unknowns
    }
}

pub(super) fn columns_at(
    matrix: &DMatrix<f64>,
    columns: impl ExactSizeIterator<Item = usize>,
) -> DMatrix<f64> {
    let (width, count) = (matrix.nrows(), columns.len());
    let mut cells = Vec::with_capacity(width * count);
    for column in columns {
        cells.extend_from_slice(&matrix.as_slice()[column * width..][..width]);
    }
    DMatrix::from_vec(width, count, cells)
}

/// Adds `factor` times one column to another.
#[inline(always)]
fn add_column(matrix: &mut DMatrix<f64>, target: u32, factor: f64, source: u32) {
    let width = matrix.nrows();
    let columns = [target, source].map(|column| column as usize * width..(column as usize + 1) * width);
    if let Ok([target, source]) = matrix.as_mut_slice().get_disjoint_mut(columns) {
        subtract(target, -factor, source);
    }
}

/// Repeats the elimination on `sides`, and returns S⁻¹ times those of the checks.
#[multiversion(targets("x86_64+avx2+fma"))]
pub(super) fn multipliers<T: Real>(
    factor: &Factor<T>,
    plan: &Plan,
    sides: &mut DMatrix<f64>,
) -> DMatrix<f64> {
    let width = sides.nrows();
    for step in &plan.elimination.steps {
        add_column(sides, step.target, step.factor, step.source);
    }
    let mut cells = Vec::with_capacity(plan.check_at.len() * width);
    for &row in &plan.check_at {
        cells.extend(sides.as_slice()[row as usize * width..][..width].iter().map(|&side| T::of(side)));
    }
    solve_many(factor, plan, &mut cells, width);
    DMatrix::from_vec(width, plan.check_at.len(), cells.into_iter().map(T::rounded).collect())
}

/// Takes the checks' multipliers back through the elimination, to the rows as they were written.
#[multiversion(targets("x86_64+avx2+fma"))]
pub(super) fn pulls_on_rows(plan: &Plan, multipliers: &DMatrix<f64>, pulls: &mut DMatrix<f64>) {
    let width = pulls.nrows();
    pulls.as_mut_slice().fill(0.0);
    for (&row, multipliers) in plan.check_at.iter().zip(multipliers.as_slice().chunks_exact(width)) {
        pulls.as_mut_slice()[row as usize * width..][..width].copy_from_slice(multipliers);
    }
    for step in plan.elimination.steps.iter().rev() {
        add_column(pulls, step.source, step.factor, step.target);
    }
}

/// From the `sides` after the elimination. It adds each noise's squared scores to `score_squares`.
#[multiversion(targets("x86_64+avx2+fma"))]
pub(super) fn unknowns(
    plan: &Plan,
    sigmas: &[f64],
    mut sides: DMatrix<f64>,
    multipliers: &DMatrix<f64>,
    score_squares: &mut [f64],
) -> DMatrix<f64> {
    let (width, multipliers) = (sides.nrows(), multipliers.as_slice());
    let mut columns = vec![0.0; (plan.unknowns + sigmas.len()) * width];
    let noises = columns[plan.unknowns * width..].chunks_exact_mut(width);
    for (noise, (cells, checks)) in noises.zip(plan.columns.iter()).enumerate() {
        subtract_all(cells, checks.len(), |k| (-checks[k].1, &multipliers[checks[k].0 as usize * width..]));
        score_squares[noise] += inner(cells, cells);
        let variance = sigmas[noise] * sigmas[noise];
        for cell in cells {
            *cell *= variance;
        }
    }
    for (pivot, row) in plan.elimination.pivots.iter().zip(plan.elimination.pivot_rows.iter()).rev() {
        let side = &mut sides.as_mut_slice()[pivot.row as usize * width..][..width];
        subtract_all(side, row.len(), |k| (row[k].value, &columns[row[k].column as usize * width..]));
        let inverse = pivot.value.recip();
        for (cell, side) in columns[pivot.column as usize * width..].iter_mut().zip(side) {
            *cell = *side * inverse;
        }
    }
    DMatrix::from_column_slice(width, plan.unknowns, &columns[..plan.unknowns * width])
}
