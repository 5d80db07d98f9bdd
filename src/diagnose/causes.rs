//! Which rows explain a misfit: the worst one, and every row nearby that fits about as well.
//!
//! ```text
//! setting row f free takes z(f)² off χ², and leaves of row j:     score(j) − c(j) z(f),     variance(j) − c(j)²
//! ```
//!
//! Here z is a normalized correction, and c(j) is what a bias of one sigma in f adds to the score of j.

use super::rows::Rows;
use super::tuning::TUNING;
use crate::estimate::RowTests;
use crate::model::RowId;
use serde::{Deserialize, Serialize};

/// A score's variance that has lost this share of itself is rounding dust.
const DUST: f64 = 1e-8;
/// Once a correction this many times another has been taken out, that other may be lost in rounding.
pub(super) const DROWNS: f64 = 1e9;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Bias {
    /// By how much the row reads high. An equation reads zero.
    pub size: f64,
    pub sigma: f64,
}

impl Bias {
    /// If this row is the one that is wrong.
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

/// The papers' serial elimination, without a new fit for each row.
pub(super) struct SerialElimination {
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
        let mut worst = None;
        let mut largest = 0.0;
        for (row, normalized) in self.tests.normalized.pairs() {
            if normalized.abs() > largest * (1.0 + DUST) && is_eligible(row) {
                (worst, largest) = (Some(row), normalized.abs());
            }
        }
        worst
    }

    /// `signature` is what a unit of bias in the row adds to each score, with no row free.
    pub fn set_free(&mut self, row: RowId, mut signature: Vec<f64>) {
        let tests = &mut self.tests;
        let (normalized, score_sigma) = (tests.normalized[row], tests.score_sigmas[row]);
        for earlier in &self.effects {
            for (effect, shared) in signature.iter_mut().zip(earlier) {
                *effect -= shared * earlier[row.0];
            }
        }
        for (other, effect) in tests.normalized.ids().zip(&mut signature) {
            *effect /= score_sigma;
            let before = tests.score_sigmas[other];
            let score = tests.normalized[other] * before - *effect * normalized;
            let variance = before * before - *effect * *effect;
            (tests.normalized[other], tests.score_sigmas[other]) = if variance > DUST * before * before {
                (score / variance.sqrt(), variance.sqrt())
            } else {
                (0.0, 0.0)
            };
        }
        tests.chi2 = (tests.chi2 - normalized * normalized).max(0.0);
        tests.dof = tests.dof.saturating_sub(1);
        self.effects.push(signature);
    }
}

/// The rows that lose much of their check when some row is set free. `held` and `freed` are the tests before and after.
pub(super) fn nearby<'a>(held: &'a RowTests, freed: &'a RowTests) -> impl Iterator<Item = RowId> + 'a {
    let loses = |row: &RowId| {
        freed.score_sigmas[*row].powi(2) < (1.0 - TUNING.nearby) * held.score_sigmas[*row].powi(2)
    };
    held.score_sigmas.ids().filter(loses)
}

#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub row: RowId,
    pub bias: Bias,
    /// What it takes off χ².
    pub explains: f64,
    pub is_plausible: bool,
}

/// Sorts the candidates, the best first, and keeps each that explains nearly as much as the best: within the `gap`,
/// and a share of the best. In a nonlinear plant that share is larger, as the slopes are those of the wrong values. A
/// row that `is_new` to a list must come nearer, so that it does not come and go.
pub(super) fn keep_those_that_fit(
    rows: &Rows,
    candidates: &mut Vec<Candidate>,
    gap: f64,
    is_new: impl Fn(RowId) -> bool,
) {
    let Some(best) = candidates.iter().map(|candidate| candidate.explains).reduce(f64::max) else { return };
    let share = if rows.layout.is_nonlinear { TUNING.nonlinear_share } else { TUNING.linear_share };
    let room = |row: RowId| ((1.0 - share) * best + gap) * if is_new(row) { TUNING.joining } else { 1.0 };
    candidates.retain(|candidate| candidate.explains >= best - room(candidate.row));
    if candidates.iter().any(|candidate| candidate.is_plausible) {
        candidates.retain(|candidate| candidate.is_plausible);
    }
    // Twins explain the same but for rounding, and stay in the plant's order.
    let rank = |candidate: &Candidate| (candidate.explains / best / DUST).round();
    candidates.sort_by(|a, b| rank(b).total_cmp(&rank(a)).then(a.row.cmp(&b.row)));
}

/// Whether a sensor that reads `level`, and has read up to `largest`, may have this bias. Where the test
/// `is_strict`, an error of 300% is too rare to list beside a smaller one. A dead meter reads zero whatever flows.
pub(super) fn is_plausible(
    rows: &Rows,
    row: RowId,
    bias: f64,
    level: f64,
    largest: f64,
    is_strict: bool,
) -> bool {
    let Some(sensor) = rows.sensor(row) else { return true };
    let sigma = sensor.whole_sigma(level);
    let factor =
        if is_strict && level > TUNING.outlier_sigmas * sigma { TUNING.plausible } else { TUNING.absurd };
    bias.abs() <= factor * (level.max(largest) + TUNING.outlier_sigmas * sigma)
}
