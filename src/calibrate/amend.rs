//! Puts a calibration into a plant file that has equipment, as keys that amend the templates'.

use anyhow::Result;
use toml::Table;
use toml_edit::{DocumentMut, InlineTable, Item, TableLike, Value};

/// A calibration replaces these tables of `[alarms]` whole.
const LEARNT: [&str; 2] = ["learnt", "learnt_equations"];

/// The `saved` file, with each key in which the `calibrated` text differs from the `flat` one.
pub fn amend(saved: &str, flat: &str, calibrated: &str) -> Result<String> {
    let (mut file, mut before, after): (DocumentMut, Table, Table) =
        (saved.parse()?, flat.parse()?, calibrated.parse()?);
    for key in LEARNT {
        file.get_mut("alarms").and_then(Item::as_table_like_mut).map(|alarms| alarms.remove(key));
    }
    if let Some(toml::Value::Table(alarms)) = before.get_mut("alarms") {
        alarms.retain(|key, _| !LEARNT.contains(&key));
    }
    add_changes(file.as_table_mut(), &before, &after, Depth::Sections)?;
    let written = file.to_string();
    Ok(if saved.contains("\r\n") { written.replace("\r\n", "\n").replace('\n', "\r\n") } else { written })
}

/// How the tables within a table are written.
#[derive(Clone, Copy, PartialEq)]
enum Depth {
    /// Each under a heading, with a line for each entry.
    Sections,
    Inline,
}

fn add_changes(table: &mut dyn TableLike, before: &Table, after: &Table, depth: Depth) -> Result<()> {
    for (key, value) in after.iter().filter(|(key, value)| before.get(*key) != Some(value)) {
        let is_replaced = table.get(key).is_some_and(|item| !item.is_table_like());
        let (Some(inner), false) = (value.as_table(), is_replaced) else {
            let mut value: Value = value.to_string().parse()?;
            if let Some(old) = table.get(key).and_then(Item::as_value) {
                *value.decor_mut() = old.decor().clone();
            }
            table.insert(key, value.into());
            continue;
        };
        let mut section = toml_edit::Table::new();
        section.set_implicit(true);
        let fresh =
            if depth == Depth::Sections { section.into() } else { Value::from(InlineTable::new()).into() };
        let item = table.entry(key).or_insert(fresh);
        let depth = if key == "alarms" && item.is_table() { depth } else { Depth::Inline };
        if let Some(table) = item.as_table_like_mut() {
            add_changes(
                table,
                before.get(key).and_then(toml::Value::as_table).unwrap_or(&Table::new()),
                inner,
                depth,
            )?;
        }
    }
    Ok(())
}
