//! Screens each reading by itself, and finds the sensors that are stuck, out of range or silent.

use super::alarms::{Alarm, Alarms};
use super::tuning::TUNING;
use super::verdict::{AlarmKey, Ending, Event, Verdict};
use crate::model::{By, Id, Model, Nanos, Sensor, SensorId, natural_order};
use crate::state::records::{self, Activity};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// What a sensor's reading is worth in one tick.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quality {
    Fresh,
    /// It only repeats an earlier reading. The fit may use it, but it is no new evidence.
    Held,
    /// It is tested like any other, and then left out.
    Stuck,
    /// A laboratory's result has come. It belongs to an earlier time, so this tick's fit does not use it.
    Sample,
    OutOfRange,
    Missing,
    /// Its `when` does not hold.
    Idle,
    OutOfService,
}

impl Quality {
    /// Whether the plain fit of the tick takes the reading.
    pub fn is_fitted(self) -> bool {
        matches!(self, Self::Fresh | Self::Held | Self::Stuck)
    }
}

#[derive(Clone)]
pub struct Health {
    pub sensors: By<SensorId, SensorHealth>,
}

#[derive(Clone)]
pub struct SensorHealth {
    pub activity: Activity,
    pub is_out_of_service: bool,
    range: RangeInclusive<f64>,
    /// The readings at which the plant or the transmitter may rest against a limit.
    limits: Vec<f64>,
    fault: Option<Fault>,
    /// Sensors that fell silent together share an alarm, as they usually share a gateway.
    silence: Option<AlarmKey>,
}

#[derive(Clone, Copy)]
enum Fault {
    Stuck(AlarmKey),
    OutOfRange(AlarmKey),
}

/// What all sensors' screening shares in one tick.
struct Screening<'a> {
    model: &'a Model,
    time: Nanos,
    alarms: &'a Alarms,
    events: Vec<Event>,
}

impl Screening<'_> {
    fn ticks_ago(&self, ticks: u32) -> Nanos {
        self.time.saturating_sub(self.model.timing.period.saturating_mul(ticks.into()))
    }
}

impl Health {
    pub fn new(model: &Model) -> Self {
        let of_sensor = |sensor: &Sensor| SensorHealth {
            activity: Activity::default(),
            is_out_of_service: false,
            range: range(model, sensor),
            limits: limits(model, sensor),
            fault: None,
            silence: None,
        };
        Self { sensors: model.sensors.iter().map(of_sensor).collect() }
    }

    /// The standing alarms tell which sensors are stuck, out of range or silent.
    pub fn from_records(model: &Model, records: &records::Records, alarms: &Alarms) -> Self {
        let mut health = Self::new(model);
        for (sensor, health) in model.sensors.iter().zip(health.sensors.iter_mut()) {
            let stored = records.sensors.get(&sensor.tag).cloned().unwrap_or_default();
            (health.activity, health.is_out_of_service) = (stored.activity, stored.is_out_of_service);
        }
        for Alarm { key, verdict, .. } in alarms.standing() {
            match *verdict {
                Verdict::Stuck { sensor, .. } => health.sensors[sensor].fault = Some(Fault::Stuck(*key)),
                Verdict::OutOfRange { sensor, .. } => {
                    health.sensors[sensor].fault = Some(Fault::OutOfRange(*key))
                }
                Verdict::Silent { ref sensors } => {
                    for &sensor in sensors {
                        health.sensors[sensor].silence = Some(*key);
                    }
                }
                _ => {}
            }
        }
        health
    }

    /// Takes in a tick, and lowers the `qualities` of the readings that fail. Signals raise nothing.
    pub fn screen(
        &mut self,
        model: &Model,
        time: Nanos,
        (readings, sigmas): (&By<SensorId, f64>, &By<SensorId, f64>),
        qualities: &mut By<SensorId, Quality>,
        alarms: &Alarms,
    ) -> Vec<Event> {
        let mut screening = Screening { model, time, alarms, events: Vec::new() };
        let (mut has_fallen_silent, mut broken_silences) = (false, BTreeMap::new());
        for sensor in SensorId::below(model.shown_sensors()) {
            let (health, quality) = (&mut self.sensors[sensor], &mut qualities[sensor]);
            if health.is_out_of_service {
                *quality = Quality::OutOfService;
            }
            if *quality == Quality::Missing {
                health.activity.absent_for = health.activity.absent_for.saturating_add(1);
                has_fallen_silent |= health.silence.is_none() && health.absence(model, sensor) > 1.0;
                continue;
            }
            let reason = match quality {
                Quality::Idle => Ending::Idle,
                Quality::OutOfService => Ending::OutOfService,
                _ => Ending::Repaired,
            };
            broken_silences.extend(health.silence.take().map(|key| (key, reason)));
            if matches!(*quality, Quality::Idle | Quality::OutOfService) {
                health.activity.absent_for = 0;
            } else {
                *quality = health.screen(sensor, readings[sensor], sigmas[sensor], *quality, &mut screening);
            }
        }
        let events = broken_silences.into_iter().map(|(key, reason)| self.after_silence(model, key, reason));
        screening.events.extend(events);
        if has_fallen_silent {
            self.raise_silence(&mut screening);
        }
        screening.events
    }

    /// Ends the alarms of the sensor's own readings.
    pub fn take_out_of_service(&mut self, model: &Model, sensor: SensorId) -> Vec<Event> {
        let (health, reason) = (&mut self.sensors[sensor], Ending::OutOfService);
        health.is_out_of_service = true;
        let (fault, silence) = (health.fault.take(), health.silence.take());
        let of_fault = fault.map(|(Fault::Stuck(key) | Fault::OutOfRange(key))| Event::Ended { key, reason });
        of_fault.into_iter().chain(silence.map(|key| self.after_silence(model, key, reason))).collect()
    }

    /// What becomes of a `silent` alarm that a sensor has left for this `reason`.
    fn after_silence(&self, model: &Model, key: AlarmKey, reason: Ending) -> Event {
        match self.silent_under(model, key) {
            sensors if sensors.is_empty() => Event::Ended { key, reason },
            sensors => Event::Revised { key, verdict: Verdict::Silent { sensors } },
        }
    }

    fn silent_under(&self, model: &Model, key: AlarmKey) -> Vec<SensorId> {
        by_tag(model, self.sensors.ids().filter(|&sensor| self.sensors[sensor].silence == Some(key)))
    }

    /// A slow sensor is missed later than the others of its gateway, and joins them unless they are shelved.
    fn raise_silence(&mut self, screening: &mut Screening) {
        let model = screening.model;
        let is_new = |&sensor: &SensorId| {
            self.sensors[sensor].silence.is_none() && self.sensors[sensor].absence(model, sensor) > 0.5
        };
        let new = by_tag(model, self.sensors.ids().filter(is_new));
        let silent_since =
            |&sensor: &SensorId| screening.ticks_ago(self.sensors[sensor].activity.absent_for - 1);
        let is_of_the_same_outage = |alarm: &&Alarm| {
            let is_alike = |sensor: &SensorId| {
                let ticks_apart = silent_since(sensor).abs_diff(alarm.since) / model.timing.period as u64;
                ticks_apart as f32 <= self.sensors[*sensor].activity.usual_gap + 1.0
            };
            let goes_on = self.sensors.iter().any(|health| health.silence == Some(alarm.key));
            goes_on && alarm.shelved_until.is_none() && new.iter().all(is_alike)
        };
        let joined = screening.alarms.standing().find(is_of_the_same_outage).map(|alarm| alarm.key);
        let since = new.iter().map(silent_since).min().unwrap_or(screening.time);
        let (new_key, raised) =
            Event::raising(screening.time, since, Verdict::Silent { sensors: new.clone() });
        for sensor in new {
            self.sensors[sensor].silence = joined.or(Some(new_key));
        }
        screening.events.push(match joined {
            Some(key) => {
                Event::Revised { key, verdict: Verdict::Silent { sensors: self.silent_under(model, key) } }
            }
            None => raised,
        });
    }
}

fn by_tag(model: &Model, sensors: impl Iterator<Item = SensorId>) -> Vec<SensorId> {
    let mut sensors: Vec<SensorId> = sensors.collect();
    sensors.sort_by(|&a, &b| natural_order(&model.sensors[a].tag, &model.sensors[b].tag));
    sensors
}

impl SensorHealth {
    /// Takes in a reading that has come or is held, and returns what it is worth.
    #[inline]
    fn screen(
        &mut self,
        sensor: SensorId,
        reading: f64,
        sigma: f64,
        quality: Quality,
        screening: &mut Screening,
    ) -> Quality {
        let (is_outside, has_changed) = (!self.range.contains(&reading), reading != self.activity.last);
        if quality == Quality::Held {
            self.activity.absent_for = 0;
        } else {
            self.activity.note(reading, sigma, is_outside);
            if self.limits.iter().any(|limit| (reading - limit).abs() <= TUNING.rest_sigmas * sigma) {
                self.activity.repeats = 0;
            }
            if has_changed && self.activity.streak == 0 {
                self.activity.changed_at = Some(screening.time);
            }
        }
        // The streak counts the readings in a row that speak against the sensor's present state.
        let Activity { streak, repeats, .. } = &mut self.activity;
        let is_against = match self.fault {
            None => is_outside,
            Some(Fault::Stuck(_)) => has_changed || (*streak > 0 && *repeats < TUNING.stuck_repeats),
            Some(Fault::OutOfRange(_)) => !is_outside,
        };
        *streak = if is_against { *streak + 1 } else { 0 };
        if *streak > 0 || *repeats >= TUNING.stuck_repeats {
            self.raise_or_clear(sensor, reading, is_outside, screening);
        }
        match self.fault {
            _ if is_outside => Quality::OutOfRange,
            Some(Fault::OutOfRange(_)) => Quality::OutOfRange,
            Some(Fault::Stuck(_)) => Quality::Stuck,
            None => quality,
        }
    }

    /// A new fault takes over an alarm that lists its sensor.
    fn raise_or_clear(
        &mut self,
        sensor: SensorId,
        reading: f64,
        is_outside: bool,
        screening: &mut Screening,
    ) {
        let activity = &mut self.activity;
        let verdict = match self.fault {
            Some(Fault::Stuck(key) | Fault::OutOfRange(key)) if activity.streak >= TUNING.clear_after => {
                (self.fault, activity.streak) = (None, 0);
                return screening.events.push(Event::repaired(key));
            }
            None if activity.streak >= TUNING.raise_after => Verdict::OutOfRange { sensor, reading },
            None if !is_outside && activity.is_stuck() => Verdict::Stuck { sensor, reading },
            _ => return,
        };
        let is_taken = |key: &AlarmKey| {
            screening
                .events
                .iter()
                .any(|event| matches!(event, Event::Revised { key: taken, .. } if taken == key))
        };
        let (key, event) = match screening.alarms.accusing(sensor).find(|key| !is_taken(key)) {
            Some(key) => (key, Event::Revised { key, verdict }),
            None => Event::raising(screening.time, activity.changed_at.unwrap_or(screening.time), verdict),
        };
        screening.events.push(event);
        self.fault = Some(if is_outside { Fault::OutOfRange(key) } else { Fault::Stuck(key) });
        activity.streak = 0;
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

/// The ends of its own `range`, and what it reads at the bounds of its variable.
fn limits(model: &Model, sensor: &Sensor) -> Vec<f64> {
    let bounds = sensor
        .direct()
        .into_iter()
        .flat_map(|variable| [model.variables[variable].min, model.variables[variable].max]);
    let read = bounds.flatten().map(|bound| sensor.form.value(|_| bound, &mut Default::default()));
    read.chain(sensor.range.into_iter().flat_map(<[f64; 2]>::from)).collect()
}

/// Its own `range`, or else a little beyond the bounds of the variable that it reads as it is.
fn range(model: &Model, sensor: &Sensor) -> RangeInclusive<f64> {
    let form = &sensor.form;
    let is_plain = form.nonlinear.is_none() && form.constant == 0.0 && form.terms[0].coefficient == 1.0;
    let variable = if is_plain { sensor.direct().map(|variable| &model.variables[variable]) } else { None };
    let beyond = |bound: Option<f64>, side: f64| {
        bound.map_or(side * f64::INFINITY, |bound| {
            bound + side * TUNING.beyond_bound * sensor.whole_sigma(bound)
        })
    };
    let (min, max) = variable.map_or((None, None), |variable| (variable.min, variable.max));
    let (low, high) = sensor.range.unwrap_or((beyond(min, -1.0), beyond(max, 1.0)));
    low..=high
}
