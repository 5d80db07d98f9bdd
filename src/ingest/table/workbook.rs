//! A workbook's sheets as CSV.

use super::rows::Text;
use super::typed::{clock_text, number_text};
use anyhow::{Context, Result, ensure};
use calamine::{Cell, Data, DataRef, Reader, SheetType, SheetVisible, Sheets};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Cursor, Read};

/// A longer run of empty columns is cut to this, so that a stray cell does not widen every row.
const EMPTY_COLUMNS: u32 = 64;

/// A cell that is not empty.
struct Filled {
    row: u32,
    column: u32,
    text: Box<str>,
}

/// Its sheets, and the names of those that are left out. Only the `wanted` ones are read, if any are given.
pub fn texts(mut file: File, wanted: &[String]) -> Result<(Vec<Text>, Vec<String>)> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let mut workbook = calamine::open_workbook_auto_from_rs(Cursor::new(&bytes[..]))?;
    let (all, mut texts, mut left_out) = (workbook.sheets_metadata().to_vec(), Vec::new(), Vec::new());
    for name in wanted {
        ensure!(
            all.iter().any(|sheet| sheet.name == *name),
            "there is no sheet `{name}`, only {:?}",
            workbook.sheet_names()
        );
    }
    for sheet in all.into_iter().filter(|sheet| sheet.typ == SheetType::WorkSheet) {
        let is_wanted = if wanted.is_empty() {
            sheet.visible == SheetVisible::Visible
        } else {
            wanted.contains(&sheet.name)
        };
        if is_wanted {
            let cells = filled_cells(&mut workbook, &sheet.name)
                .with_context(|| format!("sheet `{}`", sheet.name))?;
            texts.push(Text::written(as_csv(cells)?, Some(sheet.name)));
        } else {
            left_out.push(sheet.name);
        }
    }
    Ok((texts, left_out))
}

/// The older formats are read whole when they are opened.
fn filled_cells(workbook: &mut Sheets<Cursor<&[u8]>>, sheet: &str) -> Result<Vec<Filled>> {
    let mut cells = Vec::new();
    let mut add = |(row, column): (u32, u32), data: &Data| {
        let text = cell_text(data);
        if !text.is_empty() {
            cells.push(Filled { row, column, text: text.into() });
        }
    };
    let mut add_streamed = |cell: Cell<DataRef>| add(cell.get_position(), &cell.get_value().clone().into());
    match workbook {
        Sheets::Xlsx(book) => {
            let mut reader = book.worksheet_cells_reader(sheet)?;
            while let Some(cell) = reader.next_cell()? {
                add_streamed(cell);
            }
        }
        Sheets::Xlsb(book) => {
            let mut reader = book.worksheet_cells_reader(sheet)?;
            while let Some(cell) = reader.next_cell()? {
                add_streamed(cell);
            }
        }
        _ => {
            let range = workbook.worksheet_range(sheet)?;
            let (top, left) = range.start().unwrap_or_default();
            for (row, column, data) in range.used_cells() {
                add((top + row as u32, left + column as u32), data);
            }
        }
    }
    Ok(cells)
}

/// Each row keeps its number as its line.
fn as_csv(mut cells: Vec<Filled>) -> Result<File> {
    const MOST_ROWS: u32 = 1 << 24;
    cells.sort_by_key(|cell| cell.row);
    ensure!(cells.last().is_none_or(|last| last.row < MOST_ROWS), "a cell lies beyond row {MOST_ROWS}");
    let mut places: BTreeMap<u32, usize> = cells.iter().map(|cell| (cell.column, 0)).collect();
    let (mut next_column, mut width) = (0, 0);
    for (&column, place) in &mut places {
        *place = width + (column - next_column).min(EMPTY_COLUMNS) as usize;
        (next_column, width) = (column.saturating_add(1), *place + 1);
    }
    let (mut out, mut next_row) =
        (csv::WriterBuilder::new().flexible(true).from_writer(tempfile::tempfile()?), 0);
    for cells in cells.chunk_by(|a, b| a.row == b.row) {
        for _ in next_row..cells[0].row {
            out.write_record([""])?;
        }
        next_row = cells[0].row + 1;
        let mut row = vec![""; width];
        for cell in cells {
            row[places[&cell.column]] = &cell.text;
        }
        out.write_record(row)?;
    }
    Ok(out.into_inner()?)
}

fn cell_text(cell: &Data) -> String {
    match cell {
        Data::DateTime(time) if time.as_f64() <= 1.0 || time.is_duration() => {
            clock_text((time.as_f64() * 864e5).round() as i64)
        }
        Data::DateTime(time) => {
            let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
        }
        // OpenDocument writes a time of day as `PT13H30M00S`.
        Data::DurationIso(text) => match text.parse::<jiff::SignedDuration>() {
            Ok(time) => clock_text((time.as_secs_f64() * 1e3).round() as i64),
            Err(_) => text.clone(),
        },
        Data::Float(number) => number_text(*number),
        // A line break in a cell would put the line numbers out.
        other => other.to_string().replace(['\r', '\n'], " "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Seek;

    #[test]
    fn a_stray_cell_adds_few_columns_and_opendocuments_times_are_times() {
        let filled = |(row, column, text): (u32, u32, &str)| Filled { row, column, text: text.into() };
        let mut file =
            as_csv([(0, 0, "a"), (0, 1, "b"), (2, 16_383, "x"), (1, 1, "2")].map(filled).into()).unwrap();
        file.rewind().unwrap();
        let lengths: Vec<usize> = std::io::read_to_string(file).unwrap().lines().map(str::len).collect();
        assert_eq!(lengths, [68, 67, 67]);
        assert_eq!(cell_text(&Data::DurationIso("PT13H30M05S".into())), "13:30:05.000");
    }
}
