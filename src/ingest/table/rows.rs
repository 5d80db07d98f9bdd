//! A file as rows of cells, whatever its encoding, line ends or format.

use anyhow::{Result, bail, ensure};
use calamine::{Data, Reader};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::ops::Range;

const LONGEST_ROW: usize = 64 << 20;
/// Days from a spreadsheet's day 0 to 1970.
pub const SERIAL_1970: f64 = 25_569.0;

/// A file as text. A workbook's first sheet becomes CSV.
pub struct Text {
    file: File,
    wide: Option<&'static encoding_rs::Encoding>,
    line_end: u8,
}

impl Text {
    pub fn new(mut file: File) -> Result<Self> {
        let mut start = Vec::new();
        (&file).take(1 << 20).read_to_end(&mut start)?;
        if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xd0\xcf\x11\xe0") {
            file.rewind()?;
            return Self::new(first_sheet(file)?);
        }
        let zeros = |first: usize| {
            start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() > start.len() / 8
        };
        let wide = match (zeros(0), zeros(1)) {
            (false, true) => Some(encoding_rs::UTF_16LE),
            (true, false) => Some(encoding_rs::UTF_16BE),
            _ if start.contains(&0) && start.iter().take(4096).any(|&byte| byte == 0) => {
                bail!("this is not a table; give CSV or xlsx, uncompressed")
            }
            _ => None,
        };
        Ok(Self { file, wide, line_end: if start.contains(&b'\n') { b'\n' } else { b'\r' } })
    }

    /// From the top.
    pub fn rows(&self, delimiter: u8) -> Result<Rows<'_>> {
        (&self.file).rewind()?;
        let mut decoder = DecodeReaderBytesBuilder::new();
        let decoded = decoder.encoding(self.wide).utf8_passthru(true).strip_bom(true).build(&self.file);
        let input = Box::new(BufReader::with_capacity(1 << 16, decoded));
        Ok(Rows {
            input,
            delimiter,
            line_end: self.line_end,
            text: Vec::new(),
            cells: Vec::new(),
            line: 0,
            lines: 0,
        })
    }
}

fn first_sheet(file: File) -> Result<File> {
    let mut bytes = Vec::new();
    (&file).read_to_end(&mut bytes)?;
    let mut workbook = calamine::open_workbook_auto_from_rs(std::io::Cursor::new(&bytes[..]))?;
    let Some((_, sheet)) = workbook.worksheets().into_iter().find(|(_, sheet)| !sheet.is_empty()) else {
        bail!("the workbook is empty")
    };
    let mut out = csv::WriterBuilder::new().flexible(true).from_writer(tempfile::tempfile()?);
    (0..sheet.start().map_or(0, |start| start.0)).try_for_each(|_| out.write_record([""]))?;
    for row in sheet.rows() {
        out.write_record(row.iter().map(|cell| match cell {
            Data::DateTime(time) if time.as_f64() < 1.0 || time.is_duration() => {
                let millis = (time.as_f64() * 864e5).round() as i64;
                format!(
                    "{}:{:02}:{:06.3}",
                    millis / 3_600_000,
                    millis / 60_000 % 60,
                    (millis % 60_000) as f64 / 1e3
                )
            }
            Data::DateTime(time) => {
                let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
                format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
            }
            // Written so, no number can be taken for one with its thousands marked.
            Data::Float(number) if number.fract() != 0.0 => format!("{number:e}"),
            other => other.to_string(),
        }))?;
    }
    let mut file = out.into_inner()?;
    file.rewind()?;
    Ok(file)
}

/// Splits lines without copying them, which the csv crate cannot; on a wide table that is a
/// quarter of a replay's time.
pub struct Rows<'a> {
    input: Box<dyn BufRead + 'a>,
    delimiter: u8,
    line_end: u8,
    text: Vec<u8>,
    cells: Vec<Range<usize>>,
    /// The line on which the row starts.
    pub line: u64,
    lines: u64,
}

impl Rows<'_> {
    /// Reads the next row, of which only the first `wanted` cells need be found.
    pub fn advance(&mut self, wanted: usize) -> Result<bool> {
        self.text.clear();
        self.cells.clear();
        self.line = self.lines + 1;
        if !self.read_line()? {
            return Ok(false);
        }
        if memchr::memchr(b'"', &self.text).is_some() {
            self.split_quoted()?;
            return Ok(true);
        }
        let mut start = 0;
        for end in memchr::memchr_iter(self.delimiter, &self.text).chain([self.text.len()]).take(wanted) {
            self.cells.push(start..end);
            start = end + 1;
        }
        Ok(true)
    }

    fn read_line(&mut self) -> Result<bool> {
        let read = (&mut self.input).take(LONGEST_ROW as u64).read_until(self.line_end, &mut self.text)?;
        ensure!(
            self.text.len() < LONGEST_ROW,
            "the row is over {} MB long; is a quote left open?",
            LONGEST_ROW >> 20
        );
        self.lines += 1;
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
                    self.cells.push(start..written);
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

    /// Empty past the row's end.
    #[inline]
    pub fn cell(&self, column: usize) -> &[u8] {
        self.cells.get(column).map_or(&[], |range| self.text[range.clone()].trim_ascii())
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> + Clone {
        (0..self.width()).map(|column| self.cell(column))
    }
}

/// UTF-8, or else the commonest Windows code page.
pub fn decode(cell: &[u8]) -> std::borrow::Cow<'_, str> {
    std::str::from_utf8(cell)
        .map_or_else(|_| encoding_rs::WINDOWS_1252.decode_without_bom_handling(cell).0, Into::into)
}
