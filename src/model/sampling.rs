//! The keys of a sensor whose readings are samples: they come late, or are means over a span.

use super::builder::Builder;
use super::error::Checked;
use super::toml_tree::Item;
use super::{Nanos, Sensor};

pub const KEYS: [&str; 2] = ["arrives_within", "composite"];

#[derive(Debug, Clone, Copy)]
pub struct Sampling {
    /// How long after its own time a reading may come.
    pub wait: Nanos,
    /// Of a composite: the span that ends at its time, and the variable that weighs it.
    pub over: Option<Nanos>,
    pub weighted_by: Option<usize>,
}

impl Builder<'_> {
    pub(super) fn sampling(&self, root: Item, entry: Item, sensor: &Sensor) -> Checked<Option<Sampling>> {
        let Some(item) = KEYS.iter().find_map(|key| entry.get(key)) else { return Ok(None) };
        if let Some(other) = ["hold", "combine", "totaliser", "when"].iter().find_map(|key| entry.get(key)) {
            return Err(other.mistake(format!("a sample takes no `{}`", other.key), "remove it"));
        }
        let is_lagged =
            sensor.form.terms.iter().any(|term| self.model.variables[term.variable as usize].lag > 0);
        if sensor.form.reach() > 0 || is_lagged {
            let cause = "a sample cannot measure earlier ticks, or a variable that has a `lag`";
            return Err(item.mistake(cause, "give it the time at which it was taken"));
        }
        let period = self.model.timing.period;
        let wait = entry.optional("arrives_within", Item::duration)?.unwrap_or(0).max(period);
        let Some(composite) = entry.get("composite") else {
            return Ok(Some(Sampling { wait, over: None, weighted_by: None }));
        };
        let over = composite.with_keys(&["over", "weighted_by"])?.require("over", "\"8h\"")?;
        if over.duration()? < period {
            return Err(over.mistake("this span is shorter than a tick", "remove `composite`"));
        } else if sensor.direct().is_none() || sensor.form.nonlinear.is_some() {
            return Err(
                composite.mistake("a composite must measure one variable", "name it alone in `measures`")
            );
        } else if root.get("totals").is_none() {
            return Err(composite
                .mistake("a composite is used in a period's totals", "add [totals] with every = \"8h\""));
        }
        let weighted_by = composite.optional("weighted_by", |item| self.variable_named(item))?;
        Ok(Some(Sampling { wait, over: Some(over.duration()?), weighted_by }))
    }
}
