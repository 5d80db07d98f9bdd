//! Which sensors make each figure's uncertainty in a running plant, as it stands at one tick.

use super::dry_run::DryRun;
use super::periods::{Tangent, of_figures};
use super::shares::Shares;
use super::{leave_out_samples, linear_plant};
use crate::diagnose::Alarm;
use crate::engine::{LineKind, Report, SensorState};
use crate::model::{Model, Totals};
use serde::Serialize;
use std::collections::BTreeMap;

/// By a figure's kind, and then by its name.
type SheetShares = BTreeMap<&'static str, BTreeMap<String, Shares>>;

#[derive(Serialize)]
pub struct PlantShares {
    variables: Vec<Shares>,
    /// By the length of period.
    periods: BTreeMap<String, SheetShares>,
}

impl PlantShares {
    /// None if the plant cannot be studied at that tick's values.
    pub fn at(plant: &Model, report: &Report, alarms: &[Alarm]) -> Option<Self> {
        let known_or_guessed = report
            .values
            .iter()
            .zip(&plant.variables)
            .map(|(&value, variable)| if value.is_nan() { variable.guess.unwrap_or(1.0) } else { value });
        let values: Vec<f64> = known_or_guessed.collect();
        let is_absent = |&sensor: &usize| match report.states.as_slice()[sensor] {
            SensorState::Ok | SensorState::Suspect => false,
            SensorState::Missing => plant.sensors[sensor].sampling.is_none(),
            SensorState::Excluded | SensorState::OutOfService => true,
        };
        let absent: Vec<usize> = (0..plant.sensors.len()).filter(is_absent).collect();
        let leaks = leaking_equations(alarms);
        let mut model = plant.clone();
        for &equation in leaks.iter().rev() {
            model.equations.remove(equation);
        }
        let mut model = linear_plant(&model.lined_up(Some(&report.readings)), &values, &absent).ok()?;

        let mut periods = BTreeMap::new();
        if let Some(totals) = &plant.totals {
            for schedule in &totals.schedules {
                let length = schedule.usual_length();
                let ticks = length as f64 / plant.timing.period as f64;
                let (names, tangents) = figures(plant, totals, &leaks, &values, ticks);
                let mut sheet = SheetShares::new();
                for ((kind, name), facts) in
                    names.into_iter().zip(of_figures(&model, length, &tangents).ok()?)
                {
                    sheet.entry(kind.name()).or_default().insert(name.into(), facts.shares);
                }
                periods.insert(schedule.text.clone(), sheet);
            }
        }
        leave_out_samples(&mut model);
        let dry_run = DryRun::new(&model).ok()?;
        Some(Self { variables: dry_run.shares(&dry_run.true_sigmas().ok()?), periods })
    }
}

/// Those that an alarm has set free, ascending.
fn leaking_equations(alarms: &[Alarm]) -> Vec<usize> {
    let assumed = alarms.iter().filter_map(|alarm| alarm.verdict.gross_error()?.assumed().row.equation());
    let mut equations: Vec<usize> = assumed.collect();
    equations.sort_unstable();
    equations.dedup();
    equations
}

/// The lines of a balance sheet that follow from a plant at rest. A change of stock does not.
fn figures<'a>(
    plant: &'a Model,
    totals: &'a Totals,
    leaks: &[usize],
    values: &[f64],
    ticks: f64,
) -> (Vec<(LineKind, &'a str)>, Vec<Tangent>) {
    let (mut names, mut tangents) = (Vec::new(), Vec::new());
    for sum in totals.sums.iter().filter(|sum| sum.is_published()) {
        names.push((LineKind::of_sum(plant, sum), sum.name.as_str()));
        tangents.push(Tangent::of_sum(sum, values, ticks));
    }
    for kpi in &totals.kpis {
        names.push((LineKind::Kpi, kpi.name.as_str()));
        tangents.push(Tangent::of_kpi(totals, kpi, values, ticks));
    }
    for node in totals.nodes.iter().filter(|node| node.storage.is_none()) {
        if leaks.contains(&node.balance.equation) {
            names.push((LineKind::Loss, plant.equations[node.balance.equation].name.as_str()));
            tangents.push(Tangent::of_net_inflow(&node.balance.streams, values));
        }
    }
    (names, tangents)
}
