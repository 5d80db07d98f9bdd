//! A sensor of a variable with a `lag` is reported as late as that variable, though its readings may be used sooner.

use super::{Report, SensorState};
use crate::model::Model;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

/// By tag, the outcomes that are not reported yet, the oldest first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LateOutcomes(BTreeMap<String, VecDeque<Outcome>>);

/// The reading, its correction, its normalized correction and the sigma of its score, and then the sensor's state.
type Outcome = ([f64; 4], SensorState);

impl LateOutcomes {
    /// Keeps this tick's outcomes, and puts those that are due in their place.
    pub fn exchange(&mut self, model: &Model, report: &mut Report) {
        for &id in &model.late_sensors {
            let (sensor, Report { readings, corrections, normalized, score_sigmas, states, .. }) =
                (&model.sensors[id], &mut *report);
            let waiting = self.0.entry(sensor.tag.clone()).or_default();
            let none = ([f64::NAN, f64::NAN, f64::NAN, 0.0], SensorState::Missing);
            waiting.resize((sensor.lag - sensor.delay) as usize, none);
            waiting
                .push_back(([readings[id], corrections[id], normalized[id], score_sigmas[id]], states[id]));
            ([readings[id], corrections[id], normalized[id], score_sigmas[id]], states[id]) =
                waiting.pop_front().unwrap_or(none);
        }
    }
}
