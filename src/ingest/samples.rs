//! Samples, which belong to no tick's readings. Each waits here for the tick that hands it on.

use super::combine::scaled;
use super::{Reading, Refusal};
use crate::model::{Conditioning, Model, Nanos};
use std::collections::BTreeMap;

const MOST_WAITING: usize = 100_000;

struct Sampler {
    wait: Nanos,
    conditioning: Option<Box<Conditioning>>,
}

pub struct Samples {
    samplers: BTreeMap<u32, Sampler>,
    /// By the time from which each is handed on, its sensor and its own time.
    waiting: BTreeMap<(Nanos, u32, Nanos), f64>,
    /// Those of the tick that has just closed.
    pub handed_on: Vec<Reading>,
}

impl Samples {
    pub fn new(model: &Model) -> Self {
        let sampler = |(number, sensor): (u32, &crate::model::Sensor)| {
            Some((number, Sampler { wait: sensor.sampling?.wait, conditioning: sensor.conditioning.clone() }))
        };
        let samplers = (0..).zip(&model.sensors).filter_map(sampler).collect();
        Self { samplers, waiting: BTreeMap::new(), handed_on: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.samplers.is_empty()
    }

    pub fn has(&self, sensor: u32) -> bool {
        self.samplers.contains_key(&sensor)
    }

    /// One from a table is taken to arrive as late as it may.
    pub fn add_recorded(&mut self, sample: Reading) {
        let wait = self.samplers.get(&sample.sensor).map_or(0, |sampler| sampler.wait);
        self.keep(sample.time.saturating_add(wait), sample);
    }

    /// One that has just come goes with the next tick, unless it is of a later one. The plant's time has got to
    /// `reached`, and the ticks up to `closed` are over.
    pub fn add_live(
        &mut self,
        sample: Reading,
        closed: Option<Nanos>,
        reached: Nanos,
    ) -> Result<(), Refusal> {
        let wait = self.samplers.get(&sample.sensor).map_or(0, |sampler| sampler.wait);
        if Some(sample.time.saturating_add(wait)) <= closed {
            Err(Refusal::Overdue)
        } else if sample.time.saturating_sub(wait) > reached || self.waiting.len() >= MOST_WAITING {
            Err(Refusal::Ahead)
        } else {
            self.keep(sample.time, sample);
            Ok(())
        }
    }

    fn keep(&mut self, due: Nanos, sample: Reading) {
        let rule = self.samplers.get(&sample.sensor).and_then(|sampler| sampler.conditioning.as_ref());
        let value = rule.map_or(sample.value, |rule| scaled(rule, sample.value));
        if !value.is_nan() {
            self.waiting.insert((due, sample.sensor, sample.time), value);
        }
    }

    pub fn hand_on(&mut self, tick: Nanos) {
        self.handed_on.clear();
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= tick) {
            let ((_, sensor, time), value) = entry.remove_entry();
            self.handed_on.push(Reading { sensor, time, value });
        }
    }

    /// Live samples that are to be handed on, or handed on again. They have been scaled.
    pub fn restore(&mut self, samples: &[Reading]) {
        for sample in samples.iter().filter(|sample| self.samplers.contains_key(&sample.sensor)) {
            self.waiting.insert((sample.time, sample.sensor, sample.time), sample.value);
        }
    }

    pub fn waiting(&self) -> Vec<Reading> {
        self.waiting.iter().map(|(&(_, sensor, time), &value)| Reading { sensor, time, value }).collect()
    }
}
