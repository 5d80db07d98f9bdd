//! The tables that a command names.

pub use crate::ingest::TableOptions as Options;

use super::progress::Progress;
use crate::ingest::{Cells, LeftOut, Remark, Tables, Wanted, folder_as_text, format_time};
use crate::model::{Model, Nanos, SensorId};
use anyhow::{Context, Result};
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
            unit: if is_raw { None } else { model.sensor_unit(SensorId(number)).map(String::from) },
            is_signal: sensor.is_signal,
        }
    };
    model.sensors.iter().enumerate().map(wanted).collect()
}

/// Passes on the rows of all the files, oldest first, and tells the user how they were understood.
pub fn read(
    paths: &[PathBuf],
    names: &[Wanted],
    options: &Options,
    each: impl FnMut(Nanos, &Cells) -> Result<()>,
) -> Result<()> {
    // A pipe is read to its end as it is opened, which may take long.
    let progress = Progress::start("reading");
    let files = open_all(paths)?;
    drop(progress);
    read_files(files, names, options, each)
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
    mut each: impl FnMut(Nanos, &Cells) -> Result<()>,
) -> Result<()> {
    let progress = Progress::start("reading");
    let tables = Tables::open(files, names, options)?;
    let (all_rows, mut rows) = (tables.rows() as f64, 0.0);
    let remarks = tables.read(|time, cells| {
        rows += 1.0;
        progress.set_share(rows / all_rows);
        each(time, cells)
    })?;
    drop(progress);
    tell_remarks(remarks);
    Ok(())
}

pub fn tell_remarks(remarks: Vec<Remark>) {
    for remark in remarks {
        super::tell(if remark.is_warning { "warning" } else { "note" }, remark.text);
    }
}

pub fn tell_left_out(model: &Model, LeftOut { duplicates, jumps, first_jump }: LeftOut) {
    if let Some(first) = first_jump {
        let (tag, time) = (&model.sensors[first.sensor as usize].tag, format_time(first.time));
        let counts = crate::text::counted(jumps, "count");
        let first = format!("the first is {tag}'s {} at {time}", first.value);
        super::tell("warning", format!("left out {counts} that jumped as no flow can; {first}"));
    }
    if duplicates > 0 {
        let readings = crate::text::counted(duplicates, "reading");
        super::tell("warning", format!("left out {readings} in rows that repeat an earlier row's time"));
    }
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
