//! Restricted maximum likelihood, by Newton steps on the log variances with the average information.
//!
//! The likelihood is that of the checks' residuals, which do not depend on the true values, and of
//! the scatter within plateaus where there are any.

use super::plateaus::{self, Plateau};
use super::record::{Fitted, Record, SampledBlock};
use super::{Factors, Points};
use crate::diagnose::p_value;
use crate::estimate::{Estimate, whiten};
use anyhow::{Result, ensure};
use nalgebra::{DMatrix, DVector};

const MOST_SIGMAS: usize = 2_000;
const SPIKE_ROUNDS: usize = 3;
const MOST_ROUNDS: usize = 60;
/// The information comes from a sample of the blocks that takes about this much work.
const INFORMATION_WORK: usize = 5_000_000;
/// The first rounds look at about this many ticks, and each step takes its information from this many.
const FIRST_TICKS: usize = 250;
const STEP_TICKS: usize = 100;
/// Two unknowns are linked where the projector on the flat directions has an entry above this.
pub const LINKED: f64 = 0.02;
/// Each log variance is pulled towards the file's, times a common factor. The pull is as strong as the
/// file proves good (MacKay's rule), from a first guess that it is off by this variance.
const FILE_ERROR: f64 = 0.5;
/// The first rounds are hardly pulled.
const FIRST_PULL: f64 = 0.03;
/// The last step is one whose mean square is below this, in standard errors.
const NEGLIGIBLE_RISE: f64 = 0.05;

struct Derivatives {
    gradient: DVector<f64>,
    information: DMatrix<f64>,
}

/// With the number of further spikes that the new sigmas have shown.
pub fn estimate(record: &mut Record, points: Points, progress: &dyn Fn()) -> Result<(Factors, usize)> {
    let channels = record.layout.channels();
    let noisy = (0..channels).filter(|&channel| record.is_noisy(channel)).count();
    ensure!(
        noisy <= MOST_SIGMAS,
        "at most {MOST_SIGMAS} sigmas can be learnt at once, and this plant has {noisy}; calibrate it in parts"
    );
    // Outliers widen the sigmas, which hides the smaller ones among them.
    let (mut first, mut spikes) = (Factors { factors: vec![1.0; channels], ..Factors::default() }, 0);
    for _ in 0..SPIKE_ROUNDS {
        first = maximise(record, &[], &first, FIRST_TICKS, progress);
        let more = record.drop_spikes(&first.factors);
        spikes += more;
        if more * FIRST_TICKS < record.ticks.len() {
            break;
        }
    }
    let mut found = maximise(record, &[], &first, usize::MAX, progress);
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
        let steady = maximise(record, &plateaus, &found, usize::MAX, progress);
        // Scatter that the balances do not bear out is the plant's own movement.
        let (all, some) =
            (record.sampled_blocks(usize::MAX), record.sampled_blocks(information_ticks(record, true)));
        let Derivatives { gradient, information } = slope(record, &[], &steady.factors, &all, &some);
        let (inverse, rank) = pseudo_inverse(&information);
        if points == Points::One || p_value(gradient.dot(&(&inverse * &gradient)), rank) > 1e-3 {
            found = Factors { plateaus: plateaus.len(), ..steady };
        }
    }
    ensure!(
        found.errors.iter().any(Option::is_some),
        "no reading {} is checked by another, so there is nothing to learn from",
        if record.only.is_empty() { "in the data" } else { "of those sensors" }
    );
    // A sigma that is lost in its standard error could as well be that large.
    for (factor, error) in found.factors.iter_mut().zip(&mut found.errors) {
        if let Some(error) = error {
            let raised = (*factor * *error).min(1.0).max(*factor);
            (*error, *factor) = (*error * *factor / raised, raised);
        }
    }
    Ok((found, spikes))
}

/// How many ticks the information is taken from. It need not be exact to give the steps.
fn information_ticks(record: &Record, is_exact: bool) -> usize {
    let affordable = (INFORMATION_WORK / record.layout.channels().pow(2)).clamp(40, 1_000);
    if is_exact { affordable } else { affordable.min(STEP_TICKS) }
}

/// On about this many `ticks`.
fn maximise(
    record: &Record,
    plateaus: &[Plateau],
    start: &Factors,
    ticks: usize,
    progress: &dyn Fn(),
) -> Factors {
    let mut factors = start.factors.clone();
    let blocks = record.sampled_blocks(ticks);
    let [few, many] =
        [false, true].map(|is_exact| record.sampled_blocks(information_ticks(record, is_exact).min(ticks)));
    let (mut groups, mut errors, mut longest) = (Vec::<Vec<usize>>::new(), vec![None; factors.len()], 3.0);
    let mut pull = start.pull.unwrap_or(FIRST_PULL);
    let loose_rounds = if start.pull.is_some() { 0 } else { 3 };
    let (mut before, mut curvature) = (DVector::zeros(0), DMatrix::zeros(0, 0));
    for round in 0..MOST_ROUNDS {
        progress();
        let Derivatives { gradient, information } =
            slope(record, plateaus, &factors, &blocks, if round == 0 { &many } else { &few });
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
        let (by_group, mean) =
            (DMatrix::from_fn(count, count, sum), (0..count).map(level).sum::<f64>() / count as f64);
        let pulled = &by_group
            + DMatrix::from_fn(count, count, |j, k| pull * (f64::from(j == k) * 1.001 - 1.0 / count as f64));
        let rise = DVector::from_fn(count, |k, _| {
            let rise =
                groups[k].iter().map(|&channel| gradient[channel]).sum::<f64>() - pull * (level(k) - mean);
            let is_least = groups[k].iter().any(|&channel| factors[channel] <= record.least_factors[channel]);
            if is_least { rise.max(0.0) } else { rise }
        });
        let Some(factor) = pulled.cholesky() else { break };
        let step = factor.solve(&rise);
        // With the root L, the inverse is L⁻ᵀ L⁻¹.
        let mut half = DMatrix::identity(count, count);
        whiten(half.as_mut_slice(), &factor.l());
        let told = ((&half * half.transpose()).dot(&by_group) - 1.0).max(0.0);
        let apart: f64 = (0..count).map(|k| (level(k) - mean).powi(2)).sum();
        let was = std::mem::replace(
            &mut pull,
            if round < loose_rounds { FIRST_PULL } else { (told + 1.0) / (apart + FILE_ERROR) },
        );
        if before.nrows() == count && before.dot(&step) < 0.0 {
            longest *= 0.6;
        }
        let share = (longest / step.amax()).min(1.0);
        for (k, group) in groups.iter().enumerate() {
            let least = group.iter().map(|&channel| record.least_factors[channel]).fold(0.0, f64::max);
            for &channel in group {
                factors[channel] = (factors[channel] * (share * step[k] / 2.0).exp()).max(least);
            }
        }
        curvature = by_group;
        if step.dot(&rise) < NEGLIGIBLE_RISE * count as f64
            && round >= loose_rounds
            && (pull / was - 1.0).abs() < 0.2
        {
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
    Factors { factors, errors, groups, pull: Some(pull), ..Factors::default() }
}

/// The gradient comes from the `blocks`, and the information from the `informing` ones among them. Plateaus stand in
/// for both.
fn slope(
    record: &Record,
    plateaus: &[Plateau],
    factors: &[f64],
    blocks: &[SampledBlock],
    informing: &[SampledBlock],
) -> Derivatives {
    let count = factors.len();
    let (mut gradient, mut information) = (DVector::zeros(count), DMatrix::zeros(count, count));
    let stride = plateaus.len().div_ceil(informing.len().max(1));
    let (mut response, is_correlated) = (Estimate::default(), |channel: usize| {
        record.layout.correlated.get(channel).is_some_and(Option::is_some)
    });
    let mut members = vec![Vec::new(); count];
    let each = |number: usize, Fitted { ticks, gain, estimate, batch }: Fitted| {
        let (weight, information_weight) = if plateaus.is_empty() {
            let place =
                informing.binary_search_by_key(&blocks[number].ticks.start, |block| block.ticks.start);
            (blocks[number].weight, place.map_or(0.0, |place| informing[place].weight))
        } else {
            (1.0, if number.is_multiple_of(stride) { stride as f64 } else { 0.0 })
        };
        let channels = &batch.channels;
        for rows in &mut members {
            rows.clear();
        }
        for (row, &(tick, channel)) in channels.iter().enumerate() {
            if !gain.uses[row] || gain.score_sigmas[row] <= 0.0 || record.is_fixed(channel) {
                continue;
            }
            let mut expected = (ticks[tick].sigmas[channel] * gain.score_sigmas[row]).powi(2);
            if is_correlated(channel) {
                gain.influence(&[row], &mut response);
                expected = response.corrections[row];
            }
            gradient[channel] += weight * (estimate.corrections[row] * estimate.scores[row] - expected) / 2.0;
            if expected != 0.0 {
                members[channel].push(row);
            }
        }
        for (channel, rows) in members.iter().enumerate() {
            if information_weight == 0.0 || rows.is_empty() {
                continue;
            }
            let mut changes = vec![0.0; channels.len()];
            for &row in rows {
                changes[row] = estimate.corrections[row];
            }
            gain.response(&changes, &mut response);
            for (other, theirs) in members.iter().enumerate() {
                information[(other, channel)] += information_weight / 2.0
                    * theirs.iter().map(|&k| estimate.corrections[k] * response.scores[k]).sum::<f64>();
            }
        }
    };
    match plateaus {
        [] => record.fit_blocks(blocks.iter().map(|block| block.ticks.clone()), factors, each),
        _ => record.fit(
            plateaus.iter().map(|plateau| (plateau.ticks.start, vec![plateau.tick(record, factors)])),
            each,
        ),
    }
    for (channel, &plateaus::Moments { count: readings, mean, squares }) in
        plateaus.iter().flat_map(|plateau| plateau.moments.iter().enumerate())
    {
        if readings > 1.0 && squares > 0.0 && !record.is_fixed(channel) {
            let scatter = squares / (factors[channel] * record.sigma(channel, mean)).powi(2);
            gradient[channel] += (scatter - (readings - 1.0)) / 2.0;
            information[(channel, channel)] += scatter / 2.0;
        }
    }
    Derivatives { gradient, information }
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
    linked(&(&flat * flat.transpose()), (0..scales.len()).filter(|&channel| scales[channel] > 0.0))
}

/// Groups the `unknowns` that move together in the directions that the `projector` keeps.
pub fn linked(projector: &DMatrix<f64>, unknowns: impl Iterator<Item = usize>) -> Vec<Vec<usize>> {
    let mut groups = Vec::<Vec<usize>>::new();
    for unknown in unknowns {
        let joined = groups
            .extract_if(.., |group| group.iter().any(|&other| projector[(unknown, other)].abs() > LINKED));
        let mut group: Vec<usize> = joined.flatten().chain([unknown]).collect();
        group.sort_unstable();
        groups.push(group);
    }
    groups
}
