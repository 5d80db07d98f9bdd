//! Serial elimination of gross errors: the worst row is set free, and the others are tested again without it.
//!
//! ```text
//! setting row f free takes z(f)² off χ², and leaves of row j:     score(j) − c(j) z(f),     variance(j) − c(j)²
//! ```
//!
//! Here z is a normalized correction, and c(j) is what a bias of one sigma in f adds to the score of j. z(f)² is the
//! generalised likelihood ratio of a bias in f against none. This serves a tick, a block of means, a laboratory's
//! results and a whole record alike.

use super::rows::Rows;
use super::tuning::TUNING;
use crate::estimate::RowTests;
use crate::model::RowId;
use serde::{Deserialize, Serialize};

/// A score's variance that has kept only this share of itself is rounding dust.
pub(super) const DUST: f64 = 1e-8;
/// Once a correction this many times another has been taken out, that other may be lost in rounding.
pub(super) const DROWNS: f64 = 1e9;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Bias {
    /// By how much the row reads high. An equation reads zero.
    pub size: f64,
    pub sigma: f64,
}

impl Bias {
    /// Its estimate, if this row is the one that is wrong.
    pub(super) fn of(tests: &RowTests, row: RowId) -> Self {
        let sigma = tests.score_sigmas[row].recip();
        Self { size: tests.normalized[row] * sigma, sigma }
    }

    pub(super) fn times(self, factor: f64) -> Self {
        Self { size: self.size * factor, sigma: self.sigma * factor.abs() }
    }

    /// The root mean square of the error.
    pub(super) fn width(self) -> f64 {
        self.size.hypot(self.sigma)
    }
}

/// A row that may be the gross error.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub row: RowId,
    pub bias: Bias,
    /// What setting it free takes off χ².
    pub explains: f64,
}

pub struct SerialElimination {
    /// With the rows so far set free.
    pub tests: RowTests,
    /// c for each of those rows.
    effects: Vec<Vec<f64>>,
}

impl SerialElimination {
    pub fn new(tests: RowTests) -> Self {
        Self { tests, effects: Vec::new() }
    }

    /// The row with the largest normalized correction, the first of equals.
    pub fn worst(&self, is_eligible: impl Fn(RowId) -> bool) -> Option<RowId> {
        let (mut worst, mut largest) = (None, 0.0);
        for (row, normalized) in self.tests.normalized.pairs() {
            if normalized.abs() > largest * (1.0 + DUST) && is_eligible(row) {
                (worst, largest) = (Some(row), normalized.abs());
            }
        }
        worst
    }

    /// Returns the rows that were tested by much the same checks, itself among them, as they stood before.
    ///
    /// `signature` is what a unit of bias in the row adds to each score, with no row free.
    pub fn set_free(&mut self, row: RowId, mut signature: Vec<f64>) -> Vec<Candidate> {
        let (before, tests) = (self.tests.clone(), &mut self.tests);
        let (normalized, score_sigma) = (tests.normalized[row], tests.score_sigmas[row]);
        for earlier in &self.effects {
            for (effect, shared) in signature.iter_mut().zip(earlier) {
                *effect -= shared * earlier[row.0];
            }
        }
        for (other, effect) in tests.normalized.ids().zip(&mut signature) {
            *effect /= score_sigma;
            let sigma = tests.score_sigmas[other];
            let score = tests.normalized[other] * sigma - *effect * normalized;
            let variance = sigma * sigma - *effect * *effect;
            (tests.normalized[other], tests.score_sigmas[other]) = if variance > DUST * sigma * sigma {
                (score / variance.sqrt(), variance.sqrt())
            } else {
                (0.0, 0.0)
            };
        }
        tests.chi2 = (tests.chi2 - normalized * normalized).max(0.0);
        tests.dof = tests.dof.saturating_sub(1);
        self.effects.push(signature);
        candidates(&before, tests)
    }
}

/// The rows that lose much of their check when some row is set free, from the tests `before` and `after`.
pub(super) fn candidates(before: &RowTests, after: &RowTests) -> Vec<Candidate> {
    let loses = |row: &RowId| {
        after.score_sigmas[*row].powi(2) < (1.0 - TUNING.nearby) * before.score_sigmas[*row].powi(2)
    };
    let candidate =
        |row| Candidate { row, bias: Bias::of(before, row), explains: before.normalized[row].powi(2) };
    before.score_sigmas.ids().filter(loses).map(candidate).collect()
}

/// By how much less than the `best` a cause may explain, and still be listed. That is the `gap`, and a share of the
/// best. In a nonlinear plant the share is larger, as the Jacobian is taken at values that the fault has moved.
pub(super) fn room(rows: &Rows, best: f64, gap: f64) -> f64 {
    let share = if rows.layout.is_nonlinear { TUNING.nonlinear_share } else { TUNING.linear_share };
    (1.0 - share) * best + gap
}

/// Keeps the candidates that explain within their `room` of the best, and sorts them with the best first.
pub(super) fn keep_those_that_fit(candidates: &mut Vec<Candidate>, room: impl Fn(RowId, f64) -> f64) {
    let Some(best) = candidates.iter().map(|candidate| candidate.explains).reduce(f64::max) else { return };
    candidates.retain(|candidate| candidate.explains >= best - room(candidate.row, best));
    // Twins explain the same but for rounding, and stay in the order of their names.
    let rank = |candidate: &Candidate| (candidate.explains / best / DUST).round();
    candidates.sort_by(|a, b| rank(b).total_cmp(&rank(a)).then(a.row.cmp(&b.row)));
}

/// Keeps the items that are preferred, unless none is.
pub(super) fn prefer<T>(items: &mut Vec<T>, is_preferred: impl Fn(&T) -> bool) {
    if items.iter().any(&is_preferred) {
        items.retain(is_preferred);
    }
}
