//! Which columns hold the time, by their content and their titles, and a row's time from them.

use super::TableOptions;
use super::dates::{self, DateOrder, Stamp};
use super::header::Sample;
use super::names::{key, split_unit};
use super::rows::{Row, decode};
use super::titles::{DATE, TIME, is_among, is_time_title};
use super::zones::Zone;
use crate::ingest::time::{TimeUnit, from_count};
use crate::model::SECOND;
use anyhow::{Result, bail};
use jiff::ToSpan;
use jiff::civil::{Date, DateTime, Time};

const PARTS: [(TimePart, &str); 9] = [
    (TimePart::Year, "year yr yyyy yy jahr année año"),
    (TimePart::Month, "month mo mon monat mois mes"),
    (TimePart::DayOfYear, "doy dayofyear julianday jday yday"),
    (TimePart::Day, "day dy dd tag jour día dia"),
    (TimePart::Add(3600.0), "hour hr hh stunde heure hora"),
    (TimePart::Add(60.0), "minute min mn mi minuto"),
    (TimePart::Add(1.0), "second sec ss sekunde seconde"),
    (TimePart::Add(1e-3), "millisecond milliseconds millis msec ms millitm"),
    (TimePart::Month, "mm"),
];
const RECORD: &str =
    "index idx id no nr n k num number record rec row line sample scan count counter seq tick step unnamed:0";
/// Times since 1970 are looked for between 1990 and 2100, and a spreadsheet's days from 1982 to 2064.
const EPOCH: std::ops::Range<i64> = 631_152_000 * SECOND..4_102_444_800 * SECOND;
const SERIAL: std::ops::Range<f64> = 30_000.0..60_000.0;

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
    /// A count of so many seconds.
    Add(f64),
    Zone,
}

#[derive(Clone, Default)]
pub struct Clock {
    /// The date's come first. There are none if the rows carry no time.
    pub parts: Vec<(TimePart, usize)>,
    pub unit: Option<TimeUnit>,
    /// What the header says.
    pub zone: Option<Zone>,
    /// By content, then by title, and whether it moves.
    pub score: u32,
    /// Whether it gives a date, as opposed to a bare number or a time of day.
    pub is_dated: bool,
}

/// What a column mostly holds.
#[derive(Clone, Copy, PartialEq)]
enum Content {
    Exact,
    Local,
    Date,
    Clock,
    Number,
    Zone,
    Other,
}

fn stamp(cell: &[u8]) -> Option<Stamp> {
    let text = decode(cell);
    Stamp::parse(&text, DateOrder::Dmy)
        .or_else(|| Stamp::parse(&text, DateOrder::Mdy))
        .or_else(|| Stamp::parse(&text, DateOrder::Ymd))
}

fn content(sample: &Sample, column: usize) -> Content {
    let stamps: Vec<Option<Stamp>> = sample.cells(column).take(40).map(stamp).collect();
    let mostly = |is: fn(&Stamp) -> bool| {
        3 * stamps.iter().flatten().filter(|own| is(own)).count() >= stamps.len().max(1)
    };
    let is_zone = |cell: &[u8]| Zone::read(&decode(cell)).is_some();
    if mostly(|own| matches!(own, Stamp::Exact(_) | Stamp::Local(_, Some(_)))) {
        Content::Exact
    } else if mostly(|own| matches!(own, Stamp::Local(..))) {
        let has_clock =
            |cell| matches!(stamp(cell), Some(Stamp::Local(time, _)) if time.time() != Time::midnight());
        if sample.cells(column).any(has_clock) { Content::Local } else { Content::Date }
    } else if mostly(|own| matches!(own, Stamp::Clock(..))) {
        Content::Clock
    } else if mostly(|own| matches!(own, Stamp::Count(_))) {
        Content::Number
    } else if sample.is_mostly(column, is_zone) {
        Content::Zone
    } else {
        Content::Other
    }
}

/// The columns that could hold a time, with what is known of each.
struct TimeCandidates<'a> {
    sample: &'a Sample,
    columns: Vec<(usize, Content, String)>,
    options: &'a TableOptions,
}

impl Clock {
    /// Every way to get a time from these columns, from left to right.
    pub fn candidates(sample: &Sample, columns: &[usize], options: &TableOptions) -> Vec<Self> {
        let column = |&column: &usize| {
            (column, content(sample, column), key(sample.titles.get(column).map_or("", |own| own)))
        };
        let free = TimeCandidates { sample, columns: columns.iter().map(column).collect(), options };
        let mut all: Vec<Self> = free
            .spread()
            .into_iter()
            .chain(free.columns.iter().filter_map(|own| free.starting_at(own)))
            .collect();
        let used: Vec<usize> =
            all.iter().flat_map(|own| own.parts.iter().skip(1).map(|part| part.1)).collect();
        all.retain(|own| !used.contains(&own.column()));
        for clock in &mut all {
            let zone = free
                .columns
                .iter()
                .filter(|own| free.is_zone(own))
                .min_by_key(|own| (own.0 < clock.column(), own.0.abs_diff(clock.column())));
            let titles = || {
                clock.parts.iter().flat_map(|part| {
                    [&sample.header].into_iter().chain(&sample.units).map(|row| row.cell(part.1))
                })
            };
            clock.zone = titles().find_map(|title| Zone::within(&decode(title)));
            let text = |row| clock.parts.iter().map(|part| Row::cell(row, part.1)).collect::<Vec<_>>();
            let moves = sample.rows.iter().any(|row| text(row) != text(&sample.rows[0]));
            clock.score +=
                4 * u32::from(moves) + u32::from(clock.zone.is_some() && clock.score.is_multiple_of(2));
            clock.parts.extend(zone.filter(|_| clock.zone.is_none()).map(|zone| (TimePart::Zone, zone.0)));
        }
        all.sort_by_key(Self::column);
        all
    }

    pub fn column(&self) -> usize {
        self.parts.first().map_or(0, |part| part.1)
    }

    /// A bare number among a spreadsheet's dates may be one, or seconds.
    pub fn settle_unit(&mut self, sample: &Sample) -> Result<()> {
        let ([(TimePart::Whole, column), ..], None) = (&self.parts[..], self.unit) else { return Ok(()) };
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
        if let [(TimePart::Whole, column)] = self.parts[..] {
            return parse(column);
        }
        let (mut date, mut ymd, mut seconds, mut zone) = (None, [0, 1, 1], 0.0, None);
        for &(part, column) in &self.parts {
            let text = decode(row.cell(column));
            let number = || text.replace(',', ".").parse::<f64>().ok().filter(|number| number.is_finite());
            let whole = || {
                number().filter(|own| own.fract() == 0.0 && (0.0..1e4).contains(own)).map(|own| own as i16)
            };
            match part {
                TimePart::Whole | TimePart::Digits
                    if text.is_empty() && self.parts.iter().any(|own| own.0 == TimePart::Clock) =>
                {
                    date = Some((*day)?)
                }
                TimePart::Whole => match parse(column)? {
                    Stamp::Local(time, own) => {
                        (date, seconds, zone) =
                            (Some(time.date()), time.duration_since(time.date().into()).as_secs_f64(), own)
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
                    Stamp::Clock(own, suffix) => (seconds, zone) = (own, suffix),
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
        let millis = self
            .parts
            .iter()
            .find(|part| part.0 == TimePart::Add(1e-3))
            .and_then(|part| decode(row.cell(part.1)).parse::<u16>().ok());
        i64::from(millis.unwrap_or(0)) * 1_000_000
    }
}

fn counts(sample: &Sample, column: usize) -> Vec<f64> {
    sample
        .cells(column)
        .filter_map(|cell| if let Some(Stamp::Count(count)) = stamp(cell) { Some(count) } else { None })
        .collect()
}

fn clock_digits(digits: f64, has_seconds: bool) -> Option<f64> {
    let digits = if has_seconds { digits } else { 100.0 * digits };
    let (hours, minutes, seconds) =
        ((digits / 1e4).floor(), (digits / 100.0).floor() % 100.0, digits % 100.0);
    ((0.0..=24e4).contains(&digits) && minutes < 60.0 && seconds < 60.0)
        .then_some(3600.0 * hours + 60.0 * minutes + seconds)
}

fn stated_unit(title: &str) -> Option<TimeUnit> {
    let (name, unit) = split_unit(title);
    let unit = if unit.is_empty() { name.rsplit(['_', ' ', '/']).next().unwrap_or_default() } else { unit };
    let units = [
        (TimeUnit::S, "s sec secs seconds"),
        (TimeUnit::Ms, "ms millis milliseconds"),
        (TimeUnit::Us, "us µs"),
        (TimeUnit::Min, "min minutes"),
        (TimeUnit::H, "h hr hours"),
        (TimeUnit::D, "d days"),
    ];
    units.into_iter().find(|own| is_among(own.1, &unit.trim().to_lowercase())).map(|own| own.0)
}

impl TimeCandidates<'_> {
    fn is_zone(&self, (column, content, key): &(usize, Content, String)) -> bool {
        let is_titled = ["zone", "tz", "offset", "ofst"].iter().any(|word| key.contains(word));
        let is_offset = |cell: &[u8]| {
            Zone::read(&decode(cell)).or_else(|| Zone::read(&format!("+{}", decode(cell)))).is_some()
        };
        let is_spelt = |cell: &[u8]| {
            cell.len() > 2 && (cell.contains(&b'/') || !cell.iter().any(u8::is_ascii_lowercase))
        };
        let names_time = ["utc", "gmt", "tz", "time"].iter().any(|word| key.contains(word));
        (*content == Content::Zone
            && (is_titled
                || (self.sample.is_mostly(*column, is_spelt)
                    && !self.sample.is_mostly(*column, |cell| cell == b"WEST"))))
            || (is_titled && names_time && self.sample.is_mostly(*column, is_offset))
    }

    fn titled(&self, part: TimePart) -> Option<(TimePart, usize)> {
        let is_titled = |key: &str| PARTS.iter().any(|own| own.0 == part && is_among(own.1, key));
        let most = if let TimePart::Add(size) = part {
            if size < 1.0 {
                999.0
            } else if size < 3600.0 {
                60.0
            } else {
                24.0
            }
        } else {
            f64::MAX
        };
        let fits = |own: &&(usize, Content, String)| {
            (own.1 == Content::Number || part == TimePart::Month)
                && counts(self.sample, own.0).iter().all(|count| (0.0..=most).contains(count))
        };
        self.columns.iter().filter(fits).find(|own| is_titled(&own.2)).map(|own| (part, own.0))
    }

    /// The time of day that goes with a date in a column.
    fn time_of_day(&self, date: usize) -> Vec<(TimePart, usize)> {
        let near = |own: &&(usize, Content, String)| (own.0 < date, own.0.abs_diff(date));
        let is_old = |cell: &[u8]| matches!(stamp(cell), Some(Stamp::Local(time, _)) if time.year() <= 1900);
        let is_clock = |own: &&(usize, Content, String)| {
            own.0 != date
                && !self.is_zone(own)
                && (own.1 == Content::Clock || self.sample.is_mostly(own.0, is_old))
        };
        let clock = self.columns.iter().filter(is_clock).min_by_key(near).map(|own| (TimePart::Clock, own.0));
        let numbers =
            self.columns.iter().filter(|own| own.1 == Content::Number && own.0 != date && own.2 != "t");
        let number = numbers
            .filter(|own| is_among(TIME, &own.2) || (is_time_title(&own.2) && own.0 == date + 1))
            .min_by_key(near)
            .and_then(|own| {
                let (counts, width) = (
                    counts(self.sample, own.0),
                    self.sample.cells(own.0).map(<[u8]>::len).max().unwrap_or(0),
                );
                let (most, is_whole) = (
                    counts.iter().copied().fold(0.0, f64::max),
                    counts.iter().all(|count| count.fract() == 0.0),
                );
                let part = match stated_unit(&self.sample.titles[own.0]) {
                    Some(TimeUnit::S) => TimePart::Add(1.0),
                    Some(TimeUnit::Min) => TimePart::Add(60.0),
                    _ if !is_whole && most <= 1.0 => TimePart::Add(86_400.0),
                    _ if most <= 24.0 && (width <= 2 || !is_whole) => TimePart::Add(3600.0),
                    _ => Some(TimePart::ClockDigits { has_seconds: width > 4 })
                        .filter(|_| counts.iter().all(|&count| clock_digits(count, width > 4).is_some()))?,
                };
                Some((part, own.0))
            });
        let hours = [3600.0, 60.0, 1.0].into_iter().map_while(|size| self.titled(TimePart::Add(size)));
        let mut parts: Vec<_> = clock.into_iter().collect();
        if parts.is_empty() {
            parts.extend(hours);
        }
        if parts.is_empty() {
            parts.extend(number);
        }
        parts.extend(self.titled(TimePart::Add(1e-3)).filter(|_| !parts.is_empty()));
        parts
    }

    /// A column each for the year, the month and so on.
    fn spread(&self) -> Option<Clock> {
        let mut parts = vec![self.titled(TimePart::Year)?];
        match (self.titled(TimePart::Month), self.titled(TimePart::Day)) {
            (Some(month), Some(day)) => parts.extend([month, day]),
            (_, day) => parts.push((TimePart::DayOfYear, self.titled(TimePart::DayOfYear).or(day)?.1)),
        }
        parts.extend(self.time_of_day(parts[parts.len() - 1].1));
        // A column that holds it all is as good, and says more.
        Some(Clock {
            score: if parts.len() > 3 || parts[parts.len() - 1].0 != TimePart::Day { 14 } else { 10 },
            parts,
            is_dated: true,
            ..Clock::default()
        })
    }

    /// Content counts in fours, the title in twos, and a zone in ones.
    fn starting_at(&self, own: &(usize, Content, String)) -> Option<Clock> {
        let (column, content, key) = (own.0, own.1, &own.2[..]);
        let (is_given, is_titled) = (!self.options.time_column.is_empty(), is_time_title(key));
        let title = self.sample.titles.get(column).map_or("", |own| own);
        let (counts, unit) = (counts(self.sample, column), self.options.time_unit.or(stated_unit(title)));
        let all = |is: &dyn Fn(f64) -> bool| !counts.is_empty() && counts.iter().all(|&count| is(count));
        let is_sorted = counts.is_sorted() || counts.iter().rev().is_sorted();
        let is_day = |cell: &[u8]| {
            cell.len() == 8
                && Date::strptime("%Y%m%d", cell).is_ok_and(|date| (1900..2100).contains(&date.year()))
        };
        let is_record = (all(&|count| count.fract() == 0.0)
            && counts.windows(2).all(|pair| pair[1] - pair[0] == 1.0))
            || key.is_empty()
            || is_among(RECORD, key);
        let mut parts = vec![(TimePart::Whole, column)];
        let (rank, is_date) = match content {
            Content::Exact => (17, false),
            Content::Local => (16, false),
            Content::Date => (12, true),
            Content::Clock if !self.is_zone(own) => (8, false),
            Content::Number
                if self.options.time_unit.is_none()
                    && self.sample.is_mostly(column, is_day)
                    && (is_titled || is_sorted) =>
            {
                parts[0].0 = TimePart::Digits;
                (12, true)
            }
            Content::Number
                if all(&|count| from_count(count, unit).is_ok_and(|time| EPOCH.contains(&time)))
                    && (is_titled || is_given || is_sorted) =>
            {
                (if is_titled { 17 } else { 8 }, false)
            }
            Content::Number if all(&|count| SERIAL.contains(&count)) && is_titled => {
                (12, all(&|count| count.fract() == 0.0) && key.starts_with("dat"))
            }
            Content::Number
                if is_given || (is_among(TIME, key) && key != "t") || (is_titled && is_sorted) =>
            {
                (4, false)
            }
            Content::Number
                if column == 0
                    && is_sorted
                    && self.options.row_step.is_none()
                    && (!is_record || unit.is_some()) =>
            {
                (0, false)
            }
            _ => return None,
        };
        if is_date {
            parts.extend(self.time_of_day(column));
        } else if rank >= 16 && content != Content::Number {
            parts.extend(self.titled(TimePart::Add(1e-3)));
        }
        let rank = if is_date && parts.len() > 1 { 16 } else { rank };
        let is_named = is_among(TIME, key) || is_among(DATE, key);
        Some(Clock { parts, unit, zone: None, is_dated: rank >= 12, score: rank + 2 * u32::from(is_named) })
    }
}
