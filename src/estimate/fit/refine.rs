//! A quadratic form of S⁻¹ once more, where its entries have cancelled.
//!
//! ```text
//! mᵀ S⁻¹ m = Σ yₖ² / dₖ + restᵀ S⁻¹ rest
//! ```
//!
//! The y are the first steps of L⁻¹ m, and `rest` is what they leave of m. The sum takes no difference. The
//! steps go up through the fronts only until the rest is too small for its own cancellation to matter.

use super::factor::Factor;
use super::plan::Plan;
use crate::estimate::real::Real;

/// A quadratic form of S⁻¹, and the sum of its terms' sizes, which its rounding error follows.
#[derive(Clone, Copy)]
pub struct QuadraticForm<T: Real> {
    pub value: T,
    pub size: f64,
}

pub struct Refiner<'a, T: Real> {
    pub factor: &'a Factor<T>,
    pub plan: &'a Plan,
    /// The entries of S⁻¹, laid out as the factor's panels are.
    pub inverse: &'a [T],
    /// By position, what is left of m and the largest number that went into that. It is all zeros between uses.
    pub rest: Vec<(T, f64)>,
}

impl<T: Real> Refiner<'_, T> {
    /// The positions of `vector` lie within one front. It stops once the form's size is within `budget`.
    pub fn form(&mut self, vector: impl Iterator<Item = (u32, T)>, budget: f64) -> QuadraticForm<T> {
        let (fronts, factor, mut next) = (&self.plan.fronts, self.factor, u32::MAX);
        self.rest.resize(self.plan.check_at.len(), (T::ZERO, 0.0));
        for (row, value) in vector {
            let cell = &mut self.rest[row as usize];
            (*cell, next) = ((cell.0 + value, cell.1.max(value.rounded().abs())), next.min(row));
        }
        let mut form = QuadraticForm { value: T::ZERO, size: 0.0 };
        while let Some(&number) = fronts.owner.get(next as usize) {
            let (front, below) = (&fronts.fronts[number as usize], &fronts.below[number as usize]);
            for at in next as usize..front.first + front.width {
                let (value, peak) = std::mem::replace(&mut self.rest[at], (T::ZERO, 0.0));
                let (size, weight) = (value.rounded().abs(), factor.inverse_pivots[at].rounded());
                // A pivot, and so its column, has lost digits too.
                let peak = peak.max(size * factor.diagonal[at] * weight);
                form = QuadraticForm {
                    value: form.value + value * factor.inverse_pivots[at] * value,
                    size: form.size + size * peak * weight,
                };
                let (near, far) = factor.column(front, below.len(), at - front.first);
                for (row, &entry) in
                    (at + 1..).zip(near).chain(below.iter().map(|&row| row as usize).zip(far))
                {
                    let cell = &mut self.rest[row];
                    *cell = (cell.0 - value * entry, cell.1.max(peak * entry.rounded().abs()));
                }
            }
            let size = |&row: &u32| {
                let (value, peak) = self.rest[row as usize];
                value.rounded().abs() * peak * self.entry(row, row).rounded()
            };
            let size = form.size + below.iter().map(size).sum::<f64>();
            if size <= budget {
                return QuadraticForm { value: form.value + self.take_rest(below), size };
            }
            next = below.first().copied().unwrap_or(u32::MAX);
        }
        form
    }

    fn take_rest(&mut self, rows: &[u32]) -> T {
        let mut sum = T::ZERO;
        for (index, &row) in rows.iter().enumerate() {
            let weight = std::mem::replace(&mut self.rest[row as usize], (T::ZERO, 0.0)).0;
            let cross = rows[index + 1..]
                .iter()
                .fold(T::ZERO, |sum, &later| sum + self.entry(row, later) * self.rest[later as usize].0);
            sum = sum + weight * (self.entry(row, row) * weight + cross + cross);
        }
        sum
    }

    /// `later` is not before `row`, and both are below one front.
    fn entry(&self, row: u32, later: u32) -> T {
        let (fronts, number) = (&self.plan.fronts, self.plan.fronts.owner[row as usize] as usize);
        let (front, below) = (&fronts.fronts[number], &fronts.below[number]);
        let place =
            (later as usize - front.first).min(front.width) + below.partition_point(|&other| other < later);
        self.inverse[front.offset + (row as usize - front.first) * (front.width + below.len()) + place]
    }
}
