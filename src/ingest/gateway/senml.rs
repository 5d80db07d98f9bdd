//! SenML in JSON (RFC 8428). An id is the base name and the name.

use super::tree::Value;
use super::{Arrival, Decoded, Entry, values};
use crate::ingest::time::{TimeUnit, from_count};
use foldhash::HashMap;

/// A smaller time counts from now.
const ABSOLUTE_FROM: f64 = 268_435_456.0;
const VERSION: f64 = 10.0;
/// Past this many names, those that are remembered are forgotten.
const MOST_NAMES: usize = 1_000_000;
const MOST_UNITS_OF_A_NAME: usize = 16;

#[derive(Default)]
pub struct UnitsByName(HashMap<String, SeenUnits>);

/// The units in which one name has had values, and sums.
#[derive(Default)]
struct SeenUnits {
    of_values: Vec<String>,
    of_sums: Vec<String>,
}

/// What earlier records of a pack have set for those that follow.
#[derive(Default)]
struct Bases {
    time: f64,
    value: f64,
    sum: f64,
}

struct SenmlRecord<'a> {
    entry: Entry,
    unit: &'a str,
    is_sum: bool,
}

impl UnitsByName {
    pub fn decode(&mut self, pack: &Value, arrival: Arrival, out: &mut Decoded) -> Result<(), String> {
        if self.0.len() > MOST_NAMES {
            self.0.clear();
        }
        resolve(pack, arrival, |SenmlRecord { entry, unit, is_sum }| {
            let seen = self.0.entry(entry.id).or_default();
            let units = if is_sum { &mut seen.of_sums } else { &mut seen.of_values };
            if !units.iter().any(|known| known == unit) && units.len() < MOST_UNITS_OF_A_NAME {
                units.push(unit.to_string());
            }
        })?;
        resolve(pack, arrival, |SenmlRecord { mut entry, unit, is_sum }| {
            let seen = &self.0[&entry.id];
            let units = if is_sum { &seen.of_sums } else { &seen.of_values };
            entry.units = (units.iter().filter(|unit| !unit.is_empty()).count() > 1)
                .then(|| (unit.into(), units.clone()));
            if is_sum {
                let sum = Entry::new(format!("{}.sum", entry.id), entry.short, entry.reading.clone());
                out.entries.push(Entry { units: entry.units.clone(), ..sum });
            }
            // A name that has only sums stands for them.
            if !is_sum || seen.of_values.is_empty() {
                out.entries.push(entry);
            }
            out.settle();
        })
    }
}

fn resolve<'a>(
    pack: &'a Value,
    Arrival { now, is_old }: Arrival,
    mut each: impl FnMut(SenmlRecord<'a>),
) -> Result<(), String> {
    let (mut name, mut base_unit, mut bases) = ("", "", Bases::default());
    for record in pack.as_array().ok_or("a SenML pack is a list of records")? {
        if let Some(label) = record.members().iter().map(|(key, _)| key).find(|key| key.ends_with('_')) {
            return Err(format!("the label {label:?} must be understood, and is not"));
        } else if let Some(version) =
            record.get("bver").and_then(Value::as_f64).filter(|&version| version > VERSION)
        {
            return Err(format!("the pack is of SenML version {version}, and the latest known is {VERSION}"));
        }
        (name, base_unit) = (record.text_at("bn").unwrap_or(name), record.text_at("bu").unwrap_or(base_unit));
        for (base, key) in [(&mut bases.time, "bt"), (&mut bases.value, "bv"), (&mut bases.sum, "bs")] {
            *base = record.get(key).map_or(Ok(*base), values::number)?;
        }
        let time =
            record.get("t").map_or(Ok(0.0), values::number).and_then(|offset| match bases.time + offset {
                seconds if seconds >= ABSOLUTE_FROM => from_count(seconds, Some(TimeUnit::S)).map(Some),
                // Nothing says how long ago a retained pack's "now" was.
                seconds if seconds == 0.0 || is_old => Ok(None),
                seconds => from_count(seconds + now as f64 / 1e9, Some(TimeUnit::S)).map(Some),
            });
        let id = format!("{name}{}", record.text_at("n").unwrap_or_default());
        for (key, base) in [("v", bases.value), ("vb", 0.0), ("vs", 0.0), ("s", bases.sum)] {
            let Some(value) = record.get(key).map(values::number) else { continue };
            let reading = value.and_then(|value| Ok((value + base, time.clone()?)));
            let entry = Entry::new(id.clone(), if id.len() > name.len() { name.len() } else { 0 }, reading);
            each(SenmlRecord { entry, unit: record.text_at("u").unwrap_or(base_unit), is_sum: key == "s" });
        }
    }
    Ok(())
}
