//! A plant's past ticks in a bounded space: all of the latest, and a thinned choice of the older ones.

use crate::engine::{Report, SensorState};
use crate::model::{DAY, Model, Nanos, SECOND, SensorId, VariableId};
use crate::state::history::{Evidence, Frame, SensorPoint, VariablePoint};
use serde::Serialize;
use std::collections::VecDeque;

const MOST_RECENT_FRAMES: usize = 600;
/// A week at five minutes apart.
const MOST_OLDER_FRAMES: usize = 2016;
const LEAST_FRAMES: usize = 12;
const WEEK: Nanos = 7 * DAY;
/// A variable's chart shows the readings of this many sensors.
const MOST_READERS: usize = 4;
/// An alarm's evidence starts at least this many ticks before its onset, and has at most this many points.
const EVIDENCE_LEAD: i64 = 40;
const MOST_EVIDENCE_POINTS: usize = 120;

/// How far back the trends go.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// Or further, if the plant's ticks are so far apart that they all fit.
    Week,
    WholeRecord,
}

pub struct Trends {
    reach: Reach,
    period: Nanos,
    /// The first frame in each `spacing` of time, oldest first. The `recent` ones follow.
    older: VecDeque<Frame>,
    spacing: Nanos,
    most_older: usize,
    recent: VecDeque<Frame>,
    most_recent: usize,
    /// A frame that was thinned out, whose memory the next one uses.
    spare: Frame,
}

#[derive(Serialize)]
pub struct VariableTrend<'a> {
    /// In seconds.
    times: Vec<f64>,
    value: Vec<f32>,
    sigma: Vec<f32>,
    window: Vec<f32>,
    /// By tag, in the variable's unit.
    readings: Vec<(&'a str, Vec<f32>)>,
}

#[derive(Serialize, Default)]
pub struct SensorTrend {
    times: Vec<f64>,
    readings: Vec<f32>,
    /// What the plant would give without this sensor.
    implied: Vec<f32>,
    implied_sigma: Vec<f32>,
    normalized: Vec<f32>,
    bias: Vec<f32>,
    bias_sigma: Vec<f32>,
    /// 1 where it was left out.
    out: Vec<Option<u8>>,
}

impl Trends {
    pub fn new(model: &Model, bytes: usize, reach: Reach) -> Self {
        let frame_bytes = size_of::<Frame>()
            + size_of::<VariablePoint>() * model.variables.len()
            + size_of::<SensorPoint>() * model.sensors.len();
        let frames = (bytes / frame_bytes).max(LEAST_FRAMES);
        let most_recent = (frames / 3).min(MOST_RECENT_FRAMES);
        let most_older = (frames - most_recent).min(MOST_OLDER_FRAMES);
        let period = model.timing.period;
        let spacing = match reach {
            Reach::Week => period.max(WEEK / most_older as Nanos),
            Reach::WholeRecord => period,
        };
        Self {
            reach,
            period,
            older: VecDeque::new(),
            spacing,
            most_older,
            recent: VecDeque::new(),
            most_recent,
            spare: Frame::default(),
        }
    }

    pub fn frames(&self) -> impl DoubleEndedIterator<Item = &Frame> + Clone {
        self.older.iter().chain(&self.recent)
    }

    pub fn record(&mut self, report: &Report) {
        let last_time = self.frames().next_back().map(|frame| frame.time);
        if let Some(last_time) = last_time
            && report.time.saturating_sub(last_time) > self.period
        {
            // In the middle of the gap, it has a spacing to itself if the gap is long enough to be seen.
            self.push(Frame { time: last_time.midpoint(report.time), ..Frame::default() });
        }
        let mut frame = std::mem::take(&mut self.spare);
        frame.time = report.time;
        frame.variables.clear();
        frame.variables.reserve_exact(report.values.len());
        frame.variables.extend(report.values.ids().map(|variable| variable_point(report, variable)));
        frame.sensors.clear();
        frame.sensors.reserve_exact(report.readings.len());
        frame.sensors.extend(report.readings.ids().map(|sensor| sensor_point(report, sensor)));
        self.push(frame);
    }

    /// A frame replaces any that are not older, as ticks can be run again.
    pub fn push(&mut self, frame: Frame) {
        for frames in [&mut self.recent, &mut self.older] {
            frames.truncate(frames.partition_point(|earlier| earlier.time < frame.time));
        }
        self.recent.push_back(frame);
        if self.recent.len() > self.most_recent {
            self.thin_oldest_recent();
        }
    }

    /// Thins the recent frames as the older ones are, so that a chart of them all is evenly dense.
    pub fn thin_evenly(&mut self) {
        while self.recent.len() > 1 {
            self.thin_oldest_recent();
        }
    }

    fn thin_oldest_recent(&mut self) {
        let Some(frame) = self.recent.pop_front() else { return };
        if !self.keep_if_due(frame) || self.older.len() <= self.most_older {
            return;
        }
        match self.reach {
            Reach::Week => self.spare = self.older.pop_front().unwrap_or_default(),
            Reach::WholeRecord => {
                while self.older.len() > self.most_older {
                    self.spacing = self.spacing.saturating_mul(2);
                    for frame in std::mem::take(&mut self.older) {
                        self.keep_if_due(frame);
                    }
                }
            }
        }
    }

    /// Returns whether the frame is the first in its spacing, and so has joined the older ones.
    fn keep_if_due(&mut self, frame: Frame) -> bool {
        let slot = |frame: &Frame| frame.time.div_euclid(self.spacing);
        let is_due = self.older.back().is_none_or(|last| slot(last) != slot(&frame));
        if is_due {
            self.older.push_back(frame);
        } else {
            self.spare = frame;
        }
        is_due
    }

    pub fn of_variable<'a>(
        &self,
        model: &'a Model,
        VariableId(number): VariableId,
    ) -> Option<VariableTrend<'a>> {
        let lag = model.variables.get(number)?.lag;
        let column = |figure: fn(&VariablePoint) -> f32| -> Vec<f32> {
            self.frames().map(|frame| frame.variables.get(number).map_or(f32::NAN, figure)).collect()
        };
        let mut readings = Vec::new();
        for (place, sensor) in model.sensors.iter().enumerate() {
            if sensor.direct() == Some(number)
                && sensor.form.nonlinear.is_none()
                && readings.len() < MOST_READERS
            {
                let (zero, slope) = (sensor.form.constant as f32, sensor.form.terms[0].coefficient as f32);
                let values =
                    self.frames().map(|frame| (point_of(frame, SensorId(place)).reading - zero) / slope);
                readings.push((sensor.tag.as_str(), values.collect()));
            }
        }
        Some(VariableTrend {
            times: self.frames().map(|frame| seconds(model, frame.time, lag)).collect(),
            value: column(|point| point.value),
            sigma: column(|point| point.sigma),
            window: column(|point| point.window),
            readings,
        })
    }

    pub fn of_sensor(&self, model: &Model, sensor: SensorId) -> Option<SensorTrend> {
        model.sensors.get(sensor.0)?;
        Some(SensorTrend::new(
            model,
            sensor,
            self.frames().map(|frame| (frame.time, point_of(frame, sensor))),
        ))
    }

    /// A sensor's trend up to now, from as long before an `onset` as has passed since.
    pub fn evidence(&self, model: &Model, sensor: SensorId, onset: Nanos) -> Evidence {
        let now = self.frames().next_back().map_or(onset, |frame| frame.time);
        let lead = now.saturating_sub(onset).max(self.period.saturating_mul(EVIDENCE_LEAD));
        let from = onset.saturating_sub(lead);
        let spacing = now.saturating_sub(from) / MOST_EVIDENCE_POINTS as Nanos;
        let mut evidence =
            Evidence { tag: model.sensors[sensor].tag.clone(), times: Vec::new(), points: Vec::new() };
        for frame in self.frames().rev().take_while(|frame| frame.time >= from) {
            if evidence.times.last().is_none_or(|later| later.saturating_sub(frame.time) > spacing) {
                evidence.times.push(frame.time);
                evidence.points.push(point_of(frame, sensor));
            }
        }
        evidence.times.reverse();
        evidence.points.reverse();
        evidence
    }
}

impl SensorTrend {
    /// From each tick's time and point.
    pub fn new(model: &Model, sensor: SensorId, points: impl Iterator<Item = (Nanos, SensorPoint)>) -> Self {
        let sensor = &model.sensors[sensor];
        let mut trend = Self::default();
        for (time, point) in points {
            let gap_sigma = point.score_sigma.recip();
            let meter_sigma = sensor.whole_sigma(point.reading.into()) as f32;
            trend.times.push(seconds(model, time, sensor.lag));
            trend.readings.push(point.reading);
            trend.implied.push(point.reading - point.normalized * gap_sigma);
            trend.implied_sigma.push((gap_sigma.powi(2) - meter_sigma.powi(2)).max(0.0).sqrt());
            trend.normalized.push(point.normalized);
            trend.bias.push(point.bias);
            trend.bias_sigma.push(point.bias_sigma);
            trend.out.push(point.is_left_out.then_some(1));
        }
        trend
    }
}

fn variable_point(report: &Report, variable: VariableId) -> VariablePoint {
    VariablePoint {
        value: report.values[variable] as f32,
        sigma: report.sigmas[variable] as f32,
        window: report.window.as_ref().map_or(f32::NAN, |window| window.values[variable] as f32),
    }
}

fn sensor_point(report: &Report, sensor: SensorId) -> SensorPoint {
    let bias = report.bias(sensor);
    SensorPoint {
        reading: report.readings[sensor] as f32,
        normalized: report.normalized[sensor] as f32,
        score_sigma: report.score_sigmas[sensor] as f32,
        bias: bias.size as f32,
        bias_sigma: bias.sigma as f32,
        is_left_out: matches!(report.states[sensor], SensorState::Excluded | SensorState::OutOfService),
    }
}

fn point_of(frame: &Frame, sensor: SensorId) -> SensorPoint {
    frame.sensors.get(sensor.0).copied().unwrap_or(SensorPoint::UNKNOWN)
}

/// The time of what a tick reports this many ticks late.
fn seconds(model: &Model, tick: Nanos, ticks_late: u32) -> f64 {
    (tick as f64 - f64::from(ticks_late) * model.timing.period as f64) / SECOND as f64
}
