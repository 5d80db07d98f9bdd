//! The supported interface. It has types of its own, so that the engine's are free to change.

mod alarm;
mod correction;
mod filter;
mod plant;
mod tick;
mod totals;

pub use alarm::{Alarm, AlarmEnding, AlarmKind, AlarmShape, AlarmState};
pub use correction::Correction;
pub use filter::{Filter, FilterStep};
pub use plant::Plant;
pub use tick::{Health, Sensor, SensorState, Tick, Variable, VariableStatus};
pub use totals::{Total, TotalKind, Totals};

use crate::diagnose::p_value;
use crate::model::Nanos;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A mistake in what was given. Its text says where, what, and often how to correct it. The wording may change.
#[derive(Debug, Clone)]
pub struct Error {
    kind: ErrorKind,
    text: String,
}

/// What an [`Error`] is about, for a program to act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The plant file, or a filter's matrices, have a mistake.
    Model,
    /// The plant has no sensor with that tag.
    UnknownTag,
    /// A reading or its time cannot be used.
    Reading,
    /// It is for a time that the plant has passed.
    Late,
    /// A correction is incomplete, or contradicts itself.
    Correction,
    /// A saved state is damaged, or not this plant's.
    State,
    /// The system's numbers have outgrown what can be represented.
    Numerical,
}

impl Error {
    /// What it is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl ErrorKind {
    fn error(self, text: impl Into<String>) -> Error {
        Error { kind: self, text: text.into() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl std::error::Error for Error {}

/// A number with its uncertainty.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The best estimate.
    pub value: f64,
    /// The standard deviation of its error, in the same unit.
    pub sigma: f64,
}

impl Estimate {
    fn known(value: f64, sigma: f64) -> Option<Self> {
        Some(Self { value: known(value)?, sigma: known(sigma)? })
    }
}

/// How well the readings of one tick fit the equations.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct FitTest {
    /// The weighted sum of the squared misfits. With healthy sensors it is near `dof`.
    pub chi2: f64,
    /// The degrees of freedom: how many independent checks there were.
    pub dof: usize,
    /// The chance that healthy sensors fit as poorly as this.
    pub p: f64,
}

impl FitTest {
    fn known(chi2: f64, dof: usize) -> Option<Self> {
        Some(Self { chi2, dof, p: known(p_value(chi2, dof))? })
    }
}

/// The engine writes NaN for what cannot be known.
fn known(number: f64) -> Option<f64> {
    number.is_finite().then_some(number)
}

fn system_time(time: Nanos) -> SystemTime {
    let distance = Duration::from_nanos(time.unsigned_abs());
    if time < 0 { UNIX_EPOCH - distance } else { UNIX_EPOCH + distance }
}
