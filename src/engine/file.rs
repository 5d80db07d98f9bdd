//! Text files as editors save them.

use super::{PlantText, plain_text};
use crate::estimate::Layout;
use crate::model::equipment::{Files, ListRow};
use crate::model::limits;
use anyhow::{Context, Result, bail};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub fn load(path: &Path) -> Result<Arc<Layout>> {
    read_plant(path)?.1.load()
}

/// A plant file's own text, and what that expands to.
pub fn read_plant(path: &Path) -> Result<(String, PlantText)> {
    let mut saved = Vec::new();
    let text = read_text_with(path, |bytes| {
        saved.clone_from(&bytes);
        bytes
    })?;
    let expanded = PlantText::new(&path.display().to_string(), &text, saved, &OnDisk)?;
    Ok((text, expanded))
}

struct OnDisk;

impl Files for OnDisk {
    fn read(&self, path: &Path) -> Result<(String, PathBuf), String> {
        let text = read_text(path).map_err(|error| format!("{error:#}"))?;
        Ok((text, path.canonicalize().unwrap_or_else(|_| path.into())))
    }

    /// Its titles have no comma, semicolon or tab of their own, so the first of those parts the cells.
    fn rows(&self, text: &str) -> Result<(Vec<ListRow>, bool), String> {
        let delimiter = text.bytes().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
        let mut builder = csv::ReaderBuilder::new();
        let records = builder
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes())
            .into_records();
        let row = |record: csv::Result<csv::StringRecord>| {
            let record = record.map_err(|error| error.to_string())?;
            // A record's position is before the line ends that lead up to it.
            let rest =
                text.get(record.position().map_or(0, |position| position.byte() as usize)..).unwrap_or("");
            Ok((
                text.len() - rest.trim_start_matches(['\r', '\n']).len(),
                record.iter().map(String::from).collect(),
            ))
        };
        Ok((records.map(row).collect::<Result<_, String>>()?, delimiter != b','))
    }
}

/// A text file as editors save it: in UTF-8 or UTF-16, or else in the commonest Windows code page.
pub fn read_text(path: &Path) -> Result<String> {
    read_text_with(path, |bytes| bytes)
}

/// The same, for what `prepare` makes of its bytes.
pub fn read_text_with(path: &Path, prepare: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Result<String> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    let read =
        File::open(path).and_then(|file| file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.with_context(|| format!("{name}: cannot read the file"))? > limits::FILE_BYTES {
        bail!("{name}: the file may have at most {} MB", limits::FILE_BYTES >> 20);
    }
    let bytes = prepare(bytes);
    let unmarked = match bytes[..] {
        [0, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ if is_mostly_utf_8(&bytes) => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    let (text, encoding, is_damaged) = unmarked.decode(&bytes);
    // Read so, Cyrillic or Chinese gives runs of accented letters, and names that would silently
    // match nothing. In a comment that does no harm.
    let is_other_script = |line: &str| {
        line.split('#')
            .take(1)
            .flat_map(|code| code.split(|c: char| c.is_ascii()))
            .any(|run| run.chars().count() > 2)
    };
    let doubtful = |line: &str| {
        (is_damaged && line.split('#').take(1).any(|code| code.contains('\u{fffd}')))
            || (encoding == encoding_rs::WINDOWS_1252 && is_other_script(line))
    };
    if let Some(line) = text.lines().position(doubtful) {
        bail!("{name}:{}: this is not UTF-8 text; save the file as UTF-8", line + 1);
    }
    Ok(plain_text(&text))
}

/// A stray byte must not turn every accented name into another code page's.
fn is_mostly_utf_8(bytes: &[u8]) -> bool {
    let accented: usize =
        bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    accented >= bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
}
