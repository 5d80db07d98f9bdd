//! From the whole plant's screened readings to a part's rows.

use super::Part;
use crate::diagnose::{Observation, Quality};
use crate::engine::screen::Screened;
use crate::estimate::{Foresight, Gain};
use crate::model::{By, Row, RowId};
use std::borrow::Cow;

impl Part {
    pub(super) fn observe(&self, screened: &Screened) -> Observation {
        let mut readings: By<RowId, f64> =
            self.sensors.iter().map(|&sensor| screened.readings[sensor]).collect();
        readings.resize(self.rows.count(), 0.0);
        let is_held = |&row: &RowId| {
            screened.qualities[self.sensors[row]] == Quality::Held
                && self.rows.sensor(row).is_some_and(|sensor| !sensor.is_signal)
        };
        let held = self.sensors.ids().filter(is_held).collect();
        let is_outside = |&row: &RowId| screened.qualities[self.sensors[row]] == Quality::OutOfRange;
        let out_of_range = self.sensors.ids().filter(is_outside).collect();
        let mut spread_factors = By::<RowId, f64>::default();
        for (row, factor) in
            screened.spread_factors.iter().filter_map(|&(row, factor)| Some((self.rows.find(row)?, factor)))
        {
            spread_factors.resize(self.rows.count(), 1.0);
            spread_factors[row] = factor;
        }
        let sigmas = self.sigmas_in(screened);
        Observation { time: screened.time, readings, sigmas, spread_factors, held, out_of_range }
    }

    fn sigmas_in(&self, screened: &Screened) -> By<RowId, f64> {
        let mut sigmas: By<RowId, f64> = self.sensors.iter().map(|&sensor| screened.sigmas[sensor]).collect();
        sigmas.resize(self.rows.count(), 0.0);
        for row in screened.equations_out.iter().filter_map(|&number| self.rows.find(Row::Equation(number))) {
            sigmas[row] = f64::INFINITY;
        }
        sigmas
    }

    /// The work of making the gains that these later ticks will need.
    pub fn foresee(&self, ticks: &[Screened]) -> Vec<Foresight> {
        self.filter.foresee(ticks.iter().map(|tick| self.sigmas_in(tick).to_vec()).collect())
    }

    /// The sigmas of a tick that has only its equations.
    pub(super) fn with_no_readings(&self, observation: &Observation) -> By<RowId, f64> {
        let mut sigmas = observation.sigmas.clone();
        sigmas.as_mut_slice()[..self.sensors.len()].fill(f64::INFINITY);
        sigmas
    }

    /// Leaves out the readings that need no diagnosis for that: those that are stuck, and repeats.
    pub(super) fn without_known_errors<'a>(
        &mut self,
        as_read: &'a Observation,
        screened: &Screened,
        plain: &Gain,
    ) -> Cow<'a, Observation> {
        let mut observation = Cow::Borrowed(as_read);
        if let Some(sigmas) = self.without_repeats(as_read, plain) {
            observation.to_mut().sigmas = sigmas;
        }
        for (row, &sensor) in self.sensors.pairs() {
            if screened.qualities[sensor] == Quality::Stuck {
                observation.to_mut().sigmas[row] = f64::INFINITY;
            }
        }
        observation
    }

    /// One reading is not a hundred. So the filter does not take in again what it remembers, if it can do without.
    fn without_repeats(&mut self, as_read: &Observation, plain: &Gain) -> Option<By<RowId, f64>> {
        let layout = &self.rows.layout;
        let is_remembered = |row: &&RowId| {
            layout.model.sensors[row.0].form.terms.iter().all(|term| layout.remembers(term.variable))
        };
        let mut repeats = as_read.held.iter().filter(is_remembered).peekable();
        repeats.peek()?;
        let mut sigmas = as_read.sigmas.clone();
        for &row in repeats {
            sigmas[row] = f64::INFINITY;
        }
        let unobservable = |gain: &Gain| gain.sigmas.iter().filter(|sigma| sigma.is_nan()).count();
        let gain = self.filter.trial_gain(&as_read.readings, &sigmas).ok()?;
        (unobservable(&gain) <= unobservable(plain)).then_some(sigmas)
    }
}
