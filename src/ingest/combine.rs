//! From what a sensor sent in one tick to the one reading that the tick uses.

use super::Reading;
use crate::model::{Combine, Conditioning, Model, Nanos};

/// One tick's readings: NaN for a sensor with none.
#[derive(Clone, Copy)]
pub struct Readings<'a> {
    pub values: &'a [f64],
    /// Which of them only repeat an earlier one. It is empty if none does.
    pub is_held: &'a [bool],
}

impl<'a> From<&'a [f64]> for Readings<'a> {
    fn from(values: &'a [f64]) -> Self {
        Self { values, is_held: &[] }
    }
}

pub struct Combiner {
    /// The time and the value of the last reading of each sensor that needs it; NaN after a bad one.
    pub(super) lasts: Vec<(Nanos, f64)>,
    /// For each sensor, its conditioning unless that changes nothing.
    rules: Vec<Option<Box<Conditioning>>>,

    takes_last: Vec<bool>,

    values: Vec<f64>,

    is_held: Vec<bool>,

    pub duplicates: Vec<Reading>,
}

impl Combiner {
    pub fn new(model: &Model) -> Self {
        // A level counts as it stands at the tick; a rate counts by its mean over the period.
        let is_level = |sensor: &crate::model::Sensor| {
            sensor.form.terms.iter().any(|term| model.variables[term.variable as usize].is_level)
        };
        Self {
            lasts: vec![(0, f64::NAN); model.sensors.len()],
            rules: model.sensors.iter().map(|sensor| sensor.conditioning.clone()).collect(),
            takes_last: model.sensors.iter().map(is_level).collect(),
            values: Vec::new(),
            is_held: Vec::new(),
            duplicates: Vec::new(),
        }
    }

    pub fn readings(&self) -> Readings<'_> {
        Readings { values: &self.values, is_held: &self.is_held }
    }

    /// The result does not depend on the order in which the readings came.
    pub fn combine(&mut self, tick: Nanos, period: Nanos, readings: &mut Vec<Reading>) {
        if !readings.is_sorted_by(|a, b| (a.sensor, a.time) < (b.sensor, b.time)) {
            readings.sort_by_key(|reading| (reading.sensor, reading.time));
            readings.dedup_by(|later, first| {
                let is_repeat = (later.sensor, later.time) == (first.sensor, first.time);
                self.duplicates.extend(is_repeat.then_some(*later));
                is_repeat
            });
        }
        self.values.clear();
        self.values.resize(self.rules.len(), f64::NAN);
        for run in readings.chunk_by_mut(|a, b| a.sensor == b.sensor) {
            let sensor = run[0].sensor as usize;
            let usual = if self.takes_last[sensor] { Combine::Last } else { Combine::Mean };
            self.values[sensor] = match (&self.rules[sensor], &*run) {
                (None, [only]) => only.value,
                (None, _) => combined(usual, run),
                (Some(rule), _) => conditioned(rule, usual, run, &mut self.lasts[sensor], period),
            };
        }
        self.is_held.clear();
        for (sensor, (rule, &(time, last))) in self.rules.iter().zip(&self.lasts).enumerate() {
            if rule.as_ref().is_some_and(|rule| rule.hold.is_some_and(|hold| tick - time <= hold))
                && self.values[sensor].is_nan()
                && !last.is_nan()
            {
                self.is_held.resize(self.rules.len(), false);
                (self.values[sensor], self.is_held[sensor]) = (last, true);
            }
        }
    }
}

fn combined(how: Combine, run: &[Reading]) -> f64 {
    let mut values = run.iter().map(|reading| reading.value).filter(|value| !value.is_nan());
    match how {
        Combine::Mean => values.clone().sum::<f64>() / values.count() as f64,
        Combine::Sum => values.reduce(|a, b| a + b).unwrap_or(f64::NAN),
        Combine::Min => values.fold(f64::NAN, f64::min),
        Combine::Max => values.fold(f64::NAN, f64::max),
        Combine::Last => values.next_back().unwrap_or(f64::NAN),
    }
}

fn conditioned(
    rule: &Conditioning,
    usual: Combine,
    run: &mut [Reading],
    last: &mut (Nanos, f64),
    period: Nanos,
) -> f64 {
    run.iter_mut()
        .filter(|reading| rule.missing.contains(&reading.value))
        .for_each(|reading| reading.value = f64::NAN);
    let value = match rule.totaliser {
        None => {
            run.iter_mut().for_each(|reading| reading.value = rule.scale * reading.value + rule.offset);
            *last = (run[run.len() - 1].time, run[run.len() - 1].value);
            combined(rule.combine.unwrap_or(usual), run)
        }
        Some(totaliser) => {
            let (mut counted, mut over) = (0.0, 0);
            for reading in run.iter().filter(|reading| !reading.value.is_nan()) {
                let (since, before) = std::mem::replace(last, (reading.time, reading.value));
                // A fall from the top tenth to the bottom tenth is a rollover; any other is a reset.
                let wraps = totaliser.rollover.filter(|top| before > 0.9 * top && reading.value < 0.1 * top);
                let rise = reading.value - before + wraps.unwrap_or(0.0);
                // A count over a longer gap is no measure of this tick.
                if rise >= 0.0 && (1..=period + period / 2).contains(&(reading.time - since)) {
                    (counted, over) = (counted + rise, over + (reading.time - since));
                }
            }
            rule.scale * counted * totaliser.per as f64 / over as f64 + rule.offset
        }
    };
    super::check_value(value).unwrap_or(f64::NAN)
}
