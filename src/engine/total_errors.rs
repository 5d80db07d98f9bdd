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

use crate::diagnose::{Diagnosis, Rows};
use crate::estimate::{Estimate, Gain};
use crate::model::{By, RowId};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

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
    pub diagnosis: &'a Diagnosis,
    pub gain: &'a Gain,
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

impl TotalErrors {
    /// `length` is a period's ticks.
    pub fn add(&mut self, fitted: &Fitted, slopes: &[Slopes], (tick, length): (u64, f64)) {
        let &Fitted { rows, diagnosis, gain, readings, sigmas, memory } = fitted;
        let (model, count, carried, mut estimate) =
            (&*rows.layout.model, slopes.len(), gain.next.sigmas.len(), Estimate::default());
        let mut responses = |inputs: &mut dyn Iterator<Item = Vec<f64>>| {
            let (mut sums, mut next, mut columns) = (Vec::new(), Vec::new(), 0);
            for input in inputs {
                gain.response_to(&input[..memory], &input[memory..], &mut estimate);
                sums.extend(slopes.iter().map(|own| {
                    own.iter().map(|(variable, slope)| slope * estimate.values[*variable]).sum::<f64>()
                }));
                next.extend(&estimate.carried);
                columns += 1;
            }
            (matrix(&sums, count, columns), matrix(&next, carried, columns))
        };
        // A source is what one unit noise adds to the inputs.
        let mut of_sources = |sources: &[Vec<(usize, f64)>], seed: Option<u64>| {
            let (width, is_mixed) =
                (memory + rows.count(), seed.is_some() && !rows.is_whole && !sources.is_empty());
            responses(&mut (0..if is_mixed { MIXTURES } else { sources.len() }).map(|column| {
                let mut input = vec![0.0; width];
                for (number, source) in sources.iter().enumerate().filter(|own| is_mixed || own.0 == column) {
                    let weight = seed
                        .filter(|_| is_mixed)
                        .map_or(1.0, |seed| sign(seed, column, number) / (MIXTURES as f64).sqrt());
                    for (place, size) in source {
                        input[*place] += weight * size;
                    }
                }
                input
            }))
        };
        let standing = |row: RowId| {
            if gain.uses[row.0] { rows.accuracy(row, readings[row]).min(sigmas[row]) } else { 0.0 }
        };
        let noise = |row: RowId| {
            let variance = if gain.uses[row.0] {
                sigmas[row].max(rows.slack[row]).powi(2) - standing(row).powi(2)
            } else {
                0.0
            };
            (memory + row.0, (variance * diagnosis.persistence(rows, row, length)).sqrt())
        };
        let lone = rows.all().filter(|&row| rows.layout.correlated.get(row.0).is_none_or(Option::is_none));
        let shared = model.correlated.iter().flat_map(|group| {
            group.factor.column_iter().map(|column| {
                group
                    .sensors
                    .iter()
                    .zip(&column)
                    .map(|(&row, share)| (memory + row, share * noise(RowId(row)).1))
                    .collect()
            })
        });
        let white: Vec<Vec<_>> =
            lone.map(|row| vec![noise(row)]).filter(|own| own[0].1 > 0.0).chain(shared).collect();
        let accurate: Vec<RowId> =
            rows.of_sensors().filter(|&row| model.sensors[row.0].accuracy.is_some()).collect();

        let (by_memory, carry) =
            of_sources(&(0..memory).map(|place| vec![(place, 1.0)]).collect::<Vec<_>>(), None);
        let (by_white, white_carry) = of_sources(&white, Some(tick.wrapping_add(1) << 20));
        let (by_standing, standing_carry) = of_sources(
            &accurate.iter().map(|&row| vec![(memory + row.0, standing(row))]).collect::<Vec<_>>(),
            Some(0),
        );
        let kinds = by_standing.ncols();
        let (spread, lasting) =
            (matrix(&self.memory[0], memory, memory), matrix(&self.memory[1], memory, kinds));
        let (link, fresh) = (matrix(&self.period[1], count, memory), &by_memory * &spread);
        let variances = matrix(&self.period[0], count, 1)
            + (2.0 * &link + &fresh).component_mul(&by_memory).column_sum()
            + by_white.component_mul(&by_white).column_sum();
        let known = diagnosis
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
