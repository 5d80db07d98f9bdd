//! The dense Kalman step, kept gains and the quick square root, against the plain ways.

use super::plants::{self, Dice};
use super::{Estimate, Filter, assert_close, layout, random_ticks};
use crate::estimate::Gain;
use crate::estimate::roots::{cholesky_of_gram, orthogonalise};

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
fn the_root_from_the_gram_matrix_matches_gram_schmidt() {
    let mut dice = Dice::new(1);
    let (mut tall, floors): (Vec<f64>, _) = ((0..30 * 11).map(|_| dice.normal()).collect(), [0.0; 11]);
    assert_close(&cholesky_of_gram(&tall, &floors).unwrap(), &orthogonalise(&tall, &floors), "root");
    for row in tall.chunks_mut(11) {
        row[5] = row[4] + 1e-6 * row[5];
    }
    assert!(cholesky_of_gram(&tall, &floors).is_none());
}

#[test]
fn gains_made_side_by_side_are_to_the_bit_those_made_alone() {
    let (mut together, mut declined) = (0, 0);
    for seed in 0..80 {
        let mut dice = Dice::new(seed);
        let layout = layout(&plants::network(&mut dice, 12, 0.0));
        if !layout.is_static() {
            continue;
        }
        let (mut filter, channels) = (Filter::new(layout.clone()), layout.channels());
        // Odd seeds spread the sigmas so far that some fits need more digits.
        let reach = if seed % 2 == 0 { 1.0 } else { 6.0 };
        let mut sigmas = || (0..channels).map(|_| (reach * dice.normal()).exp()).collect::<Vec<_>>();
        let (first, ticks) = (filter.gain(&sigmas()).unwrap(), [sigmas(), sigmas(), sigmas(), sigmas()]);
        let situation = |sigmas| filter.state().situation(sigmas);
        if !ticks.iter().all(|sigmas| first.shares_stage(&situation(sigmas))) {
            continue;
        }
        let Some(gains) = first.side_by_side(situation(&[]), ticks.each_ref().map(Vec::as_slice)) else {
            declined += 1;
            continue;
        };
        together += 1;
        for (gain, sigmas) in gains.iter().zip(&ticks) {
            let alone = Gain::new(&layout, situation(sigmas), [&first].into_iter()).unwrap();
            let [ours, expected] = [gain, &alone].map(|gain| {
                let mut estimate = Estimate::default();
                gain.apply(&[], &ticks[0], &mut estimate);
                format!("{:?}", (&gain.sigmas, &gain.score_sigmas, gain.dof, estimate))
            });
            assert_eq!(ours, expected, "seed {seed}");
        }
    }
    assert!(together >= 20 && declined > 0, "{together} side by side, and {declined} not");
}
