//! The filter and the window: readings in, values and variances out.
//!
//! ```text
//! minimise Σ (reading − H x)ᵀ R⁻¹ (reading − H x) + Σ wᵀ Q⁻¹ w   subject to   E x(k) = F x(k−1) + w
//! ```
//!
//! The sums run over all ticks for the `filter`, and over the last few for the `window`. Start with `stage`,
//! which sets one tick's rows beside the papers' recursion.

mod anchors;
mod batch;
mod block;
mod bounds;
mod budget;
mod cache;
mod carried_covariance;
mod dense;
mod exact;
mod filter;
mod filter_state;
pub mod fit;
mod foresight;
mod gain;
mod ill_posed;
mod kalman;
mod known;
mod later_prior;
mod layout;
mod linearise;
pub mod lists;
mod means;
mod misfits;
mod newton;
mod noise_model;
mod observability;
mod prior_covariance;
mod propagation;
mod real;
mod relations;
mod response;
mod rows;
mod second_look;
mod slide;
mod smoother;
mod span;
mod stage;
mod start;
mod steady;
mod sum_errors;
mod tangent;
#[cfg(test)]
pub mod tests;
mod tick_errors;
mod tick_setup;
mod transit;
mod transition;
mod weak;
mod window;

pub use batch::{Batch, Tick};
pub use block::{Block, RowMeans};
pub use budget::{Conditions, ErrorBudget, RowError, Weighed};
#[cfg(feature = "cli")]
pub use dense::whiten;
pub use dense::{cholesky, whitened};
pub use dense::{matrix_or_zeros, row_products};
pub use exact::contradiction;
pub use filter::Filter;
pub use filter_state::FilterState;
pub use foresight::Foresight;
pub use gain::Gain;
pub use layout::Layout;
pub use means::{MeansFit, MeansFitter, RowTests, Weights};
pub use misfits::{FittedTick, Misfits};
pub use noise_model::{LENGTHS, NoiseModel};
pub use observability::Observability;
pub use propagation::{LastingErrors, Propagation};
pub use response::{BySource, STANDING_SEED, Sources, scrambled};
pub use second_look::SecondLook;
pub use smoother::{SmoothedTick, Smoother};
pub use steady::{End, Steady};
pub use sum_errors::{SumErrors, SumSlopes};
pub use tick_setup::Estimate;
pub use window::Window;

use crate::model::{Model, Row, limits};
use prior_covariance::PriorCovariance;
use tick_setup::{HandsOn, TickSetup};

/// Why a tick, or a whole plant, cannot be estimated.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Failure {
    TooLarge,
    CarriesTooMuch(usize),
    OutOfRange,
    Domain(Row),
    Unconverged(Row),
    /// By variable.
    Bounds(usize),
}

impl Failure {
    /// The same failure in the numbers of the plant that this one was made from.
    pub fn renumbered(self, row: impl Fn(Row) -> Row, variable: impl Fn(usize) -> usize) -> Self {
        match self {
            Self::Domain(number) => Self::Domain(row(number)),
            Self::Unconverged(number) => Self::Unconverged(row(number)),
            Self::Bounds(number) => Self::Bounds(variable(number)),
            other => other,
        }
    }

    pub fn describe(self, model: &Model) -> String {
        match self {
            Self::TooLarge => "the equations are too densely linked to solve within the size limits".into(),
            Self::CarriesTooMuch(count) => format!(
                "each tick would carry {count} values to the next (levels, states and earlier ticks), and the limit is {}",
                limits::CARRIED
            ),
            Self::OutOfRange => "the numbers grew beyond what can be represented".into(),
            Self::Domain(row) => {
                let nonlinear = model.form_of(row).and_then(|form| form.nonlinear.as_ref());
                let ranges = nonlinear
                    .map(|nonlinear| nonlinear.steam_ranges().join("; "))
                    .filter(|ranges| !ranges.is_empty());
                let how = ranges.map_or(
                    ", as by a division by zero or the root or logarithm of a negative number".into(),
                    |ranges| format!(": {ranges}"),
                );
                format!("{} leaves a function's domain{how}", model.title(row))
            }
            Self::Unconverged(row) => {
                format!("the fit did not converge; {} was furthest from settling", model.title(row))
            }
            Self::Bounds(variable) => {
                format!(
                    "no values within the bounds of `{}` satisfy the equations",
                    model.variables[variable].name
                )
            }
        }
    }
}
