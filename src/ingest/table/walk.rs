//! Goes through a section's rows, and gives each its times.

use super::dates::{DateOrder, Stamp};
use super::facts::SectionFacts;
use super::header::is_header;
use super::layout::{Group, TableLayout};
use super::names::Names;
use super::numbers::is_number;
use super::rows::{Position, Row, Rows, Text, decode};
use super::zones::{LocalSeries, Zone};
use crate::ingest::quoted;
use crate::ingest::time::{TimeUnit, from_count};
use crate::model::Nanos;
use anyhow::{Context, Result, anyhow};
use jiff::civil::{Date, Weekday};
use jiff::tz::TimeZone;

/// A row with one of these beside its time sums up others.
const SUMMARIES: [&str; 13] = [
    "total",
    "subtotal",
    "sum",
    "average",
    "avg",
    "mean",
    "min",
    "minimum",
    "max",
    "maximum",
    "summe",
    "mittelwert",
    "gesamt",
];
/// This many of a long table's tags are remembered.
const KNOWN_TAGS: usize = 100_000;
pub const NO_TIME: &str = "is not a time";
static UTC: TimeZone = TimeZone::UTC;

#[derive(Clone, Copy)]
pub struct Timed {
    pub group: usize,
    /// The group in a wide table, and the name in a long one.
    pub series: usize,
    pub is_exact: bool,
    pub time: Nanos,
    /// Whether it was taken for UTC for want of a zone, and is then at an hour at which clocks often change.
    pub is_local: bool,
    pub is_night: bool,
}

/// Why a row gives no time.
#[derive(Clone, Copy, PartialEq)]
pub enum NoTime {
    Untimed,
    Filtered,
    OtherTag,
}

/// What a series carries from row to row.
#[derive(Clone, Default)]
struct Series {
    local: LocalSeries,
    last: Option<Nanos>,
    /// For times of day with no date: the last, and the days that have passed.
    time_of_day: f64,
    days: f64,
}

pub struct Walk<'a> {
    pub rows: Rows<'a>,
    layout: &'a TableLayout,
    names: &'a Names<'a>,
    order: DateOrder,
    facts: Option<&'a SectionFacts>,
    series: Vec<Series>,
    days: Vec<Option<Date>>,
    tags: foldhash::HashMap<Vec<u8>, Option<(usize, bool)>>,
    /// The columns in which a summary's label would stand out.
    label_columns: Vec<usize>,
    pub times: Vec<Timed>,
    pub passed: Option<NoTime>,
    pub next_header: Option<Position>,
}

fn is_summary(cell: &[u8]) -> bool {
    cell.len() < 30
        && cell
            .split(|byte| !byte.is_ascii_alphabetic())
            .any(|word| SUMMARIES.iter().any(|summary| word.eq_ignore_ascii_case(summary.as_bytes())))
}

impl<'a> Walk<'a> {
    /// The first pass has no `facts` yet.
    pub fn new(
        text: &'a Text,
        layout: &'a TableLayout,
        names: &'a Names<'a>,
        order: DateOrder,
        facts: Option<&'a SectionFacts>,
    ) -> Result<Self> {
        let sample = &layout.sample;
        let label_columns = layout
            .unused
            .iter()
            .copied()
            .filter(|&column| column < 3 && sample.cells(column).next().is_none());
        Ok(Self {
            rows: text.rows(sample.delimiter, sample.body)?,
            series: vec![
                Series::default();
                if sample.tag.is_some() { names.all.len() } else { layout.groups.len() }
            ],
            days: vec![None; layout.groups.len()],
            tags: Default::default(),
            label_columns: label_columns.collect(),
            times: Vec::new(),
            passed: None,
            next_header: None,
            layout,
            names,
            order,
            facts,
        })
    }

    /// Reads a row, of which only the first `wanted` cells are needed. Returns whether the section goes on.
    pub fn advance(&mut self, wanted: usize) -> Result<bool> {
        let wanted = wanted.max(self.label_columns.last().map_or(0, |column| column + 1));
        if !self.rows.advance(wanted).with_context(|| format!("line {}", self.rows.line()))? {
            return Ok(false);
        }
        self.times.clear();
        self.passed = self.time_row().map_err(|cause| anyhow!("line {}: {cause}", self.rows.line()))?;
        if self.passed.is_none() {
            return Ok(true);
        } else if let Some(facts) = self.facts {
            return Ok(Some(self.rows.start) != facts.end);
        }
        let sample = &self.layout.sample;
        let is_dated = self.layout.groups[0].clock.stamp(&self.rows, self.order, &mut None).is_some();
        if !is_dated && self.rows.start > sample.rows[0].start {
            self.rows.split_all();
            let row = self.rows.keep();
            let is_new =
                row.cells != sample.header.cells && sample.units.iter().all(|units| units.cells != row.cells);
            self.next_header = (is_new && is_header(&row, self.names, &sample.titles)).then_some(row.start);
        }
        Ok(self.next_header.is_none())
    }

    fn time_row(&mut self) -> Result<Option<NoTime>, String> {
        let (layout, first) = (self.layout, self.rows.cell(0));
        if (first.starts_with(b"#") && !first.starts_with(b"#N/A"))
            || self.label_columns.iter().any(|&column| is_summary(self.rows.cell(column)))
        {
            return Ok(Some(NoTime::Untimed));
        } else if !layout.admits(&self.rows) {
            return Ok(Some(NoTime::Filtered));
        }
        let mut tag = None;
        if let Some(column) = layout.sample.tag {
            tag = self.tag(column);
            if tag.is_none() {
                return Ok(Some(NoTime::OtherTag));
            }
        }
        for (number, group) in layout.groups.iter().enumerate() {
            let (series, is_exact) = tag.unwrap_or((number, true));
            let in_column =
                |cause: String| format!("column {}: {cause}", layout.sample.title(group.clock.column()));
            if let Some((time, local)) = self.time(group, (number, series)).map_err(in_column)? {
                self.times.push(Timed {
                    group: number,
                    series,
                    is_exact,
                    time,
                    is_local: local.is_some(),
                    is_night: local == Some(true),
                });
            }
        }
        Ok(self.times.is_empty().then_some(NoTime::Untimed))
    }

    /// The first of the names that the row's tag feeds, and whether it is spelt exactly so.
    fn tag(&mut self, column: usize) -> Option<(usize, bool)> {
        let cell = self.rows.cell(column);
        if let Some(&known) = self.tags.get(cell) {
            return known;
        }
        let found = self.names.find(cell).map(|found| (found.numbers[0] as usize, found.is_exact));
        let found =
            found.filter(|found| self.facts.is_none_or(|facts| facts.tags[found.0].as_deref() == Some(cell)));
        if found.is_some() || self.tags.len() < KNOWN_TAGS {
            self.tags.insert(cell.to_vec(), found);
        }
        found
    }

    /// With, for a time that has no zone, whether it is at an hour at which clocks often change.
    fn time(
        &mut self,
        group: &Group,
        (number, series): (usize, usize),
    ) -> Result<Option<(Nanos, Option<bool>)>, String> {
        let (clock, series, given) =
            (&group.clock, &mut self.series[series], self.layout.given_zone.as_ref());
        if let ([], Some(step)) = (&clock.parts[..], self.layout.row_step) {
            let has_number = group.values.iter().any(|value| is_number(self.rows.cell(value.columns[0])));
            if !has_number {
                return Ok(None);
            }
            let time = series.last.map_or(0, |last| last.saturating_add(step));
            series.last = Some(time);
            return Ok(Some((time, None)));
        }
        let is_falling = self.facts.is_some_and(|facts| facts.is_falling);
        Ok(Some(match clock.stamp(&self.rows, self.order, &mut self.days[number]) {
            Some(Stamp::Exact(time)) => (time, None),
            Some(Stamp::Count(count)) if !clock.is_dated || clock.unit.is_some() || count >= 1e8 => {
                (from_count(count, clock.unit)?, None)
            }
            Some(Stamp::Clock(seconds, _)) if !clock.is_dated => {
                // With no date, a fall of over half a day is midnight.
                if seconds < series.time_of_day - 43_200.0 {
                    series.days += 1.0;
                }
                series.time_of_day = seconds;
                (from_count(seconds + 86_400.0 * series.days, Some(TimeUnit::S))?, None)
            }
            Some(Stamp::Local(time, suffix)) => {
                // `Time (CET)` may stand over summer's times too.
                let is_loose = |zone: &&Zone| matches!(zone, Zone::Abbreviated(_)) && given.is_some();
                let stated = suffix
                    .as_ref()
                    .or(clock.zone.as_ref().filter(|zone| !is_loose(zone)))
                    .map(|zone| zone.at(time, given))
                    .transpose()?;
                let is_night = || {
                    time.hour() <= 4
                        && matches!(time.month(), 3 | 4 | 9..=11)
                        && time.weekday() == Weekday::Sunday
                };
                let is_unsure =
                    given.is_none() && suffix.is_none() && !matches!(clock.zone, Some(Zone::Known(_)));
                (
                    series.local.resolve(time, stated.as_ref().or(given).unwrap_or(&UTC), is_falling)?,
                    is_unsure.then(is_night),
                )
            }
            _ => {
                let cells = clock.parts.iter().map(|part| decode(self.rows.cell(part.column)).into_owned());
                let text = cells.collect::<Vec<_>>().join(" ");
                if self.rows.start >= self.layout.sample.rows[0].start
                    && Stamp::is_attempt(&text)
                    && clock.parts.iter().filter(|part| !self.rows.cell(part.column).is_empty()).count()
                        >= clock.parts.len().min(2)
                {
                    return Err(format!(
                        "{} {NO_TIME}; write it like 2026-01-31 08:00:00, or as seconds",
                        quoted(text.as_bytes())
                    ));
                }
                return Ok(None);
            }
        }))
    }
}
