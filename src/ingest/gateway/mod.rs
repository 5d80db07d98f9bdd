//! Gateways' messages, each of which may hold many sensors' readings.

mod influx;
mod json;
mod senml;
mod sparkplug;
#[cfg(test)]
mod tests;

use super::time::{from_count, from_timestamp};
use super::{check_value, parse_time, parse_value, quoted};
use crate::model::{Format, Gateway, Nanos};
use serde_json::Value;

/// One of a message's readings. The value is NaN where it is null or of bad quality. An entry that
/// cannot be read matters only if a sensor claims its id.
pub struct Entry {
    pub id: String,
    /// A shorter id that it also answers to, as where it starts within `id`.
    pub short: usize,
    pub reading: Result<(f64, Option<Nanos>), String>,
}

pub struct Decoder {
    pub gateway: Gateway,
    sparkplug: sparkplug::Nodes,
}

#[derive(Default)]
pub struct Decoded {
    pub entries: Vec<Entry>,
    /// A topic and a payload to publish.
    pub requests: Vec<(String, Vec<u8>)>,
}

impl Decoder {
    pub fn new(gateway: Gateway) -> Self {
        Self { gateway, sparkplug: sparkplug::Nodes::default() }
    }

    /// Entries that were read stand, even where there is an error.
    pub fn decode(
        &mut self,
        topic: &str,
        payload: &[u8],
        now: Nanos,
        out: &mut Decoded,
    ) -> Result<(), String> {
        let (gateway, text) = (&self.gateway, payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload));
        let parsed = || {
            serde_json::from_slice::<Value>(text)
                .map_err(|error| format!("{} is not JSON: {error}", quoted(text)))
        };
        match &gateway.format {
            Format::Json(mapping) => json::decode(gateway, mapping, topic, &parsed()?, &mut out.entries),
            Format::Senml => senml::decode(&parsed()?, now, &mut out.entries),
            Format::Influx => influx::decode(
                gateway,
                std::str::from_utf8(text).map_err(|_| "the message is not UTF-8")?,
                &mut out.entries,
            ),
            Format::Sparkplug { asks_rebirth } => {
                self.sparkplug.decode(topic, payload, asks_rebirth.then_some(now), out)
            }
        }
    }
}

/// Whether an MQTT filter covers a topic, or all that another filter does.
pub fn covers(filter: &str, topic: &str) -> bool {
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        match (wanted, levels.next()) {
            ("#", _) => return true,
            ("+", Some(level)) if level != "#" => {}
            (wanted, level) if Some(wanted) == level => {}
            _ => return false,
        }
    }
    levels.next().is_none()
}

pub(super) fn json_value(value: &Value) -> Result<f64, String> {
    match value {
        Value::Null => Ok(f64::NAN),
        Value::Bool(flag) => Ok(f64::from(*flag)),
        Value::Number(number) => check_value(number.as_f64().unwrap_or(f64::INFINITY)),
        Value::String(text) => {
            text.trim().parse::<bool>().map(f64::from).or_else(|_| parse_value(text.trim().as_bytes()))
        }
        other => Err(format!("{} is not a number", quoted(other.to_string().as_bytes()))),
    }
}

pub(super) fn json_time(value: &Value, gateway: Option<&Gateway>) -> Result<Option<Nanos>, String> {
    let count = |count: f64| match gateway.and_then(|gateway| gateway.time_unit) {
        Some(unit) => from_count(count * unit as f64, Some(super::time::TimeUnit::Ns)),
        None => from_count(count, None),
    };
    let time = match value {
        Value::Null => return Ok(None),
        Value::Number(number) => count(number.as_f64().unwrap_or(f64::INFINITY)),
        Value::String(text) => {
            match (text.trim().parse(), gateway.and_then(|gateway| gateway.time_zone.as_ref())) {
                (Ok(number), _) => count(number),
                (_, Some(zone)) if text.parse::<jiff::Timestamp>().is_err() => {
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
