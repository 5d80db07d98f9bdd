//! Runs the plain filter over a record's ticks, with no diagnosis.

use crate::estimate::{Estimate, Failure, Filter, FittedTick, Layout};
use crate::model::{By, RowId};
use std::sync::Arc;

pub struct RecordFilter {
    filter: Filter,
    estimate: Estimate,
    /// As in a [`FittedTick`].
    has_pace: bool,
}

impl RecordFilter {
    pub fn new(layout: Arc<Layout>, has_pace: bool) -> Self {
        Self { filter: Filter::new(layout), estimate: Estimate::default(), has_pace }
    }

    /// For a gap in the record.
    pub fn restart(&mut self) {
        self.filter.restart();
    }

    /// Fits a tick, shows the fit to `look`, and moves on. A tick that fails leaves the filter where it was.
    pub fn step(
        &mut self,
        readings: &By<RowId, f64>,
        sigmas: &By<RowId, f64>,
        spread_factors: &By<RowId, f64>,
        look: impl FnOnce(&FittedTick),
    ) -> Result<(), Failure> {
        let gain = self.filter.fit(readings, sigmas, &mut self.estimate)?;
        let fitted = FittedTick {
            gain: &gain,
            plain: &gain,
            estimate: &self.estimate,
            prior: self.filter.state().prior(),
            readings,
            as_read: readings,
            sigmas,
            spread_factors,
            has_pace: self.has_pace,
        };
        look(&fitted);
        self.filter.advance(&gain, &self.estimate);
        Ok(())
    }
}
