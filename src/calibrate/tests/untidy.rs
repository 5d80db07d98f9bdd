//! Records whose plant file is not quite right: unknown coefficients, standing errors and missing terms.

use super::{Calibration, Choices, DEFAULTS, calibrate};
use crate::engine::load_text;
use crate::simulate::Noise;

const HEAD: &str = "name = 'p'\nperiod = '15min'\n";

/// Meters X and Y with a sigma of 1, and an equation between them.
fn pair(equation: &str, more: &str) -> String {
    format!(
        "{HEAD}variables = {{ x = {{ guess = 20 }}, y = {{ guess = 40 }} }}\nequations.e = '{equation}'
        sensors.X = {{ measures = 'x', sigma = 1 }}\nsensors.Y = {{ measures = 'y', sigma = 1 }}\n{more}"
    )
}

/// 3,000 ticks of `truth`, with noise of sigma 1 on each reading.
fn learn(text: &str, choices: Choices, truth: impl Fn(f64) -> Vec<f64>) -> Calibration {
    let mut noise = Noise::new(7);
    let rows =
        (0..3000).map(|tick| truth(f64::from(tick)).iter().map(|value| value + noise.draw()).collect());
    calibrate(text, rows, choices)
}

fn load(tick: f64) -> f64 {
    20.0 + 8.0 * (tick / 47.0).sin()
}

fn assert_comes_back(found: &Calibration, truths: &[f64]) {
    for ((name, fitted), truth) in found.coefficients.iter().zip(truths) {
        let error = fitted.standard_error.unwrap();
        assert!(
            (fitted.value - truth).abs() < 3.5 * error && error < 0.05 * truth,
            "{name}: {} ± {error}",
            fitted.value
        );
    }
}

#[test]
fn a_line_comes_back_through_noise_in_both_variables_and_outliers() {
    let text = pair(
        "y = k * x + c",
        "[constants]\nk = { value = 1.6, fit = true } # slope\nc = { value = 0, fit = true }\n",
    );
    // Ordinary least squares would give a slope 3% too low, which is ten standard errors.
    let outlier = |tick: f64| if tick % 37.0 == 0.0 { 60.0 } else { 0.0 };
    let found = learn(&text, DEFAULTS, |tick| vec![load(tick) + outlier(tick), 2.0 * load(tick) + 5.0]);
    assert_comes_back(&found, &[2.0, 5.0]);
    let written = found.rewrite(&text).unwrap();
    let slope = load_text("p.toml", &written).unwrap().model.coefficients[0].value;
    assert!(
        (slope - found.coefficients[0].1.value).abs() < 1e-6 && written.contains("fit = true } # slope"),
        "{written}"
    );
}

#[test]
fn an_exponent_a_table_and_a_tanks_area_come_back() {
    let constants = "constants = { k = { value = 0.2, fit = true }, n = { value = 1.6, fit = true } }";
    let found =
        learn(&pair("y = k * x^n", constants), DEFAULTS, |tick| vec![load(tick), 0.1 * load(tick).powi(2)]);
    assert_comes_back(&found, &[0.1, 2.0]);

    let table = "tables.curve = { points = [[12, 20], [20, 40], [28, 60], [90, 70], [99, 80]], fit = true }";
    let bent = |x: f64| 45.0 + if x < 20.0 { 2.5 * (x - 20.0) } else { 1.5 * (x - 20.0) };
    let found = learn(&pair("y = curve(x)", table), DEFAULTS, |tick| vec![load(tick), bent(load(tick))]);
    for (place, truth) in [25.0, 45.0, 57.0].into_iter().enumerate() {
        assert!(
            (found.coefficients[place].1.value - truth).abs() < 0.7,
            "{}",
            found.coefficients[place].1.value
        );
    }
    let unseen = &found.coefficients[4].1;
    assert!(unseen.value == 80.0 && unseen.standard_error.is_none());

    let tank = pair("x - 20 = area * (y - prev(y))", "constants.area = { value = 3, fit = true }");
    let level = |tick: f64| 100.0 * (tick / 20.0).sin();
    let found =
        learn(&tank, DEFAULTS, |tick| vec![20.0 + 2.0 * (level(tick) - level(tick - 1.0)), level(tick)]);
    assert_comes_back(&found, &[2.0]);
}

#[test]
fn coefficients_that_the_data_cannot_separate_are_named() {
    let constants = "constants = { a = { value = 1.5, fit = true }, b = { value = 1, fit = true } }";
    let product =
        learn(&pair("y = a * b * x", constants), DEFAULTS, |tick| vec![load(tick), 2.0 * load(tick)]);
    let steady = learn(&pair("y = a * x + b", constants), DEFAULTS, |_| vec![20.0, 40.0]);
    for found in [&product, &steady] {
        assert_eq!(found.inseparable_coefficients, [["a", "b"]]);
        assert!(found.coefficients.iter().all(|(_, fitted)| fitted.standard_error.is_none()));
    }
    assert!((product.fitted[0].value * product.fitted[1].value - 2.0).abs() < 0.01);
    assert!((20.0 * steady.fitted[0].value + steady.fitted[1].value - 40.0).abs() < 0.3);
}

#[test]
fn a_residual_is_said_to_follow_the_load_the_rate_or_the_hour() {
    let advice = |error: &dyn Fn(f64) -> f64| {
        let found = learn(&pair("y = x", ""), DEFAULTS, |tick| {
            vec![5.0 * load(tick), 5.0 * load(tick) + error(tick)]
        });
        found.patterns.iter().map(|pattern| pattern.advice.clone()).collect::<String>()
    };
    assert_eq!(advice(&|_| 0.0), "");
    assert!(advice(&|tick| 0.05 * (load(tick) - 20.0).powi(2)).contains("follows the load"));
    assert!(advice(&|tick| 40.0 * (load(tick) - load(tick - 1.0))).contains("e_lag * der("));
    assert!(advice(&|tick| if tick % 96.0 < 24.0 { 3.0 } else { 0.0 }).contains("hour of the day"));
}

/// Three meters on one pipe, whose data sheets say 3.
fn pipe() -> String {
    let sensors = ["A", "B", "C"].map(|tag| format!("sensors.{tag} = {{ measures = 'q', sigma = 3 }}\n"));
    format!("{HEAD}variables.q = {{}}\n{}", sensors.concat())
}

#[test]
fn what_a_data_sheet_has_beyond_the_noise_stays_as_accuracy() {
    let found = learn(&pipe(), DEFAULTS, |tick| vec![load(tick) + 2.0, load(tick), load(tick) - 1.0]);
    let written = found.rewrite(&pipe()).unwrap();
    for sensor in &load_text("p.toml", &written).unwrap().model.sensors {
        let range = sensor.learnt.as_ref().unwrap().range.unwrap();
        assert!(
            (sensor.sigma.floor - 1.0).abs() < 0.1 && (sensor.whole_sigma(0.0) - 3.0).abs() < 0.01,
            "{written}"
        );
        assert!((5.0..13.0).contains(&range.low) && (27.0..35.0).contains(&range.high), "{written}");
    }
    assert!(found.likely_faults.is_empty());
    let again = learn(&written, DEFAULTS, |tick| vec![load(tick); 3]);
    assert!(again.sensors.iter().all(|(_, learnt)| learnt.accuracy.is_none()));
}

#[test]
fn a_gross_standing_error_is_a_likely_fault_unless_it_is_accepted() {
    let offsets = |accept_offsets: bool| {
        let found = learn(&pipe(), Choices { accept_offsets, ..DEFAULTS }, |tick| {
            vec![load(tick), load(tick) + 30.0, load(tick)]
        });
        let [fault] = &found.likely_faults[..] else { panic!("{} faults", found.likely_faults.len()) };
        assert!(fault.sentence().contains(": B reads 30.0 too high."), "{}", fault.sentence());
        found
            .sensors
            .iter()
            .map(|(_, learnt)| (learnt.errors.offset * learnt.sigma).round())
            .collect::<Vec<_>>()
    };
    assert_eq!(offsets(false), [0.0, 0.0, 0.0]);
    assert_eq!(offsets(true), [0.0, 30.0, 0.0]);
}

#[test]
fn no_meter_gets_a_percentage_that_no_working_one_has() {
    let text = pipe().replace(
        "C = { measures = 'q', sigma = 3",
        "C = { measures = 'q', sigma = { percent = 2, floor = 0.1 }",
    );
    let found = learn(&text, DEFAULTS, |tick| vec![1000.0, 1000.0, 1000.0 + 500.0 * (tick * tick).sin()]);
    assert!(found.implausible == ["C"] && found.sensors[2].1.percent < Some(20.1));
}

#[test]
fn a_coefficient_stays_within_its_bounds_and_the_others_make_up_for_it() {
    let text = pair(
        "y = a * x + b",
        "[constants]\na = { value = 1, fit = true, max = 1.5 }\nb = { value = 0, fit = true }",
    );
    let found = learn(&text, DEFAULTS, |tick| vec![load(tick), 2.0 * load(tick)]);
    let [(_, a), (_, b)] = &found.coefficients[..] else { panic!() };
    assert!(
        a.value == 1.5 && a.bound == Some("max") && (b.value - 10.0).abs() < 0.5,
        "{} and {}",
        a.value,
        b.value
    );
    let outside = load_text("p.toml", &text.replace("value = 1,", "value = 2,")).err().unwrap();
    assert!(outside.to_string().contains("outside its `min` and `max`"));
}

#[test]
fn a_factor_that_is_orders_of_magnitude_off_converges() {
    let text = pair(
        "y = a * exp(-b / (x + 100))",
        "[constants]\na = { value = 1e3, fit = true }\nb = { value = 400, fit = true }",
    );
    let rate = |x: f64| 3e9 * (-2000.0 / (x + 100.0)).exp();
    let found = learn(&text, DEFAULTS, |tick| vec![load(tick), rate(load(tick))]);
    let [(_, a), (_, b)] = &found.coefficients[..] else { panic!() };
    assert!(found.coefficients_converged && (b.value - 2000.0).abs() < 60.0, "{} and {}", a.value, b.value);
}

#[test]
fn a_coefficient_keeps_the_doubt_of_the_meter_that_it_was_fitted_to() {
    let text = "name = 'p'\nperiod = '1s'\nvariables = { x = {}, y = {} }\nequations.line = 'y = k * x'
        constants.k = { value = 1.9, fit = true }
        sensors = { X = { measures = 'x', sigma = 1, accuracy = 1 }, Y = { measures = 'y', sigma = 1 } }\n";
    let written =
        learn(text, DEFAULTS, |tick| vec![load(tick) + 1.0, 2.0 * load(tick)]).rewrite(text).unwrap();
    let model = &load_text("p.toml", &written).unwrap().model;
    // The equation is off by k times the error of X.
    let absorbed = model.equations[0].learnt.as_ref().unwrap().absorbed;
    assert!((absorbed / model.coefficients[0].value - 1.0).abs() < 0.02, "{written}");
}
