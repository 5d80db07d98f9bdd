//! The generalised Kalman filter: least squares over all ticks so far, one tick at a time.

use super::{Estimate, Failure, Gain, Layout, Situation, Spread};
use std::sync::Arc;

/// Gains are kept for reuse, up to this many and, past the first two, this much memory.
const KEPT_GAINS: usize = 12;
const KEPT_BYTES: usize = 8 << 20;

pub struct Filter {
    layout: Arc<Layout>,
    age: u32,
    spread: Arc<Spread>,
    prior: Vec<f64>,
    has_priors: bool,
    /// The most recently used first.
    gains: Vec<Arc<Gain>>,
}

impl Filter {
    pub fn new(layout: Arc<Layout>) -> Self {
        Self {
            layout,
            age: 0,
            spread: Arc::default(),
            prior: Vec::new(),
            has_priors: true,
            gains: Vec::new(),
        }
    }

    /// A filter that knows nothing, at an age where every equation takes part.
    pub fn settled(layout: Arc<Layout>) -> Self {
        Self { age: layout.settled, ..Self::new(layout) }
    }

    /// Forgets the past, the plant file's `initial` values included: they describe the first tick.
    pub fn restart(&mut self) {
        *self = Self { has_priors: false, ..Self::new(self.layout.clone()) };
    }

    /// The gain for this tick, given each sensor's sigma: infinite for one that is left out.
    pub fn gain(&mut self, sigmas: &[f64]) -> Result<Arc<Gain>, Failure> {
        let situation = Situation {
            spread: &self.spread,
            age: self.age,
            has_priors: self.has_priors,
            reports: true,
            sigmas,
        };
        match self.gains.iter().position(|gain| gain.suits(&situation)) {
            Some(0) => {}
            Some(place) => self.gains[..=place].rotate_right(1),
            None => {
                let gain = Gain::new(&self.layout, situation, self.gains.iter())?;
                self.gains.truncate((KEPT_BYTES / gain.bytes()).clamp(2, KEPT_GAINS) - 1);
                self.gains.insert(0, Arc::new(gain));
            }
        }
        Ok(self.gains[0].clone())
    }

    #[cfg(test)]
    pub fn forget_gains(&mut self) {
        self.gains.clear();
    }

    /// Estimates this tick without moving on from it.
    #[inline]
    pub fn estimate(&self, gain: &Gain, readings: &[f64], estimate: &mut Estimate) {
        gain.apply(&self.prior, readings, estimate);
    }

    /// Moves on to the next tick, from an estimate that `gain` made.
    #[inline]
    pub fn advance(&mut self, gain: &Gain, estimate: &Estimate) {
        if !Arc::ptr_eq(&self.spread, &gain.next) {
            self.spread = gain.next.clone();
        }
        self.prior.clone_from(&estimate.carried);
        self.age = self.layout.settled.min(self.age + 1);
    }
}
