//! Sorts rows by time in a fixed amount of memory, by merging runs that are kept on disk.

use super::Cells;
use crate::model::Nanos;
use anyhow::{Context, Result};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

/// Readings in a run, in all runs' buffers together, and the bytes of one.
const RUN: usize = 1 << 16;
const BUFFERED: usize = 1 << 16;
const SIZE: usize = 20;
/// In place of a name, for a row that has a time and no readings.
const NOTHING: u32 = u32::MAX;

type Reading = (Nanos, u32, f64);

#[derive(Default)]
pub struct Sorter {
    readings: Vec<Reading>,
    file: Option<File>,
    /// Where each run ends, in readings.
    ends: Vec<usize>,
}

impl Sorter {
    pub fn push(&mut self, time: Nanos, cells: &Cells) -> Result<()> {
        self.readings.extend(cells.iter().map(|&(name, value)| (time, name, value)));
        self.readings.extend(cells.is_empty().then_some((time, NOTHING, 0.0)));
        if self.readings.len() >= RUN {
            self.spill().context("cannot sort the rows in a temporary file")
        } else {
            Ok(())
        }
    }

    fn spill(&mut self) -> Result<()> {
        self.readings.sort_by_key(|reading| reading.0);
        self.ends.push(self.ends.last().unwrap_or(&0) + self.readings.len());
        let mut bytes = Vec::with_capacity(SIZE * self.readings.len());
        for (time, name, value) in self.readings.drain(..) {
            bytes.extend(time.to_le_bytes().into_iter().chain(name.to_le_bytes()).chain(value.to_le_bytes()));
        }
        let mut file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        file.write_all(&bytes)?;
        self.file = Some(file);
        Ok(())
    }

    /// Readings of one time come as one row, in the order in which they were given.
    pub fn drain(mut self, each: &mut dyn FnMut(Nanos, &Cells) -> Result<()>) -> Result<()> {
        self.readings.sort_by_key(|reading| reading.0);
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        let mut runs: Vec<_> =
            starts.zip(&self.ends).map(|(start, &end)| (start..end, Vec::new().into_iter())).collect();
        runs.push((0..0, self.readings.into_iter()));
        let batch = (BUFFERED / runs.len()).max(64);
        let mut next = |run: usize| -> Result<_> {
            let (left, buffer) = &mut runs[run];
            if buffer.len() == 0
                && let Some(file) = &self.file
            {
                let mut bytes = vec![0; SIZE * batch.min(left.len())];
                file.read_exact_at(&mut bytes, (SIZE * left.start) as u64)?;
                left.start += bytes.len() / SIZE;
                *buffer = bytes.chunks(SIZE).filter_map(decoded).collect::<Vec<_>>().into_iter();
            }
            Ok(buffer.next().map(|(time, name, value)| Reverse((time, run, name, value.to_bits()))))
        };
        let (mut heap, mut cells) = (BinaryHeap::new(), Vec::new());
        for run in 0..=self.ends.len() {
            heap.extend(next(run)?);
        }
        while let Some(Reverse((time, run, name, bits))) = heap.pop() {
            if name != NOTHING {
                cells.push((name, f64::from_bits(bits)));
            }
            heap.extend(next(run)?);
            if heap.peek().is_none_or(|later| later.0.0 != time) {
                each(time, &cells)?;
                cells.clear();
            }
        }
        Ok(())
    }
}

fn decoded(bytes: &[u8]) -> Option<Reading> {
    let (time, rest) = bytes.split_first_chunk()?;
    let (name, value) = rest.split_first_chunk()?;
    Some((Nanos::from_le_bytes(*time), u32::from_le_bytes(*name), f64::from_le_bytes(*value.first_chunk()?)))
}
