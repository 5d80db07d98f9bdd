//! Runs a record through the plant with its new sigmas, for the spreads that the monitor needs.

use super::filtering::RecordFilter;
use super::record::Record;
use super::thinning::RecordedTick;
use crate::diagnose::HealthyBlocks;
use crate::engine::Part;
use crate::estimate::Layout;
use crate::model::{By, Learnt, Model, Origin, Row, RowId, Sigma, SpreadCurve};
use anyhow::{Result, anyhow};
use std::sync::Arc;

/// A gap of up to this many ticks is part of the record.
const BRIDGED: i64 = 100;

/// For each of the record's channels, given the `curves` that its spread follows.
pub fn learn(record: &Record, factors: &[f64], curves: &[Vec<SpreadCurve>]) -> Result<Vec<Learnt>> {
    let model = rescaled(record, factors);
    let plant = Layout::new(Arc::new(model)).map_err(|failure| anyhow!(failure.describe(&record.plant)))?;
    let mut all = vec![Learnt::default(); factors.len()];
    let channel = |row: &Row| match *row {
        Row::Sensor(number) => Some(number),
        Row::Equation(number) => {
            Some(record.plant.sensors.len() + record.layout.tested_equations.binary_search(&number).ok()?)
        }
    };
    let parts = Part::all(&Arc::new(plant.testing_equations(|_| true)));
    let channels: Vec<By<RowId, Option<usize>>> =
        parts.iter().map(|part| part.rows.in_plant.iter().map(channel).collect()).collect();
    let mut blocks: Vec<HealthyBlocks> = parts
        .iter()
        .zip(&channels)
        .map(|(part, channels)| blocks_of(record, part, channels, curves))
        .collect();
    // Where every part's noise is white, the monitor does as well by learning as it runs.
    if curves.iter().all(Vec::is_empty) && blocks.iter_mut().all(HealthyBlocks::is_white) {
        return Ok(all);
    }
    for (blocks, channels) in blocks.into_iter().zip(&channels) {
        for (learnt, channel) in blocks.learn().unwrap_or_default().iter().zip(channels) {
            if let Some(channel) = *channel {
                all[channel] = learnt.clone();
            }
        }
    }
    Ok(all)
}

/// The plant with each sigma times its factor, and nothing learnt. Offsets stand for the accuracies.
fn rescaled(record: &Record, factors: &[f64]) -> Model {
    let mut model = record.plant.clone();
    for (sensor, factor) in model.sensors.iter_mut().zip(factors) {
        sensor.sigma = Sigma { share: factor * sensor.sigma.share, floor: factor * sensor.sigma.floor };
        (sensor.learnt, sensor.accuracy) = (None, None);
    }
    let of_shared = &factors[factors.len() - record.shared_noises.len()..];
    for (number, equation) in model.equations.iter_mut().enumerate() {
        equation.learnt = None;
        for (noise, weight) in &mut equation.noise {
            let factor = if equation.origin == Origin::Matrix {
                record.shared_noises.iter().position(|shared| shared == noise).map(|place| of_shared[place])
            } else {
                record
                    .layout
                    .tested_equations
                    .binary_search(&number)
                    .ok()
                    .map(|tested| factors[model.sensors.len() + tested])
            };
            *weight *= factor.unwrap_or(1.0);
        }
    }
    model
}

fn blocks_of<'a>(
    record: &Record,
    part: &'a Part,
    channels: &By<RowId, Option<usize>>,
    curves: &[Vec<SpreadCurve>],
) -> HealthyBlocks<'a> {
    let rows = &part.rows;
    let (mut blocks, mut filter) = (HealthyBlocks::new(rows), RecordFilter::new(rows.layout.clone(), true));
    let (has_curves, mut last) =
        (channels.iter().flatten().any(|&channel| !curves[channel].is_empty()), None);
    for (place, RecordedTick { number, readings: cells }) in record.ticks.iter().enumerate() {
        let factor = |channel: usize| {
            SpreadCurve::product(&curves[channel], |covariate| record.covariate(covariate, place))
        };
        let spread_factors = if has_curves {
            channels.iter().map(|channel| channel.map_or(1.0, factor)).collect()
        } else {
            Default::default()
        };
        let mut gap = last.replace(*number).map_or(0, |last| number - last - 1);
        if gap > BRIDGED {
            filter.restart();
            blocks.interrupt();
            gap = 0;
        }
        for is_there in (0..=gap).map(|place| place == gap) {
            let reading = |(row, channel): (RowId, &Option<usize>)| match channel {
                Some(channel) if is_there => cells[*channel],
                _ if rows.sensor(row).is_some() => f64::NAN,
                _ => 0.0,
            };
            let readings: By<RowId, f64> = channels.pairs().map(reading).collect();
            let sigma = |(row, &reading): (RowId, &f64)| match rows.sensor(row) {
                _ if reading.is_nan() => f64::INFINITY,
                Some(sensor) => sensor.sigma.at(reading),
                None => 0.0,
            };
            let sigmas: By<RowId, f64> = readings.pairs().map(sigma).collect();
            if filter.step(&readings, &sigmas, &spread_factors, |fitted| blocks.add(fitted)).is_err() {
                blocks.interrupt();
            }
        }
    }
    blocks
}
