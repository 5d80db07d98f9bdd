//! What a person knows of the readings, as a program gives it.

use super::{Error, ErrorKind};
use crate::engine::{Action, Command};
use crate::ingest::{format_time, from_system_time};
use std::time::SystemTime;

/// A statement about a sensor's readings, for [`Plant::correct`](crate::Plant::correct). Each needs
/// [`signed`](Self::signed). `docs/archive.md` says what each kind does.
///
/// ```
/// use reconcild::Correction;
/// use std::time::{Duration, UNIX_EPOCH};
///
/// let checked = UNIX_EPOCH + Duration::from_secs(1_767_398_400);
/// let correction = Correction::linear("WF", checked, 0.971, 0.0).signed("metering", "the belt's span was checked");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Correction {
    command: Command,
    from: Option<SystemTime>,
    to: Option<SystemTime>,
    time: Option<SystemTime>,
}

impl Correction {
    /// The sensor's readings `from` this time on become `scale` × reading + `offset`.
    pub fn linear(sensor: &str, from: SystemTime, scale: f64, offset: f64) -> Self {
        let command = Command { scale: Some(scale), offset: Some(offset), ..about(Action::Correct, sensor) };
        Self { from: Some(from), ..Self::new(command) }
    }

    /// The sensor's readings `from` this time on are not used.
    pub fn exclude(sensor: &str, from: SystemTime) -> Self {
        Self { from: Some(from), ..Self::new(about(Action::Exclude, sensor)) }
    }

    /// A manual reading or a laboratory's result. It replaces one of the same time.
    pub fn enter(sensor: &str, time: SystemTime, value: f64) -> Self {
        Self { time: Some(time), ..Self::new(Command { value: Some(value), ..about(Action::Enter, sensor) }) }
    }

    /// This sensor, node or equation was the `cause` of the alarm with this id, and is not believed from its onset.
    pub fn confirm(alarm: &str, cause: &str) -> Self {
        let (alarm, cause) = (Some(alarm.into()), Some(cause.into()));
        Self::new(Command { action: Action::Confirm, alarm, cause, ..Command::default() })
    }

    /// The sensor is a new or recalibrated meter from this time on.
    pub fn replaced(sensor: &str, time: SystemTime) -> Self {
        Self { time: Some(time), ..Self::new(about(Action::Replaced, sensor)) }
    }

    /// The correction with this number no longer counts.
    pub fn withdraw(correction: u32) -> Self {
        Self::new(Command { action: Action::Withdraw, correction: Some(correction), ..Command::default() })
    }

    /// Ends it before this time.
    pub fn until(self, to: SystemTime) -> Self {
        Self { to: Some(to), ..self }
    }

    /// Says who makes it, and why. A period's remarks repeat both.
    pub fn signed(mut self, by: &str, reason: &str) -> Self {
        (self.command.by, self.command.reason) = (Some(by.into()), Some(reason.into()));
        self
    }

    fn new(command: Command) -> Self {
        Self { command, from: None, to: None, time: None }
    }

    pub(super) fn command(&self) -> Result<Command, Error> {
        let text = |time: Option<SystemTime>| {
            let time =
                time.map(from_system_time).transpose().map_err(|cause| ErrorKind::Correction.error(cause))?;
            Ok(time.map(|time| format_time(time).to_string()))
        };
        Ok(Command {
            from: text(self.from)?,
            to: text(self.to)?,
            time: text(self.time)?,
            ..self.command.clone()
        })
    }
}

fn about(action: Action, sensor: &str) -> Command {
    Command { action, sensor: Some(sensor.into()), ..Command::default() }
}
