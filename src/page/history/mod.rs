//! What the page remembers of a plant: its trends, its alarms' changes and its balance sheets.
//!
//! It is stored in chapters. The first holds all of it, and each further one what has been added since.

mod log;
mod sheets;
#[cfg(test)]
mod tests;
mod trends;

pub use log::AlarmLog;
pub use sheets::{SheetTitle, key, sheet_of};
pub use trends::{Reach, SensorTrend};

use crate::diagnose::Alarm;
use crate::engine::{Condition, Report, SensorState, Status};
use crate::model::{By, Id, Model, Nanos, SensorId};
use crate::state::history::{Chapter, Column, Frame, Latest, SensorPoint, VariablePoint};
use sheets::Sheets;
use std::sync::Arc;
use trends::Trends;

/// The bytes that each part of a history may take.
#[derive(Clone, Copy)]
pub struct Room {
    pub trends: usize,
    pub log: usize,
    pub sheets: usize,
}

pub struct History {
    model: Arc<Model>,
    pub trends: Trends,
    pub log: AlarmLog,
    pub sheets: Sheets,
    /// For how many ticks an alarm has named each sensor.
    pub alarmed: By<SensorId, u32>,
    /// The last tick of the stored history, which is shown until there is a new one.
    restored_tick: Option<Latest>,
    /// What no chapter holds yet: the frames from this time on, and the lines after this number.
    unstored_from: Option<Nanos>,
    last_stored_line: u64,
}

impl History {
    pub fn new(model: Arc<Model>, room: Room, reach: Reach) -> Self {
        Self {
            trends: Trends::new(&model, room.trends, reach),
            log: AlarmLog::new(room.log),
            sheets: Sheets::new(&model, room.sheets),
            alarmed: vec![0; model.sensors.len()].into(),
            restored_tick: None,
            unstored_from: None,
            last_stored_line: 0,
            model,
        }
    }

    pub fn record(&mut self, report: &Report) {
        for (ticks, condition) in self.alarmed.iter_mut().zip(&report.conditions) {
            if !matches!(condition, Condition::Good | Condition::FunctionCheck) {
                *ticks = ticks.saturating_add(1);
            }
        }
        let after_last =
            self.trends.frames().next_back().map_or(Nanos::MIN, |frame| frame.time.saturating_add(1));
        self.unstored_from = Some(self.unstored_from.unwrap_or(after_last).min(report.time));
        self.trends.record(report);
        self.record_alarms(&report.alarms);
        for period in &report.totals {
            self.sheets.record(&self.model, period);
        }
    }

    pub fn record_alarms(&mut self, changes: &[Alarm]) {
        for alarm in changes {
            self.log.record(&self.model, alarm, &self.trends);
        }
    }

    /// The tick of the `report`, or with none the last that was stored.
    pub fn latest(&self, report: Option<&Report>) -> Option<Latest> {
        let Some(report) = report else { return self.restored_tick.clone() };
        Some(Latest {
            time: report.time,
            values: report.values.to_vec(),
            sigmas: report.sigmas.to_vec(),
            statuses: report.statuses.iter().map(|status| status.name().into()).collect(),
            readings: report.readings.to_vec(),
            normalized: report.normalized.to_vec(),
            states: report.states.iter().map(|state| state.name().into()).collect(),
            faulty: report.conditions.iter().map(|&condition| condition != Condition::Good).collect(),
            alarmed: self.alarmed.to_vec(),
        })
    }

    pub fn restored_tick(&self) -> Option<&Latest> {
        self.restored_tick.as_ref()
    }

    /// All of it. `report` is the last tick's.
    pub fn first_chapter(&mut self, report: Option<&Report>) -> Chapter {
        (self.unstored_from, self.last_stored_line) = (Some(Nanos::MIN), 0);
        let chapter = self.next_chapter(report).unwrap_or_default();
        Chapter { sheets: self.sheets.all().cloned().collect(), ..chapter }
    }

    /// What has been added since the last chapter, if anything has.
    pub fn next_chapter(&mut self, report: Option<&Report>) -> Option<Chapter> {
        if self.unstored_from.is_none() && self.last_stored_line == self.log.last_number() {
            return None;
        }
        let from = self.unstored_from.take().unwrap_or(Nanos::MAX);
        let last_stored_line = std::mem::replace(&mut self.last_stored_line, self.log.last_number());
        Some(Chapter {
            plant: self.model.name.clone(),
            variables: variable_columns(&self.model),
            sensors: sensor_columns(&self.model),
            frames: self.trends.frames().filter(|frame| frame.time >= from).cloned().collect(),
            log: self.log.lines().filter(|line| line.number > last_stored_line).cloned().collect(),
            sheets: self.sheets.take_unstored(),
            latest: self.latest(report),
        })
    }

    /// Adds a stored chapter. A trend is dropped if the plant file no longer has its name with the same unit.
    pub fn take_up(&mut self, mut chapter: Chapter) {
        chapter.rename(&self.model.renames);
        let variables = Places::new(&variable_columns(&self.model), &chapter.variables);
        let sensors = Places::new(&sensor_columns(&self.model), &chapter.sensors);
        for frame in chapter.frames {
            self.trends.push(Frame {
                time: frame.time,
                variables: variables.pick(&frame.variables, VariablePoint::UNKNOWN),
                sensors: sensors.pick(&frame.sensors, SensorPoint::UNKNOWN),
            });
        }
        for line in chapter.log {
            self.log.push(line);
        }
        for sheet in chapter.sheets {
            self.sheets.push(sheet);
        }
        if let Some(stored) = chapter.latest {
            self.alarmed = sensors.pick(&stored.alarmed, 0).into();
            self.restored_tick = Some(Latest {
                time: stored.time,
                values: variables.pick(&stored.values, f64::NAN),
                sigmas: variables.pick(&stored.sigmas, f64::NAN),
                statuses: variables.pick(&stored.statuses, Status::Unobservable.name().into()),
                readings: sensors.pick(&stored.readings, f64::NAN),
                normalized: sensors.pick(&stored.normalized, f64::NAN),
                states: sensors.pick(&stored.states, SensorState::Missing.name().into()),
                faulty: sensors.pick(&stored.faulty, false),
                alarmed: self.alarmed.to_vec(),
            });
        }
    }
}

fn variable_columns(model: &Model) -> Vec<Column> {
    model
        .variables
        .iter()
        .map(|variable| Column { name: variable.name.clone(), unit: variable.unit.clone() })
        .collect()
}

fn sensor_columns(model: &Model) -> Vec<Column> {
    let column = |sensor: SensorId| Column {
        name: model.sensors[sensor].tag.clone(),
        unit: model.sensor_unit(sensor).map(String::from),
    };
    SensorId::below(model.sensors.len()).map(column).collect()
}

/// For each of the plant's columns, its place among a chapter's.
struct Places(Vec<Option<usize>>);

impl Places {
    fn new(columns: &[Column], stored: &[Column]) -> Self {
        let places: foldhash::HashMap<&Column, usize> = stored.iter().zip(0..).collect();
        Self(columns.iter().map(|column| places.get(column).copied()).collect())
    }

    fn pick<T: Clone>(&self, stored: &[T], absent: T) -> Vec<T> {
        self.0
            .iter()
            .map(|place| place.and_then(|place| stored.get(place)).unwrap_or(&absent).clone())
            .collect()
    }
}
