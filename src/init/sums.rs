//! The copies and sums that a record suggests: Σ ± column ≈ 0.
//!
//! A beam search on the columns' second moments proposes them, and each is then judged on the rows themselves.

use super::noise::robust_sigma;
use crate::statistics::{median, root_mean_square};
use nalgebra::{DMatrix, DVector};

const MOST_TERMS: usize = 6;
const BEAM: usize = 24;
/// With fewer rows in common, anything fits.
const FEW: usize = 20;
/// Healthy meters may disagree by this share of the flow.
const BIAS: f64 = 0.05;
/// A term is this much larger than what its sum misses by.
const STEADIER: f64 = 3.0;

/// Noise, even if damped, has forgotten itself after this many ticks.
const FORGETS: usize = 20;
/// The means' products count for this share in the second moments.
const MEANS_SHARE: f64 = 0.05;
/// A sum is not sure if chance would give more than this many as good.
const LIKELY_BY_CHANCE: f64 = 0.1;
const BY_CHANCE: &str = "among so many columns that move together, some sum would fit as well by chance";
const EXACT: &str = "it holds exactly, so one of these is worked out from the rest, and checks nothing";

/// Readings in a common unit.
pub struct Column {
    pub ticks: Vec<f64>,
    pub sigma: f64,
    pub resolution: f64,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Term {
    pub column: usize,
    pub sign: f64,
}

/// The median of some numbers, and their scatter about it.
#[derive(Clone, Copy)]
pub struct Summary {
    pub middle: f64,
    pub scatter: f64,
}

impl Summary {
    fn size(self) -> f64 {
        self.middle.hypot(self.scatter)
    }
}

pub struct Sum {
    /// By ascending column.
    pub terms: Vec<Term>,
    /// What it misses by.
    pub miss: Summary,
    /// The scatter that its sensors' sigmas explain.
    pub expected: f64,
    pub doubt: Option<&'static str>,
}

impl Sum {
    fn may_be_false(&self) -> bool {
        self.doubt.is_some_and(|doubt| doubt != EXACT)
    }
}

/// Those that do not follow from others, the surest first. Unless the columns `add_up`, only copies.
pub fn find(columns: &[Column], add_up: bool) -> Vec<Sum> {
    let moments = moments(columns);
    let mut open: Vec<usize> = (0..columns.len()).collect();
    let mut found = Independent { columns: columns.len(), sums: Vec::new(), basis: Vec::new() };
    if add_up {
        // Sure copies are set aside first, so that one of each stands for all in the sums.
        for copy in search(columns, &moments, &open, 2) {
            let second = copy.terms[1].column;
            if !copy.may_be_false() && found.add(copy) {
                open.retain(|&column| column != second);
            }
        }
    }
    for sum in search(columns, &moments, &open, if add_up { MOST_TERMS } else { 2 }) {
        found.add(sum);
    }
    found.sums.sort_by_key(|sum| sum.doubt.is_some());
    found.sums
}

/// Sums of which none follows from the others.
struct Independent {
    columns: usize,
    sums: Vec<Sum>,
    /// Orthonormal, and with the same span.
    basis: Vec<DVector<f64>>,
}

impl Independent {
    /// Whether it was new.
    fn add(&mut self, sum: Sum) -> bool {
        let mut rest = DVector::zeros(self.columns);
        for term in &sum.terms {
            rest[term.column] = term.sign;
        }
        for known in &self.basis {
            rest -= known * known.dot(&rest);
        }
        let is_new = rest.norm() > 1e-6;
        if is_new {
            self.basis.push(rest.normalize());
            self.sums.push(sum);
        }
        is_new
    }
}

/// The sums of at most this many of the `open` columns that the record bears out, the best first.
fn search(columns: &[Column], moments: &DMatrix<f64>, open: &[usize], most: usize) -> Vec<Sum> {
    let mut proposed: Vec<Vec<Term>> =
        open.iter().flat_map(|&first| propose(moments, open, first, most)).collect();
    proposed.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    proposed.dedup();
    let mut sums: Vec<Sum> = proposed.into_iter().filter_map(|terms| judge(columns, terms)).collect();
    if sums.iter().any(|sum| sum.doubt.is_none()) {
        let directions = moments.select_rows(open).select_columns(open).symmetric_eigenvalues();
        for sum in sums.iter_mut().filter(|sum| sum.doubt.is_none()) {
            sum.doubt =
                (matches_by_chance(directions.as_slice(), sum) > LIKELY_BY_CHANCE).then_some(BY_CHANCE);
        }
    }
    sums.sort_by_key(|sum| (sum.may_be_false(), sum.terms.len(), sum.miss.size().to_bits()));
    sums
}

/// How many sums of as many columns would miss as little as this one, if the columns only moved together.
///
/// The second moments of n columns have the eigenvalues λ, which are the `directions`. A random sum of k of them has a
/// part of about √(λ k / n) in each, and must happen to be as small as the miss in every one that is larger.
fn matches_by_chance(directions: &[f64], sum: &Sum) -> f64 {
    let (columns, terms) = (directions.len(), sum.terms.len());
    let choices: f64 = (0..terms).map(|taken| 2.0 * (columns - taken) as f64 / (taken + 1) as f64).product();
    let miss = sum.miss.scatter.hypot(MEANS_SHARE.sqrt() * sum.miss.middle);
    // A direction that is hardly above the noise tells nothing.
    let chance = |moment: &f64| {
        Some(miss / (moment * terms as f64 / columns as f64).sqrt()).filter(|&chance| chance < 0.5)
    };
    choices / 2.0 * directions.iter().filter_map(chance).product::<f64>()
}

/// Covariances, plus a part of the means' products: a bias counts for less than a scatter.
fn moments(columns: &[Column]) -> DMatrix<f64> {
    let length = columns.first().map_or(0, |column| column.ticks.len());
    let mut table = DMatrix::zeros(length, columns.len());
    for (mut filled, column) in table.column_iter_mut().zip(columns) {
        // A gap, or a lone spike, takes the reading before it.
        let mut last = column.ticks.iter().copied().find(|reading| !reading.is_nan()).unwrap_or(0.0);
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
    table.tr_mul(&table) / length.max(1) as f64 - (1.0 - MEANS_SHARE) * means.tr_mul(&means)
}

struct Candidate {
    /// The second moment of the sum.
    cost: f64,
    terms: Vec<Term>,
}

/// A candidate of the beam with one more term.
struct Extension {
    cost: f64,
    parent: usize,
    term: Term,
}

/// The best few sums of each length that start with this column.
fn propose(moments: &DMatrix<f64>, open: &[usize], first: usize, most: usize) -> Vec<Vec<Term>> {
    let alone = Candidate { cost: moments[(first, first)], terms: vec![Term { column: first, sign: 1.0 }] };
    let (mut beam, mut best) = (vec![alone], Vec::new());
    for _ in 1..most {
        let mut extensions = Vec::new();
        for (parent, Candidate { cost, terms }) in beam.iter().enumerate() {
            for &column in open.iter().filter(|&&column| terms.iter().all(|term| term.column != column)) {
                let shared: f64 = terms.iter().map(|term| term.sign * moments[(column, term.column)]).sum();
                let cost = cost + moments[(column, column)] - 2.0 * shared.abs();
                extensions.push(Extension { cost, parent, term: Term { column, sign: -shared.signum() } });
            }
        }
        extensions.sort_unstable_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut next: Vec<Candidate> = Vec::new();
        for Extension { cost, parent, term } in extensions {
            if next.len() == BEAM {
                break;
            }
            let mut terms = [&beam[parent].terms[..], &[term]].concat();
            terms.sort_by_key(|term| term.column);
            if next.iter().all(|candidate| candidate.terms != terms) {
                next.push(Candidate { cost, terms });
            }
        }
        beam = next;
        for Candidate { terms, .. } in beam.iter().take(3) {
            // The first sign is made positive, so that a sum and its negative count as one.
            best.push(terms.iter().map(|&term| Term { sign: term.sign * terms[0].sign, ..term }).collect());
        }
    }
    best
}

/// Takes the median off some numbers, and returns it.
fn centre(numbers: &mut [f64]) -> f64 {
    let middle = median(numbers.to_vec()).unwrap_or(0.0);
    for number in numbers {
        *number -= middle;
    }
    middle
}

/// None if the rows do not bear the sum out.
fn judge(columns: &[Column], terms: Vec<Term>) -> Option<Sum> {
    let miss_at =
        |tick: usize| terms.iter().map(|term| term.sign * columns[term.column].ticks[tick]).sum::<f64>();
    let ticks: Vec<usize> = (0..columns[0].ticks.len()).filter(|&tick| !miss_at(tick).is_nan()).collect();
    let mut misses: Vec<f64> = ticks.iter().map(|&tick| miss_at(tick)).collect();
    let middle = centre(&mut misses);
    let scatter = robust_sigma(&misses);
    let miss = Summary { middle, scatter };
    let expected = terms.iter().map(|term| columns[term.column].sigma.powi(2)).sum::<f64>().sqrt();
    let summary = |term: &Term| {
        let mut readings: Vec<f64> = ticks.iter().map(|&tick| columns[term.column].ticks[tick]).collect();
        let middle = centre(&mut readings);
        Summary { middle, scatter: root_mean_square(&readings).unwrap_or(f64::NAN) }
    };
    let members: Vec<Summary> = terms.iter().map(summary).collect();
    let flow = members.iter().map(|member| member.size()).sum::<f64>() / 2.0;

    let is_mostly_kept =
        misses.iter().filter(|miss| miss.abs() > 6.0 * scatter.max(expected)).count() <= ticks.len() / 20;
    // Each term must matter, and none may only patch the others' bias.
    let all_matter =
        members.iter().all(|member| member.size() > STEADIER * miss.size() && member.scatter > 0.0);
    let has_both_signs =
        terms.iter().any(|term| term.sign < 0.0) || members.iter().any(|member| member.middle < 0.0);
    if ticks.len() < FEW || middle.abs() > BIAS * flow || !is_mostly_kept || !has_both_signs || !all_matter {
        return None;
    }

    let rounding = terms.iter().map(|term| columns[term.column].resolution).sum::<f64>() / 4.0;
    let is_moving = |(member, term): &(&Summary, &Term)| {
        member.scatter > scatter.hypot(columns[term.column].sigma.min(scatter))
    };
    let moving = members.iter().zip(&terms).filter(is_moving).count();
    let lag = FORGETS.min(ticks.len() / 10);
    let changes: Vec<f64> = misses.windows(lag + 1).map(|run| run[lag] - run[0]).collect();
    let is_noise = scatter <= 1.15 * robust_sigma(&changes) / 2f64.sqrt();
    let is_steadier = members.iter().all(|member| member.scatter > STEADIER * scatter);
    let doubt = if miss.size() <= rounding.min(expected / 5.0).max(1e-9 * flow) {
        Some(EXACT)
    } else if is_noise && moving == terms.len() && (is_steadier || scatter <= 1.5 * expected) {
        None
    } else if is_steadier && scatter <= BIAS * flow {
        Some("what it misses by wanders, so a small stream may be left out")
    } else if is_noise && middle.abs() <= scatter && (moving >= 2 || terms.len() <= 3) {
        Some("some of these readings move too little to prove their part")
    } else {
        return None;
    };
    Some(Sum { terms, miss, expected, doubt })
}
