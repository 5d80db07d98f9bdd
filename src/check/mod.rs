//! What a plant's sensors can and cannot tell, before any data flows.

mod advice;
mod algebra;
mod dry_run;
mod dynamics;
mod euler;
mod live;
mod mistakes;
mod periods;
mod shares;
#[cfg(test)]
mod tests;
mod text;

use crate::diagnose::{NINE_IN_TEN, limit};
use crate::engine::Status;
use crate::estimate::Failure;
use crate::model::{Model, Scratch, Sigma};
use algebra::{Algebra, Relation};
use dry_run::DryRun;
pub use live::PlantShares;
use periods::PeriodFacts;
use serde::Serialize;
use shares::Shares;

#[derive(Serialize)]
pub struct PlantCheck {
    plant: String,
    #[serde(serialize_with = "by_name")]
    variables: Vec<(String, VariableFacts)>,
    #[serde(serialize_with = "by_name")]
    sensors: Vec<(String, SensorFacts)>,
    redundancy: Vec<Relation>,
    known_combinations: Vec<Relation>,
    indistinguishable: Vec<Vec<String>>,
    advice: advice::Advice,
    dynamics: Option<dynamics::Dynamics>,
    #[serde(serialize_with = "by_name")]
    kpis: Vec<(String, PeriodFacts)>,
    /// The sensors that take no part in a tick, and so in nothing here but the KPIs.
    samples: Vec<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct VariableFacts {
    status: &'static str,
    sigma: f64,
    deduction: Option<Relation>,
    shares: Shares,
}

#[derive(Serialize)]
struct SensorFacts {
    sigma: f64,
    checked: bool,
    critical: bool,
    #[serde(rename = "goes_dark")]
    lost_without: Vec<String>,
    detectable_bias: Option<f64>,
}

/// A JSON object in the plant file's order.
pub fn by_name<S: serde::Serializer>(pairs: &[(String, impl Serialize)], out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(pairs.iter().map(|(name, facts)| (name, facts)))
}

/// The tangent of a plant at rest at `values`. Each sensor's sigma is that of its whole error there, and is infinite
/// if it is `absent`.
fn linear_plant(plant: &Model, values: &[f64], absent: &[usize]) -> Result<Model, String> {
    let mut model =
        plant.linearised(values).map_err(|title| format!("{title} has no derivative at these values"))?;
    for sensor in &mut model.sensors {
        let reading = sensor.form.value(|term| values[term.variable as usize], &mut Scratch::default());
        let floor = if sensor.is_signal { f64::INFINITY } else { sensor.whole_sigma(reading) };
        sensor.sigma = Sigma { share: 0.0, floor };
        sensor.accuracy = sensor.accuracy.map(|accuracy| Sigma { share: 0.0, floor: accuracy.at(reading) });
        // A dry run has no readings that could be outside the calibrated range.
        sensor.learnt.iter_mut().for_each(|learnt| learnt.range = None);
    }
    for &sensor in absent {
        model.sensors[sensor].sigma.floor = f64::INFINITY;
    }
    Ok(model)
}

/// Samples take no part in a tick. Returns their tags.
fn leave_out_samples(model: &mut Model) -> Vec<String> {
    let mut tags = Vec::new();
    for sensor in model.sensors.iter_mut().filter(|sensor| sensor.sampling.is_some()) {
        sensor.sigma.floor = f64::INFINITY;
        tags.push(sensor.tag.clone());
    }
    tags
}

impl PlantCheck {
    /// Studies `plant` at rest at `values`, without the sensors that are `absent`. It calls `begin` with each
    /// step that may take long.
    pub fn new(
        plant: &Model,
        values: &[f64],
        absent: &[usize],
        begin: &dyn Fn(&str),
    ) -> Result<Self, String> {
        let mut model = linear_plant(plant, values, absent)?;
        let kpis = periods::of_kpis(&model, values).map_err(|failure| failure.describe(plant))?;
        let samples = leave_out_samples(&mut model);
        let mut check = Self {
            kpis,
            samples,
            ..Self::of_linear(&model, begin).map_err(|failure| failure.describe(plant))?
        };
        check.variables.truncate(plant.shown_variables());
        check.warnings = [mistakes::likely(plant), euler::warnings(plant, &model)].concat();
        Ok(check)
    }

    fn of_linear(model: &Model, begin: &dyn Fn(&str)) -> Result<Self, Failure> {
        begin("running the filter until its sigmas settle");
        let dry_run = DryRun::new(model)?;
        begin("writing out the balances, and sharing out the variances");
        let (gain, algebra) = (&dry_run.settled.gain, Algebra::new(&dry_run)?);
        let name = |variable: usize| model.variables[variable].name.clone();
        let (statuses, sigmas) = (Status::of_all(model, gain), dry_run.true_sigmas()?);
        let variables =
            statuses.iter().zip(dry_run.shares(&sigmas)).enumerate().map(|(number, (&status, shares))| {
                let deduction = (status == Status::Deduced).then(|| algebra.deduction(number)).flatten();
                (
                    name(number),
                    VariableFacts { status: status.name(), sigma: sigmas[number], deduction, shares },
                )
            });
        let variables = variables.collect();
        begin("trying the plant without each sensor");
        let lost_without =
            if dry_run.is_dynamic() { dry_run.lost_over_time()? } else { algebra.lost_without() };
        let tested = gain.score_sigmas.iter().filter(|&&sigma| sigma > 0.0).count();
        let reach = limit(model.diagnosis.alpha, tested) + NINE_IN_TEN;
        let sensors = model.sensors.iter().enumerate().filter(|(number, _)| gain.uses[*number]).map(
            |(number, sensor)| {
                let checked = gain.score_sigmas[number] > 0.0;
                let facts = SensorFacts {
                    sigma: sensor.sigma.floor,
                    checked,
                    critical: !lost_without[number].is_empty(),
                    lost_without: lost_without[number].iter().map(|&variable| name(variable)).collect(),
                    detectable_bias: checked.then(|| reach / gain.score_sigmas[number]),
                };
                (sensor.tag.clone(), facts)
            },
        );
        let tags =
            |group: Vec<usize>| group.into_iter().map(|sensor| model.sensors[sensor].tag.clone()).collect();
        begin("looking for where further meters should go");
        Ok(Self {
            plant: model.name.clone(),
            variables,
            sensors: sensors.collect(),
            redundancy: algebra.redundancy(),
            known_combinations: algebra.combinations(),
            indistinguishable: dry_run.twins()?.into_iter().map(tags).collect(),
            advice: advice::Advice::new(&dry_run, &algebra, &lost_without)?,
            dynamics: dry_run.is_dynamic().then(|| dynamics::Dynamics::new(&dry_run)).transpose()?,
            kpis: Vec::new(),
            samples: Vec::new(),
            warnings: Vec::new(),
        })
    }
}
