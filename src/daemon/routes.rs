//! From a message to the sensors that it feeds. Plants may share topics.

use super::metrics::Rejection;
use super::topics::{Prefix, input};
use crate::estimate::Layout;
use crate::ingest::{
    Arrival, Decoded, Decoder, Entry, covers, merged, parse_payload, says_no_value, unshared,
};
use crate::model::{Nanos, SensorId};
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
    Reading {
        route: Route,
        reading: Result<(f64, Option<Nanos>), &'a str>,
        is_historical: bool,
    },
    /// The sensor has no reading from now on.
    Ended(Route),
    Command(u32),
    /// An id in a gateway's message that no sensor has.
    Unclaimed(&'a str),
    Request(String, Vec<u8>),
}

struct Source {
    decoder: Decoder,
    subscription: String,
    claims: Claims,
}

/// A source's sensors, and the topics that they take readings from.
struct Claims {
    filter: String,
    by_id: HashMap<String, Vec<Claim>>,
}

/// A sensor of a source, with the narrower filter that it may have.
struct Claim {
    route: Route,
    filter: Option<String>,
    unit: Option<String>,
}

#[derive(Default)]
pub struct Routes {
    by_topic: HashMap<Box<str>, Vec<Route>>,
    commands: HashMap<String, u32>,
    /// The topics that are ours, or those of a daemon beside this one, are no readings.
    prefixes: [Prefix; 2],
    output_filters: Vec<String>,
    sources: Vec<Source>,
    sources_of: HashMap<String, Vec<usize>>,
    /// They may overlap.
    pub filters: Vec<String>,
    /// Whether wider ones stand for them, which bring topics that nobody asked for.
    is_widened: bool,
}

impl Routes {
    pub fn new(plants: &[Arc<Layout>], prefix: &Prefix, takes_commands: bool) -> Self {
        let mut routes = Self { prefixes: [prefix.clone(), Prefix::default()], ..Self::default() };
        let mut filters = BTreeSet::new();
        for (plant, model) in (0u32..).zip(plants.iter().map(|plant| &*plant.model)) {
            let first = routes.sources.len();
            for decoder in model.gateways.iter().cloned().map(Decoder::new) {
                let (subscription, filter) =
                    (decoder.subscription(), decoder.narrowing(&decoder.gateway.topic));
                filters.insert(subscription.clone());
                routes.sources.push(Source {
                    decoder,
                    subscription,
                    claims: Claims { filter, by_id: HashMap::default() },
                });
            }
            routes.commands.extend(takes_commands.then(|| (prefix.output(&model.name, "command"), plant)));
            for (number, sensor) in model.sensors.iter().enumerate() {
                let route = Route { plant, sensor: number as u32 };
                if let Some(feed) = &sensor.feed {
                    let source = &mut routes.sources[first + feed.gateway];
                    let filter = sensor.topic.as_ref().map(|topic| source.decoder.narrowing(topic));
                    let claim =
                        Claim { route, filter, unit: model.sensor_unit(SensorId(number)).map(String::from) };
                    source.claims.by_id.entry(feed.id.clone()).or_default().push(claim);
                    continue;
                }
                filters.insert(sensor.topic.clone().unwrap_or_else(|| format!("sensors/{}/+", model.name)));
                if sensor.topic.is_none() && sensor.tag.contains('.') {
                    filters.insert(format!("sensors/{}/#", model.name));
                }
                let topic = unshared(&input(model, number)).into();
                routes.by_topic.entry(topic).or_insert_with(|| Vec::with_capacity(1)).push(route);
            }
        }
        routes.take_dots_for_levels();
        routes.filters = filters.into_iter().chain(routes.commands.keys().cloned()).collect();
        routes
    }

    /// RabbitMQ takes a dot for a level, and delivers `FT3.PV` as `FT3/PV`. A sensor's own topic is never taken over.
    fn take_dots_for_levels(&mut self) {
        let mut dotted: Vec<_> = self.by_topic.iter().filter(|(topic, _)| topic.contains('.')).collect();
        dotted.sort_by_key(|&(topic, _)| topic);
        let aliases: Vec<(Box<str>, Vec<Route>)> = dotted
            .into_iter()
            .map(|(topic, routes)| (topic.replace('.', "/").into(), routes.clone()))
            .collect();
        for (alias, routes) in aliases {
            self.by_topic.entry(alias).or_insert(routes);
        }
    }

    pub fn with_most_filters(self, most: usize) -> Self {
        Self { is_widened: merged(&self.filters).len() > most, ..self }
    }

    /// Takes no reading from the topics that these filters cover.
    pub fn without(self, output_filters: &[String]) -> Self {
        Self { output_filters: output_filters.to_vec(), ..self }
    }

    /// A Sparkplug host must not have a persistent session.
    pub fn has_sparkplug(&self) -> bool {
        self.sources.iter().any(|source| source.decoder.is_sparkplug())
    }

    /// At a new connection: a Sparkplug node may have died meanwhile, so none is known to live.
    pub fn start_afresh(&mut self, now: Nanos, mut each: impl FnMut(Routed)) {
        for Source { decoder, claims: Claims { by_id, .. }, .. } in
            self.sources.iter_mut().filter(|source| source.decoder.is_sparkplug())
        {
            for claim in by_id.values().flatten() {
                each(Routed::Ended(claim.route));
            }
            let mut decoded = Decoded::default();
            decoder.greet(by_id.keys(), now, &mut decoded);
            for (topic, payload) in decoded.requests {
                each(Routed::Request(topic, payload));
            }
        }
    }

    pub fn route(
        &mut self,
        topic: &str,
        payload: &[u8],
        arrival: Arrival,
        mut each: impl FnMut(Routed),
    ) -> Result<(), (Rejection, String)> {
        let plain = self.by_topic.get(topic);
        if let Some(routes) = plain {
            let reading = parse_payload(payload);
            for &route in routes {
                each(Routed::Reading {
                    route,
                    reading: reading.as_ref().copied().map_err(String::as_str),
                    is_historical: false,
                });
                if reading.is_err() && says_no_value(payload) {
                    each(Routed::Ended(route));
                }
            }
        } else if let Some(&plant) = self.commands.get(topic) {
            each(Routed::Command(plant));
            return Ok(());
        }
        if self.prefixes.iter().any(|prefix| prefix.starts(topic))
            || self.output_filters.iter().any(|filter| covers(filter, topic))
        {
            return Ok(());
        } else if !self.sources.is_empty() && !self.sources_of.contains_key(topic) {
            if self.sources_of.len() == KNOWN_TOPICS {
                self.sources_of.clear();
            }
            let matching = (0..self.sources.len()).filter(|&k| covers(&self.sources[k].subscription, topic));
            self.sources_of.insert(topic.into(), matching.collect());
        }
        let sources = self.sources_of.get(topic).map_or(&[][..], Vec::as_slice);
        let is_unasked = self.is_widened && sources.is_empty() && !topic.starts_with("sensors/");
        let (mut is_used, mut outcome) = (plain.is_some() || is_unasked, Ok(()));
        for &source in sources {
            let Source { decoder, claims, .. } = &mut self.sources[source];
            // A Sparkplug message counts in its node's sequence, whatever it holds.
            is_used |= decoder.is_sparkplug();
            let mut feed = |entry: &Entry| {
                is_used |= claims.feed(entry, entry.topic.as_deref().unwrap_or(topic), &mut each)
            };
            let mut decoded = Decoded::passing_to(&mut feed);
            outcome = outcome.and(decoder.decode(topic, payload, arrival, &mut decoded));
            decoded.pass_on();
            for (topic, payload) in decoded.requests {
                each(Routed::Request(topic, payload));
            }
        }
        outcome.map_err(|cause| (Rejection::Malformed, cause))?;
        let cause = if sources.is_empty() {
            "no sensor has this topic"
        } else {
            "no sensor has any id in it; `reconcild probe` lists them"
        };
        if is_used { Ok(()) } else { Err((Rejection::UnknownTopic, cause.into())) }
    }
}

impl Claims {
    /// Returns whether a sensor claims the entry.
    fn feed(&self, entry: &Entry, topic: &str, each: &mut impl FnMut(Routed)) -> bool {
        let ids = std::iter::once(&entry.id[..]).chain((entry.short > 0).then(|| &entry.id[entry.short..]));
        let is_heard = entry.topic.is_none() || covers(&self.filter, topic);
        let claims = ids.filter_map(|id| self.by_id.get(id)).flatten();
        let mut is_claimed = false;
        for claim in claims
            .filter(|claim| is_heard && claim.filter.as_ref().is_none_or(|filter| covers(filter, topic)))
        {
            let (route, is_historical) = (claim.route, entry.is_historical);
            is_claimed = true;
            match &entry.units {
                Some((unit, all)) if claim.unit.as_ref() != Some(unit) => {
                    if !claim.unit.as_ref().is_some_and(|unit| all.contains(unit)) {
                        let cause = format!(
                            "{:?} comes in the units {all:?}; give its variable one as its `unit`",
                            entry.id
                        );
                        each(Routed::Reading { route, reading: Err(&cause), is_historical });
                    }
                }
                _ => each(Routed::Reading {
                    route,
                    reading: entry.reading.as_ref().copied().map_err(String::as_str),
                    is_historical,
                }),
            }
        }
        if !is_claimed && entry.reading.is_ok() {
            each(Routed::Unclaimed(&entry.id));
        }
        is_claimed
    }
}
