//! What has been learnt of one row, and of a likely fault.

use super::Factors;
use super::record::Record;
use super::residuals::Residuals;
use super::standing::{Offset, Suspect};
use super::steps::Step;
use crate::engine::figure;
use crate::ingest::format_time;
use crate::model::{self, RowId, SensorId};
use serde::Serialize;

/// A sigma has shrunk once it is this many standard errors below the file's, with that room kept within these shares.
const CLEARLY: f64 = 2.0;
const LEAST_ROOM: f64 = 0.1;
const MOST_ROOM: f64 = 0.5;

#[derive(Serialize)]
pub struct Learnt {
    /// For a percent sigma, at the sensor's median reading.
    pub sigma: f64,
    pub standard_error: Option<f64>,
    pub before: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub percent: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<f64>,
    /// What the file's sigma has beyond the noise, where the file gives no `accuracy`.
    pub accuracy: Option<f64>,
    pub autocorrelation: Option<f64>,
    pub mean_correction: Option<f64>,
    /// The share of its variance that is not white.
    slow_share: f64,
    #[serde(skip)]
    pub errors: model::Learnt,
}

impl Learnt {
    pub(super) fn new(
        record: &Record,
        row: RowId,
        found: &Factors,
        residuals: &Residuals,
        errors: model::Learnt,
    ) -> Self {
        let (channel, sensor) = (row.0, record.plant.sensors.get(row.0));
        let (factor, before) = (found.factors[channel], record.typical_sigma(channel));
        let autocorrelation = residuals.autocorrelation(channel);
        // Residuals that follow each other tell less than their number.
        let dependence = autocorrelation.map_or(1.0, |r| ((1.0 + r * r) / (1.0 - r * r).max(1e-3)).sqrt());
        let percent = sensor.map(|sensor| sensor.sigma).filter(|sigma| sigma.share > 0.0);
        // No redundancy can show an error that all meters share, so the rest of a data sheet's sigma stays.
        let has_shrunk = found.errors[channel]
            .is_some_and(|error| factor * (1.0 + (CLEARLY * error).clamp(LEAST_ROOM, MOST_ROOM)) < 1.0);
        let keeps_accuracy = has_shrunk && sensor.is_some_and(|sensor| sensor.accuracy.is_none());
        Self {
            sigma: before * factor,
            standard_error: found.errors[channel].map(|error| error * dependence * before * factor),
            before,
            percent: percent.map(|sigma| 100.0 * sigma.share * factor),
            floor: percent.map(|sigma| sigma.floor * factor),
            accuracy: keeps_accuracy.then(|| before * (1.0 - factor * factor).sqrt()),
            autocorrelation,
            mean_correction: None,
            slow_share: if residuals.is_coloured(channel) { autocorrelation.unwrap_or(0.0) } else { 0.0 },
            errors,
        }
    }

    /// An offset that the accuracy does not cover is in doubt by the rest.
    pub(super) fn set_offset(&mut self, record: &Record, row: RowId, offset: Offset) {
        if offset.is_fault {
            return;
        }
        let accuracy =
            self.accuracy.unwrap_or_else(|| record.layout.accuracy(row, record.typical_reading(row.0)));
        self.errors.offset = offset.size * self.before / self.sigma;
        self.errors.offset_sigma =
            (offset.variance * self.before.powi(2) - accuracy.powi(2)).max(0.0).sqrt() / self.sigma;
    }
}

#[derive(Serialize)]
pub struct LikelyFault {
    pub(super) causes: Vec<Cause>,
    pub(super) accepted: bool,
    /// If it lasted for only a part of the record, the `--except` that leaves that out.
    pub(super) except: Option<String>,
}

#[derive(Serialize)]
pub struct Cause {
    /// A sensor's tag, or a node's or an equation's name.
    name: String,
    /// By how much the sensor reads high, or the equation's left side exceeds its right.
    bias: f64,
    #[serde(skip)]
    pub wording: String,
}

impl LikelyFault {
    pub(super) fn new(record: &Record, suspects: &[Suspect], accepted: bool) -> Self {
        let cause = |&Suspect { row, bias }: &Suspect| {
            let size = figure(bias.abs(), 3);
            if let Some(equation) = record.layout.equation(row) {
                let wording = format!("{} misses by {size}", equation.title());
                return Cause { name: equation.name.clone(), bias: -bias, wording };
            }
            let name = record.plant.sensors[row.0].tag.clone();
            let unit =
                record.plant.sensor_unit(SensorId(row.0)).map_or(String::new(), |unit| format!(" {unit}"));
            let wording =
                format!("{name} reads {size}{unit} too {}", if bias > 0.0 { "high" } else { "low" });
            Cause { name, bias, wording }
        };
        Self { causes: suspects.iter().map(cause).collect(), accepted, except: None }
    }

    pub(super) fn of_step(record: &Record, step: &Step, accepted: bool) -> Self {
        let time = |place: usize| {
            let is_inside = (1..record.ticks.len()).contains(&place);
            if is_inside { format_time(record.time_at(place)).to_string() } else { String::new() }
        };
        let except = Some(format!("{}..{}", time(step.places.start), time(step.places.end)));
        Self { except, ..Self::new(record, &step.suspects, accepted) }
    }
}
