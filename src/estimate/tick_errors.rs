//! How one tick's values depend on all errors, in the notation of [`propagation`](super::propagation).

use super::Gain;
use super::carried_covariance::Addition;
use super::response::{PriorResponse, Response, Sources};
use nalgebra::DMatrix;

/// How one tick's values depend on all errors.
pub struct TickErrors<'a> {
    pub(super) prior: &'a PriorResponse,
    /// The columns of X for the prior's active values.
    pub(super) prior_covariance: DMatrix<f64>,
    pub(super) white: WhiteErrors<'a>,
    pub(super) slow: FollowedSources,
    pub(super) standing: FollowedSources,
    pub(super) rivals: FollowedSources,
}

pub(super) enum WhiteErrors<'a> {
    /// K and L, for sources that make them up.
    Sources(Response),
    /// The part has no memory and no lasting error, so the gain's own covariance is theirs.
    OfGain(&'a Gain),
}

/// Lasting sources of one kind in one tick.
pub(super) struct FollowedSources {
    pub sources: Sources,
    pub correlation: f64,
    /// K and L.
    pub present: Response,
    /// C, and T C.
    pub in_prior: DMatrix<f64>,
    pub remembered: DMatrix<f64>,
}

impl WhiteErrors<'_> {
    pub fn none(prior: &PriorResponse) -> Self {
        Self::Sources(prior.no_response(0))
    }
}

impl FollowedSources {
    /// T C Lᵀ + L Cᵀ Tᵀ
    pub fn cross_terms(&self) -> Addition {
        Addition { sparse: self.present.carried.clone(), other: self.remembered.clone() }
    }

    /// A C + K
    pub fn in_values(&self, prior: &PriorResponse) -> DMatrix<f64> {
        prior.values_from(&self.in_prior) + &self.present.values
    }
}

impl TickErrors<'_> {
    /// The values' error for a unit of each standing source.
    pub fn standing_responses(&self) -> DMatrix<f64> {
        self.standing.in_values(self.prior)
    }
}
