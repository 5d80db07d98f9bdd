//! The plainest rival: each sensor as a linear function of the others' readings in the same tick.
//!
//! Each fifth of the record is predicted from a fit to the other four. One inverse gives every sensor's regression:
//!
//! ```text
//! miss of sensor i = (P (x − mean))ᵢ / Pᵢᵢ            P = the inverse of the readings' covariance
//! ```

use crate::model::SensorId;
use crate::replay::OwnedTick;
use nalgebra::DMatrix;
use std::collections::BTreeMap;

const FOLDS: usize = 5;
const MOST_SENSORS: usize = 400;
/// About this many readings are used, from ticks all over the record.
const MOST_READINGS: usize = 2_000_000;
/// This share is added to each variance, so that a copied or constant column does no harm.
const RIDGE: f64 = 1e-8;

/// For those of the `wanted` sensors that it can be worked out for. In a wide plant, those come first as regressors.
pub fn rms_misses(ticks: &[OwnedTick], wanted: &[SensorId]) -> BTreeMap<SensorId, f64> {
    let all = (0..ticks.first().map_or(0, |tick| tick.values.len())).map(SensorId);
    let others = all.filter(|sensor| wanted.len() < MOST_SENSORS && !wanted.contains(sensor));
    let sensors: Vec<SensorId> = wanted.iter().copied().chain(others).take(MOST_SENSORS).collect();
    let ticks: Vec<&OwnedTick> =
        ticks.iter().step_by((ticks.len() * sensors.len()).div_ceil(MOST_READINGS).max(1)).collect();
    let table = standardised(&ticks, &sensors);
    let mut squares = vec![Vec::new(); sensors.len()];
    for fold in 0..FOLDS {
        let rows = fold * ticks.len() / FOLDS..(fold + 1) * ticks.len() / FOLDS;
        let Some(misses) = misses(&table.readings, &rows) else { return BTreeMap::new() };
        for (column, &sensor) in sensors.iter().enumerate() {
            let of_ticks = ticks[rows.clone()].iter().zip(misses.column(column).into_iter().copied());
            let read = of_ticks.filter(|(tick, _)| tick.fresh_reading(sensor).is_some());
            squares[column].extend(read.map(|(_, miss)| miss * table.scales[column]));
        }
    }
    let rms = |(&sensor, misses): (&SensorId, Vec<f64>)| {
        Some((sensor, crate::statistics::root_mean_square(&misses)?))
    };
    sensors.iter().zip(squares).filter_map(rms).collect()
}

struct Table {
    /// A row for each tick. A gap has the reading before it.
    readings: DMatrix<f64>,
    scales: Vec<f64>,
}

fn standardised(ticks: &[&OwnedTick], sensors: &[SensorId]) -> Table {
    let mut table = Table { readings: DMatrix::zeros(ticks.len(), sensors.len()), scales: Vec::new() };
    for (mut column, sensor) in table.readings.column_iter_mut().zip(sensors) {
        let readings = || ticks.iter().map(|tick| tick.values[sensor.0]);
        let mut last = readings().find(|reading| !reading.is_nan()).unwrap_or(0.0);
        for (cell, reading) in column.iter_mut().zip(readings()) {
            last = if reading.is_nan() { last } else { reading };
            *cell = last;
        }
        column.add_scalar_mut(-column.mean());
        let scale = column.variance().sqrt();
        column /= if scale > 0.0 { scale } else { 1.0 };
        table.scales.push(scale);
    }
    table
}

/// In the `rows` that are held aside. It is None if the others are too few to fit.
fn misses(readings: &DMatrix<f64>, rows: &std::ops::Range<usize>) -> Option<DMatrix<f64>> {
    let mut fitted = readings.clone().remove_rows(rows.start, rows.len());
    if fitted.nrows() <= fitted.ncols() {
        return None;
    }
    let (means, mut held_aside) = (fitted.row_mean(), readings.rows_range(rows.clone()).into_owned());
    for mut row in fitted.row_iter_mut().chain(held_aside.row_iter_mut()) {
        row -= &means;
    }
    let ridge = DMatrix::identity(means.len(), means.len()) * RIDGE;
    let precision = (fitted.transpose() * &fitted / fitted.nrows() as f64 + ridge).cholesky()?.inverse();
    Some(held_aside * &precision * DMatrix::from_diagonal(&precision.diagonal().map(f64::recip)))
}
