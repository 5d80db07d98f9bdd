//! Which sensors make a variable's or a KPI's variance.
//!
//! ```text
//! a sensor's part = its noise² · Σ response²  +  its accuracy² · (Σ response)²        over the ticks since a reading
//! ```

use super::probe::Probe;
use crate::estimate::{Estimate, Failure};
use crate::model::{Kpi, Model, Purpose, Scratch, Sigma, Totals};
use serde::Serialize;

/// A response is followed for at most so many ticks, and a plant's for so many values in all.
const MOST_TICKS: usize = 2_000;
const WORK: usize = 50_000_000;
/// Sensors are named until they make this much of the variance, if each makes enough.
const MOST_OF_IT: f64 = 0.9;
const LEAST_SHARE: f64 = 0.05;

/// The largest first.
#[derive(Serialize, Default)]
#[serde(transparent)]
pub struct Shares(#[serde(serialize_with = "super::by_name")] pub Vec<(String, f64)>);

#[derive(Serialize)]
pub struct KpiFacts {
    pub value: f64,
    /// Over the first period that `every` lists.
    pub sigma: f64,
    pub shares: Shares,
}

/// Of each variable to a unit of error in one reading, over the ticks from then on.
struct Responses {
    sums: Vec<f64>,
    squares: Vec<f64>,
}

impl Shares {
    /// From each sensor's part of a `variance`.
    fn new(model: &Model, mut parts: Vec<(usize, f64)>, variance: f64) -> Self {
        parts.sort_by(|a, b| b.1.total_cmp(&a.1));
        let (mut shares, mut so_far) = (Vec::new(), 0.0);
        for (sensor, part) in parts {
            let share = (part / variance).min(1.0);
            if so_far < MOST_OF_IT && part >= LEAST_SHARE * variance && variance > 0.0 {
                shares.push((model.sensors[sensor].tag.clone(), share));
                so_far += share;
            }
        }
        Self(shares)
    }
}

impl Probe {
    /// For each sensor in use. A very large plant has none.
    fn responses(&self) -> impl Iterator<Item = (usize, Responses)> {
        let (gain, variables) = (&self.settled.gain, self.model().variables.len());
        let tick_work = self.sigmas.len() * (self.layout.slots + gain.prior_size().pow(2));
        let ticks = (WORK / tick_work.max(1)).min(if self.is_dynamic() { MOST_TICKS } else { 1 });
        (0..self.sigmas.len()).filter(move |&sensor| gain.uses[sensor] && ticks > 0).map(move |sensor| {
            let (mut responses, mut estimate) = (
                Responses { sums: vec![0.0; variables], squares: vec![0.0; variables] },
                Estimate::default(),
            );
            let nothing = vec![0.0; self.sigmas.len()];
            gain.influence(&[sensor], &mut estimate);
            for _ in 0..ticks {
                for (variable, value) in estimate.values.iter().enumerate() {
                    responses.sums[variable] += value;
                    responses.squares[variable] += value * value;
                }
                if estimate.carried.is_empty() || estimate.carried.len() != gain.prior_size() {
                    break;
                }
                gain.response_to(&estimate.carried.clone(), &nothing, &mut estimate);
            }
            (sensor, responses)
        })
    }

    /// For each variable, given its true sigma.
    pub fn shares(&self, sigmas: &[f64]) -> Vec<Shares> {
        let (model, mut parts) = (self.model(), vec![Vec::new(); sigmas.len()]);
        for (sensor, responses) in self.responses() {
            let standing = model.sensors[sensor].accuracy.map_or(0.0, |accuracy| accuracy.floor.powi(2));
            let noise = (self.sigmas[sensor].powi(2) - standing).max(0.0);
            for (variable, parts) in parts.iter_mut().enumerate() {
                let part = noise * responses.squares[variable] + standing * responses.sums[variable].powi(2);
                if part >= LEAST_SHARE * sigmas[variable].powi(2) {
                    parts.push((sensor, part));
                }
            }
        }
        parts.into_iter().zip(sigmas).map(|(parts, sigma)| Shares::new(model, parts, sigma * sigma)).collect()
    }
}

/// Of a linear plant at rest at `values`, whose sensors have their whole sigmas. Its composite samples take part.
pub fn of_kpis(plant: &Model, values: &[f64]) -> Result<Vec<(String, KpiFacts)>, Failure> {
    let Some(totals) = plant.totals.as_ref().filter(|totals| !totals.kpis.is_empty()) else {
        return Ok(Vec::new());
    };
    let (length, mut model) = (totals.schedules[0].usual_length() as f64, plant.clone());
    for sensor in &mut model.sensors {
        let standing = sensor.accuracy.take().map_or(0.0, |accuracy| accuracy.floor.powi(2));
        let interval = sensor.sampling.map_or(Some(plant.timing.period), |sampling| sampling.over);
        let noise = (sensor.sigma.floor.powi(2) - standing)
            * interval.map_or(f64::INFINITY, |time| time as f64 / length);
        sensor.sigma = Sigma { share: 0.0, floor: (noise + standing).sqrt() };
    }
    let probe = Probe::new(&model)?;
    let responses: Vec<(usize, Responses)> = probe.responses().collect();
    let facts = |kpi: &Kpi| {
        let (value, slopes) = tangent(totals, kpi, values, length / plant.timing.period as f64);
        let part = |(sensor, responses): &(usize, Responses)| {
            let response: f64 =
                slopes.iter().map(|&(variable, slope)| slope * responses.sums[variable]).sum();
            (*sensor, (response * probe.sigmas[*sensor]).powi(2))
        };
        let parts: Vec<(usize, f64)> = responses.iter().map(part).collect();
        let is_known = !parts.is_empty()
            && slopes.iter().all(|&(variable, _)| !probe.settled.gain.sigmas[variable].is_nan());
        let variance = if is_known { parts.iter().map(|&(_, part)| part).sum() } else { f64::NAN };
        (
            kpi.name.clone(),
            KpiFacts { value, sigma: variance.sqrt(), shares: Shares::new(plant, parts, variance) },
        )
    };
    Ok(totals.kpis.iter().map(facts).collect())
}

/// A KPI's value over so many ticks at rest, and its slope to each variable.
fn tangent(totals: &Totals, kpi: &Kpi, values: &[f64], ticks: f64) -> (f64, Vec<(usize, f64)>) {
    // A sum, without one of its factors.
    let product = |sum: u32, without: Option<usize>| {
        let sum = &totals.sums[sum as usize];
        let factors = sum.factors.iter().enumerate().filter(|&(place, _)| Some(place) != without);
        let weight = if sum.purpose == Purpose::Mean { 1.0 } else { sum.weight * ticks };
        weight * factors.map(|(_, factor)| values[factor.variable.0]).product::<f64>()
    };
    let (mut of_sums, mut slopes) = (Vec::new(), Vec::new());
    let value = kpi.form.tangent(|term| product(term.variable, None), &mut Scratch::default(), &mut of_sums);
    for (term, slope) in kpi.form.terms.iter().zip(of_sums) {
        for (place, factor) in totals.sums[term.variable as usize].factors.iter().enumerate() {
            slopes.push((factor.variable.0, slope.value * product(term.variable, Some(place))));
        }
    }
    (value, slopes)
}
