//! A window's ticks as one problem, for plants that a pass of the filter would not solve exactly.
//!
//! ```text
//! minimise Σₖ χ²(xₖ, xₖ₋₁, …) over every tick k at once, as one tick of the plant unrolled
//! ```

use super::{Estimate, Failure, Filter, Gain, LastingErrors, Layout, Propagation};
use crate::model::Row;
use nalgebra::DMatrix;
use std::sync::Arc;

/// What a window keeps of a tick.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Tick {
    pub readings: Vec<f64>,
    pub sigmas: Vec<f64>,
    /// The filter's values, or the last window's, from which a nonlinear search starts.
    pub values: Vec<f64>,
}

pub struct Batch {
    pub ticks: usize,
    /// For each of its channels, the tick and the plant's channel.
    pub channels: Vec<(usize, usize)>,
    layout: Arc<Layout>,
    equations: Vec<(usize, usize)>,
    filter: Filter,
}

impl Batch {
    pub fn new(plant: &Layout, ticks: usize) -> Result<Self, Failure> {
        let (unrolled, count) = (plant.model.unrolled(ticks), plant.model.variables.len());
        let (sensors, sources) = (plant.model.sensors.len(), &unrolled.equations);
        let tested = |number: usize| {
            plant
                .tested_equations
                .binary_search(&sources[number].0)
                .ok()
                .map(|k| (sources[number].1, sensors + k))
        };
        let mut layout =
            Layout::new(Arc::new(unrolled.model))?.testing_equations(|number| tested(number).is_some());
        let channels = (0..ticks * sensors).map(|place| (place / sensors, place % sensors));
        let channels =
            channels.chain(layout.tested_equations.iter().filter_map(|&number| tested(number))).collect();
        let last = |(number, lag): (usize, u32)| {
            (ticks - 1).checked_sub(lag as usize).map_or(ticks * count, |t| t * count + number)
        };
        layout.reported =
            plant.model.variables.iter().map(|v| v.lag).enumerate().map(|v| last(v) as u32).collect();
        let layout = Arc::new(layout);
        Ok(Self {
            ticks,
            channels,
            filter: Filter::new(layout.clone()),
            layout,
            equations: unrolled.equations,
        })
    }

    /// The sigmas that a gain of this batch really has, where some errors last from tick to tick.
    pub fn true_sigmas(&self, plant: &Layout, gain: &Gain, lasting: &LastingErrors) -> Vec<f64> {
        if lasting.is_empty() {
            return gain.sigmas.clone();
        }
        let mut weights = vec![DMatrix::zeros(gain.sigmas.len(), plant.channels()); self.ticks];
        for variable in (0..gain.sigmas.len()).filter(|&variable| !gain.sigmas[variable].is_nan()) {
            let of_channels = self.channels.iter().zip(gain.weights_of(variable).unwrap_or_default());
            for ((&(tick, row), weight), _) in of_channels.zip(&gain.uses).filter(|&(_, &is_used)| is_used) {
                weights[tick][(variable, row)] = weight;
            }
        }
        Propagation::true_sigmas_of_batch(plant, &gain.sigmas, &weights, lasting)
    }

    /// Each variable at each tick, in an estimate that a gain of this batch has just made.
    pub fn values(&self, gain: &Gain, estimate: &Estimate) -> Vec<f64> {
        let mut values = Vec::new();
        gain.slot_values(&self.layout, &[], estimate, &mut values);
        values
    }

    /// Puts such an estimate in the place of the filter's values, so that the next search starts nearer its end.
    pub fn improve_starts<'a>(
        &self,
        plant: &Layout,
        gain: &Gain,
        estimate: &Estimate,
        ticks: impl Iterator<Item = &'a mut Tick>,
    ) {
        let Some((stage, _)) = gain.sparse() else { return };
        let variables = &plant.model.variables;
        for (now, tick) in ticks.enumerate() {
            for (number, (variable, value)) in variables.iter().zip(&mut tick.values).enumerate() {
                let slot = now.checked_sub(variable.lag as usize).map(|tick| tick * variables.len() + number);
                if let Some(slot) = slot.filter(|&slot| stage.knows(slot)) {
                    *value = estimate.solution.columns[slot];
                }
            }
        }
    }

    fn readings_and_sigmas(&self, ticks: &[&Tick]) -> (Vec<f64>, Vec<f64>) {
        let readings = self.channels.iter().map(|&(tick, channel)| ticks[tick].readings[channel]).collect();
        let mut sigmas: Vec<f64> =
            self.channels.iter().map(|&(tick, channel)| ticks[tick].sigmas[channel]).collect();
        for (sensor, sigma) in self.layout.model.sensors.iter().zip(&mut sigmas) {
            if sensor.form.terms.is_empty() {
                *sigma = f64::INFINITY;
            }
        }
        (readings, sigmas)
    }

    /// Fits the ticks on the tangent of an `earlier` fit of them, if that had the same rows.
    pub fn solve_again(&self, earlier: &Gain, ticks: &[Tick], estimate: &mut Estimate) -> Option<Gain> {
        let (readings, sigmas) = self.readings_and_sigmas(&ticks.iter().collect::<Vec<_>>());
        let gain = earlier.reweighed(self.filter.state().setup(&sigmas))?;
        gain.apply(&[], &readings, estimate);
        Some(gain)
    }

    pub fn solve<'a>(
        &mut self,
        plant: &Layout,
        ticks: impl Iterator<Item = &'a Tick>,
        estimate: &mut Estimate,
    ) -> Result<Arc<Gain>, Failure> {
        let (variables, sensors) = (&plant.model.variables, plant.model.sensors.len());
        let (ticks, mut start): (Vec<&Tick>, _) = (ticks.collect(), vec![f64::NAN; self.layout.slots]);
        let (readings, sigmas) = self.readings_and_sigmas(&ticks);
        let starting_ticks = if plant.is_nonlinear { &ticks[..] } else { &[] };
        for (now, tick) in starting_ticks.iter().enumerate() {
            for (number, (variable, &value)) in
                variables.iter().zip(&tick.values).enumerate().filter(|(_, (_, v))| !v.is_nan())
            {
                // A value also stands in for earlier ticks that had none, and for those still to come.
                let then = now.saturating_sub(variable.lag as usize);
                let (earlier, later) =
                    start[..self.ticks * variables.len()].split_at_mut(then * variables.len());
                for cell in
                    later[number..].iter_mut().step_by(variables.len()).take(1 + variable.lag as usize)
                {
                    *cell = value;
                }
                let earlier = earlier.iter_mut().skip(number).step_by(variables.len()).rev();
                for cell in earlier.take_while(|cell| cell.is_nan()) {
                    *cell = value;
                }
            }
        }
        start[self.ticks * variables.len()] = 0.0;
        self.filter.start_from(start);
        let fitted = self.filter.fit(&readings, &sigmas, estimate);
        fitted.and_then(|gain| gain.keep_in_bounds(estimate).map(|_| gain)).map_err(|failure| {
            let original = |row| match row {
                Row::Equation(number) => Row::Equation(self.equations[number].0),
                Row::Sensor(number) => Row::Sensor(number % sensors),
            };
            failure.renumbered(original, |variable| variable % variables.len())
        })
    }
}
