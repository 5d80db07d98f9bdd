//! Whether a historian's quality lets a reading be used.

use super::rows::decode;
use crate::ingest::quoted;

const TITLES: [&str; 16] = [
    "quality",
    "opcquality",
    "qualitycode",
    "dataquality",
    "qual",
    "qualität",
    "qualité",
    "calidad",
    "validity",
    "valid",
    "qc",
    "statuscode",
    "status",
    "flag",
    "flags",
    "q",
];
const GOOD: [&str; 7] = ["", "ok", "true", "g", "valid", "gut", "bon"];
const BAD: [&str; 9] =
    ["bad", "uncertain", "false", "invalid", "questionable", "error", "schlecht", "unsicher", "ungültig"];

/// How one column's entries are to be taken.
#[derive(Clone, Default)]
pub struct Quality {
    pub column: usize,
    given: Vec<String>,
    /// What 0 is. OPC DA's bad is OPC UA's good, and other codes in the column tell which it is.
    is_zero_good: Option<bool>,
}

/// The better the title, the lower.
pub fn rank(key: &str) -> Option<usize> {
    let numbered = |c: char| c.is_ascii_digit() || c == '.';
    TITLES
        .iter()
        .position(|title| *title == key.trim_end_matches(numbered) && (title.len() > 1 || key.len() == 1))
}

/// The rest of a title such as `FT1 Quality`.
pub fn owners(key: &str) -> impl Iterator<Item = &str> {
    let rests = TITLES
        .iter()
        .flat_map(|title| [key.strip_suffix(title), key.strip_prefix(title).filter(|_| title.len() > 2)]);
    rests.flatten().map(|rest| rest.trim_matches(['.', ':', '/', ',']))
}

/// Whether a cell can hardly be anything but a quality.
pub fn is_plain(cell: &[u8]) -> bool {
    let text = decode(cell).to_lowercase();
    ["good", "bad", "uncertain"].iter().any(|word| text.starts_with(word))
}

fn code(text: &str) -> Option<f64> {
    let hexadecimal = text.strip_prefix("0x").and_then(|digits| u32::from_str_radix(digits, 16).ok());
    hexadecimal
        .map(f64::from)
        .or_else(|| text.replace(',', ".").parse().ok().filter(|code: &f64| code.is_finite()))
}

fn is_ua_fault(code: f64) -> bool {
    code >= f64::from(1 << 30) || code <= -f64::from(1 << 30)
}

impl Quality {
    pub fn new<'a>(column: usize, sample: impl Iterator<Item = &'a [u8]>, given: &[String]) -> Self {
        let codes: Vec<f64> = sample.filter_map(|cell| code(&decode(cell))).collect();
        let is_da = codes.contains(&192.0).then_some(false);
        let is_zero_good = is_da.or(codes.iter().any(|&code| is_ua_fault(code)).then_some(true));
        Self { column, given: given.iter().map(|text| text.trim().to_lowercase()).collect(), is_zero_good }
    }

    pub fn is_good(&self, cell: &[u8]) -> Result<bool, String> {
        let text = decode(cell).to_lowercase();
        let number = code(&text);
        if !self.given.is_empty() {
            return Ok(self
                .given
                .iter()
                .any(|good| *good == text || (number.is_some() && code(good) == number)));
        }
        let verdict = match number {
            Some(0.0) => self.is_zero_good,
            Some(192.0..=255.0) => Some(true),
            Some(code) if is_ua_fault(code) => Some(false),
            Some(4.0..=31.0 | 64.0..=95.0) => self.is_zero_good.filter(|&is_ua| !is_ua),
            Some(_) => None,
            None if text.starts_with("good") || GOOD.contains(&text.as_str()) => Some(true),
            None => BAD.iter().any(|word| text.starts_with(word)).then_some(false),
        };
        verdict.ok_or_else(|| format!("is the quality {} good? List those that are with --good-quality, or give --quality-column none", quoted(cell)))
    }
}
