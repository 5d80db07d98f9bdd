//! Runs tables through the same ticks and the same engine as the daemon.

use crate::engine::{Json, Plant};
use crate::estimate::Layout;
use crate::ingest::{Cells, Ticks};
use crate::model::{Model, Nanos};
use anyhow::Result;
use std::io::{self, Write};
use std::sync::Arc;

/// Where a replay's ticks go.
pub trait Output {
    fn tick(&mut self, plant: &Plant) -> io::Result<()>;
    fn finish(&mut self, plant: &Plant) -> io::Result<()>;
}

pub struct Replay<'a> {
    ticks: Ticks,
    plant: Plant,
    output: &'a mut dyn Output,
    /// Readings that were left out because an earlier row had the same time.
    duplicates: usize,
}

impl<'a> Replay<'a> {
    pub fn new(layout: Arc<Layout>, output: &'a mut dyn Output) -> Self {
        Self { ticks: Ticks::new(&layout.model), plant: Plant::new(layout), output, duplicates: 0 }
    }

    /// Rows come oldest first, so one is late only if it repeats the time that closed a tick.
    pub fn row(&mut self, time: Nanos, cells: &Cells) -> Result<()> {
        self.duplicates +=
            self.ticks.add(time, cells).map_or(cells.len(), |()| 0) + self.ticks.duplicates().count();
        self.ticks.advance(time);
        while let Some((time, readings)) = self.ticks.next_complete() {
            self.plant.feed(time, readings, |plant| self.output.tick(plant))?;
        }
        Ok(())
    }

    /// Closes the last ticks. Returns the number of duplicate readings.
    pub fn finish(mut self) -> Result<usize> {
        while let Some((time, readings)) = self.ticks.close_first() {
            self.plant.feed(time, readings, |plant| self.output.tick(plant))?;
        }
        self.output.finish(&self.plant)?;
        Ok(self.duplicates + self.ticks.duplicates().count())
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Only {
    Alarms,
    Results,
    Totals,
}

/// The messages that the daemon would publish, one to a line.
pub struct Lines<W> {
    json: Json,
    only: Option<Only>,
    line: Vec<u8>,
    out: W,
}

impl<W: Write> Lines<W> {
    pub fn new(model: Arc<Model>, only: Option<Only>, out: W) -> Self {
        Self { json: Json::new(model), only, line: Vec::new(), out }
    }
}

impl<W: Write> Output for Lines<W> {
    fn tick(&mut self, plant: &Plant) -> io::Result<()> {
        let report = plant.report();
        self.line.clear();
        let has = |kind: Only| self.only.is_none_or(|only| only == kind);
        if has(Only::Results) {
            self.json.result(report, &mut self.line);
            self.line.push(b'\n');
        }
        for alarm in report.alarms.iter().filter(|_| has(Only::Alarms)) {
            self.json.alarm(alarm, &mut self.line);
            self.line.push(b'\n');
        }
        for period in report.totals.iter().filter(|_| has(Only::Totals)) {
            writeln!(self.line, "{}", period.message(plant.model()))?;
        }
        self.out.write_all(&self.line)
    }

    fn finish(&mut self, _: &Plant) -> io::Result<()> {
        self.out.flush()
    }
}
