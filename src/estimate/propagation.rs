//! The way from the rows' errors to the error of any published figure: a value, a window's value or a period's sum.
//!
//! A gain is linear. With δ for the error of its prior, and u for independent unit sources of the rows' errors:
//!
//! ```text
//! error of the values = A δ + K u            δ' = T δ + L u
//! C = cov(δ, u)                              C' = ρ (T C + L), for sources with the correlation ρ from tick to tick
//! X' = T X Tᵀ + T C Lᵀ + L Cᵀ Tᵀ + L Lᵀ      for the covariance X that those sources give δ
//! ```
//!
//! The gain's own covariance takes every error for white, so it lacks just the terms in C. Adding them is Schmidt's
//! "consider" analysis. The lasting errors themselves are not estimated: on a nonlinear plant, relinearising would
//! make them look known when they are not. [`SumErrors`] follows sums over ticks from the same responses.

use super::carried_covariance::{Addition, CarriedCovariance};
use super::dense::row_products;
use super::response::{BySource, PriorResponse, Response, SLOW_SEED, SOURCES, STANDING_SEED, Sources};
use super::sum_errors::{SumErrors, SumSlopes};
use super::tick_errors::{FollowedSources, TickErrors, WhiteErrors};
use super::{Gain, Layout};
use crate::model::{By, RowId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// An excess below this share of the prior's variance is forgotten, once its cause has gone.
const NEGLIGIBLE: f64 = 1e-6;

/// A solve for each of this many sums takes about as long as the mixtures, which are solved together.
const MOST_JOINT_SUMS: usize = SOURCES / 2;

/// The errors in a tick's rows that are not new in every tick, in the rows' own units.
#[derive(Clone, Default, PartialEq)]
pub struct LastingErrors {
    /// The sigmas of the parts of each row's error that stay, and that change slowly. Either list may be empty.
    pub standing: By<RowId, f64>,
    pub slow: By<RowId, f64>,
    /// That of the slow parts from tick to tick.
    pub correlation: f64,
    /// The causes that an alarm lists and the fit does not assume, ascending. Each has the bias that it would have if it
    /// were the one. They are alternatives, so a sigma reaches the furthest of their solutions and not their sum.
    pub rivals: Vec<(RowId, f64)>,
}

/// What is carried from tick to tick. One serves either `true_sigmas` or `whole_errors`, which differ in X.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Propagation {
    covariance: CarriedCovariance,
    /// C for each kind of source.
    slow: BySource,
    standing: BySource,
    rivals: BySource,
    /// A row that has had a standing error keeps its source, so that the sums keep what that has done to them.
    has_standing_source: By<RowId, bool>,
}

impl LastingErrors {
    pub fn is_empty(&self) -> bool {
        self.standing.is_empty() && self.slow.is_empty() && self.rivals.is_empty()
    }
}

/// Adds to the variances behind `sigmas`, and widens them to reach the furthest of the `rivals`' solutions.
fn widen(sigmas: &mut [f64], added: &DVector<f64>, rivals: &DMatrix<f64>) {
    for (variable, sigma) in sigmas.iter_mut().enumerate().filter(|(_, sigma)| !sigma.is_nan()) {
        // Rounding and mixtures must not take a variance below zero.
        let variance = (*sigma * *sigma + added[variable]).max(NEGLIGIBLE * *sigma * *sigma);
        *sigma = variance.sqrt().hypot(rivals.row(variable).amax());
    }
}

impl Propagation {
    /// Gives every row a standing source from the start, so that a source has the same number in all ticks.
    pub fn with_all_sources(layout: &Layout) -> Self {
        Self { has_standing_source: vec![true; layout.channels()].into(), ..Self::default() }
    }

    /// Moves on by a tick that `gain` has fitted, and returns the sigmas that its values really have.
    ///
    /// X is here only what lasting errors add to the filter's own covariance.
    pub fn true_sigmas(&mut self, layout: &Layout, gain: &Gain, lasting: &LastingErrors) -> Vec<f64> {
        let mut sigmas = gain.sigmas.clone();
        let only_rivals;
        let lasting = if layout.carried.is_empty() {
            only_rivals = LastingErrors { rivals: lasting.rivals.clone(), ..LastingErrors::default() };
            &only_rivals
        } else {
            lasting
        };
        if lasting.is_empty() && self.is_negligible(gain) {
            *self = Self::default();
            return sigmas;
        }
        let (prior, respond) = (gain.response_to_prior(), |sources: &Sources| gain.response_to_rows(sources));
        let tick = self.follow(layout, prior, respond, lasting, WhiteErrors::none(prior));
        let mut added = row_products(&prior.values_from(&tick.prior_covariance), &prior.values);
        for kind in [&tick.slow, &tick.standing] {
            added += 2.0 * row_products(&prior.values_from(&kind.in_prior), &kind.present.values);
        }
        let additions = vec![tick.slow.cross_terms(), tick.standing.cross_terms()];
        self.covariance.advance(prior, &tick.prior_covariance, additions);
        widen(&mut sigmas, &added, &tick.rivals.in_values(prior));
        sigmas
    }

    /// Moves on by the tick of this `number`, and returns all that sums need to know of its errors.
    ///
    /// X is here the whole covariance that white and slow errors give the prior. The filter's own would serve for a small
    /// part, but in a large one the sums need a covariance that comes from the same random mixtures as theirs.
    ///
    /// `joint_sums` counts the sums that need more than the variance of one value.
    pub fn whole_errors<'a>(
        &mut self,
        layout: &Layout,
        gain: &'a Gain,
        lasting: &LastingErrors,
        number: u64,
        joint_sums: usize,
    ) -> TickErrors<'a> {
        let (prior, respond) = (gain.response_to_prior(), |sources: &Sources| gain.response_to_rows(sources));
        let is_all_white =
            layout.carried.is_empty() && lasting.standing.is_empty() && lasting.slow.is_empty();
        if is_all_white && layout.channels() > SOURCES && joint_sums <= MOST_JOINT_SUMS {
            return self.follow(layout, prior, respond, lasting, WhiteErrors::OfGain(gain));
        }
        let white = |(row, sigma): (RowId, &f64)| {
            let variance_in = |sigmas: &By<RowId, f64>| sigmas.get(row).map_or(0.0, |sigma| sigma * sigma);
            (sigma * sigma - variance_in(&lasting.standing) - variance_in(&lasting.slow)).max(0.0).sqrt()
        };
        let white: By<RowId, f64> = gain.row_sigmas(layout).pairs().map(white).collect();
        let white = layout.error_sources(&white, |row| white[row] > 0.0, number.wrapping_add(1) << 20);
        let white = respond(&white);
        let of_white = Addition::of_root(white.carried.clone());
        let tick = self.follow(layout, prior, respond, lasting, WhiteErrors::Sources(white));
        let additions =
            vec![of_white, Addition::of_root(tick.slow.present.carried.clone()), tick.slow.cross_terms()];
        self.covariance.advance(prior, &tick.prior_covariance, additions);
        tick
    }

    /// The true sigmas of values that were fitted to several ticks at once, with the `plain` sigmas.
    ///
    /// Such a value is a sum over those ticks. Each has a matrix of `weights`: what a unit more in each row adds.
    pub(super) fn true_sigmas_of_batch(
        layout: &Layout,
        plain: &[f64],
        weights: &[DMatrix<f64>],
        lasting: &LastingErrors,
    ) -> Vec<f64> {
        let (mut sigmas, count) = (plain.to_vec(), plain.len());
        let (no_prior, each_value) = (PriorResponse::none(count), SumSlopes::of_each_value(count));
        let (mut propagation, mut sums) = (Self::default(), SumErrors::default());
        let mut taken_for_white = DVector::zeros(count);
        for weights in weights {
            let respond = |sources: &Sources| Response {
                values: weights * &sources.errors,
                carried: DMatrix::zeros(0, sources.errors.ncols()),
            };
            let tick = propagation.follow(layout, &no_prior, respond, lasting, WhiteErrors::none(&no_prior));
            for kind in [&tick.slow, &tick.standing] {
                taken_for_white += row_products(&kind.present.values, &kind.present.values);
            }
            sums.add(&tick, &each_value, &[]);
        }
        let added = DVector::from_vec(sums.weighed_variances()) - taken_for_white;
        widen(&mut sigmas, &added, &sums.rivals.matrix(count));
        sigmas
    }

    /// Finds the responses to all sources, and moves each C on.
    fn follow<'a>(
        &mut self,
        layout: &Layout,
        prior: &'a PriorResponse,
        respond: impl Fn(&Sources) -> Response,
        lasting: &LastingErrors,
        white: WhiteErrors<'a>,
    ) -> TickErrors<'a> {
        self.has_standing_source.resize(layout.channels(), false);
        for (row, &sigma) in lasting.standing.pairs() {
            self.has_standing_source[row] |= sigma > 0.0;
        }
        let is_slow = |row| lasting.slow.get(row).is_some_and(|&sigma| sigma > 0.0);
        let slow = layout.error_sources(&lasting.slow, is_slow, SLOW_SEED);
        let standing =
            layout.error_sources(&lasting.standing, |row| self.has_standing_source[row], STANDING_SEED);
        let follow = |link: &mut BySource, sources: Sources, correlation: f64| {
            let is_idle = sources.errors.iter().all(|&error| error == 0.0);
            let present = if is_idle { prior.no_response(sources.errors.ncols()) } else { respond(&sources) };
            let in_prior = link.of(&sources, prior.size);
            let remembered = prior.carried_from(&in_prior);
            *link = BySource::new(correlation * (&remembered + &present.carried), &sources);
            FollowedSources { sources, correlation, present, in_prior, remembered }
        };
        TickErrors {
            prior,
            prior_covariance: self.covariance.active_columns(prior),
            white,
            slow: follow(&mut self.slow, slow, lasting.correlation),
            standing: follow(&mut self.standing, standing, 1.0),
            rivals: follow(&mut self.rivals, Sources::of_biases(layout, &lasting.rivals), 1.0),
        }
    }

    fn is_negligible(&self, gain: &Gain) -> bool {
        let mut excesses = self.covariance.variances().zip(&gain.prior_covariance.sigmas);
        excesses.all(|(excess, sigma)| excess.abs() <= NEGLIGIBLE * sigma * sigma)
    }
}

/// For the smoother's priors.
impl Propagation {
    /// For a prior whose values are the `map` of this one's.
    pub(super) fn mapped(&self, map: &DMatrix<f64>) -> Self {
        Self {
            covariance: CarriedCovariance::of_matrix(
                map * self.covariance.matrix(map.ncols()) * map.transpose(),
            ),
            slow: self.slow.mapped(map),
            standing: self.standing.mapped(map),
            rivals: self.rivals.mapped(map),
            has_standing_source: self.has_standing_source.clone(),
        }
    }

    /// For an earlier prior followed by a later one, of these `sizes`. They share only the lasting sources, so their
    /// covariance is C₁ C₂ᵀ.
    pub(super) fn joined([earlier, later]: [&Self; 2], [first, second]: [usize; 2]) -> Self {
        if earlier.has_standing_source.is_empty() && later.has_standing_source.is_empty() {
            return Self::default();
        }
        let (size, unit) = (first + second, DMatrix::identity(first + second, first + second));
        let (mut both, later) = (
            earlier.mapped(&unit.columns(0, first).into()),
            later.mapped(&unit.columns(first, second).into()),
        );
        let mut covariance = both.covariance.matrix(size) + later.covariance.matrix(size);
        both.rivals.add(&later.rivals);
        for (link, of_later) in [(&mut both.slow, &later.slow), (&mut both.standing, &later.standing)] {
            link.add(of_later);
            let link = link.matrix(size);
            let shared = link.rows(0, first) * link.rows(first, second).transpose();
            covariance
                .view_mut((0, first), (first, second))
                .zip_apply(&shared, |cell, shared| *cell += shared);
            covariance
                .view_mut((first, 0), (second, first))
                .zip_apply(&shared.transpose(), |cell, shared| *cell += shared);
        }
        let rows = both.has_standing_source.len().max(later.has_standing_source.len());
        both.has_standing_source.resize(rows, false);
        for (row, &has_source) in later.has_standing_source.pairs() {
            both.has_standing_source[row] |= has_source;
        }
        Self { covariance: CarriedCovariance::of_matrix(covariance), ..both }
    }
}
