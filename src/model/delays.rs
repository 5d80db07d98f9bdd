//! Delays that follow the flow, as in a pipe or on a conveyor.
//!
//! The fluid that leaves now went in d = n + φ ticks ago, where the flows q since then have passed the line's volume:
//!
//! ```text
//! q(k) + … + q(k−n+1) + φ q(k−n) = volume / period          outlet(k) = (1 − φ) inlet(k−n) + φ inlet(k−n−1)
//! ```
//!
//! The flows only place that moment. The row has no slope in them, so it is linear, and never moves a flow.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::line::Line;
use super::nonlinear::NonlinearPart;
use super::parse::Scope;
use super::toml_tree::Item;
use super::{Form, Origin, SECOND, Term, limits, units};
use std::sync::Arc;

impl Builder<'_> {
    pub fn delays(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("delays")? {
            entry.with_keys(&["of", "flow", "volume", "per", "longest", "sigma", "when"])?;
            let named = |key: &str, example: &str| {
                let item = entry.require(key, example)?;
                self.declared(item.text()?, item.span())
            };
            let outlet = self.declared(entry.key, entry.key_span())?;
            let (inlet, flow) =
                (named("of", "\"c_in\", the variable at the inlet")?, named("flow", "\"q\"")?);
            if outlet == inlet || flow == inlet || flow == outlet {
                let cause = format!("the delay of `{}` names one variable twice", entry.key);
                return Err(Mistake::new(
                    entry.key_span(),
                    cause,
                    "the outlet, `of` and `flow` must all differ",
                ));
            }
            let item = entry.require("volume", "300, what the line holds")?;
            let volume = match item.text() {
                Ok(_) => self.parsed(item, Scope::expression)?.as_number().filter(|&volume| volume > 0.0),
                Err(_) => Some(item.positive()?),
            };
            let volume = volume.ok_or_else(|| {
                item.mistake("`volume` is not a positive number", "use numbers and constants alone")
            })?;
            let of_unit =
                self.model.variables[flow].unit.as_deref().and_then(units::amount).map(|(_, per)| per);
            let per = entry.optional("per", Item::time_unit)?.or(of_unit).unwrap_or(SECOND);
            let (period, item) = (
                self.model.timing.period,
                entry.require("longest", "\"90min\", the delay at the least flow")?,
            );
            let longest = item.time_unit()?.unsigned_abs().div_ceil(period.unsigned_abs());
            if longest > limits::TICKS_BACK.into() {
                let cause = format!("`longest` is over {} ticks", limits::TICKS_BACK);
                return Err(item.mistake(cause, "shorten it, or use a longer period"));
            }

            let earlier = |variable: usize, count: u64| {
                (0..count as u32).map(move |back| Term::new(variable, back, 0.0))
            };
            let mut terms = vec![Term::new(outlet, 0, 1.0)];
            terms.extend(earlier(inlet, longest + 1).chain(earlier(flow, longest)));
            terms.sort_by_key(|term| (term.variable, term.back));
            let first = |variable: usize| terms.partition_point(|term| (term.variable as usize) < variable);
            let line = Line {
                outlet: first(outlet),
                inlet: first(inlet),
                flows: first(flow)..first(flow) + longest as usize,
                volume: volume * per as f64 / period as f64,
            };
            let form = Form { terms, constant: 0.0, nonlinear: Some(Arc::new(NonlinearPart::of_line(line))) };
            let noise = self.own_noise(entry.optional("sigma", Item::positive)?);
            self.add_equation(entry.key, Origin::Delay, form, noise, entry);
        }
        Ok(())
    }
}
