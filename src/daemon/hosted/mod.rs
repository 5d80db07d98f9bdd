//! One plant inside the daemon: entries in, messages out.

mod commands;
mod past;
#[cfg(test)]
mod tests;

use super::Settings;
use super::entry::Entry;
use super::gap::Gap;
use super::metrics::{Metrics, Rejection};
use super::mqtt::Message;
use super::outlet::{News, Outlet};
use super::outputs::{Device, EdgeNode};
use super::publish::Publisher;
use super::rebuild::Rebuild;
use super::store::{PlantFinals, TickWatch};
use super::throttle::Throttle;
use super::view::View;
use super::warm::PastTicks;
use crate::archive::Archive;
use crate::daemon::now;
use crate::edits::CarryOver;
use crate::engine::{Period, Plant};
use crate::estimate::Layout;
use crate::ingest::{Readings, Refusal, Stamp, Timeline, format_time};
use crate::model::Nanos;
use crate::state::{PlantState, records};
use parking_lot::Mutex;
use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;
use tracing::{error, warn};

pub struct Hosted {
    layout: Arc<Layout>,
    view: View,
    gap: Gap,
    timeline: Timeline,
    plant: Plant,
    publisher: Publisher,
    archive: Option<Archive>,
    /// The wall time by which the archive is to be written, and before which a rebuild that has failed is not tried.
    write_by: Option<Nanos>,
    retry_at: Nanos,
    /// Whether it has yet to take the corrections that its archive has and its state lacks.
    is_starting: bool,
    rebuild: Option<Rebuild>,
    /// The ticks that it is being warmed with.
    past: Option<PastTicks>,
    /// It is None where the daemon keeps no state, so that no tick is ever run again.
    pub watch: Option<TickWatch>,
    pub finals: Option<PlantFinals>,
}

impl Hosted {
    pub fn new(
        layout: &Arc<Layout>,
        view: View,
        state: Option<&PlantState>,
        settings: &Settings,
        metrics: &Metrics,
    ) -> Self {
        let model = &layout.model;
        let (plant, timeline, dropped) = match state {
            Some(state) => Plant::restored(layout.clone(), state),
            None => (Plant::new(layout.clone()), records::Timeline::default(), Vec::new()),
        };
        if let Some(state) = state {
            for line in CarryOver::new(model, &state.records, plant.records(timeline.clone())).lost.lines() {
                warn!(
                    plant = model.name,
                    "the edited plant file drops these {line}. If it was renamed, it needed a `was`"
                );
            }
        }
        if !dropped.is_empty() {
            warn!(
                plant = model.name,
                "some state no longer fits or could not be read, so this was dropped: {}",
                dropped.join("; ")
            );
        }
        view.record_alarms(&plant);
        if state.is_some_and(|state| state.records.last_tick.is_some()) {
            view.snapshot.lock().last_ticked.get_or_insert_with(Instant::now);
        }
        let mut hosted = Self {
            layout: layout.clone(),
            view,
            gap: Gap::default(),
            timeline: Timeline::from_record(model, &timeline),
            publisher: Publisher::new(&plant, settings),
            plant,
            archive: None,
            write_by: None,
            retry_at: 0,
            is_starting: true,
            rebuild: None,
            past: None,
            watch: None,
            finals: None,
        };
        hosted.open_past(state, settings, metrics);
        hosted.prepare_timeline();
        hosted
    }

    /// Makes the plant a device of a Sparkplug node.
    pub fn join(&mut self, node: &Arc<EdgeNode>) {
        self.publisher.device = Some(Device::new(node, &self.plant));
    }

    fn prepare_timeline(&mut self) {
        self.timeline.ticks.keep_log(self.archive.is_some());
        self.timeline.ticks.amend(self.plant.amendments());
    }

    pub fn state(&self) -> (String, PlantState) {
        let mut state = self.plant.state(self.timeline.record(&self.layout.model));
        if let Some(archive) = &self.archive {
            archive.add_to_state(&mut state);
        }
        (self.layout.model.name.clone(), state)
    }

    /// Calls `send` whenever there are messages.
    pub fn take(&mut self, entry: &Entry, out: &mut Outputs, send: &mut impl FnMut(&mut Outputs)) {
        if let Entry::Backlog { is_over } = *entry {
            self.gap.is_open = !is_over;
        } else if !self.gap.holds(entry, self.timeline.horizon()) {
            return self.guard(|hosted| hosted.take_unguarded(entry, out, send));
        }
        for entry in self.gap.release() {
            self.guard(|hosted| hosted.take_unguarded(&entry, out, send));
        }
    }

    /// The entries that it has been given, but that its state does not have.
    pub fn give_back(&mut self) -> Vec<Entry> {
        self.gap.give_back()
    }

    /// A defect in one plant's estimator stops no other plant, and costs this one its caches alone.
    pub(super) fn guard(&mut self, work: impl FnOnce(&mut Self)) {
        if std::panic::catch_unwind(AssertUnwindSafe(|| work(self))).is_ok() {
            return;
        }
        self.watch.iter().for_each(|watch| watch.note(None));
        error!(
            plant = self.layout.model.name,
            "the estimator failed, and starts afresh with its alarms kept; please report this"
        );
        let model = &self.layout.model;
        let records =
            std::panic::catch_unwind(AssertUnwindSafe(|| self.plant.records(self.timeline.record(model))));
        let state = PlantState { records: records.unwrap_or_default(), ..PlantState::default() };
        let (plant, timeline, _) = Plant::restored(self.layout.clone(), &state);
        (self.plant, self.timeline, self.rebuild) = (plant, Timeline::from_record(model, &timeline), None);
        self.prepare_timeline();
        self.view.snapshot.lock().failures += 1;
    }

    /// Says again what is retained.
    pub fn restate(&self, out: &mut Outputs) {
        self.publisher.restate(&self.plant, &mut out.messages);
        out.metrics.published.increment(out.messages.len() as u64);
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.timeline.deadline()
    }

    fn take_unguarded(&mut self, entry: &Entry, out: &mut Outputs, send: &mut impl FnMut(&mut Outputs)) {
        let mut send = |out: &mut Outputs| {
            out.metrics.published.increment(out.messages.len() as u64);
            send(out);
        };
        let (mut clock, timeline) = (None, &mut self.timeline);
        match *entry {
            Entry::Reading { sensor, value, time, arrived, .. } => {
                timeline.add(sensor, value, time.map_or(Stamp::None, Stamp::Fresh), arrived)
            }
            Entry::Past { sensor, value, time, arrived, is_historical, .. } => timeline.add(
                sensor,
                value,
                if is_historical { Stamp::Historical(time) } else { Stamp::Retained(time) },
                arrived,
            ),
            Entry::Clock(now) => clock = Some(now),
            Entry::Backlog { .. } => {}
            Entry::Command { ref text, .. } => {
                self.answer(text, out);
                send(out);
            }
        }
        while self.run_next_tick(clock, out, &mut send) {}
        self.tell_refusals(out);
    }

    /// Returns whether there was one.
    fn run_next_tick(
        &mut self,
        clock: Option<Nanos>,
        out: &mut Outputs,
        send: &mut impl FnMut(&mut Outputs),
    ) -> bool {
        let Self { view, timeline, plant, publisher, archive, watch, finals, .. } = self;
        let Some((time, mut readings)) = timeline.next_tick(clock) else { return false };
        let (is_provisional, is_fatal) =
            (readings.is_provisional, watch.as_ref().is_some_and(|watch| watch.is_fatal(time)));
        let nothing;
        if is_fatal {
            error!(
                plant = plant.model().name,
                time = %format_time(time),
                "the daemon has died twice in this tick, so its readings are skipped and the estimators start afresh; please report this"
            );
            view.snapshot.lock().skipped += 1;
            plant.restart_estimators();
            nothing = vec![f64::NAN; readings.values.len()];
            readings = Readings { samples: readings.samples, ..nothing[..].into() };
        }
        watch.iter().for_each(|watch| watch.note(Some(time)));
        let mut started = Instant::now();
        let Ok(()) = plant.feed(time, readings, |plant| {
            out.metrics.record(view, plant, started.elapsed());
            let totals = out.unpublished_totals(plant, finals.as_ref());
            (&mut *publisher, &mut *archive).tell(
                plant,
                News::Tick { totals: &totals, is_provisional },
                &mut out.messages,
            );
            send(out);
            out.log(plant);
            started = Instant::now();
            Ok::<(), Infallible>(())
        });
        watch.iter().for_each(|watch| watch.note(None));
        if !is_provisional {
            let mut taken = timeline.ticks.take_log();
            // A rebuild must not meet them again.
            taken.retain(|taken| {
                !is_fatal || plant.model().sensors[taken.reading.sensor as usize].sampling.is_some()
            });
            self.archive_tick(time, taken, &out.metrics);
        }
        self.note_unwritten();
        true
    }

    fn tell_refusals(&mut self, out: &Outputs) {
        let Self { timeline, plant, .. } = self;
        for (reading, refusal) in timeline.refused() {
            let (reason, cause) = match refusal {
                Refusal::Late => (Rejection::Late, "its tick had closed; see `lateness` under [timing]"),
                Refusal::Overdue => (Rejection::Late, "it came after its sensor's `arrives_within`"),
                Refusal::Duplicate => (Rejection::Duplicate, "it repeats an earlier one"),
                Refusal::Jump => {
                    (Rejection::Malformed, "its count has jumped as no flow can, so the jump is in no total")
                }
                Refusal::Ahead => (Rejection::Ahead, "its time is far ahead of the other sensors'"),
            };
            out.metrics.reject(reason, 1);
            if let Some(skipped) = out.throttle.lock().admit(now()) {
                let topic = super::topics::input(plant.model(), reading.sensor as usize);
                warn!(topic, time = %format_time(reading.time), reason = reason.name(), skipped, "reading not used: {cause}");
            }
        }
    }
}

/// Where a plant's messages, counts and complaints go.
pub struct Outputs {
    pub messages: Vec<Message>,
    pub metrics: Arc<Metrics>,
    /// All plants share it.
    throttle: Arc<Mutex<Throttle>>,
}

impl Outputs {
    pub fn new(metrics: Arc<Metrics>, throttle: Arc<Mutex<Throttle>>) -> Self {
        Self { messages: Vec::new(), metrics, throttle }
    }

    /// The tick's totals, but for those of periods that an earlier run has given as final and could not store.
    fn unpublished_totals<'a>(&self, plant: &'a Plant, finals: Option<&PlantFinals>) -> Vec<&'a Period> {
        let mut totals: Vec<&Period> = plant.report().totals.iter().collect();
        let Some(finals) = finals else { return totals };
        for period in totals.extract_if(.., |period| period.to <= finals.published_until) {
            warn!(
                plant = plant.model().name,
                from = %format_time(period.from),
                "this period's totals are not published again: they were final while the state could not be stored"
            );
        }
        if self.metrics.has_state_failed() {
            totals.iter().filter(|period| period.is_final).for_each(|period| finals.note(period.to));
        }
        totals
    }

    fn log(&mut self, plant: &Plant) {
        let (model, report) = (plant.model(), plant.report());
        for alarm in &report.alarms {
            warn!(plant = model.name, "alarm {}: {}", alarm.state.name(), alarm.message);
        }
        if let Some(failure) = report.failure
            && self.throttle.lock().admit(now()).is_some()
        {
            error!(plant = model.name, time = %format_time(report.time), "no result: {}", failure.describe(model));
        }
    }
}
