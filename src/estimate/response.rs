//! How a gain passes errors on: from its prior and its rows, to the values and to what it carries.
//!
//! ```text
//! error of the values = A · (error of the prior) + K · (errors of the rows)       and likewise for the next prior
//! ```

use super::{Estimate, Gain, Layout};
use crate::model::{By, RowId};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

/// Up to this many rows, each row's error is followed by itself. Beyond that, as many mixtures with random signs
/// stand for them all, which gives a sigma to about a fifteenth.
const SOURCES: usize = 128;

/// A column for each source of error.
#[derive(Clone)]
pub struct Response {
    pub values: DMatrix<f64>,
    pub carried: DMatrix<f64>,
}

/// A number whose high bits look random, and are the same for the same `key`.
pub fn scrambled(key: u64) -> u64 {
    let mixed = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

/// Independent sources of unit variance, which make up some errors in the rows.
pub struct Sources {
    /// What each source adds to each row, a column for each.
    pub errors: DMatrix<f64>,
    /// The row that each source belongs to. Empty if they are mixtures.
    pub rows: Vec<RowId>,
}

impl Layout {
    /// The errors have these `sigmas`, and the sensors' correlations. The same `seed` gives the same mixtures.
    pub fn error_sources(&self, sigmas: &By<RowId, f64>, seed: u64) -> Sources {
        let is_needed =
            |row: &RowId| sigmas[*row] > 0.0 || self.correlated.get(row.0).is_some_and(Option::is_some);
        let mut rows: Vec<RowId> = self.all_rows().filter(is_needed).collect();
        let mut errors = DMatrix::zeros(self.channels(), rows.len().min(SOURCES));
        if rows.len() <= SOURCES {
            for (source, row) in rows.iter().enumerate() {
                errors[(row.0, source)] = 1.0;
            }
        } else {
            let size = (SOURCES as f64).sqrt().recip();
            for (mixture, mut column) in errors.column_iter_mut().enumerate() {
                for row in &rows {
                    let key = seed ^ ((mixture as u64) << 40) ^ row.0 as u64;
                    column[row.0] = if scrambled(key) >> 63 == 0 { size } else { -size };
                }
            }
            rows.clear();
        }
        for group in &self.model.correlated {
            let mixed = &group.factor * errors.select_rows(&group.sensors[..group.factor.ncols()]);
            for (place, &sensor) in group.sensors.iter().enumerate() {
                errors.row_mut(sensor).copy_from(&mixed.row(place));
            }
        }
        for mut column in errors.column_iter_mut() {
            for (error, sigma) in column.iter_mut().zip(sigmas) {
                *error *= sigma;
            }
        }
        Sources { errors, rows }
    }
}

/// A matrix that is kept from tick to tick, with a column for each of some sources.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct BySource {
    cells: Vec<f64>,
    height: usize,
    rows: Vec<RowId>,
}

impl BySource {
    pub fn new(matrix: DMatrix<f64>, sources: &Sources) -> Self {
        Self { height: matrix.nrows(), cells: matrix.data.into(), rows: sources.rows.clone() }
    }

    /// Other numbers for the same sources.
    pub fn set(&mut self, matrix: DMatrix<f64>) {
        (self.height, self.cells) = (matrix.nrows(), matrix.data.into());
    }

    /// Adds one of a later time, whose sources it takes.
    pub fn add(&mut self, later: &Self) {
        if !later.cells.is_empty() {
            let added = later.matrix();
            let sum = self.with_columns(&later.rows, added.ncols(), later.height) + added;
            *self = Self { cells: sum.data.into(), height: later.height, rows: later.rows.clone() };
        }
    }

    pub fn matrix(&self) -> DMatrix<f64> {
        DMatrix::from_column_slice(self.height, self.cells.len() / self.height.max(1), &self.cells)
    }

    /// With a column for each of the present sources. What is new, or of another height, is zeros.
    pub fn of(&self, sources: &Sources, height: usize) -> DMatrix<f64> {
        self.with_columns(&sources.rows, sources.errors.ncols(), height)
    }

    fn with_columns(&self, rows: &[RowId], width: usize, height: usize) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(height, width);
        if self.height == height
            && self.cells.len() == matrix.len()
            && (self.rows == rows || self.rows.is_empty() || rows.is_empty())
        {
            matrix.copy_from_slice(&self.cells);
        } else if self.height == height {
            for (source, row) in rows.iter().enumerate() {
                if let Ok(kept) = self.rows.binary_search(row) {
                    matrix.column_mut(source).copy_from_slice(&self.cells[kept * height..][..height]);
                }
            }
        }
        matrix
    }
}

impl Gain {
    /// The sigma that it gives each row's whole error; zero for a row that it does not use.
    pub fn row_sigmas(&self, layout: &Layout) -> By<RowId, f64> {
        let sigma = |row: RowId| self.channel_sigmas()[row.0].hypot(layout.slack[row]);
        layout.all_rows().map(|row| if self.uses[row.0] { sigma(row) } else { 0.0 }).collect()
    }

    /// To a unit more of each of the prior's values.
    pub fn response_to_prior(&self) -> &Response {
        self.prior_response.get_or_init(|| {
            let (size, readings) = (self.prior_size(), vec![0.0; self.uses.len()]);
            let units = DMatrix::<f64>::identity(size, size);
            self.responses(size, |column, estimate| {
                self.response_to(units.column(column).as_slice(), &readings, estimate);
            })
        })
    }

    /// To each of the sources.
    pub fn response_to_rows(&self, sources: &Sources) -> Response {
        let errors = &sources.errors;
        if sources.rows.is_empty() {
            return self.responses(errors.ncols(), |column, estimate| {
                self.response(errors.column(column).as_slice(), estimate);
            });
        }
        let mut units = self.row_responses.lock();
        let mut response = self.responses(0, |_, _| {});
        response.values.resize_horizontally_mut(errors.ncols(), 0.0);
        response.carried.resize_horizontally_mut(errors.ncols(), 0.0);
        for &row in &sources.rows {
            let unit = units
                .entry(row.0)
                .or_insert_with(|| self.responses(1, |_, estimate| self.influence(&[row.0], estimate)));
            for (source, &error) in errors.row(row.0).iter().enumerate().filter(|(_, error)| **error != 0.0) {
                response.values.column_mut(source).axpy(error, &unit.values.column(0), 1.0);
                response.carried.column_mut(source).axpy(error, &unit.carried.column(0), 1.0);
            }
        }
        response
    }

    fn responses(&self, count: usize, respond: impl Fn(usize, &mut Estimate)) -> Response {
        let mut values = DMatrix::zeros(self.sigmas.len(), count);
        let mut carried = DMatrix::zeros(self.next.sigmas.len(), count);
        let mut estimate = Estimate::default();
        for column in 0..count {
            respond(column, &mut estimate);
            values.column_mut(column).copy_from_slice(&estimate.values[..self.sigmas.len()]);
            carried.column_mut(column).copy_from_slice(&estimate.carried);
        }
        Response { values, carried }
    }
}
