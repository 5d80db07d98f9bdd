//! A sensor's message: a bare number, or `{"value": …, "time": …}`.

use super::time::{from_count, parse_time};
use super::{check_value, parse_value, quoted};
use crate::model::Nanos;
use serde::Deserialize;
use serde_json::Value;

const LONGEST: usize = 64 << 10;

#[derive(Deserialize)]
struct Message {
    // Without this, serde would take a missing value for null.
    #[serde(deserialize_with = "Value::deserialize")]
    value: Value,
    #[serde(default)]
    time: Value,
}

/// The value, NaN if the sensor says that it has none, and the time if the message gives one.
pub fn parse_payload(payload: &[u8]) -> Result<(f64, Option<Nanos>), String> {
    if payload.len() > LONGEST {
        return Err(format!("the message has {} bytes, and a reading may have {LONGEST}", payload.len()));
    }
    let text = payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload).trim_ascii();
    if !text.starts_with(b"{") {
        return Ok((number(text)?, None));
    }
    let message: Message = serde_json::from_slice(text)
        .map_err(|error| format!("{} is not a reading: {error}", quoted(text)))?;
    let value = match &message.value {
        Value::Null => f64::NAN,
        Value::Number(value) => check_value(value.as_f64().unwrap_or(f64::INFINITY))?,
        Value::String(text) => number(text.trim().as_bytes())?,
        _ => return Err(format!("the value in {} is not a number", quoted(text))),
    };
    let time = match &message.time {
        Value::Null => None,
        Value::Number(count) => Some(from_count(count.as_f64().unwrap_or(f64::INFINITY), None)?),
        Value::String(text) => Some(parse_time(text.trim())?),
        _ => return Err(format!("the time in {} is neither text nor a number", quoted(text))),
    };
    Ok((value, time))
}

fn number(text: &[u8]) -> Result<f64, String> {
    parse_value(text)
        .and_then(|value| if value.is_nan() { Err("NaN is not a number".into()) } else { Ok(value) })
}
