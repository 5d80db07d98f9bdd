//! The published sigmas against the errors of many simulated plants, each with standing errors of its own.

use super::simulate;
use crate::check::PlantCheck;
use crate::engine::load_text;

/// A tank whose level is read well enough to make the flows' standing errors matter.
const TANK: &str = "name = 'p'\nperiod = '1s'\nwindow.length = 12
    streams = { feed = { to = 'tank', drift = 0.02 }, draw = { from = 'tank', drift = 0.02 } }
    variables.h = {}
    nodes.tank.holds = '20 * h'
    sensors.F1 = { measures = 'feed', sigma = 0.5, accuracy = 1 }
    sensors.F2 = { measures = 'draw', sigma = 0.5, accuracy = 0.7 }
    sensors.L = { measures = 'h', sigma = 0.1, accuracy = 0.2 }\n";

/// For each variable at the last tick, its root mean square error over the runs, in its published sigmas.
struct Errors {
    filter: Vec<f64>,
    window: Vec<f64>,
    /// The filter's sigmas in the last run.
    sigmas: Vec<f64>,
}

fn monte_carlo(text: &str, runs: u64, ticks: i64) -> Errors {
    let (mut filter, mut window, mut sigmas) = (Vec::new(), Vec::new(), Vec::new());
    for seed in 0..runs {
        let mut last = None;
        simulate(text, seed, &[], ticks, |truth, report| last = Some((truth.to_vec(), report.clone())));
        let (truth, report) = last.unwrap();
        let add = |sums: &mut Vec<f64>, values: &[f64], sigmas: &[f64]| {
            sums.resize(truth.len(), 0.0);
            for (variable, sum) in sums.iter_mut().enumerate() {
                *sum += ((values[variable] - truth[variable]) / sigmas[variable]).powi(2) / runs as f64;
            }
        };
        add(&mut filter, &report.values, &report.sigmas);
        if let Some(sliding) = &report.window {
            add(&mut window, &sliding.values, &sliding.sigmas);
        }
        sigmas = report.sigmas.to_vec();
    }
    let roots = |squares: Vec<f64>| squares.into_iter().map(f64::sqrt).collect();
    Errors { filter: roots(filter), window: roots(window), sigmas }
}

#[track_caller]
fn assert_near_one(errors: &[f64], tolerance: f64) {
    assert!(!errors.is_empty() && errors.iter().all(|error| (error - 1.0).abs() < tolerance), "{errors:?}");
}

#[test]
fn the_filter_and_the_window_allow_for_accuracy() {
    let correlated = format!("{TANK}[[correlations]]\nsensors = ['F1', 'F2']\nr = 0.6\n");
    for text in [TANK, &correlated] {
        let errors = monte_carlo(text, 200, 40);
        assert_near_one(&errors.filter, 0.15);
        assert_near_one(&errors.window, 0.15);
    }
}

#[test]
fn a_large_part_allows_for_accuracy() {
    let mut text = "name = 'p'\nperiod = '1s'\nvariables.x.drift = 0.01\n".to_string();
    for sensor in 0..150 {
        text += &format!("sensors.X{sensor} = {{ measures = 'x', sigma = 1, accuracy = 1 }}\n");
    }
    let errors = monte_carlo(&text, 100, 25);
    assert_near_one(&errors.filter, 0.25);
    // However long it averages, it keeps the mean of 150 standing errors.
    assert!(errors.sigmas[0] > 0.85 / 150f64.sqrt(), "{:?}", errors.sigmas);
}

/// The running filter may widen its drifts, which moves a sigma by a few percent. Without the accuracies it would
/// be about a fifth as large.
#[test]
fn check_gives_the_sigmas_that_the_filter_settles_at() {
    let model = &load_text("p.toml", TANK).unwrap().model;
    let facts = serde_json::to_value(PlantCheck::new(model, &[1.0; 3], &[], &|_| {}).unwrap()).unwrap();
    for (variable, sigma) in model.variables.iter().zip(monte_carlo(TANK, 1, 400).sigmas) {
        let checked = facts["variables"][&variable.name]["sigma"].as_f64().unwrap();
        assert!((checked / sigma - 1.0).abs() < 0.05, "{}: {checked} and {sigma}", variable.name);
    }
}
