//! Numbers as spreadsheets write them.

use super::rows::decode;
use crate::ingest::{check_value, quoted};

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    /// The decimal mark that a cell proves. "1,234" proves none.
    pub fn shown_by(cell: &[u8]) -> Option<Self> {
        let is_mark = |byte: &u8| matches!(byte, b'.' | b',');
        let at = cell.iter().rposition(is_mark).filter(|_| cell.iter().any(u8::is_ascii_digit))?;
        let (own, other) =
            if cell[at] == b'.' { (Self::Point, Self::Comma) } else { (Self::Comma, Self::Point) };
        let whole = cell[..at].strip_prefix(b"-").unwrap_or(&cell[..at]);
        let could_group = cell[at + 1..].len() == 3 && cell[at + 1..].iter().all(u8::is_ascii_digit);
        match whole.iter().rfind(|byte| is_mark(byte)) {
            Some(&earlier) if earlier == cell[at] => could_group.then_some(other),
            None if could_group && (1..=3).contains(&whole.len()) && whole[0] != b'0' => None,
            _ => Some(own),
        }
    }
}

/// NaN for an empty cell, and None for words, such as a historian's "Bad" or "I/O Timeout".
#[inline]
pub fn parse(cell: &[u8], decimal: Option<Decimal>) -> Result<Option<f64>, String> {
    if decimal != Some(Decimal::Comma)
        && let Ok(number) = fast_float2::parse::<f64, _>(cell)
        && !number.is_infinite()
    {
        return check_value(number).map(Some);
    }
    unusual(cell, decimal)
}

fn unusual(cell: &[u8], decimal: Option<Decimal>) -> Result<Option<f64>, String> {
    let text = decode(cell).trim().trim_start_matches('\'').replace(['−', '–'], "-").to_lowercase();
    match text.as_str() {
        "" => return Ok(Some(f64::NAN)),
        "true" | "on" => return Ok(Some(1.0)),
        "false" | "off" => return Ok(Some(0.0)),
        _ if text.starts_with('#') || !text.contains(|c: char| c.is_ascii_digit()) => return Ok(None),
        _ => {}
    }
    let (mark, group) = match decimal.or(Decimal::shown_by(text.as_bytes())) {
        Some(Decimal::Comma) => (',', '.'),
        None if text.contains(',') => {
            return Err(format!("{} could have a decimal comma or not; give --decimal", quoted(cell)));
        }
        _ => ('.', ','),
    };
    let (whole, fraction) = text.split_once(mark).unwrap_or((&text, ""));
    let groups: Vec<&str> = whole.split([group, ' ', '\'', '’', '\u{a0}', '\u{202f}']).collect();
    let leading = groups[0].trim_start_matches(['-', '+']);
    let is_grouped = (1..=3).contains(&leading.len())
        && !leading.starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let plain =
        if whole.len() == text.len() { groups.concat() } else { format!("{}.{fraction}", groups.concat()) };
    match plain.parse::<f64>() {
        Ok(number) if groups.len() == 1 || is_grouped => check_value(number).map(Some),
        _ => Err(format!(
            "{} is not a number with the decimal mark `{mark}`; leave the cell empty where there is no reading",
            quoted(cell)
        )),
    }
}

/// Whether a historian's or OPC DA's quality lets a reading be used.
pub fn is_good(quality: &[u8]) -> Result<bool, String> {
    let text = decode(quality).to_lowercase();
    match text.parse::<u32>() {
        Ok(192..=255) => Ok(true),
        Ok(0 | 1) => Err(format!(
            "the quality {text} means good in some historians and bad in others; give --good-quality"
        )),
        Ok(_) => Ok(false),
        Err(_) => Ok(text.starts_with("good") || matches!(text.as_str(), "" | "ok" | "true" | "g" | "valid")),
    }
}
