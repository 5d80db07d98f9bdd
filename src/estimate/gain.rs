//! The linear map from a prior and readings to a tick's estimate, with the estimate's variances.
//!
//! ```text
//! (values, corrections, scores, next prior) = G · (prior, readings, 1)
//! ```

use super::fit::{Accumulator, Fit, LANES, Solution};
use super::kalman::{Kalman, Step};
use super::lists::dot;
use super::response::Response;
use super::stage::Stage;
use super::{Estimate, Failure, Layout, Situation, Spread, bounds};
use foldhash::HashMap;
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};

pub struct Gain {
    /// Each variable's sigma; NaN where it cannot be known.
    pub sigmas: Vec<f64>,
    /// The sigma of each sensor's score; zero where nothing checks the sensor.
    pub score_sigmas: Vec<f64>,
    /// Whether each sensor's reading takes part.
    pub uses: Vec<bool>,
    pub dof: usize,
    pub next: Arc<Spread>,
    pub(super) spread: Arc<Spread>,
    age: u32,
    reports: bool,
    sensor_sigmas: Vec<f64>,
    map: Map,
    /// Worked out when they are first asked for.
    pub(super) prior_response: OnceLock<Response>,
    pub(super) row_responses: Mutex<HashMap<usize, Response>>,
}

enum Map {
    Sparse { layout: Arc<Layout>, stage: Arc<Stage>, fit: Fit },
    Dense(Kalman),
}

impl Gain {
    /// Borrows what it can from the `recent` gains of the same estimator.
    pub fn new<'a>(
        layout: &Arc<Layout>,
        situation: Situation,
        recent: impl Iterator<Item = &'a Arc<Gain>> + Clone,
    ) -> Result<Self, Failure> {
        let is_ordinary = situation.spread.is_whole && situation.age == layout.settled;
        if let Some(step) = is_ordinary.then(|| Kalman::step(layout.transition()?, &situation)).flatten() {
            let uses = situation.sigmas.iter().map(|sigma| sigma.is_finite()).collect();
            let Step { kalman, sigmas, score_sigmas, dof, next } = step;
            return Ok(Self::of(situation, Map::Dense(kalman), (sigmas, score_sigmas, uses, dof), next));
        }
        let mut alike = recent.clone().filter_map(|gain| Some((gain, gain.stage_like(&situation)?)));
        let stage = match alike.clone().find(|(gain, _)| gain.follows(&situation)) {
            Some((_, stage)) => stage.clone(),
            None => Arc::new(Stage::new(layout, &situation, alike.next().map(|(_, stage)| &**stage))?),
        };
        let fit = stage.fit(situation.sigmas)?;
        Self::of_fit(layout, situation, stage, fit)
    }

    /// The gain for other sigmas on the same rows, with no new tangent.
    pub(super) fn reweighed(&self, situation: Situation) -> Option<Self> {
        let Map::Sparse { layout, .. } = &self.map else { return None };
        let stage = self.stage_like(&situation)?;
        Self::of_fit(layout, situation, stage.clone(), stage.fit(situation.sigmas).ok()?).ok()
    }

    /// Whether `side_by_side` can take a situation.
    pub(super) fn shares_stage(&self, situation: &Situation) -> bool {
        self.follows(situation) && self.stage_like(situation).is_some()
    }

    /// The gains that `new` would give, for a situation with each of these sigmas. Each must share the stage.
    pub(super) fn side_by_side(&self, situation: Situation, sigmas: [&[f64]; LANES]) -> Option<Vec<Self>> {
        let Map::Sparse { layout, stage, .. } = &self.map else { return None };
        let gain =
            |(fit, sigmas)| Self::of_fit(layout, Situation { sigmas, ..situation }, stage.clone(), fit).ok();
        stage.fits(sigmas)?.into_iter().zip(sigmas).map(gain).collect()
    }

    pub(super) fn of_fit(
        layout: &Arc<Layout>,
        situation: Situation,
        stage: Arc<Stage>,
        mut fit: Fit,
    ) -> Result<Self, Failure> {
        let (mut sigmas, mut score_sigmas, mut uses) =
            (Vec::new(), Vec::new(), vec![false; situation.sigmas.len()]);
        if situation.reports {
            let variances = fit.variances()?;
            let variables = variances.targets.iter().zip(&stage.observable);
            sigmas.extend(variables.map(|(variance, &known)| if known { variance.sqrt() } else { f64::NAN }));
            score_sigmas.extend(variances.scores[..uses.len()].iter().map(|variance| variance.sqrt()));
        }
        for &sensor in stage.sensors() {
            uses[sensor as usize] = true;
        }
        let (dof, next) = (
            fit.dof(),
            if situation.hands_on { Spread::after(&fit, &stage.known)? } else { Spread::default() },
        );
        let map = Map::Sparse { layout: layout.clone(), stage, fit };
        Ok(Self::of(situation, map, (sigmas, score_sigmas, uses, dof), next))
    }

    fn of(
        situation: Situation,
        map: Map,
        (sigmas, score_sigmas, uses, dof): (Vec<f64>, Vec<f64>, Vec<bool>, usize),
        next: Spread,
    ) -> Self {
        // Once the recursion has converged, the next tick finds this gain again.
        let next = if situation.spread.is_close(&next) { situation.spread.clone() } else { Arc::new(next) };
        let Situation { spread, age, reports, sigmas: sensor_sigmas, .. } = situation;
        let (spread, sensor_sigmas) = (spread.clone(), sensor_sigmas.to_vec());
        let (prior_response, row_responses) = Default::default();
        Self {
            sigmas,
            score_sigmas,
            uses,
            dof,
            next,
            spread,
            age,
            reports,
            sensor_sigmas,
            map,
            prior_response,
            row_responses,
        }
    }

    pub(super) fn sparse(&self) -> Option<(&Stage, &Fit)> {
        let Map::Sparse { stage, fit, .. } = &self.map else { return None };
        Some((stage, fit))
    }

    /// Its stage, if that has the same rows but for the numbers in the prior.
    fn stage_like(&self, situation: &Situation) -> Option<&Arc<Stage>> {
        let Map::Sparse { stage, .. } = &self.map else { return None };
        let is_alike = (self.age, self.reports, self.spread.sigmas.len())
            == (situation.age, situation.reports, situation.spread.sigmas.len());
        (is_alike && stage.serves(&self.sensor_sigmas, situation.sigmas)).then_some(stage)
    }

    #[inline]
    fn follows(&self, situation: &Situation) -> bool {
        Arc::ptr_eq(&self.spread, situation.spread)
            && self.age == situation.age
            && self.reports == situation.reports
    }

    #[inline]
    pub fn suits(&self, situation: &Situation) -> bool {
        let same = |all: bool, (own, other): (&f64, &f64)| all & (own == other);
        self.follows(situation) && self.sensor_sigmas.iter().zip(situation.sigmas).fold(true, same)
    }

    #[inline]
    pub fn apply(&self, prior: &[f64], readings: &[f64], estimate: &mut Estimate) {
        self.respond(prior, readings, 1.0, estimate);
    }

    /// The change in the estimate for each unit that these channels read higher.
    pub fn influence(&self, channels: &[usize], estimate: &mut Estimate) {
        let mut readings = vec![0.0; self.uses.len()];
        for &channel in channels {
            readings[channel] = 1.0;
        }
        self.response(&readings, estimate);
    }

    #[inline]
    fn respond(&self, prior: &[f64], readings: &[f64], constant: f64, estimate: &mut Estimate) {
        let (layout, stage, fit) = match &self.map {
            Map::Dense(kalman) => {
                return kalman.apply(prior, (readings, &self.sensor_sigmas), constant, estimate);
            }
            Map::Sparse { layout, stage, fit } => (layout, stage, fit),
        };
        let mut solution = std::mem::take(&mut estimate.solution);
        stage.solve(fit, (prior, readings), constant, &mut estimate.scratch, &mut solution);
        if self.reports {
            stage.report(layout, &solution, estimate);
        }
        estimate.chi2 = solution.chi2;
        estimate.carried.clear();
        estimate
            .carried
            .extend(self.next.known.iter().map(|combination| dot(combination, &solution.columns)));
        estimate.solution = solution;
    }

    pub fn prior_size(&self) -> usize {
        self.spread.sigmas.len()
    }

    /// Where the prior has a slot of the tick before, if it knows that by itself.
    pub fn place_in_prior(&self, slot: u32) -> Option<usize> {
        self.spread.known.iter().position(|combination| combination == [(slot, 1.0)])
    }

    /// The sigmas that it was made for.
    pub fn channel_sigmas(&self) -> &[f64] {
        &self.sensor_sigmas
    }

    /// Every slot's value in an estimate that it has just made from `prior`. Where a slot cannot be known, this is
    /// one of the values that fit.
    pub fn slot_values(&self, layout: &Layout, prior: &[f64], estimate: &Estimate, slots: &mut Vec<f64>) {
        slots.clear();
        if let Map::Sparse { .. } = self.map {
            return slots.extend(&estimate.solution.columns[..layout.slots]);
        }
        slots.resize(layout.slots, f64::NAN);
        let earlier = layout.carried.iter().map(|slot| slot + 1).zip(prior);
        let carried = layout.carried.iter().copied().zip(&estimate.carried);
        for (slot, &value) in
            earlier.chain(carried).chain(layout.reported.iter().copied().zip(&estimate.values))
        {
            slots[slot as usize] = value;
        }
    }

    /// What a unit more of each channel's reading adds to a variable, if the fit is sparse.
    pub(super) fn weights_of(&self, variable: usize) -> Option<Vec<f64>> {
        let Map::Sparse { layout, stage, fit } = &self.map else { return None };
        Some(fit.weights_of(stage.errors.of(layout.reported[variable] as usize).1))
    }

    /// The change in the estimate when the readings change by `changes`.
    pub fn response(&self, changes: &[f64], estimate: &mut Estimate) {
        self.respond(&vec![0.0; self.spread.sigmas.len()], changes, 0.0, estimate);
    }

    /// The same, when the prior changes too.
    pub fn response_to(&self, prior: &[f64], readings: &[f64], estimate: &mut Estimate) {
        self.respond(prior, readings, 0.0, estimate);
    }

    /// Moves the values of an estimate that this gain has just made into their bounds, and returns
    /// whether they needed it. Nothing else in the estimate changes.
    pub fn keep_in_bounds(&self, estimate: &mut Estimate) -> Result<bool, Failure> {
        let Map::Sparse { layout, stage, fit } = &self.map else { return Ok(false) };
        let slots = &mut estimate.solution.columns[..layout.slots];
        let is_active = bounds::project(layout, stage, fit, slots)?;
        let known = estimate.values.iter_mut().zip(&layout.reported).filter(|(value, _)| !value.is_nan());
        for (value, &slot) in known.take_while(|_| is_active) {
            *value = slots[slot as usize];
        }
        Ok(is_active)
    }

    /// Each variable's covariance with a weighted sum of known ones, if the fit is sparse.
    pub fn covariance_with(&self, weights: impl Iterator<Item = (usize, f64)>) -> Option<Vec<f64>> {
        let Map::Sparse { layout, stage, fit } = &self.map else { return None };
        let (mut sum, mut solution) = (Accumulator::new(layout.slots + fit.noises()), Solution::default());
        for (variable, weight) in weights {
            sum.add(weight, stage.errors.of(layout.reported[variable] as usize).1)
        }
        fit.covariance_with(sum.take(), &mut solution);
        Some(layout.reported.iter().map(|&slot| solution.columns[slot as usize]).collect())
    }

    /// Roughly the memory that keeping this gain takes.
    pub fn bytes(&self) -> usize {
        let map = match &self.map {
            Map::Dense(kalman) => kalman.bytes(),
            Map::Sparse { stage, .. } => 2 * stage.plan.bytes(),
        };
        1024 + map + 8 * self.next.sigmas.len().pow(2) + 64 * self.uses.len()
    }

    #[cfg(test)]
    pub fn is_wide(&self) -> bool {
        matches!(&self.map, Map::Sparse { fit, .. } if fit.is_wide())
    }

    #[cfg(test)]
    pub fn is_dense(&self) -> bool {
        matches!(self.map, Map::Dense(_))
    }
}
