//! Samples, which belong to no tick's readings. Each waits here for the tick that hands it on.

use super::combine::scaled;
use super::{Amendments, Reading, Refusal};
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
    /// Those of the tick that has just closed, as they came and as they were amended.
    unamended: Vec<Reading>,
    pub handed_on: Vec<Reading>,
}

impl Samples {
    pub fn new(model: &Model) -> Self {
        let sampler = |(number, sensor): (u32, &crate::model::Sensor)| {
            Some((number, Sampler { wait: sensor.sampling?.wait, conditioning: sensor.conditioning.clone() }))
        };
        let samplers = (0..).zip(&model.sensors).filter_map(sampler).collect();
        Self { samplers, waiting: BTreeMap::new(), unamended: Vec::new(), handed_on: Vec::new() }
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

    pub fn keep(&mut self, due: Nanos, sample: Reading) {
        let value = self.scaled(sample.sensor, sample.value);
        if !value.is_nan() {
            self.waiting.insert((due, sample.sensor, sample.time), value);
        }
    }

    fn scaled(&self, sensor: u32, raw: f64) -> f64 {
        let rule = self.samplers.get(&sensor).and_then(|sampler| sampler.conditioning.as_ref());
        rule.map_or(raw, |rule| scaled(rule, raw))
    }

    /// Hands on those that are due `until` a tick. One that was entered by hand is due at its own time, if that is
    /// `after` the tick before.
    pub fn hand_on(&mut self, after: Nanos, until: Nanos, amendments: &Amendments) {
        self.unamended.clear();
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= until) {
            let ((_, sensor, time), value) = entry.remove_entry();
            self.unamended.push(Reading { sensor, time, value });
        }
        let amended = |&Reading { sensor, time, value }: &Reading| {
            let entered = amendments.entered_as(sensor, time).map(|raw| self.scaled(sensor, raw));
            let value = entered.unwrap_or_else(|| amendments.of_value(sensor, time, value));
            (!value.is_nan()).then_some(Reading { sensor, time, value })
        };
        let entered = amendments.entered(after, until).filter(|reading| self.has(reading.sensor));
        self.handed_on =
            self.unamended.iter().copied().chain(entered).filter_map(|sample| amended(&sample)).collect();
    }

    /// The tick that has just closed may be given again, so its samples wait again too.
    pub fn hand_on_again(&mut self) {
        let samples = std::mem::take(&mut self.unamended);
        self.restore(&samples);
    }

    /// Live samples that are to be handed on. They have been scaled.
    pub fn restore(&mut self, samples: &[Reading]) {
        for sample in samples.iter().filter(|sample| self.samplers.contains_key(&sample.sensor)) {
            self.waiting.insert((sample.time, sample.sensor, sample.time), sample.value);
        }
    }

    pub fn waiting(&self) -> Vec<Reading> {
        self.waiting.iter().map(|(&(_, sensor, time), &value)| Reading { sensor, time, value }).collect()
    }
}
