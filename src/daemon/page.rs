//! The daemon's answers to the live page.

use super::metrics::Metrics;
use super::view::{KeptShares, Snapshot, View};
use super::{Settings, watchdog};
use crate::check::PlantShares;
use crate::ingest::format_time;
use crate::model::{Nanos, SECOND};
use crate::page::PlantPage;
use serde_json::{Value, json};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// By this much the sensors' clock may be behind ours, and their readings still be taken for those of now.
const CLOCK_ALLOWANCE: Nanos = 300 * SECOND;
/// A search names this many of a plant's tags.
const MOST_TAGS_FOUND: usize = 8;
/// The shares of the uncertainty are worked out again after this, and never take more than a twentieth of a core.
const SHARES_LAST: Duration = Duration::from_secs(5);
const REST_PER_WORK: u32 = 20;

pub struct LivePage {
    metrics: Arc<Metrics>,
    settings: Settings,
    /// Works out one plant's shares, which may take seconds.
    shares_thread: parking_lot::Mutex<Option<JoinHandle<()>>>,
}

impl LivePage {
    pub fn new(metrics: Arc<Metrics>, settings: Settings) -> Self {
        Self { metrics, settings, shares_thread: None.into() }
    }

    /// The JSON at a path below `/page/`.
    pub fn answer(&self, path: &str) -> Option<String> {
        let views = self.metrics.plants.lock().clone();
        if let Some(word) = path.strip_prefix("find/=") {
            return Some(find_tags(&views, word).to_string());
        }
        let steps: Vec<&str> = path.split('/').collect();
        match &steps[..] {
            ["plants"] => Some(views.iter().map(|view| self.overview(view)).collect::<Value>().to_string()),
            ["plants", number, rest @ ..] => {
                let view = views.get(number.parse::<usize>().ok()?)?;
                match rest {
                    ["shares"] => Some(self.shares(view)),
                    ["totals"] => Some(latest_totals(view).to_string()),
                    _ => view.with_page(|page, _| page.answer(rest)),
                }
            }
            _ => None,
        }
    }

    fn overview(&self, view: &View) -> Value {
        view.with_page(|page, snapshot| {
            let mut overview = page.overview();
            overview["stale"] = self.staleness(page, snapshot).into();
            let broker = self.settings.page_broker.as_ref().unwrap_or(&self.settings.broker);
            overview["commands"] = json!({
                "host": broker.host,
                "port": broker.port,
                "websocket": broker.path.is_some().then(|| broker.to_string()),
                "topic": self.settings.topic_prefix.output(&page.model.name, "command"),
                "are_obeyed": self.settings.commands,
            });
            overview
        })
    }

    /// Why a plant's figures are not those of now, if they are not.
    fn staleness(&self, page: &PlantPage, snapshot: &Snapshot) -> Option<String> {
        let allowed_age = watchdog::longest_pause(page.model.timing).saturating_add(CLOCK_ALLOWANCE);
        let cause = if !self.metrics.is_connected() {
            "The daemon has no connection to its broker".into()
        } else if !self.metrics.is_subscribed() {
            "The broker has not granted the daemon's subscriptions".into()
        } else if let Some(complaint) = snapshot.progress.complaint() {
            format!("The plant's ticks {complaint}")
        } else if page.last_tick().is_some_and(|time| super::now().saturating_sub(time) > allowed_age) {
            "The readings are old, or their clock is wrong".into()
        } else {
            return None;
        };
        Some(match page.last_tick() {
            Some(time) => format!("{cause}. The last tick was at {}.", format_time(time)),
            None => format!("{cause}."),
        })
    }

    /// The answer as it was last worked out. If that is old, another thread renews it.
    fn shares(&self, view: &View) -> String {
        let kept = view.shares.lock();
        let mut thread = self.shares_thread.lock();
        let is_old = kept.as_ref().is_none_or(|kept| kept.fresh_until < Instant::now());
        if is_old && thread.as_ref().is_none_or(JoinHandle::is_finished) {
            let view = view.clone();
            *thread =
                std::thread::Builder::new().name("shares".into()).spawn(move || renew_shares(&view)).ok();
        }
        kept.as_ref().map_or("null", |kept| &kept.answer).into()
    }
}

fn renew_shares(view: &View) {
    let began = Instant::now();
    let Snapshot { report: Some(report), alarms, .. } = view.snapshot.lock().clone() else { return };
    let answer = serde_json::to_string(&PlantShares::at(&view.model, &report, &alarms)).unwrap_or_default();
    let fresh_until = Instant::now() + SHARES_LAST.max(REST_PER_WORK * began.elapsed());
    *view.shares.lock() = Some(KeptShares { answer, fresh_until });
}

/// The open period and the last that ended, of the first length, as they are published.
fn latest_totals(view: &View) -> Value {
    let snapshot = view.snapshot.lock();
    let open = snapshot.open_periods.iter().filter(|period| period.schedule == 0);
    open.chain(&snapshot.last_ended_period).map(|period| period.message(&view.model)).collect()
}

/// The plants that have a tag with this word in it, whatever the letter case.
fn find_tags(views: &[View], word: &str) -> Value {
    let word = word.to_lowercase();
    let mut matches = Vec::new();
    for view in views {
        let sensors = view.model.sensors.iter().enumerate();
        let found =
            sensors.filter(|(_, sensor)| sensor.tag.to_lowercase().contains(&word)).take(MOST_TAGS_FOUND);
        let found: Vec<Value> =
            found.map(|(number, sensor)| json!({ "number": number, "tag": sensor.tag })).collect();
        if !found.is_empty() {
            matches.push(json!({ "plant": view.model.name, "sensors": found }));
        }
    }
    matches.into()
}
