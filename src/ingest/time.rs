//! Times as people and gateways write them.

use super::quoted;
use crate::model::{Nanos, SECOND};
use jiff::{Timestamp, civil, tz::Offset};

/// Half of what 64 bits hold, so that the difference of two times fits too.
const RANGE: Nanos = 4_600_000_000 * SECOND;
/// As seconds this is the year 5138, and as milliseconds 1973, so the two cannot be confused.
const MILLISECONDS_FROM: f64 = 1e11;

/// Reads RFC 3339, a date or a time with no offset (as UTC), or a count since 1970.
pub fn parse_time(text: &str) -> Result<Nanos, String> {
    if let Ok(count) = text.parse::<f64>() {
        return from_count(count);
    }
    let without_offset = || Offset::UTC.to_timestamp(text.parse::<civil::DateTime>()?);
    let time = text.parse::<Timestamp>().or_else(|_| without_offset()).map_err(|_| {
        format!(
            "{} is not a time; write it like 2026-01-31T08:00:00Z, or as seconds",
            quoted(text.as_bytes())
        )
    })?;
    let nanos = Nanos::try_from(time.as_nanosecond()).ok().filter(|nanos| (-RANGE..RANGE).contains(nanos));
    nanos.ok_or_else(|| out_of_range(text))
}

/// Seconds or milliseconds, rounded to the microsecond: a double holds no more.
pub(super) fn from_count(count: f64) -> Result<Nanos, String> {
    let micros = count * if count >= MILLISECONDS_FROM { 1e3 } else { 1e6 };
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

pub fn now() -> Nanos {
    Timestamp::now().as_nanosecond() as Nanos
}
