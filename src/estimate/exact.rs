//! Equations that repeat others, and equations that contradict others.
//!
//! ```text
//! Σ λᵢ (left side of i) = 0   makes a repeat if Σ λᵢ (constant of i) = 0, and else a contradiction
//! ```

use super::Failure;
use super::fit::{Elimination, Entry, System};
use crate::model::{Equation, Model};
use std::collections::BTreeMap;

/// The search for contradictions unrolls the equations over at most this many terms.
const UNROLLED_TERMS: usize = 2_000_000;

/// Marks exact equations that follow from others of the same reach, such as the last balance of a
/// closed loop. A fit would find them too, but only in its slow precision. `column` numbers a
/// variable at some ticks back.
pub fn repeats(
    model: &Model,
    columns: usize,
    column: impl Fn(u32, u32) -> usize,
) -> Result<Vec<bool>, Failure> {
    let mut by_reach = BTreeMap::<u32, Vec<usize>>::new();
    for (number, equation) in model
        .equations
        .iter()
        .enumerate()
        .filter(|(_, e)| e.noise.is_empty() && e.form.nonlinear.is_none() && e.when.is_none())
    {
        by_reach.entry(equation.form.reach()).or_default().push(number);
    }
    let mut repeats = vec![false; model.equations.len()];
    for group in by_reach.values() {
        let mut system = System { unknowns: columns, ..System::default() };
        for &number in group {
            let terms = model.equations[number].form.terms.iter();
            system
                .rows
                .push(terms.map(|term| Entry::new(column(term.variable, term.back), term.coefficient)));
        }
        for &row in &Elimination::new(&system)?.checks {
            repeats[group[row as usize]] = true;
        }
    }
    Ok(repeats)
}

/// A set of equations that no values satisfy, at once or over a few ticks, in the file's order.
pub fn contradiction(model: &Model) -> Result<Option<Vec<&Equation>>, Failure> {
    if model.equations.iter().all(|equation| equation.form.constant == 0.0) {
        return Ok(None);
    }
    let reach = model.equations.iter().map(|equation| equation.form.reach() as usize).max().unwrap_or(0);
    let terms: usize = model.equations.iter().map(|e| 1 + e.form.terms.len() + e.noise.len()).sum();
    let ticks = if reach == 0 { 1 } else { (2 * reach + 2).min(UNROLLED_TERMS / terms).max(1) };

    // Noises count as unknowns here: they take up whatever an equation misses by.
    let mut columns = foldhash::HashMap::<(usize, isize), usize>::default();
    let mut rows = Vec::new();
    for tick in 0..ticks as isize {
        for equation in &model.equations {
            let terms = equation.form.terms.iter();
            let terms =
                terms.map(|term| ((term.variable as usize, tick - term.back as isize), term.coefficient));
            let noises = equation
                .noise
                .iter()
                .map(|&(e, weight)| ((model.variables.len() + e as usize, tick), weight));
            let entries = terms.chain(noises).filter(|term| term.1 != 0.0).map(|(key, value)| {
                let next = columns.len();
                Entry::new(*columns.entry(key).or_insert(next), value)
            });
            let mut row: Vec<Entry> = entries.collect();
            row.sort_unstable_by_key(|entry| entry.column);
            // Nonlinear and conditional equations are left to the ticks, which name one that cannot hold.
            rows.push(if equation.form.nonlinear.is_none() && equation.when.is_none() {
                (row, equation.form.constant)
            } else {
                (Vec::new(), 0.0)
            });
        }
    }
    let mut system = System { unknowns: columns.len(), sigmas: vec![0.0], ..System::default() };
    for (row, constant) in rows {
        system
            .rows
            .push(row.into_iter().chain((constant != 0.0).then(|| Entry::new(columns.len(), constant))));
    }
    let elimination = Elimination::new(&system)?;
    let Some(check) = elimination.check_rows.iter().position(|row| !row.is_empty()) else { return Ok(None) };
    let weights = elimination.ancestry(elimination.checks[check] as usize, system.rows.len());
    let is_involved =
        |number: usize| weights.iter().skip(number).step_by(model.equations.len()).any(|&w| w != 0.0);
    let numbers = (0..model.equations.len()).filter(|&number| is_involved(number));
    let mut involved: Vec<&Equation> = numbers.map(|number| &model.equations[number]).collect();
    involved.sort_by_key(|equation| equation.span.start);
    Ok(Some(involved))
}
