//! The generalised Kalman filter: least squares over all ticks so far, one tick at a time.
//!
//! ```text
//! x̂(k) = the last tick of  argmin Σⱼ≤ₖ χ²(tick j)  =  gain(k) · (prior from k − 1, readings at k, 1)
//! ```

use super::foresight::Foresight;
use super::newton::Newton;
use super::start::{Problem, Starts};
use super::transit::Transit;
use super::{Estimate, Failure, FilterState, Gain, Layout, PriorCovariance, TickSetup};
use std::sync::Arc;

/// Gains are kept for reuse, up to this many and, past the first two, this much memory.
const KEPT_GAINS: usize = 12;
const KEPT_BYTES: usize = 8 << 20;

pub struct Filter {
    pub(super) layout: Arc<Layout>,
    state: FilterState,
    /// The prior in two parts, if some of it only waits in a long delay.
    transit: Option<Arc<Transit>>,
    /// The most recently used first.
    gains: Vec<Arc<Gain>>,
    /// Gains that were made ahead of their ticks.
    foreseen: Vec<Gain>,
    pub newton: Newton,
}

impl Filter {
    pub fn new(layout: Arc<Layout>) -> Self {
        let state = FilterState { has_priors: true, ..FilterState::default() };
        Self {
            layout,
            state,
            transit: None,
            gains: Vec::new(),
            foreseen: Vec::new(),
            newton: Newton::default(),
        }
    }

    /// A filter that knows nothing, at an age where every equation takes part.
    pub fn settled(layout: Arc<Layout>) -> Self {
        Self { state: FilterState { age: layout.settled, ..FilterState::default() }, ..Self::new(layout) }
    }

    /// Forgets the past, the plant file's `initial` values included: they describe the first tick.
    pub fn restart(&mut self) {
        *self = Self { state: FilterState::default(), ..Self::new(self.layout.clone()) };
    }

    pub fn state(&self) -> &FilterState {
        &self.state
    }

    pub fn restore(&mut self, state: FilterState) {
        self.state = state;
        self.transit = Transit::new(&self.layout, &self.state.prior_covariance, &[]).map(Arc::new);
    }

    fn set_prior_covariance(&mut self, prior_covariance: Arc<PriorCovariance>) {
        self.transit = Transit::new(&self.layout, &prior_covariance, &[]).map(Arc::new);
        self.state.prior_covariance = prior_covariance;
    }

    /// Estimates this tick without moving on from it. A sensor that is left out has an infinite sigma.
    #[inline]
    pub fn fit(
        &mut self,
        readings: &[f64],
        sigmas: &[f64],
        estimate: &mut Estimate,
    ) -> Result<Arc<Gain>, Failure> {
        self.fit_near(None, readings, sigmas, estimate)
    }

    /// As `fit`. The gain of the latest fit, if it had the same rows, shortens a nonlinear search.
    #[inline]
    pub fn fit_near(
        &mut self,
        near: Option<&Gain>,
        readings: &[f64],
        sigmas: &[f64],
        estimate: &mut Estimate,
    ) -> Result<Arc<Gain>, Failure> {
        let gain = if self.layout.is_nonlinear {
            let mut newton = std::mem::take(&mut self.newton);
            let solved =
                self.new_gain(readings, sigmas, |problem| newton.solve(problem, &self.state.warm, near));
            self.newton = newton;
            Arc::new(solved?)
        } else {
            self.gain(sigmas)?
        };
        self.estimate(&gain, readings, estimate);
        Ok(gain)
    }

    /// The gain that a fit would have. It leaves a nonlinear search as it was.
    pub fn trial_gain(&mut self, readings: &[f64], sigmas: &[f64]) -> Result<Arc<Gain>, Failure> {
        if self.layout.is_nonlinear {
            self.fork().fit(readings, sigmas, &mut Estimate::default())
        } else {
            self.gain(sigmas)
        }
    }

    /// As `fit` with no search, on the tangent at a `point` that has a value for each slot.
    pub fn fit_at(
        &mut self,
        point: &[f64],
        readings: &[f64],
        sigmas: &[f64],
        estimate: &mut Estimate,
    ) -> Result<Arc<Gain>, Failure> {
        if point.is_empty() || point.iter().any(|value| value.is_nan()) {
            return Err(Failure::OutOfRange);
        }
        self.newton.point = point.to_vec();
        let gain = self.new_gain(readings, sigmas, |problem| self.newton.gain_at(problem, point))?;
        self.estimate(&gain, readings, estimate);
        Ok(gain.into())
    }

    /// Where a nonlinear search has failed, the last tick's tangent can stand in.
    pub fn stand_in(
        &mut self,
        readings: &[f64],
        sigmas: &[f64],
        estimate: &mut Estimate,
    ) -> Option<Arc<Gain>> {
        self.fit_at(&self.state.warm.clone(), readings, sigmas, estimate).ok()
    }

    /// Allows for each of these further errors in the prior, as if its size were a sigma.
    pub fn widen(&mut self, errors: &[Vec<f64>]) {
        if errors.is_empty() || errors.iter().any(|error| error.len() != self.state.prior.len()) {
            return;
        }
        let errors = nalgebra::DMatrix::from_vec(self.state.prior.len(), errors.len(), errors.concat());
        let sum = self.state.prior_covariance.matrix() + &errors * errors.transpose();
        if let Some(wider) = self.state.prior_covariance.with_covariance(sum.as_view()) {
            self.set_prior_covariance(Arc::new(wider));
        }
    }

    /// A second filter that goes on from where this one is.
    pub fn fork(&self) -> Self {
        Self {
            state: self.state.clone(),
            transit: self.transit.clone(),
            newton: self.newton.clone(),
            ..Self::new(self.layout.clone())
        }
    }

    /// Gives a nonlinear search a value, or NaN, for each slot.
    pub fn start_from(&mut self, slots: Vec<f64>) {
        self.state.warm = slots;
        self.newton.reset();
    }

    /// Has `solve` make this tick's gain, from the part of the prior that is not in transit.
    fn new_gain(
        &self,
        readings: &[f64],
        sigmas: &[f64],
        solve: impl FnOnce(Problem) -> Result<Gain, Failure>,
    ) -> Result<Gain, Failure> {
        let (layout, setup) = (&self.layout, self.state.setup(sigmas));
        let whole = Problem { layout, setup, prior: &self.state.prior, readings, passive: &[] };
        let Some(mut transit) = self.transit.clone() else { return solve(whole) };
        let mut passive = Vec::new();
        if !layout.lines.is_empty() {
            let waiting = transit.passive_slots(layout.slots, whole.prior);
            let arriving = Starts::new(&Problem { passive: &waiting, ..whole }, &self.state.warm).arriving();
            let Some(of_this_tick) = Transit::new(layout, &transit.whole, &arriving) else {
                return solve(whole);
            };
            (passive, transit) = (of_this_tick.passive_slots(layout.slots, whole.prior), of_this_tick.into());
        }
        let setup = TickSetup { prior_covariance: &transit.active, scores_prior: true, ..setup };
        // A study of the gains alone has no values.
        let prior = if whole.prior.is_empty() { Vec::new() } else { transit.active_values(whole.prior) };
        solve(Problem { setup, prior: &prior, passive: &passive, ..whole })?.with_transit(&transit)
    }

    /// A linear plant's gain for this tick.
    pub fn gain(&mut self, sigmas: &[f64]) -> Result<Arc<Gain>, Failure> {
        let setup = self.state.setup(sigmas);
        match self.gains.iter().position(|gain| gain.suits(&setup)) {
            Some(0) => {}
            Some(place) => self.gains[..=place].rotate_right(1),
            None => {
                let gain = match self.foreseen.iter().position(|gain| gain.suits(&setup)) {
                    Some(place) => self.foreseen.remove(place),
                    None => self.new_gain(&[], sigmas, |problem| {
                        Gain::new(problem.layout, problem.setup, self.gains.iter())
                    })?,
                };
                self.gains.truncate((KEPT_BYTES / gain.bytes()).clamp(2, KEPT_GAINS) - 1);
                self.gains.insert(0, Arc::new(gain));
            }
        }
        Ok(self.gains[0].clone())
    }

    /// The work of making the gains that later ticks with these sigmas will lack, where that can be told now: the
    /// plant is linear and has no memory.
    pub fn foresee(&self, mut ticks: Vec<Vec<f64>>) -> Vec<Foresight> {
        let is_kept = |sigmas: &[f64]| self.gains.iter().any(|gain| gain.suits(&self.state.setup(sigmas)));
        ticks.dedup();
        ticks.retain(|sigmas| self.layout.is_static() && !is_kept(sigmas));
        let foresight = |sigmas| Foresight {
            layout: self.layout.clone(),
            state: self.state.clone(),
            recent: self.gains.clone(),
            sigmas,
            gain: None,
        };
        ticks.into_iter().map(foresight).collect()
    }

    /// Takes the place of all that was foreseen before.
    pub fn expect(&mut self, foresights: impl IntoIterator<Item = Foresight>) {
        self.foreseen = foresights.into_iter().filter_map(|foresight| foresight.gain).collect();
    }

    #[cfg(test)]
    pub fn forget_gains(&mut self) {
        self.gains.clear();
    }

    /// Applies one of this tick's gains.
    #[inline]
    pub fn estimate(&self, gain: &Gain, readings: &[f64], estimate: &mut Estimate) {
        gain.apply(&self.state.prior, readings, estimate);
    }

    /// Moves on to the next tick, from an estimate that `gain` made.
    #[inline]
    pub fn advance(&mut self, gain: &Gain, estimate: &Estimate) {
        if !Arc::ptr_eq(&self.state.prior_covariance, &gain.next) {
            self.set_prior_covariance(gain.next.clone());
        }
        self.state.prior.clone_from(&estimate.carried);
        if self.layout.is_nonlinear {
            let (warm, point) = (&mut self.state.warm, &self.newton.point);
            warm.clone_from(point);
            for &slot in &self.layout.carried {
                warm[slot as usize + 1] = point[slot as usize];
            }
        }
        self.state.age = self.layout.settled.min(self.state.age + 1);
    }
}
