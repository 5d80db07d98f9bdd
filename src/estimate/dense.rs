//! Solves for matrices that are too small for a blocked routine to pay.
//!
//! ```text
//! S = L Lᵀ        L⁻¹ A
//! ```

use super::fit::subtract_all;
use multiversion::multiversion;
use nalgebra::DMatrix;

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
