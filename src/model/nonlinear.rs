//! The nonlinear part of a form, as a list of instructions that gives its value and its exact derivatives.

use super::expr::{Binary, Expr, Unary};
use super::line::Line;
use super::{Table, Term};
use std::sync::Arc;

/// Operands are earlier instructions.
#[derive(Debug, Clone, PartialEq)]
enum Instruction {
    Number(f64),
    Term(usize),
    /// `a + weight · b`
    Add(usize, f64, usize),
    Binary(Binary, usize, usize),
    Unary(Unary, usize),
    Lookup(Arc<Table>, usize),
    /// A line's delay, which has no slopes, and its inlet as it was that long ago.
    Delay(Arc<Line>),
    Inlet(Arc<Line>, usize),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct NonlinearPart(Vec<Instruction>);

/// A derivative, with the sum of the sizes of its parts, which tells a true zero from rounding.
#[derive(Debug, Clone, Copy, Default)]
pub struct Slope {
    pub value: f64,
    pub size: f64,
}

/// Room for evaluating nonlinear parts.
#[derive(Default)]
pub struct Scratch {
    values: Vec<f64>,
    slopes: Vec<Slope>,
}

impl NonlinearPart {
    /// `terms` is sorted, and has every variable that `expr` has.
    pub(super) fn new(expr: &Expr, terms: &[Term]) -> Self {
        let mut nonlinear = Self::default();
        nonlinear.compile(expr, terms);
        nonlinear
    }

    /// Minus what is due at a line's outlet.
    pub(super) fn of_line(line: Line) -> Self {
        let line = Arc::new(line);
        let steps = [Instruction::Delay(line.clone()), Instruction::Inlet(line, 0), Instruction::Number(0.0)];
        Self(steps.into_iter().chain([Instruction::Add(2, -1.0, 1)]).collect())
    }

    pub(super) fn line(&self) -> Option<&Line> {
        if let Some(Instruction::Delay(line)) = self.0.first() { Some(line) } else { None }
    }

    fn compile(&mut self, expr: &Expr, terms: &[Term]) -> usize {
        let step = match expr {
            Expr::Number(number) => Instruction::Number(*number),
            Expr::Variable { index, back } => {
                Instruction::Term(terms.partition_point(|t| (t.variable, t.back) < (*index, *back)))
            }
            Expr::Sum(parts) => {
                let zero = self.compile(&Expr::Number(0.0), terms);
                return parts.iter().fold(zero, |sum, (weight, part)| {
                    let part = self.compile(part, terms);
                    self.0.push(Instruction::Add(sum, *weight, part));
                    self.0.len() - 1
                });
            }
            Expr::Binary(op, both) => {
                Instruction::Binary(*op, self.compile(&both[0], terms), self.compile(&both[1], terms))
            }
            Expr::Unary(op, x) => Instruction::Unary(*op, self.compile(x, terms)),
            Expr::Lookup(table, x) => Instruction::Lookup(table.clone(), self.compile(x, terms)),
        };
        self.0.push(step);
        self.0.len() - 1
    }

    /// The range of each steam function in it.
    pub fn steam_ranges(&self) -> Vec<String> {
        let range = |step: &Instruction| {
            if let Instruction::Binary(Binary::Steam(property), ..) = step {
                Some(property.describe_range())
            } else {
                None
            }
        };
        let mut ranges: Vec<String> = self.0.iter().filter_map(range).collect();
        ranges.sort_unstable();
        ranges.dedup();
        ranges
    }

    /// Whether a term's slope can change from point to point.
    pub fn bends(&self, term: usize) -> bool {
        self.0.iter().any(|step| matches!(*step, Instruction::Term(other) if other == term))
    }

    /// NaN if any step leaves its function's domain. `at` gives each term's variable.
    pub fn value(&self, at: impl Fn(usize) -> f64, scratch: &mut Scratch) -> f64 {
        let values = &mut scratch.values;
        values.clear();
        for step in &self.0 {
            let value = match *step {
                Instruction::Number(number) => number,
                Instruction::Term(term) => at(term),
                Instruction::Add(a, weight, b) => values[a] + weight * values[b],
                Instruction::Binary(op, a, b) => op.apply(values[a], values[b]),
                Instruction::Unary(op, x) => op.apply(values[x]),
                Instruction::Lookup(ref table, x) => table.at(values[x]).0,
                Instruction::Delay(ref line) => line.delay(&at),
                Instruction::Inlet(ref line, delay) => {
                    line.weights(values[delay]).iter().map(|&(term, weight)| weight * at(term)).sum()
                }
            };
            if !value.is_finite() {
                return f64::NAN;
            }
            values.push(value);
        }
        values.last().copied().unwrap_or(0.0)
    }

    /// After a `value` that was not NaN, adds the derivatives there to each term's slope.
    pub fn add_slopes(&self, scratch: &mut Scratch, terms: &mut [Slope]) {
        let Scratch { values, slopes } = scratch;
        slopes.clear();
        slopes.resize(self.0.len() - 1, Slope::default());
        slopes.push(Slope { value: 1.0, size: 1.0 });
        for (index, step) in self.0.iter().enumerate().rev() {
            let slope = slopes[index];
            let pass = |to: &mut Slope, factor: f64| {
                to.value += slope.value * factor;
                to.size += slope.size * factor.abs();
            };
            match *step {
                _ if slope.size == 0.0 => {}
                Instruction::Number(_) | Instruction::Delay(_) => {}
                Instruction::Inlet(ref line, delay) => {
                    for (term, weight) in line.weights(values[delay]) {
                        pass(&mut terms[term], weight);
                    }
                }
                Instruction::Term(term) => pass(&mut terms[term], 1.0),
                Instruction::Add(a, weight, b) => {
                    pass(&mut slopes[a], 1.0);
                    pass(&mut slopes[b], weight);
                }
                Instruction::Binary(op, a, b) => {
                    let [by_a, by_b] = binary_slopes(op, values[a], values[b], values[index]);
                    pass(&mut slopes[a], by_a);
                    pass(&mut slopes[b], by_b);
                }
                Instruction::Unary(op, x) => pass(&mut slopes[x], unary_slope(op, values[x], values[index])),
                Instruction::Lookup(ref table, x) => pass(&mut slopes[x], table.at(values[x]).1),
            }
        }
    }
}

fn binary_slopes(op: Binary, a: f64, b: f64, result: f64) -> [f64; 2] {
    match op {
        Binary::Multiply => [b, a],
        Binary::Steam(property) => property.slopes(a, b, result),
        Binary::LogMean => super::log_mean::slopes(a, b),
        Binary::Divide => [1.0 / b, -result / b],
        Binary::Power => [b * a.powf(b - 1.0), if result == 0.0 { 0.0 } else { result * a.ln() }],
        Binary::Min | Binary::Max => [f64::from(result == a), f64::from(result != a)],
    }
}

fn unary_slope(op: Unary, x: f64, result: f64) -> f64 {
    match op {
        Unary::Sqrt => 0.5 / result,
        Unary::Exp => result,
        Unary::Ln => 1.0 / x,
        Unary::Log10 => std::f64::consts::LOG10_E / x,
        Unary::Abs => 1f64.copysign(x),
        Unary::Sin => x.cos(),
        Unary::Cos => -x.sin(),
        Unary::Tan => 1.0 + result * result,
        Unary::Asin => 1.0 / (1.0 - x * x).sqrt(),
        Unary::Acos => -1.0 / (1.0 - x * x).sqrt(),
        Unary::Atan => 1.0 / (1.0 + x * x),
        Unary::Sinh => x.cosh(),
        Unary::Cosh => x.sinh(),
        Unary::Tanh => 1.0 - result * result,
    }
}
