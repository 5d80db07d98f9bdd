//! The nonlinear rows that a tick is better without, because the slots that only they give would be wrong.
//!
//! A balance of products gives a flow as a ratio x = N / D, such as a difference of loads over a difference of grades.
//! That fails in two ways. With no flow read at all, x = 0 meets the balance whatever the grades are. And if D is
//! within three sigmas of zero, the confidence interval of x has no ends (Fieller), whatever its linearised sigma says.

use super::Failure;
use super::fit::{Entry, Fit, Solution};
use super::newton::{fit_linear_rows, linearise, size_of_terms};
use super::stage::Stage;
use super::start::{Problem, Starts};
use super::tangent::{Tangent, Unobservable};

/// A value or a row that has shrunk to this share of its size at the start has vanished.
const VANISHED: f64 = 1e-6;
/// At most this many of the least certain slots are put to Fieller's test.
const MOST_TESTED: usize = 2;

/// The rows that a search from `start` has met at `end` only by taking to zero some slots which no linear row fixes,
/// and which they multiply by a value that was read.
pub fn scaleless_rows(
    problem: Problem,
    starts: &Starts,
    start: &[f64],
    end: &[f64],
) -> Result<Vec<usize>, Failure> {
    let layout = &**problem.layout;
    let is_gone = |slot: usize| starts.sigmas[slot] == 0.0 && end[slot].abs() <= VANISHED * start[slot].abs();
    if !(0..end.len()).any(is_gone) {
        return Ok(Vec::new());
    }
    let (linear, _) = fit_linear_rows(problem, start)?;
    let has_vanished = |slot: usize| is_gone(slot) && !linear.knows(slot);
    let revive = |slot: usize| {
        if !has_vanished(slot) {
            end[slot]
        } else if start[slot] == 0.0 {
            1.0
        } else {
            start[slot]
        }
    };
    let revived: Vec<f64> = (0..end.len()).map(revive).collect();
    let [at_end, at_revived] =
        [end, &revived].map(|point| Tangent::new(layout, point, &Unobservable::default(), None));
    let is_scaleless = |&row: &usize| {
        let is_read = |entry: &Entry| starts.sigmas[entry.column as usize] > 0.0;
        at_revived.slopes[row].iter().any(is_read)
            && size_of_terms(&at_end, row) < VANISHED * size_of_terms(&at_revived, row)
    };
    Ok(layout.nonlinear_rows(&problem.setup).iter().map(|row| row.0).filter(is_scaleless).collect())
}

/// The rows that give some slot only through a D that may be zero, in the `stage` and the `fit` at this `point`.
///
/// The variance of x is (σ(N)² + x² σ(D)²) / D². So it more than doubles when x moves out by three sigmas, just if
/// |D| < 3 σ(D).
pub fn unbounded_rows(
    problem: Problem,
    starts: &Starts,
    point: &[f64],
    stage: &Stage,
    fit: &Fit,
) -> Vec<usize> {
    let layout = &**problem.layout;
    let is_uncertain = |slot: usize, sigma: f64| Unobservable::WEAK * sigma > point[slot].abs();
    let nonlinear_rows = layout.nonlinear_rows(&problem.setup);
    let mut suspects: Vec<(usize, f64)> = Vec::new();
    for &(_, form, delay) in &nonlinear_rows {
        let bent = form
            .terms
            .iter()
            .enumerate()
            .filter(|(term, _)| form.nonlinear.as_ref().is_some_and(|part| part.bends(*term)));
        let deduced = bent
            .map(|(_, term)| layout.slot_of(term, delay))
            .filter(|&slot| starts.sigmas[slot] == 0.0 && stage.knows(slot));
        suspects.extend(
            deduced
                .map(|slot| (slot, stage.sigma_before(fit, slot)))
                .filter(|&(slot, sigma)| is_uncertain(slot, sigma)),
        );
    }
    suspects
        .sort_by(|a, b| (b.1 / point[b.0].abs()).total_cmp(&(a.1 / point[a.0].abs())).then(a.0.cmp(&b.0)));
    suspects.dedup();
    let covariances_with = |stage: &Stage, fit: &Fit, slot: usize| {
        let mut solution = Solution::default();
        stage.covariance_with(fit, &[(slot, 1.0)], &mut solution);
        solution.columns
    };
    let rows_of = |&(slot, _): &(usize, f64)| {
        let covariances = covariances_with(stage, fit, slot);
        let sigma = Some(covariances[slot].sqrt()).filter(|&sigma| is_uncertain(slot, sigma))?;
        let mut moved = point.to_vec();
        for &(other, _) in &suspects {
            moved[other] += (Unobservable::WEAK / sigma).copysign(point[slot]) * covariances[other];
        }
        let [here, there] =
            [point, &moved].map(|point| Tangent::new(layout, point, &Unobservable::default(), None));
        let (stage, fit) = linearise(problem, &there, Some(stage)).ok()?;
        if !stage.knows(slot) || covariances_with(&stage, &fit, slot)[slot] < 2.0 * sigma * sigma {
            return None;
        }
        // The culprits multiply what has moved by another slot, whose slope has therefore changed.
        let is_culprit = |&row: &usize| {
            let has_changed = |(a, b): (&Entry, &Entry)| {
                moved[a.column as usize] == point[a.column as usize]
                    && 2.0 * (a.value - b.value).abs() > a.value.abs()
            };
            here.slopes[row].iter().zip(&there.slopes[row]).any(has_changed)
        };
        Some(nonlinear_rows.iter().map(|row| row.0).filter(is_culprit).collect::<Vec<_>>())
    };
    suspects.iter().take(MOST_TESTED).filter_map(rows_of).flatten().collect()
}
