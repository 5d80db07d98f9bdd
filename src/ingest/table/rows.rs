//! A text as rows of cells.

use anyhow::{Result, ensure};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;

const LONGEST_ROW: usize = 64 << 20;

pub struct Text {
    file: File,
    pub sheet: Option<String>,
    /// Whether we wrote it ourselves, with commas, from cells that had types.
    pub is_typed: bool,
    pub top: Position,
    line_end: u8,
}

/// Where a row starts: as a count of bytes and of lines.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Position {
    bytes: u64,
    pub lines: u64,
}

impl Text {
    pub fn saved(file: File, start: &[u8]) -> Self {
        let top = Position { bytes: if start.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 }, lines: 0 };
        let count = |end: u8| memchr::memchr_iter(end, start).count();
        Self {
            file,
            sheet: None,
            is_typed: false,
            top,
            line_end: if 4 * count(b'\n') >= count(b'\r') { b'\n' } else { b'\r' },
        }
    }

    pub fn written(file: File, sheet: Option<String>) -> Self {
        Self { file, sheet, is_typed: true, top: Position::default(), line_end: b'\n' }
    }

    /// Only the latest of these may be read.
    pub fn rows(&self, delimiter: u8, from: Position) -> Result<Rows<'_>> {
        (&self.file).seek(SeekFrom::Start(from.bytes))?;
        let input = BufReader::with_capacity(1 << 16, &self.file);
        Ok(Rows {
            input,
            delimiter,
            line_end: self.line_end,
            text: Vec::new(),
            cells: Vec::new(),
            is_cut: false,
            start: from,
            next: from,
        })
    }
}

/// One row, in a file or in a sample.
pub trait Row {
    /// Empty past the row's end.
    fn cell(&self, column: usize) -> &[u8];
}

/// A row that has been kept.
#[derive(Clone, Default)]
pub struct KeptRow {
    pub start: Position,
    pub next: Position,
    pub cells: Vec<Vec<u8>>,
}

impl Row for KeptRow {
    fn cell(&self, column: usize) -> &[u8] {
        self.cells.get(column).map_or(&[], Vec::as_slice)
    }
}

impl Row for Rows<'_> {
    #[inline]
    fn cell(&self, column: usize) -> &[u8] {
        let mut cell = self.cells.get(column).map_or(&[][..], |range| &self.text[range.clone()]);
        while let [0..=b' ', rest @ ..] | [rest @ .., 0..=b' '] = cell {
            cell = rest;
        }
        cell
    }
}

/// Splits lines without copying them, which the csv crate cannot; on a wide table that is a
/// quarter of a replay's time.
pub struct Rows<'a> {
    input: BufReader<&'a File>,
    delimiter: u8,
    line_end: u8,
    text: Vec<u8>,
    cells: Vec<Range<usize>>,
    /// Whether some of its cells may not have been looked for.
    is_cut: bool,
    pub start: Position,
    pub next: Position,
}

impl Rows<'_> {
    /// Reads the next row, of which only the first `wanted` cells need be found.
    pub fn advance(&mut self, wanted: usize) -> Result<bool> {
        self.text.clear();
        self.cells.clear();
        self.start = self.next;
        if !self.read_line()? {
            return Ok(false);
        }
        self.is_cut = memchr::memchr(b'"', &self.text).is_none();
        if self.is_cut {
            self.split(wanted);
        } else {
            self.split_quoted()?;
        }
        Ok(true)
    }

    /// Finds the cells that were not wanted at first.
    pub fn split_all(&mut self) {
        if self.is_cut {
            self.cells.clear();
            self.split(usize::MAX);
        }
    }

    fn split(&mut self, wanted: usize) {
        let mut start = 0;
        for end in memchr::memchr_iter(self.delimiter, &self.text).chain([self.text.len()]) {
            if self.cells.len() == wanted {
                break;
            }
            // A run of spaces is one delimiter.
            if self.delimiter != b' ' || start < end {
                self.cells.push(start..end);
            }
            start = end + 1;
        }
    }

    fn read_line(&mut self) -> Result<bool> {
        let read = (&mut self.input).take(LONGEST_ROW as u64).read_until(self.line_end, &mut self.text)?;
        ensure!(
            self.text.len() < LONGEST_ROW,
            "the row is over {} MB long; is a quote left open?",
            LONGEST_ROW >> 20
        );
        self.next = Position { bytes: self.next.bytes + read as u64, lines: self.next.lines + 1 };
        Ok(read > 0)
    }

    /// Removes the quotes in place.
    fn split_quoted(&mut self) -> Result<()> {
        let (mut read, mut written, mut start, mut is_quoted) = (0, 0, 0, false);
        while read < self.text.len() || is_quoted {
            ensure!(read < self.text.len() || self.read_line()?, "a quote is never closed");
            let byte = self.text[read];
            read += 1;
            match byte {
                b'"' if is_quoted && self.text.get(read) == Some(&b'"') => read += 1,
                b'"' if is_quoted || matches!(self.text[start..written].trim_ascii(), b"" | b"=") => {
                    written = if is_quoted { written } else { start };
                    is_quoted = !is_quoted;
                    continue;
                }
                _ if byte == self.delimiter && !is_quoted => {
                    if byte != b' ' || start < written {
                        self.cells.push(start..written);
                    }
                    start = written;
                    continue;
                }
                _ => {}
            }
            self.text[written] = byte;
            written += 1;
        }
        self.cells.push(start..written);
        Ok(())
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    pub fn line(&self) -> u64 {
        self.start.lines + 1
    }

    pub fn keep(&self) -> KeptRow {
        KeptRow { start: self.start, next: self.next, cells: self.cells().map(<[u8]>::to_vec).collect() }
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> + Clone {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// UTF-8, with the commonest Windows code page for the bytes that are not.
pub fn decode(cell: &[u8]) -> std::borrow::Cow<'_, str> {
    let mended = |_| {
        let stray = |bytes| encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0;
        cell.utf8_chunks()
            .flat_map(|chunk| [chunk.valid().into(), stray(chunk.invalid())])
            .collect::<String>()
            .into()
    };
    std::str::from_utf8(cell).map_or_else(mended, Into::into)
}
