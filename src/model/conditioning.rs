//! The keys of a sensor that turn what it sends into readings.

use super::error::Checked;
use super::toml_tree::Item;
use super::{Nanos, SECOND};

pub const KEYS: [&str; 6] = ["scale", "offset", "missing", "combine", "hold", "totaliser"];

#[derive(Debug, Clone)]
pub struct Conditioning {
    pub scale: f64,
    pub offset: f64,
    /// Raw values that mean that there is no reading.
    pub missing: Vec<f64>,
    pub combine: Option<Combine>,
    /// For how long the last reading stands in.
    pub hold: Option<Nanos>,
    pub totaliser: Option<Totaliser>,
}

#[derive(Debug, Clone, Copy)]
pub enum Combine {
    Mean,
    Last,
    Sum,
    Min,
    Max,
}

#[derive(Debug, Clone, Copy)]
pub struct Totaliser {
    /// The time unit of the flow.
    pub per: Nanos,
    pub rollover: Option<f64>,
    /// Whether it counts a net flow, as the `min` of its variable is below zero.
    pub runs_back: bool,
}

/// `holds` is the default for `hold`.
pub fn read(entry: Item, holds: bool) -> Checked<Option<Box<Conditioning>>> {
    if !holds && KEYS.iter().all(|key| entry.get(key).is_none()) {
        return Ok(None);
    }
    let ways = [
        ("mean", Combine::Mean),
        ("last", Combine::Last),
        ("sum", Combine::Sum),
        ("min", Combine::Min),
        ("max", Combine::Max),
    ];
    let hold = entry.optional("hold", |item| {
        item.flag().map(|holds| holds.then_some(Nanos::MAX)).or_else(|_| item.duration().map(Some))
    })?;
    let totaliser = entry.optional("totaliser", |item| {
        let per = item.with_keys(&["per", "rollover"])?.optional("per", Item::duration)?.unwrap_or(SECOND);
        Ok(Totaliser { per, rollover: item.optional("rollover", Item::positive)?, runs_back: false })
    })?;
    if totaliser.is_some()
        && let Some(item) = entry.get("combine").or(entry.get("hold"))
    {
        return Err(item.mistake(
            format!("a totaliser gives the mean flow of each tick, and takes no `{}`", item.key),
            "remove it",
        ));
    }
    let numbers =
        |item: Item| item.number().map(|one| vec![one]).or_else(|_| item.list()?.map(Item::number).collect());
    Ok(Some(Box::new(Conditioning {
        scale: entry.optional("scale", Item::number)?.unwrap_or(1.0),
        offset: entry.optional("offset", Item::number)?.unwrap_or(0.0),
        missing: entry.optional("missing", numbers)?.unwrap_or_default(),
        combine: entry.optional("combine", |item| item.one_of(&ways))?,
        hold: hold.unwrap_or((holds && totaliser.is_none()).then_some(Nanos::MAX)),
        totaliser,
    })))
}
