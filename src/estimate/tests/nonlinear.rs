//! Derivatives, nonlinear optima and bounds, against plain searches.

use super::plants::Dice;
use super::{Estimate, Filter, Window, assert_close, layout};
use crate::estimate::Failure;
use crate::model::{Row, Scratch};

fn plant(body: &str) -> std::sync::Arc<super::Layout> {
    layout(&format!("name = 'p'\nperiod = '1s'\n{body}"))
}

/// Values and sigmas.
fn fit(filter: &mut Filter, readings: &[f64], sigmas: &[f64]) -> Result<(Vec<f64>, Vec<f64>), Failure> {
    let mut estimate = Estimate::default();
    let gain = filter.fit(readings, sigmas, &mut estimate)?;
    gain.keep_in_bounds(&mut estimate)?;
    filter.advance(&gain, &estimate);
    Ok((estimate.values, gain.sigmas.clone()))
}

/// Minimises one coordinate at a time, by thirds, within `reach` of the start and above `floor`.
fn minimise(mut x: Vec<f64>, reach: f64, floor: f64, cost: impl Fn(&[f64]) -> f64) -> Vec<f64> {
    let ranges: Vec<(f64, f64)> = x.iter().map(|x| ((x - reach).max(floor), x.max(floor) + reach)).collect();
    for k in (0..x.len()).cycle().take(150 * x.len()) {
        let (mut low, mut high) = ranges[k];
        for _ in 0..60 {
            let [a, b] = [1.0, 2.0].map(|thirds| low + thirds * (high - low) / 3.0);
            let [at_a, at_b] = [a, b].map(|value| {
                x[k] = value;
                cost(&x)
            });
            (low, high) = if at_a < at_b { (low, b) } else { (a, high) };
        }
    }
    x
}

#[test]
fn derivatives_match_differences() {
    let unary = "sqrt exp ln log10 abs sin cos tan asin acos atan sinh cosh tanh curve"
        .split(' ')
        .map(|f| format!("{f}(x * y) + x"));
    for text in unary.chain(["x / y", "x ^ y", "(-x) ^ 2 * y", "min(x, y) - 3 * max(x, y)"].map(String::from))
    {
        let layout = plant(&format!(
            "tables.curve = [[0, 1], [0.1, 3], [1, 4]]\nvariables = {{ x = {{}}, y = {{}} }}\nsensors.S = {{ measures = '{text}', sigma = 1 }}"
        ));
        let (form, mut slopes) = (&layout.model.sensors[0].form, Vec::new());
        let mut at = |point: [f64; 2]| {
            form.tangent(|term| point[term.variable as usize], &mut Scratch::default(), &mut slopes)
        };
        let differences = [at([0.30001, 0.7]) - at([0.29999, 0.7]), at([0.3, 0.70001]) - at([0.3, 0.69999])];
        at([0.3, 0.7]);
        assert_close(
            &[slopes[0].value, slopes[1].value],
            &differences.map(|difference| difference / 2e-5),
            &text,
        );
    }
}

const MIXER: &str = "variables = { a = {}, b = {}, ta = {}, tb = {}, total = {}, t = {} }
    equations = { mass = 'a + b = total', heat = 'a * ta + b * tb = total * t' }
    [sensors]
    A = { measures = 'a', sigma = 1 }
    B = { measures = 'b', sigma = 1 }
    TA = { measures = 'ta', sigma = 1 }
    TB = { measures = 'tb', sigma = 1 }
    F = { measures = 'total', sigma = 1 }
    T = { measures = 't', sigma = 1 }";

#[test]
fn a_mixer_reaches_the_optimum_from_cold_and_from_the_last_tick() {
    let (mut dice, mut filter) = (Dice::new(1), Filter::new(plant(MIXER)));
    let all = |x: &[f64]| [x[0], x[1], x[2], x[3], x[0] + x[1], (x[0] * x[2] + x[1] * x[3]) / (x[0] + x[1])];
    for _ in 0..20 {
        let truth = [20.0 + 20.0 * dice.sigma(), 10.0 + 20.0 * dice.sigma(), 40.0 * dice.sigma(), 30.0];
        let readings = all(&truth).map(|value| value + 2.0 * dice.normal());
        let best = minimise(truth.to_vec(), 10.0, 0.0, |x| {
            all(x).iter().zip(readings).map(|(a, b)| (a - b).powi(2)).sum()
        });
        assert_close(&fit(&mut filter, &readings, &[1.0; 6]).unwrap().0, &all(&best), "mixer");
    }
}

#[test]
fn a_shut_branch_has_no_temperature_until_it_opens() {
    let (mut dice, mut filter, sigmas) =
        (Dice::new(2), Filter::new(plant(MIXER)), [1.0, 1.0, 1.0, f64::INFINITY, 1.0, 1.0]);
    for tick in 0..60 {
        let (flow, noise) =
            (if tick / 10 % 2 == 0 { 0.0 } else { 50.0 }, if tick % 5 == 0 { 0.0 } else { 0.5 });
        let readings = [50.0, flow, 80.0, 20.0, 50.0 + flow, 80.0 - 0.6 * flow]
            .map(|value| value + noise * dice.normal());
        let (values, sigmas) = fit(&mut filter, &readings, &sigmas).unwrap();
        assert!(
            if flow == 0.0 { values[3].is_nan() } else { (values[3] - 20.0).abs() < 3.0 * sigmas[3] },
            "{tick}: {values:?}"
        );
        assert!((values[5] - readings[5]).abs() < 1e-6, "{tick}: {values:?}");
    }
}

#[test]
fn a_tick_outside_a_domain_names_its_equation_and_the_next_recovers() {
    let mut filter = Filter::new(plant(
        "variables = { dp = {}, q = {}, r = {} }\nequations = { copy = 'r = q', orifice = 'q = 3 * sqrt(dp)' }
         sensors.DP = { measures = 'dp', sigma = 0.1 }",
    ));
    for reading in [-5.0, 4.0, -5.0, 900.0, 1e-3] {
        match fit(&mut filter, &[reading], &[0.1]) {
            Ok((values, _)) => assert_close(&values[1..2], &[3.0 * reading.sqrt()], "orifice"),
            Err(Failure::Domain(row)) => assert!(reading < 0.0 && row == Row::Equation(1)),
            Err(other) => panic!("{other:?} at {reading}"),
        }
    }
}

#[test]
fn an_unmeasured_outlet_inside_a_logarithm_needs_no_guess() {
    let mut filter = Filter::new(plant(
        "variables = { hi = {}, ho = {}, ci = {}, co = {}, ua = {} }
         equations = { heat = '2 * (hi - ho) = 3 * (co - ci)', area = '2 * (hi - ho) * ln((hi - co) / (ho - ci)) = ua * (hi - co - ho + ci)' }
         sensors = { A = { measures = 'hi', sigma = 0.1 }, B = { measures = 'ci', sigma = 0.1 }, C = { measures = 'co', sigma = 0.1 } }",
    ));
    let (values, _) = fit(&mut filter, &[90.0, 20.0, 40.0], &[0.1; 3]).unwrap();
    assert_close(&values, &[90.0, 60.0, 20.0, 40.0, 6.0 * 1.25f64.ln()], "exchanger");
}

#[test]
fn bounds_give_the_constrained_optimum() {
    let (mut dice, sigmas) = (Dice::new(3), [1.0, 3.0, 1.5, 2.0, 1.0]);
    let mut filter = Filter::new(plant(
        "[streams]\na = { from = 'S', min = 0 }\nb = { from = 'S', min = 0 }\nc = { from = 'S', to = 'P', min = 0 }
         d = { from = 'P', min = 0 }\nfeed = { to = 'S', min = 0 }
         [sensors]\nA = { measures = 'a', sigma = 1 }\nB = { measures = 'b', sigma = 1 }\nC = { measures = 'c', sigma = 1 }
         D = { measures = 'd', sigma = 1 }\nF = { measures = 'feed', sigma = 1 }",
    ));
    let all = |x: &[f64]| [x[0], x[1], x[2], x[2], x[0] + x[1] + x[2]];
    for _ in 0..40 {
        let readings = [0; 5].map(|_| 1.0 + 3.0 * dice.normal());
        let cost = |x: &[f64]| {
            all(x).iter().zip(readings).zip(sigmas).map(|((a, b), s)| ((a - b) / s).powi(2)).sum()
        };
        let (values, _) = fit(&mut filter, &readings, &sigmas).unwrap();
        assert!(values.iter().all(|&value| value >= 0.0));
        assert_close(&values, &all(&minimise(vec![0.0; 3], 20.0, 0.0, cost)), "bounds");
    }
}

#[test]
fn a_window_is_the_optimum_over_its_ticks_with_a_table_or_a_bound() {
    let volume = |h: f64| if h < 1.0 { h } else { 1.0 + 3.0 * (h - 1.0) };
    let cases = [("strap(h)", 0.3, volume as fn(f64) -> f64), ("h", 0.0, |h| h)];
    for (holds, rise, volume) in cases {
        let layout = plant(&format!(
            "tables.strap = [[0, 0], [1, 1], [2, 4]]\nstreams.q = {{ to = 'T' }}\nvariables.h = {{ min = 0 }}\nnodes.T.holds = '{holds}'
             sensors = {{ Q = {{ measures = 'q', sigma = 0.1 }}, H = {{ measures = 'h', sigma = 0.05 }} }}"
        ));
        let (mut dice, mut filter, mut window) =
            (Dice::new(4), Filter::new(layout.clone()), Window::new(layout, 3));
        let levels: Vec<f64> = (0..9).map(|tick| rise * (f64::from(tick) + 0.8)).collect();
        let tick = |k: usize| {
            [
                volume(levels[k]) - volume(levels[k - 1]) + 0.05 * dice.normal(),
                levels[k] + 0.05 * dice.normal(),
            ]
        };
        let ticks: Vec<[f64; 2]> = (1..9).map(tick).collect();
        for (now, readings) in ticks.iter().enumerate() {
            let (values, _) = fit(&mut filter, readings, &[0.1, 0.05]).unwrap();
            window.push(0, (readings, &[0.1, 0.05]), &values, true);
            window.solve(&Default::default()).unwrap();
            let seen = &ticks[now.saturating_sub(2)..=now];
            let best = minimise(seen.iter().map(|tick| tick[1]).collect(), 0.2, 0.0, |h| {
                let flows =
                    (1..h.len()).map(|k| ((volume(h[k]) - volume(h[k - 1]) - seen[k][0]) / 0.1).powi(2));
                flows.chain(h.iter().zip(seen).map(|(h, tick)| ((h - tick[1]) / 0.05).powi(2))).sum()
            });
            assert_close(&window.estimate().unwrap().values[1..], &best[best.len() - 1..], holds);
        }
    }
}
