//! How a variable moves from tick to tick.
//!
//! ```text
//! x(k) = x(k−1) + period · rate(k−1) + noise        rate(k) = rate(k−1) + noise / the trend's memory
//! ```

use super::builder::Builder;
use super::error::Checked;
use super::schedule::DAY;
use super::toml_tree::Item;
use super::{Form, Nanos, Origin, Term, VariableId};

/// A rate is about the mean over this time, unless the file gives another.
const TREND_MEMORY: Nanos = 10 * DAY;

/// A variable that keeps moving, and the variable of its rate per day.
#[derive(Debug, Clone, Copy)]
pub struct Trend {
    pub variable: VariableId,
    pub rate: VariableId,
}

/// The name of the variable that is a trend's rate.
pub(super) fn rate_name(variable: &str) -> String {
    format!("rate of {variable}")
}

impl Builder<'_> {
    pub(super) fn drift(&mut self, variable: usize, entry: Item) -> Checked<()> {
        let Some(item) = entry.get("drift") else {
            return match entry.get("trend").or(entry.get("reset_when")) {
                Some(item) => Err(item.mistake(
                    format!("`{}` needs a `drift`", item.key),
                    "add drift = { sigma = 0.002, per = \"1d\" }",
                )),
                None => Ok(()),
            };
        };
        let noise = self.own_noise(self.drift_sigma(item)?);
        let form = Form::new(vec![Term::new(variable, 0, 1.0), Term::new(variable, 1, -1.0)], 0.0);
        self.add_equation(entry.key, Origin::Drift, form, noise, item);
        Ok(())
    }

    /// In one tick. A drift of zero is a constant of unknown value, and has none.
    fn drift_sigma(&self, drift: Item) -> Checked<Option<f64>> {
        let (mut sigma, mut ticks) = (drift, 1.0);
        if drift.is_table() {
            sigma = drift.with_keys(&["sigma", "per"])?.require("sigma", "0.002")?;
            ticks = drift.require("per", "\"1d\"")?.time_unit()? as f64 / self.model.timing.period as f64;
        }
        Ok(if sigma.number()? == 0.0 { None } else { Some(sigma.positive()? / ticks.sqrt()) })
    }

    /// After all other variables but the signals.
    pub fn trends(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("streams")?.chain(root.section("variables")?) {
            let (Some(item), Some(drift)) = (entry.get("trend"), entry.get("drift")) else { continue };
            let memory = match item.flag() {
                Ok(false) => continue,
                Ok(true) => TREND_MEMORY,
                Err(_) => item.duration()?.max(self.model.timing.period),
            };
            let name = rate_name(entry.key);
            if self.scope.variables.contains_key(&name) {
                return Err(
                    item.mistake(format!("`{name}` is the name of two things"), "rename that variable")
                );
            }
            let (variable, rate) = (self.scope.variables[entry.key], self.declare(&name, item.span(), item)?);
            (self.model.variables[rate].guess, self.model.variables[rate].lag) =
                (Some(0.0), self.model.variables[variable].lag);
            let step = Term::new(rate, 1, -(self.model.timing.period as f64 / DAY as f64));
            for equation in &mut self.model.equations {
                if equation.origin == Origin::Drift && equation.name == entry.key {
                    equation.form.terms.push(step);
                }
            }
            let noise =
                self.own_noise(self.drift_sigma(drift)?.map(|sigma| sigma * DAY as f64 / memory as f64));
            let form = Form::new(vec![Term::new(rate, 0, 1.0), Term::new(rate, 1, -1.0)], 0.0);
            self.add_equation(&name, Origin::Drift, form, noise, item);
            self.model.trends.push(Trend { variable: VariableId(variable), rate: VariableId(rate) });
        }
        Ok(())
    }
}
