//! Sparkplug B. An id is `node/metric` or `node/device/metric`, or the metric's name alone.

use super::{Decoded, Entry};
use crate::ingest::time::{TimeUnit, from_count};
use crate::ingest::{check_value, parse_value};
use crate::model::{Nanos, SECOND};
use foldhash::HashMap;
use prost::Message;

const REBIRTH_EVERY: Nanos = 10 * SECOND;
const GOOD: u64 = 192;
/// Nodes, devices and metrics that are remembered. Past this all are forgotten, and reborn.
const REMEMBERED: usize = 1_000_000;

// The fields that matter here, by their numbers in the specification.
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
    #[prost(uint32, optional, tag = "3")]
    pub int: Option<u32>,
    #[prost(uint64, optional, tag = "4")]
    pub long: Option<u64>,
}

#[derive(Default)]
pub struct Nodes {
    /// By `group/node`.
    nodes: HashMap<String, Node>,
    remembered: usize,
}

#[derive(Default)]
struct Node {
    /// The `bdSeq` of its birth, if that was seen.
    birth: Option<Option<u64>>,
    seq: Option<u64>,
    asked: Option<Nanos>,
    /// By device; the node's own metrics are under the empty name.
    devices: HashMap<String, Device>,
}

#[derive(Default)]
struct Device {
    aliases: HashMap<u64, String>,
    types: HashMap<String, Option<u32>>,
}

impl Nodes {
    /// `may_ask` is the time, if rebirths may be asked for.
    pub fn decode(
        &mut self,
        topic: &str,
        bytes: &[u8],
        may_ask: Option<Nanos>,
        out: &mut Decoded,
    ) -> Result<(), String> {
        let (group, kind, name, device) = match topic.split('/').collect::<Vec<_>>()[..] {
            [_, "STATE", ..] | [_, _, "NCMD" | "DCMD", ..] => return Ok(()),
            [_, group, kind, name] => (group, kind, name, ""),
            [_, group, kind, name, device] => (group, kind, name, device),
            _ => return Err("this is not a Sparkplug B topic".into()),
        };
        let payload =
            Payload::decode(bytes).map_err(|error| format!("this is not a Sparkplug B payload: {error}"))?;
        if self.remembered > REMEMBERED {
            *self = Self::default();
        }
        let node = self.nodes.entry(format!("{group}/{name}")).or_insert_with(|| {
            self.remembered += 1;
            Node::default()
        });
        let entry = |device: &str, metric: &str, reading| {
            let prefix = if device.is_empty() { format!("{name}/") } else { format!("{name}/{device}/") };
            Entry { short: prefix.len(), id: prefix + metric, reading }
        };
        let life = payload
            .metrics
            .iter()
            .find(|metric| metric.name.as_deref() == Some("bdSeq"))
            .and_then(|m| m.long.or(m.int.map(u64::from)));
        let is_in_turn = kind == "NBIRTH"
            || node.seq.zip(payload.seq).is_none_or(|(last, seq)| seq == last.wrapping_add(1) % 256);
        let mut complaint = (!is_in_turn)
            .then(|| "a message before this one was lost, so held values may be out of date".to_string());
        // The broker may deliver the will of an earlier connection late.
        if kind == "NDEATH" && node.birth.flatten().zip(life).is_some_and(|(born, died)| born != died) {
            return Ok(());
        } else if kind.ends_with("DEATH") {
            for (own, dead) in node.devices.extract_if(|own, _| kind == "NDEATH" || own == device) {
                out.entries.extend(dead.types.keys().map(|metric| entry(&own, metric, Ok((f64::NAN, None)))));
            }
            (node.birth, node.seq) = if kind == "NDEATH" { (None, None) } else { (node.birth, payload.seq) };
            return Ok(());
        } else if kind == "NBIRTH" {
            node.devices.values_mut().for_each(|device| device.aliases.clear());
            node.birth = Some(life);
        }
        node.seq = payload.seq;
        let known = node.devices.entry(device.into()).or_default();
        for metric in &payload.metrics {
            if let (Some(alias), Some(name), true) = (metric.alias, &metric.name, kind.ends_with("BIRTH")) {
                self.remembered += usize::from(known.aliases.insert(alias, name.clone()).is_none());
            }
            let Some(name) = metric
                .name
                .as_ref()
                .filter(|name| !name.is_empty())
                .or_else(|| known.aliases.get(&metric.alias?))
            else {
                complaint = Some(
                    "a metric has only an alias, and its birth was not seen; `rebirth = true` asks for it"
                        .into(),
                );
                continue;
            };
            let datatype =
                metric.datatype.filter(|&own| own > 0).or(known.types.get(name).copied().flatten());
            self.remembered += usize::from(known.types.insert(name.clone(), datatype).is_none());
            // A historical value has its own time, and is used or found late by that.
            let time = metric
                .timestamp
                .or(payload.timestamp)
                .map(|millis| from_count(millis as f64, Some(TimeUnit::Ms)))
                .transpose();
            out.entries.push(entry(
                device,
                name,
                value(metric, datatype).and_then(|value| Ok((value, time?))),
            ));
        }
        if let Some(now) = may_ask.filter(|now| {
            (complaint.is_some() || node.birth.is_none())
                && node.asked.is_none_or(|at| now - at > REBIRTH_EVERY)
        }) {
            let timestamp = Some(now as u64 / 1_000_000);
            let metric = Metric {
                name: Some("Node Control/Rebirth".into()),
                timestamp,
                datatype: Some(11),
                boolean: Some(true),
                ..Metric::default()
            };
            out.requests.push((
                format!("spBv1.0/{group}/NCMD/{name}"),
                Payload { timestamp, metrics: vec![metric], seq: None }.encode_to_vec(),
            ));
            node.asked = Some(now);
        }
        complaint.map_or(Ok(()), Err)
    }
}

/// Signed integers travel in unsigned fields, and some senders use either field for 32 bits.
fn value(metric: &Metric, datatype: Option<u32>) -> Result<f64, String> {
    let properties = metric.properties.iter().flat_map(|set| set.keys.iter().zip(&set.values));
    let mut quality = properties
        .filter(|(key, _)| *key == "Quality")
        .filter_map(|(_, own)| own.long.or(own.int.map(u64::from)));
    if metric.is_null || quality.any(|quality| quality != GOOD) {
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
            (None, Some(text)) => parse_value(text.trim().as_bytes()),
            (None, None) => Err("the metric is not a number".into()),
        },
    }
}
