//! The error budget: how far each row of a healthy plant may be off, in one tick and in a mean over many.
//!
//! ```text
//! error of a row in tick k = white(k) + slow(k) + standing            slow(k) = ρ slow(k−1) + noise
//! ```
//!
//! [`ErrorBudget::error`] is the only place where a row's error is put together. It reads the plant file, what
//! `calibrate` has written there, what the diagnosis has learnt since, and what operators have accepted. The tick's
//! weights, the published sigmas, the totals, the monitor, `check` and `calibrate` all take it from there.

use super::noise_model::NoiseModel;
use super::{LastingErrors, Layout, RowMeans};
use crate::model::{By, Id, Learnt, Range, RowId};
use crate::state::records::Accepted;

/// A reading outside its calibrated range may be off by this share of its distance from that range.
const EXTRAPOLATION: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct ErrorBudget<'a> {
    pub layout: &'a Layout,
    pub noise: &'a NoiseModel,
    /// What operators have called normal in each row. It is empty if they have accepted nothing.
    pub accepted: &'a By<RowId, Accepted>,
}

/// The conditions under which a row was read.
#[derive(Clone, Copy)]
pub struct Conditions {
    /// The variance of its noise, as the plant file states it for these conditions.
    pub noise: f64,
    /// The size of its reading.
    pub level: f64,
    /// The square of that reading's change per tick.
    pub squared_change: f64,
}

/// A row's error. Each field is a variance, in the row's own units.
#[derive(Clone, Copy)]
pub struct RowError<'a> {
    /// The part that follows itself from tick to tick, and the part that stays. The rest is white.
    pub slow: f64,
    pub standing: f64,
    /// By how much the whole exceeds what the plant file's `sigma` and `accuracy` state.
    pub beyond_stated: f64,
    /// The standing error that has not been taken off the readings, so that the checks still show it.
    pub unknown_offset: f64,
    /// A further error that raises no alarm however long it lasts.
    tolerated: f64,
    accepted_noise: f64,
    conditions: Conditions,
    noise: &'a NoiseModel,
    row: RowId,
}

/// A tick's rows as the budget weighs them.
pub struct Weighed {
    /// The readings less their known offsets.
    pub readings: By<RowId, f64>,
    /// The sigmas of the rows' whole errors. An equation's adds to its own slack.
    pub sigmas: By<RowId, f64>,
    pub lasting: LastingErrors,
}

/// What `calibrate` has found of a row's standing error. The first two are in the row's stated noise.
#[derive(Clone, Copy)]
pub(super) struct LearntOffset {
    size: f64,
    variance: f64,
    /// The variance that a fitted coefficient adds, in the row's own unit.
    absorbed: f64,
    range: Option<Range>,
    /// Whether a healthy record has shown the standing error, so that the checks need not allow for the `accuracy`.
    replaces_accuracy: bool,
}

impl LearntOffset {
    pub(super) fn new(learnt: &Learnt) -> Self {
        Self {
            size: learnt.offset,
            variance: learnt.offset_sigma.powi(2),
            absorbed: learnt.absorbed.powi(2),
            range: learnt.range,
            replaces_accuracy: learnt.range.is_some() || !learnt.spread.is_empty(),
        }
    }
}

impl Accepted {
    /// A calibrated range, with what has been accepted beyond it.
    pub fn widened(&self, range: Range) -> Range {
        self.range.map_or(range, |(low, high)| Range { low: low.min(range.low), high: high.max(range.high) })
    }
}

impl From<&RowMeans> for Conditions {
    #[inline]
    fn from(means: &RowMeans) -> Self {
        Self { noise: means.noise(), level: means.level(), squared_change: means.squared_change() }
    }
}

impl<'a> ErrorBudget<'a> {
    #[inline]
    pub fn error(&self, row: RowId, conditions: Conditions) -> RowError<'a> {
        let Conditions { noise, level, .. } = conditions;
        let (learnt, accepted) = (self.learnt(row), self.accepted.get(row).copied().unwrap_or_default());
        let accuracy = self.layout.accuracies[row].at(level).powi(2);
        // The level has lost its sign, so the nearer of its two possible values counts.
        let outside = self.range(row).map_or(0.0, |range| range.distance(level).min(range.distance(-level)));
        let extrapolation = (EXTRAPOLATION * outside).powi(2);
        let unseen =
            learnt.map_or(0.0, |learnt| noise * learnt.variance + learnt.absorbed) + accepted.width.powi(2);
        let (shares, accepted_noise) = (self.noise.shares(row), accepted.noise.powi(2));
        let is_known = learnt.is_some_and(|learnt| learnt.replaces_accuracy);
        RowError {
            slow: noise * shares.slow,
            standing: noise * shares.standing + accuracy + unseen + extrapolation,
            beyond_stated: noise * shares.beyond_stated + accepted_noise + unseen + extrapolation,
            unknown_offset: noise * self.noise.standing[row] + if is_known { 0.0 } else { accuracy },
            tolerated: accepted.doubt.powi(2) + extrapolation,
            accepted_noise,
            conditions,
            noise: self.noise,
            row,
        }
    }

    /// Weighs a tick's `readings`, whose `sigmas` are as the plant file states them, and infinite for a row that is away.
    /// Such a row keeps the lasting errors of its `latest` reading, which weigh nothing until it is back.
    ///
    /// The `spread_factors` are what the conditions multiply the noise by, if any row follows them.
    pub fn weigh(
        &self,
        readings: &By<RowId, f64>,
        sigmas: &By<RowId, f64>,
        spread_factors: &By<RowId, f64>,
        latest: &By<RowId, f64>,
    ) -> Weighed {
        let (mut readings, mut sigmas, layout) = (readings.clone(), sigmas.clone(), self.layout);
        let mut lasting = LastingErrors { correlation: self.noise.correlation, ..LastingErrors::default() };
        if self.noise.is_white() && !layout.has_accuracies && !self.has_offsets() && spread_factors.is_empty()
        {
            return Weighed { readings, sigmas, lasting };
        }
        for row in layout.all_rows() {
            let (reading, sigma) = match layout.model.sensors.get(row.0) {
                _ if sigmas[row].is_finite() => (readings[row], sigmas[row]),
                sensor => {
                    let reading = latest.get(row).copied().unwrap_or(0.0);
                    (reading, sensor.map_or(0.0, |sensor| sensor.whole_sigma(reading)))
                }
            };
            let (offset, error) =
                self.in_tick(row, reading, sigma, spread_factors.get(row).copied().unwrap_or(1.0));
            readings[row] -= offset;
            if error.beyond_stated > 0.0 {
                sigmas[row] = (sigmas[row].powi(2) + error.beyond_stated).sqrt();
            }
            lasting.standing.push(error.standing.sqrt());
            lasting.slow.push(error.slow.sqrt());
        }
        for sigmas in [&mut lasting.standing, &mut lasting.slow] {
            if sigmas.iter().all(|&sigma| sigma == 0.0) {
                sigmas.clear();
            }
        }
        Weighed { readings, sigmas, lasting }
    }

    /// The known offset of one `reading` with this stated `sigma`, and the error that is left. The `spread_factor` widens
    /// that in steps, so that gains can be reused, and never narrows it.
    #[inline]
    fn in_tick(&self, row: RowId, reading: f64, sigma: f64, spread_factor: f64) -> (f64, RowError<'a>) {
        let stated = self.layout.conditions(row, reading, sigma);
        let widening = if spread_factor > 1.0 { (2.0 * spread_factor.log2()).round().exp2() } else { 1.0 };
        let mut error = self.error(row, Conditions { noise: widening * stated.noise, ..stated });
        error.beyond_stated += (widening - 1.0) * stated.noise;
        (self.known_offset(row, reading, stated.noise), error)
    }

    /// The known offset of a sensor's `reading`, and the sigma of its whole error.
    pub fn of_reading(&self, row: RowId, reading: f64, spread_factor: f64) -> (f64, f64) {
        let stated = self.layout.model.sensors[row.0].whole_sigma(reading);
        let (offset, error) = self.in_tick(row, reading, stated, spread_factor);
        (offset, (stated * stated + error.beyond_stated).sqrt())
    }

    /// The standing error that is known, and is to be taken off a `reading` whose noise has this variance.
    #[inline]
    fn known_offset(&self, row: RowId, reading: f64, noise: f64) -> f64 {
        self.learnt(row).map_or(0.0, |learnt| learnt.size * noise.sqrt())
            + self.accepted.get(row).map_or(0.0, |accepted| accepted.offset + accepted.gain * reading)
    }

    /// The range within which a sensor's errors are known.
    #[inline]
    pub fn range(&self, row: RowId) -> Option<Range> {
        let range = self.learnt(row)?.range?;
        Some(self.accepted.get(row).map_or(range, |accepted| accepted.widened(range)))
    }

    /// The sigma of the stated standing error that calibration has not replaced.
    pub fn unknown_accuracy(&self, row: RowId, level: f64) -> f64 {
        let is_known = self.learnt(row).is_some_and(|learnt| learnt.replaces_accuracy);
        if is_known { 0.0 } else { self.layout.accuracies[row].at(level) }
    }

    /// Whether some readings may have a `known_offset`.
    pub fn has_offsets(&self) -> bool {
        !self.accepted.is_empty() || !self.layout.learnt_offsets.is_empty()
    }

    #[inline]
    fn learnt(&self, row: RowId) -> Option<&'a LearntOffset> {
        let learnt = self.layout.learnt_offsets.get(row)?.as_ref()?;
        self.accepted.get(row).is_none_or(|accepted| !accepted.is_replaced).then_some(learnt)
    }
}

impl RowError<'_> {
    /// Of the mean over 2 to the `length` ticks, as the checks see it, apart from the `unknown_offset`. The row took
    /// part in the share `presence` of those ticks.
    #[inline]
    pub fn variance_of_mean(&self, length: usize, presence: f64) -> f64 {
        self.variance_with(self.noise.of_means[length][self.row], length, presence)
    }

    /// The part of that which comes from noise alone, with no gaps.
    pub fn noise_in_mean(&self, length: usize) -> f64 {
        self.conditions.noise * self.noise.of_means[length][self.row]
    }

    /// The variance of the mean with another share of the stated noise left in the mean, such as an Allan variance.
    #[inline]
    pub fn variance_with(&self, share: f64, length: usize, presence: f64) -> f64 {
        let ticks = f64::from(1 << length);
        // A mean of p n readings in the place of n has a further (1 / p − 1) / n of the noise that averages out.
        let of_gaps = if presence < 1.0 {
            self.noise.of_means[0][self.row].min(share * ticks) * (presence.recip() - 1.0) / ticks
        } else {
            0.0
        };
        let pace = self.noise.paces.get(length).map_or(0.0, |paces| paces[self.row]);
        self.conditions.noise * (share + of_gaps)
            + pace * self.conditions.squared_change
            + self.accepted_noise / ticks
            + self.tolerated
    }
}

impl Layout {
    /// The sensors, and then the equations that are scored.
    pub fn all_rows(&self) -> impl DoubleEndedIterator<Item = RowId> + Clone + use<> {
        RowId::below(self.channels())
    }

    /// What `calibrate` has learnt of a row.
    pub fn learnt(&self, row: RowId) -> Option<&Learnt> {
        match self.equation(row) {
            Some(equation) => equation.learnt.as_deref(),
            None => self.model.sensors[row.0].learnt.as_deref(),
        }
    }

    /// The sigma of a row's stated standing error, where it reads `level`.
    #[inline]
    pub fn accuracy(&self, row: RowId, level: f64) -> f64 {
        self.accuracies[row].at(level)
    }

    /// Whether `calibrate` has learnt how its errors average out.
    pub fn is_calibrated(&self) -> bool {
        self.all_rows().filter_map(|row| self.learnt(row)).any(|learnt| !learnt.spread.is_empty())
    }

    /// Of a `reading` whose stated `sigma` is that of its noise and its accuracy together. An equation reads zero with
    /// a sigma of zero, and its noise is its slack.
    #[inline]
    pub fn conditions(&self, row: RowId, reading: f64, sigma: f64) -> Conditions {
        let accuracy = self.accuracies[row].at(reading);
        let noise = (sigma * sigma - accuracy * accuracy).max(0.0) + self.slack[row].powi(2);
        Conditions { noise, level: reading.abs(), squared_change: 0.0 }
    }
}
