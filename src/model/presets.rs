//! The JSON formats that a source can name.

/// The defaults for a source's keys of the same names. An empty path is the item itself, or no time or quality.
#[derive(Clone, Copy)]
pub struct Preset {
    pub shape: Shape,
    pub items: &'static str,
    pub id: &'static str,
    pub value: &'static str,
    pub time: &'static str,
    pub quality: &'static str,
    pub good: &'static str,
}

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

const BARE: Preset =
    Preset { shape: Shape::Paths, items: "", id: "{key}", value: "", time: "", quality: "", good: "" };

pub const JSON: Preset =
    Preset { id: "{topic}", value: "value|", time: "time", good: "true|good|ok|192", ..BARE };

const OPC_UA: Preset = Preset {
    shape: Shape::DataSets,
    items: "Messages.*.Payload.*|Messages.Payload.*|Payload.*",
    id: "{key}",
    value: "Value.Body|Value|",
    time: "SourceTimestamp|Timestamp",
    quality: "StatusCode.Code|StatusCode.Symbol|StatusCode|Status.Code|Status.Symbol|Status",
    good: "opcua",
};

pub const PRESETS: &[(&str, Preset)] = &[
    ("json", JSON),
    (
        "kepware",
        Preset {
            items: "values.*",
            id: "{id}",
            value: "v",
            time: "t|timestamp",
            quality: "q",
            good: "true",
            ..BARE
        },
    ),
    (
        "telegraf",
        Preset {
            shape: Shape::Series,
            items: "metrics.*.fields.*|fields.*",
            id: "{name}.{tags.*}.{key}",
            time: "timestamp",
            ..BARE
        },
    ),
    ("umh", Preset { shape: Shape::Historian, id: "{topic}", value: "value", time: "timestamp_ms", ..BARE }),
    (
        "siemens",
        Preset {
            items: "vals.*|records.*.vals.*",
            id: "{id}",
            value: "val",
            time: "ts",
            quality: "qc",
            good: "2|3",
            ..BARE
        },
    ),
    ("azure", Preset { items: "payload.*|*", value: "Value", ..OPC_UA }),
    ("opcua", OPC_UA),
    ("tasmota", Preset { shape: Shape::Device, items: "**", time: "Time", ..BARE }),
    ("shelly", Preset { shape: Shape::Device, items: "params.**", time: "ts", ..BARE }),
    (
        "things-stack",
        Preset {
            shape: Shape::Tree,
            items: "uplink_message.decoded_payload.**",
            time: "received_at",
            ..BARE
        },
    ),
];
