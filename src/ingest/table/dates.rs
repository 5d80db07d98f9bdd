//! Dates and times as people spell them.

use super::zones::Zone;
use crate::ingest::time::from_timestamp;
use crate::model::Nanos;
use jiff::civil::{Date, DateTime};
use jiff::{Timestamp, ToSpan};

/// How each month's name starts in English, German, French, Spanish, Italian, Dutch and Portuguese.
const MONTHS: [&str; 12] = [
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz maa mrt",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
];
/// Besides a month and words of two letters, a date may have the start of a weekday.
const WEEKDAYS: &str =
    "mon tue wed thu fri sat sun die mit don fre sam son lun mar mer jeu ven dim mié jue vie sáb dom";

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Clone, PartialEq)]
pub enum Stamp {
    Exact(Nanos),
    Count(f64),
    Local(DateTime, Option<Zone>),
    /// Seconds after some midnight.
    Clock(f64, Option<Zone>),
}

impl Stamp {
    /// `order` counts only where the date's own form leaves it open.
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        let text = text.trim_start_matches('\'').trim();
        if text.bytes().all(|byte| byte.is_ascii_digit() || b".,eE+-".contains(&byte)) {
            let is_compact =
                matches!(text.len(), 12 | 14) && (text.starts_with("20") || text.starts_with("19"));
            let local = is_compact.then(|| format!("{}T{}", &text[..8], &text[8..]).parse().ok()).flatten();
            let count = || text.parse().or_else(|_| text.replace(',', ".").parse()).ok().map(Self::Count);
            if let Some(stamp) = local.map(|time| Self::Local(time, None)).or_else(count) {
                return Some(stamp);
            }
        }
        let is_iso = text.as_bytes().get(4) == Some(&b'-')
            && text.len() <= 23
            && text.as_bytes()[10.min(text.len())..]
                .iter()
                .all(|byte| byte.is_ascii_digit() || b"T :.".contains(byte));
        if let Some(time) = is_iso.then(|| text.parse().ok()).flatten() {
            return Some(Self::Local(time, None));
        } else if let Ok(time) = text.parse::<Timestamp>() {
            return from_timestamp(time).ok().map(Self::Exact);
        }
        spelled(&text.to_lowercase(), order)
    }

    /// Where the day and the month could change places. With points between them the day comes first.
    pub fn leaves_order_open(text: &str) -> bool {
        let text = text.trim_start_matches(|c: char| !c.is_ascii_digit());
        let parts: Vec<&str> = text.split(|c: char| !c.is_ascii_digit()).take(3).collect();
        parts.len() == 3
            && parts.iter().all(|part| !part.is_empty())
            && parts[0].len() <= 2
            && text.find(':').is_none_or(|at| at > 5)
            && text[parts[0].len()..].starts_with(['/', '-'])
    }

    /// Whether a cell that is no time was meant for one, as opposed to a label such as `12 h total`.
    pub fn is_attempt(text: &str) -> bool {
        let lower = text.to_lowercase();
        let numbers = lower.split(|c: char| !c.is_ascii_digit()).filter(|part| !part.is_empty()).count();
        let is_known = |word: &str| month(word).is_some() || is_filler(word) || Zone::read(word).is_some();
        let strange = words(&lower).filter(|word| !is_known(word)).count();
        let is_label = !lower.starts_with(|c: char| c.is_ascii_digit());
        (numbers >= 2 && strange == 0) || (numbers >= 5 && strange == 1 && !is_label)
    }
}

/// A day's midnight plus this many seconds.
pub fn after_midnight(date: Date, seconds: f64) -> Option<DateTime> {
    let micros = ((0.0..=86_400.0).contains(&seconds).then_some(seconds)? * 1e6).round() as i64;
    DateTime::from(date).checked_add(micros.microseconds()).ok()
}

pub fn date(year: i16, month: i16, day: i16) -> Option<Date> {
    let year = match year {
        ..69 => year + 2000,
        69..100 => year + 1900,
        _ => year,
    };
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

pub fn month(word: &str) -> Option<i16> {
    (1..)
        .zip(MONTHS)
        .find(|(_, starts)| starts.split(' ').any(|start| word.starts_with(start)))
        .map(|(number, _)| number)
}

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty())
}

fn is_filler(word: &str) -> bool {
    word.chars().count() <= 2 || WEEKDAYS.split(' ').any(|start| word.starts_with(start))
}

fn spelled(text: &str, order: DateOrder) -> Option<Stamp> {
    let is_digit = |c: char| c.is_ascii_digit();
    if let Some((day, clock)) =
        text.split_once([' ', 't', '_', '-']).filter(|(day, _)| day.len() == 8 && day.chars().all(is_digit))
    {
        return format!("{day}T{clock}").parse().ok().map(|time| Stamp::Local(time, None));
    }
    let clock_starts =
        text.find(':').map_or(text.len(), |colon| text[..colon].trim_end_matches(is_digit).len());
    let (day, rest) = text.split_at(clock_starts);
    let (clock, suffix) =
        rest.split_at(rest.find(|c: char| !is_digit(c) && !":.,".contains(c)).unwrap_or(rest.len()));
    let parts: Vec<f64> =
        clock.split_terminator(':').map(|part| part.replace(',', ".").parse().ok()).collect::<Option<_>>()?;
    let [mut hours, minutes, seconds, millis] = [0, 1, 2, 3].map(|k| parts.get(k).copied().unwrap_or(0.0));
    let suffix = suffix.replace(['.', ' ', '\u{202f}', '\u{a0}'], "");
    let half = ["am", "pm"]
        .iter()
        .find_map(|half| suffix.strip_prefix(half))
        .filter(|rest| !rest.starts_with("erica"));
    if half.is_some() {
        hours = (hours <= 12.0).then_some(hours % 12.0)? + if suffix.starts_with('p') { 12.0 } else { 0.0 };
    }
    let seconds = (parts.len() <= 4 && minutes < 60.0 && seconds < 61.0 && millis < 1e3)
        .then_some(3600.0 * hours + 60.0 * minutes + seconds + millis / 1e3)?;
    // C's `ctime` puts the year last.
    let zone = half.unwrap_or(&suffix).trim_start_matches("uhr");
    let year_last = zone
        .trim_start_matches(char::is_alphabetic)
        .parse::<u16>()
        .ok()
        .filter(|year| *year > 1800 && !zone.contains('+'));
    let zone = if year_last.is_some() { zone.trim_end_matches(is_digit) } else { zone };
    let zone = if zone.is_empty() { None } else { Some(Zone::read(zone).or_else(|| Zone::within(zone))?) };
    if day.trim().is_empty() {
        return (!parts.is_empty()).then_some(Stamp::Clock(seconds, zone));
    } else if !words(day).all(|word| month(word).is_some() || is_filler(word)) {
        return None;
    }

    let numbers = day.split(|c| !is_digit(c)).filter(|part| !part.is_empty()).map(|part| part.parse().ok());
    let numbers: Vec<i16> =
        numbers.chain(year_last.map(|year| year.try_into().ok())).collect::<Option<_>>()?;
    let (year, month, day) = match (&numbers[..], words(day).filter_map(month).next_back(), order) {
        (&[year @ 100..=9999, day], Some(month), _) | (&[day, year], Some(month), _) => (year, month, day),
        (&[year @ 100..=9999, month, day], ..) | (&[year, month, day], _, DateOrder::Ymd) => {
            (year, month, day)
        }
        (&[day, month, year], _, DateOrder::Dmy) | (&[month, day, year], _, DateOrder::Mdy) => {
            (year, month, day)
        }
        _ => return None,
    };
    Some(Stamp::Local(after_midnight(date(year, month, day)?, seconds)?, zone))
}
