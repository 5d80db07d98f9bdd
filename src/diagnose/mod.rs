//! Gross error detection: from a tick's corrections to blame, and to the events that make alarms.
//!
//! The diagnosis of a part has two stages. The `tick` leaves out what is beyond its own limit, and raises no alarm. The
//! `monitor` reconciles the rows' mean misfits over 1, 2, 4, … ticks, and what it finds becomes an alarm. Both judge a
//! row by the [`ErrorBudget`](crate::estimate::ErrorBudget).
//!
//! | Module | Job |
//! |---|---|
//! | `diagnosis`, `observation` | The one call that the engine makes for a part |
//! | `elimination` | Serial elimination, and the rows that explain a misfit equally well |
//! | `tick`, `tick_fit`, `process_noise` | Gross errors within one tick; a process that outruns its `drift` |
//! | `bursts` | Gross errors that come back within a few ticks |
//! | `monitor` | Gross errors that last |
//! | `alternatives` | Which of a fault's causes are possible, and which one the fit assumes |
//! | `episodes` | From the monitor's findings to events |
//! | `health`, `activity` | Stuck, out-of-range and silent readings, which need no fit |
//! | `excursion` | A plant outside its calibrated range |
//! | `samples` | A biased laboratory result, from the periods' fits |
//! | `verdict`, `alarms` | What a detector may say, and the one owner that turns its events into alarms |
//! | `story` | Which changes of an alarm are worth a message |
//! | `tuning`, `lengths` | Every threshold |

mod activity;
mod alarms;
mod alternatives;
mod bursts;
mod diagnosis;
mod elimination;
mod episodes;
mod excursion;
mod health;
mod lengths;
mod limits;
mod monitor;
mod observation;
mod process_noise;
mod rows;
mod samples;
mod stored;
mod story;
mod tick;
mod tick_fit;
mod tuning;
mod verdict;

pub use alarms::{Alarm, AlarmState, Alarms};
pub use diagnosis::{Blame, Diagnosed, Diagnosis, Reassessment};
pub use elimination::{Bias, SerialElimination};
pub use excursion::CheckedReading;
pub use health::{Health, Quality};
pub use limits::{NINE_IN_TEN, limit, p_value};
pub use monitor::PastError;
pub use monitor::{HealthyBlocks, Monitored, RecordBias};
pub use observation::Observation;
pub use rows::Rows;
pub use samples::{SampleMonitor, SampleTests, is_outlier};
pub use tick_fit::TickFit;
#[cfg(test)]
pub use tuning::TUNING;
pub use verdict::{AlarmKey, Ending, Event, GrossError, Kind, Shape, Symptom, Verdict};

/// What the diagnosis did in one tick.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Work {
    /// The fits of the tick or of a block.
    pub fits: usize,
    /// The further uses of a fit that was there, each of which costs a small share of one.
    pub solves: usize,
}

impl Work {
    pub fn is_within(self, most: Self) -> bool {
        self.fits <= most.fits && self.solves <= most.solves
    }
}

impl std::iter::Sum for Work {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, work| Self {
            fits: sum.fits + work.fits,
            solves: sum.solves + work.solves,
        })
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
