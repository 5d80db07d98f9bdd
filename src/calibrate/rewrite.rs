//! Puts a calibration into a plant file's text, keeping its comments and layout.

use super::Calibration;
use crate::engine::rounded;
use crate::model::{Covariate, Learnt, Range, SpreadCurve};
use anyhow::Result;
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value, value};

fn set(place: &mut Item, number: f64) {
    match place.as_value_mut() {
        Some(old) => replace(old, rounded(number, 4)),
        None => *place = value(rounded(number, 4)),
    }
}

/// The number at a path of keys, if the file has one there.
fn stated(file: &DocumentMut, path: &[&str]) -> Option<f64> {
    let item = path.iter().try_fold(file.as_item(), |item, key| item.get(key))?;
    item.as_float().or(item.as_integer().map(|whole| whole as f64))
}

/// Multiplies that number, whatever time it is stated for.
fn scale(file: &mut DocumentMut, path: &[&str], factor: f64) {
    if let Some(stated) = stated(file, path) {
        set(path.iter().fold(file.as_item_mut(), |item, key| &mut item[key]), stated * factor);
    }
}

fn replace(old: &mut Value, number: f64) {
    let decor = old.decor().clone();
    *old = number.into();
    *old.decor_mut() = decor;
}

fn add_key(table: &mut Item, key: &str, item: Item) {
    table[key] = item;
    // The entry that was last has the space that stood before the closing brace.
    if let Some(inline) = table.as_inline_table_mut() {
        for (_, entry) in inline.iter_mut() {
            if entry.decor().suffix().and_then(|suffix| suffix.as_str()) == Some(" ") {
                entry.decor_mut().set_suffix("");
            }
        }
    }
}

fn curve_entry(curve: &SpreadCurve, tags: &[String]) -> InlineTable {
    let covariate = match curve.covariate {
        Covariate::Reading(sensor) => ("reading", Value::from(&tags[sensor.0])),
        Covariate::Change(pair) => ("change", Array::from_iter(pair.map(|sensor| &tags[sensor.0])).into()),
        Covariate::Hour => ("hour", true.into()),
    };
    let points = Array::from_iter(curve.points.iter().map(|&point| Array::from_iter(point)));
    InlineTable::from_iter([covariate, ("points", points.into())])
}

/// Makes the table `key` of `[alarms]` the `learnt` one, with an entry for each of the `rows`.
fn set_learnt<'a>(
    file: &mut DocumentMut,
    key: &str,
    tags: &[String],
    mut learnt: Table,
    rows: impl Iterator<Item = (String, &'a Learnt)>,
) {
    for (name, noise) in rows {
        let scatter = if noise.scatter > 1.0 { noise.scatter } else { 0.0 };
        let numbers = [
            ("offset", noise.offset),
            ("offset_sigma", noise.offset_sigma),
            ("absorbed", noise.absorbed),
            ("scatter", scatter),
            ("worst", noise.worst),
        ];
        let stated = numbers.into_iter().filter(|&(_, number)| number != 0.0);
        let mut entry: InlineTable = stated.map(|(key, number)| (key, rounded(number, 4))).collect();
        for (key, figures) in [("spread", &noise.spread), ("pace", &noise.pace)] {
            if !figures.is_empty() {
                entry.insert(
                    key,
                    Array::from_iter(figures.iter().map(|&figure| rounded(figure.max(1e-4), 3))).into(),
                );
            }
        }
        if let Some(Range { low, high }) = noise.range {
            entry.insert("range", Array::from_iter([rounded(low, 6), rounded(high, 6)]).into());
        }
        if !noise.follows.is_empty() {
            entry.insert(
                "follows",
                Array::from_iter(noise.follows.iter().map(|curve| curve_entry(curve, tags))).into(),
            );
        }
        if entry.is_empty() {
            learnt.remove(&name);
        } else {
            learnt[&name] = value(entry);
        }
    }
    if learnt.is_empty() {
        file.get_mut("alarms").and_then(Item::as_table_like_mut).map(|alarms| alarms.remove(key));
        return;
    }
    learnt
        .decor_mut()
        .set_prefix("\n# How the errors behave while all is well. `reconcild calibrate` writes this.\n");
    let mut fresh = Table::new();
    fresh.set_implicit(true);
    let alarms = file.entry("alarms").or_insert(Item::Table(fresh));
    alarms[key] = if alarms.is_table() { Item::Table(learnt) } else { value(learnt.into_inline_table()) };
}

impl Calibration {
    /// Unless it is diagonal it keeps all its digits, as rounding could make a singular one negative.
    fn rewrite_q(&self, file: &mut DocumentMut) {
        if self.process_noises.iter().all(|(_, learnt)| learnt.standard_error.is_none()) {
            return;
        }
        for block in ["state_space", "descriptor"] {
            let Some(size) = file.get(block).and_then(|block| Some(block.get("q")?.as_array()?.len())) else {
                continue;
            };
            let shares = |place: usize| {
                let mut rows = self.matrix_rows.iter();
                let row = match block {
                    "descriptor" => rows.find(|row| row.0 == format!("row {} of [descriptor]", place + 1)),
                    _ => rows.nth(place),
                };
                row.map_or(&[][..], |row| &row.1)
            };
            let entry = |i: usize, j: usize| {
                let products = shares(i)
                    .iter()
                    .flat_map(|a| shares(j).iter().filter(move |b| a.0 == b.0).map(move |b| a.1 * b.1));
                let sum = products.fold(0.0, |sum, product| sum + product);
                if self.is_diagonal() { rounded(sum, 4) } else { sum }
            };
            file[block]["q"] =
                value(Array::from_iter((0..size).map(|i| Array::from_iter((0..size).map(|j| entry(i, j))))));
        }
    }

    fn rewrite_coefficients(&self, file: &mut DocumentMut) {
        for coefficient in &self.fitted {
            let place = match coefficient.point {
                Some(point) => &mut file["tables"][&coefficient.name]["points"][point.place][1],
                None => &mut file["constants"][&coefficient.name]["value"],
            };
            if let Some(old) = place.as_value_mut() {
                replace(
                    old,
                    rounded(coefficient.value, 8)
                        .clamp(*coefficient.bounds.start(), *coefficient.bounds.end()),
                );
            }
        }
    }

    fn is_diagonal(&self) -> bool {
        self.matrix_rows.iter().map(|row| row.1.len()).sum::<usize>() == self.process_noises.len()
    }

    pub fn rewrite(&self, text: &str) -> Result<String> {
        let mut file: DocumentMut = text.parse()?;
        let is_learnt = |(_, learnt): &&(String, super::Learnt)| learnt.standard_error.is_some();
        for (tag, learnt) in self.sensors.iter().filter(is_learnt) {
            let sigma = &mut file["sensors"][tag]["sigma"];
            match learnt.percent.zip(learnt.floor) {
                Some((percent, floor)) => {
                    set(&mut sigma["percent"], percent);
                    set(&mut sigma["floor"], floor);
                }
                None => set(sigma, learnt.sigma),
            }
            if let Some(accuracy) = learnt.accuracy {
                let share = accuracy / learnt.sigma;
                let accuracy = match learnt.percent.zip(learnt.floor) {
                    Some((percent, floor)) => {
                        let keys = [("percent", share * percent), ("floor", share * floor)];
                        value(InlineTable::from_iter(keys.map(|(key, number)| (key, rounded(number, 4)))))
                    }
                    None => value(rounded(accuracy, 4)),
                };
                add_key(&mut file["sensors"][tag], "accuracy", accuracy);
            }
        }
        let sections = [
            ("nodes", &self.nodes),
            ("equations", &self.equations),
            ("rates", &self.rates),
            ("delays", &self.delays),
        ];
        for (section, all) in sections {
            for (name, learnt) in all.iter().filter(is_learnt) {
                // A component's balance is named for the component and the node.
                let of_component = name
                    .match_indices(" at ")
                    .map(|(at, _)| ["nodes", &name[at + 4..], "sigmas", &name[..at]].to_vec());
                let mut paths = std::iter::once(vec![section, name, "sigma"]).chain(of_component);
                if let Some(path) = paths.find(|path| stated(&file, path).is_some()) {
                    scale(&mut file, &path, learnt.sigma / learnt.before);
                }
            }
        }
        for (name, learnt) in self.drifts.iter().filter(is_learnt) {
            // A trend's rate has no entry: its drift follows from its variable's.
            for section in ["streams", "variables"] {
                scale(&mut file, &[section, name, "drift"], learnt.sigma / learnt.before);
                scale(&mut file, &[section, name, "drift", "sigma"], learnt.sigma / learnt.before);
            }
        }
        if !self.correlations.is_empty() {
            let pairs = self.correlations.iter().map(|pair| {
                Table::from_iter([
                    ("sensors", value(Array::from_iter(&pair.sensors))),
                    ("r", value(rounded(pair.r, 6))),
                ])
            });
            file["correlations"] = Item::ArrayOfTables(ArrayOfTables::from_iter(pairs));
        }

        self.rewrite_coefficients(&mut file);
        self.rewrite_q(&mut file);
        let sensors = self.sensors.iter().map(|(tag, learnt)| (tag.clone(), &learnt.errors));
        let kinds =
            [("node ", &self.nodes), ("", &self.equations), ("rate ", &self.rates), ("delay ", &self.delays)];
        let equations = kinds.into_iter().flat_map(|(kind, all)| {
            all.iter().map(move |(name, learnt)| (format!("{kind}{name}"), &learnt.errors))
        });
        let exact = self.exact_equations.iter().map(|(key, errors)| (key.clone(), errors));
        if self.is_partial {
            let earlier =
                file.get("alarms").and_then(|alarms| alarms.get("learnt")?.clone().into_table().ok());
            set_learnt(&mut file, "learnt", &self.tags, earlier.unwrap_or_default(), sensors);
        } else {
            set_learnt(&mut file, "learnt", &self.tags, Table::new(), sensors);
            set_learnt(&mut file, "learnt_equations", &self.tags, Table::new(), equations.chain(exact));
        }
        let written = file.to_string();
        Ok(if text.contains("\r\n") { written.replace("\r\n", "\n").replace('\n', "\r\n") } else { written })
    }
}
