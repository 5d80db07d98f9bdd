//! From a record's rows to its ticks.

use super::{Cells, Reading, Readings, Refusal, Taken, Ticks};
use crate::model::{Model, Nanos};
use anyhow::Result;

pub struct Assembler {
    pub ticks: Ticks,
    left_out: LeftOut,
}

/// What the user should be told was not used.
#[derive(Default)]
pub struct LeftOut {
    /// The readings whose time an earlier row had.
    pub duplicates: usize,
    /// The counts that have jumped as no flow can, and the first of them.
    pub jumps: usize,
    pub first_jump: Option<Reading>,
}

impl Assembler {
    pub fn new(model: &Model) -> Self {
        Self { ticks: Ticks::new(model), left_out: LeftOut::default() }
    }

    fn note_refusals(&mut self) {
        for (reading, refusal) in self.ticks.refusals() {
            if refusal == Refusal::Jump {
                self.left_out.jumps += 1;
                self.left_out.first_jump.get_or_insert(reading);
            } else {
                self.left_out.duplicates += 1;
            }
        }
    }

    /// Rows come oldest first, so one is late only if it repeats the time that closed a tick.
    pub fn row(
        &mut self,
        time: Nanos,
        cells: &Cells,
        mut each: impl FnMut(Nanos, Readings) -> Result<()>,
    ) -> Result<()> {
        self.left_out.duplicates += self.ticks.add_row(time, cells).map_or(cells.len(), |()| 0);
        self.note_refusals();
        while let Some((time, readings)) = self.ticks.next_of_record() {
            each(time, readings)?;
        }
        Ok(())
    }

    /// Takes an archive's tick, which is complete.
    pub fn taken(
        &mut self,
        tick: Nanos,
        taken: &[Taken],
        mut each: impl FnMut(Nanos, Readings) -> Result<()>,
    ) -> Result<()> {
        self.ticks.add_taken(tick, taken);
        while let Some((time, readings)) = self.ticks.close_first() {
            each(time, readings)?;
        }
        // The daemon has told of these.
        self.ticks.refusals().for_each(drop);
        Ok(())
    }

    /// Closes the last ticks.
    pub fn finish(mut self, mut each: impl FnMut(Nanos, Readings) -> Result<()>) -> Result<LeftOut> {
        while let Some((time, readings)) = self.ticks.close_rest() {
            each(time, readings)?;
        }
        self.note_refusals();
        Ok(self.left_out)
    }
}
