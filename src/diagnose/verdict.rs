//! What a detector may say is wrong, and the events in which it says so.

use super::elimination::Bias;
use crate::estimate::scrambled;
use crate::model::{Nanos, Row, SensorId, VariableId};
use serde::{Deserialize, Serialize};

/// What is thought to be wrong. Each kind of alarm is one variant.
#[derive(Debug, Clone)]
pub enum Verdict {
    /// The readings miss the equations, as the monitor has found.
    GrossError(GrossError),
    /// A laboratory's results miss the plant.
    SampleBias(GrossError),
    /// A sensor repeats this reading.
    Stuck {
        sensor: SensorId,
        reading: f64,
    },
    OutOfRange {
        sensor: SensorId,
        reading: f64,
    },
    Silent {
        sensors: Vec<SensorId>,
    },
    /// The errors of a whole part are this many `times` their sigmas. The `examples` are a few of its sensors.
    WrongModel {
        examples: Vec<SensorId>,
        symptom: Symptom,
        times: f64,
    },
    /// The plant has left its calibrated range, most of all at the `examples`.
    Excursion {
        examples: Vec<SensorId>,
    },
    /// All that an alarm of this kind named has been edited out of the plant file.
    Removed(Kind),
}

#[derive(Debug, Clone)]
pub struct GrossError {
    /// Any one of them would explain the readings. The first is the one that the fit assumes.
    pub causes: Vec<Cause>,
    pub shape: Shape,
    /// Whether the first cause's bias is the size of the fault, or there are too many others for it to be told.
    pub is_sized: bool,
    /// The strength of the evidence, in sigmas.
    pub normalized: Option<f64>,
    /// A gain error's share of the true value.
    pub gain: Option<f64>,
    /// The size of the first cause's reading while it had its bias.
    pub level: Option<f64>,
    /// The sum of the size over the ticks since the onset.
    pub accumulated: Option<f64>,
    /// What would best tell the causes apart.
    pub next_meter: Option<Advice>,
}

#[derive(Debug, Clone, Copy)]
pub struct Cause {
    pub row: Row,
    /// Its bias if it is the one. Noise has a size of zero, and its own sigma.
    pub bias: Bias,
    /// How much of the misfit it explains, as a share of what the best cause does.
    pub fit: Option<f64>,
}

/// A further meter, and the sigma that it would need.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Advice {
    pub variable: VariableId,
    pub sigma: f64,
}

/// How a wrong plant file shows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Symptom {
    Scatter,
    Offsets,
}

/// The `kind` that is published.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Bias,
    Imbalance,
    Stuck,
    Range,
    Silent,
    Noisy,
    Model,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Shape {
    Step,
    Ramp,
    Gain,
    Noise,
    /// No size holds for long.
    Erratic,
}

/// The name by which a detector speaks of one alarm for its whole life.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AlarmKey(pub u64);

/// What a detector tells the owner of the alarms.
#[derive(Debug, Clone)]
pub enum Event {
    Raised {
        key: AlarmKey,
        since: Nanos,
        verdict: Verdict,
    },
    /// The detector's latest view. The owner decides whether that is news.
    Revised {
        key: AlarmKey,
        verdict: Verdict,
    },
    Ended {
        key: AlarmKey,
        reason: Ending,
    },
}

/// Why an alarm has ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ending {
    /// The readings are as they should be again.
    Repaired,
    Accepted,
    OutOfService,
    /// Its sensor's `when` has ceased to hold.
    Idle,
    /// All that it named has been edited out of the plant file.
    Removed,
    /// The corrected readings do not raise it.
    Corrected,
}

impl Ending {
    pub const ALL: [Self; 6] =
        [Self::Repaired, Self::Accepted, Self::OutOfService, Self::Idle, Self::Removed, Self::Corrected];

    pub fn name(self) -> &'static str {
        match self {
            Self::Repaired => "repaired",
            Self::Accepted => "accepted",
            Self::OutOfService => "out_of_service",
            Self::Idle => "idle",
            Self::Removed => "removed",
            Self::Corrected => "corrected",
        }
    }
}

impl AlarmKey {
    /// It follows from the tick that raises the alarm and from what that is about, so no restart uses one again.
    pub fn new(time: Nanos, verdict: &Verdict) -> Self {
        let of_rows = verdict.rows().into_iter().map(|row| match row {
            Row::Sensor(number) => 2 * number as u64,
            Row::Equation(number) => 2 * number as u64 + 1,
        });
        let examples = verdict.examples().iter().map(|sensor| sensor.0 as u64);
        let parts = [verdict.kind() as u64, u64::from(verdict.shape().is_some())].into_iter();
        Self(parts.chain(of_rows).chain(examples).fold(time as u64, |key, part| scrambled(key) ^ part))
    }
}

impl Event {
    pub fn repaired(key: AlarmKey) -> Self {
        Self::Ended { key, reason: Ending::Repaired }
    }

    /// A new alarm, with the key that it will have.
    pub fn raising(time: Nanos, since: Nanos, verdict: Verdict) -> (AlarmKey, Self) {
        let key = AlarmKey::new(time, &verdict);
        (key, Self::Raised { key, since, verdict })
    }
}

impl Verdict {
    pub fn kind(&self) -> Kind {
        match self {
            Self::GrossError(error) => match error.assumed().row {
                Row::Equation(_) => Kind::Imbalance,
                Row::Sensor(_) if !error.shape.has_a_size() => Kind::Noisy,
                Row::Sensor(_) => Kind::Bias,
            },
            Self::SampleBias(_) => Kind::Bias,
            Self::Stuck { .. } => Kind::Stuck,
            Self::OutOfRange { .. } => Kind::Range,
            Self::Silent { .. } => Kind::Silent,
            Self::WrongModel { .. } | Self::Excursion { .. } => Kind::Model,
            Self::Removed(kind) => *kind,
        }
    }

    pub fn gross_error(&self) -> Option<&GrossError> {
        match self {
            Self::GrossError(error) | Self::SampleBias(error) => Some(error),
            _ => None,
        }
    }

    /// The causes that it lists.
    pub fn rows(&self) -> Vec<Row> {
        match self {
            Self::GrossError(error) | Self::SampleBias(error) => {
                error.causes.iter().map(|cause| cause.row).collect()
            }
            Self::Stuck { sensor, .. } | Self::OutOfRange { sensor, .. } => vec![Row::Sensor(sensor.0)],
            Self::Silent { sensors } => sensors.iter().map(|sensor| Row::Sensor(sensor.0)).collect(),
            Self::WrongModel { .. } | Self::Excursion { .. } | Self::Removed(_) => Vec::new(),
        }
    }

    pub fn sensors(&self) -> Vec<SensorId> {
        self.rows().into_iter().filter_map(Row::sensor).collect()
    }

    pub fn equations(&self) -> Vec<usize> {
        self.rows().into_iter().filter_map(Row::equation).collect()
    }

    /// A few sensors of the part that it is about, if it lists no cause.
    pub fn examples(&self) -> &[SensorId] {
        match self {
            Self::WrongModel { examples, .. } | Self::Excursion { examples } => examples,
            _ => &[],
        }
    }

    pub fn shape(&self) -> Option<Shape> {
        match self {
            Self::WrongModel { symptom: Symptom::Scatter, .. } => Some(Shape::Noise),
            Self::WrongModel { symptom: Symptom::Offsets, .. } => Some(Shape::Step),
            _ => self.gross_error().map(|error| error.shape),
        }
    }

    /// Whether an operator may call it normal.
    pub fn can_be_accepted(&self) -> bool {
        matches!(self, Self::GrossError(_) | Self::WrongModel { .. } | Self::Excursion { .. })
    }
}

impl GrossError {
    pub fn assumed(&self) -> &Cause {
        &self.causes[0]
    }

    /// By how much the sensor reads high, or by how much the equation's left side exceeds its right.
    pub fn size(&self) -> Option<Bias> {
        let Cause { row, bias, .. } = *self.assumed();
        // An equation reads zero, so it reads low by what it misses.
        let size = if row.sensor().is_some() { bias } else { bias.times(-1.0) };
        (self.is_sized && self.shape.has_a_size()).then_some(size)
    }

    /// The sigma of a noise, where there is one cause that it can belong to.
    pub fn noise(&self) -> Option<f64> {
        (self.is_sized && self.shape == Shape::Noise).then(|| self.assumed().bias.sigma)
    }
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Bias, Self::Imbalance, Self::Stuck, Self::Range, Self::Silent, Self::Noisy, Self::Model];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bias => "bias",
            Self::Imbalance => "imbalance",
            Self::Stuck => "stuck",
            Self::Range => "range",
            Self::Silent => "silent",
            Self::Noisy => "noisy",
            Self::Model => "model",
        }
    }
}

impl Shape {
    pub const ALL: [Self; 5] = [Self::Step, Self::Ramp, Self::Gain, Self::Noise, Self::Erratic];

    pub fn has_a_size(self) -> bool {
        !matches!(self, Self::Noise | Self::Erratic)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Step => "step",
            Self::Ramp => "ramp",
            Self::Gain => "gain",
            Self::Noise => "noise",
            Self::Erratic => "erratic",
        }
    }
}
