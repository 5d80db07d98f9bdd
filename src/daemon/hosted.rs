//! One plant inside the daemon: entries in, messages out.

use super::Settings;
use super::entry::Entry;
use super::gap::Gap;
use super::metrics::{Metrics, Rejection};
use super::mqtt::Message;
use super::publish::Publisher;
use super::store::{PlantFinals, TickWatch};
use super::throttle::Throttle;
use super::view::View;
use crate::daemon::now;
use crate::engine::{Command, Period, Plant};
use crate::estimate::Layout;
use crate::ingest::{Readings, Refusal, Stamp, Timeline, format_time};
use crate::model::Nanos;
use crate::state::PlantState;
use parking_lot::Mutex;
use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;
use tracing::{error, info, warn};

pub struct Hosted {
    layout: Arc<Layout>,
    view: View,
    gap: Gap,
    timeline: Timeline,
    plant: Plant,
    publisher: Publisher,
    /// It is None where the daemon keeps no state, so that no tick is ever run again.
    pub watch: Option<TickWatch>,
    pub finals: Option<PlantFinals>,
}

impl Hosted {
    pub fn new(layout: &Arc<Layout>, view: View, state: Option<&PlantState>, settings: &Settings) -> Self {
        let model = &layout.model;
        let (plant, timeline, dropped) = match state {
            Some(state) => Plant::restored(layout.clone(), state),
            None => (Plant::new(layout.clone()), Timeline::new(model), Vec::new()),
        };
        if !dropped.is_empty() {
            warn!(
                plant = model.name,
                "alarms and operators' actions are kept, but some state no longer fits or could not be read, so this was dropped: {}",
                dropped.join("; ")
            );
        }
        view.record_alarms(&plant);
        if state.is_some_and(|state| state.records.last_tick.is_some()) {
            view.snapshot.lock().last_ticked.get_or_insert_with(Instant::now);
        }
        Self {
            layout: layout.clone(),
            view,
            gap: Gap::default(),
            timeline,
            plant,
            publisher: Publisher::new(model.clone(), settings),
            watch: None,
            finals: None,
        }
    }

    pub fn state(&self) -> (String, PlantState) {
        (self.layout.model.name.clone(), self.plant.state(&self.timeline))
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
        let records = std::panic::catch_unwind(AssertUnwindSafe(|| self.plant.records(&self.timeline)));
        let state = PlantState { records: records.unwrap_or_default(), ..PlantState::default() };
        (self.plant, self.timeline, _) = Plant::restored(self.layout.clone(), &state);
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
        let Self { view, timeline, plant, publisher, watch, finals, .. } = self;
        let mut send = |out: &mut Outputs| {
            out.metrics.published.increment(out.messages.len() as u64);
            send(out);
        };
        let mut clock = None;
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
                let outcome = serde_json::from_str(text)
                    .map_err(|error| error.to_string())
                    .and_then(|command: Command| plant.command(&command));
                info!(plant = plant.model().name, command = ?text, error = outcome.as_ref().err(), "an operator's command");
                publisher.reply(plant, text, outcome, &mut out.messages);
                view.record_alarms(plant);
                send(out);
            }
        }
        while let Some((time, mut readings)) = timeline.next_tick(clock) {
            let (mut started, nothing);
            if watch.as_ref().is_some_and(|watch| watch.is_fatal(time)) {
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
            started = Instant::now();
            let Ok(()) = plant.feed(time, readings, |plant| {
                out.metrics.record(view, plant, started.elapsed());
                let totals = out.unpublished_totals(plant, finals.as_ref());
                publisher.tick(plant, &totals, &mut out.messages);
                send(out);
                out.log(plant);
                started = Instant::now();
                Ok::<(), Infallible>(())
            });
            watch.iter().for_each(|watch| watch.note(None));
        }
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
    metrics: Arc<Metrics>,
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
