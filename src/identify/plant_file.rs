//! An identified model as a plant file, and a reconciled series as a table.

use super::reduced::states_of;
use super::{Identified, Series, eiv, reduced};
use crate::ingest::format_time;
use crate::model::{Nanos, format_duration};
use crate::plant_text::plain_name;
use crate::replay::text_cell;
use anyhow::{Result, bail};
use std::collections::BTreeSet;

fn sum(terms: impl Iterator<Item = (f64, String)>, constant: f64) -> String {
    let terms: Vec<String> = terms.map(|(weight, name)| format!("{weight:?} * {name}")).collect();
    format!("{} + {constant:?}", terms.join(" + ")).replace("+ -", "- ")
}

fn rough(number: f64) -> f64 {
    crate::engine::rounded(number, 3)
}

impl Identified {
    pub fn plant_file(&self, series: &Series, name: &str) -> String {
        let columns = || series.inputs.iter().chain(&series.outputs);
        let names = columns().fold(Vec::new(), |mut names, column| {
            names.push(plain_name(column, &names));
            names
        });
        let (inputs, outputs) = names.split_at(series.inputs.len());
        let range = |signal: &[f64]| {
            signal.iter().copied().fold(f64::MIN, f64::max) - signal.iter().copied().fold(f64::MAX, f64::min)
        };
        let ranges = (0..names.len()).map(|k| {
            series
                .runs
                .iter()
                .filter_map(|run| run.inputs.iter().chain(&run.outputs).nth(k))
                .map(|s| range(s))
                .fold(0.0, f64::max)
        });
        let ranges: Vec<f64> = ranges.collect();
        let (body, sigmas): (String, Vec<f64>) = match self {
            Self::Eiv(found) => (
                discrete(found, inputs, &outputs[0]),
                inputs.iter().map(|_| found.input_sigma).chain([found.output_sigma]).collect(),
            ),
            Self::Reduced(found) => {
                let sigmas = ranges[..inputs.len()]
                    .iter()
                    .map(|range| 0.005 * range)
                    .chain(found.outputs.iter().map(|output| output.sigma));
                (continuous(found, inputs, outputs), sigmas.collect())
            }
        };
        let sensors = names.iter().zip(columns()).zip(sigmas.iter().zip(ranges)).map(
            |((name, column), (sigma, range))| {
                let (column, sigma) = (toml::Value::from(column.as_str()), rough(sigma.max(1e-6 * range)));
                format!("\"{name}\" = {{ measures = \"{name}\", sigma = {sigma:?}, column = {column} }}\n")
            },
        );
        let (name, period) = (
            plain_name(name, &[]),
            format_duration(((series.period * 1e3).round() as Nanos).max(1) * 1_000_000),
        );
        format!(
            "# Made by `reconcild identify`. The sigmas are first guesses; `reconcild calibrate` refines them.\n\
             name = \"{name}\"\nperiod = \"{period}\"\n\n{body}\n[sensors]\n{}",
            sensors.collect::<String>()
        )
    }

    pub fn write_series(&self, series: &Series, out: impl std::io::Write) -> Result<()> {
        let Self::Eiv(found) = self else { bail!("--series needs --method eiv") };
        let (mut out, names) = (csv::Writer::from_writer(out), series.inputs.iter().chain(&series.outputs));
        let headers = names.flat_map(|name| {
            ["", ".reconciled", ".residual"].map(|end| text_cell(&format!("{name}{end}")).into_owned())
        });
        out.write_record(std::iter::once("time".into()).chain(headers))?;
        for (read, fitted) in &found.reconciled {
            for (k, &time) in read.times.iter().enumerate() {
                let pairs =
                    read.inputs.iter().chain(&read.outputs).zip(fitted.inputs.iter().chain(&fitted.outputs));
                let cells = pairs.flat_map(|(read, fitted)| {
                    [read[k], fitted[k], read[k] - fitted[k]].map(|number| format!("{number:?}"))
                });
                out.write_record(std::iter::once(format_time(time).to_string()).chain(cells))?;
            }
        }
        Ok(out.flush()?)
    }
}

fn discrete(found: &eiv::Found, inputs: &[String], output: &str) -> String {
    let past_outputs = found.a.iter().zip(1..).map(|(&a, lag)| (a, format!("prev({output}, {lag})")));
    let driven =
        inputs.iter().zip(found.b.chunks(found.order)).zip(&found.delays).flat_map(|((input, b), delay)| {
            b.iter().zip(delay + 1..).map(move |(&b, lag)| (b, format!("prev({input}, {lag})")))
        });
    let variables: String = inputs
        .iter()
        .map(String::as_str)
        .chain([output])
        .map(|name| format!("\"{name}\" = {{}}\n"))
        .collect();
    let (right, sigma) =
        (sum(past_outputs.chain(driven), found.offset), rough((0.3 * found.output_sigma).max(1e-9)));
    format!(
        "[variables]\n{variables}\n[equations]\nmodel = {{ text = \"{output} = {right}\", sigma = {sigma:?} }}\n"
    )
}

/// Each transfer function has its own states, and each output a disturbance that drifts.
fn continuous(found: &reduced::Found, inputs: &[String], outputs: &[String]) -> String {
    let count: usize = found.transfer.iter().map(|transfer| transfer.den.len() - 1).sum();
    let (mut states, mut drives, mut a, mut b) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    let (mut variables, mut equations, mut in_same_row) = (String::new(), String::new(), BTreeSet::new());
    for ((output, facts), transfers) in
        outputs.iter().zip(&found.outputs).zip(found.transfer.chunks(inputs.len()))
    {
        let mut terms = Vec::new();
        for (input, transfer) in inputs.iter().zip(transfers) {
            let drive =
                if transfer.delay == 0 { input.clone() } else { format!("{input}.late{}", transfer.delay) };
            if !drives.contains(&drive) {
                drives.push(drive.clone());
                equations.extend(
                    (transfer.delay > 0)
                        .then(|| format!("\"{drive}\" = \"{drive} = prev({input}, {})\"\n", transfer.delay)),
                );
            }
            let ((own_a, own_b, scale), first) =
                (states_of(&transfer.den.iter().rev().copied().collect::<Vec<_>>()), states.len());
            let through = if transfer.num.len() == transfer.den.len() {
                transfer.num[0] / transfer.den[0]
            } else {
                0.0
            };
            if through != 0.0 {
                terms.push((through, input.clone()));
                in_same_row.insert(input);
            }
            let remainder = transfer
                .num
                .iter()
                .rev()
                .zip(transfer.den[1..].iter().rev())
                .map(|(num, den)| num - through * den);
            for (i, weight) in remainder.enumerate() {
                states.push(format!("{output}.{input}.{i}"));
                terms.push((weight / scale.powi(i as i32), states[first + i].clone()));
                a.push(
                    (0..count)
                        .map(|j| j.checked_sub(first).and_then(|j| own_a.get((i, j)).copied()).unwrap_or(0.0))
                        .collect::<Vec<_>>(),
                );
                b.push((drive.clone(), own_b[i]));
            }
        }
        terms.push((1.0, format!("{output}.disturbance")));
        variables += &format!(
            "\"{output}\" = {{}}\n\"{output}.disturbance\" = {{ drift = {:?} }}\n",
            rough(facts.drift.max(1e-9))
        );
        equations += &format!("\"{output}\" = \"{output} = {}\"\n", sum(terms.into_iter(), facts.offset));
    }
    variables.extend(
        inputs.iter().filter(|input| !drives.contains(input)).map(|input| format!("\"{input}\" = {{}}\n")),
    );
    variables.extend(in_same_row.into_iter().map(|input| format!("\"{input}\" = {{ lag = 0 }}\n")));
    let b: Vec<Vec<f64>> = b
        .iter()
        .map(|(state, weight)| {
            drives.iter().map(|drive| if drive == state { *weight } else { 0.0 }).collect()
        })
        .collect();
    format!(
        "[state_space]\ncontinuous = true\nstates = {states:?}\ninputs = {drives:?}\na = {a:?}\nb = {b:?}\n\n[variables]\n{variables}\n[equations]\n{equations}"
    )
}
