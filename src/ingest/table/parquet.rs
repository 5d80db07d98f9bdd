//! A Parquet file's flat columns as CSV.

use super::typed::{clock_text, number_text};
use anyhow::{Context, Result, anyhow};
use jiff::{Timestamp, tz::TimeZone};
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

pub fn as_text(file: File) -> Result<File> {
    // The crate panics on types that it does not know, and on some damage.
    let text = catch_unwind(AssertUnwindSafe(|| convert(file)))
        .unwrap_or_else(|_| Err(anyhow!("it is damaged, or has a column of a rare type")));
    text.context("cannot read the Parquet file")
}

fn convert(file: File) -> Result<File> {
    let reader = SerializedFileReader::new(file)?;
    let columns = reader.metadata().file_metadata().schema().get_fields().to_vec();
    let mut out = csv::Writer::from_writer(tempfile::tempfile()?);
    out.write_record(columns.iter().map(|column| column.name()))?;
    for row in reader.get_row_iter(None)? {
        for ((_, field), column) in row?.get_column_iter().zip(&columns) {
            out.write_field(cell_text(field, column.get_basic_info().logical_type_ref())?)?;
        }
        out.write_record(None::<&[u8]>)?;
    }
    Ok(out.into_inner()?)
}

fn cell_text(field: &Field, kind: Option<&LogicalType>) -> Result<String> {
    let stated = if let Some(LogicalType::Timestamp(own)) = kind { Some(own) } else { None };
    let time = |count: i64, nanos: i128| {
        let time = Timestamp::from_nanosecond(i128::from(count) * nanos)?;
        let is_utc = stated.is_some_and(|own| own.is_adjusted_to_u_t_c);
        Ok(if is_utc { time.to_string() } else { TimeZone::UTC.to_datetime(time).to_string() })
    };
    Ok(match *field {
        Field::Null => String::new(),
        Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) | Field::Bytes(_) => "nested".into(),
        Field::Str(ref text) => text.replace(['\r', '\n'], " "),
        Field::Double(number) => number_text(number),
        Field::Float(number) => format!("{number:e}"),
        Field::Decimal(_) | Field::Float16(_) => number_text(field.to_string().parse()?),
        Field::TimestampMillis(count) => return time(count, 1_000_000),
        Field::TimestampMicros(count) => return time(count, 1000),
        Field::Long(count) if stated.is_some_and(|own| own.unit == TimeUnit::NANOS) => return time(count, 1),
        Field::TimeMillis(millis) => clock_text(millis.into()),
        Field::TimeMicros(micros) => clock_text(micros / 1000),
        _ => field.to_string(),
    })
}
