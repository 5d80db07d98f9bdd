//! The plant file's `[constants]` and `[tables]`, and those of their numbers that `calibrate` is to fit.

use super::Table;
use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::expr::{Binary, Unary};
use super::toml_tree::Item;
use std::ops::RangeInclusive;
use std::sync::Arc;

const POINTS: &str = "write it as [[0, 0], [1.5, 12], [4, 60]], with x rising";

/// A constant, or the y of a table's point, that has `fit = true`.
#[derive(Debug, Clone)]
pub struct Coefficient {
    pub name: String,
    pub point: Option<Point>,
    pub value: f64,
    /// The fit keeps it within these.
    pub bounds: RangeInclusive<f64>,
}

#[derive(Debug, Clone, Copy)]
pub struct Point {
    pub place: usize,
    pub x: f64,
}

impl Coefficient {
    /// `k`, or `curve(1.5)`.
    pub fn title(&self) -> String {
        self.point.map_or(self.name.clone(), |point| format!("{}({})", self.name, point.x))
    }
}

/// An entry in either of its forms: `k = 0.8`, or `k = { value = 0.8, fit = true }`.
struct CoefficientEntry<'a> {
    content: Item<'a>,
    is_fitted: bool,
    bounds: RangeInclusive<f64>,
}

impl<'a> CoefficientEntry<'a> {
    fn read(item: Item<'a>, key: &str, example: &str) -> Checked<Self> {
        if !item.is_table() {
            return Ok(Self { content: item, is_fitted: false, bounds: f64::MIN..=f64::MAX });
        }
        let content = item.with_keys(&[key, "fit", "min", "max"])?.require(key, example)?;
        let (min, max) = (item.optional("min", Item::number)?, item.optional("max", Item::number)?);
        let is_fitted = item.optional("fit", Item::flag)?.unwrap_or(false);
        Ok(Self { content, is_fitted, bounds: min.unwrap_or(f64::MIN)..=max.unwrap_or(f64::MAX) })
    }
}

impl Builder<'_> {
    pub fn constants(&mut self, root: Item) -> Checked<()> {
        for item in root.section("constants")? {
            let entry = CoefficientEntry::read(item, "value", "0.8, a first guess")?;
            let value = self.coefficient(item.key, &entry, None, entry.content.number()?)?;
            self.scope.constants.insert(item.key.to_owned(), value);
        }
        Ok(())
    }

    pub fn tables(&mut self, root: Item) -> Checked<()> {
        for item in root.section("tables")? {
            let mut built_in = Unary::NAMED.iter().map(|f| f.0).chain(Binary::NAMED.iter().map(|f| f.0));
            if built_in.any(|name| name == item.key) || matches!(item.key, "prev" | "der") {
                let cause = format!("`{}` is a function", item.key);
                return Err(Mistake::new(item.key_span(), cause, "rename the table"));
            }
            let entry = CoefficientEntry::read(item, "points", "[[0, 0], [1.5, 12], [4, 60]]")?;
            let mut points = points(entry.content)?;
            for (place, [x, y]) in points.iter_mut().enumerate() {
                *y = self.coefficient(item.key, &entry, Some(Point { place, x: *x }), *y)?;
            }
            self.scope.tables.insert(item.key.to_owned(), Arc::new(Table(points)));
        }
        Ok(())
    }

    /// Lists a number if it is to be fitted, and returns the value that the plant is to be built with.
    fn coefficient(
        &mut self,
        name: &str,
        entry: &CoefficientEntry,
        point: Option<Point>,
        stated: f64,
    ) -> Checked<f64> {
        if !entry.bounds.contains(&stated) {
            let cause = format!("`{name}` has {stated}, which is outside its `min` and `max`");
            return Err(entry.content.mistake(cause, "correct the number or the bound"));
        } else if !entry.is_fitted {
            return Ok(stated);
        }
        let value = self.trial_values.get(self.model.coefficients.len()).copied().unwrap_or(stated);
        let bounds = entry.bounds.clone();
        self.model.coefficients.push(Coefficient { name: name.to_owned(), point, value, bounds });
        Ok(value)
    }
}

pub(super) fn points(list: Item) -> Checked<Vec<[f64; 2]>> {
    let mut points: Vec<[f64; 2]> = Vec::new();
    for item in list.list()? {
        let numbers = item.list()?.map(Item::number).collect::<Checked<Vec<f64>>>()?;
        let point: [f64; 2] =
            numbers.try_into().map_err(|_| item.mistake("a point has two numbers", POINTS))?;
        if points.last().is_some_and(|last| last[0] >= point[0]) {
            return Err(item.mistake("this point's x is not above the one before", POINTS));
        }
        points.push(point);
    }
    if points.len() < 2 {
        return Err(list.mistake("a table needs at least two points", POINTS));
    }
    Ok(points)
}
