//! The dense matrix routines: a Cholesky factorisation, a whitening and an orthogonalisation.
//!
//! ```text
//! P = L Lᵀ          A ← A L⁻ᵀ          Tᵀ T = L Lᵀ
//! ```
//!
//! nalgebra's own Cholesky refuses a singular matrix, and is not blocked. These work a block of columns at a time, so
//! that a large matrix spends its time in nalgebra's matrix product.

use super::real::{inner, subtract, subtract_all};
use multiversion::multiversion;
use nalgebra::DVector;
use nalgebra::{DMatrix, DMatrixView, DMatrixViewMut, Dyn};
use std::ops::Range;

/// A sigma that shrinks by this factor within one step is rounding dust around zero.
pub const DUST: f64 = 1e-12;
/// A pivot that keeps less than this share of its variance is lost in rounding.
const LOST: f64 = 1e-14;
/// Forming Tᵀ T squares the rounding, which is harmless while each pivot keeps this share.
const WELL_CONDITIONED: f64 = 1e-3;
const BLOCK: usize = 48;

pub struct Cholesky {
    /// The column of a pivot that was lost is zero.
    pub lower: DMatrix<f64>,
    /// The smallest share of its variance that a pivot kept. A variance of zero does not count.
    pub least_share: f64,
}

/// The transpose of a matrix that is stored by columns, without a copy. It may stand only on the right of a
/// product: nalgebra reads a small left factor as if its columns were contiguous.
pub fn transposed(cells: &[f64], rows: usize, columns: usize) -> DMatrixView<'_, f64, Dyn, Dyn> {
    DMatrixView::from_slice_with_strides(cells, columns, rows, rows, 1)
}

/// The same for some rows of such a matrix, and its leading columns.
fn transposed_rows(
    cells: &[f64],
    height: usize,
    rows: Range<usize>,
    columns: usize,
) -> DMatrixView<'_, f64, Dyn, Dyn> {
    DMatrixView::from_slice_with_strides(&cells[rows.start..], columns, rows.len(), height, 1)
}

fn blocks(size: usize) -> impl Iterator<Item = Range<usize>> {
    (0..size).step_by(BLOCK).map(move |first| first..size.min(first + BLOCK))
}

/// Copies the lower triangle to the upper.
pub fn mirror(matrix: &mut DMatrix<f64>) {
    let size = matrix.nrows();
    for rows in blocks(size) {
        for column in rows.start..size {
            for row in rows.start..rows.end.min(column) {
                matrix[(row, column)] = matrix[(column, row)];
            }
        }
    }
}

/// Adds A Bᵀ to the lower triangle of `sum`. The rest of `sum` is then meaningless.
pub fn add_lower_product(sum: &mut DMatrix<f64>, a: &DMatrix<f64>, b: &DMatrix<f64>) {
    let (size, length) = a.shape();
    if length == 0 {
        return;
    }
    for block in blocks(size) {
        let right = transposed_rows(b.as_slice(), size, block.clone(), length);
        sum.view_range_mut(block.start.., block.clone()).gemm(1.0, &a.rows_range(block.start..), &right, 1.0);
    }
}

/// Of a covariance that may be singular. Only its lower triangle is read.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn cholesky(mut matrix: DMatrix<f64>) -> Cholesky {
    let (size, variances) = (matrix.nrows(), matrix.diagonal());
    let mut least_share: f64 = 1.0;
    for block in blocks(size) {
        let (done, rest) = matrix.as_mut_slice().split_at_mut(block.start * size);
        if block.start > 0 {
            let left = DMatrixView::from_slice(done, size, block.start);
            let right = transposed_rows(done, size, block.clone(), block.start);
            let mut columns = DMatrixViewMut::from_slice(rest, size, block.len());
            columns.rows_range_mut(block.start..).gemm(-1.0, &left.rows_range(block.start..), &right, 1.0);
        }
        for (place, j) in block.enumerate() {
            let (earlier, later) = rest.split_at_mut(place * size);
            let (above, column) = later[..size].split_at_mut(j);
            above.fill(0.0);
            subtract_all(column, place, |k| (earlier[k * size + j], &earlier[k * size + j..]));
            let pivot = column[0];
            if variances[j] != 0.0 {
                least_share = least_share.min(pivot / variances[j]);
            }
            if pivot > LOST * variances[j] {
                scale(column, pivot.sqrt().recip());
            } else {
                column.fill(0.0);
            }
        }
    }
    Cholesky { lower: matrix, least_share }
}

#[inline(always)]
fn scale(cells: &mut [f64], factor: f64) {
    for cell in cells {
        *cell *= factor;
    }
}

/// Multiplies a matrix, which is stored by columns, by L⁻ᵀ. No pivot of L may be zero.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn whiten(matrix: &mut [f64], lower: &DMatrix<f64>) {
    let (size, lower) = (lower.nrows(), lower.as_slice());
    let rows = matrix.len() / size.max(1);
    for block in blocks(size) {
        let (done, rest) = matrix.split_at_mut(block.start * rows);
        if !done.is_empty() {
            let left = DMatrixView::from_slice(done, rows, block.start);
            let right = transposed_rows(lower, size, block.clone(), block.start);
            DMatrixViewMut::from_slice(rest, rows, block.len()).gemm(-1.0, &left, &right, 1.0);
        }
        for (place, j) in block.clone().enumerate() {
            let (earlier, later) = rest.split_at_mut(place * rows);
            subtract_all(&mut later[..rows], place, |k| {
                (lower[(block.start + k) * size + j], &earlier[k * rows..])
            });
            scale(&mut later[..rows], lower[j * size + j].recip());
        }
    }
}

/// L⁺ A, for the root L of a `covariance` that may be singular. The rows of the pivots that are lost are zero.
pub fn whitened(covariance: DMatrix<f64>, matrix: DMatrix<f64>) -> DMatrix<f64> {
    let mut lower = cholesky(covariance).lower;
    let lost: Vec<usize> = (0..lower.nrows()).filter(|&pivot| lower[(pivot, pivot)] == 0.0).collect();
    for &pivot in &lost {
        lower[(pivot, pivot)] = 1.0;
    }
    let mut transposed = matrix.transpose();
    whiten(transposed.as_mut_slice(), &lower);
    for pivot in lost {
        transposed.column_mut(pivot).fill(0.0);
    }
    transposed.transpose()
}

/// Tᵀ T, for a T of this many columns that is stored row by row.
pub fn covariance_of(root: &[f64], size: usize) -> DMatrix<f64> {
    match root.len() / size {
        0 => DMatrix::zeros(size, size),
        length => DMatrixView::from_slice(root, size, length) * transposed(root, size, length),
    }
}

/// The lower triangular L with L Lᵀ = Tᵀ T, for a T that is stored row by row. A column of T that is shorter than its
/// floor is zero.
pub fn triangular_root(root: &[f64], floors: &[f64]) -> DMatrix<f64> {
    let gram = covariance_of(root, floors.len());
    let is_clear = |(variance, floor): (&f64, &f64)| {
        *variance == 0.0 || (variance.is_finite() && variance.sqrt() > *floor)
    };
    if gram.diagonal().iter().zip(floors).all(is_clear) {
        let Cholesky { lower, least_share } = cholesky(gram);
        if least_share >= WELL_CONDITIONED {
            return lower;
        }
    }
    orthogonalise(root, floors)
}

/// The same by modified Gram–Schmidt, which is several times as slow and squares nothing.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn orthogonalise(root: &[f64], floors: &[f64]) -> DMatrix<f64> {
    let (count, length) = (floors.len(), root.len() / floors.len());
    let mut lower = DMatrix::zeros(count, count);
    let mut basis: Vec<(usize, Vec<f64>)> = Vec::new();
    for (row, &floor) in floors.iter().enumerate() {
        let mut vector: Vec<f64> = (0..length).map(|noise| root[noise * count + row]).collect();
        let whole = inner(&vector, &vector).sqrt();
        if whole <= floor {
            continue;
        }
        for (column, direction) in &basis {
            let along = inner(direction, &vector);
            if along != 0.0 {
                lower[(row, *column)] = along;
                subtract(&mut vector, along, direction);
            }
        }
        let rest = inner(&vector, &vector).sqrt();
        if rest > DUST * whole || !whole.is_finite() {
            lower[(row, row)] = rest;
            scale(&mut vector, rest.recip());
            basis.push((row, vector));
        }
    }
    lower
}

/// Below this a sigma's square would leave the normal range of numbers.
pub const NEGLIGIBLE: f64 = 1e-100;

pub fn matrix_or_zeros(cells: &[f64], rows: usize, columns: usize) -> DMatrix<f64> {
    if cells.len() == rows * columns {
        DMatrix::from_column_slice(rows, columns, cells)
    } else {
        DMatrix::zeros(rows, columns)
    }
}

/// The diagonal of A Bᵀ.
pub fn row_products(a: &DMatrix<f64>, b: &DMatrix<f64>) -> DVector<f64> {
    let (mut sums, height) = (DVector::zeros(a.nrows()), a.nrows().max(1));
    for (a, b) in a.as_slice().chunks_exact(height).zip(b.as_slice().chunks_exact(height)) {
        for ((sum, a), b) in sums.as_mut_slice().iter_mut().zip(a).zip(b) {
            *sum += a * b;
        }
    }
    sums
}
