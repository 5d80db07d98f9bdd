//! Runs a plant through its archive again, each stretch with the plant file that ran then.

use super::commands::CommandFile;
use super::readings::{ArchivedTicks, sensor_numbers};
use super::runs::Runs;
use super::states::{BEFORE_ALL, States};
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::ingest::{Assembler, Taken, Ticks};
use crate::model::{Model, Nanos, Renames};
use crate::state::PlantState;
use crate::state::records::{self, Corrections};
use anyhow::Result;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// It is shown the plant after every tick that is reported. An error ends the run.
pub type Watcher<'a> = &'a mut dyn FnMut(&Plant) -> Result<()>;

pub struct Rerun {
    pub plant: Plant,
    assembler: Assembler,
    archive: PathBuf,
    states: States,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It leaves the archive as it is.
    Replay,
    /// It replaces the states that it passes, as a correction has made those stale.
    Restate,
    /// It keeps to one plant file, to fill that one's open periods.
    Fill,
}

/// Whether a plant file totals something that the `earlier` one did not, or over a new length of period.
pub fn gains_totals(model: &Model, earlier: &Model) -> bool {
    fn names<'a>(model: &'a Model, renames: &'a Renames) -> foldhash::HashSet<(&'a str, &'a str)> {
        let of_totals = model.totals.iter().flat_map(|totals| {
            let sums = totals.sums.iter().map(|sum| ("sum", renames.sums.present(&sum.name)));
            let kpis = totals.kpis.iter().map(|kpi| ("kpi", kpi.name.as_str()));
            sums.chain(kpis).chain(totals.schedules.iter().map(|schedule| ("every", schedule.text.as_str())))
        });
        of_totals.collect()
    }
    !names(model, &model.renames).is_subset(&names(earlier, &model.renames))
}

impl Rerun {
    /// Starts from the latest state `before` a time. `present` is the plant file that runs now.
    pub fn new(
        archive: &Path,
        present: &Arc<Layout>,
        before: Nanos,
        corrections: &Corrections,
        purpose: Purpose,
    ) -> Result<Self> {
        let (states, runs) = (States::read(archive)?, Runs::read(archive)?);
        let state = states.before(before)?;
        let layout = match purpose {
            Purpose::Fill => present.clone(),
            _ => runs.layout(runs.at(state.records.last_tick.unwrap_or(BEFORE_ALL)), present)?,
        };
        let (mut plant, timeline, _) = match state.records.last_tick {
            Some(_) => Plant::restored(layout, &state),
            None => (Plant::new(layout), records::Timeline::default(), Vec::new()),
        };
        let last_number = plant.corrections().last_number;
        let mut corrections = Corrections { all: corrections.all.clone(), last_number, stale_from: None };
        corrections.rename_back(&present.model.renames, plant.model());
        plant.set_corrections(corrections);
        plant.plan(CommandFile::of_archive(archive)?.operations_after(last_number));
        let assembler = assembler_for(&plant, records::Timeline { closed: plant.last_tick(), ..timeline });
        Ok(Self { plant, assembler, archive: archive.into(), states, purpose })
    }

    /// Runs the archive's ticks `until` one.
    pub fn run_until(&mut self, until: Nanos, present: &Arc<Layout>, watcher: Watcher) -> Result<()> {
        let (runs, after) = (Runs::read(&self.archive)?, self.plant.last_tick().unwrap_or(BEFORE_ALL));
        let mut numbers = sensor_numbers(self.plant.model());
        ArchivedTicks::find(&self.archive, after + 1..=until)?.read(|tick| {
            let run = runs.at(tick.time);
            if self.purpose != Purpose::Fill
                && run.is_some_and(|run| run.sha256 != self.plant.model().file.sha256)
            {
                self.change_to(&runs.layout(run, present)?)?;
                numbers = sensor_numbers(self.plant.model());
            }
            self.tick(tick.time, &tick.taken(&numbers), watcher)
        })
    }

    pub fn tick(&mut self, tick: Nanos, taken: &[Taken], watcher: Watcher) -> Result<()> {
        let plant = &mut self.plant;
        self.assembler.taken(tick, taken, |time, readings| plant.feed(time, readings, &mut *watcher))?;
        if self.purpose == Purpose::Restate && self.states.times.binary_search(&tick).is_ok() {
            let state = self.state();
            self.states.save(&state)?;
        }
        Ok(())
    }

    fn state(&self) -> PlantState {
        self.plant.state(self.assembler.ticks.record(self.plant.model()))
    }

    /// Goes on under another plant file, as a reload does. What that has gained is filled in for its open periods.
    pub fn change_to(&mut self, layout: &Arc<Layout>) -> Result<()> {
        let earlier = self.plant.model().clone();
        if Arc::ptr_eq(&earlier, &layout.model) {
            return Ok(());
        }
        let has_same_ticks = earlier.timing.period == layout.model.timing.period;
        let mut timeline =
            if has_same_ticks { self.assembler.ticks.record(&earlier) } else { records::Timeline::default() };
        timeline.rename(&layout.model.renames);
        self.plant = self.plant.under(layout.clone());
        self.assembler = assembler_for(&self.plant, timeline);
        if let Some(last) = self.plant.last_tick()
            && gains_totals(&layout.model, &earlier)
        {
            let oldest_open = last.saturating_sub(layout.model.longest_wait());
            let schedules = layout.model.totals.iter().flat_map(|totals| &totals.schedules);
            let start =
                schedules.filter_map(|schedule| schedule.period_of(oldest_open)).map(|(from, _)| from).min();
            let start = start.unwrap_or(last) + 1;
            let mut filling =
                Self::new(&self.archive, layout, start, self.plant.corrections(), Purpose::Fill)?;
            filling.run_until(last, layout, &mut |_| Ok(()))?;
            self.plant.take_ledger(filling.plant);
        }
        Ok(())
    }
}

/// The archive has whatever was still open in a `timeline`.
fn assembler_for(plant: &Plant, timeline: records::Timeline) -> Assembler {
    let mut assembler = Assembler::new(plant.model());
    assembler.ticks = Ticks::from_record(plant.model(), &records::Timeline { open: Vec::new(), ..timeline });
    assembler.ticks.keep_log(false);
    assembler.ticks.amend(plant.amendments());
    assembler
}
