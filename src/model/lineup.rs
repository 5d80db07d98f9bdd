//! Signals, and the conditions that say which streams, equations and sensors are in service.
//!
//! A signal is a variable of its own with an exact sensor, so it can stand in any expression. Both follow the
//! declared ones.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::parse::Scope;
use super::toml_tree::Item;
use super::when::When;
use super::{
    Combine, Equation, Form, Model, Origin, Row, Scratch, Sensor, SensorId, Sigma, Term, conditioning,
};
use std::sync::Arc;

/// Follows the conditions from tick to tick.
#[derive(Default)]
pub struct LineUp {
    /// Each row that has a condition, and what that was at the last tick.
    pub rows: Vec<(Row, Option<bool>)>,
    /// Ascending: those that are out at this tick.
    pub sensors_out: Vec<SensorId>,
    pub equations_out: Vec<usize>,
}

impl LineUp {
    pub fn new(model: &Model) -> Self {
        Self {
            rows: model.rows().filter(|&row| model.when(row).is_some()).map(|row| (row, None)).collect(),
            ..Self::default()
        }
    }

    /// A row is out unless its condition holds, and did not just come to.
    pub fn advance(&mut self, model: &Model, readings: &[f64]) {
        self.sensors_out.clear();
        self.equations_out.clear();
        for (row, last) in &mut self.rows {
            let now = model.when(*row).and_then(|when| when.holds(readings));
            match (std::mem::replace(last, now), now, *row) {
                (None | Some(true), Some(true), _) => {}
                (.., Row::Sensor(number)) => self.sensors_out.push(SensorId(number)),
                (.., Row::Equation(number)) => self.equations_out.push(number),
            }
        }
    }
}

impl Model {
    pub fn when(&self, row: Row) -> Option<&When> {
        match row {
            Row::Sensor(number) => self.sensors[number].when.as_deref(),
            Row::Equation(number) => self.equations[number].when.as_deref(),
        }
    }

    pub fn has_line_ups(&self) -> bool {
        self.signal_count() > 0 || self.equations.iter().any(|equation| equation.when.is_some())
    }

    /// How many variables the user has declared. The hidden ones follow them.
    pub fn shown_variables(&self) -> usize {
        self.named_variables() - self.signal_count() - self.trends.len()
    }

    /// How many variables are not stage values, which no user is shown.
    pub fn named_variables(&self) -> usize {
        self.variables.len() - self.stage_values
    }

    /// How many sensors are not signals. The signals follow them.
    pub fn shown_sensors(&self) -> usize {
        self.sensors.len() - self.signal_count()
    }

    fn signal_count(&self) -> usize {
        self.sensors.iter().rev().take_while(|sensor| sensor.is_signal).count()
    }

    /// The plant as it is lined up at these readings, or else at its variables' guesses, with its signals fixed.
    pub fn lined_up(&self, readings: Option<&[f64]>) -> Self {
        let guess = |term: &Term| self.variables[term.variable as usize].guess.unwrap_or(f64::NAN);
        let reading = |(number, sensor): (usize, &Sensor)| {
            readings
                .map(|all| all[number])
                .filter(|reading| !reading.is_nan())
                .unwrap_or_else(|| sensor.form.value(guess, &mut Scratch::default()))
        };
        let (readings, mut model) =
            (self.sensors.iter().enumerate().map(reading).collect::<Vec<f64>>(), self.clone());
        let holds = |equation: &Equation| {
            equation.when.as_ref().is_none_or(|when| when.holds(&readings) == Some(true))
        };
        let kept: Vec<usize> =
            (0..self.equations.len()).filter(|&number| holds(&self.equations[number])).collect();
        model.equations =
            kept.iter().map(|&number| Equation { when: None, ..self.equations[number].clone() }).collect();
        for node in model.totals.iter_mut().flat_map(|totals| &mut totals.nodes) {
            node.balance.equation = kept.partition_point(|&number| number < node.balance.equation);
        }
        for (sensor, reading) in self.sensors.iter().zip(&readings).filter(|(sensor, _)| sensor.is_signal) {
            let form = Form { constant: -reading, ..sensor.form.clone() };
            model.equations.push(Equation {
                name: sensor.tag.clone(),
                origin: Origin::Text,
                form,
                noise: Vec::new(),
                ..Equation::default()
            });
        }
        model
    }
}

impl Builder<'_> {
    pub fn declare_signals(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("signals")? {
            entry.with_keys(&[
                "topic", "column", "source", "id", "scale", "offset", "missing", "hold", "unit", "guess",
            ])?;
            if self.scope.variables.contains_key(entry.key)
                || root.get("sensors").is_some_and(|all| all.get(entry.key).is_some())
            {
                return Err(Mistake::new(
                    entry.key_span(),
                    format!("`{}` is also a variable or a sensor", entry.key),
                    "rename one of the two",
                ));
            }
            let index = self.declare(entry.key, entry.key_span(), entry)?;
            let variable = &mut self.model.variables[index];
            (variable.unit, variable.guess) = (
                entry.optional("unit", Item::text)?.map(String::from),
                entry.optional("guess", Item::number)?.or(Some(1.0)),
            );
        }
        self.scope.units = self.model.variables.iter().map(|variable| variable.unit.clone()).collect();
        Ok(())
    }

    /// After the sensors.
    pub fn signals(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("signals")? {
            let mut sensor = Sensor {
                is_signal: true,
                ..Sensor::plain(entry.key.into(), self.scope.variables[entry.key], Sigma::default())
            };
            self.place_of_readings(entry, &mut sensor)?;
            sensor.conditioning = conditioning::read(entry, true)?;
            if let Some(rule) = &mut sensor.conditioning {
                rule.combine = Some(Combine::Last);
            }
            self.model.sensors.push(sensor);
        }
        Ok(())
    }

    /// Its scope, whose variables are the sensors, is made when it is first needed.
    fn condition(&self, scope: &mut Option<Scope>, item: Item) -> Checked<When> {
        let scope = scope.get_or_insert_with(|| Scope {
            variables: self.model.sensors.iter().map(|sensor| sensor.tag.clone()).zip(0..).collect(),
            constants: self.scope.constants.clone(),
            tables: self.scope.tables.clone(),
            ..Scope::default()
        });
        let when = self
            .parsed_in(scope, item, Scope::condition)
            .map_err(|mistake| mistake.with_note("a condition takes the tags of signals and sensors"))?;
        if when.reaches_back() {
            return Err(item.mistake("a condition cannot look at earlier ticks", "remove `prev` or `der`"));
        }
        Ok(when)
    }

    /// After the `conditions`. A drift is left out while its `reset_when` holds.
    pub fn resets(&mut self, root: Item) -> Checked<()> {
        let mut scope = None;
        for entry in root.section("streams")?.chain(root.section("variables")?) {
            let Some(item) = entry.get("reset_when") else { continue };
            let unless = When::Unless(Box::new(self.condition(&mut scope, item)?));
            let mut equations = self.model.equations.iter_mut();
            if let Some(drift) =
                equations.find(|equation| equation.origin == Origin::Drift && equation.name == entry.key)
            {
                let all = drift.when.take().map(Arc::unwrap_or_clone).into_iter().chain([unless]);
                drift.when = Some(Arc::new(When::All(all.collect())));
            }
        }
        Ok(())
    }

    /// After all rows are there.
    pub fn conditions(&mut self, root: Item) -> Checked<()> {
        let (mut scope, mut found) = (None, Vec::new());
        for section in ["streams", "equations", "rates", "delays", "sensors"] {
            for (place, entry) in root.section(section)?.enumerate() {
                let Some(item) = entry.get("when") else { continue };
                found.push((section, place, entry, item, self.condition(&mut scope, item)?));
            }
        }
        for (section, place, entry, item, when) in found {
            let when = Arc::new(when);
            if section == "sensors" {
                self.model.sensors[place].when = Some(when);
                continue;
            }
            let is_of_entry = |equation: &&mut Equation| {
                let its_section = match equation.origin {
                    Origin::Drift => "streams",
                    Origin::Text => "equations",
                    Origin::Rate | Origin::Stage(_) => "rates",
                    Origin::Delay => "delays",
                    Origin::Balance | Origin::Matrix | Origin::Component | Origin::Shut => return false,
                };
                its_section == section && equation.name == entry.key
            };
            for equation in self.model.equations.iter_mut().filter(is_of_entry) {
                equation.when = Some(when.clone());
            }
            if section == "streams" {
                let shut = When::Not(Box::new(When::clone(&when)));
                self.add_equation(
                    entry.key,
                    Origin::Shut,
                    Form::new(vec![Term::new(place, 0, 1.0)], 0.0),
                    Vec::new(),
                    item,
                )
                .when = Some(Arc::new(shut));
            }
        }
        Ok(())
    }
}
