//! `replay`: runs tables through the same ticks and the same engine as the daemon.

mod html;
pub mod rows;
mod sheet;
mod summary;
mod technician;

pub use html::HtmlReport;
pub use sheet::{AlarmSheet, ReadingSheet, ResultSheet, TotalSheet, text_cell};
pub use summary::Summary;

use crate::engine::{Json, Period, Plant, Report};
use crate::estimate::Layout;
use crate::ingest::{CountedGap, Reading, Readings};
use crate::model::{Model, Nanos, SensorId};
use anyhow::Result;
use std::io::{self, Write};
use std::sync::Arc;

/// Where a replay's ticks go.
pub trait Output {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()>;
    /// Takes the periods in which the record ends, if it shows totals.
    fn open_periods(&mut self, _: &Model, _: &[Period]) -> io::Result<()> {
        Ok(())
    }

    /// Passes on what has been written so far.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn finish(&mut self, _: &Plant) -> io::Result<()> {
        self.flush()
    }
}

/// A tick that can go from thread to thread.
#[derive(Clone, Default)]
pub struct OwnedTick {
    pub time: Nanos,
    pub values: Vec<f64>,
    is_held: Vec<bool>,
    floors: Vec<(usize, f64)>,
    gaps: Vec<CountedGap>,
    samples: Vec<Reading>,
    is_provisional: bool,
    is_last: bool,
}

impl OwnedTick {
    pub fn set(&mut self, time: Nanos, readings: Readings) {
        (self.time, self.is_provisional) = (time, readings.is_provisional);
        readings.values.clone_into(&mut self.values);
        readings.is_held.clone_into(&mut self.is_held);
        readings.floors.clone_into(&mut self.floors);
        readings.gaps.clone_into(&mut self.gaps);
        readings.samples.clone_into(&mut self.samples);
        self.is_last = readings.is_last;
    }

    /// A sensor's reading, unless it has none or only repeats an earlier one.
    pub fn fresh_reading(&self, sensor: SensorId) -> Option<f64> {
        Some(self.values[sensor.0])
            .filter(|reading| !reading.is_nan() && self.is_held.get(sensor.0) != Some(&true))
    }

    /// The same tick, had a sensor read higher.
    pub fn with_bias(&self, sensor: SensorId, bias: f64) -> Self {
        let mut tick = self.clone();
        tick.values[sensor.0] += bias;
        tick
    }

    /// The same tick, had a sensor sent nothing.
    pub fn without(&self, sensor: SensorId) -> Self {
        let mut tick = self.with_bias(sensor, f64::NAN);
        tick.gaps.retain(|gap| gap.sensor != sensor);
        tick
    }

    /// Shows the plant to `each` after every tick that is reported, as those of a gap before this one may be.
    pub fn feed(&self, plant: &mut Plant, mut each: impl FnMut(&Plant)) {
        let Ok(()) = plant.feed(self.time, self.readings(), |plant| {
            each(plant);
            Ok::<(), std::convert::Infallible>(())
        });
    }

    fn readings(&self) -> Readings<'_> {
        Readings {
            values: &self.values,
            is_held: &self.is_held,
            floors: &self.floors,
            gaps: &self.gaps,
            samples: &self.samples,
            is_last: self.is_last,
            is_provisional: self.is_provisional,
        }
    }
}

pub struct Replay {
    pub plant: Plant,
    /// Ticks that are held back by a batch, while their gains are made.
    waiting: Vec<OwnedTick>,
    /// If it smooths, the reports that later ticks may still change.
    unsmoothed: Option<Vec<Report>>,
}

impl Replay {
    pub fn new(layout: Arc<Layout>) -> Self {
        let mut plant = Plant::new(layout);
        plant.use_all_cores();
        Self { plant, waiting: Vec::new(), unsmoothed: None }
    }

    /// Makes each tick's values those from the whole record.
    pub fn smooth(&mut self) {
        self.plant.keep_ticks_for_smoothing();
        self.unsmoothed = Some(Vec::new());
    }

    /// Leaves used ticks in the place of `ticks`. An empty batch ends the replay.
    pub fn run(
        &mut self,
        ticks: &mut Vec<OwnedTick>,
        mut each: impl FnMut(&Report) -> Result<()>,
    ) -> Result<()> {
        let Some(mut reports) = self.unsmoothed.take() else { return self.filter(ticks, each) };
        let has_ended = ticks.is_empty();
        self.filter(ticks, |report| {
            reports.push(report.clone());
            Ok(())
        })?;
        let finished = self.plant.smooth(&mut reports, has_ended);
        reports.drain(..finished).try_for_each(|report| each(&report))?;
        self.unsmoothed = Some(reports);
        Ok(())
    }

    fn filter(
        &mut self,
        ticks: &mut Vec<OwnedTick>,
        mut each: impl FnMut(&Report) -> Result<()>,
    ) -> Result<()> {
        let mut feed = |plant: &mut Plant, ticks: &[OwnedTick]| {
            ticks
                .iter()
                .try_for_each(|tick| plant.feed(tick.time, tick.readings(), |plant| each(plant.report())))
        };
        if !self.plant.can_foresee() {
            return feed(&mut self.plant, ticks);
        }
        std::mem::swap(ticks, &mut self.waiting);
        self.plant.while_foreseeing(self.waiting.iter().map(OwnedTick::readings), |plant| feed(plant, ticks))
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
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        self.line.clear();
        if !self.json.is_for(model) {
            self.json = Json::new(Arc::new(model.clone()));
        }
        let has = |kind: Only| self.only.is_none_or(|only| only == kind);
        if has(Only::Results) {
            self.json.result(report, &mut self.line);
            self.line.push(b'\n');
        }
        if has(Only::Alarms) {
            for alarm in &report.alarms {
                self.json.alarm(alarm, &mut self.line);
                self.line.push(b'\n');
            }
        }
        if has(Only::Totals) {
            for period in &report.totals {
                writeln!(self.line, "{}", period.message(model))?;
            }
        }
        self.out.write_all(&self.line)
    }

    fn open_periods(&mut self, model: &Model, periods: &[Period]) -> io::Result<()> {
        if self.only.is_some_and(|only| only != Only::Totals) {
            return Ok(());
        }
        periods.iter().try_for_each(|period| writeln!(self.out, "{}", period.message(model)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
