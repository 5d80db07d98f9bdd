//! A folder of numbered Parquet parts. The last is written again, whole, until it is full.

use super::files;
use super::table::{Column, Table};
use crate::model::Nanos;
use crate::replay::rows::{Cell, Heading};
use anyhow::{Result, bail};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

/// A part is full at this many cells, once it has this many rows.
const FULL_CELLS: usize = 32_768;
const FULL_ROWS: usize = 16;
/// A part of this many cells is written at once. While that fails, rows are kept up to the second figure.
const DUE_CELLS: usize = 1 << 20;
const MOST_CELLS: usize = 8 << 20;

pub struct Parts {
    folder: PathBuf,
    /// The column that says when a row is from.
    key: &'static str,
    number: u64,
    /// It keeps the columns of earlier plant files, so that a reader which goes by the first part finds them in all.
    open: Table,
    /// For each of its columns, the place in a row that is added.
    places: Vec<Option<usize>>,
    is_written: bool,
    /// The cells that it had when writing last failed.
    failed_at: usize,
}

/// The parts' numbers and paths, in order.
pub fn list(folder: &Path) -> Result<Vec<(u64, PathBuf)>> {
    files::numbered(folder, "parquet")
}

/// The parts that may have rows whose `key` is among these `times`.
pub fn within(
    folder: &Path,
    key: &str,
    times: &RangeInclusive<Nanos>,
) -> Result<Vec<(PathBuf, RangeInclusive<Nanos>)>> {
    let mut found = Vec::new();
    for (_, path) in list(folder)? {
        let span = Table::times_in(&path, key)?;
        found.extend(
            span.filter(|span| span.start() <= times.end() && span.end() >= times.start())
                .map(|span| (path, span)),
        );
    }
    Ok(found)
}

impl Parts {
    pub fn open(folder: PathBuf, key: &'static str, headings: &[Heading]) -> Result<Self> {
        files::make_folder(&folder)?;
        let last = list(&folder)?.pop();
        let open = last.as_ref().map(|(_, path)| Table::read(path)).transpose()?.unwrap_or_default();
        let (number, is_written) = last.map_or((1, false), |(number, _)| (number, true));
        let mut parts = Self { folder, key, number, open, places: Vec::new(), is_written, failed_at: 0 };
        parts.turn_if_full();
        parts.set_headings(headings);
        Ok(parts)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Says what the rows that follow have.
    pub fn set_headings(&mut self, headings: &[Heading]) {
        let columns = self.open.columns.iter().enumerate();
        let mut by_name: foldhash::HashMap<String, usize> =
            columns.map(|(place, column)| (column.heading.name.clone(), place)).collect();
        self.places = vec![None; self.open.columns.len()];
        for (place, heading) in headings.iter().enumerate() {
            // A variable may be called `time`, and a column's name can be used but once.
            let mut heading = heading.clone();
            while by_name.get(&heading.name).is_some_and(|&column| self.places[column].is_some()) {
                heading.name.push('_');
            }
            let column = *by_name.entry(heading.name.clone()).or_insert(self.places.len());
            if column == self.places.len() {
                self.open.columns.push(Column::new(heading, self.open.rows));
                self.places.push(None);
            }
            self.places[column] = Some(place);
        }
    }

    pub fn push(&mut self, row: &[Cell]) {
        for (column, place) in self.open.columns.iter_mut().zip(&self.places) {
            column.push(place.map_or(&Cell::Empty, |place| &row[place]));
        }
        (self.open.rows, self.is_written) = (self.open.rows + 1, false);
    }

    pub fn is_written(&self) -> bool {
        self.is_written
    }

    pub fn is_due(&self) -> bool {
        self.open.cell_count() >= self.failed_at + DUE_CELLS
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.is_written {
            return Ok(());
        }
        let path = self.folder.join(format!("{:010}.parquet", self.number));
        let Err(error) = self.open.to_parquet().and_then(|bytes| files::replace(&path, &bytes)) else {
            (self.is_written, self.failed_at) = (true, 0);
            self.turn_if_full();
            return Ok(());
        };
        self.failed_at = self.open.cell_count();
        if self.failed_at < MOST_CELLS {
            return Err(error);
        }
        let rows = self.open.rows;
        self.turn_if_full();
        bail!("{error:#}; up to {rows} rows are lost")
    }

    fn turn_if_full(&mut self) {
        if self.open.cell_count() >= MOST_CELLS
            || (self.open.cell_count() >= FULL_CELLS && self.open.rows >= FULL_ROWS)
        {
            (self.open, self.number, self.is_written, self.failed_at) =
                (self.open.emptied(), self.number + 1, true, 0);
        }
    }

    /// The `key` of the last row that has been written.
    pub fn last_time(&self) -> Result<Option<Nanos>> {
        let mut last = None;
        for table in self.latest(1)? {
            table.for_rows(&[self.key], |row| {
                if let [Cell::Time(time)] = row {
                    last = Some(*time);
                }
                Ok(())
            })?;
        }
        Ok(last)
    }

    /// The last few parts that have been written.
    pub fn latest(&self, count: usize) -> Result<Vec<Table>> {
        list(&self.folder)?.iter().rev().take(count).map(|(_, path)| Table::read(path)).collect()
    }

    /// Removes the oldest parts, as long as all their rows are from before a time. The last stays.
    pub fn remove_before(&self, time: Nanos) -> Result<()> {
        let mut parts = list(&self.folder)?;
        parts.pop();
        for (_, path) in parts {
            if Table::times_in(&path, self.key)?.is_some_and(|times| *times.end() >= time) {
                break;
            }
            files::remove(&path)?;
        }
        Ok(())
    }
}
