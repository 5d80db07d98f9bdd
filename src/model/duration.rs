//! Durations as plant files and flags spell them.

use super::{Nanos, SECOND};

const UNITS: [(&[&str], Nanos); 6] = [
    (&["d", "day", "days"], 86_400 * SECOND),
    (&["h", "hr", "hour", "hours"], 3_600 * SECOND),
    (&["min", "m", "minute", "minutes"], 60 * SECOND),
    (&["s", "sec", "second", "seconds"], SECOND),
    (&["ms"], 1_000_000),
    (&["us", "µs"], 1_000),
];

/// Reads a number and a unit, such as `500ms` or `1.5 h`, of up to ten years.
pub fn parse_duration(text: &str) -> Result<Nanos, String> {
    let number = text.trim().trim_end_matches(char::is_alphabetic);
    let unit = &text.trim()[number.len()..];
    let size = UNITS.iter().find(|(names, _)| names.contains(&unit)).map(|&(_, size)| size as f64);
    match (number.trim().parse::<f64>(), size) {
        (Ok(number), Some(size)) if (0.0..=3.2e17).contains(&(number * size)) => {
            Ok((number * size).round() as Nanos)
        }
        (Ok(_), Some(_)) => Err(format!("`{text}` is not between zero and ten years")),
        _ => {
            Err(format!("`{text}` is not a duration such as \"500ms\", \"10s\", \"1min\", \"1h\" or \"1d\""))
        }
    }
}

/// Spells a duration in the largest unit that divides it.
pub fn format_duration(duration: Nanos) -> String {
    match UNITS.iter().find(|(_, size)| duration >= *size && duration % size == 0) {
        Some((names, size)) => format!("{}{}", duration / size, names[0]),
        None => format!("{}s", duration as f64 / SECOND as f64),
    }
}
