//! A table of readings: a time column, and a column for each sensor.

use super::{format_time, parse_time, parse_value};
use crate::model::{Model, Nanos, nearest};
use anyhow::{Context, Result, anyhow, bail};
use csv::{ByteRecord, ErrorKind};
use std::io::{BufRead, Chain, Cursor, Read};

const TIME_HEADERS: [&str; 5] = ["time", "timestamp", "datetime", "date", "t"];
const NO_READING: [&str; 5] = ["", "na", "n/a", "#n/a", "null"];
const LONGEST_HEADER: u64 = 64 << 20;

pub struct Table<R> {
    name: String,
    reader: csv::Reader<Chain<Cursor<Vec<u8>>, R>>,
    /// Lines before the header, which the reader does not count.
    skipped: u64,
    headers: Vec<String>,
    time_column: usize,
    /// `(sensor, column)`
    columns: Vec<(usize, usize)>,
    has_decimal_comma: bool,
    record: ByteRecord,
    values: Vec<f64>,
    /// What the user should know about the columns.
    pub warnings: Vec<String>,
}

impl<R: BufRead> Table<R> {
    pub fn open(name: &str, mut input: R, model: &Model) -> Result<Self> {
        let (header, skipped, stated) = read_header(&mut input).with_context(|| name.to_string())?;
        let delimiter = stated.unwrap_or_else(|| delimiter_of(&header));
        let mut builder = csv::ReaderBuilder::new();
        let mut reader =
            builder.delimiter(delimiter).flexible(true).from_reader(Cursor::new(header).chain(input));
        let headers: Vec<String> =
            reader.byte_headers().with_context(|| name.to_string())?.iter().map(decode).collect();
        let place = format!("{name}:{}", skipped + 1);

        let mut by_header = foldhash::HashMap::<&str, Vec<usize>>::default();
        headers
            .iter()
            .enumerate()
            .for_each(|(column, header)| by_header.entry(header).or_default().push(column));
        let (mut columns, mut absent) = (Vec::new(), Vec::new());
        for (number, sensor) in model.sensors.iter().enumerate() {
            let wanted = sensor.column.as_deref().unwrap_or(&sensor.tag).trim();
            // An apostrophe in front keeps a spreadsheet from taking a name for a formula.
            match by_header
                .get(wanted)
                .or_else(|| by_header.get(format!("'{wanted}").as_str()))
                .map(Vec::as_slice)
            {
                Some(&[column]) => columns.push((number, column)),
                Some(_) => bail!("{place}: several columns are named `{wanted}`; rename all but one"),
                None => absent.push(wanted),
            }
        }
        let mut is_taken = vec![false; headers.len()];
        columns.iter().for_each(|&(_, column)| is_taken[column] = true);
        let free = || headers.iter().enumerate().filter(|(column, _)| !is_taken[*column]);
        let mut warnings = Vec::new();
        for wanted in absent.iter().take(10) {
            let near = nearest(wanted, free().map(|(_, header)| header.as_str()));
            let hint = near.map_or(String::new(), |near| format!(" (is it `{}`?)", near.escape_debug()));
            warnings.push(format!(
                "{place}: no column is named `{wanted}`{hint}, so that sensor counts as missing"
            ));
        }
        if absent.len() > warnings.len() {
            warnings.push(format!("{place}: {} more sensors have no column", absent.len() - warnings.len()));
        }
        if let (true, Some(wanted)) = (columns.is_empty(), absent.first()) {
            bail!(
                "{place}: no column is named after a sensor, such as `{wanted}`; name the columns by tag, or give each sensor its `column`"
            );
        }
        let named = |wanted: &&str| free().find(|(_, header)| header.eq_ignore_ascii_case(wanted));
        let timelike = || {
            free().find(|(_, header)| {
                ["time", "date"].iter().any(|word| header.to_lowercase().starts_with(word))
            })
        };
        let time = TIME_HEADERS
            .iter()
            .find_map(named)
            .or_else(timelike)
            .or_else(|| free().next().filter(|first| first.0 == 0));
        let (time_column, _) =
            time.ok_or_else(|| anyhow!("{place}: no time column; name it `time`, or put it first"))?;
        Ok(Self {
            name: name.to_string(),
            reader,
            skipped,
            time_column,
            columns,
            has_decimal_comma: delimiter == b';',
            record: ByteRecord::new(),
            values: vec![f64::NAN; model.sensors.len()],
            warnings,
            headers,
        })
    }

    /// The next row's time, and each sensor's reading or NaN. No row may be before `earliest`.
    pub fn next_row(&mut self, earliest: Option<Nanos>) -> Result<Option<(Nanos, &[f64])>> {
        loop {
            let more =
                self.reader.read_byte_record(&mut self.record).map_err(|error| match error.into_kind() {
                    ErrorKind::Io(error) => anyhow!("{}: {error}", self.name),
                    other => anyhow!("{}: {other:?}", self.name),
                })?;
            if !more {
                return Ok(None);
            } else if self.record.iter().any(|cell| !cell.trim_ascii().is_empty()) {
                break;
            }
        }
        match self.read_cells(earliest) {
            Ok(time) => Ok(Some((time, &self.values))),
            Err(cause) => bail!("{}:{}: {cause}", self.name, self.line()),
        }
    }

    pub fn bytes_read(&self) -> u64 {
        self.reader.position().byte()
    }

    fn line(&self) -> u64 {
        self.skipped + self.record.position().map_or(0, csv::Position::line)
    }

    fn read_cells(&mut self, earliest: Option<Nanos>) -> Result<Nanos, String> {
        // Exports differ in whether a line ends in a delimiter, so empty cells at the end are let be.
        let (cells, headers) = (self.record.len(), self.headers.len());
        let lacks_cells = self.headers.iter().skip(cells).any(|header| !header.is_empty());
        if lacks_cells || self.record.iter().skip(headers).any(|cell| !cell.trim_ascii().is_empty()) {
            return Err(format!("the row has {cells} cells and the header has {headers}"));
        }
        let in_column = |column: usize, cause: String| {
            format!("column `{}`: {cause}", self.headers[column].escape_debug())
        };
        let text = decode(self.record.get(self.time_column).unwrap_or_default());
        let is_count = self.has_decimal_comma && !text.contains(':');
        let time = parse_time(&if is_count { text.replace(',', ".") } else { text });
        let time = time.map_err(|cause| in_column(self.time_column, cause))?;
        if let Some(earliest) = earliest.filter(|&earliest| time < earliest) {
            let (time, earliest) = (format_time(time), format_time(earliest));
            return Err(format!(
                "{time} comes after {earliest}; sort the rows, and the files, from old to new"
            ));
        }
        for &(sensor, column) in &self.columns {
            let cell = self.record.get(column).unwrap_or_default().trim_ascii();
            self.values[sensor] = match cell {
                [] => f64::NAN,
                _ => parse_value(cell)
                    .or_else(|cause| unusual_value(cell, self.has_decimal_comma).ok_or(cause))
                    .map_err(|cause| {
                        in_column(column, cause + "; leave the cell empty where there is no reading")
                    })?,
            };
        }
        Ok(time)
    }
}

fn unusual_value(cell: &[u8], has_decimal_comma: bool) -> Option<f64> {
    let text = decode(cell);
    if NO_READING.iter().any(|word| text.eq_ignore_ascii_case(word)) {
        return Some(f64::NAN);
    }
    parse_value(if has_decimal_comma { text.replace(',', ".") } else { text }.as_bytes()).ok()
}

/// UTF-8, or else Latin-1, in which older spreadsheets write ° and ³.
fn decode(cell: &[u8]) -> String {
    let text = String::from_utf8(cell.to_vec())
        .unwrap_or_else(|_| cell.iter().map(|&byte| char::from(byte)).collect());
    let text = text.trim();
    text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text).to_string()
}

/// The header line, how many lines came before it, and the delimiter if a `sep=` line states one.
fn read_header(input: &mut impl BufRead) -> Result<(Vec<u8>, u64, Option<u8>)> {
    let (mut skipped, mut stated) = (0, None);
    loop {
        let mut line = Vec::new();
        if input.take(LONGEST_HEADER).read_until(b'\n', &mut line)? == 0 {
            bail!("the file is empty; it needs a header row with a time column and a column for each sensor");
        } else if line.starts_with(b"PK\x03\x04") || line.starts_with(b"\x1f\x8b") || line.contains(&0) {
            bail!("this is not a UTF-8 text table; save it as \"CSV UTF-8\"");
        }
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        match line.trim_ascii() {
            [] => {}
            [b's', b'e', b'p', b'=', delimiter] => stated = Some(*delimiter),
            _ => return Ok((line.to_vec(), skipped, stated)),
        }
        skipped += 1;
    }
}

/// The commonest delimiter outside quotes. A comma loses a tie, as headers often contain one.
fn delimiter_of(header: &[u8]) -> u8 {
    let first_line = header.split(|&byte| byte == b'\r').next().unwrap_or(header);
    let unquoted = || first_line.split(|&byte| byte == b'"').step_by(2).flatten();
    let count = |delimiter: &u8| unquoted().filter(|&byte| byte == delimiter).count();
    [b'|', b',', b';', b'\t'].into_iter().max_by_key(count).unwrap_or(b',')
}
