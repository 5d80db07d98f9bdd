//! The values nearest to some targets that satisfy a set of equations.

use crate::estimate::Failure;
use crate::estimate::fit::{Elimination, Entry, Fit, Plan, Solution, Sums, System};
use std::sync::Arc;

/// An equation's noise is drawn beforehand. It gives way by this share of its sigma, and so only
/// where equations would otherwise contradict each other.
const GIVE: f64 = 1e-4;

/// An equation's terms in the variables that are to be found, and its noises.
pub type Row<'a> = (Vec<(u32, f64)>, &'a [(u32, f64)]);

pub struct Pull {
    fit: Fit,
    variables: usize,
}

impl Pull {
    /// A variable with a larger `slack` strays further from its target.
    pub fn new(slack: &[f64], noises: usize, rows: &[Row]) -> Result<Self, Failure> {
        let variables = slack.len();
        let mut system = System { unknowns: variables, sigmas: slack.to_vec(), ..System::default() };
        system.sigmas.resize(variables + noises, GIVE);
        (0..variables).for_each(|v| system.rows.push([Entry::new(v, 1.0), Entry::new(variables + v, 1.0)]));
        for (terms, noise) in rows {
            let terms = terms.iter().map(|&(variable, value)| Entry::new(variable as usize, value));
            let noise =
                noise.iter().map(|&(noise, weight)| Entry::new(2 * variables + noise as usize, weight));
            let mut row: Vec<Entry> = terms.chain(noise).filter(|entry| entry.value != 0.0).collect();
            row.sort_unstable_by_key(|entry| entry.column);
            system.rows.push(row);
        }
        let plan = Plan::new(&system, Elimination::new(&system)?, Sums::default(), None)?;
        Ok(Self { fit: Fit::new(Arc::new(plan), system.sigmas)?, variables })
    }

    /// `sides` is what each row's terms must add up to.
    pub fn solve(&self, targets: &[f64], sides: impl Iterator<Item = f64>) -> Vec<f64> {
        let (mut sides, mut solution) =
            (targets.iter().copied().chain(sides).collect::<Vec<_>>(), Solution::default());
        self.fit.solve(&mut sides, &mut solution);
        solution.columns.truncate(self.variables);
        solution.columns
    }
}
