//! What the streams carry: a variable for each stream and component, and a balance for each node.
//!
//! ```text
//! Σ in flow · c − Σ out flow · c + adds = der(holds · c)
//! ```

use super::builder::Builder;
use super::equations::Node;
use super::error::{Checked, Mistake};
use super::expr::{Binary, Expr};
use super::parse::Scope;
use super::sums::ComponentBalance;
use super::toml_tree::Item;
use super::{Load, Origin};

fn variable(index: usize) -> Expr {
    Expr::Variable { index: index as u32, back: 0 }
}

impl Builder<'_> {
    /// Declares `feed_Cu` and the like, before their options are read.
    pub fn components(&mut self, root: Item) -> Checked<()> {
        let all: Vec<Item> = root.section("components")?.collect();
        let names: Vec<(&str, usize)> = all.iter().map(|component| component.key).zip(0..).collect();
        for (stream, entry) in root.section("streams")?.enumerate() {
            let carried = entry.optional("carries", |list| {
                list.list()?.map(|item| item.one_of(&names)).collect::<Checked<Vec<_>>>()
            })?;
            for (component, item) in all
                .iter()
                .enumerate()
                .filter(|(component, _)| carried.as_ref().is_none_or(|list| list.contains(component)))
            {
                let name = format!("{}_{}", entry.key, item.key);
                if self.scope.variables.contains_key(&name) {
                    return Err(Mistake::new(
                        entry.key_span(),
                        format!("`{name}` is the name of two things"),
                        "rename the stream or the component",
                    ));
                }
                let share =
                    self.declare(&name, entry.key_span(), item.with_keys(&["unit", "guess", "min", "max"])?)?;
                self.options(share, *item)?;
                self.model.loads.push(Load { stream, share, component });
            }
        }
        Ok(())
    }

    pub(super) fn component_balances(&mut self, root: Item, nodes: &[Node]) -> Checked<()> {
        let names: Vec<&str> = root.section("components")?.map(|component| component.key).collect();
        let shares: foldhash::HashMap<_, _> =
            self.model.loads.iter().map(|load| ((load.stream, load.component), load.share)).collect();
        for node in nodes {
            let table = |key: &str| {
                node.entry.and_then(|entry| entry.get(key)).map(|table| table.with_keys(&names)).transpose()
            };
            let (adds, sigmas) = (table("adds")?, table("sigmas")?);
            let splits =
                node.entry.map_or(Ok(None), |entry| entry.optional("splits", Item::flag))?.unwrap_or(false);
            for (component, name) in names.iter().enumerate() {
                let share = |&(weight, stream): &(f64, usize)| {
                    Some(Carrier { weight, stream, share: *shares.get(&(stream, component))? })
                };
                let flows: Vec<Carrier> = node.streams.iter().filter_map(share).collect();
                let outlets: Vec<usize> =
                    flows.iter().filter(|flow| flow.weight < 0.0).map(|flow| flow.share).collect();
                let (added, sigma) = (
                    adds.and_then(|all| all.get(name)),
                    sigmas.map_or(Ok(None), |all| all.optional(name, Item::positive))?,
                );
                // What passes straight through keeps its composition, even at rest.
                let is_plain = splits
                    && flows.len() == node.streams.len()
                    && flows.len() == outlets.len() + 1
                    && added.is_none()
                    && node.holds.is_none()
                    && sigma.is_none();
                let first = if is_plain {
                    flows.iter().find(|flow| flow.weight > 0.0).map(|flow| flow.share)
                } else {
                    outlets.first().copied()
                };
                for (first, &outlet) in outlets.iter().filter_map(|outlet| {
                    Some((first.filter(|first| first != outlet && (splits || node.holds.is_some()))?, outlet))
                }) {
                    let form = Expr::Sum(vec![(1.0, variable(outlet)), (-1.0, variable(first))]).form();
                    let name = format!("{} at {}", self.model.variables[outlet].name, node.name);
                    self.add_equation(&name, Origin::Component, form, Vec::new(), node.place);
                    self.relations.equal_shares.push([first, outlet]);
                }
                if !is_plain && !flows.is_empty() && added.is_none() && node.holds.is_none() {
                    let loads = flows.iter().map(|flow| (flow.weight, flow.share)).collect();
                    self.relations.balances.push(ComponentBalance { loads, sigma: sigma.unwrap_or(0.0) });
                }
                if is_plain || flows.is_empty() {
                    continue;
                }
                let mut parts: Vec<(f64, Expr)> = flows
                    .iter()
                    .map(|flow| {
                        (
                            flow.weight,
                            Expr::binary(Binary::Multiply, variable(flow.stream), variable(flow.share)),
                        )
                    })
                    .collect();
                if let Some(item) = added {
                    parts.push((
                        1.0,
                        item.number().map(Expr::Number).or_else(|_| self.parsed(item, Scope::expression))?,
                    ));
                }
                if let Some((holds, rate)) = &node.holds {
                    let Some(inside) = first else {
                        return Err(node.place.mistake(
                            format!(
                                "no outlet of `{}` carries `{name}`, so what it holds of that is unknown",
                                node.name
                            ),
                            "add it to an outlet's `carries`",
                        ));
                    };
                    self.model.variables[inside].is_level = true;
                    parts.push((
                        -1.0,
                        Expr::binary(Binary::Multiply, holds.clone(), variable(inside)).change(*rate),
                    ));
                }
                let (form, noise) = (self.form(&Expr::Sum(parts), node.place)?, self.own_noise(sigma));
                self.add_equation(
                    &format!("{name} at {}", node.name),
                    Origin::Component,
                    form,
                    noise,
                    node.place,
                );
            }
        }
        Ok(())
    }
}

/// A stream that takes a component into a node or, if its weight is negative, out of it.
struct Carrier {
    weight: f64,
    /// The variables for its flow, and for the component's share of that.
    stream: usize,
    share: usize,
}
