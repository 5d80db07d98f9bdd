//! Node balances and equations given as text.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::expr::Expr;
use super::parse::Scope;
use super::toml_tree::Item;
use super::{Origin, SECOND};
use foldhash::HashMap;

impl Builder<'_> {
    /// One equation per node: in − out = der(holds) × per.
    pub fn balances(&mut self, root: Item) -> Checked<()> {
        let nodes = self.model.nodes.clone();
        let index: HashMap<&str, usize> = nodes.iter().map(String::as_str).zip(0..).collect();
        let mut parts = vec![Vec::new(); nodes.len()];
        // Where a message about each balance points: its [nodes] entry, or else its first stream.
        let mut places = vec![None; nodes.len()];
        for ((entry, variable), index) in root.section("streams")?.zip(&self.model.variables).zip(0..) {
            let Some(stream) = variable.stream else { continue };
            for (end, sign) in [(stream.to, 1.0), (stream.from, -1.0)] {
                if let Some(node) = end {
                    parts[node].push((sign, Expr::Variable { index, back: 0 }));
                    places[node].get_or_insert(entry);
                }
            }
        }
        let mut slack = vec![None; nodes.len()];
        for entry in root.section("nodes")? {
            let Some(&node) = index.get(entry.key) else {
                let (known, remedy) =
                    (nodes.iter().map(String::as_str), "name it in a stream's `from` or `to`");
                return Err(Mistake::unknown(entry.key_span(), "node", entry.key, known, remedy));
            };
            places[node] = Some(entry.with_keys(&["holds", "per", "sigma"])?);
            slack[node] = entry.optional("sigma", Item::positive)?;
            parts[node].extend(self.accumulation(entry)?.map(|change| (-1.0, change)));
        }
        for (node, parts) in parts.into_iter().enumerate() {
            let place = places[node].unwrap_or(root);
            let (form, noise) = (self.form(&Expr::Sum(parts), place)?, self.own_noise(slack[node]));
            self.add_equation(&nodes[node], Origin::Balance, form, noise, place);
        }
        Ok(())
    }

    /// What a node stores in one tick, in flow units.
    fn accumulation(&mut self, node: Item) -> Checked<Option<Expr>> {
        let Some(per) = node.get("per").or(node.get("holds")) else { return Ok(None) };
        let holds = node.require("holds", "\"area * level\", the node's inventory")?;
        let holds = self.parsed(holds, Scope::expression)?;
        holds.walk(&mut |part| {
            if let Expr::Variable { index, .. } = part {
                self.model.variables[*index as usize].is_level = true;
            }
        });
        match node.optional("per", Item::duration)?.unwrap_or(SECOND) {
            0 => Err(per.mistake("`per` is zero", "give the flows' time unit: \"1h\" for m3/h")),
            per => Ok(Some(holds.change(per as f64 / self.model.timing.period as f64))),
        }
    }

    pub fn equations(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("equations")? {
            let (text, sigma) = if entry.is_table() {
                let text = entry.with_keys(&["text", "sigma"])?.require("text", "\"left = right\"")?;
                (text, entry.optional("sigma", Item::positive)?)
            } else {
                (entry, None)
            };
            let form = self.form(&self.parsed(text, Scope::equation)?, entry)?;
            if form.terms.is_empty() {
                let cause =
                    format!("equation `{}` has no variable left once its sides are subtracted", entry.key);
                return Err(text.mistake(cause, "correct the names in it, or remove it"));
            }
            let noise = self.own_noise(sigma);
            self.add_equation(Item::name(entry.key, entry.key_span())?, Origin::Text, form, noise, entry);
        }
        Ok(())
    }
}
