//! Learns how each row's spread follows the conditions, as piecewise-linear curves of one or two covariates.
//!
//! With z for a row's normalized correction and s for the curve's value at that tick, a curve is judged by the normal
//! likelihood of stretches that it was not fitted to:
//!
//! ```text
//! loss = mean(ln s + z² / 2s²)            in each bin of the covariate, s² = mean(z²)
//! ```

use super::record::Record;
use super::residuals::{Residuals, Sample};
use crate::engine::{figure, rounded};
use crate::model::{Covariate, DAY, LEAST_SPREAD_FACTOR, Model, RowId, SensorId, SpreadCurve};
use crate::statistics::{mean, median, root_mean_square};
use std::collections::BTreeSet;

/// A curve must lower the loss by this, which narrows the typical tick's spread by a tenth. Those that gain less do
/// more harm than good in another season.
const LEAST_GAIN: f64 = 0.1;
/// The record is cut into this many unbroken stretches, and a curve must gain in all but two.
const STRETCHES: usize = 8;
/// A covariate is cut into this many bins of equal counts, which are joined in twos while that does better.
const BINS: usize = 32;
const FEWEST_BINS: usize = 4;
const LEAST_TICKS_IN_A_BIN: usize = 50;
const MOST_CURVES: usize = 2;
/// A covariate must vary by this many of its sensor's sigmas, or a row would seem to follow its own error.
const LEAST_SWING: f64 = 4.0;
/// About this many pairs of a residual and a covariate are looked at. A row's own sensors come first.
const WORK: usize = 100_000_000;
const FEWEST_CANDIDATES: usize = 12;
/// The changes of at most this many sensors are paired, by this many ticks.
const MOST_PAIRED: usize = 200;
const PAIRING_TICKS: usize = 4_000;

/// A covariate over the record.
struct Candidate {
    covariate: Covariate,
    /// Each tick's bin, if the covariate is known there.
    bins: Vec<Option<u8>>,
    /// Its value at each bin's lower edge and at its middle, by turns, and then its largest value.
    quantiles: Vec<f64>,
}

#[derive(Clone, Copy, Default)]
struct Squares {
    count: f64,
    sum: f64,
}

/// A row's squared residuals, by stretch and by bin.
type Tally = [[Squares; BINS]; STRETCHES];

/// For each row. The `residuals` have the spikes in them, as those may be what a condition brings.
pub fn learn(record: &Record, residuals: &Residuals, factors: &[f64]) -> Vec<Vec<SpreadCurve>> {
    let candidates = candidates(record, factors);
    let all_samples: usize = residuals.samples.iter().map(Vec::len).sum();
    let most = (WORK / all_samples.max(1)).max(FEWEST_CANDIDATES);
    let mut holders = vec![Vec::new(); record.layout.model.variables.len()];
    for row in record.layout.all_rows() {
        record.layout.form(row).0.terms.iter().for_each(|term| holders[term.variable as usize].push(row));
    }
    let of_row = |row: RowId| {
        let checked_with = variables_checked_with(record, row, &holders);
        let is_in_check = |sensor: SensorId| {
            record.plant.sensors[sensor].form.terms.iter().any(|term| checked_with.contains(&term.variable))
        };
        let is_near = |candidate: &&Candidate| match candidate.covariate {
            Covariate::Reading(sensor) => record.plant.sensors[sensor].is_signal || is_in_check(sensor),
            Covariate::Change(pair) => pair.into_iter().any(is_in_check),
            Covariate::Hour => true,
        };
        let (mut tried, far): (Vec<&Candidate>, Vec<_>) = candidates.iter().partition(is_near);
        tried.extend(far);
        tried.truncate(most);
        curves_of(record, &residuals.samples[row.0], tried)
    };
    let is_learnt = |row: RowId| record.is_noisy(row.0) && super::standing::can_stand(record, row);
    record.layout.all_rows().map(|row| if is_learnt(row) { of_row(row) } else { Vec::new() }).collect()
}

/// An equation's variables, or those of every row that holds one of a sensor's. `holders` has each variable's rows.
fn variables_checked_with(record: &Record, row: RowId, holders: &[Vec<RowId>]) -> BTreeSet<u32> {
    let variables = |row: RowId| record.layout.form(row).0.terms.iter().map(|term| term.variable);
    match record.layout.equation(row) {
        Some(_) => variables(row).collect(),
        None => variables(row)
            .flat_map(|variable| &holders[variable as usize])
            .flat_map(|&row| variables(row))
            .collect(),
    }
}

fn candidates(record: &Record, factors: &[f64]) -> Vec<Candidate> {
    let (mut covariates, mut moving, period) = (Vec::new(), Vec::new(), record.plant.timing.period);
    let stride = record.ticks.len().div_ceil(PAIRING_TICKS).max(1);
    for (sensor, stated) in (0..).map(SensorId).zip(&record.plant.sensors) {
        if stated.sampling.is_some() {
            continue;
        }
        let readings: Vec<f64> = record.readings(sensor.0).collect();
        let Some(centre) = median(readings.clone()) else { continue };
        let least = Some(LEAST_SWING * factors[sensor.0] * record.sigma(sensor.0, centre));
        let swing = root_mean_square(&readings.iter().map(|reading| reading - centre).collect::<Vec<_>>());
        if stated.is_signal || swing > least {
            covariates.push(Covariate::Reading(sensor));
        }
        let change = |place: usize| record.covariate(Covariate::Change([sensor; 2]), place).max(0.0);
        let changes: Vec<f64> = (0..record.ticks.len()).step_by(stride).map(change).collect();
        if !stated.is_signal && root_mean_square(&changes) > least && moving.len() < MOST_PAIRED {
            moving.push((sensor, changes));
        }
    }
    for pair in moving.iter().filter_map(|one| pair_with_witness(&record.plant, one, &moving)) {
        covariates.extend(Some(Covariate::Change(pair)).filter(|change| !covariates.contains(change)));
    }
    if (record.ticks.len() as i64).saturating_mul(period) >= STRETCHES as i64 * DAY && period <= DAY / 24 {
        covariates.push(Covariate::Hour);
    }
    covariates.into_iter().filter_map(|covariate| Candidate::new(record, covariate)).collect()
}

/// A sensor, and the one of the same unit that bears out most of its changes. Each comes with the sizes of those.
fn pair_with_witness(
    model: &Model,
    (sensor, changes): &(SensorId, Vec<f64>),
    all: &[(SensorId, Vec<f64>)],
) -> Option<[SensorId; 2]> {
    let overlap = |theirs: &[f64]| {
        let sum = |choose: fn(f64, f64) -> f64| {
            changes.iter().zip(theirs).map(|(&a, &b)| choose(a, b)).sum::<f64>()
        };
        sum(f64::min) / sum(f64::max)
    };
    let others = all
        .iter()
        .filter(|(other, _)| other != sensor && model.sensor_unit(*other) == model.sensor_unit(*sensor));
    let (witness, _) =
        others.map(|(other, theirs)| (*other, overlap(theirs))).max_by(|a, b| a.1.total_cmp(&b.1))?;
    Some([witness.min(*sensor), witness.max(*sensor)])
}

impl Candidate {
    /// It is None unless the covariate has gone up and down about once in each stretch.
    fn new(record: &Record, covariate: Covariate) -> Option<Self> {
        let values: Vec<f64> =
            (0..record.ticks.len()).map(|place| record.covariate(covariate, place)).collect();
        let mut sorted: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let last = sorted.len().checked_sub(1)?;
        let quantiles: Vec<f64> = (0..=2 * BINS).map(|step| sorted[step * last / (2 * BINS)]).collect();
        // Equal values share the bin that holds the middle one of them.
        let bin = |&value: &f64| {
            let ends = sorted.partition_point(|&other| other < value)
                + sorted.partition_point(|&other| other <= value);
            (!value.is_nan()).then(|| (ends * BINS / (2 * sorted.len())).min(BINS - 1) as u8)
        };
        // One that has drifted across its range only a few times stands for the time, and for whatever happened then.
        let (low, high) = (quantiles[BINS / 2], quantiles[3 * BINS / 2]);
        let (low, high) = if low < high { (low, high) } else { (sorted[0], sorted[last]) };
        let mut ends: Vec<bool> = values
            .iter()
            .filter(|&&value| value <= low || value >= high)
            .map(|&value| value >= high)
            .collect();
        ends.dedup();
        (ends.len() > 2 * STRETCHES).then(|| Self {
            covariate,
            bins: values.iter().map(bin).collect(),
            quantiles,
        })
    }

    fn tally(&self, samples: &[Sample], squares: &[f64]) -> Tally {
        let mut tally = [[Squares::default(); BINS]; STRETCHES];
        for (number, (sample, square)) in samples.iter().zip(squares).enumerate() {
            if let Some(bin) = self.bins[sample.place] {
                let cell = &mut tally[number * STRETCHES / samples.len()][usize::from(bin)];
                (cell.count, cell.sum) = (cell.count + 1.0, cell.sum + square);
            }
        }
        tally
    }

    /// With `width` bins joined into one.
    fn curve(&self, tally: &Tally, width: usize) -> SpreadCurve {
        let mut points: Vec<[f64; 2]> = Vec::new();
        for first in (0..BINS).step_by(width) {
            let squares = Squares::total(tally.iter().flat_map(|stretch| &stretch[first..first + width]));
            if squares.count > 0.0 {
                points.push([self.quantiles[2 * first + width], squares.spread()]);
            }
        }
        let ends = [(0, points[0]), (2 * BINS, points[points.len() - 1])];
        let [first, last] = ends.map(|(quantile, [_, factor])| [self.quantiles[quantile], factor]);
        let points = [first].into_iter().chain(points).chain([last]);
        let mut points: Vec<[f64; 2]> =
            points.map(|[x, factor]| [rounded(x, 5), rounded(factor, 3)]).collect();
        points.dedup_by(|later, earlier| {
            let is_same = later[0] <= earlier[0];
            earlier[1] = if is_same { earlier[1].max(later[1]) } else { earlier[1] };
            is_same
        });
        SpreadCurve { covariate: self.covariate, points }
    }
}

impl Squares {
    fn total<'a>(all: impl Iterator<Item = &'a Self>) -> Self {
        all.fold(Self::default(), |total, one| Self {
            count: total.count + one.count,
            sum: total.sum + one.sum,
        })
    }

    /// It is drawn a little towards the mean spread, which is one.
    fn spread(self) -> f64 {
        ((self.sum + 1.0) / (self.count + 1.0)).sqrt().max(LEAST_SPREAD_FACTOR)
    }

    fn loss(self, spread: f64) -> f64 {
        self.count * spread.ln() + self.sum / (2.0 * spread * spread)
    }
}

/// By how much bins of this `width` lower the loss of a tick, if they do so in nearly every stretch.
fn gain(tally: &Tally, width: usize) -> Option<f64> {
    let loss = |held_aside: usize, width: usize| -> f64 {
        let of_bin = |first: usize| {
            let others = tally.iter().enumerate().filter(|(stretch, _)| *stretch != held_aside);
            let fitted = Squares::total(others.flat_map(|(_, stretch)| &stretch[first..first + width]));
            Squares::total(tally[held_aside][first..first + width].iter()).loss(fitted.spread())
        };
        (0..BINS).step_by(width).map(of_bin).sum()
    };
    let gains: Vec<f64> = (0..STRETCHES).map(|stretch| loss(stretch, BINS) - loss(stretch, width)).collect();
    let count = Squares::total(tally.iter().flatten()).count;
    let is_sure = gains.iter().filter(|&&gain| gain > 0.0).count() + 2 >= STRETCHES
        && count >= (LEAST_TICKS_IN_A_BIN * BINS / width) as f64;
    is_sure.then(|| gains.iter().sum::<f64>() / count)
}

fn curves_of(record: &Record, samples: &[Sample], mut candidates: Vec<&Candidate>) -> Vec<SpreadCurve> {
    let mut squares: Vec<f64> = samples.iter().map(|sample| sample.normalized().powi(2)).collect();
    let mut curves = Vec::new();
    while curves.len() < MOST_CURVES {
        let Some(mean_square) = mean(squares.iter().copied()).filter(|&square| square > 0.0) else { break };
        squares.iter_mut().for_each(|square| *square /= mean_square);
        let (mut best, mut best_gain) = (None, LEAST_GAIN);
        for (place, candidate) in candidates.iter().enumerate() {
            let tally = candidate.tally(samples, &squares);
            for width in (0..=(BINS / FEWEST_BINS).ilog2()).map(|doublings| 1 << doublings) {
                if let Some(gain) = gain(&tally, width).filter(|&gain| gain > best_gain) {
                    (best, best_gain) = (Some((place, candidate.curve(&tally, width))), gain);
                }
            }
        }
        let Some((place, curve)) = best.filter(|(_, curve)| curve.points.len() > 1) else { break };
        candidates.remove(place);
        for (sample, square) in samples.iter().zip(&mut squares) {
            *square /= curve.at(record.covariate(curve.covariate, sample.place)).powi(2);
        }
        curves.push(curve);
    }
    curves
}

/// Such as "the reading of WIND, from 0.4 times its mean near 90 to 3.1 times near 180".
pub fn describe(model: &Model, curve: &SpreadCurve) -> String {
    let by_factor = |a: &&[f64; 2], b: &&[f64; 2]| a[1].total_cmp(&b[1]);
    let inner = || curve.points.iter();
    let [narrowest, widest] = [inner().min_by(by_factor), inner().max_by(by_factor)].map(|point| {
        let [x, factor] = *point.unwrap_or(&curve.points[0]);
        let place = if curve.covariate == Covariate::Hour { format!("{x:.0}:00 UTC") } else { figure(x, 3) };
        format!("{} times near {place}", figure(factor, 2))
    });
    let what = match curve.covariate {
        Covariate::Reading(sensor) => format!("the reading of {}", model.sensors[sensor].tag),
        Covariate::Change([one, other]) => {
            format!("how fast {} and {} both change", model.sensors[one].tag, model.sensors[other].tag)
        }
        Covariate::Hour => "the hour".into(),
    };
    format!("{what} (from {narrowest} to {widest})")
}
