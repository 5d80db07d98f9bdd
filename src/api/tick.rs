//! One tick's result, as a program gets it.

use super::{Alarm, Estimate, FitTest, Totals, known, system_time};
use crate::engine::{self, Report};
use crate::model::Model;
use crate::model::{SensorId, VariableId};
use foldhash::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

/// What [`Plant::feed`](crate::Plant::feed) found. `None` always stands for what cannot be known.
#[derive(Clone)]
pub struct Tick {
    pub(super) names: Arc<Names>,
    pub(super) report: Report,
    pub(super) alarms: Vec<Alarm>,
    pub(super) totals: Vec<Totals>,
}

impl Tick {
    /// The end of the tick, which is a multiple of the plant's period since 1970.
    pub fn time(&self) -> SystemTime {
        system_time(self.report.time)
    }

    /// A stream or another variable, if the plant has one of this name.
    pub fn variable(&self, name: &str) -> Option<Variable> {
        self.names.variables.get(name).map(|&variable| self.variable_at(variable))
    }

    /// Every variable, with its name.
    pub fn variables(&self) -> impl Iterator<Item = (&str, Variable)> {
        let model = &self.names.model;
        let shown = model.variables[..model.shown_variables()].iter().enumerate();
        shown.map(|(number, variable)| (variable.name.as_str(), self.variable_at(VariableId(number))))
    }

    /// A sensor, if the plant has one with this tag. A signal is no sensor.
    pub fn sensor(&self, tag: &str) -> Option<Sensor> {
        let &sensor = self.names.sensors.get(tag)?;
        (sensor.0 < self.names.model.shown_sensors()).then(|| self.sensor_at(sensor))
    }

    /// Every sensor, with its tag.
    pub fn sensors(&self) -> impl Iterator<Item = (&str, Sensor)> {
        let model = &self.names.model;
        let shown = model.sensors[..model.shown_sensors()].iter().enumerate();
        shown.map(|(number, sensor)| (sensor.tag.as_str(), self.sensor_at(SensorId(number))))
    }

    /// How well the readings fitted, before any was left out. `None` if nothing could be checked.
    pub fn test(&self) -> Option<FitTest> {
        FitTest::known(self.report.test.chi2, self.report.test.dof)
    }

    /// Why a part of the plant, or its window, has no values, as when a nonlinear fit did not converge. The plant goes
    /// on at the next tick.
    pub fn failure(&self) -> Option<String> {
        let of_window = self.report.window.as_ref().and_then(|window| window.failure);
        self.report.failure.or(of_window).map(|failure| failure.describe(&self.names.model))
    }

    /// The alarms that were raised, updated or cleared since the last feed, oldest first.
    pub fn alarms(&self) -> &[Alarm] {
        &self.alarms
    }

    /// The periods that have ended or been revised since the last feed.
    pub fn totals(&self) -> &[Totals] {
        &self.totals
    }

    fn variable_at(&self, variable: VariableId) -> Variable {
        let (model, report) = (&self.names.model, &self.report);
        let estimate =
            |variable: VariableId| Estimate::known(report.values[variable], report.sigmas[variable]);
        let window = report.window.as_ref();
        Variable {
            estimate: estimate(variable),
            status: VariableStatus::new(report.statuses[variable]),
            time: self.earlier(model.variables[variable].lag),
            window: window
                .and_then(|window| Estimate::known(window.values[variable], window.sigmas[variable])),
            rate: model.rate_of(variable).and_then(estimate),
        }
    }

    fn sensor_at(&self, sensor: SensorId) -> Sensor {
        let (report, bias) = (&self.report, self.report.bias(sensor));
        Sensor {
            reading: known(report.readings[sensor]),
            time: self.earlier(self.names.model.sensors[sensor].lag),
            correction: known(report.corrections[sensor]),
            normalized: known(report.normalized[sensor]),
            state: SensorState::new(report.states[sensor]),
            health: Health::new(report.conditions[sensor]),
            bias: Estimate::known(bias.size, bias.sigma),
        }
    }

    fn earlier(&self, ticks: u32) -> SystemTime {
        let period = self.names.model.timing.period;
        system_time(self.report.time.saturating_sub(period.saturating_mul(ticks.into())))
    }
}

impl fmt::Debug for Tick {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Tick")
            .field("time", &self.time())
            .field("variables", &self.variables().collect::<Vec<_>>())
            .field("sensors", &self.sensors().collect::<Vec<_>>())
            .field("alarms", &self.alarms)
            .field("totals", &self.totals)
            .finish_non_exhaustive()
    }
}

/// A stream or another variable at one tick.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Variable {
    /// Its reconciled value, with the faulty readings left out.
    pub estimate: Option<Estimate>,
    /// What that rests on.
    pub status: VariableStatus,
    /// The time that it is for. That is before the tick's if the variable has a `lag`.
    pub time: SystemTime,
    /// Its value by the sliding window, if the plant has one.
    pub window: Option<Estimate>,
    /// Its change per day, if it has a trend.
    pub rate: Option<Estimate>,
}

/// A sensor at one tick.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Sensor {
    /// Its reading, after any scaling.
    pub reading: Option<f64>,
    /// The time of that reading. It is before the tick's if the sensor reads a variable that has a `lag`.
    pub time: SystemTime,
    /// The reading less its estimate, before any reading was left out.
    pub correction: Option<f64>,
    /// The correction in its own sigmas. `None` if nothing checks the sensor.
    pub normalized: Option<f64>,
    /// What became of the reading.
    pub state: SensorState,
    /// What the standing alarms say of the sensor.
    pub health: Health,
    /// If it is blamed: by how much it reads too high, if it is the one at fault.
    pub bias: Option<Estimate>,
}

/// What the estimate of a [`Variable`] rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum VariableStatus {
    /// It has a reading, which other readings check.
    Reconciled,
    /// It has a reading that nothing checks.
    Measured,
    /// It follows from the readings of other variables.
    Deduced,
    /// It cannot be known.
    Unobservable,
}

impl VariableStatus {
    fn new(status: engine::Status) -> Self {
        match status {
            engine::Status::Reconciled => Self::Reconciled,
            engine::Status::Measured => Self::Measured,
            engine::Status::Deduced => Self::Deduced,
            engine::Status::Unobservable => Self::Unobservable,
        }
    }
}

/// What became of the reading of a [`Sensor`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SensorState {
    /// It was used.
    Ok,
    /// It may be wrong, and was used all the same, as when several sensors cannot be told apart.
    Suspect,
    /// It was wrong, stuck or out of range, and was left out.
    Excluded,
    /// There was none.
    Missing,
    /// The sensor's `when` does not hold.
    OutOfService,
}

impl SensorState {
    fn new(state: engine::SensorState) -> Self {
        match state {
            engine::SensorState::Ok => Self::Ok,
            engine::SensorState::Suspect => Self::Suspect,
            engine::SensorState::Excluded => Self::Excluded,
            engine::SensorState::Missing => Self::Missing,
            engine::SensorState::OutOfService => Self::OutOfService,
        }
    }
}

/// A sensor's health, in the categories of NAMUR NE 107.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// No alarm names it.
    Good,
    /// It is one of several that an alarm lists.
    MaintenanceRequired,
    /// It reads outside its range.
    OutOfSpecification,
    /// It is out of service.
    FunctionCheck,
    /// An alarm names it as wrong, stuck or silent.
    Failure,
}

impl Health {
    fn new(health: engine::Condition) -> Self {
        match health {
            engine::Condition::Good => Self::Good,
            engine::Condition::MaintenanceRequired => Self::MaintenanceRequired,
            engine::Condition::OutOfSpecification => Self::OutOfSpecification,
            engine::Condition::FunctionCheck => Self::FunctionCheck,
            engine::Condition::Failure => Self::Failure,
        }
    }
}

/// A plant's names, by which its ticks are asked for their figures.
pub(super) struct Names {
    pub model: Arc<Model>,
    pub variables: HashMap<String, VariableId>,
    /// With the signals.
    pub sensors: HashMap<String, SensorId>,
}
