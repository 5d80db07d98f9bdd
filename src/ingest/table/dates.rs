//! Dates and times as people spell them.

use super::rows::SERIAL_1970;
use crate::ingest::quoted;
use crate::ingest::time::{TimeUnit, from_count, from_timestamp};
use crate::model::{Nanos, SECOND};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

pub enum Stamp {
    Exact(Nanos),
    Count(f64),
    /// With no offset, so that the time zone decides.
    Local(DateTime),
}

impl Stamp {
    /// `order` counts only where the date's own form leaves it open.
    pub fn parse(text: &str, order: DateOrder) -> Result<Self, String> {
        let is_compact = text.len() == 14 && text.starts_with("20");
        if let Some(count) = text.replace(',', ".").parse().ok().filter(|_| !is_compact) {
            return Ok(Self::Count(count));
        } else if let Ok(time) = text.parse::<Timestamp>() {
            return from_timestamp(time).map(Self::Exact);
        }
        spelled(&text.to_lowercase(), order).ok_or_else(|| {
            format!(
                "{} is not a time; write it like 2026-01-31 08:00:00, or as seconds",
                quoted(text.as_bytes())
            )
        })
    }

    /// In the hour that autumn repeats, a time is the one that keeps the rows going `onward` from `last`.
    pub fn resolve(
        &self,
        unit: Option<TimeUnit>,
        zone: &TimeZone,
        last: Option<Nanos>,
        is_falling: bool,
    ) -> Result<Nanos, String> {
        match *self {
            Self::Exact(time) => Ok(time),
            Self::Count(days) if unit == Some(TimeUnit::Excel) => {
                let time = Timestamp::from_millisecond(((days - SERIAL_1970) * 864e5).round() as i64)
                    .map_err(|e| e.to_string())?;
                Self::Local(TimeZone::UTC.to_datetime(time)).resolve(unit, zone, last, is_falling)
            }
            Self::Count(count) => from_count(count, unit),
            Self::Local(time) => {
                let both = zone.to_ambiguous_timestamp(time);
                let one = |time: Result<Timestamp, jiff::Error>| {
                    from_timestamp(time.map_err(|error| error.to_string())?)
                };
                let (earlier, later) = (one(both.earlier())?, one(both.later())?);
                let is_later = if is_falling {
                    last.is_none_or(|last| later < last)
                } else {
                    last.is_some_and(|last| earlier <= last)
                };
                Ok(if is_later { later } else { earlier })
            }
        }
    }
}

fn spelled(text: &str, order: DateOrder) -> Option<Stamp> {
    let is_digit = |c: char| c.is_ascii_digit();
    if let Some(parts) = text
        .split_once([' ', 't'])
        .or(text.split_at_checked(8))
        .filter(|(date, _)| date.len() == 8 && date.chars().all(is_digit))
    {
        return format!("{}T{}", parts.0, if parts.1.is_empty() { "00" } else { parts.1 })
            .parse()
            .ok()
            .map(Stamp::Local);
    }
    let clock_starts =
        text.find(':').map_or(text.len(), |colon| text[..colon].trim_end_matches(is_digit).len());
    let (date, rest) = text.split_at(clock_starts);
    let (clock, suffix) =
        rest.split_at(rest.find(|c: char| !is_digit(c) && !":.,".contains(c)).unwrap_or(rest.len()));
    let parts: Vec<f64> =
        clock.split_terminator(':').map(|part| part.replace(',', ".").parse().ok()).collect::<Option<_>>()?;
    let [mut hours, minutes, seconds] = [0, 1, 2].map(|k| parts.get(k).copied().unwrap_or(0.0));
    let suffix = suffix.replace(['.', ' ', '\u{202f}', '\u{a0}'], "");
    let zone = suffix.strip_prefix("am").or(suffix.strip_prefix("pm"));
    if zone.is_some() {
        hours = (hours <= 12.0).then_some(hours % 12.0)? + if suffix.starts_with('p') { 12.0 } else { 0.0 };
    }
    let seconds = (parts.len() <= 3 && minutes < 60.0 && seconds < 61.0)
        .then_some(3600.0 * hours + 60.0 * minutes + seconds)?;
    if date.trim().is_empty() {
        return from_count(seconds, Some(TimeUnit::S))
            .ok()
            .filter(|_| !parts.is_empty() && suffix.len() <= 2)
            .map(Stamp::Exact);
    }

    let words = date.split(|c: char| !c.is_alphabetic()).filter(|word| word.len() >= 3);
    let month = words.filter_map(|word| MONTHS.iter().position(|month| word.starts_with(month))).next_back();
    let numbers = date.split(|c| !is_digit(c)).filter(|part| !part.is_empty());
    let numbers: Vec<i16> = numbers.map(|part| part.parse().ok()).collect::<Option<_>>()?;
    let (year, month, day) = match (&numbers[..], month.map(|month| month as i16 + 1), order) {
        (&[year @ 100..=9999, day], Some(month), _) | (&[day, year], Some(month), _) => (year, month, day),
        (&[year @ 100..=9999, month, day], None, _) | (&[year, month, day], None, DateOrder::Ymd) => {
            (year, month, day)
        }
        (&[day, month, year], None, DateOrder::Dmy) | (&[month, day, year], None, DateOrder::Mdy) => {
            (year, month, day)
        }
        _ => return None,
    };
    let year = year + [0, 1900, 2000][usize::from(year < 100) + usize::from(year < 69)];
    let midnight = DateTime::new(year, month.try_into().ok()?, day.try_into().ok()?, 0, 0, 0, 0).ok()?;
    let time = midnight
        .checked_add((((seconds <= 86_400.0).then_some(seconds)? * 1e6).round() as i64).microseconds())
        .ok()?;
    let zone = zone.unwrap_or(&suffix);
    let offset = match zone.trim_start_matches("utc").trim_start_matches("gmt") {
        _ if zone.is_empty() => return Some(Stamp::Local(time)),
        "" | "z" => 0,
        offset => {
            let (sign, digits) = offset
                .strip_prefix('+')
                .map(|rest| (1, rest))
                .or(offset.strip_prefix('-').map(|rest| (-1, rest)))?;
            let number = i64::from(digits.replace(':', "").parse::<u16>().ok()?);
            sign * if digits.len() <= 2 { 60 * number } else { number / 100 * 60 + number % 100 }
        }
    };
    Some(Stamp::Exact(from_timestamp(TimeZone::UTC.to_timestamp(time).ok()?).ok()? - offset * 60 * SECOND))
}
