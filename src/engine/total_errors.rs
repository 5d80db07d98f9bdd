//! How far a part's totals may be off, given that its errors do not all average out.
//!
//! A tick's error e in what is summed, and the error δ that the filter hands on, are linear in the last δ, in the
//! tick's white noises w, and in the standing errors b. With E and T for the responses of e and δ':
//!
//! ```text
//! white:     var += 2 diag(C Eδᵀ) + diag(Eδ P Eδᵀ + Ew Ewᵀ)      C is cov(total, δ), and P is cov(δ)
//!            C' = (C + Eδ P) Tδᵀ + Ew Twᵀ                        P' = Tδ P Tδᵀ + Tw Twᵀ
//! standing:  W += Eδ D + Eb        D' = Tδ D + Tb                var = diag(W Wᵀ)
//! ```

use crate::estimate::{BySource, Gain, LastingErrors, Layout, matrix_or_zeros, row_products};
use crate::model::{By, RowId};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

/// Matrices are by columns, and start again as zeros when their shape changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TotalErrors {
    /// P and D.
    prior_covariance: Vec<f64>,
    prior_standing: BySource,
    /// Over the period: the variances from white noise, C and W.
    white_variances: Vec<f64>,
    link: Vec<f64>,
    standing: BySource,
}

/// What a tick adds to a total for a unit more of each of its variables.
pub type Slopes = Vec<(usize, f64)>;

/// A tick's gain, and which of its errors last.
pub type Fitted<'a> = (&'a Layout, &'a Gain, &'a LastingErrors);

/// From the responses of the values, those of what the tick adds to each total.
fn summed(slopes: &[Slopes], values: &DMatrix<f64>) -> DMatrix<f64> {
    DMatrix::from_fn(slopes.len(), values.ncols(), |total, source| {
        slopes[total].iter().map(|&(variable, slope)| slope * values[(variable, source)]).sum()
    })
}

impl TotalErrors {
    /// `length` is a period's ticks. Slow noise counts as the white noise that gives as long a sum the same variance.
    pub fn add(&mut self, (layout, gain, lasting): Fitted, slopes: &[Slopes], tick: u64, length: f64) {
        let sigmas = gain.row_sigmas(layout);
        let share = |shares: &By<RowId, f64>, row: RowId| shares.get(row).map_or(0.0, |share| share * share);
        let persistence = (2.0 * lasting.correlation / (1.0 - lasting.correlation)).min(length - 1.0);
        let white = |(row, sigma): (RowId, &f64)| {
            sigma
                * (1.0 - share(&lasting.standing, row) + persistence * share(&lasting.slow, row))
                    .max(0.0)
                    .sqrt()
        };
        // Every row keeps its source over the period, whatever comes and goes.
        let standing = |(row, sigma): (RowId, &f64)| {
            let share = share(&lasting.standing, row) + share(&lasting.unweighed, row);
            if share > 0.0 || self.standing.has(row) {
                (sigma * share.sqrt()).max(f64::MIN_POSITIVE)
            } else {
                0.0
            }
        };
        let sources = layout.error_sources(&sigmas.pairs().map(standing).collect(), 0);
        let of_white = gain.response_to_rows(
            &layout.error_sources(&sigmas.pairs().map(white).collect(), tick.wrapping_add(1) << 20),
        );
        let of_standing = gain.response_to_rows(&sources);
        let of_prior = gain.response_to_prior();

        let (totals, size) = (slopes.len(), gain.prior_size());
        let (by_prior, by_white) = (summed(slopes, &of_prior.values), summed(slopes, &of_white.values));
        let covariance = matrix_or_zeros(&self.prior_covariance, size, size);
        let prior_standing = self.prior_standing.of(&sources, size);
        let (link, fresh) = (matrix_or_zeros(&self.link, totals, size), &by_prior * &covariance);
        let variances = matrix_or_zeros(&self.white_variances, totals, 1)
            + row_products(&(2.0 * &link + &fresh), &by_prior)
            + row_products(&by_white, &by_white);
        let standing = self.standing.of(&sources, totals)
            + &by_prior * &prior_standing
            + summed(slopes, &of_standing.values);
        let (carry, white_carry) = (&of_prior.carried, &of_white.carried);
        *self = Self {
            prior_covariance: (carry * covariance * carry.transpose()
                + white_carry * white_carry.transpose())
            .data
            .into(),
            prior_standing: BySource::new(carry * prior_standing + of_standing.carried, &sources),
            white_variances: variances.as_slice().to_vec(),
            link: ((link + fresh) * carry.transpose() + by_white * white_carry.transpose()).data.into(),
            standing: BySource::new(standing, &sources),
        };
    }

    pub fn variances(&self, totals: usize) -> Vec<f64> {
        let (white, standing) = (matrix_or_zeros(&self.white_variances, totals, 1), self.standing.matrix());
        let of_standing =
            |total: usize| if standing.nrows() == totals { standing.row(total).norm_squared() } else { 0.0 };
        (0..totals).map(|total| white[total].max(0.0) + of_standing(total)).collect()
    }

    pub fn start_period(&mut self) {
        (self.white_variances, self.link, self.standing) = Default::default();
    }
}
