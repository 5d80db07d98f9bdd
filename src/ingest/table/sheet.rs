//! One table file.

use super::dates::{DateOrder, Stamp};
use super::header::{Header, Names, Shape};
use super::numbers::{self, Decimal};
use super::rows::{Rows, Text, decode};
use super::{Cells, TableOptions};
use crate::ingest::quoted;
use crate::ingest::time::TimeUnit;
use crate::model::{Nanos, SECOND};
use anyhow::{Context, Result, anyhow, bail, ensure};
use jiff::tz::TimeZone;
use std::fs::File;

/// The decimal mark is judged from this many cells.
const SAMPLED_CELLS: usize = 50_000;
static UTC: TimeZone = TimeZone::UTC;
const HOUR: Nanos = 3600 * SECOND;

pub struct Sheet {
    pub name: String,
    text: Text,
    pub header: Header,
    spelling: Spelling,
    decimal: Option<Decimal>,
    pub rows: u64,
    /// The earliest time and the latest.
    pub span: (Nanos, Nanos),
    pub is_sorted: bool,
}

#[derive(Clone, Copy)]
struct Spelling {
    order: DateOrder,
    unit: Option<TimeUnit>,
    is_falling: bool,
}

/// What a pass over the times found.
#[derive(Default, PartialEq)]
struct Times {
    rows: u64,
    span: Option<(Nanos, Nanos)>,
    rises: u64,
    falls: u64,
    /// A line at which local time seems to go back for the winter.
    repeated_hour: Option<u64>,
}

impl Sheet {
    pub fn open(name: &str, file: File, names: &Names, options: &TableOptions) -> Result<Self> {
        let text = Text::new(file)?;
        let header = Header::find(&text, names, options.time_column.as_deref(), options.row_step.is_some())?;
        let spelling = Spelling { order: DateOrder::Dmy, unit: None, is_falling: false };
        let mut sheet = Self {
            name: name.into(),
            text,
            header,
            spelling,
            decimal: None,
            rows: 0,
            span: (0, 0),
            is_sorted: true,
        };
        let (line, first) = sheet.sample(options)?;
        sheet.spelling.unit = sheet.time_unit(&first, options).with_context(|| format!("line {line}"))?;

        let parts: Vec<&str> = first.split(|c: char| !c.is_ascii_digit()).take(3).collect();
        let is_open = parts.len() == 3
            && parts.iter().all(|part| !part.is_empty())
            && parts[0].len() <= 2
            && first.find(':').is_none_or(|at| at > 5);
        let orders = match options.date_order {
            Some(order) => vec![order],
            None if is_open && first[parts[0].len()..].starts_with(['/', '-']) => {
                vec![DateOrder::Dmy, DateOrder::Mdy]
            }
            None => vec![DateOrder::Dmy],
        };
        let passes = orders
            .into_iter()
            .map(|order| (order, sheet.times(Spelling { order, ..sheet.spelling }, options)));
        let (mut fitting, failed): (Vec<_>, Vec<_>) = passes.partition(|pass| pass.1.is_ok());
        if let [(_, Ok(one)), (_, Ok(other))] = &fitting[..] {
            ensure!(
                one == other,
                "line {line}: {first:?} could have the day or the month first; give --date-order dmy or mdy"
            );
        }
        let (order, times) = fitting.pop().or(failed.into_iter().next()).context("no date order fits")?;
        let times = times?;
        if let Some(line) =
            times.repeated_hour.filter(|_| times.rises.min(times.falls) <= 1 + times.rows / 1000)
        {
            bail!(
                "line {line}: the hour repeats, as local time does in autumn; give --time-zone, such as Europe/Berlin"
            );
        }
        sheet.spelling = Spelling { order, is_falling: times.falls > times.rises, ..sheet.spelling };
        (sheet.rows, sheet.is_sorted) = (times.rows, times.falls == 0);
        sheet.span = times.span.context("there is a header, but no rows of readings")?;
        Ok(sheet)
    }

    /// Settles the decimal mark, and returns the first time as it is written.
    fn sample(&mut self, options: &TableOptions) -> Result<(u64, String)> {
        let (mut rows, mut first, mut shown, mut sampled) =
            (self.text.rows(self.header.delimiter)?, None, [false; 2], 0);
        let columns: Vec<usize> = match &self.header.shape {
            Shape::Wide(columns) => columns.iter().map(|column| column.1).collect(),
            Shape::Long { value, .. } => vec![*value],
        };
        while sampled < SAMPLED_CELLS && self.next_row(&mut rows, usize::MAX)? {
            first.get_or_insert_with(|| (rows.line, self.time_text(&rows)));
            columns
                .iter()
                .filter_map(|&column| Decimal::shown_by(rows.cell(column)))
                .for_each(|mark| shown[mark as usize] = true);
            sampled += columns.len();
        }
        drop(rows);
        self.decimal = options.decimal.or(match shown {
            [true, false] => Some(Decimal::Point),
            [false, true] => Some(Decimal::Comma),
            _ => None,
        });
        Ok(first.unwrap_or_default())
    }

    fn time_unit(&self, first: &str, options: &TableOptions) -> Result<Option<TimeUnit>> {
        let (title, unit) = self.header.time_title();
        let stated = options.time_unit.or(match unit.as_str() {
            "s" | "sec" | "secs" | "seconds" => Some(TimeUnit::S),
            "ms" | "millis" | "milliseconds" => Some(TimeUnit::Ms),
            "min" | "minutes" => Some(TimeUnit::Min),
            "h" | "hr" | "hours" => Some(TimeUnit::H),
            "d" | "days" => Some(TimeUnit::D),
            _ => None,
        });
        let could_be_serial =
            first.replace(',', ".").parse().is_ok_and(|days: f64| (30_000.0..60_000.0).contains(&days));
        match stated {
            None if could_be_serial && title.starts_with("dat") => Ok(Some(TimeUnit::Excel)),
            None if could_be_serial => bail!(
                "the time {first} could be a spreadsheet's date or seconds; give --time-unit excel or s"
            ),
            _ => Ok(stated),
        }
    }

    /// Skips titles, the header, rows of units, empty rows and notes: rows whose time has no digit.
    fn next_row(&self, rows: &mut Rows, wanted: usize) -> Result<bool> {
        while rows.advance(wanted).with_context(|| format!("line {}", rows.line))? {
            if rows.line > self.header.line && self.is_data(rows) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_data(&self, rows: &Rows) -> bool {
        let has_digit = |cell: &[u8]| cell.iter().any(u8::is_ascii_digit);
        let is_note = rows.cell(0).starts_with(b"#") && !rows.cell(0).starts_with(b"#N/A");
        match self.header.time.first() {
            Some(&column) => !is_note && has_digit(rows.cell(column)),
            None => {
                !is_note
                    && rows.cells().any(|cell| {
                        numbers::parse(cell, None).is_ok_and(|value| value.is_some_and(|v| !v.is_nan()))
                            || cell.contains(&b',')
                    })
            }
        }
    }

    fn time_text(&self, rows: &Rows) -> String {
        match self.header.time[..] {
            [date, time] if rows.cell(time).len() <= 15 && rows.cell(time).contains(&b':') => {
                let date = decode(rows.cell(date));
                format!(
                    "{} {}",
                    date.trim_end_matches("T00:00:00.000").trim_end_matches(" 00:00:00"),
                    decode(rows.cell(time))
                )
            }
            [.., column] => {
                let text = decode(rows.cell(column)).into_owned();
                // Eight digits under "date" are not seconds.
                let is_compact = text.len() == 8
                    && text.bytes().all(|b| b.is_ascii_digit())
                    && self.header.time_title().0.starts_with("dat");
                if is_compact { text + "T00" } else { text }
            }
            [] => String::new(),
        }
    }

    /// A row's time, and whether it was a local time at which clocks often change.
    fn time(
        &self,
        rows: &Rows,
        spelling: Spelling,
        last: Option<Nanos>,
        options: &TableOptions,
    ) -> Result<(Nanos, bool)> {
        if let (Some(step), []) = (options.row_step, &self.header.time[..]) {
            return Ok((last.map_or(0, |last| last.saturating_add(step)), false));
        }
        let resolved = Stamp::parse(&self.time_text(rows), spelling.order).and_then(|stamp| {
            let is_night = matches!(stamp, Stamp::Local(t) if t.hour() <= 3 && matches!(t.month(), 3 | 4 | 9..=11) && t.weekday() == jiff::civil::Weekday::Sunday);
            let zone = options.time_zone.as_ref().unwrap_or(&UTC);
            Ok((stamp.resolve(spelling.unit, zone, last, spelling.is_falling)?, is_night && options.time_zone.is_none()))
        });
        resolved.map_err(|cause| {
            anyhow!(
                "line {}: column `{}`: {cause}",
                rows.line,
                self.header.titles[self.header.time[0]].escape_debug()
            )
        })
    }

    fn times(&self, spelling: Spelling, options: &TableOptions) -> Result<Times> {
        let (mut rows, mut times, mut last) =
            (self.text.rows(self.header.delimiter)?, Times::default(), None);
        let wanted = self.header.time.iter().max().map_or(usize::MAX, |column| column + 1);
        let (is_wide, mut last_step) = (matches!(self.header.shape, Shape::Wide(_)), 0);
        while self.next_row(&mut rows, wanted)? {
            let (time, is_night) = self.time(&rows, spelling, last, options)?;
            let step = time - last.replace(time).unwrap_or(time);
            let is_hour_back =
                last_step != 0 && (step - last_step + last_step.signum() * HOUR).abs() <= last_step.abs() / 2;
            if is_night && is_hour_back && last_step.abs() <= HOUR && (step != 0 || is_wide) {
                times.repeated_hour.get_or_insert(rows.line);
            }
            last_step = if step == 0 { last_step } else { step };
            (times.rows, times.rises, times.falls) =
                (times.rows + 1, times.rises + u64::from(step > 0), times.falls + u64::from(step < 0));
            times.span =
                Some(times.span.map_or((time, time), |(first, end)| (first.min(time), end.max(time))));
        }
        Ok(times)
    }

    /// Returns warnings.
    pub fn read(
        &self,
        names: &Names,
        options: &TableOptions,
        mut each: impl FnMut(Nanos, &Cells) -> Result<()>,
    ) -> Result<Vec<String>> {
        let (mut rows, mut cells) = (self.text.rows(self.header.delimiter)?, Vec::new());
        let (mut words, mut untimed) = (Oddities::default(), Oddities::default());
        // A long table repeats each time for every tag, so each tag keeps its own last time.
        let mut lasts = vec![None; names.all.len() + 1];
        while rows.advance(usize::MAX).with_context(|| format!("{}: line {}", self.name, rows.line))? {
            if rows.line <= self.header.line {
                continue;
            } else if !self.is_data(&rows) {
                let is_reading = |cell: &&[u8]| {
                    fast_float2::parse::<f64, _>(cell).is_ok()
                        || Decimal::shown_by(cell).is_some() && cell[0].is_ascii_digit()
                };
                rows.cells().find(is_reading).into_iter().for_each(|cell| untimed.note(rows.line, cell));
                continue;
            }
            self.read_cells(&rows, names, options, &mut cells, &mut words)
                .map_err(|cause| anyhow!("{}: line {}: {cause}", self.name, rows.line))?;
            let own = match (&self.header.shape, cells.first()) {
                (Shape::Long { .. }, None) => continue,
                (Shape::Long { .. }, Some(cell)) => cell.0 as usize,
                (Shape::Wide(_), _) => names.all.len(),
            };
            let (time, _) =
                self.time(&rows, self.spelling, lasts[own], options).context(self.name.clone())?;
            lasts[own] = Some(time);
            each(time, &cells)?;
        }
        let warnings = [
            (words, "cells hold words, and count as missing"),
            (untimed, "rows have numbers but no time, and were left out"),
        ];
        let warnings = warnings.into_iter().filter(|(odd, _)| odd.count > 0);
        Ok(warnings
            .map(|(odd, what)| format!("{}: {} {what}; the first is {}", self.name, odd.count, odd.first))
            .collect())
    }

    fn read_cells(
        &self,
        rows: &Rows,
        names: &Names,
        options: &TableOptions,
        cells: &mut Vec<(u32, f64)>,
        words: &mut Oddities,
    ) -> Result<(), String> {
        let titles = &self.header.titles;
        if (titles.len()..rows.width()).any(|column| !rows.cell(column).is_empty()) {
            return Err(format!("the row has {} cells, and the header has {}", rows.width(), titles.len()));
        }
        let in_column =
            |column: usize, cause: String| format!("column `{}`: {cause}", titles[column].escape_debug());
        let mut number = |column: usize| match numbers::parse(rows.cell(column), self.decimal) {
            Ok(Some(number)) => Ok(number),
            Ok(None) => {
                words.note(rows.line, rows.cell(column));
                Ok(f64::NAN)
            }
            Err(cause) => Err(in_column(column, cause)),
        };
        cells.clear();
        match self.header.shape {
            Shape::Wide(ref columns) => {
                if rows.width() < titles.len() && columns.iter().any(|column| column.1 >= rows.width()) {
                    return Err(format!(
                        "the row has {} cells, and the header has {}",
                        rows.width(),
                        titles.len()
                    ));
                }
                for &(name, column) in columns {
                    let value = number(column)?;
                    if !value.is_nan() {
                        cells.push((name, value));
                    }
                }
            }
            Shape::Long { tag, value, quality } => {
                let Some((found, _)) = names.find(rows.cell(tag)) else { return Ok(()) };
                let is_good = match (quality, &options.good_quality[..]) {
                    (None, _) => true,
                    (Some(column), []) => {
                        numbers::is_good(rows.cell(column)).map_err(|cause| in_column(column, cause))?
                    }
                    (Some(column), good) => {
                        good.iter().any(|good| good.as_bytes().eq_ignore_ascii_case(rows.cell(column)))
                    }
                };
                let value = if is_good { number(value)? } else { f64::NAN };
                cells.extend(found.iter().map(|&name| (name, value)));
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Oddities {
    count: usize,
    first: String,
}

impl Oddities {
    fn note(&mut self, line: u64, cell: &[u8]) {
        if self.count == 0 {
            self.first = format!("{} on line {line}", quoted(cell));
        }
        self.count += 1;
    }
}
