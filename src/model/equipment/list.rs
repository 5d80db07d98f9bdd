//! The spreadsheet that `equipment_from` names: a row for each piece, with its `id`, its `template` and its parameters.

use super::tree::{Entry, Table, Value};
use super::{Fault, Outcome};
use crate::model::error::Written;

/// A row's cells, and the offset at which it starts.
pub type Row = (usize, Vec<String>);

/// The file has this number. Where commas do not part its cells, they may stand for decimal points.
pub fn equipment_of(rows: &[Row], file: usize, has_decimal_commas: bool) -> Outcome<Table> {
    let mut rows = rows.iter().filter(|(_, cells)| cells.iter().any(|cell| !cell.trim().is_empty()));
    let title = |cell: &String| {
        let known = ["id", "template"].into_iter().find(|known| cell.trim().eq_ignore_ascii_case(known));
        known.unwrap_or(cell.trim()).to_owned()
    };
    let titles: Vec<String> = rows.next().into_iter().flat_map(|(_, cells)| cells).map(title).collect();
    let mut all = Table::new();
    for (offset, cells) in rows {
        let (origin, mut piece) = (Written { file, offset: *offset, equipment: None }, Table::new());
        for (place, cell) in
            cells.iter().map(|cell| cell.trim()).enumerate().filter(|(_, cell)| !cell.is_empty())
        {
            let Some(title) =
                titles.get(place).filter(|title| !title.is_empty() && !piece.contains_key(*title))
            else {
                let cause = format!("the column of `{cell}` has no title of its own");
                return Err(Fault::new(
                    origin,
                    cause,
                    "title it in the first row, and quote a cell that has a comma",
                ));
            };
            let value =
                if title == "id" { Value::Text(cell.into()) } else { value_of(cell, has_decimal_commas) };
            piece.insert(title.clone(), Entry { value, origin });
        }
        let Some(Entry { value: Value::Text(id), .. }) = piece.shift_remove("id") else {
            return Err(Fault::new(
                origin,
                "this row has no `id`",
                "the first row must title the columns: id, template, …",
            ));
        };
        if all.insert(id.clone(), Entry { value: Value::Table(piece), origin }).is_some() {
            return Err(Fault::new(
                origin,
                format!("the id `{id}` stands twice"),
                "give each piece an id of its own",
            ));
        }
    }
    Ok(all)
}

/// A number keeps its digits within a text, so that a loop 007 stays one. A dash stands for the empty text.
fn value_of(cell: &str, has_decimal_commas: bool) -> Value {
    let shown = if has_decimal_commas { cell.replace(',', ".") } else { cell.into() };
    let toml = match (shown.parse::<i64>(), shown.parse::<f64>(), cell.to_lowercase().as_str()) {
        (Ok(whole), ..) => whole.to_string(),
        (_, Ok(number), _) if number.is_finite() => format!("{number:?}"),
        (.., flag @ ("true" | "false")) => flag.into(),
        (.., "-") => return Value::Text(String::new()),
        _ => return Value::Text(cell.into()),
    };
    Value::Literal { toml, shown }
}
