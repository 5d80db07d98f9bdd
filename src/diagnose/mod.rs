//! From corrections to blame, by reconciled means.
//!
//! There are three pieces. `estimate::ErrorModel` says how far each row's mean error over 1, 2, 4, … ticks may be
//! from zero while all is well. The `tick` leaves out what is beyond its own limit, and raises no alarm. The
//! `monitor` reconciles the rows' mean misfits over those lengths, and what it finds becomes an alarm.
//!
//! | Module | Job |
//! |---|---|
//! | `diagnosis` | The one call that the engine makes |
//! | `tick`, `liveliness` | Serial elimination within a tick; a process that outruns its `drift` |
//! | `outliers`, `blocks`, `tester` | Mean misfits at each length, and their fit |
//! | `monitor`, `noise`, `flood` | Finds biases, noise, and a part that is wrong all over |
//! | `finding`, `review`, `causes`, `shape` | Follows a fault, lists its causes and describes it |
//! | `scatter`, `baseline`, `spreads` | Learns the errors as the plant runs, or from a healthy record |
//! | `telling`, `alarms`, `advice` | The life of alarms, and the meter that would settle one |
//! | `excursion`, `accept` | A plant outside its calibrated range; what an operator calls normal |
//! | `health`, `activity` | Stuck, out-of-range and silent readings, which need no fit |
//! | `samples` | A biased laboratory result, from the periods' fits |
//! | `record_means` | Each sensor's mean bias over a whole record, for the report |
//! | `tuning` | Every threshold |

mod accept;
mod activity;
mod advice;
mod alarms;
mod baseline;
mod blocks;
mod causes;
mod diagnosis;
mod excursion;
mod finding;
mod flood;
mod health;
mod limits;
mod liveliness;
mod monitor;
mod noise;
mod outliers;
mod record_means;
mod review;
mod rows;
mod samples;
mod scatter;
mod shape;
mod spreads;
mod telling;
mod tester;
mod tick;
mod tuning;

pub use advice::next_meter;
pub use alarms::{Alarm, AlarmState, Alarms, Kind, Shape};
pub use causes::Bias;
pub use diagnosis::{Diagnosis, Evidence, Hindsight, Outcome};
pub use excursion::CheckedReading;
pub use health::{Health, Record, SensorReadings};
pub use limits::{NINE_IN_TEN, limit, p_value};
pub use record_means::RecordBias;
pub use rows::Rows;
pub use samples::{SampleMonitor, SampleTests, is_outlier};
pub use spreads::HealthyBlocks;
pub use tick::TickFit;
#[cfg(test)]
pub use tuning::TUNING;

/// What the diagnosis did in one tick.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Work {
    /// Of the tick, or of a block.
    pub fits: usize,
    /// Further uses of a fit that was there, each of which costs a small share of one.
    pub solves: usize,
}

impl Work {
    pub fn is_within(self, most: Self) -> bool {
        self.fits <= most.fits && self.solves <= most.solves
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
