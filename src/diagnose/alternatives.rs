//! The causes of a fault are alternatives, and each has a solution of its own.
//!
//! ```text
//! under cause j, the values are   x − bias(j) · ∂x / ∂row(j)
//! ```
//!
//! That is a rank-one change of the tick's fit x, whichever rows that fit has used. A cause whose solution is
//! impossible is not listed. Of the others one is assumed, and the published sigmas reach the rest.

use super::elimination::{Bias, Candidate, prefer};
use super::rows::Rows;
use super::tick_fit::TickFit;
use super::tuning::TUNING;
use super::verdict::Advice;
use crate::estimate::Estimate;
use crate::model::{By, RowId, Sensor, VariableId};
use serde::{Deserialize, Serialize};

/// What a part has done in the readings and the ticks that were believed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Experience {
    /// The size of each sensor's largest reading.
    largest: By<RowId, f64>,
    /// Each sensor's latest reading.
    pub latest: By<RowId, f64>,
    /// Whether each variable has been clearly below zero.
    has_been_negative: Vec<bool>,
}

impl Experience {
    pub fn note(&mut self, rows: &Rows, readings: &By<RowId, f64>, fit: &TickFit, doubted: &[RowId]) {
        self.largest.resize(rows.layout.model.sensors.len(), 0.0);
        self.latest.resize(self.largest.len(), 0.0);
        for row in rows.of_sensors().filter(|&row| fit.gain.uses[row.0] && !doubted.contains(&row)) {
            (self.latest[row], self.largest[row]) =
                (readings[row], self.largest[row].max(readings[row].abs()));
        }
        self.has_been_negative.resize(fit.gain.sigmas.len(), false);
        if doubted.is_empty() {
            let values = fit.estimate.values.iter().zip(&fit.gain.sigmas);
            for (has_been, (&value, sigma)) in self.has_been_negative.iter_mut().zip(values) {
                *has_been |= value < -TUNING.outlier_sigmas * sigma;
            }
        }
    }

    /// A sensor's bias as a share of its reading, which is of the size `level`. It is None for an equation.
    ///
    /// A dead meter reads zero whatever flows, so its largest reading counts. A temperature may read near zero by
    /// chance, so some sigmas count too.
    pub fn share(&self, rows: &Rows, row: RowId, bias: f64, level: f64) -> Option<f64> {
        let sigma = rows.sensor(row)?.whole_sigma(level);
        let largest = self.largest.get(row).copied().unwrap_or(0.0);
        Some(bias.abs() / level.max(largest).max(TUNING.least_reading * sigma))
    }

    /// Whether a bias is not out of all proportion to a reading of the size `level`.
    pub fn is_plausible(&self, rows: &Rows, row: RowId, bias: f64, level: f64) -> bool {
        let is_dead = |sensor: &Sensor| level <= TUNING.outlier_sigmas * sensor.whole_sigma(level);
        let most = if rows.sensor(row).is_some_and(is_dead) { TUNING.absurd } else { TUNING.plausible };
        self.share(rows, row, bias, level).is_none_or(|share| share <= most)
    }

    pub fn prefer_plausible(
        &self,
        rows: &Rows,
        candidates: &mut Vec<Candidate>,
        level: impl Fn(RowId) -> f64,
    ) {
        prefer(candidates, |&Candidate { row, bias, .. }| {
            self.is_plausible(rows, row, bias.size, level(row))
        });
    }
}

/// The tick by which a fault's causes are judged.
pub(super) struct Alternatives<'a> {
    pub rows: &'a Rows,
    pub fit: &'a TickFit,
    pub experience: &'a Experience,
}

/// A cause, and what a unit of its bias has added to each value. That is empty if it was not worked out.
pub(super) struct Solution {
    pub cause: Candidate,
    influence: Vec<f64>,
}

impl Alternatives<'_> {
    /// Returns those of the `candidates` that are possible, or all if none is. The best come first, and only they are
    /// solved for. A row that `is_new` to a list must be more clearly possible, so that it does not come and go.
    pub fn possible(
        &self,
        mut candidates: Vec<Candidate>,
        level: impl Fn(RowId) -> f64,
        is_new: impl Fn(RowId) -> bool,
    ) -> Vec<Solution> {
        let solve = |(place, cause): (usize, Candidate)| {
            let mut influence = Estimate::default();
            if place < TUNING.solved_causes {
                self.fit.gain.influence(&[cause.row.0], &mut influence);
            }
            Solution { cause, influence: influence.values }
        };
        self.experience.prefer_plausible(self.rows, &mut candidates, &level);
        let mut solutions: Vec<Solution> = candidates.into_iter().enumerate().map(solve).collect();
        let strictness = |solution: &Solution| if is_new(solution.cause.row) { TUNING.joining } else { 1.0 };
        prefer(&mut solutions, |solution| {
            self.is_possible(solution, strictness(solution) * TUNING.outlier_sigmas)
        });

        let share = |Solution { cause, .. }: &Solution| {
            self.experience.share(self.rows, cause.row, cause.bias.size, level(cause.row))
        };
        let most_modest = solutions.iter().filter_map(share).fold(f64::INFINITY, f64::min);
        // A dead meter is wrong by all of its reading, and must be listed beside any larger one.
        let most = TUNING.listed_share.max(TUNING.plausible * most_modest);
        prefer(&mut solutions, |solution| {
            share(solution).is_none_or(|share| share <= most * strictness(solution).sqrt())
        });
        // An equation has no reading to be a share of, so it is judged by what it would do to the flows.
        prefer(&mut solutions, |solution| {
            let Candidate { row, bias, .. } = solution.cause;
            self.rows.sensor(row).is_some()
                || self.rows.expects(row, bias.size)
                || self.largest_change(solution)
                    <= (TUNING.plausible * most_modest).max(1.0) * strictness(solution).sqrt()
        });
        solutions
    }

    /// The most that a solution changes any stream by, as a share of that stream.
    fn largest_change(&self, solution: &Solution) -> f64 {
        let variables = self.rows.layout.model.variables.iter().zip(&solution.influence).enumerate();
        let change = |(number, (_, influence)): (usize, (_, &f64))| {
            let flow =
                self.fit.estimate.values[number].abs() + TUNING.outlier_sigmas * self.fit.gain.sigmas[number];
            (solution.cause.bias.size * influence).abs() / flow
        };
        let changes = variables.filter(|(_, (variable, _))| variable.stream.is_some()).map(change);
        changes.filter(|change| change.is_finite()).fold(0.0, f64::max)
    }

    /// Whether no value breaks a bound, and no stream turns round, by more than this many of its `sigmas`. A leak that
    /// exceeds its node's inflow turns an outlet round.
    fn is_possible(&self, solution: &Solution, sigmas: f64) -> bool {
        let Bias { size, sigma } = solution.cause.bias;
        let variables = self.rows.layout.model.variables.iter().zip(&solution.influence);
        variables.enumerate().all(|(number, (variable, influence))| {
            let value = self.fit.estimate.values[number] - size * influence;
            let tolerance = sigmas * self.fit.gain.sigmas[number].hypot(sigma * influence);
            let runs_forwards = variable.stream.is_some() && !self.experience.has_been_negative[number];
            let min = variable.min.or(runs_forwards.then_some(0.0));
            !(min.is_some_and(|min| value < min - tolerance)
                || variable.max.is_some_and(|max| value > max + tolerance))
        })
    }

    /// The variable on which the first solution and the others disagree most often, if a meter there would tell any
    /// apart. It goes by the part's own numbers.
    pub fn next_meter(&self, solutions: &[Solution]) -> Option<Advice> {
        let (first, others) = solutions.split_first()?;
        let error = |solution: &Solution, variable: usize| {
            Some(solution.influence.get(variable)? * solution.cause.bias.size)
        };
        let settled = self.fit.gain.sigmas.iter().enumerate().filter_map(|(variable, &sigma)| {
            let gaps = others
                .iter()
                .filter_map(|other| Some((error(other, variable)? - error(first, variable)?).abs()));
            let told = gaps.filter(|&gap| gap > sigma);
            let least = told.clone().min_by(f64::total_cmp)?;
            Some((
                told.count(),
                Advice { variable: VariableId(variable), sigma: least / TUNING.update_sigmas },
            ))
        });
        settled.max_by_key(|&(causes, _)| causes).map(|(_, advice)| advice)
    }
}
