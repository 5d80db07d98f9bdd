//! From a path to a file that can be read as a table.

use super::parquet::folder_as_text;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

/// A file, a folder of Parquet parts, or `-` for the standard input. It comes with its name.
pub fn open_table(path: &Path) -> Result<(String, File)> {
    let name = if path == "-" { "stdin".into() } else { path.display().to_string() };
    let file = if path.is_dir() { folder_as_text(path) } else { open(path).map_err(Into::into) };
    let file = file.with_context(|| format!("{name}: cannot read the table"))?;
    Ok((name, file))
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
