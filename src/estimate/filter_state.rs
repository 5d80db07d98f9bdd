//! The filter's memory between two ticks.
//!
//! ```text
//! K x(k−1) = prior + L e,  with K and L in the spread
//! ```

use super::{HandsOn, PriorCovariance, TickSetup};
use crate::state::caches::Memory;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What one tick hands to the next.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(into = "Memory", from = "Memory")]
pub struct FilterState {
    pub(super) age: u32,
    pub(super) prior_covariance: Arc<PriorCovariance>,
    pub(super) prior: Vec<f64>,
    pub(super) has_priors: bool,
    /// Where a nonlinear search starts: a value or NaN for each slot, or nothing.
    pub(super) warm: Vec<f64>,
}

impl FilterState {
    pub(super) fn setup<'a>(&'a self, sigmas: &'a [f64]) -> TickSetup<'a> {
        TickSetup {
            prior_covariance: &self.prior_covariance,
            age: self.age,
            has_priors: self.has_priors,
            reports: true,
            hands_on: HandsOn::ToNext,
            scores_prior: false,
            tangent: None,
            sigmas,
        }
    }

    /// The values of the combinations that are known.
    pub fn prior(&self) -> &[f64] {
        &self.prior
    }
}
