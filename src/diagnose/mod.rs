//! From corrections to blame, by rival explanations.
//!
//! ```text
//! p(rival | readings)  ∝  p(readings | rival) · p(rival)
//! ```
//!
//! When readings and model disagree, the cause may be a sensor, a leak, a process that has really moved,
//! a bad start, or noise that is not white. Each such explanation is a `rival` with a small Kalman filter
//! of its own (`belief`) that runs on the plant filter's residuals (`history`). A cheap `screen` says when
//! to look for new ones. A `review` then makes the `moves` that each rival's `signs` speak for. Alarms and
//! sigmas are read off the rivals' probabilities (`verdict`). All the `tuning` is in one table.
//!
//! Stuck, out-of-range and silent readings are known to be bad without any fit (`health`).

mod advice;
mod alarms;
mod belief;
mod calls;
mod diagnosis;
mod health;
mod history;
mod inquiry;
mod limits;
mod moves;
mod review;
mod rival;
mod rows;
mod screen;
mod signs;
mod tuning;
mod verdict;

pub use advice::next_meter;
pub use alarms::{Alarm, AlarmState, Alarms, Kind, Shape};
pub use calls::Call;
pub use diagnosis::Diagnosis;
pub use health::{Health, Record};
pub use history::Input;
pub use limits::{limit, p_value};
pub use rows::Rows;

/// A row that is taken for wrong.
#[derive(Debug, Clone)]
pub struct Finding {
    pub row: crate::model::RowId,
    /// The probability that it is this row, and its error and that error's sigma if so.
    pub share: f64,
    pub bias: (f64, f64),
    /// How many ticks ago it was wrong.
    pub ticks: std::ops::Range<usize>,
}

impl Finding {
    pub fn is_certain(&self) -> bool {
        self.share > 1.0 - tuning::DOUBT
    }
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

/// Each score in its own sigmas; NaN for a sensor that nothing checks.
#[cfg(any(test, feature = "unstable-internals"))]
#[inline]
pub fn normalize(scores: &[f64], sigmas: &[f64], normalized: &mut Vec<f64>) {
    normalized.clear();
    normalized.extend(
        scores.iter().zip(sigmas).map(|(score, &sigma)| if sigma > 0.0 { score / sigma } else { f64::NAN }),
    );
}
