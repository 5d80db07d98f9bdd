//! The flags that settle what a table can leave open.

use super::dates::DateOrder;
use super::numbers::Decimal;
use crate::ingest::time::TimeUnit;
use crate::model::{Nanos, parse_duration};
use jiff::tz::TimeZone;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Reading tables (a COLUMN is a title, or a number from 1)")]
pub struct TableOptions {
    /// The only sheet of a workbook to read; repeat it for several [default: all with readings]
    #[arg(long, value_name = "NAME")]
    pub sheet: Vec<String>,
    /// The character between cells, or `tab` or `space`
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    pub delimiter: Option<u8>,
    /// The line of the first header
    #[arg(long, value_name = "LINE")]
    pub header_line: Option<u64>,
    /// The column that holds the time; repeat it if the time is spread over several
    #[arg(long, value_name = "COLUMN")]
    pub time_column: Vec<String>,
    /// The zone of times for which the table states none, such as Europe/Berlin or UTC+1 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = super::zones::parse)]
    pub time_zone: Option<TimeZone>,
    /// The order in dates like 01/02/26
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
    /// The unit of times that are plain numbers [default: by their size and the header]
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,
    /// In a table with a row for each reading, the column of tags
    #[arg(long, value_name = "COLUMN")]
    pub tag_column: Option<String>,
    /// In such a table, the column of values
    #[arg(long, value_name = "COLUMN")]
    pub value_column: Option<String>,
    /// Read only the rows that have this text in this column
    #[arg(long = "where", value_name = "COLUMN=TEXT", value_parser = pair)]
    pub filters: Vec<(String, String)>,
    /// The column of qualities, or `none`
    #[arg(long, value_name = "COLUMN")]
    pub quality_column: Option<String>,
    /// The entries of a quality column that mean good
    #[arg(long, value_name = "TEXT", value_delimiter = ',')]
    pub good_quality: Vec<String>,
    /// The decimal mark in numbers like 1,234
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,
    /// A sensor whose numbers have the other mark, so that 1.234 is over a thousand
    #[arg(long, value_name = "NAME")]
    pub thousands: Vec<String>,
    /// The unit to bring a sensor's cells to, where they vary as from kW to W
    #[arg(long, value_name = "NAME=UNIT", value_parser = pair)]
    pub unit: Vec<(String, String)>,
    /// The time between rows, such as 9s or 0.02, where there is no time column
    #[arg(long = "period", value_name = "TIME", value_parser = period)]
    pub row_step: Option<Nanos>,
}

fn period(text: &str) -> Result<Nanos, String> {
    let period = text
        .parse()
        .map_or_else(|_| parse_duration(text), |seconds: f64| Ok((seconds * 1e9).round() as Nanos))?;
    if (1..1 << 56).contains(&period) { Ok(period) } else { Err("give a time above zero".into()) }
}

fn delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if byte != b'"' => Ok(byte),
        _ => Err("give one character, or `tab` or `space`".into()),
    }
}

fn pair(text: &str) -> Result<(String, String), String> {
    text.rsplit_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("there is no `=` in it".into())
}
