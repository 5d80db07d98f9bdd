//! The combinations of carried slots that a tick fixes, and so hands on to the next.
//!
//! ```text
//! K x = what is known          its error = a sum of the tick's noises
//! ```

use super::Failure;
use super::dense::NEGLIGIBLE;
use super::fit::{Accumulator, Elimination, Entry, Errors, Sums, System};
use super::lists::Lists;
use super::relations::relations_among;
use std::sync::Arc;

#[derive(Default)]
pub struct Known {
    pub combinations: Arc<Lists<(u32, f64)>>,
    /// Whether they are simply all the carried slots, in order.
    pub is_whole: bool,
    pub errors: Sums,
    /// How many of the last combinations hold exactly.
    pub exact: usize,
}

impl Known {
    /// Of the `handed` ones among a tick's `slots`. `columns` is the number of its unknowns and noises.
    pub fn new(
        slots: usize,
        handed: &[u32],
        errors: &Errors,
        unobservable: &[u32],
        columns: usize,
    ) -> Result<Self, Failure> {
        if handed.is_empty() {
            return Ok(Self { is_whole: unobservable.is_empty(), ..Self::default() });
        }
        // Tag each slot with a column of its own, and eliminate what is unbounded.
        let mut system = System { unknowns: slots, sigmas: vec![0.0; handed.len()], ..System::default() };
        for (tag, &slot) in handed.iter().enumerate() {
            let itself = [Entry::new(slot as usize, 1.0)];
            let unbounded = if unobservable.binary_search(&slot).is_ok() {
                &itself
            } else {
                errors.of(slot as usize).unbounded
            };
            system.rows.push(unbounded.iter().copied().chain([Entry::new(slots + tag, 1.0)]));
        }
        let (mut combinations, mut sums) = (Lists::default(), Sums::default());
        let mut sum = Accumulator::new(columns);
        for row in Elimination::new(&system)?.check_rows.iter() {
            let largest = row.iter().map(|entry| entry.value.abs()).fold(0.0, f64::max);
            let terms =
                row.iter().map(|entry| (handed[entry.column as usize - slots], entry.value / largest));
            let terms = terms.filter(|&(_, weight)| weight.abs() > NEGLIGIBLE);
            for (slot, weight) in terms.clone() {
                sum.add(weight, errors.of(slot as usize).noise);
            }
            combinations.push(terms);
            sums.push(sum.take().map(|entry| (entry.column - slots as u32, entry.value)));
        }
        let is_whole = unobservable.is_empty()
            && handed.iter().all(|&slot| errors.of(slot as usize).unbounded.is_empty());
        Ok(Self { combinations: Arc::new(combinations), is_whole, errors: sums, exact: 0 })
    }

    /// Where `exact_rows` tie known slots together, as balances tie flows, hands on the ties in the place of the slots
    /// that they fix. The covariance that is left is smaller, and is not singular.
    pub fn with_ties<'a>(
        self,
        slots: usize,
        exact_rows: impl Iterator<Item = &'a [Entry]>,
    ) -> Result<Self, Failure> {
        let mut is_known_alone = vec![false; slots];
        for combination in self.combinations.iter() {
            if let [(slot, _)] = *combination {
                is_known_alone[slot as usize] = true;
            }
        }
        let ties = relations_among(exact_rows, &is_known_alone)?;
        if ties.dependent.is_empty() {
            return Ok(self);
        }
        let mut is_dependent = vec![false; slots];
        for &slot in &ties.dependent {
            is_dependent[slot as usize] = true;
        }
        let (mut combinations, mut errors) = (Lists::default(), Sums::default());
        for (combination, error) in self.combinations.iter().zip(self.errors.iter()) {
            if !matches!(*combination, [(slot, _)] if is_dependent[slot as usize]) {
                combinations.push(combination.iter().copied());
                errors.push(error.iter().copied());
            }
        }
        for tie in ties.rows.iter() {
            combinations.push(tie.iter().copied());
            errors.push([]);
        }
        Ok(Self {
            combinations: Arc::new(combinations),
            is_whole: false,
            errors,
            exact: ties.dependent.len(),
        })
    }
}
