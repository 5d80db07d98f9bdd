//! What the diagnosis knows beforehand of a part's rows: its sensors, and then its equations.

use super::lengths::MONITORED;
use super::limits::limit;
use super::tuning::TUNING;
use crate::estimate::lists::Lists;
use crate::estimate::{ErrorBudget, Layout, NoiseModel, Steady};
use crate::model::{By, Id, Origin, Row, RowId, Sensor, VariableId};
use crate::state::records::Accepted;
use std::sync::Arc;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Sensor,
    /// It is believed as it is. So is a sample that goes into a tick, as those are tested apart, and a rate's hidden row.
    Signal,
    /// A balance or an equation within one tick that holds exactly.
    Law,
    /// The same with a sigma.
    Rough,
    /// The balance of a node that holds something, or another equation that reaches back in time.
    Storage,
    /// A rate, or a row of a matrix block.
    Dynamics,
    Drift,
}

impl Role {
    /// Whether it ties a tick to the filter's memory.
    pub fn remembers(self) -> bool {
        matches!(self, Self::Storage | Self::Dynamics | Self::Drift)
    }
}

pub struct Rows {
    pub layout: Arc<Layout>,
    pub steady: Steady,
    /// Each row and each variable in the numbers of the whole plant, by which alarms and reports go.
    pub in_plant: By<RowId, Row>,
    pub variables: Vec<VariableId>,
    /// The rows in the whole plant's order.
    pub in_plant_order: Vec<RowId>,
    pub(super) roles: By<RowId, Role>,
    /// For each variable, the rows that hold it.
    holders: Lists<RowId>,
    /// Whether `calibrate` has learnt how the errors average out.
    pub(super) is_calibrated: bool,
    /// For each row, what operators have called normal. It is empty if they have accepted nothing.
    pub accepted: By<RowId, Accepted>,
    /// The monitor's limit at each length, in sigmas.
    pub(super) limits: [f64; MONITORED],
    /// The shortest length that is always tested. In a large part, shorter ones would cost more than the tick.
    pub(super) shortest: usize,
}

impl Rows {
    pub fn new(layout: Arc<Layout>, in_plant: By<RowId, Row>, variables: Vec<VariableId>) -> Self {
        let model = &layout.model;
        let ticks = model.diagnosis.false_alarm_every as f64 / model.timing.period as f64;
        // Each length gets an equal share of the false alarms, and a long one is tested less often.
        let limit_at = |length: usize| {
            let chance = f64::from(1 << length) / ticks / MONITORED as f64;
            limit(chance.min(0.5), layout.channels()).max(TUNING.least_limit)
        };
        let shortest = layout.channels().div_ceil(TUNING.rows_per_tick).next_power_of_two().ilog2();
        let held =
            layout.all_rows().flat_map(|row| variables_in(&layout, row).map(move |variable| (variable, row)));
        let mut in_plant_order: Vec<RowId> = in_plant.ids().collect();
        in_plant_order.sort_by_key(|&row| in_plant[row]);
        Self {
            steady: Steady::new(&layout),
            in_plant,
            variables,
            in_plant_order,
            roles: layout.all_rows().map(|row| role(&layout, row)).collect(),
            holders: Lists::grouped(model.variables.len(), held),
            is_calibrated: layout.is_calibrated(),
            accepted: By::default(),
            limits: std::array::from_fn(limit_at),
            shortest: (shortest as usize).min(MONITORED / 2),
            layout,
        }
    }

    pub fn count(&self) -> usize {
        self.roles.len()
    }

    pub fn all(&self) -> impl Iterator<Item = RowId> + Clone + use<> {
        self.roles.ids()
    }

    pub fn of_sensors(&self) -> impl Iterator<Item = RowId> + Clone + use<> {
        RowId::below(self.layout.model.sensors.len())
    }

    /// A row of the whole plant, if it is one of these.
    pub fn find(&self, row: Row) -> Option<RowId> {
        let place = self.in_plant_order.binary_search_by_key(&row, |&other| self.in_plant[other]).ok()?;
        Some(self.in_plant_order[place])
    }

    pub fn sensor(&self, row: RowId) -> Option<&Sensor> {
        self.layout.model.sensors.get(row.0)
    }

    pub(super) fn budget<'a>(&'a self, noise: &'a NoiseModel) -> ErrorBudget<'a> {
        ErrorBudget { layout: &self.layout, noise, accepted: &self.accepted }
    }

    pub(super) fn is_sensor(&self, row: RowId) -> bool {
        self.roles[row] == Role::Sensor
    }

    /// Whether the monitor may list it.
    pub(super) fn can_be_accused(&self, row: RowId) -> bool {
        !matches!(self.roles[row], Role::Signal | Role::Drift)
    }

    /// Whether the plant file expects a row to go wrong with this bias. A balance reads low by what is lost.
    pub(super) fn expects(&self, row: RowId, bias: f64) -> bool {
        self.may_fail(row) || self.layout.equation(row).is_some_and(|equation| equation.leaks && bias < 0.0)
    }

    /// Whether the plant file says that the equipment behind an equation may fail.
    pub(super) fn may_fail(&self, row: RowId) -> bool {
        self.layout.equation(row).is_some_and(|equation| equation.may_fail.is_some())
    }

    /// For each row, the largest of the figures of the rows that share a variable with it.
    pub(super) fn largest_nearby(&self, figures: &By<RowId, f64>) -> By<RowId, f64> {
        let largest = |rows: &[RowId]| rows.iter().map(|&row| figures[row]).fold(0.0, f64::max);
        let of_variables: Vec<f64> = self.holders.iter().map(largest).collect();
        let of_row =
            |row| variables_in(&self.layout, row).map(|variable| of_variables[variable]).fold(0.0, f64::max);
        self.all().map(of_row).collect()
    }

    /// The largest bias that is no reason for an alarm, where the row reads `level`.
    pub(super) fn tolerated_bias(&self, noise: &NoiseModel, row: RowId, level: f64) -> f64 {
        let stated = self.sensor(row).and_then(|sensor| sensor.min_bias).unwrap_or(0.0);
        stated.max(self.budget(noise).unknown_accuracy(row, level))
    }
}

fn variables_in(layout: &Layout, row: RowId) -> impl Iterator<Item = usize> + Clone {
    layout.form(row).0.terms.iter().map(|term| term.variable as usize)
}

fn role(layout: &Layout, row: RowId) -> Role {
    let Some(equation) = layout.equation(row) else {
        let sensor = &layout.model.sensors[row.0];
        return if sensor.is_signal || sensor.sampling.is_some() { Role::Signal } else { Role::Sensor };
    };
    match (equation.origin, equation.form.reach() > 0) {
        (Origin::Drift, _) => Role::Drift,
        (Origin::Stage(_), _) => Role::Signal,
        (Origin::Matrix | Origin::Rate, true) => Role::Dynamics,
        (_, true) => Role::Storage,
        (_, false) if layout.slack[row] > 0.0 => Role::Rough,
        (_, false) => Role::Law,
    }
}
