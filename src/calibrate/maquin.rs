//! Maquin, Narasimhan and Ragot (1999): reconcile each plateau's mean, take the residuals' second
//! moment as the covariance, and repeat. Being maximum likelihood, it is low on short plateaus.

use super::plateaus::{self, Plateau};
use super::record::Record;
use super::thinning::RecordedTick;
use super::{Choices, Covariance, Factors, Points};
use crate::estimate::{Estimate, Filter, Layout};
use crate::model::{CorrelatedGroup, limits};
use anyhow::{Context, Result, anyhow, ensure};
use nalgebra::DMatrix;
use std::sync::Arc;

const MOST_ROUNDS: usize = 200;

pub fn estimate(record: &Record, choices: Choices, progress: &dyn Fn()) -> Result<Factors> {
    let (model, is_full) = (&*record.layout.model, choices.covariance == Covariance::Full);
    let count = model.sensors.len();
    ensure!(choices.points != Points::None, "--method maquin needs steady operating points");
    ensure!(
        count <= limits::CORRELATED_GROUP,
        "--method maquin takes at most {} sensors",
        limits::CORRELATED_GROUP
    );
    let plateaus = if choices.points == Points::One {
        vec![Plateau::new(record, 0..record.ticks.len())]
    } else {
        plateaus::find(record)
    };
    ensure!(
        3 * plateaus.len() < 2 * record.ticks.len(),
        "the data show no steady plateaus; leave out --method"
    );

    let (mut factors, mut correlations) =
        (vec![1.0; record.layout.channels()], DMatrix::identity(count, count));
    let (mut pairs, mut estimate) = (DMatrix::zeros(count, count), Estimate::default());
    for _ in 0..MOST_ROUNDS {
        progress();
        let mut model = model.clone();
        if is_full {
            let factor = correlations
                .clone()
                .cholesky()
                .context("there are too few readings for a full covariance")?
                .l();
            model.correlated = vec![CorrelatedGroup { members: (0..count).collect(), factor }];
        }
        let layout = Layout::new(Arc::new(model))
            .map_err(|failure| anyhow!(failure.describe(&record.layout.model)))?;
        let mut filter = Filter::new(Arc::new(
            layout.testing_equations(|number| record.layout.tested_equations.binary_search(&number).is_ok()),
        ));
        let mut moments = DMatrix::<f64>::zeros(count, count);
        pairs.fill(0.0);
        for plateau in &plateaus {
            let mean = plateau.tick(record, &factors);
            let Ok(_) = filter.fit(&mean.readings, &mean.sigmas, &mut estimate) else { continue };
            for RecordedTick { readings, .. } in &record.ticks[plateau.ticks.clone()] {
                let residual = |k: usize| {
                    (readings[k] - mean.readings[k] + estimate.corrections[k])
                        / record.sigma(k, mean.readings[k])
                };
                let present: Vec<(usize, f64)> =
                    (0..count).map(|k| (k, residual(k))).filter(|(_, residual)| !residual.is_nan()).collect();
                for (place, &(j, a)) in present.iter().enumerate() {
                    for &(k, b) in if is_full { &present[..] } else { &present[place..=place] } {
                        (moments[(j, k)], pairs[(j, k)]) = (moments[(j, k)] + a * b, pairs[(j, k)] + 1.0);
                    }
                }
            }
        }
        let moments = moments.zip_map(&pairs, |sum, pairs: f64| sum / pairs.max(1.0));
        let before = factors.clone();
        for k in (0..count).filter(|&k| moments[(k, k)] > 0.0) {
            factors[k] = moments[(k, k)].sqrt();
        }
        correlations = moments
            .map_with_location(|j, k, moment| if j == k { 1.0 } else { moment / factors[j] / factors[k] });
        if factors.iter().zip(before).all(|(now, before)| (now / before - 1.0).abs() < 1e-6) {
            break;
        }
    }
    let errors = (0..factors.len())
        .map(|k| (k < count && pairs[(k, k)] > 1.0).then(|| (2.0 * pairs[(k, k)]).powf(-0.5)));
    let mut pairwise = Vec::new();
    if is_full {
        for k in 0..count {
            pairwise.extend((0..k).map(|j| (j, k, correlations[(j, k)])));
        }
    }
    Ok(Factors {
        pull: None,
        errors: errors.collect(),
        factors,
        groups: Vec::new(),
        correlations: pairwise,
        plateaus: plateaus.len(),
    })
}
