//! A prior that is kept apart, and values in transit. Small plants are made to take those ways too.

use super::plants::{self, Dice};
use super::{Estimate, Filter, Layout, assert_close, compare_at_length, layout, random_ticks};
use crate::estimate::{LastingErrors, Observability, Propagation};
use crate::model::RowId;
use std::sync::Arc;

fn sparse(text: &str) -> Layout {
    Layout::new(layout(text).model.clone()).unwrap().sparse_only()
}

/// Every stream drifts, so the balances tie the carried flows together.
fn drifting_network(dice: &mut Dice, nodes: usize) -> String {
    let (mut streams, mut sensors) = (String::new(), String::new());
    for stream in 0..2 * nodes + 1 {
        let from = if stream <= nodes { stream } else { dice.below(nodes) };
        let to = if stream <= nodes { stream + 1 } else { from + 1 + dice.below(nodes - from) };
        let ends = [("from", from), ("to", to)].into_iter().filter(|(_, node)| (1..=nodes).contains(node));
        let ends: String = ends.map(|(end, node)| format!("{end} = 'n{node}', ")).collect();
        streams += &format!("q{stream} = {{ {ends}drift = {} }}\n", dice.sigma());
        if dice.chance(0.8) {
            sensors += &format!("F{stream} = {{ measures = 'q{stream}', sigma = {} }}\n", dice.sigma());
        }
    }
    format!(
        "name = 'p'\nperiod = '1s'\n[streams]\n{streams}[sensors]\nF = {{ measures = 'q0', sigma = 1 }}\n{sensors}"
    )
}

/// A belt between two tanks, perhaps with a recycle.
fn delayed(dice: &mut Dice, length: usize) -> String {
    let drift = dice.pick(&["", "drift = 0.3"]);
    let belt = format!("y = prev(x, {length})");
    let belt = dice
        .pick(&[&format!("'{belt}'"), &format!("{{ text = '{belt} + 0.5 * prev(x, 3)', sigma = 0.2 }}")])
        .clone();
    let feed = dice.pick(&["", "feed = { text = 'x = 0.5 * prev(h)', sigma = 0.4 }"]);
    let mut text = format!(
        "name = 'p'\nperiod = '1s'\nvariables = {{ x = {{ {drift} }}, y = {{}}, h = {{}} }}\n[equations]\nbelt = {belt}\n{feed}\n\
         bin = {{ text = 'h = 0.8 * prev(h) + 0.3 * y', sigma = 0.1 }}\n[sensors]\nY = {{ measures = 'y', sigma = 2 }}\n"
    );
    for variable in ["x", "h"] {
        if dice.chance(0.7) {
            text += &format!("{variable} = {{ measures = '{variable}', sigma = {} }}\n", dice.sigma());
        }
    }
    text
}

fn any_plant(dice: &mut Dice, seed: u64) -> String {
    match seed % 5 {
        0 => plants::network(dice, 3, 0.6),
        1 => plants::equations(dice, &[1.0; 8]),
        2 => plants::state_space(dice),
        3 => drifting_network(dice, 3),
        _ => delayed(dice, 5),
    }
}

#[test]
fn a_prior_that_is_kept_apart_matches_dense_least_squares() {
    for seed in 0..250 {
        let mut dice = Dice::new(seed);
        let text = any_plant(&mut dice, seed);
        let mut layout = sparse(&text);
        layout.large_prior = 1;
        compare_at_length(&text, Arc::new(layout), &mut dice, (7, 4));
    }
}

#[test]
fn values_in_transit_match_dense_least_squares() {
    for seed in 0..120 {
        let mut dice = Dice::new(seed);
        // Some of the random equations are unstable, and soon outgrow the dense solution's digits.
        let (text, ticks) = if seed % 3 == 0 {
            (plants::equations(&mut dice, &[1.0; 8]), 7)
        } else {
            (delayed(&mut dice, 6), 15)
        };
        let mut layout = sparse(&text);
        (layout.in_transit, layout.large_prior) = (layout.slots_in_transit(), dice.pick(&[1, 100]));
        compare_at_length(&text, Arc::new(layout), &mut dice, (ticks, 9));
    }
}

/// With the equations scored and now and then widened or left out, as the diagnosis does, and through the cache.
#[test]
fn large_plants_take_those_ways_and_agree_with_the_plain_one() {
    let (mut apart, mut in_transit) = (0, 0);
    for seed in 0..12 {
        let mut dice = Dice::new(seed);
        let text = if seed % 2 == 0 { drifting_network(&mut dice, 40) } else { delayed(&mut dice, 30) };
        let mut plain = sparse(&text);
        (plain.in_transit, plain.large_prior) = (Vec::new(), usize::MAX);
        let layouts = [sparse(&text), plain].map(|layout| Arc::new(layout.testing_equations(|_| true)));
        let mut filters = layouts.clone().map(Filter::new);
        for mut tick in random_ticks(&layouts[0].model, &mut dice, if seed % 2 == 0 { 12 } else { 80 }) {
            tick.readings.resize(layouts[0].channels(), 0.0);
            tick.sigmas.resize_with(layouts[0].channels(), || {
                if dice.chance(0.01) { dice.pick(&[2.0, f64::INFINITY]) } else { 0.0 }
            });
            let [(gain, ours), (plain_gain, plain)] = filters.each_mut().map(|filter| {
                let mut estimate = Estimate::default();
                let gain = filter.fit(&tick.readings, &tick.sigmas, &mut estimate).unwrap();
                filter.advance(&gain, &estimate);
                assert!(filter.take_up(&filter.cache()));
                (gain, estimate)
            });
            assert_close(&ours.values, &plain.values, &text);
            assert_close(&ours.scores, &plain.scores, &text);
            assert_close(&gain.sigmas, &plain_gain.sigmas, &text);
            assert_close(&gain.score_sigmas, &plain_gain.score_sigmas, &text);
            assert_close(&[ours.chi2, gain.dof as f64], &[plain.chi2, plain_gain.dof as f64], &text);
            if gain.sigmas.iter().all(|sigma| !sigma.is_nan()) {
                let [ours, plain] =
                    [&gain, &plain_gain].map(|gain| gain.covariance_with([(1, 1.0)].into_iter()).unwrap());
                assert_close(&ours, &plain, &text);
            }
            apart += u32::from(gain.has_prior_apart());
            in_transit += u32::from(gain.has_transit());
        }
    }
    assert!(apart > 50 && in_transit > 300, "{apart} apart and {in_transit} in transit");
}

/// The variables that a filter still cannot know after many ticks.
fn unobservable(layout: &Arc<Layout>, sigmas: &[f64]) -> Vec<usize> {
    let mut filter = Filter::settled(layout.clone());
    for _ in 0..2 * layout.carried.len() + 2 {
        let gain = filter.gain(sigmas).unwrap();
        filter.advance(&gain, &Estimate::default());
    }
    let gain = filter.gain(sigmas).unwrap();
    (0..gain.sigmas.len()).filter(|&variable| gain.sigmas[variable].is_nan()).collect()
}

#[test]
fn what_is_lost_without_a_sensor_and_what_is_needed_match_a_filter_that_is_run() {
    for seed in 0..200 {
        let mut dice = Dice::new(seed);
        let text = any_plant(&mut dice, seed);
        let layout = Arc::new(sparse(&text));
        let sigmas = vec![1.0; layout.model.sensors.len()];
        let (observability, unknown) = (Observability::new(&layout, &sigmas), unobservable(&layout, &sigmas));
        let known: Vec<usize> =
            (0..layout.reported.len()).filter(|variable| !unknown.contains(variable)).collect();
        for (sensor, lost) in observability.lost_without(&known).unwrap().into_iter().enumerate() {
            let mut without = sigmas.clone();
            without[sensor] = f64::INFINITY;
            let mut expected = unobservable(&layout, &without);
            expected.retain(|variable| known.contains(variable));
            assert_eq!(lost, expected, "without sensor {sensor} of\n{text}");
        }

        let knows_all = |meters: &[usize]| {
            let is_known = observability.known_slots(meters).unwrap();
            layout.reported.iter().all(|&slot| is_known[slot as usize])
        };
        let needed = observability.meters_needed(&unknown).unwrap();
        assert!(knows_all(&needed), "{text}");
        for place in 0..needed.len() {
            assert!(!knows_all(&[&needed[..place], &needed[place + 1..]].concat()), "{text}");
        }
    }
}

/// Against the sum over the whole record: an error that stands adds up its effects before they are squared.
#[test]
fn a_standing_error_is_carried_through_a_delay_and_a_large_prior() {
    for seed in 0..8 {
        let mut dice = Dice::new(seed);
        let text = if seed % 2 == 0 { drifting_network(&mut dice, 10) } else { delayed(&mut dice, 20) };
        let layout = Arc::new(sparse(&text));
        let sigmas: Vec<f64> = layout.model.sensors.iter().map(|sensor| sensor.sigma.floor).collect();
        let mut lasting =
            LastingErrors { standing: vec![0.0; sigmas.len()].into(), ..LastingErrors::default() };
        lasting.standing[RowId(0)] = 0.6 * sigmas[0];
        let (mut filter, mut propagation) = (Filter::new(layout.clone()), Propagation::default());
        // The effect of each tick's error so far.
        let mut effects: Vec<Estimate> = Vec::new();
        for _ in 0..50 {
            let gain = filter.gain(&sigmas).unwrap();
            let ours = propagation.true_sigmas(&layout, &gain, &lasting);
            for effect in &mut effects {
                gain.response_to(&effect.carried.clone(), &vec![0.0; sigmas.len()], effect);
            }
            let mut newest = Estimate::default();
            gain.influence(&[0], &mut newest);
            effects.push(newest);
            let plain = gain.sigmas.iter().enumerate().map(|(variable, sigma)| {
                let all = || effects.iter().map(|effect| 0.6 * sigmas[0] * effect.values[variable]);
                (sigma * sigma + all().sum::<f64>().powi(2)
                    - all().map(|effect| effect * effect).sum::<f64>())
                .sqrt()
            });
            assert_close(&ours, &plain.collect::<Vec<_>>(), &text);
            filter.advance(&gain, &Estimate::default());
        }
    }
}
