//! `[sources]`: gateways that send many sensors' readings, in their own formats.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::toml_tree::Item;
use super::{SECOND, Sensor};
use jiff::tz::TimeZone;

const KEYS: [&str; 11] = [
    "topic",
    "format",
    "items",
    "id",
    "value",
    "time",
    "quality",
    "good",
    "time_unit",
    "time_zone",
    "rebirth",
];

/// A JSON format's `items`, `id`, `value`, `time`, `quality` and `good`.
type Preset = (Shape, [&'static str; 6]);

const OPC_UA: Preset = (
    Shape::DataSets,
    [
        "Messages.*.Payload.*|Messages.Payload.*|Payload.*",
        "{key}",
        "Value.Body|Value|",
        "SourceTimestamp|Timestamp",
        "StatusCode.Code|StatusCode.Symbol|StatusCode|Status.Code|Status.Symbol|Status",
        "opcua",
    ],
);
const PRESETS: [(&str, Preset); 10] = [
    ("json", (Shape::Paths, ["", "{topic}", "value|", "time", "", "true|good|ok|192"])),
    ("kepware", (Shape::Paths, ["values.*", "{id}", "v", "t|timestamp", "q", "true"])),
    (
        "telegraf",
        (Shape::Series, ["metrics.*.fields.*|fields.*", "{name}.{tags.*}.{key}", "", "timestamp", "", ""]),
    ),
    ("umh", (Shape::Historian, ["", "{topic}", "value", "timestamp_ms", "", ""])),
    ("siemens", (Shape::Paths, ["vals.*|records.*.vals.*", "{id}", "val", "ts", "qc", "2|3"])),
    ("azure", (Shape::DataSets, ["payload.*|*", "{key}", "Value", OPC_UA.1[3], OPC_UA.1[4], "opcua"])),
    ("opcua", OPC_UA),
    ("tasmota", (Shape::Device, ["**", "{key}", "", "Time", "", ""])),
    ("shelly", (Shape::Device, ["params.**", "{key}", "", "ts", "", ""])),
    (
        "things-stack",
        (Shape::Tree, ["uplink_message.decoded_payload.**", "{key}", "", "received_at", "", ""]),
    ),
];

/// What a preset knows of its messages beyond the paths. Giving `items`, `time` or `quality` leaves just the paths.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    Paths,
    /// OPC UA's layouts. A data set's fields are all data, whatever their names.
    DataSets,
    /// Telegraf's: the same, and a field `Quality` speaks for its series.
    Series,
    /// UMH's: a `value`, or named values beside the time.
    Historian,
    /// Data at any depth, below the message's time. A device's clock may be unset, or show local time.
    Tree,
    Device,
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
            let presets = PRESETS.into_iter().map(|(name, keys)| (name, Ok(keys)));
            let formats: Vec<_> =
                presets.chain(["influx", "senml", "sparkplug"].map(|name| (name, Err(name)))).collect();
            let format = match entry
                .with_keys(&KEYS)?
                .optional("format", |item| item.one_of(&formats))?
                .unwrap_or(formats[0].1)
            {
                Ok(preset) => Format::Json(mapping(entry, preset)?),
                Err(name) => match (name, KEYS[2..8].iter().find_map(|key| entry.get(key))) {
                    (_, Some(item)) => {
                        return Err(item.mistake(format!("`{}` is for JSON formats", item.key), "remove it"));
                    }
                    ("influx", _) => Format::Influx,
                    ("senml", _) => Format::Senml,
                    _ => Format::Sparkplug {
                        asks_rebirth: entry.optional("rebirth", Item::flag)?.unwrap_or(false),
                    },
                },
            };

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
        let id = id.or(sensor.topic.clone().filter(|_| is_by_topic)).unwrap_or_else(|| sensor.tag.clone());
        sensor.feed = Some(Feed { gateway, id });
        Ok(())
    }
}

fn mapping(entry: Item, (shape, preset): Preset) -> Checked<Mapping> {
    let text = |k: usize| Ok(entry.optional(KEYS[2 + k], Item::text)?.unwrap_or(preset[k]));
    let optional = |k: usize| text(k).map(|text| if text.is_empty() { Vec::new() } else { paths(text) });
    // A path alone is short for a template with one placeholder.
    let id = Some(text(1)?)
        .map(|id| if id.contains('{') { id.to_owned() } else { format!("{{{id}}}") })
        .unwrap_or_default();
    let id = if entry.get("id").is_none() && entry.get("items").is_some() && id == "{topic}" {
        "{key}".into()
    } else {
        id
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
        || (shape == Shape::DataSets && entry.get("id").is_some());
    Ok(Mapping {
        shape: if is_amended { Shape::Paths } else { shape },
        items: paths(text(0)?),
        id: id.split(['{', '}']).map(String::from).collect(),
        value: paths(text(2)?),
        time: optional(3)?,
        quality: optional(4)?,
        good: good.unwrap_or_else(|| preset[5].split('|').map(String::from).collect()),
    })
}
