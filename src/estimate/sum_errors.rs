//! The errors of sums over ticks, given that the ticks' errors do not all average out.
//!
//! A tick adds y = A δ + K u to the sums s, in the notation of [`propagation`](super::propagation). The white and slow
//! errors are followed as covariances, with G = cov(s, δ) and H = cov(s, slow u):
//!
//! ```text
//! G⁺ = G + cov(y, δ)        H⁺ = H + cov(y, u)        cov(s) += G⁺ Aᵀ + A Gᵀ + H⁺ Kᵀ + K Hᵀ + K_white K_whiteᵀ
//! G' = G⁺ Tᵀ + H⁺ Lᵀ + K_white L_whiteᵀ               H' = ρ H⁺
//! ```
//!
//! Of cov(s), only the diagonal and the columns of the *linked* sums are kept. A standing error or a rival cause does
//! not change, so its whole effect is kept as one column: W += A C + K.

use super::Gain;
use super::dense::{matrix_or_zeros, row_products};
use super::response::BySource;
use super::tick_errors::{FollowedSources, TickErrors, WhiteErrors};
use crate::model::RowId;
use nalgebra::{DMatrix, DMatrixViewMut};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SumErrors {
    /// From white and slow errors: each sum's variance, and by columns its covariance with each linked sum.
    pub variances: Vec<f64>,
    pub covariances: Vec<f64>,
    /// G and H.
    with_carried: Vec<f64>,
    #[serde(default)]
    with_slow: BySource,
    /// The sums' errors for a unit of each standing source.
    pub standing: BySource,
    /// Their errors if each rival cause is the true one.
    #[serde(default)]
    pub rivals: BySource,
}

/// What a tick adds to the sums, for a unit more of a value. Each entry is `(sum, place, slope)`.
#[derive(Default)]
pub struct SumSlopes {
    pub sums: usize,
    /// The place is a variable of this tick. They are in the order of the sums.
    pub present: Vec<(usize, usize, f64)>,
    /// The place is in the prior, which has the values of the tick before.
    pub earlier: Vec<(usize, usize, f64)>,
}

impl SumSlopes {
    pub(super) fn of_each_value(count: usize) -> Self {
        Self {
            sums: count,
            present: (0..count).map(|value| (value, value, 1.0)).collect(),
            earlier: Vec::new(),
        }
    }

    /// The entries of each sum that this tick's values move.
    fn by_sum(&self) -> impl Iterator<Item = &[(usize, usize, f64)]> {
        self.present.chunk_by(|a, b| a.0 == b.0)
    }

    /// How many sums need covariances, as they have several values in them or are `linked`.
    pub fn joint_sums(&self, linked: &[usize]) -> usize {
        self.by_sum()
            .filter(|entries| entries.len() > 1 || linked.binary_search(&entries[0].0).is_ok())
            .count()
    }

    /// From the errors of the values to those of the sums, column by column.
    fn apply(&self, values: &DMatrix<f64>) -> DMatrix<f64> {
        let mut sums = DMatrix::zeros(self.sums, values.ncols());
        let columns = values.as_slice().chunks_exact(values.nrows().max(1));
        for (sums, values) in sums.as_mut_slice().chunks_exact_mut(self.sums.max(1)).zip(columns) {
            for &(sum, variable, slope) in &self.present {
                sums[sum] += slope * values[variable];
            }
        }
        sums
    }
}

impl SumErrors {
    /// Adds a tick. `linked` has the places of the sums whose covariances with all others are needed.
    pub fn add(&mut self, tick: &TickErrors, slopes: &SumSlopes, linked: &[usize]) {
        let (prior, count) = (tick.prior, slopes.sums);
        let mut by_prior = slopes.apply(&prior.values);
        for &(sum, place, slope) in &slopes.earlier {
            if let Ok(active) = prior.active.binary_search(&place) {
                by_prior[(sum, active)] += slope;
            }
        }
        let through_prior = |kind: &FollowedSources| &by_prior * kind.in_prior.select_rows(&prior.active);
        for (sums, kind) in [(&mut self.standing, &tick.standing), (&mut self.rivals, &tick.rivals)] {
            sums.add(&BySource::new(through_prior(kind) + slopes.apply(&kind.present.values), &kind.sources));
        }

        let by_slow = slopes.apply(&tick.slow.present.values);
        let with_prior = matrix_or_zeros(&self.with_carried, count, prior.size);
        let with_prior_after = &with_prior
            + &by_prior * tick.prior_covariance.transpose()
            + &by_slow * tick.slow.in_prior.transpose();
        let with_slow = self.with_slow.of(&tick.slow.sources, count);
        let with_slow_after = &with_slow + through_prior(&tick.slow) + &by_slow;
        let mut with_carried = prior.carried_from(&with_prior_after.transpose()).transpose()
            + &with_slow_after * tick.slow.present.carried.transpose();

        for (cells, length) in [(&mut self.variances, count), (&mut self.covariances, count * linked.len())] {
            if cells.len() != length {
                *cells = vec![0.0; length];
            }
        }
        match &tick.white {
            WhiteErrors::OfGain(gain) => self.add_covariance_of(gain, slopes, linked),
            WhiteErrors::Sources(response) => {
                let by_white = slopes.apply(&response.values);
                self.add_white(&by_white, slopes, linked);
                with_carried += by_white * response.carried.transpose();
            }
        }
        let of_linked = |matrix: &DMatrix<f64>| matrix.select_rows(linked).transpose();
        let [active, active_after] =
            [&with_prior, &with_prior_after].map(|all| all.select_columns(&prior.active));
        let lasting = [(&active, &active_after, &by_prior), (&with_slow, &with_slow_after, &by_slow)];
        for (before, after, response) in lasting.into_iter().filter(|(.., response)| !response.is_empty()) {
            self.add_variances(&(before + after), response);
            let mut covariances = DMatrixViewMut::from_slice(&mut self.covariances, count, linked.len());
            covariances += after * of_linked(response) + response * of_linked(before);
        }
        self.with_carried = with_carried.data.into();
        self.with_slow = BySource::new(tick.slow.correlation * with_slow_after, &tick.slow.sources);
    }

    /// Adds the diagonal of A Bᵀ.
    fn add_variances(&mut self, a: &DMatrix<f64>, b: &DMatrix<f64>) {
        self.variances.iter_mut().zip(&row_products(a, b)).for_each(|(variance, added)| *variance += added);
    }

    /// Adds K Kᵀ. Only the sums that the tick moves have a row in K that is not zero.
    fn add_white(&mut self, by_white: &DMatrix<f64>, slopes: &SumSlopes, linked: &[usize]) {
        self.add_variances(by_white, by_white);
        let moved: Vec<usize> = slopes.by_sum().map(|entries| entries[0].0).collect();
        let (links, sums): (Vec<usize>, Vec<usize>) =
            linked.iter().copied().enumerate().filter(|(_, sum)| moved.binary_search(sum).is_ok()).unzip();
        if links.is_empty() {
            return;
        }
        let products = by_white.select_rows(&moved) * by_white.select_rows(&sums).transpose();
        for (link, products) in links.into_iter().zip(products.as_slice().chunks_exact(moved.len())) {
            let covariances = &mut self.covariances[link * slopes.sums..][..slopes.sums];
            moved.iter().zip(products).for_each(|(&sum, product)| covariances[sum] += product);
        }
    }

    /// Adds J P Jᵀ, for the slopes J and the gain's covariance P. A sum of one value needs only the diagonal of P.
    fn add_covariance_of(&mut self, gain: &Gain, slopes: &SumSlopes, linked: &[usize]) {
        for entries in slopes.by_sum() {
            let (sum, link) = (entries[0].0, linked.binary_search(&entries[0].0));
            if let (&[(_, variable, slope)], Err(_)) = (entries, link) {
                self.variances[sum] += (slope * gain.sigmas[variable]).powi(2);
                continue;
            }
            let weights = entries.iter().map(|&(_, variable, slope)| (variable, slope));
            let Some(with_values) = gain.covariance_with(weights.clone()) else { continue };
            self.variances[sum] +=
                weights.map(|(variable, slope)| slope * with_values[variable]).sum::<f64>();
            let Ok(link) = link else { continue };
            for &(other, variable, slope) in &slopes.present {
                self.covariances[link * slopes.sums + other] += slope * with_values[variable];
            }
        }
    }

    /// Adds `times` the errors of another span. Its white and slow errors are taken to be independent of these.
    pub fn absorb(&mut self, other: &Self, times: f64) {
        for (sums, added) in
            [(&mut self.variances, &other.variances), (&mut self.covariances, &other.covariances)]
        {
            sums.resize(sums.len().max(added.len()), 0.0);
            for (sum, added) in sums.iter_mut().zip(added) {
                *sum += times * added;
            }
        }
        self.standing.add(&other.standing.times(times));
        self.rivals.add(&other.rivals.times(times));
    }

    /// Gives each row the number that `new_rows` has for it, and forgets the covariances with the prior, whose order may
    /// differ too. It returns None if a row has no such number.
    pub fn renumber_rows(&mut self, new_rows: &[RowId]) -> Option<()> {
        self.with_carried.clear();
        if self.standing.rows().is_empty() {
            return Some(());
        }
        let rows: Vec<RowId> =
            self.standing.rows().iter().map(|row| new_rows.get(row.0).copied()).collect::<Option<_>>()?;
        let mut order: Vec<usize> = (0..rows.len()).collect();
        order.sort_by_key(|&source| rows[source]);
        let columns = self.standing.matrix(self.variances.len());
        if columns.ncols() == rows.len() {
            self.standing = BySource::of_rows(
                columns.select_columns(&order),
                order.iter().map(|&source| rows[source]).collect(),
            );
        }
        Some(())
    }

    /// Each sum's variance from all errors but the rival causes. It is empty before the first tick.
    pub fn weighed_variances(&self) -> Vec<f64> {
        let standing = self.standing.matrix(self.variances.len());
        let variance = |(sum, passing): (usize, &f64)| passing.max(0.0) + standing.row(sum).norm_squared();
        self.variances.iter().enumerate().map(variance).collect()
    }
}
