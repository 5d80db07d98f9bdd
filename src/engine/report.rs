//! What a tick found. NaN stands for what cannot be known, and is written as null.

use crate::diagnose::{Alarm, Alarms, Bias, Health, Kind, Stop, p_value};
use crate::estimate::{Failure, Gain};
use crate::model::{By, Model, Nanos, RowId, SensorId, VariableId};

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

#[derive(Debug, Clone, Copy, Default)]
pub struct Test {
    pub chi2: f64,
    pub dof: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unobservable,
    Deduced,
    Measured,
    Reconciled,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
        self.window.clone_from(window);
        self.alarms.clone_from(alarms);
        self.totals.clone_from(totals);
    }

    pub(super) fn note_health(&mut self, health: &Health, alarms: &Alarms) {
        self.conditions.clear();
        self.conditions.resize(self.states.len(), Condition::Good);
        for verdict in alarms.standing().map(|alarm| &alarm.verdict) {
            let condition = match verdict.kind {
                // Its meters are only the other possibility.
                Kind::Imbalance => continue,
                Kind::Range => Condition::OutOfSpecification,
                Kind::Bias | Kind::Noisy if verdict.sensors.len() > 1 => Condition::MaintenanceRequired,
                _ => Condition::Failure,
            };
            for &sensor in &verdict.sensors {
                self.conditions[sensor] = condition;
            }
        }
        for (sensor, _) in health.records.pairs().filter(|(_, record)| record.is_out_of_service) {
            (self.states[sensor], self.conditions[sensor]) =
                (SensorState::OutOfService, Condition::FunctionCheck);
        }
    }

    /// The bias of a blamed sensor, if it is the one at fault.
    pub fn bias(&self, sensor: SensorId) -> Bias {
        let place = self.biases.binary_search_by_key(&sensor, |&(blamed, _)| blamed);
        place.map_or(Bias { size: f64::NAN, sigma: f64::NAN }, |place| self.biases[place].1)
    }
}

impl Test {
    pub fn p(self) -> f64 {
        p_value(self.chi2, self.dof)
    }
}

impl Status {
    pub fn of_all(model: &Model, gain: &Gain) -> Vec<Self> {
        let mut statuses = Vec::new();
        Self::fill(&Self::direct_sensors(model), gain, |_| false, &mut statuses);
        statuses
    }

    /// `(sensor, variable)` for each sensor that reads one variable.
    pub(super) fn direct_sensors(model: &Model) -> Vec<(u32, u32)> {
        (0u32..)
            .zip(&model.sensors)
            .filter_map(|(number, sensor)| Some((number, sensor.direct()? as u32)))
            .collect()
    }

    pub(super) fn fill(
        direct: &[(u32, u32)],
        gain: &Gain,
        is_excluded: impl Fn(RowId) -> bool,
        statuses: &mut Vec<Self>,
    ) {
        statuses.clear();
        statuses.extend(
            gain.sigmas.iter().map(|sigma| if sigma.is_nan() { Self::Unobservable } else { Self::Deduced }),
        );
        for &(sensor, variable) in direct
            .iter()
            .filter(|(sensor, _)| gain.uses[*sensor as usize] && !is_excluded(RowId(*sensor as usize)))
        {
            let read =
                if gain.score_sigmas[sensor as usize] > 0.0 { Self::Reconciled } else { Self::Measured };
            let status = &mut statuses[variable as usize];
            *status = if *status == Self::Unobservable { *status } else { read.max(*status) };
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Unobservable => "unobservable",
            Self::Deduced => "deduced",
            Self::Measured => "measured",
            Self::Reconciled => "reconciled",
        }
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
