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
use crate::model::{Form, Model, RowId, Scratch, Source, Term};
use crate::simulate::Noise;
use anyhow::{Context, Result, ensure};
use nalgebra::{DMatrix, DVector};
use serde::Serialize;

const MOST_COEFFICIENTS: usize = 200;
const MOST_STEPS: usize = 30;
/// The first steps look at about this many ticks.
const FIRST_TICKS: usize = 200;
/// A fit has ended once a step gains less than this much χ², for a χ² of one for each check.
const NEGLIGIBLE_GAIN: f64 = 0.05;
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
}

#[derive(Default)]
pub struct Coefficients {
    /// In the order of the plant's.
    pub fitted: Vec<FittedCoefficient>,
    /// Those that can change together with no effect on the fit.
    pub inseparable: Vec<Vec<usize>>,
}

/// Leaves the `record` with the plant that has the fitted coefficients.
pub fn fit(record: &mut Record, source: &Source, progress: &dyn Fn()) -> Result<Coefficients> {
    let stated = record.plant.coefficients.clone();
    if stated.is_empty() {
        return Ok(Coefficients::default());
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
    let sums = descend(&mut sample, source, &learnt.factors, usize::MAX, progress)?;
    record.set_plant(&sample.plant)?;

    let solution = sums.solve();
    let fitted = stated.iter().zip(&record.plant.coefficients).zip(solution.standard_errors);
    let fitted = fitted.map(|((stated, fitted), standard_error)| FittedCoefficient {
        value: fitted.value,
        standard_error,
        before: stated.value,
    });
    Ok(Coefficients { fitted: fitted.collect(), inseparable: solution.inseparable })
}

/// Gauss–Newton steps on about this many `ticks`. A step that makes the fit worse is halved.
fn descend(
    record: &mut Record,
    source: &Source,
    factors: &[f64],
    ticks: usize,
    progress: &dyn Fn(),
) -> Result<BlockSums> {
    let blocks = record.sampled_blocks(ticks);
    let mut best = BlockSums::over(record, source, &blocks, factors)?;
    ensure!(
        best.checks > 0.0,
        "no tick could be solved and checked with the coefficients as they are; give them better first values"
    );
    let (mut plant, mut step) = (record.plant.clone(), best.solve().step);
    for _ in 0..MOST_STEPS {
        progress();
        let is_last = step.dot(&best.gradient()) <= NEGLIGIBLE_GAIN * best.mean_square();
        let values: Vec<f64> =
            plant.coefficients.iter().zip(&step).map(|(from, step)| from.value + step).collect();
        let trial = Model::parse_with(source, &values).ok().filter(|trial| record.set_plant(trial).is_ok());
        if is_last {
            plant = trial.unwrap_or(plant);
            break;
        }
        let sums = trial.as_ref().and_then(|_| BlockSums::over(record, source, &blocks, factors).ok());
        match trial.zip(sums) {
            Some((trial, sums)) if sums.is_better_than(&best) => {
                step = sums.solve().step;
                (plant, best) = (trial, sums);
            }
            _ => step /= 2.0,
        }
    }
    record.set_plant(&plant)?;
    Ok(best)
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

    /// Moves only in the directions in which the plant's own movement tells more than its noise.
    fn solve(&self) -> NewtonStep {
        let count = self.unchecked.len();
        let scales = self.unchecked.map(|sum| if sum > 0.0 { sum.sqrt().recip() } else { 0.0 });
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
