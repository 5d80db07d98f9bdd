//! Fits the constants and tables that have `fit = true`, with noise in every variable.
//!
//! Each block is reconciled, so the true values are eliminated and χ² depends on the coefficients alone. With d for
//! what a coefficient adds to each row at the reconciled values, and S for the map from readings to scores:
//!
//! ```text
//! (Σ dᵀ S d − N) step = Σ dᵀ scores
//! ```
//!
//! The reconciled values have noise too, which looks like movement of the plant. N is its share of the first sum.

use super::record::{Fitted, Record, SampledBlock};
use super::{Points, reml};
use crate::estimate::Estimate;
use crate::model::{Coefficient, Form, Model, RowId, Scratch, Source, Term};
use crate::simulate::Noise;
use anyhow::{Context, Result, ensure};
use nalgebra::{DMatrix, DVector};
use serde::Serialize;

const MOST_COEFFICIENTS: usize = 200;
const MOST_STEPS: usize = 100;
/// A step that makes the fit worse is halved at most this often.
const MOST_HALVINGS: usize = 12;
/// The first steps look at about this many ticks.
const FIRST_TICKS: usize = 200;
/// A fit has ended once a step gains less than this much χ², for a χ² of one for each check.
const NEGLIGIBLE_GAIN: f64 = 0.05;
/// It is near its minimum if a whole step promises less than this share of χ².
const NEAR_MINIMUM: f64 = 0.01;
/// A step is large beyond this share of a coefficient.
const LARGE_STEP: f64 = 0.1;
/// The standard errors come from the scatter of this many stretches of the record, as its errors are not independent.
const STRETCHES: usize = 24;
/// Derivatives are differences over this share of a coefficient.
const NUDGE: f64 = 1e-6;

#[derive(Serialize)]
pub struct FittedCoefficient {
    pub value: f64,
    /// None where the data do not settle it.
    pub standard_error: Option<f64>,
    pub before: f64,
    /// `min` or `max`, if that holds it.
    pub bound: Option<&'static str>,
    /// The sensors of its equations. A standing error in one of them would have ended up in its value.
    pub may_have_absorbed: Vec<String>,
}

pub struct Coefficients {
    pub has_converged: bool,
    /// In the order of the plant's.
    pub fitted: Vec<FittedCoefficient>,
    /// Those that can change together with no effect on the fit.
    pub inseparable: Vec<Vec<usize>>,
    /// The rows that they are in.
    pub rows: Vec<RowId>,
}

/// Leaves the `record` with the plant that has the fitted coefficients.
pub fn fit(record: &mut Record, source: &Source, progress: &dyn Fn()) -> Result<Coefficients> {
    let stated = Model::parse(source)?.coefficients;
    if stated.is_empty() || !record.only.is_empty() {
        return Ok(Coefficients {
            has_converged: true,
            fitted: Vec::new(),
            inseparable: Vec::new(),
            rows: Vec::new(),
        });
    }
    ensure!(
        stated.len() <= MOST_COEFFICIENTS,
        "at most {MOST_COEFFICIENTS} coefficients can be fitted at once, and this plant has {}",
        stated.len()
    );
    // The file's sigmas weigh a first fit. That shows the true ones and the outliers, which weigh the last.
    let (mut sample, stated_sigmas) = (record.sample()?, vec![1.0; record.layout.channels()]);
    sample.drop_spikes(&stated_sigmas);
    descend(&mut sample, source, &stated_sigmas, FIRST_TICKS, progress)?;
    sample.restore_spikes();
    sample.drop_spikes(&stated_sigmas);
    let (learnt, _) = reml::estimate(&mut sample, Points::None, progress)?;
    let (sums, has_converged) = descend(&mut sample, source, &learnt.factors, usize::MAX, progress)?;
    record.set_plant(&sample.plant)?;

    let (solution, nudged) = (sums.solve(&record.plant.coefficients), Nudged::all(record, source)?);
    let fitted = record.plant.coefficients.iter().enumerate().map(|(place, fitted)| {
        let bounds = [(fitted.bounds.start(), "min"), (fitted.bounds.end(), "max")];
        FittedCoefficient {
            value: fitted.value,
            standard_error: if has_converged { solution.standard_errors[place] } else { None },
            before: stated[place].value,
            bound: bounds.into_iter().find(|(bound, _)| **bound == fitted.value).map(|(_, name)| name),
            may_have_absorbed: nudged[place].sensors(record),
        }
    });
    let has_one = |row: &RowId| nudged.iter().any(|nudged| nudged.forms[row.0].is_some());
    let rows = record.layout.all_rows().filter(has_one).collect();
    Ok(Coefficients { has_converged, fitted: fitted.collect(), inseparable: solution.inseparable, rows })
}

/// Gauss–Newton steps on about this many `ticks`. Returns the last sums, and whether the steps have converged.
fn descend(
    record: &mut Record,
    source: &Source,
    factors: &[f64],
    ticks: usize,
    progress: &dyn Fn(),
) -> Result<(BlockSums, bool)> {
    let blocks = record.sampled_blocks(ticks);
    let mut best = BlockSums::over(record, source, &blocks, factors)?;
    ensure!(
        best.checks > 0.0,
        "no tick could be solved and checked with the coefficients as they are; give them better first values"
    );
    let (mut plant, mut has_converged) = (record.plant.clone(), false);
    for _ in 0..MOST_STEPS {
        let step = best.solve(&plant.coefficients).step;
        let gain = step.dot(&best.gradient()) / best.mean_square();
        let mut trials = trial_values(&plant.coefficients, &step)
            .filter_map(|values| Model::parse_with(source, &values).ok());
        if gain <= NEGLIGIBLE_GAIN || gain.is_nan() {
            let last = trials.next().filter(|trial| record.set_plant(trial).is_ok());
            drop(trials);
            (plant, has_converged) = (last.unwrap_or(plant), true);
            break;
        }
        let better = trials.find_map(|trial| {
            progress();
            let sums =
                record.set_plant(&trial).and_then(|()| BlockSums::over(record, source, &blocks, factors));
            Some((trial, sums.ok().filter(|sums| sums.is_better_than(&best))?))
        });
        drop(trials);
        // Where no step is better, the minimum has been reached if little was promised.
        let Some(better) = better else {
            has_converged = gain < NEAR_MINIMUM * best.checks;
            break;
        };
        (plant, best) = better;
    }
    record.set_plant(&plant)?;
    Ok((best, has_converged))
}

/// The values along a step, and then along its half, and so on, within the bounds.
///
/// A factor such as Arrhenius's may be orders of magnitude off, and the fit is then straighter in its logarithm. So
/// where a step is large, the coefficient that moves by the largest share of itself is also tried as v · exp(step / v).
fn trial_values<'a>(from: &'a [Coefficient], step: &'a DVector<f64>) -> impl Iterator<Item = Vec<f64>> + 'a {
    let relative =
        |place: usize| Some(step[place] / from[place].value).filter(|share| share.is_finite()).unwrap_or(0.0);
    let factor = (0..from.len()).max_by(|&a, &b| relative(a).abs().total_cmp(&relative(b).abs()));
    (0..=MOST_HALVINGS).flat_map(move |halvings| {
        let share = 0.5f64.powi(halvings as i32);
        let factor = factor.filter(|&place| (share * relative(place)).abs() > LARGE_STEP);
        let values = move |factor: Option<usize>| {
            let value = |(place, from): (usize, &Coefficient)| {
                let is_factor = factor == Some(place);
                let value = if is_factor {
                    from.value * (share * relative(place)).exp()
                } else {
                    from.value + share * step[place]
                };
                value.clamp(*from.bounds.start(), *from.bounds.end())
            };
            from.iter().enumerate().map(value).collect()
        };
        factor.map(Some).into_iter().chain([None]).map(values)
    })
}

/// The rows that one coefficient is in, as they are when it is a little larger.
struct Nudged {
    size: f64,
    /// By channel.
    forms: Vec<Option<Form>>,
}

impl Nudged {
    fn all(record: &Record, source: &Source) -> Result<Vec<Self>> {
        let values: Vec<f64> =
            record.plant.coefficients.iter().map(|coefficient| coefficient.value).collect();
        let nudged = |place: usize| {
            let mut values = values.clone();
            let size = NUDGE * values[place].abs().max(NUDGE.sqrt());
            values[place] += size;
            let plant =
                Model::parse_with(source, &values).context("a coefficient is at the end of its range")?;
            let form = |channel: usize| {
                let row = record.layout.row_of(channel);
                plant.form_of(row).filter(|&form| Some(form) != record.plant.form_of(row)).cloned()
            };
            Ok(Self { size, forms: (0..record.layout.channels()).map(form).collect() })
        };
        (0..values.len()).map(nudged).collect()
    }

    /// The tags of the sensors that its rows are or hold a variable of.
    fn sensors(&self, record: &Record) -> Vec<String> {
        let terms = || self.forms.iter().flatten().flat_map(|form| &form.terms);
        let is_held = |term: &Term| terms().any(|held| held.variable == term.variable);
        let near = record
            .plant
            .sensors
            .iter()
            .filter(|sensor| !sensor.is_signal && sensor.form.terms.iter().any(is_held));
        near.map(|sensor| sensor.tag.clone()).collect()
    }

    /// What a unit more of the coefficient adds to each of a block's rows, at these values of its variables.
    fn slopes(&self, record: &Record, fitted: &Fitted, values: &[f64], scratch: &mut Scratch) -> Vec<f64> {
        let variables = record.layout.model.variables.len();
        let slope = |(place, &(tick, channel)): (usize, &(usize, usize))| {
            let Some(nudged) = &self.forms[channel] else { return 0.0 };
            if !fitted.gain.uses[place] {
                return 0.0;
            }
            let (form, delay) = record.layout.form(RowId(channel));
            let at = |term: &Term| match tick.checked_sub((delay + term.back) as usize) {
                Some(then) => values[then * variables + term.variable as usize],
                None => f64::NAN,
            };
            let slope = (nudged.value(at, scratch) - form.value(at, scratch)) / self.size;
            if slope.is_finite() { slope } else { 0.0 }
        };
        fitted.batch.channels.iter().enumerate().map(slope).collect()
    }
}

/// What some blocks say of the coefficients.
struct BlockSums {
    /// Σ dᵀ scores, for each stretch of the record.
    gradients: Vec<DVector<f64>>,
    information: DMatrix<f64>,
    /// N, for a χ² of one for each check.
    noise: DMatrix<f64>,
    /// Σ (d / sigma)², which is what the information would be if every row were wholly checked.
    unchecked: DVector<f64>,
    chi2: f64,
    checks: f64,
}

struct NewtonStep {
    step: DVector<f64>,
    standard_errors: Vec<Option<f64>>,
    inseparable: Vec<Vec<usize>>,
}

impl BlockSums {
    fn over(record: &Record, source: &Source, blocks: &[SampledBlock], factors: &[f64]) -> Result<Self> {
        let nudged = Nudged::all(record, source)?;
        let count = nudged.len();
        let mut sums = Self {
            gradients: vec![DVector::zeros(count); STRETCHES.min(blocks.len())],
            information: DMatrix::zeros(count, count),
            noise: DMatrix::zeros(count, count),
            unchecked: DVector::zeros(count),
            chi2: 0.0,
            checks: 0.0,
        };
        let (mut dice, mut scratch, mut response) = (Noise::new(1), Scratch::default(), Estimate::default());
        let noise_stride =
            (blocks.len() * record.block_length()).div_ceil(FIRST_TICKS).min(blocks.len()).max(1);
        record.fit_blocks(blocks.iter().map(|block| block.ticks.clone()), factors, |number, fitted| {
            let (weight, values) = (blocks[number].weight, fitted.values_of(fitted.estimate));
            let mut slopes_at = |values: &[f64]| -> Vec<Vec<f64>> {
                nudged.iter().map(|nudged| nudged.slopes(record, &fitted, values, &mut scratch)).collect()
            };
            let slopes = slopes_at(&values);
            let stretch = number * sums.gradients.len() / blocks.len();
            for (place, slopes) in slopes.iter().enumerate() {
                sums.gradients[stretch][place] += weight * dot(slopes, &fitted.estimate.scores);
                let weighed =
                    slopes.iter().zip(&fitted.gain.score_sigmas).map(|(slope, sigma)| slope * sigma);
                sums.unchecked[place] += weight * weighed.map(|size| size * size).sum::<f64>();
            }
            add_products(&mut sums.information, &fitted, &slopes, weight);
            sums.chi2 += weight * fitted.estimate.chi2;
            sums.checks += weight * fitted.gain.dof as f64;
            if number % noise_stride == 0 {
                let draw = |&sigma: &f64| if sigma.is_finite() { sigma * dice.draw() } else { 0.0 };
                fitted.gain.response(
                    &fitted.gain.channel_sigmas().iter().map(draw).collect::<Vec<_>>(),
                    &mut response,
                );
                let shaken: Vec<f64> =
                    values.iter().zip(fitted.values_of(&response)).map(|(a, b)| a + b).collect();
                let mut changes = slopes_at(&shaken);
                for (change, slope) in changes.iter_mut().flatten().zip(slopes.iter().flatten()) {
                    *change -= slope;
                }
                add_products(&mut sums.noise, &fitted, &changes, weight * noise_stride as f64);
            }
        });
        ensure!(
            sums.information.iter().chain(&sums.noise).all(|sum| sum.is_finite()),
            "the fit has run away"
        );
        Ok(sums)
    }

    fn gradient(&self) -> DVector<f64> {
        self.gradients.iter().fold(DVector::zeros(self.unchecked.len()), |sum, part| sum + part)
    }

    fn mean_square(&self) -> f64 {
        self.chi2 / self.checks
    }

    /// A fit does not get better by failing to solve its ticks.
    fn is_better_than(&self, other: &Self) -> bool {
        self.checks > 0.9 * other.checks && self.mean_square() < other.mean_square()
    }

    /// Moves only in the directions in which the plant's own movement tells more than its noise. A coefficient that is
    /// pulled against its bound stays there.
    fn solve(&self, from: &[Coefficient]) -> NewtonStep {
        let (count, gradient) = (self.unchecked.len(), self.gradient());
        let scales = DVector::from_fn(count, |place, _| {
            let Coefficient { value, bounds, .. } = &from[place];
            let is_held = value == if gradient[place] > 0.0 { bounds.end() } else { bounds.start() };
            if self.unchecked[place] > 0.0 && !is_held { self.unchecked[place].sqrt().recip() } else { 0.0 }
        });
        let scaled = |matrix: &DMatrix<f64>| {
            DMatrix::from_fn(count, count, |j, k| matrix[(j, k)] * scales[j] * scales[k])
        };
        let (information, noise) = (scaled(&self.information), scaled(&self.noise) * self.mean_square());
        let eigen = (&information - 2.0 * &noise).symmetric_eigen();
        let (told, flat): (Vec<usize>, Vec<usize>) = (0..count).partition(|&k| eigen.eigenvalues[k] > 1e-9);
        let (told, flat) =
            (eigen.eigenvectors.select_columns(&told), eigen.eigenvectors.select_columns(&flat));
        let curvature = told.tr_mul(&(information - noise)) * &told;
        let half = DMatrix::from_diagonal(&scales) * &told;
        let inverse =
            &half * curvature.try_inverse().unwrap_or_else(|| told.tr_mul(&told) * 0.0) * half.transpose();

        let (step, stretches) = (&inverse * self.gradient(), self.gradients.len() as f64);
        let mut variances = DVector::zeros(count);
        for gradient in &self.gradients {
            let pull = &inverse * gradient - &step / stretches;
            variances += pull.component_mul(&pull) * stretches / (stretches - 1.0).max(1.0);
        }
        let projector = &flat * flat.transpose();
        let standard_error = |k: usize| {
            let of_white_noise = inverse[(k, k)] * self.mean_square();
            (projector[(k, k)] <= reml::LINKED).then(|| variances[k].max(of_white_noise).sqrt())
        };
        let mut inseparable = reml::linked(&projector, (0..count).filter(|&k| scales[k] > 0.0));
        inseparable.retain(|group| group.len() > 1);
        NewtonStep { standard_errors: (0..count).map(standard_error).collect(), step, inseparable }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).filter(|(a, _)| **a != 0.0).map(|(a, b)| a * b).sum()
}

/// Adds `weight` times dⱼᵀ S dₖ.
fn add_products(sums: &mut DMatrix<f64>, fitted: &Fitted, slopes: &[Vec<f64>], weight: f64) {
    let mut response = Estimate::default();
    for (j, first) in slopes.iter().enumerate().filter(|(_, slopes)| slopes.iter().any(|&slope| slope != 0.0))
    {
        fitted.gain.response(first, &mut response);
        for (k, second) in slopes.iter().enumerate() {
            sums[(j, k)] += weight * dot(second, &response.scores);
        }
    }
}
