//! Node balances and equations given as text.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::expr::Expr;
use super::parse::Scope;
use super::sums::Balance;
use super::toml_tree::Item;
use super::{Origin, SECOND, units};
use foldhash::HashMap;

pub(super) struct Node<'a> {
    pub name: String,
    pub entry: Option<Item<'a>>,
    /// Where a message about it points: its entry, or else its first stream.
    pub place: Item<'a>,
    /// Each with the factor to the first one's unit, which is negative for an outlet.
    pub streams: Vec<(f64, usize)>,
    /// Its inventory, and the factor from that's change in a tick to a flow.
    pub holds: Option<(Expr, f64)>,
}

impl Builder<'_> {
    /// One equation per node: in − out = der(holds) × per.
    pub fn balances(&mut self, root: Item) -> Checked<()> {
        let node = |name: &String| Node {
            name: name.clone(),
            entry: None,
            place: root,
            streams: Vec::new(),
            holds: None,
        };
        let mut nodes: Vec<Node> = self.model.nodes.iter().map(node).collect();
        let mut mixed = Vec::new();
        for (number, (entry, variable)) in root.section("streams")?.zip(&self.model.variables).enumerate() {
            let ends = variable.stream.iter().flat_map(|stream| [(stream.to, 1.0), (stream.from, -1.0)]);
            for (node, sign) in ends.filter_map(|(end, sign)| Some((end?, sign))) {
                let node = &mut nodes[node];
                let first =
                    node.streams.iter().find_map(|&(_, stream)| self.model.variables[stream].unit.as_ref());
                let mut factor = 1.0;
                if let Some((unit, first)) = variable.unit.as_ref().zip(first) {
                    match units::conversion(unit, first) {
                        Some(conversion) => factor = conversion.factor,
                        None => mixed.push([format!("node `{}`", node.name), first.clone(), unit.clone()]),
                    }
                }
                node.place = if node.streams.is_empty() { entry } else { node.place };
                node.streams.push((sign * factor, number));
            }
        }
        mixed.dedup();
        for [place, first, other] in mixed {
            self.warn_of_units(&place, &first, &other);
        }
        let index: HashMap<String, usize> = self.model.nodes.iter().cloned().zip(0..).collect();
        for entry in root.section("nodes")? {
            let Some(&number) = index.get(entry.key) else {
                let (known, remedy) =
                    (self.model.nodes.iter().map(String::as_str), "name it in a stream's `from` or `to`");
                return Err(Mistake::unknown(entry.key_span(), "node", entry.key, known, remedy));
            };
            self.model.listed_nodes.push(number);
            let node = &mut nodes[number];
            node.place =
                entry.with_keys(&["holds", "per", "sigma", "splits", "adds", "sigmas", "leaks", "was"])?;
            (node.entry, node.holds) = (Some(entry), self.inventory(entry)?);
            let unit = self.model.variables[node.streams[0].1]
                .unit
                .as_deref()
                .filter(|unit| units::amount(unit).is_some_and(|(_, per)| per != SECOND));
            if let Some(unit) = unit
                && node.holds.is_some()
                && entry.get("per").is_none()
            {
                self.model.warnings.push(format!(
                    "node `{}` has flows in {unit} and no `per`, so they are taken to be per second",
                    node.name
                ));
            }
        }
        for node in &nodes {
            let flows = node
                .streams
                .iter()
                .map(|&(weight, stream)| (weight, Expr::Variable { index: stream as u32, back: 0 }));
            let stored = node.holds.clone().map(|(holds, rate)| (-1.0, holds.change(rate)));
            let sigma = node.entry.map_or(Ok(None), |entry| entry.optional("sigma", Item::positive))?;
            let (form, noise) =
                (self.form(&Expr::Sum(flows.chain(stored).collect()), node.place)?, self.own_noise(sigma));
            let leaks = node.entry.map_or(Ok(None), |entry| entry.optional("leaks", Item::flag))?;
            self.balances.push(Balance {
                equation: self.model.equations.len(),
                streams: node.streams.clone(),
                holds: node.holds.clone().map(|(holds, rate)| Expr::Sum(vec![(rate, holds)]).form()),
            });
            self.add_equation(&node.name, Origin::Balance, form, noise, node.place).leaks =
                leaks == Some(true);
        }
        self.component_balances(root, &nodes)
    }

    fn inventory(&mut self, node: Item) -> Checked<Option<(Expr, f64)>> {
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
            per => Ok(Some((holds, per as f64 / self.model.timing.period as f64))),
        }
    }

    pub fn equations(&mut self, root: Item) -> Checked<()> {
        for entry in root.section("equations")? {
            let (text, sigma, may_fail) = if entry.is_table() {
                let keys = ["text", "sigma", "when", "may_fail"];
                let text = entry.with_keys(&keys)?.require("text", "\"left = right\"")?;
                (text, entry.optional("sigma", Item::positive)?, entry.optional("may_fail", failure_text)?)
            } else {
                (entry, None, None)
            };
            let expr = self.parsed(text, Scope::equation)?;
            let form = self.form(&expr, entry)?;
            self.note_differences(&expr);
            self.check_sum(&format!("equation `{}`", entry.key), &form);
            if form.terms.is_empty() {
                let cause =
                    format!("equation `{}` has no variable left once its sides are subtracted", entry.key);
                return Err(text.mistake(cause, "correct the names in it, or remove it"));
            }
            let noise = self.own_noise(sigma);
            let equation =
                self.add_equation(Item::name(entry.key, entry.key_span())?, Origin::Text, form, noise, entry);
            (equation.text, equation.may_fail) = (Some(text.text()?.into()), may_fail);
        }
        Ok(())
    }
}

/// The words of a `may_fail`, which go into an alarm's sentence.
fn failure_text(item: Item) -> Checked<String> {
    let remedy = "say in one line what may be wrong, such as \"the valve may be stuck\"";
    match item.text().map(|text| text.trim().trim_end_matches('.')) {
        Ok(text) if !text.is_empty() && !text.contains(char::is_control) => Ok(text.into()),
        _ => Err(item.mistake("`may_fail` needs the words for its alarm", remedy)),
    }
}
