//! From corrections to blame: which sensors are wrong, by how much, and since when.

mod alarms;
mod bias;
mod episode;
mod evidence;
mod health;
mod history;
mod isolate;
mod limits;
mod search;
mod watch;

pub use alarms::{Alarm, AlarmState, Alarms, Kind};
pub use episode::Cause;
pub use evidence::{CLIP, LONGEST};
pub use health::{Health, Record};
pub use limits::{Limits, limit, p_value};
pub use search::{Search, Tick};
pub use watch::{Seen, Watch, suspect};

/// One sensor that is wrong, or several of which the readings cannot tell which is.
#[derive(Debug, Clone)]
pub struct Finding {
    /// In the plant file's order.
    pub suspects: Vec<Suspect>,
    /// How many of the suspects must be wrong.
    pub faults: usize,
    /// The size of the normalized correction that gave it away.
    pub normalized: f64,
}

/// A sensor, with its bias if it is at fault.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Suspect {
    pub sensor: usize,
    pub bias: f64,
    pub bias_sigma: f64,
}

/// Why a tick's faults were not all traced to single sensors.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stop {
    Indistinguishable,
    NoRedundancy,
    TooMany,
}

impl Stop {
    pub fn name(self) -> &'static str {
        match self {
            Self::Indistinguishable => "indistinguishable",
            Self::NoRedundancy => "no_redundancy",
            Self::TooMany => "too_many",
        }
    }
}

impl Finding {
    /// The sensor at fault, where the readings leave no doubt.
    pub fn culprit(&self) -> Option<Suspect> {
        (self.suspects.len() == 1).then(|| self.suspects[0])
    }
}

/// Each score in its own sigmas; NaN for a sensor that nothing checks.
#[inline]
pub fn normalize(scores: &[f64], sigmas: &[f64], normalized: &mut Vec<f64>) {
    normalized.clear();
    normalized.extend(
        scores.iter().zip(sigmas).map(|(score, &sigma)| if sigma > 0.0 { score / sigma } else { f64::NAN }),
    );
}
