//! SenML in JSON (RFC 8428). An id is the base name and the name.

use super::{Entry, json_value};
use crate::ingest::time::{TimeUnit, from_count};
use crate::model::Nanos;
use serde_json::Value;

/// A smaller time counts from now.
const ABSOLUTE_FROM: f64 = 268_435_456.0;

pub fn decode(pack: &Value, now: Nanos, entries: &mut Vec<Entry>) -> Result<(), String> {
    let (mut name, mut bases) = ("", [0.0; 3]);
    for record in pack.as_array().ok_or("a SenML pack is a list of records")? {
        name = record["bn"].as_str().unwrap_or(name);
        for (base, key) in bases.iter_mut().zip(["bt", "bv", "bs"]) {
            *base = record.get(key).map_or(Ok(*base), json_value)?;
        }
        let values = [("v", bases[1]), ("vb", 0.0), ("vs", 0.0), ("s", bases[2])];
        let Some(value) = values
            .into_iter()
            .find_map(|(key, base)| Some(json_value(record.get(key)?).map(|value| value + base)))
        else {
            continue;
        };
        let time = record.get("t").map_or(Ok(0.0), json_value).and_then(|own| match bases[0] + own {
            0.0 => Ok(None),
            seconds => from_count(
                seconds + if seconds < ABSOLUTE_FROM { now as f64 / 1e9 } else { 0.0 },
                Some(TimeUnit::S),
            )
            .map(Some),
        });
        let id = format!("{name}{}", record["n"].as_str().unwrap_or_default());
        entries.push(Entry {
            short: if id.len() > name.len() { name.len() } else { 0 },
            id,
            reading: value.and_then(|value| Ok((value, time?))),
        });
    }
    Ok(())
}
