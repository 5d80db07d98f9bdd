//! An EPANET network as a plant file.

use super::epanet::{Network, Node};
use super::{entry, key, plain_name, sections, string};
use crate::engine::rounded;
use crate::model::{format_duration, nearest, units};
use anyhow::{Context, Result, bail};

/// One item of the list of sensors: what is metered, and under which tag if that is not its name.
pub struct Metered {
    tag: Option<String>,
    what: String,
}

impl Metered {
    /// `WHAT` or `TAG=WHAT`, between commas or on lines of their own.
    pub fn list(text: &str) -> impl Iterator<Item = Self> {
        let items =
            text.lines().flat_map(|line| line.split('#').take(1)).flat_map(|line| line.split([',', ';']));
        items.filter(|item| !item.trim().is_empty()).map(|item| {
            let (tag, what) =
                item.rsplit_once('=').map_or((None, item), |(tag, what)| (Some(tag.trim().into()), what));
            Self { tag, what: what.trim().into() }
        })
    }
}

/// Something that could have a sensor: its kind and its id in the model.
type Place<'a> = (&'static str, &'a str);

fn name((kind, id): Place) -> String {
    format!("{kind}_{}", id.replace('`', "'"))
}

/// As it stands in an expression.
fn spelt(place: Place) -> String {
    let name = name(place);
    if name.chars().all(|c| c.is_alphanumeric() || c == '_') { name } else { format!("`{name}`") }
}

impl Network {
    fn places(&self) -> Vec<Place<'_>> {
        let nodes = self.nodes.iter().filter_map(|(id, node)| match node {
            Node::Junction(Some(_)) => Some(("demand", &id[..])),
            Node::Tank { .. } => Some(("level", &id[..])),
            _ => None,
        });
        self.links.iter().map(|link| (link.kind, &link.id[..])).chain(nodes).collect()
    }

    /// Each sensor's tag and place. With no list, everything is metered.
    fn sensors(&self, list: &[Metered]) -> Result<Vec<(String, Place<'_>)>> {
        let places = self.places();
        let names: Vec<String> = places.iter().copied().map(name).collect();
        let mut sensors: Vec<(String, Place)> =
            names.iter().cloned().zip(places.clone()).filter(|_| list.is_empty()).collect();
        let mut tags = foldhash::HashMap::default();
        for Metered { tag, what } in list {
            let by = |is: &dyn Fn(usize) -> bool| {
                Some((0..places.len()).filter(|&own| is(own)).collect::<Vec<_>>())
                    .filter(|all| !all.is_empty())
            };
            let one = by(&|own| names[own] == *what).or_else(|| by(&|own| places[own].1 == what));
            if let Some(&[first, second, ..]) = one.as_deref() {
                bail!(
                    "--sensors: `{what}` could be `{}` or `{}`; write one of those",
                    names[first],
                    names[second]
                );
            }
            let kind = what.strip_suffix('s').map(|kind| if kind == "tank" { "level" } else { kind });
            let found = one
                .or_else(|| by(&|own| Some(places[own].0) == kind && tag.is_none()))
                .with_context(|| {
                    let hint = nearest(what, names.iter().map(String::as_str))
                        .map(|near| format!(" (is it `{near}`?)"));
                    format!(
                        "--sensors: the network has no link, demand or tank `{what}`{}",
                        hint.unwrap_or_default()
                    )
                })?;
            for own in found {
                let tag = tag.as_ref().unwrap_or(&names[own]);
                match tags.insert(tag.clone(), own) {
                    None => sensors.push((tag.clone(), places[own])),
                    Some(other) if other != own => bail!("--sensors: the tag `{tag}` is given twice"),
                    Some(_) => {}
                }
            }
        }
        Ok(sensors)
    }

    /// With `has_mean_flows`, a tick's flow is the mean since the last. Otherwise it lasts until the next, as in EPANET.
    pub fn plant_file(&self, plant: &str, list: &[Metered], has_mean_flows: bool) -> Result<String> {
        let (length, volume) = if self.is_in_feet { ("ft", "ft3") } else { ("m", "m3") };
        let (amount, per) = units::amount(self.flow_unit).context("a flow unit has no time in it")?;
        let (size, unit) = (
            units::factor(Some(volume), Some(&amount)).unwrap_or(1.0),
            format!("unit = {}", string(self.flow_unit)),
        );
        let end = |side: &str, node: usize| {
            let (id, node) = &self.nodes[node];
            (!matches!(node, Node::Reservoir)).then(|| format!("{side} = {}", string(id)))
        };
        let [mut tables, mut streams, mut variables, mut nodes, mut equations, mut sensors]: [String; 6] =
            Default::default();
        for link in &self.links {
            let (place, keys) = (
                (link.kind, &link.id[..]),
                [end("from", link.ends[0]), end("to", link.ends[1]), Some(unit.clone())],
            );
            streams += &entry(&name(place), &keys.into_iter().flatten().collect::<Vec<_>>(), "");
            if link.is_shut {
                equations += &format!(
                    "{} = {}\n",
                    key(&name(("closed", &link.id))),
                    string(&format!("{} = 0", spelt(place)))
                );
            }
        }
        let demands: f64 = self
            .nodes
            .iter()
            .map(|own| if let Node::Junction(Some(demand)) = own.1 { demand.abs() } else { 0.0 })
            .sum();
        let floor = rounded(
            (1e-3 * demands).max(0.01 * units::factor(Some("L/s"), Some(self.flow_unit)).unwrap_or(1.0)),
            1,
        );
        for (id, node) in &self.nodes {
            let from = format!("from = {}", string(id));
            match node {
                Node::Junction(Some(demand)) => {
                    streams += &entry(
                        &name(("demand", id)),
                        &[from, unit.clone(), format!("guess = {demand:?}")],
                        "",
                    );
                }
                Node::Tank { level, diameter, curve } => {
                    variables += &entry(
                        &name(("level", id)),
                        &[format!("unit = \"{length}\""), format!("guess = {level:?}")],
                        "",
                    );
                    let table = plain_name(&format!("volume {} {id}", tables.lines().count() + 1), &[]);
                    let holds = if curve.is_empty() {
                        format!(
                            "{} * {}",
                            rounded(size * std::f64::consts::FRAC_PI_4 * diameter * diameter, 10),
                            spelt(("level", id))
                        )
                    } else {
                        let points: Vec<[f64; 2]> =
                            curve.iter().map(|point| [point.0, rounded(size * point.1, 10)]).collect();
                        tables += &format!("{} = {points:?} # {length}, {amount}\n", key(&table));
                        format!("{table}({})", spelt(("level", id)))
                    };
                    if has_mean_flows {
                        nodes += &entry(
                            id,
                            &[
                                format!("holds = {}", string(&holds)),
                                format!("per = \"{}\"", format_duration(per)),
                            ],
                            "",
                        );
                    } else {
                        // The balance is rough, as flows do change between ticks.
                        streams += &entry(&name(("filling", id)), &[from, unit.clone()], "");
                        let text = format!(
                            "{} * der({holds}) = prev({})",
                            per / crate::model::SECOND,
                            spelt(("filling", id))
                        );
                        equations += &entry(
                            &name(("tank", id)),
                            &[
                                format!("text = {}", string(&text)),
                                format!("sigma = {:?}", rounded(10.0 * floor, 1)),
                            ],
                            "",
                        );
                    }
                }
                _ => {}
            }
        }
        for (tag, place) in self.sensors(list)? {
            let sigma = match place.0 {
                "level" => format!("sigma = {}", if self.is_in_feet { 0.05 } else { 0.02 }),
                _ => format!("sigma = {{ percent = 2, floor = {floor:?} }}"),
            };
            sensors += &entry(&tag, &[format!("measures = {}", string(&spelt(place))), sigma], "");
        }
        let head = format!(
            "# The water balance of an EPANET model. Its reservoirs are the outside. The sigmas are guesses: take them\n\
             # from the data sheets, or run `reconcild calibrate`.\nname = {}\nperiod = \"{}\"\n",
            string(&plain_name(plant, &[])),
            format_duration(self.period)
        );
        Ok(head
            + &sections(&[
                ("tables", &tables),
                ("streams", &streams),
                ("variables", &variables),
                ("nodes", &nodes),
                ("equations", &equations),
                ("sensors", &sensors),
            ]))
    }
}
