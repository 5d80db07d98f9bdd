//! Learns a plant's dynamics from its history.

mod banded;
mod eiv;
mod fir;
mod plant_file;
mod reduced;
mod series;
#[cfg(test)]
mod tests;

pub use series::{Run, Series};

use crate::engine::figure;
use crate::page::{Chart, Line, Plots};
use crate::statistics::median;
use anyhow::{Result, ensure};
use serde::Serialize;
use std::io::{self, Write};

/// The last quarter of each run is held aside to judge the fit.
const TRAINED_ON: f64 = 0.75;
/// Orders and dead times are compared on at most this many samples.
const TRIAL_SAMPLES: usize = 4_000;
const HIGHEST_SUGGESTED: usize = 3;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Method {
    /// A discrete model, with noise on inputs and output alike
    Eiv,
    /// A continuous model of low order, by output error
    Reduced,
}

#[derive(Clone, clap::Args)]
pub struct Choices {
    #[arg(long, default_value = "reduced")]
    pub method: Method,
    /// The model's order [default: suggested]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=8))]
    pub order: Option<u8>,
    /// The dead time in samples, beyond the one that any response takes [default: suggested]
    #[arg(long, alias = "dead-time", value_parser = clap::value_parser!(u16).range(..990))]
    pub delay: Option<u16>,
    /// The signals are deviations from rest, so fit no constant
    #[arg(long)]
    pub no_offset: bool,
    /// eiv: the noise on the inputs; only its ratio to the output's matters
    #[arg(long, default_value_t = 1.0, value_name = "SIGMA")]
    pub input_sigma: f64,
    /// eiv: the noise on the output
    #[arg(long, default_value_t = 1.0, value_name = "SIGMA")]
    pub output_sigma: f64,
    /// eiv: the weight on the inputs' changes; it smooths them, and biases the model
    #[arg(long, default_value_t = 0.0, value_name = "ALPHA")]
    pub smoothing: f64,
    /// reduced: the length of the filter that absorbs neglected dynamics; 0 for plain output error
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=1000))]
    pub taps: u16,
    /// reduced: how many of that filter's moments are held at zero
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=8))]
    pub moments: u8,
    /// reduced: the frequency at which they are, in rad/s
    #[arg(long, default_value_t = 0.0, value_name = "RAD_S")]
    pub frequency: f64,
}

#[derive(Serialize)]
#[serde(tag = "method", rename_all = "lowercase")]
pub enum Identified {
    Eiv(eiv::Found),
    Reduced(reduced::Found),
}

impl Identified {
    pub fn new(series: &Series, choices: &Choices, progress: &dyn Fn()) -> Result<Self> {
        let is_usable = |number: f64| (0.0..1e50).contains(&number);
        ensure!(
            [choices.input_sigma, choices.output_sigma, choices.smoothing, choices.frequency]
                .into_iter()
                .all(is_usable)
                && choices.output_sigma > 0.0,
            "sigmas, smoothing and frequency cannot be negative, nor the output's sigma zero"
        );
        series.check_excitation(choices.order.map_or(1, usize::from))?;
        Ok(match choices.method {
            Method::Eiv => Self::Eiv(eiv::identify(series, choices, progress)?),
            Method::Reduced => Self::Reduced(reduced::identify(series, choices, progress)?),
        })
    }

    /// Each output of each run, beside a free run of the model that was fitted without the data held aside.
    pub fn plots(&self, series: &Series) -> Result<Plots> {
        let free_runs: Vec<&Vec<Vec<f64>>> = match self {
            Self::Eiv(found) => vec![&found.free_runs],
            Self::Reduced(found) => found.outputs.iter().map(|output| &output.free_runs).collect(),
        };
        let mut charts = Vec::new();
        for (output, free_runs) in free_runs.into_iter().enumerate() {
            for (number, (run, modelled)) in series.runs.iter().zip(free_runs).enumerate() {
                let (measured, held_aside) = (&run.outputs[output], first_held_aside(run));
                let errors = measured.iter().zip(modelled).take(held_aside).map(|(a, b)| (a - b).abs());
                let sigma =
                    1.4826 * median(errors.filter(|error| !error.is_nan()).collect()).unwrap_or(f64::NAN);
                let limit = |side: f64| modelled.iter().map(|value| value + side * 3.0 * sigma).collect();
                let fit =
                    fit_percent(measured.iter().copied().zip(modelled.iter().copied()).skip(held_aside));
                charts.push(Chart {
                    title: format!("{}, run {} of {}", series.outputs[output], number + 1, series.runs.len()),
                    note: format!(
                        "The model runs on the inputs alone, and was fitted without the data held aside. Its fit there {}. \
                         The limits are 3 sigmas of its error before that.",
                        fit_in_words(fit)
                    ),
                    times: run.times.clone(),
                    lines: vec![Line::new("measured", measured.clone()), Line::new("free run", modelled.clone())],
                    limits: Some([limit(-1.0), limit(1.0)]),
                    held_aside_from: run.times.get(held_aside).copied(),
                });
            }
        }
        let mut figures = Vec::new();
        self.write(series, &mut figures)?;
        Ok(Plots { title: "The model beside the data".into(), figures: String::from_utf8(figures)?, charts })
    }

    pub fn write(&self, series: &Series, out: &mut impl Write) -> io::Result<()> {
        let list =
            |numbers: &[f64]| numbers.iter().map(|&number| figure(number, 4)).collect::<Vec<_>>().join(", ");
        writeln!(
            out,
            "{} samples, {} s apart; {} spikes left out",
            series.samples(),
            figure(series.period, 3),
            series.spikes
        )?;
        match self {
            Self::Eiv(found) => {
                let (order, delay, errors) = (found.order, found.delay, &found.standard_errors);
                writeln!(out, "\nOrder {order}, first response after {} samples", delay + 1)?;
                writeln!(
                    out,
                    "  y(k) = Σ a(i) y(k-i) + Σ b(i) x(k-{delay}-i) + {}",
                    figure(found.offset, 4)
                )?;
                writeln!(
                    out,
                    "  a: {}  (± {})\n  b: {}  (± {})",
                    list(&found.a),
                    list(&errors.a),
                    list(&found.b),
                    list(&errors.b)
                )?;
                writeln!(
                    out,
                    "  gain: {}\n  The fit on data held aside {}.",
                    list(&found.gains),
                    fit_in_words(found.fit)
                )
            }
            Self::Reduced(found) => found.outputs.iter().try_for_each(|output| {
                let dead_time = figure(output.delay as f64 * series.period, 3);
                writeln!(
                    out,
                    "\n{}: order {}, dead time {dead_time} s; the fit on data held aside {}",
                    output.name,
                    output.order,
                    fit_in_words(output.fit)
                )?;
                found.transfer.iter().filter(|transfer| transfer.output == output.name).try_for_each(
                    |transfer| {
                        writeln!(
                            out,
                            "  from {}: gain {}, [{}] / [{}] in falling powers of s",
                            transfer.input,
                            figure(transfer.gain, 4),
                            list(&transfer.num),
                            list(&transfer.den)
                        )
                    },
                )
            }),
        }
    }
}

fn first_held_aside(run: &Run) -> usize {
    (TRAINED_ON * run.len() as f64) as usize
}

fn fit_in_words(fit: Option<f64>) -> String {
    fit.map_or("cannot be judged".into(), |fit| format!("is {fit:.0}%"))
}

/// 100% less the error's size as a share of the output's own spread, over `(measured, modelled)`.
fn fit_percent(pairs: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let pairs: Vec<(f64, f64)> = pairs.filter(|pair| !pair.0.is_nan()).collect();
    let mean = pairs.iter().map(|pair| pair.0).sum::<f64>() / pairs.len() as f64;
    let (missed, variation) = pairs
        .iter()
        .fold((0.0, 0.0), |sums, (y, model)| (sums.0 + (y - model).powi(2), sums.1 + (y - mean).powi(2)));
    Some(100.0 * (1.0 - (missed / variation).sqrt())).filter(|fit| *fit > -1e3)
}

const UNEXCITED: &str = "the input does not excite the plant: its changes explain none of the output. Use a record in which it makes steps that are large beside the noise";
