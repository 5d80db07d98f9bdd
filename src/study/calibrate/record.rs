//! A plant's history, in blocks that can each be fitted alone.

use super::thinning::Thinning;
use crate::estimate::{Batch, Estimate, Gain, Layout, Tick};
use crate::ingest::{Cells, Ticks};
use crate::model::{Equation, Form, LineUp, Model, Nanos, Origin, Row, SensorId, Term, Variable};
use anyhow::{Result, anyhow};
use foldhash::HashMap;
use std::cell::RefCell;
use std::sync::Arc;

/// A dynamic plant is fitted this many ticks at a time, or fewer if it is large.
const BLOCK: usize = 100;
/// A reading is a spike beyond this many of its normalized correction's usual spreads.
const SPIKE: f64 = 5.0;

/// A record keeps runs of so many ticks, and so many readings in all.
const KEPT_RUN: i64 = 2_048;
const KEPT_READINGS: usize = 4_000_000;
/// The sigmas take many passes, so they come from a sample of it.
const SAMPLE_RUN: i64 = 200;
const SAMPLE_TICKS: usize = 20_000;
/// That of a nonlinear plant has so many rows in all, as their tangents are kept.
const TANGENT_ROWS: usize = 60_000;

pub struct Record {
    /// The plant, with each equation's own noise moved to its channel so that it can be scaled. Each of the
    /// noises that make up a matrix block's `q` is a variable, with an equation of its own that it is zero.
    pub(super) layout: Arc<Layout>,
    slack: Vec<f64>,
    /// The plant as it was, and for each of those further equations, its noise there.
    pub(super) plant: Model,
    pub(super) shared_noises: Vec<u32>,
    assembler: Ticks,
    line_up: LineUp,
    thinning: Thinning,
    /// How many ticks it was given.
    pub given: usize,
    /// Each tick's number, and a reading for each channel, as it is used after any delay.
    pub(super) ticks: Vec<(i64, Vec<f64>)>,
    /// The readings that were taken out as spikes: the tick's place, the channel and the reading.
    spikes: Vec<(usize, usize, f64)>,
    /// A nonlinear block's first fit, by the place of its first tick. Other sigmas move its tangent little.
    tangents: RefCell<HashMap<usize, Arc<Gain>>>,
}

/// A block's ticks, its fit, and the tick and channel of each of that fit's channels.
pub type Fitted<'a> = (&'a [Tick], &'a Gain, &'a Estimate, &'a [(usize, usize)]);

impl Record {
    pub fn new(plant: &Model) -> Result<Self> {
        let (mut model, mut shared_noises) = (plant.clone(), Vec::new());
        for number in
            (0..plant.equations.len()).filter(|&number| plant.equations[number].origin == Origin::Matrix)
        {
            for (noise, weight) in std::mem::take(&mut model.equations[number].noise) {
                if !shared_noises.contains(&noise) {
                    shared_noises.push(noise);
                    let form = Form::new(vec![Term::new(model.variables.len(), 0, 1.0)], 0.0);
                    model.equations.push(Equation {
                        form,
                        noise: vec![(noise, 1.0)],
                        ..plant.equations[number].clone()
                    });
                    model.variables.push(Variable { name: format!("noise {noise}"), ..Variable::default() });
                }
                let variable =
                    plant.variables.len() + shared_noises.iter().take_while(|&&own| own != noise).count();
                model.equations[number].form.terms.push(Term::new(variable, 0, weight));
            }
        }
        let sigmas: Vec<f64> =
            model.equations.iter().map(|own| own.noise.first().map_or(0.0, |noise| noise.1)).collect();
        let is_probed =
            |number: usize| plant.equations.get(number).is_none_or(|own| own.origin != Origin::Matrix);
        let probed = model.equations.iter_mut().enumerate().filter(|(number, _)| is_probed(*number));
        for noise in probed.flat_map(|(_, equation)| &mut equation.noise) {
            noise.1 = 0.0;
        }
        for variable in &mut model.variables {
            (variable.min, variable.max) = (None, None);
        }
        let layout = Layout::new(Arc::new(model))
            .map_err(|failure| anyhow!(failure.describe(plant)))?
            .probing(is_probed);
        let slack = layout.probes.iter().map(|&number| sigmas[number]).collect();
        Ok(Self {
            thinning: Thinning::new(KEPT_RUN, KEPT_READINGS / layout.channels()),
            given: 0,
            layout: Arc::new(layout),
            slack,
            plant: plant.clone(),
            shared_noises,
            assembler: Ticks::new(plant),
            line_up: LineUp::new(plant),
            ticks: Vec::new(),
            spikes: Vec::new(),
            tangents: RefCell::default(),
        })
    }

    pub fn add_row(&mut self, time: Nanos, cells: &Cells) {
        let _ = self.assembler.add(time, cells);
        self.assembler.advance(time);
        self.take(false);
    }

    pub fn finish(&mut self) {
        self.take(true);
        for (sensor, delay) in self
            .layout
            .model
            .sensors
            .iter()
            .map(|sensor| sensor.delay as usize)
            .enumerate()
            .filter(|own| own.1 > 0)
        {
            for at in (0..self.ticks.len()).rev() {
                let earlier = self.ticks[at.saturating_sub(delay)..at]
                    .iter()
                    .find(|tick| tick.0 + delay as i64 == self.ticks[at].0);
                self.ticks[at].1[sensor] = earlier.map_or(f64::NAN, |tick| tick.1[sensor]);
            }
        }
    }

    fn take(&mut self, all: bool) {
        while let Some((time, readings)) =
            if all { self.assembler.close_first() } else { self.assembler.next_complete() }
        {
            self.line_up.advance(&self.plant, readings.values);
            let equation = |number| {
                if self.line_up.equations_out.binary_search(number).is_ok() { f64::NAN } else { 0.0 }
            };
            let ranges =
                self.layout.model.sensors.iter().map(|sensor| sensor.range.unwrap_or((f64::MIN, f64::MAX)));
            let fresh =
                readings.values.iter().zip(ranges).enumerate().map(|(sensor, (&value, (low, high)))| {
                    let is_repeat =
                        readings.is_held.get(sensor) == Some(&true) && !self.plant.sensors[sensor].is_signal;
                    if is_repeat
                        || self.line_up.sensors_out.binary_search(&SensorId(sensor)).is_ok()
                        || value < low
                        || value > high
                    {
                        f64::NAN
                    } else {
                        value
                    }
                });
            self.given += 1;
            self.thinning.push(
                &mut self.ticks,
                (
                    time / self.layout.model.timing.period,
                    fresh.chain(self.layout.probes.iter().map(equation)).collect(),
                ),
            );
        }
    }

    fn sample_size(&self) -> usize {
        if self.layout.is_curved {
            (TANGENT_ROWS / self.layout.channels()).max(8 * SAMPLE_RUN as usize)
        } else {
            SAMPLE_TICKS
        }
    }

    /// A shorter record, if this one is long.
    pub(super) fn sample(&self) -> Option<Self> {
        let mut sample = Self::new(&self.plant).ok().filter(|_| self.ticks.len() > self.sample_size())?;
        let mut thinning = Thinning::new(SAMPLE_RUN, self.sample_size());
        for tick in &self.ticks {
            thinning.push(&mut sample.ticks, tick.clone());
        }
        Some(sample)
    }

    pub fn kept(&self) -> usize {
        self.ticks.len()
    }

    pub(super) fn is_noisy(&self, channel: usize) -> bool {
        self.sigma(channel, 0.0) > 0.0
    }

    /// By the plant file.
    pub(super) fn sigma(&self, channel: usize, reading: f64) -> f64 {
        let sensors = &self.layout.model.sensors;
        match sensors.get(channel) {
            _ if reading.is_nan() => f64::INFINITY,
            Some(sensor) => sensor.sigma.at(reading),
            None => self.slack[channel - sensors.len()],
        }
    }

    pub(super) fn typical_sigma(&self, channel: usize) -> f64 {
        let sizes = self.ticks.iter().map(|tick| tick.1[channel].abs()).filter(|size| !size.is_nan());
        self.sigma(channel, median(sizes.collect()).unwrap_or(0.0))
    }

    pub(super) fn tick(&self, readings: &[f64], factors: &[f64]) -> Tick {
        let sigmas = readings
            .iter()
            .zip(factors)
            .enumerate()
            .map(|(channel, (&reading, factor))| factor * self.sigma(channel, reading));
        Tick { readings: readings.to_vec(), sigmas: sigmas.collect(), values: Vec::new() }
    }

    pub(super) fn block_length(&self) -> usize {
        let shortest = 4 * (self.layout.settled as usize + 1);
        if self.layout.carried.is_empty() { 1 } else { (50_000 / self.layout.slots).min(BLOCK).max(shortest) }
    }

    /// Runs of ticks as ranges; each lies within one block's length.
    pub(super) fn blocks(&self) -> Vec<std::ops::Range<usize>> {
        let (length, mut blocks) = (self.block_length() as i64, Vec::<std::ops::Range<usize>>::new());
        for (at, tick) in self.ticks.iter().enumerate() {
            match blocks.last_mut().filter(|block| tick.0 - self.ticks[block.start].0 < length) {
                Some(block) => block.end = at + 1,
                None => blocks.push(at..at + 1),
            }
        }
        blocks
    }

    /// A block's ticks, with its gaps and its end filled out by empty ones.
    pub(super) fn block(&self, range: std::ops::Range<usize>, factors: &[f64]) -> (usize, Vec<Tick>) {
        let place = range.start;
        let nothing: Vec<f64> = (0..factors.len())
            .map(|channel| if channel < self.layout.model.sensors.len() { f64::NAN } else { 0.0 })
            .collect();
        let (first, mut present) = (self.ticks[range.start].0, self.ticks[range].iter().peekable());
        let ticks = (first..first + self.block_length() as i64)
            .map(|number| present.next_if(|tick| tick.0 == number).map_or(&nothing, |tick| &tick.1));
        (place, ticks.map(|readings| self.tick(readings, factors)).collect())
    }

    /// Fits each block, given the place of its first tick. Those that cannot be solved say nothing.
    pub(super) fn fit(
        &self,
        blocks: impl Iterator<Item = (usize, Vec<Tick>)>,
        mut each: impl FnMut(usize, Fitted),
    ) {
        let Ok(mut batch) = Batch::new(&self.layout, self.block_length()) else { return };
        let (mut estimate, mut tangents) = (Estimate::default(), self.tangents.borrow_mut());
        let keeps_tangents = self.layout.is_curved && self.ticks.len() <= self.sample_size();
        for (number, (first, ticks)) in blocks.enumerate() {
            let earlier = tangents.get(&first);
            if let Some(gain) = earlier.and_then(|earlier| batch.solve_again(earlier, &ticks, &mut estimate))
            {
                each(number, (&ticks, &gain, &estimate, &batch.channels));
            } else if let Ok(gain) = batch.solve(&self.layout, ticks.iter(), &mut estimate) {
                each(number, (&ticks, &gain, &estimate, &batch.channels));
                if keeps_tangents {
                    tangents.insert(first, gain);
                }
            }
        }
    }

    /// Takes each channel's mean correction off its readings. Returns these, in the plant file's sigmas,
    /// each with the share of it that the checks cannot place.
    pub(super) fn centre(&mut self, factors: &[f64]) -> Vec<(f64, f64)> {
        let mut sums = vec![(0.0, 0.0, 0.0); factors.len()];
        self.fit(
            self.blocks().into_iter().map(|block| self.block(block, factors)),
            |_, (ticks, gain, estimate, channels)| {
                for (own, &(tick, channel)) in
                    channels.iter().enumerate().filter(|own| gain.score_sigmas[own.0] > 0.0)
                {
                    let (sigma, sum) = (ticks[tick].sigmas[channel], &mut sums[channel]);
                    *sum = (
                        sum.0 + estimate.corrections[own] / sigma,
                        sum.1 + (sigma * gain.score_sigmas[own]).powi(2),
                        sum.2 + 1.0,
                    );
                }
            },
        );
        let offset = |(channel, (corrections, checked, count)): (usize, (f64, f64, f64))| {
            let can_stand = match self.layout.row_of(channel) {
                Row::Sensor(_) => true,
                Row::Equation(number) => {
                    matches!(self.layout.model.equations[number].origin, Origin::Balance | Origin::Text)
                }
            };
            if can_stand && count > 0.0 && self.is_noisy(channel) {
                (factors[channel] * corrections / count, (1.0 - checked / count).max(0.0))
            } else {
                (0.0, 0.0)
            }
        };
        let offsets: Vec<(f64, f64)> = sums.into_iter().enumerate().map(offset).collect();
        let mut ticks = std::mem::take(&mut self.ticks);
        for (_, readings) in &mut ticks {
            for (channel, (reading, offset)) in
                readings.iter_mut().zip(&offsets).enumerate().filter(|own| own.1.1.0 != 0.0)
            {
                *reading -= offset.0 * self.sigma(channel, *reading);
            }
        }
        self.ticks = ticks;
        let centred = |&(place, channel, reading): &(usize, usize, f64)| {
            (place, channel, reading - offsets[channel].0 * self.sigma(channel, reading))
        };
        self.spikes = self.spikes.iter().map(centred).collect();
        offsets
    }

    pub(super) fn restore_spikes(&mut self) {
        for (place, channel, reading) in self.spikes.drain(..) {
            self.ticks[place].1[channel] = reading;
        }
    }

    /// Takes out the worst spike of each block until none is left, and returns their number.
    pub(super) fn drop_spikes(&mut self, factors: &[f64]) -> usize {
        let (mut blocks, sensors, mut dropped) = (self.blocks(), self.layout.model.sensors.len(), 0);
        let mut sizes = vec![Vec::new(); factors.len()];
        let normalized = |(_, gain, estimate, channels): Fitted| -> Vec<(usize, usize, f64)> {
            let checked = channels
                .iter()
                .enumerate()
                .filter(|(own, (_, channel))| *channel < sensors && gain.score_sigmas[*own] > 0.0);
            checked
                .map(|(own, &(tick, channel))| {
                    (tick, channel, (estimate.scores[own] / gain.score_sigmas[own]).abs())
                })
                .collect()
        };
        let sample = blocks
            .iter()
            .step_by(1 + self.ticks.len() / 2000)
            .map(|block| self.block(block.clone(), factors));
        self.fit(sample, |_, fitted| {
            for (_, channel, size) in normalized(fitted) {
                sizes[channel].push(size);
            }
        });
        let limits: Vec<f64> =
            sizes.into_iter().map(|sizes| SPIKE * (1.4826 * median(sizes).unwrap_or(0.0)).max(1.0)).collect();
        for _ in 0..4 + self.block_length() / 5 {
            let mut spikes = Vec::new();
            self.fit(blocks.iter().map(|block| self.block(block.clone(), factors)), |number, fitted| {
                let out: Vec<_> =
                    normalized(fitted).into_iter().filter(|own| own.2 > limits[own.1]).collect();
                let worst = out.iter().map(|own| own.2).fold(0.0, f64::max);
                spikes.extend(
                    out.into_iter()
                        .filter(|own| own.2 >= worst * (1.0 - 1e-6))
                        .map(|own| (number, own.0, own.1)),
                );
            });
            for &(number, offset, channel) in &spikes {
                let wanted = self.ticks[blocks[number].start].0 + offset as i64;
                for place in blocks[number].clone() {
                    let (number, readings) = &mut self.ticks[place];
                    if *number == wanted {
                        self.spikes.push((
                            place,
                            channel,
                            std::mem::replace(&mut readings[channel], f64::NAN),
                        ));
                    }
                }
            }
            spikes.dedup_by_key(|spike| spike.0);
            dropped += spikes.len();
            blocks = spikes.iter().map(|spike| blocks[spike.0].clone()).collect();
        }
        dropped
    }
}

pub fn median(mut numbers: Vec<f64>) -> Option<f64> {
    let middle = numbers.len() / 2;
    (!numbers.is_empty()).then(|| *numbers.select_nth_unstable_by(middle, f64::total_cmp).1)
}
