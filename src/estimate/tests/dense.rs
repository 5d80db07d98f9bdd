//! The definition of both estimators, solved plainly: every tick's rows in one dense system.

use crate::estimate::real::inner;
use crate::model::{Form, Model};
use nalgebra::{DMatrix, DVector};

/// The readings that a tick uses, after any delay.
pub struct Tick {
    pub readings: Vec<f64>,
    pub sigmas: Vec<f64>,
}

/// The last tick's results, and the test over all ticks.
pub struct Plain {
    pub values: Vec<f64>,
    pub sigmas: Vec<f64>,
    pub normalized: Vec<f64>,
    pub chi2: f64,
    pub dof: usize,
    /// The values and the sigmas of each tick, from all of them.
    pub every_tick: Vec<[Vec<f64>; 2]>,
}

/// `Σ terms + Σ noises = side`, with unit noises.
#[derive(Default)]
struct Row {
    terms: Vec<(usize, f64)>,
    noises: Vec<(usize, f64)>,
    side: f64,
}

pub fn least_squares(model: &Model, ticks: &[Tick], has_priors: bool) -> Plain {
    let (variables, last) = (model.variables.len(), ticks.len() - 1);
    let (mut rows, mut noises, mut last_rows) = (Vec::new(), 0, vec![None; model.sensors.len()]);
    let row = |form: &Form, tick: Option<usize>| {
        let column = |back: u32, variable: u32| {
            Some(tick?.checked_sub(back as usize)? * variables + variable as usize)
        };
        let terms = form.terms.iter().map(|term| Some((column(term.back, term.variable)?, term.coefficient)));
        Some(Row { terms: terms.collect::<Option<_>>()?, side: -form.constant, ..Row::default() })
    };
    for (number, variable) in model.variables.iter().enumerate() {
        if has_priors && let Some(prior) = variable.initial {
            rows.push(Row {
                terms: vec![(number, 1.0)],
                noises: vec![(noises, prior.sigma)],
                side: prior.value,
            });
            noises += 1;
        }
    }
    for (now, tick) in ticks.iter().enumerate() {
        for equation in &model.equations {
            let shifted =
                equation.noise.iter().map(|&(noise, weight)| (noises + noise as usize, weight)).collect();
            rows.extend(row(&equation.form, Some(now)).map(|row| Row { noises: shifted, ..row }));
        }
        noises += model.noises;
        for (number, sensor) in
            model.sensors.iter().enumerate().filter(|(number, _)| tick.sigmas[*number].is_finite())
        {
            let Some(row) = row(&sensor.form, now.checked_sub(sensor.delay as usize)) else { continue };
            let group =
                model.correlated.iter().find_map(|g| Some((g, g.members.iter().position(|&s| s == number)?)));
            let shares: Vec<(usize, f64)> = match group {
                Some((group, place)) => {
                    group.members.iter().copied().zip(group.factor.row(place).iter().copied()).collect()
                }
                None => vec![(number, 1.0)],
            };
            let errors = shares
                .into_iter()
                .map(|(noise, share)| (noises + noise, share * tick.sigmas[number]))
                .collect();
            last_rows[number] = (now == last).then_some(rows.len());
            rows.push(Row { noises: errors, side: row.side + tick.readings[number], ..row });
        }
        noises += model.sensors.len();
    }
    rows.push(Row::default());

    let dense = |columns: usize, entries: fn(&Row) -> &[(usize, f64)]| {
        let mut matrix = DMatrix::zeros(rows.len(), columns);
        for (i, row) in rows.iter().enumerate() {
            for &(j, value) in entries(row) {
                matrix[(i, j)] += value;
            }
        }
        matrix
    };
    let (a, n) = (dense(variables * ticks.len(), |row| &row.terms), dense(noises, |row| &row.noises));
    let sides = DVector::from_fn(rows.len(), |i, _| rows[i].side);
    // P removes what the unknowns can explain; the smallest noises explain the rest.
    let (a_inverse, _) = pseudo_inverse(&a);
    let p = DMatrix::<f64>::identity(rows.len(), rows.len()) - &a * &a_inverse;
    let (pn_inverse, dof) = pseudo_inverse(&(&p * &n));
    let to_noises = &pn_inverse * &p;
    let fitted = &to_noises * &sides;
    let values = &a_inverse * (&sides - &n * &fitted);
    let errors = &a_inverse * (&n - &n * &to_noises * &n);
    let seen = &a_inverse * &a;

    let of_tick = |now: usize| {
        let column = |variable: usize| {
            let column = now.checked_sub(model.variables[variable].lag as usize)? * variables + variable;
            (seen[(column, column)] > 1.0 - 1e-11).then_some(column)
        };
        let all = |figure: &dyn Fn(usize) -> f64| {
            (0..variables).map(|variable| column(variable).map_or(f64::NAN, figure)).collect()
        };
        [all(&|j| values[j]), all(&|j| errors.row(j).norm())]
    };
    let [last_values, last_sigmas] = of_tick(last);
    let normalized = |row: &Option<usize>| {
        let signature = to_noises.column((*row)?);
        (signature.norm() > 1e-9).then(|| signature.dot(&fitted) / signature.norm())
    };
    Plain {
        values: last_values,
        sigmas: last_sigmas,
        every_tick: (0..ticks.len()).map(of_tick).collect(),
        normalized: last_rows.iter().map(|row| normalized(row).unwrap_or(f64::NAN)).collect(),
        chi2: fitted.norm_squared(),
        dof,
    }
}

/// With the rank.
fn pseudo_inverse(matrix: &DMatrix<f64>) -> (DMatrix<f64>, usize) {
    // One-sided Jacobi rotations, which keep their accuracy where many singular values are zero.
    let (mut u, mut v) = (matrix.clone(), DMatrix::<f64>::identity(matrix.ncols(), matrix.ncols()));
    let mut has_turned = true;
    while std::mem::take(&mut has_turned) {
        for (j, k) in (0..u.ncols()).flat_map(|k| (0..k).map(move |j| (j, k))) {
            let (a, b) = (u.column(j), u.column(k));
            let (aa, bb, ab) = (
                inner(a.as_slice(), a.as_slice()),
                inner(b.as_slice(), b.as_slice()),
                inner(a.as_slice(), b.as_slice()),
            );
            if ab.abs() > 1e-14 * (aa * bb).sqrt() && aa.min(bb) > 1e-28 {
                let (sine, cosine) = (0.5 * (2.0 * ab / (bb - aa)).atan()).sin_cos();
                for side in [&mut u, &mut v] {
                    let rows = side.nrows();
                    let (left, right) = side.as_mut_slice().split_at_mut(k * rows);
                    for (x, y) in left[j * rows..][..rows].iter_mut().zip(right) {
                        (*x, *y) = (cosine * *x - sine * *y, sine * *x + cosine * *y);
                    }
                }
                has_turned = true;
            }
        }
    }
    let mut rank = 0;
    for mut column in u.column_iter_mut() {
        let singular = column.norm();
        rank += usize::from(singular > 1e-9);
        column *= if singular > 1e-9 { singular.powi(-2) } else { 0.0 };
    }
    (v * u.transpose(), rank)
}
