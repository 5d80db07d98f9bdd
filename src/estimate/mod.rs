//! The filter and the window: readings in, values and variances out.

mod exact;
mod filter;
pub mod fit;
mod gain;
mod kalman;
mod layout;
pub mod lists;
mod roots;
mod spread;
mod stage;
#[cfg(test)]
mod tests;
mod transition;
mod window;

pub use exact::contradiction;
pub use filter::Filter;
pub use gain::{Estimate, Gain};
pub use layout::Layout;
pub use window::Window;

use crate::model::limits;
use gain::Situation;
use spread::Spread;
use std::fmt;

/// Why a tick, or a whole plant, cannot be estimated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Failure {
    TooLarge,
    CarriesTooMuch(usize),
    OutOfRange,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::TooLarge => {
                write!(f, "the equations are too densely linked to solve within the size limits")
            }
            Self::CarriesTooMuch(count) => write!(
                f,
                "each tick would carry {count} values to the next (levels, states and earlier ticks), and the limit is {}",
                limits::CARRIED
            ),
            Self::OutOfRange => write!(f, "the numbers grew beyond what can be represented"),
        }
    }
}

impl std::error::Error for Failure {}
