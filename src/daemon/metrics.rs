//! What the daemon shows of itself and of its plants to Prometheus.

use super::mqtt::{Backlog, Trouble};
use super::view::{PlantView, Progress, Snapshot, View};
use crate::engine::{Plant, Report, SensorState};
use crate::estimate::Layout;
use crate::model::{Model, SECOND};
use metrics::{Counter, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const ORIGIN: Metadata = Metadata::new("reconcild", Level::INFO, None);
const TICK_BUCKETS: [f64; 7] = [1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0];
const SERIES_PER_VARIABLE: usize = 2;
const SERIES_PER_SENSOR: usize = 3;

/// Why a message or a reading was not used.
#[derive(Debug, Clone, Copy)]
pub enum Rejection {
    Malformed,
    UnknownTopic,
    Stale,
    Late,
    Duplicate,
    Ahead,
    Overflow,
}

impl Rejection {
    pub const ALL: [Self; 7] = [
        Self::Malformed,
        Self::UnknownTopic,
        Self::Stale,
        Self::Late,
        Self::Duplicate,
        Self::Ahead,
        Self::Overflow,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownTopic => "unknown_topic",
            Self::Stale => "stale",
            Self::Late => "late",
            Self::Duplicate => "duplicate",
            Self::Ahead => "ahead",
            Self::Overflow => "overflow",
        }
    }
}

pub struct Metrics {
    pub messages: Counter,
    pub published: Counter,
    pub unsent: Counter,
    pub troubles: [Counter; Trouble::COUNT],
    connections: Counter,
    rejected: [Counter; Rejection::ALL.len()],
    tick_seconds: Histogram,
    lasting: PrometheusHandle,
    is_connected: AtomicBool,
    is_subscribed: AtomicBool,
    backlog: Mutex<Backlog>,
    is_stalled: AtomicBool,
    is_healthy: AtomicBool,
    pub state_errors: Counter,
    /// Whether storing has failed since the start, so that the state may lack something that was published.
    has_state_failed: AtomicBool,
    state_complaints: Mutex<super::throttle::Throttle>,
    archive_errors: Counter,
    archive_complaints: Mutex<super::throttle::Throttle>,
    pub plants: Mutex<Vec<View>>,
    max_tag_series: usize,
    replicas: u32,
}

impl Metrics {
    pub fn new(max_tag_series: usize) -> anyhow::Result<Self> {
        let series = Registry(PrometheusBuilder::new().set_buckets(&TICK_BUCKETS)?.build_recorder());
        let rejected = |reason: Rejection| {
            series.counter(
                "rejected_total",
                "Messages and readings that were not used.",
                &[("reason", reason.name())],
            )
        };
        let name = "reconcild_tick_duration_seconds";
        series.0.describe_histogram(name.into(), None, "Time to estimate one tick of one plant.".into());
        series.gauge("start_time_seconds", "When the daemon started.", &[], (super::now() / SECOND) as f64);
        Ok(Self {
            messages: series.counter("messages_received_total", "MQTT messages received.", &[]),
            published: series.counter("messages_published_total", "MQTT messages sent.", &[]),
            unsent: series.counter(
                "publish_failures_total",
                "MQTT messages that the broker would not take.",
                &[],
            ),
            troubles: [
                ("publish_stalls_total", "Times that the broker left a message unacknowledged."),
                ("publish_deferrals_total", "MQTT messages that the broker refused for now."),
                ("sessions_lost_total", "Times that the broker had forgotten our session."),
                ("subscriptions_downgraded_total", "Subscriptions that the broker granted only at QoS 0."),
            ]
            .map(|(name, help)| series.counter(name, help, &[])),
            connections: series.counter("broker_connections_total", "Connections made to the broker.", &[]),
            rejected: Rejection::ALL.map(rejected),
            tick_seconds: series.0.register_histogram(&Key::from_static_name(name), &ORIGIN),
            lasting: series.0.handle(),
            is_connected: AtomicBool::new(false),
            is_subscribed: AtomicBool::new(false),
            backlog: Mutex::default(),
            is_stalled: AtomicBool::new(false),
            is_healthy: AtomicBool::new(true),
            has_state_failed: AtomicBool::default(),
            state_errors: series.counter("state_errors_total", "Failures to store or restore state.", &[]),
            state_complaints: Mutex::default(),
            archive_errors: series.counter(
                "archive_errors_total",
                "Failures to write or read an archive.",
                &[],
            ),
            archive_complaints: Mutex::default(),
            plants: Mutex::default(),
            max_tag_series,
            replicas: 1,
        })
    }

    pub fn with_replicas(self, replicas: u32) -> Self {
        Self { replicas, ..self }
    }

    /// Shows these plants from now on. One that has not changed keeps its view, and an edited one its history.
    pub fn show(&self, plants: &[Arc<Layout>]) -> Vec<View> {
        let mut views = self.plants.lock();
        let earlier: foldhash::HashMap<&str, &View> =
            views.iter().map(|view| (view.model.name.as_str(), view)).collect();
        let view_of = |plant: &Arc<Layout>| match earlier.get(plant.model.name.as_str()) {
            Some(&view) if Arc::ptr_eq(&view.model, &plant.model) => view.clone(),
            edited => {
                let view = PlantView::new(plant.model.clone(), plants.len());
                if let Some(edited) = edited {
                    view.history.lock().take_up(edited.first_chapter());
                }
                Arc::new(view)
            }
        };
        *views = plants.iter().map(view_of).collect();
        views.clone()
    }

    pub fn has_state_failed(&self) -> bool {
        self.has_state_failed.load(Relaxed)
    }

    pub fn state_failed(&self, error: &anyhow::Error) {
        self.has_state_failed.store(true, Relaxed);
        self.state_errors.increment(1);
        if self.state_complaints.lock().admit(crate::daemon::now()).is_some() {
            tracing::error!("state is not safe, but estimation goes on: {error:#}");
        }
    }

    pub fn archive_failed(&self, plant: &str, error: &anyhow::Error) {
        self.archive_errors.increment(1);
        if self.archive_complaints.lock().admit(crate::daemon::now()).is_some() {
            tracing::error!(plant, "the archive has failed, but estimation goes on: {error:#}");
        }
    }

    pub fn set_healthy(&self, is_healthy: bool) {
        self.is_healthy.store(is_healthy, Relaxed);
    }

    pub fn is_healthy(&self) -> bool {
        self.is_healthy.load(Relaxed)
    }

    pub fn reject(&self, reason: Rejection, count: usize) {
        self.rejected[reason as usize].increment(count as u64);
    }

    pub fn set_connected(&self, is_connected: bool) {
        self.connections.increment(is_connected.into());
        self.is_connected.store(is_connected, Relaxed);
        self.is_subscribed.store(false, Relaxed);
    }

    pub fn set_subscribed(&self) {
        self.is_subscribed.store(true, Relaxed);
    }

    pub fn set_backlog(&self, backlog: Backlog, is_stalled: bool) {
        *self.backlog.lock() = backlog;
        self.is_stalled.store(is_stalled, Relaxed);
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Relaxed)
    }

    pub fn is_subscribed(&self) -> bool {
        self.is_subscribed.load(Relaxed)
    }

    /// The error has a line for each thing that is wrong.
    pub fn readiness(&self) -> Result<(), String> {
        let mut reasons = String::new();
        if !self.is_subscribed() {
            reasons += "not taking readings from the broker\n";
        } else if self.is_stalled.load(Relaxed) {
            reasons += "results are not reaching the broker in time\n";
        }
        for view in self.plants.lock().iter() {
            if let Some(complaint) = view.snapshot.lock().progress.complaint() {
                reasons += &format!("the ticks of `{}` {complaint}\n", view.model.name);
            }
        }
        if reasons.is_empty() { Ok(()) } else { Err(reasons) }
    }

    pub fn record(&self, view: &View, plant: &Plant, took: Duration) {
        self.tick_seconds.record(took);
        view.record(plant);
    }

    /// Folds the recorded durations into their buckets, which keeps memory flat if nobody scrapes.
    pub fn tidy(&self) {
        self.lasting.run_upkeep();
    }

    /// The plants' series are made anew for each scrape, so one that cannot be known is absent.
    pub fn render(&self) -> String {
        let series = Registry(PrometheusBuilder::new().build_recorder());
        series.gauge("build_info", "The running version.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
        series.gauge(
            "broker_connected",
            "1 while connected to the broker.",
            &[],
            u8::from(self.is_connected()).into(),
        );
        series.gauge("ready", "1 while /readyz gives 200.", &[], self.readiness().is_ok().into());
        series.gauge("replicas", "How many daemons share the plants.", &[], self.replicas.into());
        let backlog = *self.backlog.lock();
        let help = "Results, alarms and totals that the broker does not have yet.";
        series.gauge("publish_backlog", help, &[], backlog.undelivered as f64);
        series.gauge(
            "publish_backlog_seconds",
            "How long the oldest message has waited for the broker.",
            &[],
            backlog.age.as_secs_f64(),
        );
        let help = "Messages that a newer one replaced while the broker was behind.";
        series.counter("publish_thinned_total", help, &[]).increment(backlog.thinned);
        let (mut room, mut omitted) = (self.max_tag_series, 0);
        let plants = self.plants.lock().clone();
        for PlantView { model, snapshot, .. } in plants.iter().map(|view| &**view) {
            let snapshot = snapshot.lock().clone();
            let mut take = |tags: usize, each: usize| {
                let shown = tags.min(room / each);
                (room, omitted) = (room - shown * each, omitted + (tags - shown) * each);
                shown
            };
            let shown = (
                take(model.shown_variables(), SERIES_PER_VARIABLE),
                take(model.shown_sensors(), SERIES_PER_SENSOR),
            );
            series.plant(model, &snapshot);
            if let Some(report) = &snapshot.report {
                series.tags(model, report, shown);
            }
        }
        series.gauge("tag_series_omitted", "Per-tag series left out by max_tag_series.", &[], omitted as f64);
        self.lasting.render() + &series.0.handle().render()
    }
}

struct Registry(PrometheusRecorder);

impl Registry {
    fn plant(&self, model: &Model, snapshot: &Snapshot) {
        let plant = [("plant", model.name.as_str())];
        let shown = || snapshot.alarms.iter().filter(|alarm| alarm.shelved_until.is_none());
        self.counter("ticks_total", "Ticks estimated.", &plant).increment(snapshot.ticks);
        self.counter("tick_failures_total", "Ticks that could not be solved.", &plant)
            .increment(snapshot.failures);
        self.counter(
            "ticks_skipped_total",
            "Ticks skipped because the daemon had died in them twice.",
            &plant,
        )
        .increment(snapshot.skipped);
        self.counter(
            "periods_unfitted_total",
            "Periods published as plain sums, as their fit was refused.",
            &plant,
        )
        .increment(snapshot.unfitted_periods);
        self.counter("alarms_raised_total", "Alarms raised.", &plant).increment(snapshot.raised);
        let is_stalled = snapshot.progress != Progress::KeepingUp;
        self.gauge(
            "plant_stalled",
            "1 while its ticks have stopped or fallen behind.",
            &plant,
            is_stalled.into(),
        );
        let behind = snapshot.behind.as_secs_f64();
        self.gauge(
            "plant_behind_seconds",
            "How long its oldest reading has waited to be estimated.",
            &plant,
            behind,
        );
        self.gauge("alarms_active", "Alarms standing.", &plant, shown().count() as f64);
        for sensor in shown().flat_map(|alarm| alarm.verdict.sensors()) {
            let labels = [plant[0], ("sensor", &model.sensors[sensor].tag)];
            self.gauge("sensor_alarm", "1 for each sensor that a standing alarm names.", &labels, 1.0);
        }
        let Some(report) = &snapshot.report else { return };
        self.gauge(
            "last_tick_timestamp_seconds",
            "The time of the latest tick.",
            &plant,
            report.time as f64 / SECOND as f64,
        );
        self.gauge("test_chi2", "The latest tick's global test statistic.", &plant, report.test.chi2);
        self.gauge("test_dof", "The latest tick's degrees of freedom.", &plant, report.test.dof as f64);
        self.gauge(
            "test_p",
            "The chance of so large a statistic from healthy sensors.",
            &plant,
            report.test.p(),
        );
        for state in SensorState::ALL {
            let count =
                report.states.iter().take(model.shown_sensors()).filter(|&&other| other == state).count();
            self.gauge(
                "sensors",
                "Sensors in each state.",
                &[plant[0], ("state", state.name())],
                count as f64,
            );
        }
    }

    fn tags(&self, model: &Model, report: &Report, (variables, sensors): (usize, usize)) {
        for (number, variable) in report.values.ids().zip(&model.variables).take(variables) {
            let labels = [("plant", model.name.as_str()), ("variable", &variable.name)];
            self.gauge("value", "The reconciled value.", &labels, report.values[number]);
            self.gauge("sigma", "The reconciled value's standard deviation.", &labels, report.sigmas[number]);
        }
        for (number, sensor) in report.readings.ids().zip(&model.sensors).take(sensors) {
            let labels = [("plant", model.name.as_str()), ("sensor", &sensor.tag)];
            self.gauge("sensor_reading", "The reading.", &labels, report.readings[number]);
            self.gauge(
                "sensor_normalized",
                "The correction, in its own sigmas.",
                &labels,
                report.normalized[number],
            );
            self.gauge(
                "sensor_bias",
                "The bias of a sensor that is blamed.",
                &labels,
                report.bias(number).size,
            );
        }
    }

    fn counter(&self, name: &str, help: &'static str, labels: &[(&'static str, &str)]) -> Counter {
        let key = key(name, labels);
        self.0.describe_counter(key.name_shared(), None, help.into());
        self.0.register_counter(&key, &ORIGIN)
    }

    fn gauge(&self, name: &str, help: &'static str, labels: &[(&'static str, &str)], value: f64) {
        if value.is_finite() {
            let key = key(name, labels);
            self.0.describe_gauge(key.name_shared(), None, help.into());
            self.0.register_gauge(&key, &ORIGIN).set(value);
        }
    }
}

fn key(name: &str, labels: &[(&'static str, &str)]) -> Key {
    // The exporter takes a backslash for the start of an escape that is already there.
    let labels = labels.iter().map(|&(label, text)| Label::new(label, text.replace('\\', r"\\")));
    Key::from_parts(format!("reconcild_{name}"), labels.collect::<Vec<_>>())
}
