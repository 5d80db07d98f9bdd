//! How sums of noises, as they are left after the fit, depend on each noise.
//!
//! ```text
//! gᵀe after the fit = Σⱼ tⱼ eⱼ        tⱼ = gⱼ − mⱼᵀ S⁻¹ M V g        its variance = Σⱼ (σⱼ tⱼ)²
//! ```

use super::factor::{Factor, solve_many};
use super::{ENTRY_LIMIT, Fit, Plan, Precision, Sums};
use crate::estimate::Failure;
use crate::estimate::lists::Lists;
use crate::estimate::real::{Real, subtract_all};
use multiversion::multiversion;
use std::ops::Range;

/// Both are stored row by row, with a column for each sum.
pub struct Dependence {
    /// The σⱼ tⱼ that are not all zero: a matrix T whose Tᵀ T is the sums' covariance. Being a product, that
    /// cannot turn negative, however long a filter runs on it.
    pub root: Vec<f64>,
    /// The tⱼ of the noises that were asked for.
    pub slopes: Vec<f64>,
}

impl Fit {
    pub fn root(&self, sums: &Sums) -> Result<Vec<f64>, Failure> {
        Ok(self.dependence(sums, 0..0)?.root)
    }

    pub fn dependence(&self, sums: &Sums, noises: Range<usize>) -> Result<Dependence, Failure> {
        if sums.len() * self.sigmas.len().max(self.plan.check_at.len()) > ENTRY_LIMIT {
            return Err(Failure::TooLarge);
        }
        Ok(match &self.factor {
            Precision::Double(factor) => dependence(factor, &self.plan, &self.sigmas, sums, noises),
            Precision::Wide(factor) => dependence(factor, &self.plan, &self.sigmas, sums, noises),
        })
    }

    /// Mᵀ S⁻¹ M among these noises: the covariance of their scores.
    pub fn information(&self, noises: Range<usize>) -> Vec<f64> {
        match &self.factor {
            Precision::Double(factor) => information(factor, &self.plan, noises),
            Precision::Wide(factor) => information(factor, &self.plan, noises),
        }
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn dependence<T: Real>(
    factor: &Factor<T>,
    plan: &Plan,
    sigmas: &[f64],
    sums: &Sums,
    noises: Range<usize>,
) -> Dependence {
    let count = sums.len();
    let terms =
        (0u32..).zip(sums.iter()).flat_map(|(k, sum)| sum.iter().map(move |&(e, w)| (e as usize, (k, w))));
    let by_noise = Lists::grouped(sigmas.len(), terms);
    let mut links = vec![T::ZERO; plan.check_at.len() * count];
    for ((column, terms), sigma) in plan.columns.iter().zip(by_noise.iter()).zip(sigmas) {
        for &(row, value) in column {
            let (link, covariance) =
                (&mut links[row as usize * count..][..count], T::of(sigma * sigma) * T::of(value));
            for &(k, weight) in terms {
                link[k as usize] = link[k as usize] + covariance * T::of(weight);
            }
        }
    }
    solve_many(factor, plan, &mut links, count);
    let (mut root, mut slopes) = (Vec::with_capacity(sigmas.len() * count), Vec::new());
    let mut row = vec![T::ZERO; count];
    for (noise, (column, terms)) in plan.columns.iter().zip(by_noise.iter()).enumerate() {
        let (sigma, is_wanted) = (sigmas[noise], noises.contains(&noise));
        if !is_wanted && (sigma == 0.0 || (column.is_empty() && terms.is_empty())) {
            continue;
        }
        row.fill(T::ZERO);
        for &(k, weight) in terms {
            row[k as usize] = T::of(weight);
        }
        subtract_all(&mut row, column.len(), |k| {
            (T::of(column[k].1), &links[column[k].0 as usize * count..])
        });
        if is_wanted {
            slopes.extend(row.iter().map(|cell| cell.rounded()));
        }
        if sigma > 0.0 && row.iter().any(|cell| cell.rounded() != 0.0) {
            root.extend(row.iter().map(|cell| sigma * cell.rounded()));
        }
    }
    Dependence { root, slopes }
}

fn information<T: Real>(factor: &Factor<T>, plan: &Plan, noises: Range<usize>) -> Vec<f64> {
    let count = noises.len();
    let mut solved = vec![T::ZERO; plan.check_at.len() * count];
    for (k, noise) in noises.clone().enumerate() {
        for &(row, value) in &plan.columns[noise] {
            solved[row as usize * count + k] = T::of(value);
        }
    }
    solve_many(factor, plan, &mut solved, count);
    let (mut information, mut row) = (Vec::with_capacity(count * count), vec![T::ZERO; count]);
    for column in noises.map(|noise| &plan.columns[noise]) {
        row.fill(T::ZERO);
        subtract_all(&mut row, column.len(), |k| {
            (T::of(-column[k].1), &solved[column[k].0 as usize * count..])
        });
        information.extend(row.iter().map(|cell| cell.rounded()));
    }
    information
}
