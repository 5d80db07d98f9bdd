//! Farah, Mercère and Poinot: a continuous transfer function of low order for each input and output,
//! fitted by output error.
//!
//! Levenberg–Marquardt moves only the denominators, as logarithms of their factors' coefficients,
//! which keeps them stable. The numerators, the offset and the starting states follow linearly.

use super::{
    Choices, Delay, HIGHEST_SUGGESTED, Run, SAME_ROW, Series, TRAINED_ON, TRIAL_SAMPLES, UNEXCITED, fir,
    fit_percent,
};
use crate::model::zero_order_hold;
use anyhow::{Context, Result, ensure};

use nalgebra::{DMatrix, DMatrixViewMut, DVector};
use serde::Serialize;

/// A higher order, or a dead time, is suggested only if it cuts the squared error to this share.
const WORTH: f64 = 0.8;
/// Only the longest runs get starting states of their own; the others are taken to start at rest.
const FREE_STARTS: usize = 12;

#[derive(Serialize)]
pub struct Found {
    pub transfer: Vec<Transfer>,
    pub outputs: Vec<Output>,
    pub period: f64,
}

#[derive(Serialize)]
pub struct Transfer {
    pub input: String,
    pub output: String,
    /// In falling powers of s. They are equally long if the output answers in the same row.
    pub num: Vec<f64>,
    pub den: Vec<f64>,
    pub gain: f64,
    pub dead_time: f64,
    /// The same in samples.
    #[serde(skip)]
    pub delay: usize,
}

#[derive(Serialize)]
pub struct Output {
    pub name: String,
    pub order: usize,
    /// The shortest of its inputs' dead times, in samples.
    pub delay: usize,
    pub offset: f64,
    pub fit: Option<f64>,
    /// The error's noise from sample to sample, and how fast the rest of it wanders.
    pub sigma: f64,
    pub drift: f64,
    /// The output in each run, by the model that `fit` judges.
    #[serde(skip)]
    pub free_runs: Vec<Vec<f64>>,
}

/// One output's fit to the samples at `rows`. Time counts in samples.
struct Problem<'a> {
    runs: &'a [Run],
    rows: Vec<(usize, usize)>,
    filter: DMatrix<f64>,
    output: usize,
    has_offset: bool,
}

#[derive(Clone)]
struct Trial {
    /// These two are for one input after another.
    delays: Vec<Delay>,
    logs: Vec<f64>,
    weights: DVector<f64>,
    errors: DVector<f64>,
}

/// Rising powers, starting with 1.
fn denominator(logs: &[f64]) -> Vec<f64> {
    logs.chunks(2).fold(vec![1.0], |product, pair| {
        let factor = [1.0, pair[0].exp(), pair.get(1).map_or(0.0, |second| (pair[0] + second).exp())];
        (0..product.len() + pair.len())
            .map(|power| (0..=power.min(2)).map(|k| factor[k] * product.get(power - k).unwrap_or(&0.0)).sum())
            .collect()
    })
}

/// A and B whose states are 1/den, (scale · s)/den, … times the input, and that scale.
pub fn states_of(den: &[f64]) -> (DMatrix<f64>, DMatrix<f64>, f64) {
    let order = den.len() - 1;
    let scale = den[order].powf(1.0 / order as f64);
    let a = DMatrix::from_fn(order, order, |i, j| {
        if i + 1 == order { -den[j] / scale.powi(j as i32) } else { f64::from(j == i + 1) }
    });
    (a / scale, DMatrix::from_fn(order, 1, |i, _| f64::from(i + 1 == order) / scale), scale)
}

/// A transfer function's numerator and denominator, in falling powers of s in seconds.
///
/// An output in the same row is w · x(k+1) = w · (A x(k) + B u(k)), so its weights become Aᵀ w, and w · B feeds through.
fn polynomials(logs: &[f64], weights: &[f64], delay: Delay, period: f64) -> (Vec<f64>, Vec<f64>) {
    let (den, mut weights, mut through) = (denominator(logs), DVector::from_column_slice(weights), None);
    let (a, b, scale) = states_of(&den);
    if delay == SAME_ROW {
        let (a, b) = zero_order_hold(&a, &b, 1.0);
        (through, weights) = (Some(b.dot(&weights)), a.tr_mul(&weights));
    }
    let mut num: Vec<f64> =
        weights.iter().zip(0..).map(|(weight, power)| weight * scale.powi(power)).collect();
    if let Some(through) = through {
        num = num.into_iter().chain([0.0]).zip(&den).map(|(num, den)| num + through * den).collect();
    }
    let falling = |rising: &[f64]| {
        rising.iter().enumerate().map(|(power, c)| c * period.powi(power as i32)).rev().collect()
    };
    (falling(&num), falling(&den))
}

impl<'a> Problem<'a> {
    fn new(
        runs: &'a [Run],
        share: f64,
        output: usize,
        choices: &Choices,
        period: Option<f64>,
    ) -> Result<Self> {
        let first = period.map_or(0, |_| usize::from(choices.taps));
        let rows = runs
            .iter()
            .enumerate()
            .flat_map(|(number, run)| (first..(share * run.len() as f64) as usize).map(move |k| (number, k)));
        let rows: Vec<_> = rows.filter(|&(run, k)| !runs[run].outputs[output][k].is_nan()).collect();
        ensure!(rows.len() >= 20, "there are too few samples of the output");
        let filter = period
            .map_or(Ok(DMatrix::zeros(rows.len(), 0)), |period| fir::basis(runs, &rows, choices, period))?;
        Ok(Self { runs, rows, filter, output, has_offset: !choices.no_offset })
    }

    /// The linear regressors at these rows: each input's states, the free responses, the constant.
    fn regressors(&self, rows: &[(usize, usize)], logs: &[f64], delays: &[Delay]) -> DMatrix<f64> {
        let (count, order) = (logs.len(), logs.len() / self.runs[0].inputs.len());
        let mut longest: Vec<usize> = (0..self.runs.len()).collect();
        longest.sort_by_key(|&run| std::cmp::Reverse(self.runs[run].len()));
        longest.truncate(FREE_STARTS);
        let mut all = DMatrix::from_element(
            rows.len(),
            count * (1 + longest.len()) + usize::from(self.has_offset),
            0.0,
        );
        all.column_mut(all.ncols() - 1).fill(f64::from(self.has_offset));
        for (input, logs) in logs.chunks(order).enumerate() {
            let (a, b, _) = states_of(&denominator(logs));
            let (a, b) = zero_order_hold(&a, &b, 1.0);
            let (mut state, mut next, mut at) =
                (DMatrix::zeros(order, 2), DMatrix::zeros(order, 2), (usize::MAX, 0));
            for (row, &(run, sample)) in rows.iter().enumerate() {
                let signal = &self.runs[run].inputs[input];
                if at.0 != run {
                    state.fill(0.0);
                    (state[(0, 0)], state[(0, 1)], at) = (signal[0], 1.0, (run, 0));
                }
                for k in std::mem::replace(&mut at.1, sample)..sample {
                    for (i, column) in (0..order).flat_map(|i| [(i, 0), (i, 1)]) {
                        let driven = if column == 0 {
                            b[i] * signal[k.saturating_add_signed(-delays[input])]
                        } else {
                            0.0
                        };
                        let value = driven + (0..order).map(|j| a[(i, j)] * state[(j, column)]).sum::<f64>();
                        next[(i, column)] = if value.abs() < 1e-100 { 0.0 } else { value };
                    }
                    std::mem::swap(&mut state, &mut next);
                }
                let rank = longest.iter().position(|&other| other == run);
                for i in 0..order {
                    all[(row, input * order + i)] = state[(i, 0)];
                    if let Some(rank) = rank {
                        all[(row, count * (1 + rank) + input * order + i)] = state[(i, 1)];
                    }
                }
            }
        }
        all
    }

    fn trial(&self, logs: Vec<f64>, delays: &[Delay]) -> Option<Trial> {
        let project = |cells: &mut [f64]| {
            let columns = cells.len() / self.rows.len();
            let mut matrix = DMatrixViewMut::from_slice(cells, self.rows.len(), columns);
            let absorbed = self.filter.tr_mul(&matrix);
            matrix.gemm(-1.0, &self.filter, &absorbed, 1.0);
        };
        let mut regressors = self.regressors(&self.rows, &logs, delays);
        let mut errors = DVector::from_iterator(
            self.rows.len(),
            self.rows.iter().map(|&(run, k)| self.runs[run].outputs[self.output][k]),
        );
        if self.filter.ncols() > 0 {
            project(regressors.as_mut_slice());
            project(errors.as_mut_slice());
        }
        let mut gram = regressors.tr_mul(&regressors);
        // Free responses that have died out, or that repeat each other, stay small.
        for k in 0..gram.nrows() {
            gram[(k, k)] += 1e-11 * gram[(k, k)] + if k >= logs.len() { 1e-6 } else { 0.0 };
        }
        let weights = gram.cholesky()?.solve(&regressors.tr_mul(&errors));
        errors -= regressors * &weights;
        errors.norm().is_finite().then_some(Trial { delays: delays.into(), logs, weights, errors })
    }

    fn descend(&self, mut best: Trial, rounds: usize, progress: &dyn Fn()) -> Trial {
        let (mut damping, slowest) = (1e-2, (20.0 * self.rows.len() as f64).ln());
        for _ in 0..rounds {
            progress();
            let nudged = |k: usize| {
                self.trial(
                    best.logs.iter().enumerate().map(|(j, log)| log + 1e-5 * f64::from(j == k)).collect(),
                    &best.delays,
                )
            };
            let Some(slopes) = (0..best.logs.len())
                .map(|k| Some((nudged(k)?.errors - &best.errors) / 1e-5))
                .collect::<Option<Vec<_>>>()
            else {
                break;
            };
            let (slopes, cost) = (DMatrix::from_columns(&slopes), best.errors.norm_squared());
            let (gram, pull) = (slopes.tr_mul(&slopes), slopes.tr_mul(&best.errors));
            let mut tries = (0..12).filter_map(|_| {
                damping *= 4.0;
                let step = (&gram
                    + DMatrix::identity(pull.len(), pull.len()) * damping * gram.diagonal().max())
                .cholesky()?
                .solve(&pull);
                self.trial(
                    best.logs
                        .iter()
                        .zip(&step)
                        .map(|(log, step)| (log - step.clamp(-1.0, 1.0)).clamp(-4.0, slowest))
                        .collect(),
                    &best.delays,
                )
            });
            let Some(better) = tries.find(|trial| trial.errors.norm_squared() < cost) else { break };
            (best, damping) = (better, damping / 40.0);
            if cost - best.errors.norm_squared() < 1e-7 * cost {
                break;
            }
        }
        best
    }

    /// From the best of a range of time constants.
    fn search(&self, order: usize, delays: &[Delay], progress: &dyn Fn()) -> Option<Trial> {
        let (count, lengths) = (
            order * self.runs[0].inputs.len(),
            (0..).map(|k| f64::from(k) * 0.7).take_while(|log| log.exp() < self.rows.len() as f64),
        );
        let starts = lengths.filter_map(|log| {
            self.trial(
                (0..count).map(|k| log - 1.3 * (k % order) as f64 + 0.1 * (k / order) as f64).collect(),
                delays,
            )
        });
        starts
            .min_by(|a, b| a.errors.norm().total_cmp(&b.errors.norm()))
            .map(|start| self.descend(start, 25, progress))
    }

    /// Each input's in turn, and again while that changes one. A lag of higher order looks like a dead time to a
    /// first-order model, so they are looked for with at least the second.
    fn suggest_delays(&self, order: usize, progress: &dyn Fn()) -> Option<Vec<Delay>> {
        let inputs = self.runs[0].inputs.len();
        let mut best = self.search(order.max(2), &vec![0; inputs], progress)?;
        for _ in 0..inputs {
            let before = best.delays.clone();
            for input in 0..inputs {
                best = self.with_best_delay(best, input, progress)?;
            }
            if best.delays == before {
                break;
            }
        }
        Some(best.delays)
    }

    fn with_best_delay(&self, start: Trial, input: usize, progress: &dyn Fn()) -> Option<Trial> {
        let with_delay = |from: &Trial, delay: Delay, rounds: usize| {
            let mut delays = from.delays.clone();
            delays[input] = delay;
            Some(self.descend(self.trial(from.logs.clone(), &delays)?, rounds, progress))
        };
        let cost = |trial: &Trial| trial.errors.norm_squared();
        let none = with_delay(&start, 0, 25)?;
        let (mut best, mut last) = (none.clone(), none.clone());
        let longest = if cost(&none) == 0.0 { 0 } else { (self.rows.len() / 10).min(300) };
        for delay in 1..longest as Delay {
            last = with_delay(&last, delay, 4)?;
            if cost(&last) < cost(&best) {
                best = last.clone();
            } else if delay > best.delays[input] * 3 / 2 + 6 {
                break;
            }
        }
        // A model that starts off the wrong way is imitating a dead time, and does so fairly well.
        let first = input * start.logs.len() / start.delays.len();
        let is_imitating = none.weights[first + 1] / none.weights[first] < -0.3;
        let best =
            if cost(&best) < if is_imitating { 1.0 } else { WORTH } * cost(&none) { best } else { none };
        let in_same_row = with_delay(&best, SAME_ROW, 25).filter(|trial| cost(trial) < WORTH * cost(&best));
        Some(in_same_row.unwrap_or(best))
    }

    fn free_runs(&self, trial: &Trial) -> Vec<Vec<f64>> {
        let free_run = |(number, run): (usize, &Run)| {
            let rows: Vec<_> = (0..run.len()).map(|k| (number, k)).collect();
            (self.regressors(&rows, &trial.logs, &trial.delays) * &trial.weights).data.into()
        };
        self.runs.iter().enumerate().map(free_run).collect()
    }

    /// With no help from the filter, over each run from `share` of it on.
    fn judge(&self, trial: &Trial, share: f64) -> Option<f64> {
        let rows = self.runs.iter().enumerate().flat_map(|(number, run)| {
            ((share * run.len() as f64) as usize..run.len()).map(move |k| (number, k))
        });
        let rows: Vec<_> = rows.filter(|row| row.1 >= self.rows[0].1).collect();
        let modelled = self.regressors(&rows, &trial.logs, &trial.delays) * &trial.weights;
        let measured = rows.iter().map(|&(run, k)| self.runs[run].outputs[self.output][k]);
        fit_percent(measured.zip(modelled.iter().copied()), self.runs, self.output)
    }
}

pub fn identify(series: &Series, choices: &Choices, progress: &dyn Fn()) -> Result<Found> {
    let (mut found, short) = (
        Found { transfer: Vec::new(), outputs: Vec::new(), period: series.period },
        series.beginnings(1.0, TRIAL_SAMPLES),
    );
    for (output, name) in series.outputs.iter().enumerate() {
        let quick = Problem::new(&short, 1.0, output, choices, None)?;
        let delays = choices
            .delay
            .map(|delay| vec![delay as Delay; series.inputs.len()])
            .or_else(|| quick.suggest_delays(choices.order.map_or(2, usize::from), progress))
            .context(UNEXCITED)?;
        let orders = choices.order.map_or(1..=HIGHEST_SUGGESTED, |order| order.into()..=order.into());
        let trials = orders.filter_map(|order| quick.search(order, &delays, progress));
        let start =
            trials
                .reduce(|low, high| {
                    if high.errors.norm_squared() < WORTH * low.errors.norm_squared() { high } else { low }
                })
                .context(UNEXCITED)?;
        let fit_on = |share: f64| {
            let problem = Problem::new(&series.runs, share, output, choices, Some(series.period))?;
            let trial = problem.descend(
                problem.trial(start.logs.clone(), &delays).context(UNEXCITED)?,
                100,
                progress,
            );
            anyhow::Ok((problem, trial))
        };
        let (problem, trial) = fit_on(1.0)?;
        ensure!(problem.judge(&trial, 0.0) > Some(5.0), "`{name}`: {UNEXCITED}");
        let order = trial.logs.len() / series.inputs.len();
        let of_inputs = trial.logs.chunks(order).zip(trial.weights.as_slice().chunks(order)).zip(&delays);
        for (input, ((logs, weights), &delay)) in series.inputs.iter().zip(of_inputs) {
            let (num, den) = polynomials(logs, weights, delay, series.period);
            let (input, output, delay) = (input.clone(), name.clone(), delay.max(0) as usize);
            let dead_time = delay as f64 * series.period;
            found.transfer.push(Transfer { input, output, num, den, gain: weights[0], dead_time, delay });
        }
        let errors = trial.errors.as_slice();
        let apart = |lag: usize| {
            errors.iter().zip(&errors[lag..]).map(|(a, b)| (a - b).powi(2)).sum::<f64>()
                / (errors.len() - lag) as f64
        };
        let trained = fit_on(TRAINED_ON).ok();
        found.outputs.push(Output {
            name: name.clone(),
            order,
            delay: delays.iter().min().map_or(0, |&least| least.max(0) as usize),
            offset: if choices.no_offset { 0.0 } else { trial.weights[trial.weights.len() - 1] },
            fit: trained.as_ref().and_then(|(problem, trial)| problem.judge(trial, TRAINED_ON)),
            free_runs: trained.map(|(problem, trial)| problem.free_runs(&trial)).unwrap_or_default(),
            sigma: (apart(1) / 2.0).sqrt(),
            drift: ((apart(11) - apart(1)) / 10.0).max(1e-3 * apart(1)).sqrt(),
        });
    }
    Ok(found)
}
