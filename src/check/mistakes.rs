//! Things that a plant file allows, but that are seldom meant.

use crate::model::{Kpi, Model, Origin, Sum, units};

const CLOSE_TO_ONE: f64 = 0.95;

pub fn likely(model: &Model) -> Vec<String> {
    let mut warnings = model.warnings.clone();
    let mut flows = vec![[0, 0]; model.nodes.len()];
    for stream in model.variables.iter().filter_map(|variable| variable.stream) {
        if let Some(node) = stream.to {
            flows[node][0] += 1;
        }
        if let Some(node) = stream.from {
            flows[node][1] += 1;
        }
    }
    // Flows may run against their streams' directions, and a node that the file lists is no slip of spelling.
    for &node in &model.listed_nodes {
        flows[node] = [1, 1];
    }
    for (balance, [ins, outs]) in
        model.equations.iter().filter(|equation| equation.origin == Origin::Balance).zip(flows)
    {
        if (ins == 0 || outs == 0) && balance.form.reach() == 0 {
            let (name, kind) = (&balance.name, if outs == 0 { "inflows" } else { "outflows" });
            warnings.push(format!(
                "node `{name}` has only {kind}, which must then add up to zero; check its spelling, or leave it out if it is the outside"
            ));
        }
    }
    let mut rows = vec![0; model.variables.len()];
    for term in model.equations.iter().flat_map(|equation| &equation.form.terms) {
        rows[term.variable as usize] += 2;
    }
    let sensors = model
        .sensors
        .iter()
        .flat_map(|sensor| sensor.form.terms.iter().map(|term| (term, sensor.form.terms.len())));
    for (term, terms) in sensors {
        rows[term.variable as usize] += terms;
    }
    for (variable, _) in model.variables.iter().zip(rows).filter(|(_, rows)| *rows < 2) {
        warnings.push(format!("variable `{}` is in no equation, so nothing checks it", variable.name));
    }
    for group in &model.correlated {
        let (correlations, tag) =
            (&group.factor * group.factor.transpose(), |k: usize| &model.sensors[group.members[k]].tag);
        for (i, j) in (0..group.members.len()).flat_map(|j| (0..j).map(move |i| (i, j))) {
            if correlations[(i, j)].abs() >= CLOSE_TO_ONE - 1e-9 {
                warnings.push(format!(
                    "`{}` and `{}` have a correlation of {:.3}, so the slightest disagreement will look like a fault",
                    tag(i),
                    tag(j),
                    correlations[(i, j)]
                ));
            }
        }
    }
    if let Some(totals) = &model.totals {
        warnings.extend(totals.kpis.iter().filter_map(|kpi| mixed_units(model, &totals.sums, kpi)));
    }
    warnings
}

/// A KPI converts no units, so two totals of one kind in different units are likely to be a slip.
fn mixed_units(model: &Model, sums: &[Sum], kpi: &Kpi) -> Option<String> {
    let named = || kpi.form.terms.iter().map(|term| &sums[term.variable as usize]);
    let are_mixed = |(one, other): &(&Sum, &Sum)| {
        let conversion =
            one.unit.as_ref().zip(other.unit.as_ref()).and_then(|(one, other)| units::conversion(one, other));
        one.factors.len() == other.factors.len()
            && conversion.is_some_and(|conversion| !conversion.changes_nothing())
    };
    let (one, other) = named().flat_map(|one| named().map(move |other| (one, other))).find(are_mixed)?;
    let described = |sum: &Sum| {
        let of_rate = model.variables[sum.factors[0].variable].unit.as_deref().unwrap_or_default();
        format!("`{}` in {} (from {of_rate})", sum.name, sum.unit.as_deref().unwrap_or_default())
    };
    Some(format!(
        "KPI `{}` takes {} and {}, and converts no units; make sure that it has the factor between them",
        kpi.name,
        described(one),
        described(other)
    ))
}
