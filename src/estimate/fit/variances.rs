//! Variances after the fit, from those entries of S⁻¹ that lie within the fronts.

use super::factor::Factor;
use super::fronts::Front;
use super::plan::Plan;
use super::real::{Real, inner, subtract_all};
use multiversion::multiversion;

pub struct Variances {
    /// The variance of each noise's score: the diagonal of Mᵀ S⁻¹ M.
    pub scores: Vec<f64>,
    pub targets: Vec<f64>,
}

/// A quadratic form of S⁻¹, and the sum of its terms' sizes, which its rounding error follows.
#[derive(Clone, Copy)]
struct Form<T> {
    value: T,
    size: f64,
}

/// Gives up where a result is a difference that the precision cannot resolve.
pub fn variances<T: Real>(factor: &Factor<T>, plan: &Plan, sigmas: &[f64]) -> Option<Variances> {
    let (of_noises, mut of_targets) = forms(factor, plan, sigmas);
    for (target, _) in plan.reach.iter().enumerate().filter(|(_, checks)| !Plan::is_clique(checks)) {
        let mut link = vec![T::ZERO; plan.check_at.len()];
        add_link(plan, sigmas, target, &mut link);
        let value = factor.forward(plan, &mut link);
        of_targets[target] = Form { value, size: value.rounded() };
    }
    // Where even the widest precision fails, a sensor counts as unchecked and a target is NaN.
    let settle = |value: T, size: f64, unresolved: f64| match value.rounded() {
        value if !(value + size).is_finite() => None,
        value if value >= T::TRUSTED * size => Some(value),
        _ => T::IS_WIDEST.then_some(unresolved),
    };
    let mut result = Variances {
        scores: Vec::with_capacity(of_noises.len()),
        targets: Vec::with_capacity(of_targets.len()),
    };
    for form in &of_noises {
        result.scores.push(settle(form.value, form.size, 0.0)?);
    }
    for (target, &form) in plan.targets.iter().zip(&of_targets) {
        let spread = |&(noise, weight): &(u32, f64)| T::of(sigmas[noise as usize].powi(2)) * T::of(weight);
        let before = target.iter().fold(T::ZERO, |sum, term| sum + spread(term) * T::of(term.1));
        let learnt = match target {
            [term] => {
                let (form, spread) = (of_noises[term.0 as usize], spread(term));
                Form {
                    value: spread * form.value * spread,
                    size: spread.rounded() * form.size * spread.rounded(),
                }
            }
            _ => form,
        };
        let size = before.rounded() + learnt.size;
        result.targets.push(settle(before - learnt.value, size, f64::NAN)?);
    }
    Some(result)
}

/// Adds M V g, the covariance of a target g with the checks.
#[inline(always)]
fn add_link<T: Real>(plan: &Plan, sigmas: &[f64], target: usize, link: &mut [T]) {
    for &(noise, weight) in &plan.targets[target] {
        let spread = T::of(sigmas[noise as usize].powi(2)) * T::of(weight);
        for &(row, value) in &plan.columns[noise as usize] {
            link[row as usize] = link[row as usize] + spread * T::of(value);
        }
    }
}

/// Walks from the last front to the first, handing each child its corner of the inverse.
#[multiversion(targets("x86_64+avx2+fma"))]
fn forms<T: Real>(factor: &Factor<T>, plan: &Plan, sigmas: &[f64]) -> (Vec<Form<T>>, Vec<Form<T>>) {
    let (fronts, count) = (&plan.fronts, plan.check_at.len());
    let nothing = Form { value: T::ZERO, size: 0.0 };
    let (mut of_noises, mut of_targets) =
        (vec![nothing; plan.columns.len()], vec![nothing; plan.targets.len()]);
    let (mut places, mut link) = (vec![0u32; count], vec![T::ZERO; count]);
    let mut room = vec![T::ZERO; fronts.tallest * fronts.tallest];
    let (mut corners, mut vector) = (Vec::<T>::new(), Vec::<(usize, T)>::new());

    for (number, &Front { first, width, offset }) in fronts.fronts.iter().enumerate().rev() {
        let height = fronts.locate(number, &mut places);
        let (inverse, below) = (&mut room[..height * height], height - width);
        let start = corners.len() - below * below;
        for index in 0..below {
            let column = &mut inverse[(width + index) * height..][width..height];
            column.copy_from_slice(&corners[start + index * below..][..below]);
        }
        corners.truncate(start);
        for index in (0..width).rev() {
            let lower = &factor.panels[offset + index * height..][index + 1..height];
            let (own, later) = inverse[index * height..].split_at_mut(height);
            let (top, column) = own.split_at_mut(index + 1);
            column.fill(T::ZERO);
            subtract_all(column, lower.len(), |k| (lower[k], &later[k * height + index + 1..]));
            top[index] = factor.inverse_pivots[first + index] - inner(lower, column);
            for (k, &value) in column.iter().enumerate() {
                later[k * height + index] = value;
            }
        }

        for &noise in &plan.columns_in[number] {
            let column = plan.columns[noise as usize].iter();
            vector.clear();
            vector.extend(column.map(|&(row, value)| (places[row as usize] as usize, T::of(value))));
            of_noises[noise as usize] = quadratic(inverse, height, &vector);
        }
        for &target in &plan.targets_in[number] {
            add_link(plan, sigmas, target as usize, &mut link);
            let rows = plan.reach[target as usize].iter().map(|&row| row as usize);
            vector.clear();
            vector.extend(rows.map(|row| (places[row] as usize, std::mem::replace(&mut link[row], T::ZERO))));
            of_targets[target as usize] = quadratic(inverse, height, &vector);
        }
        for &child in &fronts.children[number] {
            let rows = &fronts.below[child as usize];
            for &row in rows {
                let column = &inverse[places[row as usize] as usize * height..][..height];
                corners.extend(rows.iter().map(|&other| column[places[other as usize] as usize]));
            }
        }
    }
    (of_noises, of_targets)
}

/// The diagonal terms bound the others, so they alone measure the size.
#[inline(always)]
fn quadratic<T: Real>(inverse: &[T], height: usize, vector: &[(usize, T)]) -> Form<T> {
    let mut form = Form { value: T::ZERO, size: 0.0 };
    for (index, &(place, weight)) in vector.iter().enumerate() {
        let column = &inverse[place * height..][..height];
        let cross = vector[..index].iter().fold(T::ZERO, |sum, &(other, value)| sum + column[other] * value);
        let own = column[place] * weight;
        form.value = form.value + (own + cross + cross) * weight;
        form.size += (own * weight).rounded();
    }
    form
}
