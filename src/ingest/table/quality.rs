//! Whether a historian's quality lets a reading be used.

use super::rows::decode;
use crate::ingest::quoted;

/// The best first. In a wide table, those from `status` on may be signals like any other.
const TITLES: [&str; 27] = [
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
    "isvalid",
    "good",
    "isgood",
    "qcagg",
    "qartodaggregate",
    "qcflag",
    "qualityflag",
    "qc",
    "statuscode",
    "bad",
    "isbad",
    "questionable",
    "isquestionable",
    "status",
    "flag",
    "flags",
    "q",
];
/// A title that goes on from a sensor's name with one of these words is that sensor's quality.
const WORDS: [&str; 9] = ["qc", "qa", "qaqc", "qf", "qartod", "quality", "qualifier", "qualifiers", "flag"];
/// Under these, true is bad.
const NEGATIONS: [&str; 3] = ["bad", "questionable", "invalid"];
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
    /// If its title asks a question, such as `IsGood`: whether yes is good.
    is_yes_good: Option<bool>,
}

/// The better the title, the lower.
pub fn rank(key: &str) -> Option<usize> {
    let numbered = |c: char| c.is_ascii_digit() || c == '.';
    TITLES
        .iter()
        .position(|title| *title == key.trim_end_matches(numbered) && (title.len() > 1 || key.len() == 1))
}

pub fn may_be_signal(rank: usize) -> bool {
    TITLES[..=rank].contains(&"status")
}

/// What a title may be the quality of: the start of `FT1_qartod_spike_test`, or each run of words after the first in
/// `qartod_FT1_primary_flag`.
pub fn loose_owners(title: &str) -> Vec<&str> {
    let breaks = || title.match_indices(['_', ' ', '.', ':', '-']).map(|(place, _)| place);
    let is_word = |rest: &str| {
        let word = rest.split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
        WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
    };
    let last_word = breaks().find(|&place| is_word(&title[place + 1..]));
    match (breaks().next(), last_word) {
        (Some(first), Some(_)) if is_word(title) => {
            breaks().skip(1).map(|end| &title[first + 1..end]).collect()
        }
        _ => last_word.map(|place| &title[..place]).into_iter().collect(),
    }
}

/// The rest of a title such as `FT1 Quality`, with the rank of that word.
pub fn owners(key: &str) -> impl Iterator<Item = (usize, &str)> {
    TITLES.iter().enumerate().flat_map(move |(rank, title)| {
        let after = if title.len() > 2 { key.strip_prefix(title) } else { None };
        [key.strip_suffix(title), after]
            .into_iter()
            .flatten()
            .map(move |rest| (rank, rest.trim_matches(['.', ':', '/', ','])))
    })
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
    /// `key` is its title, folded.
    pub fn new<'a>(
        column: usize,
        key: &str,
        sample: impl Iterator<Item = &'a [u8]>,
        given: &[String],
    ) -> Self {
        let codes: Vec<f64> = sample.filter_map(|cell| code(&decode(cell))).collect();
        let is_da = codes.contains(&192.0).then_some(false);
        let is_zero_good = is_da.or(codes.iter().any(|&code| is_ua_fault(code)).then_some(true));
        let asks = |words: &[&str]| {
            words.iter().any(|word| key.ends_with(word) || key.starts_with(&format!("is{word}")))
        };
        let is_yes_good =
            if asks(&NEGATIONS) { Some(false) } else { asks(&["good", "valid"]).then_some(true) };
        Self {
            column,
            is_yes_good,
            given: given.iter().map(|text| text.trim().to_lowercase()).collect(),
            is_zero_good,
        }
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
        match (self.is_yes_good, text.as_str()) {
            (Some(is_yes_good), "true" | "1" | "-1" | "yes" | "y" | "wahr") => return Ok(is_yes_good),
            (Some(is_yes_good), "false" | "0" | "no" | "n" | "falsch") => return Ok(!is_yes_good),
            _ => {}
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
