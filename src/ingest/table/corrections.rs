//! Where tables overlap, the one that is named later corrects the earlier ones.

use super::Remark;
use crate::ingest::Cells;
use crate::model::Nanos;
use crate::text::counted;
use anyhow::Result;

/// It gathers the rows that share a time, which must come in the order of their tables.
#[derive(Default)]
pub struct Corrections {
    time: Nanos,
    cells: Vec<(u32, f64)>,
    corrected: usize,
}

impl Corrections {
    pub fn add(
        &mut self,
        time: Nanos,
        cells: &Cells,
        each: &mut impl FnMut(Nanos, &Cells) -> Result<()>,
    ) -> Result<()> {
        if time != self.time {
            self.pass_on(each)?;
        }
        self.time = time;
        self.cells.extend(cells);
        Ok(())
    }

    pub fn pass_on(&mut self, each: &mut impl FnMut(Nanos, &Cells) -> Result<()>) -> Result<()> {
        self.cells.sort_by_key(|&(name, _)| name);
        self.cells.dedup_by(|later, earlier| {
            let corrects = later.0 == earlier.0 && !later.1.is_nan() && later.1 != earlier.1;
            self.corrected += usize::from(corrects && !earlier.1.is_nan());
            earlier.1 = if corrects { later.1 } else { earlier.1 };
            later.0 == earlier.0
        });
        if !self.cells.is_empty() {
            each(self.time, &self.cells)?;
        }
        self.cells.clear();
        Ok(())
    }

    pub fn remark(&self) -> Option<Remark> {
        let text = format!(
            "where the tables overlap, the later one has corrected {}",
            counted(self.corrected, "reading")
        );
        (self.corrected > 0).then_some(Remark { is_warning: true, text })
    }
}
