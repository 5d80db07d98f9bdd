//! Any JSON layout, by paths.

use super::{Entry, json_time, json_value};
use crate::model::{Gateway, Mapping, Nanos};
use serde_json::Value;

struct Walk<'a> {
    gateway: &'a Gateway,
    mapping: &'a Mapping,
    topic: &'a str,
    /// From the message down to the item, and the keys that wildcards matched on the way.
    chain: Vec<&'a Value>,
    keys: Vec<&'a str>,
    entries: &'a mut Vec<Entry>,
}

pub fn decode(
    gateway: &Gateway,
    mapping: &Mapping,
    topic: &str,
    message: &Value,
    entries: &mut Vec<Entry>,
) -> Result<(), String> {
    let mut walk = Walk { gateway, mapping, topic, chain: Vec::new(), keys: Vec::new(), entries };
    let is_batch = message.is_array()
        && mapping.items[0].first().is_none_or(|key| !key.starts_with('*') || mapping.items[0].len() > 1);
    for message in
        message.as_array().filter(|_| is_batch).map_or(std::slice::from_ref(message), Vec::as_slice)
    {
        let before = walk.entries.len();
        for path in &mapping.items {
            if walk.entries.len() == before {
                walk.descend(message, path);
            }
        }
    }
    Ok(())
}

fn at<'a>(value: &'a Value, path: &[String]) -> Option<&'a Value> {
    path.iter().try_fold(value, |value, key| value.get(key).or_else(|| value.get(key.parse::<usize>().ok()?)))
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

impl<'a> Walk<'a> {
    /// serde_json refuses nesting over 128 deep, which bounds this recursion.
    fn descend(&mut self, value: &'a Value, path: &[String]) {
        self.chain.push(value);
        let rest = if path.first().is_some_and(|key| key == "**") {
            path
        } else {
            path.get(1..).unwrap_or_default()
        };
        match (path.first().map(String::as_str), value) {
            (Some("*" | "**"), Value::Array(items)) => items.iter().for_each(|item| self.descend(item, rest)),
            (Some("*" | "**"), Value::Object(members)) => {
                for (key, member) in members {
                    self.keys.push(key);
                    self.descend(member, rest);
                    self.keys.pop();
                }
            }
            (None | Some("**"), _) => self.item(value),
            (Some(_), _) => at(value, &path[..1]).into_iter().for_each(|inner| self.descend(inner, rest)),
        }
        self.chain.pop();
    }

    /// In the item, or else in what holds it.
    fn nearest(&self, paths: &[Vec<String>]) -> Option<&'a Value> {
        self.chain.iter().rev().find_map(|value| paths.iter().find_map(|path| at(value, path)))
    }

    fn item(&mut self, item: &Value) {
        let Some(value) = self.mapping.value.iter().find_map(|path| at(item, path)) else { return };
        let mut id = String::new();
        for (k, part) in self.mapping.id.iter().enumerate() {
            let path = || [part.split('.').filter(|key| *key != "*").map(String::from).collect()];
            let filled = match part.as_str() {
                _ if k % 2 == 0 => part.clone(),
                "topic" => self.topic.into(),
                "key" => self.keys.join("."),
                _ => match self.nearest(&path()) {
                    Some(Value::Object(members)) => members.values().map(text).collect::<Vec<_>>().join("."),
                    other => other.map(text).unwrap_or_default(),
                },
            };
            // An empty placeholder takes its separator along.
            id.truncate(id.len() - usize::from(k % 2 == 1 && filled.is_empty() && id.ends_with('.')));
            id += &filled;
        }
        let short =
            if self.mapping.id.iter().any(|part| part == "topic") { id.rfind('/') } else { id.rfind('.') };
        self.entries.push(Entry { short: short.map_or(0, |at| at + 1), id, reading: self.reading(value) });
    }

    fn reading(&self, value: &Value) -> Result<(f64, Option<Nanos>), String> {
        let is_good = self.nearest(&self.mapping.quality).map(text).is_none_or(|quality| {
            // The top two bits of an OPC UA status give its severity.
            let is_good_status = quality
                .parse::<u32>()
                .map_or(quality == "{}" || quality.starts_with("Good"), |code| code >> 30 == 0);
            self.mapping.good.iter().any(|good| {
                if good == "opcua" { is_good_status } else { good.eq_ignore_ascii_case(&quality) }
            })
        });
        let time =
            self.nearest(&self.mapping.time).map_or(Ok(None), |time| json_time(time, Some(self.gateway)))?;
        Ok((if is_good { json_value(value)? } else { f64::NAN }, time))
    }
}
