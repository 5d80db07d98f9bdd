//! Faults that show in a sensor's own readings: stuck, out of range or silent.
//!
//! ```text
//! stuck:  repeats · ln(1 − how often it used to change) < −25        silent:  absence > 10 usual gaps
//! ```

use super::alarms::{Alarm, Alarms, Kind, Verdict};
use super::tuning::TUNING;
use crate::model::{By, Id, Model, Nanos, Row, SensorId};
use crate::state::records::{self, Activity};
use std::collections::BTreeSet;

/// A sensor is stuck after this many equal readings at the least, and so many that one which
/// changes as often as it used to would give them with log-odds below the second figure.
const STUCK: (u32, f32) = (20, -25.0);
/// Only a sensor that changes at this share of its readings can be stuck; a set point cannot.
const LIVELY: f32 = 0.8;
/// A sensor is silent after this many ticks and this many of its usual gaps, or before it has
/// shown its pace after the third figure.
const SILENT: (f32, f32, f32) = (20.0, 10.0, 100.0);
/// Readings in a row that raise a range alarm, and that end it or a stuck one.
const RAISE_AFTER: u8 = 3;
const CLEAR_AFTER: u8 = 5;
/// A direct reading is out of range this many sigmas beyond its variable's bound.
const BEYOND_BOUND: f64 = 6.0;

#[derive(Clone, Copy, Default)]
pub struct Record {
    last: f64,
    /// The size of its largest reading, lately.
    largest: f64,
    /// The size of its usual change, and of its last few.
    usual_change: f64,
    last_change: f64,
    readings: u32,
    repeats: u32,
    /// The share of readings that differed from the one before, lately.
    liveliness: f32,
    absent_for: u32,
    usual_gap: f32,
    /// Readings in a row that speak against the present state.
    streak: u8,
    pub fault: Option<(Kind, u64)>,
    /// Its alarm, which sensors that fell silent together share, as they usually share a gateway.
    pub silence: Option<u64>,
    pub is_out_of_service: bool,
}

#[derive(Default)]
pub struct Health {
    pub records: By<SensorId, Record>,

    /// This tick's stuck readings. They are tested like any other, and then left out.
    pub stuck: Vec<SensorId>,

    ranges: Vec<(f64, f64)>,
}

impl Health {
    /// Gives the sigma of each reading that must not be used as infinite. A sensor's fault takes over
    /// an alarm that lists it. `readings` are NaN where there is none, and `is_held`
    /// marks those that only repeat an earlier one. Signals, and the sensors that are `idle`, raise nothing.
    pub fn observe(
        &mut self,
        model: &Model,
        time: Nanos,
        (readings, is_held, idle): (&[f64], &[bool], &[SensorId]),
        sigmas: &mut By<SensorId, f64>,
        alarms: &mut Alarms,
    ) {
        if self.ranges.is_empty() {
            self.records.resize(model.sensors.len(), Record::default());
            self.ranges = (0..model.sensors.len()).map(|sensor| range(model, sensor)).collect();
        }
        let ago = |ticks: u32| time.saturating_sub(model.timing.period.saturating_mul(ticks.into()));
        self.stuck.clear();
        let shown = model.shown().1;
        let (mut may_fall_silent, mut changed) = (false, BTreeSet::new());
        for (sensor, ((record, &reading), &(low, high))) in
            SensorId::below(readings.len()).zip(self.records.iter_mut().zip(readings).zip(&self.ranges))
        {
            if idle.binary_search(&sensor).is_ok() || sensor.0 >= shown {
                continue;
            } else if reading.is_nan() || record.is_out_of_service {
                record.absent_for =
                    if record.is_out_of_service { 0 } else { record.absent_for.saturating_add(1) };
                changed.extend(record.silence.take_if(|_| record.is_out_of_service));
                may_fall_silent |= record.silence.is_none() && record.absence(model, sensor) > 1.0;
                sigmas[sensor] = f64::INFINITY;
                continue;
            }
            if let Some(alarm) = record.silence.take() {
                changed.insert(alarm);
            }
            let (is_outside, has_changed) = (!(low..=high).contains(&reading), reading != record.last);
            if is_held.get(sensor.0) == Some(&true) {
                record.absent_for = 0;
            } else {
                record.note(reading, sigmas[sensor], is_outside);
            }
            if record.fault.is_none() && !is_outside && record.repeats < STUCK.0 {
                record.streak = 0;
                continue;
            }
            let is_improbable = record.liveliness >= LIVELY
                && record.repeats as f32 * (1.0 - record.liveliness).ln() < STUCK.1;
            // A reading that has slowed to a halt may well stay there for a while.
            let slowing =
                if record.last_change > 0.0 { record.usual_change / record.last_change / 2.0 } else { 1.0 };
            let is_stuck =
                f64::from(record.repeats) >= f64::from(STUCK.0) * slowing.max(1.0) && is_improbable;
            let is_against = match record.fault {
                None => is_outside,
                Some((Kind::Stuck, _)) => has_changed || (record.streak > 0 && record.repeats < STUCK.0),
                Some(_) => !is_outside,
            };
            record.streak = if is_against { record.streak + 1 } else { 0 };
            match record.fault {
                Some((_, alarm)) if record.streak >= CLEAR_AFTER => {
                    alarms.clear(alarm);
                    (record.fault, record.streak) = (None, 0);
                }
                None if record.streak >= RAISE_AFTER || (is_stuck && !is_outside) => {
                    let (kind, ticks) = if is_outside {
                        (Kind::Range, u32::from(RAISE_AFTER))
                    } else {
                        (Kind::Stuck, record.repeats)
                    };
                    let listing = alarms.accusing(sensor).next();
                    let alarm = match listing {
                        Some(alarm) => {
                            alarms.revise(alarm, verdict(kind, vec![sensor]));
                            alarm
                        }
                        None => alarms.raise(ago(ticks - 1), verdict(kind, vec![sensor])),
                    };
                    (record.fault, record.streak) = (Some((kind, alarm)), 0);
                }
                _ => {}
            }
            if is_outside || record.fault.is_some_and(|(kind, _)| kind == Kind::Range) {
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
            let Activity {
                last,
                readings,
                repeats,
                liveliness,
                absent_for,
                usual_gap,
                streak,
                largest,
                usual_change,
                last_change,
            } = stored.activity;
            Record {
                last,
                readings,
                repeats,
                liveliness,
                absent_for,
                usual_gap,
                streak,
                largest,
                usual_change,
                last_change,
                is_out_of_service: stored.is_out_of_service,
                ..Record::default()
            }
        };
        let mut health = Self { records: model.sensors.iter().map(record).collect(), ..Self::default() };
        for alarm in alarms.standing() {
            for &sensor in &alarm.verdict.sensors {
                match alarm.verdict.kind {
                    kind @ (Kind::Stuck | Kind::Range) => {
                        health.records[sensor].fault = Some((kind, alarm.number))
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
        let since = ago(new.iter().map(|&sensor| self.records[sensor].absent_for).max().unwrap_or(1) - 1);
        let is_near = |alarm: &&Alarm| {
            let is_alike = |&sensor: &SensorId| {
                let Record { absent_for, usual_gap, .. } = self.records[sensor];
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
    pub fn activity(&self) -> Activity {
        let Self {
            last,
            readings,
            repeats,
            liveliness,
            absent_for,
            usual_gap,
            streak,
            largest,
            usual_change,
            last_change,
            ..
        } = *self;
        Activity {
            last,
            readings,
            repeats,
            liveliness,
            absent_for,
            usual_gap,
            streak,
            largest,
            usual_change,
            last_change,
        }
    }

    #[inline]
    fn note(&mut self, reading: f64, sigma: f64, is_outside: bool) {
        let gap = std::mem::take(&mut self.absent_for) as f32 + 1.0;
        // One outage must not pass for the sensor's pace.
        self.usual_gap =
            if self.readings <= 1 { gap } else { 0.9 * self.usual_gap + 0.1 * gap.min(3.0 * self.usual_gap) };
        self.readings = self.readings.saturating_add(1);
        let (size, change) = (reading.abs(), (reading - std::mem::replace(&mut self.last, reading)).abs());
        // A meter at rest repeats some small value, which says nothing of how it behaves at work.
        if size <= (TUNING.at_rest * self.largest).max(TUNING.rest_sigmas * sigma) {
            self.repeats = 0;
            return;
        }
        if !is_outside {
            // One spike must not make all that follows look small.
            self.largest += (size.min(2.0 * self.largest + sigma) - self.largest)
                * if size > self.largest { 0.5 } else { 1e-4 };
        }
        if change == 0.0 {
            self.repeats = self.repeats.saturating_add(1);
            return;
        }
        self.usual_change += 0.05 * (change.min(10.0 * (self.usual_change + sigma)) - self.usual_change);
        self.last_change = change.max(self.last_change / 2.0);
        let repeats = std::mem::take(&mut self.repeats).min(200) as i32;
        self.liveliness =
            0.95 * if repeats > 0 { self.liveliness * 0.95f32.powi(repeats) } else { self.liveliness } + 0.05;
    }

    /// How long it has been absent, as a share of what makes it silent.
    fn absence(&self, model: &Model, sensor: SensorId) -> f32 {
        let stated =
            model.sensors[sensor].silent_after.map(|time| (time / model.timing.period).max(1) as f32);
        let usual = if self.readings < 2 { SILENT.2 } else { SILENT.0.max(SILENT.1 * self.usual_gap) };
        self.absent_for as f32 / stated.unwrap_or(usual)
    }
}

fn verdict(kind: Kind, sensors: Vec<SensorId>) -> Verdict {
    Verdict::new(kind, sensors.into_iter().map(|sensor| Row::Sensor(sensor.0)))
}

fn range(model: &Model, number: usize) -> (f64, f64) {
    let sensor = &model.sensors[number];
    let is_plain =
        sensor.form.curve.is_none() && sensor.form.constant == 0.0 && sensor.form.terms[0].coefficient == 1.0;
    let variable = sensor.direct().filter(|_| is_plain).map(|variable| &model.variables[variable]);
    let beyond = |bound: Option<f64>, side: f64| {
        bound.map_or(side * f64::INFINITY, |bound| bound + side * BEYOND_BOUND * sensor.whole_sigma(bound))
    };
    sensor
        .range
        .unwrap_or((beyond(variable.and_then(|v| v.min), -1.0), beyond(variable.and_then(|v| v.max), 1.0)))
}
