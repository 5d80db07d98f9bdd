//! How far a part's totals may be off, given that its errors do not all average out.
//!
//! A tick's error e in what is summed, and the error δ that the filter hands on, are linear in the last δ, in the
//! tick's white noises w, and in the standing errors b. With E and T for the responses of e and δ':
//!
//! ```text
//! white:     var += 2 diag(C Eδᵀ) + diag(Eδ P Eδᵀ + Ew Ewᵀ)      C is cov(total, δ), and P is cov(δ)
//!            C' = (C + Eδ P) Tδᵀ + Ew Twᵀ                        P' = Tδ P Tδᵀ + Tw Twᵀ
//! standing:  W += Eδ D + Eb        D' = Tδ D + Tb                var = diag(W cov(b) Wᵀ)
//! ```

use crate::diagnose::{Diagnosis, Input, Rows};
use crate::estimate::{Estimate, Gain};
use crate::model::{By, RowId};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// In a large part, so many mixtures with random signs stand for all the noises. That gives a sigma to about a tenth.
const MIXTURES: usize = 64;

/// Matrices are by columns, and start again as zeros when their shape changes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TotalErrors {
    /// P and D.
    memory: [Vec<f64>; 2],
    /// Over the period: the white variances, C, W, and cov(b) times the ticks.
    period: [Vec<f64>; 4],
    ticks: f64,
}

/// What a tick adds to a total for a unit more of each of its variables.
pub type Slopes = Vec<(usize, f64)>;

pub struct Fitted<'a> {
    pub rows: &'a Rows,
    pub diagnosis: &'a mut Diagnosis,
    pub gain: &'a Arc<Gain>,
    pub readings: &'a By<RowId, f64>,
    pub sigmas: &'a By<RowId, f64>,
    pub memory: usize,
}

fn matrix(cells: &[f64], rows: usize, columns: usize) -> DMatrix<f64> {
    if cells.len() == rows * columns {
        DMatrix::from_column_slice(rows, columns, cells)
    } else {
        DMatrix::zeros(rows, columns)
    }
}

/// A number whose high bits look random, and are the same for the same `key`.
pub fn scrambled(key: u64) -> u64 {
    let mixed = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
}

fn sign(seed: u64, mixture: usize, source: usize) -> f64 {
    if scrambled(seed ^ ((mixture as u64) << 40) ^ source as u64) >> 63 == 0 { 1.0 } else { -1.0 }
}

/// What one unit noise adds to the inputs.
type Source = Vec<(Input, f64)>;

impl Fitted<'_> {
    /// E and T, with a column for each source. Given a `seed`, a large part has one for each mixture instead.
    fn responses(&mut self, slopes: &[Slopes], sources: &[Source], seed: Option<u64>) -> [DMatrix<f64>; 2] {
        let seed = seed.filter(|_| !self.rows.is_whole && !sources.is_empty());
        let columns = if seed.is_some() { MIXTURES } else { sources.len() };
        let [mut sums, mut next] =
            [slopes.len(), self.gain.next.sigmas.len()].map(|rows| DMatrix::zeros(rows, columns));
        let mut add = |column: usize, size: f64, values: &[f64], carried: &[f64]| {
            for (sum, own) in sums.column_mut(column).iter_mut().zip(slopes) {
                *sum += size * own.iter().map(|&(variable, slope)| slope * values[variable]).sum::<f64>();
            }
            for (next, carried) in next.column_mut(column).iter_mut().zip(carried) {
                *next += size * carried;
            }
        };
        let mut estimate = Estimate::default();
        for column in 0..columns {
            // A small part's diagnosis keeps the response to each input.
            if self.rows.is_whole {
                for &(input, size) in &sources[column] {
                    let response = self.diagnosis.history.responses.of(self.gain, input);
                    add(column, size, &response.values, &response.carried);
                }
                continue;
            }
            let (mut prior, mut readings) = (vec![0.0; self.memory], vec![0.0; self.rows.count()]);
            for (number, source) in sources.iter().enumerate().filter(|own| seed.is_some() || own.0 == column)
            {
                let weight = seed.map_or(1.0, |seed| sign(seed, column, number) / (MIXTURES as f64).sqrt());
                for &(input, size) in source {
                    match input {
                        Input::Memory(place) => prior[place] += weight * size,
                        Input::Row(row) => readings[row.0] += weight * size,
                    }
                }
            }
            self.gain.response_to(&prior, &readings, &mut estimate);
            add(column, 1.0, &estimate.values, &estimate.carried);
        }
        [sums, next]
    }
}

impl TotalErrors {
    /// `length` is a period's ticks.
    pub fn add(&mut self, fitted: &mut Fitted, slopes: &[Slopes], (tick, length): (u64, f64)) {
        let &mut Fitted { rows, gain, readings, sigmas, memory, .. } = fitted;
        let (model, count) = (&*rows.layout.model, slopes.len());
        let standing = |row: RowId| {
            if gain.uses[row.0] { rows.accuracy(row, readings[row]).min(sigmas[row]) } else { 0.0 }
        };
        let noise = |row: RowId| {
            let variance = if gain.uses[row.0] {
                sigmas[row].max(rows.slack[row]).powi(2) - standing(row).powi(2)
            } else {
                0.0
            };
            (Input::Row(row), (variance * fitted.diagnosis.persistence(rows, row, length)).sqrt())
        };
        let lone = rows.all().filter(|&row| rows.layout.correlated.get(row.0).is_none_or(Option::is_none));
        let shared = model.correlated.iter().flat_map(|group| {
            group.factor.column_iter().map(|column| {
                group
                    .sensors
                    .iter()
                    .zip(&column)
                    .map(|(&row, share)| (Input::Row(RowId(row)), share * noise(RowId(row)).1))
                    .collect()
            })
        });
        let white: Vec<Source> =
            lone.map(|row| vec![noise(row)]).filter(|own| own[0].1 > 0.0).chain(shared).collect();
        let accurate: Vec<RowId> =
            rows.of_sensors().filter(|&row| model.sensors[row.0].accuracy.is_some()).collect();

        let in_memory: Vec<Source> = (0..memory).map(|place| vec![(Input::Memory(place), 1.0)]).collect();
        let in_accuracy: Vec<Source> =
            accurate.iter().map(|&row| vec![(Input::Row(row), standing(row))]).collect();
        let [by_memory, carry] = fitted.responses(slopes, &in_memory, None);
        let [by_white, white_carry] = fitted.responses(slopes, &white, Some(tick.wrapping_add(1) << 20));
        let [by_standing, standing_carry] = fitted.responses(slopes, &in_accuracy, Some(0));
        let kinds = by_standing.ncols();
        let (spread, lasting) =
            (matrix(&self.memory[0], memory, memory), matrix(&self.memory[1], memory, kinds));
        let (link, fresh) = (matrix(&self.period[1], count, memory), &by_memory * &spread);
        let variances = matrix(&self.period[0], count, 1)
            + (2.0 * &link + &fresh).component_mul(&by_memory).column_sum()
            + by_white.component_mul(&by_white).column_sum();
        let known = fitted
            .diagnosis
            .standing_errors(rows, &accurate, readings)
            .unwrap_or_else(|| DMatrix::identity(kinds, kinds));
        self.period = [
            variances.as_slice().to_vec(),
            ((link + fresh) * carry.transpose() + &by_white * white_carry.transpose()).data.into(),
            (matrix(&self.period[2], count, kinds) + &by_memory * &lasting + by_standing).data.into(),
            (matrix(&self.period[3], kinds, kinds) + known).data.into(),
        ];
        self.memory = [
            (&carry * spread * carry.transpose() + &white_carry * white_carry.transpose()).data.into(),
            (carry * lasting + standing_carry).data.into(),
        ];
        self.ticks += 1.0;
    }

    pub fn variances(&self, count: usize) -> Vec<f64> {
        let kinds = self.period[3].len().isqrt();
        let (sums, known) = (
            matrix(&self.period[2], count, kinds),
            matrix(&self.period[3], kinds, kinds) / self.ticks.max(1.0),
        );
        (matrix(&self.period[0], count, 1) + (&sums * known).component_mul(&sums).column_sum())
            .iter()
            .map(|own| own.max(0.0))
            .collect()
    }

    pub fn start_period(&mut self) {
        (self.period, self.ticks) = Default::default();
    }
}
