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
pub(super) const SOURCES: usize = 128;
/// The seeds of the mixtures of standing and of slow errors.
pub const STANDING_SEED: u64 = 0;
pub(super) const SLOW_SEED: u64 = 1 << 56;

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
    /// Of this many values that have no prior.
    pub(super) fn none(values: usize) -> Self {
        let (values, carried) = (DMatrix::zeros(values, 0), DMatrix::zeros(0, 0));
        Self { size: 0, active: Vec::new(), passive: Vec::new(), values, carried }
    }

    /// That of this many sources which move nothing.
    pub(super) fn no_response(&self, sources: usize) -> Response {
        let [values, carried] =
            [&self.values, &self.carried].map(|like| DMatrix::zeros(like.nrows(), sources));
        Response { values, carried }
    }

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
    /// The row that each source belongs to, ascending. It is empty if they are mixtures.
    pub rows: Vec<RowId>,
}

impl Sources {
    /// Each is a bias in one row alone.
    pub(super) fn of_biases(layout: &Layout, biases: &[(RowId, f64)]) -> Self {
        let mut errors = DMatrix::zeros(layout.channels(), biases.len());
        for (source, &(row, bias)) in biases.iter().enumerate() {
            errors[(row.0, source)] = bias;
        }
        Self { errors, rows: biases.iter().map(|&(row, _)| row).collect() }
    }
}

/// What a row's own source adds to one of the mixtures.
fn share_in_mixture(seed: u64, mixture: usize, row: RowId) -> f64 {
    let size = (SOURCES as f64).sqrt().recip();
    if scrambled(seed ^ ((mixture as u64) << 40) ^ row.0 as u64) >> 63 == 0 { size } else { -size }
}

impl Layout {
    /// The errors have these `sigmas`, which may be empty, and the plant file's correlations. The same `seed` gives the
    /// same mixtures.
    pub fn error_sources(
        &self,
        sigmas: &By<RowId, f64>,
        has_source: impl Fn(RowId) -> bool,
        seed: u64,
    ) -> Sources {
        let mut rows: Vec<RowId> = self.all_rows().filter(|&row| has_source(row)).collect();
        let groups = if rows.is_empty() { &[] } else { self.correlated_rows() };
        if !groups.is_empty() {
            rows.extend(groups.iter().flat_map(|group| &group.members).map(|&row| RowId(row)));
            rows.sort_unstable();
            rows.dedup();
        }
        let mut errors = DMatrix::zeros(self.channels(), rows.len().min(SOURCES));
        if sigmas.is_empty() {
            rows.truncate(if rows.len() <= SOURCES { SOURCES } else { 0 });
            return Sources { errors, rows };
        } else if rows.len() <= SOURCES {
            for (source, row) in rows.iter().enumerate() {
                errors[(row.0, source)] = 1.0;
            }
        } else {
            for (mixture, column) in errors.as_mut_slice().chunks_exact_mut(self.channels()).enumerate() {
                for &row in &rows {
                    column[row.0] = share_in_mixture(seed, mixture, row);
                }
            }
            rows.clear();
        }
        for group in groups {
            let mixed = &group.factor * errors.select_rows(&group.members[..group.factor.ncols()]);
            for (place, &row) in group.members.iter().enumerate() {
                errors.row_mut(row).copy_from(&mixed.row(place));
            }
        }
        for column in errors.as_mut_slice().chunks_exact_mut(self.channels().max(1)) {
            let (with_sigmas, without) = column.split_at_mut(sigmas.len().min(self.channels()));
            with_sigmas.iter_mut().zip(sigmas.iter()).for_each(|(error, sigma)| *error *= sigma);
            without.fill(0.0);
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
        Self::of_rows(matrix, sources.rows.clone())
    }

    /// With a column for each of these rows, which are ascending.
    pub fn of_rows(matrix: DMatrix<f64>, rows: Vec<RowId>) -> Self {
        Self { height: matrix.nrows(), cells: matrix.data.into(), rows }
    }

    /// Those whose sources it has. It is empty if they are mixtures.
    pub fn rows(&self) -> &[RowId] {
        &self.rows
    }

    /// Other numbers for the same sources.
    pub fn set(&mut self, matrix: DMatrix<f64>) {
        (self.height, self.cells) = (matrix.nrows(), matrix.data.into());
    }

    pub(super) fn times(&self, factor: f64) -> Self {
        Self { cells: self.cells.iter().map(|cell| factor * cell).collect(), ..self.clone() }
    }

    /// The same sources' effects on some combinations of the values, a row of the `map` for each.
    pub(super) fn mapped(&self, map: &DMatrix<f64>) -> Self {
        Self::of_rows(map * self.matrix(map.ncols()), self.rows.clone())
    }

    /// Adds another, source by source. The sum has the sources of both.
    pub fn add(&mut self, other: &Self) {
        if other.cells.is_empty() {
            return;
        } else if (self.height, self.cells.len(), &self.rows)
            == (other.height, other.cells.len(), &other.rows)
        {
            return self.cells.iter_mut().zip(&other.cells).for_each(|(cell, added)| *cell += added);
        }
        let mut rows = [&self.rows[..], &other.rows].concat();
        rows.sort_unstable();
        rows.dedup();
        if self.is_of_mixtures() || other.is_of_mixtures() {
            rows.clear();
        }
        let width = if rows.is_empty() { SOURCES } else { rows.len() };
        let sum =
            self.with_columns(&rows, width, other.height) + other.with_columns(&rows, width, other.height);
        *self = Self::of_rows(sum, rows);
    }

    /// It has no columns unless it is of this `height`.
    pub fn matrix(&self, height: usize) -> DMatrix<f64> {
        let cells = if self.height == height { &self.cells[..] } else { &[] };
        DMatrix::from_column_slice(height, cells.len() / height.max(1), cells)
    }

    /// With a column for each of the present sources. What is new, or of another height, is zeros.
    pub fn of(&self, sources: &Sources, height: usize) -> DMatrix<f64> {
        self.with_columns(&sources.rows, sources.errors.ncols(), height)
    }

    fn is_of_mixtures(&self) -> bool {
        self.rows.is_empty() && !self.cells.is_empty()
    }

    fn with_columns(&self, rows: &[RowId], width: usize, height: usize) -> DMatrix<f64> {
        let kept = self.matrix(height);
        if kept.ncols() == width && self.rows == rows {
            return kept;
        }
        let mut matrix = DMatrix::zeros(height, width);
        for (&row, column) in self.rows.iter().zip(kept.column_iter()) {
            if let Ok(source) = rows.binary_search(&row) {
                matrix.set_column(source, &column);
            } else if rows.is_empty() {
                // The sources have become too many. Only standing ones are kept for long, so the seed is theirs.
                for mixture in 0..width {
                    matrix.column_mut(mixture).axpy(
                        share_in_mixture(STANDING_SEED, mixture, row),
                        &column,
                        1.0,
                    );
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
