//! The archive's few ways with files. Each error names its path.

use anyhow::{Context, Result};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

fn named<T>(path: &Path, outcome: io::Result<T>) -> Result<T> {
    outcome.with_context(|| path.display().to_string())
}

pub fn make_folder(path: &Path) -> Result<()> {
    named(path, fs::create_dir_all(path))
}

pub fn remove(path: &Path) -> Result<()> {
    named(path, fs::remove_file(path))
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    named(path, fs::read(path))
}

/// A kill or a power cut leaves the old file or the new one, whole. Readers of Parquet pass over the hidden one.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let name = path.extension().unwrap_or_default().to_string_lossy();
    let fresh = path.with_file_name(format!(".{name}.new"));
    let write = || {
        let mut file = File::create(&fresh)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&fresh, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    };
    named(path, write().inspect_err(|_| _ = fs::remove_file(&fresh)))
}

/// Adds to the end of a file that may not be there yet, in the same way.
pub fn append(path: &Path, text: &str) -> Result<()> {
    let mut bytes = if path.exists() { read(path)? } else { Vec::new() };
    if bytes.last().is_some_and(|&last| last != b'\n') {
        bytes.push(b'\n');
    }
    replace(path, &[&bytes, text.as_bytes()].concat())
}

/// The files whose names are a number and this `extension`, in the order of the numbers.
pub fn numbered<N: FromStr + Ord>(folder: &Path, extension: &str) -> Result<Vec<(N, PathBuf)>> {
    let paths: io::Result<Vec<PathBuf>> =
        folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let with_number = |path: PathBuf| {
        let number = path.file_name()?.to_str()?.strip_suffix(extension)?.strip_suffix('.')?.parse().ok()?;
        Some((number, path))
    };
    let mut found: Vec<(N, PathBuf)> = named(folder, paths)?.into_iter().filter_map(with_number).collect();
    found.sort();
    Ok(found)
}
