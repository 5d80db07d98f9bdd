//! What an equation or a sensor says of the variables: its value and its slopes.

use super::expr::Expr;
use super::limits;
use super::line::Line;
use super::nonlinear::{NonlinearPart, Scratch, Slope};
use super::term::Term;
use std::sync::Arc;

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

impl Expr {
    pub fn form(&self) -> Form {
        let (mut terms, mut constant, mut nonlinear_parts) = (Vec::new(), 0.0, Vec::new());
        let mut pending = vec![(1.0, self)];
        while let Some((weight, part)) = pending.pop() {
            match part {
                Self::Number(number) => constant += weight * number,
                Self::Variable { index, back } => terms.push(Term::new(*index as usize, *back, weight)),
                Self::Sum(parts) => pending.extend(parts.iter().map(|(w, part)| (weight * w, part))),
                _ => nonlinear_parts.push((weight, part.clone())),
            }
        }
        let mut form = Form::new(terms, constant);
        if !nonlinear_parts.is_empty() {
            let nonlinear_parts = Self::Sum(nonlinear_parts);
            nonlinear_parts.walk(&mut |part| {
                if let Self::Variable { index, back } = part {
                    form.terms.push(Term::new(*index as usize, *back, 0.0));
                }
            });
            // The sort is stable, so a variable's linear term is the one that stays.
            form.terms.sort_by_key(|term| (term.variable, term.back));
            form.terms.dedup_by_key(|term| (term.variable, term.back));
            form.nonlinear = Some(Arc::new(NonlinearPart::new(&nonlinear_parts, &form.terms)));
        }
        form
    }
}
