//! Variables that wrap round, such as a wind's direction. The estimators see them unwrapped.
//!
//! Angles that equations link form a group, whose readings must lie on one branch. So each reading is moved by whole
//! turns to lie nearest the group's circular mean, and that mean to lie nearest its last.

use super::builder::Builder;
use super::error::Checked;
use super::parts::Sets;
use super::toml_tree::Item;
use super::{Model, SensorId, VariableId};
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// The angle that differs from `angle` by whole turns, and is nearest to `near`.
pub fn nearest_branch(angle: f64, near: f64, turn: f64) -> f64 {
    angle + turn * ((near - angle) / turn).round()
}

/// From zero to just under a turn.
pub fn wrapped(angle: f64, turn: f64) -> f64 {
    angle.rem_euclid(turn) % turn
}

#[derive(Default)]
pub struct Angles {
    groups: Vec<Group>,
    /// Each group's latest mean, by the name of its first variable.
    pub means: BTreeMap<String, f64>,
}

struct Group {
    name: String,
    turn: f64,
    /// What the plant file expects its first mean to be near.
    start: Option<f64>,
    sensors: Vec<SensorId>,
}

impl Angles {
    pub fn new(model: &Model) -> Self {
        if model.angles.is_empty() {
            return Self::default();
        }
        let mut sets = Sets::new(model.variables.len());
        for equation in &model.equations {
            let variables = equation.form.terms.iter().map(|term| term.variable as usize);
            let turn = variables.clone().find_map(|variable| model.variables[variable].wraps);
            sets.join(
                variables.filter(|&variable| turn.is_some() && model.variables[variable].wraps == turn),
            );
        }
        let mut groups = BTreeMap::new();
        for (number, sensor) in model.sensors.iter().enumerate().filter(|(_, sensor)| sensor.turn.is_some()) {
            let first = sets.find(sensor.form.terms[0].variable as usize);
            let variable = &model.variables[first];
            let group = groups.entry(first).or_insert_with(|| Group {
                name: variable.name.clone(),
                turn: variable.wraps.unwrap_or(TAU),
                start: variable.initial.map(|prior| prior.value).or(variable.guess),
                sensors: Vec::new(),
            });
            group.sensors.push(SensorId(number));
        }
        Self { groups: groups.into_values().collect(), means: BTreeMap::new() }
    }

    /// Unwraps a tick's `readings`, by the mean of those that are in use.
    pub fn unwrap(&mut self, model: &Model, readings: &mut [f64], is_used: impl Fn(SensorId) -> bool) {
        for Group { name, turn, start, sensors } in &self.groups {
            let angle =
                |readings: &[f64], sensor: SensorId| model.sensors[sensor].implied(readings[sensor.0]);
            let angles =
                sensors.iter().filter(|&&sensor| is_used(sensor)).map(|&sensor| angle(readings, sensor));
            let directions =
                angles.filter(|angle| !angle.is_nan()).map(|angle| (angle / turn * TAU).sin_cos());
            let Some((sine, cosine)) = directions.reduce(|a, b| (a.0 + b.0, a.1 + b.1)) else { continue };
            let last = self.means.get(name).copied().or(*start).unwrap_or(turn / 2.0);
            let mean = nearest_branch(sine.atan2(cosine) / TAU * turn, last, *turn);
            self.means.insert(name.clone(), mean);
            for &sensor in sensors {
                let angle = angle(readings, sensor);
                let slope = model.sensors[sensor].form.terms[0].coefficient;
                readings[sensor.0] += slope * (nearest_branch(angle, mean, *turn) - angle);
            }
        }
    }
}

impl Model {
    /// Wraps the angles among all variables' `values`.
    pub fn wrap(&self, values: &mut [f64]) {
        for &(variable, turn) in &self.angles {
            values[variable.0] = wrapped(values[variable.0], turn);
        }
    }
}

impl Builder<'_> {
    /// After the sensors and the totals.
    pub fn angles(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("variables")? {
            let number = self.scope.variables[entry.key];
            let variable = &self.model.variables[number];
            let (Some(item), Some(turn)) = (entry.get("wraps"), variable.wraps) else { continue };
            let refused = |what: &str, remedy: &str| {
                item.mistake(format!("`{}` is an angle, and {what}", entry.key), remedy)
            };
            let mut sums = self.model.totals.iter().flat_map(|totals| &totals.sums);
            if variable.min.or(variable.max).is_some() {
                return Err(refused(
                    "so has no ends",
                    "remove its `min` and `max`; a sensor can have a `range`",
                ));
            } else if sums.any(|sum| sum.factors.iter().any(|factor| factor.variable.0 == number)) {
                return Err(refused("so has no total or mean", "take the means of its `sin` and `cos`"));
            }
            for sensor in self.model.sensors.iter_mut().filter(|sensor| sensor.linear_in() == Some(number)) {
                if sensor.sigma.share + sensor.accuracy.unwrap_or_default().share > 0.0 {
                    return Err(refused(
                        &format!("`{}` has an error in percent", sensor.tag),
                        "give it as a number",
                    ));
                } else if sensor.sampling.is_some() {
                    return Err(refused(
                        &format!("`{}` is a sample of it", sensor.tag),
                        "remove `arrives_within`",
                    ));
                }
                sensor.turn = Some(turn * sensor.form.terms[0].coefficient.abs());
            }
            self.model.angles.push((VariableId(number), turn));
        }
        Ok(())
    }
}
