//! The plant file's `[tables]`.

use super::Table;
use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::expr::{Binary, Unary};
use super::toml_tree::Item;
use std::sync::Arc;

impl Builder<'_> {
    pub fn tables(&mut self, root: Item) -> Checked<()> {
        const FORM: &str = "write it as [[0, 0], [1.5, 12], [4, 60]], with x rising";
        for entry in root.section("tables")? {
            let mut built_in = Unary::NAMED.iter().map(|f| f.0).chain(Binary::NAMED.iter().map(|f| f.0));
            if built_in.any(|name| name == entry.key) || matches!(entry.key, "prev" | "der") {
                return Err(Mistake::new(
                    entry.key_span(),
                    format!("`{}` is a function", entry.key),
                    "rename the table",
                ));
            }
            let mut points: Vec<[f64; 2]> = Vec::new();
            for item in entry.list()? {
                let numbers = item.list()?.map(Item::number).collect::<Checked<Vec<f64>>>()?;
                let point: [f64; 2] =
                    numbers.try_into().map_err(|_| item.mistake("a point has two numbers", FORM))?;
                if points.last().is_some_and(|last| last[0] >= point[0]) {
                    return Err(item.mistake("this point's x is not above the one before", FORM));
                }
                points.push(point);
            }
            if points.len() < 2 {
                return Err(entry.mistake("a table needs at least two points", FORM));
            }
            self.scope.tables.insert(entry.key.to_owned(), Arc::new(Table(points)));
        }
        Ok(())
    }
}
