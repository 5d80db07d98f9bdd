//! The tables that a command names.

pub use crate::ingest::TableOptions as Options;

use super::progress::Progress;
use crate::ingest::{Cells, LeftOut, Remark, Tables, Wanted, format_time, open_table};
use crate::model::{Model, Nanos};
use anyhow::Result;
use std::fs::File;
use std::path::PathBuf;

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
    paths.iter().map(|path| open_table(path)).collect()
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
