//! Puts a calibration into a plant file's text, keeping its comments and layout.

use super::Calibration;
use anyhow::Result;
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value, value};

fn rounded(number: f64, digits: usize) -> f64 {
    format!("{number:.*e}", digits - 1).parse().unwrap_or(number)
}

fn set(place: &mut Item, number: f64) {
    let decor = place.as_value().map(|old| old.decor().clone()).unwrap_or_default();
    *place = value(rounded(number, 4));
    place.as_value_mut().into_iter().for_each(|new| *new.decor_mut() = decor.clone());
}

impl Calibration {
    pub fn rewrite(&self, text: &str) -> Result<String> {
        let mut file: DocumentMut = text.parse()?;
        let is_learnt = |own: &&(String, super::Learnt)| own.1.standard_error.is_some();
        for (tag, learnt) in self.sensors.iter().filter(is_learnt) {
            let sigma = &mut file["sensors"][tag]["sigma"];
            match learnt.percent.zip(learnt.floor) {
                Some((percent, floor)) => [("percent", percent), ("floor", floor)]
                    .into_iter()
                    .for_each(|(key, number)| set(&mut sigma[key], number)),
                None => set(sigma, learnt.sigma),
            }
        }
        for (section, all) in [("nodes", &self.nodes), ("equations", &self.equations)] {
            all.iter()
                .filter(is_learnt)
                .for_each(|(name, learnt)| set(&mut file[section][name]["sigma"], learnt.sigma));
        }
        for (name, learnt) in self.drifts.iter().filter(is_learnt) {
            let section = if file.get("streams").is_some_and(|streams| streams.get(name).is_some()) {
                "streams"
            } else {
                "variables"
            };
            set(&mut file[section][name]["drift"], learnt.sigma);
        }
        if !self.correlations.is_empty() {
            let pairs = self.correlations.iter().map(|own| {
                Table::from_iter([
                    ("sensors", value(Array::from_iter(&own.sensors))),
                    ("r", value(rounded(own.r, 6))),
                ])
            });
            file["correlations"] = Item::ArrayOfTables(ArrayOfTables::from_iter(pairs));
        }

        let mut learnt = Table::new();
        for (tag, habits) in self
            .sensors
            .iter()
            .map(|(tag, own)| (tag, &own.habits))
            .filter(|own| own.1.offset != 0.0 || !own.1.spread.is_empty())
        {
            let spread = Array::from_iter(habits.spread.iter().map(|&factor| rounded(factor, 3)));
            learnt[tag] = value(InlineTable::from_iter([
                ("offset", Value::from(rounded(habits.offset, 3))),
                ("spread", spread.into()),
            ]));
        }
        if learnt.is_empty() {
            file.get_mut("alarms").and_then(Item::as_table_like_mut).map(|alarms| alarms.remove("learnt"));
        } else {
            learnt.decor_mut().set_prefix(
                "\n# How the residuals behave while all is well. `reconcild calibrate` writes this.\n",
            );
            let mut fresh = Table::new();
            fresh.set_implicit(true);
            let alarms = file.entry("alarms").or_insert(Item::Table(fresh));
            alarms["learnt"] =
                if alarms.is_table() { Item::Table(learnt) } else { value(learnt.into_inline_table()) };
        }
        let written = file.to_string();
        Ok(if text.contains("\r\n") { written.replace("\r\n", "\n").replace('\n', "\r\n") } else { written })
    }
}
