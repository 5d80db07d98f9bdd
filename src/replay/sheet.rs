//! Results, alarms and simulated readings as CSV. What cannot be known is an empty cell.

use super::Output;
use super::rows::{self, ALARM_COLUMNS, Cell, ResultRows, TOTAL_COLUMNS};
use crate::engine::{Period, Plant, Report};
use crate::ingest::format_time;
use crate::model::{Model, Nanos};
use crate::simulate::Sample;
use std::borrow::Cow;
use std::io::{self, Write};

/// Text that a spreadsheet will not take for a formula.
pub fn text_cell(text: &str) -> Cow<'_, str> {
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}").into() } else { text.into() }
}

/// Keeps the kind of an I/O error, so that a closed pipe is still seen as one.
fn plain(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

fn number_cell(number: f64) -> String {
    if number.is_finite() { format!("{number:?}") } else { String::new() }
}

fn write_row<W: Write>(out: &mut csv::Writer<W>, row: &[Cell]) -> io::Result<()> {
    let text = |cell: &Cell| match cell {
        Cell::Empty => String::new(),
        Cell::Time(time) => format_time(*time).to_string(),
        Cell::Number(number) => number_cell(*number),
        Cell::Count(count) => count.to_string(),
        Cell::Flag(flag) => flag.to_string(),
        Cell::Text(text) => text_cell(text).into_owned(),
    };
    out.write_record(row.iter().map(text)).map_err(plain)
}

fn with_header<'a, W: Write>(out: W, names: impl IntoIterator<Item = &'a str>) -> io::Result<csv::Writer<W>> {
    let mut out = csv::Writer::from_writer(out);
    write_row(&mut out, &names.into_iter().map(Cell::text).collect::<Vec<_>>())?;
    Ok(out)
}

/// A row for each tick.
pub struct ResultSheet<W: Write> {
    rows: ResultRows,
    out: csv::Writer<W>,
}

impl<W: Write> ResultSheet<W> {
    pub fn new(model: &Model, out: W) -> io::Result<Self> {
        let rows = ResultRows::new(model);
        Ok(Self { out: with_header(out, rows.headings.iter().map(|heading| heading.name.as_str()))?, rows })
    }
}

impl<W: Write> Output for ResultSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        self.rows.add(model, report);
        std::iter::from_fn(|| self.rows.next_complete()).try_for_each(|row| write_row(&mut self.out, &row))
    }

    fn finish(&mut self, _: &Plant) -> io::Result<()> {
        while let Some(row) = self.rows.next_as_it_stands() {
            write_row(&mut self.out, &row)?;
        }
        self.out.flush()
    }
}

/// A row for each change of an alarm.
pub struct AlarmSheet<W: Write>(csv::Writer<W>);

impl<W: Write> AlarmSheet<W> {
    pub fn new(out: W) -> io::Result<Self> {
        with_header(out, ALARM_COLUMNS.map(|(name, _)| name)).map(Self)
    }
}

impl<W: Write> Output for AlarmSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        report.alarms.iter().try_for_each(|alarm| write_row(&mut self.0, &rows::alarm_row(model, alarm)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A row for each figure of each period, once that is final.
pub struct TotalSheet<W: Write>(csv::Writer<W>);

impl<W: Write> TotalSheet<W> {
    pub fn new(out: W) -> io::Result<Self> {
        with_header(out, TOTAL_COLUMNS.map(|(name, _)| name)).map(Self)
    }

    fn write(&mut self, model: &Model, period: &Period, remarks: &[String]) -> io::Result<()> {
        let remarks = remarks.join(" ");
        let mut lines = period.lines(model).into_iter().filter(rows::is_among_totals);
        lines.try_for_each(|line| write_row(&mut self.0, &rows::total_row(period, &line, &remarks)))
    }
}

impl<W: Write> Output for TotalSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        let mut finals = report.totals.iter().filter(|period| period.is_final);
        finals.try_for_each(|period| self.write(model, period, &period.remarks(model)))
    }

    fn open_periods(&mut self, model: &Model, periods: &[Period]) -> io::Result<()> {
        periods.iter().try_for_each(|period| {
            self.write(
                model,
                period,
                &[vec!["The period has not ended.".into()], period.remarks(model)].concat(),
            )
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Simulated readings, as `replay` takes them.
pub struct ReadingSheet<W: Write> {
    has_truth: bool,
    out: csv::Writer<W>,
}

impl<W: Write> ReadingSheet<W> {
    pub fn new(model: &Model, has_truth: bool, out: W) -> io::Result<Self> {
        let sensors =
            model.sensors.iter().map(|sensor| sensor.column.as_ref().unwrap_or(&sensor.tag).clone());
        let shown = if has_truth { &model.variables[..model.named_variables()] } else { &[] };
        let truth = shown.iter().map(|variable| format!("{}.true", variable.name));
        let headers = std::iter::once("time".to_string()).chain(sensors).chain(truth);
        let mut out = csv::Writer::from_writer(out);
        out.write_record(headers.map(|header| text_cell(&header).into_owned())).map_err(plain)?;
        Ok(Self { has_truth, out })
    }

    pub fn write(&mut self, time: Nanos, sample: &Sample) -> io::Result<()> {
        let truth = if self.has_truth { &sample.truth[..] } else { &[] };
        let numbers = sample.sent.iter().chain(truth);
        let row =
            std::iter::once(format_time(time).to_string()).chain(numbers.map(|&number| number_cell(number)));
        self.out.write_record(row).map_err(plain)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }
}
