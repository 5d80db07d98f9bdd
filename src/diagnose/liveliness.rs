//! A process that moves more than its `drift` says, or keeps moving one way, would leave the filter behind.
//!
//! While the filter keeps up, the steps of its estimates are white. So each drifting variable's running mean step is
//! watched, and all of the part's drifts are widened until those means are no larger than chance makes them.
//! A variable with a `trend` follows such a movement by itself, and is left as the file states it.

use super::rows::{Role, Rows};
use super::tuning::TUNING;
use crate::estimate::{Estimate, Gain};
use crate::model::RowId;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Liveliness {
    drifts: Vec<Drift>,
    /// Of the drifts' variances: what the steps call for, and what is in force. That follows two at a time, so that
    /// gains can be reused.
    doublings: f64,
    in_force: f64,
}

/// A drift row that has a sigma.
#[derive(Serialize, Deserialize)]
struct Drift {
    row: RowId,
    /// Its variable's latest estimate.
    value: Option<f64>,
    /// Running means of that estimate's steps, in its sigmas, and of their squares.
    mean: f64,
    square: f64,
    /// The share of that square that chance gives the mean's.
    chance: f64,
}

impl Liveliness {
    pub fn new(rows: &Rows) -> Self {
        let all = || rows.all().filter(|&row| rows.roles[row] == Role::Drift);
        let terms = |row: RowId| &rows.layout.form(row).0.terms;
        // A trend's row has its rate as a third term.
        let of_trends: Vec<u32> =
            all().filter(|&row| terms(row).len() > 2).flat_map(terms).map(|term| term.variable).collect();
        let drifts =
            all().filter(|&row| rows.layout.slack[row] > 0.0 && !of_trends.contains(&terms(row)[0].variable));
        Self {
            drifts: drifts
                .map(|row| Drift { row, value: None, mean: 0.0, square: 1.0, chance: 0.0 })
                .collect(),
            ..Self::default()
        }
    }

    /// The factor on each drift's variance.
    fn factor(&self) -> f64 {
        self.in_force.exp2()
    }

    /// Each drift row, and the variance to add to it.
    pub fn added_variances<'a>(&'a self, rows: &'a Rows) -> impl Iterator<Item = (RowId, f64)> + 'a {
        let share = self.factor() - 1.0;
        self.drifts.iter().map(move |drift| (drift.row, share * rows.layout.slack[drift.row].powi(2)))
    }

    /// Takes in a tick's estimate. One that `is_upset` by a doubt has not stepped as the filter would have.
    pub fn note(&mut self, rows: &Rows, gain: &Gain, estimate: &Estimate, is_upset: bool) {
        let (factor, mut change, mut count) = (self.factor(), 0.0, 0.0);
        for Drift { row, value, mean, square, chance } in &mut self.drifts {
            let variable = rows.layout.form(*row).0.terms[0].variable as usize;
            let (sigma, before) = (gain.sigmas[variable], value.replace(estimate.values[variable]));
            let step = (estimate.values[variable] - before.unwrap_or(f64::NAN)) / sigma;
            if is_upset || !step.is_finite() || step == 0.0 {
                continue;
            }
            let step =
                step.clamp(-TUNING.outlier_sigmas * square.sqrt(), TUNING.outlier_sigmas * square.sqrt());
            // The filter remembers a variable for about as many ticks as its variance has squared steps.
            let weight = square.recip().max(TUNING.drift_memory).recip();
            *mean += weight * (step - *mean);
            *square += (step * step - *square) / TUNING.drift_memory;
            *chance = (1.0 - weight).powi(2) * *chance + weight * weight;
            // A drift far above the filter's sigma already holds nothing back.
            let holds_back =
                factor * rows.layout.slack[*row].powi(2) < (TUNING.outlier_sigmas * sigma).powi(2);
            let excess = if holds_back {
                (*mean * *mean / (*chance * *square)).min(TUNING.outlier_sigmas.powi(2))
            } else {
                0.0
            };
            change += weight * (excess - TUNING.drift_tolerance);
            count += 1.0;
        }
        if count > 0.0 && change.is_finite() {
            self.doublings = (self.doublings + change / count).clamp(0.0, TUNING.most_doublings);
            if (self.doublings - self.in_force).abs() >= 2.0 {
                self.in_force += 2f64.copysign(self.doublings - self.in_force);
            }
        }
    }
}
