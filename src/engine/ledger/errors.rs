//! How far a part's sums may be off, given that its errors do not all average out.
//!
//! A tick's error e in what is summed, and the error δ that the filter hands on, are linear in the last δ, in the
//! tick's white noises w, and in the standing errors b. With E and T for the responses of e and δ':
//!
//! ```text
//! white:     cov += C Eδᵀ + Eδ Cᵀ + Eδ P Eδᵀ + Ew Ewᵀ            C is cov(sum, δ), and P is cov(δ)
//!            C' = (C + Eδ P) Tδᵀ + Ew Twᵀ                        P' = Tδ P Tδᵀ + Tw Twᵀ
//! standing:  W += Eδ D + Eb        D' = Tδ D + Tb                cov = W Wᵀ
//! ```
//!
//! Of the white covariance, only the diagonal and the columns of the *linked* sums are kept.

use super::PartSums;
use super::steps::Increment;
use crate::estimate::{
    Addition, BySource, CarriedCovariance, Gain, LastingErrors, Response, Sources, matrix_or_zeros,
    row_products,
};
use crate::model::{By, RowId};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

/// The sigma of a source that is only keeping its place.
const IDLE_SOURCE: f64 = 1e-100;

/// P and D. They start again as zeros when their shape changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CarriedErrors {
    covariance: CarriedCovariance,
    standing: BySource,
    /// Whether each row has had a standing error. It then keeps its source, whatever comes and goes.
    has_source: By<RowId, bool>,
}

/// How one tick's values depend on the errors.
pub struct TickErrors<'a> {
    gain: &'a Gain,
    of_white: Response,
    sources: Sources,
    /// The values' whole response to the standing errors.
    pub standing: DMatrix<f64>,
    /// The columns of P for the prior's active values.
    prior_covariance: DMatrix<f64>,
    prior_standing: DMatrix<f64>,
}

/// Of a part's sums over some ticks.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SumErrors {
    /// From white noise: each one's variance, and its covariance with each linked one.
    pub variances: Vec<f64>,
    pub covariances: Vec<f64>,
    /// C and W.
    pub with_carried: Vec<f64>,
    pub standing: BySource,
}

impl CarriedErrors {
    /// Moves on by a tick. Slow noise counts as the white noise that gives a sum of `length` ticks the same variance.
    pub fn step<'a>(
        &mut self,
        part: &PartSums,
        gain: &'a Gain,
        lasting: &LastingErrors,
        tick: u64,
        length: f64,
    ) -> TickErrors<'a> {
        let (layout, sigmas) = (&part.layout, gain.row_sigmas(&part.layout));
        let share = |shares: &By<RowId, f64>, row: RowId| shares.get(row).map_or(0.0, |share| share * share);
        let persistence = (2.0 * lasting.correlation / (1.0 - lasting.correlation)).min(length - 1.0);
        let white = |(row, sigma): (RowId, &f64)| {
            let share = 1.0 - share(&lasting.standing, row) + persistence * share(&lasting.slow, row);
            sigma * share.max(0.0).sqrt()
        };
        // Samples are compared with any earlier tick, so their part has the same sources from the start.
        self.has_source.resize(sigmas.len(), part.has_samples());
        let standing = |(row, sigma): (RowId, &f64)| {
            let share = share(&lasting.standing, row) + share(&lasting.unweighed, row);
            self.has_source[row] |= share > 0.0;
            if self.has_source[row] { (sigma * share.sqrt()).max(IDLE_SOURCE) } else { 0.0 }
        };
        let sources = layout.error_sources(&sigmas.pairs().map(standing).collect(), 0);
        let white = layout.error_sources(&sigmas.pairs().map(white).collect(), tick.wrapping_add(1) << 20);
        let (of_white, of_standing) = (gain.response_to_rows(&white), gain.response_to_rows(&sources));

        let of_prior = gain.response_to_prior();
        let prior_covariance = self.covariance.active_columns(of_prior);
        let prior_standing = self.standing.of(&sources, of_prior.size);
        self.covariance.advance(
            of_prior,
            &prior_covariance,
            vec![Addition::of_root(of_white.carried.clone())],
        );
        self.standing = BySource::new(of_prior.carried_from(&prior_standing) + of_standing.carried, &sources);
        let mut standing = of_standing.values;
        if !of_prior.active.is_empty() {
            standing += of_prior.values_from(&prior_standing);
        }
        TickErrors { gain, of_white, sources, standing, prior_covariance, prior_standing }
    }
}

impl SumErrors {
    /// Adds a tick, given what it adds to each of the plant's sums.
    pub fn add(&mut self, part: &PartSums, tick: &TickErrors, steps: &[Increment]) {
        let (count, of_prior) = (part.sums.len(), tick.gain.response_to_prior());
        let (mut slopes, mut by_earlier) = (Vec::new(), DMatrix::zeros(count, of_prior.active.len()));
        for (place, &sum) in part.sums.iter().enumerate() {
            for &(variable, slope) in &steps[sum].slopes {
                slopes.extend(part.place_of(variable).map(|variable| (place, variable, slope)));
            }
            for &(variable, slope) in &steps[sum].earlier_slopes {
                let slot = part.place_of(variable).map(|variable| part.layout.reported[variable]);
                let in_prior = slot.and_then(|slot| tick.gain.place_in_prior(slot));
                if let Some(active) =
                    in_prior.and_then(|in_prior| of_prior.active.binary_search(&in_prior).ok())
                {
                    by_earlier[(place, active)] += slope;
                }
            }
        }
        let summed = |values: &DMatrix<f64>| {
            let mut sums = DMatrix::zeros(count, values.ncols());
            for (mut sums, values) in sums.column_iter_mut().zip(values.column_iter()) {
                for &(place, variable, slope) in &slopes {
                    sums[place] += slope * values[variable];
                }
            }
            sums
        };
        let standing = self.standing.of(&tick.sources, count)
            + summed(&tick.standing)
            + &by_earlier * tick.prior_standing.select_rows(&of_prior.active);
        let (by_prior, by_white) = (summed(&of_prior.values) + by_earlier, summed(&tick.of_white.values));
        let whole_before = matrix_or_zeros(&self.with_carried, count, of_prior.size);
        let whole_after = &whole_before + &by_prior * tick.prior_covariance.transpose();
        let [before, after] =
            [&whole_before, &whole_after].map(|whole| whole.select_columns(&of_prior.active));
        let variances = matrix_or_zeros(&self.variances, count, 1)
            + row_products(&(&before + &after), &by_prior)
            + row_products(&by_white, &by_white);
        let linked = |matrix: &DMatrix<f64>| matrix.select_rows(&part.linked).transpose();
        let covariances = matrix_or_zeros(&self.covariances, count, part.linked.len())
            + &after * linked(&by_prior)
            + &by_prior * linked(&before)
            + &by_white * linked(&by_white);
        let with_carried = of_prior.carried_from(&whole_after.transpose()).transpose()
            + by_white * tick.of_white.carried.transpose();
        *self = Self {
            variances: variances.as_slice().to_vec(),
            covariances: covariances.data.into(),
            with_carried: with_carried.data.into(),
            standing: BySource::new(standing, &tick.sources),
        };
    }

    /// Adds the errors of a later span. Its white noise is taken for independent.
    pub fn absorb(&mut self, later: &Self) {
        for (sums, added) in
            [(&mut self.variances, &later.variances), (&mut self.covariances, &later.covariances)]
        {
            sums.resize(sums.len().max(added.len()), 0.0);
            for (sum, added) in sums.iter_mut().zip(added) {
                *sum += added;
            }
        }
        self.standing.add(&later.standing);
    }

    /// Of each of the part's sums, from all errors. It is empty before the first tick.
    pub fn whole_variances(&self) -> Vec<f64> {
        let standing = self.standing.matrix();
        let of_standing =
            |sum: usize| if sum < standing.nrows() { standing.row(sum).norm_squared() } else { 0.0 };
        self.variances.iter().enumerate().map(|(sum, white)| white.max(0.0) + of_standing(sum)).collect()
    }
}
