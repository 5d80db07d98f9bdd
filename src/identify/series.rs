//! Evenly sampled runs of inputs and outputs.

use crate::model::{Nanos, SECOND};
use crate::statistics::median;
use anyhow::{Result, ensure};
use nalgebra::DMatrix;

/// A run goes on across a gap of up to this many samples, with its inputs held.
const BRIDGED: i64 = 5;
/// In median steps from one sample to the next.
const SPIKE: f64 = 8.0;
const SHORTEST: usize = 12;

pub struct Series {
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    /// In seconds.
    pub period: f64,
    pub runs: Vec<Run>,
    pub spikes: usize,
}

/// Inputs have no gaps; an output is NaN where it or an input was missing.
#[derive(Clone, Default)]
pub struct Run {
    pub times: Vec<Nanos>,
    pub inputs: Vec<Vec<f64>>,
    pub outputs: Vec<Vec<f64>>,
}

impl Run {
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn part(&self, range: std::ops::Range<usize>) -> Self {
        let cut =
            |signals: &[Vec<f64>]| signals.iter().map(|signal| signal[range.clone()].to_vec()).collect();
        Self {
            times: self.times[range.clone()].to_vec(),
            inputs: cut(&self.inputs),
            outputs: cut(&self.outputs),
        }
    }
}

impl Series {
    /// Each record is rows of the inputs and then the outputs. They share one model, and one period.
    pub fn new(
        inputs: Vec<String>,
        outputs: Vec<String>,
        records: &[Vec<(Nanos, Vec<f64>)>],
        period: Option<Nanos>,
    ) -> Result<Self> {
        let steps = |rows: &Vec<(Nanos, _)>| {
            median(rows.windows(2).map(|pair| (pair[1].0 - pair[0].0) as f64).collect())
        };
        let steps: Vec<f64> = records.iter().filter_map(steps).collect();
        ensure!(!steps.is_empty(), "there are too few rows");
        let tidy: f64 = format!("{:.1e}", steps[0]).parse()?;
        let step = period
            .map_or(if (tidy / steps[0] - 1.0).abs() < 0.005 { tidy } else { steps[0] }, |period| {
                period as f64
            });
        ensure!(
            steps.iter().all(|other| (other / step - 1.0).abs() < 0.1),
            "the rows are not all {} s apart; the records must share one period",
            step / 1e9
        );

        let mut runs = Vec::new();
        for rows in records {
            let (mut held, mut last) = (vec![f64::NAN; inputs.len()], None::<Nanos>);
            for (time, row) in rows {
                let is_whole = row[..held.len()].iter().all(|value| !value.is_nan());
                let samples = last.map_or(i64::MAX, |last| ((time - last) as f64 / step).round() as i64);
                if !is_whole || samples == 0 {
                    continue;
                } else if samples > BRIDGED {
                    runs.push(Run {
                        times: Vec::new(),
                        inputs: vec![Vec::new(); inputs.len()],
                        outputs: vec![Vec::new(); outputs.len()],
                    });
                }
                let Some(run) = runs.last_mut() else { continue };
                for before in (0..if samples > BRIDGED { 1 } else { samples }).rev() {
                    run.times.push(time - before * step as Nanos);
                    for (k, signal) in run.inputs.iter_mut().enumerate() {
                        signal.push(if before == 0 { row[k] } else { held[k] });
                    }
                    for (signal, &y) in run.outputs.iter_mut().zip(&row[held.len()..]) {
                        signal.push(if before == 0 { y } else { f64::NAN });
                    }
                }
                held.copy_from_slice(&row[..inputs.len()]);
                last = Some(*time);
            }
        }
        runs.retain(|run| run.len() >= SHORTEST);
        ensure!(
            runs.iter().map(Run::len).sum::<usize>() >= 3 * SHORTEST,
            "there are too few rows in a row with every input; at least {} are needed",
            3 * SHORTEST
        );
        let spikes = drop_spikes(&mut runs);
        Ok(Self { spikes, inputs, outputs, period: step / SECOND as f64, runs })
    }

    pub fn samples(&self) -> usize {
        self.runs.iter().map(Run::len).sum()
    }

    /// The runs' first parts: a share of each, and at most this many samples in all.
    pub(super) fn beginnings(&self, share: f64, mut samples: usize) -> Vec<Run> {
        let parts = self.runs.iter().map(|run| {
            let length = ((share * run.len() as f64) as usize).min(samples);
            samples -= length;
            run.part(0..length)
        });
        parts.filter(|run| run.len() > 0).collect()
    }

    /// The inputs' recent values must not be able to stand in for each other, or for a constant.
    pub(super) fn check_excitation(&self, order: usize) -> Result<()> {
        let size = self.inputs.len() * order;
        let (mut products, mut sums, mut count) =
            (DMatrix::zeros(size, size), nalgebra::DVector::zeros(size), 0.0);
        for run in &self.runs {
            for k in order..run.len() {
                let recent = nalgebra::DVector::from_fn(size, |j, _| {
                    run.inputs[j / order][k - 1 - j % order] - self.runs[0].inputs[j / order][0]
                });
                products.ger(1.0, &recent, &recent, 1.0);
                (sums, count) = (sums + recent, count + 1.0);
            }
        }
        let covariance = products - &sums * sums.transpose() / count;
        for (k, name) in self.inputs.iter().enumerate() {
            ensure!(
                covariance[(k * order, k * order)] > 0.0,
                "`{name}` never changes, so it does not excite the plant. Use a record in which it makes steps"
            );
        }
        let correlations = covariance
            .map_with_location(|j, k, entry| entry / (covariance[(j, j)] * covariance[(k, k)]).sqrt());
        let is_rich = correlations.iter().all(|entry| entry.is_finite())
            && correlations.symmetric_eigenvalues().min() > 1e-9;
        ensure!(
            is_rich,
            "the inputs move together, or too smoothly, and so do not excite the plant enough for a model of order {order}"
        );
        Ok(())
    }
}

/// A spike leaves both neighbours far behind, and the signal's whole usual range too.
fn drop_spikes(runs: &mut [Run]) -> usize {
    let mut count = 0;
    for run in runs {
        let inputs = run.inputs.len();
        for (number, signal) in run.inputs.iter_mut().chain(&mut run.outputs).enumerate() {
            let mut sorted: Vec<f64> = signal.iter().copied().filter(|value| !value.is_nan()).collect();
            sorted.sort_by(f64::total_cmp);
            let range =
                sorted.get(sorted.len() * 49 / 50).map_or(0.0, |high| high - sorted[sorted.len() / 50]);
            let steps = signal.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|step| !step.is_nan());
            let limit = (SPIKE * median(steps.collect()).unwrap_or(0.0)).max(if number < inputs {
                1.5 * range
            } else {
                0.5 * range
            });
            for k in 1..signal.len().saturating_sub(1) {
                let (up, down) = (signal[k] - signal[k - 1], signal[k] - signal[k + 1]);
                if limit > 0.0 && up * down > 0.0 && up.abs().min(down.abs()) > limit {
                    (signal[k], count) = (if number < inputs { signal[k - 1] } else { f64::NAN }, count + 1);
                }
            }
        }
    }
    count
}
