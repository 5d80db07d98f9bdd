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
use crate::statistics::{mean, median, root_mean_square};
use crate::text::counted;
use anyhow::{Result, ensure};
use serde::Serialize;
use std::io::{self, Write};

/// The last quarter of each run is held aside to judge the fit.
const TRAINED_ON: f64 = 0.75;
/// Orders and dead times are compared on at most this many samples.
const TRIAL_SAMPLES: usize = 4_000;
const HIGHEST_SUGGESTED: usize = 3;
/// A fit below this percentage is bad, and none is given as lower than the second.
const BAD_FIT: f64 = 30.0;
const WORST_FIT: f64 = -1e3;

/// A dead time in samples, beyond the one that a response usually takes.
type Delay = isize;
/// That of an output that answers in the same row as its input.
const SAME_ROW: Delay = -1;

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
    /// Every input's dead time in samples, beyond the one that a response takes [default: suggested for each]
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
    Eiv(Box<eiv::Found>),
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
            Method::Eiv => Self::Eiv(eiv::identify(series, choices, progress)?.into()),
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
                let pairs = || measured.iter().copied().zip(modelled.iter().copied());
                let fit = fit_percent(pairs().skip(held_aside), &series.runs, output);
                let title =
                    format!("{}, run {} of {}", series.outputs[output], number + 1, series.runs.len());
                let blank = Chart {
                    times: run.times.clone(),
                    held_aside_from: run.times.get(held_aside).copied(),
                    ..Chart::default()
                };
                let limits = |about: &[f64]| {
                    Some([-3.0, 3.0].map(|sigmas| about.iter().map(|value| value + sigmas * sigma).collect()))
                };
                charts.push(Chart {
                    title: title.clone(),
                    note: format!(
                        "The model runs on the inputs alone, and was fitted without the data held aside. Its fit there {}. \
                         The limits are 3 sigmas of its error before that.",
                        fit_in_words(fit)
                    ),
                    lines: vec![Line::new("measured", measured.clone()), Line::new("free run", modelled.clone())],
                    limits: limits(modelled),
                    ..blank.clone()
                });
                charts.push(Chart {
                    title: format!("{title}: residuals"),
                    note: "The measured output less the free run. A good model leaves noise with no pattern."
                        .into(),
                    lines: vec![Line::new(
                        "residual",
                        pairs().map(|(measured, modelled)| measured - modelled).collect(),
                    )],
                    limits: limits(&vec![0.0; run.len()]),
                    ..blank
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
                let (delay, errors) = (found.delay, &found.standard_errors);
                let first_response = |delay: Delay| match delay {
                    SAME_ROW => "in the same row".into(),
                    _ => format!("after {}", counted(delay as usize + 1, "sample")),
                };
                writeln!(out, "\nOrder {}, first response {}", found.order, first_response(delay))?;
                writeln!(out, "  y(k) = Σ a(i) y(k-i) + Σ b(i) x(k-d-i) + {}", figure(found.offset, 4))?;
                for (input, &delay) in series.inputs.iter().zip(&found.delays) {
                    writeln!(out, "  to {input} {}, so d = {delay}", first_response(delay))?;
                }
                if let Some(samples) = found.restarted_every.filter(|&samples| samples < series.samples()) {
                    writeln!(
                        out,
                        "  It is unstable in open loop, so its free run starts anew every {samples} samples."
                    )?;
                }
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
                let advice = if output.fit.is_some_and(|fit| fit < BAD_FIT) {
                    "; if a controller was running, try --method eiv"
                } else {
                    ""
                };
                writeln!(
                    out,
                    "\n{}: order {}, dead time {dead_time} s; the fit on data held aside {}{advice}",
                    output.name,
                    output.order,
                    fit_in_words(output.fit)
                )?;
                found.transfer.iter().filter(|transfer| transfer.output == output.name).try_for_each(
                    |transfer| {
                        let timing = match transfer.delay {
                            _ if transfer.num.len() == transfer.den.len() => ", in the same row".into(),
                            delay if delay > output.delay => {
                                format!(", dead time {} s", figure(transfer.dead_time, 3))
                            }
                            _ => String::new(),
                        };
                        writeln!(
                            out,
                            "  from {}: gain {}{timing}, [{}] / [{}] in falling powers of s",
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
    match fit {
        None => "cannot be judged".into(),
        Some(fit) if fit < 0.0 => "is bad, and worse than a constant's".into(),
        Some(fit) if fit < BAD_FIT => format!("is bad, at {fit:.0}%"),
        Some(fit) => format!("is {fit:.0}%"),
    }
}

/// 100% less the error's size as a share of an output's spread, over `(measured, modelled)`. The spread in all the `runs`
/// counts if that is larger, as the end of a step test holds nothing but noise.
fn fit_percent(pairs: impl Iterator<Item = (f64, f64)>, runs: &[Run], output: usize) -> Option<f64> {
    let spread = |values: &[f64]| {
        let mean = mean(values.iter().copied())?;
        root_mean_square(&values.iter().map(|value| value - mean).collect::<Vec<_>>())
    };
    let (measured, errors): (Vec<f64>, Vec<f64>) = pairs
        .filter(|(measured, _)| !measured.is_nan())
        .map(|(measured, modelled)| (measured, measured - modelled))
        .unzip();
    let all: Vec<f64> =
        runs.iter().flat_map(|run| &run.outputs[output]).copied().filter(|value| !value.is_nan()).collect();
    let spread = Some(spread(&measured)?.max(spread(&all)?)).filter(|&spread| spread > 0.0)?;
    Some((100.0 * (1.0 - root_mean_square(&errors)? / spread)).max(WORST_FIT))
}

const UNEXCITED: &str = "the input does not excite the plant: its changes explain none of the output. Use a record in which it makes steps that are large beside the noise";
