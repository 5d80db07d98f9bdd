//! An EPANET network as the districts that its meters part.

use super::epanet::{Link, Network, Node};
use super::network::{Metered, Place, Sections, name, quoted};
use crate::engine::rounded;
use crate::model::units;
use crate::plant_text::{entry, key, string};
use anyhow::{Context, Result};

/// A district's demand may miss its share of the common pattern by this share of itself, beside what the model shows.
const ROUGH: f64 = 0.15;
/// The model's own misses last for hours, and count this many times.
const LASTING: f64 = 2.0;
/// The common pattern's variable.
const PATTERN: &str = "pattern";

#[derive(Default)]
struct District {
    nodes: Vec<usize>,
    /// The sum of the demands that have no meter, at each step of the patterns. It is empty if there are none.
    demands: Vec<f64>,
}

fn mean(series: &[f64]) -> f64 {
    series.iter().sum::<f64>() / series.len().max(1) as f64
}

fn add(sum: &mut Vec<f64>, series: &[f64]) {
    sum.resize(series.len(), 0.0);
    for (sum, value) in sum.iter_mut().zip(series) {
        *sum += value;
    }
}

impl Network {
    /// Each node's district, by the first node in it. A reservoir is in none.
    fn districts(&self, is_metered: impl Fn(&Link) -> bool) -> Vec<Option<usize>> {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for link in self.links.iter().filter(|link| !link.is_shut && !is_metered(link)) {
            neighbours[link.ends[0]].push(link.ends[1]);
            neighbours[link.ends[1]].push(link.ends[0]);
        }
        let mut districts = vec![None; self.nodes.len()];
        for first in 0..self.nodes.len() {
            let mut reached = vec![first];
            while let Some(node) = reached.pop() {
                if districts[node].is_none() && !matches!(self.nodes[node].1, Node::Reservoir) {
                    districts[node] = Some(first);
                    reached.extend(&neighbours[node]);
                }
            }
        }
        districts
    }

    /// With `has_mean_flows`, a tick's flow is the mean since the last.
    pub fn districts_file(&self, plant: &str, list: &[Metered], has_mean_flows: bool) -> Result<String> {
        let (mut sensors, mut file) = (self.sensors(list)?, Sections::default());
        let metered: foldhash::HashSet<Place> = sensors.iter().map(|&(_, place)| place).collect();
        let homes = self.districts(|link| metered.contains(&(link.kind, &link.id[..])));
        let end = |side: &str, node: usize| {
            homes[node].map(|first| format!("{side} = {}", string(&self.district_name(first))))
        };
        for link in &self.links {
            let (place, [from, to]) = ((link.kind, &link.id[..]), link.ends);
            if homes[from] != homes[to] && (!link.is_shut || metered.contains(&place)) {
                let keys = [end("from", from), end("to", to), Some(self.unit_key())];
                file.streams += &entry(&name(place), &keys.into_iter().flatten().collect::<Vec<_>>(), "");
            } else if metered.contains(&place) {
                for (tag, _) in sensors.extract_if(.., |(_, other)| *other == place) {
                    file.sensors +=
                        &format!("# {} is left out: water can go round it with no meter.\n", key(&tag));
                }
            }
        }

        let (mut districts, mut all_demands) =
            (std::collections::BTreeMap::<usize, District>::new(), Vec::new());
        for (number, (id, node)) in self.nodes.iter().enumerate() {
            let Some(first) = homes[number] else { continue };
            let district = districts.entry(first).or_default();
            district.nodes.push(number);
            if metered.contains(&("demand", id)) {
                let keys = end("from", number).into_iter().chain([self.unit_key()]);
                file.streams += &entry(&name(("demand", id)), &keys.collect::<Vec<_>>(), "");
            } else if matches!(node, Node::Junction(Some(_))) {
                add(&mut district.demands, &self.demands[number]);
                add(&mut all_demands, &self.demands[number]);
            }
        }
        if districts.values().any(|district| !district.demands.is_empty()) {
            file.variables += &entry(PATTERN, &["guess = 1.0".into()], "The demand now, beside its mean");
        }
        for (&first, district) in &districts {
            self.add_district(first, district, &all_demands, has_mean_flows, &mut file)?;
        }
        Ok(self.file_text(plant, &sensors, file) + "\n[totals]\nevery = \"1d\"\n")
    }

    fn district_name(&self, first: usize) -> String {
        name(("district", &self.nodes[first].0))
    }

    fn add_district(
        &self,
        first: usize,
        district: &District,
        all_demands: &[f64],
        has_mean_flows: bool,
        file: &mut Sections,
    ) -> Result<()> {
        let (title, mut stocks, mut keys) =
            (self.district_name(first), Vec::new(), vec!["leaks = true".to_owned()]);
        for &node in &district.nodes {
            if let (id, Node::Tank(tank)) = &self.nodes[node] {
                stocks.push(self.add_level(id, tank, file)?);
            }
        }
        if !stocks.is_empty() {
            let (_, per) = units::amount(self.flow_unit).context("a flow unit has no time in it")?;
            keys.push(format!("holds = {}", string(&stocks.join(" + "))));
            keys.push(format!("per = \"{}\"", crate::model::format_duration(per)));
            if !has_mean_flows {
                // A tank has filled by the last tick's flows, which differ from this one's about as the demand does.
                let steps: Vec<f64> =
                    all_demands.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).collect();
                keys.push(format!(
                    "sigma = {:?}",
                    rounded(mean(&steps).sqrt().max(10.0 * self.flow_floor()), 2)
                ));
            }
        }
        file.nodes += &entry(&title, &keys, &crate::text::counted(district.nodes.len(), "node"));
        if district.demands.is_empty() {
            return Ok(());
        }
        let (base, stream) = (mean(&district.demands), format!("demand_of_{title}"));
        let share = if mean(all_demands) == 0.0 { 0.0 } else { base / mean(all_demands) };
        let misses: Vec<f64> = district
            .demands
            .iter()
            .zip(all_demands)
            .map(|(demand, all)| (demand - share * all).powi(2))
            .collect();
        let sigma = (LASTING * mean(&misses).sqrt()).hypot(ROUGH * base).max(self.flow_floor());
        let base = rounded(base, 5);
        file.streams += &entry(
            &stream,
            &[format!("from = {}", string(&title)), self.unit_key(), format!("guess = {base:?}")],
            "",
        );
        let text = format!("{} = {base:?} * {PATTERN}", quoted(&stream));
        file.equations += &entry(
            &stream,
            &[format!("text = {}", string(&text)), format!("sigma = {:?}", rounded(sigma, 2))],
            "",
        );
        Ok(())
    }
}
