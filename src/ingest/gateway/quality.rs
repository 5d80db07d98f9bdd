//! What gateways call bad.

use super::Entry;
use super::tree::Value;
use crate::model::Nanos;
use foldhash::HashMap;
use std::collections::BTreeSet;

/// The keys under which a quality is looked for where none is named.
const KEYS: [&str; 3] = ["quality", "Quality", "q"];
/// Past this many fields, those that are remembered are forgotten.
const REMEMBERED: usize = 1_000_000;

/// The top two bits of an OPC UA status give its severity.
pub fn is_good_status(text: &str) -> bool {
    text.parse::<u32>().map_or(text == "{}" || text.starts_with("Good"), |code| code >> 30 == 0)
}

/// Whether a quality is bad by any gateway's convention. Small numbers are not: 0 is bad in OPC DA and good in UA.
pub fn is_plainly_bad(text: &str) -> bool {
    let text = text.trim_matches('"').to_lowercase();
    let hexadecimal =
        text.rsplit_once("(0x").and_then(|(_, code)| u32::from_str_radix(code.strip_suffix(')')?, 16).ok());
    match hexadecimal.or(text.parse().ok()) {
        Some(code) => code >> 30 != 0,
        None => ["bad", "uncertain", "false", "invalid"].iter().any(|word| text.starts_with(word)),
    }
}

/// Whether an object that holds a value says that it is bad.
pub fn is_marked_bad(holder: &Value) -> bool {
    KEYS.iter().any(|key| holder.get(key).is_some_and(is_bad_value))
}

pub fn is_bad_value(quality: &Value) -> bool {
    quality
        .as_str()
        .map_or_else(|| !quality.is_null() && is_plainly_bad(&quality.to_string()), is_plainly_bad)
}

/// The fields of each series that has a field `Quality`. Telegraf leaves a field out when its value is bad.
#[derive(Default)]
pub struct Series {
    fields: HashMap<String, BTreeSet<String>>,
    count: usize,
}

impl Series {
    pub const FIELD: &str = "Quality";

    /// Applies a point's quality to its fields, which are the `entries` from `first` on.
    pub fn qualify(&mut self, is_bad: bool, time: Option<Nanos>, entries: &mut Vec<Entry>, first: usize) {
        let Some(status) = entries[first..].iter().find(|entry| entry.id[entry.short..] == *Self::FIELD)
        else {
            return;
        };
        if self.count > REMEMBERED {
            *self = Self::default();
        }
        let (short, known) = (status.short, self.fields.entry(status.id.clone()).or_default());
        for entry in entries[first..]
            .iter()
            .filter(|entry| entry.reading.is_ok() && entry.id[entry.short..] != *Self::FIELD)
        {
            self.count += usize::from(!known.contains(&entry.id) && known.insert(entry.id.clone()));
        }
        if is_bad {
            let others: Vec<Entry> =
                entries.drain(first..).filter(|entry| !known.contains(&entry.id)).collect();
            entries.extend(
                known.iter().map(|id| Entry::new(id.clone(), short, Ok((f64::NAN, time)))).chain(others),
            );
        }
    }
}
