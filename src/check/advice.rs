//! Where the next meters should go.

use super::algebra::Algebra;
use super::dry_run::DryRun;
use crate::estimate::{Failure, Observability};
use crate::simulate::Noise;
use serde::Serialize;

/// Above this many candidates, random projections pick out that many to be weighed exactly.
const WEIGHED: usize = 64;

#[derive(Serialize)]
pub struct Advice {
    /// Measuring all of these makes everything observable.
    pub for_observability: Vec<String>,
    pub for_redundancy: Option<ForRedundancy>,
    pub for_precision: Option<ForPrecision>,
}

#[derive(Serialize)]
pub struct ForRedundancy {
    pub variable: String,
    /// The sensors that are unchecked now, and would be checked.
    pub checks: Vec<String>,
}

/// For a meter that is as good as the variable's estimate is now.
#[derive(Serialize)]
pub struct ForPrecision {
    pub variable: String,
    pub meter_sigma: f64,
    /// The share by which the known variables' variances would fall, on average.
    pub variance_removed: f64,
}

impl Advice {
    pub fn new(dry_run: &DryRun, algebra: &Algebra, lost_without: &[Vec<usize>]) -> Result<Self, Failure> {
        let model = dry_run.model();
        let name = |variable: usize| model.variables[variable].name.clone();
        let mut checks = vec![Vec::new(); model.variables.len()];
        for (sensor, variables) in
            lost_without.iter().enumerate().filter(|(s, _)| dry_run.settled.gain.score_sigmas[*s] == 0.0)
        {
            for &variable in variables {
                checks[variable].push(sensor);
            }
        }
        let is_read_there =
            |v: usize| checks[v].iter().any(|&sensor| model.sensors[sensor].direct() == Some(v));
        let best = (0..checks.len())
            .rev()
            .filter(|&v| !checks[v].is_empty())
            .max_by_key(|&v| (checks[v].len(), !is_read_there(v)));
        let needed = if dry_run.is_dynamic() { needed_over_time(dry_run)? } else { algebra.free_variables() };
        Ok(Self {
            for_observability: needed.into_iter().map(name).collect(),
            for_redundancy: best.map(|variable| ForRedundancy {
                variable: name(variable),
                checks: checks[variable].iter().map(|&sensor| model.sensors[sensor].tag.clone()).collect(),
            }),
            for_precision: for_precision(dry_run),
        })
    }
}

fn needed_over_time(dry_run: &DryRun) -> Result<Vec<usize>, Failure> {
    let sigmas = &dry_run.settled.gain.sigmas;
    let unobservable: Vec<usize> =
        (0..dry_run.model().shown_variables()).filter(|&variable| sigmas[variable].is_nan()).collect();
    if unobservable.is_empty() {
        return Ok(Vec::new());
    }
    Observability::new(&dry_run.layout, &dry_run.sigmas).meters_needed(&unobservable)
}

/// Such a meter removes half of each variable's squared correlation with the one that it reads.
fn for_precision(dry_run: &DryRun) -> Option<ForPrecision> {
    let (gain, mut noise) = (&dry_run.settled.gain, Noise::new(1));
    let known: Vec<usize> =
        (0..dry_run.model().shown_variables()).filter(|&variable| gain.sigmas[variable] > 0.0).collect();
    let mut candidates = known.clone();
    if known.len() > WEIGHED {
        let mut rough = vec![0.0; gain.sigmas.len()];
        for _ in 0..WEIGHED {
            let covariances =
                gain.covariance_with(known.iter().map(|&v| (v, noise.draw() / gain.sigmas[v])))?;
            for &v in &known {
                rough[v] += (covariances[v] / gain.sigmas[v]).powi(2);
            }
        }
        candidates.sort_by(|&a, &b| rough[b].total_cmp(&rough[a]));
        candidates.truncate(WEIGHED);
    }
    let weighed = candidates.into_iter().rev().filter_map(|candidate| {
        let covariances = gain.covariance_with([(candidate, 1.0 / gain.sigmas[candidate])].into_iter())?;
        Some((candidate, known.iter().map(|&v| (covariances[v] / gain.sigmas[v]).powi(2)).sum::<f64>()))
    });
    weighed.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(variable, sum)| ForPrecision {
        variable: dry_run.model().variables[variable].name.clone(),
        meter_sigma: gain.sigmas[variable],
        variance_removed: sum / 2.0 / known.len() as f64,
    })
}
