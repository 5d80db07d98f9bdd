//! What an equation or a sensor says of the variables: its value and its slopes.

use super::limits;
use super::line::Line;
use super::nonlinear::{NonlinearPart, Scratch, Slope};
use std::sync::Arc;

/// `coefficient` times a variable as it was `back` ticks ago.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Term {
    pub variable: u32,
    pub back: u32,
    pub coefficient: f64,
}

/// A sum of terms, a constant and perhaps a nonlinear function of the terms' variables.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Form {
    pub terms: Vec<Term>,
    pub constant: f64,
    pub nonlinear: Option<Arc<NonlinearPart>>,
}

impl Form {
    /// Sums like terms and drops those that cancel.
    pub fn new(mut terms: Vec<Term>, constant: f64) -> Self {
        terms.sort_by_key(|term| (term.variable, term.back));
        let like = |a: &Term, b: &Term| (a.variable, a.back) == (b.variable, b.back);
        let terms = terms.chunk_by(like).filter_map(|run| {
            let coefficient: f64 = run.iter().map(|term| term.coefficient).sum();
            let size: f64 = run.iter().map(|term| term.coefficient.abs()).sum();
            let cancels = coefficient.abs() <= 1e-14 * size && size.is_finite();
            (!cancels).then_some(Term { coefficient, ..run[0] })
        });
        Self { terms: terms.collect(), constant, nonlinear: None }
    }

    /// The value where each term's variable is `at`, and each term's slope. NaN where either fails.
    pub fn tangent(&self, at: impl Fn(&Term) -> f64, scratch: &mut Scratch, slopes: &mut Vec<Slope>) -> f64 {
        let value = self.value(&at, scratch);
        slopes.clear();
        slopes.extend(
            self.terms.iter().map(|term| Slope { value: term.coefficient, size: term.coefficient.abs() }),
        );
        if let Some(nonlinear) = &self.nonlinear
            && !value.is_nan()
        {
            nonlinear.add_slopes(scratch, slopes);
        }
        if slopes.iter().all(|slope| slope.size <= limits::MAGNITUDE) { value } else { f64::NAN }
    }

    pub fn value(&self, at: impl Fn(&Term) -> f64, scratch: &mut Scratch) -> f64 {
        let nonlinear_value = self
            .nonlinear
            .as_ref()
            .map_or(0.0, |nonlinear| nonlinear.value(|term| at(&self.terms[term]), scratch));
        self.constant
            + nonlinear_value
            + self.terms.iter().map(|term| term.coefficient * at(term)).sum::<f64>()
    }

    /// The line, if it is the row of a delay that follows the flow.
    pub fn line(&self) -> Option<&Line> {
        self.nonlinear.as_ref()?.line()
    }

    /// How many ticks back the oldest term lies.
    pub fn reach(&self) -> u32 {
        self.terms.iter().map(|term| term.back).max().unwrap_or(0)
    }

    pub(super) fn is_bounded(&self) -> bool {
        let numbers = self.terms.iter().map(|term| term.coefficient);
        numbers.chain([self.constant]).all(|number| number.abs() <= limits::MAGNITUDE)
    }
}

impl Term {
    pub fn new(variable: usize, back: u32, coefficient: f64) -> Self {
        Self { variable: variable as u32, back, coefficient }
    }
}
