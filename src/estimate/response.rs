//! How a gain passes errors on: from its prior and its rows, to the values and to what it carries.
//!
//! ```text
//! error of the values = A · (error of the prior) + K · (errors of the rows)       and likewise for the next prior
//! ```

use super::{Gain, Layout};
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

/// To a unit more of each of the prior's `active` values. Its other values are exact, or are `passive`: those reach
/// nothing but the last of the carried values, which they become.
pub struct PriorResponse {
    /// The number of all its values.
    pub size: usize,
    pub active: Vec<usize>,
    pub passive: Vec<usize>,
    pub values: DMatrix<f64>,
    pub carried: DMatrix<f64>,
}

impl PriorResponse {
    /// What each column of errors in the whole prior does to the values.
    pub fn values_from(&self, errors: &DMatrix<f64>) -> DMatrix<f64> {
        &self.values * errors.select_rows(&self.active)
    }

    /// And to what is carried on.
    pub fn carried_from(&self, errors: &DMatrix<f64>) -> DMatrix<f64> {
        let mut carried = &self.carried * errors.select_rows(&self.active);
        self.pass_on(errors, &mut carried);
        carried
    }

    /// Adds the passive rows of `errors` to the rows that they become.
    pub fn pass_on(&self, errors: &DMatrix<f64>, carried: &mut DMatrix<f64>) {
        let first = carried.nrows() - self.passive.len();
        for column in 0..errors.ncols() {
            for (row, &place) in (first..).zip(&self.passive) {
                carried[(row, column)] += errors[(place, column)];
            }
        }
    }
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

    pub fn response_to_prior(&self) -> &PriorResponse {
        self.prior_response.get_or_init(|| {
            let (mut active, passive): (Vec<usize>, _) = match &self.transit {
                Some(transit) => (transit.active_places.clone(), transit.passive_places.clone()),
                None => ((0..self.prior_size()).collect(), Vec::new()),
            };
            active.retain(|&place| self.prior_covariance.sigmas[place] > 0.0);
            let mut units = DMatrix::zeros(self.prior_size(), active.len());
            for (column, &place) in active.iter().enumerate() {
                units[(place, column)] = 1.0;
            }
            let Response { values, carried } = self.responses(&units, &DMatrix::zeros(0, active.len()));
            PriorResponse { size: self.prior_size(), active, passive, values, carried }
        })
    }

    /// To each of the sources.
    pub fn response_to_rows(&self, sources: &Sources) -> Response {
        let errors = &sources.errors;
        if sources.rows.is_empty() {
            return self.responses(&DMatrix::zeros(0, errors.ncols()), errors);
        }
        // A gain often serves many ticks, so it keeps its response to each row.
        let mut kept = self.row_responses.lock();
        let missing: Vec<usize> =
            sources.rows.iter().map(|row| row.0).filter(|row| !kept.contains_key(row)).collect();
        let units =
            DMatrix::from_fn(errors.nrows(), missing.len(), |row, column| f64::from(missing[column] == row));
        let Response { values, carried } = self.responses(&DMatrix::zeros(0, missing.len()), &units);
        for (column, &row) in missing.iter().enumerate() {
            kept.insert(
                row,
                Response {
                    values: values.columns(column, 1).into(),
                    carried: carried.columns(column, 1).into(),
                },
            );
        }

        let mut values = DMatrix::zeros(values.nrows(), errors.ncols());
        let mut carried = DMatrix::zeros(carried.nrows(), errors.ncols());
        for row in &sources.rows {
            let unit = &kept[&row.0];
            for (source, &error) in errors.row(row.0).iter().enumerate().filter(|&(_, &error)| error != 0.0) {
                values.column_mut(source).axpy(error, &unit.values.column(0), 1.0);
                carried.column_mut(source).axpy(error, &unit.carried.column(0), 1.0);
            }
        }
        Response { values, carried }
    }
}
