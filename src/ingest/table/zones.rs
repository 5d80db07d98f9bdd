//! Time zones as tables name them.

use crate::ingest::time::from_timestamp;
use crate::model::Nanos;
use jiff::ToSpan;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};

/// Those that mean one thing, with their offsets in minutes.
const ABBREVIATIONS: [(&str, i32); 33] = [
    ("wet", 0),
    ("west", 60),
    ("cet", 60),
    ("cest", 120),
    ("mez", 60),
    ("mesz", 120),
    ("eet", 120),
    ("eest", 180),
    ("msk", 180),
    ("sast", 120),
    ("sgt", 480),
    ("hkt", 480),
    ("jst", 540),
    ("kst", 540),
    ("awst", 480),
    ("acst", 570),
    ("acdt", 630),
    ("aest", 600),
    ("aedt", 660),
    ("nzst", 720),
    ("nzdt", 780),
    ("hst", -600),
    ("akst", -540),
    ("akdt", -480),
    ("pst", -480),
    ("pdt", -420),
    ("mst", -420),
    ("mdt", -360),
    ("cdt", -300),
    ("est", -300),
    ("edt", -240),
    ("adt", -180),
    ("brt", -180),
];
const AMBIGUOUS: [&str; 5] = ["cst", "ist", "bst", "ast", "gst"];

/// What a table says of a zone.
#[derive(Clone, PartialEq)]
pub enum Zone {
    Known(TimeZone),
    /// In lower case.
    Abbreviated(String),
}

pub fn parse(text: &str) -> Result<TimeZone, String> {
    let fixed = offset(&text.to_lowercase()).map(TimeZone::fixed);
    fixed.map_or_else(
        || TimeZone::get(text).map_err(|_| "give a zone like Europe/Berlin, or UTC+1".into()),
        Ok,
    )
}

/// `Z`, `UTC`, `GMT-7`, `+01:00` or `+0530`, in lower case.
fn offset(text: &str) -> Option<Offset> {
    let text = text.replace(' ', "").replace('−', "-");
    let rest = ["utc", "gmt", "z"].iter().find_map(|word| text.strip_prefix(word));
    if rest == Some("") {
        return Some(Offset::UTC);
    }
    let (sign, digits) = rest.unwrap_or(&text).split_at_checked(1)?;
    let number = i32::from(digits.replace(':', "").parse::<u16>().ok()?);
    let (hours, minutes) = if digits.len() <= 2 { (number, 0) } else { (number / 100, number % 100) };
    let sign = match sign {
        _ if hours > 14 || minutes >= 60 => return None,
        "+" => 1,
        "-" => -1,
        _ => return None,
    };
    Offset::from_seconds(sign * 60 * (60 * hours + minutes)).ok()
}

impl Zone {
    pub fn read(text: &str) -> Option<Self> {
        let lower = text.trim().trim_matches(['(', ')', '[', ']']).to_lowercase();
        if ABBREVIATIONS.iter().map(|&(name, _)| name).chain(AMBIGUOUS).any(|name| name == lower) {
            return Some(Self::Abbreviated(lower));
        }
        let named = || lower.contains('/').then(|| TimeZone::get(&lower).ok())?;
        offset(&lower).map(TimeZone::fixed).or_else(named).map(Self::Known)
    }

    /// The zone in a title such as `Date Time, GMT-07:00` or `time_utc`.
    pub fn within(title: &str) -> Option<Self> {
        let lower = title.to_lowercase();
        let stated = ["utc", "gmt"].iter().filter_map(|word| lower.rfind(word)).find_map(|at| {
            let rest = &lower[at + 3..];
            let length =
                rest.find(|c: char| !c.is_ascii_digit() && !"+-−: ".contains(c)).unwrap_or(rest.len());
            let is_bare = length == 0 && !rest.starts_with(char::is_alphabetic);
            offset(&lower[at..at + 3 + length]).or(is_bare.then_some(Offset::UTC))
        });
        let words = || title.split(|c: char| c.is_whitespace() || ",;()[]=\"".contains(c));
        let named = words().filter(|word| word.contains('/')).find_map(Self::read);
        // In lower case, `west` and `est` are words.
        let short = || {
            words()
                .flat_map(|word| word.split('_'))
                .filter(|word| word.len() > 2 && !word.contains(char::is_lowercase))
                .find_map(Self::read)
        };
        named.or(stated.map(|offset| Self::Known(TimeZone::fixed(offset)))).or_else(short)
    }

    /// An abbreviation means what it does in the `given` zone, if that has it.
    pub fn at(&self, time: DateTime, given: Option<&TimeZone>) -> Result<TimeZone, String> {
        let short = match self {
            Self::Known(zone) => return Ok(zone.clone()),
            Self::Abbreviated(short) => short,
        };
        let seasons = [0, 6]
            .into_iter()
            .filter_map(|months| TimeZone::UTC.to_timestamp(time.checked_add(months.months()).ok()?).ok());
        let in_given_zone = seasons
            .filter_map(|season| Some(given?.to_offset_info(season)))
            .find(|info| info.abbreviation().eq_ignore_ascii_case(short));
        let usual = || {
            let (_, minutes) = ABBREVIATIONS.iter().find(|(name, _)| *name == short)?;
            Offset::from_seconds(60 * minutes).ok()
        };
        let offset = in_given_zone.map(|info| info.offset()).or_else(usual);
        offset.map(TimeZone::fixed).ok_or_else(|| {
            format!("{} is the name of several zones; give a --time-zone that has it", short.to_uppercase())
        })
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Abbreviated(short) => short.to_uppercase(),
            Self::Known(zone) => zone
                .iana_name()
                .map(String::from)
                .unwrap_or_else(|| format!("UTC{}", zone.to_fixed_offset().unwrap_or(Offset::UTC))),
        }
    }
}

/// Where one series of local times has got to, which tells the two passes of autumn's repeated hour apart.
#[derive(Clone, Copy, Default)]
pub struct LocalSeries {
    last: Option<DateTime>,
    has_gone_back: bool,
}

impl LocalSeries {
    pub fn resolve(&mut self, time: DateTime, zone: &TimeZone, is_falling: bool) -> Result<Nanos, String> {
        use jiff::tz::AmbiguousOffset::*;
        let offset = match zone.to_ambiguous_timestamp(time).offset() {
            Unambiguous { offset } => {
                *self = Self::default();
                offset
            }
            Gap { .. } => {
                let zone = Zone::Known(zone.clone()).describe();
                return Err(format!(
                    "{time} does not exist in {zone}, whose clocks skip that hour; if this clock stays on winter time, give an offset, as in --time-zone UTC+1"
                ));
            }
            Fold { before, after } => {
                let last = self.last.replace(time).filter(|last| last.date() == time.date());
                self.has_gone_back = last.is_some_and(|last| {
                    self.has_gone_back || if is_falling { time > last } else { time < last }
                });
                if (self.has_gone_back || last == Some(time)) != is_falling { after } else { before }
            }
        };
        from_timestamp(offset.to_timestamp(time).map_err(|error| error.to_string())?)
    }
}
