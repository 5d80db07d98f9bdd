//! A covariance of the prior's errors that is carried from tick to tick, beside the filter's own.
//!
//! ```text
//! X' = T X Tᵀ + U Vᵀ + V Uᵀ          T is the gain's response to its prior
//! ```
//!
//! A long delay only passes most values on. Those keep their cells, so a tick touches only the columns that change.

use super::response::PriorResponse;
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

/// One of another size than the prior counts as zero.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CarriedCovariance {
    /// A square matrix Y by columns, with X = Y + Yᵀ. So a change needs only whole columns.
    half: Vec<f64>,
    capacity: usize,
    /// For each of the prior's values, its row and column in Y.
    lines: Vec<usize>,
}

/// U Vᵀ + V Uᵀ. It is quickest if most rows of U are zero.
pub struct Addition {
    pub sparse: DMatrix<f64>,
    pub other: DMatrix<f64>,
}

impl Addition {
    /// R Rᵀ
    pub fn of_root(root: DMatrix<f64>) -> Self {
        Self { other: 0.5 * &root, sparse: root }
    }
}

impl CarriedCovariance {
    fn at(&self, row_line: usize, column_line: usize) -> f64 {
        self.half[column_line * self.capacity + row_line] + self.half[row_line * self.capacity + column_line]
    }

    pub fn of_matrix(matrix: DMatrix<f64>) -> Self {
        Self {
            capacity: matrix.nrows(),
            lines: (0..matrix.nrows()).collect(),
            half: (0.5 * matrix).data.into(),
        }
    }

    /// X, for a prior of this `size`.
    pub fn matrix(&self, size: usize) -> DMatrix<f64> {
        let cell = |row: usize, column: usize| self.at(self.lines[row], self.lines[column]);
        if self.lines.len() == size { DMatrix::from_fn(size, size, cell) } else { DMatrix::zeros(size, size) }
    }

    pub fn variances(&self) -> impl Iterator<Item = f64> {
        self.lines.iter().map(|&line| self.at(line, line))
    }

    /// The columns of X for the prior's active values.
    pub fn active_columns(&self, response: &PriorResponse) -> DMatrix<f64> {
        let (size, active) = (response.size, &response.active);
        if self.lines.len() != size {
            return DMatrix::zeros(size, active.len());
        }
        DMatrix::from_fn(size, active.len(), |row, column| {
            self.at(self.lines[row], self.lines[active[column]])
        })
    }

    /// Moves on by a tick, given its `active_columns`.
    pub fn advance(
        &mut self,
        response: &PriorResponse,
        active_columns: &DMatrix<f64>,
        mut additions: Vec<Addition>,
    ) {
        // T X Tᵀ is the passive block as it stands, and one more addition.
        let mut other = &response.carried * (0.5 * active_columns.select_rows(&response.active));
        response.pass_on(active_columns, &mut other);
        additions.push(Addition { sparse: response.carried.clone(), other });
        self.keep_only_passive(response);

        for Addition { sparse, other } in additions {
            let changed: Vec<usize> =
                (0..sparse.nrows()).filter(|&row| sparse.row(row).iter().any(|&cell| cell != 0.0)).collect();
            let added = other * sparse.select_rows(&changed).transpose();
            for (&place, added) in changed.iter().zip(added.column_iter()) {
                let column = &mut self.half[self.lines[place] * self.capacity..][..self.capacity];
                for (&line, added) in self.lines.iter().zip(added.as_slice()) {
                    column[line] += added;
                }
            }
        }
    }

    /// Gives each of the next prior's values a line. Those of the values that are not passive start as zeros.
    fn keep_only_passive(&mut self, response: &PriorResponse) {
        let size = response.carried.nrows();
        if response.passive.is_empty() || self.lines.len() != response.size {
            *self = Self { half: vec![0.0; size * size], capacity: size, lines: (0..size).collect() };
            return;
        }
        if size > self.capacity {
            let capacity = size + size / 4;
            let half = DMatrix::from_vec(self.capacity, self.capacity, std::mem::take(&mut self.half));
            (self.half, self.capacity) = (half.resize(capacity, capacity, 0.0).data.into(), capacity);
        }
        let kept: Vec<usize> = response.passive.iter().map(|&place| self.lines[place]).collect();
        let mut is_free = vec![true; self.capacity];
        for &line in &kept {
            is_free[line] = false;
        }
        self.lines = (0..self.capacity).filter(|&line| is_free[line]).take(size - kept.len()).collect();
        for &line in &self.lines {
            for other in 0..self.capacity {
                self.half[line * self.capacity + other] = 0.0;
                self.half[other * self.capacity + line] = 0.0;
            }
        }
        self.lines.extend(kept);
    }
}
