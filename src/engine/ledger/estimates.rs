//! A part's sums with their errors, and the two steps that a fit of them is made of.
//!
//! Both add `gain × (a combination of linked sums)` to every sum, and so do the same to their errors.

use super::PartSums;
use super::errors::SumErrors;
use crate::estimate::matrix_or_zeros;
use nalgebra::{DMatrix, DVector, RowDVector};

/// A check whose variance is this small a share of its terms' holds already.
const DUST: f64 = 1e-14;

/// The part's sums, and after them the noises of the fit's rows.
#[derive(Clone)]
pub struct Estimates {
    pub values: DVector<f64>,
    /// The places of those whose covariances with all others are known.
    pub linked: Vec<usize>,
    variances: DVector<f64>,
    covariances: DMatrix<f64>,
    /// The errors for a unit of each standing source, and for a unit of bias in each composite sensor.
    pub standing: DMatrix<f64>,
    pub biases: DMatrix<f64>,
}

/// Σ weight · linked sum + constant.
#[derive(Clone)]
pub struct Combination {
    pub weights: DVector<f64>,
    pub constant: f64,
}

/// By how much a check missed, and what could make it.
pub struct Miss {
    pub size: f64,
    pub variance: f64,
    pub standing: RowDVector<f64>,
    pub biases: RowDVector<f64>,
}

impl Estimates {
    pub fn new(part: &PartSums, values: Vec<f64>, errors: &SumErrors) -> Self {
        let (count, standing) = (values.len(), errors.standing.matrix());
        Self {
            values: values.into(),
            linked: part.linked.clone(),
            variances: matrix_or_zeros(&errors.variances, count, 1).column(0).into(),
            covariances: matrix_or_zeros(&errors.covariances, count, part.linked.len()),
            standing: if standing.nrows() == count { standing } else { DMatrix::zeros(count, 0) },
            biases: DMatrix::zeros(count, part.composites.len()),
        }
    }

    /// Writes the errors of the part's own sums.
    pub fn store(&self, part: &PartSums, errors: &mut SumErrors) {
        let count = part.sums.len();
        errors.variances = self.variances.as_slice()[..count].to_vec();
        errors.covariances =
            self.covariances.view((0, 0), (count, part.linked.len())).into_owned().data.into();
        errors.standing.set(self.standing.rows(0, count).into_owned());
    }

    /// Adds independent noises, each expected to be zero.
    pub fn add_noises(&mut self, variances: &[f64]) {
        let (first, first_link) = (self.values.len(), self.linked.len());
        let count = first + variances.len();
        self.linked.extend(first..count);
        self.values.resize_vertically_mut(count, 0.0);
        self.variances.resize_vertically_mut(count, 0.0);
        self.covariances.resize_mut(count, self.linked.len(), 0.0);
        self.standing.resize_vertically_mut(count, 0.0);
        self.biases.resize_vertically_mut(count, 0.0);
        for (noise, &variance) in variances.iter().enumerate() {
            self.variances[first + noise] = variance;
            self.covariances[(first + noise, first_link + noise)] = variance;
        }
    }

    pub fn variance_of(&self, combination: &Combination) -> f64 {
        self.miss(combination).variance
    }

    /// Makes a linked sum a combination of the others.
    pub fn replace(&mut self, link: usize, combination: &Combination) {
        let (mut change, mut gain) = (combination.clone(), DVector::zeros(self.values.len()));
        change.weights[link] = -1.0;
        gain[self.linked[link]] = 1.0;
        self.shift(&gain, &change);
    }

    /// Moves the sums by the least that makes a combination zero. None if their errors cannot move it.
    pub fn close(&mut self, check: &Combination) -> Option<Miss> {
        let miss = self.miss(check);
        let variance = |place: usize| self.variances[place] + self.standing.row(place).norm_squared();
        let terms = self.linked.iter().zip(&check.weights).filter(|(_, weight)| **weight != 0.0);
        let apart: f64 = terms.map(|(&place, weight)| weight * weight * variance(place)).sum();
        if !miss.size.is_finite() || !miss.variance.is_normal() || miss.variance <= DUST * apart {
            return None;
        }
        let with_check = &self.covariances * &check.weights + &self.standing * miss.standing.transpose();
        self.shift(&(with_check / -miss.variance), check);
        Some(miss)
    }

    fn miss(&self, check: &Combination) -> Miss {
        let of = |columns: &DMatrix<f64>| check.weights.tr_mul(&columns.select_rows(&self.linked));
        let standing = of(&self.standing);
        Miss {
            size: check.weights.dot(&self.values.select_rows(&self.linked)) + check.constant,
            variance: of(&self.covariances).tr_dot(&check.weights) + standing.norm_squared(),
            standing,
            biases: of(&self.biases),
        }
    }

    fn shift(&mut self, gain: &DVector<f64>, combination: &Combination) {
        let (miss, with_it) = (self.miss(combination), &self.covariances * &combination.weights);
        let white = combination.weights.dot(&with_it.select_rows(&self.linked));
        let after = &with_it + gain * white;
        self.values += gain * miss.size;
        self.variances += gain.component_mul(&(&with_it + &after));
        self.covariances.ger(1.0, gain, &with_it.select_rows(&self.linked), 1.0);
        self.covariances.ger(1.0, &after, &gain.select_rows(&self.linked), 1.0);
        self.standing.ger(1.0, gain, &miss.standing.transpose(), 1.0);
        self.biases.ger(1.0, gain, &miss.biases.transpose(), 1.0);
    }
}
