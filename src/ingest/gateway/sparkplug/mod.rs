//! Sparkplug B. An id is `node/metric` or `node/device/metric`, or the metric's name alone. A template's
//! member is the metric `instance/member`.

pub mod wire;

use super::{Decoded, Entry};
use crate::ingest::time::{TimeUnit, from_count};
use crate::ingest::unshared;
use crate::model::{Nanos, SECOND};
use foldhash::HashMap;
use prost::Message;
use wire::{Metric, Payload};

const REBIRTH_EVERY: Nanos = 10 * SECOND;
/// Nodes, devices and metrics that are remembered. Past this all are taken for dead, and reborn.
const REMEMBERED: usize = 1_000_000;

#[derive(Default)]
pub struct Nodes {
    /// By group and name.
    nodes: HashMap<(String, String), EdgeNode>,
    remembered: usize,
}

#[derive(Default)]
struct EdgeNode {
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

/// Whose metrics they are.
#[derive(Clone, Copy)]
struct Publisher<'a> {
    group: &'a str,
    node: &'a str,
    device: &'a str,
}

/// What a metric takes from its payload, or from the template that holds it.
#[derive(Clone, Copy)]
struct Context<'a> {
    prefix: &'a str,
    millis: Option<u64>,
    /// A birth states each value as of its own time, however long ago that last changed.
    born: Option<Option<u64>>,
    is_historical: bool,
}

/// A filter widened to all that its nodes send: deaths and births, and the other devices, which share the `seq`.
pub fn whole_nodes(filter: &str) -> String {
    match unshared(filter).split('/').collect::<Vec<_>>()[..] {
        [namespace, group, _, "#"] => format!("{namespace}/{group}/+/#"),
        [namespace, group, _, node, ..] => format!("{namespace}/{group}/+/{node}/#"),
        _ => filter.into(),
    }
}

pub fn any_kind(filter: &str) -> String {
    let levels = unshared(filter).split('/').enumerate();
    levels
        .map(|(place, level)| if (place == 0 || place == 2) && level != "#" { "+" } else { level })
        .collect::<Vec<_>>()
        .join("/")
}

impl Nodes {
    pub fn greet<'a>(
        &mut self,
        filter: &str,
        ids: impl Iterator<Item = &'a String>,
        now: Nanos,
        out: &mut Decoded,
    ) {
        let level =
            |place: usize| unshared(filter).split('/').nth(place).filter(|level| !level.contains(['+', '#']));
        for id in ids {
            let node = level(3)
                .or(id.split_once('/').map(|(node, _)| node))
                .filter(|node| !node.contains(['+', '#']));
            if let (Some(group), Some(node)) = (level(1), node) {
                self.nodes.entry((group.into(), node.into())).or_default();
            }
        }
        for ((group, name), node) in &mut self.nodes {
            out.requests.push(rebirth(group, name, now));
            (node.birth, node.asked) = (None, None);
        }
    }

    /// `may_ask` is the time, if rebirths may be asked for.
    pub fn decode(
        &mut self,
        topic: &str,
        bytes: &[u8],
        may_ask: Option<Nanos>,
        out: &mut Decoded,
    ) -> Result<(), String> {
        let (kind, origin) = match topic.split('/').collect::<Vec<_>>()[..] {
            [_, "STATE", ..] | [_, _, "NCMD" | "DCMD", ..] => return Ok(()),
            [_, group, kind, node] => (kind, Publisher { group, node, device: "" }),
            [_, group, kind, node, device] => (kind, Publisher { group, node, device }),
            _ => return Err("this is not a Sparkplug B topic".into()),
        };
        let payload =
            Payload::decode(bytes).map_err(|error| format!("this is not a Sparkplug B payload: {error}"))?;
        if self.remembered > REMEMBERED {
            for ((group, node), mut known) in std::mem::take(self).nodes {
                known.bury(Publisher { group: &group, node: &node, device: "" }, out);
            }
        }
        let node = self.nodes.entry((origin.group.into(), origin.node.into())).or_insert_with(|| {
            self.remembered += 1;
            EdgeNode::default()
        });
        let life = payload.metrics.iter().find(|metric| metric.name.as_deref() == Some("bdSeq"));
        let life = life.and_then(|metric| metric.long.or(metric.int.map(u64::from)));
        let is_in_turn = kind == "NBIRTH"
            || node.seq.zip(payload.seq).is_none_or(|(last, seq)| seq == last.wrapping_add(1) % 256);
        let mut complaint =
            (!is_in_turn).then_some("a message before this one was lost, so held values may be out of date");
        // The broker may deliver the will of an earlier connection late.
        if kind == "NDEATH" && node.birth.flatten().zip(life).is_some_and(|(born, died)| born != died) {
            return Ok(());
        } else if kind.ends_with("DEATH") {
            node.bury(origin, out);
            (node.birth, node.seq) = if kind == "NDEATH" { (None, None) } else { (node.birth, payload.seq) };
            return Ok(());
        } else if kind == "NBIRTH"
            && life.is_some()
            && node.birth.flatten().is_some_and(|born| Some(born) != life)
        {
            // Its death was not seen, and its devices may not come back.
            node.bury(origin, out);
        }
        if kind == "NBIRTH" {
            for device in node.devices.values_mut() {
                device.aliases.clear();
            }
            node.birth = Some(life);
        }
        node.seq = payload.seq;
        let known = node.devices.entry(origin.device.into()).or_default();
        let (before, born) = (known.size(), kind.ends_with("BIRTH").then_some(payload.timestamp));
        let context = Context { prefix: "", millis: payload.timestamp, born, is_historical: false };
        if !known.read(origin, &payload.metrics, context, out) {
            complaint =
                Some("a metric has only an alias, and its birth was not seen; `rebirth = true` asks for it");
        }
        self.remembered += known.size() - before;
        let is_due = |now: &Nanos| node.asked.is_none_or(|at| now - at > REBIRTH_EVERY);
        if let Some(now) = may_ask.filter(|now| (complaint.is_some() || node.birth.is_none()) && is_due(now))
        {
            out.requests.push(rebirth(origin.group, origin.node, now));
            node.asked = Some(now);
        }
        complaint.map_or(Ok(()), |complaint| Err(complaint.into()))
    }
}

impl EdgeNode {
    /// Ends the values of a device, or of the node and all its devices.
    fn bury(&mut self, origin: Publisher, out: &mut Decoded) {
        for (device, dead) in
            self.devices.extract_if(|device, _| origin.device.is_empty() || device == origin.device)
        {
            let origin = Publisher { device: &device, ..origin };
            out.entries.extend(dead.types.keys().map(|metric| origin.entry(metric, Ok((f64::NAN, None)))));
        }
    }
}

impl Device {
    fn size(&self) -> usize {
        self.aliases.len() + self.types.len()
    }

    /// Returns whether each metric's name was known. prost bounds the depth of templates.
    fn read(&mut self, origin: Publisher, metrics: &[Metric], context: Context, out: &mut Decoded) -> bool {
        let mut is_whole = true;
        for metric in metrics {
            let named = metric
                .name
                .as_ref()
                .filter(|name| !name.is_empty())
                .map(|name| format!("{}{name}", context.prefix));
            if let (Some(alias), Some(name), Some(_)) = (metric.alias, &named, context.born) {
                self.aliases.insert(alias, name.clone());
            }
            let Some(name) = named.or_else(|| self.aliases.get(&metric.alias?).cloned()) else {
                is_whole = false;
                continue;
            };
            let millis = metric.timestamp.or(context.millis).max(context.born.flatten());
            let (prefix, is_historical) = (format!("{name}/"), metric.is_historical || context.is_historical);
            let time = millis.map(|millis| from_count(millis as f64, Some(TimeUnit::Ms))).transpose();
            let mut push = |name: &str, value: Result<f64, String>| {
                let entry = origin.entry(name, value.and_then(|value| Ok((value, time.clone()?))));
                out.entries.push(Entry { is_historical, ..entry });
            };
            match &metric.template {
                Some(template) if template.is_definition => {}
                Some(template) if !metric.is_bad() => {
                    let context = Context { prefix: &prefix, millis, is_historical, ..context };
                    is_whole &= self.read(origin, &template.metrics, context, out);
                }
                _ if metric.is_bad()
                    && context.born.is_none()
                    && !self.types.contains_key(&name)
                    && self.types.keys().any(|known| known.starts_with(&prefix)) =>
                {
                    for member in self.types.keys().filter(|known| known.starts_with(&prefix)) {
                        push(member, Ok(f64::NAN));
                    }
                }
                _ => {
                    let datatype =
                        metric.datatype.filter(|&code| code > 0).or(self.types.get(&name).copied().flatten());
                    push(&name, wire::value(metric, datatype));
                    self.types.insert(name, datatype);
                }
            }
        }
        is_whole
    }
}

impl Publisher<'_> {
    fn entry(self, metric: &str, reading: Result<(f64, Option<Nanos>), String>) -> Entry {
        let Self { group, node, device } = self;
        let (kind, owner) =
            if device.is_empty() { ("NDATA", node.into()) } else { ("DDATA", format!("{node}/{device}")) };
        let topic = Some(format!("spBv1.0/{group}/{kind}/{owner}"));
        Entry { topic, ..Entry::new(format!("{owner}/{metric}"), owner.len() + 1, reading) }
    }
}

fn rebirth(group: &str, node: &str, now: Nanos) -> (String, Vec<u8>) {
    let timestamp = Some(now as u64 / 1_000_000);
    let name = Some("Node Control/Rebirth".into());
    let metric = Metric { name, timestamp, datatype: Some(11), boolean: Some(true), ..Metric::default() };
    (
        format!("spBv1.0/{group}/NCMD/{node}"),
        Payload { timestamp, metrics: vec![metric], seq: None }.encode_to_vec(),
    )
}
