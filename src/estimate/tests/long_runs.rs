//! The covariance over very many ticks.

use super::plants::Dice;
use super::{Estimate, Filter, layout};

/// With no process noise the Riccati recursion never settles, so every tick is a full update. One
/// variance falls as 1/n, and the other dies away geometrically.
#[test]
fn a_million_ticks_leave_the_covariance_sound() {
    let mut filter = Filter::new(layout(
        r#"name = "p"
           period = "1s"
           state_space = { states = ["constant", "dying"], a = [[1, 0], [0, 0.5]] }
           sensors = { A = { measures = "constant + dying", sigma = 2 } }"#,
    ));
    let (mut dice, mut estimate, ticks) = (Dice::new(1), Estimate::default(), 1_000_000);
    // The same two parameters by ordinary regression.
    let (mut dying, mut sums) = (1.0, [0.0; 4]);
    for tick in 1..=ticks {
        let reading = 7.0 + 3.0 * dying + 2.0 * dice.normal();
        let gain = filter.gain(&[2.0]).unwrap();
        filter.estimate(&gain, &[reading], &mut estimate);
        filter.advance(&gain, &estimate);
        for (sum, term) in sums.iter_mut().zip([dying, dying * dying, reading, dying * reading]) {
            *sum += term;
        }
        dying *= 0.5;
        if tick > 1 {
            let [d, dd, y, dy] = sums;
            let information = f64::from(tick) - d * d / dd;
            assert!((gain.sigmas[0] * information.sqrt() / 2.0 - 1.0).abs() < 1e-9, "tick {tick}");
            assert!((estimate.values[0] - (y - d * dy / dd) / information).abs() < 1e-9, "tick {tick}");
            assert!(gain.sigmas[1] >= 0.0 && (tick < 1000 || gain.sigmas[1] < 1e-90), "tick {tick}");
        }
    }
}

/// Exact equations that the dynamics already keep must not be counted as checks, however long the
/// rounding has had to build up.
#[test]
fn a_conserved_sum_stays_exact_through_dropouts() {
    let mut filter = Filter::new(layout(
        r#"name = "p"
           period = "1s"
           variables = { a = {}, b = {}, c = {}, f = {}, g = {} }
           [equations]
           a = { text = "a = prev(a) - f" }
           b = { text = "b = prev(b) + f - g" }
           c = { text = "c = prev(c) + g" }
           total = { text = "a + b + c = 30" }
           [sensors]
           A = { measures = "a", sigma = 0.3 }
           B = { measures = "b", sigma = 0.7 }
           F = { measures = "f", sigma = 0.1 }
           G = { measures = "g", sigma = 0.2 }"#,
    ));
    let (mut dice, mut estimate, mut chi2, mut dof) = (Dice::new(2), Estimate::default(), 0.0, 0);
    for tick in 0..20_000 {
        let mut sigmas = [0.3, 0.7, 0.1, 0.2];
        let readings =
            [10.0, 10.0, 0.0, 0.0].iter().zip(sigmas).map(|(truth, sigma)| truth + sigma * dice.normal());
        let readings: Vec<f64> = readings.collect();
        let lost = tick > 0 && dice.chance(0.3);
        if lost {
            sigmas[dice.below(4)] = f64::INFINITY;
        }
        let gain = filter.gain(&sigmas).unwrap();
        filter.estimate(&gain, &readings, &mut estimate);
        filter.advance(&gain, &estimate);
        assert!(tick == 0 || gain.dof == 2 - usize::from(lost), "tick {tick} has {} checks", gain.dof);
        assert!((estimate.values[..3].iter().sum::<f64>() - 30.0).abs() < 1e-8, "tick {tick}");
        (chi2, dof) = (chi2 + estimate.chi2, dof + gain.dof);
    }
    assert!((chi2 / dof as f64 - 1.0).abs() < 0.03);
}
