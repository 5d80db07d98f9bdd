//! What the diagnosis knows beforehand of a part's rows: its sensors, and then its equations.

use super::blocks::MONITORED;
use super::limits::limit;
use super::tuning::TUNING;
use crate::estimate::lists::Lists;
use crate::estimate::{Layout, Steady};
use crate::model::{By, Id, Origin, Range, Row, RowId, Sensor};
use crate::state::records::Accepted;
use std::sync::Arc;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Sensor,
    /// It is believed as it is. So is a sample that goes into a tick, as those are tested apart.
    Signal,
    /// A balance or an equation within one tick that holds exactly, and one that has a sigma.
    Law,
    Rough,
    /// The balance of a node that holds something, or another equation that reaches back in time.
    Storage,
    /// A row of a matrix block.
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
    /// Each row in the numbers of the whole plant, by which alarms go.
    pub in_plant: By<RowId, Row>,
    pub(super) roles: By<RowId, Role>,
    /// For each variable, the rows that hold it.
    holders: Lists<RowId>,
    /// The rows that `calibrate` has found an offset in.
    pub(super) with_offsets: Vec<RowId>,
    /// Whether it has learnt their spreads.
    pub(super) is_calibrated: bool,
    /// For each row, the range in which it was calibrated. It is empty if none was.
    pub(super) ranges: By<RowId, Option<Range>>,
    /// For each row, what operators have called normal. It may be empty.
    pub accepted: By<RowId, Accepted>,
    /// The monitor's limit at each length.
    pub(super) limits: [f64; MONITORED],
    /// The shortest length that is always tested. In a large part, shorter ones would cost more than the tick.
    pub(super) shortest: usize,
}

impl Rows {
    pub fn new(layout: Arc<Layout>, in_plant: By<RowId, Row>) -> Self {
        let model = &layout.model;
        let ticks = model.diagnosis.false_alarm_every as f64 / model.timing.period as f64;
        // Each length gets an equal share of the false alarms, and a long one is tested less often.
        let limit_at = |length: usize| {
            let chance = f64::from(1 << length) / ticks / MONITORED as f64;
            limit(chance.min(0.5), layout.channels()).max(TUNING.least_limit)
        };
        let has_offset = |row: &RowId| layout.learnt(*row).is_some_and(|learnt| learnt.offset != 0.0);
        let shortest = layout.channels().div_ceil(TUNING.rows_per_tick).next_power_of_two().ilog2();
        let mut ranges: By<RowId, Option<Range>> =
            layout.all_rows().map(|row| layout.learnt(row)?.range).collect();
        if ranges.iter().all(Option::is_none) {
            ranges.clear();
        }
        Self {
            ranges,
            accepted: By::default(),
            steady: Steady::new(&layout),
            in_plant,
            holders: Lists::grouped(
                model.variables.len(),
                layout
                    .all_rows()
                    .flat_map(|row| variables(&layout, row).map(move |variable| (variable, row))),
            ),
            roles: layout.all_rows().map(|row| role(&layout, row)).collect(),
            with_offsets: layout.all_rows().filter(has_offset).collect(),
            is_calibrated: layout.is_calibrated(),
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

    pub(super) fn of_sensors(&self) -> impl Iterator<Item = RowId> + Clone + use<> {
        RowId::below(self.layout.model.sensors.len())
    }

    pub fn sensor(&self, row: RowId) -> Option<&Sensor> {
        self.layout.model.sensors.get(row.0)
    }

    pub(super) fn is_sensor(&self, row: RowId) -> bool {
        self.roles[row] == Role::Sensor
    }

    /// For each row, the largest of the figures of the rows that share a variable with it.
    pub(super) fn largest_nearby(&self, figures: &By<RowId, f64>) -> By<RowId, f64> {
        let largest = |rows: &[RowId]| rows.iter().map(|&row| figures[row]).fold(0.0, f64::max);
        let of_variables: Vec<f64> = self.holders.iter().map(largest).collect();
        let of_row =
            |row| variables(&self.layout, row).map(|variable| of_variables[variable]).fold(0.0, f64::max);
        self.all().map(of_row).collect()
    }

    pub(super) fn leaks(&self, row: RowId) -> bool {
        self.layout.equation(row).is_some_and(|equation| equation.leaks)
    }

    /// Whether the monitor may list it.
    pub(super) fn can_be_accused(&self, row: RowId) -> bool {
        !matches!(self.roles[row], Role::Signal | Role::Drift)
    }

    /// Whether a healthy record has shown the standing errors.
    pub(super) fn has_known_offsets(&self) -> bool {
        self.is_calibrated || !self.ranges.is_empty()
    }

    /// The variance of the standing error that a row may have, where its reading is of this size, because nothing
    /// was learnt there.
    #[inline]
    pub(super) fn extrapolation(&self, row: RowId, level: f64) -> f64 {
        let Some(&Some(range)) = self.ranges.get(row) else { return 0.0 };
        let range = self.accepted.get(row).map_or(range, |accepted| accepted.widened(range));
        (TUNING.extrapolation * range.distance(level).min(range.distance(-level))).powi(2)
    }

    /// The largest bias that is no reason for an alarm, where it reads `level`.
    pub(super) fn tolerated_bias(&self, row: RowId, level: f64) -> f64 {
        let stated = self.sensor(row).and_then(|sensor| sensor.min_bias).unwrap_or(0.0);
        if self.has_known_offsets() { stated } else { stated.max(self.layout.accuracy(row, level)) }
    }
}

fn variables(layout: &Layout, row: RowId) -> impl Iterator<Item = usize> + Clone {
    layout.form(row).0.terms.iter().map(|term| term.variable as usize)
}

fn role(layout: &Layout, row: RowId) -> Role {
    let Some(equation) = layout.equation(row) else {
        let sensor = &layout.model.sensors[row.0];
        return if sensor.is_signal || sensor.sampling.is_some() { Role::Signal } else { Role::Sensor };
    };
    match (equation.origin, equation.form.reach() > 0) {
        (Origin::Drift, _) => Role::Drift,
        (Origin::Matrix, true) => Role::Dynamics,
        (_, true) => Role::Storage,
        (_, false) if layout.slack[row] > 0.0 => Role::Rough,
        (_, false) => Role::Law,
    }
}
