//! A nonlinear tick, by repeated linearisation (Gauss–Newton) with step control.
//!
//! ```text
//! f(x) + f′(x) Δ = noise, fitted for the smallest noise        x ← x + t Δ,  0 < t ≤ 1
//! ```

use super::dense::DUST;
use super::fit::{Elimination, Errors, Fit, Solution};
use super::ill_posed::{Linearised, scaleless_rows, unbounded_rows, unplaced_delays};
use super::linearise::{fit_linear_rows, linearise, size_of_terms};
use super::rows::{PriorForm, Rows};
use super::stage::Stage;
use super::start::{Problem, Starts};
use super::tangent::{Tangent, Unobservable};
use super::{Failure, Gain, Layout, TickSetup, bounds};
use crate::model::{Form, Scratch, Term};
use std::sync::Arc;

const MOST_STEPS: usize = 60;
/// A step is halved at most this often, and a search is repeated this often as its unobservable slots change.
const MOST_HALVINGS: usize = 30;
const MOST_ROUNDS: usize = 4;
/// The last step is below this share of each value, and this share of its sigma.
const LAST_STEP_OF_VALUE: f64 = 2e-7;
const LAST_STEP_OF_SIGMA: f64 = 1e-3;
/// A slot is at the edge of a domain if this share of its step, which is at most `EDGE_SIGMAS` long, takes it across.
const EDGE_SHARE: f64 = 0.01;
const EDGE_SIGMAS: f64 = 6.0;
/// A slot that cannot be known has strayed once it is this share of its value from the start.
const STRAY_SHARE: f64 = 0.01;
/// Steps that turn back this often, each within a sigma, straddle a corner of a table or of `abs`.
const TURNS_AT_A_CORNER: usize = 10;

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct Newton {
    /// The latest solution.
    pub point: Vec<f64>,
    /// Each variable's latest sigma; zero where none is known.
    pub(super) sigmas: Vec<f64>,
    pub(super) unobservable: Unobservable,
    /// The rows that the latest search has left out as ill posed.
    #[serde(default)]
    ill_posed_rows: Vec<usize>,
    #[serde(skip)]
    like: Option<Arc<Stage>>,
    /// Whether the warm values have been fitted to the same readings, as those of a window have.
    #[serde(skip)]
    has_fitted_start: bool,
}

impl Newton {
    /// Forgets all that could sway the next search, which is given a start that has been fitted to its readings.
    pub fn reset(&mut self) {
        *self = Self { like: self.like.take(), has_fitted_start: true, ..Self::default() };
    }

    /// The gain at the optimum. Where one starting point fails, it tries others. The first is where a `near` gain
    /// leads: that of the latest solution, to a problem that differs only in its readings and its prior.
    pub fn solve(&mut self, problem: Problem, warm: &[f64], near: Option<&Gain>) -> Result<Gain, Failure> {
        self.sigmas.resize(problem.layout.reported.len(), 0.0);
        let (starts, mut first_failure) = (Starts::new(&problem, warm), None);
        let near = near
            .and_then(Gain::sparse)
            .and_then(|(stage, fit)| step_from(problem, stage, fit, &self.point).ok());
        let near =
            near.map(|step| (self.point.iter().zip(step).map(|(from, step)| from + step).collect(), false));
        for (start, is_cold) in near.into_iter().chain(starts.all(self.has_fitted_start)) {
            match self.solve_from(problem, &starts, &start, is_cold) {
                Ok(gain) => return Ok(gain),
                Err(Failure::TooLarge) => return Err(Failure::TooLarge),
                Err(failure) => first_failure = first_failure.or(Some(failure)),
            }
        }
        self.sigmas.fill(0.0);
        Err(first_failure.unwrap_or(Failure::OutOfRange))
    }

    /// The gain of the plant linearised at `point`, with no search.
    pub fn gain_at(&self, problem: Problem, point: &[f64]) -> Result<Gain, Failure> {
        let aside = aside(point, &self.slot_sigmas(problem.layout, None));
        let tangent = self.tangent(problem.layout, point, &self.unobservable, Some(&aside));
        let (stage, fit) = linearise(problem, &tangent, self.like.as_deref())?;
        Gain::of_fit(problem.layout, problem.setup, stage, fit)
    }

    /// Where a search shows that some rows are ill posed, it is made again without them.
    fn solve_from(
        &mut self,
        problem: Problem,
        starts: &Starts,
        start: &[f64],
        is_cold: bool,
    ) -> Result<Gain, Failure> {
        let mut start = start.to_vec();
        if is_cold {
            satisfy_linear_rows(problem, &mut start)?;
        }
        let sigmas = Unobservable::weak_within(!std::mem::take(&mut self.ill_posed_rows).is_empty());
        let (before, outcome) = (self.unobservable.clone(), self.search(problem, starts, &start));
        let mut rows = Vec::new();
        if let Some((stage, fit)) = outcome.as_ref().ok().and_then(Gain::sparse) {
            rows = scaleless_rows(problem, starts, &start, &self.point)?;
            let from = if is_cold { &self.point } else { &start };
            rows.extend(unplaced_delays(problem, stage, &self.point));
            rows.extend(unbounded_rows(
                problem,
                starts,
                from,
                &Linearised { point: &self.point, stage, fit },
                sigmas,
            ));
        } else if let Ok((stage, fit)) =
            linearise(problem, &self.tangent(problem.layout, &start, &before, None), None)
        {
            rows = unbounded_rows(
                problem,
                starts,
                &start,
                &Linearised { point: &start, stage: &stage, fit: &fit },
                sigmas,
            );
        }
        if rows.is_empty() {
            return outcome;
        }
        self.ill_posed_rows = rows;
        self.unobservable = before;
        self.search(problem, starts, &start)
    }

    /// Descends from `start`, and again for as long as that changes which slots are unobservable.
    fn search(&mut self, problem: Problem, starts: &Starts, start: &[f64]) -> Result<Gain, Failure> {
        let mut point = start.to_vec();
        for round in 1..=MOST_ROUNDS {
            let descent = self.descend(problem, starts, &mut point);
            let strayed = descent
                .as_ref()
                .map_or(Vec::new(), |(stage, _)| strayed(problem.layout, stage, start, &point));
            let gain =
                descent.and_then(|(stage, fit)| Gain::of_fit(problem.layout, problem.setup, stage, fit));
            if let Ok(gain) = &gain {
                self.note_sigmas(gain.sigmas.iter().copied());
            }
            let unobservable = self.find_unobservable(problem, starts, &point)?;
            // A slot on the edge stays unobservable.
            let is_on_edge =
                round > 1 && gain.is_ok() && unobservable.slots.len() <= self.unobservable.slots.len();
            let is_settled = unobservable == self.unobservable && (round > 1 || strayed.is_empty());
            if is_settled || is_on_edge || round == MOST_ROUNDS {
                self.point = point;
                return gain;
            }
            for &slot in unobservable.slots.iter().chain(&strayed) {
                point[slot as usize] = start[slot as usize];
            }
            self.unobservable = unobservable;
        }
        Err(Failure::OutOfRange)
    }

    fn tangent(
        &self,
        layout: &Layout,
        point: &[f64],
        unobservable: &Unobservable,
        aside: Option<&[f64]>,
    ) -> Tangent {
        let mut tangent = Tangent::new(layout, point, unobservable, aside);
        for &row in &self.ill_posed_rows {
            tangent.values[row] = f64::NAN;
        }
        tangent
    }

    fn note_sigmas(&mut self, sigmas: impl Iterator<Item = f64>) {
        for (known, sigma) in self.sigmas.iter_mut().zip(sigmas) {
            *known = if sigma.is_finite() { sigma } else { 0.0 };
        }
    }

    fn slot_sigmas(&self, layout: &Layout, starts: Option<&Starts>) -> Vec<f64> {
        if self.sigmas.is_empty() {
            return vec![0.0; layout.slots];
        }
        let sigma = |(slot, &variable): (usize, &u32)| {
            let (known, read) =
                (self.sigmas[variable as usize % self.sigmas.len()], starts.map_or(0.0, |s| s.sigmas[slot]));
            if known > 0.0 && read > 0.0 { known.min(read) } else { known.max(read) }
        };
        layout.variables.iter().enumerate().map(sigma).collect()
    }

    fn find_unobservable(
        &self,
        problem: Problem,
        starts: &Starts,
        point: &[f64],
    ) -> Result<Unobservable, Failure> {
        // A slot needs no coefficient to be known if it is read, or if the prior gives it.
        let (layout, setup) = (problem.layout, &problem.setup);
        let has_prior = setup.prior_covariance.is_whole && !layout.carried.is_empty();
        let has_equations = setup.sigmas[layout.model.sensors.len()..].iter().all(|sigma| sigma.is_finite());
        let is_known = |(&sigma, &variable): (&f64, &u32)| {
            sigma > 0.0 || (has_prior && has_equations && layout.is_predicted[variable as usize])
        };
        let is_exempt: Vec<bool> = starts.sigmas.iter().zip(&layout.variables).map(is_known).collect();
        let sigmas = self.slot_sigmas(layout, Some(starts));
        let mut unobservable = Unobservable {
            slots: Vec::new(),
            terms: self.unobservable.weak_terms(layout, &problem.setup, point, &sigmas, &is_exempt),
        };
        if !unobservable.terms.is_empty() {
            let tangent = self.tangent(layout, point, &unobservable, None);
            let system =
                Rows::new(layout, &TickSetup { tangent: Some(&tangent), ..problem.setup }, PriorForm::Apart)
                    .system;
            let errors = Errors::new(&system, &Elimination::new(&system)?)?;
            let is_open = |slot: u32| !errors.of(slot as usize).unbounded.is_empty();
            unobservable.terms.retain(|term| is_open(term.1));
            unobservable.slots = (0..layout.slots as u32)
                .filter(|&slot| !unobservable.terms.is_empty() && is_open(slot))
                .collect();
        }
        Ok(unobservable)
    }

    fn descend(
        &mut self,
        problem: Problem,
        starts: &Starts,
        point: &mut [f64],
    ) -> Result<(Arc<Stage>, Fit), Failure> {
        let (layout, mut nonlinear_rows) = (&**problem.layout, problem.layout.nonlinear_rows(&problem.setup));
        nonlinear_rows.retain(|row| !self.ill_posed_rows.contains(&row.0));
        let mut sigmas = self.slot_sigmas(layout, Some(starts));
        let floors: Vec<f64> = point.iter().map(|value| 1e-4 * value.abs() + f64::MIN_POSITIVE).collect();
        let (mut before, mut share, mut turns, mut culprit) = (Vec::new(), 1.0f64, 0, 0);
        for count in 1..=MOST_STEPS {
            let tangent = self.tangent(layout, point, &self.unobservable, Some(&aside(point, &sigmas)));
            let (stage, mut fit) = linearise(problem, &tangent, self.like.as_deref())?;
            self.like = Some(stage.clone());
            let mut step = step_from(problem, &stage, &fit, point)?;
            stop_at_edges(layout, &nonlinear_rows, &tangent, &sigmas, &mut step);
            if count % 8 == 0 {
                let variances = stage.variances(layout, &mut fit)?.targets.into_iter().zip(&stage.observable);
                self.note_sigmas(
                    variances.map(|(variance, &known)| if known { variance.sqrt() } else { 0.0 }),
                );
                sigmas = self.slot_sigmas(layout, Some(starts));
            }

            let sizes: Vec<f64> = (0..point.len()).map(|k| point[k].abs() + sigmas[k] + floors[k]).collect();
            let within = |of_size: f64, of_sigma: f64| {
                let limit = |k: usize| {
                    if sigmas[k] > 0.0 { of_sigma * sigmas[k] + 1e-12 * sizes[k] } else { sizes[k] }
                };
                (0..point.len()).all(|k| step[k].abs() <= limit(k).min(of_size * sizes[k]))
            };
            let is_done = within(LAST_STEP_OF_VALUE, LAST_STEP_OF_SIGMA)
                || (count == MOST_STEPS && within(1e-4, 1e-2))
                || (turns >= TURNS_AT_A_CORNER && share < 0.05 && within(0.1, 1.0));
            // A row that cannot be evaluated sits out until the others have brought it into its
            // domain. If it holds two unknowns it would have fixed nothing anyway.
            let mut outside = nonlinear_rows.iter().filter(|row| tangent.values[row.0].is_nan());
            let unknowns = |form: &Form, delay| {
                form.terms.iter().filter(|t| !stage.knows(layout.slot_of(t, delay))).count()
            };
            if is_done {
                if let Some(row) = nonlinear_rows.iter().find(|row| is_stranded(layout, &tangent, row.0)) {
                    return Err(Failure::Unconverged(layout.row(row.0)));
                }
                return match outside.find(|&&(_, form, delay)| unknowns(form, delay) < 2) {
                    Some(row) => Err(Failure::Domain(layout.row(row.0))),
                    None => Ok((stage, fit)),
                };
            }

            // Steps that turn back are shortened to where the secant says that they balance.
            let scaled: Vec<f64> = step.iter().zip(&sizes).map(|(step, size)| step / size).collect();
            let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
            let (old, mixed, new) =
                (product(&before, &before), product(&before, &scaled), product(&scaled, &scaled));
            if mixed < -0.2 * old && (old + new).is_finite() {
                (share, turns) = (share * (old - mixed) / (old - 2.0 * mixed + new), turns + 1);
            } else {
                share = (share * if count < 15 { 4.0 } else { 1.25 }).min(1.0);
            }
            before = scaled;
            for halvings in 0..=MOST_HALVINGS {
                let Some((row, is_outside)) = overshoot(layout, &nonlinear_rows, &tangent, &step, share)
                else {
                    break;
                };
                if halvings == MOST_HALVINGS {
                    return Err(if is_outside {
                        Failure::Domain(layout.row(row))
                    } else {
                        Failure::Unconverged(layout.row(row))
                    });
                }
                (share, culprit) = (share / 2.0, row);
            }
            for (value, step) in point.iter_mut().zip(&step) {
                *value += share * step;
            }
            let miss = |row: usize| {
                tangent.slopes[row].iter().map(|e| (e.value * step[e.column as usize]).abs()).sum::<f64>()
                    / size_of_terms(&tangent, row)
            };
            if count == MOST_STEPS && share == 1.0 || !nonlinear_rows.iter().any(|row| row.0 == culprit) {
                culprit = nonlinear_rows
                    .iter()
                    .map(|row| row.0)
                    .max_by(|&a, &b| miss(a).total_cmp(&miss(b)))
                    .unwrap_or(0);
            }
        }
        Err(Failure::Unconverged(layout.row(culprit)))
    }
}

/// The slots that cannot be known, if a carried one among them has come far from the `start`. Only the search's first
/// steps could see it, and the prior would keep the tangent of the arbitrary point where those have left it.
fn strayed(layout: &Layout, stage: &Stage, start: &[f64], point: &[f64]) -> Vec<u32> {
    let has_strayed = |slot: usize| {
        !stage.knows(slot) && (point[slot] - start[slot]).abs() > STRAY_SHARE * start[slot].abs()
    };
    if !layout.carried.iter().any(|&slot| has_strayed(slot as usize)) {
        return Vec::new();
    }
    (0..layout.slots as u32).filter(|&slot| !stage.knows(slot as usize)).collect()
}

/// An exact equation that misses where all its slopes are zero gives no step, and is not satisfied either.
fn is_stranded(layout: &Layout, tangent: &Tangent, row: usize) -> bool {
    layout.model.equations.get(row).is_some_and(|equation| {
        tangent.slopes[row].is_empty()
            && equation.noise.iter().all(|noise| noise.1 == 0.0)
            && tangent.values[row].abs() > DUST * equation.form.constant.abs()
    })
}

/// A point a few sigmas off, at which no weak coefficient is likely to be zero.
fn aside(point: &[f64], sigmas: &[f64]) -> Vec<f64> {
    let offset = |slot: usize| 2.0 * Unobservable::WEAK + (slot as f64 * 0.618).fract();
    point.iter().zip(sigmas).enumerate().map(|(slot, (value, sigma))| value + offset(slot) * sigma).collect()
}

/// The way from `point` to the linearised problem's solution.
fn step_from(problem: Problem, stage: &Stage, fit: &Fit, point: &[f64]) -> Result<Vec<f64>, Failure> {
    let mut solution = Solution::default();
    stage.solve(fit, problem.prior, problem.readings, 1.0, &mut Vec::new(), &mut solution);
    let mut slots = solution.columns;
    slots.truncate(point.len());
    bounds::project(problem.layout, stage, fit, &mut slots)?;
    for &slot in &stage.unobservable {
        slots[slot as usize] = point[slot as usize];
    }
    for (slot, from) in slots.iter_mut().zip(point) {
        *slot -= from;
    }
    if slots.iter().all(|step| step.is_finite()) { Ok(slots) } else { Err(Failure::OutOfRange) }
}

/// Gives unmetered flows their values before anything is multiplied by them.
fn satisfy_linear_rows(problem: Problem, point: &mut [f64]) -> Result<(), Failure> {
    let (stage, fit) = fit_linear_rows(problem, point)?;
    let step = step_from(problem, &stage, &fit, point)?;
    for slot in (0..point.len()).filter(|&slot| stage.knows(slot)) {
        point[slot] += step[slot];
    }
    Ok(())
}

/// The optimum can lie on the edge of a domain, as that of a flow from sqrt(dp) does while the line is at
/// rest. A slot that is all but there, and would step across, stays where it is.
fn stop_at_edges(
    layout: &Layout,
    nonlinear_rows: &[(usize, &Form, u32)],
    tangent: &Tangent,
    sigmas: &[f64],
    step: &mut [f64],
) {
    let mut scratch = Scratch::default();
    for &(row, form, delay) in nonlinear_rows.iter().filter(|row| !tangent.values[row.0].is_nan()) {
        let mut value = |shift: &dyn Fn(usize) -> f64| {
            form.value(
                |term| tangent.point[layout.slot_of(term, delay)] + shift(layout.slot_of(term, delay)),
                &mut scratch,
            )
        };
        if !value(&|slot| step[slot]).is_nan() {
            continue;
        }
        for slot in form.terms.iter().map(|term| layout.slot_of(term, delay)) {
            let mut along = |share: f64| value(&|other| if other == slot { share * step[slot] } else { 0.0 });
            if step[slot].abs() > EDGE_SIGMAS * sigmas[slot] || !along(EDGE_SHARE).is_nan() {
                continue;
            }
            // A root has a value at its edge. A logarithm goes on falling, and has its optimum inside.
            let (mut inside, mut outside, mut values) = (0.0, 1.0, Vec::new());
            for _ in 0..50 {
                let middle = (inside + outside) / 2.0;
                *(if along(middle).is_nan() { &mut outside } else { &mut inside }) = middle;
                values.push(along(inside));
            }
            if (values[49] - values[35]).abs() <= 0.01 * (values[49] - tangent.values[row]).abs() {
                step[slot] = 0.0;
            }
        }
    }
}

/// A row that `share` of the step takes out of its domain, or far from its tangent.
fn overshoot(
    layout: &Layout,
    nonlinear_rows: &[(usize, &Form, u32)],
    tangent: &Tangent,
    step: &[f64],
    share: f64,
) -> Option<(usize, bool)> {
    let (mut scratch, mut slopes) = (Scratch::default(), Vec::new());
    nonlinear_rows.iter().filter(|row| !tangent.values[row.0].is_nan()).find_map(|&(row, form, delay)| {
        let at = |term: &Term| {
            tangent.point[layout.slot_of(term, delay)] + share * step[layout.slot_of(term, delay)]
        };
        let value = form.tangent(at, &mut scratch, &mut slopes);
        let moves =
            || tangent.slopes[row].iter().map(|entry| entry.value * share * step[entry.column as usize]);
        let allowed = moves().map(f64::abs).sum::<f64>() + size_of_terms(tangent, row);
        let is_far = (value - tangent.values[row] - moves().sum::<f64>()).abs() > allowed
            && allowed > f64::MIN_POSITIVE;
        (value.is_nan() || is_far).then_some((row, value.is_nan()))
    })
}
