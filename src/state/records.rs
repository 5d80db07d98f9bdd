//! The records of state format 2, stored as MessagePack with named fields.
//!
//! Never rename or remove a field or a variant here. A new field needs `#[serde(default)]`; any other
//! change needs a new `VERSION` and a migration. Times are nanoseconds since 1970.

use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};

pub const VERSION: u32 = 1;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Records {
    /// The ticks' period, without which `last_tick` and `timeline` mean nothing.
    pub period: i64,
    pub last_tick: Option<i64>,
    pub alarms: Vec<Alarm>,
    /// By tag.
    pub sensors: BTreeMap<String, Sensor>,
    pub timeline: Timeline,
    /// What each row's `when` was at the last tick, where that was known.
    #[serde(default)]
    pub line_up: Vec<(Place, bool)>,
    /// The open period, in a state that has no `ledger`.
    #[serde(default)]
    pub totals: Option<Totals>,
    #[serde(default)]
    pub ledger: Ledger,
    /// The latest tick at which an alarm was cleared.
    #[serde(default)]
    pub last_cleared: Option<i64>,
    #[serde(default)]
    pub accepted: Vec<(Place, Accepted)>,
    #[serde(default)]
    pub excursion: Excursion,
    /// A checksum of the calibration that those two go with.
    #[serde(default)]
    pub calibration: u32,
    /// The latest unwrapped mean of each group of angles, by the name of its first variable.
    #[serde(default)]
    pub angles: BTreeMap<String, f64>,
    #[serde(default)]
    pub corrections: Corrections,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Corrections {
    /// By their numbers, with those that have been withdrawn.
    pub all: Vec<Correction>,
    /// The number of the latest command that was obeyed, be it a correction or not.
    pub last_number: u32,
    /// The time from which the figures have yet to be worked out again.
    pub stale_from: Option<i64>,
}

/// What someone has said of the readings.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    pub number: u32,
    pub change: Change,
    pub by: String,
    pub reason: String,
}

/// Each span is from its `from`, and before its `to`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Correct { sensor: String, from: i64, to: Option<i64>, scale: f64, offset: f64 },
    Exclude { sensor: String, from: i64, to: Option<i64> },
    Enter { sensor: String, time: i64, value: f64 },
    Confirm { alarm: String, cause: Place, from: i64, to: Option<i64> },
    Replaced { sensor: String, time: i64 },
    Withdraw { correction: u32 },
}

impl Change {
    /// What it is about. A withdrawal is about no row.
    pub fn place(&self) -> Option<Place> {
        match self {
            Self::Correct { sensor, .. }
            | Self::Exclude { sensor, .. }
            | Self::Enter { sensor, .. }
            | Self::Replaced { sensor, .. } => Some(Place::Sensor(sensor.clone())),
            Self::Confirm { cause, .. } => Some(cause.clone()),
            Self::Withdraw { .. } => None,
        }
    }
}

/// What operators have called normal in one row. Its figures are in the row's unit.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Accepted {
    /// It reads high by the offset, and by this share of its reading.
    pub offset: f64,
    pub gain: f64,
    /// The sigmas of standing errors: one that raises no alarm, and one that the published sigmas allow for.
    pub doubt: f64,
    pub width: f64,
    /// The sigma of further noise.
    pub noise: f64,
    /// In the first sensor of a part, how many times their sigmas the part's errors may be.
    pub times: f64,
    /// The lowest and the highest of a sensor's readings beyond its calibrated range.
    pub range: Option<(f64, f64)>,
    /// Whether it is another meter than the one that the plant file's calibration has seen.
    #[serde(default)]
    pub is_replaced: bool,
}

/// How the plant keeps to its calibrated range.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Excursion {
    /// The latest ticks in a row. One of the two is zero.
    pub ticks_outside: u64,
    pub ticks_inside: u64,
    /// For how many ticks it must be back before the alarm clears. That grows with its time outside.
    pub hold: f64,
    /// By tag, the lowest and the highest reading outside.
    pub extremes: BTreeMap<String, (f64, f64)>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub books: Vec<Book>,
    /// The samples that have come.
    pub results: Vec<Reading>,
    /// By node.
    pub holdings: BTreeMap<String, Holding>,
    /// By a component's total, the values that wait for the `lag` of its flow or of its share. The oldest is first.
    #[serde(default)]
    pub waiting_factors: BTreeMap<String, VecDeque<f64>>,
}

/// The periods of one length that are not final, and their spans that are open or wait for samples.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Book {
    pub every: String,
    pub accounts: Vec<Account>,
    pub waiting: Vec<Totals>,
    pub open: Option<Totals>,
}

impl Book {
    pub fn sheets(&self) -> impl Iterator<Item = &Totals> {
        self.accounts.iter().map(|account| &account.settled).chain(&self.waiting).chain(&self.open)
    }
}

/// A period, with the sum of its spans that no longer wait, and what has been published of it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Account {
    pub settled: Totals,
    pub revisions: u32,
    pub checksum: u32,
}

/// What a node held at a tick, and what a unit more of each variable in that would have added.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Holding {
    pub time: i64,
    pub amount: f64,
    pub slopes: Vec<f64>,
}

/// The sums over a span.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Totals {
    pub from: i64,
    pub to: i64,
    /// By name, with the unit.
    pub totals: BTreeMap<String, (Option<String>, Total)>,
    /// Whether a fit of these sums has been refused, so that they are the ticks' plain sums.
    #[serde(default)]
    pub is_unfitted: bool,
    /// By the alarm's id.
    #[serde(default)]
    pub alarms: BTreeMap<String, AlarmNote>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Total {
    pub value: f64,
    pub measured: Option<f64>,
    /// The time that had a value which rested on readings, that which had a predicted one, and that which is `measured`.
    pub covered: i64,
    #[serde(default)]
    pub predicted: i64,
    #[serde(default)]
    pub measured_for: i64,
    /// From the sensors' errors, and the sigma that faults have added.
    pub variance: f64,
    pub doubt: f64,
    /// The last tick that had a value.
    #[serde(default)]
    pub last_covered: Option<i64>,
    #[serde(default)]
    pub meter_error: MeterError,
}

/// How far what one meter has measured may be off, by the error budget.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct MeterError {
    /// The variance from its noise, and the sigma from its errors that last.
    pub noise: f64,
    pub standing: f64,
    /// The time that they cover.
    pub time: i64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Alarm {
    pub id: String,
    /// By which a cache refers to it.
    pub number: u64,
    /// These three as they are published.
    pub kind: String,
    pub state: String,
    #[serde(default)]
    pub shape: Option<String>,
    pub time: i64,
    pub since: i64,
    pub causes: Vec<Cause>,
    pub size: Option<(f64, f64)>,
    pub normalized: Option<f64>,
    /// A gain error's share, a noise's sigma, or how many times their sigmas a part's errors are.
    #[serde(default)]
    pub measure: Option<f64>,
    #[serde(default)]
    pub accumulated: Option<f64>,
    pub message: String,
    pub is_acknowledged: bool,
    pub shelved_until: Option<i64>,
    /// Whether its latest change has yet to be published.
    pub is_untold: bool,
    /// The size of the first cause's reading while it had its bias.
    #[serde(default)]
    pub level: Option<f64>,
    /// Why it has ended, as that is published, and who made its latest change.
    #[serde(default)]
    pub reason: Option<String>,
    #[serde(default)]
    pub by: Option<String>,
    #[serde(default)]
    pub story: Story,
}

/// How an alarm's description has changed so far.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Story {
    /// How often it has been updated for a new cause, for its shape and for its size.
    pub widenings: u32,
    pub shape_updates: u32,
    pub size_updates: u32,
    /// For how many ticks in a row the detector has had another description than the one that was told.
    pub disputed_for: u64,
}

/// An alarm that stood in a span, and what the figures assumed because of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AlarmNote {
    /// As it is published.
    pub kind: String,
    /// The name of the sensor, node or equation that was taken to be wrong.
    pub assumed: Option<String>,
    /// The same in a sentence.
    pub assumption: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cause {
    pub place: Place,
    /// By how much it reads high if it is the one, and the sigma of that. An equation reads zero.
    pub bias: Option<(f64, f64)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    Sensor(String),
    Node(String),
    Equation(String),
}

impl Place {
    pub fn name(&self) -> &str {
        let (Self::Sensor(name) | Self::Node(name) | Self::Equation(name)) = self;
        name
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Sensor {
    pub is_out_of_service: bool,
    /// Readings that wait for the tick that uses them, oldest first.
    pub delayed: Vec<f64>,
    #[serde(default)]
    pub delayed_marks: Vec<Marks>,
    #[serde(rename = "habit")]
    pub activity: Activity,
}

/// What is known of a reading besides its value.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Marks {
    /// Whether it only repeats an earlier one, and whether its sensor's `when` did not hold.
    pub is_held: bool,
    pub is_idle: bool,
    pub least_sigma: f64,
}

/// How a sensor has behaved, by which a stuck or a silent one is seen to be so, and to recover.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Activity {
    pub last: f64,
    pub readings: u32,
    pub repeats: u32,
    /// The share of its readings that differ from the one before.
    #[serde(rename = "liveliness")]
    pub change_rate: f32,
    pub absent_for: u32,
    pub usual_gap: f32,
    pub streak: u8,
    /// The size of its largest reading, lately.
    #[serde(default)]
    pub largest: f64,
    /// The size of its usual change, and of its last few.
    #[serde(default)]
    pub usual_change: f64,
    #[serde(default)]
    pub last_change: f64,
    /// When it began to read as it does: the same value, or outside its range.
    #[serde(default)]
    pub changed_at: Option<i64>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Timeline {
    /// The open ticks, each with its readings.
    pub open: Vec<(i64, Vec<Reading>)>,
    pub closed: Option<i64>,
    pub watermark: Option<i64>,
    /// By tag.
    pub feeds: BTreeMap<String, Feed>,
    /// Readings far ahead of the rest, the periods that they cover, and the watermark when they began.
    pub ahead: Vec<Reading>,
    pub ahead_periods: Vec<i64>,
    pub ahead_from: i64,
    /// How far the wall clock was ahead of the readings.
    pub offset: i64,
    pub expects_stamps: bool,
    pub last_accepted: i64,
    pub late_since: usize,
    #[serde(default)]
    pub clock: Option<Clock>,
    /// The last tick that is final, if empty ones have closed since.
    #[serde(default)]
    pub settled: Option<i64>,
    /// When a reading with a time was last used.
    #[serde(default)]
    pub stamp_accepted: Option<i64>,
    /// The samples that no tick has taken yet.
    #[serde(default)]
    pub samples: Vec<Reading>,
    /// What has been taken in between ticks and is not yet archived, each with whether it came too late for its tick.
    #[serde(default)]
    pub unarchived: Vec<(Reading, bool)>,
}

/// How the plant's time has kept to the wall clock, in wall times and offsets.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Clock {
    pub keeps_pace: bool,
    pub steady: (i64, i64),
    pub resumes: Option<i64>,
    pub moved: i64,
    pub stamped: Option<i64>,
}

/// What is known of a totaliser besides its last count.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Count {
    /// The count before a fall, until it has been reached again.
    pub fell_from: Option<f64>,
    /// When it last rose, by how much, and the time before that if it counts less than once a tick.
    pub rose: Option<i64>,
    pub last_rise: Option<f64>,
    pub interval: i64,
    pub step: f64,
    pub has_varied: bool,
    /// Its fastest rise per nanosecond, and how often it has risen.
    #[serde(default)]
    pub fastest: f64,
    #[serde(default)]
    pub rises: u32,
    /// The time and the count before a jump that waits for the next count.
    #[serde(default)]
    pub before_jump: Option<(i64, f64)>,
}

/// A tag, a time and a value.
pub type Reading = (String, i64, f64);

/// What has come from one sensor.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Feed {
    /// The held value or the totaliser's count, with its time. It is NaN if there is none.
    pub last: (i64, f64),
    pub has_reported: bool,
    /// The newest time of all, the newest in a closed tick, and the readings that a tick usually has.
    pub latest: i64,
    pub used: i64,
    pub usual: u32,
    #[serde(default)]
    pub count: Option<Count>,
    #[serde(default)]
    pub changes_between_ticks: bool,
}
