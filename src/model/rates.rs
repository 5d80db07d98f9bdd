//! Differential equations, as the rows of Radau collocation.
//!
//! Within a tick of length h, a variable x follows the polynomial through its earlier value and its *stage* values
//! X₁ … Xₛ at the shares c₁ … cₛ of the tick. The last is x itself, and the others are hidden variables. With fᵢ for the
//! stated rate at stage i, and wᵢ for the weights of the quadrature:
//!
//! ```text
//! rᵢ = h · (the polynomial's slope at cᵢ − fᵢ)
//! the rate's row:   Σ wᵢ rᵢ = x − prev(x) − h Σ wᵢ fᵢ = noise          the hidden rows:   rᵢ − rₛ = 0
//! ```
//!
//! A disturbance that is constant through the tick cancels in the hidden rows. So the rate's own row takes all of the
//! noise, and all of the blame. With s stages the method is of order 2s − 1, and it damps stiff modes.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::expr::Expr;
use super::parse::Scope;
use super::toml_tree::Item;
use super::{Origin, SECOND, Variable, limits};
use foldhash::HashMap;

/// The Radau points c for 2, 3, 4 and 5 stages.
const POINTS: [&[f64]; 4] = [
    &[1.0 / 3.0, 1.0],
    &[0.155_051_025_721_682_2, 0.644_948_974_278_317_8, 1.0],
    &[0.088_587_959_512_703_95, 0.409_466_864_440_734_7, 0.787_659_461_760_847, 1.0],
    &[
        0.057_104_196_114_517_68,
        0.276_843_013_638_123_8,
        0.583_590_432_368_916_8,
        0.860_240_135_656_219_4,
        1.0,
    ],
];
const USUAL_STAGES: usize = 3;

/// The points, and for each variable that has a rate the variables of its stage values.
#[derive(Default)]
pub struct Stages {
    points: &'static [f64],
    values: HashMap<u32, Vec<u32>>,
}

impl Stages {
    /// Lagrange's basis polynomial for one of the `nodes`, at `x`.
    fn basis(nodes: &[f64], node: f64, x: f64) -> f64 {
        nodes.iter().filter(|&&other| other != node).map(|other| (x - other) / (node - other)).product()
    }

    /// Radau's rule is exact for a basis polynomial, and so is Gauss's with three points.
    fn weight(&self, stage: usize) -> f64 {
        let offset = 0.15f64.sqrt();
        let gauss = [(0.5 - offset, 5.0), (0.5, 8.0), (0.5 + offset, 5.0)];
        gauss.iter().map(|&(x, weight)| weight / 18.0 * Self::basis(self.points, self.points[stage], x)).sum()
    }

    /// h times the slope of a variable's polynomial at a stage: Σₖ Lₖ′(c) (Xₖ − prev(x)), over the nodes 0, c₁ … cₛ.
    fn slope(&self, variable: u32, stage: usize) -> Expr {
        let (nodes, at) = ([&[0.0], self.points].concat(), self.points[stage]);
        let derivative = |node: f64| {
            let without = |left_out: f64| {
                let rest: Vec<f64> = nodes.iter().copied().filter(|&other| other != left_out).collect();
                Self::basis(&rest, node, at) / (node - left_out)
            };
            nodes.iter().copied().filter(|&other| other != node).map(without).sum::<f64>()
        };
        let terms = self.points.iter().zip(&self.values[&variable]).flat_map(|(&point, &index)| {
            let weight = derivative(point);
            [
                (weight, Expr::Variable { index, back: 0 }),
                (-weight, Expr::Variable { index: variable, back: 1 }),
            ]
        });
        Expr::Sum(terms.collect())
    }

    /// An expression at a stage. A variable with no rate moves in a straight line, and a signal keeps its earlier value.
    fn at(&self, stage: usize, expr: &Expr, first_signal: u32) -> Expr {
        let share = self.points[stage];
        expr.substituted(&|index, back| {
            let [now, before] = [back, back + 1].map(|back| Expr::Variable { index, back });
            match self.values.get(&index) {
                Some(values) if back == 0 => Expr::Variable { index: values[stage], back },
                _ if index >= first_signal => before,
                _ if share == 1.0 => now,
                _ => Expr::Sum(vec![(share, now), (1.0 - share, before)]),
            }
        })
    }
}

impl Builder<'_> {
    /// A variable that the plant file has declared, by a name that stands at this `span`.
    pub(super) fn declared(&self, name: &str, span: std::ops::Range<usize>) -> Checked<usize> {
        self.scope.variables.get(name).copied().ok_or_else(|| {
            let known = self.scope.variables.keys().map(String::as_str);
            Mistake::unknown(span, "variable", name, known, "declare it under [variables] or [streams]")
        })
    }

    /// After all other variables.
    pub fn declare_stages(&mut self, root: Item) -> Checked<Stages> {
        let read = |item: Item| {
            let points = item.count(100)?.checked_sub(2).and_then(|place| POINTS.get(place));
            points.ok_or_else(|| item.mistake("`stages` is out of range", "give 2, 3, 4 or 5"))
        };
        let points = root.get("timing").and_then(|timing| timing.get("stages")).map(read).transpose()?;
        let mut stages = Stages { points: points.unwrap_or(&POINTS[USUAL_STAGES - 2]), ..Stages::default() };
        for entry in root.section("rates")? {
            let state = self.declared(entry.key, entry.key_span())?;
            if root.get("signals").is_some_and(|signals| signals.get(entry.key).is_some()) {
                let cause = format!("`{}` is a signal, and so has no rate", entry.key);
                return Err(Mistake::new(entry.key_span(), cause, "make it a variable with a sensor"));
            } else if self
                .model
                .equations
                .iter()
                .any(|row| row.origin == Origin::Drift && row.name == entry.key)
            {
                let cause = format!("`{}` has both a `drift` and a rate", entry.key);
                return Err(Mistake::new(
                    entry.key_span(),
                    cause,
                    "remove the `drift`, and give the rate a `sigma`",
                ));
            } else if self.model.variables.len() + stages.points.len() > limits::VARIABLES {
                return Err(Self::too_many(entry, "variables", limits::VARIABLES));
            }
            self.model.variables[state].is_level = true;
            let Variable { guess, initial, .. } = self.model.variables[state];
            let first = self.model.variables.len() as u32;
            self.model.variables.extend((1..stages.points.len()).map(|stage| Variable {
                // No name in a plant file has a tab.
                name: format!("{}\t{stage}", entry.key),
                guess: guess.or(initial.map(|prior| prior.value)),
                is_level: true,
                stage_of: Some(entry.key.into()),
                ..Variable::default()
            }));
            let hidden = first..self.model.variables.len() as u32;
            self.model.stage_values += hidden.len();
            stages.values.insert(state as u32, hidden.chain([state as u32]).collect());
        }
        Ok(stages)
    }

    pub fn rates(&mut self, root: Item, stages: &Stages) -> Checked<()> {
        let first_signal = (self.model.named_variables() - root.section("signals")?.count()) as u32;
        for entry in root.section("rates")? {
            let (mut text, mut per, mut sigma) = (entry, SECOND, None);
            if entry.is_table() {
                text = entry
                    .with_keys(&["text", "per", "sigma", "when"])?
                    .require("text", "\"(u - y) / 180\"")?;
                per = entry.optional("per", Item::time_unit)?.unwrap_or(per);
                sigma = entry.optional("sigma", Item::positive)?;
            }
            let rate = text.number().map(Expr::Number).or_else(|_| self.parsed(text, Scope::rate))?;
            let (state, last) = (self.scope.variables[entry.key] as u32, stages.points.len() - 1);
            let step = self.model.timing.period as f64 / per as f64;
            let rates: Vec<Expr> = (0..=last).map(|stage| stages.at(stage, &rate, first_signal)).collect();

            let change = (1.0, Expr::Variable { index: state, back: 0 }.change(1.0));
            let integral = (0..=last).map(|stage| (-step * stages.weight(stage), rates[stage].clone()));
            let form = self.form(&Expr::Sum(integral.chain([change]).collect()), entry)?;
            let noise = self.own_noise(sigma.map(|sigma| sigma * step.sqrt()));
            self.add_equation(entry.key, Origin::Rate, form, noise, entry);

            let residual = |stage| {
                Expr::Sum(vec![(1.0, stages.slope(state, stage)), (-step, Expr::clone(&rates[stage]))])
            };
            for stage in 0..last {
                let form =
                    self.form(&Expr::Sum(vec![(1.0, residual(stage)), (-1.0, residual(last))]), entry)?;
                self.add_equation(entry.key, Origin::Stage(stage as u8), form, Vec::new(), entry);
            }
        }
        Ok(())
    }
}
