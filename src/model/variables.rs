//! Streams, variables and their options.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::toml_tree::Item;
use super::{Prior, Stream, Variable, limits};
use foldhash::HashMap;
use std::ops::Range;

const STREAM_KEYS: [&str; 16] = [
    "from",
    "to",
    "when",
    "carries",
    "unit",
    "guess",
    "min",
    "max",
    "drift",
    "trend",
    "reset_when",
    "initial",
    "initial_sigma",
    "lag",
    "was",
    "description",
];

impl Builder<'_> {
    /// The index of a variable, which is new unless another block has named it.
    pub fn declare(&mut self, name: &str, span: Range<usize>, item: Item) -> Checked<usize> {
        if self.scope.constants.contains_key(Item::name(name, span.clone())?) {
            return Err(Mistake::new(span, format!("`{name}` is also a constant"), "rename one of the two"));
        }
        let next = self.model.variables.len();
        let index = *self.scope.variables.entry(name.to_owned()).or_insert(next);
        if index == limits::VARIABLES {
            return Err(Self::too_many(item, "variables", limits::VARIABLES));
        }
        if index == next {
            self.model.variables.push(Variable { name: name.to_owned(), ..Variable::default() });
        }
        Ok(index)
    }

    pub fn streams(&mut self, root: Item) -> Checked<()> {
        let mut nodes = HashMap::default();
        for entry in root.section("streams")? {
            let index = self.declare(entry.key, entry.key_span(), entry.with_keys(&STREAM_KEYS)?)?;
            let mut end = |key| {
                entry.optional(key, |item| {
                    let name = Item::name(item.text()?, item.span())?;
                    Ok(*nodes.entry(name).or_insert_with(|| {
                        self.model.nodes.push(name.to_owned());
                        self.model.nodes.len() - 1
                    }))
                })
            };
            let stream = Stream { from: end("from")?, to: end("to")? };
            if stream.from.is_some() && stream.from == stream.to {
                let cause = format!("`{}` leaves and enters the same node", entry.key);
                return Err(entry.mistake(cause, "correct `from` or `to`; leave one out for the outside"));
            }
            self.model.variables[index].stream = Some(stream);
        }
        Ok(())
    }

    /// Runs after the matrix blocks, so that an option given here overrides their defaults.
    pub fn variables(&mut self, root: Item) -> Checked<()> {
        for (index, entry) in root.section("streams")?.enumerate() {
            self.options(index, entry)?;
        }
        let keys = [&STREAM_KEYS[4..], &["wraps"]].concat();
        for entry in root.section("variables")? {
            let index = self.declare(entry.key, entry.key_span(), entry.with_keys(&keys)?)?;
            self.model.variables[index].wraps = entry.optional("wraps", Item::positive)?;
            if self.model.variables[index].stream.is_some() {
                let cause = format!("`{}` is already a stream", entry.key);
                return Err(Mistake::new(entry.key_span(), cause, "give its options under [streams]"));
            }
            self.options(index, entry)?;
        }
        Ok(())
    }

    pub(super) fn options(&mut self, index: usize, entry: Item) -> Checked<()> {
        let variable = &mut self.model.variables[index];
        variable.unit = entry.optional("unit", Item::text)?.map(str::to_owned).or(variable.unit.take());
        variable.description = entry.optional("description", Item::line)?.map(Into::into);
        variable.guess = entry.optional("guess", Item::number)?.or(variable.guess);
        if let Some(lag) = entry.optional("lag", |item| item.count(limits::TICKS_BACK as usize))? {
            variable.lag = lag as u32;
        }
        if entry.get("initial").or(entry.get("initial_sigma")).is_some() {
            let value = entry.require("initial", "0, the value expected at the first tick")?.number()?;
            let sigma = entry.require("initial_sigma", "1, for how far off `initial` may be")?.positive()?;
            variable.initial = Some(Prior { value, sigma });
        }
        (variable.min, variable.max) = (
            entry.optional("min", Item::number)?.or(variable.min),
            entry.optional("max", Item::number)?.or(variable.max),
        );
        if variable.min.zip(variable.max).is_some_and(|(min, max)| min > max) {
            return Err(
                entry.mistake(format!("the `min` of `{}` is above its `max`", entry.key), "swap them")
            );
        }
        self.drift(index, entry)
    }
}
