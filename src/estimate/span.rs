//! A run of ticks, compressed to what it says about the carried slots at its two ends.
//!
//! With δ for how far the slots before it are from a reference:
//!
//! ```text
//! χ² = c + 2 ηᵀδ + δᵀ J δ        the slots after it = b + A δ + noise of covariance C
//! ```
//!
//! Two spans in a row make one of the same form (Särkkä and García-Fernández, 2021), at a cost that does not
//! depend on the size of the plant or on their lengths.

use super::dense::{cholesky, covariance_of, mirror, whiten};
use super::fit::Solution;
use super::rows::PriorForm;
use super::stage::Stage;
use super::{Layout, PriorCovariance, TickSetup};
use nalgebra::{DMatrix, DVector};

/// A step that would lose more digits than this is left to the filter.
const LOSS: f64 = 1e6;

#[derive(Clone)]
pub struct Span {
    reference: DVector<f64>,
    /// c, η and J.
    chi2: f64,
    slope: DVector<f64>,
    information: DMatrix<f64>,
    dof: usize,
    /// b, A and C.
    after: DVector<f64>,
    transition: DMatrix<f64>,
    covariance: DMatrix<f64>,
}

/// What is known of the carried slots after some ticks, and those ticks' test.
pub struct Knowledge {
    pub prior_covariance: std::sync::Arc<PriorCovariance>,
    pub values: Vec<f64>,
    pub chi2: f64,
    pub dof: usize,
}

/// Aᵀ B. The library's own is not blocked.
fn gram(a: &DMatrix<f64>, b: &DMatrix<f64>) -> DMatrix<f64> {
    a.transpose() * b
}

/// The lower Cholesky factor, unless a pivot loses too much.
fn sound_factor(matrix: DMatrix<f64>) -> Option<DMatrix<f64>> {
    let factor = cholesky(matrix);
    let is_sound =
        factor.least_share * LOSS > 1.0 && factor.lower.diagonal().iter().all(|&pivot| pivot > 0.0);
    is_sound.then_some(factor.lower)
}

impl Span {
    /// One tick, in a `setup` whose prior is exact and scored. None if the tick would not fix every slot, or fixes
    /// something about the earlier ones exactly.
    pub fn of_tick(layout: &Layout, setup: &TickSetup, reference: &[f64], readings: &[f64]) -> Option<Self> {
        let stage =
            Stage::new(layout, setup, PriorForm::Root, None).ok().filter(|stage| stage.known.is_whole)?;
        let fit = stage.fit(setup.sigmas).ok().filter(|fit| !fit.has_idle_checks())?;
        let (count, noises, mut solution) = (reference.len(), stage.prior_noises(), Solution::default());
        stage.solve(&fit, reference, readings, 1.0, &mut Vec::new(), &mut solution);
        // A prior that is higher by δ is one whose noise is −δ.
        let dependence = fit.dependence(&stage.known.errors, noises.clone()).ok()?;
        let mut information = DMatrix::from_vec(count, count, fit.information(noises.clone()));
        mirror(&mut information);
        Some(Self {
            reference: DVector::from_column_slice(reference),
            chi2: solution.chi2,
            slope: DVector::from_column_slice(&solution.scores[noises]),
            information,
            dof: fit.dof(),
            after: DVector::from_fn(count, |place, _| solution.columns[layout.carried[place] as usize]),
            transition: -DMatrix::from_vec(count, count, dependence.slopes),
            covariance: covariance_of(&dependence.root, count),
        })
    }

    /// This span, and then the `next`. The slots between them are left with the covariance (C⁻¹ + J)⁻¹ = G Gᵀ.
    pub fn then(&self, next: &Self) -> Option<Self> {
        let count = self.after.len();
        let mut root = cholesky(self.covariance.clone()).lower;
        let narrowing = gram(&root, &(&next.information * &root)) + DMatrix::identity(count, count);
        if narrowing.amax() > LOSS {
            return None;
        }
        whiten(root.as_mut_slice(), &sound_factor(narrowing)?);
        let gap = &self.after - &next.reference;
        let slope = &next.slope + &next.information * &gap;
        let (pull, seen) = (root.tr_mul(&slope), &next.information * &self.transition);
        let (kept, moved_root) = (&self.transition - &root * gram(&root, &seen), &next.transition * &root);
        let mut information = &self.information + gram(&kept, &seen);
        mirror(&mut information);
        Some(Self {
            reference: self.reference.clone(),
            chi2: self.chi2 + next.chi2 + gap.dot(&(&next.slope + &slope)) - pull.norm_squared(),
            slope: &self.slope + kept.tr_mul(&slope),
            information,
            dof: self.dof + next.dof,
            after: &next.after + &next.transition * (gap - &root * pull),
            transition: &next.transition * kept,
            covariance: &next.covariance + &moved_root * moved_root.transpose(),
        })
    }

    /// What is known after it, given what was `before`. None unless the two together fix every slot.
    pub fn follow(&self, layout: &Layout, before: &Knowledge) -> Option<Knowledge> {
        let (count, combinations) = (self.after.len(), before.values.len());
        let mut rows = DMatrix::zeros(combinations, count + 1);
        for (row, (terms, value)) in before.prior_covariance.known.iter().zip(&before.values).enumerate() {
            rows[(row, count)] = -value;
            for (slot, weight) in terms {
                let column = layout.carried.binary_search(slot).ok()?;
                rows[(row, column)] = *weight;
                rows[(row, count)] += weight * self.reference[column];
            }
        }
        let mut whitened = rows.transpose();
        whiten(whitened.as_mut_slice(), &sound_factor(before.prior_covariance.matrix().clone())?);
        let sums = &whitened * whitened.transpose();
        let lower = sound_factor(&self.information + sums.view((0, 0), (count, count)))?;
        let (mut pull, mut moved_root) =
            (&self.slope + sums.view((0, count), (count, 1)), self.transition.clone());
        whiten(pull.as_mut_slice(), &lower);
        whiten(moved_root.as_mut_slice(), &lower);
        let (covariance, whole) =
            (&self.covariance + &moved_root * moved_root.transpose(), self.chi2 + sums[(count, count)]);
        let chi2 = (whole - pull.norm_squared()).max(0.0);
        (whole < LOSS * (1.0 + chi2)).then_some(Knowledge {
            prior_covariance: PriorCovariance::of_all_carried(layout, 1.0)
                .with_covariance(covariance.as_view())?
                .into(),
            values: (&self.after - moved_root * pull).data.into(),
            chi2: before.chi2 + chi2,
            dof: (before.dof + self.dof + combinations).checked_sub(count)?,
        })
    }
}
