//! Times as people and gateways write them.

use super::quoted;
use crate::model::{Nanos, SECOND};
use jiff::{Timestamp, civil, tz::TimeZone};

/// Half of what 64 bits hold, so that the difference of two times fits too.
const RANGE: Nanos = 4_600_000_000 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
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

pub(super) fn from_timestamp(time: Timestamp) -> Result<Nanos, String> {
    let nanos = Nanos::try_from(time.as_nanosecond()).ok().filter(|nanos| (-RANGE..RANGE).contains(nanos));
    nanos.ok_or_else(|| out_of_range(&time.to_string()))
}

/// A count since 1970, rounded to the microsecond: a double holds no more. With no `unit` its size
/// tells: 1e11 is the year 5138 in seconds and 1973 in milliseconds, and so on.
pub(super) fn from_count(count: f64, unit: Option<TimeUnit>) -> Result<Nanos, String> {
    let by_size = [(1e17, TimeUnit::Ns), (1e14, TimeUnit::Us), (1e11, TimeUnit::Ms)]
        .into_iter()
        .find(|from| count >= from.0);
    let micros = count
        * [1e-3, 1.0, 1e3, 1e6, 6e7, 36e8, 864e8, 864e8]
            [unit.or(by_size.map(|from| from.1)).unwrap_or(TimeUnit::S) as usize];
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
