//! Sensors and the correlations between their errors.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::parse::Scope;
use super::toml_tree::Item;
use super::{CorrelatedGroup, Id, Model, Sensor, SensorId, Sigma, conditioning, limits, matrix};
use foldhash::HashMap;
use nalgebra::DMatrix;
use std::collections::BTreeMap;

fn sigma(item: Item) -> Checked<Sigma> {
    if !item.is_table() {
        return Ok(Sigma { share: 0.0, floor: item.positive()? });
    }
    let percent = item.with_keys(&["percent", "floor"])?.require("percent", "2")?.positive()?;
    let floor = item.require("floor", "0.1, the sigma of a reading near zero")?.positive()?;
    Ok(Sigma { share: percent / 100.0, floor })
}

impl Builder<'_> {
    pub fn sensors(&mut self, root: Item) -> Checked<()> {
        let basic_keys = [
            "measures",
            "sigma",
            "topic",
            "column",
            "range",
            "min_bias",
            "silent_after",
            "source",
            "id",
            "unit",
            "accuracy",
            "when",
            "was",
            "description",
        ];
        let keys = [&basic_keys[..], &conditioning::KEYS, &super::sampling::KEYS].concat();
        for entry in root.section("sensors")? {
            if self.model.sensors.len() == limits::SENSORS {
                return Err(Self::too_many(entry, "sensors", limits::SENSORS));
            }
            entry.with_keys(&keys)?;
            let measures = entry.require("measures", "\"q1\", a variable or an expression")?;
            let form = self.form(&self.parsed(measures, Scope::expression)?, measures)?;
            let lags = form.terms.iter().map(|term| self.model.variables[term.variable as usize].lag);
            let Some(lag) = lags.min() else {
                let cause = format!("`{}` measures no variable", entry.key);
                return Err(measures.mistake(cause, "name at least one variable or stream"));
            };
            let form = match entry.get("unit") {
                Some(unit) => self.converted(entry.key, &form, unit)?,
                None => {
                    self.check_sum(&format!("sensor `{}`", entry.key), &form);
                    form
                }
            };
            let mut sensor = Sensor {
                tag: Item::name(entry.key, entry.key_span())?.to_owned(),
                sigma: sigma(entry.require("sigma", "0.5, or { percent = 2, floor = 0.1 }")?)?,
                description: entry.optional("description", Item::line)?.map(Into::into),
                accuracy: entry.optional("accuracy", sigma)?,
                unit: entry.optional("unit", Item::text)?.map(str::to_owned),
                form,
                delay: lag,
                lag,
                ..Sensor::default()
            };
            super::alarms::sensor_keys(entry, &mut sensor)?;
            self.place_of_readings(entry, &mut sensor)?;
            // Sparkplug sends a value only when it changes.
            let holds = sensor.feed.as_ref().is_some_and(|feed| {
                matches!(self.model.gateways[feed.gateway].format, super::Format::Sparkplug { .. })
            });
            sensor.sampling = self.sampling(root, entry, &sensor)?;
            sensor.conditioning = conditioning::read(entry, holds && sensor.sampling.is_none())?;
            self.model.sensors.push(sensor);
        }
        if self.model.sensors.is_empty() {
            let remedy = "add [sensors] with lines like F1 = { measures = \"q1\", sigma = 0.5 }";
            return Err(root.mistake("the plant has no sensors", remedy));
        } else if self.model.sensors.iter().all(|sensor| sensor.sampling.is_some()) {
            return Err(root.mistake(
                "the plant has only samples, which make no ticks",
                "add a meter that reports as it reads",
            ));
        }
        Ok(())
    }

    /// A reading of a variable with a `lag` waits for the tick that can test it, but no longer than any other row can do
    /// without it. So a lag costs the other variables nothing. Correlated sensors wait alike.
    pub fn shorten_delays(&mut self) {
        let Model { variables, equations, sensors, correlated, late_sensors, .. } = &mut self.model;
        let mut needed_at: Vec<u32> = variables.iter().map(|variable| variable.lag).collect();
        for term in equations.iter().flat_map(|equation| &equation.form.terms) {
            needed_at[term.variable as usize] = needed_at[term.variable as usize].min(term.back);
        }
        // Each round that is not the last shortens a delay.
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for sensor in sensors.iter() {
                for term in &sensor.form.terms {
                    let age = &mut needed_at[term.variable as usize];
                    *age = (term.back + sensor.delay).min(*age);
                }
            }
            let of_sensor = |Sensor { form, delay, .. }: &Sensor| {
                form.terms.iter().map(|term| needed_at[term.variable as usize]).fold(*delay, u32::min)
            };
            let mut delays: Vec<u32> = sensors.iter().map(of_sensor).collect();
            for CorrelatedGroup { members, .. } in correlated.iter() {
                let least = members.iter().map(|&member| delays[member]).min().unwrap_or(0);
                members.iter().for_each(|&member| delays[member] = least);
            }
            for (sensor, delay) in sensors.iter_mut().zip(delays) {
                has_changed |= std::mem::replace(&mut sensor.delay, delay) != delay;
            }
        }
        late_sensors.extend(SensorId::below(sensors.len()).filter(|&id| sensors[id].delay < sensors[id].lag));
    }

    pub fn place_of_readings(&self, entry: Item, sensor: &mut Sensor) -> Checked<()> {
        sensor.topic = entry.optional("topic", super::sources::filter)?;
        sensor.column = entry.optional("column", Item::text)?.map(str::to_owned);
        self.feed(entry, sensor)
    }

    pub fn correlations(&mut self, list: Item) -> Checked<()> {
        let sensors = &self.model.sensors;
        let tags: HashMap<&str, usize> = sensors.iter().map(|sensor| sensor.tag.as_str()).zip(0..).collect();
        let mut links: BTreeMap<usize, BTreeMap<usize, (f64, Item)>> = BTreeMap::new();
        let wrong_brackets = |_| list.mistake("`correlations` is a list", "head each with [[correlations]]");
        for entry in list.list().map_err(wrong_brackets)? {
            let pair = entry.with_keys(&["sensors", "r"])?.require("sensors", "[\"F1\", \"F2\"]")?;
            let find = |item: Item| {
                let (tag, known) = (item.text()?, sensors.iter().map(|sensor| sensor.tag.as_str()));
                let unknown =
                    || Mistake::unknown(item.span(), "sensor", tag, known, "use a tag from [sensors]");
                tags.get(tag).copied().ok_or_else(unknown)
            };
            let (a, b) = match pair.list()?.map(find).collect::<Checked<Vec<_>>>()?[..] {
                [a, b] if a != b => (a, b),
                _ => {
                    return Err(pair.mistake("a correlation needs two different sensors", "list exactly two"));
                }
            };
            let item = entry.require("r", "0.5")?;
            let r = item.number()?;
            if r.abs() >= 1.0 {
                return Err(item.mistake("`r` must lie strictly between -1 and 1", "give a number like 0.5"));
            }
            links.entry(b).or_default().insert(a, (r, item));
            if links.entry(a).or_default().insert(b, (r, item)).is_some() {
                return Err(pair.mistake("this pair already has a correlation", "remove one of the two"));
            }
        }
        while let Some(first) = links.pop_first() {
            let mut members = vec![first];
            let mut visited = 0;
            while let Some((_, neighbours)) = members.get(visited) {
                let found: Vec<_> = neighbours.keys().filter_map(|other| links.remove_entry(other)).collect();
                members.extend(found);
                visited += 1;
            }
            if members.len() > limits::CORRELATED_GROUP {
                return Err(Self::too_many(
                    list,
                    "sensors in one correlated group",
                    limits::CORRELATED_GROUP,
                ));
            }
            let r =
                |i: usize, j: usize| members[i].1.get(&members[j].0).map_or(f64::from(i == j), |link| link.0);
            let factor = matrix::semidefinite_factor(DMatrix::from_fn(members.len(), members.len(), r));
            let Some(factor) = factor.ok().filter(DMatrix::is_square) else {
                let names: Vec<&str> = members.iter().map(|member| sensors[member.0].tag.as_str()).collect();
                let place = members[0].1.values().next().map_or(list, |link| link.1);
                return Err(place.mistake(
                    format!(
                        "the correlations of {} cannot all hold: their covariance is not positive semidefinite, \
                         or is singular",
                        names.join(", ")
                    ),
                    "weaken them, or add the pairs that are missing: a pair that is not listed has r = 0",
                ));
            };
            self.model
                .correlated
                .push(CorrelatedGroup { members: members.iter().map(|m| m.0).collect(), factor });
        }
        Ok(())
    }
}
