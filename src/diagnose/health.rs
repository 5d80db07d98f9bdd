//! Faults that show in a sensor's own readings: stuck, out of range or silent.

use super::alarms::{Alarm, Alarms, Kind, Verdict};
use super::tuning::TUNING;
use crate::model::{By, Id, Model, Nanos, Row, SensorId};
use crate::state::records::{self, Activity};
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

#[derive(Clone, Default)]
pub struct Record {
    pub activity: Activity,
    /// Stuck or out of range.
    pub fault: Option<Fault>,
    /// Its alarm, which sensors that fell silent together share, as they usually share a gateway.
    pub silence: Option<u64>,
    pub is_out_of_service: bool,
}

#[derive(Clone, Copy)]
pub struct Fault {
    pub kind: Kind,
    pub alarm: u64,
}

#[derive(Default)]
pub struct Health {
    pub records: By<SensorId, Record>,
    /// This tick's stuck readings. They are tested like any other, and then left out.
    pub stuck: Vec<SensorId>,
    ranges: Vec<RangeInclusive<f64>>,
}

/// One tick's readings.
pub struct SensorReadings<'a> {
    pub time: Nanos,
    /// NaN where there is none.
    pub values: &'a [f64],
    /// Whether each only repeats an earlier one. It may be empty.
    pub is_held: &'a [bool],
    /// The sensors that the line-up leaves out, ascending.
    pub idle: &'a [SensorId],
}

impl Health {
    /// Gives the sigma of each reading that must not be used as infinite. Signals and idle sensors raise nothing.
    pub fn observe(
        &mut self,
        model: &Model,
        readings: &SensorReadings,
        sigmas: &mut By<SensorId, f64>,
        alarms: &mut Alarms,
    ) {
        if self.ranges.is_empty() {
            self.records.resize(model.sensors.len(), Record::default());
            self.ranges = (0..model.sensors.len()).map(|sensor| range(model, sensor)).collect();
        }
        let ago = |ticks: u32| readings.time.saturating_sub(model.timing.period.saturating_mul(ticks.into()));
        self.stuck.clear();
        let (mut may_fall_silent, mut changed) = (false, BTreeSet::new());
        for sensor in SensorId::below(model.shown_sensors()) {
            let (record, reading) = (&mut self.records[sensor], readings.values[sensor.0]);
            if readings.idle.binary_search(&sensor).is_ok() {
                continue;
            } else if record.is_out_of_service {
                record.activity.absent_for = 0;
                changed.extend(record.silence.take());
                sigmas[sensor] = f64::INFINITY;
                continue;
            } else if reading.is_nan() {
                record.activity.absent_for = record.activity.absent_for.saturating_add(1);
                may_fall_silent |= record.silence.is_none() && record.absence(model, sensor) > 1.0;
                sigmas[sensor] = f64::INFINITY;
                continue;
            }
            if let Some(alarm) = record.silence.take() {
                changed.insert(alarm);
            }
            let (is_outside, has_changed) =
                (!self.ranges[sensor.0].contains(&reading), reading != record.activity.last);
            if readings.is_held.get(sensor.0) == Some(&true) {
                record.activity.absent_for = 0;
            } else {
                record.activity.note(reading, sigmas[sensor], is_outside);
            }
            if record.fault.is_none() && !is_outside && record.activity.repeats < TUNING.stuck_repeats {
                record.activity.streak = 0;
                continue;
            }
            record.count_streak(is_outside, has_changed);
            record.raise_or_clear(sensor, is_outside, ago, alarms);
            if is_outside || record.fault.is_some_and(|fault| fault.kind == Kind::Range) {
                sigmas[sensor] = f64::INFINITY;
            } else if record.fault.is_some() {
                self.stuck.push(sensor);
            }
        }
        for alarm in changed {
            match self.silent_under(alarm) {
                silent if silent.is_empty() => alarms.clear(alarm),
                silent => alarms.revise(alarm, verdict(Kind::Silent, silent)),
            }
        }
        if may_fall_silent {
            self.raise_silence(model, ago, alarms);
        }
    }

    /// Which sensors are stuck, out of range or silent is told by the alarms.
    pub fn from_records(model: &Model, records: &records::Records, alarms: &Alarms) -> Self {
        let record = |sensor: &crate::model::Sensor| {
            let stored = records.sensors.get(&sensor.tag).cloned().unwrap_or_default();
            Record {
                activity: stored.activity,
                is_out_of_service: stored.is_out_of_service,
                ..Record::default()
            }
        };
        let mut health = Self { records: model.sensors.iter().map(record).collect(), ..Self::default() };
        for alarm in alarms.standing() {
            for &sensor in &alarm.verdict.sensors {
                match alarm.verdict.kind {
                    kind @ (Kind::Stuck | Kind::Range) => {
                        health.records[sensor].fault = Some(Fault { kind, alarm: alarm.number })
                    }
                    Kind::Silent => health.records[sensor].silence = Some(alarm.number),
                    _ => {}
                }
            }
        }
        health
    }

    fn silent_under(&self, alarm: u64) -> Vec<SensorId> {
        self.records.ids().filter(|&sensor| self.records[sensor].silence == Some(alarm)).collect()
    }

    /// A slow sensor is missed later than the others of its gateway, and joins them unless they are shelved.
    fn raise_silence(&mut self, model: &Model, ago: impl Fn(u32) -> Nanos, alarms: &mut Alarms) {
        let is_new = |&sensor: &SensorId| {
            self.records[sensor].silence.is_none() && self.records[sensor].absence(model, sensor) > 0.5
        };
        let new: Vec<SensorId> = self.records.ids().filter(is_new).collect();
        let since =
            ago(new.iter().map(|&sensor| self.records[sensor].activity.absent_for).max().unwrap_or(1) - 1);
        let is_near = |alarm: &&Alarm| {
            let is_alike = |&sensor: &SensorId| {
                let Activity { absent_for, usual_gap, .. } = self.records[sensor].activity;
                (ago(absent_for - 1).abs_diff(alarm.since) / model.timing.period as u64) as f32
                    <= usual_gap + 1.0
            };
            alarm.verdict.kind == Kind::Silent && alarm.shelved_until.is_none() && new.iter().all(is_alike)
        };
        let joined = alarms.standing().find(is_near).map(|alarm| alarm.number);
        let alarm = joined.unwrap_or_else(|| alarms.raise(since, verdict(Kind::Silent, new.clone())));
        for sensor in new {
            self.records[sensor].silence = Some(alarm);
        }
        alarms.revise(alarm, verdict(Kind::Silent, self.silent_under(alarm)));
    }
}

impl Record {
    /// Counts the readings in a row that speak against its present state.
    fn count_streak(&mut self, is_outside: bool, has_changed: bool) {
        let Activity { streak, repeats, .. } = &mut self.activity;
        let is_against = match self.fault {
            None => is_outside,
            Some(Fault { kind: Kind::Stuck, .. }) => {
                has_changed || (*streak > 0 && *repeats < TUNING.stuck_repeats)
            }
            Some(_) => !is_outside,
        };
        *streak = if is_against { *streak + 1 } else { 0 };
    }

    /// A new fault takes over an alarm that lists its sensor.
    fn raise_or_clear(
        &mut self,
        sensor: SensorId,
        is_outside: bool,
        ago: impl Fn(u32) -> Nanos,
        alarms: &mut Alarms,
    ) {
        let activity = &mut self.activity;
        match self.fault {
            Some(fault) if activity.streak >= TUNING.clear_after => {
                alarms.clear(fault.alarm);
                (self.fault, activity.streak) = (None, 0);
            }
            None if activity.streak >= TUNING.raise_after || (activity.is_stuck() && !is_outside) => {
                let (kind, ticks) = if is_outside {
                    (Kind::Range, u32::from(TUNING.raise_after))
                } else {
                    (Kind::Stuck, activity.repeats)
                };
                let listing = alarms.accusing(sensor).next();
                let alarm = match listing {
                    Some(alarm) => {
                        alarms.revise(alarm, verdict(kind, vec![sensor]));
                        alarm
                    }
                    None => alarms.raise(ago(ticks - 1), verdict(kind, vec![sensor])),
                };
                (self.fault, activity.streak) = (Some(Fault { kind, alarm }), 0);
            }
            _ => {}
        }
    }

    /// How long it has been absent, as a share of what makes it silent.
    fn absence(&self, model: &Model, sensor: SensorId) -> f32 {
        let stated =
            model.sensors[sensor].silent_after.map(|time| (time / model.timing.period).max(1) as f32);
        if stated.is_none() && self.activity.readings < 2 && model.sensors[sensor].sampling.is_some() {
            return 0.0;
        }
        self.activity.absent_for as f32 / stated.unwrap_or(self.activity.ticks_to_silence())
    }
}

fn verdict(kind: Kind, sensors: Vec<SensorId>) -> Verdict {
    Verdict::new(kind, sensors.into_iter().map(|sensor| Row::Sensor(sensor.0)))
}

fn range(model: &Model, number: usize) -> RangeInclusive<f64> {
    let sensor = &model.sensors[number];
    let is_plain = sensor.form.nonlinear.is_none()
        && sensor.form.constant == 0.0
        && sensor.form.terms[0].coefficient == 1.0;
    let variable = if is_plain { sensor.direct().map(|variable| &model.variables[variable]) } else { None };
    let beyond = |bound: Option<f64>, side: f64| {
        bound.map_or(side * f64::INFINITY, |bound| {
            bound + side * TUNING.beyond_bound * sensor.whole_sigma(bound)
        })
    };
    let (low, high) = sensor
        .range
        .unwrap_or((beyond(variable.and_then(|v| v.min), -1.0), beyond(variable.and_then(|v| v.max), 1.0)));
    low..=high
}
