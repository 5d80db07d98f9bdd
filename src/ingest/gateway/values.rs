//! Values and times in JSON, as devices write them.

use super::tree::Value;
use crate::ingest::time::{TimeUnit, from_count, from_timestamp};
use crate::ingest::{check_value, parse_time, parse_value, quoted};
use crate::model::{Gateway, Nanos, SECOND};
use serde::Deserialize;

/// A clock that was never set counts from 1970 or from 2000. This is the start of 2001.
const UNSET_UNTIL: Nanos = 978_307_200 * SECOND;
/// A device's clock is taken to be this close to the truth, but for its zone.
const CLOCK_ERROR: Nanos = 60 * SECOND;
const HALF_HOUR: Nanos = 1800 * SECOND;

/// JSON, in which a bare `nan` or `inf` is null. The result may borrow from `mended`.
pub fn parse<'a, T: Deserialize<'a>>(text: &'a [u8], mended: &'a mut Vec<u8>) -> serde_json::Result<T> {
    serde_json::from_slice(text).or_else(|error| {
        *mended = with_nulls(text);
        serde_json::from_slice(mended).map_err(|_| error)
    })
}

/// Also as Windows writes them: `1.#INF`, `-1.#IND00`, `1,#QNAN` and `-nan(ind)`.
pub fn is_no_number(word: &[u8]) -> bool {
    let word = word.strip_prefix(b"-").or(word.strip_prefix(b"+")).unwrap_or(word);
    matches!(
        word,
        [b'1', b'.' | b',', b'#', ..] | [b'n' | b'N', b'a' | b'A', b'n' | b'N', b'(', .., b')'] | b"1.$"
    ) || ["nan", "inf", "infinity", "∞"].iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
}

fn with_nulls(text: &[u8]) -> Vec<u8> {
    let (mut mended, mut is_quoted, mut is_escaped) = (Vec::with_capacity(text.len()), false, false);
    let is_letter = |byte: &u8| byte.is_ascii_alphanumeric() || b"-+.#$()".contains(byte);
    for token in text.chunk_by(|a, b| is_letter(a) && is_letter(b)) {
        mended.extend(if !is_quoted && is_no_number(token) { b"null" } else { token });
        is_quoted ^= token == b"\"" && !is_escaped;
        is_escaped = token == b"\\" && !is_escaped;
    }
    mended
}

pub fn number(value: &Value) -> Result<f64, String> {
    match value {
        Value::Null => Ok(f64::NAN),
        Value::Bool(flag) => Ok(f64::from(*flag)),
        Value::Number(number) => check_value(number.as_f64().unwrap_or(f64::INFINITY)),
        Value::String(text) if is_no_number(text.trim().as_bytes()) => Ok(f64::NAN),
        Value::String(text) => parse_value(text.trim().as_bytes())
            .or_else(|cause| crate::ingest::parse_state(text.trim()).ok_or(cause)),
        other => Err(format!("{} is not a number", quoted(other.to_string().as_bytes()))),
    }
}

pub fn time(value: &Value, gateway: Option<&Gateway>) -> Result<Option<Nanos>, String> {
    let count = |count: f64| match gateway.and_then(|gateway| gateway.time_unit) {
        Some(unit) => from_count(count * unit as f64, Some(TimeUnit::Ns)),
        None => from_count(count, None),
    };
    let time = match value {
        Value::Null => return Ok(None),
        Value::Number(number) => count(number.as_f64().unwrap_or(f64::INFINITY)),
        Value::String(text) => {
            match (text.trim().parse(), gateway.and_then(|gateway| gateway.time_zone.as_ref())) {
                (Ok(number), _) => count(number),
                (_, Some(zone)) if has_no_offset(value) => {
                    let local = text
                        .trim()
                        .parse::<jiff::civil::DateTime>()
                        .map(|time| zone.to_ambiguous_timestamp(time));
                    // In the hour that autumn repeats, no message says which is meant.
                    let time = local.and_then(|local| local.unambiguous());
                    time.map_err(|error| format!("{}: {error}", quoted(text.as_bytes())))
                        .and_then(from_timestamp)
                }
                _ => parse_time(text.trim()),
            }
        }
        other => Err(format!("{} is not a time", quoted(other.to_string().as_bytes()))),
    };
    time.map(Some)
}

fn has_no_offset(value: &Value) -> bool {
    value
        .as_str()
        .map(str::trim)
        .is_some_and(|text| text.parse::<f64>().is_err() && text.parse::<jiff::Timestamp>().is_err())
}

/// Whether a `time`, as read from `value`, comes from a clock that was never set or whose zone is not known.
/// A gateway may hold a backlog, so only a device is taken to be west of UTC.
pub fn is_misdated(value: &Value, time: Nanos, (gateway, is_device): (&Gateway, bool), now: Nanos) -> bool {
    let (ago, is_unset) = (now - time, time < UNSET_UNTIL && now > UNSET_UNTIL);
    let is_zone_west = (HALF_HOUR..24 * HALF_HOUR + 2 * CLOCK_ERROR).contains(&(ago + CLOCK_ERROR))
        && (ago + CLOCK_ERROR) % HALF_HOUR < 2 * CLOCK_ERROR;
    let is_local = gateway.time_zone.is_none() && (ago < -CLOCK_ERROR || (is_device && is_zone_west));
    (is_unset && is_device) || ((is_unset || is_local) && has_no_offset(value))
}
