//! One linear fit of a nonlinear tick, on the tangent at a point.

use super::fit::Fit;
use super::stage::Stage;
use super::start::Problem;
use super::tangent::{Tangent, Unobservable};
use super::{Failure, TickSetup};
use std::sync::Arc;

pub(super) fn linearise(
    problem: Problem,
    tangent: &Tangent,
    like: Option<&Stage>,
) -> Result<(Arc<Stage>, Fit), Failure> {
    let setup = TickSetup { tangent: Some(tangent), ..problem.setup };
    Stage::fitted(problem.layout, &setup, |form| Stage::new(problem.layout, &setup, form, like).map(Arc::new))
}

/// The fit of the linear rows alone.
pub(super) fn fit_linear_rows(problem: Problem, point: &[f64]) -> Result<(Arc<Stage>, Fit), Failure> {
    let mut tangent = Tangent::new(problem.layout, point, &Unobservable::default(), None);
    for row in &problem.layout.nonlinear_rows(&problem.setup) {
        tangent.values[row.0] = f64::NAN;
    }
    linearise(problem, &tangent, None)
}

/// The size of a row's terms.
pub(super) fn size_of_terms(tangent: &Tangent, row: usize) -> f64 {
    let terms =
        tangent.slopes[row].iter().map(|entry| (entry.value * tangent.point[entry.column as usize]).abs());
    terms.sum::<f64>() + tangent.values[row].abs() + f64::MIN_POSITIVE
}
