//! The page of a calibration: its figures, each sensor beside the others, and a run on data that were held aside.

use super::record::Record;
use super::residuals::Residuals;
use super::{Calibration, Choices};
use crate::diagnose::AlarmState;
use crate::engine::{self, Plant, figure};
use crate::ingest::format_time;
use crate::model::{Id, SensorId, Source};
use crate::page::{Chart, Line, Plots};
use anyhow::Result;
use std::convert::Infallible;

/// The limits that are drawn, in sigmas.
const LIMIT: f64 = 3.0;
/// The share of the record that the trial run has learnt from.
const TRAINED_ON: f64 = 0.75;
const MOST_ALARMS: usize = 20;

/// Each checked sensor's reading less what the others say, with its standing error left in. `mean_differences` has
/// those errors.
pub(super) fn differences(
    record: &Record,
    residuals: &Residuals,
    mean_differences: &[Option<f64>],
) -> Vec<Chart> {
    let model = &record.plant;
    let chart = |sensor: SensorId| {
        let samples = &residuals.samples[sensor.0];
        let standing = mean_differences[sensor.0]?;
        let taken_off = standing - residuals.mean_difference(sensor.0)?;
        let unit = model.sensor_unit(sensor).map_or(String::new(), |unit| format!(" {unit}"));
        let limit = |side: f64| samples.iter().map(|sample| side * LIMIT * sample.sigma()).collect();
        Some(Chart {
            title: format!("{} less what the other sensors say", model.sensors[sensor].tag),
            note: format!(
                "The mean is {}{unit}. The limits are {LIMIT} sigmas of the noise.",
                figure(standing, 3)
            ),
            times: samples
                .iter()
                .map(|sample| record.ticks[sample.place].number * model.timing.period)
                .collect(),
            lines: vec![Line::new(
                "difference",
                samples.iter().map(|sample| sample.difference() + taken_off).collect(),
            )],
            limits: Some([limit(-1.0), limit(1.0)]),
            held_aside_from: None,
        })
    };
    SensorId::below(model.sensors.len()).filter_map(chart).collect()
}

/// What a plant that has learnt from the start of a record makes of the rest.
pub struct TrialRun {
    report: String,
    charts: Vec<Chart>,
}

impl TrialRun {
    pub fn new(record: &Record, source: &Source, choices: Choices, progress: &dyn Fn()) -> Self {
        Self::run(record, source, choices, progress).unwrap_or_else(|error| Self {
            report: format!("No run on data held aside could be made: {error}."),
            charts: Vec::new(),
        })
    }

    fn run(record: &Record, source: &Source, choices: Choices, progress: &dyn Fn()) -> Result<Self> {
        let first = (TRAINED_ON * record.ticks.len() as f64) as usize;
        let trained =
            Calibration::new(record.with_ticks(record.ticks[..first].to_vec())?, source, choices, progress)?;
        let mut plant = Plant::new(engine::load_text(&source.name, &trained.rewrite(&source.text)?)?);
        let model = plant.model().clone();
        let chart = |sensor: &crate::model::Sensor| Chart {
            title: format!("{}, held aside", sensor.tag),
            note: format!("The limits are {LIMIT} sigmas about what the other sensors say."),
            lines: vec![Line::new("reading", Vec::new()), Line::new("the other sensors", Vec::new())],
            limits: Some([Vec::new(), Vec::new()]),
            ..Chart::default()
        };
        let (mut charts, mut alarms): (Vec<Chart>, _) =
            (model.sensors.iter().map(chart).collect(), Vec::new());
        for place in first..record.ticks.len() {
            let time = record.ticks[place].number * model.timing.period;
            let Ok(()) = plant.feed(time, &record.readings_as_sent(place)[..], |plant| {
                let report = plant.report();
                let raised = report.alarms.iter().filter(|alarm| alarm.state == AlarmState::Raised);
                alarms.extend(raised.map(|alarm| format!("{}  {}", format_time(alarm.time), alarm.message)));
                for (sensor, chart) in report.readings.ids().zip(&mut charts) {
                    let (reading, sigma) = (report.readings[sensor], report.score_sigmas[sensor].recip());
                    let expected = reading - report.normalized[sensor] * sigma;
                    if let (false, Some([low, high])) = (expected.is_nan(), &mut chart.limits) {
                        chart.times.push(report.time);
                        chart.lines[0].values.push(reading);
                        chart.lines[1].values.push(expected);
                        low.push(expected - LIMIT * sigma);
                        high.push(expected + LIMIT * sigma);
                    }
                }
                Ok::<(), Infallible>(())
            });
        }
        charts.retain(|chart| !chart.times.is_empty());
        let count = crate::text::counted(alarms.len(), "alarm");
        alarms.truncate(MOST_ALARMS);
        let report = format!(
            "Calibrated on the first three quarters of the record alone, the plant raises {count} in the last quarter.\n{}",
            alarms.join("\n")
        );
        Ok(Self { report, charts })
    }
}

impl Calibration {
    pub fn plots(&mut self, trial: TrialRun) -> Result<Plots> {
        let mut figures = Vec::new();
        self.write(&mut figures)?;
        let mut charts = std::mem::take(&mut self.charts);
        charts.extend(trial.charts);
        Ok(Plots {
            title: format!("Calibration of {}", self.plant),
            figures: format!("{}\n{}", String::from_utf8(figures)?, trial.report),
            charts,
        })
    }
}
