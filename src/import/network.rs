//! An EPANET network as a plant file.

use super::epanet::{Network, Node, Tank};
use crate::engine::rounded;
use crate::model::{format_duration, nearest, units};
use crate::plant_text::{entry, key, plain_name, sections, string};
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
pub(super) type Place<'a> = (&'static str, &'a str);

pub(super) fn name((kind, id): Place) -> String {
    format!("{kind}_{}", id.replace('`', "'"))
}

/// As it stands in an expression.
fn spelt(place: Place) -> String {
    quoted(&name(place))
}

pub(super) fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_alphanumeric() || c == '_')
        && !name.starts_with(|c: char| c.is_ascii_digit());
    if is_plain { name.into() } else { format!("`{name}`") }
}

/// The sections of the plant file.
#[derive(Default)]
pub(super) struct Sections {
    pub tables: String,
    pub streams: String,
    pub variables: String,
    pub nodes: String,
    pub equations: String,
    pub sensors: String,
}

/// What the entries for the tanks depend on.
struct Setting<'a> {
    has_mean_flows: bool,
    /// A tag of each place that is metered.
    tags: foldhash::HashMap<Place<'a>, &'a str>,
    /// The sigma of a small flow.
    floor: f64,
}

impl Tank {
    /// Where it is narrowest.
    fn area(&self) -> f64 {
        let slopes = self.curve.windows(2).map(|pair| (pair[1][1] - pair[0][1]) / (pair[1][0] - pair[0][0]));
        let cylinder = std::f64::consts::FRAC_PI_4 * self.diameter * self.diameter;
        slopes.filter(|&area| area > 0.0).reduce(f64::min).unwrap_or(cylinder)
    }
}

impl Network {
    fn places(&self) -> Vec<Place<'_>> {
        let nodes = self.nodes.iter().filter_map(|(id, node)| match node {
            Node::Junction(Some(_)) => Some(("demand", &id[..])),
            Node::Tank(_) => Some(("level", &id[..])),
            _ => None,
        });
        self.links.iter().map(|link| (link.kind, &link.id[..])).chain(nodes).collect()
    }

    /// Each sensor's tag and place. With no list, everything is metered.
    pub(super) fn sensors(&self, list: &[Metered]) -> Result<Vec<(String, Place<'_>)>> {
        let places = self.places();
        let names: Vec<String> = places.iter().copied().map(name).collect();
        let mut sensors: Vec<(String, Place)> =
            if list.is_empty() { names.iter().cloned().zip(places.clone()).collect() } else { Vec::new() };
        let mut tags = foldhash::HashMap::default();
        for Metered { tag, what } in list {
            let by = |is: &dyn Fn(usize) -> bool| {
                Some((0..places.len()).filter(|&number| is(number)).collect::<Vec<_>>())
                    .filter(|all| !all.is_empty())
            };
            let one = by(&|number| names[number] == *what).or_else(|| by(&|number| places[number].1 == what));
            if let Some(&[first, second, ..]) = one.as_deref() {
                bail!(
                    "--sensors: `{what}` could be `{}` or `{}`; write one of those",
                    names[first],
                    names[second]
                );
            }
            let kind = what.strip_suffix('s').map(|kind| if kind == "tank" { "level" } else { kind });
            let found = one
                .or_else(|| by(&|number| Some(places[number].0) == kind && tag.is_none()))
                .with_context(|| {
                    let hint = nearest(what, names.iter().map(String::as_str))
                        .map(|near| format!(" (is it `{near}`?)"));
                    format!(
                        "--sensors: the network has no link, demand or tank `{what}`{}",
                        hint.unwrap_or_default()
                    )
                })?;
            for number in found {
                let tag = tag.as_ref().unwrap_or(&names[number]);
                match tags.insert(tag.clone(), number) {
                    None => sensors.push((tag.clone(), places[number])),
                    Some(other) if other != number => bail!("--sensors: the tag `{tag}` is given twice"),
                    Some(_) => {}
                }
            }
        }
        Ok(sensors)
    }

    pub(super) fn unit_key(&self) -> String {
        format!("unit = {}", string(self.flow_unit))
    }

    fn level_sigma(&self) -> f64 {
        if self.is_in_feet { 0.05 } else { 0.02 }
    }

    /// A thousandth of all demands, and at least a hundredth of a litre a second.
    pub(super) fn flow_floor(&self) -> f64 {
        let demand = |(_, node): &(String, Node)| {
            if let Node::Junction(Some(demand)) = node { demand.abs() } else { 0.0 }
        };
        let litre_a_second =
            units::conversion("L/s", self.flow_unit).map_or(1.0, |conversion| conversion.factor);
        rounded((1e-3 * self.nodes.iter().map(demand).sum::<f64>()).max(0.01 * litre_a_second), 1)
    }

    fn add_links(&self, file: &mut Sections) {
        let end = |side: &str, node: usize| {
            let (id, node) = &self.nodes[node];
            (!matches!(node, Node::Reservoir)).then(|| format!("{side} = {}", string(id)))
        };
        for link in &self.links {
            let place = (link.kind, &link.id[..]);
            let keys = [end("from", link.ends[0]), end("to", link.ends[1]), Some(self.unit_key())];
            file.streams += &entry(&name(place), &keys.into_iter().flatten().collect::<Vec<_>>(), "");
            if link.is_shut {
                file.equations += &format!(
                    "{} = {}\n",
                    key(&name(("closed", &link.id))),
                    string(&format!("{} = 0", spelt(place)))
                );
            }
        }
    }

    /// From a tank's volume to what the flows add up to.
    fn volume_factor(&self) -> Result<f64> {
        let (amount, _) = units::amount(self.flow_unit).context("a flow unit has no time in it")?;
        let volume = if self.is_in_feet { "ft3" } else { "m3" };
        Ok(units::conversion(volume, &amount).context("a flow unit has no volume in it")?.factor)
    }

    /// Adds a tank's level, and returns what it holds.
    pub(super) fn add_level(&self, id: &str, tank: &Tank, file: &mut Sections) -> Result<String> {
        let (length, size) = (if self.is_in_feet { "ft" } else { "m" }, self.volume_factor()?);
        let (amount, _) = units::amount(self.flow_unit).unwrap_or_default();
        let level = spelt(("level", id));
        file.variables += &entry(
            &name(("level", id)),
            &[format!("unit = \"{length}\""), format!("guess = {:?}", tank.level)],
            "",
        );
        let holds = if tank.curve.is_empty() {
            format!("{} * {level}", rounded(size * tank.area(), 10))
        } else {
            let table = plain_name(&format!("volume {} {id}", file.tables.lines().count() + 1), &[]);
            let points: Vec<[f64; 2]> =
                tank.curve.iter().map(|&[level, volume]| [level, rounded(size * volume, 10)]).collect();
            file.tables += &format!("{} = {points:?} # {length}, {amount}\n", key(&table));
            format!("{table}({level})")
        };
        Ok(holds)
    }

    fn add_tank(&self, node: usize, tank: &Tank, setting: &Setting, file: &mut Sections) -> Result<()> {
        let (_, per) = units::amount(self.flow_unit).context("a flow unit has no time in it")?;
        let (id, size) = (&self.nodes[node].0[..], self.volume_factor()?);
        let (holds, from) = (self.add_level(id, tank, file)?, format!("from = {}", string(id)));
        let gauge = setting.tags.get(&("level", id)).map(|tag| quoted(tag));
        let margin = 4.0 * self.level_sigma();
        let (low, high) = (rounded(tank.lowest + margin, 6), rounded(tank.highest - margin, 6));
        let when = |condition: String| format!("when = {}", string(&condition));

        if setting.has_mean_flows {
            file.nodes += &entry(
                id,
                &[format!("holds = {}", string(&holds)), format!("per = \"{}\"", format_duration(per))],
                "",
            );
            if tank.can_overflow {
                let keys = [from, self.unit_key()]
                    .into_iter()
                    .chain(gauge.map(|gauge| when(format!("{gauge} >= {high}"))));
                file.streams += &entry(&name(("spill", id)), &keys.collect::<Vec<_>>(), "");
            }
            return Ok(());
        }
        // The balance is rough, as flows do change between ticks. It says nothing if the tank may have been full or
        // empty since the last, as its flows then stop or spill, or may have come to a level that switches them.
        file.streams += &entry(&name(("filling", id)), &[from, self.unit_key()], "");
        let text =
            format!("{} * der({holds}) = prev({})", per / crate::model::SECOND, spelt(("filling", id)));
        let mut keys = vec![
            format!("text = {}", string(&text)),
            format!("sigma = {:?}", rounded(10.0 * setting.floor, 1)),
        ];
        if let Some(gauge) = gauge
            && low < high
        {
            let links = self.links.iter().filter(|link| link.ends.contains(&node));
            let meters = links.filter_map(|link| setting.tags.get(&(link.kind, &link.id[..])));
            let flows: Vec<String> = meters.map(|tag| format!("abs({})", quoted(tag))).collect();
            let per_flow = rounded(self.period as f64 / per as f64 / size / tank.area(), 3);
            let reach =
                if flows.is_empty() { "0".into() } else { format!("{per_flow} * ({})", flows.join(" + ")) };
            let mut room = format!("min({gauge} - {low}, {high} - {gauge})");
            for level in &tank.switch_levels {
                room = format!("min({room}, abs({gauge} - {}) - {})", rounded(*level, 6), rounded(margin, 6));
            }
            keys.push(when(format!("{room} > {reach}")));
        }
        file.equations += &entry(&name(("tank", id)), &keys, "");
        Ok(())
    }

    /// With `has_mean_flows`, a tick's flow is the mean since the last. Otherwise it lasts until the next, as in EPANET.
    pub fn plant_file(&self, plant: &str, list: &[Metered], has_mean_flows: bool) -> Result<String> {
        let (sensors, mut file) = (self.sensors(list)?, Sections::default());
        let tags = sensors
            .iter()
            .filter(|(tag, _)| !tag.contains('`'))
            .map(|(tag, place)| (*place, tag.as_str()))
            .collect();
        let setting = Setting { has_mean_flows, tags, floor: self.flow_floor() };
        self.add_links(&mut file);
        let mut is_end = vec![[false; 2]; self.nodes.len()];
        for link in &self.links {
            (is_end[link.ends[0]][0], is_end[link.ends[1]][1]) = (true, true);
        }
        for (number, ((id, node), [has_outlet, has_inlet])) in self.nodes.iter().zip(is_end).enumerate() {
            let has_demand = matches!(node, Node::Junction(Some(_)));
            let is_one_sided = has_inlet != (has_outlet || has_demand);
            match node {
                Node::Junction(Some(demand)) => {
                    let keys =
                        [format!("from = {}", string(id)), self.unit_key(), format!("guess = {demand:?}")];
                    file.streams += &entry(&name(("demand", id)), &keys, "");
                }
                Node::Tank(tank) => self.add_tank(number, tank, &setting, &mut file)?,
                Node::Junction(None) | Node::Reservoir => {}
            }
            // A pipe's direction is arbitrary. Listed, such a node is not taken for a slip.
            if (matches!(node, Node::Junction(_)) && is_one_sided)
                || (matches!(node, Node::Tank(_)) && !has_inlet && !has_mean_flows)
            {
                file.nodes += &format!("{} = {{}}\n", key(id));
            }
        }
        Ok(self.file_text(plant, &sensors, file))
    }

    pub(super) fn file_text(&self, plant: &str, sensors: &[(String, Place)], mut file: Sections) -> String {
        let floor = self.flow_floor();
        for (tag, place) in sensors {
            let sigma = match place.0 {
                "level" => format!("sigma = {}", self.level_sigma()),
                _ => format!("sigma = {{ percent = 2, floor = {floor:?} }}"),
            };
            file.sensors += &entry(tag, &[format!("measures = {}", string(&spelt(*place))), sigma], "");
        }
        let head = format!(
            "# The water balance of an EPANET model. Its reservoirs are the outside. The sigmas are guesses: take them\n\
             # from the data sheets, or run `reconcild calibrate`.\nname = {}\nperiod = \"{}\"\n",
            string(&plain_name(plant, &[])),
            format_duration(self.period)
        );
        head + &sections(&[
            ("tables", &file.tables),
            ("streams", &file.streams),
            ("variables", &file.variables),
            ("nodes", &file.nodes),
            ("equations", &file.equations),
            ("sensors", &file.sensors),
        ])
    }
}
