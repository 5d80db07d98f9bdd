//! Which sensors make a variable's variance.
//!
//! ```text
//! a sensor's part = its noise² · Σ response²  +  its accuracy² · (Σ response)²        over the ticks since a reading
//! ```

use super::dry_run::DryRun;
use crate::estimate::Estimate;
use crate::model::Model;
use serde::Serialize;

/// A response is followed for at most this many ticks, and a plant's for this many values in all.
const MOST_TICKS: usize = 2_000;
const WORK: usize = 50_000_000;
/// Sensors are named until they make this much of the variance, if each makes enough.
const MOST_OF_IT: f64 = 0.9;
pub const LEAST_SHARE: f64 = 0.05;

/// The largest first.
#[derive(Serialize, Default)]
#[serde(transparent)]
pub struct Shares(#[serde(serialize_with = "super::by_name")] pub Vec<(String, f64)>);

/// Of each variable to a unit of error in one reading, over the ticks from then on.
pub struct Responses {
    pub sums: Vec<f64>,
    squares: Vec<f64>,
}

impl Shares {
    /// From each sensor's part of a `variance`.
    pub fn new(model: &Model, mut parts: Vec<(usize, f64)>, variance: f64) -> Self {
        parts.sort_by(|a, b| b.1.total_cmp(&a.1));
        let (mut shares, mut so_far) = (Vec::new(), 0.0);
        for (sensor, part) in parts {
            let share = (part / variance).min(1.0);
            if so_far < MOST_OF_IT && part >= LEAST_SHARE * variance && variance > 0.0 {
                shares.push((model.sensors[sensor].tag.clone(), share));
                so_far += share;
            }
        }
        Self(shares)
    }
}

impl DryRun {
    /// For each sensor in use. A very large plant has none.
    pub fn responses(&self) -> impl Iterator<Item = (usize, Responses)> {
        let (gain, variables) = (&self.settled.gain, self.model().variables.len());
        let tick_work = self.sigmas.len() * (self.layout.slots + gain.prior_size().pow(2));
        let ticks = (WORK / tick_work.max(1)).min(if self.is_dynamic() { MOST_TICKS } else { 1 });
        (0..self.sigmas.len()).filter(move |&sensor| gain.uses[sensor] && ticks > 0).map(move |sensor| {
            let (mut responses, mut estimate) = (
                Responses { sums: vec![0.0; variables], squares: vec![0.0; variables] },
                Estimate::default(),
            );
            let nothing = vec![0.0; self.sigmas.len()];
            gain.influence(&[sensor], &mut estimate);
            for _ in 0..ticks {
                for (variable, value) in estimate.values.iter().enumerate() {
                    responses.sums[variable] += value;
                    responses.squares[variable] += value * value;
                }
                if estimate.carried.is_empty() || estimate.carried.len() != gain.prior_size() {
                    break;
                }
                gain.response_to(&estimate.carried.clone(), &nothing, &mut estimate);
            }
            (sensor, responses)
        })
    }

    /// For each variable, given its true sigma.
    pub fn shares(&self, sigmas: &[f64]) -> Vec<Shares> {
        let (model, mut parts) = (self.model(), vec![Vec::new(); sigmas.len()]);
        for (sensor, responses) in self.responses() {
            let standing = model.sensors[sensor].accuracy.map_or(0.0, |accuracy| accuracy.floor.powi(2));
            let noise = (self.sigmas[sensor].powi(2) - standing).max(0.0);
            for (variable, parts) in parts.iter_mut().enumerate() {
                let part = noise * responses.squares[variable] + standing * responses.sums[variable].powi(2);
                if part >= LEAST_SHARE * sigmas[variable].powi(2) {
                    parts.push((sensor, part));
                }
            }
        }
        parts.into_iter().zip(sigmas).map(|(parts, sigma)| Shares::new(model, parts, sigma * sigma)).collect()
    }
}
