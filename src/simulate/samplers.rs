//! When the laboratory takes its samples, and what they hold.

use crate::model::{Model, Nanos};

/// A composite's sums so far.
#[derive(Clone, Copy, Default)]
struct Bucket {
    weighted: f64,
    weights: f64,
}

pub struct Samplers {
    buckets: Vec<Bucket>,
}

impl Samplers {
    pub fn new(model: &Model) -> Self {
        Self {
            buckets: vec![
                Bucket::default();
                model.totals.as_ref().map_or(0, |totals| totals.composites.len())
            ],
        }
    }

    /// Makes each sample's `exact` reading NaN between its times. A composite is taken where its span ends, and a spot
    /// sample once in each `arrives_within`.
    pub fn take(&mut self, model: &Model, time: Nanos, truth: &[f64], exact: &mut [f64]) {
        let period = model.timing.period;
        for (sensor, exact) in model.sensors.iter().zip(exact.iter_mut()) {
            if sensor
                .sampling
                .is_some_and(|sampling| sampling.over.is_none() && time.rem_euclid(sampling.wait) >= period)
            {
                *exact = f64::NAN;
            }
        }
        let Some(totals) = &model.totals else { return };
        for (composite, bucket) in totals.composites.iter().zip(&mut self.buckets) {
            let weight = composite.weights.map_or(1.0, |sum| truth[totals.sums[sum].factors[0].variable.0]);
            bucket.weighted += weight * std::mem::replace(&mut exact[composite.sensor.0], f64::NAN);
            bucket.weights += weight;
            if composite.schedule.period_of(time).is_some_and(|(_, end)| end - time < period) {
                exact[composite.sensor.0] = bucket.weighted / bucket.weights;
                *bucket = Bucket::default();
            }
        }
    }
}
