//! Which of the plant's sums and samples belong to one part, and what that part tells of a tick.

use super::steps::{Booking, Increment};
use crate::engine::part::{Part, Solution};
use crate::estimate::{BySource, Estimate, Gain, Layout, STANDING_SEED, Sources, SumSlopes, scrambled};
use crate::model::{By, Model, Row, RowId, SensorId, VariableId};
use foldhash::HashMap;
use nalgebra::{DMatrix, RowDVector};
use std::sync::Arc;

/// A value that moves by less than this share of its sigma, when all readings move by theirs, does not rest on them.
const UNMOVED: f64 = 1e-9;

pub struct PartSums {
    pub number: usize,
    pub layout: Arc<Layout>,
    /// Its variables and rows in the plant's numbers, and each such variable's place in the part.
    pub variables: Vec<VariableId>,
    pub rows: By<RowId, Row>,
    places: HashMap<VariableId, usize>,
    /// These lists are ascending, and in the plant's numbers.
    pub sums: Vec<usize>,
    pub nodes: Vec<usize>,
    pub spots: Vec<SensorId>,
    pub composites: Vec<usize>,
    pub composite_sensors: Vec<SensorId>,
    /// The places in `sums` of those that are in a KPI or in a row of the fit.
    pub linked: Vec<usize>,
    /// If it has samples: the standing sources that make a unit of error in each row.
    sources: Sources,
}

impl PartSums {
    pub fn all(model: &Model, parts: &[Part]) -> Vec<Self> {
        let (mut all, mut homes) = (Vec::new(), vec![0; model.variables.len()]);
        for (number, part) in parts.iter().enumerate() {
            all.push(Self {
                number,
                layout: part.rows.layout.clone(),
                variables: part.rows.variables.clone(),
                places: part.rows.variables.iter().copied().zip(0..).collect(),
                rows: part.rows.in_plant.clone(),
                sums: Vec::new(),
                nodes: Vec::new(),
                spots: Vec::new(),
                composites: Vec::new(),
                composite_sensors: Vec::new(),
                linked: Vec::new(),
                sources: Sources { errors: DMatrix::zeros(0, 0), rows: Vec::new() },
            });
            for variable in &part.rows.variables {
                homes[variable.0] = number;
            }
        }
        for (number, sensor) in model.sensors.iter().enumerate() {
            if sensor.sampling.is_some_and(|sampling| sampling.over.is_none()) {
                all[homes[sensor.form.terms[0].variable as usize]].spots.push(SensorId(number));
            }
        }
        if let Some(totals) = &model.totals {
            let home = |sum: usize| homes[totals.sums[sum].factors[0].variable.0];
            let mut is_linked = vec![false; totals.sums.len()];
            for term in totals.kpis.iter().flat_map(|kpi| &kpi.form.terms) {
                is_linked[term.variable as usize] = true;
            }
            for (number, node) in totals.nodes.iter().enumerate() {
                all[home(node.loss)].nodes.push(number);
                if let Some(storage) = node.storage {
                    is_linked[storage.misclosure] = true;
                }
            }
            for (number, composite) in totals.composites.iter().enumerate() {
                all[home(composite.weighted)].composites.push(number);
                all[home(composite.weighted)].composite_sensors.push(composite.sensor);
            }
            for (sum, is_linked) in is_linked.into_iter().enumerate() {
                let part = &mut all[home(sum)];
                if is_linked || !part.composites.is_empty() {
                    part.linked.push(part.sums.len());
                }
                part.sums.push(sum);
            }
        }
        for part in all.iter_mut().filter(|part| part.has_samples()) {
            part.sources =
                part.layout.error_sources(&vec![1.0; part.rows.len()].into(), |_| true, STANDING_SEED);
        }
        all
    }

    pub fn has_samples(&self) -> bool {
        !self.spots.is_empty() || !self.composites.is_empty()
    }

    /// Whether the ledger follows its errors.
    pub fn is_followed(&self) -> bool {
        self.has_samples() || !self.sums.is_empty()
    }

    pub fn place_of(&self, variable: VariableId) -> Option<usize> {
        self.places.get(&variable).copied()
    }

    /// A sum's place among the linked ones.
    pub fn link_of(&self, sum: usize) -> Option<usize> {
        self.linked.binary_search(&self.sums.binary_search(&sum).ok()?).ok()
    }

    /// The standing sources that make a unit of error in a sample.
    pub fn source_of(&self, sensor: SensorId) -> RowDVector<f64> {
        let row = self.rows.iter().position(|&row| row == Row::Sensor(sensor.0));
        row.map_or_else(
            || RowDVector::zeros(self.sources.errors.ncols()),
            |row| self.sources.errors.row(row).into(),
        )
    }

    /// How many standing sources a part with samples has.
    pub fn source_count(&self) -> usize {
        self.sources.errors.ncols()
    }

    /// Zeros for each of its sums and each of those sources.
    pub fn no_standing_errors(&self) -> BySource {
        BySource::new(DMatrix::zeros(self.sums.len(), self.source_count()), &self.sources)
    }

    /// What a tick that `gain` has fitted adds to its sums, given what the tick adds to each of the plant's.
    pub fn slopes(&self, gain: &Gain, steps: &[Increment]) -> SumSlopes {
        let mut slopes = SumSlopes { sums: self.sums.len(), ..SumSlopes::default() };
        for (place, step) in self.sums.iter().map(|&sum| &steps[sum]).enumerate() {
            let present = |&(variable, slope)| Some((place, self.place_of(variable)?, slope));
            let earlier = |&(variable, slope)| {
                Some((place, gain.place_in_prior(self.layout.reported[self.place_of(variable)?])?, slope))
            };
            slopes.present.extend(step.slopes.iter().filter_map(present));
            slopes.earlier.extend(step.earlier_slopes.iter().filter_map(earlier));
        }
        slopes
    }

    /// Notes how its sensors' errors last, which of its equations the `solution` has let miss, and which of its values
    /// rest on no reading.
    pub fn note_basis(&self, solution: &Solution, tick: &mut Booking) {
        let sensors = self.layout.model.sensors.len();
        for (row, sigma) in solution.lasting.standing.pairs().chain(solution.lasting.slow.pairs()) {
            if let Some(sensor) = self.rows[row].sensor() {
                tick.lasting_sigmas[sensor] = tick.lasting_sigmas[sensor].hypot(*sigma);
            }
        }
        for (row, &in_plant) in self.rows.pairs().skip(sensors) {
            if let Row::Equation(equation) = in_plant {
                tick.is_loose[equation] = self.layout.slack[row] > 0.0
                    || solution.row_sigmas[row] > 0.0
                    || solution.readings[row] != 0.0;
            }
        }
        if self.layout.carried.is_empty() || solution.has_held_readings {
            return;
        }
        let (mut changes, mut moved) = (solution.gain.row_sigmas(&self.layout), Estimate::default());
        for (row, change) in changes.iter_mut().enumerate() {
            // Uneven changes do not cancel.
            *change *= if row < sensors { 1.0 + scrambled(row as u64) as f64 / u64::MAX as f64 } else { 0.0 };
        }
        solution.gain.response(&changes, &mut moved);
        // What the equations fix, such as the flow in a shut line, needs no reading. Its sigma is rounding dust.
        let dust = UNMOVED * solution.gain.sigmas.iter().copied().fold(0.0, f64::max);
        for ((&variable, change), sigma) in
            self.variables.iter().zip(&moved.values).zip(&solution.gain.sigmas)
        {
            tick.is_predicted[variable] = *sigma > dust && change.abs() < UNMOVED * sigma;
        }
    }
}
