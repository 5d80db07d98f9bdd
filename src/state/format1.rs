//! State format 1, as commit be92de0 wrote it. **Frozen:** nothing here may change, or use a type from
//! elsewhere in this crate.
//!
//! A file is the line `reconcild state 1` and then frames, each after its length and its CRC-32. A
//! snapshot has an [`Index`] and then a [`Plant`] for each name. A journal has [`Names`] and then lists
//! of [`Entry`]. Fields that are not named here held evidence, which the readings rebuild.

use serde::Deserialize;
use std::collections::BTreeMap;

/// The first journal that the snapshot does not cover, and the plants' names.
pub type Index = (u64, Vec<String>);
/// Each plant's name and tags.
pub type Names = Vec<(String, Vec<String>)>;

/// The frame that `bytes` start with, and the rest, if it is whole.
pub fn frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let number = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let (frame, rest) = bytes.get(8..)?.split_at_checked(number(0)? as usize)?;
    // Each holds a list or a map, which spares most checksums in a search for the next one.
    let is_likely = matches!(frame.first(), Some(0x80..=0x9f | 0xdc..=0xdf));
    (is_likely && crc32fast::hash(frame) == number(4)?).then_some((frame, rest))
}

#[derive(Deserialize)]
pub enum Entry {
    #[serde(rename = "r")]
    Reading {
        plant: u32,
        sensor: u32,
        value: f64,
        time: Option<i64>,
        arrived: i64,
    },
    Clock(i64),
    Command {
        plant: u32,
        text: String,
    },
}

#[derive(Deserialize)]
pub struct Plant {
    pub shape: Shape,
    pub timeline: Timeline,
    pub memory: Memory,
    pub filter: Filter,
    pub newton: Newton,
    pub window: Option<(Vec<Tick>, usize)>,
}

#[derive(Deserialize)]
pub struct Shape {
    pub period: i64,
    /// Each sensor's tag and delay, each equation's title, and the equations that are channels.
    pub sensors: Vec<(String, u32)>,
    pub equations: Vec<String>,
    pub probes: Vec<usize>,
    /// Each slot's variable, and how far back that variable's newest slot lies.
    pub slots: Vec<(String, u32)>,
}

#[derive(Deserialize)]
pub struct Timeline {
    pub ticks: Ticks,
    pub held: Held,
    pub has_reported: Vec<bool>,
    pub offset: i64,
    pub expects_stamps: bool,
    pub last_accepted: i64,
    pub late_since: usize,
}

#[derive(Deserialize)]
pub struct Ticks {
    pub combiner: Combiner,
    pub open: BTreeMap<i64, Vec<Reading>>,
    pub closed: Option<i64>,
    pub paces: Vec<Pace>,
    pub watermark: Option<i64>,
}

#[derive(Deserialize)]
pub struct Combiner {
    pub lasts: Vec<(i64, f64)>,
}

#[derive(Deserialize)]
pub struct Reading {
    pub sensor: usize,
    pub time: i64,
    pub value: f64,
}

#[derive(Deserialize)]
pub struct Pace {
    pub latest: i64,
    pub usual: u32,
    pub used: i64,
}

#[derive(Deserialize)]
pub struct Held {
    pub readings: Vec<Reading>,
    pub periods: Vec<i64>,
    pub from: i64,
}

#[derive(Deserialize)]
pub struct Memory {
    pub last_time: Option<i64>,
    pub delayed: Vec<(usize, Vec<f64>)>,
    pub watch: Watch,
    pub health: Health,
    pub alarms: Alarms,
}

#[derive(Deserialize)]
pub struct Watch {
    pub episodes: Vec<Episode>,
}

#[derive(Deserialize)]
pub struct Episode {
    pub alarm: u64,
    pub causes: Vec<Cause>,
}

#[derive(Deserialize)]
pub struct Cause {
    pub channel: usize,
    pub recent: Tally,
}

#[derive(Deserialize)]
pub struct Tally {
    pub score: f64,
    pub variance: f64,
}

#[derive(Deserialize)]
pub struct Health {
    pub records: Vec<Record>,
}

#[derive(Deserialize)]
pub struct Record {
    pub last: f64,
    pub readings: u32,
    pub repeats: u32,
    pub liveliness: f32,
    pub absent_for: u32,
    pub usual_gap: f32,
    pub streak: u8,
    pub is_out_of_service: bool,
}

#[derive(Deserialize)]
pub struct Alarms {
    pub standing: Vec<Alarm>,
}

#[derive(Deserialize)]
pub struct Alarm {
    pub number: u64,
    pub state: AlarmState,
    pub time: i64,
    pub since: i64,
    pub id: String,
    pub verdict: Verdict,
    pub is_acknowledged: bool,
    pub shelved_until: Option<i64>,
    pub message: String,
    pub is_changed: bool,
}

#[derive(Clone, Copy, Deserialize)]
pub enum AlarmState {
    Raised,
    Updated,
    Cleared,
}

#[derive(Deserialize)]
pub struct Verdict {
    pub kind: Kind,
    pub sensors: Vec<usize>,
    pub equations: Vec<usize>,
    pub size: Option<(f64, f64)>,
    pub normalized: Option<f64>,
}

#[derive(Clone, Copy, Deserialize)]
pub enum Kind {
    Bias,
    Imbalance,
    Stuck,
    Range,
    Silent,
}

#[derive(Deserialize)]
pub struct Filter {
    pub age: u32,
    pub spread: Spread,
    pub prior: Vec<f64>,
    pub has_priors: bool,
    pub warm: Vec<f64>,
}

#[derive(Deserialize)]
pub struct Spread {
    pub known: Lists,
    pub sigmas: Vec<f64>,
    pub is_whole: bool,
    pub is_squared: bool,
    pub root: Option<Lists>,
    pub covariance: Option<Vec<f64>>,
}

#[derive(Deserialize)]
pub struct Lists {
    pub starts: Vec<usize>,
    pub items: Vec<(u32, f64)>,
}

#[derive(Deserialize)]
pub struct Newton {
    pub point: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub dark: Dark,
}

#[derive(Deserialize)]
pub struct Dark {
    pub slots: Vec<u32>,
    pub terms: Vec<(u32, u32)>,
}

#[derive(Deserialize)]
pub struct Tick {
    pub readings: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub values: Vec<f64>,
}
