//! Learns a plant's coefficients and the errors of its sensors and equations, from a healthy record.
//!
//! | Step | Module |
//! |---|---|
//! | Fit the constants and tables that ask for it | `coefficients` |
//! | Take off the standing errors, and name the likely faults | `standing` |
//! | Estimate the sigmas of the noise | `reml`, or `maquin` |
//! | Look for what the residuals follow | `residuals`, `patterns` |
//! | Learn how far a healthy plant's means may be off | `spreads` |

mod coefficients;
mod filtering;
mod learnt;
mod maquin;
mod patterns;
mod plateaus;
mod plots;
mod record;
mod reml;
mod residuals;
mod rewrite;
mod spikes;
mod spreads;
mod standing;
#[cfg(test)]
mod tests;
mod text;
mod thinning;

pub use plots::TrialRun;
pub use record::{Record, median};
pub use residuals::root_mean_square;

use crate::check::by_name;
use crate::model::{Coefficient, Origin, RowId, Source};
use anyhow::{Result, ensure};
use coefficients::FittedCoefficient;
use learnt::{Learnt, LikelyFault};
use residuals::Residuals;
use serde::Serialize;
use standing::StandingErrors;

/// Once the sigmas are learnt, a tick counts as if no normalized correction in it were larger.
const CLIP: f64 = 6.0;
/// No percent sigma is raised beyond this share of the reading.
const MOST_SHARE: f64 = 0.2;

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
    /// Learn a standing imbalance as normal, even if it is far beyond the stated sigmas
    #[arg(long)]
    pub accept_offsets: bool,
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
    /// How strongly the log variances were pulled towards the file's.
    pull: Option<f64>,
}

#[derive(Serialize)]
pub struct Calibration {
    plant: String,
    method: Method,
    ticks: usize,
    plateaus: usize,
    spikes: usize,
    #[serde(serialize_with = "by_name")]
    coefficients: Vec<(String, FittedCoefficient)>,
    inseparable_coefficients: Vec<Vec<String>>,
    /// The same, as the plant file has them.
    #[serde(skip)]
    fitted: Vec<Coefficient>,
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
    charts: Vec<crate::page::Chart>,
    inseparable: Vec<Vec<String>>,
    correlations: Vec<Correlation>,
    #[serde(serialize_with = "by_name")]
    imbalances: Vec<(String, standing::Imbalance)>,
    patterns: Vec<patterns::Pattern>,
    /// The sensors whose percent sigma was held down.
    implausible: Vec<String>,
    likely_faults: Vec<LikelyFault>,
}

#[derive(Serialize)]
struct Correlation {
    sensors: [String; 2],
    r: f64,
}

impl Factors {
    /// Returns the sensors that would have had more than a working meter can.
    fn cap_percentages(&mut self, record: &Record) -> Vec<String> {
        let mut capped = Vec::new();
        for (sensor, factor) in record.plant.sensors.iter().zip(&mut self.factors) {
            let most = (MOST_SHARE / sensor.sigma.share).max(1.0);
            if *factor > most {
                *factor = most;
                capped.push(sensor.tag.clone());
            }
        }
        capped
    }
}

impl Choices {
    fn check(self, record: &Record) -> Result<()> {
        ensure!(
            self.covariance == Covariance::Diagonal || self.method == Method::Maquin,
            "--covariance full needs --method maquin"
        );
        ensure!(
            record.layout.carried.is_empty() || (self.method == Method::Reml && self.points != Points::One),
            "a dynamic plant has no steady points; leave out --method and --points"
        );
        Ok(())
    }
}

impl Calibration {
    /// `source` is the record's plant file. `progress` is told of each round.
    pub fn new(mut record: Record, source: &Source, choices: Choices, progress: &dyn Fn()) -> Result<Self> {
        choices.check(&record)?;
        let coefficients = coefficients::fit(&mut record, source, progress)?;
        let (layout, stated) = (record.layout.clone(), vec![1.0; record.layout.channels()]);
        let mut spikes = record.drop_spikes(&stated);
        let ranges = record.ranges();

        let as_read = Residuals::new(&record, &stated, f64::INFINITY);
        let mut standing = StandingErrors::new(&record, &as_read);
        let imbalances = std::mem::take(&mut standing.imbalances);
        let mean_corrections: Vec<_> = layout.all_rows().map(|row| as_read.mean_correction(row.0)).collect();
        let mean_differences: Vec<_> = layout.all_rows().map(|row| as_read.mean_difference(row.0)).collect();
        drop(as_read);
        record.take_off(&standing.offsets.iter().map(|offset| offset.size).collect::<Vec<_>>());
        if choices.accept_offsets {
            standing.accept(&record);
        }

        let mut sample = record.sample()?;
        let mut found = match choices.method {
            Method::Reml => {
                let (found, more) = reml::estimate(&mut sample, choices.points, progress)?;
                spikes += more;
                found
            }
            Method::Maquin => maquin::estimate(&sample, choices, progress)?,
        };
        let implausible = found.cap_percentages(&record);
        let mut residuals = Residuals::new(&record, &found.factors, CLIP);
        // A filter takes a damped sensor for a precise one.
        let sensors = record.plant.sensors.len();
        if !layout.carried.is_empty() && (0..sensors).any(|channel| residuals.is_coloured(channel)) {
            for factor in &mut found.factors[..sensors] {
                *factor = factor.max(1.0);
            }
            residuals = Residuals::new(&record, &found.factors, CLIP);
        }
        progress();

        let name = |channel: usize| match layout.equation(RowId(channel)) {
            Some(equation) => equation.title(),
            None => layout.model.sensors[channel].tag.clone(),
        };
        let fitted = record.plant.coefficients.clone();
        let named = |groups: &[Vec<usize>], name: &dyn Fn(usize) -> String| {
            groups.iter().map(|group| group.iter().map(|&member| name(member)).collect()).collect()
        };
        let correlation = |&(a, b, r): &(usize, usize, f64)| Correlation { sensors: [name(a), name(b)], r };
        let likely_fault = |suspects: &Vec<_>| LikelyFault::new(&record, suspects, choices.accept_offsets);
        let mut all = Self {
            plant: record.plant.name.clone(),
            method: choices.method,
            ticks: record.ticks.len(),
            plateaus: found.plateaus,
            spikes,
            coefficients: fitted.iter().map(Coefficient::title).zip(coefficients.fitted).collect(),
            inseparable_coefficients: named(&coefficients.inseparable, &|place| fitted[place].title()),
            fitted,
            sensors: Vec::new(),
            nodes: Vec::new(),
            equations: Vec::new(),
            drifts: Vec::new(),
            process_noises: Vec::new(),
            matrix_rows: matrix_rows(&record, &found.factors),
            inseparable: named(&found.groups, &name),
            correlations: found.correlations.iter().map(correlation).collect(),
            charts: plots::differences(&record, &residuals, &mean_differences),
            imbalances,
            implausible,
            patterns: patterns::find(&record, &residuals, &found.factors),
            likely_faults: standing.likely_faults.iter().map(likely_fault).collect(),
        };

        record.restore_spikes();
        let spreads = spreads::learn(&record, &found.factors)?;
        for (row, mut errors) in layout.all_rows().zip(spreads).filter(|(row, _)| record.is_noisy(row.0)) {
            errors.range = ranges.get(row.0).copied().flatten();
            let mut learnt = Learnt::new(&record, row, &found, &residuals, errors);
            learnt.set_offset(&record, row, standing.offsets[row]);
            learnt.mean_correction = mean_corrections[row.0];
            let Some(equation) = layout.equation(row) else {
                all.sensors.push((name(row.0), learnt));
                continue;
            };
            let list = match equation.origin {
                Origin::Balance => &mut all.nodes,
                Origin::Drift => &mut all.drifts,
                Origin::Matrix => &mut all.process_noises,
                Origin::Text | Origin::Component | Origin::Shut => &mut all.equations,
            };
            list.push((equation.name.clone(), learnt));
        }
        Ok(all)
    }
}

fn matrix_rows(record: &Record, factors: &[f64]) -> Vec<(String, Vec<(u32, f64)>)> {
    let factors = &factors[factors.len() - record.shared_noises.len()..];
    let scaled = |&(noise, weight): &(u32, f64)| {
        let place = record.shared_noises.iter().position(|&shared| shared == noise);
        (noise, weight * place.map_or(1.0, |place| factors[place]))
    };
    let rows = record.plant.equations.iter().filter(|equation| equation.origin == Origin::Matrix);
    rows.map(|equation| (equation.name.clone(), equation.noise.iter().map(scaled).collect())).collect()
}
