//! The errors of a healthy plant: for each row, how far its mean error over 1, 2, 4, … ticks may be from zero.
//!
//! ```text
//! variance of the mean over n ticks = sigma² · (of_means(n) + standing) + accuracy² + pace(n) · change²
//! ```
//!
//! By the plant file alone, `of_means(n)` is 1 / n, and `standing` and `pace` are zero. `calibrate` learns them
//! from a healthy record. Without one the diagnosis learns them as the plant runs. The filter, the window, the
//! totals, `check` and the monitor all read this one model.

use super::{Gain, Layout};
use crate::model::{By, Id, Learnt, RowId};
use serde::{Deserialize, Serialize};

/// Means are modelled over 1, 2, 4, … ticks, for this many lengths.
pub const LENGTHS: usize = 12;
/// Slow errors count once they multiply the variance of a long sum by this much.
const NOTABLY_SLOW: f64 = 2.0;
/// A learnt standing error counts once it is this share of a row's variance.
const NOTABLY_STANDING: f64 = 0.02;

/// Each figure is a share of the variance that the row's `sigma` states.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ErrorModel {
    /// The variance of a row's whole error in one tick, which weighs it in the tick's fit.
    pub of_tick: By<RowId, f64>,
    /// For each length, the variance of the mean of its noise.
    pub of_means: Vec<By<RowId, f64>>,
    /// The variance of a standing error that its `accuracy` does not state.
    pub standing: By<RowId, f64>,
    /// For each length, the share of the reading's squared change per tick that adds to the variance.
    pub paces: Vec<By<RowId, f64>>,
}

/// The parts of each row's error that do not average out, as shares of its sigma in a tick's fit. A list that
/// would be all zeros may be empty.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct LastingErrors {
    pub standing: By<RowId, f64>,
    /// This part follows itself from tick to tick, with the correlation below.
    pub slow: By<RowId, f64>,
    pub correlation: f64,
    /// A standing error that comes on top of that sigma, so that the fit does not weigh it.
    pub unweighed: By<RowId, f64>,
}

impl ErrorModel {
    /// What the plant file says, with whatever `calibrate` has written into it.
    pub fn stated(layout: &Layout) -> Self {
        let table = |figure: fn(&Learnt, usize) -> f64| -> Vec<By<RowId, f64>> {
            let white = Learnt::default();
            let at_length = |length| {
                layout.all_rows().map(|row| figure(layout.learnt(row).unwrap_or(&white), length)).collect()
            };
            (0..LENGTHS).map(at_length).collect()
        };
        Self {
            of_tick: vec![1.0; layout.channels()].into(),
            of_means: table(Learnt::variance_of_mean),
            standing: vec![0.0; layout.channels()].into(),
            paces: if layout.is_calibrated() { table(Learnt::pace_of_mean) } else { Vec::new() },
        }
    }

    /// The variances of each row's standing and slow errors, and the slow ones' correlation from tick to tick.
    ///
    /// One correlation ρ serves all rows. A share s of slow noise multiplies the variance of a long sum by
    /// 1 + s · 2ρ / (1 − ρ), and each row gets the share that gives it the factor that the model has.
    pub fn lasting_variances(&self) -> LastingVariances {
        let (mut standing, mut excesses) = (By::<RowId, f64>::default(), Vec::new());
        let mut longest: f64 = 1.0;
        for (row, &whole) in self.of_tick.pairs() {
            let of_mean = |length: usize| self.of_means[length][row].min(whole);
            let remaining = of_mean(LENGTHS - 1);
            let still = (self.standing[row] + remaining).min(whole);
            let still = if still > NOTABLY_STANDING * whole { still } else { 0.0 };
            let of_sums = (0..LENGTHS).map(|length| (of_mean(length) - remaining) * f64::from(1 << length));
            let of_long_sum = of_sums.fold(0.0, f64::max);
            let is_slow = of_long_sum > NOTABLY_SLOW * whole;
            if is_slow {
                // What averages out over two ticks is white.
                let white = 2.0 * (self.of_means[0][row] - self.of_means[1][row]);
                let slow = (whole - still - white).max(of_long_sum / f64::from(1 << (LENGTHS - 1)));
                longest = longest.max(1.0 + (of_long_sum - (whole - still)) / slow);
            }
            standing.push(still);
            excesses.push(if is_slow { of_long_sum - (whole - still) } else { 0.0 });
        }
        let slow = excesses.iter().map(|&excess| if excess > 0.0 { excess / (longest - 1.0) } else { 0.0 });
        LastingVariances { standing, slow: slow.collect(), correlation: (longest - 1.0) / (longest + 1.0) }
    }
}

/// As shares of the variance that each row's `sigma` states.
#[derive(Clone, Default)]
pub struct LastingVariances {
    pub standing: By<RowId, f64>,
    pub slow: By<RowId, f64>,
    pub correlation: f64,
}

impl LastingErrors {
    pub fn is_empty(&self) -> bool {
        self.standing.is_empty() && self.slow.is_empty() && self.unweighed.is_empty()
    }

    /// Each row that `gain` does not use takes its `earlier` shares: its error will be back with it.
    pub fn with_absent_rows_of(mut self, earlier: &Self, gain: &Gain) -> Self {
        for (shares, earlier) in [(&mut self.standing, &earlier.standing), (&mut self.slow, &earlier.slow)] {
            for (row, &share) in earlier.pairs().filter(|(row, _)| !gain.uses[row.0]) {
                shares[row] = share;
            }
        }
        self.trimmed()
    }

    /// Empties the lists that are all zeros.
    fn trimmed(mut self) -> Self {
        for shares in [&mut self.standing, &mut self.slow, &mut self.unweighed] {
            if shares.iter().all(|&share| share == 0.0) {
                shares.clear();
            }
        }
        self
    }
}

/// A row's error in one tick, as the plant file states it.
#[derive(Clone, Copy)]
pub struct StatedError {
    /// The variance of its noise.
    pub noise: f64,
    /// The variance of its `accuracy`.
    pub standing: f64,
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

    pub fn is_calibrated(&self) -> bool {
        self.all_rows().filter_map(|row| self.learnt(row)).any(|learnt| !learnt.spread.is_empty())
    }

    /// The sigma of a row's stated standing error, where it reads `level`.
    #[inline]
    pub fn accuracy(&self, row: RowId, level: f64) -> f64 {
        self.accuracies[row].at(level)
    }

    /// The sensors' accuracies alone, in a tick that `gain` has fitted with the plant file's sigmas.
    pub fn stated_lasting_errors(&self, readings: &By<RowId, f64>, gain: &Gain) -> LastingErrors {
        let share = |(row, &sigma): (RowId, &f64)| {
            let accuracy = self.accuracy(row, readings[row]);
            // A row that is away keeps a share, which weighs nothing until it is back.
            if sigma > 0.0 {
                accuracy / sigma
            } else if accuracy > 0.0 {
                accuracy / self.model.sensors[row.0].whole_sigma(readings[row])
            } else {
                0.0
            }
        };
        LastingErrors {
            standing: gain.row_sigmas(self).pairs().map(share).collect(),
            ..LastingErrors::default()
        }
        .trimmed()
    }

    /// Splits the `sigma` of a reading, which is that of its whole error. An equation's is its own.
    #[inline]
    pub fn stated_error(&self, row: RowId, reading: f64, sigma: f64) -> StatedError {
        let standing = self.accuracy(row, reading).powi(2);
        StatedError { noise: (sigma * sigma - standing).max(0.0) + self.slack[row].powi(2), standing }
    }
}
