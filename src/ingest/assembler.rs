//! From a record's rows to its ticks.

use super::{Cells, Readings, Ticks};
use crate::model::{Model, Nanos};
use anyhow::Result;

pub struct Assembler {
    ticks: Ticks,
    /// Readings that were left out because an earlier row had the same time.
    duplicates: usize,
}

impl Assembler {
    pub fn new(model: &Model) -> Self {
        Self { ticks: Ticks::new(model), duplicates: 0 }
    }

    /// Rows come oldest first, so one is late only if it repeats the time that closed a tick.
    pub fn row(
        &mut self,
        time: Nanos,
        cells: &Cells,
        mut each: impl FnMut(Nanos, Readings) -> Result<()>,
    ) -> Result<()> {
        self.duplicates +=
            self.ticks.add_row(time, cells).map_or(cells.len(), |()| 0) + self.ticks.duplicates().count();
        while let Some((time, readings)) = self.ticks.next_of_record() {
            each(time, readings)?;
        }
        Ok(())
    }

    /// Closes the last ticks. Returns the number of duplicate readings.
    pub fn finish(mut self, mut each: impl FnMut(Nanos, Readings) -> Result<()>) -> Result<usize> {
        while let Some((time, readings)) = self.ticks.close_rest() {
            each(time, readings)?;
        }
        Ok(self.duplicates + self.ticks.duplicates().count())
    }
}
