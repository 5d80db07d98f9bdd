//! Influx line protocol. An id is the measurement, the tags' values by key, and the field, with dots.

use super::quality::{Series, is_plainly_bad};
use super::tree::Value;
use super::{Decoded, Entry, values};
use crate::ingest::{parse_value, quoted};
use crate::model::Gateway;

pub fn decode(gateway: &Gateway, text: &str, out: &mut Decoded, series: &mut Series) -> Result<(), String> {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let outcomes = lines.map(|line| {
        out.settle();
        decode_line(gateway, line, &mut out.entries, series)
            .ok_or_else(|| format!("{} is not line protocol", quoted(line.as_bytes())))
    });
    outcomes.fold(Ok(()), Result::and)
}

fn decode_line(gateway: &Gateway, line: &str, entries: &mut Vec<Entry>, series: &mut Series) -> Option<()> {
    let head = split(line, ' ', false)[0];
    let (fields, stamp) = match split(line[head.len()..].trim_start(), ' ', true)[..] {
        [fields] => (fields, Ok(None)),
        [fields, stamp] => {
            (fields, values::time(&Value::Number(stamp.parse::<i64>().ok()?.into()), Some(gateway)))
        }
        _ => return None,
    };
    let pair = |text| {
        split(text, '=', false).first().and_then(|key: &&str| Some((*key, str::get(text, key.len() + 1..)?)))
    };
    let names = split(head, ',', false);
    let mut tags: Vec<(&str, &str)> = names[1..].iter().map(|tag| pair(*tag)).collect::<Option<_>>()?;
    tags.sort_unstable();
    let prefix: String =
        names[..1].iter().chain(tags.iter().map(|tag| &tag.1)).map(|name| unescaped(name) + ".").collect();
    let fields: Vec<(&str, &str)> = split(fields, ',', true).into_iter().map(pair).collect::<Option<_>>()?;
    let (first, quality) =
        (entries.len(), fields.iter().find(|field| field.0 == Series::FIELD).map(|field| field.1));
    entries.extend(fields.into_iter().map(|(key, value)| {
        let value = match value.to_lowercase().as_str() {
            "t" | "true" => Ok(1.0),
            "f" | "false" => Ok(0.0),
            word if word.starts_with('"') => values::number(&Value::String(word.trim_matches('"').into())),
            number => parse_value(number.strip_suffix(['i', 'u']).unwrap_or(number).as_bytes()),
        };
        Entry::new(
            prefix.clone() + &unescaped(key),
            prefix.len(),
            value.and_then(|value| Ok((value, stamp.clone()?))),
        )
    }));
    if let Some(quality) = quality {
        series.qualify(is_plainly_bad(quality), stamp.ok().flatten(), entries, first);
    }
    Some(())
}

/// At each separator that is neither escaped nor, if `has_strings`, within quotes.
fn split(text: &str, separator: char, has_strings: bool) -> Vec<&str> {
    let (mut is_escaped, mut is_quoted) = (false, false);
    let parts = text.split(|c| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        is_escaped = c == '\\' && !was_escaped;
        is_quoted ^= c == '"' && has_strings && !was_escaped;
        c == separator && !was_escaped && !is_quoted
    });
    parts.collect()
}

fn unescaped(name: &str) -> String {
    name.replace("\\ ", " ").replace("\\,", ",").replace("\\=", "=")
}
