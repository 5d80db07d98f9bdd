//! The multifrontal factorisation L D Lᵀ of the checks' covariance S = M V Mᵀ, and solves with it.
//!
//! ```text
//! front = own noises' M V Mᵀ + children's remainders = L D Lᵀ + remainder
//! ```

use super::fronts::Front;
use super::plan::Plan;
use crate::estimate::real::{Real, inner, subtract, subtract_all};
use multiversion::multiversion;

pub struct Factor<T: Real> {
    /// Each front's columns of L, whole and one after another.
    pub panels: Vec<T>,
    /// D⁻¹, with a zero for a check that repeats others.
    pub inverse_pivots: Vec<T>,
    /// The diagonal of S, which each pivot is what is left of.
    pub diagonal: Vec<f64>,
}

/// Gives up where the precision cannot tell a small pivot from none.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn factorise<T: Real>(plan: &Plan, sigmas: &[f64]) -> Option<Factor<T>> {
    let (fronts, count) = (&plan.fronts, plan.check_at.len());
    let mut factor = Factor {
        panels: Vec::with_capacity(fronts.storage),
        inverse_pivots: Vec::with_capacity(count),
        diagonal: vec![0.0; count],
    };
    for (column, sigma) in plan.columns.iter().zip(sigmas) {
        for &(row, value) in column {
            factor.diagonal[row as usize] += sigma * sigma * value * value;
        }
    }
    let mut room = vec![T::ZERO; fronts.tallest * fronts.tallest];
    let (mut remainders, mut pivots, mut whole) = (Vec::<T>::new(), Vec::<T>::new(), Vec::new());

    for (number, &Front { first, width, .. }) in fronts.fronts.iter().enumerate() {
        let height = fronts.height(number);
        let front = &mut room[..height * height];
        front.fill(T::ZERO);
        for (noise, column) in plan.columns_in(number) {
            let variance = sigmas[noise] * sigmas[noise];
            // A long column, such as one of the prior's, is quicker to add whole.
            let is_long = column.len() >= 16.max(height / 4);
            if is_long {
                whole.clear();
                whole.resize(height, T::ZERO);
                for &(place, value) in column {
                    whole[place as usize] = T::of(value);
                }
            }
            for (index, &(place, value)) in column.iter().enumerate() {
                let (weight, place) = (T::of(variance) * T::of(value), place as usize);
                let target = &mut front[place * height..][..height];
                if is_long {
                    subtract(&mut target[place..], T::ZERO - weight, &whole[place..]);
                    continue;
                }
                for &(other, value) in &column[index..] {
                    target[other as usize] = target[other as usize] + weight * T::of(value);
                }
            }
        }
        for &child in fronts.children[number].iter().rev() {
            let places = &fronts.places_in_parent[child as usize];
            let start = remainders.len() - places.len() * (places.len() + 1) / 2;
            let mut remainder = &remainders[start..];
            for (index, &place) in places.iter().enumerate() {
                let target = &mut front[place as usize * height..][..height];
                for (&other, &value) in places[index..].iter().zip(remainder) {
                    target[other as usize] = target[other as usize] + value;
                }
                remainder = &remainder[places.len() - index..];
            }
            remainders.truncate(start);
        }

        pivots.clear();
        for index in 0..height {
            let (done, rest) = front.split_at_mut(index * height);
            let column = &mut rest[index..height];
            subtract_all(column, index.min(width), |k| {
                let source = &done[k * height + index..(k + 1) * height];
                (source[0] * pivots[k], source)
            });
            if index >= width {
                remainders.extend_from_slice(column);
                continue;
            }
            let (pivot, inverse) = (column[0], column[0].inverse_pivot(factor.diagonal[first + index])?);
            for cell in column {
                *cell = *cell * inverse;
            }
            pivots.push(pivot);
            factor.inverse_pivots.push(inverse);
        }
        factor.panels.extend_from_slice(&front[..width * height]);
    }
    Some(factor)
}

impl<T: Real> Factor<T> {
    pub fn rank(&self) -> usize {
        self.inverse_pivots.iter().filter(|inverse| inverse.rounded() != 0.0).count()
    }

    /// Column `index` of a front, in the front's own later columns and in its rows below.
    #[inline(always)]
    pub fn column(&self, front: &Front, below: usize, index: usize) -> (&[T], &[T]) {
        let height = front.width + below;
        self.panels[front.offset + index * height..][index + 1..height].split_at(front.width - index - 1)
    }

    /// Replaces `x` with L⁻¹ x, and returns xᵀ S⁻¹ x.
    pub fn forward(&self, plan: &Plan, x: &mut [T]) -> T {
        let mut form = T::ZERO;
        for (front, below) in plan.fronts.fronts.iter().zip(plan.fronts.below.iter()) {
            for index in 0..front.width {
                let (at, value) = (front.first + index, x[front.first + index]);
                if value.rounded() == 0.0 {
                    continue;
                }
                let (near, far) = self.column(front, below.len(), index);
                subtract(&mut x[at + 1..], value, near);
                for (&row, &entry) in below.iter().zip(far) {
                    x[row as usize] = x[row as usize] - value * entry;
                }
                form = form + value * self.inverse_pivots[at] * value;
            }
        }
        form
    }

    /// Replaces `x` with S⁻¹ x, and returns xᵀ S⁻¹ x.
    pub fn solve(&self, plan: &Plan, x: &mut [T]) -> T {
        let form = self.forward(plan, x);
        for (front, below) in plan.fronts.fronts.iter().zip(plan.fronts.below.iter()).rev() {
            for index in (0..front.width).rev() {
                let (at, (near, far)) = (front.first + index, self.column(front, below.len(), index));
                let later =
                    below.iter().zip(far).fold(T::ZERO, |sum, (&row, &entry)| sum + entry * x[row as usize]);
                x[at] = x[at] * self.inverse_pivots[at] - inner(near, &x[at + 1..]) - later;
            }
        }
        form
    }
}

/// Solves for `count` right-hand sides at once. `x` holds a row of them for each check.
#[multiversion(targets("x86_64+avx2+fma"))]
pub fn solve_many<T: Real>(factor: &Factor<T>, plan: &Plan, x: &mut [T], count: usize) {
    let fronts = plan.fronts.fronts.iter().zip(plan.fronts.below.iter());
    for (front, below) in fronts.clone() {
        let height = front.width + below.len();
        for place in 1..height {
            let row =
                if place < front.width { front.first + place } else { below[place - front.width] as usize };
            let (earlier, rest) = x.split_at_mut(row * count);
            subtract_all(&mut rest[..count], place.min(front.width), |k| {
                (factor.panels[front.offset + k * height + place], &earlier[(front.first + k) * count..])
            });
        }
    }
    for (front, below) in fronts.rev() {
        for index in (0..front.width).rev() {
            let (at, (near, far)) = (front.first + index, factor.column(front, below.len(), index));
            let (row, later) = x[at * count..].split_at_mut(count);
            for cell in &mut *row {
                *cell = *cell * factor.inverse_pivots[at];
            }
            subtract_all(row, near.len(), |k| (near[k], &later[k * count..]));
            subtract_all(row, far.len(), |k| (far[k], &later[(below[k] as usize - at - 1) * count..]));
        }
    }
}
