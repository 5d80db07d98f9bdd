//! What a running plant shows of itself to the metrics and the page.

use crate::archive::ModelPeriod;
use crate::diagnose::{Alarm, AlarmState};
use crate::engine::{Period, Plant, Report};
use crate::model::Model;
use crate::page::{History, PlantPage, Reach, Room};
use crate::state::history::Chapter;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The plants' histories share this room equally, and none takes more than the second.
const ROOM_FOR_ALL: Room = Room { trends: 32 << 20, log: 64 << 20, sheets: 64 << 20 };
const ROOM_FOR_ONE: Room = Room { trends: 32 << 20, log: 4 << 20, sheets: 8 << 20 };

pub type View = Arc<PlantView>;

pub struct PlantView {
    pub model: Arc<Model>,
    /// Whoever locks both takes this one first.
    pub snapshot: Mutex<Snapshot>,
    pub history: Mutex<History>,
    pub shares: Mutex<Option<KeptShares>>,
}

/// The answer to which meters make each figure's uncertainty.
pub struct KeptShares {
    pub answer: String,
    pub fresh_until: Instant,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Progress {
    #[default]
    KeepingUp,
    Behind,
    Stopped,
}

impl Progress {
    /// What is wrong with a plant's ticks.
    pub fn complaint(self) -> Option<&'static str> {
        match self {
            Self::KeepingUp => None,
            Self::Behind => Some("have fallen behind the readings"),
            Self::Stopped => Some("have stopped"),
        }
    }
}

#[derive(Clone, Default)]
pub struct Snapshot {
    pub ticks: u64,
    pub failures: u64,
    pub raised: u64,
    /// The ticks that were skipped as fatal, and the final periods whose fit was refused.
    pub skipped: u64,
    pub unfitted_periods: u64,
    /// When its last tick was estimated, or the daemon started if that was in an earlier run.
    pub last_ticked: Option<Instant>,
    /// How long its oldest reading has waited.
    pub behind: Duration,
    pub progress: Progress,
    pub alarms: Vec<Alarm>,
    pub report: Option<Report>,
    /// Of the first length that the plant file lists.
    pub last_ended_period: Option<Period>,
    pub open_periods: Vec<Period>,
}

impl PlantView {
    /// For one of this many `plants`.
    pub fn new(model: Arc<Model>, plants: usize) -> Self {
        let room = Room {
            trends: ROOM_FOR_ONE.trends.min(ROOM_FOR_ALL.trends / plants),
            log: ROOM_FOR_ONE.log.min(ROOM_FOR_ALL.log / plants),
            sheets: ROOM_FOR_ONE.sheets.min(ROOM_FOR_ALL.sheets / plants),
        };
        let history = History::new(model.clone(), room, Reach::Week).into();
        Self { model, snapshot: Mutex::default(), history, shares: Mutex::default() }
    }

    /// Takes in a tick.
    pub fn record(&self, plant: &Plant) {
        let (report, open_periods) = (plant.report(), plant.open_periods());
        let mut snapshot = self.snapshot.lock();
        snapshot.ticks += 1;
        snapshot.last_ticked = Some(Instant::now());
        snapshot.failures += u64::from(report.failure.is_some());
        snapshot.unfitted_periods +=
            report.totals.iter().filter(|period| period.is_final && period.is_unfitted).count() as u64;
        snapshot.raised +=
            report.alarms.iter().filter(|alarm| alarm.state == AlarmState::Raised).count() as u64;
        snapshot.alarms = plant.active_alarms().cloned().collect();
        snapshot.report.get_or_insert_default().copy_from(report);
        snapshot.open_periods = open_periods;
        for period in report.totals.iter().filter(|period| period.schedule == 0) {
            if snapshot.last_ended_period.as_ref().is_none_or(|last| last.to <= period.to) {
                snapshot.last_ended_period = Some(period.clone());
            }
        }
        self.history.lock().record(report);
    }

    /// Takes in what a start or an operator's command has changed.
    pub fn record_alarms(&self, plant: &Plant) {
        let mut snapshot = self.snapshot.lock();
        snapshot.alarms = plant.active_alarms().cloned().collect();
        snapshot.open_periods = plant.open_periods();
        let mut history = self.history.lock();
        history.record_alarms(&plant.report().alarms);
        for alarm in &snapshot.alarms {
            if history.log.latest_of(&alarm.id).is_none() {
                history.record_alarms(std::slice::from_ref(alarm));
            }
        }
    }

    pub fn record_restated(&self, periods: &[ModelPeriod]) {
        let mut snapshot = self.snapshot.lock();
        let mut history = self.history.lock();
        for (model, period) in periods {
            history.sheets.record(model, period);
            let is_same = |last: &&mut Period| (last.schedule, last.from) == (period.schedule, period.from);
            if let Some(last) = snapshot.last_ended_period.as_mut().filter(is_same)
                && Arc::ptr_eq(model, &self.model)
            {
                last.clone_from(period);
            }
        }
    }

    pub fn with_page<T>(&self, work: impl FnOnce(&PlantPage, &Snapshot) -> T) -> T {
        let snapshot = self.snapshot.lock();
        let page = PlantPage {
            model: &self.model,
            report: snapshot.report.as_ref(),
            alarms: &snapshot.alarms,
            open_periods: &snapshot.open_periods,
            history: &self.history.lock(),
        };
        work(&page, &snapshot)
    }

    pub fn first_chapter(&self) -> Chapter {
        let snapshot = self.snapshot.lock();
        self.history.lock().first_chapter(snapshot.report.as_ref())
    }

    pub fn next_chapter(&self) -> Option<Chapter> {
        let snapshot = self.snapshot.lock();
        self.history.lock().next_chapter(snapshot.report.as_ref())
    }
}
