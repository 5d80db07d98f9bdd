//! Any JSON layout, by paths.

use super::quality::{Series, is_bad_value, is_good_status, is_marked_bad};
use super::tree::Value;
use super::{Decoded, Entry, values};
use crate::model::{Gateway, Mapping, Nanos, Shape};

struct Walk<'a, 'taker> {
    gateway: &'a Gateway,
    mapping: &'a Mapping,
    topic: &'a str,
    now: Nanos,
    /// From the message down to the item, but for objects whose members are all data.
    chain: Vec<&'a Value<'a>>,
    /// The keys that wildcards matched on the way, and the places in arrays.
    keys: Vec<Key<'a>>,
    out: &'a mut Decoded<'taker>,
    /// Whether a quality that is still to come may change the latest entries.
    is_in_point: bool,
    series: &'a mut Series,
}

#[derive(Clone, Copy)]
enum Key<'a> {
    Name(&'a str),
    Place(usize),
}

pub fn decode(
    (gateway, mapping): (&Gateway, &Mapping),
    (topic, now): (&str, Nanos),
    message: &Value,
    (out, series): (&mut Decoded, &mut Series),
) {
    let mut walk = Walk {
        gateway,
        mapping,
        topic,
        now,
        chain: Vec::new(),
        keys: Vec::new(),
        out,
        is_in_point: false,
        series,
    };
    let is_listed = mapping.items[0].first().is_some_and(|key| key == "*") && mapping.items[0].len() == 1;
    let batch = message
        .as_array()
        .filter(|all| !is_listed && (mapping.items[0].is_empty() || all.iter().any(Value::is_object)));
    for message in batch.unwrap_or(std::slice::from_ref(message)) {
        let before = walk.out.count();
        match mapping.shape {
            Shape::DataSets => walk.data_sets(message),
            Shape::Historian if message.get("value").is_none() => walk.historian(message),
            _ => {
                for path in &mapping.items {
                    if walk.out.count() == before {
                        walk.descend(message, path);
                    }
                }
            }
        }
    }
}

fn at<'a>(value: &'a Value<'a>, path: &[String]) -> Option<&'a Value<'a>> {
    path.iter().try_fold(value, |value, key| {
        value.get(key).or_else(|| value.as_array()?.get(key.parse::<usize>().ok()?))
    })
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl<'a> Walk<'a, '_> {
    /// serde_json refuses nesting over 128 deep, which bounds this recursion.
    fn descend(&mut self, value: &'a Value<'a>, path: &[String]) {
        let step = path.first().map(String::as_str);
        let rest = if step == Some("**") { path } else { path.get(1..).unwrap_or_default() };
        if self.mapping.shape == Shape::Series && step == Some("*") && rest.is_empty() {
            return self.fields(value);
        }
        self.chain.push(value);
        match (step, value) {
            (Some("*" | "**"), Value::Array(items)) => {
                // A list of records is a batch, but the elements of a value each have an id.
                let is_value = step == Some("**")
                    || (rest.is_empty() && !self.keys.is_empty() && !items.iter().any(Value::is_object));
                for (place, item) in items.iter().enumerate() {
                    if is_value {
                        self.keys.push(Key::Place(place));
                        self.descend(item, rest);
                        self.keys.pop();
                    }
                    if !is_value || items.len() == 1 {
                        self.descend(item, rest);
                    }
                }
            }
            (Some("*" | "**"), Value::Object(members)) => {
                for (key, member) in members {
                    self.member(key, member, rest);
                }
            }
            (None | Some("**"), _) => self.item(value),
            (Some(_), _) => {
                if let Some(inner) = at(value, &path[..1]) {
                    self.descend(inner, rest);
                }
            }
        }
        self.chain.pop();
    }

    fn member(&mut self, key: &'a str, member: &'a Value<'a>, path: &[String]) {
        self.keys.push(Key::Name(key));
        self.descend(member, path);
        self.keys.pop();
    }

    /// An object whose members are all data, even one called `Status` or `Timestamp`.
    fn fields(&mut self, fields: &'a Value<'a>) {
        let quality = if self.mapping.shape == Shape::Series { fields.get(Series::FIELD) } else { None };
        let first = self.out.entries.len();
        self.is_in_point = quality.is_some();
        for (key, member) in fields.members() {
            self.member(key, member, &[]);
        }
        self.is_in_point = false;
        if let Some(quality) = quality {
            self.series.qualify(
                is_bad_value(quality),
                self.time().ok().flatten(),
                &mut self.out.entries,
                first,
            );
            self.out.settle();
        }
    }

    /// OPC UA PubSub leaves out any of its headers, and OPC Publisher can send single samples.
    fn data_sets(&mut self, value: &'a Value<'a>) {
        let has = |key: &str| value.get(key).is_some();
        let payload = value.get("Payload").or(value.get("payload")).filter(|payload| payload.is_object());
        self.chain.push(value);
        let sample = if has("NodeId") { value.get("Value") } else { None };
        match (value, value.get("Messages"), payload, sample) {
            (Value::Array(all), ..) => {
                for message in all {
                    self.data_sets(message);
                }
            }
            (_, Some(messages), ..) => self.data_sets(messages),
            (_, _, Some(payload), _) => self.fields(payload),
            (.., Some(sample)) => {
                let name = value.text_at("DisplayName").filter(|&name| value.text_at("NodeId") != Some(name));
                for name in name.into_iter().chain(value.text_at("NodeId")).chain(["Value"]) {
                    self.member(name, sample, &[]);
                }
            }
            _ if has("MessageType") || has("DataSetWriterId") => {}
            _ => {
                self.chain.pop();
                return self.fields(value);
            }
        }
        self.chain.pop();
    }

    /// Each named value has the id that it would have on a topic of its own.
    fn historian(&mut self, message: &'a Value<'a>) {
        self.chain.push(message);
        for (key, member) in message.members().iter().filter(|(key, _)| key != "timestamp_ms") {
            self.leaves(format!("{}/{key}", self.topic), self.topic.len() + 1, member);
        }
        self.chain.pop();
    }

    /// In the item, or else in what holds it. Within a tree of data, the message's own comes first.
    fn nearest(&self, paths: &[Vec<String>]) -> Option<&'a Value<'a>> {
        let find = |value: &&'a Value<'a>| paths.iter().find_map(|path| at(value, path));
        match self.mapping.shape {
            Shape::Tree | Shape::Device => self.chain.iter().find_map(find),
            _ => self.chain.iter().rev().find_map(find),
        }
    }

    fn item(&mut self, item: &Value) {
        let is_bare = self.mapping.shape == Shape::DataSets && !item.is_object();
        let value = self.mapping.value.iter().find_map(|path| at(item, path)).or(is_bare.then_some(item));
        // Bad quality often comes with no value.
        let Some(value) = value.or((!self.is_good()).then_some(&Value::Null)) else { return };
        let key = |key: &Key| match key {
            Key::Name(name) => name.to_string(),
            Key::Place(place) => place.to_string(),
        };
        let (mut id, mut places) = (String::new(), 0);
        for (k, part) in self.mapping.id.iter().enumerate() {
            let path = || [part.split('.').filter(|key| *key != "*").map(String::from).collect()];
            let filled = match part.as_str() {
                _ if k % 2 == 0 => part.clone(),
                "topic" => self.topic.into(),
                "key" => {
                    places = self.keys.iter().rev().take_while(|key| matches!(key, Key::Place(_))).count();
                    self.keys.iter().map(key).collect::<Vec<_>>().join(".")
                }
                _ => match self.nearest(&path()) {
                    Some(Value::Object(members)) => {
                        members.iter().map(|(_, member)| text(member)).collect::<Vec<_>>().join(".")
                    }
                    other => other.map(text).unwrap_or_default(),
                },
            };
            // An empty placeholder takes its separator along.
            id.truncate(id.len() - usize::from(k % 2 == 1 && filled.is_empty() && id.ends_with('.')));
            id += &filled;
        }
        let is_by_topic = self.mapping.id.iter().any(|part| part == "topic");
        let short =
            if is_by_topic { id.rfind('/') } else { id.rmatch_indices('.').nth(places).map(|(at, _)| at) };
        let short = short.map_or(0, |at| at + 1);
        if value.as_array().is_some() { self.leaves(id, short, value) } else { self.push(id, short, value) }
    }

    fn leaves(&mut self, id: String, short: usize, value: &Value) {
        match value {
            Value::Array(items) if !items.is_empty() => {
                for (place, item) in items.iter().enumerate() {
                    self.leaves(format!("{id}.{place}"), short, item);
                }
            }
            Value::Object(members) => {
                for (key, member) in members {
                    self.leaves(format!("{id}.{key}"), short, member);
                }
            }
            _ => self.push(id, short, value),
        }
    }

    fn push(&mut self, id: String, short: usize, value: &Value) {
        let value = if self.is_good() { values::number(value) } else { Ok(f64::NAN) };
        self.out.entries.push(Entry::new(id, short, self.time().and_then(|time| Ok((value?, time)))));
        if !self.is_in_point {
            self.out.settle();
        }
    }

    fn is_good(&self) -> bool {
        if self.mapping.quality.is_empty() {
            let holder = self
                .chain
                .last()
                .filter(|holder| holder.get("value").is_some() || self.mapping.shape == Shape::Paths);
            return !holder.is_some_and(|holder| is_marked_bad(holder));
        }
        self.nearest(&self.mapping.quality).map(text).is_none_or(|quality| {
            self.mapping.good.iter().any(|good| {
                if good == "opcua" { is_good_status(&quality) } else { good.eq_ignore_ascii_case(&quality) }
            })
        })
    }

    fn time(&self) -> Result<Option<Nanos>, String> {
        let Some(value) = self.nearest(&self.mapping.time) else { return Ok(None) };
        let clock = (self.gateway, self.mapping.shape == Shape::Device);
        Ok(values::time(value, Some(self.gateway))?
            .filter(|&time| !values::is_misdated(value, time, clock, self.now)))
    }
}
