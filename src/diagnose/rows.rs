//! What the diagnosis knows beforehand of a part's rows: its sensors, and then its equations.
//!
//! ```text
//! cost of a lasting fault = ln(ticks between false alarms · rows · DOUBT)
//! ```

use super::limits::limit;
use super::tuning::{BOWED, DOUBT, HISTORY, LASTING, ODD, WHOLE};
use crate::estimate::Layout;
use crate::model::{By, Id, Noise, Origin, Row, RowId, Sensor};
use std::sync::Arc;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Sensor,
    /// A balance or an equation that holds exactly; one that has a sigma.
    Law,
    Rough,
    /// A `drift`; a row of a matrix block with noise; either of these with none.
    Drift,
    Dynamics,
    Fixed,
    /// It is believed as it is.
    Signal,
}

impl Role {
    /// Whether a lasting error in it is a fault, as opposed to the process's own doing.
    pub fn can_be_accused(self) -> bool {
        matches!(self, Self::Sensor | Self::Law | Self::Rough)
    }

    /// Whether its noise is the process's own movement.
    pub fn is_process(self) -> bool {
        matches!(self, Self::Drift | Self::Dynamics)
    }
}

pub struct Rows {
    pub layout: Arc<Layout>,
    /// Each row in the numbers of the whole plant, by which alarms go.
    pub in_plant: By<RowId, Row>,
    pub roles: By<RowId, Role>,
    /// Each equation's own sigma, and zero for a sensor.
    pub slack: By<RowId, f64>,
    /// The standing errors that `calibrate` has found in equations.
    pub equation_offsets: Vec<(RowId, f64)>,
    /// Whether an inquiry takes in every row, as opposed to a neighbourhood.
    pub is_whole: bool,
    pub is_calibrated: bool,
    most_tolerant: RowId,
    pub history: usize,
    pub step_cost: f64,
    /// The squared sum of scores, in its own sigmas, that calls for a review.
    pub odd_sum: f64,
}

impl Rows {
    pub fn new(layout: Arc<Layout>, in_plant: By<RowId, Row>) -> Self {
        let (model, count) = (&*layout.model, layout.channels());
        let (mut roles, mut slack) = (
            model
                .sensors
                .iter()
                .map(|own| if own.is_signal { Role::Signal } else { Role::Sensor })
                .collect::<Vec<_>>(),
            vec![0.0; model.sensors.len()],
        );
        for equation in layout.probes.iter().map(|&number| &model.equations[number]) {
            let sigma = equation.noise.iter().map(|noise| noise.1 * noise.1).sum::<f64>().sqrt();
            slack.push(sigma);
            roles.push(match (equation.origin, sigma > 0.0) {
                (Origin::Balance | Origin::Text | Origin::Component | Origin::Shut, false) => Role::Law,
                (Origin::Balance | Origin::Text | Origin::Component | Origin::Shut, true) => Role::Rough,
                (Origin::Drift, true) => Role::Drift,
                (Origin::Matrix, true) => Role::Dynamics,
                (Origin::Drift | Origin::Matrix, false) => Role::Fixed,
            });
        }
        // Odds of x arise by chance about once in x ticks of one row, and an alarm takes 1 / DOUBT.
        let ticks = model.diagnosis.false_alarm_every as f64 / model.timing.period as f64;
        let spike = Spike::new(model.diagnosis.alpha, model.sensors.len());
        let step_cost = (ticks * count as f64 * DOUBT).ln().max(spike.cost + LASTING);
        let carried = layout.carried.len();
        let longest = if carried == 0 { HISTORY.2 } else { HISTORY.3 };
        let mut rows = Self {
            in_plant,
            roles: roles.into(),
            slack: slack.into(),
            equation_offsets: Vec::new(),
            is_whole: count <= WHOLE,
            is_calibrated: false,
            most_tolerant: RowId(0),
            history: (HISTORY.0 / (count + carried * carried).max(1)).clamp(HISTORY.1, longest),
            step_cost,
            odd_sum: ODD * 2.0 * (step_cost - DOUBT.ln()),
            layout,
        };
        let offset =
            |row: RowId| Some((row, rows.noise(row)?.offset * rows.slack[row])).filter(|own| own.1 != 0.0);
        rows.equation_offsets = rows.all().filter_map(offset).collect();
        let tolerance = |row: &RowId| rows.noise(*row).map_or(0.0, |noise| noise.tolerance);
        rows.most_tolerant =
            rows.all().max_by(|a, b| tolerance(a).total_cmp(&tolerance(b))).unwrap_or_default();
        rows.is_calibrated = rows.all().any(|row| rows.noise(row).is_some_and(Noise::is_coloured));
        rows
    }

    pub fn count(&self) -> usize {
        self.roles.len()
    }

    pub fn sensors(&self) -> usize {
        self.layout.model.sensors.len()
    }

    pub fn all(&self) -> impl Iterator<Item = RowId> + Clone + use<> {
        self.roles.ids()
    }

    pub fn of_sensors(&self) -> impl Iterator<Item = RowId> + Clone + use<> {
        RowId::below(self.sensors())
    }

    pub fn is_sensor(&self, row: RowId) -> bool {
        row.0 < self.sensors()
    }

    pub fn sensor(&self, row: RowId) -> Option<&Sensor> {
        self.layout.model.sensors.get(row.0)
    }

    /// What `calibrate` has learnt of a row.
    pub fn noise(&self, row: RowId) -> Option<&Noise> {
        match self.layout.row_of(row.0) {
            Row::Sensor(number) => self.layout.model.sensors[number].learnt.as_deref(),
            Row::Equation(number) => self.layout.model.equations[number].learnt.as_deref(),
        }
    }

    /// What bounds a row's normalized correction while all is well. An exact equation has no noise to learn,
    /// but its sensors' errors show in it.
    pub fn usual(&self, row: RowId) -> Option<&Noise> {
        let row = if self.roles[row] == Role::Law { self.most_tolerant } else { row };
        self.noise(row).filter(|noise| noise.tolerance > 0.0)
    }

    /// The sigma of a row's standing error where it reads `level`.
    pub fn accuracy(&self, row: RowId, level: f64) -> f64 {
        self.sensor(row).and_then(|sensor| sensor.accuracy).map_or(0.0, |own| own.at(level))
    }

    /// How many unknowns of unit variance make up that error.
    pub fn standing_parts(&self, row: RowId) -> usize {
        let accuracy = self.sensor(row).and_then(|sensor| sensor.accuracy);
        accuracy.filter(|_| self.can_be_coloured(row)).map_or(0, |own| if own.share > 0.0 { 3 } else { 1 })
    }

    /// What each of them adds to it.
    pub fn standing_loads(&self, row: RowId, level: f64) -> [f64; 3] {
        let sigma = self.accuracy(row, level);
        if self.standing_parts(row) < 3 {
            return [sigma, 0.0, 0.0];
        }
        let (sine, cosine) = (BOWED.1 * sigma.ln()).sin_cos();
        [(1.0 - BOWED.0).sqrt(), BOWED.0.sqrt() * sine, BOWED.0.sqrt() * cosine].map(|share| share * sigma)
    }

    pub fn min_bias(&self, row: RowId) -> f64 {
        self.sensor(row).and_then(|sensor| sensor.min_bias).unwrap_or(0.0)
    }

    /// Whether its noise is its own, and so can be given a colour.
    pub fn can_be_coloured(&self, row: RowId) -> bool {
        match self.roles[row] {
            Role::Sensor => self.layout.correlated[row.0].is_none(),
            role => matches!(role, Role::Rough | Role::Dynamics),
        }
    }
}

/// A spike costs what it gains at the limit of the tick's own test, so `alpha` keeps its meaning.
#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub tested: usize,
    pub limit: f64,
    pub cost: f64,
}

impl Spike {
    pub fn new(alpha: f64, tested: usize) -> Self {
        let limit = limit(alpha, tested);
        Self { tested, limit, cost: evidence(limit * limit) }
    }
}

/// The log odds for an error whose estimate is √`strength` of its sigmas from zero, with a prior as wide
/// as that estimate: z²/2 − ½ ln z² − ½.
pub fn evidence(strength: f64) -> f64 {
    if strength > 1.0 { 0.5 * (strength - strength.ln() - 1.0) } else { 0.0 }
}
