//! `[sources]`: gateways that send many sensors' readings, in their own formats.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::presets::{JSON, PRESETS, Preset, Shape};
use super::toml_tree::Item;
use super::{SECOND, Sensor};
use jiff::tz::TimeZone;

const COMMON_KEYS: [&str; 5] = ["topic", "format", "time_unit", "time_zone", "rebirth"];
const JSON_KEYS: [&str; 6] = ["items", "id", "value", "time", "quality", "good"];

/// What a source's `format` can name.
#[derive(Clone, Copy)]
enum NamedFormat {
    Json(Preset),
    Influx,
    Senml,
    Sparkplug,
}

#[derive(Debug, Clone)]
pub struct Gateway {
    pub name: String,
    /// An MQTT filter.
    pub topic: String,
    pub format: Format,
    /// Nanoseconds in one count of a time that is a number; by its size if None.
    pub time_unit: Option<i64>,
    pub time_zone: Option<TimeZone>,
}

#[derive(Debug, Clone)]
pub enum Format {
    Json(Mapping),
    Influx,
    Senml,
    Sparkplug { asks_rebirth: bool },
}

/// Alternatives, of which the first that is present counts. Each is a list of keys.
pub type Paths = Vec<Vec<String>>;

#[derive(Debug, Clone)]
pub struct Mapping {
    pub shape: Shape,
    pub items: Paths,
    /// Text and placeholders by turns.
    pub id: Vec<String>,
    pub value: Paths,
    pub time: Paths,
    pub quality: Paths,
    pub good: Vec<String>,
}

/// Where a sensor is among a gateway's readings.
#[derive(Debug, Clone)]
pub struct Feed {
    pub gateway: usize,
    pub id: String,
}

fn paths(text: &str) -> Paths {
    let keys = |path: &str| {
        path.replace("\\.", "\0")
            .split('.')
            .filter(|key| !key.is_empty())
            .map(|key| key.replace('\0', "."))
            .collect()
    };
    text.split('|').map(keys).collect()
}

pub fn filter(item: Item) -> Checked<String> {
    let topic = Item::name(item.text()?, item.span())?;
    let levels: Vec<&str> = topic.split('/').collect();
    let is_sound = |(k, level): (usize, &&str)| {
        !level.contains(['+', '#']) || *level == "+" || (*level == "#" && k + 1 == levels.len())
    };
    if !levels.iter().enumerate().all(is_sound) {
        return Err(item.mistake(
            "a wildcard is a whole level, and # the last",
            "write it like \"plant/+/data\" or \"plant/#\"",
        ));
    }
    Ok(topic.to_owned())
}

impl Builder<'_> {
    pub fn sources(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("sources")? {
            let format = format_of(entry.with_keys(&[&COMMON_KEYS[..], &JSON_KEYS].concat())?)?;
            self.model.gateways.push(Gateway {
                name: entry.key.to_owned(),
                topic: filter(entry.require("topic", "\"plant/+/data\"")?)?,
                format,
                time_unit: entry.optional("time_unit", |item| {
                    item.one_of(&[("s", SECOND), ("ms", 1_000_000), ("us", 1000), ("ns", 1)])
                })?,
                time_zone: entry.optional("time_zone", Item::zone)?,
            });
        }
        Ok(())
    }

    /// A plant's only source serves every sensor that has no `topic` of its own.
    pub fn feed(&self, entry: Item, sensor: &mut Sensor) -> Checked<()> {
        let gateways = &self.model.gateways;
        let names: Vec<(&str, usize)> =
            gateways.iter().map(|gateway| gateway.name.as_str()).zip(0..).collect();
        let is_implied = gateways.len() == 1 && (entry.get("topic").is_none() || entry.get("id").is_some());
        let Some(gateway) = entry.optional("source", |item| item.one_of(&names))?.or(is_implied.then_some(0))
        else {
            return match (entry.get("id"), entry.get("topic")) {
                (Some(id), _) => {
                    Err(Mistake::new(id.key_span(), "an `id` needs a `source`", "name one from [sources]"))
                }
                (_, Some(topic)) if topic.text()?.contains(['+', '#']) => {
                    Err(topic
                        .mistake("only a sensor with a `source` may have wildcards", "give the whole topic"))
                }
                _ => Ok(()),
            };
        };
        let id = entry.optional("id", |item| {
            item.text().map(str::to_owned).or_else(|_| item.number().map(|number| number.to_string()))
        })?;
        let is_by_topic =
            matches!(&gateways[gateway].format, Format::Json(mapping) if mapping.id == ["", "topic", ""]);
        let topic = if is_by_topic { sensor.topic.clone() } else { None };
        let id = id.or(topic).unwrap_or_else(|| sensor.tag.clone());
        sensor.feed = Some(Feed { gateway, id });
        Ok(())
    }
}

fn format_of(entry: Item) -> Checked<Format> {
    let mut formats: Vec<_> =
        PRESETS.iter().map(|&(name, preset)| (name, NamedFormat::Json(preset))).collect();
    formats.extend([
        ("influx", NamedFormat::Influx),
        ("senml", NamedFormat::Senml),
        ("sparkplug", NamedFormat::Sparkplug),
    ]);
    let named = entry.optional("format", |item| item.one_of(&formats))?.unwrap_or(NamedFormat::Json(JSON));
    match (named, JSON_KEYS.iter().find_map(|key| entry.get(key))) {
        (NamedFormat::Json(preset), _) => Ok(Format::Json(mapping(entry, preset)?)),
        (_, Some(item)) => Err(item.mistake(format!("`{}` is for JSON formats", item.key), "remove it")),
        (NamedFormat::Influx, None) => Ok(Format::Influx),
        (NamedFormat::Senml, None) => Ok(Format::Senml),
        (NamedFormat::Sparkplug, None) => {
            Ok(Format::Sparkplug { asks_rebirth: entry.optional("rebirth", Item::flag)?.unwrap_or(false) })
        }
    }
}

fn mapping(entry: Item, preset: Preset) -> Checked<Mapping> {
    let text = |key: &str, default: &'static str| {
        entry.optional(key, Item::text).map(|text| text.unwrap_or(default))
    };
    let paths_or_none = |text: &str| if text.is_empty() { Vec::new() } else { paths(text) };
    let id = match text("id", preset.id)? {
        // Several items cannot share the topic for an id.
        "{topic}" if entry.get("id").is_none() && entry.get("items").is_some() => "{key}".to_owned(),
        template if template.contains('{') => template.to_owned(),
        path => format!("{{{path}}}"),
    };
    let word = |item: Item| {
        item.text()
            .map(str::to_owned)
            .or_else(|_| item.flag().map(|flag| flag.to_string()))
            .or_else(|_| item.number().map(|n| n.to_string()))
    };
    let good = entry.optional("good", |item| {
        word(item).map(|one| vec![one]).or_else(|_| item.list()?.map(word).collect())
    })?;
    let is_amended = ["items", "time", "quality"].iter().any(|key| entry.get(key).is_some())
        || (preset.shape == Shape::DataSets && entry.get("id").is_some());
    Ok(Mapping {
        shape: if is_amended { Shape::Paths } else { preset.shape },
        items: paths(text("items", preset.items)?),
        id: id.split(['{', '}']).map(String::from).collect(),
        value: paths(text("value", preset.value)?),
        time: paths_or_none(text("time", preset.time)?),
        quality: paths_or_none(text("quality", preset.quality)?),
        good: good.unwrap_or_else(|| preset.good.split('|').map(String::from).collect()),
    })
}
