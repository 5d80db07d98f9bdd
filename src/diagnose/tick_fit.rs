//! A fit of one tick, with its tests.

use crate::estimate::{Estimate, Failure, Filter, Gain, RowTests};
use std::sync::Arc;

/// A fit of one tick.
#[derive(Clone)]
pub struct TickFit {
    pub gain: Arc<Gain>,
    pub estimate: Estimate,
    /// One wild reading can make a nonlinear tick unsolvable. The last tick's tangent then stands in, so that the reading
    /// can be found, and this says why the values must not be published.
    pub failure: Option<Failure>,
}

impl TickFit {
    /// A nonlinear search is shorter from a `near` gain, whose solution the filter has just found.
    pub fn new(
        filter: &mut Filter,
        near: Option<&Gain>,
        readings: &[f64],
        sigmas: &[f64],
    ) -> Result<Self, Failure> {
        let mut estimate = Estimate::default();
        match filter.fit_near(near, readings, sigmas, &mut estimate) {
            Ok(gain) => Ok(Self { gain, estimate, failure: None }),
            Err(failure) => {
                let gain = filter.stand_in(readings, sigmas, &mut estimate).ok_or(failure)?;
                Ok(Self { gain, estimate, failure: Some(failure) })
            }
        }
    }

    pub fn tests(&self) -> RowTests {
        RowTests::of_scores(&self.estimate.scores, &self.gain.score_sigmas, self.estimate.chi2, self.gain.dof)
    }

    pub(super) fn is_beyond(&self, limit: f64) -> bool {
        let mut scores = self.estimate.scores.iter().zip(&self.gain.score_sigmas);
        scores.any(|(score, &sigma)| sigma > 0.0 && score.abs() > limit * sigma)
    }
}
