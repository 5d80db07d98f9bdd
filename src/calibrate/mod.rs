//! Learns a plant's coefficients and the errors of its sensors and equations, from a healthy record.
//!
//! | Step | Module |
//! |---|---|
//! | Set aside the checks that copied and calculated tags close | `calculated` |
//! | Fit the constants and tables that ask for it | `coefficients` |
//! | Leave out the spells in which a row stood apart | `steps` |
//! | Take off the standing errors, and name the likely faults | `standing` |
//! | Estimate the sigmas of the noise | `reml`, or `maquin` |
//! | Look for what the residuals follow | `residuals`, `patterns` |
//! | Learn how the spreads follow the conditions | `curves` |
//! | Learn how far a healthy plant's means may be off | `spreads` |
//! | Try the new file on a part that was held aside | `trial` |

mod amend;
mod calculated;
mod coefficients;
mod curves;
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
mod steps;
#[cfg(test)]
mod tests;
mod text;
mod thinning;
mod trial;

pub use amend::amend;
pub use record::Record;
pub use trial::Trial;

use crate::check::by_name;
use crate::model::{Coefficient, Origin, RowId, Source};
use anyhow::{Result, ensure};
use calculated::ExactRelation;
use coefficients::FittedCoefficient;
use learnt::{Learnt, LikelyFault};
use residuals::Residuals;
use serde::Serialize;
use standing::StandingErrors;

/// Once the sigmas are learnt, a tick counts as if no normalized correction in it were larger.
const CLIP: f64 = 6.0;
/// While the spreads' curves and the steps are looked for, it counts as if none were larger than this.
const WIDE_CLIP: f64 = 20.0;
const MOST_STEPS: usize = 8;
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
    coefficients_converged: bool,
    /// The same, as the plant file has them.
    #[serde(skip)]
    fitted: Vec<Coefficient>,
    /// Whether only some sensors were learnt.
    #[serde(skip)]
    is_partial: bool,
    /// The exact equations that have one of them, each by its key in `[alarms.learnt_equations]`.
    #[serde(skip)]
    exact_equations: Vec<(String, crate::model::Learnt)>,
    #[serde(serialize_with = "by_name")]
    sensors: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    nodes: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    equations: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    drifts: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    rates: Vec<(String, Learnt)>,
    #[serde(serialize_with = "by_name")]
    delays: Vec<(String, Learnt)>,
    /// The independent noises that make up the matrix blocks' `q`, each by the first row that it enters.
    #[serde(serialize_with = "by_name")]
    process_noises: Vec<(String, Learnt)>,
    /// Each of those rows' shares of the noises, as they should be.
    #[serde(skip)]
    matrix_rows: Vec<(String, Vec<(u32, f64)>)>,
    calculated: Vec<ExactRelation>,
    /// For each row whose spread follows the conditions, that in words.
    #[serde(serialize_with = "by_name")]
    spreads_follow: Vec<(String, Vec<String>)>,
    /// The sensors' tags, by which the curves name them.
    #[serde(skip)]
    tags: Vec<String>,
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
            record.only.is_empty() || self.method == Method::Reml,
            "--only does not go with --method maquin"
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
        record.note_least_factors();
        let (calculated, ranges) = (calculated::find(&record), record.ranges());
        for relation in &calculated {
            record.set_aside(relation.row.0);
        }
        ensure_something_is_checked(&record, &calculated)?;
        record.take_off_fixed_offsets();
        let mut coefficients = coefficients::fit(&mut record, source, progress)?;
        let steps = leave_out_steps(&mut record, choices, progress);
        if !steps.is_empty() && !choices.accept_offsets {
            coefficients = coefficients::fit(&mut record, source, progress)?;
        }
        let (layout, stated) = (record.layout.clone(), vec![1.0; record.layout.channels()]);
        let mut spikes = record.drop_spikes(&stated);
        let ranges = record
            .ranges()
            .into_iter()
            .zip(ranges)
            .map(|(without_spikes, of_copy)| without_spikes.or(of_copy));
        let ranges: Vec<_> = ranges.collect();

        let as_read = Residuals::new(&record, &stated, f64::INFINITY);
        let mut standing = StandingErrors::new(&record, &as_read);
        let imbalances = std::mem::take(&mut standing.imbalances);
        let mean_corrections: Vec<_> = layout.all_rows().map(|row| as_read.mean_correction(row.0)).collect();
        let absorbed = standing.absorbed(&record, &as_read, &coefficients.rows);
        drop(as_read);
        for (copy, original) in calculated.iter().filter_map(ExactRelation::copy_and_original) {
            let size = standing.offsets[original].size * record.typical_sigma(original.0)
                / record.sigma(copy.0, record.typical_reading(original.0));
            standing.offsets[copy] = standing::Offset { size, ..standing.offsets[original] };
        }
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
        for (copy, original) in calculated.iter().filter_map(ExactRelation::copy_and_original) {
            (found.factors[copy.0], found.errors[copy.0]) =
                (found.factors[original.0], found.errors[original.0]);
        }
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
            is_partial: !record.only.is_empty(),
            exact_equations: Vec::new(),
            sensors: Vec::new(),
            nodes: Vec::new(),
            equations: Vec::new(),
            drifts: Vec::new(),
            rates: Vec::new(),
            delays: Vec::new(),
            process_noises: Vec::new(),
            matrix_rows: matrix_rows(&record, &found.factors),
            inseparable: named(&found.groups, &name),
            correlations: found.correlations.iter().map(correlation).collect(),
            calculated,
            spreads_follow: Vec::new(),
            tags: record.plant.sensors.iter().map(|sensor| sensor.tag.clone()).collect(),
            coefficients_converged: coefficients.has_converged,
            imbalances,
            implausible,
            patterns: patterns::find(&record, &residuals, &found.factors),
            likely_faults: steps.into_iter().chain(standing.likely_faults.iter().map(likely_fault)).collect(),
        };

        record.restore_spikes();
        let curves =
            curves::learn(&record, &Residuals::new(&record, &found.factors, WIDE_CLIP), &found.factors);
        progress();
        let mut spreads = spreads::learn(&record, &found.factors, &curves)?;
        for (row, sigma) in absorbed {
            spreads[row.0].absorbed = sigma;
            if let Some(equation) = layout.equation(row)
                && !record.is_noisy(row.0)
            {
                let errors = crate::model::Learnt { absorbed: sigma, ..Default::default() };
                all.exact_equations.push((equation.key(), errors));
            }
        }
        let rows = layout.all_rows().zip(spreads.into_iter().zip(curves));
        for (row, (mut errors, follows)) in
            rows.filter(|(row, _)| record.is_noisy(row.0) && !record.is_fixed(row.0))
        {
            if !follows.is_empty() {
                let in_words = follows.iter().map(|curve| curves::describe(&record.plant, curve));
                all.spreads_follow.push((name(row.0), in_words.collect()));
            }
            errors.follows = follows;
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
                Origin::Rate | Origin::Stage(_) => &mut all.rates,
                Origin::Delay => &mut all.delays,
                Origin::Matrix => &mut all.process_noises,
                Origin::Text | Origin::Component | Origin::Shut => &mut all.equations,
            };
            list.push((equation.name.clone(), learnt));
        }
        Ok(all)
    }
}

fn ensure_something_is_checked(record: &Record, calculated: &[ExactRelation]) -> Result<()> {
    let Some(first) = calculated.first() else { return Ok(()) };
    let residuals = Residuals::new(record, &vec![1.0; record.layout.channels()], CLIP);
    ensure!(
        residuals.samples.iter().any(|samples| !samples.is_empty()),
        "{}. A copied or calculated tag checks nothing, and no other reading is checked, so there is nothing to learn \
         from; use tags that come from meters of their own",
        first.sentence()
    );
    Ok(())
}

/// Takes each step's first suspect out of its spell for good, unless it is to be learnt as normal.
fn leave_out_steps(record: &mut Record, choices: Choices, progress: &dyn Fn()) -> Vec<LikelyFault> {
    let (stated, mut faults) = (vec![1.0; record.layout.channels()], Vec::new());
    for _ in 0..if choices.accept_offsets { 1 } else { MOST_STEPS } {
        progress();
        let Some(step) = steps::find(record, &Residuals::new(record, &stated, WIDE_CLIP)) else { break };
        let Some(first) = step.suspects.first() else { break };
        faults.push(LikelyFault::of_step(record, &step, choices.accept_offsets));
        if !choices.accept_offsets {
            for tick in record.ticks.iter_mut().take(step.places.end).skip(step.places.start) {
                tick.readings[first.row.0] = f64::NAN;
            }
        }
    }
    faults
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
