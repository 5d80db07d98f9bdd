//! A plant's recent ticks, in a bounded space.

use crate::engine::{Condition, Report, SensorState};
use crate::model::{By, Model, Nanos, SensorId, VariableId};
use serde_json::{Value, json};
use std::collections::VecDeque;

/// Each variable's value, sigma and window value; then each sensor's reading, normalized correction,
/// bias, 1 if it was left out, its bias's sigma and its score's.
type Frame = (Nanos, Vec<f32>);
const PER_SENSOR: usize = 6;

#[derive(Default)]
pub struct Trends {
    frames: VecDeque<Frame>,
    capacity: usize,
    /// A recording keeps every so-manieth tick of all; a live page, with zero, keeps the latest.
    stride: u64,
    ticks: u64,
    /// For how many ticks an alarm has named each sensor.
    pub alarmed: By<SensorId, u32>,
}

impl Trends {
    pub fn new(model: &Model, bytes: usize, keeps_all: bool) -> Self {
        let capacity = (bytes / (12 * model.variables.len() + 4 * PER_SENSOR * model.sensors.len()))
            .clamp(10, if keeps_all { 2000 } else { 600 });
        Self {
            capacity,
            stride: keeps_all.into(),
            alarmed: vec![0; model.sensors.len()].into(),
            ..Self::default()
        }
    }

    pub fn push(&mut self, report: &Report) {
        let is_named = |own: &Condition| !matches!(own, Condition::Good | Condition::FunctionCheck);
        for (ticks, own) in self.alarmed.iter_mut().zip(&report.conditions) {
            *ticks = ticks.saturating_add(is_named(own).into());
        }
        self.ticks += 1;
        if self.stride > 0 && !(self.ticks - 1).is_multiple_of(self.stride) {
            return;
        }
        let mut numbers = Vec::new();
        if self.frames.len() >= self.capacity && self.stride > 0 {
            (self.frames, self.stride) = (self.frames.drain(..).step_by(2).collect(), 2 * self.stride);
        } else if self.frames.len() >= self.capacity {
            numbers = self.frames.pop_front().map(|frame| frame.1).unwrap_or_default();
        }
        let window = |k: VariableId| report.window.as_ref().map_or(f64::NAN, |window| window.values[k]);
        let variables = report.values.ids().flat_map(|k| [report.values[k], report.sigmas[k], window(k)]);
        let is_out = |k: SensorId| {
            if matches!(report.states[k], SensorState::Excluded | SensorState::OutOfService) {
                1.0
            } else {
                f64::NAN
            }
        };
        let sensors = report.readings.ids().flat_map(|k| {
            [
                report.readings[k],
                report.normalized[k],
                report.bias(k).size,
                is_out(k),
                report.bias(k).sigma,
                report.score_sigmas[k],
            ]
        });
        numbers.clear();
        numbers.reserve_exact(3 * report.values.len() + PER_SENSOR * report.readings.len());
        numbers.extend(variables.chain(sensors).map(|number| number as f32));
        self.frames.push_back((report.time, numbers));
    }

    pub fn of_variable(&self, model: &Model, VariableId(variable): VariableId) -> Option<Value> {
        let lag = model.variables.get(variable)?.lag;
        let readers =
            (0..model.sensors.len()).filter(|&k| model.sensors[k].direct() == Some(variable)).take(4);
        let readings = readers.filter(|&k| model.sensors[k].form.curve.is_none()).map(|k| {
            let form = &model.sensors[k].form;
            let scaled = self
                .column(3 * model.variables.len() + PER_SENSOR * k)
                .into_iter()
                .map(|y| (y - form.constant as f32) / form.terms[0].coefficient as f32);
            (&model.sensors[k].tag, scaled.collect::<Vec<_>>())
        });
        let [value, sigma, window] = [0, 1, 2].map(|k| self.column(3 * variable + k));
        Some(
            json!({ "times": self.times(model, lag), "value": value, "sigma": sigma, "window": window, "readings": readings.collect::<Vec<_>>() }),
        )
    }

    pub fn of_sensor(&self, model: &Model, SensorId(sensor): SensorId) -> Option<Value> {
        let times = self.times(model, model.sensors.get(sensor)?.delay);
        let [readings, normalized, bias, out, bias_sigma, score_sigma] =
            std::array::from_fn(|k| self.column(3 * model.variables.len() + PER_SENSOR * sensor + k));
        // What the plant would give without this sensor, and the sigma of that.
        let implied = |((reading, normalized), score_sigma): ((&f32, &f32), &f32)| {
            let own = model.sensors[sensor].whole_sigma(f64::from(*reading)) as f32;
            (reading - normalized / score_sigma, (score_sigma.powi(-2) - own * own).max(0.0).sqrt())
        };
        let (implied, implied_sigma): (Vec<f32>, Vec<f32>) =
            readings.iter().zip(&normalized).zip(&score_sigma).map(implied).unzip();
        Some(json!({
            "times": times, "readings": readings, "implied": implied, "implied_sigma": implied_sigma,
            "normalized": normalized, "bias": bias, "bias_sigma": bias_sigma, "out": out,
        }))
    }

    fn times(&self, model: &Model, lag: u32) -> Vec<f64> {
        self.frames
            .iter()
            .map(|frame| (frame.0 as f64 - f64::from(lag) * model.timing.period as f64) / 1e9)
            .collect()
    }

    fn column(&self, place: usize) -> Vec<f32> {
        self.frames.iter().map(|frame| frame.1[place]).collect()
    }
}
