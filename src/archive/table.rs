//! Typed columns in memory, and as a Parquet file.

use crate::model::Nanos;
use crate::panics::contained;
use crate::replay::rows::{Cell, Heading, Kind};
use anyhow::{Context, Result, anyhow, bail};
use foldhash::HashMap;
use parquet::basic::{Compression, Encoding, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::column::reader::ColumnReader;
use parquet::column::writer::ColumnWriter;
use parquet::data_type::ByteArray;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::statistics::Statistics;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::{ColumnDescriptor, ColumnPath, Type};
use std::fs::File;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

#[derive(Default)]
pub struct Table {
    pub columns: Vec<Column>,
    pub rows: usize,
}

/// It is laid out as Parquet has it: the cells that are not empty, and a level for each row that says which are.
pub struct Column {
    pub heading: Heading,
    levels: Vec<i16>,
    values: Values,
}

enum Values {
    /// Times or counts.
    Whole(Vec<i64>),
    Numbers(Vec<f64>),
    Flags(Vec<bool>),
    /// Each distinct text is kept once.
    Texts(Vec<ByteArray>, HashMap<Box<str>, ByteArray>),
}

impl Column {
    /// With this many empty `rows`.
    pub fn new(heading: Heading, rows: usize) -> Self {
        let values = match heading.kind {
            Kind::Time | Kind::Count => Values::Whole(Vec::new()),
            Kind::Number => Values::Numbers(Vec::new()),
            Kind::Flag => Values::Flags(Vec::new()),
            Kind::Text => Values::Texts(Vec::new(), HashMap::default()),
        };
        Self { heading, levels: vec![0; rows], values }
    }

    #[inline]
    pub fn push(&mut self, cell: &Cell) {
        match (&mut self.values, cell) {
            (Values::Whole(values), Cell::Time(whole) | Cell::Count(whole)) => values.push(*whole),
            (Values::Numbers(values), Cell::Number(number)) => values.push(*number),
            (Values::Flags(values), Cell::Flag(flag)) => values.push(*flag),
            (Values::Texts(values, known), Cell::Text(text)) => {
                let repeated = values.last().filter(|last| last.data() == text.as_bytes());
                let bytes = repeated.or_else(|| known.get(&**text)).cloned();
                values.push(
                    bytes.unwrap_or_else(|| known.entry((**text).into()).or_insert((&**text).into()).clone()),
                );
            }
            _ => return self.levels.push(0),
        }
        self.levels.push(1);
    }

    fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        let mut filled = 0;
        self.levels.iter().map(move |&level| {
            if level == 0 {
                return Cell::Empty;
            }
            filled += 1;
            match &self.values {
                Values::Whole(values) if self.heading.kind == Kind::Time => Cell::Time(values[filled - 1]),
                Values::Whole(values) => Cell::Count(values[filled - 1]),
                Values::Numbers(values) => Cell::Number(values[filled - 1]),
                Values::Flags(values) => Cell::Flag(values[filled - 1]),
                Values::Texts(values, _) => Cell::Text(String::from_utf8_lossy(values[filled - 1].data())),
            }
        })
    }

    fn field(&self) -> Result<Arc<Type>> {
        let (physical, logical) = match self.heading.kind {
            Kind::Time => (Physical::INT64, Some(LogicalType::timestamp(true, TimeUnit::NANOS))),
            Kind::Count => (Physical::INT64, None),
            Kind::Number => (Physical::DOUBLE, None),
            Kind::Flag => (Physical::BOOLEAN, None),
            Kind::Text => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        };
        let field = Type::primitive_type_builder(&self.heading.name, physical);
        Ok(field.with_logical_type(logical).with_repetition(Repetition::OPTIONAL).build()?.into())
    }
}

fn heading_of(column: &ColumnDescriptor) -> Result<Heading> {
    let kind = match column.physical_type() {
        _ if column.max_def_level() != 1 => bail!("reconcild has not written the column `{}`", column.name()),
        Physical::INT64 if column.logical_type_ref().is_some() => Kind::Time,
        Physical::INT64 => Kind::Count,
        Physical::DOUBLE => Kind::Number,
        Physical::BOOLEAN => Kind::Flag,
        _ => Kind::Text,
    };
    Ok(Heading { name: column.name().into(), kind })
}

impl Table {
    pub fn cell_count(&self) -> usize {
        self.rows * self.columns.len()
    }

    /// The same columns with no rows.
    pub fn emptied(&self) -> Self {
        Self {
            columns: self.columns.iter().map(|column| Column::new(column.heading.clone(), 0)).collect(),
            rows: 0,
        }
    }

    /// Calls `each` with every row's cells in the columns of these `names`. A column that is not there is empty.
    pub fn for_rows<'a>(
        &'a self,
        names: &[&str],
        mut each: impl FnMut(&[Cell<'a>]) -> Result<()>,
    ) -> Result<()> {
        let cells =
            |name: &&str| self.columns.iter().find(|column| column.heading.name == *name).map(Column::cells);
        let (mut columns, mut row): (Vec<_>, _) = (names.iter().map(cells).collect(), Vec::new());
        for _ in 0..self.rows {
            row.clear();
            row.extend(
                columns
                    .iter_mut()
                    .map(|cells| cells.as_mut().and_then(Iterator::next).unwrap_or(Cell::Empty)),
            );
            each(&row)?;
        }
        Ok(())
    }

    /// Times are stored as their differences, and texts by a dictionary.
    pub fn to_parquet(&self) -> Result<Vec<u8>> {
        let fields = self.columns.iter().map(Column::field).collect::<Result<_>>()?;
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_offset_index_disabled(true)
            .set_statistics_enabled(EnabledStatistics::None);
        for Column { heading, .. } in &self.columns {
            let path = || ColumnPath::new(vec![heading.name.clone()]);
            properties = match heading.kind {
                Kind::Time => properties
                    .set_column_encoding(path(), Encoding::DELTA_BINARY_PACKED)
                    .set_column_statistics_enabled(path(), EnabledStatistics::Chunk),
                Kind::Text => properties.set_column_dictionary_enabled(path(), true),
                _ => properties,
            };
        }
        let schema = Type::group_type_builder("schema").with_fields(fields).build()?;
        let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), properties.build().into())?;
        if self.rows > 0 {
            let mut group = file.next_row_group()?;
            for Column { levels, values, .. } in &self.columns {
                let (mut writer, levels) =
                    (group.next_column()?.context("a column is missing")?, Some(&levels[..]));
                match (writer.untyped(), values) {
                    (ColumnWriter::Int64ColumnWriter(out), Values::Whole(values)) => {
                        out.write_batch(values, levels, None)
                    }
                    (ColumnWriter::DoubleColumnWriter(out), Values::Numbers(values)) => {
                        out.write_batch(values, levels, None)
                    }
                    (ColumnWriter::BoolColumnWriter(out), Values::Flags(values)) => {
                        out.write_batch(values, levels, None)
                    }
                    (ColumnWriter::ByteArrayColumnWriter(out), Values::Texts(values, _)) => {
                        out.write_batch(values, levels, None)
                    }
                    _ => bail!("a column has the wrong type"),
                }?;
                writer.close()?;
            }
            group.close()?;
        }
        Ok(file.into_inner()?)
    }

    pub fn read(path: &Path) -> Result<Self> {
        with_reader(path, |reader| {
            let headings = reader.metadata().file_metadata().schema_descr().columns().iter();
            let columns =
                headings.map(|column| Ok(Column::new(heading_of(column)?, 0))).collect::<Result<_>>()?;
            let mut table = Self { columns, rows: 0 };
            for group in 0..reader.num_row_groups() {
                let group = reader.get_row_group(group)?;
                let rows = usize::try_from(group.metadata().num_rows())?;
                for (place, Column { levels, values, .. }) in table.columns.iter_mut().enumerate() {
                    match (group.get_column_reader(place)?, values) {
                        (ColumnReader::Int64ColumnReader(mut cells), Values::Whole(values)) => {
                            cells.read_records(rows, Some(levels), None, values)
                        }
                        (ColumnReader::DoubleColumnReader(mut cells), Values::Numbers(values)) => {
                            cells.read_records(rows, Some(levels), None, values)
                        }
                        (ColumnReader::BoolColumnReader(mut cells), Values::Flags(values)) => {
                            cells.read_records(rows, Some(levels), None, values)
                        }
                        (ColumnReader::ByteArrayColumnReader(mut cells), Values::Texts(values, _)) => {
                            cells.read_records(rows, Some(levels), None, values)
                        }
                        _ => bail!("reconcild has not written this part"),
                    }?;
                }
                table.rows += rows;
            }
            Ok(table)
        })
    }

    /// The earliest and the latest time in a part's column, from its footer alone. None if it has no rows.
    pub fn times_in(path: &Path, name: &str) -> Result<Option<RangeInclusive<Nanos>>> {
        with_reader(path, |reader| {
            let chunks = reader.metadata().row_groups().iter().flat_map(|group| group.columns());
            let ends = chunks.filter(|chunk| chunk.column_descr().name() == name).map(|chunk| {
                match chunk.statistics() {
                    Some(Statistics::Int64(times)) => times.min_opt().copied().zip(times.max_opt().copied()),
                    _ => None,
                }
            });
            let ends = ends.map(|ends| ends.unwrap_or((Nanos::MIN, Nanos::MAX)));
            Ok(ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).map(|(first, last)| first..=last))
        })
    }
}

/// The crate panics on some damage.
fn with_reader<T>(path: &Path, work: impl FnOnce(SerializedFileReader<File>) -> Result<T>) -> Result<T> {
    let outcome = contained(|| work(SerializedFileReader::new(File::open(path)?)?));
    outcome.unwrap_or_else(|| Err(anyhow!("it is damaged"))).with_context(|| path.display().to_string())
}
