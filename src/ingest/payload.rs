//! A sensor's message: a bare number, or `{"value": …, "time": …}`.

use super::gateway::{json_time, json_value};
use super::quoted;
use crate::model::Nanos;
use serde::Deserialize;
use serde_json::Value;

const LONGEST: usize = 64 << 10;

#[derive(Deserialize)]
struct Message {
    // Without this, serde would take a missing value for null.
    #[serde(deserialize_with = "Value::deserialize")]
    value: Value,
    #[serde(default, alias = "timestamp", alias = "timestamp_ms", alias = "ts")]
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
    Ok((json_value(&message.value)?, json_time(&message.time, None)?))
}

/// A number or a boolean, in quotes or not. With no time, NaN would only start the clock.
fn number(text: &[u8]) -> Result<f64, String> {
    let bare = String::from_utf8_lossy(
        text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(text),
    );
    json_value(&bare.into())
        .and_then(|value| if value.is_nan() { Err("NaN is not a number".into()) } else { Ok(value) })
}
