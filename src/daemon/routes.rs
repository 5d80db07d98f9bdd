//! From a message to the sensors that it feeds. Plants may share topics.

use super::metrics::Rejection;
use super::topics::{input, output};
use crate::estimate::Layout;
use crate::ingest::{Decoded, Decoder, covers, parse_payload};
use crate::model::{Format, Nanos};
use foldhash::HashMap;
use std::collections::BTreeSet;
use std::sync::Arc;

/// The gateways of this many topics are remembered.
const KNOWN_TOPICS: usize = 100_000;

#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub plant: u32,
    pub sensor: u32,
}

pub enum Routed<'a> {
    Reading(Route, Result<(f64, Option<Nanos>), &'a str>),
    Command(u32),
    /// An id in a gateway's message that no sensor has.
    Unclaimed(&'a str),
    Request(String, Vec<u8>),
}

struct Source {
    decoder: Decoder,
    /// Each id's sensors, with the narrower filter that one may have.
    by_id: HashMap<String, Vec<(Route, Option<String>)>>,
}

#[derive(Default)]
pub struct Routes {
    by_topic: HashMap<Box<str>, Vec<Route>>,
    commands: HashMap<String, u32>,
    sources: Vec<Source>,
    sources_of: HashMap<String, Vec<usize>>,
    pub filters: Vec<String>,
}

impl Routes {
    pub fn new(plants: &[Arc<Layout>], takes_commands: bool) -> Self {
        let (mut routes, mut filters) = (Self::default(), BTreeSet::new());
        for (plant, model) in (0u32..).zip(plants.iter().map(|plant| &*plant.model)) {
            let first = routes.sources.len();
            routes.sources.extend(
                model.gateways.iter().map(|gateway| Source {
                    decoder: Decoder::new(gateway.clone()),
                    by_id: HashMap::default(),
                }),
            );
            filters.extend(model.gateways.iter().map(|gateway| gateway.topic.clone()));
            routes.commands.extend(takes_commands.then(|| (output(model, "command"), plant)));
            for (number, sensor) in model.sensors.iter().enumerate() {
                let route = Route { plant, sensor: number as u32 };
                if let Some(feed) = &sensor.feed {
                    routes.sources[first + feed.gateway]
                        .by_id
                        .entry(feed.id.clone())
                        .or_default()
                        .push((route, sensor.topic.clone()));
                    continue;
                }
                filters.insert(sensor.topic.clone().unwrap_or_else(|| format!("sensors/{}/+", model.name)));
                routes
                    .by_topic
                    .entry(input(model, number).into())
                    .or_insert_with(|| Vec::with_capacity(1))
                    .push(route);
            }
        }
        // Filters that overlap would bring a message twice.
        let wide: Vec<String> =
            filters.iter().filter(|filter| filter.contains(['+', '#'])).cloned().collect();
        filters.extend(routes.commands.keys().cloned());
        routes.filters = filters
            .into_iter()
            .filter(|filter| !wide.iter().any(|wide| wide != filter && covers(wide, filter)))
            .collect();
        routes
    }

    /// A Sparkplug host must not have a persistent session.
    pub fn has_sparkplug(&self) -> bool {
        self.sources.iter().any(|source| matches!(source.decoder.gateway.format, Format::Sparkplug { .. }))
    }

    pub fn route(
        &mut self,
        topic: &str,
        payload: &[u8],
        now: Nanos,
        mut each: impl FnMut(Routed),
    ) -> Result<(), (Rejection, String)> {
        let plain = self.by_topic.get(topic);
        if let Some(routes) = plain {
            let reading = parse_payload(payload);
            routes.iter().for_each(|&route| {
                each(Routed::Reading(route, reading.as_ref().copied().map_err(String::as_str)))
            });
        } else if let Some(&plant) = self.commands.get(topic) {
            each(Routed::Command(plant));
            return Ok(());
        }
        if !self.sources.is_empty() && !self.sources_of.contains_key(topic) {
            if self.sources_of.len() == KNOWN_TOPICS {
                self.sources_of.clear();
            }
            let matching = (0..self.sources.len()).filter(|&k| {
                covers(&self.sources[k].decoder.gateway.topic, topic) && !topic.starts_with("reconcild/")
            });
            self.sources_of.insert(topic.into(), matching.collect());
        }
        let sources = self.sources_of.get(topic).map_or(&[][..], Vec::as_slice);
        let is_known = plain.is_some() || !sources.is_empty() || topic.starts_with("reconcild/");
        let mut outcome =
            if is_known { Ok(()) } else { Err((Rejection::UnknownTopic, "no sensor has this topic".into())) };
        for &source in sources {
            let (Source { decoder, by_id }, mut decoded) = (&mut self.sources[source], Decoded::default());
            outcome = outcome.and(
                decoder
                    .decode(topic, payload, now, &mut decoded)
                    .map_err(|cause| (Rejection::Malformed, cause)),
            );
            for entry in &decoded.entries {
                let ids =
                    std::iter::once(&entry.id[..]).chain((entry.short > 0).then(|| &entry.id[entry.short..]));
                let fed = ids
                    .filter_map(|id| by_id.get(id))
                    .flatten()
                    .filter(|own| own.1.as_ref().is_none_or(|filter| covers(filter, topic)));
                let reading = entry.reading.as_ref().copied().map_err(String::as_str);
                if fed.map(|own| each(Routed::Reading(own.0, reading))).count() == 0 && reading.is_ok() {
                    each(Routed::Unclaimed(&entry.id));
                }
            }
            decoded.requests.into_iter().for_each(|(topic, payload)| each(Routed::Request(topic, payload)));
        }
        outcome
    }
}
