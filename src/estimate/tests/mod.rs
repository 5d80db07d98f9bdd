//! The estimators against plain dense solutions, on seeded random plants.

mod dense;
mod fast_paths;
mod large_memory;
mod long_runs;
mod means;
mod nonlinear;
pub mod plants;
mod recursion;
mod smoother;

use super::{Estimate, Filter, Layout, Window};
use crate::model::{Model, Source};
use dense::{Tick, least_squares};
use plants::Dice;
use std::sync::Arc;

fn layout(text: &str) -> Arc<Layout> {
    let model =
        Model::parse(&Source::new("plant.toml", text)).unwrap_or_else(|error| panic!("{error}\n{text}"));
    Arc::new(Layout::new(Arc::new(model)).unwrap())
}

/// Readings need not fit the plant for two least-squares solutions to agree.
fn random_ticks(model: &Model, dice: &mut Dice, count: usize) -> Vec<Tick> {
    let missing = dice.pick(&[0.0, 0.1, 0.4]);
    let tick = |_| {
        let readings: Vec<f64> = model
            .sensors
            .iter()
            .map(|_| if dice.chance(missing) { f64::NAN } else { 3.0 * dice.normal() })
            .collect();
        let sigmas = model
            .sensors
            .iter()
            .zip(&readings)
            .map(|(s, &r)| if r.is_nan() { f64::INFINITY } else { s.sigma.at(r) });
        Tick { sigmas: sigmas.collect(), readings }
    };
    (0..count).map(tick).collect()
}

#[track_caller]
fn assert_close(ours: &[f64], plain: &[f64], what: &str) {
    assert_eq!(ours.len(), plain.len());
    for (ours, plain) in ours.iter().zip(plain) {
        let agree = (ours.is_nan() && plain.is_nan()) || (ours - plain).abs() <= 1e-6 * (1.0 + plain.abs());
        assert!(agree, "{ours} is not {plain}: {what}");
    }
}

fn compare_with_dense(text: &str, dice: &mut Dice, count: usize) {
    compare_at_length(text, layout(text), dice, (count, 4));
}

/// Returns in how many ticks the window slid.
fn compare_at_length(
    text: &str,
    layout: Arc<Layout>,
    dice: &mut Dice,
    (count, length): (usize, usize),
) -> usize {
    let (model, mut slides) = (&*layout.model, 0);
    let ticks = random_ticks(model, dice, count);
    let (mut filter, mut window) = (Filter::new(layout.clone()), Window::new(layout.clone(), length));
    let (mut estimate, mut chi2, mut dof) = (Estimate::default(), 0.0, 0);
    for (now, tick) in ticks.iter().enumerate() {
        let what = |part: &str| format!("{part} at tick {now} of\n{text}");
        let gain = filter.gain(&tick.sigmas).unwrap();
        filter.estimate(&gain, &tick.readings, &mut estimate);
        filter.advance(&gain, &estimate);
        (chi2, dof) = (chi2 + estimate.chi2, dof + gain.dof);
        let plain = least_squares(model, &ticks[..=now], true);
        assert_close(&gain.sigmas, &plain.sigmas, &what("filter sigmas"));
        assert_close(&estimate.values, &plain.values, &what("filter values"));
        assert_close(&[chi2, dof as f64], &[plain.chi2, plain.dof as f64], &what("filter test"));
        let mut normalized = Vec::new();
        crate::diagnose::normalize(&estimate.scores, &gain.score_sigmas, &mut normalized);
        assert_close(&normalized, &plain.normalized, &what("normalized corrections"));

        window.push(now as i64, (&tick.readings, &tick.sigmas), &estimate.values, false);
        slides += usize::from(window.slide().is_some());
        window.solve(&Default::default()).unwrap();
        let ours = window.estimate().unwrap();
        let plain = least_squares(model, &ticks[(now + 1).saturating_sub(length)..=now], false);
        assert_close(ours.sigmas, &plain.sigmas, &what("window sigmas"));
        assert_close(ours.values, &plain.values, &what("window values"));
        assert_close(&[ours.chi2, ours.dof as f64], &[plain.chi2, plain.dof as f64], &what("window test"));
    }
    slides
}

#[test]
fn a_window_that_slides_matches_dense_least_squares() {
    let slides = |seed: u64| {
        let mut dice = Dice::new(seed);
        let text = match seed % 3 {
            0 => plants::network(&mut dice, 3, 0.6),
            1 => plants::equations(&mut dice, &[1.0; 8]),
            _ => plants::state_space(&mut dice),
        };
        let sparse = Layout::new(layout(&text).model.clone()).unwrap().sparse_only();
        compare_at_length(&text, Arc::new(sparse), &mut dice, (15, 7))
    };
    let slides: usize = (0..60).map(slides).sum();
    assert!(slides > 100, "{slides}");
}

/// A long line of fine meters, with a coarse one or a pair of coarse ones here and there, has a closed form.
#[test]
fn ill_conditioned_spots_are_refined_without_the_wide_precision() {
    let (mut streams, mut sensors, mut sigmas) = (String::new(), String::new(), Vec::new());
    for link in 0..=600 {
        let ends = [("from", link), ("to", link + 1)].into_iter().filter(|end| (1..=600).contains(&end.1));
        let ends = ends.map(|(side, node)| format!("{side} = 'n{node}'")).collect::<Vec<_>>().join(", ");
        let (copies, sigma) = match link % 60 {
            10 => (2, 20.0),
            40 => (1, 5.0),
            _ => (1, 0.1),
        };
        for _ in 0..copies {
            streams += &format!("q{} = {{ {ends} }}\n", sigmas.len());
            sensors += &format!("F{0} = {{ measures = 'q{0}', sigma = {sigma} }}\n", sigmas.len());
            sigmas.push(sigma);
        }
    }
    let layout = layout(&format!("name = 'line'\nperiod = '1s'\n[streams]\n{streams}[sensors]\n{sensors}"));
    let gain = Filter::new(layout).gain(&sigmas).unwrap();
    let through = 1.0 / (581.0 / 0.01 + 10.0 / 25.0 + 10.0 / 800.0_f64);
    for (found, sigma) in gain.sigmas.iter().zip(sigmas) {
        let expected = if sigma == 20.0 { 200.0 + through / 4.0 } else { through };
        assert!((found * found / expected - 1.0).abs() < 1e-7, "{found} for {sigma}");
    }
    assert!(!gain.is_wide());
}

#[test]
fn small_networks_with_tanks_match_dense_least_squares() {
    for seed in 0..150 {
        let mut dice = Dice::new(seed);
        let nodes = 1 + dice.below(5);
        compare_with_dense(&plants::network(&mut dice, nodes, 0.3), &mut dice, 6);
    }
}

#[test]
fn large_networks_match_dense_least_squares() {
    for seed in 0..6 {
        let mut dice = Dice::new(seed);
        compare_with_dense(&plants::network(&mut dice, 60, 0.0), &mut dice, 1);
    }
}

#[test]
fn singular_and_delayed_equations_match_dense_least_squares() {
    for seed in 0..300 {
        let mut dice = Dice::new(seed);
        compare_with_dense(&plants::equations(&mut dice, &[1.0; 8]), &mut dice, 6);
    }
}

#[test]
fn state_space_plants_match_dense_least_squares() {
    for seed in 0..100 {
        let mut dice = Dice::new(seed);
        compare_with_dense(&plants::state_space(&mut dice), &mut dice, 7);
    }
}

#[test]
fn a_change_of_units_changes_nothing_else() {
    for seed in 0..300 {
        let mut dice = Dice::new(seed + 1000);
        let units: Vec<f64> = (0..8).map(|_| 10f64.powi(dice.below(25) as i32 - 12)).collect();
        let text = plants::equations(&mut Dice::new(seed), &units);
        let (plain, scaled) = (layout(&plants::equations(&mut Dice::new(seed), &[1.0; 8])), layout(&text));
        let ticks = random_ticks(&plain.model, &mut dice, 8);
        let mut filters = [plain, scaled].map(Filter::new);
        for tick in ticks {
            let [plain, scaled] = filters.each_mut().map(|filter| {
                let (gain, mut estimate) = (filter.gain(&tick.sigmas).unwrap(), Estimate::default());
                filter.estimate(&gain, &tick.readings, &mut estimate);
                filter.advance(&gain, &estimate);
                (estimate.values, gain.sigmas.clone(), [estimate.chi2, gain.dof as f64])
            });
            let unscaled =
                |numbers: &[f64]| numbers.iter().zip(&units).map(|(x, unit)| x * unit).collect::<Vec<_>>();
            assert_close(&unscaled(&scaled.0), &plain.0, &text);
            assert_close(&unscaled(&scaled.1), &plain.1, &text);
            assert_close(&scaled.2, &plain.2, &text);
        }
    }
}

#[test]
fn a_meter_a_billion_times_coarser_than_its_neighbours_is_still_exact() {
    let layout = layout(
        r#"name = "p"
           period = "1s"
           streams = { a = { to = "A" }, b = { from = "A", to = "B" }, c = { from = "B" } }
           [sensors]
           A = { measures = "a", sigma = 3e-4 }
           B = { measures = "b", sigma = 3e5 }
           C = { measures = "c", sigma = 4e-4 }"#,
    );
    let (mut filter, mut estimate) = (Filter::new(layout), Estimate::default());
    let gain = filter.gain(&[3e-4, 3e5, 4e-4]).unwrap();
    filter.estimate(&gain, &[10.0, 1e5, 10.001], &mut estimate);
    assert_eq!(gain.dof, 2);
    assert!(gain.sigmas.iter().all(|sigma| (sigma / 2.4e-4 - 1.0).abs() < 1e-9), "{:?}", gain.sigmas);
    assert!(estimate.values.iter().all(|value| (value - 10.00036).abs() < 1e-9), "{:?}", estimate.values);
}
