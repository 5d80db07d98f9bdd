//! One plant inside the daemon: entries in, messages out.

use super::Settings;
use super::metrics::{Metrics, Rejection};
use super::mqtt::Message;
use super::publish::Publisher;
use super::throttle::Throttle;
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::ingest::{Refusal, Timeline, format_time, now};
use crate::model::Nanos;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;
use tracing::{error, warn};

/// All that happens to a plant. It never reads the clock itself, so the same entries give the same
/// results.
#[derive(Debug, Clone, Copy)]
pub enum Entry {
    Reading {
        plant: u32,
        sensor: u32,
        value: f64,
        time: Option<Nanos>,
        arrived: Nanos,
    },
    /// Everything that arrived before this time has been entered.
    Clock(Nanos),
    Subscribed,
}

pub struct Hosted {
    number: usize,
    timeline: Timeline,
    plant: Plant,
    publisher: Publisher,
}

impl Hosted {
    pub fn new(number: usize, layout: &Arc<Layout>, settings: &Settings) -> Self {
        let (timeline, publisher) =
            (Timeline::new(&layout.model), Publisher::new(layout.model.clone(), settings));
        Self { number, timeline, plant: Plant::new(layout.clone()), publisher }
    }

    pub fn deadline(&self) -> Option<Nanos> {
        self.timeline.deadline()
    }

    /// Calls `send` whenever there are messages.
    pub fn take(&mut self, entry: Entry, out: &mut Out, send: &mut impl FnMut(&mut Out)) {
        let Self { number, timeline, plant, publisher } = self;
        let mut send = |out: &mut Out| {
            out.metrics.published.increment(out.messages.len() as u64);
            send(out);
        };
        let mut clock = None;
        match entry {
            Entry::Reading { sensor, value, time, arrived, .. } => timeline.add(sensor, value, time, arrived),
            Entry::Clock(now) => clock = Some(now),
            Entry::Subscribed => {
                publisher.restate(plant, &mut out.messages);
                send(out);
            }
        }
        while let Some((time, readings)) = timeline.next_tick(clock) {
            let mut started = Instant::now();
            let Ok(()) = plant.feed(time, readings, |plant| {
                out.metrics.record(*number, plant, started.elapsed());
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
