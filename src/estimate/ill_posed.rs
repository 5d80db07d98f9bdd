//! The nonlinear rows that a tick is better without, because the slots that only they give would be wrong.
//!
//! A balance of products gives a flow as a ratio x = N / D, such as a difference of loads over a difference of grades.
//! That fails in two ways. With no flow read at all, x = 0 meets the balance whatever the grades are. And if D is
//! within three sigmas of zero, the confidence interval of x has no ends (Fieller), whatever its linearised sigma says.

use super::Failure;
use super::fit::{Entry, Fit, Solution};
use super::linearise::{fit_linear_rows, linearise, size_of_terms};
use super::stage::Stage;
use super::start::{Problem, Starts};
use super::tangent::{Tangent, Unobservable};
use crate::model::{Origin, Term};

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

/// A search's start or its solution, with the fit there.
pub struct Linearised<'a> {
    pub point: &'a [f64],
    pub stage: &'a Stage,
    pub fit: &'a Fit,
}

impl Linearised<'_> {
    fn covariances_with(&self, slot: usize) -> Vec<f64> {
        let mut solution = Solution::default();
        self.stage.covariance_with(self.fit, &[(slot, 1.0)], &mut solution);
        solution.columns
    }
}

/// The rows that give some slot only through a D within this many `sigmas` of zero. A slot is tested if it is uncertain
/// beside its value, or has come far from the search's `start`.
///
/// The variance of x is (σ(N)² + x² σ(D)²) / D². So it doubles, on average, when x moves by k sigmas either way just if
/// |D| = k σ(D).
pub fn unbounded_rows(
    problem: Problem,
    starts: &Starts,
    start: &[f64],
    at: &Linearised,
    sigmas: f64,
) -> Vec<usize> {
    let (layout, point) = (&**problem.layout, at.point);
    let doubt = |slot: usize, sigma: f64| {
        (sigmas * sigma).max(2.0 * (point[slot] - start[slot]).abs()) / point[slot].abs()
    };
    // A rate's rows stay, as what one tick hardly tells of a state must add up over the next.
    let mut nonlinear_rows = layout.nonlinear_rows(&problem.setup);
    let origin = |row: usize| layout.model.equations.get(row).map(|equation| equation.origin);
    nonlinear_rows.retain(|row| !matches!(origin(row.0), Some(Origin::Rate | Origin::Stage(_))));
    let mut suspects: Vec<(usize, f64)> = Vec::new();
    for &(_, form, delay) in &nonlinear_rows {
        let bends =
            |&(term, _): &(usize, &Term)| form.nonlinear.as_ref().is_some_and(|part| part.bends(term));
        let bent = form.terms.iter().enumerate().filter(bends).map(|(_, term)| layout.slot_of(term, delay));
        let deduced = bent.filter(|&slot| starts.sigmas[slot] == 0.0 && at.stage.knows(slot));
        let doubts = deduced.map(|slot| (slot, doubt(slot, at.stage.sigma_before(at.fit, slot))));
        suspects.extend(doubts.filter(|&(_, doubt)| doubt > 1.0));
    }
    suspects.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
    suspects.dedup();
    let tangent_at = |point: &[f64]| Tangent::new(layout, point, &Unobservable::default(), None);
    let rows_of = |&(slot, _): &(usize, f64)| {
        let covariances = at.covariances_with(slot);
        let sigma =
            Some(covariances[slot].sqrt()).filter(|&sigma| sigma > 0.0 && doubt(slot, sigma) > 1.0)?;
        let moved_by = |sigmas: f64| {
            let mut moved = point.to_vec();
            for other in
                (0..point.len()).filter(|&other| starts.sigmas[other] == 0.0 && at.stage.knows(other))
            {
                moved[other] += sigmas / sigma * covariances[other];
            }
            let tangent = tangent_at(&moved);
            let (stage, fit) = linearise(problem, &tangent, Some(at.stage)).ok()?;
            let there = Linearised { point: &moved, stage: &stage, fit: &fit };
            stage.knows(slot).then(|| (there.covariances_with(slot)[slot], tangent))
        };
        let ((above, there), (below, _)) = (moved_by(sigmas)?, moved_by(-sigmas)?);
        if above + below < 4.0 * sigma * sigma {
            return Some(curved_definitions(problem, starts, point, slot, sigmas * sigma));
        }
        // The culprits multiply what has moved by a slot that has hardly moved, whose slope has therefore changed.
        let here = tangent_at(point);
        let has_changed = |(a, b): (&Entry, &Entry)| {
            let (from, to) = (point[a.column as usize], there.point[a.column as usize]);
            10.0 * (to - from).abs() <= from.abs() && 2.0 * (a.value - b.value).abs() > a.value.abs()
        };
        let is_culprit = |&row: &usize| here.slopes[row].iter().zip(&there.slopes[row]).any(has_changed);
        Some(nonlinear_rows.iter().map(|row| row.0).filter(is_culprit).collect::<Vec<_>>())
    };
    suspects.iter().take(MOST_TESTED).filter_map(rows_of).flatten().collect()
}

/// The equations that only give a value to an unread variable of their own, and whose slope in a `slot` is quite
/// another within its `reach`. The tangent would make y = x² at x = 0 ± 300 exactly zero.
fn curved_definitions(
    problem: Problem,
    starts: &Starts,
    point: &[f64],
    slot: usize,
    reach: f64,
) -> Vec<usize> {
    let (layout, mut moved) = (&**problem.layout, point.to_vec());
    moved[slot] += reach;
    let [here, there] =
        [point, &moved].map(|point| Tangent::new(layout, point, &Unobservable::default(), None));
    let slope = |tangent: &Tangent, row: usize| {
        tangent.slopes[row]
            .iter()
            .find(|entry| entry.column as usize == slot)
            .map_or(0.0, |entry| entry.value)
    };
    let is_curved =
        |row: usize| 2.0 * (slope(&there, row) - slope(&here, row)).abs() > slope(&here, row).abs();
    let is_defined = |term: &Term, delay: u32| {
        let rows = layout.model.equations.iter().map(|equation| &equation.form.terms);
        let uses = rows.filter(|terms| terms.iter().any(|other| other.variable == term.variable)).count();
        let defined = layout.slot_of(term, delay);
        uses == 1 && defined != slot && starts.sigmas[defined] == 0.0
    };
    let rows = layout.nonlinear_rows(&problem.setup).into_iter().filter(|&(row, form, delay)| {
        row < layout.model.equations.len()
            && is_curved(row)
            && form.terms.iter().any(|term| is_defined(term, delay))
    });
    rows.map(|(row, ..)| row).collect()
}

/// The delays that rest on a flow which cannot be known, and so has only the value that the search started from. So too
/// those that have moved further than was expected, to an inlet's value that is outside the fit.
pub fn unplaced_delays(problem: Problem, stage: &Stage, point: &[f64]) -> Vec<usize> {
    let is_passive = |slot: usize| problem.passive.get(slot).is_some_and(Option::is_some);
    let is_unplaced = |&number: &usize| {
        let form = &problem.layout.model.equations[number].form;
        let slot = |term: usize| problem.layout.slot_of(&form.terms[term], 0);
        form.line().and_then(|line| line.terms_in_use(|term| point[slot(term)])).is_some_and(|terms| {
            terms.flows.map(slot).any(|slot| !stage.knows(slot) && !is_passive(slot))
                || terms.inlets.map(slot).any(is_passive)
        })
    };
    problem.layout.lines.iter().copied().filter(is_unplaced).collect()
}
