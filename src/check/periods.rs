//! The sigmas of a period's totals and KPIs in a linear plant at rest, and which sensors make them.
//!
//! The sigmas come from the propagation that a running plant uses, with no readings. Of a figure's variance,
//!
//! ```text
//! a sensor's part = (Σ slope · response)² · (its noise² / its readings in the period + its accuracy²)
//! ```

use super::dry_run::DryRun;
use super::shares::{LEAST_SHARE, Shares};
use crate::estimate::{
    Estimate, Failure, Filter, LastingErrors, Layout, Propagation, SumErrors, SumSlopes, Weighed,
};
use crate::model::{Kpi, Model, Nanos, Purpose, RowId, Scratch, Sensor, Sigma, Sum, Totals};
use serde::Serialize;
use std::sync::Arc;

/// The ticks that are followed one by one have about this many values in all, and are at least this many.
const WORK: usize = 100_000;
const FEWEST_TICKS: usize = 8;

#[derive(Serialize)]
pub struct PeriodFacts {
    pub value: f64,
    pub sigma: f64,
    pub shares: Shares,
}

/// A figure of a period, and what a unit more of each variable in every tick adds to it.
pub struct Tangent {
    value: f64,
    slopes: Vec<(usize, f64)>,
}

impl Tangent {
    pub fn of_sum(sum: &Sum, values: &[f64], ticks: f64) -> Self {
        let weight = if sum.purpose == Purpose::Mean { 1.0 } else { sum.weight * ticks };
        let product_without = |left_out: Option<usize>| {
            let factors = sum.factors.iter().enumerate().filter(|&(place, _)| Some(place) != left_out);
            weight * factors.map(|(_, factor)| values[factor.variable.0]).product::<f64>()
        };
        let slopes = sum
            .factors
            .iter()
            .enumerate()
            .map(|(place, factor)| (factor.variable.0, product_without(Some(place))));
        Self { value: product_without(None), slopes: slopes.collect() }
    }

    pub fn of_kpi(totals: &Totals, kpi: &Kpi, values: &[f64], ticks: f64) -> Self {
        let of_sum = |sum: u32| Self::of_sum(&totals.sums[sum as usize], values, ticks);
        let mut to_sums = Vec::new();
        let value =
            kpi.form.tangent(|term| of_sum(term.variable).value, &mut Scratch::default(), &mut to_sums);
        let mut slopes = Vec::new();
        for (term, to_sum) in kpi.form.terms.iter().zip(to_sums) {
            slopes.extend(
                of_sum(term.variable)
                    .slopes
                    .into_iter()
                    .map(|(variable, slope)| (variable, to_sum.value * slope)),
            );
        }
        Self { value, slopes }
    }

    /// Inflow less outflow, from each stream's factor in a node's balance.
    pub fn of_net_inflow(streams: &[(f64, usize)], values: &[f64]) -> Self {
        Self {
            value: streams.iter().map(|&(factor, stream)| factor * values[stream]).sum(),
            slopes: streams.iter().map(|&(factor, stream)| (stream, factor)).collect(),
        }
    }
}

/// Over the first period that `every` lists.
pub fn of_kpis(plant: &Model, values: &[f64]) -> Result<Vec<(String, PeriodFacts)>, Failure> {
    let Some(totals) = plant.totals.as_ref().filter(|totals| !totals.kpis.is_empty()) else {
        return Ok(Vec::new());
    };
    let length = totals.schedules[0].usual_length();
    let ticks = length as f64 / plant.timing.period as f64;
    let tangents: Vec<Tangent> =
        totals.kpis.iter().map(|kpi| Tangent::of_kpi(totals, kpi, values, ticks)).collect();
    let names = totals.kpis.iter().map(|kpi| kpi.name.clone());
    Ok(names.zip(of_figures(plant, length, &tangents)?).collect())
}

/// How a period's readings are weighed.
#[derive(Clone, Copy, PartialEq)]
enum Weighing {
    /// Totals add up the ticks' estimates, which weigh each reading by its error in one tick.
    ByTick,
    /// Composite samples are weighed against the whole period, so each row stands for its mean.
    ByMean,
}

/// Over a period of this `length`. The plant's sensors have their whole sigmas.
pub fn of_figures(plant: &Model, length: Nanos, figures: &[Tangent]) -> Result<Vec<PeriodFacts>, Failure> {
    let (ticks, period_sigmas) =
        (length as f64 / plant.timing.period as f64, sigmas_of_means(plant, length)?);
    let study = |weighing: Weighing, has_samples: bool| {
        let mut model = plant.clone();
        for (sensor, &sigma) in model.sensors.iter_mut().zip(&period_sigmas) {
            if sensor.sampling.is_some() && !has_samples {
                sensor.sigma.floor = f64::INFINITY;
            } else if weighing == Weighing::ByMean {
                sensor.sigma = Sigma { share: 0.0, floor: sigma };
            }
        }
        if weighing == Weighing::ByMean {
            for (_, weight) in model.equations.iter_mut().flat_map(|equation| &mut equation.noise) {
                *weight /= ticks.sqrt();
            }
        }
        let dry_run = DryRun::new(&model)?;
        Ok::<_, Failure>((variances(&dry_run, ticks, figures, weighing)?, dry_run))
    };
    let (mut variances, mut dry_run) = study(Weighing::ByTick, false)?;
    if plant.totals.as_ref().is_some_and(|totals| !totals.composites.is_empty()) {
        // What the ticks' filter loses beside a fit of the means, by its lag and its weights, stays lost.
        let (of_ticks, (of_means, _)) = (variances, study(Weighing::ByMean, false)?);
        (variances, dry_run) = study(Weighing::ByMean, true)?;
        for ((variance, of_ticks), of_means) in variances.iter_mut().zip(of_ticks).zip(of_means) {
            *variance += (of_ticks - of_means).max(0.0) * (*variance / of_means).min(1.0);
        }
    }

    let mut parts = vec![Vec::new(); figures.len()];
    for (sensor, responses) in dry_run.responses() {
        for (place, figure) in figures.iter().enumerate() {
            let response: f64 =
                figure.slopes.iter().map(|&(variable, slope)| slope * responses.sums[variable]).sum();
            let part = (response * period_sigmas[sensor]).powi(2);
            if part > LEAST_SHARE * variances[place] {
                parts[place].push((sensor, part));
            }
        }
    }
    let facts = figures.iter().zip(variances).zip(parts).map(|((figure, variance), parts)| PeriodFacts {
        value: figure.value,
        sigma: variance.sqrt(),
        shares: Shares::new(plant, parts, variance),
    });
    Ok(facts.collect())
}

/// Of each figure over this many `ticks` of a plant that has settled. It is NaN for one that is unobservable.
fn variances(
    dry_run: &DryRun,
    ticks: f64,
    figures: &[Tangent],
    weighing: Weighing,
) -> Result<Vec<f64>, Failure> {
    let layout =
        Arc::new(Layout::new(dry_run.layout.model.clone())?.sparse_only().testing_equations(|_| true));
    let mut sigmas = dry_run.sigmas.clone();
    sigmas.resize(layout.channels(), 0.0);
    let mut slopes = SumSlopes { sums: figures.len(), ..SumSlopes::default() };
    for (place, figure) in figures.iter().enumerate() {
        slopes
            .present
            .extend(figure.slopes.iter().map(|&(variable, slope)| (place, variable, slope / ticks)));
    }
    let (mut filter, mut propagation) = (Filter::new(layout.clone()), Propagation::default());
    let mut lasting = DryRun::weighed(&layout, &sigmas).lasting;
    filter.restart();

    let most = (WORK / (layout.slots + layout.carried.len().pow(2))).max(FEWEST_TICKS);
    let is_memoryless = !dry_run.is_dynamic() && lasting.slow.is_empty();
    let settling =
        if is_memoryless { 0 } else { layout.settled as usize + dry_run.settled.history.len().min(most) };
    let followed = if is_memoryless { 1 } else { (ticks as usize).clamp(1, most) };
    let (mut errors, mut before) = (SumErrors::default(), SumErrors::default());
    for tick in 0..settling + followed {
        let gain = filter.gain(&sigmas)?;
        // The whole of a mean's error stands for the period.
        if weighing == Weighing::ByMean {
            lasting = LastingErrors { standing: gain.row_sigmas(&layout), ..LastingErrors::default() };
        }
        let of_tick = propagation.whole_errors(&layout, &gain, &lasting, tick as u64, slopes.joint_sums(&[]));
        if tick >= settling {
            before.clone_from(&errors);
            errors.add(&of_tick, &slopes, &[]);
        }
        filter.advance(&gain, &Estimate::default());
    }
    // Each tick that was not followed adds what the last one did.
    let (last, rest) = (errors.clone(), ticks - followed as f64);
    errors.absorb(&last, rest);
    errors.absorb(&before, -rest);
    let is_observable = |figure: &Tangent| {
        figure.slopes.iter().all(|&(variable, _)| !dry_run.settled.gain.sigmas[variable].is_nan())
    };
    let variances = errors.weighed_variances().into_iter().zip(figures);
    Ok(variances.map(|(variance, figure)| if is_observable(figure) { variance } else { f64::NAN }).collect())
}

/// Of each sensor's mean error over a period, by the error budget. A spot sample has no such mean.
///
/// ```text
/// variance of a mean of n readings = white / n + slow · min(1, (1 + ρ) / (1 − ρ) / n) + standing
/// ```
fn sigmas_of_means(plant: &Model, length: Nanos) -> Result<Vec<f64>, Failure> {
    let stated: Vec<f64> = plant.sensors.iter().map(|sensor| sensor.sigma.floor).collect();
    let Weighed { sigmas, lasting, .. } = DryRun::weighed(&Layout::new(Arc::new(plant.clone()))?, &stated);
    let of_sensor = |(row, sensor): (RowId, &Sensor)| {
        let interval = sensor.sampling.map_or(Some(plant.timing.period), |sampling| sampling.over);
        let Some(interval) = interval else { return f64::INFINITY };
        if !sensor.sigma.floor.is_finite() {
            return f64::INFINITY;
        }
        let [slow, standing] = [&lasting.slow, &lasting.standing]
            .map(|sigmas| sigmas.get(row).map_or(0.0, |sigma| sigma * sigma));
        let (white, count) =
            ((sigmas[row].powi(2) - slow - standing).max(0.0), length as f64 / interval as f64);
        let persistence = (1.0 + lasting.correlation) / (1.0 - lasting.correlation);
        (white / count + slow * (persistence / count).min(1.0) + standing).sqrt()
    };
    Ok(sigmas.ids().zip(&plant.sensors).map(of_sensor).collect())
}
