//! Adapts the process noise where a process moves more than its `drift` says, or keeps moving one way.
//!
//! While a filter keeps up, its innovations are white, and so are the steps of its estimates. So each drifting
//! variable's running mean step is watched, and all of the part's drifts are widened until those means are no larger
//! than chance makes them. A variable with a `trend` follows such a movement by itself, and is left as it is stated.

use super::monitor::Monitor;
use super::rows::{Role, Rows};
use super::tick_fit::TickFit;
use super::tuning::TUNING;
use crate::model::RowId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ProcessNoise {
    drifts: Vec<Drift>,
    /// The doublings of the drifts' variances that the steps call for.
    doublings: f64,
    /// Those that are in force. They follow two at a time, so that gains can be reused.
    in_force: f64,
}

/// A drift row that has a sigma.
#[derive(Clone, Serialize, Deserialize)]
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

impl ProcessNoise {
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

    /// Takes in a tick's fit, and brings the drifts' part of the error budget up to date. A fit that `is_upset` by a
    /// doubt has not stepped as the filter would have.
    pub fn adapt(
        &mut self,
        rows: &Rows,
        TickFit { gain, estimate, .. }: &TickFit,
        is_upset: bool,
        monitor: &mut Monitor,
    ) {
        let (factor, mut change, mut count) = (self.in_force.exp2(), 0.0, 0.0);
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
                for drift in &self.drifts {
                    monitor.noise.of_tick[drift.row] = self.in_force.exp2();
                }
                monitor.scatter.split(rows, &mut monitor.noise);
            }
        }
    }
}
