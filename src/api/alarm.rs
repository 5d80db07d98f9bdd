//! Alarms, as a program gets them.

use super::{Estimate, known, system_time};
use crate::diagnose;
use crate::engine::AlarmMessage;
use crate::model::Model;
use std::time::SystemTime;

/// One fault, with every cause that fits the readings.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Alarm {
    /// It stays the same from when the alarm is raised until it clears.
    pub id: String,
    /// What its latest change was.
    pub state: AlarmState,
    /// What sort of fault it is.
    pub kind: AlarmKind,
    /// How the error has come on, where that applies.
    pub shape: Option<AlarmShape>,
    /// The tick of its latest change.
    pub time: SystemTime,
    /// When the fault is thought to have begun.
    pub since: SystemTime,
    /// The tags of the sensors that may be at fault.
    pub sensors: Vec<String>,
    /// The nodes at which a leak or an unmetered flow would explain the readings.
    pub nodes: Vec<String>,
    /// The other equations in which an error would explain them.
    pub equations: Vec<String>,
    /// The size of the error, if one sensor is listed, or no sensor and one node or equation. For a sensor it is the
    /// reading less the truth, and for a node the inflow less the outflow.
    pub bias: Option<Estimate>,
    /// The volume or mass that has been lost or misread since the fault began, if the bias is a flow.
    pub accumulated: Option<f64>,
    /// Why it has ended, if it has.
    pub reason: Option<AlarmEnding>,
    /// The same in words, for an operator. The wording may change.
    pub message: String,
}

impl Alarm {
    pub(super) fn new(model: &Model, alarm: &diagnose::Alarm) -> Self {
        let message = AlarmMessage::new(model, alarm);
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        Self {
            id: alarm.id.clone(),
            state: AlarmState::new(alarm.state),
            kind: AlarmKind::new(alarm.verdict.kind()),
            shape: alarm.verdict.shape().map(AlarmShape::new),
            time: system_time(alarm.time),
            since: system_time(alarm.since),
            sensors: owned(&message.sensors),
            nodes: owned(&message.nodes),
            equations: owned(&message.equations),
            bias: message.bias.zip(message.bias_sigma).and_then(|(size, sigma)| Estimate::known(size, sigma)),
            accumulated: message.accumulated.and_then(known),
            reason: alarm.ending.map(AlarmEnding::new),
            message: alarm.message.clone(),
        }
    }
}

/// The latest change of an [`Alarm`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmState {
    /// It is new.
    Raised,
    /// Its causes, its shape or its size have changed.
    Updated,
    /// It is over.
    Cleared,
}

impl AlarmState {
    fn new(state: diagnose::AlarmState) -> Self {
        match state {
            diagnose::AlarmState::Raised => Self::Raised,
            diagnose::AlarmState::Updated => Self::Updated,
            diagnose::AlarmState::Cleared => Self::Cleared,
        }
    }
}

/// Why an [`Alarm`] has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmEnding {
    /// The readings are as they should be again.
    Repaired,
    /// An operator has called it normal.
    Accepted,
    /// A sensor that it lists has been taken out of service.
    OutOfService,
    /// Its sensor's `when` has ceased to hold.
    Idle,
    /// All that it named has been edited out of the plant file.
    Removed,
    /// A correction accounts for it.
    Corrected,
}

impl AlarmEnding {
    fn new(ending: diagnose::Ending) -> Self {
        match ending {
            diagnose::Ending::Repaired => Self::Repaired,
            diagnose::Ending::Accepted => Self::Accepted,
            diagnose::Ending::OutOfService => Self::OutOfService,
            diagnose::Ending::Idle => Self::Idle,
            diagnose::Ending::Removed => Self::Removed,
            diagnose::Ending::Corrected => Self::Corrected,
        }
    }
}

/// What sort of fault an [`Alarm`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmKind {
    /// A sensor has a lasting error.
    Bias,
    /// A leak, or an error in an equation, explains the readings.
    Imbalance,
    /// A sensor repeats one reading.
    Stuck,
    /// A sensor reads outside its range.
    Range,
    /// Sensors have stopped sending.
    Silent,
    /// A sensor scatters far more than its sigma says.
    Noisy,
    /// The plant file's sigmas or equations are wrong, or the plant has left the range that it was calibrated on.
    Model,
}

impl AlarmKind {
    fn new(kind: diagnose::Kind) -> Self {
        match kind {
            diagnose::Kind::Bias => Self::Bias,
            diagnose::Kind::Imbalance => Self::Imbalance,
            diagnose::Kind::Stuck => Self::Stuck,
            diagnose::Kind::Range => Self::Range,
            diagnose::Kind::Silent => Self::Silent,
            diagnose::Kind::Noisy => Self::Noisy,
            diagnose::Kind::Model => Self::Model,
        }
    }
}

/// How a sensor's error has come on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AlarmShape {
    /// All at once.
    Step,
    /// As a drift.
    Ramp,
    /// In proportion to the reading.
    Gain,
    /// As scatter.
    Noise,
    /// With no size that holds for long.
    Erratic,
}

impl AlarmShape {
    fn new(shape: diagnose::Shape) -> Self {
        match shape {
            diagnose::Shape::Step => Self::Step,
            diagnose::Shape::Ramp => Self::Ramp,
            diagnose::Shape::Gain => Self::Gain,
            diagnose::Shape::Noise => Self::Noise,
            diagnose::Shape::Erratic => Self::Erratic,
        }
    }
}
