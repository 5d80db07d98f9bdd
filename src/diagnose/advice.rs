//! The further meter that would settle an alarm with several causes.
//!
//! ```text
//! under cause j, a variable is   plain fit − bias(j) · ∂ plain fit / ∂ row(j)
//! ```
//!
//! The best one to measure is that on which the best cause and the others disagree most often.

use super::alarms::{Advice, Verdict};
use super::causes::Bias;
use super::rows::Rows;
use super::tuning::TUNING;
use crate::estimate::{Estimate, Gain};
use crate::model::{Row, VariableId};

/// `variables` are the part's, in the plant's numbers.
pub fn next_meter(rows: &Rows, variables: &[VariableId], gain: &Gain, verdict: &Verdict) -> Option<Advice> {
    let mut causes: Vec<(Row, &Bias, &f64)> = verdict
        .rows()
        .zip(&verdict.biases)
        .zip(&verdict.fits)
        .map(|((row, bias), fit)| (row, bias, fit))
        .collect();
    causes.sort_by(|(.., a), (.., b)| b.total_cmp(a));
    let mut effects = Vec::new();
    for (row, bias, _) in causes.into_iter().take(TUNING.advised_causes) {
        let mut estimate = Estimate::default();
        gain.influence(&[rows.in_plant.find(&row)?.0], &mut estimate);
        // Noise has no bias, and shows by its sigma.
        let error = if bias.size == 0.0 { bias.sigma } else { bias.size };
        effects.push(estimate.values.iter().map(|effect| effect * error).collect::<Vec<f64>>());
    }
    let (best, others) = effects.split_first()?;
    let settled = (0..gain.sigmas.len()).filter_map(|variable| {
        let gaps = others.iter().map(|other| (other[variable] - best[variable]).abs());
        let told = gaps.filter(|&gap| gap > gain.sigmas[variable]);
        let least = told.clone().min_by(f64::total_cmp)?;
        Some((told.count(), Advice { variable: variables[variable], sigma: least / TUNING.update_sigmas }))
    });
    settled.max_by_key(|&(causes, _)| causes).map(|(_, advice)| advice)
}
