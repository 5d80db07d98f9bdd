//! The fields of a Sparkplug B payload that matter here, by their numbers in the specification.

use crate::ingest::{check_value, parse_state, parse_value};
use prost::Message;

/// The values of a metric's `Quality`.
pub const GOOD: u32 = 192;
pub const BAD: u32 = 0;

/// Those that are published.
#[derive(Clone, Copy)]
pub enum DataType {
    Int32 = 3,
    Int64 = 4,
    Double = 10,
    Boolean = 11,
    String = 12,
}

#[derive(Message)]
pub struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, Message)]
pub struct Metric {
    #[prost(string, optional, tag = "1")]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub datatype: Option<u32>,
    #[prost(bool, tag = "5")]
    pub is_historical: bool,
    #[prost(bool, tag = "7")]
    pub is_null: bool,
    #[prost(message, optional, tag = "9")]
    pub properties: Option<Properties>,
    #[prost(uint32, optional, tag = "10")]
    pub int: Option<u32>,
    #[prost(uint64, optional, tag = "11")]
    pub long: Option<u64>,
    #[prost(float, optional, tag = "12")]
    pub float: Option<f32>,
    #[prost(double, optional, tag = "13")]
    pub double: Option<f64>,
    #[prost(bool, optional, tag = "14")]
    pub boolean: Option<bool>,
    #[prost(string, optional, tag = "15")]
    pub string: Option<String>,
    #[prost(message, optional, tag = "18")]
    pub template: Option<Template>,
}

#[derive(Clone, Message)]
pub struct Properties {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub values: Vec<Property>,
}

#[derive(Clone, Message)]
pub struct Property {
    #[prost(uint32, optional, tag = "1")]
    pub datatype: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub int: Option<u32>,
    #[prost(uint64, optional, tag = "4")]
    pub long: Option<u64>,
    /// It is UTF-8, but a sender's mistake in it must not cost the message.
    #[prost(bytes = "vec", optional, tag = "8")]
    pub string: Option<Vec<u8>>,
}

#[derive(Clone, Message)]
pub struct Template {
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(bool, tag = "5")]
    pub is_definition: bool,
}

impl Metric {
    pub fn is_bad(&self) -> bool {
        let properties = self.properties.iter().flat_map(|set| set.keys.iter().zip(&set.values));
        let mut quality = properties
            .filter(|(key, _)| *key == "Quality")
            .filter_map(|(_, property)| property.long.or(property.int.map(u64::from)));
        self.is_null || quality.any(|quality| quality != u64::from(GOOD))
    }
}

/// Signed integers travel in unsigned fields, and some senders use either field for 32 bits.
pub fn value(metric: &Metric, datatype: Option<u32>) -> Result<f64, String> {
    if metric.is_bad() {
        return Ok(f64::NAN);
    }
    match (metric.long.or(metric.int.map(u64::from)), datatype) {
        (Some(bits), Some(1)) => Ok(f64::from(bits as i8)),
        (Some(bits), Some(2)) => Ok(f64::from(bits as i16)),
        (Some(bits), Some(3)) => Ok(f64::from(bits as i32)),
        (Some(bits), Some(4)) => Ok(bits as i64 as f64),
        (Some(bits), None) if bits > 127 => {
            Err("an integer's sign cannot be told, as its birth was not seen".into())
        }
        (Some(bits), _) => Ok(bits as f64),
        (None, _) => match (
            metric.double.or(metric.float.map(f64::from)).or(metric.boolean.map(f64::from)),
            &metric.string,
        ) {
            (Some(number), _) => check_value(number),
            (None, Some(text)) => {
                parse_state(text.trim()).map_or_else(|| parse_value(text.trim().as_bytes()), Ok)
            }
            (None, None) => Err("the metric is not a number".into()),
        },
    }
}
