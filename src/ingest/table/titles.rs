//! The titles that tell what a column holds.

use super::names::key;

pub const TAG: [&str; 12] = [
    "tag", "tagname", "name", "sensor", "id", "tagid", "point", "variable", "varname", "series", "entityid",
    "field",
];
/// The likeliest first.
pub const VALUE: [&str; 14] = [
    "value", "val", "varvalue", "reading", "wert", "messwert", "valeur", "valor", "pv", "result", "state",
    "mean", "avg", "average",
];

pub const TIME: &str =
    "timestamp datetime time ts t zeit zeitstempel uhrzeit heure horodatage hora tijd hhmm hhmmss";
pub const DATE: &str = "date datum day fecha data yyyymmdd";

pub fn is_known_title(key: &str) -> bool {
    is_tag_title(key) || VALUE[..8].contains(&key) || is_time_title(key)
}

pub fn is_tag_title(key: &str) -> bool {
    TAG.contains(&key)
}

pub fn is_value_title(title: &str) -> bool {
    VALUE.contains(&&*key(title))
}

pub fn is_among(words: &str, key: &str) -> bool {
    words.split(' ').any(|word| word == key)
}

pub fn is_time_title(key: &str) -> bool {
    is_among(TIME, key)
        || is_among(DATE, key)
        || ["time", "zeit", "epoch"].iter().any(|word| key.contains(word))
        || key.starts_with("dat")
}
