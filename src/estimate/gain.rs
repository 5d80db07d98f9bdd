//! The linear map from a prior and readings to a tick's estimate, with the estimate's variances.
//!
//! ```text
//! (values, corrections, scores, next prior) = G · (prior, readings, 1)
//! ```

use super::fit::{Fit, Solution, panels};
use super::kalman::Kalman;
use super::lists::dot;
use super::prior_covariance::Uncertainty;
use super::response::{PriorResponse, Response};
use super::rows::PriorForm;
use super::stage::Stage;
use super::transit::{Sensitivities, Transit};
use super::{Estimate, Failure, HandsOn, Layout, PriorCovariance, TickSetup, bounds};
use foldhash::HashMap;
use nalgebra::DMatrix;
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};

pub struct Gain {
    /// Each variable's sigma; NaN where it cannot be known.
    pub sigmas: Vec<f64>,
    /// The sigma of each channel's score; zero where nothing checks the channel.
    pub score_sigmas: Vec<f64>,
    /// Whether each channel's reading takes part.
    pub uses: Vec<bool>,
    pub dof: usize,
    pub next: Arc<PriorCovariance>,
    pub(super) prior_covariance: Arc<PriorCovariance>,
    age: u32,
    reports: bool,
    channel_sigmas: Vec<f64>,
    map: Map,
    /// If the map takes only the prior's active part.
    pub(super) transit: Option<Arc<Transit>>,
    /// Worked out when they are first asked for.
    pub(super) prior_response: OnceLock<PriorResponse>,
    pub(super) row_responses: Mutex<HashMap<usize, Response>>,
}

enum Map {
    Sparse { layout: Arc<Layout>, stage: Arc<Stage>, fit: Fit },
    Dense(Kalman),
}

/// Once the recursion has converged, the next tick starts from the same spread, and so finds the same gain again.
fn settled_or_new(prior_covariance: &Arc<PriorCovariance>, next: PriorCovariance) -> Arc<PriorCovariance> {
    if prior_covariance.is_close(&next) { prior_covariance.clone() } else { Arc::new(next) }
}

impl Gain {
    /// Borrows what it can from the `recent` gains of the same estimator.
    pub fn new<'a>(
        layout: &Arc<Layout>,
        setup: TickSetup,
        recent: impl Iterator<Item = &'a Arc<Gain>> + Clone,
    ) -> Result<Self, Failure> {
        if setup.prior_covariance.is_whole
            && setup.age == layout.settled
            && let Some(transition) = layout.transition()
            && let Some((kalman, uncertainty)) = Kalman::step(transition, &setup)
        {
            return Ok(Self::of(setup, Map::Dense(kalman), uncertainty));
        }
        let stage_for = |form: PriorForm| {
            let mut like = None;
            for gain in recent.clone() {
                let Some(stage) = gain.stage_like(&setup, form) else { continue };
                let has_same_prior = match form {
                    PriorForm::Root => gain.follows(&setup),
                    PriorForm::Apart => gain.fitted_covariance().known == setup.prior_covariance.known,
                };
                if has_same_prior {
                    return Ok(stage.clone());
                }
                like.get_or_insert(&**stage);
            }
            Stage::new(layout, &setup, form, like).map(Arc::new)
        };
        let (stage, fit) = Stage::fitted(layout, &setup, stage_for)?;
        Self::of_fit(layout, setup, stage, fit)
    }

    /// The gain for other sigmas on the same rows, with no new tangent.
    pub(super) fn reweighed(&self, setup: TickSetup) -> Option<Self> {
        let Map::Sparse { layout, .. } = &self.map else { return None };
        let stage = self.stage_like(&setup, PriorForm::Root)?;
        Self::of_fit(layout, setup, stage.clone(), stage.fit(setup.sigmas).ok()?).ok()
    }

    pub(super) fn of_fit(
        layout: &Arc<Layout>,
        setup: TickSetup,
        stage: Arc<Stage>,
        mut fit: Fit,
    ) -> Result<Self, Failure> {
        let (mut sigmas, mut score_sigmas) = (Vec::new(), Vec::new());
        if setup.reports {
            let variances = stage.variances(layout, &mut fit)?;
            let variables = variances.targets.iter().zip(&stage.observable);
            sigmas.extend(variables.map(|(variance, &known)| if known { variance.sqrt() } else { f64::NAN }));
            score_sigmas
                .extend(variances.scores[..setup.sigmas.len()].iter().map(|variance| variance.sqrt()));
        }
        let mut uses = vec![false; setup.sigmas.len()];
        for &channel in stage.channels() {
            uses[channel as usize] = true;
        }
        let next = match setup.hands_on {
            HandsOn::Nothing => PriorCovariance::default(),
            HandsOn::ToNext => PriorCovariance::after(&fit, &stage.known)?,
            HandsOn::ToPrevious => PriorCovariance {
                from_later: stage.known.errors.len(),
                ..PriorCovariance::after(&fit, &stage.known)?
            },
        };
        let uncertainty = Uncertainty { sigmas, score_sigmas, uses, dof: fit.dof(), next };
        Ok(Self::of(setup, Map::Sparse { layout: layout.clone(), stage, fit }, uncertainty))
    }

    fn of(setup: TickSetup, map: Map, uncertainty: Uncertainty) -> Self {
        let Uncertainty { sigmas, score_sigmas, uses, dof, next } = uncertainty;
        Self {
            sigmas,
            score_sigmas,
            uses,
            dof,
            next: settled_or_new(setup.prior_covariance, next),
            prior_covariance: setup.prior_covariance.clone(),
            age: setup.age,
            reports: setup.reports,
            channel_sigmas: setup.sigmas.to_vec(),
            map,
            transit: None,
            prior_response: OnceLock::new(),
            row_responses: Mutex::default(),
        }
    }

    /// Makes a gain for the active part of a prior into one for the whole.
    pub(super) fn with_transit(self, transit: &Arc<Transit>) -> Result<Self, Failure> {
        let (active, readings) = (self.prior_size(), vec![0.0; self.uses.len()]);
        let mut sensitivities = Sensitivities {
            pulls: DMatrix::zeros(active, active),
            next: DMatrix::zeros(self.next.sigmas.len(), active),
        };
        let (mut unit, mut response) = (vec![0.0; active], Estimate::default());
        for place in 0..active {
            unit[place] = 1.0;
            self.response_to(&unit, &readings, &mut response);
            sensitivities.pulls.column_mut(place).copy_from_slice(self.pulls_on_prior(&response.solution));
            sensitivities.next.column_mut(place).copy_from_slice(&response.carried);
            unit[place] = 0.0;
        }
        let next = settled_or_new(&transit.whole, transit.next(&self.next, &sensitivities)?);
        Ok(Self { next, prior_covariance: transit.whole.clone(), transit: Some(transit.clone()), ..self })
    }

    fn pulls_on_prior<'a>(&self, solution: &'a Solution) -> &'a [f64] {
        self.sparse().map_or(&[], |(stage, _)| &solution.scores[stage.prior_noises()])
    }

    /// That of the prior that its map takes.
    fn fitted_covariance(&self) -> &PriorCovariance {
        self.transit.as_ref().map_or(&self.prior_covariance, |transit| &transit.active)
    }

    pub(super) fn sparse(&self) -> Option<(&Stage, &Fit)> {
        let Map::Sparse { stage, fit, .. } = &self.map else { return None };
        Some((stage, fit))
    }

    /// Its stage, if that has the same rows but for the prior's combinations and their covariance.
    fn stage_like(&self, setup: &TickSetup, form: PriorForm) -> Option<&Arc<Stage>> {
        let Map::Sparse { stage, .. } = &self.map else { return None };
        let is_alike = stage.form == form
            && self.age == setup.age
            && self.reports == setup.reports
            && self.transit.is_some() == setup.scores_prior
            && self.fitted_covariance().sigmas.len() == setup.prior_covariance.sigmas.len()
            && stage.serves(&self.channel_sigmas, setup.sigmas);
        is_alike.then_some(stage)
    }

    #[inline]
    fn follows(&self, setup: &TickSetup) -> bool {
        Arc::ptr_eq(&self.prior_covariance, setup.prior_covariance)
            && self.age == setup.age
            && self.reports == setup.reports
    }

    #[inline]
    pub fn suits(&self, setup: &TickSetup) -> bool {
        // With no early exit, the comparison runs in vector registers.
        let pairs = self.channel_sigmas.iter().zip(setup.sigmas);
        self.follows(setup) && pairs.fold(true, |are_equal, (a, b)| are_equal & (a == b))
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
                return kalman.apply(prior, readings, &self.channel_sigmas, constant, estimate);
            }
            Map::Sparse { layout, stage, fit } => (layout, stage, fit),
        };
        let mut solution = std::mem::take(&mut estimate.solution);
        let active = self.transit.as_ref().map(|transit| transit.active_values(prior));
        stage.solve(
            fit,
            active.as_deref().unwrap_or(prior),
            readings,
            constant,
            &mut estimate.scratch,
            &mut solution,
        );
        if self.reports {
            stage.report(layout, &solution, estimate);
        }
        estimate.chi2 = solution.chi2;
        let fitted =
            self.next.known.len() - self.transit.as_ref().map_or(0, |transit| transit.passive_count());
        estimate.carried.clear();
        estimate.carried.extend(
            self.next.known.iter().take(fitted).map(|combination| dot(combination, &solution.columns)),
        );
        if let Some(transit) = &self.transit {
            estimate.carried.extend(transit.passive_values(prior, self.pulls_on_prior(&solution)));
        }
        estimate.solution = solution;
    }

    /// To each column of changes in the `prior` and the `readings`. Either may have no rows, which stands for zeros.
    pub(super) fn responses(&self, prior: &DMatrix<f64>, readings: &DMatrix<f64>) -> Response {
        let count = prior.ncols();
        let mut values = DMatrix::zeros(self.sigmas.len(), count);
        let mut carried = DMatrix::zeros(self.next.sigmas.len(), count);
        if let (Map::Sparse { layout, stage, fit }, None) = (&self.map, &self.transit) {
            for panel in panels(count) {
                let slots = stage.respond_many(
                    fit,
                    prior.columns_range(panel.clone()),
                    readings.columns_range(panel.clone()),
                );
                for (row, column) in panel.enumerate() {
                    for (variable, &is_known) in stage.observable.iter().enumerate() {
                        let slot = layout.reported[variable] as usize;
                        values[(variable, column)] = if is_known { slots[(row, slot)] } else { f64::NAN };
                    }
                    for (place, combination) in self.next.known.iter().enumerate() {
                        let terms =
                            combination.iter().map(|&(slot, weight)| weight * slots[(row, slot as usize)]);
                        carried[(place, column)] = terms.sum();
                    }
                }
            }
            return Response { values, carried };
        }
        let (zeros, mut estimate) = (vec![0.0; self.prior_size().max(self.uses.len())], Estimate::default());
        for column in 0..count {
            let [prior, readings] =
                [(prior, self.prior_size()), (readings, self.uses.len())].map(|(changes, length)| {
                    if changes.is_empty() {
                        &zeros[..length]
                    } else {
                        &changes.as_slice()[column * length..][..length]
                    }
                });
            self.response_to(prior, readings, &mut estimate);
            values.column_mut(column).copy_from_slice(&estimate.values[..self.sigmas.len()]);
            carried.column_mut(column).copy_from_slice(&estimate.carried);
        }
        Response { values, carried }
    }

    /// Whether the readings so far determine a slot.
    pub fn knows(&self, slot: usize) -> bool {
        self.sparse().is_none_or(|(stage, _)| stage.knows(slot))
    }

    /// The variance of a slot that is known. Unless the slot is reported, it may be that before any check has narrowed it.
    pub(super) fn slot_variance(&self, layout: &Layout, slot: usize) -> Option<f64> {
        let variable = layout.variables[slot] as usize;
        let sigma = match self.sparse() {
            _ if !self.knows(slot) => return None,
            Some((stage, fit)) if layout.reported[variable] as usize != slot => stage.sigma_before(fit, slot),
            _ => self.sigmas[variable],
        };
        Some(sigma * sigma)
    }

    pub fn prior_size(&self) -> usize {
        self.prior_covariance.sigmas.len()
    }

    /// Where the prior has a slot of the tick before, if it knows that by itself.
    pub fn place_in_prior(&self, slot: u32) -> Option<usize> {
        self.prior_covariance.known.iter().position(|combination| combination == [(slot, 1.0)])
    }

    /// The sigmas that it was made for.
    pub fn channel_sigmas(&self) -> &[f64] {
        &self.channel_sigmas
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
        Some(fit.weights_of(stage.errors.of(layout.reported[variable] as usize).noise))
    }

    /// The change in the estimate when the readings change by `changes`.
    pub fn response(&self, changes: &[f64], estimate: &mut Estimate) {
        self.respond(&vec![0.0; self.prior_covariance.sigmas.len()], changes, 0.0, estimate);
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
        if is_active {
            for (value, &slot) in estimate.values.iter_mut().zip(&layout.reported) {
                if !value.is_nan() {
                    *value = slots[slot as usize];
                }
            }
        }
        Ok(is_active)
    }

    /// Each variable's covariance with a weighted sum of known ones, if the fit is sparse.
    pub fn covariance_with(&self, weights: impl Iterator<Item = (usize, f64)>) -> Option<Vec<f64>> {
        let Map::Sparse { layout, stage, fit } = &self.map else { return None };
        let weights: Vec<_> =
            weights.map(|(variable, weight)| (layout.reported[variable] as usize, weight)).collect();
        let mut solution = Solution::default();
        stage.covariance_with(fit, &weights, &mut solution);
        Some(layout.reported.iter().map(|&slot| solution.columns[slot as usize]).collect())
    }

    /// Roughly the memory that keeping this gain takes.
    pub fn bytes(&self) -> usize {
        let map = match &self.map {
            Map::Dense(kalman) => kalman.bytes(),
            Map::Sparse { stage, fit, .. } => {
                2 * stage.plan.bytes() + fit.large_prior.as_ref().map_or(0, |prior| prior.bytes())
            }
        };
        1024 + map + 8 * self.next.sigmas.len().pow(2) + 64 * self.uses.len()
    }

    #[cfg(test)]
    pub fn is_wide(&self) -> bool {
        matches!(&self.map, Map::Sparse { fit, .. } if fit.is_wide())
    }

    #[cfg(test)]
    pub fn has_prior_apart(&self) -> bool {
        matches!(&self.map, Map::Sparse { fit, .. } if fit.large_prior.is_some())
    }

    #[cfg(test)]
    pub fn has_transit(&self) -> bool {
        self.transit.is_some()
    }

    #[cfg(test)]
    pub fn is_dense(&self) -> bool {
        matches!(self.map, Map::Dense(_))
    }
}
