//! Variances after the fit, from those entries of S⁻¹ that lie within the fronts.
//!
//! ```text
//! var(score of noise j) = mⱼᵀ S⁻¹ mⱼ        var(gᵀe) = gᵀ V g − (M V g)ᵀ S⁻¹ (M V g)
//! ```

use super::factor::Factor;
use super::fronts::Front;
use super::plan::Plan;
use super::refine::{QuadraticForm, Refiner};
use crate::estimate::real::{Real, inner, subtract_all};
use multiversion::multiversion;

/// Two losses together leave seven digits.
const COMPOUNDED: f64 = 1e9;

pub struct Variances {
    /// The variance of each noise's score: the diagonal of Mᵀ S⁻¹ M.
    pub scores: Vec<f64>,
    pub targets: Vec<f64>,
}

/// The quadratic forms of S⁻¹ that the fronts give at first sight.
struct QuadraticForms<T: Real> {
    of_noises: Vec<QuadraticForm<T>>,
    of_targets: Vec<QuadraticForm<T>>,
    /// The entries of S⁻¹, laid out as the factor's panels are.
    inverse: Vec<T>,
}

/// A target whose variance the precision cannot resolve is NaN. For a score it gives up, unless it is the
/// widest, and the sensor then counts as unchecked.
pub fn variances<T: Real>(factor: &Factor<T>, plan: &Plan, sigmas: &[f64]) -> Option<Variances> {
    let QuadraticForms { of_noises, of_targets, inverse } = forms(factor, plan, sigmas);
    let solved_alone = |target: usize| {
        let mut dense = vec![T::ZERO; plan.check_at.len()];
        for (row, value) in link::<T>(plan, sigmas, target) {
            dense[row as usize] = dense[row as usize] + value;
        }
        let value = factor.forward(plan, &mut dense);
        QuadraticForm { value, size: value.rounded() }
    };
    let mut refiner = Refiner { factor, plan, inverse: &inverse, rest: Vec::new() };
    // Half, as the first value is rough.
    let budget = |value: T| value.rounded() / T::TRUSTED / 2.0;
    let is_trusted = |value: T, size: f64| value.rounded() >= T::TRUSTED * size;
    let (mut scores, mut targets) =
        (Vec::with_capacity(sigmas.len()), Vec::with_capacity(plan.targets.len()));
    for (noise, &first_try) in of_noises.iter().enumerate() {
        let mut form = first_try;
        if !(form.value.rounded() + form.size).is_finite() {
            return None;
        } else if !is_trusted(form.value, form.size) && !T::IS_WIDEST {
            form = refiner.form(
                plan.columns[noise].iter().map(|&(row, value)| (row, T::of(value))),
                budget(form.value),
            );
        }
        scores.push(if is_trusted(form.value, form.size) {
            form.value.rounded()
        } else {
            T::IS_WIDEST.then_some(0.0)?
        });
    }
    let mut worst = 0.0f64;
    for (number, target) in plan.targets.iter().enumerate() {
        let covariance =
            |&(noise, weight): &(u32, f64)| T::of(sigmas[noise as usize].powi(2)) * T::of(weight);
        let before = target.iter().fold(T::ZERO, |sum, term| sum + covariance(term) * T::of(term.1));
        let mut learnt = match target {
            [term] => {
                let (form, covariance) = (of_noises[term.0 as usize], covariance(term));
                QuadraticForm {
                    value: covariance * form.value * covariance,
                    size: covariance.rounded() * form.size * covariance.rounded(),
                }
            }
            _ if Plan::is_clique(&plan.reach[number]) => of_targets[number],
            _ => solved_alone(number),
        };
        let is_settled =
            |learnt: QuadraticForm<T>| is_trusted(before - learnt.value, before.rounded() + learnt.size);
        if !((before - learnt.value).rounded() + learnt.size).is_finite() {
            return None;
        } else if !is_settled(learnt) && Plan::is_clique(&plan.reach[number]) {
            learnt =
                refiner.form(link(plan, sigmas, number), budget(before - learnt.value) - before.rounded());
        } else if is_settled(learnt) && before.rounded() > 0.0 {
            worst = worst.max(before.rounded() / (before - learnt.value).rounded());
        }
        targets.push(if is_settled(learnt) { (before - learnt.value).rounded() } else { f64::NAN });
    }
    // What a spot's pivot has lost reaches the targets that were not refined, times their own loss.
    let losses =
        factor.diagonal.iter().zip(&factor.inverse_pivots).map(|(whole, inverse)| whole * inverse.rounded());
    (T::IS_WIDEST || refiner.rest.is_empty() || worst * losses.fold(0.0, f64::max) < COMPOUNDED)
        .then_some(Variances { scores, targets })
}

/// The terms of M V g, the covariance of a target g with the checks, by position.
#[inline(always)]
fn link<'a, T: Real>(
    plan: &'a Plan,
    sigmas: &'a [f64],
    target: usize,
) -> impl Iterator<Item = (u32, T)> + 'a {
    plan.targets[target].iter().flat_map(|&(noise, weight)| {
        let covariance = T::of(sigmas[noise as usize] * sigmas[noise as usize]) * T::of(weight);
        plan.columns[noise as usize].iter().map(move |&(row, value)| (row, covariance * T::of(value)))
    })
}

/// Walks from the last front to the first, handing each child its corner of the inverse.
#[multiversion(targets("x86_64+avx2+fma"))]
fn forms<T: Real>(factor: &Factor<T>, plan: &Plan, sigmas: &[f64]) -> QuadraticForms<T> {
    let (fronts, count) = (&plan.fronts, plan.check_at.len());
    let nothing = QuadraticForm { value: T::ZERO, size: 0.0 };
    let (mut of_noises, mut of_targets) =
        (vec![nothing; plan.columns.len()], vec![nothing; plan.targets.len()]);
    let (mut places, mut sums, mut kept) =
        (vec![0u32; count], vec![T::ZERO; count], vec![T::ZERO; fronts.storage]);
    let mut room = vec![T::ZERO; fronts.tallest * fronts.tallest];
    let (mut corners, mut vector) = (Vec::<T>::new(), Vec::<(u32, T)>::new());

    for (number, &Front { first, width, offset }) in fronts.fronts.iter().enumerate().rev() {
        let height = fronts.height(number);
        let (inverse, below) = (&mut room[..height * height], height - width);
        let start = corners.len() - below * below;
        for index in 0..below {
            let column = &mut inverse[(width + index) * height..][width..height];
            column.copy_from_slice(&corners[start + index * below..][..below]);
        }
        corners.truncate(start);
        for index in (0..width).rev() {
            let lower = &factor.panels[offset + index * height..][index + 1..height];
            let (whole_column, later) = inverse[index * height..].split_at_mut(height);
            let (top, column) = whole_column.split_at_mut(index + 1);
            column.fill(T::ZERO);
            subtract_all(column, lower.len(), |k| (lower[k], &later[k * height + index + 1..]));
            top[index] = factor.inverse_pivots[first + index] - inner(lower, column);
            for (k, &value) in column.iter().enumerate() {
                later[k * height + index] = value;
            }
        }

        kept[offset..][..width * height].copy_from_slice(&inverse[..width * height]);
        for (noise, column) in plan.columns_in(number) {
            of_noises[noise] = quadratic(inverse, height, column, T::of);
        }
        if !plan.targets_in[number].is_empty() {
            fronts.locate(number, &mut places);
        }
        for &target in &plan.targets_in[number] {
            for (row, value) in link::<T>(plan, sigmas, target as usize) {
                sums[row as usize] = sums[row as usize] + value;
            }
            let rows = plan.reach[target as usize].iter().map(|&row| row as usize);
            vector.clear();
            vector.extend(rows.map(|row| (places[row], std::mem::replace(&mut sums[row], T::ZERO))));
            of_targets[target as usize] = quadratic(inverse, height, &vector, |value| value);
        }
        for &child in &fronts.children[number] {
            let places = &fronts.places_in_parent[child as usize];
            let start = corners.len();
            corners.resize(start + places.len() * places.len(), T::ZERO);
            for (index, &place) in places.iter().enumerate() {
                let column = &inverse[place as usize * height..][..height];
                for (cell, &other) in corners[start + index * places.len()..].iter_mut().zip(places) {
                    *cell = column[other as usize];
                }
            }
        }
    }
    QuadraticForms { of_noises, of_targets, inverse: kept }
}

/// The diagonal terms bound the others, so they alone measure the size.
#[inline(always)]
fn quadratic<T: Real, V: Copy>(
    inverse: &[T],
    height: usize,
    vector: &[(u32, V)],
    as_real: impl Fn(V) -> T,
) -> QuadraticForm<T> {
    let mut form = QuadraticForm { value: T::ZERO, size: 0.0 };
    for (index, &(place, weight)) in vector.iter().enumerate() {
        let (place, weight) = (place as usize, as_real(weight));
        let column = &inverse[place * height..][..height];
        let mut cross = T::ZERO;
        for &(other, value) in &vector[..index] {
            cross = cross + column[other as usize] * as_real(value);
        }
        let diagonal = column[place] * weight;
        form.value = form.value + (diagonal + cross + cross) * weight;
        form.size += (diagonal * weight).rounded();
    }
    form
}
