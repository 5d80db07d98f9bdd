//! Parquet's flat columns as CSV, from one file or from a folder of parts.

use super::typed::{clock_text, number_text};
use crate::panics::contained;
use anyhow::{Context, Result, anyhow, ensure};
use jiff::{Timestamp, tz::TimeZone};
use parquet::basic::{ConvertedType, LogicalType, TimeUnit};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType, Int96};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::ColumnDescPtr;
use std::fs::File;
use std::path::{Path, PathBuf};

/// This many cells are in memory at a time.
const CELLS: usize = 100_000;
/// A folder's parts lie at most this deep.
const DEEPEST: usize = 8;
/// What stands for a cell that is no number, time or text.
const OTHER: &str = "nested";

/// A column that a part's folders give, as in `tag=F1/part-0.parquet`.
struct Partition {
    name: String,
    value: String,
}

pub fn as_text(file: File) -> Result<File> {
    let reader = open(file)?;
    let (titles, mut out) = (titles(&reader), csv::Writer::from_writer(tempfile::tempfile()?));
    out.write_record(&titles)?;
    let places: Vec<usize> = (0..titles.len()).collect();
    write_rows(&reader, &places, vec![String::new(); titles.len()], &mut out)?;
    Ok(out.into_inner()?)
}

/// The parts of a data set as one table. Their columns go by name.
pub fn folder_as_text(folder: &Path) -> Result<File> {
    let mut parts = Vec::new();
    find_parts(folder, DEEPEST, &mut parts)?;
    ensure!(!parts.is_empty(), "the folder has no Parquet files; name the tables in it one by one");
    parts.sort();
    let read = |part: &PathBuf| open(File::open(part)?).with_context(|| part.display().to_string());
    let mut all: Vec<String> = Vec::new();
    for part in &parts {
        for title in
            titles(&read(part)?).into_iter().chain(partitions(folder, part).map(|partition| partition.name))
        {
            if !all.contains(&title) {
                all.push(title);
            }
        }
    }
    let mut out = csv::Writer::from_writer(tempfile::tempfile()?);
    out.write_record(&all)?;
    let place = |title: &String| all.iter().position(|other| other == title).unwrap_or(0);
    for part in &parts {
        let (reader, mut row) = (read(part)?, vec![String::new(); all.len()]);
        for Partition { name, value } in partitions(folder, part) {
            row[place(&name)] = value;
        }
        let places: Vec<usize> = titles(&reader).iter().map(place).collect();
        write_rows(&reader, &places, row, &mut out).with_context(|| part.display().to_string())?;
    }
    Ok(out.into_inner()?)
}

/// Names that start with `_` or `.` are the writer's own.
fn find_parts(folder: &Path, depth: usize, parts: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir()? {
        let path = entry?.path();
        if path.file_name().is_some_and(|name| matches!(name.as_encoded_bytes(), [b'_' | b'.', ..])) {
            continue;
        } else if path.is_dir() {
            ensure!(depth > 0, "{}: the folders lie too deep", path.display());
            find_parts(&path, depth - 1, parts)?;
        } else if path
            .extension()
            .is_none_or(|end| ["parquet", "parq", "pq"].iter().any(|known| end.eq_ignore_ascii_case(known)))
        {
            parts.push(path);
        }
    }
    Ok(())
}

fn partitions(folder: &Path, part: &Path) -> impl Iterator<Item = Partition> {
    let folders = part.strip_prefix(folder).ok().and_then(Path::parent).into_iter().flatten();
    folders.filter_map(|folder| {
        let (name, value) = folder.to_str()?.split_once('=')?;
        let value = if value == "__HIVE_DEFAULT_PARTITION__" { String::new() } else { unescaped(value) };
        Some(Partition { name: unescaped(name), value })
    })
}

/// With the bytes that `%3A` and the like stand for.
fn unescaped(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The crate panics on some damage.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    contained(work).unwrap_or_else(|| Err(anyhow!("it is damaged"))).context("cannot read the Parquet file")
}

fn open(file: File) -> Result<SerializedFileReader<File>> {
    guarded(|| Ok(SerializedFileReader::new(file)?))
}

fn titles(reader: &impl FileReader) -> Vec<String> {
    reader
        .metadata()
        .file_metadata()
        .schema()
        .get_fields()
        .iter()
        .map(|field| field.name().to_owned())
        .collect()
}

/// Each column goes to its place in `row`.
fn write_rows(
    reader: &impl FileReader,
    places: &[usize],
    mut row: Vec<String>,
    out: &mut csv::Writer<File>,
) -> Result<()> {
    let schema = reader.metadata().file_metadata().schema_descr();
    let is_flat = |&leaf: &usize| {
        schema.get_column_root(leaf).is_primitive() && schema.column(leaf).max_rep_level() == 0
    };
    let leaves: Vec<usize> = (0..schema.num_columns()).filter(is_flat).collect();
    for &place in places {
        row[place] = OTHER.into();
    }
    guarded(|| {
        for group in 0..reader.num_row_groups() {
            let group = reader.get_row_group(group)?;
            let mut readers =
                leaves.iter().map(|&leaf| group.get_column_reader(leaf)).collect::<Result<Vec<_>, _>>()?;
            let mut left = if leaves.is_empty() { 0 } else { usize::try_from(group.metadata().num_rows())? };
            while left > 0 {
                let count = left.min(CELLS.div_ceil(leaves.len()));
                let read = |(reader, &leaf): (&mut ColumnReader, &usize)| {
                    let column = schema.column(leaf);
                    cells(reader, &column, count).with_context(|| format!("column `{}`", column.name()))
                };
                let mut columns = readers.iter_mut().zip(&leaves).map(read).collect::<Result<Vec<_>>>()?;
                for line in 0..count {
                    for (cells, &leaf) in columns.iter_mut().zip(&leaves) {
                        row[places[schema.get_column_root_idx(leaf)]] = std::mem::take(&mut cells[line]);
                    }
                    out.write_record(&row)?;
                }
                left -= count;
            }
        }
        Ok(())
    })
}

/// A column's next cells.
fn cells(reader: &mut ColumnReader, column: &ColumnDescPtr, count: usize) -> Result<Vec<String>> {
    match reader {
        ColumnReader::BoolColumnReader(reader) => texts(reader, count, bool::to_string),
        ColumnReader::Int32ColumnReader(reader) => {
            texts(reader, count, |&number| field_text(Field::convert_int32(column, number), column))
        }
        ColumnReader::Int64ColumnReader(reader) => {
            texts(reader, count, |&number| field_text(Field::convert_int64(column, number), column))
        }
        ColumnReader::Int96ColumnReader(reader) => texts(reader, count, int96_text),
        ColumnReader::FloatColumnReader(reader) => texts(reader, count, |number| format!("{number:e}")),
        ColumnReader::DoubleColumnReader(reader) => texts(reader, count, |&number| number_text(number)),
        ColumnReader::ByteArrayColumnReader(reader) => {
            texts(reader, count, |bytes| bytes_text(bytes, column))
        }
        ColumnReader::FixedLenByteArrayColumnReader(reader) => {
            texts(reader, count, |bytes| bytes_text(bytes, column))
        }
    }
}

/// A null is empty.
fn texts<T: DataType>(
    reader: &mut ColumnReaderImpl<T>,
    count: usize,
    text: impl Fn(&T::T) -> String,
) -> Result<Vec<String>> {
    let (mut levels, mut values) = (Vec::new(), Vec::new());
    let (rows, ..) = reader.read_records(count, Some(&mut levels), None, &mut values)?;
    ensure!(rows == count, "it is cut short");
    levels.resize(count, 1);
    let mut texts = values.iter().map(text);
    Ok(levels
        .iter()
        .map(|&level| if level > 0 { texts.next().unwrap_or_default() } else { String::new() })
        .collect())
}

fn time_text(nanos: i128, is_utc: bool) -> String {
    match Timestamp::from_nanosecond(nanos) {
        Ok(time) if is_utc => time.to_string(),
        Ok(time) => TimeZone::UTC.to_datetime(time).to_string(),
        Err(_) => "out of range".into(),
    }
}

/// Nanoseconds into a Julian day, in UTC.
fn int96_text(time: &Int96) -> String {
    let &[low, high, day] = time.data() else { return OTHER.into() };
    time_text(
        (i128::from(day) - 2_440_588) * 86_400_000_000_000 + (i128::from(high) << 32) + i128::from(low),
        true,
    )
}

fn bytes_text(bytes: &ByteArray, column: &ColumnDescPtr) -> String {
    if column.converted_type() == ConvertedType::DECIMAL
        || column.logical_type_ref() == Some(&LogicalType::Float16)
    {
        return Field::convert_byte_array(column, bytes.clone())
            .map_or(OTHER.into(), |field| field_text(field, column));
    }
    let text = super::rows::decode(bytes.data());
    let text = text.trim_end_matches('\0').replace(['\r', '\n', '\t'], " ");
    if column.converted_type() == ConvertedType::INTERVAL || text.contains(char::is_control) {
        OTHER.into()
    } else {
        text
    }
}

fn field_text(field: Field, column: &ColumnDescPtr) -> String {
    let logical = column.logical_type_ref();
    // A time of the older kind, which states nothing, is in UTC.
    let is_utc = !matches!(logical, Some(LogicalType::Timestamp(stated)) if !stated.is_adjusted_to_u_t_c);
    match (&field, logical) {
        (Field::Decimal(_) | Field::Float16(_), _) => {
            field.to_string().parse().map_or(OTHER.into(), number_text)
        }
        (&Field::TimestampMillis(count), _) => time_text(i128::from(count) * 1_000_000, is_utc),
        (&Field::TimestampMicros(count), _) => time_text(i128::from(count) * 1000, is_utc),
        (&Field::Long(count), Some(LogicalType::Timestamp(stated))) if stated.unit == TimeUnit::NANOS => {
            time_text(count.into(), is_utc)
        }
        (&Field::Date(days), _) => {
            time_text(i128::from(days) * 86_400_000_000_000, false).replace("T00:00:00", "")
        }
        (&Field::TimeMillis(millis), _) => clock_text(millis.into()),
        (&Field::TimeMicros(micros), _) => clock_text(micros / 1000),
        (&Field::Long(nanos), Some(LogicalType::Time(_))) => clock_text(nanos / 1_000_000),
        _ => field.to_string(),
    }
}
