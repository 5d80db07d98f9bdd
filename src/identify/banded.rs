//! Cholesky factors of banded matrices.

/// A lower triangular band: `cells[row · width + back]` lies `back` columns left of the diagonal.
pub struct Banded {
    cells: Vec<f64>,
    width: usize,
}

impl Banded {
    pub fn cholesky(rows: usize, width: usize, entry: impl Fn(usize, usize) -> f64) -> Option<Self> {
        let mut cells = vec![0.0; rows * width];
        for row in 0..rows {
            for back in (0..width.min(row + 1)).rev() {
                let shared = (back + 1..width.min(row + 1))
                    .map(|k| cells[row * width + k] * cells[(row - back) * width + k - back]);
                let rest = entry(row, back) - shared.sum::<f64>();
                cells[row * width + back] = if back > 0 {
                    rest / cells[(row - back) * width]
                } else {
                    (rest > 0.0).then(|| rest.sqrt())?
                };
            }
        }
        Some(Self { cells, width })
    }

    pub fn forward(&self, mut x: Vec<f64>) -> Vec<f64> {
        for (row, cells) in self.cells.chunks_exact(self.width).enumerate() {
            x[row] = (x[row]
                - (1..self.width.min(row + 1)).map(|back| cells[back] * x[row - back]).sum::<f64>())
                / cells[0];
        }
        x
    }

    pub fn backward(&self, mut x: Vec<f64>) -> Vec<f64> {
        for (row, cells) in self.cells.chunks_exact(self.width).enumerate().rev() {
            x[row] /= cells[0];
            for back in 1..self.width.min(row + 1) {
                x[row - back] -= cells[back] * x[row];
            }
        }
        x
    }
}
