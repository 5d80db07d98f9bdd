//! The recent ticks, and each of them as a linear map of the errors that went into it.
//!
//! The filter's whitened residual e, and the error δ in what it hands to the next tick, are linear in the
//! *inputs* x: the errors of its memory, and then those of its rows.
//!
//! ```text
//! e = G x + white noise        δ' = T x + white noise − shift
//! ```
//!
//! The true values do not appear. So any explanation can be weighed on these small matrices, with no
//! further fit of the plant. `shift` is what the filter has already been corrected by.

use super::rows::Rows;
use crate::estimate::fit::{inner, subtract};
use crate::estimate::{Estimate, Filter, FilterState, Gain, Newton};
use crate::model::{By, RowId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

/// A direction counts while this share of its squared length is left by those before it.
const SPANNED: f64 = 1e-18;
/// A sensor is faintly checked if its correction is below this share of its sigma.
const FAINT: f64 = 0.1;
/// At most this share of a sigma stands still, so that some noise is left.
const NOISY: f64 = 0.9999;

/// Where an error enters a tick: in one of the values that the filter remembers, or in a row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Input {
    Memory(usize),
    Row(RowId),
}

/// What one inquiry took out of a tick before the filter went on from it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Taken {
    pub inquiry: u32,
    pub errors: Vec<(Input, f64)>,
    /// What it added to the covariance of the next tick's memory, by columns; or nothing.
    pub covariance: Vec<f64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Past {
    /// For the sensors alone.
    pub readings: By<RowId, f64>,
    pub sigmas: By<RowId, f64>,
    pub held: Vec<RowId>,
    /// The equations that the line-up leaves out.
    absent: Vec<RowId>,
    pub taken: Vec<Taken>,
    /// The lasting errors that were expected before the tick was seen.
    pub expected: Vec<(Input, f64)>,
    before: FilterState,
    /// Where a nonlinear plant was linearised.
    pub tangent: Option<Box<Newton>>,
}

/// One tick, as seen by one inquiry.
pub struct Slice {
    pub tick: u64,
    /// The inputs are this many of memory, and then the `rows`, which are ascending.
    pub memory: usize,
    pub rows: Arc<[RowId]>,
    /// G, e, T and the shift.
    pub checks: DMatrix<f64>,
    pub residual: DVector<f64>,
    pub carry: DMatrix<f64>,
    pub shift: DVector<f64>,
    pub covariance_taken: Vec<f64>,
    /// For each row, the sigmas of its noise and of its standing error, and the estimate of what it reads; zero
    /// where it has no reading.
    pub sigmas: Vec<f64>,
    pub accuracies: Vec<f64>,
    pub levels: Vec<f64>,
    /// The noise's sigma and the standing error's parts at that estimate. Slow errors are in these: in shares of the reading itself, a common
    /// error in all meters would be paid for shrinking the noise, and run away.
    pub slow_sigmas: Vec<(f64, [f64; 3])>,
}

impl Slice {
    pub fn input(&self, column: usize) -> Input {
        column.checked_sub(self.memory).map_or(Input::Memory(column), |place| Input::Row(self.rows[place]))
    }

    pub fn column(&self, row: RowId) -> Option<usize> {
        Some(self.memory + self.rows.binary_search(&row).ok()?)
    }
}

/// What a unit error in each input does, for as long as the gain stays the same.
#[derive(Default)]
pub struct Responses {
    gain: Option<Arc<Gain>>,
    columns: BTreeMap<Input, Response>,
    /// The whitened residual and the corrections of the latest tick, without the errors that were expected in it.
    expected: Option<(Vec<f64>, Vec<f64>)>,
    estimate: Estimate,
}

pub struct Response {
    whitened: Vec<f64>,
    pub carried: Vec<f64>,
    pub values: Vec<f64>,
}

impl Responses {
    fn keep_to(&mut self, gain: &Arc<Gain>) {
        if !self.gain.as_ref().is_some_and(|own| Arc::ptr_eq(own, gain)) {
            (self.gain, self.expected) = (Some(gain.clone()), None);
            self.columns.clear();
        }
    }

    pub fn of(&mut self, gain: &Arc<Gain>, input: Input) -> &Response {
        self.keep_to(gain);
        self.columns.entry(input).or_insert_with(|| {
            let place = match input {
                Input::Memory(place) => place,
                Input::Row(row) => gain.prior_size() + row.0,
            };
            let whitened = gain.unit_response(place, &mut self.estimate);
            Response {
                whitened,
                carried: self.estimate.carried.clone(),
                values: self.estimate.values.clone(),
            }
        })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    ticks: VecDeque<Past>,
    /// How many there have been.
    count: u64,
    #[serde(skip)]
    pub responses: Responses,
    /// Makes past ticks' gains again.
    #[serde(skip)]
    filter: Option<Filter>,
}

impl History {
    pub fn now(&self) -> u64 {
        self.count.saturating_sub(1)
    }

    pub fn oldest(&self) -> u64 {
        self.count - self.ticks.len() as u64
    }

    pub fn push(
        &mut self,
        rows: &Rows,
        filter: &Filter,
        (readings, sigmas, held): (&By<RowId, f64>, &By<RowId, f64>, &[RowId]),
    ) {
        let oldest = if self.ticks.len() >= rows.history { self.ticks.pop_front() } else { None };
        let mut past = oldest.unwrap_or_default();
        readings.as_slice()[..rows.sensors()].clone_into(&mut past.readings);
        sigmas.as_slice()[..rows.sensors()].clone_into(&mut past.sigmas);
        held.clone_into(&mut past.held);
        past.absent.clear();
        past.absent.extend(rows.all().skip(rows.sensors()).filter(|&row| sigmas[row] > 0.0));
        past.taken.clear();
        past.expected.clear();
        self.responses.expected = None;
        past.before.copy_from(filter.state());
        self.ticks.push_back(past);
        self.count += 1;
    }

    pub fn latest(&mut self) -> &mut Past {
        let last = self.ticks.len() - 1;
        &mut self.ticks[last]
    }

    /// A sensor's largest reading before this tick.
    pub fn largest(&self, sensor: RowId) -> f64 {
        self.ticks.iter().rev().skip(1).map(|past| past.readings[sensor].abs()).fold(0.0, f64::max)
    }

    /// The ticks from `first` on, of which the last was fitted with `latest`.
    pub fn slices(
        &mut self,
        rows: &Rows,
        (inquiry, among): (u32, &Arc<[RowId]>),
        first: u64,
        latest: &Arc<Gain>,
    ) -> Vec<Slice> {
        let (oldest, now) = (self.oldest(), self.now());
        let filter = self.filter.get_or_insert_with(|| Filter::new(rows.layout.clone()));
        let mut earlier = Responses::default();
        let slice = |tick: u64| {
            let past = &self.ticks[(tick - oldest) as usize];
            let gain = if tick == now { Some(latest.clone()) } else { past.gain(rows, filter) };
            let Some(gain) = gain else { return Slice::blind(tick, among) };
            let responses = if Arc::ptr_eq(&gain, latest) { &mut self.responses } else { &mut earlier };
            let fit = if tick == now && past.taken.len() > 1 {
                past.shared_fit(rows, inquiry, &gain, responses)
            } else {
                past.fit(rows, inquiry, &gain, &mut responses.estimate)
            };
            let mut slice = past.slice(rows, (tick, fit), (inquiry, among), &gain, responses);
            for row in past.checked_by_noise(rows, among, &gain, filter) {
                if let Some(column) = slice.column(row) {
                    slice.checks.column_mut(column).fill(0.0);
                }
            }
            slice
        };
        (first..=now).map(slice).collect()
    }
}

impl Past {
    /// The readings and the memory, less what the chosen inquiries took out.
    pub fn cleaned(&self, rows: &Rows, is_chosen: impl Fn(&Taken) -> bool) -> (By<RowId, f64>, Vec<f64>) {
        self.without(rows, self.taken.iter().filter(|taken| is_chosen(taken)).flat_map(|taken| &taken.errors))
    }

    fn without<'a>(
        &self,
        rows: &Rows,
        errors: impl Iterator<Item = &'a (Input, f64)>,
    ) -> (By<RowId, f64>, Vec<f64>) {
        let (mut readings, mut memory) = (self.readings.clone(), self.before.prior().to_vec());
        readings.resize(rows.count(), 0.0);
        for &(row, offset) in &rows.equation_offsets {
            readings[row] -= offset;
        }
        for &(input, error) in errors {
            match input {
                Input::Row(row) => readings[row] -= error,
                Input::Memory(place) => memory[place] -= error,
            }
        }
        (readings, memory)
    }

    /// Puts a filter back to this tick, and gives the rows' sigmas.
    fn restore(&self, rows: &Rows, filter: &mut Filter) -> By<RowId, f64> {
        let mut sigmas = self.sigmas.clone();
        sigmas.resize(rows.count(), 0.0);
        for &row in &self.absent {
            sigmas[row] = f64::INFINITY;
        }
        filter.restore(self.before.clone());
        if let Some(tangent) = &self.tangent {
            filter.newton.clone_from(tangent);
        }
        sigmas
    }

    fn gain(&self, rows: &Rows, filter: &mut Filter) -> Option<Arc<Gain>> {
        let sigmas = self.restore(rows, filter);
        filter.gain_at_latest(&sigmas)
    }

    /// In `on * (head - curve) = 0`, the coefficient of `on` is the residual itself. An error in `on` would
    /// seem to explain each tick's noise, so such a check does not count.
    fn checked_by_noise(&self, rows: &Rows, among: &[RowId], gain: &Gain, filter: &mut Filter) -> Vec<RowId> {
        let is_faint = |&row: &RowId| {
            self.sigmas
                .get(row)
                .is_some_and(|sigma| (f64::MIN_POSITIVE..FAINT).contains(&(sigma * gain.score_sigmas[row.0])))
        };
        let mut sensors: Vec<RowId> =
            among.iter().copied().filter(|row| rows.layout.is_curved && is_faint(row)).collect();
        if !sensors.is_empty() {
            let sigmas = self.restore(rows, filter);
            filter.weakly_tied(&sigmas, &mut sensors);
        }
        sensors
    }

    /// The whitened residual without what the other inquiries took out, and the corrections without what was expected.
    fn fit(&self, rows: &Rows, inquiry: u32, gain: &Gain, estimate: &mut Estimate) -> (Vec<f64>, Vec<f64>) {
        let (readings, memory) = self.cleaned(rows, |taken| taken.inquiry != inquiry);
        let residual = gain.whitened(&memory, &readings, estimate);
        if !self.expected.is_empty() {
            let (readings, memory) = self.without(rows, self.expected.iter());
            gain.apply(&memory, &readings, estimate);
        }
        (residual, std::mem::take(&mut estimate.corrections))
    }

    /// The same for the latest tick, whose inquiries share one solve and each other's responses.
    fn shared_fit(
        &self,
        rows: &Rows,
        inquiry: u32,
        gain: &Arc<Gain>,
        responses: &mut Responses,
    ) -> (Vec<f64>, Vec<f64>) {
        responses.keep_to(gain);
        let Responses { expected, estimate, .. } = responses;
        let mut fit = expected
            .get_or_insert_with(|| {
                let (readings, memory) = self.without(rows, self.expected.iter());
                (gain.whitened(&memory, &readings, estimate), estimate.corrections.clone())
            })
            .clone();
        let (mut errors, others) =
            (BTreeMap::<Input, f64>::new(), self.taken.iter().filter(|taken| taken.inquiry != inquiry));
        let put_back = self.expected.iter().map(|&(input, error)| (input, -error));
        for (input, error) in others.flat_map(|taken| taken.errors.iter().copied()).chain(put_back) {
            *errors.entry(input).or_default() += error;
        }
        for (input, error) in errors.into_iter().filter(|own| own.1 != 0.0) {
            subtract(&mut fit.0, error, &responses.of(gain, input).whitened);
        }
        fit
    }

    fn slice(
        &self,
        rows: &Rows,
        (tick, (mut residual, corrections)): (u64, (Vec<f64>, Vec<f64>)),
        (inquiry, among): (u32, &Arc<[RowId]>),
        gain: &Arc<Gain>,
        responses: &mut Responses,
    ) -> Slice {
        let (readings, memory) = self.cleaned(rows, |taken| taken.inquiry != inquiry);

        let row = |&row: &RowId| match self.sigmas.get(row) {
            _ if !gain.uses[row.0] => (0.0, 0.0),
            // A gain must multiply the estimate. Times the reading, it would be paid for shrinking the noise.
            Some(&sigma) => (sigma, readings[row] - corrections[row.0].clamp(-3.0 * sigma, 3.0 * sigma)),
            None => (rows.slack[row], 0.0),
        };
        let (mut sigmas, levels): (Vec<f64>, Vec<f64>) = among.iter().map(row).unzip();
        let accuracies = among
            .iter()
            .zip(&mut sigmas)
            .map(|(&row, sigma)| {
                let accuracy = if *sigma > 0.0 && rows.is_sensor(row) {
                    rows.accuracy(row, self.readings[row]).min(NOISY * *sigma)
                } else {
                    0.0
                };
                if accuracy > 0.0 {
                    *sigma = (*sigma * *sigma - accuracy * accuracy).sqrt();
                }
                accuracy
            })
            .collect();

        let slow_sigmas = among.iter().zip(&sigmas).zip(&levels).map(|((&row, &sigma), &level)| {
            match rows.sensor(row).filter(|own| sigma > 0.0 && !own.is_signal) {
                Some(own) => (
                    sigma * (own.sigma.at(level) / own.sigma.at(self.readings[row])),
                    rows.standing_loads(row, level),
                ),
                None => (sigma, [0.0; 3]),
            }
        });
        let slow_sigmas = slow_sigmas.collect();

        let (memory, carried) = (memory.len(), gain.next.sigmas.len());
        let inputs = (0..memory).map(Input::Memory).chain(among.iter().copied().map(Input::Row));
        let (mut checks, mut carry, count) = (Vec::new(), Vec::new(), memory + among.len());
        for input in inputs {
            let response = responses.of(gain, input);
            checks.extend(&response.whitened);
            carry.extend(&response.carried);
        }
        let mut checks = DMatrix::from_vec(residual.len(), count, checks);
        // A held reading repeats its error, so whatever it could explain is no evidence.
        let held = self.held.iter().filter(|&&row| rows.is_whole || among.binary_search(&row).is_ok());
        let held = basis(held.map(|&row| responses.of(gain, Input::Row(row)).whitened.clone()));
        for direction in &held {
            remove(&mut residual, direction);
            for mut column in checks.column_iter_mut() {
                remove(column.as_mut_slice(), direction);
            }
        }
        let mut residual = DVector::from_vec(residual);
        if residual.len() > count {
            // What no input can cause is the same for every explanation.
            let seen = basis(checks.column_iter().map(|column| column.as_slice().to_vec()));
            residual = DVector::from_fn(seen.len(), |k, _| inner(&seen[k], residual.as_slice()));
            checks = DMatrix::from_fn(seen.len(), count, |k, j| inner(&seen[k], checks.column(j).as_slice()));
        }

        let (own, mut shift) =
            (self.taken.iter().find(|taken| taken.inquiry == inquiry), DVector::zeros(carried));
        for &(input, error) in own.iter().flat_map(|taken| &taken.errors).filter(|_| carried > 0) {
            subtract(shift.as_mut_slice(), -error, &responses.of(gain, input).carried);
        }
        let (carry, covariance_taken) = (
            DMatrix::from_vec(carried, count, carry),
            own.map(|own| own.covariance.clone()).unwrap_or_default(),
        );
        Slice {
            tick,
            memory,
            rows: among.clone(),
            checks,
            residual,
            carry,
            shift,
            covariance_taken,
            sigmas,
            accuracies,
            levels,
            slow_sigmas,
        }
    }
}

impl Slice {
    /// A tick that tells nothing.
    fn blind(tick: u64, rows: &Arc<[RowId]>) -> Self {
        let (nothing, zeros) = (DMatrix::zeros(0, rows.len()), vec![0.0; rows.len()]);
        Self {
            tick,
            memory: 0,
            rows: rows.clone(),
            checks: nothing.clone(),
            residual: DVector::zeros(0),
            carry: nothing,
            shift: DVector::zeros(0),
            covariance_taken: Vec::new(),
            sigmas: zeros.clone(),
            accuracies: zeros.clone(),
            levels: zeros,
            slow_sigmas: vec![Default::default(); rows.len()],
        }
    }
}

/// Takes out a vector's part along a unit `direction`. One that lay along it becomes exactly zero.
fn remove(vector: &mut [f64], direction: &[f64]) {
    let (before, along) = (inner(vector, vector), inner(direction, vector));
    subtract(vector, along, direction);
    if inner(vector, vector) < SPANNED * before {
        vector.fill(0.0);
    }
}

/// An orthonormal basis, by modified Gram–Schmidt.
fn basis(vectors: impl Iterator<Item = Vec<f64>>) -> Vec<Vec<f64>> {
    let mut basis = Vec::<Vec<f64>>::new();
    for mut vector in vectors {
        let whole = inner(&vector, &vector);
        for direction in &basis {
            let along = inner(direction, &vector);
            subtract(&mut vector, along, direction);
        }
        let rest = inner(&vector, &vector);
        if rest > SPANNED * whole {
            let scale = rest.sqrt().recip();
            basis.push(vector.into_iter().map(|cell| cell * scale).collect());
        }
    }
    basis
}
