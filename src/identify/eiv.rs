//! Mourot, Maquin and Ragot (1999): y(k) = Σ aᵢ y(k−i) + Σ bᵢ x(k−d−i) + c, with x and y both noisy.
//!
//! For given parameters the series are reconciled exactly; the equations' covariance is banded, so
//! that takes linear time. The parameters move by Gauss–Newton steps on the reconciled series.

use super::banded::Banded;
use super::{
    Choices, Delay, HIGHEST_SUGGESTED, Run, SAME_ROW, Series, TRAINED_ON, TRIAL_SAMPLES, UNEXCITED,
    fit_percent,
};
use anyhow::{Context, Result, ensure};
use nalgebra::{DMatrix, DVector};
use serde::Serialize;

/// A further parameter must cut the cost by this share to be suggested.
const WORTH: f64 = 0.04;
/// The longest dead time that is tried for all inputs together, and then for each by itself.
const LONGEST_SHARED: Delay = 20;
const LONGEST: Delay = 100;
/// An unstable model is let run for at least this many samples.
const SHORTEST_RUN: usize = 20;

#[derive(Serialize)]
pub struct Found {
    pub a: Vec<f64>,
    /// For one input after another.
    pub b: Vec<f64>,
    pub offset: f64,
    pub standard_errors: StandardErrors,
    pub order: usize,
    /// The shortest of the inputs' `delays`.
    pub delay: Delay,
    pub delays: Vec<Delay>,
    /// If the model runs away when left to itself, for how many samples it is let run.
    pub restarted_every: Option<usize>,
    pub period: f64,
    pub gains: Vec<f64>,
    pub fit: Option<f64>,
    pub input_sigma: f64,
    pub output_sigma: f64,
    #[serde(skip)]
    pub reconciled: Vec<(Run, Run)>,
    /// The output in each run, by the model that `fit` judges.
    #[serde(skip)]
    pub free_runs: Vec<Vec<f64>>,
}

#[derive(Serialize)]
pub struct StandardErrors {
    pub a: Vec<f64>,
    pub b: Vec<f64>,
}

#[derive(Clone, Copy)]
struct Structure<'a> {
    order: usize,
    /// For each input.
    delays: &'a [Delay],
    choices: &'a Choices,
}

#[derive(Default)]
struct Pass {
    cost: f64,
    checks: usize,
    /// Minus half the cost's gradient, in parts that are nearly independent.
    pulls: Vec<DVector<f64>>,
    curvature: DMatrix<f64>,
    reconciled: Vec<(Run, Run)>,
}

/// One term of a check.
struct Tap {
    /// The output is the first.
    signal: usize,
    /// In samples before the check's own.
    lag: usize,
    weight: f64,
}

impl Structure<'_> {
    /// The signal and the lag that each parameter multiplies; the constant comes after them.
    fn lags(self) -> impl Iterator<Item = (usize, usize)> + Clone {
        let delays = std::iter::once(0).chain(self.delays.iter().copied()).enumerate();
        delays.flat_map(move |(signal, delay)| {
            (1..=self.order).map(move |lag| (signal, lag.saturating_add_signed(delay)))
        })
    }

    /// How many samples a check reaches back.
    fn reach(self) -> usize {
        self.lags().map(|(_, lag)| lag).max().unwrap_or(0)
    }

    /// The stretches in which no output is missing.
    fn pieces(self, runs: &[Run]) -> Vec<Run> {
        let mut pieces = Vec::new();
        for run in runs {
            let mut start = 0;
            for end in (0..=run.len()).filter(|&k| run.outputs[0].get(k).is_none_or(|y| y.is_nan())) {
                pieces.extend((end > start + self.reach()).then(|| run.part(start..end)));
                start = end + 1;
            }
        }
        pieces
    }

    fn pass(self, pieces: &[Run], theta: &DVector<f64>, is_plain: bool) -> Option<Pass> {
        let (inputs, count, Choices { input_sigma, output_sigma, smoothing, .. }) =
            (pieces.first()?.inputs.len(), theta.len(), self.choices);
        let variance =
            |signal: usize| if signal == 0 { output_sigma * output_sigma } else { input_sigma * input_sigma };
        // The checks at each sample: the model, and with smoothing each input's change.
        let model = std::iter::once(Tap { signal: 0, lag: 0, weight: 1.0 })
            .chain(self.lags().zip(theta).map(|((signal, lag), &p)| Tap { signal, lag, weight: -p }));
        let smoothed_inputs = if *smoothing > 0.0 && !is_plain { inputs } else { 0 };
        let changes = (1..=smoothed_inputs).map(|signal| {
            let lag = self.delays[signal - 1].max(0) as usize;
            vec![Tap { signal, lag: lag + 1, weight: 1.0 }, Tap { signal, lag, weight: -1.0 }]
        });
        let kinds: Vec<Vec<Tap>> = std::iter::once(model.collect()).chain(changes).collect();
        let (width, first) = (kinds.len() * (self.order + 2), self.reach());
        let covariance = |row: usize, back: usize| {
            let (kind, other) = (row % kinds.len(), (row + width * kinds.len() - back) % kinds.len());
            let apart = (back + other - kind) / kinds.len();
            let pairs = kinds[kind]
                .iter()
                .flat_map(|a| kinds[other].iter().map(move |b| (a, b)))
                .filter(|(a, b)| a.signal == b.signal && a.lag == b.lag + apart);
            pairs.map(|(a, b)| a.weight * b.weight * variance(a.signal)).sum::<f64>()
                + if back == 0 && kind > 0 { smoothing.powi(-2) } else { 0.0 }
        };
        let bands: Vec<Vec<f64>> = (0..kinds.len())
            .map(|row| {
                (0..width)
                    .map(|back| if is_plain { f64::from(back == 0) } else { covariance(row, back) })
                    .collect()
            })
            .collect();

        let mut pass = Pass { curvature: DMatrix::zeros(count, count), ..Pass::default() };
        for piece in pieces {
            let rows = (piece.len() - first) * kinds.len();
            let lower = Banded::cholesky(rows, width, |row, back| bands[row % kinds.len()][back])?;
            let constant = |row: usize| {
                if row.is_multiple_of(kinds.len()) && !self.choices.no_offset {
                    theta[count - 1]
                } else {
                    0.0
                }
            };
            let mut signals: Vec<Vec<f64>> =
                piece.outputs[..1].iter().chain(&piece.inputs).cloned().collect();
            let sum = |row: usize| {
                kinds[row % kinds.len()]
                    .iter()
                    .map(|tap| tap.weight * signals[tap.signal][first + row / kinds.len() - tap.lag])
                    .sum::<f64>()
            };
            let whitened = lower.forward((0..rows).map(|row| sum(row) - constant(row)).collect());
            let multipliers = lower.backward(whitened.clone());
            let correcting = if is_plain { &[] } else { &multipliers[..] };
            for (row, multiplier) in correcting.iter().enumerate() {
                for tap in &kinds[row % kinds.len()] {
                    signals[tap.signal][first + row / kinds.len() - tap.lag] -=
                        variance(tap.signal) * tap.weight * multiplier
                }
            }
            let lags = self.lags().map(Some).chain([None]).take(count);
            let regressor = |lag: Option<(usize, usize)>, row: usize| match lag {
                _ if !row.is_multiple_of(kinds.len()) => 0.0,
                Some((signal, lag)) => signals[signal][first + row / kinds.len() - lag],
                None => 1.0,
            };
            let columns = DMatrix::from_vec(
                rows,
                count,
                lags.flat_map(|lag| lower.forward((0..rows).map(|row| regressor(lag, row)).collect()))
                    .collect(),
            );
            let (whitened, stretch) = (DVector::from_vec(whitened), 20 * width);
            let parts = (0..rows).step_by(stretch).map(|start| (start, stretch.min(rows - start)));
            pass.pulls
                .extend(parts.map(|(start, length)| {
                    columns.rows(start, length).tr_mul(&whitened.rows(start, length))
                }));
            pass.curvature += columns.tr_mul(&columns);
            (pass.cost, pass.checks) = (pass.cost + whitened.norm_squared(), pass.checks + rows);
            pass.reconciled.push((
                piece.clone(),
                Run { times: Vec::new(), inputs: signals.split_off(1), outputs: signals },
            ));
        }
        pass.cost.is_finite().then_some(pass)
    }

    /// Starts from ordinary least squares.
    fn fit(self, runs: &[Run], progress: &dyn Fn()) -> Option<(DVector<f64>, Pass)> {
        let pieces = self.pieces(runs);
        let step = |pass: &Pass| {
            Some(pass.curvature.clone().cholesky()?.solve(&pass.pulls.iter().sum::<DVector<f64>>()))
        };
        let count = self.lags().count() + usize::from(!self.choices.no_offset);
        let mut theta = step(&self.pass(&pieces, &DVector::zeros(count), true)?)?;
        let mut pass = self.pass(&pieces, &theta, false)?;
        for _ in 0..100 {
            progress();
            let Some(step) = step(&pass) else { break };
            let mut trials = (0..8).map(|halvings| &theta + &step / f64::from(1 << halvings));
            let Some((next, better)) = trials.find_map(|next| {
                self.pass(&pieces, &next, false)
                    .filter(|trial| trial.cost < pass.cost)
                    .map(|trial| (next, trial))
            }) else {
                break;
            };
            let gained = (pass.cost - better.cost) / pass.cost * pass.checks as f64;
            (theta, pass) = (next, better);
            if gained < 1e-3 {
                break;
            }
        }
        Some((theta, pass))
    }

    /// The sandwich form: the reconciled inputs are noisy too, so the curvature alone would flatter.
    fn standard_errors(self, runs: &[Run], theta: &DVector<f64>, pass: &Pass) -> Option<Vec<f64>> {
        let (pieces, mut hessian, total) = (self.pieces(runs), pass.curvature.clone(), |pass: &Pass| {
            pass.pulls.iter().sum::<DVector<f64>>()
        });
        for k in 0..theta.len() {
            let (mut moved, step) =
                (theta.clone(), 1e-2 * (pass.cost / pass.checks as f64 / pass.curvature[(k, k)]).sqrt());
            moved[k] += step;
            hessian.set_column(k, &((total(pass) - total(&self.pass(&pieces, &moved, false)?)) / step));
        }
        let scatter: DMatrix<f64> = match pass.pulls.len() {
            parts if parts >= 30 => pass.pulls.iter().map(|pull| pull * pull.transpose()).sum(),
            _ => &pass.curvature * (pass.cost / pass.checks as f64),
        };
        let inverse = hessian.try_inverse()?;
        Some(
            (&inverse * scatter * inverse.transpose())
                .diagonal()
                .iter()
                .map(|variance| variance.sqrt())
                .collect(),
        )
    }

    /// The samples in which an error grows e-fold, if the model is unstable.
    fn runaway_time(self, theta: &DVector<f64>) -> Option<usize> {
        let companion =
            DMatrix::from_fn(
                self.order,
                self.order,
                |i, j| if i == 0 { theta[j] } else { f64::from(i == j + 1) },
            );
        let poles = companion.try_schur(f64::EPSILON, 1000)?.complex_eigenvalues();
        let largest = poles.iter().map(|pole| pole.re.hypot(pole.im)).fold(0.0, f64::max);
        (largest > 1.0).then(|| (largest.ln().recip() as usize).max(SHORTEST_RUN))
    }

    /// The output from the inputs alone, and from each stretch's first outputs. Only its controller holds an unstable
    /// plant, so such a model starts again from the measured outputs after each `runaway_time`.
    fn free_run(self, run: &Run, theta: &DVector<f64>) -> Vec<f64> {
        let (measured, restart) = (&run.outputs[0], self.runaway_time(theta));
        let (mut modelled, mut past) = (measured.clone(), measured.clone());
        for k in self.reach()..run.len() {
            if restart.is_some_and(|every| k % every == 0) {
                past[k - self.order..k].copy_from_slice(&measured[k - self.order..k]);
            }
            let terms = self.lags().zip(theta).map(|((signal, lag), p)| {
                p * if signal == 0 { past[k - lag] } else { run.inputs[signal - 1][k - lag] }
            });
            let next = terms.sum::<f64>() + if self.choices.no_offset { 0.0 } else { theta[theta.len() - 1] };
            if !next.is_nan() {
                (modelled[k], past[k]) = (next, next);
            }
        }
        modelled
    }

    /// The lower, the better a structure explains the `runs` for its size.
    fn score(self, runs: &[Run], progress: &dyn Fn()) -> Option<f64> {
        let (theta, pass) = self.fit(runs, progress)?;
        // A model that cannot follow the output from the inputs is a last resort.
        let astray = if self.judge(runs, &theta, 0.0) > Some(0.0) { 0.0 } else { 100.0 };
        let mean_delay =
            self.delays.iter().map(|&delay| delay.abs() as f64).sum::<f64>() / self.delays.len() as f64;
        let in_same_row = self.delays.iter().filter(|&&delay| delay == SAME_ROW).count();
        let misfit = (pass.cost / pass.checks as f64).max(1e-20).ln();
        Some(astray + misfit + WORTH * (theta.len() + in_same_row) as f64 + 0.01 * mean_delay)
    }

    /// The fit of a free run, over all from `share` of each run on.
    fn judge(self, runs: &[Run], theta: &DVector<f64>, share: f64) -> Option<f64> {
        let pairs = runs.iter().flat_map(|run| {
            run.outputs[0]
                .iter()
                .copied()
                .zip(self.free_run(run, theta))
                .skip((share * run.len() as f64) as usize)
                .skip_while(|pair| pair.0 == pair.1)
        });
        fit_percent(pairs, runs, 0)
    }
}

/// The order and the delays: first one delay for all inputs, and then each input's by itself at each order.
fn suggested(series: &Series, choices: &Choices, progress: &dyn Fn()) -> Option<(usize, Vec<Delay>)> {
    let (trial, inputs) = (series.beginnings(1.0, TRIAL_SAMPLES), series.inputs.len());
    let best_of = |shapes: &mut dyn Iterator<Item = (usize, Vec<Delay>)>| {
        let scored = shapes.filter_map(|(order, delays)| {
            Some((Structure { order, delays: &delays, choices }.score(&trial, progress)?, (order, delays)))
        });
        scored.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, shape)| shape)
    };
    let orders = || choices.order.map_or(1..=HIGHEST_SUGGESTED, |order| order.into()..=order.into());
    let tried = |longest: Delay| match choices.delay {
        Some(delay) => delay as Delay..=delay as Delay,
        None => SAME_ROW..=longest.min(series.samples() as Delay / 20),
    };
    let shared = |order| tried(LONGEST_SHARED).map(move |delay| (order, vec![delay; inputs]));
    let (_, shared) = best_of(&mut orders().flat_map(shared))?;
    let one_by_one = |order: usize| {
        (0..inputs).try_fold((order, shared.clone()), |(_, delays), input| {
            let with = |delay| (order, [&delays[..input], &[delay], &delays[input + 1..]].concat());
            best_of(&mut tried(LONGEST).map(with))
        })
    };
    best_of(&mut orders().filter_map(one_by_one))
}

pub fn identify(series: &Series, choices: &Choices, progress: &dyn Fn()) -> Result<Found> {
    ensure!(series.outputs.len() == 1, "--method eiv takes one output at a time");
    let (order, delays) = suggested(series, choices, progress).context(UNEXCITED)?;
    let shape = Structure { order, delays: &delays, choices };
    let (theta, pass) = shape.fit(&series.runs, progress).context(UNEXCITED)?;
    let errors = shape.standard_errors(&series.runs, &theta, &pass).unwrap_or(vec![f64::NAN; theta.len()]);
    let slopes = shape.lags().count();
    let is_clear = (order..slopes).any(|k| theta[k].abs() > 4.0 * errors[k]);
    ensure!(is_clear || shape.judge(&series.runs, &theta, 0.0) > Some(20.0), UNEXCITED);

    let (a, b) = (theta.as_slice()[..order].to_vec(), theta.as_slice()[order..slopes].to_vec());
    let scale = (pass.cost / pass.checks as f64).sqrt();
    let trained = shape.fit(&series.beginnings(TRAINED_ON, usize::MAX), progress).map(|(theta, _)| theta);
    Ok(Found {
        gains: b.chunks(order).map(|b| b.iter().sum::<f64>() / (1.0 - a.iter().sum::<f64>())).collect(),
        a,
        b,
        offset: theta.get(slopes).copied().unwrap_or(0.0),
        standard_errors: StandardErrors { a: errors[..order].to_vec(), b: errors[order..slopes].to_vec() },
        order,
        delay: delays.iter().copied().min().unwrap_or(0),
        delays: delays.clone(),
        restarted_every: shape.runaway_time(&theta),
        period: series.period,
        fit: trained.as_ref().and_then(|theta| shape.judge(&series.runs, theta, TRAINED_ON)),
        free_runs: trained
            .iter()
            .flat_map(|theta| series.runs.iter().map(|run| shape.free_run(run, theta)))
            .collect(),
        input_sigma: scale * choices.input_sigma,
        output_sigma: scale * choices.output_sigma,
        reconciled: pass.reconciled,
    })
}
