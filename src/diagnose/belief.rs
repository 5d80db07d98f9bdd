//! One explanation's Kalman filter, which runs on the plant filter's residuals (Friedland's second stage).
//!
//! Its state z is the error δ in the plant filter's memory, and then its own *terms*: offsets, slopes,
//! gains and slow noises. They load the inputs as x = C z + w, where w is white. Covariances are stated
//! as their *excess* over the plant file's, so the plain explanation has P = 0 and w = 0, and a row whose
//! noise is partly slow has a w of negative variance D. With H = G C, and F the state's transition:
//!
//! ```text
//! S = I + H P Hᵀ + G D Gᵀ = L Lᵀ         u = L⁻¹ (e − H z − G w)
//! K = (F P Hᵀ + T D Gᵀ) L⁻ᵀ              z' = F z + T w − shift + K u
//! ln p = −½ (uᵀu + ln det S)             P' = F P Fᵀ + T D Tᵀ + Q − K Kᵀ
//! ```

use super::history::Slice;
use super::tuning::{GAINS, LASTS, STANDING};
use crate::estimate::dense::{add_outer, factor, outer, solve, times, whiten};
use crate::model::{RowId, Slow};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// However slow a row's noise is, this share of it stays white.
const LEAST_WHITE: f64 = 1e-4;

/// Something that an explanation assumes to have happened.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub tick: u64,
    /// Before `tick` if it began earlier than the history reaches.
    pub onset: u64,
    pub row: RowId,
    pub change: Change,
    pub cost: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Change {
    /// These four have a prior for their size: a mean and a variance.
    Spike(f64, f64),
    Step(f64, f64),
    Gain(f64, f64),
    Ramp(f64, f64),
    /// The white variance that is added from now on.
    Noise(f64),
    Repair,
    Colour(Vec<Slow>),
    /// The process moves by this much besides its stated noise.
    Pace(Slow),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Term {
    Offset,
    Slope,
    Gain,
    /// Of unit variance. The first takes its share from the row's white noise, and the second adds to it.
    Slow(Slow),
    Pace(Slow),
    /// A part of the error that a sensor's `accuracy` allows; of unit variance too.
    Standing(usize),
}

/// A row with a lasting error.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Fault {
    pub row: RowId,
    pub onset: u64,
    pub noise: f64,
    /// The ticks that have checked it, and the largest bias that it has had.
    pub checked: u64,
    pub peak: f64,
    /// While it runs: what the row reads, its sigma, and its score's sigma.
    pub level: f64,
    pub sigma: f64,
    pub score_sigma: f64,
    /// The recent mean of its normalized correction, with no fault taken out.
    pub shown: f64,
}

/// What is believed before a tick.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Belief {
    pub memory: usize,
    pub terms: Vec<(RowId, Term)>,
    pub faults: Vec<Fault>,
    pub mean: Vec<f64>,
    /// By columns.
    pub covariance: Vec<f64>,
}

/// One step of the filter, with all that a look back over it needs.
pub struct Step {
    pub likelihood: f64,
    /// After the tick's events.
    pub before: Belief,
    /// Each state's input and weight (C), and each w's input, mean and variance.
    pub loads: Vec<(usize, f64)>,
    pub whites: Vec<(usize, f64, f64)>,
    /// L, u and K.
    pub lower: DMatrix<f64>,
    pub residual: DVector<f64>,
    pub gain: DMatrix<f64>,
}

/// The inputs that an explanation loads, as they seem after a tick.
pub struct Posterior {
    pub columns: Vec<usize>,
    pub mean: DVector<f64>,
    pub covariance: DMatrix<f64>,
}

impl Term {
    /// From one tick to the next.
    fn correlation(self) -> f64 {
        match self {
            Self::Slow(slow) | Self::Pace(slow) => slow.correlation,
            Self::Standing(_) => STANDING,
            _ => 1.0,
        }
    }
}

impl Belief {
    pub fn size(&self) -> usize {
        self.mean.len()
    }

    pub fn place(&self, row: RowId, term: Term) -> Option<usize> {
        Some(self.memory + self.terms.iter().position(|own| *own == (row, term))?)
    }

    pub fn fault(&self, row: RowId) -> Option<&Fault> {
        self.faults.iter().find(|fault| fault.row == row)
    }

    pub fn has_bias(&self, row: RowId) -> bool {
        [Term::Offset, Term::Gain].into_iter().any(|term| self.place(row, term).is_some())
    }

    pub fn slow(&self, row: RowId) -> impl Iterator<Item = Slow> {
        self.terms.iter().filter_map(move |&(own, term)| match term {
            Term::Slow(slow) if own == row => Some(slow),
            _ => None,
        })
    }

    /// Whether some noise all but stands still, and so may hide a bias that was there from the start.
    pub fn has_standing_noise(&self) -> bool {
        self.terms.iter().any(|own| matches!(own.1, Term::Slow(slow) if slow.correlation >= STANDING))
    }

    /// The rows in which the process is livelier than the plant file says.
    pub fn paces(&self) -> impl Iterator<Item = (RowId, Slow)> {
        self.terms
            .iter()
            .filter_map(|&(row, term)| if let Term::Pace(pace) = term { Some((row, pace)) } else { None })
    }

    /// A row's lasting error where it reads `level`, and the variance of that.
    pub fn bias(&self, row: RowId, level: f64) -> (f64, f64) {
        let weights = [(Term::Offset, 1.0), (Term::Slope, -1.0), (Term::Gain, level)];
        let weights = weights.map(|(term, weight)| self.place(row, term).map(|place| (place, weight)));
        let (mut bias, mut variance) = (0.0, 0.0);
        for &(j, weight) in weights.iter().flatten() {
            bias += weight * self.mean[j];
            for &(k, other) in weights.iter().flatten() {
                variance += weight * other * self.covariance[j * self.size() + k];
            }
        }
        (bias, variance.max(0.0))
    }

    /// Makes the states those at the old places `from`; one with no place is new, and zero.
    fn rearrange(&mut self, from: &[Option<usize>]) {
        let entry = |j: Option<usize>, k: Option<usize>| Some(self.covariance[j? * self.size() + k?]);
        self.covariance =
            from.iter().flat_map(|&j| from.iter().map(move |&k| entry(j, k).unwrap_or(0.0))).collect();
        self.mean = from.iter().map(|place| place.map_or(0.0, |place| self.mean[place])).collect();
    }

    fn keep(&mut self, is_kept: impl Fn(&(RowId, Term)) -> bool) {
        let terms = self.terms.iter().zip(self.memory..).filter(|own| is_kept(own.0)).map(|own| own.1);
        self.rearrange(&(0..self.memory).chain(terms).map(Some).collect::<Vec<_>>());
        self.terms.retain(is_kept);
    }

    /// Adds one unknown, with this prior, to each of a row's `terms`.
    fn add(&mut self, row: RowId, terms: &[Term], mean: f64, variance: f64) {
        for &term in terms {
            if self.place(row, term).is_none() {
                self.rearrange(&(0..self.size()).map(Some).chain([None]).collect::<Vec<_>>());
                self.terms.push((row, term));
            }
        }
        let (size, places): (_, Vec<usize>) =
            (self.size(), terms.iter().filter_map(|&term| self.place(row, term)).collect());
        for &j in &places {
            self.mean[j] += mean;
            for &k in &places {
                self.covariance[j * size + k] += variance;
            }
        }
    }

    pub fn allow_standing_error(&mut self, row: RowId, part: usize) {
        self.add(row, &[Term::Standing(part)], 0.0, 1.0);
    }

    pub fn apply(&mut self, &Event { row, onset, ref change, .. }: &Event) {
        let is_lasting =
            matches!(change, Change::Step(..) | Change::Gain(..) | Change::Ramp(..) | Change::Noise(_));
        if is_lasting && self.fault(row).is_none() {
            let place = self.faults.partition_point(|fault| fault.row < row);
            self.faults.insert(place, Fault { row, onset, ..Fault::default() });
        }
        match *change {
            Change::Spike(..) => {}
            Change::Step(mean, variance) => self.add(row, &[Term::Offset], mean, variance),
            Change::Gain(mean, variance) => self.add(row, &[Term::Gain], mean, variance),
            Change::Ramp(mean, variance) => self.add(row, &[Term::Offset, Term::Slope], mean, variance),
            Change::Noise(variance) => {
                for fault in self.faults.iter_mut().filter(|fault| fault.row == row) {
                    fault.noise = variance;
                }
            }
            Change::Repair => {
                self.keep(|&(own, term)| own != row || matches!(term, Term::Slow(_) | Term::Standing(_)));
                self.faults.retain(|fault| fault.row != row);
            }
            Change::Pace(pace) => {
                self.keep(|&(own, term)| own != row || !matches!(term, Term::Pace(_)));
                if pace.share > 0.0 {
                    self.add(row, &[Term::Pace(pace)], 0.0, 1.0);
                }
            }
            Change::Colour(ref parts) => {
                self.keep(|&(own, term)| own != row || !matches!(term, Term::Slow(_)));
                for &part in parts {
                    self.add(row, &[Term::Slow(part)], 0.0, 1.0);
                }
            }
        }
    }

    /// The filter's memory has been corrected by `shift`, and its covariance widened.
    pub fn hand_over(&mut self, shift: &[f64], covariance: &[f64]) {
        let (memory, size) = (self.memory, self.size());
        for (mean, shift) in self.mean[..memory].iter_mut().zip(shift) {
            *mean -= shift;
        }
        for (cell, taken) in covariance.iter().enumerate().filter(|_| covariance.len() == memory * memory) {
            self.covariance[cell / memory * size + cell % memory] -= taken;
        }
    }

    /// A matrix times Fᵀ, given the rows T C that make the next memory.
    pub fn advance(&self, matrix: &DMatrix<f64>, carry: &DMatrix<f64>) -> DMatrix<f64> {
        let (rows, mut next): (_, Vec<f64>) = (matrix.nrows(), outer(matrix, carry).data.into());
        let column = |place: usize| &matrix.as_slice()[place * rows..][..rows];
        next.reserve_exact(rows * self.terms.len());
        for (&(row, term), place) in self.terms.iter().zip(self.memory..) {
            let kept = term.correlation();
            match if term == Term::Offset { self.place(row, Term::Slope) } else { None } {
                Some(slope) => {
                    next.extend(column(place).iter().zip(column(slope)).map(|(own, slope)| own + slope))
                }
                None => next.extend(column(place).iter().map(|own| kept * own)),
            }
        }
        DMatrix::from_vec(rows, carry.nrows() + self.terms.len(), next)
    }

    fn loads(&self, slice: &Slice) -> Vec<(usize, f64)> {
        let load = |&(row, term): &(RowId, Term)| {
            let Some(column) = slice.column(row) else { return (0, 0.0) };
            let weight = match term {
                Term::Offset => 1.0,
                Term::Slope => 0.0,
                Term::Standing(part) => slice.slow_sigmas[column - slice.memory].1[part],
                Term::Gain => slice.levels[column - slice.memory],
                Term::Slow(slow) | Term::Pace(slow) => {
                    slow.share.sqrt() * slice.slow_sigmas[column - slice.memory].0
                }
            };
            (column, weight)
        };
        (0..self.memory).map(|column| (column, 1.0)).chain(self.terms.iter().map(load)).collect()
    }

    fn whites(&self, slice: &Slice, events: &[Event]) -> Vec<(usize, f64, f64)> {
        let mut all = vec![(0.0, 0.0); slice.checks.ncols()];
        for &(row, term) in &self.terms {
            if let (Term::Slow(slow), Some(column)) = (term, slice.column(row)) {
                let variance = slice.sigmas[column - slice.memory].powi(2);
                all[column].1 = (all[column].1 - slow.share * variance).max((LEAST_WHITE - 1.0) * variance);
            }
        }
        for column in
            self.terms.iter().filter(|own| own.1 == Term::Standing(0)).filter_map(|own| slice.column(own.0))
        {
            all[column].1 -= slice.accuracies[column - slice.memory].powi(2);
        }
        let noises = self.faults.iter().map(|fault| (fault.row, 0.0, fault.noise));
        let spikes = events.iter().filter_map(|event| match event.change {
            Change::Spike(mean, variance) => Some((event.row, mean, variance)),
            _ => None,
        });
        for (row, mean, variance) in noises.chain(spikes) {
            if let Some(column) = slice.column(row) {
                all[column] = (all[column].0 + mean, all[column].1 + variance);
            }
        }
        all.into_iter()
            .enumerate()
            .filter(|own| own.1.1 != 0.0)
            .map(|(column, own)| (column, own.0, own.1))
            .collect()
    }

    /// Takes in a tick with its `events`, and gives the belief before the next. It fails if the numbers
    /// have lost their meaning, or a gain has left its range.
    pub fn step(mut self, slice: &Slice, events: &[Event]) -> Option<(Self, Step)> {
        if self.memory != slice.memory {
            let from = std::iter::repeat_n(None, slice.memory).chain((self.memory..self.size()).map(Some));
            self.rearrange(&from.collect::<Vec<_>>());
            self.memory = slice.memory;
        }
        for event in events {
            self.apply(event);
        }
        let (loads, whites, size, carried) =
            (self.loads(slice), self.whites(slice, events), self.size(), slice.carry.nrows());
        let (seen, carry) = (loaded(&slice.checks, &loads), loaded(&slice.carry, &loads));
        let (mean, covariance) = (
            DMatrix::from_column_slice(1, size, &self.mean),
            DMatrix::from_column_slice(size, size, &self.covariance),
        );

        let (link, mut spread) = (times(&seen, &covariance), DMatrix::identity(seen.nrows(), seen.nrows()));
        add_outer(&mut spread, 1.0, &link, &seen);
        let mut residual = &slice.residual - outer(&seen, &mean).column(0);
        let (mut gain, mut mean) =
            (self.advance(&link, &carry).transpose(), self.advance(&mean, &carry).transpose());
        let mut covariance = self.advance(&self.advance(&covariance, &carry).transpose(), &carry);
        for &(column, size, variance) in &whites {
            let (checks, carry) = (slice.checks.column(column), slice.carry.column(column));
            spread.ger(variance, &checks, &checks, 1.0);
            residual.axpy(-size, &checks, 1.0);
            if carried > 0 {
                gain.rows_mut(0, carried).ger(variance, &carry, &checks, 1.0);
                covariance.view_mut((0, 0), (carried, carried)).ger(variance, &carry, &carry, 1.0);
                mean.column_mut(0).rows_mut(0, carried).axpy(size, &carry, 1.0);
            }
        }
        for (k, (_, term)) in (carried..).zip(&self.terms) {
            covariance[(k, k)] += 1.0 - term.correlation().powi(2);
        }

        factor(&mut spread)?;
        let lower = spread;
        whiten(residual.as_mut_slice(), &lower);
        whiten(gain.as_mut_slice(), &lower);
        if !gain.is_empty() {
            mean.column_mut(0).gemv(1.0, &gain, &residual, 1.0);
            add_outer(&mut covariance, -1.0, &gain, &gain);
        }
        covariance.fill_upper_triangle_with_lower_triangle();
        let likelihood =
            -0.5 * residual.norm_squared() - lower.diagonal().iter().map(|root| root.ln()).sum::<f64>();

        let (terms, faults) = (self.terms.clone(), self.faults.clone());
        let mut next = Self {
            memory: carried,
            terms,
            faults,
            mean: mean.data.into(),
            covariance: covariance.data.into(),
        };
        next.hand_over(slice.shift.as_slice(), &slice.covariance_taken);
        next.note_faults(slice);
        let is_gain = |((_, term), mean): (&(RowId, Term), &f64)| *term != Term::Gain || GAINS.contains(mean);
        (likelihood.is_finite() && next.terms.iter().zip(&next.mean[carried..]).all(is_gain))
            .then_some((next, Step { likelihood, before: self, loads, whites, lower, residual, gain }))
    }

    fn note_faults(&mut self, slice: &Slice) {
        for place in 0..self.faults.len() {
            let mut fault = self.faults[place];
            let Some(column) = slice.column(fault.row) else { continue };
            let (level, score_sigma) =
                (slice.levels[column - slice.memory], slice.checks.column(column).norm());
            if score_sigma > 0.0 {
                // A pump at rest says nothing of the usual flow.
                let weight = if fault.level == 0.0 {
                    1.0
                } else {
                    level.powi(2) / (level.powi(2) + 20.0 * fault.level.powi(2))
                };
                fault.level += weight * (level - fault.level);
                (fault.sigma, fault.score_sigma) = (slice.sigmas[column - slice.memory], score_sigma);
                fault.checked += 1;
                let normalized = slice.checks.column(column).dot(&slice.residual) / score_sigma;
                fault.shown += (normalized - fault.shown) / fault.checked.min(LASTS) as f64;
            }
            fault.peak = fault.peak.max(self.bias(fault.row, fault.level).0.abs());
            self.faults[place] = fault;
        }
    }
}

/// A matrix over the inputs, times C.
pub fn loaded(matrix: &DMatrix<f64>, loads: &[(usize, f64)]) -> DMatrix<f64> {
    let mut product = DMatrix::zeros(matrix.nrows(), loads.len());
    for (k, &(column, weight)) in loads.iter().enumerate().filter(|(_, load)| load.1 != 0.0) {
        product.column_mut(k).axpy(weight, &matrix.column(column), 0.0);
    }
    product
}

impl Step {
    /// L⁻¹ G: what each input does to this explanation's whitened residual.
    pub fn checks(&self, slice: &Slice) -> DMatrix<f64> {
        solve(&self.lower, &slice.checks)
    }

    pub fn posterior(&self, slice: &Slice) -> Posterior {
        let loads = || self.loads.iter().enumerate().filter(|(_, load)| load.1 != 0.0);
        let mut columns: Vec<usize> =
            loads().map(|(_, load)| load.0).chain(self.whites.iter().map(|own| own.0)).collect();
        columns.sort_unstable();
        columns.dedup();
        let (count, place) =
            (columns.len(), |column: usize| columns.partition_point(|&other| other < column));
        let (mut mean, mut covariance) = (DVector::zeros(count), DMatrix::zeros(count, count));
        let loads: Vec<(usize, usize, f64)> =
            loads().map(|(state, load)| (state, place(load.0), load.1)).collect();
        for &(state, j, weight) in &loads {
            mean[j] += weight * self.before.mean[state];
            for &(other, k, by) in &loads {
                covariance[(k, j)] +=
                    weight * by * self.before.covariance[state * self.before.size() + other];
            }
        }
        for &(column, size, variance) in &self.whites {
            mean[place(column)] += size;
            covariance[(place(column), place(column))] += variance;
        }
        let link =
            times(&solve(&self.lower, &slice.checks.select_columns(&columns)), &covariance).transpose();
        add_outer(&mut covariance, -1.0, &link, &link);
        Posterior { mean: mean + link * &self.residual, covariance, columns }
    }
}
