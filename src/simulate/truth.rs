//! A plant's true values: they wander about an operating point, and obey the equations.

use super::Noise;
use super::pull::Pull;
use super::rest::{at_rest, operating_point};
use crate::estimate::{Failure, Layout};
use crate::model::{Term, limits};
use std::sync::Arc;

/// Targets wander by this share of their size, with a time constant of this many ticks.
const WANDER: f64 = 0.06;
const WANDER_TICKS: f64 = 40.0;
/// The past gives way by this share of its slack, and only if the equations leave no other way.
const SETTLED: f64 = 1e-6;

pub struct Truth {
    layout: Arc<Layout>,
    operating_point: Vec<f64>,
    sizes: Vec<f64>,
    slack: Vec<f64>,
    swing: Vec<f64>,
    /// Two low-pass stages of white noise for each variable, scaled to end with unit variance.
    wander: Vec<[f64; 2]>,
    steady: Pull,
    step: Option<Pull>,
    age: u32,
    slots: Vec<f64>,
}

impl Truth {
    pub fn new(layout: Arc<Layout>, noise: &mut Noise) -> Result<Self, Failure> {
        let (operating_point, sizes) = operating_point(&layout)?;
        let (model, steady) =
            (layout.model.linearised(&operating_point).map_err(|_| Failure::OutOfRange)?, at_rest(&layout)?);
        let mut slack = sizes.clone();
        let mut swing: Vec<f64> = slack.iter().map(|size| WANDER * size).collect();

        // A level moves only as fast as its flows allow, and steers them gently.
        let mut pace = vec![0.0f64; slack.len()];
        for equation in model.equations.iter().filter(|equation| equation.form.reach() > 0) {
            let terms = &equation.form.terms;
            let is_level = |term: &&Term| model.is_level(term);
            let rates = terms.iter().filter(|term| !is_level(term));
            let push =
                rates.map(|term| term.coefficient.abs() * slack[term.variable as usize]).fold(0.0, f64::max);
            for term in terms.iter().filter(is_level).filter(|term| term.back == 0) {
                pace[term.variable as usize] =
                    pace[term.variable as usize].max(push / term.coefficient.abs());
            }
        }
        for (variable, pace) in pace.into_iter().enumerate().filter(|(_, pace)| *pace > 0.0) {
            (slack[variable], swing[variable]) = (5.0 * pace, (2.0 * swing[variable]).min(2.0 * pace));
        }
        let wander = slack.iter().map(|_| [noise.draw(), 0.0]).collect();
        Ok(Self {
            operating_point,
            sizes,
            slack,
            swing,
            wander,
            steady,
            step: None,
            age: 0,
            slots: vec![f64::NAN; layout.slots],
            layout,
        })
    }

    /// The next tick's slots. Those from before the first tick are NaN.
    pub fn next(&mut self, noise: &mut Noise) -> Result<Vec<f64>, Failure> {
        let wanted = self.targets(noise)?;
        let (layout, model, age) = (&*self.layout, &*self.layout.model, self.age);
        for &slot in layout.carried.iter().rev() {
            self.slots[slot as usize + 1] = self.slots[slot as usize];
        }
        let step = match &mut self.step {
            Some(step) if age > layout.settled => step,
            step => {
                let rows = layout.equations.iter().filter(|(_, reach)| *reach <= age).map(|&(number, _)| {
                    (number, model.equations[number].form.renamed(|term| (layout.slot_of(term, 0), 0)))
                });
                step.insert(Pull::new(
                    model,
                    layout.variables.iter().map(|&variable| variable as usize).collect(),
                    rows,
                )?)
            }
        };
        let newest = |number: usize| layout.slot(number as u32, layout.youngest(number));
        for (number, variable) in model.variables.iter().enumerate() {
            let prior = if layout.youngest(number) == age { variable.initial } else { None };
            self.slots[newest(number)] =
                prior.map_or(f64::NAN, |prior| prior.value + prior.sigma * noise.draw());
        }
        let pulls =
            self.slots.iter().zip(&layout.variables).map(|(&value, &variable)| match variable as usize {
                variable if value.is_nan() => (wanted[variable], self.slack[variable]),
                variable => (value, SETTLED * self.slack[variable].min(self.sizes[variable])),
            });
        let (targets, slack): (Vec<f64>, Vec<f64>) = pulls.unzip();
        let values =
            step.solve(&targets, &slack, &(0..model.noises).map(|_| noise.draw()).collect::<Vec<_>>())?;
        for slot in (0..model.variables.len()).filter(|&number| layout.youngest(number) <= age).map(newest) {
            if values[slot].is_nan() || values[slot].abs() > limits::MAGNITUDE {
                return Err(Failure::OutOfRange);
            }
            self.slots[slot] = values[slot];
        }
        self.age = (layout.settled + 1).min(age + 1);
        Ok(self.slots.clone())
    }

    /// A steady state near the operating point.
    fn targets(&mut self, noise: &mut Noise) -> Result<Vec<f64>, Failure> {
        let rate = 1.0 / WANDER_TICKS;
        for [first, second] in &mut self.wander {
            *first += 2.0 * rate.sqrt() * noise.draw() - rate * *first;
            *second += rate * (*first - *second);
        }
        let offsets = self.wander.iter().zip(&self.swing).map(|(wander, swing)| swing * wander[1]);
        let targets: Vec<f64> =
            offsets.zip(&self.operating_point).map(|(offset, value)| value + offset).collect();
        self.steady.solve(&targets, &self.sizes, &vec![0.0; self.layout.model.noises])
    }
}
