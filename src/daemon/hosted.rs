//! One plant inside the daemon: entries in, messages out.

use super::Settings;
use super::metrics::{Metrics, Rejection, View};
use super::mqtt::Message;
use super::publish::Publisher;
use super::store::Checkpoint;
use super::throttle::Throttle;
use crate::engine::{Command, Plant};
use crate::estimate::Layout;
use crate::ingest::{Refusal, Timeline, format_time, now};
use crate::model::Nanos;
use serde::{Deserialize, Serialize};
use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Instant;
use tracing::{error, info, warn};

/// All that happens to a plant. It never reads the clock itself, so the same entries give the same
/// results.
#[derive(Clone, Serialize, Deserialize)]
pub enum Entry {
    #[serde(rename = "r")]
    Reading {
        plant: u32,
        sensor: u32,
        value: f64,
        time: Option<Nanos>,
        arrived: Nanos,
    },
    /// Everything that arrived before this time has been entered.
    Clock(Nanos),
    Command {
        plant: u32,
        text: Box<str>,
    },
    #[serde(skip)]
    Subscribed,
    #[serde(skip)]
    Checkpoint(Arc<Checkpoint>),
}

impl Entry {
    /// The one plant that it is for, unless it is for all.
    pub fn plant(&mut self) -> Option<&mut u32> {
        if let Self::Reading { plant, .. } | Self::Command { plant, .. } = self { Some(plant) } else { None }
    }
}

pub struct Hosted {
    layout: Arc<Layout>,
    view: View,
    timeline: Timeline,
    plant: Plant,
    publisher: Publisher,
}

impl Hosted {
    pub fn new(
        layout: &Arc<Layout>,
        view: View,
        state: Option<&Vec<u8>>,
        settings: &Settings,
        metrics: &Metrics,
    ) -> Self {
        let (model, mut plant, mut timeline) =
            (&layout.model, Plant::new(layout.clone()), Timeline::new(&layout.model));
        match state.map(|bytes| plant.restore(&mut timeline, bytes)) {
            Some(Ok(dropped)) if !dropped.is_empty() => warn!(
                plant = model.name,
                "the plant file has changed, so this was dropped: {}",
                dropped.join("; ")
            ),
            Some(Err(error)) => {
                metrics.state_failed(&error.context(format!("`{}` starts afresh", model.name)))
            }
            _ => {}
        }
        view.1.lock().alarms = plant.active_alarms().cloned().collect();
        Self {
            layout: layout.clone(),
            view,
            timeline,
            plant,
            publisher: Publisher::new(model.clone(), settings),
        }
    }

    pub fn state(&self) -> Option<(String, Vec<u8>)> {
        Some((self.layout.model.name.clone(), self.plant.store(&self.timeline).ok()?))
    }

    /// Calls `send` whenever there are messages. A defect in one plant's estimator does not stop the others.
    pub fn take(&mut self, entry: &Entry, out: &mut Out, send: &mut impl FnMut(&mut Out)) {
        if std::panic::catch_unwind(AssertUnwindSafe(|| self.take_unguarded(entry, out, send))).is_err() {
            error!(
                plant = self.layout.model.name,
                "the estimator failed, and starts afresh; please report this"
            );
            (self.plant, self.timeline) =
                (Plant::new(self.layout.clone()), Timeline::new(&self.layout.model));
            self.view.1.lock().failures += 1;
        }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.timeline.deadline()
    }

    fn take_unguarded(&mut self, entry: &Entry, out: &mut Out, send: &mut impl FnMut(&mut Out)) {
        let Self { view, timeline, plant, publisher, .. } = self;
        let mut send = |out: &mut Out| {
            out.metrics.published.increment(out.messages.len() as u64);
            send(out);
        };
        let mut clock = None;
        match *entry {
            Entry::Reading { sensor, value, time, arrived, .. } => timeline.add(sensor, value, time, arrived),
            Entry::Clock(now) => clock = Some(now),
            Entry::Command { ref text, .. } => {
                let outcome = serde_json::from_str(text)
                    .map_err(|error| error.to_string())
                    .and_then(|command: Command| plant.command(&command));
                info!(plant = plant.model().name, command = ?text, error = outcome.as_ref().err(), "an operator's command");
                publisher.reply(plant, text, outcome, &mut out.messages);
                view.1.lock().alarms = plant.active_alarms().cloned().collect();
                send(out);
            }
            Entry::Checkpoint(ref checkpoint) => return checkpoint.states.lock().extend(self.state()),
            Entry::Subscribed => {
                publisher.restate(plant, &mut out.messages);
                send(out);
            }
        }
        while let Some((time, readings)) = timeline.next_tick(clock) {
            let mut started = Instant::now();
            let Ok(()) = plant.feed(time, readings, |plant| {
                out.metrics.record(view, plant, started.elapsed());
                publisher.tick(plant, &mut out.messages);
                send(out);
                out.log(plant);
                started = Instant::now();
                Ok::<(), Infallible>(())
            });
        }
        for (reading, refusal) in timeline.refused() {
            let (reason, cause) = match refusal {
                Refusal::Late => (Rejection::Late, "its tick had closed; see `lateness` under [timing]"),
                Refusal::Duplicate => (Rejection::Duplicate, "it repeats an earlier one"),
                Refusal::Ahead => (Rejection::Ahead, "its time is far ahead of the other sensors'"),
            };
            out.metrics.reject(reason, 1);
            if let Some(skipped) = out.throttle.admit(now()) {
                let topic = super::topics::input(plant.model(), reading.sensor as usize);
                warn!(topic, time = %format_time(reading.time), reason = reason.name(), skipped, "reading not used: {cause}");
            }
        }
    }
}

/// What the plants of one thread share.
pub struct Out {
    pub messages: Vec<Message>,
    metrics: Arc<Metrics>,
    throttle: Throttle,
}

impl Out {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self { messages: Vec::new(), metrics, throttle: Throttle::default() }
    }

    fn log(&mut self, plant: &Plant) {
        let (model, report) = (plant.model(), plant.report());
        for alarm in &report.alarms {
            warn!(plant = model.name, "alarm {}: {}", alarm.state.name(), alarm.message);
        }
        if let Some(failure) = report.failure.filter(|_| self.throttle.admit(now()).is_some()) {
            error!(plant = model.name, time = %format_time(report.time), "no result: {}", failure.describe(model));
        }
    }
}
