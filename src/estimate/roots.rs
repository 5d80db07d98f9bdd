//! Triangular square roots of covariances that may be singular. Each is returned row by row.
//!
//! ```text
//! L Lᵀ = P,  or  L Lᵀ = Tᵀ T
//! ```

use super::fit::{inner, subtract};
use multiversion::multiversion;
use nalgebra::{DMatrix, DMatrixView, Dyn};

/// A sigma that shrinks by this factor within one step is rounding dust around zero.
pub const DUST: f64 = 1e-12;
/// Forming Tᵀ T squares the rounding, which is harmless while each pivot keeps this share.
const WELL_CONDITIONED: f64 = 1e-3;

/// The transpose of a matrix that is stored by columns, without a copy. It may stand only on the right of a
/// product: nalgebra reads a small left factor as if its columns were contiguous.
pub fn transposed(cells: &[f64], rows: usize, columns: usize) -> DMatrixView<'_, f64, Dyn, Dyn> {
    DMatrixView::from_slice_with_strides(cells, columns, rows, rows, 1)
}

/// Copies the lower triangle to the upper.
pub fn mirror(matrix: &mut DMatrix<f64>) {
    for column in 1..matrix.ncols() {
        for row in 0..column {
            matrix[(row, column)] = matrix[(column, row)];
        }
    }
}

/// With the smallest share of its variance that a pivot kept. One that is lost in rounding is zero.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn cholesky(covariance: &DMatrix<f64>) -> (Vec<f64>, f64) {
    let size = covariance.nrows();
    let (mut lower, mut smallest) = (vec![0.0; size * size], 1.0f64);
    for i in 0..size {
        let (earlier, row) = lower.split_at_mut(i * size);
        for (j, other) in earlier.chunks_exact(size).enumerate().filter(|(j, other)| other[*j] > 0.0) {
            row[j] = (covariance[(i, j)] - inner(&row[..j], other)) / other[j];
        }
        let pivot = covariance[(i, i)] - inner(&row[..i], row);
        row[i] = if pivot > 1e-14 * covariance[(i, i)] { pivot.sqrt() } else { 0.0 };
        smallest = smallest.min(pivot / covariance[(i, i)]);
    }
    (lower, smallest)
}

/// Tᵀ T, for a T of so many columns that is stored row by row.
pub fn covariance_of(root: &[f64], size: usize) -> DMatrix<f64> {
    match root.len() / size {
        0 => DMatrix::zeros(size, size),
        length => DMatrixView::from_slice(root, size, length) * transposed(root, size, length),
    }
}

/// What `orthogonalise` gives, several times faster, where T is well conditioned.
pub fn cholesky_of_gram(root: &[f64], floors: &[f64]) -> Option<Vec<f64>> {
    let gram = covariance_of(root, floors.len());
    if !floors.iter().enumerate().all(|(i, floor)| gram[(i, i)].sqrt() > *floor && gram[(i, i)].is_finite()) {
        return None;
    }
    let (lower, smallest) = cholesky(&gram);
    (smallest >= WELL_CONDITIONED).then_some(lower)
}

/// The lower triangular L with L Lᵀ = Tᵀ T, by modified Gram–Schmidt. A column of T that is shorter
/// than its floor is zero.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn orthogonalise(root: &[f64], floors: &[f64]) -> Vec<f64> {
    let (count, length) = (floors.len(), root.len() / floors.len());
    let (mut lower, mut basis) = (vec![0.0; count * count], Vec::<(usize, Vec<f64>)>::new());
    for (index, row) in lower.chunks_exact_mut(count).enumerate() {
        let mut vector: Vec<f64> = (0..length).map(|noise| root[noise * count + index]).collect();
        let whole = inner(&vector, &vector).sqrt();
        if whole <= floors[index] {
            continue;
        }
        for (column, direction) in &basis {
            row[*column] = inner(direction, &vector);
            if row[*column] != 0.0 {
                subtract(&mut vector, row[*column], direction);
            }
        }
        let rest = inner(&vector, &vector).sqrt();
        if rest > DUST * whole || !whole.is_finite() {
            row[index] = rest;
            for cell in &mut vector {
                *cell /= rest;
            }
            basis.push((index, vector));
        }
    }
    lower
}
