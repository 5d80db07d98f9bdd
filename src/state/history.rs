//! What the page remembers of a plant, stored as MessagePack with named fields.
//!
//! The rules of [`super::records`] hold here too: never rename or remove a field, and give a new one
//! `#[serde(default)]`. Everything goes by names, so that it outlasts edits of the plant file. Times are nanoseconds
//! since 1970, and NaN stands for what was not known.

use serde::{Deserialize, Serialize};

/// All of a plant's history, or what has been added since the chapter before.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Chapter {
    pub plant: String,
    /// These two give the order of the points in each frame, and of the lists in `latest`.
    pub variables: Vec<Column>,
    pub sensors: Vec<Column>,
    /// The oldest first, as are the log's lines.
    pub frames: Vec<Frame>,
    pub log: Vec<LogLine>,
    pub sheets: Vec<Sheet>,
    pub latest: Option<Latest>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub unit: Option<String>,
}

/// One tick of the trends. A frame with no points marks a time at which there were no ticks.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Frame {
    pub time: i64,
    pub variables: Vec<VariablePoint>,
    pub sensors: Vec<SensorPoint>,
}

/// The points are numerous, so they are stored as plain lists, in the order that the conversions below fix.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "[f32; 3]", into = "[f32; 3]")]
pub struct VariablePoint {
    pub value: f32,
    pub sigma: f32,
    pub window: f32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "[f32; 6]", into = "[f32; 6]")]
pub struct SensorPoint {
    pub reading: f32,
    pub normalized: f32,
    /// One over the sigma of the gap between the reading and what the others imply.
    pub score_sigma: f32,
    pub bias: f32,
    pub bias_sigma: f32,
    pub is_left_out: bool,
}

impl VariablePoint {
    pub const UNKNOWN: Self = Self { value: f32::NAN, sigma: f32::NAN, window: f32::NAN };
}

impl SensorPoint {
    pub const UNKNOWN: Self = Self {
        reading: f32::NAN,
        normalized: f32::NAN,
        score_sigma: f32::NAN,
        bias: f32::NAN,
        bias_sigma: f32::NAN,
        is_left_out: false,
    };
}

impl From<[f32; 3]> for VariablePoint {
    fn from([value, sigma, window]: [f32; 3]) -> Self {
        Self { value, sigma, window }
    }
}

impl From<VariablePoint> for [f32; 3] {
    fn from(point: VariablePoint) -> Self {
        [point.value, point.sigma, point.window]
    }
}

impl From<[f32; 6]> for SensorPoint {
    fn from([reading, normalized, score_sigma, bias, bias_sigma, left_out]: [f32; 6]) -> Self {
        Self { reading, normalized, score_sigma, bias, bias_sigma, is_left_out: left_out == 1.0 }
    }
}

impl From<SensorPoint> for [f32; 6] {
    fn from(point: SensorPoint) -> Self {
        let left_out = if point.is_left_out { 1.0 } else { 0.0 };
        [point.reading, point.normalized, point.score_sigma, point.bias, point.bias_sigma, left_out]
    }
}

/// The last tick. Statuses and states are as they are published.
#[derive(Clone, Serialize, Deserialize)]
pub struct Latest {
    pub time: i64,
    pub values: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub statuses: Vec<String>,
    pub readings: Vec<f64>,
    pub normalized: Vec<f64>,
    pub states: Vec<String>,
    /// Whether each sensor's health is other than good.
    pub faulty: Vec<bool>,
    /// For how many ticks an alarm has named each sensor.
    pub alarmed: Vec<u32>,
}

/// One change of an alarm.
#[derive(Clone, Serialize, Deserialize)]
pub struct LogLine {
    /// A plant's lines are numbered from 1.
    pub number: u64,
    pub id: String,
    pub time: i64,
    pub is_update: bool,
    /// The JSON that was published.
    pub message: String,
    pub explanation: Explanation,
    pub evidence: Vec<Evidence>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Explanation {
    /// The best fit first.
    pub causes: Vec<Cause>,
    pub advice: Option<Advice>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cause {
    /// `sensor`, `node`, `shut` or `equation`.
    pub kind: String,
    pub name: String,
    pub unit: Option<String>,
    pub variables: Vec<String>,
    /// The tag of a sensor whose trend shows it.
    pub witness: Option<String>,
    pub fit: Option<f64>,
    /// By how much it reads high if it is the one, and the sigma of that.
    pub bias: Option<(f64, f64)>,
}

/// A further meter that would tell the causes apart, and the sigma that it would need.
#[derive(Clone, Serialize, Deserialize)]
pub struct Advice {
    pub variable: String,
    pub sigma: f64,
}

/// A sensor's trend, from before an alarm's onset up to one of its changes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Evidence {
    pub tag: String,
    pub times: Vec<i64>,
    pub points: Vec<SensorPoint>,
}

/// The latest revision of a period's balance.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sheet {
    pub every: String,
    pub from: i64,
    pub to: i64,
    pub revision: u32,
    pub is_final: bool,
    pub lines: Vec<SheetLine>,
    /// The alarms that stood in it, and what was assumed.
    #[serde(default)]
    pub remarks: Vec<String>,
    #[serde(default)]
    pub is_restated: bool,
    /// The program and the plant file that made it, in a sentence.
    #[serde(default)]
    pub basis: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct SheetLine {
    /// `total`, `mean`, `kpi`, `stock` or `loss`.
    pub kind: String,
    pub name: String,
    pub unit: Option<String>,
    pub value: f64,
    pub sigma: f64,
    pub measured: f64,
    pub covered: f64,
    /// The value in the period's first revision.
    pub first_value: f64,
    /// The value before a restatement that has moved it.
    #[serde(default)]
    pub previous: Option<f64>,
    /// Its meter's correction, in the sigmas that VDI 2048 gives that.
    #[serde(default)]
    pub test: Option<f64>,
    #[serde(default)]
    pub description: Option<String>,
}
