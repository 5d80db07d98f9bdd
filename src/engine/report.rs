//! What a tick found. NaN stands for what cannot be known, and is written as null.

use super::part::{Part, PartTick};
use super::reconciled::Reconciled;
use super::screen::Screened;
use super::status::{Status, Test};
use crate::diagnose::{Alarm, Alarms, Bias, Health, Kind, Quality, Stop};
use crate::estimate::Failure;
use crate::model::{By, Model, Nanos, Row, SensorId, VariableId, wrapped};
use crate::state::records::Accepted;
use std::collections::BTreeMap;

#[derive(Debug, Clone, Default)]
pub struct Report {
    pub time: Nanos,
    pub values: By<VariableId, f64>,
    pub sigmas: By<VariableId, f64>,
    pub statuses: By<VariableId, Status>,
    pub readings: By<SensorId, f64>,
    /// These two and the test are taken before any sensor is left out.
    pub corrections: By<SensorId, f64>,
    pub normalized: By<SensorId, f64>,
    pub test: Test,
    /// One over the sigma of the gap between a reading and what the others imply.
    pub score_sigmas: By<SensorId, f64>,
    pub states: By<SensorId, SensorState>,
    pub conditions: By<SensorId, Condition>,
    /// Each blamed sensor, ascending, with its bias if it is the one at fault.
    pub biases: Vec<(SensorId, Bias)>,
    /// Each sensor with a bias that an operator has accepted, ascending, and what that takes off its reading.
    pub accepted_biases: Vec<(SensorId, f64)>,
    pub stop: Option<Stop>,
    pub window: Option<WindowReport>,
    /// The alarms that changed at this tick.
    pub alarms: Vec<Alarm>,
    /// The periods that have ended or changed since the last tick that was reported.
    pub totals: Vec<super::Period>,
    /// Why there are no values.
    pub failure: Option<Failure>,
}

#[derive(Debug, Clone, Default)]
pub struct WindowReport {
    pub values: By<VariableId, f64>,
    pub sigmas: By<VariableId, f64>,
    pub test: Test,
    pub failure: Option<Failure>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum SensorState {
    Ok,
    Suspect,
    Excluded,
    Missing,
    OutOfService,
}

/// A sensor's health in the categories of NAMUR NE 107.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Good,
    MaintenanceRequired,
    OutOfSpecification,
    FunctionCheck,
    Failure,
}

impl Condition {
    pub fn name(self) -> &'static str {
        match self {
            Self::Good => "good",
            Self::MaintenanceRequired => "maintenance_required",
            Self::OutOfSpecification => "out_of_specification",
            Self::FunctionCheck => "function_check",
            Self::Failure => "failure",
        }
    }
}

impl Report {
    /// Before the first tick.
    pub(super) fn blank(model: &Model) -> Self {
        let unknown = By::from(vec![f64::NAN; model.variables.len()]);
        let unread = By::from(vec![f64::NAN; model.sensors.len()]);
        let window =
            |_| WindowReport { values: unknown.clone(), sigmas: unknown.clone(), ..WindowReport::default() };
        Self {
            window: model.window.map(window),
            statuses: vec![Status::Unobservable; unknown.len()].into(),
            values: unknown.clone(),
            sigmas: unknown,
            states: vec![SensorState::Missing; unread.len()].into(),
            conditions: vec![Condition::Good; unread.len()].into(),
            readings: unread.clone(),
            corrections: unread.clone(),
            score_sigmas: unread.clone(),
            normalized: unread,
            test: Test::NONE,
            ..Self::default()
        }
    }

    /// Takes the place of the tick before. The `ticks` are those of the `parts`.
    pub(super) fn show_tick(
        &mut self,
        screened: &Screened,
        parts: &[Part],
        ticks: &[PartTick],
        reconciled: Reconciled,
    ) {
        (self.time, self.values, self.sigmas) = (screened.time, reconciled.values, reconciled.sigmas);
        self.readings.clone_from(&screened.readings);
        self.stop = ticks.iter().find_map(|tick| tick.findings.stop);
        self.failure = ticks.iter().find_map(|tick| tick.solution.as_ref().err().copied());
        self.test = Test::default();
        self.biases.clear();
        if let Some(window) = &mut self.window {
            (window.test, window.failure) = (Test::default(), None);
        }
        for (part, tick) in parts.iter().zip(ticks) {
            self.show_sensors(screened, part, tick);
            for (place, &variable) in part.rows.variables.iter().enumerate() {
                self.statuses[variable] =
                    tick.solution.as_ref().map_or(Status::Unobservable, |solution| solution.statuses[place]);
            }
            if let Some(window) = &mut self.window {
                window.show(part, tick);
            }
        }
        if self.failure.is_some() && self.normalized.iter().all(|normalized| normalized.is_nan()) {
            self.test = Test::NONE;
        }
        self.biases.sort_by_key(|&(sensor, _)| sensor);
    }

    fn show_sensors(&mut self, screened: &Screened, part: &Part, PartTick { findings, .. }: &PartTick) {
        for (row, &sensor) in part.sensors.pairs() {
            self.states[sensor] = match screened.qualities[sensor] {
                Quality::Fresh | Quality::Held | Quality::Sample => SensorState::Ok,
                Quality::Stuck if !part.eliminates() => SensorState::Ok,
                Quality::Stuck | Quality::OutOfRange => SensorState::Excluded,
                Quality::Missing => SensorState::Missing,
                Quality::Idle | Quality::OutOfService => SensorState::OutOfService,
            };
            (self.corrections[sensor], self.normalized[sensor], self.score_sigmas[sensor]) =
                match &findings.plain {
                    Some(plain) if plain.gain.uses[row.0] => {
                        (plain.corrections[row.0], plain.normalized(row), plain.gain.score_sigmas[row.0])
                    }
                    _ => (f64::NAN, f64::NAN, 0.0),
                };
        }
        if let Some(plain) = &findings.plain {
            self.test.add(Test { chi2: plain.chi2, dof: plain.gain.dof });
        }
        for blame in &findings.blames {
            if let Some(&sensor) = part.sensors.get(blame.row)
                && self.states[sensor] == SensorState::Ok
            {
                let is_excluded = part.eliminates() && blame.is_alone;
                self.states[sensor] = if is_excluded { SensorState::Excluded } else { SensorState::Suspect };
                self.biases.push((sensor, blame.bias));
            }
        }
    }

    /// A copy that reuses this one's memory.
    pub fn copy_from(&mut self, other: &Self) {
        let Self {
            time,
            values,
            sigmas,
            statuses,
            readings,
            corrections,
            normalized,
            test,
            score_sigmas,
            states,
            conditions,
            biases,
            accepted_biases,
            stop,
            window,
            alarms,
            totals,
            failure,
        } = other;
        (self.time, self.test, self.stop, self.failure) = (*time, *test, *stop, *failure);
        self.values.clone_from(values);
        self.sigmas.clone_from(sigmas);
        self.statuses.clone_from(statuses);
        self.readings.clone_from(readings);
        self.corrections.clone_from(corrections);
        self.normalized.clone_from(normalized);
        self.score_sigmas.clone_from(score_sigmas);
        self.states.clone_from(states);
        self.conditions.clone_from(conditions);
        self.biases.clone_from(biases);
        self.accepted_biases.clone_from(accepted_biases);
        self.window.clone_from(window);
        self.alarms.clone_from(alarms);
        self.totals.clone_from(totals);
    }

    pub(super) fn wrap_angles(&mut self, model: &Model) {
        if model.angles.is_empty() {
            return;
        }
        model.wrap(&mut self.values);
        self.window.iter_mut().for_each(|window| model.wrap(&mut window.values));
        for (reading, sensor) in self.readings.iter_mut().zip(&model.sensors) {
            *reading = sensor.turn.map_or(*reading, |turn| wrapped(*reading, turn));
        }
    }

    pub(super) fn show_health(&mut self, health: &Health, alarms: &Alarms) {
        self.conditions.fill(Condition::Good);
        for verdict in alarms.standing().map(|alarm| &alarm.verdict) {
            let sensors = verdict.sensors();
            let condition = match verdict.kind() {
                // An imbalance's meters are only the other possibility, and a `model` alarm lists none.
                Kind::Imbalance | Kind::Model => continue,
                Kind::Range => Condition::OutOfSpecification,
                Kind::Bias | Kind::Noisy if sensors.len() > 1 => Condition::MaintenanceRequired,
                Kind::Bias | Kind::Noisy | Kind::Stuck | Kind::Silent => Condition::Failure,
            };
            for sensor in sensors {
                self.conditions[sensor] = condition;
            }
        }
        for (sensor, _) in health.sensors.pairs().filter(|(_, health)| health.is_out_of_service) {
            self.conditions[sensor] = Condition::FunctionCheck;
        }
    }

    pub(super) fn show_accepted(&mut self, accepted: &BTreeMap<Row, Accepted>) {
        let of_sensor = |(row, accepted): (&Row, &Accepted)| {
            let sensor = row.sensor().filter(|_| accepted.offset != 0.0 || accepted.gain != 0.0)?;
            let of_gain = if accepted.gain == 0.0 { 0.0 } else { accepted.gain * self.readings[sensor] };
            Some((sensor, accepted.offset + of_gain))
        };
        self.accepted_biases = accepted.iter().filter_map(of_sensor).collect();
    }

    pub fn accepted_bias(&self, sensor: SensorId) -> Option<f64> {
        let place = self.accepted_biases.binary_search_by_key(&sensor, |&(accepted, _)| accepted).ok()?;
        Some(self.accepted_biases[place].1)
    }

    /// The bias of a blamed sensor, if it is the one at fault.
    pub fn bias(&self, sensor: SensorId) -> Bias {
        let place = self.biases.binary_search_by_key(&sensor, |&(blamed, _)| blamed);
        place.map_or(Bias { size: f64::NAN, sigma: f64::NAN }, |place| self.biases[place].1)
    }
}

impl WindowReport {
    fn show(&mut self, part: &Part, tick: &PartTick) {
        let fit = tick.window.as_ref().and_then(|window| window.as_ref().ok());
        for (place, &variable) in part.rows.variables.iter().enumerate() {
            (self.values[variable], self.sigmas[variable]) =
                fit.map_or((f64::NAN, f64::NAN), |fit| (fit.values[place], fit.sigmas[place]));
        }
        self.test.add(fit.map_or(Test::NONE, |fit| fit.test));
        self.failure =
            self.failure.or(tick.window.as_ref().and_then(|window| window.as_ref().err().copied()));
    }
}

impl SensorState {
    pub const ALL: [Self; 5] = [Self::Ok, Self::Suspect, Self::Excluded, Self::Missing, Self::OutOfService];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Suspect => "suspect",
            Self::Excluded => "excluded",
            Self::Missing => "missing",
            Self::OutOfService => "out_of_service",
        }
    }
}
