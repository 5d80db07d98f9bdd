//! The fit of means, on a plant with no memory, is the plain fit.

use super::dense::{Tick, least_squares};
use super::plants::{Dice, network};
use super::{assert_close, random_ticks};
use crate::estimate::{Layout, MeansFitter, RowTests, Steady, Weights};
use crate::model::{Model, RowId, Source};
use std::sync::Arc;

#[test]
fn a_free_row_counts_as_missing_until_it_is_restrained() {
    let mut compared = 0;
    for seed in 0..100 {
        let mut dice = Dice::new(seed);
        let text = network(&mut dice, 6, 0.0);
        let model = Arc::new(Model::parse(&Source::new("plant.toml", &text)).unwrap());
        let layout = Layout::new(model.clone()).unwrap().testing_equations(|_| true);
        let tick = random_ticks(&model, &mut dice, 1).remove(0);
        let free = RowId(dice.below(model.sensors.len()));
        let whole = least_squares(
            &model,
            &[Tick { readings: tick.readings.clone(), sigmas: tick.sigmas.clone() }],
            false,
        );
        if !layout.carried.is_empty() || whole.normalized[free.0].is_nan() {
            continue;
        }
        let variance = |row: RowId| tick.sigmas.get(row.0).unwrap_or(&layout.slack[row]).powi(2);
        let weights = Weights {
            variances: layout.all_rows().map(variance).collect(),
            free: vec![free],
            ..Weights::default()
        };
        let fit = MeansFitter::default().fit(&layout, &Steady::new(&layout), &[], weights).unwrap();
        let mut tests = RowTests::default();
        fit.test(|row| tick.readings.get(row.0).copied().unwrap_or(0.0), &mut tests);
        let of_sensors = |tests: &RowTests| -> Vec<f64> {
            let size =
                |row| if tests.score_sigmas[row] > 0.0 { f64::abs(tests.normalized[row]) } else { f64::NAN };
            (0..model.sensors.len()).map(RowId).map(size).collect()
        };
        let sizes = |normalized: &[f64]| -> Vec<f64> { normalized.iter().map(|z| z.abs()).collect() };

        let mut sigmas = tick.sigmas.clone();
        sigmas[free.0] = f64::INFINITY;
        let mut without = least_squares(&model, &[Tick { readings: tick.readings.clone(), sigmas }], false);
        without.normalized[free.0] = whole.normalized[free.0];
        assert_close(&of_sensors(&tests), &sizes(&without.normalized), &text);
        assert_close(&[tests.chi2], &[without.chi2], &text);

        fit.restrain(free, &mut tests);
        assert_close(&of_sensors(&tests), &sizes(&whole.normalized), &text);
        compared += 1;
    }
    assert!(compared > 20, "{compared}");
}
