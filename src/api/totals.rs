//! A period's balance, as a program gets it.

use super::{Estimate, known, system_time};
use crate::engine::{Line, LineKind, Period};
use crate::model::Model;
use std::time::SystemTime;

/// How much went where in one period. The plant file's `[totals]` asks for these.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Totals {
    /// The length of period that it is one of, as the plant file writes it, such as `8h`.
    pub every: String,
    /// The period's start.
    pub from: SystemTime,
    /// Its end.
    pub to: SystemTime,
    /// A period is given again, with a higher revision, when a late sample or a fault's onset changes it.
    pub revision: u32,
    /// Whether it has ended, and waits for no sample.
    pub is_final: bool,
    /// The lines of its balance sheet.
    pub lines: Vec<Total>,
    /// In words, the alarms that stood in it what was assumed because of them, and the corrections that bear on it. The wording may change.
    pub remarks: Vec<String>,
    /// The numbers of those corrections.
    pub corrections: Vec<u32>,
}

impl Totals {
    pub(super) fn new(model: &Model, period: &Period) -> Self {
        let schedule = model.totals.as_ref().map(|totals| &totals.schedules[period.schedule]);
        Self {
            every: schedule.map_or(String::new(), |schedule| schedule.text.clone()),
            from: system_time(period.from),
            to: system_time(period.to),
            revision: period.revision,
            is_final: period.is_final,
            lines: period.lines(model).iter().map(Total::new).collect(),
            remarks: period.remarks(model),
            corrections: period.corrections.iter().map(|correction| correction.number).collect(),
        }
    }

    /// Finds one line. The kind is needed because a node's stock and its loss share a name.
    pub fn line(&self, kind: TotalKind, name: &str) -> Option<&Total> {
        self.lines.iter().find(|line| line.kind == kind && line.name == name)
    }
}

/// One line of a balance sheet.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Total {
    /// The name of the variable, the KPI or the node.
    pub name: String,
    /// What it sums up.
    pub kind: TotalKind,
    /// Such as `m3`, where the plant file gives units.
    pub unit: Option<String>,
    /// The reconciled figure, if it can be known.
    pub estimate: Option<Estimate>,
    /// What its own meters gave, if it has any.
    pub measured: Option<f64>,
    /// The share of the period, from 0 to 1, in which the figure rested on readings.
    pub covered: Option<f64>,
}

impl Total {
    fn new(line: &Line) -> Self {
        Self {
            name: line.name.to_owned(),
            kind: match line.kind {
                LineKind::Stream | LineKind::Total => TotalKind::Total,
                LineKind::Mean => TotalKind::Mean,
                LineKind::Kpi => TotalKind::Kpi,
                LineKind::Stock => TotalKind::Stock,
                LineKind::Loss => TotalKind::Loss,
            },
            unit: line.unit.map(str::to_owned),
            estimate: Estimate::known(line.figure.value, line.figure.sigma),
            measured: known(line.figure.measured),
            covered: known(line.figure.covered),
        }
    }
}

/// What a [`Total`] sums up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TotalKind {
    /// The amount that a stream carried, or that of a component in it.
    Total,
    /// A variable's mean.
    Mean,
    /// A figure that the plant file works out from totals, such as a recovery.
    Kpi,
    /// The change in what a node holds.
    Stock,
    /// What was lost at a node.
    Loss,
}
