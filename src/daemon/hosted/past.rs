//! A hosted plant's past: its archive, its warming up from an export, and its restatement.

use super::{Hosted, Outputs};
use crate::archive::Archive;
use crate::daemon::metrics::Metrics;
use crate::daemon::outlet::{News, Outlet};
use crate::daemon::rebuild::{Rebuild, Rebuilt};
use crate::daemon::{Settings, now, topics, warm};
use crate::ingest::{Taken, format_time};
use crate::model::{Nanos, SECOND};
use crate::state::PlantState;
use anyhow::Result;
use std::convert::Infallible;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};
use tracing::{error, info};

/// Rows wait this long to be written, and a rebuild that has failed this long to be tried again.
const WRITE_WITHIN: Nanos = 10 * SECOND;
const RETRY_AFTER: Nanos = 600 * SECOND;
/// A turn warms a plant for about this long.
const WARMING_TURN: Duration = Duration::from_millis(20);

impl Hosted {
    /// A plant whose archive or export cannot be opened runs without.
    pub(super) fn open_past(&mut self, stored: Option<&PlantState>, settings: &Settings, metrics: &Metrics) {
        let model = self.layout.model.clone();
        if let Some(root) = &settings.archive {
            // No name can leave the archive's folder.
            let name = topics::level(&model.name);
            let folder = root.join(name.strip_prefix('.').map_or(name.clone(), |rest| format!("%2E{rest}")));
            let fresh = PlantState::default();
            let archive = Archive::open(
                folder,
                settings.archive_keep,
                &model,
                stored.unwrap_or(&fresh),
                settings.state_dir.is_some() || !settings.warm.is_empty(),
            );
            self.archive = archive.inspect_err(|error| metrics.archive_failed(&model.name, error)).ok();
        }
        if !settings.warm.is_empty() && self.plant.last_tick().is_none() {
            let past = warm::read(&settings.warm, &model);
            self.past =
                past.inspect_err(|error| error!(plant = model.name, "it starts cold: {error:#}")).ok();
        }
    }

    pub fn is_warming(&self) -> bool {
        self.past.is_some()
    }

    /// Runs some more of the export. Nothing of it is published.
    pub fn warm(&mut self, metrics: &Metrics) {
        let (began, name) = (Instant::now(), self.layout.model.name.clone());
        while let Some(past) = &self.past
            && began.elapsed() < WARMING_TURN
        {
            match past.recv_timeout(WARMING_TURN) {
                Ok(Ok((tick, taken))) => {
                    self.timeline.ticks.add_taken(tick, &taken);
                    while let Some((time, readings)) = self.timeline.ticks.close_first() {
                        let Ok(()) = self.plant.feed(time, readings, |plant| {
                            self.view.record(plant);
                            Ok::<(), Infallible>(())
                        });
                        let taken = self.timeline.ticks.take_log();
                        self.archive_tick(time, taken, metrics);
                    }
                }
                Ok(Err(error)) => error!(plant = name, "--warm has ended early: {error:#}"),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    let until = self.plant.last_tick().map(|tick| format_time(tick).to_string());
                    info!(plant = name, until, "warmed up; live readings are taken from now on");
                    self.past = None;
                }
            }
        }
        self.note_unwritten();
    }

    pub(super) fn archive_tick(&mut self, tick: Nanos, taken: Vec<Taken>, metrics: &Metrics) {
        let Some(archive) = &mut self.archive else { return };
        let model = &*self.layout.model;
        archive.add_readings(model, tick, &taken);
        match archive.note_run(&self.layout, tick) {
            Ok(true) => {
                self.plant.mark_stale(tick);
                self.rebuild = None;
            }
            Ok(false) => {}
            Err(error) => metrics.archive_failed(&model.name, &error),
        }
        if let Some(rebuild) = &mut self.rebuild {
            rebuild.note_tick(tick, taken);
        }
        if archive.wants_state(tick)
            && self.plant.corrections().stale_from.is_none()
            && let Err(error) = archive.add_state(&self.plant.state(self.timeline.record(model)), now())
        {
            metrics.archive_failed(&model.name, &error);
        }
        if archive.is_due() {
            self.write_archive(metrics);
        }
    }

    pub(super) fn note_unwritten(&mut self) {
        if self.write_by.is_none() && self.archive.as_mut().is_some_and(|archive| !archive.is_written()) {
            self.write_by = Some(now() + WRITE_WITHIN);
        }
    }

    pub fn write_archive(&mut self, metrics: &Metrics) {
        if let Some(Err(error)) = self.archive.as_mut().map(Archive::flush) {
            metrics.archive_failed(&self.layout.model.name, &error);
        }
        self.write_by = None;
        self.note_unwritten();
    }

    /// Leaves the archive to whoever comes next. Unless the state `goes_on`, no row can wait for a lagged value.
    pub fn close_archive(&mut self, goes_on: bool, metrics: &Metrics) {
        self.rebuild = None;
        if !goes_on && let Some(archive) = &mut self.archive {
            archive.end_results();
        }
        self.write_archive(metrics);
        self.archive = None;
    }

    /// The wall time at which it next wants `tend` to be called.
    pub fn tend_at(&self) -> Option<Nanos> {
        self.archive.as_ref()?;
        let is_stale = self.plant.corrections().stale_from.is_some();
        let times = [self.is_starting.then_some(0), is_stale.then_some(self.retry_at), self.write_by];
        times.into_iter().flatten().min()
    }

    /// Does what is due by the wall clock.
    pub fn tend(&mut self, out: &mut Outputs) {
        if std::mem::take(&mut self.is_starting) {
            self.adopt_corrections();
        }
        if self.write_by.is_some_and(|time| time <= now()) {
            self.write_archive(&out.metrics);
        }
        if self.retry_at <= now()
            && let Err(error) = self.go_on_restating(out)
        {
            out.metrics.archive_failed(
                &self.layout.model.name,
                &error.context("the corrected figures could not be worked out"),
            );
            (self.rebuild, self.retry_at) = (None, now() + RETRY_AFTER);
        }
        out.metrics.published.increment(out.messages.len() as u64);
    }

    /// Corrections stand through a start with no state, or with an older one.
    fn adopt_corrections(&mut self) {
        let commands = self.archive.iter().flat_map(|archive| archive.commands.commands());
        for command in commands.filter(|command| command.action.is_correction()) {
            if command.number.is_some_and(|number| self.plant.corrections().numbered(number).is_none()) {
                match self.plant.correction_of(command) {
                    Ok(correction) => self.plant.add_correction(correction),
                    Err(cause) => error!(
                        plant = self.layout.model.name,
                        number = command.number,
                        "a correction in the archive is not used: {cause}"
                    ),
                }
            }
        }
        self.prepare_timeline();
    }

    fn go_on_restating(&mut self, out: &mut Outputs) -> Result<()> {
        let (Some(archive), Some(from)) = (&mut self.archive, self.plant.corrections().stale_from) else {
            return Ok(());
        };
        let Some(rebuild) = &mut self.rebuild else {
            archive.flush()?;
            info!(plant = self.layout.model.name, from = %format_time(from), "working the past out again");
            self.rebuild = Some(Rebuild::start(
                archive.folder().into(),
                &self.plant,
                from,
                archive.last_tick.unwrap_or(from),
            )?);
            return Ok(());
        };
        rebuild.poll()?.map_or(Ok(()), |rebuilt| self.take_over(rebuilt, out))
    }

    fn take_over(&mut self, rebuilt: Rebuilt, out: &mut Outputs) -> Result<()> {
        let Some(archive) = &mut self.archive else { return Ok(()) };
        let (mut plant, periods) = rebuilt.finish(&self.plant)?;
        let restated = archive.restated(&self.plant, periods)?;
        plant.succeed(&self.plant);
        for (_, period) in &restated {
            plant.note_published(period);
        }
        (self.plant, self.rebuild) = (plant, None);
        (&mut self.publisher, &mut self.archive).tell(
            &self.plant,
            News::Changes { restated: &restated },
            &mut out.messages,
        );
        self.view.record_alarms(&self.plant);
        self.view.record_restated(&restated);
        self.write_archive(&out.metrics);
        info!(
            plant = self.layout.model.name,
            restated = restated.len(),
            "the past has been worked out again"
        );
        Ok(())
    }
}
