//! A plant's history, in blocks that can each be fitted alone.

use super::thinning::RecordedTick;
use super::thinning::Thinning;
use crate::estimate::{Batch, Estimate, Gain, Layout, Tick};
use crate::ingest::Readings;
use crate::model::{
    Angles, Covariate, Equation, Form, LineUp, Model, Nanos, Origin, Range, RowId, Sensor, SensorId, Term,
    Variable,
};
use crate::statistics::median;
use anyhow::{Result, anyhow, ensure};
use foldhash::HashMap;
use std::cell::RefCell;
use std::sync::Arc;

/// A dynamic plant is fitted this many ticks at a time, or fewer if it is large.
const BLOCK: usize = 100;
const LEAST_SAMPLED_BLOCKS: usize = 8;

/// A record keeps runs of this many ticks, and this many readings in all.
const KEPT_RUN: i64 = 2_048;
const KEPT_READINGS: usize = 4_000_000;
/// The sigmas take many passes, so they come from a sample of it.
const SAMPLE_RUN: i64 = 200;
const SAMPLE_TICKS: usize = 20_000;
/// That of a nonlinear plant has this many rows in all, as their tangents are kept.
const TANGENT_ROWS: usize = 60_000;
/// A sigma that seems this much smaller than the file's is that of readings which are not independent.
const LEAST_FACTOR: f64 = 1e-4;
const RESOLUTION_TICKS: usize = 2_000;

pub struct Record {
    /// The plant, with each equation's own noise moved to its channel so that it can be scaled. Each of the
    /// noises that make up a matrix block's `q` is a variable, with an equation of its own that it is zero.
    pub(super) layout: Arc<Layout>,
    slack: Vec<f64>,
    /// The plant as it was, and for each of those further equations, its noise there.
    pub(super) plant: Model,
    pub(super) shared_noises: Vec<u32>,
    line_up: LineUp,
    angles: Angles,
    thinning: Thinning,
    /// How many ticks it was given.
    pub given: usize,
    pub(super) ticks: Vec<RecordedTick>,
    pub(super) spikes: Vec<Spike>,
    /// What has been taken off each channel's readings, in the plant file's sigmas.
    offsets: Vec<f64>,
    /// If only some sensors are to be learnt, those.
    pub(super) only: Vec<SensorId>,
    /// No channel's sigma is learnt below this share of the plant file's.
    pub(super) least_factors: Vec<f64>,
    /// A nonlinear block's first fit, by the place of its first tick. Other sigmas move its tangent little. A block
    /// whose search has failed has none, and stays out, so that every pass judges the same blocks.
    tangents: RefCell<HashMap<usize, Option<Arc<Gain>>>>,
}

/// A block, and its fit.
pub struct Fitted<'a> {
    pub ticks: &'a [Tick],
    pub gain: &'a Gain,
    pub estimate: &'a Estimate,
    pub batch: &'a Batch,
}

impl Fitted<'_> {
    /// Each variable at each tick, in an estimate that this block's gain has made.
    pub fn values_of(&self, estimate: &Estimate) -> Vec<f64> {
        self.batch.values(self.gain, estimate)
    }
}

/// A block that stands for `weight` blocks.
pub struct SampledBlock {
    pub ticks: std::ops::Range<usize>,
    pub weight: f64,
}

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
                let variable = plant.variables.len()
                    + shared_noises.iter().take_while(|&&shared| shared != noise).count();
                model.equations[number].form.terms.push(Term::new(variable, 0, weight));
            }
        }
        let sigmas: Vec<f64> = model
            .equations
            .iter()
            .map(|equation| equation.noise.first().map_or(0.0, |&(_, weight)| weight))
            .collect();
        let is_tested = |number: usize| {
            plant.equations.get(number).is_none_or(|equation| equation.origin != Origin::Matrix)
        };
        let tested = model.equations.iter_mut().enumerate().filter(|(number, _)| is_tested(*number));
        for noise in tested.flat_map(|(_, equation)| &mut equation.noise) {
            noise.1 = 0.0;
        }
        for variable in &mut model.variables {
            (variable.min, variable.max) = (None, None);
        }
        let layout = Layout::new(Arc::new(model))
            .map_err(|failure| anyhow!(failure.describe(plant)))?
            .testing_equations(is_tested);
        let slack = layout.tested_equations.iter().map(|&number| sigmas[number]).collect();
        Ok(Self {
            thinning: Thinning::new(KEPT_RUN, KEPT_READINGS / layout.channels()),
            given: 0,
            only: Vec::new(),
            least_factors: vec![LEAST_FACTOR; layout.channels()],
            offsets: vec![0.0; layout.channels()],
            layout: Arc::new(layout),
            slack,
            plant: plant.clone(),
            shared_noises,
            line_up: LineUp::new(plant),
            angles: Angles::new(plant),
            ticks: Vec::new(),
            spikes: Vec::new(),
            tangents: RefCell::default(),
        })
    }

    /// Leaves all but these sensors as the plant file has them. With none, everything is learnt.
    pub fn learn_only(&mut self, sensors: Vec<SensorId>) {
        if !sensors.is_empty() {
            self.plant.coefficients.clear();
        }
        self.only = sensors;
    }

    /// Whether a channel is to stay as the plant file has it.
    pub(super) fn is_fixed(&self, channel: usize) -> bool {
        !self.only.is_empty() && !self.only.contains(&SensorId(channel))
    }

    /// Takes the offsets that the plant file has learnt off the channels that stay as they are.
    pub(super) fn take_off_fixed_offsets(&mut self) {
        let offset = |row: RowId| match self.layout.learnt(row) {
            Some(learnt) if self.is_fixed(row.0) => learnt.offset,
            _ => 0.0,
        };
        self.take_off(&self.layout.all_rows().map(offset).collect::<Vec<_>>());
    }

    pub fn add_tick(&mut self, time: Nanos, given: Readings) {
        self.line_up.advance(&self.plant, given.values);
        let mut readings = Vec::with_capacity(self.layout.channels());
        for (number, (sensor, &value)) in self.plant.sensors.iter().zip(given.values).enumerate() {
            let is_repeat = given.is_held.get(number) == Some(&true) && !sensor.is_signal;
            let is_lined_out = self.line_up.sensors_out.binary_search(&SensorId(number)).is_ok();
            let is_out_of_range = sensor.range.is_some_and(|(low, high)| value < low || value > high);
            readings.push(if is_repeat || is_lined_out || is_out_of_range { f64::NAN } else { value });
        }
        self.angles.unwrap(&self.plant, &mut readings, |_| true);
        for equation in &self.layout.tested_equations {
            let is_lined_out = self.line_up.equations_out.binary_search(equation).is_ok();
            readings.push(if is_lined_out { f64::NAN } else { 0.0 });
        }
        self.given += 1;
        let number = time / self.plant.timing.period;
        self.thinning.push(&mut self.ticks, RecordedTick { number, readings });
    }

    /// After the last tick, moves each delayed sensor's readings to the ticks that use them.
    pub fn apply_delays(&mut self) {
        for (channel, sensor) in self.plant.sensors.iter().enumerate() {
            if sensor.delay == 0 {
                continue;
            }
            for at in (0..self.ticks.len()).rev() {
                let sent_at = self.ticks[at].number - i64::from(sensor.delay);
                let before = &self.ticks[at.saturating_sub(sensor.delay as usize)..at];
                let sent = before.iter().find(|tick| tick.number == sent_at);
                self.ticks[at].readings[channel] = sent.map_or(f64::NAN, |tick| tick.readings[channel]);
            }
        }
    }

    fn sample_size(&self) -> usize {
        if self.layout.is_nonlinear {
            (TANGENT_ROWS / self.layout.channels()).max(8 * SAMPLE_RUN as usize)
        } else {
            SAMPLE_TICKS
        }
    }

    /// A record of the same plant with other ticks.
    pub(super) fn with_ticks(&self, ticks: Vec<RecordedTick>) -> Result<Self> {
        Ok(Self {
            ticks,
            least_factors: self.least_factors.clone(),
            only: self.only.clone(),
            ..Self::new(&self.plant)?
        })
    }

    pub fn copy(&self) -> Result<Self> {
        self.with_ticks(self.ticks.clone())
    }

    /// A copy, which is shorter if this one is long.
    pub(super) fn sample(&self) -> Result<Self> {
        let (mut thinning, mut ticks) = (Thinning::new(SAMPLE_RUN, self.sample_size()), Vec::new());
        for tick in &self.ticks {
            thinning.push(&mut ticks, tick.clone());
        }
        self.with_ticks(ticks)
    }

    /// Takes the same plant with other coefficients.
    pub(super) fn set_plant(&mut self, plant: &Model) -> Result<()> {
        let other = Self::new(plant)?;
        ensure!(
            other.layout.tested_equations == self.layout.tested_equations,
            "the fitted coefficients make one equation a repeat of the others; fit fewer of them"
        );
        (self.layout, self.plant, self.tangents) = (other.layout, other.plant, other.tangents);
        Ok(())
    }

    /// The sensors' readings at a tick, before any delay.
    pub(super) fn readings_as_sent(&self, place: usize) -> Vec<f64> {
        let reading = |(channel, sensor): (usize, &Sensor)| {
            let used_at = self.ticks[place].number + i64::from(sensor.delay);
            let mut later = self.ticks[place..].iter().take(sensor.delay as usize + 1);
            later.find(|tick| tick.number == used_at).map_or(f64::NAN, |tick| tick.readings[channel])
        };
        self.plant.sensors.iter().enumerate().map(reading).collect()
    }

    /// Of each sensor that has readings. An angle has no ends.
    pub(super) fn ranges(&self) -> Vec<Option<Range>> {
        let range = |channel: usize| {
            self.plant.sensors[channel].turn.is_none().then_some(Range {
                low: self.readings(channel).reduce(f64::min)?,
                high: self.readings(channel).reduce(f64::max)?,
            })
        };
        (0..self.plant.sensors.len()).map(range).collect()
    }

    /// Its value at a tick, by the readings as they came. It is NaN where that is not known.
    pub(super) fn covariate(&self, covariate: Covariate, place: usize) -> f64 {
        let reading = |sensor: SensorId, place: usize| {
            let reading = self.ticks[place].readings[sensor.0];
            reading + self.offsets[sensor.0] * self.sigma(sensor.0, reading)
        };
        let follows = place > 0 && self.ticks[place - 1].number + 1 == self.ticks[place].number;
        let before = |sensor| if follows { reading(sensor, place - 1) } else { f64::NAN };
        covariate.value(self.time_at(place), |sensor| reading(sensor, place), before)
    }

    pub(super) fn time_at(&self, place: usize) -> Nanos {
        self.ticks[place].number * self.plant.timing.period
    }

    pub(super) fn readings(&self, channel: usize) -> impl Iterator<Item = f64> {
        self.ticks.iter().map(move |tick| tick.readings[channel]).filter(|reading| !reading.is_nan())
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

    /// The median of its size.
    pub(super) fn typical_reading(&self, channel: usize) -> f64 {
        median(self.readings(channel).map(f64::abs).collect()).unwrap_or(0.0)
    }

    /// The last digit of a sensor's readings as they came: the largest power of ten that they are all multiples of. A
    /// historian may store no more than single precision.
    pub(super) fn resolution(&self, channel: usize) -> f64 {
        let readings: Vec<f64> = self.readings(channel).take(RESOLUTION_TICKS).collect();
        let divides = |step: &f64| {
            readings.iter().all(|reading| (reading / step - (reading / step).round()).abs() < 1e-3)
        };
        let of_digits = (0..10).map(|digits| 10f64.powi(-digits)).find(divides).unwrap_or(0.0);
        of_digits.max(f64::from(f32::EPSILON) * self.typical_reading(channel))
    }

    /// Notes the least factor on each channel's sigma. Rounding leaves an error of the last digit / √12, however well
    /// the readings agree.
    pub(super) fn note_least_factors(&mut self) {
        let least = |channel: usize| {
            let is_sensor = channel < self.plant.sensors.len();
            let rounding = if is_sensor { self.resolution(channel) / 12f64.sqrt() } else { 0.0 };
            if rounding > 0.0 {
                (rounding / self.typical_sigma(channel)).clamp(LEAST_FACTOR, 1.0)
            } else {
                LEAST_FACTOR
            }
        };
        self.least_factors = (0..self.layout.channels()).map(least).collect();
    }

    pub(super) fn typical_sigma(&self, channel: usize) -> f64 {
        self.sigma(channel, self.typical_reading(channel))
    }

    pub(super) fn mean_sigma(&self, channel: usize) -> f64 {
        let sigmas = self.readings(channel).map(|reading| self.sigma(channel, reading));
        crate::statistics::mean(sigmas).unwrap_or_else(|| self.sigma(channel, 0.0))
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
            match blocks.last_mut().filter(|block| tick.number - self.ticks[block.start].number < length) {
                Some(block) => block.end = at + 1,
                None => blocks.push(at..at + 1),
            }
        }
        blocks
    }

    /// Blocks from all over the record, with about this many ticks of each channel. So a block that has a rare reading
    /// is more likely to be among them.
    pub(super) fn sampled_blocks(&self, ticks: usize) -> Vec<SampledBlock> {
        let (blocks, wanted) =
            (self.blocks(), (ticks / self.block_length()).max(LEAST_SAMPLED_BLOCKS) as f64);
        let channels = 0..self.layout.channels();
        let has = |block: &std::ops::Range<usize>, channel: usize| {
            self.ticks[block.clone()].iter().any(|tick| !tick.readings[channel].is_nan())
        };
        let counts: Vec<usize> = channels
            .clone()
            .map(|channel| blocks.iter().filter(|block| has(block, channel)).count())
            .collect();
        let sampled = |ticks: std::ops::Range<usize>| {
            let rarest = channels
                .clone()
                .filter(|&channel| has(&ticks, channel))
                .map(|channel| counts[channel])
                .min()?;
            let chance = (wanted / rarest as f64).min(1.0);
            // By a hash, so that the choice does not beat with the days.
            let draw = crate::estimate::scrambled(ticks.start as u64) as f64 / u64::MAX as f64;
            (draw <= chance).then(|| SampledBlock { ticks, weight: chance.recip() })
        };
        blocks.into_iter().filter_map(sampled).collect()
    }

    /// Fits the blocks of these ticks, with each channel's sigma times its factor.
    pub(super) fn fit_blocks(
        &self,
        blocks: impl Iterator<Item = std::ops::Range<usize>>,
        factors: &[f64],
        each: impl FnMut(usize, Fitted),
    ) {
        self.fit(blocks.map(|block| self.block(block, factors)), each);
    }

    /// A block's ticks, with its gaps and its end filled out by empty ones.
    pub(super) fn block(&self, range: std::ops::Range<usize>, factors: &[f64]) -> (usize, Vec<Tick>) {
        let place = range.start;
        let nothing: Vec<f64> = (0..factors.len())
            .map(|channel| if channel < self.layout.model.sensors.len() { f64::NAN } else { 0.0 })
            .collect();
        let (first, mut present) = (self.ticks[range.start].number, self.ticks[range].iter().peekable());
        let ticks = (first..first + self.block_length() as i64).map(|number| {
            present.next_if(|tick| tick.number == number).map_or(&nothing, |tick| &tick.readings)
        });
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
        let keeps_tangents = self.layout.is_nonlinear && self.ticks.len() <= self.sample_size();
        for (number, (first, ticks)) in blocks.enumerate() {
            let earlier = match tangents.get(&first) {
                Some(None) => continue,
                earlier => earlier.and_then(Option::as_ref),
            };
            if let Some(gain) = earlier.and_then(|earlier| batch.solve_again(earlier, &ticks, &mut estimate))
            {
                each(number, Fitted { ticks: &ticks, gain: &gain, estimate: &estimate, batch: &batch });
                continue;
            }
            let gain = batch.solve(&self.layout, ticks.iter(), &mut estimate).ok();
            if let Some(gain) = &gain {
                each(number, Fitted { ticks: &ticks, gain, estimate: &estimate, batch: &batch });
            }
            if keeps_tangents {
                tangents.insert(first, gain);
            }
        }
    }

    /// Takes an offset off each channel's readings, given in the plant file's sigmas.
    pub(super) fn take_off(&mut self, offsets: &[f64]) {
        let (mut ticks, mut spikes) = (std::mem::take(&mut self.ticks), std::mem::take(&mut self.spikes));
        let of_ticks = ticks.iter_mut().flat_map(|tick| tick.readings.iter_mut().enumerate());
        for (channel, reading) in
            of_ticks.chain(spikes.iter_mut().map(|spike| (spike.channel, &mut spike.reading)))
        {
            if offsets[channel] != 0.0 {
                *reading -= offsets[channel] * self.sigma(channel, *reading);
            }
        }
        (self.ticks, self.spikes) = (ticks, spikes);
        self.offsets.iter_mut().zip(offsets).for_each(|(taken, offset)| *taken += offset);
        self.tangents.take();
    }
}

/// A reading that has been taken out.
pub struct Spike {
    pub place: usize,
    pub channel: usize,
    pub reading: f64,
}
