//! The readings that need no diagnosis to be left out: those that are stuck, and repeats.

use super::{Part, PlantTick, Workspace};
use crate::estimate::Gain;
use crate::model::RowId;

impl Part {
    pub(super) fn set_aside_known_errors(&mut self, tick: &PlantTick, plain: &Gain) {
        self.drop_repeats(plain);
        for row in tick.stuck.iter().filter_map(|sensor| self.sensors.find(sensor)) {
            self.work.sigmas[row] = f64::INFINITY;
        }
    }

    /// One reading is not a hundred: the filter does not take in again what it remembers, if it can do without.
    fn drop_repeats(&mut self, plain: &Gain) {
        let (layout, Workspace { sigmas, held, .. }) = (&self.rows.layout, &mut self.work);
        let is_remembered = |&&row: &&RowId| {
            layout.model.sensors[row.0].form.terms.iter().all(|term| layout.remembers(term.variable))
        };
        if !held.iter().any(|row| is_remembered(&row)) {
            return;
        }
        let mut without = sigmas.clone();
        for &row in held.iter().filter(is_remembered) {
            without[row] = f64::INFINITY;
        }
        let unknown = |gain: &Gain| gain.sigmas.iter().filter(|sigma| sigma.is_nan()).count();
        if self.filter.gain_at_latest(&without).is_some_and(|gain| unknown(&gain) <= unknown(plain)) {
            *sigmas = without;
        }
    }
}
