//! The filter against the generalised Kalman recursion as printed in Maquin (2004), equation (110).

use super::plants::{Dice, matrix, names};
use super::{Estimate, Filter, assert_close, layout};
use nalgebra::{DMatrix, DVector};

#[test]
fn the_filter_follows_the_literal_recursion() {
    for seed in 0..50 {
        let mut dice = Dice::new(seed);
        let (n, m) = (1 + dice.below(4), 1 + dice.below(3));
        let a = DMatrix::from_fn(n, n, |i, j| if i == j { 0.8 } else { 0.15 * dice.coefficient() });
        let b = DMatrix::from_fn(n, m, |_, _| dice.coefficient());
        let sigmas: Vec<f64> = (0..n + m).map(|_| dice.sigma()).collect();
        let (x, u) = (names('x', n), names('u', m));
        let (a_text, b_text) = (matrix(n, n, |i, j| a[(i, j)]), matrix(n, m, |i, j| b[(i, j)]));
        let mut text = format!(
            "name = 'p'\nperiod = '1s'\n[state_space]\nstates = {x}\ninputs = {u}\na = {a_text}\nb = {b_text}\n[sensors]\n"
        );
        for (name, sigma) in
            (0..n).map(|k| format!("x{k}")).chain((0..m).map(|k| format!("u{k}"))).zip(&sigmas)
        {
            text += &format!("S{name} = {{ measures = '{name}', sigma = {sigma} }}\n");
        }

        // X(k) = (x(k), u(k − 1)) obeys E X(k) = F X(k − 1), and is read whole: H = I.
        let e = DMatrix::from_fn(n, n + m, |i, j| if j < n { f64::from(i == j) } else { -b[(i, j - n)] });
        let f = DMatrix::from_fn(n, n + m, |i, j| if j < n { a[(i, j)] } else { 0.0 });
        let weights =
            DMatrix::from_diagonal(&DVector::from_iterator(n + m, sigmas.iter().map(|sigma| sigma.powi(-2))));
        let inverse = |matrix: DMatrix<f64>| matrix.try_inverse().unwrap();
        let (mut state, mut covariance) = (DVector::zeros(n + m), inverse(weights.clone()));
        let (mut filter, mut estimate) = (Filter::new(layout(&text)), Estimate::default());
        for tick in 0..12 {
            let z = DVector::from_fn(n + m, |_, _| dice.normal());
            let gain = filter.gain(&sigmas).unwrap();
            filter.estimate(&gain, z.as_slice(), &mut estimate);
            filter.advance(&gain, &estimate);
            if tick == 0 {
                state = z;
                continue;
            }
            let s = inverse(&f * &covariance * f.transpose());
            covariance = inverse(&weights + e.transpose() * &s * &e);
            state = &covariance * (e.transpose() * s * &f * state + &weights * z);
            assert_close(&estimate.values, state.as_slice(), &text);
            assert_close(&gain.sigmas, covariance.diagonal().map(f64::sqrt).as_slice(), &text);
        }
    }
}
