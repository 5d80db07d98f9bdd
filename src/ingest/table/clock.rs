//! The columns that make a row's time, and how they are read.

use super::dates::{self, DateOrder, Stamp};
use super::header::Sample;
use super::names::key;
use super::rows::{Row, decode};
use super::zones::Zone;
use crate::ingest::time::TimeUnit;
use anyhow::{Result, bail};
use jiff::ToSpan;
use jiff::civil::{Date, DateTime};

/// A spreadsheet's days are looked for from 1982 to 2064.
pub const SERIAL: std::ops::Range<f64> = 30_000.0..60_000.0;

/// What a column adds to the time.
#[derive(Clone, Copy, PartialEq)]
pub enum TimePart {
    /// A date, a time or both, or a count in the clock's unit.
    Whole,
    /// YYYYMMDD.
    Digits,
    Year,
    Month,
    Day,
    DayOfYear,
    /// A time of day: spelt with colons, or as HHMM or HHMMSS.
    Clock,
    ClockDigits {
        has_seconds: bool,
    },
    /// A count of steps of this many seconds.
    Add(f64),
    Zone,
}

/// A column of a table, and what it adds to a row's time.
#[derive(Clone, Copy)]
pub struct TimeColumn {
    pub part: TimePart,
    pub column: usize,
}

#[derive(Clone, Default)]
pub struct Clock {
    /// The date's come first. There are none if the rows carry no time.
    pub parts: Vec<TimeColumn>,
    pub unit: Option<TimeUnit>,
    /// What the header says.
    pub zone: Option<Zone>,
    /// By content, then by title, and whether it moves.
    pub score: u32,
    /// Whether it gives a date, as opposed to a bare number or a time of day.
    pub is_dated: bool,
}

impl Clock {
    pub fn column(&self) -> usize {
        self.parts.first().map_or(0, |first| first.column)
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().map(|part| part.column)
    }

    pub fn column_of(&self, wanted: TimePart) -> Option<usize> {
        self.parts.iter().find(|found| found.part == wanted).map(|found| found.column)
    }

    /// A bare number among a spreadsheet's dates may be one, or seconds.
    pub fn settle_unit(&mut self, sample: &Sample) -> Result<()> {
        let ([TimeColumn { part: TimePart::Whole, column }, ..], None) = (&self.parts[..], self.unit) else {
            return Ok(());
        };
        let counts = counts(sample, *column);
        let is_whole = |count: f64, least: f64| (count - count.round()).abs() < least;
        // As days they fall on whole seconds, and as seconds on no whole millisecond.
        let are_days = counts.iter().all(|days| is_whole(days * 86_400.0, 0.05))
            && counts.iter().any(|days| !is_whole(days * 1e3, 1e-3));
        match counts.first().filter(|first| SERIAL.contains(first)) {
            Some(_)
                if are_days
                    || self.parts.len() > 1
                    || sample.titles.get(*column).is_some_and(|title| key(title).starts_with("dat")) =>
            {
                self.unit = Some(TimeUnit::Excel)
            }
            Some(first) => bail!(
                "line {}: the time {first} could be a spreadsheet's date or seconds; give --time-unit excel or s",
                sample.rows[0].start.lines + 1
            ),
            None => {}
        }
        Ok(())
    }

    /// None if the row has no time. `day` is the last date, for a table that gives each only once.
    pub fn stamp(&self, row: &impl Row, order: DateOrder, day: &mut Option<Date>) -> Option<Stamp> {
        let parse = |column: usize| match Stamp::parse(&decode(row.cell(column)), order)? {
            Stamp::Count(days) if self.unit == Some(TimeUnit::Excel) => {
                let millis = jiff::Span::new().try_milliseconds((days * 864e5).round() as i64).ok()?;
                let time = DateTime::constant(1899, 12, 30, 0, 0, 0, 0).checked_add(millis).ok()?;
                // A date with few decimals is within 50 ms of the second that it means.
                let near = time
                    .round(jiff::Unit::Second)
                    .ok()
                    .filter(|near| near.duration_since(time).as_millis().abs() < 50);
                Some(Stamp::Local(near.unwrap_or(time), None))
            }
            stamp => Some(stamp),
        };
        if let [TimeColumn { part: TimePart::Whole, column }] = self.parts[..] {
            return parse(column);
        }
        let (mut date, mut ymd, mut seconds, mut zone) = (None, [0, 1, 1], 0.0, None);
        for &TimeColumn { part, column } in &self.parts {
            let text = decode(row.cell(column));
            let number = || text.replace(',', ".").parse::<f64>().ok().filter(|number| number.is_finite());
            let whole = || {
                number()
                    .filter(|number| number.fract() == 0.0 && (0.0..1e4).contains(number))
                    .map(|number| number as i16)
            };
            match part {
                TimePart::Whole | TimePart::Digits
                    if text.is_empty() && self.column_of(TimePart::Clock).is_some() =>
                {
                    date = Some((*day)?)
                }
                TimePart::Whole => match parse(column)? {
                    Stamp::Local(time, suffix) => {
                        date = Some(time.date());
                        seconds = time.duration_since(time.date().into()).as_secs_f64();
                        zone = suffix;
                    }
                    Stamp::Exact(time) => return Some(Stamp::Exact(time + self.fraction(row))),
                    other => return Some(other),
                },
                TimePart::Digits => date = Some(Date::strptime("%Y%m%d", &*text).ok()?),
                TimePart::Year => ymd[0] = whole()?,
                TimePart::Month => ymd[1] = whole().or_else(|| dates::month(&text.to_lowercase()))?,
                TimePart::Day => date = Some(dates::date(ymd[0], ymd[1], whole()?)?),
                TimePart::DayOfYear => {
                    date = Some(
                        dates::date(ymd[0], 1, 1)?
                            .checked_add((whole().filter(|day| (1..=366).contains(day))? - 1).days())
                            .ok()?,
                    )
                }
                TimePart::Clock => match Stamp::parse(&text, order)? {
                    Stamp::Clock(since_midnight, suffix) => (seconds, zone) = (since_midnight, suffix),
                    Stamp::Local(time, _) => seconds = time.duration_since(time.date().into()).as_secs_f64(),
                    _ => return None,
                },
                TimePart::ClockDigits { has_seconds } => seconds = clock_digits(number()?, has_seconds)?,
                TimePart::Add(size) => seconds += size * number()?,
                TimePart::Zone if text.is_empty() || zone.is_some() => {}
                TimePart::Zone => zone = Some(Zone::read(&text).or_else(|| Zone::read(&format!("+{text}")))?),
            }
        }
        *day = date;
        Some(Stamp::Local(dates::after_midnight(date?, seconds)?, zone))
    }

    fn fraction(&self, row: &impl Row) -> i64 {
        let column = self.column_of(TimePart::Add(1e-3));
        let millis = column.and_then(|column| decode(row.cell(column)).parse::<u16>().ok());
        i64::from(millis.unwrap_or(0)) * 1_000_000
    }
}

pub fn stamp_in_any_order(cell: &[u8]) -> Option<Stamp> {
    let text = decode(cell);
    Stamp::parse(&text, DateOrder::Dmy)
        .or_else(|| Stamp::parse(&text, DateOrder::Mdy))
        .or_else(|| Stamp::parse(&text, DateOrder::Ymd))
}

/// The bare numbers in a column.
pub fn counts(sample: &Sample, column: usize) -> Vec<f64> {
    sample
        .cells(column)
        .filter_map(
            |cell| if let Some(Stamp::Count(count)) = stamp_in_any_order(cell) { Some(count) } else { None },
        )
        .collect()
}

/// The seconds since midnight that HHMM or HHMMSS stands for.
pub fn clock_digits(digits: f64, has_seconds: bool) -> Option<f64> {
    let digits = if has_seconds { digits } else { 100.0 * digits };
    let (hours, minutes, seconds) =
        ((digits / 1e4).floor(), (digits / 100.0).floor() % 100.0, digits % 100.0);
    ((0.0..=24e4).contains(&digits) && minutes < 60.0 && seconds < 60.0)
        .then_some(3600.0 * hours + 60.0 * minutes + seconds)
}
