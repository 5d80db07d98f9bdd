//! Which columns could hold the time, by their content and their titles.

use super::TableOptions;
use super::clock::{Clock, SERIAL, TimeColumn, TimePart, clock_digits, counts, stamp_in_any_order};
use super::dates::Stamp;
use super::header::Sample;
use super::names::{key, split_unit};
use super::rows::{Row, decode};
use super::titles::{DATE, TIME, is_among, is_time_title};
use super::zones::Zone;
use crate::ingest::time::{TimeUnit, from_count};
use crate::model::SECOND;
use jiff::civil::{Date, Time};

const MILLISECONDS: TimePart = TimePart::Add(1e-3);
const TITLES_OF_PARTS: [(TimePart, &str); 8] = [
    (TimePart::Year, "year yr yyyy yy jahr année año"),
    (TimePart::Month, "month mo mon mm monat mois mes"),
    (TimePart::DayOfYear, "doy dayofyear julianday jday yday"),
    (TimePart::Day, "day dy dd tag jour día dia"),
    (TimePart::Add(3600.0), "hour hr hh stunde heure hora"),
    (TimePart::Add(60.0), "minute min mn mi minuto"),
    (TimePart::Add(1.0), "second sec ss sekunde seconde"),
    (MILLISECONDS, "millisecond milliseconds millis msec ms millitm"),
];
const TITLES_OF_ROW_NUMBERS: &str =
    "index idx id no nr n k num number record rec row line sample scan count counter seq tick step unnamed:0";
/// Times since 1970 are looked for between 1990 and 2100.
const EPOCH: std::ops::Range<i64> = 631_152_000 * SECOND..4_102_444_800 * SECOND;

/// A clock's score is the sum of what its content, its movement and its title earn. The highest wins.
mod score {
    pub const DATE_AND_TIME: u32 = 16;
    /// A column that holds it all is as good, and says more.
    pub const DATE_AND_TIME_IN_PARTS: u32 = 14;
    pub const DATE: u32 = 12;
    pub const DATE_IN_PARTS: u32 = 10;
    pub const TIME_OF_DAY: u32 = 8;
    pub const UNTITLED_EPOCH: u32 = 8;
    pub const TITLED_NUMBER: u32 = 4;
    pub const FIRST_COLUMN: u32 = 0;

    pub const MOVES: u32 = 4;
    pub const TITLED: u32 = 2;
    /// The only odd one.
    pub const ZONE: u32 = 1;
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

struct Candidate {
    column: usize,
    content: Content,
    /// Its title, as `key` folds it.
    key: String,
}

struct Candidates<'a> {
    sample: &'a Sample,
    all: Vec<Candidate>,
    options: &'a TableOptions,
}

/// Every way to get a time from these columns, from left to right.
pub fn clock_candidates(sample: &Sample, columns: &[usize], options: &TableOptions) -> Vec<Clock> {
    let candidate = |&column: &usize| Candidate {
        column,
        content: content(sample, column),
        key: key(title(sample, column)),
    };
    let candidates = Candidates { sample, all: columns.iter().map(candidate).collect(), options };
    let mut clocks: Vec<Clock> = candidates.clock_in_parts().into_iter().collect();
    clocks.extend(candidates.all.iter().filter_map(|first| candidates.clock_starting_at(first)));
    let later_parts: Vec<usize> = clocks.iter().flat_map(|clock| clock.columns().skip(1)).collect();
    clocks.retain(|clock| !later_parts.contains(&clock.column()));

    for clock in &mut clocks {
        let cells = |row| clock.columns().map(|column| Row::cell(row, column)).collect::<Vec<_>>();
        if sample.rows.iter().any(|row| cells(row) != cells(&sample.rows[0])) {
            clock.score += score::MOVES;
        }
        candidates.find_zone(clock);
    }
    clocks.sort_by_key(Clock::column);
    clocks
}

fn title(sample: &Sample, column: usize) -> &str {
    sample.titles.get(column).map_or("", String::as_str)
}

fn content(sample: &Sample, column: usize) -> Content {
    let stamps: Vec<Option<Stamp>> = sample.cells(column).take(40).map(stamp_in_any_order).collect();
    let mostly = |is: fn(&Stamp) -> bool| {
        3 * stamps.iter().flatten().filter(|stamp| is(stamp)).count() >= stamps.len().max(1)
    };
    if mostly(|stamp| matches!(stamp, Stamp::Exact(_) | Stamp::Local(_, Some(_)))) {
        Content::Exact
    } else if mostly(|stamp| matches!(stamp, Stamp::Local(..))) {
        let has_clock = |cell| matches!(stamp_in_any_order(cell), Some(Stamp::Local(time, _)) if time.time() != Time::midnight());
        if sample.cells(column).any(has_clock) { Content::Local } else { Content::Date }
    } else if mostly(|stamp| matches!(stamp, Stamp::Clock(..))) {
        Content::Clock
    } else if mostly(|stamp| matches!(stamp, Stamp::Count(_))) {
        Content::Number
    } else if sample.is_mostly(column, |cell| Zone::read(&decode(cell)).is_some()) {
        Content::Zone
    } else {
        Content::Other
    }
}

fn stated_unit(title: &str) -> Option<TimeUnit> {
    let (name, unit) = split_unit(title);
    let unit = if unit.is_empty() { name.rsplit(['_', ' ', '/']).next().unwrap_or_default() } else { unit };
    match unit.trim().to_lowercase().as_str() {
        "s" | "sec" | "secs" | "seconds" => Some(TimeUnit::S),
        "ms" | "millis" | "milliseconds" => Some(TimeUnit::Ms),
        "us" | "µs" => Some(TimeUnit::Us),
        "min" | "minutes" => Some(TimeUnit::Min),
        "h" | "hr" | "hours" => Some(TimeUnit::H),
        "d" | "days" => Some(TimeUnit::D),
        _ => None,
    }
}

impl Candidates<'_> {
    /// The nearest column to the right of `column` that is wanted, or else the nearest to its left.
    fn nearest(&self, column: usize, is_wanted: impl Fn(&Candidate) -> bool) -> Option<usize> {
        let wanted =
            self.all.iter().filter(|candidate| is_wanted(candidate)).map(|candidate| candidate.column);
        wanted.min_by_key(|&other| (other < column, other.abs_diff(column)))
    }

    /// From its titles, or else from a column of zones.
    fn find_zone(&self, clock: &mut Clock) {
        let title_rows = || [&self.sample.header].into_iter().chain(&self.sample.units);
        let stated = clock
            .columns()
            .find_map(|column| title_rows().find_map(|row| Zone::within(&decode(row.cell(column)))));
        if stated.is_some() {
            clock.zone = stated;
            clock.score |= score::ZONE;
        } else if let Some(column) = self.nearest(clock.column(), |candidate| self.is_zone(candidate)) {
            clock.parts.push(TimeColumn { part: TimePart::Zone, column });
        }
    }

    fn is_zone(&self, candidate: &Candidate) -> bool {
        let title_has = |words: &[&str]| words.iter().any(|word| candidate.key.contains(word));
        let mostly = |is: fn(&[u8]) -> bool| self.sample.is_mostly(candidate.column, is);
        let is_titled = title_has(&["zone", "tz", "offset", "ofst"]);
        let is_spelt_as_zone = |cell: &[u8]| {
            cell.len() > 2 && (cell.contains(&b'/') || !cell.iter().any(u8::is_ascii_lowercase))
        };
        if candidate.content == Content::Zone
            && (is_titled || (mostly(is_spelt_as_zone) && !mostly(|cell| cell == b"WEST")))
        {
            return true;
        }
        let is_offset = |cell: &[u8]| {
            Zone::read(&decode(cell)).or_else(|| Zone::read(&format!("+{}", decode(cell)))).is_some()
        };
        is_titled && title_has(&["utc", "gmt", "tz", "time"]) && mostly(is_offset)
    }

    /// The column whose title names this part, and whose numbers could be it.
    fn titled(&self, part: TimePart) -> Option<TimeColumn> {
        let (_, titles) = TITLES_OF_PARTS.iter().find(|(titled, _)| *titled == part)?;
        let most = match part {
            TimePart::Add(..1.0) => 999.0,
            TimePart::Add(..3600.0) => 60.0,
            TimePart::Add(_) => 24.0,
            _ => f64::MAX,
        };
        let fits = |candidate: &&Candidate| {
            is_among(titles, &candidate.key)
                && (candidate.content == Content::Number || part == TimePart::Month)
                && counts(self.sample, candidate.column).iter().all(|count| (0.0..=most).contains(count))
        };
        self.all.iter().find(fits).map(|candidate| TimeColumn { part, column: candidate.column })
    }

    /// The time of day that goes with the date in a column.
    fn time_of_day(&self, date: usize) -> Vec<TimeColumn> {
        // A spreadsheet gives a bare time of day the first date that it knows.
        let is_old = |cell: &[u8]| matches!(stamp_in_any_order(cell), Some(Stamp::Local(time, _)) if time.year() <= 1900);
        let is_clock = |candidate: &Candidate| {
            candidate.column != date
                && !self.is_zone(candidate)
                && (candidate.content == Content::Clock || self.sample.is_mostly(candidate.column, is_old))
        };
        let mut parts: Vec<TimeColumn> = match self.nearest(date, is_clock) {
            Some(column) => vec![TimeColumn { part: TimePart::Clock, column }],
            None => {
                [3600.0, 60.0, 1.0].into_iter().map_while(|size| self.titled(TimePart::Add(size))).collect()
            }
        };
        if parts.is_empty() {
            parts.extend(self.time_of_day_as_number(date));
        }
        if !parts.is_empty() {
            parts.extend(self.titled(MILLISECONDS));
        }
        parts
    }

    fn time_of_day_as_number(&self, date: usize) -> Option<TimeColumn> {
        let column = self.nearest(date, |Candidate { column, content, key }| {
            let is_titled = is_among(TIME, key) || (is_time_title(key) && *column == date + 1);
            *content == Content::Number && *column != date && key != "t" && is_titled
        })?;
        let counts = counts(self.sample, column);
        let width = self.sample.cells(column).map(<[u8]>::len).max().unwrap_or(0);
        let most = counts.iter().copied().fold(0.0, f64::max);
        let is_whole = counts.iter().all(|count| count.fract() == 0.0);
        let has_seconds = width > 4;
        let part = match stated_unit(title(self.sample, column)) {
            Some(TimeUnit::S) => TimePart::Add(1.0),
            Some(TimeUnit::Min) => TimePart::Add(60.0),
            _ if !is_whole && most <= 1.0 => TimePart::Add(86_400.0),
            _ if most <= 24.0 && (width <= 2 || !is_whole) => TimePart::Add(3600.0),
            _ if counts.iter().all(|&count| clock_digits(count, has_seconds).is_some()) => {
                TimePart::ClockDigits { has_seconds }
            }
            _ => return None,
        };
        Some(TimeColumn { part, column })
    }

    /// A column each for the year, the month and so on.
    fn clock_in_parts(&self) -> Option<Clock> {
        let mut parts = vec![self.titled(TimePart::Year)?];
        let day = match (self.titled(TimePart::Month), self.titled(TimePart::Day)) {
            (Some(month), Some(day)) => {
                parts.push(month);
                day
            }
            (_, day) => TimeColumn { part: TimePart::DayOfYear, ..self.titled(TimePart::DayOfYear).or(day)? },
        };
        let time_of_day = self.time_of_day(day.column);
        let is_date_alone = time_of_day.is_empty() && day.part == TimePart::Day;
        parts.push(day);
        parts.extend(time_of_day);
        let score = if is_date_alone { score::DATE_IN_PARTS } else { score::DATE_AND_TIME_IN_PARTS };
        Some(Clock { parts, score, is_dated: true, ..Clock::default() })
    }

    fn clock_starting_at(&self, first: &Candidate) -> Option<Clock> {
        let unit = self.options.time_unit.or(stated_unit(title(self.sample, first.column)));
        let alone = |part, score| Clock {
            parts: vec![TimeColumn { part, column: first.column }],
            unit,
            zone: None,
            score,
            is_dated: score >= score::DATE,
        };
        let with_milliseconds = |score| {
            let mut clock = alone(TimePart::Whole, score);
            clock.parts.extend(self.titled(MILLISECONDS));
            clock
        };
        let date = |part| {
            let time_of_day = self.time_of_day(first.column);
            let mut clock =
                alone(part, if time_of_day.is_empty() { score::DATE } else { score::DATE_AND_TIME });
            clock.parts.extend(time_of_day);
            clock
        };
        let mut clock = match first.content {
            Content::Exact => with_milliseconds(score::DATE_AND_TIME + score::ZONE),
            Content::Local => with_milliseconds(score::DATE_AND_TIME),
            Content::Date => date(TimePart::Whole),
            Content::Clock if !self.is_zone(first) => alone(TimePart::Whole, score::TIME_OF_DAY),
            Content::Number => match self.meaning_of_numbers(first, unit)? {
                Numbers::Dates(part) => date(part),
                Numbers::Times { score } => alone(TimePart::Whole, score),
            },
            _ => return None,
        };
        if is_among(TIME, &first.key) || is_among(DATE, &first.key) {
            clock.score += score::TITLED;
        }
        Some(clock)
    }

    /// None if a column of bare numbers cannot be the time.
    fn meaning_of_numbers(&self, candidate: &Candidate, unit: Option<TimeUnit>) -> Option<Numbers> {
        let Candidate { column, key, .. } = candidate;
        let counts = counts(self.sample, *column);
        let all = |is: &dyn Fn(f64) -> bool| !counts.is_empty() && counts.iter().all(|&count| is(count));
        let is_given = !self.options.time_column.is_empty();
        let is_titled = is_time_title(key);
        let is_sorted = counts.is_sorted() || counts.iter().rev().is_sorted();
        let are_whole = all(&|count| count.fract() == 0.0);

        let is_yyyymmdd = |cell: &[u8]| {
            cell.len() == 8
                && Date::strptime("%Y%m%d", cell).is_ok_and(|date| (1900..2100).contains(&date.year()))
        };
        if self.options.time_unit.is_none()
            && self.sample.is_mostly(*column, is_yyyymmdd)
            && (is_titled || is_sorted)
        {
            return Some(Numbers::Dates(TimePart::Digits));
        }
        if all(&|count| from_count(count, unit).is_ok_and(|time| EPOCH.contains(&time))) {
            if is_titled {
                return Some(Numbers::Times { score: score::DATE_AND_TIME + score::ZONE });
            } else if is_given || is_sorted {
                return Some(Numbers::Times { score: score::UNTITLED_EPOCH });
            }
        }
        if is_titled && all(&|count| SERIAL.contains(&count)) {
            let are_dates = are_whole && key.starts_with("dat");
            return Some(if are_dates {
                Numbers::Dates(TimePart::Whole)
            } else {
                Numbers::Times { score: score::DATE }
            });
        }
        if is_given || (is_among(TIME, key) && key != "t") || (is_titled && is_sorted) {
            return Some(Numbers::Times { score: score::TITLED_NUMBER });
        }
        let are_row_numbers = (are_whole && counts.windows(2).all(|pair| pair[1] - pair[0] == 1.0))
            || key.is_empty()
            || is_among(TITLES_OF_ROW_NUMBERS, key);
        if *column == 0
            && is_sorted
            && self.options.row_step.is_none()
            && (!are_row_numbers || unit.is_some())
        {
            return Some(Numbers::Times { score: score::FIRST_COLUMN });
        }
        None
    }
}

/// What a column of bare numbers stands for.
enum Numbers {
    /// They may have a time of day beside them.
    Dates(TimePart),
    Times {
        score: u32,
    },
}
