//! Learns a plant's sigmas, and the colour of their noise, from its history.

mod maquin;
mod plateaus;
mod record;
mod reml;
mod residuals;
mod rewrite;
mod spreads;
#[cfg(test)]
mod tests;
mod thinning;

pub use record::{Record, median};

use super::survey::by_name;
use super::text::{counted, write_table};
use crate::engine::{figure, listed};
use crate::model::{self, Model, Origin};
use anyhow::{Result, ensure};
use residuals::Residuals;
use serde::Serialize;
use std::io::{self, Write};

#[derive(Clone, Copy, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// Restricted likelihood: unbiased, and needs no steady state
    Reml,
    /// Maquin, Narasimhan and Ragot's maximum likelihood over steady operating points
    Maquin,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Points {
    /// Find the plateaus
    Several,
    /// The whole record is one steady state
    One,
    /// Assume no steady state
    None,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Covariance {
    Diagonal,
    Full,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Choices {
    #[arg(long, default_value = "reml")]
    pub method: Method,
    /// The steady operating points in the data
    #[arg(long, default_value = "several")]
    pub points: Points,
    /// `full` also estimates correlations, with --method maquin
    #[arg(long, default_value = "diagonal")]
    pub covariance: Covariance,
}

/// For each channel, a factor on its sigma and that factor's relative standard error, if the data
/// say anything about it.
#[derive(Default)]
struct Factors {
    factors: Vec<f64>,
    errors: Vec<Option<f64>>,
    groups: Vec<Vec<usize>>,
    correlations: Vec<(usize, usize, f64)>,
    plateaus: usize,
}

#[derive(Serialize)]
pub struct Calibration {
    plant: String,
    method: Method,
    ticks: usize,
    plateaus: usize,
    spikes: usize,
    #[serde(serialize_with = "by_name")]
    sensors: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    nodes: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    equations: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    drifts: Vec<(String, Learnt)>,
    /// The independent noises that make up the matrix blocks' `q`, each by the first row that it enters.
    #[serde(serialize_with = "by_name")]
    process_noises: Vec<(String, Learnt)>,
    /// Each of those rows' shares of the noises, as they should be.
    #[serde(skip)]
    matrix_rows: Vec<(String, Vec<(u32, f64)>)>,
    #[serde(skip)]
    pub charts: Vec<crate::page::Chart>,
    inseparable: Vec<Vec<String>>,
    correlations: Vec<Correlation>,
    #[serde(serialize_with = "by_name")]
    imbalances: Vec<(String, residuals::Imbalance)>,
}

#[derive(Serialize)]
struct Correlation {
    sensors: [String; 2],
    r: f64,
}

#[derive(Serialize)]
struct Learnt {
    /// For a percent sigma, at the sensor's median reading.
    sigma: f64,
    standard_error: Option<f64>,
    before: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    percent: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    floor: Option<f64>,
    autocorrelation: Option<f64>,
    mean_correction: Option<f64>,
    /// The share of its variance that is not white.
    slow_share: f64,
    #[serde(skip)]
    noise: model::Learnt,
}

impl Calibration {
    /// `progress` is told of each round.
    pub fn new(mut record: Record, choices: Choices, progress: &dyn Fn()) -> Result<Self> {
        let Choices { method, points, covariance } = choices;
        let (layout, is_static) = (record.layout.clone(), record.layout.carried.is_empty());
        ensure!(
            covariance == Covariance::Diagonal || method == Method::Maquin,
            "--covariance full needs --method maquin"
        );
        ensure!(
            is_static || (method == Method::Reml && points != Points::One),
            "a dynamic plant has no steady points; leave out --method and --points"
        );
        let fit = |record: &mut Record| match method {
            Method::Reml => reml::estimate(record, points, progress),
            Method::Maquin => {
                let spikes = record.drop_spikes(&vec![1.0; layout.channels()]);
                Ok((maquin::estimate(record, choices, progress)?, spikes))
            }
        };
        let estimate = |record: &mut Record| match record.sample() {
            Some(mut sample) => fit(&mut sample).map(|(found, _)| {
                let spikes = record.drop_spikes(&found.factors);
                (found, spikes)
            }),
            None => fit(record),
        };
        let (mut found, mut spikes) = estimate(&mut record)?;
        let (model, raw) = (&*layout.model, Residuals::new(&record, &found.factors));
        let (imbalances, uncentred) = (raw.imbalances(), found.factors.clone());
        let mean_corrections: Vec<_> =
            (0..layout.channels()).map(|channel| raw.mean_correction(channel)).collect();
        // A standing error has widened the sigmas of the rows that are likeliest to have it. So they take
        // most of it as their offset, and the sigmas are then learnt without it.
        let mut offsets = vec![(0.0, 0.0); layout.channels()];
        if raw.has_standing_error() {
            offsets = record.centre(&found.factors);
            let (centred, more) = estimate(&mut record)?;
            (found, spikes) = (centred, spikes + more);
        }
        progress();
        let mut residuals = Residuals::new(&record, &found.factors);
        // A filter takes a damped sensor for a precise one.
        if !is_static && (0..model.sensors.len()).any(|channel| residuals.is_coloured(channel)) {
            for factor in &mut found.factors[..model.sensors.len()] {
                *factor = factor.max(1.0);
            }
            residuals = Residuals::new(&record, &found.factors);
        }
        progress();
        record.restore_spikes();
        let mut spreads = spreads::learn(&record, &found.factors)?;
        let name = |channel: usize| match channel.checked_sub(model.sensors.len()) {
            None => model.sensors[channel].tag.clone(),
            Some(probe) => model.equations[layout.probes[probe]].title(),
        };
        let mut all = Self {
            plant: model.name.clone(),
            method,
            ticks: record.ticks.len(),
            plateaus: found.plateaus,
            spikes,
            sensors: Vec::new(),
            nodes: Vec::new(),
            equations: Vec::new(),
            drifts: Vec::new(),
            process_noises: Vec::new(),
            matrix_rows: matrix_rows(&record, &found.factors),
            inseparable: found
                .groups
                .iter()
                .map(|group| group.iter().map(|&channel| name(channel)).collect())
                .collect(),
            correlations: found
                .correlations
                .iter()
                .map(|&(a, b, r)| Correlation { sensors: [name(a), name(b)], r })
                .collect(),
            charts: residuals.charts(),
            imbalances,
        };
        for (channel, &factor) in
            found.factors.iter().enumerate().filter(|(channel, _)| record.is_noisy(*channel))
        {
            let (before, autocorrelation) =
                (record.typical_sigma(channel), residuals.autocorrelation(channel));
            let percent =
                model.sensors.get(channel).map(|sensor| sensor.sigma).filter(|sigma| sigma.share > 0.0);
            // Residuals that follow each other tell less than their number.
            let dependence =
                autocorrelation.map_or(1.0, |r| ((1.0 + r * r) / (1.0 - r * r).max(1e-3)).sqrt());
            let (offset, unplaced) = offsets[channel];
            let widened = (uncentred[channel].powi(2) - factor * factor).max(0.0);
            let noise = model::Learnt {
                offset: offset / factor,
                offset_sigma: (widened * unplaced).sqrt() / factor,
                ..std::mem::take(&mut spreads[channel])
            };
            let learnt = Learnt {
                sigma: before * factor,
                standard_error: found.errors[channel].map(|error| error * dependence * before * factor),
                before,
                percent: percent.map(|sigma| 100.0 * sigma.share * factor),
                floor: percent.map(|sigma| sigma.floor * factor),
                autocorrelation,
                mean_correction: mean_corrections[channel],
                slow_share: autocorrelation.filter(|_| residuals.is_coloured(channel)).unwrap_or(0.0),
                noise,
            };
            match channel.checked_sub(model.sensors.len()).map(|probe| &model.equations[layout.probes[probe]])
            {
                None => all.sensors.push((name(channel), learnt)),
                Some(own) if own.origin == Origin::Balance => all.nodes.push((own.name.clone(), learnt)),
                Some(own) if own.origin == Origin::Drift => all.drifts.push((own.name.clone(), learnt)),
                Some(own) if own.origin == Origin::Matrix => {
                    all.process_noises.push((own.name.clone(), learnt))
                }
                Some(own) => all.equations.push((own.name.clone(), learnt)),
            }
        }
        Ok(all)
    }

    pub fn write(&self, model: &Model, out: &mut impl Write) -> io::Result<()> {
        let (ticks, plateaus, spikes) =
            (counted(self.ticks, "tick"), counted(self.plateaus, "plateau"), counted(self.spikes, "spike"));
        writeln!(out, "{}: {ticks}, {plateaus} used, {spikes} left out\n", model.name)?;
        let kinds = [
            ("", &self.sensors),
            ("node ", &self.nodes),
            ("equation ", &self.equations),
            ("drift of ", &self.drifts),
            ("factor on the noise in ", &self.process_noises),
        ];
        let rows = kinds
            .into_iter()
            .flat_map(|(kind, all)| all.iter().map(move |(name, learnt)| (format!("{kind}{name}"), learnt)));
        let rows = rows.map(|(name, learnt)| {
            let shown = |sigma: f64| {
                learnt.percent.map_or(figure(sigma, 3), |percent| {
                    format!("{}%", figure(percent * sigma / learnt.sigma, 3))
                })
            };
            let [follows, mean] = [learnt.autocorrelation, learnt.mean_correction]
                .map(|number| figure(number.unwrap_or(f64::NAN), 2));
            vec![
                name,
                shown(learnt.before),
                shown(learnt.sigma),
                learnt.standard_error.map_or("unchecked".into(), shown),
                mean,
                follows,
            ]
        });
        write_table(
            out,
            &["", ">was", ">sigma", ">standard error", ">mean correction", ">autocorrelation"],
            &rows.collect::<Vec<_>>(),
        )?;
        for group in &self.inseparable {
            writeln!(out, "\nThe data cannot separate {}, so their proportions are kept.", listed(group))?;
        }
        for Correlation { sensors: [a, b], r } in &self.correlations {
            writeln!(out, "{a} and {b} have a correlation of {r:.2}.")?;
        }
        for (name, imbalance) in &self.imbalances {
            let (size, error) = (figure(imbalance.size, 3), figure(imbalance.standard_error, 2));
            writeln!(out, "`{name}` has a standing imbalance of {size} ± {error}, if no sensor is biased.")?;
        }
        Ok(())
    }
}

fn matrix_rows(record: &Record, factors: &[f64]) -> Vec<(String, Vec<(u32, f64)>)> {
    let factors = &factors[factors.len() - record.shared_noises.len()..];
    let scaled = |&(noise, weight): &(u32, f64)| {
        let place = record.shared_noises.iter().position(|&own| own == noise);
        (noise, weight * place.map_or(1.0, |place| factors[place]))
    };
    let rows = record.plant.equations.iter().filter(|equation| equation.origin == Origin::Matrix);
    rows.map(|equation| (equation.name.clone(), equation.noise.iter().map(scaled).collect())).collect()
}
