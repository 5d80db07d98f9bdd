//! Restricted maximum likelihood, by Newton steps on the log variances with the average information.
//!
//! The likelihood is that of the checks' residuals, which do not depend on the true values, and of
//! the scatter within plateaus where there are any.

use super::plateaus::{self, Plateau};
use super::record::{Fitted, Record};
use super::{Factors, Points};
use crate::diagnose::p_value;
use crate::estimate::Estimate;
use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};

const MOST_SIGMAS: usize = 2_000;
const MOST_ROUNDS: usize = 60;
/// The information comes from a sample of the blocks that takes about this much work.
const INFORMATION_WORK: usize = 5_000_000;
/// Each log variance is pulled towards the file's, times a common factor. The pull is as strong as the
/// file proves good (MacKay's rule), from a first guess that it is off by this variance.
const FILE_ERROR: f64 = 0.5;

struct Slope {
    gradient: DVector<f64>,
    information: DMatrix<f64>,
}

/// With the number of spikes that were left out.
pub fn estimate(record: &mut Record, points: Points, progress: &dyn Fn()) -> Result<(Factors, usize)> {
    let channels = record.layout.channels();
    let noisy = (0..channels).filter(|&channel| record.is_noisy(channel)).count();
    ensure!(
        noisy <= MOST_SIGMAS,
        "at most {MOST_SIGMAS} sigmas can be learnt at once, and this plant has {noisy}; calibrate it in parts"
    );
    let mut spikes = record.drop_spikes(&vec![1.0; channels]);
    let mut found = maximise(record, &[], vec![1.0; channels], progress);
    let more = record.drop_spikes(&found.factors);
    if more > 0 {
        (found, spikes) = (maximise(record, &[], found.factors, progress), spikes + more);
    }
    let model = &record.layout.model;
    let is_plain =
        record.layout.carried.is_empty() && noisy == model.sensors.len() && model.correlated.is_empty();
    let plateaus = match points {
        Points::One => vec![Plateau::new(record, 0..record.ticks.len())],
        Points::Several if is_plain => plateaus::find(record),
        _ => Vec::new(),
    };
    let is_checked = found.errors.iter().any(Option::is_some);
    if points == Points::One
        || (is_checked
            && !plateaus.is_empty()
            && 3 * plateaus.len() < 2 * record.ticks.len()
            && plateaus::are_flat(record, &plateaus))
    {
        let steady = maximise(record, &plateaus, found.factors.clone(), progress);
        // Scatter that the balances do not bear out is the plant's own movement.
        let Slope { gradient, information } = slope(record, &[], &steady.factors);
        let (inverse, rank) = pseudo_inverse(&information);
        if points == Points::One || p_value(gradient.dot(&(&inverse * &gradient)), rank) > 1e-3 {
            found = Factors { plateaus: plateaus.len(), ..steady };
        }
    }
    ensure!(
        found.errors.iter().any(Option::is_some),
        "no reading in the data is checked by another, so there is nothing to learn from"
    );
    Ok((found, spikes))
}

fn maximise(record: &Record, plateaus: &[Plateau], mut factors: Vec<f64>, progress: &dyn Fn()) -> Factors {
    let (mut groups, mut errors, mut longest) = (Vec::<Vec<usize>>::new(), vec![None; factors.len()], 3.0);
    let mut pull = 0.03;
    let (mut before, mut curvature) = (DVector::zeros(0), DMatrix::zeros(0, 0));
    for round in 0..MOST_ROUNDS {
        progress();
        let Slope { gradient, information } = slope(record, plateaus, &factors);
        if round == 0 {
            groups = separable(&information, record.ticks.len());
            for group in &groups {
                let mean =
                    group.iter().map(|&channel| factors[channel].ln()).sum::<f64>() / group.len() as f64;
                for &channel in group {
                    factors[channel] = mean.exp();
                }
            }
        }
        let (count, level) = (groups.len(), |k: usize| 2.0 * factors[groups[k][0]].ln());
        let sum = |j: usize, k: usize| {
            groups[j]
                .iter()
                .flat_map(|&a| groups[k].iter().map(move |&b| (a, b)))
                .map(|cell| information[cell])
                .sum::<f64>()
        };
        let (own, mean) =
            (DMatrix::from_fn(count, count, sum), (0..count).map(level).sum::<f64>() / count as f64);
        let pulled = &own
            + DMatrix::from_fn(count, count, |j, k| pull * (f64::from(j == k) * 1.001 - 1.0 / count as f64));
        let rise = DVector::from_fn(count, |k, _| {
            groups[k].iter().map(|&channel| gradient[channel]).sum::<f64>() - pull * (level(k) - mean)
        });
        let Some(factor) = pulled.cholesky() else { break };
        let step = factor.solve(&rise);
        let told = (factor.inverse().component_mul(&own).sum() - 1.0).max(0.0);
        let apart: f64 = (0..count).map(|k| (level(k) - mean).powi(2)).sum();
        let was =
            std::mem::replace(&mut pull, if round < 3 { 0.03 } else { (told + 1.0) / (apart + FILE_ERROR) });
        if before.nrows() == count && before.dot(&step) < 0.0 {
            longest *= 0.6;
        }
        let share = (longest / step.amax()).min(1.0);
        for (k, group) in groups.iter().enumerate() {
            for &channel in group {
                factors[channel] *= (share * step[k] / 2.0).exp();
            }
        }
        curvature = own;
        if step.dot(&rise) < 1e-3 && round > 3 && (pull / was - 1.0).abs() < 0.05 {
            break;
        }
        before = step;
    }
    let covariance = pseudo_inverse(&curvature).0;
    for (group, variance) in groups.iter().zip(&covariance.diagonal()) {
        // The error is that of the variance, which stays meaningful near zero.
        for &channel in group {
            errors[channel] = Some((1.0 + variance.sqrt()).sqrt() - 1.0);
        }
    }
    groups.retain(|group| group.len() > 1);
    Factors { factors, errors, groups, ..Factors::default() }
}

fn slope(record: &Record, plateaus: &[Plateau], factors: &[f64]) -> Slope {
    let (count, blocks) = (factors.len(), record.blocks());
    let (mut gradient, mut information) = (DVector::zeros(count), DMatrix::zeros(count, count));
    let total = if plateaus.is_empty() { blocks.len() } else { plateaus.len() };
    let stride = total.div_ceil((INFORMATION_WORK / (count * count * record.block_length())).max(40)).max(1);
    let (mut response, is_correlated) = (Estimate::default(), |channel: usize| {
        record.layout.correlated.get(channel).is_some_and(Option::is_some)
    });
    let each = |number: usize, (ticks, gain, estimate, channels): Fitted| {
        let mut members = vec![Vec::new(); count];
        for (own, &(tick, channel)) in
            channels.iter().enumerate().filter(|(own, _)| gain.uses[*own] && gain.score_sigmas[*own] > 0.0)
        {
            let mut expected = (ticks[tick].sigmas[channel] * gain.score_sigmas[own]).powi(2);
            if is_correlated(channel) {
                gain.influence(&[own], &mut response);
                expected = response.corrections[own];
            }
            gradient[channel] += (estimate.corrections[own] * estimate.scores[own] - expected) / 2.0;
            members[channel].extend((expected != 0.0).then_some(own));
        }
        for (channel, own) in
            members.iter().enumerate().filter(|(_, own)| number.is_multiple_of(stride) && !own.is_empty())
        {
            let mut changes = vec![0.0; channels.len()];
            for &own in own {
                changes[own] = estimate.corrections[own];
            }
            gain.response(&changes, &mut response);
            for (other, theirs) in members.iter().enumerate() {
                information[(other, channel)] += stride as f64 / 2.0
                    * theirs.iter().map(|&k| estimate.corrections[k] * response.scores[k]).sum::<f64>();
            }
        }
    };
    match plateaus {
        [] => record.fit(blocks.into_iter().map(|block| record.block(block, factors)), each),
        _ => record.fit(
            plateaus.iter().map(|plateau| (plateau.ticks.start, vec![plateau.tick(record, factors)])),
            each,
        ),
    }
    for (channel, &(readings, mean, squares)) in
        plateaus.iter().flat_map(|plateau| plateau.moments.iter().enumerate())
    {
        if readings > 1.0 && squares > 0.0 {
            let scatter = squares / (factors[channel] * record.sigma(channel, mean)).powi(2);
            gradient[channel] += (scatter - (readings - 1.0)) / 2.0;
            information[(channel, channel)] += scatter / 2.0;
        }
    }
    Slope { gradient, information }
}

/// The eigenvectors and eigenvalues once the diagonal is scaled to ones, and those scales.
fn scaled_eigen(matrix: &DMatrix<f64>) -> (DMatrix<f64>, Vec<f64>, Vec<f64>) {
    let count = matrix.nrows();
    let scales: Vec<f64> =
        (0..count).map(|k| if matrix[(k, k)] > 1e-20 { matrix[(k, k)].powf(-0.5) } else { 0.0 }).collect();
    let scaled = DMatrix::from_fn(count, count, |j, k| matrix[(j, k)] * scales[j] * scales[k]);
    let is_usable = count > 0 && scaled.iter().all(|entry| entry.is_finite());
    match is_usable.then(|| scaled.symmetric_eigen()) {
        Some(eigen) => (eigen.eigenvectors, eigen.eigenvalues.data.into(), scales),
        None => (DMatrix::identity(count, count), vec![0.0; count], vec![0.0; count]),
    }
}

/// With the rank.
fn pseudo_inverse(matrix: &DMatrix<f64>) -> (DMatrix<f64>, usize) {
    let (vectors, values, scales) = scaled_eigen(matrix);
    let half = DMatrix::from_fn(scales.len(), scales.len(), |j, k| {
        if values[k] > 1e-9 { scales[j] * vectors[(j, k)] / values[k].sqrt() } else { 0.0 }
    });
    (&half * half.transpose(), values.iter().filter(|&&value| value > 1e-9).count())
}

/// The channels that the data tell of, grouped where variance can move between them unnoticed.
fn separable(information: &DMatrix<f64>, ticks: usize) -> Vec<Vec<usize>> {
    let (vectors, values, scales) = scaled_eigen(information);
    let least = (4.0 / ticks as f64).clamp(1e-7, 0.01);
    let flat = vectors.select_columns(&(0..values.len()).filter(|&k| values[k] < least).collect::<Vec<_>>());
    let (projector, mut groups) = (&flat * flat.transpose(), Vec::<Vec<usize>>::new());
    for channel in (0..scales.len()).filter(|&channel| scales[channel] > 0.0) {
        let linked = groups
            .extract_if(.., |group| group.iter().any(|&other| projector[(channel, other)].abs() > 0.02));
        let mut group: Vec<usize> = linked.flatten().chain([channel]).collect();
        group.sort_unstable();
        groups.push(group);
    }
    groups
}
