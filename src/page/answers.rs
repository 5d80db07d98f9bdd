//! What the page asks of one plant. The daemon answers as it is asked, and a report holds the answers beforehand.

use super::alarms::AlarmWriter;
use super::history::{History, SensorTrend, SheetTitle, key, sheet_of};
use crate::diagnose::Alarm;
use crate::engine::{Condition, Period, Report};
use crate::ingest::format_time;
use crate::model::{Form, Id, Model, Nanos, Origin, SensorId, VariableId};
use crate::state::history::Sheet;
use serde::Serialize;
use serde_json::{Value, json};
use std::collections::BTreeMap;

pub struct PlantPage<'a> {
    pub model: &'a Model,
    /// The last tick's, if there has been one since the start.
    pub report: Option<&'a Report>,
    pub alarms: &'a [Alarm],
    pub open_periods: &'a [Period],
    pub history: &'a History,
}

impl PlantPage<'_> {
    pub fn last_tick(&self) -> Option<Nanos> {
        self.report.map(|report| report.time).or(self.history.restored_tick().map(|tick| tick.time))
    }

    /// The plant's line in the list of plants.
    pub fn overview(&self) -> Value {
        let model = self.model;
        let mut alarms = Vec::new();
        if !self.alarms.is_empty() {
            let writer = AlarmWriter::new(model);
            alarms.extend(self.alarms.iter().map(|alarm| writer.standing(alarm, &self.history.log)));
        }
        json!({
            "name": model.name,
            "time": self.last_tick().map(|time| format_time(time).to_string()),
            "error": self.report.and_then(|report| report.failure).map(|failure| failure.describe(model)),
            "sensors": model.shown_sensors(),
            "missing": SensorId::below(model.shown_sensors()).filter(|&sensor| self.is_missing(sensor)).count(),
            "silence": self.silence(),
            "alarms": alarms,
        })
    }

    /// None while any meter reports. Signals hold their values and samples come seldom, so neither shows life.
    fn silence(&self) -> Option<Value> {
        let model = self.model;
        let meters: Vec<SensorId> = SensorId::below(model.shown_sensors())
            .filter(|&sensor| model.sensors[sensor].sampling.is_none())
            .collect();
        if meters.is_empty() || !meters.iter().all(|&sensor| self.is_missing(sensor)) {
            return None;
        }
        let last_heard = self.history.trends.frames().rfind(|frame| {
            meters
                .iter()
                .filter_map(|sensor| frame.sensors.get(sensor.0))
                .any(|point| !point.reading.is_nan())
        });
        Some(json!({ "since": last_heard.map(|frame| format_time(frame.time).to_string()) }))
    }

    fn is_missing(&self, sensor: SensorId) -> bool {
        // A sampler has no reading in most ticks, and is missed only once it has fallen silent.
        let is_sampler = self.model.sensors[sensor].sampling.is_some();
        match (self.report, self.history.restored_tick()) {
            (Some(report), _) => {
                report.readings[sensor].is_nan()
                    && (!is_sampler || report.conditions[sensor] == Condition::Failure)
            }
            (None, Some(tick)) => tick.readings[sensor.0].is_nan() && !is_sampler,
            (None, None) => true,
        }
    }

    /// The JSON at a path below the plant's own, if there is any.
    pub fn answer(&self, path: &[&str]) -> Option<String> {
        let Self { model, history, .. } = *self;
        match path {
            [] => text(&structure(model)),
            ["latest"] => text(&history.latest(self.report)?),
            ["variables", number] => {
                text(&history.trends.of_variable(model, VariableId(number.parse().ok()?))?)
            }
            ["sensors", number] => text(&history.trends.of_sensor(model, SensorId(number.parse().ok()?))?),
            ["log"] => {
                let writer = AlarmWriter::new(model);
                let lines: Vec<Value> =
                    history.log.lines().rev().filter_map(|line| writer.logged(line)).collect();
                text(&json!({ "lines": lines, "left_out": history.log.dropped() }))
            }
            ["log", number] => text(&self.evidence(number.parse().ok()?)?),
            ["sheets"] => text(&self.sheet_titles(&self.open_sheets())),
            ["sheets", wanted] => {
                let is_wanted = |sheet: &Sheet| key(sheet) == *wanted;
                match history.sheets.all().find(|sheet| is_wanted(sheet)) {
                    Some(sheet) => text(&sheet.lines),
                    None => text(&self.open_sheets().into_iter().find(is_wanted)?.lines),
                }
            }
            _ => None,
        }
    }

    /// The keys of all sheets, for their paths.
    pub fn sheet_keys(&self) -> Vec<String> {
        self.history.sheets.all().chain(&self.open_sheets()).map(key).collect()
    }

    /// A line's trends, by tag.
    fn evidence(&self, number: u64) -> Option<BTreeMap<&str, SensorTrend>> {
        let line = self.history.log.lines().find(|line| line.number == number)?;
        let mut trends = BTreeMap::new();
        for evidence in &line.evidence {
            if let Ok(sensor) = self.model.sensor_by_tag(&evidence.tag) {
                let points = evidence.times.iter().copied().zip(evidence.points.iter().copied());
                trends.insert(evidence.tag.as_str(), SensorTrend::new(self.model, sensor, points));
            }
        }
        Some(trends)
    }

    fn open_sheets(&self) -> Vec<Sheet> {
        self.open_periods.iter().map(|period| sheet_of(self.model, period)).collect()
    }

    /// By the length of period, in the plant file's order, and then the newest first.
    fn sheet_titles<'a>(&'a self, open: &'a [Sheet]) -> Vec<SheetTitle<'a>> {
        let schedules = self.model.totals.as_ref().map_or(&[][..], |totals| &totals.schedules);
        let rank = |sheet: &Sheet| {
            let length = schedules.iter().position(|schedule| schedule.text == sheet.every);
            (length.unwrap_or(schedules.len()), std::cmp::Reverse(sheet.from))
        };
        let ended = self.history.sheets.all().map(|sheet| (sheet, false));
        let mut sheets: Vec<(&Sheet, bool)> = ended.chain(open.iter().map(|sheet| (sheet, true))).collect();
        sheets.sort_by_key(|(sheet, _)| rank(sheet));
        // While a restart runs the last ticks again, a period that has ended is open once more.
        sheets
            .dedup_by(|(later, _), (earlier, _)| later.from == earlier.from && later.every == earlier.every);
        sheets.into_iter().map(|(sheet, is_open)| SheetTitle::new(sheet, is_open)).collect()
    }
}

fn text(answer: &impl Serialize) -> Option<String> {
    serde_json::to_string(answer).ok()
}

fn structure(model: &Model) -> Value {
    let variables = model.variables[..model.named_variables()].iter().map(|variable| {
        let ends = variable.stream.map(|stream| [stream.from, stream.to]);
        json!({ "name": variable.name, "description": variable.description, "unit": variable.unit, "ends": ends })
    });
    let sensors = model.sensors.iter().enumerate().map(|(number, sensor)| {
        let unit = model.sensor_unit(SensorId(number));
        json!({ "tag": sensor.tag, "description": sensor.description, "variable": sensor.direct(), "unit": unit })
    });
    // A plant with no streams is drawn by what links its variables.
    let mut links = Vec::new();
    if model.nodes.is_empty() {
        let equations =
            model.equations.iter().filter(|equation| !matches!(equation.origin, Origin::Stage(_)));
        links.extend(equations.filter_map(|equation| link(model, &equation.name, &equation.form)));
        links.extend(model.sensors.iter().filter_map(|sensor| link(model, &sensor.tag, &sensor.form)));
    }
    json!({
        "is_calibrated": model.sensors.iter().any(|sensor| sensor.learnt.is_some()),
        "links": links,
        "nodes": model.nodes,
        "variables": variables.collect::<Vec<_>>(),
        "sensors": sensors.collect::<Vec<_>>(),
    })
}

/// None if the row has only one variable.
fn link(model: &Model, name: &str, form: &Form) -> Option<Value> {
    let mut variables: Vec<u32> = form.terms.iter().map(|term| term.variable).collect();
    variables.retain(|&variable| (variable as usize) < model.named_variables());
    variables.sort_unstable();
    variables.dedup();
    (variables.len() > 1).then(|| json!({ "name": name, "variables": variables }))
}
