//! The replay of a record as it is.

use crate::diagnose::{Alarm, AlarmKey, AlarmState, Kind};
use crate::engine::{Plant, Report};
use crate::estimate::Layout;
use crate::model::{By, Nanos, SensorId};
use crate::replay::OwnedTick;
use crate::state::PlantState;
use std::ops::Range;
use std::sync::Arc;

/// A value is wild if it is this many times as far from zero as any reading of its sensor, and its sigma.
const WILD: f64 = 10.0;

#[derive(Default)]
pub struct Baseline {
    pub ticks: usize,
    /// The ticks in which some part had no values, and those with a wild value.
    pub unsolved: usize,
    pub wild: usize,
    /// All but the `silent` ones, which are no matter of the plant file.
    pub alarms: Vec<PastAlarm>,
    /// For each sensor, the ticks that checked it.
    pub checks: By<SensorId, Vec<Check>>,
    /// The plant before some of the ticks, by their places.
    pub(super) snapshots: Vec<(usize, PlantState)>,
}

pub struct PastAlarm {
    key: AlarmKey,
    pub stood: Range<Nanos>,
    /// Every sensor that it has listed.
    pub sensors: Vec<SensorId>,
    pub first_message: String,
}

/// A reading less what the others imply, and the sigma of that.
#[derive(Clone, Copy)]
pub struct Check {
    pub difference: f32,
    pub sigma: f32,
}

impl Baseline {
    /// It keeps the plant's state before the ticks at the places `kept`, and shows the plant to `each` after every tick.
    pub fn new(
        layout: &Arc<Layout>,
        ticks: &[OwnedTick],
        kept: &[usize],
        mut each: impl FnMut(&Plant),
    ) -> Self {
        let (model, mut plant) = (&layout.model, Plant::new(layout.clone()));
        plant.use_all_cores();
        let mut baseline = Self { checks: vec![Vec::new(); model.sensors.len()].into(), ..Self::default() };
        let largest = |sensor: usize| ticks.iter().map(|tick| tick.values[sensor].abs()).fold(0.0, f64::max);
        let limit = |(number, sensor): (usize, &crate::model::Sensor)| {
            let (variable, reach) = (sensor.direct()?, largest(number) + sensor.form.constant.abs());
            let is_read = reach > 0.0 && sensor.form.nonlinear.is_none();
            is_read.then(|| {
                (
                    variable,
                    WILD * (reach + sensor.whole_sigma(reach)) / sensor.form.terms[0].coefficient.abs(),
                )
            })
        };
        let limits: Vec<(usize, f64)> = model.sensors.iter().enumerate().filter_map(limit).collect();
        for (place, tick) in ticks.iter().enumerate() {
            if kept.contains(&place) {
                baseline.snapshots.push((place, plant.state(Default::default())));
            }
            tick.feed(&mut plant, |plant| {
                baseline.note(plant.report(), &limits);
                each(plant);
            });
        }
        baseline
    }

    /// Beyond its one of the `limits`, a variable is wild.
    fn note(&mut self, report: &Report, limits: &[(usize, f64)]) {
        self.ticks += 1;
        self.unsolved += usize::from(report.failure.is_some());
        self.wild += usize::from(
            limits.iter().any(|&(variable, limit)| report.values.as_slice()[variable].abs() > limit),
        );
        for (sensor, normalized) in report.normalized.pairs().filter(|(_, normalized)| !normalized.is_nan()) {
            let sigma = report.score_sigmas[sensor].recip();
            self.checks[sensor].push(Check { difference: (normalized * sigma) as f32, sigma: sigma as f32 });
        }
        for alarm in report.alarms.iter().filter(|alarm| alarm.verdict.kind() != Kind::Silent) {
            self.note_alarm(alarm);
        }
    }

    fn note_alarm(&mut self, alarm: &Alarm) {
        let place = self.alarms.iter().rposition(|past| past.key == alarm.key).unwrap_or_else(|| {
            let (key, first_message) = (alarm.key, alarm.message.clone());
            self.alarms.push(PastAlarm {
                key,
                stood: alarm.time..Nanos::MAX,
                sensors: Vec::new(),
                first_message,
            });
            self.alarms.len() - 1
        });
        let past = &mut self.alarms[place];
        past.sensors.extend(alarm.verdict.sensors());
        past.sensors.sort_unstable();
        past.sensors.dedup();
        if alarm.state == AlarmState::Cleared {
            past.stood.end = alarm.time;
        }
    }

    /// The median sigma of a sensor's check, if it was ever checked.
    pub fn check_sigma(&self, sensor: SensorId) -> Option<f64> {
        self.median(sensor, |check| check.sigma)
    }

    /// The median size of its difference from what the others imply.
    pub fn usual_miss(&self, sensor: SensorId) -> Option<f64> {
        self.median(sensor, |check| check.difference.abs())
    }

    fn median(&self, sensor: SensorId, figure: impl Fn(&Check) -> f32) -> Option<f64> {
        crate::statistics::median(self.checks[sensor].iter().map(|check| figure(check).into()).collect())
    }

    /// Whether an alarm listed a sensor at any of these times.
    pub(super) fn lists(&self, sensor: SensorId, times: &Range<Nanos>) -> bool {
        let overlaps = |alarm: &&PastAlarm| alarm.stood.start < times.end && times.start < alarm.stood.end;
        self.alarms.iter().filter(overlaps).any(|alarm| alarm.sensors.contains(&sensor))
    }
}
