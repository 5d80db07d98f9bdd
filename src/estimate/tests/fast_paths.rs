//! The dense Kalman step, kept gains and the quick square root, against the plain ways.

use super::plants::{self, Dice};
use super::{Estimate, Filter, assert_close, layout, random_ticks};
use crate::estimate::dense::{cholesky, orthogonalise, triangular_root, whiten};

#[test]
fn dense_and_kept_gains_match_fresh_sparse_ones() {
    let (mut dense, mut kept) = (0, 0);
    for seed in 0..90 {
        let mut dice = Dice::new(seed);
        let text = match seed % 3 {
            0 => plants::state_space(&mut dice),
            1 => plants::network(&mut dice, 3, 0.6),
            _ => plants::equations(&mut dice, &[1.0; 8]),
        };
        let (fast, plain) = (layout(&text), layout(&text));
        assert!(plain.transition.set(None).is_ok());
        let ticks = random_ticks(&fast.model, &mut dice, 100);
        let (mut fast, mut plain, mut last) = (Filter::new(fast), Filter::new(plain), None);
        for tick in ticks {
            plain.forget_gains();
            let [(gain, ours), (expected_gain, expected)] = [&mut fast, &mut plain].map(|filter| {
                let (gain, mut estimate) = (filter.gain(&tick.sigmas).unwrap(), Estimate::default());
                filter.estimate(&gain, &tick.readings, &mut estimate);
                filter.advance(&gain, &estimate);
                (gain, estimate)
            });
            assert_close(&ours.values, &expected.values, &text);
            assert_close(&ours.corrections, &expected.corrections, &text);
            assert_close(&ours.scores, &expected.scores, &text);
            assert_close(&gain.sigmas, &expected_gain.sigmas, &text);
            assert_close(&gain.score_sigmas, &expected_gain.score_sigmas, &text);
            assert_close(&[ours.chi2, gain.dof as f64], &[expected.chi2, expected_gain.dof as f64], &text);
            dense += u32::from(gain.is_dense());
            kept += u32::from(
                last.replace(gain.clone()).is_some_and(|last| std::sync::Arc::ptr_eq(&last, &gain)),
            );
        }
    }
    assert!(dense > 1000 && kept > 500, "{dense} dense and {kept} kept");
}

#[test]
fn the_blocked_routines_match_the_plain_ones() {
    let mut dice = Dice::new(1);
    for size in [1, 11, 50, 130] {
        let mut tall = nalgebra::DMatrix::from_fn(size, 3 * size, |_, _| dice.normal());
        let (covariance, floors) = (&tall * tall.transpose(), vec![0.0; size]);
        let plain = covariance.clone().cholesky().unwrap().unpack();
        assert_close(cholesky(covariance).lower.as_slice(), plain.as_slice(), "Cholesky");
        assert_close(orthogonalise(tall.as_slice(), &floors).as_slice(), plain.as_slice(), "Gram–Schmidt");
        let mut whitened = tall.transpose();
        whiten(whitened.as_mut_slice(), &plain);
        assert_close((whitened * plain.transpose()).as_slice(), tall.transpose().as_slice(), "whitening");

        let first = tall.row(0).clone_owned();
        tall.row_mut(size / 2).copy_from(&first);
        let covariance = &tall * tall.transpose();
        for root in [triangular_root(tall.as_slice(), &floors), cholesky(covariance.clone()).lower] {
            assert_close((&root * root.transpose()).as_slice(), covariance.as_slice(), "a singular root");
        }
    }
}

#[test]
fn gains_that_are_made_ahead_are_to_the_bit_those_of_their_ticks() {
    let mut foreseen = 0;
    for seed in 0..40 {
        let mut dice = Dice::new(seed);
        let layout = layout(&plants::network(&mut dice, 12, 0.0));
        let ticks: Vec<Vec<f64>> =
            (0..5).map(|_| (0..layout.channels()).map(|_| dice.sigma()).collect()).collect();
        let [mut ahead, mut plain] = [layout.clone(), layout].map(Filter::new);
        for filter in [&mut ahead, &mut plain] {
            filter.gain(&ticks[0]).unwrap();
        }
        let mut foresights = ahead.foresee(ticks.clone());
        for foresight in &mut foresights {
            foresight.work();
            foreseen += usize::from(foresight.gain.is_some());
        }
        ahead.expect(foresights);
        for sigmas in &ticks {
            let [ours, expected] = [&mut ahead, &mut plain].map(|filter| {
                let mut estimate = Estimate::default();
                let gain = filter.fit(&ticks[0], sigmas, &mut estimate).unwrap();
                format!("{:?}", (&gain.sigmas, &gain.score_sigmas, gain.dof, estimate))
            });
            assert_eq!(ours, expected, "seed {seed}");
        }
    }
    assert!(foreseen >= 40, "{foreseen}");
}
