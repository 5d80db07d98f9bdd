use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use reconcild::Filter;
use reconcild::nalgebra::{DMatrix, DVector};

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn matrix(&mut self, rows: usize, columns: usize) -> DMatrix<f64> {
        DMatrix::from_fn(rows, columns, |_, _| self.0.random_range(-1.0..1.0))
    }

    fn vector(&mut self, length: usize) -> DVector<f64> {
        self.matrix(length, 1).column(0).into()
    }

    fn covariance(&mut self, size: usize) -> DMatrix<f64> {
        let root = self.matrix(size, size);
        &root * root.transpose() + DMatrix::identity(size, size) * 0.1
    }
}

fn inverse(matrix: DMatrix<f64>) -> DMatrix<f64> {
    matrix.try_inverse().unwrap()
}

/// The normal equations of all the states so far, solved densely.
struct Batch {
    information: DMatrix<f64>,
    side: DVector<f64>,
}

impl Batch {
    /// Adds `rows · x = values + noise`, where the rows' first column is that of the unknown `first`.
    fn add(&mut self, first: usize, rows: &DMatrix<f64>, values: &DVector<f64>, covariance: &DMatrix<f64>) {
        let (weighted, width) = (rows.transpose() * inverse(covariance.clone()), rows.ncols());
        let mut block = self.information.view_mut((first, first), (width, width));
        block += &weighted * rows;
        let mut side = self.side.rows_mut(first, width);
        side += weighted * values;
    }
}

#[test]
fn the_filter_is_the_least_squares_fit_of_all_the_steps() {
    for seed in 0..40 {
        let mut dice = Dice(Xoshiro256PlusPlus::seed_from_u64(seed));
        // Some are large enough for the prior to be kept apart.
        let states = if seed % 8 == 0 { 14 } else { dice.0.random_range(1..6) };
        let (equations, readings) = (dice.0.random_range(1..=states), states + 1);
        let (e, f) = (dice.matrix(equations, states), dice.matrix(equations, states));
        let (h, q, r) =
            (dice.matrix(readings, states), dice.covariance(equations), dice.covariance(readings));
        let mut filter = Filter::new(&e, &f, &h, &q, &r).unwrap();
        let mut batch = Batch { information: DMatrix::zeros(states, states), side: DVector::zeros(states) };
        if seed % 2 == 0 {
            let (state, covariance) = (dice.vector(states), dice.covariance(states));
            filter = filter.with_initial(&state, &covariance).unwrap();
            batch.add(0, &DMatrix::identity(states, states), &state, &covariance);
        }
        let mut link = DMatrix::zeros(equations, 2 * states);
        link.columns_mut(0, states).copy_from(&-&f);
        link.columns_mut(states, states).copy_from(&e);

        for k in 0..6 {
            let (now, size) = (k * states, (k + 1) * states);
            batch.information.resize_mut(size, size, 0.0);
            batch.side.resize_vertically_mut(size, 0.0);
            if k > 0 {
                batch.add(now - states, &link, &DVector::zeros(equations), &q);
            }
            let mut z = dice.vector(readings);
            if k % 2 == 1 {
                z[k % readings] = f64::NAN;
            }
            let read: Vec<usize> = (0..readings).filter(|&row| !z[row].is_nan()).collect();
            let noise = r.select_rows(&read).select_columns(&read);
            batch.add(now, &h.select_rows(&read), &z.select_rows(&read), &noise);
            let whole = inverse(batch.information.clone());
            let state = (&whole * &batch.side).rows(now, states).into_owned();
            let covariance = whole.view((now, now), (states, states)).into_owned();

            let step = filter.step(&z).unwrap();
            let is_close = |ours: &[f64], expected: &[f64]| {
                let agree = |(a, b): (&f64, &f64)| {
                    (a - b).abs() < 1e-7 * (1.0 + b.abs()) || (a.is_nan() && b.is_nan())
                };
                assert!(
                    ours.iter().zip(expected).all(agree),
                    "seed {seed}, step {k}: {ours:?} is not {expected:?}"
                );
            };
            is_close(step.state().as_slice(), state.as_slice());
            is_close(step.covariance().as_slice(), covariance.as_slice());
            is_close(step.sigmas().as_slice(), covariance.diagonal().map(f64::sqrt).as_slice());
            is_close(step.corrections().as_slice(), (&z - &h * state).as_slice());
        }
    }
}

#[test]
fn two_readings_of_one_state_are_tested_against_each_other() {
    let (none, h) = (DMatrix::zeros(0, 1), DMatrix::from_element(2, 1, 1.0));
    let mut filter = Filter::new(&none, &none, &h, &DMatrix::zeros(0, 0), &DMatrix::identity(2, 2)).unwrap();
    let step = filter.step(&DVector::from_vec(vec![3.0, 1.0])).unwrap();
    let test = step.test().unwrap();
    assert!((test.chi2 - 2.0).abs() < 1e-12 && test.dof == 1 && (test.p - 0.157_299).abs() < 1e-6);
    assert!((step.normalized()[0] - 2f64.sqrt()).abs() < 1e-12);

    let step = filter.step(&DVector::from_vec(vec![3.0, f64::NAN])).unwrap();
    assert!(step.test().is_none() && step.normalized().iter().all(|z| z.is_nan()));
    let step = filter.step(&DVector::from_element(2, f64::NAN)).unwrap();
    assert!(step.state()[0].is_nan() && step.covariance()[0].is_nan());
}

#[test]
fn wrong_matrices_are_named() {
    let one = DMatrix::identity(2, 2);
    let square = |entries: [f64; 4]| DMatrix::from_row_slice(2, 2, &entries);
    for (place, wrong, expected) in [
        (0, DMatrix::zeros(2, 0), "E has no columns"),
        (0, square([1.0, f64::NAN, 0.0, 1.0]), "E has NaN at (0, 1)"),
        (1, DMatrix::zeros(1, 2), "F is 1 × 2, but must be 2 × 2"),
        (2, square([1.0, 0.0, 0.0, 0.0]), "row 1 of H is all zeros"),
        (3, square([1.0, 2.0, 2.0, 1.0]), "Q is not positive semidefinite"),
        (3, square([1.0, 0.5, 0.0, 1.0]), "Q is not symmetric at (1, 0)"),
        (4, square([1.0, 0.0, 0.0, 0.0]), "R needs a positive variance in its row 1"),
        (4, square([1.0; 4]), "R is not positive definite"),
    ] {
        let mut matrices = [&one; 5];
        matrices[place] = &wrong;
        let [e, f, h, q, r] = matrices;
        let error = Filter::new(e, f, h, q, r).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
    let mut filter = Filter::new(&one, &one, &one, &one, &one).unwrap();
    assert!(filter.step(&DVector::zeros(3)).unwrap_err().to_string().contains("has 3 entries, but needs 2"));
    assert!(filter.step(&DVector::from_element(2, f64::INFINITY)).is_err());
    assert_eq!(filter.step(&DVector::from_element(2, 4.0)).unwrap().state()[0], 4.0);
}

#[test]
fn many_states_that_share_nothing_are_each_fitted_alone() {
    let states = 40;
    let none = DMatrix::zeros(0, states);
    let h = DMatrix::from_fn(2 * states, states, |reading, state| f64::from(reading / 2 == state));
    let r = DMatrix::identity(2 * states, 2 * states);
    let mut filter = Filter::new(&none, &none, &h, &DMatrix::zeros(0, 0), &r).unwrap();
    let step = filter.step(&DVector::from_fn(2 * states, |reading, _| reading as f64)).unwrap();
    let means = DVector::from_fn(states, |state, _| 2.0 * state as f64 + 0.5);
    assert!((step.state() - means).amax() < 1e-12);
}

#[test]
fn a_state_that_outgrows_all_numbers_is_an_error() {
    let single = |entry: f64| DMatrix::from_element(1, 1, entry);
    let mut filter =
        Filter::new(&single(1.0), &single(1e60), &single(1.0), &single(0.0), &single(1e-100)).unwrap();
    filter.step(&DVector::from_element(1, 1e100)).unwrap();
    let mut predictions = (0..6).map(|_| filter.step(&DVector::from_element(1, f64::NAN)));
    let first_wrong = predictions.find(|step| !step.as_ref().is_ok_and(|step| step.state()[0].is_finite()));
    assert!(first_wrong.unwrap().unwrap_err().to_string().contains("beyond what can be represented"));
}
