//! One tick as a sparse system: the prior from earlier ticks, the equations and the readings.
//!
//! This is the singular-system filter. For E X(k) = F X(k−1) + w and y = H X(k) + v, its rows are:
//!
//! ```text
//! prior       K X(k−1)            + L e₁ = x̂        P(k−1) = L Lᵀ
//! equations   E X(k) − F X(k−1)   + N e₂ = 0        Q = N Nᵀ
//! readings    H X(k)              + e₃   = y        R = cov(e₃)
//! ```
//!
//! `fit` finds the smallest noises e that make them hold. Where K = I and the inverses exist, eliminating
//! X(k−1) gives the Riccati update of Maquin's (110), with W = (Q + F P(k−1) Fᵀ)⁻¹:
//!
//! ```text
//! P(k) = (Eᵀ W E + Hᵀ R⁻¹ H)⁻¹        X̂(k) = P(k) (Eᵀ W F X̂(k−1) + Hᵀ R⁻¹ y)
//! ```
//!
//! `Spread::after` is that P(k), as a root. We take no inverse, so Q, R and P may be singular, and K leaves out
//! what is not known at all. `tests/recursion.rs` compares the two.

use super::fit::{Elimination, Entry, Errors, Fit, LANES, Plan, Solution, Sums, System};
use super::lists::{Lists, dot};
use super::spread::Known;
use super::{Estimate, Failure, Layout, Situation};
use crate::model::Form;
use std::ops::Range;
use std::sync::Arc;

/// Serves every tick that differs from its own only in the readings and their sigmas.
pub struct Stage {
    pub plan: Arc<Plan>,
    pub known: Known,
    /// Whether each variable can be known. Empty if the situation asks for no results.
    pub observable: Vec<bool>,
    pub errors: Errors,
    pub unobservable: Vec<u32>,
    origin: Vec<f64>,
    rows: Rows,
}

/// The rows themselves, and what is needed to fill in their right-hand side and read them back.
pub struct Rows {
    pub system: System,
    /// The right-hand side with no prior and no readings. The prior's rows come first.
    constants: Vec<f64>,
    /// The channels in use, and their rows.
    sensors: Vec<u32>,
    sensor_rows: Vec<u32>,
    /// The errors of the correlated sensors in use, as sums of columns.
    correlated: Vec<u32>,
    correlated_errors: Lists<(u32, f64)>,
    noises: usize,
    /// The prior's noises, if it is exact. They have no sigma.
    exact: Range<usize>,
}

impl Rows {
    pub fn new(layout: &Layout, situation: &Situation) -> Self {
        let (model, slots, age) = (&*layout.model, layout.slots, situation.age);
        let most = situation.spread.sigmas.len() + model.equations.len() + model.sensors.len();
        let mut system =
            System { unknowns: slots, sigmas: Vec::new(), rows: Lists::with_capacity(most, 4 * most) };
        let mut constants = Vec::with_capacity(most);
        // A nonlinear plant is solved for the step from the tangent's point.
        let from = |slot: usize| situation.tangent.map_or(0.0, |tangent| tangent.point[slot]);
        // Writes a row's terms and returns its right-hand side, or NaN if it sits out.
        let terms = |number: usize, form: &'_ Form, delay: u32, row: &mut Vec<Entry>| {
            row.clear();
            if let Some(tangent) = situation.tangent {
                row.extend(&tangent.slopes[number]);
                return -tangent.values[number];
            }
            row.extend(
                form.terms.iter().map(|term| Entry::new(layout.slot_of(term, delay), term.coefficient)),
            );
            -form.constant
        };
        // The first noises are the sensors' own; all that follow have unit variance.
        let mut next = slots + layout.channels();
        let mut allot = |count: usize| {
            next += count;
            next - count
        };

        let (spread, mut row) = (situation.spread, Vec::new());
        let first = allot(spread.sigmas.len());
        let is_exact = spread.sigmas.iter().all(|&sigma| sigma == 0.0);
        let exact = first - slots..first - slots + if is_exact { spread.sigmas.len() } else { 0 };
        for ((known, root), &size) in spread.known.iter().zip(spread.root().iter()).zip(&spread.sigmas) {
            constants
                .push(-known.iter().map(|&(slot, weight)| weight * from(slot as usize + 1)).sum::<f64>());
            let known = known.iter().map(|&(slot, weight)| Entry::new(slot as usize + 1, weight));
            let root = root.iter().map(|&(noise, value)| Entry {
                column: first as u32 + noise,
                value,
                size: size.max(value.abs()),
            });
            system.rows.push(known.chain(root));
        }
        for (number, variable) in model.variables.iter().enumerate().filter(|_| situation.has_priors) {
            if let Some(prior) = variable.initial.filter(|_| age == layout.youngest(number)) {
                system.rows.push([
                    Entry::new(layout.slot(number as u32, age), 1.0),
                    Entry::new(allot(1), prior.sigma),
                ]);
                constants.push(prior.value - from(layout.slot(number as u32, age)));
            }
        }
        let (mut sensors, mut sensor_rows, mut probes) = (
            Vec::with_capacity(layout.channels()),
            Vec::with_capacity(layout.channels()),
            layout.probes.iter().zip(model.sensors.len()..).peekable(),
        );
        let first = allot(model.noises);
        for &(number, reach) in &layout.equations {
            let channel = probes.next_if(|probe| *probe.0 == number).map(|probe| probe.1);
            if reach > age || channel.is_some_and(|channel| situation.sigmas[channel].is_infinite()) {
                continue;
            }
            let equation = &model.equations[number];
            let side = terms(number, &equation.form, 0, &mut row);
            if side.is_nan() {
                continue;
            }
            if let Some(channel) = channel {
                row.push(Entry::new(slots + channel, 1.0));
                sensors.push(channel as u32);
                sensor_rows.push(constants.len() as u32);
            }
            let noises = equation.noise.iter().filter(|noise| noise.1 != 0.0);
            row.extend(noises.map(|&(noise, weight)| Entry::new(first + noise as usize, weight)));
            row.sort_unstable_by_key(|entry| entry.column);
            system.rows.push(row.drain(..));
            constants.push(side);
        }
        let firsts: Vec<usize> = model.correlated.iter().map(|group| allot(group.factor.ncols())).collect();
        let (mut correlated, mut correlated_errors) = (Vec::new(), Lists::default());
        for (number, sensor) in model.sensors.iter().enumerate() {
            let sigma = situation.sigmas[number];
            if sigma.is_infinite() || layout.sensor_reach[number] > age {
                continue;
            }
            let side = terms(model.equations.len() + number, &sensor.form, sensor.delay, &mut row);
            if side.is_nan() {
                continue;
            }
            row.push(Entry {
                size: situation.tangent.map_or(1.0, |_| super::tangent::LOOSENESS),
                ..Entry::new(slots + number, 1.0)
            });
            if let Some((group, place)) = layout.correlated[number] {
                let (shares, start) =
                    (model.correlated[group as usize].factor.row(place as usize), row.len());
                let shares = shares.iter().enumerate().filter(|share| *share.1 != 0.0);
                row.extend(
                    shares.map(|(noise, share)| Entry::new(firsts[group as usize] + noise, sigma * share)),
                );
                correlated.push(number as u32);
                correlated_errors.push(row[start..].iter().map(|entry| (entry.column, entry.value)));
            }
            system.rows.push(row.drain(..));
            constants.push(side);
            sensors.push(number as u32);
            sensor_rows.push(constants.len() as u32 - 1);
        }
        let noises = allot(0) - slots;
        let mut rows =
            Self { system, constants, sensors, sensor_rows, correlated, correlated_errors, noises, exact };
        rows.system.sigmas = rows.noise_sigmas(situation.sigmas);
        rows
    }

    /// A correlated sensor's own noise has no sigma: it is there to be scored.
    fn noise_sigmas(&self, sigmas: &[f64]) -> Vec<f64> {
        let mut all = vec![1.0; self.noises];
        all[..sigmas.len()].fill(0.0);
        all[self.exact.clone()].fill(0.0);
        for &sensor in &self.sensors {
            all[sensor as usize] = sigmas[sensor as usize];
        }
        for &sensor in &self.correlated {
            all[sensor as usize] = 0.0;
        }
        all
    }
}

impl Stage {
    pub fn new(layout: &Layout, situation: &Situation, like: Option<&Self>) -> Result<Self, Failure> {
        let mut rows = Rows::new(layout, situation);
        let (system, slots) = (std::mem::take(&mut rows.system), layout.slots);
        let elimination = Elimination::new(&system)?;
        let errors = Errors::new(&system, &elimination)?;
        let (origin, unobservable) =
            situation.tangent.map(|t| (t.point.clone(), t.unobservable.clone())).unwrap_or_default();
        let count = layout.reported.len();
        let (mut observable, mut targets) = (Vec::with_capacity(count), Sums::with_capacity(count, count));
        for &slot in layout.reported.iter().filter(|_| situation.reports) {
            let (unbounded, noise) = errors.of(slot as usize);
            let is_known = unbounded.is_empty() && unobservable.binary_search(&slot).is_err();
            let noise = if is_known { noise } else { &[] };
            observable.push(is_known);
            targets.push(noise.iter().map(|entry| (entry.column - slots as u32, entry.value)));
        }
        let known = Known::new(layout, &errors, &unobservable, system.columns())?;
        let plan = Arc::new(Plan::new(&system, elimination, targets, like.map(|stage| &*stage.plan))?);
        Ok(Self { plan, known, observable, errors, unobservable, origin, rows })
    }

    pub fn knows(&self, slot: usize) -> bool {
        self.errors.of(slot).0.is_empty() && self.unobservable.binary_search(&(slot as u32)).is_err()
    }

    pub fn sensors(&self) -> &[u32] {
        &self.rows.sensors
    }

    /// A slot's sigma before any check has narrowed it.
    pub fn sigma_before(&self, fit: &Fit, slot: usize) -> f64 {
        self.errors
            .of(slot)
            .1
            .iter()
            .map(|entry| (entry.value * fit.sigma(entry.column)).powi(2))
            .sum::<f64>()
            .sqrt()
    }

    /// Whether a stage made for the sigmas `own` also serves `other`.
    pub fn serves(&self, own: &[f64], other: &[f64]) -> bool {
        own.iter().zip(other).all(|(own, other)| own.is_infinite() == other.is_infinite())
            && self.rows.correlated.iter().all(|&sensor| own[sensor as usize] == other[sensor as usize])
    }

    pub fn fit(&self, sigmas: &[f64]) -> Result<Fit, Failure> {
        Fit::new(self.plan.clone(), self.rows.noise_sigmas(sigmas))
    }

    pub fn fits(&self, sigmas: [&[f64]; LANES]) -> Option<Vec<Fit>> {
        Fit::side_by_side(&self.plan, sigmas.map(|own| self.rows.noise_sigmas(own)))
    }

    /// The noises of an exact prior, in its order.
    pub fn prior_noises(&self) -> Range<usize> {
        self.rows.exact.clone()
    }

    /// Solves with the plant's constants scaled by `constant`. `sides` is room to work in.
    pub fn solve(
        &self,
        fit: &Fit,
        (prior, readings): (&[f64], &[f64]),
        constant: f64,
        sides: &mut Vec<f64>,
        solution: &mut Solution,
    ) {
        sides.clear();
        sides.extend(self.rows.constants.iter().map(|side| side * constant));
        for (side, value) in sides.iter_mut().zip(prior) {
            *side += value;
        }
        let channels = self.rows.sensors.iter().zip(&self.rows.sensor_rows);
        for (&channel, &row) in channels {
            sides[row as usize] += readings[channel as usize];
        }
        fit.solve(sides, solution);
        for (step, from) in solution.columns.iter_mut().zip(&self.origin) {
            *step += constant * from;
        }
    }

    /// Reads the variables and sensors out of a solution.
    pub fn report(&self, layout: &Layout, solution: &Solution, estimate: &mut Estimate) {
        let (columns, sensors) = (&solution.columns, layout.channels());
        let values = layout.reported.iter().zip(&self.observable);
        estimate.values.clear();
        estimate
            .values
            .extend(values.map(|(&slot, &known)| if known { columns[slot as usize] } else { f64::NAN }));
        estimate.scores.clear();
        estimate.scores.extend(&solution.scores[..sensors]);
        estimate.corrections.clear();
        estimate.corrections.extend(&columns[layout.slots..][..sensors]);
        for (&sensor, error) in self.rows.correlated.iter().zip(self.rows.correlated_errors.iter()) {
            estimate.corrections[sensor as usize] = dot(error, columns);
        }
    }
}
