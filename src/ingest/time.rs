//! Times as people and gateways write them.

use super::quoted;
use crate::model::{Nanos, SECOND};
use jiff::{Timestamp, civil, tz::TimeZone};

/// Half of what 64 bits hold, so that the difference of two times fits too.
const RANGE: Nanos = 4_600_000_000 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum TimeUnit {
    Ns,
    Us,
    Ms,
    S,
    Min,
    H,
    D,
    /// A spreadsheet's days since 1900
    Excel,
}

impl TimeUnit {
    fn microseconds(self) -> f64 {
        match self {
            Self::Ns => 1e-3,
            Self::Us => 1.0,
            Self::Ms => 1e3,
            Self::S => 1e6,
            Self::Min => 6e7,
            Self::H => 36e8,
            Self::D | Self::Excel => 864e8,
        }
    }
}

/// Reads RFC 3339, a date or a time with no offset (as UTC), or a count since 1970.
pub fn parse_time(text: &str) -> Result<Nanos, String> {
    parse_time_in(text, None)
}

/// The same, with a time that has no offset in this `zone`.
pub fn parse_time_in(text: &str, zone: Option<&TimeZone>) -> Result<Nanos, String> {
    if let Ok(count) = text.parse::<f64>() {
        return from_count(count, None);
    }
    let without_offset = || zone.unwrap_or(&TimeZone::UTC).to_timestamp(text.parse::<civil::DateTime>()?);
    let time = text.parse::<Timestamp>().or_else(|_| without_offset()).map_err(|_| {
        format!(
            "{} is not a time; write it like 2026-01-31T08:00:00Z, or as seconds",
            quoted(text.as_bytes())
        )
    })?;
    from_timestamp(time)
}

pub fn from_system_time(time: std::time::SystemTime) -> Result<Nanos, String> {
    from_timestamp(Timestamp::try_from(time).map_err(|_| out_of_range(&format!("{time:?}")))?)
}

pub(super) fn from_timestamp(time: Timestamp) -> Result<Nanos, String> {
    let nanos = Nanos::try_from(time.as_nanosecond()).ok().filter(|nanos| (-RANGE..RANGE).contains(nanos));
    nanos.ok_or_else(|| out_of_range(&time.to_string()))
}

/// A count since 1970, rounded to the microsecond: a double holds no more. With no `unit` its size
/// tells: 1e11 is the year 5138 in seconds and 1973 in milliseconds, and so on.
pub(super) fn from_count(count: f64, unit: Option<TimeUnit>) -> Result<Nanos, String> {
    let by_size = match count {
        1e17.. => TimeUnit::Ns,
        1e14.. => TimeUnit::Us,
        1e11.. => TimeUnit::Ms,
        _ => TimeUnit::S,
    };
    let micros = count * unit.unwrap_or(by_size).microseconds();
    if micros.abs() < (RANGE / 1000) as f64 {
        Ok(micros.round() as Nanos * 1000)
    } else {
        Err(out_of_range(&format!("{count:?}")))
    }
}

fn out_of_range(text: &str) -> String {
    format!("the time {text} is not within the years 1825 to 2114")
}

/// RFC 3339 in UTC.
pub fn format_time(time: Nanos) -> impl std::fmt::Display {
    Timestamp::from_nanosecond(time.into()).unwrap_or_default()
}
