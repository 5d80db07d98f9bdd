//! How each row's noise averages out, as shares of the variance that its `sigma` states.
//!
//! By the plant file alone the noise is white, so the mean of n ticks keeps 1 / n of it. `calibrate` learns the shares
//! from a healthy record. Without one, the diagnosis learns them as the plant runs.

use super::Layout;
use crate::model::{By, Learnt, RowId};
use serde::{Deserialize, Serialize};

/// Means are modelled over 1, 2, 4, … ticks, for this many lengths.
pub const LENGTHS: usize = 12;
/// A slow error counts once it multiplies the variance of a long sum by this factor.
const NOTABLY_SLOW: f64 = 2.0;
/// A standing error counts once it is this share of a row's variance.
const NOTABLY_STANDING: f64 = 0.02;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NoiseModel {
    /// The variance of a row's whole error in one tick.
    pub of_tick: By<RowId, f64>,
    /// For each length, the variance of the mean of its noise.
    pub of_means: Vec<By<RowId, f64>>,
    /// The variance of a standing error that its `accuracy` does not state.
    pub standing: By<RowId, f64>,
    /// For each length, the share of the reading's squared change per tick that adds to the variance of its mean,
    /// because meters are never read at the same instant. It is empty unless the plant is calibrated.
    pub paces: Vec<By<RowId, f64>>,
    /// What `split` has made of those. It is empty if every row is white, with its stated sigma.
    shares: By<RowId, Shares>,
    /// The correlation ρ of the slow errors from tick to tick. One serves all rows.
    pub correlation: f64,
}

/// The parts of a row's noise that are not white, and by how much the whole exceeds one.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Shares {
    pub slow: f64,
    pub standing: f64,
    pub beyond_stated: f64,
}

const WHITE: Shares = Shares { slow: 0.0, standing: 0.0, beyond_stated: 0.0 };

/// One row's noise, before all rows are given one correlation.
#[derive(Clone, Copy, Default)]
struct Colour {
    white: f64,
    standing: f64,
    /// By how much slow noise raises n times the variance of a mean of n ticks, for a large n.
    excess: f64,
    /// The most ticks' worth of variance that a unit of its slow noise adds to such a sum: 2ρ / (1 − ρ).
    persistence: f64,
}

impl NoiseModel {
    /// What the plant file says, with whatever `calibrate` has written into it.
    pub fn stated(layout: &Layout) -> Self {
        let table = |figure: fn(&Learnt, usize) -> f64| -> Vec<By<RowId, f64>> {
            let white = Learnt::default();
            let at_length = |length| {
                layout.all_rows().map(|row| figure(layout.learnt(row).unwrap_or(&white), length)).collect()
            };
            (0..LENGTHS).map(at_length).collect()
        };
        let mut model = Self {
            of_tick: vec![1.0; layout.channels()].into(),
            of_means: table(Learnt::variance_of_mean),
            standing: vec![0.0; layout.channels()].into(),
            paces: if layout.is_calibrated() { table(Learnt::pace_of_mean) } else { Vec::new() },
            ..Self::default()
        };
        model.split(|_| true);
        model
    }

    #[inline]
    pub(super) fn shares(&self, row: RowId) -> Shares {
        self.shares.get(row).copied().unwrap_or(WHITE)
    }

    pub(super) fn is_white(&self) -> bool {
        self.shares.is_empty()
    }

    /// Splits each row's noise into a white, a slow and a standing part. It must follow any change to the fields.
    ///
    /// A difference of two readings cancels what lasts. So only a row that `has_shown` its own colour gives up any of
    /// its white noise, and never more than its changes from tick to tick allow. What lasts beyond that comes on top.
    pub fn split(&mut self, has_shown: impl Fn(RowId) -> bool) {
        let colour = |row| if has_shown(row) { self.colour(row) } else { Colour::default() };
        let colours: Vec<Colour> = self.of_tick.ids().map(colour).collect();
        let persistence = colours.iter().map(|colour| colour.persistence).fold(0.0, f64::max);
        self.correlation = persistence / (persistence + 2.0);
        let shares = |(colour, &whole): (&Colour, &f64)| {
            let slow = if colour.excess > 0.0 { colour.excess / persistence } else { 0.0 };
            let whole = whole.max(colour.white + slow + colour.standing);
            Shares { slow, standing: colour.standing, beyond_stated: whole - 1.0 }
        };
        self.shares = colours.iter().zip(&self.of_tick).map(shares).collect();
        if self.shares.iter().all(|&shares| shares == WHITE) {
            self.shares.clear();
        }
    }

    fn colour(&self, row: RowId) -> Colour {
        let whole = self.of_tick[row];
        let of_mean = |length: usize| self.of_means[length][row].min(whole);
        let remaining = of_mean(LENGTHS - 1);
        let standing = (self.standing[row] + remaining).min(whole);
        let standing = if standing > NOTABLY_STANDING * whole { standing } else { 0.0 };
        // Half of what is white averages out over two ticks.
        let white = (2.0 * (self.of_means[0][row] - self.of_means[1][row])).clamp(0.0, whole);
        let of_sums = (0..LENGTHS).map(|length| (of_mean(length) - remaining) * f64::from(1 << length));
        let of_long_sum = of_sums.fold(0.0, f64::max);
        if of_long_sum <= NOTABLY_SLOW * whole {
            return Colour { white, standing, ..Colour::default() };
        }
        // A slow error is at least as large as what it adds to any mean.
        let in_mean = |length: usize| of_mean(length) - remaining - white / f64::from(1 << length);
        let least = (0..LENGTHS).map(in_mean).fold(of_long_sum / f64::from(1 << (LENGTHS - 1)), f64::max);
        let slow = (whole - standing - white).max(least);
        let excess = of_long_sum - (whole - standing);
        Colour { white, standing, excess, persistence: excess / slow }
    }
}
