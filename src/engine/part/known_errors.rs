//! The errors that need no diagnosis: wild numbers, repeats, learnt offsets and stuck readings.

use super::{Part, Tick, Work};
use crate::diagnose::{Alarms, Diagnosis};
use crate::estimate::Gain;
use crate::model::RowId;
use std::sync::Arc;

/// A reading that misses by more sigmas than the first figure would drown the others in rounding. Its sigma
/// is widened until it misses by the second.
const WILD: (f64, f64) = (1e6, 1e3);

impl Part {
    /// Deals with what needs no diagnosis, and returns whether there was any.
    pub(super) fn set_aside_known_errors(&mut self, tick: &Tick, plain: &Gain, alarms: &Alarms) -> bool {
        let mut is_changed = self.tame_wild_readings(plain, alarms)
            | self.drop_repeats(plain)
            | !self.rows.equation_offsets.is_empty();
        let Work { readings, sigmas, .. } = &mut self.work;
        for &(row, offset, _) in
            self.offsets.iter().filter(|own| self.rows.is_sensor(own.0) && sigmas[own.0].is_finite())
        {
            (readings[row], is_changed) = (readings[row] - offset * sigmas[row], true);
        }
        for row in tick.stuck.iter().filter_map(|sensor| self.sensors.find(sensor)) {
            (sigmas[row], is_changed) = (f64::INFINITY, true);
        }
        is_changed
    }

    /// The wild number is the large one. If no reading is, it lies in the filter's memory.
    fn tame_wild_readings(&mut self, plain: &Gain, alarms: &Alarms) -> bool {
        let (Work { readings, sigmas, estimate, .. }, mut gain) = (&mut self.work, None::<Arc<Gain>>);
        for _ in 0..self.sensors.len() {
            let score_sigmas = &gain.as_deref().unwrap_or(plain).score_sigmas[..self.sensors.len()];
            if estimate.chi2 < WILD.0 * WILD.0 {
                break;
            }
            let checked =
                self.sensors.ids().zip(score_sigmas).filter(|own| *own.1 > 0.0 && sigmas[own.0] > 0.0);
            let size = |(row, sigma): (RowId, &f64)| {
                (row, (readings[row] * sigma).abs().min((estimate.scores[row.0] / sigma).abs()))
            };
            let Some((row, size)) = checked.map(size).max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            if size > WILD.0 / 100.0 {
                sigmas[row] = size / score_sigmas[row.0] / WILD.1;
            } else if self.filter.state().prior().is_empty() {
                break;
            } else {
                if !self.rows.layout.model.diagnosis.eliminate {
                    self.uncorrected.get_or_insert_with(|| self.filter.fork());
                }
                self.filter.restart();
                self.diagnosis = Diagnosis::new(&self.rows, alarms);
            }
            let Some(fresh) = self.filter.gain_at_latest(sigmas) else { return true };
            self.filter.estimate(&fresh, readings, estimate);
            gain = Some(fresh);
        }
        gain.is_some()
    }

    /// One reading is not a hundred: the filter does not take in again what it remembers, if it can do without.
    fn drop_repeats(&mut self, plain: &Gain) -> bool {
        let (layout, Work { sigmas, held, .. }) = (&self.rows.layout, &mut self.work);
        let is_remembered = |&&row: &&RowId| {
            layout.model.sensors[row.0].form.terms.iter().all(|term| layout.remembers(term.variable))
        };
        if !held.iter().any(|row| is_remembered(&row)) {
            return false;
        }
        let mut without = sigmas.clone();
        for &row in held.iter().filter(is_remembered) {
            without[row] = f64::INFINITY;
        }
        let unknown = |gain: &Gain| gain.sigmas.iter().filter(|sigma| sigma.is_nan()).count();
        let can_do_without =
            self.filter.gain_at_latest(&without).is_some_and(|gain| unknown(&gain) <= unknown(plain));
        if can_do_without {
            *sigmas = without;
        }
        can_do_without
    }
}
