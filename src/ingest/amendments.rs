//! What people have said that the readings should have been.
//!
//! ```text
//! amended reading = scale × reading + offset
//! ```

use super::Reading;
use crate::model::Nanos;
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub enum Amendment {
    Linear { scale: f64, offset: f64 },
    Excluded,
}

#[derive(Clone, Default)]
pub struct Amendments {
    /// By sensor, in the order in which they apply.
    spans: BTreeMap<u32, Vec<(Range<Nanos>, Amendment)>>,
    /// The readings that were entered by hand, by their time and sensor. They are as the sensor would have sent them.
    entered: BTreeMap<(Nanos, u32), f64>,
}

impl Amendments {
    pub fn add_span(&mut self, sensor: u32, times: Range<Nanos>, amendment: Amendment) {
        self.spans.entry(sensor).or_default().push((times, amendment));
    }

    pub fn enter(&mut self, reading: Reading) {
        self.entered.insert((reading.time, reading.sensor), reading.value);
    }

    pub(super) fn has_spans(&self, sensor: u32) -> bool {
        self.spans.contains_key(&sensor)
    }

    pub(super) fn is_entered(&self, sensor: u32, time: Nanos) -> bool {
        self.entered.contains_key(&(time, sensor))
    }

    pub(super) fn entered_as(&self, sensor: u32, time: Nanos) -> Option<f64> {
        self.entered.get(&(time, sensor)).copied()
    }

    /// The readings that were entered for times `after` one and up to another.
    pub(super) fn entered(&self, after: Nanos, until: Nanos) -> impl Iterator<Item = Reading> {
        let later = self.entered.range((after.saturating_add(1), 0)..);
        later
            .map(|(&(time, sensor), &value)| Reading { sensor, time, value })
            .take_while(move |reading| reading.time <= until)
    }

    /// A reading in its sensor's unit, or NaN if it is excluded. One that was entered by hand stands as it is.
    pub(super) fn of_reading(&self, sensor: u32, time: Nanos, value: f64) -> f64 {
        if self.is_entered(sensor, time) { value } else { self.of_value(sensor, time, value) }
    }

    pub(super) fn of_value(&self, sensor: u32, time: Nanos, value: f64) -> f64 {
        let amended = self.at(sensor, time).fold(value, |value, amendment| match amendment {
            Amendment::Linear { scale, offset } => scale * value + offset,
            Amendment::Excluded => f64::NAN,
        });
        super::check_value(amended).unwrap_or(f64::NAN)
    }

    pub(super) fn excludes(&self, sensor: u32, time: Nanos) -> bool {
        self.at(sensor, time).any(|amendment| amendment == Amendment::Excluded)
    }

    fn at(&self, sensor: u32, time: Nanos) -> impl Iterator<Item = Amendment> {
        let spans = self.spans.get(&sensor).into_iter().flatten();
        spans.filter(move |(times, _)| times.contains(&time)).map(|&(_, amendment)| amendment)
    }

    pub(super) fn apply_to(&self, run: &mut [Reading]) {
        for reading in run {
            reading.value = self.of_reading(reading.sensor, reading.time, reading.value);
        }
    }
}
