//! How samples enter a tick.

use super::Ledger;
use super::spots::Expected;
use crate::diagnose::Health;
use crate::ingest::Reading;
use crate::model::{DAY, Model, Nanos, Origin, Sensor, SensorId};

impl Ledger {
    /// Files the samples that have come, and returns the new ones. Like any other reading, a sample is not used if it
    /// is out of its `range`, or its sensor out of service.
    pub fn receive(&mut self, model: &Model, samples: &[Reading], health: &Health) -> Vec<(SensorId, f64)> {
        let mut arrivals = Vec::new();
        for sample in samples {
            let sensor = SensorId(sample.sensor as usize);
            let is_usable =
                model.sensors[sensor].range.is_none_or(|(low, high)| (low..=high).contains(&sample.value))
                    && !health.sensors[sensor].is_out_of_service;
            if !is_usable || self.results.insert(sensor, sample.time, sample.value) {
                arrivals.push((sensor, sample.value));
                self.is_revised |= is_usable;
            }
        }
        arrivals
    }

    /// The samples that the tick at this time fits like readings, each as `(sensor, reading, sigma)`.
    ///
    /// Those are the spot samples that tell more of a drifting variable than the filter knows. One goes in once it can
    /// no longer be corrected, with the doubt that its age gives it.
    pub fn samples_due(&self, model: &Model, now: Nanos) -> Vec<(SensorId, f64, f64)> {
        let mut due = Vec::new();
        for (part, memory) in self.parts.iter().zip(&self.memories) {
            for (spot, &id) in part.spots.iter().enumerate() {
                let (sensor, expected) = (&model.sensors[id], memory.spots.latest(spot));
                let latest = now.saturating_sub(sensor.sampling.map_or(0, |sampling| sampling.wait));
                if let Some((time, reading)) =
                    self.results.of(id, latest.saturating_sub(model.timing.period - 1)..=latest).next_back()
                    && let Some(forecast) = carried_forward(model, sensor, reading, now - time, expected)
                    && expected.is_none_or(|expected| forecast.variance < expected.variance)
                {
                    let accuracy = sensor.accuracy.map_or(0.0, |accuracy| accuracy.at(reading));
                    due.push((id, forecast.reading, forecast.variance.sqrt().hypot(accuracy)));
                }
            }
        }
        due
    }
}

struct Forecast {
    reading: f64,
    variance: f64,
}

/// What a sample of this `age` would read now, if its variable drifts.
fn carried_forward(
    model: &Model,
    sensor: &Sensor,
    reading: f64,
    age: Nanos,
    expected: Option<&Expected>,
) -> Option<Forecast> {
    if sensor.form.nonlinear.is_some() {
        return None;
    }
    let variable = sensor.direct()?;
    let (name, slope) = (&model.variables[variable].name, sensor.form.terms[0].coefficient);
    let drift =
        model.equations.iter().find(|equation| equation.origin == Origin::Drift && equation.name == *name)?;
    let drifted = (slope * drift.sigma()).powi(2) * age as f64 / model.timing.period as f64;
    let mut forecast = Forecast { reading, variance: sensor.sigma.at(reading).powi(2) + drifted };
    if let Some((rate, sigma)) = expected.and_then(|expected| expected.rate) {
        let per_rate = slope * age as f64 / DAY as f64;
        forecast.reading += per_rate * rate;
        forecast.variance += (per_rate * sigma).powi(2);
    }
    Some(forecast)
}
