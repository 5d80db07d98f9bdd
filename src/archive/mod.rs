//! One plant's archive: what was read and what people said, from which all else can be worked out again.
//!
//! | Module | Job |
//! |---|---|
//! | `files`, `table`, `parts` | Files that appear whole, and folders of Parquet |
//! | `readings`, `events`, `totals` | What those folders hold |
//! | `commands`, `runs`, `states` | What people said, which plant file ran, and where to start again from |
//! | `rerun` | The plant's way through all that |

mod commands;
mod events;
mod files;
mod parts;
mod readings;
mod rerun;
mod runs;
mod states;
mod table;
mod totals;

pub use commands::CommandFile;
#[cfg(any(test, feature = "unstable-internals"))]
pub use commands::parse as parse_commands;
pub use readings::{ArchivedTicks, archive_at, sensor_numbers};
pub use rerun::{Purpose, Rerun};
pub use runs::Runs;
pub use totals::{ModelPeriod, identity};

use crate::engine::{Period, Plant};
use crate::estimate::Layout;
use crate::ingest::Taken;
use crate::model::{DAY, Model, Nanos};
use crate::replay::rows::{self, ALARM_COLUMNS, Cell, ResultRows};
use crate::state::{PlantState, caches};
use anyhow::{Context, Result, ensure};
use events::Events;
use parts::Parts;
use states::{BEFORE_ALL, States};
use std::fs::File;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use totals::Totals;

pub struct Archive {
    folder: PathBuf,
    _lock: File,
    keep: Nanos,
    pub commands: CommandFile,
    runs: Runs,
    states: States,
    readings: Parts,
    results: Parts,
    result_rows: ResultRows,
    alarms: Events,
    totals: Totals,
    /// The ticks that the folders have and the state has not, which the journal will give again.
    repeated_readings: Repeats,
    repeated_results: Repeats,
    /// The latest tick that it has been given.
    pub last_tick: Option<Nanos>,
}

struct Repeats(Option<RangeInclusive<Nanos>>);

impl Repeats {
    /// They end with the first tick that is new.
    fn has(&mut self, tick: Nanos) -> bool {
        self.0.take_if(|ticks| !ticks.contains(&tick));
        self.0.is_some()
    }
}

impl Archive {
    /// The `state` is the plant's at this start. If the ticks since that state `come_again`, by a journal or
    /// from an export, they are not written twice.
    pub fn open(
        folder: PathBuf,
        keep: Nanos,
        model: &Model,
        state: &PlantState,
        come_again: bool,
    ) -> Result<Self> {
        files::make_folder(&folder)?;
        let lock = File::create(folder.join(".lock")).with_context(|| folder.display().to_string())?;
        ensure!(
            lock.try_lock().is_ok(),
            "{}: another reconcild is writing to this archive",
            folder.display()
        );

        let stored = state.caches.get(caches::UNARCHIVED_RESULTS);
        let waiting: ResultRows = stored
            .and_then(|bytes| rmp_serde::from_slice(bytes).ok())
            .unwrap_or_else(|| ResultRows::new(model));
        let (readings, results) =
            (readings::open(&folder)?, Parts::open(folder.join("results"), "time", &waiting.headings)?);
        // Provisional ticks are in no folder, and may be given again.
        let last_tick = state.records.timeline.settled.or(state.records.last_tick);
        let repeats = |parts: &Parts, lag: Nanos| {
            let first = |last: Nanos| match last_tick {
                Some(stored) => stored - lag + 1,
                None if come_again => BEFORE_ALL,
                None => last,
            };
            anyhow::Ok(Repeats(parts.last_time()?.map(|last| first(last)..=last)))
        };
        let mut archive = Self {
            _lock: lock,
            keep,
            commands: CommandFile::of_archive(&folder)?,
            runs: Runs::read(&folder)?,
            states: States::read(&folder)?,
            repeated_readings: repeats(&readings, 0)?,
            repeated_results: repeats(&results, waiting.longest_lag())?,
            readings,
            results,
            result_rows: waiting,
            alarms: Events::open(folder.join("alarms"), "time", &rows::headings(&ALARM_COLUMNS))?,
            totals: Totals::open(&folder)?,
            last_tick,
            folder,
        };
        // Rows that wait for a lagged value go on waiting, unless the plant file has other columns now.
        let (waiting, fresh) = (&archive.result_rows, ResultRows::new(model));
        if (&waiting.headings, waiting.longest_lag()) != (&fresh.headings, fresh.longest_lag()) {
            archive.end_results();
            archive.results.set_headings(&fresh.headings);
            archive.result_rows = fresh;
        }
        if archive.states.times.is_empty() {
            archive.states.save(state)?;
        }
        archive.flush()?;
        Ok(archive)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Adds to a plant's state what is neither written nor in the journal.
    pub fn add_to_state(&self, state: &mut PlantState) {
        if self.result_rows.longest_lag() > 0 {
            let rows = rmp_serde::to_vec_named(&self.result_rows).ok();
            state.caches.extend(rows.map(|bytes| (caches::UNARCHIVED_RESULTS.into(), bytes)));
        }
    }

    /// The last tick before all that it can work out again, unless it has the plant's whole past.
    pub fn starts_after(&self) -> Option<Nanos> {
        self.states.times.first().copied().filter(|&time| time != BEFORE_ALL)
    }

    pub fn add_readings(&mut self, model: &Model, tick: Nanos, taken: &[Taken]) {
        self.last_tick = Some(tick);
        if !self.repeated_readings.has(tick) {
            readings::add(&mut self.readings, model, tick, taken);
        }
    }

    /// Notes from which tick a plant file runs. Returns whether this is that tick, and its open periods are to be
    /// filled. That holds again when the journal repeats the tick.
    pub fn note_run(&mut self, layout: &Arc<Layout>, tick: Nanos) -> Result<bool> {
        if !self.runs.is_latest(&layout.model) && self.repeated_readings.0.is_none() {
            self.runs.add(tick, &layout.model)?;
        }
        match &self.runs.all[..] {
            [.., earlier, latest] if latest.from == tick && self.runs.is_latest(&layout.model) => {
                Ok(rerun::gains_totals(&layout.model, &self.runs.layout(Some(earlier), layout)?.model))
            }
            _ => Ok(false),
        }
    }

    pub fn add_result(&mut self, plant: &Plant) {
        self.result_rows.add(plant.model(), plant.report());
        while let Some(row) = self.result_rows.next_complete() {
            self.add_result_row(&row);
        }
    }

    /// No later tick will add to the rows that wait.
    pub fn end_results(&mut self) {
        while let Some(row) = self.result_rows.next_as_it_stands() {
            self.add_result_row(&row);
        }
    }

    fn add_result_row(&mut self, row: &[Cell]) {
        if !matches!(row, [Cell::Time(tick), ..] if self.repeated_results.has(*tick)) {
            self.results.push(row);
        }
    }

    pub fn add_alarms(&mut self, plant: &Plant) {
        for alarm in &plant.report().alarms {
            self.alarms.push(&rows::alarm_row(plant.model(), alarm));
        }
    }

    pub fn add_period(&mut self, plant: &Plant, model: &Model, period: &Period) {
        self.totals.add(model, period, latest_correction(plant));
    }

    /// Of the periods that have been worked out again for a plant, those that differ from what was published.
    pub fn restated(&mut self, plant: &Plant, periods: Vec<ModelPeriod>) -> Result<Vec<ModelPeriod>> {
        self.flush()?;
        self.totals.restated(periods, latest_correction(plant))
    }

    /// Whether a tick is the first of its day.
    pub fn wants_state(&self, tick: Nanos) -> bool {
        let day = |time: Nanos| time.div_euclid(DAY);
        self.states.times.binary_search_by_key(&day(tick), |&saved| day(saved)).is_err()
    }

    /// Keeps a state to start again from, and lets go of what is older than it need be.
    pub fn add_state(&mut self, state: &PlantState, now: Nanos) -> Result<()> {
        self.states.save(state)?;
        // A sensor's clock that is years ahead must not empty the archive.
        let oldest = self
            .states
            .remove_before(self.last_tick.unwrap_or(BEFORE_ALL).min(now).saturating_sub(self.keep))?;
        self.folders().iter().try_for_each(|parts| parts.remove_before(oldest))
    }

    fn folders(&mut self) -> [&mut Parts; 5] {
        let Totals { totals, stocks } = &mut self.totals;
        [&mut self.readings, &mut self.results, &mut self.alarms.parts, &mut totals.parts, &mut stocks.parts]
    }

    pub fn is_written(&mut self) -> bool {
        self.folders().iter().all(|parts| parts.is_written())
    }

    /// Whether it holds so much that it should be written at once.
    pub fn is_due(&mut self) -> bool {
        self.folders().iter().any(|parts| parts.is_due())
    }

    /// Each folder is tried, whatever becomes of the others.
    pub fn flush(&mut self) -> Result<()> {
        self.folders().map(Parts::flush).into_iter().collect()
    }
}

fn latest_correction(plant: &Plant) -> u32 {
    plant.corrections().all.last().map_or(0, |correction| correction.number)
}
