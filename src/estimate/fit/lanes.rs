//! Several fits of one plan, side by side in vector registers.
//!
//! ```text
//! (a₁, a₂, a₃, a₄) ∘ (b₁, b₂, b₃, b₄) = (a₁ ∘ b₁, a₂ ∘ b₂, a₃ ∘ b₃, a₄ ∘ b₄)
//! ```
//!
//! A plant's fronts are mostly tiny, so finding a cell takes longer than the arithmetic on it. Here the fits share
//! that. Each lane rounds exactly as its fit would alone.

use super::factor::{Factor, factorise};
use super::real::{Number, Real};
use super::refine::Form;
use super::variances::{Forms, variances};
use super::{Fit, Plan, Precision};
use std::sync::Arc;
use wide::f64x4;

pub const LANES: usize = 4;

impl Number for f64x4 {
    type Rough = Self;
    const ZERO: Self = Self::ZERO;

    #[inline(always)]
    fn of(number: f64) -> Self {
        Self::splat(number)
    }

    #[inline(always)]
    fn widened(rough: Self) -> Self {
        rough
    }

    #[inline(always)]
    fn rounded(self) -> Self {
        self
    }

    #[inline(always)]
    fn inverse_pivot(self, whole: Self) -> Option<Self> {
        (self.simd_gt(Self::of(f64::TRUSTED) * whole) & whole.is_finite()).all().then(|| Self::ONE / self)
    }
}

impl Fit {
    /// The fits for each of these noises' sigmas, with their variances. None if one of them needs more digits.
    pub fn side_by_side(plan: &Arc<Plan>, sigmas: [Vec<f64>; LANES]) -> Option<Vec<Self>> {
        let across = |noise: usize| f64x4::from(sigmas.each_ref().map(|own| own[noise]));
        let all: Vec<f64x4> = (0..sigmas[0].len()).map(across).collect();
        let factor = factorise::<f64x4>(plan, &all)?;
        let forms = Forms::new(&factor, plan, &all);
        let fit = |(lane, sigmas): (usize, Vec<f64>)| {
            let own = |cell: &f64x4| cell.as_array()[lane];
            let cells = |all: &[f64x4]| all.iter().map(own).collect();
            let form = |form: Form<f64x4>| Form { value: own(&form.value), size: own(&form.size) };
            let factor = Factor {
                panels: cells(&factor.panels),
                inverse_pivots: cells(&factor.inverse_pivots),
                diagonal: cells(&factor.diagonal),
            };
            let of_noise = |noise: usize| form(forms.of_noises[noise]);
            let of_target = |target: usize| form(forms.of_targets[target]);
            let found =
                variances(&factor, plan, &sigmas, (of_noise, of_target), &|cell| own(&forms.inverse[cell]))?;
            Some(Self { found: Some(found), ..Self::of(plan.clone(), sigmas, Precision::Double(factor)) })
        };
        sigmas.into_iter().enumerate().map(fit).collect()
    }
}
