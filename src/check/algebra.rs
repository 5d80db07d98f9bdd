//! The redundancy equations and the deductions, in the plant's own names.
//!
//! Each reading, each equation and the constant get a column of their own, so that eliminating the
//! variables leaves a record of what was combined. On a network that is a balance around nodes.

use super::by_name;
use super::dry_run::DryRun;
use crate::engine::figure;
use crate::estimate::Failure;
use crate::estimate::fit::UnknownsError;
use crate::estimate::fit::{Accumulator, Elimination, Entry, Errors, System};
use crate::model::{Model, Origin};
use serde::Serialize;

/// Deductions are also given in independent readings while there are at most this many sensors.
const REDUCED_UP_TO: usize = 200;

#[derive(Serialize)]
pub struct Relation {
    pub equation: String,
    /// The readings' coefficients: on the right, or for a redundancy equation in a sum that is zero.
    #[serde(serialize_with = "by_name")]
    pub readings: Vec<(String, f64)>,
    pub nodes: Vec<String>,
    pub equations: Vec<String>,
    /// A deduction again, in a set of readings that no redundancy equation ties together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reduced: Option<String>,
}

pub struct Algebra<'a> {
    dry_run: &'a DryRun,
    ticks: usize,
    /// Each unrolled equation's number in the plant, and its tick.
    equations: Vec<(usize, usize)>,
    /// Where the readings' columns start, then the constant's, then the equations'.
    first_reading: usize,
    constant: usize,
    checks: Vec<Vec<Entry>>,
    errors: Errors,
    /// How many direct sensors each variable has.
    meters: Vec<usize>,
    /// Checks in echelon form, each with the reading that it removes.
    echelon: Vec<(u32, Vec<Entry>)>,
}

impl<'a> Algebra<'a> {
    pub fn new(dry_run: &'a DryRun) -> Result<Self, Failure> {
        let (model, layout) = (dry_run.model(), &dry_run.layout);
        let mut meters = vec![0; model.variables.len()];
        for variable in model.sensors.iter().filter_map(|sensor| sensor.direct()) {
            meters[variable] += 1;
        }
        let hidden = layout
            .carried
            .iter()
            .filter(|&&slot| meters[layout.variables[slot as usize] as usize] == 0)
            .count();
        let ticks = layout.settled as usize + 1 + hidden.min(4);
        let unrolled = model.unrolled(ticks);
        let (first_reading, sensors) = (unrolled.model.variables.len(), &unrolled.model.sensors);
        let constant = first_reading + sensors.len();
        let mut system = System { unknowns: first_reading, ..System::default() };
        system.sigmas.extend(sensors.iter().map(|sensor| sensor.sigma.floor).chain([0.0]));
        let mut sum = Accumulator::new(constant + 1 + unrolled.equations.len());
        let mut push = |form: &crate::model::Form, reading_or_noise: Entry| {
            for term in &form.terms {
                sum.add(1.0, &[Entry::new(term.variable as usize, term.coefficient)]);
            }
            sum.add(1.0, &[reading_or_noise, Entry::new(constant, form.constant)]);
            system.rows.push(sum.take());
        };
        for (number, sensor) in
            sensors.iter().enumerate().filter(|(_, s)| s.sigma.floor.is_finite() && !s.form.terms.is_empty())
        {
            push(&sensor.form, Entry::new(first_reading + number, -1.0));
        }
        for (number, equation) in unrolled.model.equations.iter().enumerate() {
            if layout.equations.binary_search_by_key(&unrolled.equations[number].0, |needed| needed.0).is_ok()
            {
                push(&equation.form, Entry::new(constant + 1 + number, 1.0));
            }
        }
        let slack = unrolled
            .model
            .equations
            .iter()
            .map(|e| e.noise.iter().fold(0.0, |sum: f64, noise| sum.hypot(noise.1)));
        system.sigmas.extend(slack);
        let elimination = Elimination::new(&system)?;
        let (errors, checks) =
            (Errors::new(&system, &elimination)?, elimination.check_rows.iter().map(<[_]>::to_vec).collect());
        let equations = unrolled.equations;
        let mut algebra = Self {
            dry_run,
            ticks,
            equations,
            first_reading,
            constant,
            checks,
            errors,
            meters,
            echelon: Vec::new(),
        };
        if ticks == 1 && model.sensors.len() <= REDUCED_UP_TO {
            algebra.find_independent_readings();
        }
        Ok(algebra)
    }

    /// Keeps the plant's feeds and products, and otherwise the sensors that come first.
    fn find_independent_readings(&mut self) {
        let model = self.dry_run.model();
        let stream = |sensor: usize| model.variables[model.sensors[sensor].direct()?].stream;
        let mut order: Vec<usize> = (0..model.sensors.len()).rev().collect();
        order.sort_by_key(|&sensor| {
            stream(sensor).is_some_and(|stream| stream.from.is_none() || stream.to.is_none())
        });
        let mut rest = self.checks.clone();
        for column in order.into_iter().map(|sensor| (self.first_reading + sensor) as u32) {
            let Some(place) = rest.iter().position(|row| row.iter().any(|entry| entry.column == column))
            else {
                continue;
            };
            let pivot = rest.swap_remove(place);
            for row in &mut rest {
                *row = self.without(row, column, &pivot);
            }
            self.echelon.push((column, pivot));
        }
    }

    fn without(&self, row: &[Entry], column: u32, pivot: &[Entry]) -> Vec<Entry> {
        let value =
            |row: &[Entry]| row.iter().find(|entry| entry.column == column).map_or(0.0, |entry| entry.value);
        let mut sum = Accumulator::new(self.constant + 1 + self.equations.len());
        sum.add(1.0, row);
        sum.add(-value(row) / value(pivot), pivot);
        sum.take().collect()
    }

    /// The column of a variable as the latest tick reports it.
    fn latest(&self, variable: usize) -> usize {
        let model = self.dry_run.model();
        (self.ticks - 1 - model.variables[variable].lag as usize) * model.variables.len() + variable
    }

    pub fn redundancy(&self) -> Vec<Relation> {
        let latest_readings = self.constant - self.dry_run.sigmas.len()..self.constant;
        let is_latest = |entry: &Entry| match entry.column as usize {
            column if column > self.constant => {
                self.equations[column - self.constant - 1].1 + 1 == self.ticks
            }
            column => latest_readings.contains(&column),
        };
        let checks =
            self.checks.iter().filter(|row| !self.readings(row).is_empty() && row.iter().any(is_latest));
        let relations = checks.map(|row| {
            let shown = row.iter().filter(|entry| entry.column as usize <= self.constant);
            let (left, right): (Vec<Entry>, Vec<Entry>) =
                shown.partition(|entry| entry.value * row[0].value > 0.0);
            self.relation(
                format!(
                    "{} = {}",
                    self.sum(&left, row[0].value.signum()),
                    self.sum(&right, -row[0].value.signum())
                ),
                row,
            )
        });
        relations.collect()
    }

    /// None where it takes more ticks than are written out.
    pub fn deduction(&self, variable: usize) -> Option<Relation> {
        let UnknownsError { unbounded: [], noise: row } = self.errors.of(self.latest(variable)) else {
            return None;
        };
        let equation =
            |row: &[Entry]| format!("{} = {}", self.name(self.latest(variable)), self.sum(row, 1.0));
        let reduced =
            self.echelon.iter().fold(row.to_vec(), |row, (column, pivot)| self.without(&row, *column, pivot));
        let reduced = Some(equation(&reduced)).filter(|reduced| *reduced != equation(row));
        Some(Relation { reduced, ..self.relation(equation(row), row) })
    }

    pub fn combinations(&self) -> Vec<Relation> {
        let model = self.dry_run.model();
        let is_stage =
            |entry: &Entry| model.variables[entry.column as usize % self.meters.len()].stage_of.is_some();
        let unobserved = (0..model.shown_variables())
            .filter(|&variable| self.dry_run.settled.gain.sigmas[variable].is_nan());
        let tied = unobserved.map(|variable| self.latest(variable)).filter(|&column| !self.is_free(column));
        let tied = tied.filter(|&column| !self.errors.of(column).unbounded.iter().any(is_stage));
        let relations = tied.map(|column| {
            let UnknownsError { unbounded: open, noise: row } = self.errors.of(column);
            let left: Vec<Entry> =
                [Entry::new(column, -1.0)].into_iter().chain(open.iter().copied()).collect();
            self.relation(format!("{} = {}", self.sum(&left, -1.0), self.sum(row, 1.0)), row)
        });
        relations.collect()
    }

    fn is_free(&self, column: usize) -> bool {
        matches!(self.errors.of(column).unbounded, [entry] if entry.column as usize == column)
    }

    /// Variables of a static plant that, once measured, fix all the others.
    pub fn free_variables(&self) -> Vec<usize> {
        (0..self.meters.len()).filter(|&variable| self.is_free(self.latest(variable))).collect()
    }

    /// For each sensor of a static plant, the variables that cannot be known without it.
    pub fn lost_without(&self) -> Vec<Vec<usize>> {
        let (gain, mut lost_without) =
            (&self.dry_run.settled.gain, vec![Vec::new(); self.dry_run.sigmas.len()]);
        for variable in (0..self.meters.len()).filter(|&variable| !gain.sigmas[variable].is_nan()) {
            let readings = self.readings(self.errors.of(self.latest(variable)).noise).iter();
            let sensors =
                readings.map(|entry| (entry.column as usize - self.first_reading) % lost_without.len());
            let unchecked: Vec<usize> = sensors.filter(|&sensor| gain.score_sigmas[sensor] == 0.0).collect();
            for sensor in unchecked {
                lost_without[sensor].push(variable);
            }
        }
        lost_without
    }

    fn readings<'r>(&self, row: &'r [Entry]) -> &'r [Entry] {
        &row[..row.partition_point(|entry| (entry.column as usize) < self.constant)]
    }

    fn relation(&self, equation: String, row: &[Entry]) -> Relation {
        let model = self.dry_run.model();
        let used = row.iter().filter_map(|entry| (entry.column as usize).checked_sub(self.constant + 1));
        let mut used: Vec<usize> = used.map(|number| self.equations[number].0).collect();
        used.sort_unstable();
        used.dedup();
        let used = || used.iter().map(|&number| &model.equations[number]);
        Relation {
            equation,
            readings: self
                .readings(row)
                .iter()
                .map(|entry| (self.reading(model, entry.column as usize, true), entry.value))
                .collect(),
            nodes: used()
                .filter(|equation| equation.origin == Origin::Balance)
                .map(|equation| equation.name.clone())
                .collect(),
            equations: used()
                .filter(|equation| !matches!(equation.origin, Origin::Balance | Origin::Stage(_)))
                .map(|equation| equation.title())
                .collect(),
            reduced: None,
        }
    }

    /// A reading goes by its variable's name where that is all that it could mean.
    fn reading(&self, model: &Model, column: usize, by_tag: bool) -> String {
        let (tick, number) = (
            (column - self.first_reading) / model.sensors.len(),
            (column - self.first_reading) % model.sensors.len(),
        );
        let sensor = &model.sensors[number];
        let is_plain = |&v: &usize| {
            !by_tag
                && self.meters[v] == 1
                && sensor.form.constant == 0.0
                && sensor.form.terms[0].coefficient == 1.0
        };
        let name =
            sensor.direct().filter(is_plain).map_or(&sensor.tag, |variable| &model.variables[variable].name);
        earlier(name, self.ticks - 1 - tick + sensor.delay as usize)
    }

    fn name(&self, column: usize) -> String {
        let (model, count) = (self.dry_run.model(), self.meters.len());
        if column >= self.first_reading {
            return self.reading(model, column, false);
        }
        earlier(&model.variables[column % count].name, self.ticks - 1 - column / count)
    }

    fn sum(&self, row: &[Entry], sign: f64) -> String {
        let mut text = String::new();
        // A tangent's constant may be all rounding.
        let largest = row.iter().map(|entry| entry.value.abs()).fold(0.0, f64::max);
        let is_shown = |entry: &&Entry| {
            (entry.column as usize) < self.constant
                || (entry.column as usize == self.constant && entry.value.abs() > 1e-10 * largest)
        };
        for entry in row.iter().filter(is_shown) {
            text += match (text.is_empty(), sign * entry.value < 0.0) {
                (true, false) => "",
                (true, true) => "-",
                (false, false) => " + ",
                (false, true) => " - ",
            };
            let size = figure(entry.value.abs(), 5);
            let size = if size.contains('.') && !size.contains('e') {
                size.trim_end_matches('0').trim_end_matches('.')
            } else {
                &size
            };
            text += &match (entry.column as usize, size) {
                (column, _) if column == self.constant => size.to_string(),
                (column, "1") => self.name(column),
                (column, _) => format!("{size} * {}", self.name(column)),
            };
        }
        if text.is_empty() { "0".into() } else { text }
    }
}

fn earlier(name: &str, ticks: usize) -> String {
    match ticks {
        0 => name.to_string(),
        1 => format!("prev({name})"),
        _ => format!("prev({name}, {ticks})"),
    }
}
