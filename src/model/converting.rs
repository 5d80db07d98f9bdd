//! Where units meet in a plant file: they are converted, or else there is a warning.

use super::builder::Builder;
use super::error::Checked;
use super::expr::Expr;
use super::toml_tree::Item;
use super::units::{self, Conversion};
use super::{Form, Term};

impl Builder<'_> {
    fn unit_of(&self, term: &Term) -> Option<&str> {
        self.model.variables[term.variable as usize].unit.as_deref()
    }

    /// `place` says where the two meet.
    pub fn warn_of_units(&mut self, place: &str, one: &str, other: &str) {
        let why = match units::conversion(one, other) {
            Some(_) => "nothing is converted there".into(),
            None => units::obstacle(one, other),
        };
        self.model
            .warnings
            .push(format!("{place} mixes {one} and {other}, which are taken as they stand, as {why}"));
    }

    /// Warns of each spelling with two meanings, if the plant has another unit that it may be converted to.
    pub fn warn_of_ambiguous_units(&mut self) {
        let of_variables = self.model.variables.iter().map(|variable| &variable.unit);
        let all = of_variables.chain(self.model.sensors.iter().map(|sensor| &sensor.unit));
        let all: std::collections::BTreeSet<&String> = all.flatten().collect();
        for (unit, meaning) in all.iter().filter_map(|unit| Some((unit, units::ambiguity(unit)?))) {
            if all.iter().any(|other| other != unit && units::conversion(unit, other).is_some()) {
                self.model.warnings.push(format!("`{unit}` has two meanings, and is taken {meaning}"));
            }
        }
    }

    /// Warns if a plain sum has variables in different units.
    pub fn check_sum(&mut self, place: &str, form: &Form) {
        let mut all = form.terms.iter().filter_map(|term| self.unit_of(term));
        let Some(first) = all.next() else { return };
        if !is_plain_sum(form) || form.constant != 0.0 {
            return;
        }
        // A difference in K may be added to °C.
        let is_alike = |other: &str| {
            units::conversion(first, other).is_some_and(|conversion| {
                Conversion {
                    offset: if form.terms.len() > 2 { 0.0 } else { conversion.offset },
                    ..conversion
                }
                .changes_nothing()
            })
        };
        if let Some(other) = all.find(|other| !is_alike(other)) {
            let (first, other) = (first.to_owned(), other.to_owned());
            self.warn_of_units(place, &first, &other);
        }
    }

    /// Notes the variables that an equation such as `rise = hot - cold` makes differences.
    pub fn note_differences(&mut self, equation: &Expr) {
        let Expr::Sum(sides) = equation else { return };
        let [(_, left), (_, right)] = &sides[..] else { return };
        for (one, other) in [(left, right), (right, left)] {
            let (Expr::Variable { index, .. }, Expr::Sum(parts)) = (one, other) else { continue };
            let weights =
                || parts.iter().filter(|(_, part)| part.as_number().is_none()).map(|&(weight, _)| weight);
            if weights().count() > 1 && weights().sum::<f64>() == 0.0 {
                self.differences.insert(*index);
            } else if weights().count() > 1 {
                // In `hot = cold + rise`, either could be the difference.
                other.walk(&mut |part| {
                    if let Expr::Variable { index, .. } = part {
                        self.may_be_differences.insert(*index);
                    }
                });
            }
        }
    }

    /// What a sensor reads in its own `unit`, where it measures a plain sum of variables.
    pub fn converted(&mut self, tag: &str, form: &Form, unit: Item) -> Checked<Form> {
        let (wanted, mut converted) = (unit.text()?, form.clone());
        if !is_plain_sum(form) || form.terms.iter().any(|term| self.unit_of(term).is_none()) {
            return Ok(converted);
        }
        for (place, term) in form.terms.iter().enumerate() {
            let theirs = self.unit_of(term).unwrap_or_default().to_owned();
            let Some(Conversion { factor, offset }) = units::conversion(&theirs, wanted) else {
                if units::is_everyday(wanted) && units::is_everyday(&theirs) {
                    let cause = format!("{wanted} cannot be converted to {theirs}");
                    return Err(unit.mistake(cause, "say how in `measures`, as in \"flow * density\""));
                }
                self.warn_of_units(&format!("sensor `{tag}`"), wanted, &theirs);
                return Ok(form.clone());
            };
            if place == 0 {
                converted.constant *= factor;
            }
            converted.terms[place].coefficient *= factor;
            if self.differences.contains(&term.variable)
                || units::is_difference(wanted)
                || units::is_difference(&theirs)
            {
                continue;
            }
            converted.constant += term.coefficient * offset;
            if offset != 0.0 && form.terms.len() == 1 && self.may_be_differences.contains(&term.variable) {
                self.model.warnings.push(format!(
                    "sensor `{tag}` is converted from {wanted} to {theirs} with an offset; if it reads a difference, write \"Δ{wanted}\""
                ));
            }
        }
        Ok(converted)
    }

    /// Warns if the variables of one component have different units.
    pub fn check_components(&mut self) {
        let (mut firsts, mut mixed) = (foldhash::HashMap::default(), std::collections::BTreeMap::new());
        for load in &self.model.loads {
            let share = &self.model.variables[load.share];
            let Some(unit) = &share.unit else { continue };
            let first: &String = firsts.entry(load.component).or_insert(unit);
            if !units::conversion(first, unit).is_some_and(Conversion::changes_nothing) {
                mixed.entry(load.component).or_insert([share.name.clone(), first.clone(), unit.clone()]);
            }
        }
        for [name, first, other] in mixed.into_values() {
            self.warn_of_units(&format!("the balance that has `{name}`"), &first, &other);
        }
    }
}

fn is_plain_sum(form: &Form) -> bool {
    form.nonlinear.is_none() && form.terms.iter().all(|term| term.coefficient.abs() == 1.0)
}

#[cfg(test)]
mod tests {
    use crate::model::{Model, Source};

    fn plant(rest: &str) -> Model {
        let text = format!(
            "name = 'p'\nperiod = '1s'\nvariables = {{ hot.unit = '°C', cold.unit = '°C', rise.unit = '°C', gas.unit = 'Nm3/h' }}\n{rest}"
        );
        Model::parse(&Source::new("p.toml", &text)).unwrap()
    }

    #[test]
    fn a_temperature_difference_has_no_offset() {
        let read = |equation: &str, measures: &str, unit: &str| {
            let model = plant(&format!(
                "equations.e = '{equation}'\nsensors.T = {{ measures = '{measures}', unit = '{unit}', sigma = 1 }}"
            ));
            (model.sensors[0].form.constant.round(), model.warnings.len())
        };
        assert_eq!(read("rise = hot - cold", "rise", "°F"), (0.0, 0));
        assert_eq!(read("hot - t_sat(gas) = rise".replace("gas", "2").as_str(), "hot", "°F"), (32.0, 0));
        assert_eq!(read("rise = hot - cold", "hot - cold", "°F"), (0.0, 0));
        assert_eq!(read("rise = hot - cold", "cold", "°F"), (32.0, 0));
        assert_eq!(read("hot = cold + rise", "rise", "°F"), (32.0, 1));
        assert_eq!(read("hot = cold + rise", "rise", "Δ°F"), (0.0, 0));
    }

    #[test]
    fn units_that_are_not_converted_are_named() {
        let cases = [
            ("sensors.F = { measures = 'gas', unit = 'Sm3/h', sigma = 1 }", "`F` mixes Sm3/h and Nm3/h"),
            (
                "sensors.F = { measures = 'gas', unit = 'puffs/h', sigma = 1 }",
                "`puffs/h` is not a known unit",
            ),
            ("sensors.F = { measures = 'gas + hot', sigma = 1 }", "`F` mixes °C and Nm3/h"),
            (
                "equations.e = 'gas = hot'\nsensors.F = { measures = 'gas', sigma = 1 }",
                "`e` mixes °C and Nm3/h",
            ),
            (
                "streams = { a = { to = 'n', unit = 'ton/h' }, b = { from = 'n', unit = 'kg/h' } }\nsensors.F = { measures = 'a', sigma = 1 }",
                "node `n` mixes ton/h and kg/h",
            ),
        ];
        for (text, words) in cases {
            let warnings = plant(text).warnings;
            assert!(warnings.len() == 1 && warnings[0].contains(words), "{warnings:?}");
        }
    }
}
