//! The smoother against the dense solution for the whole record.

use super::dense::{Tick, least_squares};
use super::plants::{self, Dice};
use super::{assert_close, layout, random_ticks};
use crate::estimate::{LastingErrors, Layout, Smoother};
use std::sync::Arc;

/// Each tick's values and sigmas, and the most ticks that have waited at once.
fn smoothed(layout: &Arc<Layout>, ticks: &[Tick], lasting: &LastingErrors) -> (Vec<[Vec<f64>; 2]>, i64) {
    let (mut smoother, mut all) = (Smoother::new(layout.clone(), 0), vec![Default::default(); ticks.len()]);
    let mut most_waiting = 0;
    for (now, tick) in (0..).zip(ticks) {
        smoother.push(now, (&tick.readings, &tick.sigmas), &[], lasting);
        most_waiting = most_waiting.max(now - smoother.first_waiting().unwrap());
        let has_ended = now + 1 == ticks.len() as i64;
        smoother.smooth(has_ended, |tick| all[tick.time as usize] = [tick.values.into(), tick.sigmas.into()]);
    }
    (all, most_waiting)
}

fn compare(text: &str, ticks: &[Tick]) {
    let layout = layout(text);
    let plain = least_squares(&layout.model, ticks, true).every_tick;
    for (now, (ours, plain)) in
        smoothed(&layout, ticks, &LastingErrors::default()).0.iter().zip(&plain).enumerate()
    {
        assert_close(&ours[1], &plain[1], &format!("sigmas at tick {now} of\n{text}"));
        assert_close(&ours[0], &plain[0], &format!("values at tick {now} of\n{text}"));
    }
}

#[test]
fn it_is_the_dense_solution_on_linear_plants() {
    for seed in 0..90 {
        let mut dice = Dice::new(seed);
        let text = match seed % 3 {
            0 => plants::network(&mut dice, 3, 0.6),
            1 => plants::equations(&mut dice, &[1.0; 8]),
            _ => plants::state_space(&mut dice),
        };
        if !layout(&text).carried.is_empty() {
            compare(&text, &random_ticks(&layout(&text).model, &mut dice, 8));
        }
    }
}

#[test]
fn it_keeps_its_digits_through_a_gap_in_which_a_stiff_mode_fades() {
    let text = "name = 'p'\nperiod = '1s'\nvariables = { fast = {}, slow = {} }\n\
        equations.a = 'fast + 0.3 * slow = 0.01 * prev(fast + 0.3 * slow)'\n\
        equations.b = 'slow - 0.2 * fast = 0.97 * prev(slow - 0.2 * fast)'\n\
        sensors = { A = { measures = 'fast', sigma = 1 }, B = { measures = 'slow', sigma = 1 } }";
    let mut dice = Dice::new(1);
    let tick = |now| {
        let sigma = if (3..25).contains(&now) { f64::INFINITY } else { 1.0 };
        Tick { readings: vec![dice.normal(), dice.normal()], sigmas: vec![sigma; 2] }
    };
    compare(text, &(0..30).map(tick).collect::<Vec<_>>());
}

const WALK: &str =
    "name = 'p'\nperiod = '1s'\nvariables.x.drift = DRIFT\nsensors.X = { measures = 'x', sigma = 1 }";

fn noise(count: usize) -> Vec<Tick> {
    let mut dice = Dice::new(1);
    (0..count).map(|_| Tick { readings: vec![dice.normal()], sigmas: vec![1.0] }).collect()
}

#[test]
fn it_looks_ahead_as_far_as_that_matters_and_no_further() {
    let ticks = noise(3_000);
    let (walk, most_waiting) =
        smoothed(&layout(&WALK.replace("DRIFT", "0.3")), &ticks, &LastingErrors::default());
    assert!(most_waiting < 600, "{most_waiting}");
    // Far from both ends, a random walk of variance q has the smoothed variance 1 / √(1 + 4 / q).
    let sigmas: Vec<f64> = walk[100..2_900].iter().map(|[_, sigmas]| sigmas[0]).collect();
    assert_close(&sigmas, &[(1.0f64 + 4.0 / 0.09).powf(-0.25); 2_800], "a walk");

    let (constant, _) = smoothed(&layout(&WALK.replace("DRIFT", "0")), &ticks, &LastingErrors::default());
    let mean = ticks.iter().map(|tick| tick.readings[0]).sum::<f64>() / 3_000.0;
    assert_close(&constant[0].concat(), &[mean, 3_000f64.powf(-0.5)], "a constant");
}

/// With w for what each reading adds to a value, its variance is Σ wᵢ wⱼ cov(i, j).
#[test]
fn its_sigmas_allow_for_the_errors_that_last() {
    let (layout, count) = (layout(&WALK.replace("DRIFT", "0.3")), 20);
    let lasting = LastingErrors {
        standing: vec![0.6].into(),
        slow: vec![0.5].into(),
        correlation: 0.8,
        rivals: Vec::new(),
    };
    let with_unit_at = |place| {
        (0..count)
            .map(|now| Tick { readings: vec![f64::from(now == place)], sigmas: vec![1.0] })
            .collect::<Vec<_>>()
    };
    let responses: Vec<_> =
        (0..count).map(|place| least_squares(&layout.model, &with_unit_at(place), true).every_tick).collect();
    for (now, [_, sigmas]) in smoothed(&layout, &noise(count), &lasting).0.iter().enumerate() {
        let pairs = (0..count).flat_map(|i| (0..count).map(move |j| (i, j))).filter(|(i, j)| i != j);
        let covariance = |i: usize, j: usize| 0.36 + 0.25 * 0.8f64.powi(i.abs_diff(j) as i32);
        let excess: f64 =
            pairs.map(|(i, j)| responses[i][now][0][0] * responses[j][now][0][0] * covariance(i, j)).sum();
        assert_close(
            sigmas,
            &[(responses[0][now][1][0].powi(2) + excess).sqrt()],
            "a standing and a slow error",
        );
    }
}
