//! Products and solves for matrices that are too small for a blocked routine to pay.
//!
//! ```text
//! A B        A Bᵀ        S = L Lᵀ        L⁻¹ A
//! ```

use super::fit::subtract_all;
use multiversion::multiversion;
use nalgebra::DMatrix;

/// Adds to each column j of `target` the columns k of `source`, times `weights[j * across + k * along]`.
#[multiversion(targets("x86_64+avx2+fma"))]
fn combine(
    target: &mut [f64],
    source: &DMatrix<f64>,
    weights: &[f64],
    (across, along): (usize, usize),
    sign: f64,
) {
    let (rows, count, source) = (source.nrows(), source.ncols(), source.as_slice());
    for (j, column) in target.chunks_exact_mut(rows.max(1)).enumerate() {
        subtract_all(column, count, |k| (-sign * weights[j * across + k * along], &source[k * rows..]));
    }
}

/// A B
pub fn times(a: &DMatrix<f64>, b: &DMatrix<f64>) -> DMatrix<f64> {
    let mut product = DMatrix::zeros(a.nrows(), b.ncols());
    combine(product.as_mut_slice(), a, b.as_slice(), (b.nrows(), 1), 1.0);
    product
}

/// `target += sign · A Bᵀ`
pub fn add_outer(target: &mut DMatrix<f64>, sign: f64, a: &DMatrix<f64>, b: &DMatrix<f64>) {
    combine(target.as_mut_slice(), a, b.as_slice(), (1, b.nrows()), sign);
}

/// A Bᵀ
pub fn outer(a: &DMatrix<f64>, b: &DMatrix<f64>) -> DMatrix<f64> {
    let mut product = DMatrix::zeros(a.nrows(), b.nrows());
    add_outer(&mut product, 1.0, a, b);
    product
}

/// Makes a square matrix its lower Cholesky factor L, but for the cells above the diagonal. It fails unless
/// the matrix is positive definite.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn factor(matrix: &mut DMatrix<f64>) -> Option<()> {
    let size = matrix.nrows();
    for j in 0..size {
        let (earlier, rest) = matrix.as_mut_slice().split_at_mut(j * size);
        let column = &mut rest[j..size];
        subtract_all(column, j, |k| (earlier[k * size + j], &earlier[k * size + j..]));
        let scale = Some(column[0]).filter(|&pivot| pivot > 0.0)?.sqrt().recip();
        for cell in column {
            *cell *= scale;
        }
    }
    Some(())
}

/// Multiplies a matrix, which is stored by columns, by L⁻ᵀ.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn whiten(matrix: &mut [f64], lower: &DMatrix<f64>) {
    let (size, lower) = (lower.nrows(), lower.as_slice());
    let rows = matrix.len() / size.max(1);
    for j in 0..size {
        let (earlier, rest) = matrix.split_at_mut(j * rows);
        subtract_all(&mut rest[..rows], j, |k| (lower[k * size + j], &earlier[k * rows..]));
        let scale = lower[j * size + j].recip();
        for cell in &mut rest[..rows] {
            *cell *= scale;
        }
    }
}

/// L⁻¹ A
pub fn solve(lower: &DMatrix<f64>, a: &DMatrix<f64>) -> DMatrix<f64> {
    let mut rows = a.transpose();
    whiten(rows.as_mut_slice(), lower);
    rows.transpose()
}
