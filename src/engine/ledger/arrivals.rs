//! How samples enter a tick.

use super::Ledger;
use crate::diagnose::Health;
use crate::engine::Report;
use crate::ingest::Reading;
use crate::model::{By, DAY, Model, Nanos, Origin, Sensor, SensorId, VariableId};

impl Ledger {
    /// Files the samples that have come, and shows each new one as its sensor's reading. Like any other reading, it is
    /// not used if it is out of its `range`, or its sensor out of service.
    pub fn receive(
        &mut self,
        model: &Model,
        samples: &[Reading],
        health: &Health,
        readings: &mut By<SensorId, f64>,
    ) {
        for sample in samples {
            let sensor = SensorId(sample.sensor as usize);
            let is_usable =
                model.sensors[sensor].range.is_none_or(|(low, high)| (low..=high).contains(&sample.value))
                    && health.records.get(sensor).is_none_or(|record| !record.is_out_of_service);
            if !is_usable || self.results.insert(sensor, sample.time, sample.value) {
                readings[sensor] = sample.value;
                self.is_revised |= is_usable;
            }
        }
    }

    /// Keeps the samples out of the tick's fit, but for a spot sample that tells more of a drifting variable than the
    /// filter knows. That goes in once it can no longer be corrected, with the doubt that its age gives it.
    ///
    /// `report` has this tick's time and readings, and the last one's values.
    pub fn offer_samples(&self, model: &Model, report: &mut Report, sigmas: &mut By<SensorId, f64>) {
        for (part, memory) in self.parts.iter().zip(&self.memories) {
            for &sensor in part.spots.iter().chain(&part.composite_sensors) {
                sigmas[sensor] = f64::INFINITY;
            }
            for (spot, &sensor) in part.spots.iter().enumerate() {
                let wait = model.sensors[sensor].sampling.map_or(0, |sampling| sampling.wait);
                let latest = report.time.saturating_sub(wait);
                let due = self
                    .results
                    .of(sensor, latest.saturating_sub(model.timing.period - 1)..=latest)
                    .next_back();
                if let Some((time, reading)) = due
                    && let Some(now) =
                        carried_forward(model, &model.sensors[sensor], reading, report.time - time, report)
                    && now.variance < memory.spots.latest_variance(spot)
                {
                    let accuracy =
                        model.sensors[sensor].accuracy.map_or(0.0, |accuracy| accuracy.at(reading));
                    (report.readings[sensor], sigmas[sensor]) =
                        (now.reading, now.variance.sqrt().hypot(accuracy));
                }
            }
        }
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
    report: &Report,
) -> Option<Forecast> {
    if sensor.form.nonlinear.is_some() {
        return None;
    }
    let variable = VariableId(sensor.direct()?);
    let (name, slope) = (&model.variables[variable].name, sensor.form.terms[0].coefficient);
    let drift =
        model.equations.iter().find(|equation| equation.origin == Origin::Drift && equation.name == *name)?;
    let drifted = (slope * drift.sigma()).powi(2) * age as f64 / model.timing.period as f64;
    let mut forecast = Forecast { reading, variance: sensor.sigma.at(reading).powi(2) + drifted };
    if let Some(rate) = model.rate_of(variable)
        && !report.values[rate].is_nan()
    {
        let per_rate = slope * age as f64 / DAY as f64;
        forecast.reading += per_rate * report.values[rate];
        forecast.variance += (per_rate * report.sigmas[rate]).powi(2);
    }
    Some(forecast)
}
