//! A sensor's message: a bare number, or `{"value": …, "time": …}`.

use super::gateway::{quality, tree::Value, values};
use super::quoted;
use crate::model::Nanos;
use serde::Deserialize;

const LONGEST: usize = 64 << 10;

#[derive(Deserialize)]
struct Message<'a> {
    // Without this, serde would take a null for a missing value.
    #[serde(borrow, default, deserialize_with = "present")]
    value: Option<Value<'a>>,
    #[serde(default, alias = "timestamp", alias = "timestamp_ms", alias = "ts")]
    time: Value<'a>,
    #[serde(default, alias = "Quality", alias = "q")]
    quality: Value<'a>,
}

fn present<'a, D: serde::Deserializer<'a>>(field: D) -> Result<Option<Value<'a>>, D::Error> {
    Value::deserialize(field).map(Some)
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
    let mut mended = Vec::new();
    let message: Message = values::parse(text, &mut mended)
        .map_err(|error| format!("{} is not a reading: {error}", quoted(text)))?;
    let value = match &message.value {
        _ if quality::is_bad_value(&message.quality) => f64::NAN,
        Some(value) => values::number(value)?,
        None => return Err(format!("{} is not a reading: missing field `value`", quoted(text))),
    };
    Ok((value, values::time(&message.time, None)?))
}

/// Whether a payload that is no reading says that the sensor has none, which ends a hold.
pub fn says_no_value(payload: &[u8]) -> bool {
    let word = payload.trim_ascii();
    let word = word.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(word);
    values::is_no_number(word)
        || ["null", "unavailable", "unknown"]
            .iter()
            .any(|absent| word.eq_ignore_ascii_case(absent.as_bytes()))
}

/// A number or a boolean, in quotes or not.
fn number(text: &[u8]) -> Result<f64, String> {
    let bare = String::from_utf8_lossy(
        text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(text),
    );
    values::number(&Value::String(bare))
        .and_then(|value| if value.is_nan() { Err("NaN is not a number".into()) } else { Ok(value) })
}
