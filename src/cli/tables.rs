//! The tables that a command names.

pub use crate::ingest::TableOptions as Options;

use crate::ingest::{Cells, Tables, Wanted, folder_as_text};
use crate::model::{Model, Nanos, SensorId};
use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

/// Each sensor's column. One that is scaled is not in its variable's unit.
pub fn sensors(model: &Model) -> Vec<Wanted> {
    let wanted = |(number, sensor): (usize, &crate::model::Sensor)| {
        let is_raw =
            sensor.conditioning.as_ref().is_some_and(|rule| rule.scale != 1.0 || rule.totaliser.is_some());
        Wanted {
            name: sensor.column.as_ref().unwrap_or(&sensor.tag).clone(),
            unit: model.sensor_unit(SensorId(number)).filter(|_| !is_raw).map(String::from),
            is_signal: sensor.is_signal,
        }
    };
    model.sensors.iter().enumerate().map(wanted).collect()
}

/// A bar on stderr, if that is a terminal.
pub fn progress(what: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length).with_style(style).with_message(what).with_finish(ProgressFinish::AndClear)
}

/// Passes on the rows of all the files, oldest first, and tells the user how they were understood.
pub fn read(
    paths: &[PathBuf],
    names: &[Wanted],
    options: &Options,
    shows_progress: bool,
    each: impl FnMut(Nanos, &Cells) -> Result<()>,
) -> Result<()> {
    read_files(open_all(paths)?, names, options, shows_progress, each)
}

/// Each with its name.
pub fn open_all(paths: &[PathBuf]) -> Result<Vec<(String, File)>> {
    let files = paths.iter().map(|path| {
        let name = if path == "-" { "stdin".into() } else { path.display().to_string() };
        let file = if path.is_dir() { folder_as_text(path) } else { open(path).map_err(Into::into) };
        let file = file.with_context(|| format!("{name}: cannot read the table"))?;
        Ok((name, file))
    });
    files.collect()
}

pub fn read_files(
    files: Vec<(String, File)>,
    names: &[Wanted],
    options: &Options,
    shows_progress: bool,
    mut each: impl FnMut(Nanos, &Cells) -> Result<()>,
) -> Result<()> {
    let tables = Tables::open(files, names, options)?;
    let bar = if shows_progress { progress("reading", tables.rows()) } else { ProgressBar::hidden() };
    let remarks = tables.read(|time, cells| {
        bar.inc(1);
        each(time, cells)
    });
    drop(bar);
    for remark in remarks? {
        super::tell(if remark.is_warning { "warning" } else { "note" }, remark.text);
    }
    Ok(())
}

/// A table is read more than once, so a pipe is first copied to a file that has no name.
fn open(path: &Path) -> io::Result<File> {
    let mut input: Box<dyn io::Read> = match path {
        _ if path == "-" => Box::new(io::stdin()),
        _ if path.is_file() => return File::open(path),
        _ => Box::new(File::open(path)?),
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut input, &mut copy)?;
    copy.rewind().map(|()| copy)
}
