//! The covariance that the filter's ordinary gain really has where errors last ("consider" analysis).
//!
//! The gain takes each row's error for new at every tick. What it misses is the covariance C of the prior's error
//! with the present errors, and the excess X that this has added to the prior's covariance. With the responses A
//! and T to the prior, K and L to unit sources of error, and the sources' correlation ρ from tick to tick:
//!
//! ```text
//! added to the values' covariance = A X Aᵀ + A C Kᵀ + K Cᵀ Aᵀ
//! X' = T X Tᵀ + T C Lᵀ + L Cᵀ Tᵀ                C' = ρ (T C + L)
//! ```
//!
//! A source that the gain does not weigh adds K Kᵀ and L Lᵀ too. The errors themselves are not estimated: on a
//! nonlinear plant, relinearising would make them look known when they are not.

use super::carried_covariance::{Addition, CarriedCovariance};
use super::response::{BySource, Sources};
use super::{Gain, LastingErrors, Layout};
use crate::model::{By, RowId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// An excess below this share of the prior's variance is forgotten, once its cause has gone.
const NEGLIGIBLE: f64 = 1e-6;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Consider {
    /// X
    excess: CarriedCovariance,
    /// C, for each kind of source.
    links: [BySource; 3],
}

/// Errors that last alike.
pub(super) struct ErrorGroup<'a> {
    pub shares: &'a By<RowId, f64>,
    pub correlation: f64,
    pub is_weighed: bool,
}

impl LastingErrors {
    pub(super) fn kinds(&self) -> [ErrorGroup<'_>; 3] {
        [
            ErrorGroup { shares: &self.standing, correlation: 1.0, is_weighed: true },
            ErrorGroup { shares: &self.slow, correlation: self.correlation, is_weighed: true },
            ErrorGroup { shares: &self.unweighed, correlation: 1.0, is_weighed: false },
        ]
    }
}

impl ErrorGroup<'_> {
    /// Given the sigmas of the rows' whole errors. `number` tells the kinds apart.
    pub fn sources(&self, layout: &Layout, sigmas: &By<RowId, f64>, number: usize) -> Sources {
        let lasting = sigmas.iter().zip(self.shares).map(|(sigma, share)| sigma * share);
        layout.error_sources(&lasting.collect(), (number as u64) << 56)
    }
}

pub fn matrix_or_zeros(cells: &[f64], rows: usize, columns: usize) -> DMatrix<f64> {
    if cells.len() == rows * columns {
        DMatrix::from_column_slice(rows, columns, cells)
    } else {
        DMatrix::zeros(rows, columns)
    }
}

/// The diagonal of A Bᵀ.
pub fn row_products(a: &DMatrix<f64>, b: &DMatrix<f64>) -> DVector<f64> {
    a.component_mul(b).column_sum()
}

/// Adds to the variances behind `sigmas`. Rounding and mixtures cannot take one below zero.
pub(super) fn add_variances(sigmas: &mut [f64], added: &DVector<f64>) {
    for (sigma, added) in sigmas.iter_mut().zip(added) {
        if !sigma.is_nan() {
            *sigma = (*sigma * *sigma + added).max(NEGLIGIBLE * *sigma * *sigma).sqrt();
        }
    }
}

impl Consider {
    /// Moves on by a tick that `gain` has fitted, and gives each value's true sigma in `sigmas`.
    pub fn step(&mut self, layout: &Layout, gain: &Gain, errors: &LastingErrors, sigmas: &mut Vec<f64>) {
        sigmas.clone_from(&gain.sigmas);
        if layout.carried.is_empty() || (errors.is_empty() && self.is_negligible(gain)) {
            *self = Self::default();
            return;
        }
        let prior = gain.response_to_prior();
        let excess = self.excess.active_columns(prior);
        let mut added = row_products(&prior.values_from(&excess), &prior.values);
        let mut additions = Vec::new();
        // A row that is away keeps its source, as its standing error will be back with it.
        let row_sigmas =
            gain.row_sigmas(layout).iter().map(|sigma| sigma.max(f64::MIN_POSITIVE.sqrt())).collect();
        for (number, (kind, link)) in errors.kinds().iter().zip(&mut self.links).enumerate() {
            if kind.shares.is_empty() {
                *link = BySource::default();
                continue;
            }
            let sources = kind.sources(layout, &row_sigmas, number);
            let (present, earlier) = (gain.response_to_rows(&sources), link.of(&sources, prior.size));
            let remembered = prior.carried_from(&earlier);
            added += 2.0 * row_products(&prior.values_from(&earlier), &present.values);
            *link = BySource::new(kind.correlation * (&remembered + &present.carried), &sources);
            if !kind.is_weighed {
                added += row_products(&present.values, &present.values);
                additions.push(Addition::of_root(present.carried.clone()));
            }
            additions.push(Addition { sparse: present.carried, other: remembered });
        }
        self.excess.advance(prior, &excess, additions);
        add_variances(sigmas, &added);
    }

    fn is_negligible(&self, gain: &Gain) -> bool {
        self.excess
            .variances()
            .zip(&gain.prior_covariance.sigmas)
            .all(|(excess, sigma)| excess.abs() <= NEGLIGIBLE * sigma * sigma)
    }
}
