//! From readings back to what the instruments send: raw numbers and counts.
//!
//! ```text
//! raw = (reading − offset) / scale            count(k) = count(k−1) + raw · period / per
//! ```

use crate::model::Model;

pub struct Transmitters {
    /// By sensor, all that a totaliser has counted, and the most that this has been.
    counts: Vec<(f64, f64)>,
}

impl Transmitters {
    pub fn new(model: &Model) -> Self {
        Self { counts: vec![(0.0, 0.0); model.sensors.len()] }
    }

    /// A totaliser goes on counting the `exact` flow while it sends nothing.
    pub fn send(&mut self, model: &Model, readings: &[f64], exact: &[f64]) -> Vec<f64> {
        let mut sent = readings.to_vec();
        for (number, sensor) in model.sensors.iter().enumerate() {
            let Some(rule) = &sensor.conditioning else { continue };
            let raw = |reading: f64| (reading - rule.offset) / rule.scale;
            sent[number] = raw(readings[number]);
            let Some(totaliser) = rule.totaliser else { continue };
            let flow = [sent[number], raw(exact[number])].into_iter().find(|flow| flow.is_finite());
            let (counted, shown) = &mut self.counts[number];
            *counted += flow.unwrap_or(0.0) * model.timing.period as f64 / totaliser.per as f64;
            // A counter never runs backwards, so a flow that reads below zero only delays it.
            *shown = shown.max(*counted);
            if !sent[number].is_nan() {
                sent[number] = totaliser.rollover.map_or(*shown, |top| *shown % top);
            }
        }
        sent
    }
}
