//! Gateways' messages, each of which may hold many sensors' readings.

mod influx;
mod json;
pub(super) mod quality;
mod senml;
pub(super) mod sparkplug;
#[cfg(test)]
mod tests;
pub(super) mod tree;
pub(super) mod values;

use super::quoted;
use crate::model::{Format, Gateway, Nanos};
use tree::Value;

/// A JSON message may have this many values, which bounds the memory that it takes.
const MOST_VALUES: usize = 2_000_000;
/// Entries are passed on once this many have gathered.
const GATHERED: usize = 1024;

/// One of a message's readings. The value is NaN where it is null or of bad quality. An entry that
/// cannot be read matters only if a sensor claims its id.
pub struct Entry {
    pub id: String,
    /// A shorter id that it also answers to, as where it starts within `id`.
    pub short: usize,
    pub reading: Result<(f64, Option<Nanos>), String>,
    pub is_historical: bool,
    /// Where its readings usually come, if that is not this message's topic.
    pub topic: Option<String>,
    /// If its id comes in several units: its own, and all of them.
    pub units: Option<(String, Vec<String>)>,
}

impl Entry {
    fn new(id: String, short: usize, reading: Result<(f64, Option<Nanos>), String>) -> Self {
        Self { id, short, reading, is_historical: false, topic: None, units: None }
    }
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub now: Nanos,
    /// Whether the broker had retained or queued the message.
    pub is_old: bool,
}

pub struct Decoder {
    pub gateway: Gateway,
    sparkplug: sparkplug::Nodes,
    senml: senml::UnitsByName,
    series: quality::Series,
}

#[derive(Default)]
pub struct Decoded<'a> {
    /// Those that have not been passed on.
    pub entries: Vec<Entry>,
    taker: Option<&'a mut dyn FnMut(&Entry)>,
    passed_on: usize,
    /// A topic and a payload to publish.
    pub requests: Vec<(String, Vec<u8>)>,
}

impl<'a> Decoded<'a> {
    /// One that passes its entries on as they come, so that a large message's are never all in memory.
    pub fn passing_to(taker: &'a mut dyn FnMut(&Entry)) -> Self {
        Self { taker: Some(taker), ..Self::default() }
    }

    pub fn pass_on(&mut self) {
        if let Some(taker) = &mut self.taker {
            self.passed_on += self.entries.len();
            for entry in self.entries.drain(..) {
                taker(&entry);
            }
        }
    }

    /// The entries so far will not change.
    fn settle(&mut self) {
        if self.entries.len() >= GATHERED {
            self.pass_on();
        }
    }

    fn count(&self) -> usize {
        self.passed_on + self.entries.len()
    }
}

fn parsed<'a>(text: &'a [u8], mended: &'a mut Vec<u8>) -> Result<Value<'a>, String> {
    if memchr::memchr3_iter(b',', b'[', b'{', text).count() > MOST_VALUES {
        return Err(format!(
            "the message has over {MOST_VALUES} values; have the gateway send smaller batches"
        ));
    }
    values::parse(text, mended).map_err(|error| format!("{} is not JSON: {error}", quoted(text)))
}

impl Decoder {
    pub fn new(gateway: Gateway) -> Self {
        let (sparkplug, senml, series) = Default::default();
        Self { gateway, sparkplug, senml, series }
    }

    pub fn is_sparkplug(&self) -> bool {
        matches!(self.gateway.format, Format::Sparkplug { .. })
    }

    /// What must be subscribed to: for Sparkplug, all that its nodes send, whatever the source's filter names.
    pub fn subscription(&self) -> String {
        if self.is_sparkplug() {
            sparkplug::whole_nodes(&self.gateway.topic)
        } else {
            self.gateway.topic.clone()
        }
    }

    /// A filter as it applies to entries: for Sparkplug, whatever kind of message it names.
    pub fn narrowing(&self, filter: &str) -> String {
        if self.is_sparkplug() { sparkplug::any_kind(filter) } else { filter.into() }
    }

    /// Asks, if it may, for the births of the Sparkplug nodes that it has heard or that these `ids` name.
    pub fn greet<'a>(&mut self, ids: impl Iterator<Item = &'a String>, now: Nanos, out: &mut Decoded) {
        if let Format::Sparkplug { asks_rebirth: true } = self.gateway.format {
            self.sparkplug.greet(&self.gateway.topic, ids, now, out);
        }
    }

    /// Entries that were read stand, even where there is an error.
    pub fn decode(
        &mut self,
        topic: &str,
        payload: &[u8],
        arrival: Arrival,
        out: &mut Decoded,
    ) -> Result<(), String> {
        let (gateway, text) = (&self.gateway, payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload));
        let mut mended = Vec::new();
        match &gateway.format {
            Format::Json(mapping) => {
                let found = (&mut *out, &mut self.series);
                json::decode((gateway, mapping), (topic, arrival.now), &parsed(text, &mut mended)?, found);
            }
            Format::Senml => self.senml.decode(&parsed(text, &mut mended)?, arrival, out)?,
            Format::Influx => {
                let text = std::str::from_utf8(text).map_err(|_| "the message is not UTF-8")?;
                influx::decode(gateway, text, out, &mut self.series)?;
            }
            Format::Sparkplug { asks_rebirth } => {
                return self.sparkplug.decode(topic, payload, asks_rebirth.then_some(arrival.now), out);
            }
        }
        if out.count() == 0 {
            return Err(format!("{} has no reading where the source's `format` expects one", quoted(text)));
        }
        Ok(())
    }
}
