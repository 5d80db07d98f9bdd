//! Plausible readings for any plant, with faults on request.

mod fault;
mod pull;
mod rest;
mod samplers;
mod transmitters;
mod truth;

pub use fault::Fault;
pub use rest::operating_point;

use crate::estimate::{Failure, Layout};
use crate::model::{Model, Nanos, Scratch, wrapped};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use samplers::Samplers;
use std::collections::VecDeque;
use std::sync::Arc;
use transmitters::Transmitters;
use truth::Truth;

/// Seeded draws from the standard normal distribution.
pub struct Noise(Xoshiro256PlusPlus);

impl Noise {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn draw(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }
}

/// One tick of a simulated plant.
#[derive(Debug, Clone, Default)]
pub struct Sample {
    pub truth: Vec<f64>,
    /// NaN where a sensor gives none.
    pub readings: Vec<f64>,
    /// The same as the instruments send them: before `scale` and `offset`, and as a totaliser's count.
    pub sent: Vec<f64>,
}

pub struct Simulator {
    layout: Arc<Layout>,
    truth: Truth,
    noise: Noise,
    /// Each sensor's standing error, in its accuracy.
    standing: Vec<f64>,
    faults: Vec<Fault>,
    samplers: Samplers,
    transmitters: Transmitters,
    /// The first tick's time, by which samples are taken.
    pub start: Nanos,
    tick: u64,
    /// The slots of this tick and of those to come: a lagged input is decided only later.
    ahead: VecDeque<Vec<f64>>,
    sample: Sample,
}

/// An error of sigma 1 for each sensor, with the plant file's correlations.
fn unit_errors(model: &Model, noise: &mut Noise) -> Vec<f64> {
    let mut errors: Vec<f64> = model.sensors.iter().map(|_| noise.draw()).collect();
    for group in &model.correlated {
        let blended = &group.factor * nalgebra::DVector::from_fn(group.factor.ncols(), |_, _| noise.draw());
        for (&sensor, &error) in group.members.iter().zip(&blended) {
            errors[sensor] = error;
        }
    }
    errors
}

impl Simulator {
    pub fn new(layout: Arc<Layout>, seed: u64, faults: Vec<Fault>) -> Result<Self, Failure> {
        let layout = if layout.model.has_line_ups() {
            Arc::new(Layout::new(Arc::new(layout.model.lined_up(None)))?)
        } else {
            layout
        };
        let mut noise = Noise::new(seed);
        let has_accuracy = layout.model.sensors.iter().any(|sensor| sensor.accuracy.is_some());
        let standing = if has_accuracy {
            unit_errors(&layout.model, &mut noise)
        } else {
            vec![0.0; layout.model.sensors.len()]
        };
        let mut truth = Truth::new(layout.clone(), &mut noise)?;
        let longest_lag = layout.model.variables.iter().map(|variable| variable.lag).max().unwrap_or(0);
        let ahead = (0..longest_lag).map(|_| truth.next(&mut noise)).collect::<Result<_, _>>()?;
        let samplers = Samplers::new(&layout.model);
        Ok(Self {
            standing,
            samplers,
            transmitters: Transmitters::new(&layout.model),
            start: 0,
            layout,
            truth,
            noise,
            faults,
            tick: 0,
            ahead,
            sample: Sample::default(),
        })
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.layout.model
    }

    pub fn step(&mut self) -> Result<&Sample, Failure> {
        let (layout, model) = (&*self.layout, &*self.layout.model);
        self.ahead.push_back(self.truth.next(&mut self.noise)?);
        let variables = model.variables.iter().zip(&layout.reported);
        self.sample.truth =
            variables.map(|(variable, &slot)| self.ahead[variable.lag as usize][slot as usize]).collect();

        let errors = unit_errors(model, &mut self.noise);
        let exact = model.sensors.iter().map(|sensor| {
            let slots = &self.ahead[sensor.delay as usize];
            sensor.form.value(|term| slots[layout.slot_of(term, sensor.delay)], &mut Scratch::default())
        });
        let mut exact: Vec<f64> = exact.collect();
        let time = self.start.saturating_add(model.timing.period.saturating_mul(self.tick as i64));
        self.samplers.take(model, time, &self.sample.truth, &mut exact);
        let noisy = model.sensors.iter().zip(&exact).zip(errors).zip(&self.standing);
        let mut readings: Vec<f64> = noisy
            .map(|(((sensor, &exact), error), standing)| match sensor.direct() {
                Some(variable) if sensor.is_signal => model.variables[variable].guess.unwrap_or(exact),
                _ => {
                    exact
                        + sensor.sigma.at(exact) * error
                        + sensor.accuracy.map_or(0.0, |accuracy| accuracy.at(exact) * standing)
                }
            })
            .collect();
        for fault in &self.faults {
            fault.apply(self.tick, model, &exact, &self.sample.readings, &mut readings);
        }
        for (reading, sensor) in readings.iter_mut().zip(&model.sensors) {
            *reading = sensor.turn.map_or(*reading, |turn| wrapped(*reading, turn));
        }
        model.wrap(&mut self.sample.truth);
        self.sample.truth.truncate(model.named_variables());
        self.sample.sent = self.transmitters.send(model, &readings, &exact);
        self.sample.readings = readings;
        self.ahead.pop_front();
        self.tick += 1;
        Ok(&self.sample)
    }
}
