//! Matrices in a plant file: reading them, factoring a covariance, and sampling a continuous model.

use super::error::Checked;
use super::toml_tree::Item;
use nalgebra::DMatrix;

/// A matrix dimension, and what there is one row or column for.
pub type Size<'a> = (usize, &'a str);

pub fn read(item: Item, (rows, per_row): Size, (columns, per_column): Size) -> Checked<DMatrix<f64>> {
    let key = item.key;
    let shape = format!("write {rows} rows (one per {per_row}) of {columns} numbers (one per {per_column})");
    let list = item.list()?;
    if list.len() != rows {
        return Err(item.mistake(format!("`{key}` has {} rows, but needs {rows}", list.len()), shape));
    }
    let mut numbers = Vec::new();
    for (row, number) in list.zip(1..) {
        let not_a_list =
            |_| row.mistake(format!("row {number} of `{key}` needs brackets of its own"), &shape);
        let cells = row.list().map_err(not_a_list)?;
        if cells.len() != columns {
            let cause = format!("row {number} of `{key}` has {} numbers, but needs {columns}", cells.len());
            return Err(row.mistake(cause, shape));
        }
        for cell in cells {
            numbers.push(cell.number()?);
        }
    }
    Ok(DMatrix::from_row_slice(rows, columns, &numbers))
}

/// Reads a covariance Q and returns F, with as many columns as Q's rank, such that Q = F Fᵀ.
pub fn read_covariance(item: Item, size: Size) -> Checked<DMatrix<f64>> {
    let q = read(item, size, size)?;
    if let Some((row, column)) = asymmetry(&q) {
        let cause = format!("`{}` is not symmetric at row {}, column {}", item.key, row + 1, column + 1);
        return Err(item.mistake(cause, "a covariance is the same on both sides of its diagonal"));
    }
    semidefinite_factor(q).map_err(|row| {
        item.mistake(
            format!("`{}` is not positive semidefinite (see row {})", item.key, row + 1),
            "variances on the diagonal cannot be negative, and no entry may exceed the square root of \
             the product of its two variances; if it was rounded, give more digits",
        )
    })
}

/// The first row and column at which a covariance is not symmetric.
pub fn asymmetry(q: &DMatrix<f64>) -> Option<(usize, usize)> {
    let mut below_diagonal = (0..q.nrows()).flat_map(|i| (0..i).map(move |j| (i, j)));
    below_diagonal.find(|&(i, j)| (q[(i, j)] - q[(j, i)]).abs() > 1e-9 * (q[(i, i)] * q[(j, j)]).abs().sqrt())
}

/// Cholesky with pivoting on the share of each variance that is left, so that units do not matter.
/// Fails with a row that shows the matrix to be indefinite.
pub fn semidefinite_factor(mut rest: DMatrix<f64>) -> Result<DMatrix<f64>, usize> {
    let (n, variance) = (rest.nrows(), rest.diagonal());
    let mut factor = Vec::new();
    loop {
        let shares = (0..n).filter(|&i| variance[i] > 0.0).map(|i| (i, rest[(i, i)] / variance[i]));
        let best = shares.rev().max_by(|a, b| a.1.total_cmp(&b.1));
        let Some((pivot, _)) = best.filter(|&(_, share)| share > 1e-13) else { break };
        let column = rest.column(pivot) / rest[(pivot, pivot)].sqrt();
        rest.ger(-1.0, &column, &column, 1.0);
        rest.row_mut(pivot).fill(0.0);
        rest.column_mut(pivot).fill(0.0);
        factor.extend(column.iter());
    }
    let settled = |i: usize, j: usize| rest[(i, j)].abs() <= 1e-9 * (variance[i] * variance[j]).sqrt();
    match (0..n).find(|&i| variance[i] < 0.0 || !(0..=i).all(|j| settled(i, j))) {
        Some(row) => Err(row),
        None => Ok(DMatrix::from_vec(n, factor.len() / n.max(1), factor)),
    }
}

/// The discrete A and B of dx/dt = A x + B u, with u held for `seconds`.
///
/// This sums the series of exp(M) − I and squares it up. A library's Padé form solves a linear
/// system instead, which leaves rounding dust where the answer is exactly zero, and the estimator
/// would take that dust for a path by which one state shows in another.
pub fn zero_order_hold(a: &DMatrix<f64>, b: &DMatrix<f64>, seconds: f64) -> (DMatrix<f64>, DMatrix<f64>) {
    let (n, inputs) = (a.nrows(), b.ncols());
    let halvings = ((a.norm() * seconds).log2().ceil() + 2.0).clamp(0.0, 500.0) as i32;
    let mut m = DMatrix::zeros(n, n + inputs);
    m.columns_mut(0, n).copy_from(a);
    m.columns_mut(n, inputs).copy_from(b);
    m *= seconds * 0.5f64.powi(halvings);
    let (mut term, mut growth) = (m.clone(), m.clone());
    for order in 2..=18 {
        term = m.columns(0, n) * term / f64::from(order);
        growth += &term;
    }
    for _ in 0..halvings {
        growth = growth.columns(0, n) * &growth + &growth * 2.0;
    }
    let sampled = growth.columns(0, n) + DMatrix::identity(n, n);
    // A mode that dies within a tick leaves 1 + (−1), which is zero only to rounding.
    let dust = |i: usize, j: usize, x: f64| if i == j && x.abs() < 4.0 * f64::EPSILON { 0.0 } else { x };
    (sampled.map_with_location(dust), growth.columns(n, inputs).into_owned())
}
