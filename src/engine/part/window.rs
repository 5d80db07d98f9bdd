//! What a part's window and its smoother are given, and what the window gives.

use super::{Part, Solution};
use crate::diagnose::{Blame, Observation};
use crate::engine::Test;
use crate::estimate::{Failure, LastingErrors};

/// Lasting errors that widen none of the filter's sigmas by this factor matter even less to the window, whose memory is
/// shorter.
const NOTABLY_WIDER: f64 = 1.01;

/// By the part's own variables.
pub struct WindowFit {
    pub values: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub test: Test,
}

impl Part {
    /// The window takes the readings as the diagnosis has weighed them, and every held one. A tick with no `solution`
    /// gives it no readings.
    pub(super) fn push_to_window(
        &mut self,
        as_read: &Observation,
        solution: Option<&Solution>,
        blames: &[Blame],
    ) {
        let Some(mut window) = self.window.take() else { return };
        let number = as_read.time.div_euclid(self.rows.layout.model.timing.period);
        if let Some(Solution { readings, row_sigmas, values, is_at_bound, .. }) = solution {
            let mut sigmas = row_sigmas.clone();
            for &row in as_read.held.iter().filter(|&&row| row_sigmas[row].is_infinite()) {
                sigmas[row] = as_read.sigmas[row];
            }
            window.push(number, (readings, &sigmas), values, *is_at_bound);
            self.left_out_by(blames).for_each(|(row, ticks_ago)| window.leave_out(row, ticks_ago));
        } else {
            window.push(number, (&as_read.readings, &self.with_no_readings(as_read)), &[], false);
        }
        self.window = Some(window);
    }

    /// The smoother takes the readings that the filter took.
    pub(super) fn push_to_smoother(
        &mut self,
        as_read: &Observation,
        solution: Option<&Solution>,
        blames: &[Blame],
    ) {
        let Some(mut smoother) = self.smoother.take() else { return };
        if let Some(Solution { readings, row_sigmas, values, lasting, .. }) = solution {
            smoother.push(as_read.time, (readings, row_sigmas), values, lasting);
            self.left_out_by(blames).for_each(|(row, ticks_ago)| smoother.leave_out(row, ticks_ago));
        } else {
            smoother.push(
                as_read.time,
                (&as_read.readings, &self.with_no_readings(as_read)),
                &[],
                &LastingErrors::default(),
            );
        }
        self.smoother = Some(smoother);
    }

    /// Each channel that is to be left out, with how many ticks ago it was wrong.
    fn left_out_by(&self, blames: &[Blame]) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
        let blames = if self.eliminates() { blames } else { &[] };
        blames.iter().filter_map(|blame| Some((blame.row.0, blame.left_out.clone()?)))
    }

    pub(super) fn solve_window(&mut self, solution: &Solution) -> Option<Result<WindowFit, Failure>> {
        let window = self.window.as_mut()?;
        let mut sigmas = solution.sigmas.iter().zip(&solution.gain.sigmas);
        let (has_excess, none) =
            (sigmas.any(|(whole, plain)| *whole > NOTABLY_WIDER * plain), LastingErrors::default());
        if let Err(failure) = window.solve(if has_excess { &solution.lasting } else { &none }) {
            return Some(Err(self.in_plant(failure)));
        }
        let estimate = window.estimate()?;
        let test = Test { chi2: estimate.chi2, dof: estimate.dof };
        Some(Ok(WindowFit { values: estimate.values.to_vec(), sigmas: estimate.sigmas.to_vec(), test }))
    }
}
