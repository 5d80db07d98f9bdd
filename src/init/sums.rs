//! The copies and sums that a record suggests: Σ ± column ≈ 0.
//!
//! A beam search on the columns' second moments proposes them, and each is then judged on the rows themselves.

use super::noise::robust_sigma;
use crate::calibrate::median;
use nalgebra::{DMatrix, DVector};

const MOST_TERMS: usize = 6;
const BEAM: usize = 24;
/// With fewer rows in common, anything fits.
const FEW: usize = 20;
/// Healthy meters may disagree by this share of the flow.
const BIAS: f64 = 0.05;
/// A term is this much larger than what its sum misses by.
const STEADIER: f64 = 3.0;

/// Noise, even if damped, has forgotten itself after so many ticks.
const FORGETS: usize = 20;
const EXACT: &str = "it holds exactly, so one of these is worked out from the rest, and checks nothing";

/// Readings in a common unit.
pub struct Column {
    pub ticks: Vec<f64>,
    pub sigma: f64,
    pub resolution: f64,
}

type Terms = Vec<(usize, f64)>;

pub struct Sum {
    /// Ascending, each with its sign.
    pub terms: Terms,
    /// What it misses by: the middle, and the scatter about that.
    pub miss: (f64, f64),
    /// The scatter that its sensors' sigmas explain.
    pub expected: f64,
    pub doubt: Option<&'static str>,
}

/// Those that do not follow from others, the surest first. Unless the columns `add_up`, only copies.
pub fn find(columns: &[Column], add_up: bool) -> Vec<Sum> {
    let (moments, mut found, mut basis) = (moments(columns), Vec::<Sum>::new(), Vec::<DVector<f64>>::new());
    let mut open: Vec<usize> = (0..columns.len()).collect();
    for most in [2, MOST_TERMS].into_iter().take(1 + usize::from(add_up)) {
        let mut proposed: Vec<Terms> =
            open.iter().flat_map(|&first| propose(&moments, &open, first, most)).collect();
        proposed.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        proposed.dedup();
        let mut sums: Vec<Sum> = proposed.into_iter().filter_map(|terms| judge(columns, terms)).collect();
        let rank = |own: &Sum| {
            (
                own.doubt.is_some_and(|doubt| doubt != EXACT),
                own.terms.len(),
                own.miss.0.hypot(own.miss.1).to_bits(),
            )
        };
        sums.sort_by_key(rank);
        // Sure copies are set aside first, so that one of each stands for all in the sums.
        let is_last = most > 2 || !add_up;
        for sum in sums.into_iter().filter(|sum| is_last || sum.doubt.is_none_or(|doubt| doubt == EXACT)) {
            let mut rest = DVector::zeros(columns.len());
            for &(column, sign) in &sum.terms {
                rest[column] = sign;
            }
            for known in &basis {
                rest -= known * known.dot(&rest);
            }
            if rest.norm() > 1e-6 {
                basis.push(rest.normalize());
                open.retain(|&column| is_last || column != sum.terms[1].0);
                found.push(sum);
            }
        }
    }
    found.sort_by_key(|sum| sum.doubt.is_some());
    found
}

/// Covariances, plus a part of the means' products: a bias counts for less than a scatter.
fn moments(columns: &[Column]) -> DMatrix<f64> {
    let length = columns.first().map_or(0, |column| column.ticks.len());
    let mut table = DMatrix::zeros(length, columns.len());
    for (mut filled, column) in table.column_iter_mut().zip(columns) {
        // A gap, or a lone spike, takes the reading before it.
        let mut last = column.ticks.iter().copied().find(|own| !own.is_nan()).unwrap_or(0.0);
        let bends: Vec<f64> = column.ticks.windows(3).map(|run| run[0] - 2.0 * run[1] + run[2]).collect();
        for (tick, &reading) in column.ticks.iter().enumerate() {
            let is_spike = tick.checked_sub(1).and_then(|before| bends.get(before)).is_some_and(|bend| {
                bend.abs() > 20.0 * column.sigma
                    && (column.ticks[tick + 1] - column.ticks[tick - 1]).abs() < bend.abs() / 4.0
            });
            last = if reading.is_nan() || is_spike { last } else { reading };
            filled[tick] = last;
        }
    }
    let means = table.row_mean();
    table.tr_mul(&table) / length.max(1) as f64 - 0.95 * means.tr_mul(&means)
}

/// The best few sums of each length that start with this column.
fn propose(moments: &DMatrix<f64>, open: &[usize], first: usize, most: usize) -> Vec<Terms> {
    let (mut beam, mut best) = (vec![(moments[(first, first)], vec![(first, 1.0)])], Vec::new());
    for _ in 1..most {
        let mut longer = Vec::new();
        for (parent, (cost, terms)) in beam.iter().enumerate() {
            for &column in open.iter().filter(|&&column| terms.iter().all(|term| term.0 != column)) {
                let shared: f64 = terms.iter().map(|&(other, sign)| sign * moments[(column, other)]).sum();
                longer.push((
                    cost + moments[(column, column)] - 2.0 * shared.abs(),
                    parent,
                    (column, -shared.signum()),
                ));
            }
        }
        longer.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut next: Vec<(f64, Terms)> = Vec::new();
        for (cost, parent, term) in longer {
            let mut terms = [&beam[parent].1[..], &[term]].concat();
            terms.sort_by_key(|term| term.0);
            if next.len() < BEAM && next.iter().all(|own| own.1 != terms) {
                next.push((cost, terms));
            } else if next.len() == BEAM {
                break;
            }
        }
        beam = next;
        let signed =
            |terms: &Terms| terms.iter().map(|term| (term.0, term.1 * terms[0].1)).collect::<Terms>();
        best.extend(beam.iter().take(3).map(|own| signed(&own.1)));
    }
    best
}

fn judge(columns: &[Column], terms: Terms) -> Option<Sum> {
    let at =
        |tick: usize| terms.iter().map(|&(column, sign)| sign * columns[column].ticks[tick]).sum::<f64>();
    let ticks: Vec<usize> = (0..columns[0].ticks.len()).filter(|&tick| !at(tick).is_nan()).collect();
    let summary = |of: &dyn Fn(usize) -> f64| {
        let all: Vec<f64> = ticks.iter().map(|&tick| of(tick)).collect();
        let middle = median(all.clone()).unwrap_or(0.0);
        (middle, all.into_iter().map(|own| own - middle).collect::<Vec<f64>>())
    };
    let plain = |all: &[f64]| (all.iter().map(|own| own * own).sum::<f64>() / all.len() as f64).sqrt();
    let (middle, misses) = summary(&at);
    let (scatter, expected) = (
        robust_sigma(&misses),
        plain(&terms.iter().map(|term| columns[term.0].sigma).collect::<Vec<_>>())
            * (terms.len() as f64).sqrt(),
    );
    let members: Vec<(f64, f64)> = terms
        .iter()
        .map(|term| summary(&|tick| columns[term.0].ticks[tick]))
        .map(|(level, moves)| (level, plain(&moves)))
        .collect();
    let flow = members.iter().map(|own| own.0.hypot(own.1)).sum::<f64>() / 2.0;
    let is_mostly_kept =
        misses.iter().filter(|miss| miss.abs() > 6.0 * scatter.max(expected)).count() <= ticks.len() / 20;
    // Each term must matter, and none may only patch the others' bias.
    let matters = |own: &(f64, f64)| own.0.hypot(own.1) > STEADIER * middle.hypot(scatter) && own.1 > 0.0;
    let has_both_signs = members.iter().zip(&terms).any(|(own, term)| term.1 < 0.0 || own.0 < 0.0);
    if ticks.len() < FEW
        || middle.abs() > BIAS * flow
        || !is_mostly_kept
        || !has_both_signs
        || !members.iter().all(matters)
    {
        return None;
    }
    let rounding = terms.iter().map(|term| columns[term.0].resolution).sum::<f64>() / 4.0;
    let is_moving = |(own, term): &(&(f64, f64), &(usize, f64))| {
        own.1 > scatter.hypot(columns[term.0].sigma.min(scatter))
    };
    let moving = members.iter().zip(&terms).filter(is_moving).count();
    let lag = FORGETS.min(ticks.len() / 10);
    let changes: Vec<f64> = misses.windows(lag + 1).map(|run| run[lag] - run[0]).collect();
    let is_noise = scatter <= 1.15 * robust_sigma(&changes) / 2f64.sqrt();
    let is_steadier = members.iter().all(|own| own.1 > STEADIER * scatter);
    let doubt = match () {
        () if middle.hypot(scatter) <= rounding.min(expected / 5.0).max(1e-9 * flow) => Some(EXACT),
        () if is_noise && moving == terms.len() && (is_steadier || scatter <= 1.5 * expected) => None,
        () if is_steadier && scatter <= BIAS * flow => {
            Some("what it misses by wanders, so a small stream may be left out")
        }
        () if is_noise && middle.abs() <= scatter && (moving >= 2 || terms.len() <= 3) => {
            Some("some of these readings move too little to prove their part")
        }
        () => return None,
    };
    Some(Sum { terms, miss: (middle, scatter), expected, doubt })
}
