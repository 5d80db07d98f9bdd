//! What earlier ticks tell about the carried slots, apart from the values themselves.

use super::fit::{Accumulator, Elimination, Entry, Errors, Fit, Sums, System, inner, subtract};
use super::lists::Lists;
use super::{Failure, Layout};
use multiversion::multiversion;

/// Two spreads this close are the same, and the Riccati recursion has converged.
const SAME: f64 = 1e-12;
/// A sigma that shrinks by this factor within one step is rounding dust around zero.
const DUST: f64 = 1e-12;
/// Below this a sigma's square would leave the normal range of numbers.
const NEGLIGIBLE: f64 = 1e-100;

/// Some combinations of the carried slots are known, with covariance L Lᵀ. Of any other nothing
/// is known: there is no large number standing in for an infinite variance.
#[derive(Debug, Default)]
pub struct Spread {
    /// The known combinations, over the slots of the tick that they come from.
    pub known: Lists<(u32, f64)>,
    /// The rows of L, which is lower triangular.
    pub root: Lists<(u32, f64)>,
    pub sigmas: Vec<f64>,
}

/// The combinations of carried slots that a tick fixes, and their errors as sums of its noises.
pub struct Known {
    combinations: Lists<(u32, f64)>,
    errors: Sums,
}

impl Known {
    pub fn new(layout: &Layout, errors: &Errors, columns: usize) -> Result<Self, Failure> {
        let mut known = Self { combinations: Lists::default(), errors: Sums::default() };
        if layout.carried.is_empty() {
            return Ok(known);
        }
        // Tag each slot with a column of its own, and eliminate what is unbounded.
        let slots = layout.slots;
        let mut system =
            System { unknowns: slots, sigmas: vec![0.0; layout.carried.len()], ..System::default() };
        for (tag, &slot) in layout.carried.iter().enumerate() {
            system
                .rows
                .push(errors.of(slot as usize).0.iter().copied().chain([Entry::new(slots + tag, 1.0)]));
        }
        let mut sum = Accumulator::new(columns);
        for row in Elimination::new(&system)?.check_rows.iter() {
            let largest = row.iter().map(|entry| entry.value.abs()).fold(0.0, f64::max);
            let terms = row
                .iter()
                .map(|entry| (layout.carried[entry.column as usize - slots], entry.value / largest));
            let terms = terms.filter(|term| term.1.abs() > NEGLIGIBLE);
            terms.clone().for_each(|(slot, weight)| sum.add(weight, errors.of(slot as usize).1));
            known.combinations.push(terms);
            known.errors.push(sum.take().map(|entry| (entry.column - slots as u32, entry.value)));
        }
        Ok(known)
    }
}

impl Spread {
    /// The Riccati update, in square-root form.
    pub fn after(fit: &Fit, known: &Known) -> Result<Self, Failure> {
        let count = known.errors.len();
        let mut spread = Self { known: known.combinations.clone(), ..Self::default() };
        if count == 0 {
            return Ok(spread);
        }
        let floors: Vec<f64> =
            known.errors.iter().map(|sum| NEGLIGIBLE.max(DUST * fit.sigma_before(sum))).collect();
        let lower = orthogonalise(&fit.root(&known.errors)?, &floors);
        for row in lower.chunks_exact(count) {
            let sigma = inner(row, row).sqrt();
            if !sigma.is_finite() {
                return Err(Failure::OutOfRange);
            }
            spread.sigmas.push(sigma);
            spread.root.push((0u32..).zip(row.iter().copied()).filter(|entry| entry.1.abs() > 1e-18 * sigma));
        }
        Ok(spread)
    }

    pub fn is_close(&self, other: &Self) -> bool {
        let alike = |a: f64, b: f64| (a - b).abs() <= SAME * a.abs();
        let same_terms = |(a, b): (&(u32, f64), &(u32, f64))| a.0 == b.0 && alike(a.1, b.1);
        self.sigmas.len() == other.sigmas.len()
            && self.sigmas.iter().zip(&other.sigmas).all(|(&a, &b)| alike(a, b))
            && self
                .known
                .iter()
                .zip(other.known.iter())
                .all(|(a, b)| a.len() == b.len() && a.iter().zip(b).all(same_terms))
            && self.root.iter().zip(other.root.iter()).zip(&self.sigmas).all(|((a, b), sigma)| {
                let mut difference = vec![0.0; self.sigmas.len()];
                a.iter().for_each(|&(column, value)| difference[column as usize] = value);
                b.iter().for_each(|&(column, value)| difference[column as usize] -= value);
                difference.iter().all(|gap| gap.abs() <= SAME * sigma)
            })
    }
}

/// The lower triangular L with L Lᵀ = Tᵀ T, by modified Gram–Schmidt. A column of T that is shorter
/// than its floor is zero.
#[multiversion(targets("x86_64+avx2+fma"))]
fn orthogonalise(root: &[f64], floors: &[f64]) -> Vec<f64> {
    let (count, length) = (floors.len(), root.len() / floors.len());
    let (mut lower, mut basis) = (vec![0.0; count * count], Vec::<(usize, Vec<f64>)>::new());
    for (index, row) in lower.chunks_exact_mut(count).enumerate() {
        let mut vector: Vec<f64> = (0..length).map(|noise| root[noise * count + index]).collect();
        let whole = inner(&vector, &vector).sqrt();
        if whole <= floors[index] {
            continue;
        }
        for (column, direction) in &basis {
            row[*column] = inner(direction, &vector);
            if row[*column] != 0.0 {
                subtract(&mut vector, row[*column], direction);
            }
        }
        let rest = inner(&vector, &vector).sqrt();
        if rest > DUST * whole || !whole.is_finite() {
            row[index] = rest;
            vector.iter_mut().for_each(|cell| *cell /= rest);
            basis.push((index, vector));
        }
    }
    lower
}
