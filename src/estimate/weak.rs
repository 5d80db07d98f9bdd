//! The coefficients of a nonlinear plant that may as well be zero.
//!
//! ```text
//! weak:  |∂f/∂xₖ| < WEAK · √Σⱼ (∂f/∂xₖ at x + σⱼ  −  ∂f/∂xₖ at x)²
//! ```

use super::tangent::Unobservable;
use super::{Layout, TickSetup};
use crate::model::{Scratch, Term};

impl Unobservable {
    /// A coefficient is weak within this many of its own sigmas of zero.
    pub const WEAK: f64 = 3.0;

    /// One that `was_weak` must be further out. Else it would count in just those ticks in which it is most wrong.
    pub fn weak_within(was_weak: bool) -> f64 {
        if was_weak { 5.0 } else { Self::WEAK }
    }

    /// The weak coefficients of the slots that are not exempt, given rough `sigmas` of all slots. These are the last ones.
    pub fn weak_terms(
        &self,
        layout: &Layout,
        setup: &TickSetup,
        point: &[f64],
        sigmas: &[f64],
        is_exempt: &[bool],
    ) -> Vec<(u32, u32)> {
        let (mut scratch, mut slopes, mut moved, mut weak) =
            (Scratch::default(), Vec::new(), Vec::new(), Vec::new());
        for (number, form, delay) in layout.nonlinear_rows(setup) {
            let slot = |term: &Term| layout.slot_of(term, delay);
            let bends = |term: usize| form.nonlinear.as_ref().is_some_and(|nonlinear| nonlinear.bends(term));
            if form.terms.iter().enumerate().all(|(k, term)| is_exempt[slot(term)] || !bends(k))
                || form.tangent(|term| point[slot(term)], &mut scratch, &mut slopes).is_nan()
            {
                continue;
            }
            let mut variances = vec![0.0; form.terms.len()];
            for shifted in form.terms.iter().map(slot).filter(|&shifted| sigmas[shifted] > 0.0) {
                let at = |term: &Term| {
                    point[slot(term)] + if slot(term) == shifted { sigmas[shifted] } else { 0.0 }
                };
                if !form.tangent(at, &mut scratch, &mut moved).is_nan() {
                    let others = (0..variances.len()).filter(|&k| slot(&form.terms[k]) != shifted);
                    for k in others {
                        variances[k] += (moved[k].value - slopes[k].value).powi(2);
                    }
                }
            }
            let terms = form.terms.iter().zip(&slopes).zip(variances);
            let terms = terms.filter(|((term, slope), variance)| {
                let was_weak = self.terms.contains(&(number as u32, slot(term) as u32));
                !is_exempt[slot(term)] && slope.value.abs() < Self::weak_within(was_weak) * variance.sqrt()
            });
            weak.extend(terms.map(|((term, _), _)| (number as u32, slot(term) as u32)));
        }
        weak
    }
}
