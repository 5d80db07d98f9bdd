//! One tick as a sparse system: the prior from earlier ticks, the equations and the readings.
//!
//! This is the singular-system filter. For E X(k) = F X(k−1) + w and y = H X(k) + v, its rows are:
//!
//! ```text
//! prior       K X(k−1)            + L e₁ = x̂        P(k−1) = L Lᵀ
//! equations   E X(k) − F X(k−1)   + N e₂ = 0        Q = N Nᵀ
//! readings    H X(k)              + e₃   = y        R = cov(e₃)
//! ```
//!
//! `fit` finds the smallest noises e that make them hold. Where K = I and the inverses exist, eliminating
//! X(k−1) gives the Riccati update of Maquin's (110), with W = (Q + F P(k−1) Fᵀ)⁻¹:
//!
//! ```text
//! P(k) = (Eᵀ W E + Hᵀ R⁻¹ H)⁻¹        X̂(k) = P(k) (Eᵀ W F X̂(k−1) + Hᵀ R⁻¹ y)
//! ```
//!
//! `PriorCovariance::after` is that P(k), as a root. We take no inverse, so Q, R and P may be singular, and K leaves out
//! what is not known at all. `tests/recursion.rs` compares the two.

use super::fit::UnknownsError;
use super::fit::{Accumulator, Elimination, Errors, Fit, Plan, Solution, Sums, Variances};
use super::known::Known;
use super::lists::dot;
use super::rows::{PriorForm, Rows};
use super::{Estimate, Failure, HandsOn, Layout, TickSetup};
use nalgebra::{DMatrix, DMatrixView};
use std::ops::Range;
use std::sync::Arc;

/// Serves every tick that differs from its own only in the readings and their sigmas.
pub struct Stage {
    pub plan: Arc<Plan>,
    pub form: PriorForm,
    pub known: Known,
    /// Whether each variable can be known. Empty if the situation asks for no results.
    pub observable: Vec<bool>,
    pub errors: Errors,
    pub unobservable: Vec<u32>,
    origin: Vec<f64>,
    rows: Rows,
}

impl Stage {
    /// A stage and its fit. A large prior is kept apart, unless that fails. `stage_for` makes or finds a stage.
    pub fn fitted(
        layout: &Layout,
        setup: &TickSetup,
        stage_for: impl Fn(PriorForm) -> Result<Arc<Self>, Failure>,
    ) -> Result<(Arc<Self>, Fit), Failure> {
        let prior_covariance = setup.prior_covariance;
        if prior_covariance.sigmas.len() >= layout.large_prior
            && prior_covariance.from_later == 0
            && let Ok(stage) = stage_for(PriorForm::Apart)
            && let Ok(fit) = stage.fit(setup.sigmas)
        {
            let uncertain: Vec<usize> = (0..prior_covariance.sigmas.len())
                .filter(|&row| prior_covariance.sigmas[row] > 0.0)
                .collect();
            let whole = prior_covariance.matrix();
            let covariance = DMatrix::from_fn(uncertain.len(), uncertain.len(), |i, j| {
                whole[(uncertain[i], uncertain[j])]
            });
            if let Some(fit) = fit.with_large_prior(&uncertain, covariance) {
                return Ok((stage, fit));
            }
        }
        let stage = stage_for(PriorForm::Root)?;
        let fit = stage.fit(setup.sigmas)?;
        Ok((stage, fit))
    }

    /// It borrows the order of its factorisation from a stage that is `like` it, if it can.
    pub fn new(
        layout: &Layout,
        setup: &TickSetup,
        form: PriorForm,
        like: Option<&Self>,
    ) -> Result<Self, Failure> {
        let mut rows = Rows::new(layout, setup, form);
        let (system, slots) = (std::mem::take(&mut rows.system), layout.slots);
        let elimination = Elimination::new(&system)?;
        let errors = Errors::new(&system, &elimination)?;
        let (origin, unobservable) = setup
            .tangent
            .map(|tangent| (tangent.point.clone(), tangent.unobservable.clone()))
            .unwrap_or_default();
        let reported = if setup.reports { &layout.reported[..] } else { &[] };
        let mut observable = Vec::with_capacity(reported.len());
        let mut targets = Sums::with_capacity(reported.len(), reported.len());
        for &slot in reported {
            let UnknownsError { unbounded, noise } = errors.of(slot as usize);
            let is_known = unbounded.is_empty() && unobservable.binary_search(&slot).is_err();
            let noise = if is_known { noise } else { &[] };
            observable.push(is_known);
            targets.push(noise.iter().map(|entry| (entry.column - slots as u32, entry.value)));
        }
        let known_of = |handed: &[u32]| Known::new(slots, handed, &errors, &unobservable, system.columns());
        let mut known = match setup.hands_on {
            HandsOn::Nothing => Known::default(),
            HandsOn::ToNext => known_of(&layout.carried)?,
            HandsOn::ToPrevious => {
                let older: Vec<u32> = layout.carried.iter().map(|slot| slot + 1).collect();
                Known { is_whole: false, ..known_of(&older)? }
            }
        };
        if known.errors.len() >= layout.large_prior && layout.transition().is_none() {
            let of_this_tick = system.rows.iter().skip(setup.prior_covariance.sigmas.len());
            known = known.with_ties(slots, of_this_tick.filter_map(|row| system.exact_part(row)))?;
        }
        let plan = Arc::new(Plan::new(&system, elimination, targets, like.map(|stage| &*stage.plan))?);
        Ok(Self { plan, form, known, observable, errors, unobservable, origin, rows })
    }

    pub fn knows(&self, slot: usize) -> bool {
        self.errors.of(slot).unbounded.is_empty() && self.unobservable.binary_search(&(slot as u32)).is_err()
    }

    /// Those that are in use.
    pub fn channels(&self) -> &[u32] {
        &self.rows.channels
    }

    /// A slot's sigma before any check has narrowed it.
    pub fn sigma_before(&self, fit: &Fit, slot: usize) -> f64 {
        let noises = self.errors.of(slot).noise.iter();
        let of_noises: f64 = noises.map(|entry| (entry.value * fit.sigma(entry.column)).powi(2)).sum();
        (of_noises + fit.large_prior.as_ref().map_or(0.0, |prior| prior.variance_of(slot))).sqrt()
    }

    /// Of the noises' scores, and of the slots that are reported.
    pub fn variances(&self, layout: &Layout, fit: &mut Fit) -> Result<Variances, Failure> {
        let mut variances = fit.variances()?;
        if let Some(prior) = &fit.large_prior {
            for (variance, &slot) in variances.targets.iter_mut().zip(&layout.reported) {
                *variance += prior.variance_of(slot as usize);
            }
            for (variance, taken) in variances.scores.iter_mut().zip(&prior.score_variances) {
                *variance = (*variance - taken).max(0.0);
            }
        }
        Ok(variances)
    }

    /// Makes the solution's columns each slot's covariance with a weighted sum of known slots.
    pub fn covariance_with(&self, fit: &Fit, weights: &[(usize, f64)], solution: &mut Solution) {
        let mut sum = Accumulator::new(fit.columns());
        for &(slot, weight) in weights {
            sum.add(weight, self.errors.of(slot).noise);
        }
        fit.covariance_with(sum.take(), solution);
        if let Some(prior) = &fit.large_prior {
            prior.add_covariances(weights, &mut solution.columns);
        }
    }

    /// Whether it serves the `wanted` sigmas, as it does those that it `has_served`.
    pub fn serves(&self, has_served: &[f64], wanted: &[f64]) -> bool {
        let pairs = || has_served.iter().zip(wanted);
        let may_have_ties = self.known.exact > 0 || self.form == PriorForm::Apart;
        pairs().all(|(a, b)| a.is_infinite() == b.is_infinite())
            && (!may_have_ties || pairs().all(|(&a, &b)| (a == 0.0) == (b == 0.0)))
            && self
                .rows
                .correlated
                .iter()
                .all(|&sensor| has_served[sensor as usize] == wanted[sensor as usize])
    }

    pub fn fit(&self, sigmas: &[f64]) -> Result<Fit, Failure> {
        Fit::new(self.plan.clone(), self.rows.noise_sigmas(sigmas))
    }

    /// The noises whose scores are the pulls on the prior's rows, if the situation `scores_prior`.
    pub fn prior_noises(&self) -> Range<usize> {
        self.rows.prior_noises.clone()
    }

    /// Solves with the plant's constants scaled by `constant`. `sides` is room to work in.
    pub fn solve(
        &self,
        fit: &Fit,
        prior: &[f64],
        readings: &[f64],
        constant: f64,
        sides: &mut Vec<f64>,
        solution: &mut Solution,
    ) {
        sides.clear();
        sides.extend(self.rows.constants.iter().map(|side| side * constant));
        for (side, value) in sides.iter_mut().zip(prior) {
            *side += value;
        }
        let channels = self.rows.channels.iter().zip(&self.rows.channel_rows);
        for (&channel, &row) in channels {
            sides[row as usize] += readings[channel as usize];
        }
        fit.solve(sides, solution);
        for (step, from) in solution.columns.iter_mut().zip(&self.origin) {
            *step += constant * from;
        }
    }

    /// The slots' changes, a row for each column of changes in the `prior` and the `readings`. Either may have no rows.
    pub fn respond_many(
        &self,
        fit: &Fit,
        prior: DMatrixView<f64>,
        readings: DMatrixView<f64>,
    ) -> DMatrix<f64> {
        let mut sides = DMatrix::zeros(prior.ncols(), self.rows.constants.len());
        sides.columns_mut(0, prior.nrows()).tr_copy_from(&prior);
        if !readings.is_empty() {
            for (&channel, &row) in self.rows.channels.iter().zip(&self.rows.channel_rows) {
                sides.column_mut(row as usize).tr_copy_from(&readings.row(channel as usize));
            }
        }
        fit.solve_many(sides)
    }

    /// Reads the variables and sensors out of a solution.
    pub fn report(&self, layout: &Layout, solution: &Solution, estimate: &mut Estimate) {
        let (columns, sensors) = (&solution.columns, layout.channels());
        let values = layout.reported.iter().zip(&self.observable);
        estimate.values.clear();
        estimate
            .values
            .extend(values.map(|(&slot, &known)| if known { columns[slot as usize] } else { f64::NAN }));
        estimate.scores.clear();
        estimate.scores.extend(&solution.scores[..sensors]);
        estimate.corrections.clear();
        estimate.corrections.extend(&columns[layout.slots..][..sensors]);
        for (&sensor, error) in self.rows.correlated.iter().zip(self.rows.correlated_errors.iter()) {
            estimate.corrections[sensor as usize] = dot(error, columns);
        }
    }
}
