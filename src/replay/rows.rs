//! Results, alarms and totals as rows of typed cells, the same for CSV and for the archive.

use crate::diagnose::Alarm;
use crate::engine::{AlarmMessage, Line, LineKind, Period, Report};
use crate::model::{Id, Model, Nanos, SensorId, VariableId};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::VecDeque;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Cell<'a> {
    /// It stands for what cannot be known.
    Empty,
    Time(Nanos),
    Number(f64),
    Count(i64),
    Flag(bool),
    Text(Cow<'a, str>),
}

/// What a column's cells are, where they are not empty.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Time,
    Number,
    Count,
    Flag,
    Text,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Heading {
    pub name: String,
    pub kind: Kind,
}

impl<'a> Cell<'a> {
    pub fn number(number: f64) -> Self {
        if number.is_finite() { Self::Number(number) } else { Self::Empty }
    }

    pub fn text(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(text.into())
    }
}

pub fn headings(columns: &[(&str, Kind)]) -> Vec<Heading> {
    columns.iter().map(|&(name, kind)| Heading { name: name.into(), kind }).collect()
}

/// A row for each tick. A value that is reported late goes in the row of its own time, which waits for it.
#[derive(Serialize, Deserialize)]
pub struct ResultRows {
    pub headings: Vec<Heading>,
    /// The oldest comes first.
    waiting: VecDeque<(Nanos, Vec<Cell<'static>>)>,
    longest_lag: Nanos,
}

impl ResultRows {
    pub fn new(model: &Model) -> Self {
        use Kind::{Count, Number, Text, Time};
        let of_variable = [
            ("", Number),
            (".sigma", Number),
            (".status", Text),
            (".window", Number),
            (".window_sigma", Number),
        ];
        let of_sensor = [
            (".reading", Number),
            (".correction", Number),
            (".normalized", Number),
            (".state", Text),
            (".bias", Number),
        ];
        let mut all = headings(&[("time", Time)]);
        let mut add = |name: &str, ends: &[(&str, Kind)]| {
            all.extend(ends.iter().map(|&(end, kind)| Heading { name: format!("{name}{end}"), kind }));
        };
        for variable in &model.variables[..model.shown_variables()] {
            add(&variable.name, &of_variable[..if model.window.is_some() { 5 } else { 3 }]);
        }
        for sensor in &model.sensors[..model.shown_sensors()] {
            add(&sensor.tag, &of_sensor);
        }
        add("test", &[(".chi2", Number), (".dof", Count), (".p", Number)]);
        let longest_lag = model.variables.iter().map(|variable| variable.lag).max().unwrap_or(0);
        Self {
            headings: all,
            waiting: VecDeque::new(),
            longest_lag: model.timing.period.saturating_mul(longest_lag.into()),
        }
    }

    /// For how long a row waits.
    pub fn longest_lag(&self) -> Nanos {
        self.longest_lag
    }

    pub fn add(&mut self, model: &Model, report: &Report) {
        self.waiting.push_back((report.time, vec![Cell::Empty; self.headings.len()]));
        let mut column = 0;
        let mut fill = |lag: u32, cells: &[Cell<'static>]| {
            let time = report.time.saturating_sub(model.timing.period.saturating_mul(lag.into()));
            if let Some((_, row)) =
                self.waiting.iter_mut().rev().nth(lag as usize).filter(|row| row.0 == time)
            {
                row[column..column + cells.len()].clone_from_slice(cells);
            }
            column += cells.len();
        };
        fill(0, &[Cell::Time(report.time)]);
        for (id, variable) in VariableId::below(model.shown_variables()).zip(&model.variables) {
            let [value, sigma] = [report.values[id], report.sigmas[id]].map(Cell::number);
            fill(variable.lag, &[value, sigma, Cell::text(report.statuses[id].name())]);
            if model.window.is_some() {
                let window = report.window.as_ref().map(|window| [window.values[id], window.sigmas[id]]);
                fill(variable.lag, &window.unwrap_or([f64::NAN; 2]).map(Cell::number));
            }
        }
        for (id, sensor) in SensorId::below(model.shown_sensors()).zip(&model.sensors) {
            let numbers =
                [report.readings[id], report.corrections[id], report.normalized[id], report.bias(id).size];
            let [reading, correction, normalized, bias] = numbers.map(Cell::number);
            fill(sensor.lag, &[reading, correction, normalized, Cell::text(report.states[id].name()), bias]);
        }
        let test = report.test;
        fill(0, &[Cell::number(test.chi2), Cell::Count(test.dof as i64), Cell::number(test.p())]);
    }

    /// The oldest row, if no later tick will add to it.
    pub fn next_complete(&mut self) -> Option<Vec<Cell<'static>>> {
        let age = self.waiting.back()?.0 - self.waiting.front()?.0;
        if (0..self.longest_lag).contains(&age) { None } else { self.next_as_it_stands() }
    }

    pub fn next_as_it_stands(&mut self) -> Option<Vec<Cell<'static>>> {
        self.waiting.pop_front().map(|(_, row)| row)
    }
}

pub const ALARM_COLUMNS: [(&str, Kind); 9] = [
    ("time", Kind::Time),
    ("id", Kind::Text),
    ("state", Kind::Text),
    ("kind", Kind::Text),
    ("sensors", Kind::Text),
    ("nodes", Kind::Text),
    ("bias", Kind::Number),
    ("bias_sigma", Kind::Number),
    ("message", Kind::Text),
];

pub fn alarm_row<'a>(model: &'a Model, alarm: &'a Alarm) -> [Cell<'a>; 9] {
    let message = AlarmMessage::new(model, alarm);
    [
        Cell::Time(alarm.time),
        Cell::text(message.id),
        Cell::text(message.state),
        Cell::text(message.kind),
        Cell::text(message.sensors.join("; ")),
        Cell::text(message.nodes.join("; ")),
        message.bias.map_or(Cell::Empty, Cell::number),
        message.bias_sigma.map_or(Cell::Empty, Cell::number),
        Cell::text(message.message),
    ]
}

pub const TOTAL_COLUMNS: [(&str, Kind); 9] = [
    ("from", Kind::Time),
    ("to", Kind::Time),
    ("name", Kind::Text),
    ("unit", Kind::Text),
    ("value", Kind::Number),
    ("sigma", Kind::Number),
    ("measured", Kind::Number),
    ("covered", Kind::Number),
    ("remarks", Kind::Text),
];

/// A table of totals has a node's stock and loss only where the node may leak.
pub fn is_among_totals(line: &Line) -> bool {
    line.is_at_leaking_node || !matches!(line.kind, LineKind::Stock | LineKind::Loss)
}

pub fn line_title<'a>(line: &Line<'a>) -> Cow<'a, str> {
    match line.kind {
        LineKind::Stock | LineKind::Loss => format!("{} at {}", line.kind.name(), line.name).into(),
        _ => line.name.into(),
    }
}

pub fn total_row<'a>(period: &Period, line: &Line<'a>, remarks: &'a str) -> [Cell<'a>; 9] {
    let [value, sigma, measured, covered] = line.figure.numbers().map(Cell::number);
    let (name, unit) = (Cell::text(line_title(line)), line.unit.map_or(Cell::Empty, Cell::text));
    [
        Cell::Time(period.from),
        Cell::Time(period.to),
        name,
        unit,
        value,
        sigma,
        measured,
        covered,
        Cell::text(remarks),
    ]
}
