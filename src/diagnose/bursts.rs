//! Gross faults, which are told at once whatever their sign.
//!
//! The monitor takes medians of means, so it hardly sees a fault that is short or changes sign. A sensor whose
//! innovation is *gross* in three readings of four is a fault now:
//!
//! ```text
//! gross:   |reading − what the other rows imply| > 2 · its healthy worst,   and many sigmas of that difference
//! ```
//!
//! `calibrate` learns the healthy worst. One or two wild readings are a glitch, which the tick leaves out in silence.

use super::elimination::Candidate;
use super::observation::Observation;
use super::rows::{Role, Rows};
use super::tuning::TUNING;
use crate::model::{By, RowId};
use serde::{Deserialize, Serialize};

/// A burst is `GROSS` gross readings among the latest `WINDOW`.
const WINDOW: usize = 4;
const GROSS: usize = 3;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Bursts {
    /// The sensors that have had a gross reading lately.
    recent: Vec<Recent>,
    /// Those that this tick has completed.
    #[serde(skip)]
    found: Vec<Burst>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Recent {
    row: RowId,
    /// A bit for each of its latest readings, the newest lowest, which is set if that reading was gross.
    were_gross: u32,
    /// Its bias at the latest gross ones, the newest first. It is zero for a reading outside the range.
    biases: [f64; GROSS],
}

#[derive(Clone)]
pub(super) struct Burst {
    /// The rows that fit the latest tick alike.
    pub causes: Vec<Candidate>,
    /// The first cause's bias at each of the gross readings.
    pub biases: [f64; GROSS],
    /// The least bias of the first cause that is gross.
    pub threshold: f64,
    /// How many readings ago it began.
    pub began: u32,
}

impl Bursts {
    /// Begins a tick. A sensor that has no reading keeps its count, and a reading outside its range is gross as it is.
    pub fn advance(&mut self, Observation { readings, out_of_range, .. }: &Observation) {
        self.found.clear();
        self.recent.retain_mut(|recent| {
            recent.were_gross <<= u32::from(!readings[recent.row].is_nan());
            recent.were_gross != 0
        });
        for &row in out_of_range {
            self.count(row, 0.0);
        }
    }

    /// Takes in the `candidates` for one of the tick's gross errors, the best first.
    pub fn note(&mut self, rows: &Rows, readings: &By<RowId, f64>, candidates: &[Candidate]) {
        // The process itself may have moved.
        if candidates.iter().any(|candidate| rows.roles[candidate.row] == Role::Drift) {
            return;
        }
        let mut burst = None;
        for (place, candidate) in candidates.iter().enumerate() {
            let Some(threshold) = threshold(rows, candidate, readings[candidate.row]) else { continue };
            if candidate.bias.size.abs() <= threshold {
                continue;
            }
            let recent = self.count(candidate.row, candidate.bias.size);
            let latest = recent.were_gross % (1 << WINDOW);
            // A check that was gross before has a wrong plant file, which the monitor tells as one alarm.
            let is_sudden = (recent.were_gross >> WINDOW).count_ones() < GROSS as u32;
            if burst.is_none() && latest.count_ones() as usize >= GROSS && is_sudden {
                burst = Burst::new(rows, candidates, place, recent, threshold);
            }
        }
        self.found.extend(burst);
    }

    fn count(&mut self, row: RowId, bias: f64) -> &Recent {
        let place = self.recent.iter().position(|recent| recent.row == row).unwrap_or_else(|| {
            self.recent.push(Recent { row, were_gross: 0, biases: [0.0; GROSS] });
            self.recent.len() - 1
        });
        let recent = &mut self.recent[place];
        if recent.were_gross & 1 == 0 {
            recent.were_gross += 1;
            recent.biases.rotate_right(1);
            recent.biases[0] = bias;
        }
        recent
    }

    /// Tells of no burst in this tick. The counts stay.
    pub fn withdraw(&mut self) {
        self.found.clear();
    }

    pub fn found(&self) -> &[Burst] {
        &self.found
    }
}

fn healthy_worst(rows: &Rows, row: RowId) -> Option<f64> {
    rows.layout.learnt(row).map(|learnt| learnt.worst).filter(|&worst| worst > 0.0)
}

/// The least bias that is gross, if the candidate is a sensor.
fn threshold(rows: &Rows, candidate: &Candidate, reading: f64) -> Option<f64> {
    let sensor = rows.sensor(candidate.row).filter(|_| rows.is_sensor(candidate.row))?;
    Some(match healthy_worst(rows, candidate.row) {
        Some(worst) => (TUNING.gross_times_worst * worst * sensor.sigma.at(reading))
            .max(TUNING.gross_sigmas_learnt * candidate.bias.sigma),
        None => TUNING.gross_sigmas * candidate.bias.sigma,
    })
}

impl Burst {
    /// The candidate at this `place` has had the gross readings.
    fn new(
        rows: &Rows,
        candidates: &[Candidate],
        place: usize,
        recent: &Recent,
        threshold: f64,
    ) -> Option<Self> {
        let mut causes = candidates.to_vec();
        causes[..=place].rotate_right(1);
        // The monitor sees a gauge only through the balance of its stock, and lists it from there.
        let is_gauge =
            |row| rows.steady.stocks.iter().flat_map(|stock| &stock.gauges).any(|gauge| gauge.row == row);
        if causes.iter().any(|cause| rows.roles[cause.row].remembers()) {
            causes.retain(|cause| !is_gauge(cause.row));
        }
        let factor = causes.first()?.bias.size / candidates[place].bias.size;
        let burst = Self {
            causes,
            biases: recent.biases.map(|bias| factor * bias),
            threshold: factor.abs() * threshold,
            began: (recent.were_gross % (1 << WINDOW)).ilog2(),
        };
        // A steady jump against a plant's dynamics is followed by the filter, and not by the means.
        let is_jump =
            burst.is_steady() && candidates.iter().any(|cause| rows.roles[cause.row] == Role::Dynamics);
        // With no healthy worst to go by, moderate scatter is left to the monitor's test for noise.
        let Candidate { row, bias, .. } = candidates[place];
        let is_moderate = |size: &f64| *size != 0.0 && size.abs() < TUNING.erratic_sigmas * bias.sigma;
        let is_noise =
            !burst.is_steady() && healthy_worst(rows, row).is_none() && recent.biases.iter().any(is_moderate);
        (!is_jump && !is_noise).then_some(burst)
    }

    /// Whether the bias has kept its sign and about its size.
    pub fn is_steady(&self) -> bool {
        self.biases.iter().all(|bias| (bias / self.biases[0] - 1.0).abs() < TUNING.jump_steadiness)
    }
}

/// Learns each sensor's healthy worst: the largest difference that `GROSS` of `WINDOW` readings in a row have reached.
#[derive(Default)]
pub(super) struct HealthyWorst {
    /// In the sensor's sigmas, the newest first.
    latest: By<RowId, [f64; WINDOW]>,
    pub worst: By<RowId, f64>,
}

impl HealthyWorst {
    pub fn new(rows: &Rows) -> Self {
        Self { latest: vec![[0.0; WINDOW]; rows.count()].into(), worst: vec![0.0; rows.count()].into() }
    }

    /// Takes in by how many of its own sigmas a reading differs from what the others imply.
    pub fn note(&mut self, row: RowId, difference: f64) {
        self.latest[row].rotate_right(1);
        self.latest[row][0] = difference.abs();
        let mut sorted = self.latest[row];
        sorted.sort_by(f64::total_cmp);
        self.worst[row] = self.worst[row].max(sorted[WINDOW - GROSS]);
    }
}
