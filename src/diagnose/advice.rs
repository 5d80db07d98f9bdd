//! The further meter that would settle an alarm with several causes.
//!
//! ```text
//! under cause j, a variable is   plain fit − bias(j) · ∂ plain fit / ∂ row(j)
//! ```
//!
//! The best one to measure is that on which the likeliest cause and the others disagree most, in its own sigmas.

use super::alarms::Verdict;
use super::rows::Rows;
use crate::estimate::{Estimate, Gain};

/// Two values are told apart at this many sigmas.
const APART: f64 = 3.0;

/// The variable, and the sigma that its meter would need.
pub fn next_meter(rows: &Rows, gain: &Gain, verdict: &Verdict) -> Option<(usize, f64)> {
    let mut estimate = Estimate::default();
    let mut effect = |(row, &(bias, sigma))| {
        gain.influence(&[rows.in_plant.find(&row)?.0], &mut estimate);
        // Noise has no bias, and shows by its sigma.
        Some(estimate.values.iter().map(|value| value * if bias == 0.0 { sigma } else { bias }).collect())
    };
    let effects: Vec<Vec<f64>> =
        verdict.rows().zip(&verdict.biases).map(&mut effect).collect::<Option<_>>()?;
    let likeliest = (0..effects.len()).max_by(|&a, &b| verdict.shares[a].total_cmp(&verdict.shares[b]))?;
    let weighed = (0..gain.sigmas.len()).filter_map(|variable| {
        let gaps = effects.iter().map(|own| (own[variable] - effects[likeliest][variable]).abs());
        let told = gaps.zip(&verdict.shares).filter(|own| own.0 > gain.sigmas[variable]);
        let least = told.clone().map(|own| own.0).min_by(f64::total_cmp)?;
        Some((told.map(|own| own.1).sum::<f64>(), variable, least / APART))
    });
    weighed.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, variable, sigma)| (variable, sigma))
}
