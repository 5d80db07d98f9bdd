//! What goes into a tick's gain, and what comes out of it.
//!
//! ```text
//! estimate = gain(setup) · (prior, readings, 1)
//! ```

use super::fit::Solution;
use super::layout::Layout;
use super::prior_covariance::PriorCovariance;
use super::tangent::Tangent;
use crate::model::{Form, Row};
use std::sync::Arc;

/// Everything that a tick's gain depends on. The readings' values are not among it.
#[derive(Clone, Copy)]
pub struct TickSetup<'a> {
    pub prior_covariance: &'a Arc<PriorCovariance>,
    /// Ticks since the start, up to the age at which the layout has settled.
    pub age: u32,
    /// Whether the plant file's `initial` values count.
    pub has_priors: bool,
    /// Whether results are wanted.
    pub reports: bool,
    pub hands_on: HandsOn,
    /// Whether the fit is to tell how hard it pulls on each of the prior's values.
    pub scores_prior: bool,
    /// The rows, if the plant is nonlinear.
    pub tangent: Option<&'a Tangent>,
    /// Each sensor's sigma; infinite where it has no reading.
    pub sigmas: &'a [f64],
}

/// Which tick a gain makes a prior for.
#[derive(Clone, Copy, PartialEq)]
pub enum HandsOn {
    Nothing,
    ToNext,
    ToPrevious,
}

impl<'a> TickSetup<'a> {
    /// A linear tick that has every row, and of which nothing is wanted yet.
    pub fn settled(layout: &Layout, prior_covariance: &'a Arc<PriorCovariance>, sigmas: &'a [f64]) -> Self {
        Self {
            prior_covariance,
            age: layout.settled,
            has_priors: false,
            reports: false,
            hands_on: HandsOn::Nothing,
            scores_prior: false,
            tangent: None,
            sigmas,
        }
    }
}

/// What a gain makes of a prior and readings.
#[derive(Debug, Clone, Default)]
pub struct Estimate {
    /// NaN where a variable cannot be known.
    pub values: Vec<f64>,
    /// Each reading less its estimate.
    pub corrections: Vec<f64>,
    /// The corrections times the readings' inverse covariance.
    pub scores: Vec<f64>,
    pub chi2: f64,
    /// The values of the combinations that the next tick starts from.
    pub carried: Vec<f64>,
    pub(super) scratch: Vec<f64>,
    pub(super) solution: Solution,
}

impl Layout {
    /// The nonlinear rows that take part in a tick. A delay is linear once its flows have placed it.
    pub(super) fn nonlinear_rows(&self, setup: &TickSetup) -> Vec<(usize, &Form, u32)> {
        let is_active = |number: usize, form: &Form, delay: u32| match self.row(number) {
            Row::Sensor(sensor) if setup.sigmas[sensor].is_infinite() => false,
            Row::Equation(number)
                if self
                    .tested_equations
                    .binary_search(&number)
                    .is_ok_and(|k| setup.sigmas[self.model.sensors.len() + k].is_infinite()) =>
            {
                false
            }
            _ => form.reach() + delay <= setup.age,
        };
        let rows = self.rows().enumerate().map(|(number, (form, delay))| (number, form, delay));
        rows.filter(|&(number, form, delay)| {
            form.nonlinear.is_some() && form.line().is_none() && is_active(number, form, delay)
        })
        .collect()
    }
}
