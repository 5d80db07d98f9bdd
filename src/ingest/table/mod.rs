//! Tables of readings, as historians export them and people save them.
//!
//! A file is read twice. The first pass settles how it writes its times and numbers and whether it
//! is in order, so that the second can stream it and never has to take anything back.

mod dates;
mod header;
mod numbers;
mod rows;
mod sheet;
#[cfg(test)]
mod tests;

use super::time::TimeUnit;
use crate::model::Nanos;
use anyhow::{Context, Result};
use header::{Names, Shape, absence};
use jiff::tz::TimeZone;
use sheet::Sheet;
use std::fs::File;

/// What settles the things that a table can leave open.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct TableOptions {
    /// The zone of times that have no offset, such as Europe/Berlin [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = TimeZone::get)]
    pub time_zone: Option<TimeZone>,
    /// The order in dates like 01/02/26
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<dates::DateOrder>,
    /// The unit of times that are plain numbers [default: by their size and the header]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,
    /// The column that holds the time
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Option<String>,
    /// The decimal mark in numbers like 1,234
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<numbers::Decimal>,
    /// The entries of a quality column that mean good
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    pub good_quality: Vec<String>,
    /// The time between rows, for a table with no time column.
    #[arg(skip)]
    pub row_step: Option<Nanos>,
}

/// Readings that share a time, each with the number of its name.
pub type Cells = [(u32, f64)];

/// Several files as one run of rows, oldest first.
pub struct Tables<'a> {
    names: Names<'a>,
    options: &'a TableOptions,
    sheets: Vec<Sheet>,
}

impl<'a> Tables<'a> {
    pub fn open(files: Vec<(String, File)>, names: &'a [String], options: &'a TableOptions) -> Result<Self> {
        let names = Names::new(names);
        let open = |(name, file): (String, File)| Sheet::open(&name, file, &names, options).context(name);
        let mut sheets: Vec<Sheet> = files.into_iter().map(open).collect::<Result<_>>()?;
        sheets.sort_by_key(|sheet| sheet.span.0);
        Ok(Self { names, options, sheets })
    }

    pub fn rows(&self) -> u64 {
        self.sheets.iter().map(|sheet| sheet.rows).sum()
    }

    /// Returns what the user should know of the reading. Rows that are out of order are sorted in memory.
    pub fn read(&self, mut each: impl FnMut(Nanos, &Cells) -> Result<()>) -> Result<Vec<String>> {
        let in_turn = self.sheets.windows(2).all(|pair| pair[0].span.1 <= pair[1].span.0);
        let is_sorted = in_turn && self.sheets.iter().all(|sheet| sheet.is_sorted);
        let (mut rows, mut cells, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
        let mut is_seen = vec![false; self.names.all.len()];
        for sheet in &self.sheets {
            if let Shape::Wide(columns) = &sheet.header.shape {
                columns.iter().for_each(|&(name, _)| is_seen[name as usize] = true);
            }
            let is_long = matches!(sheet.header.shape, Shape::Long { .. });
            warnings.extend(sheet.read(&self.names, self.options, |time, row| {
                row.iter().take_while(|_| is_long).for_each(|cell| is_seen[cell.0 as usize] = true);
                if is_sorted {
                    return each(time, row);
                }
                rows.push((time, cells.len()..cells.len() + row.len()));
                cells.extend_from_slice(row);
                Ok(())
            })?);
        }
        rows.sort_by_key(|row| row.0);
        rows.into_iter().try_for_each(|(time, range)| each(time, &cells[range]))?;

        let absent: Vec<&String> =
            self.names.all.iter().zip(is_seen).filter(|(_, is_seen)| !is_seen).map(|pair| pair.0).collect();
        let Some(first) = self.sheets.first() else { return Ok(warnings) };
        warnings.extend(absent.iter().take(10).map(|name| match first.header.shape {
            Shape::Wide(_) => {
                format!("{}: {}, so it counts as missing", first.name, absence(name, &first.header.titles))
            }
            Shape::Long { .. } => {
                format!("{}: no row has the tag `{name}`, so it counts as missing", first.name)
            }
        }));
        warnings.extend(
            (absent.len() > 10)
                .then(|| format!("{}: {} more sensors have no readings", first.name, absent.len() - 10)),
        );
        Ok(warnings)
    }
}
