//! The unknowns of one tick: each variable, at every age at which a row or a result refers to it.
//!
//! ```text
//! slot(variable, back) = its first slot + back − its youngest age
//! ```

use super::budget::LearntOffset;
use super::dense::cholesky;
use super::transition::Transition;
use super::{Failure, exact};
use crate::model::{By, CorrelatedGroup, Equation, Form, Model, Origin, Row, RowId, Sigma, Variable, limits};
use nalgebra::DMatrix;
use std::sync::{Arc, OnceLock};

/// From this many slots in transit, they are kept out of the tick's fit.
const LONG_DELAY: usize = 16;
/// From this size, a prior is kept apart from the sparse rows.
const LARGE_PRIOR: usize = 12;

pub struct Layout {
    pub model: Arc<Model>,
    /// For each variable. Its older slots follow it.
    newest: Vec<NewestSlot>,
    pub slots: usize,
    /// Each slot's variable.
    pub variables: Vec<u32>,
    /// The slots of variables with a `min` or a `max`.
    pub bounded: Vec<u32>,
    pub is_nonlinear: bool,
    /// The equations that are delays that follow the flow.
    pub(super) lines: Vec<usize>,
    /// The equations that are scored like sensors, ascending. Sensors and these are the *channels*:
    /// readings, sigmas and scores have an entry for each, and an infinite sigma leaves one out.
    pub tested_equations: Vec<usize>,
    /// For each channel, an equation's own sigma, and a sensor's `accuracy`. Each is zero where there is none.
    pub slack: By<RowId, f64>,
    pub(super) accuracies: By<RowId, Sigma>,
    pub(super) has_accuracies: bool,
    /// For each channel, what `calibrate` has found of its standing error. It is empty if the plant has nothing learnt.
    pub(super) learnt_offsets: By<RowId, Option<LearntOffset>>,
    correlated_rows: OnceLock<Vec<CorrelatedGroup>>,
    /// The slots that a tick hands on. Each is the following slot at the next tick.
    pub carried: Vec<u32>,
    /// For each slot, whether it only waits in a long delay, in no row but that of a delay that follows the flow.
    /// It is empty if the plant has no long delay.
    pub(super) in_transit: Vec<bool>,
    pub(super) large_prior: usize,
    /// The slot that is reported for each variable.
    pub reported: Vec<u32>,
    /// For each variable, whether a `drift` or a rate gives it from the tick before.
    pub(super) is_predicted: Vec<bool>,
    /// The slot of each hidden stage value, and that of its variable.
    pub stages: Vec<(usize, usize)>,
    /// The equations that take part, each with the age from which it does. A delay's flows tell when it can.
    pub equations: Vec<(usize, u32)>,
    /// For each sensor, how many earlier ticks its row needs.
    pub sensor_reach: Vec<u32>,
    /// For a correlated sensor, its group and its place in it.
    pub correlated: Vec<Option<(u32, u32)>>,
    /// From this age on, every tick has the same rows.
    pub settled: u32,
    pub(super) transition: OnceLock<Option<Arc<Transition>>>,
}

impl Layout {
    pub fn new(model: Arc<Model>) -> Result<Self, Failure> {
        let mut spans: Vec<TicksBack> = model
            .variables
            .iter()
            .map(|variable| TicksBack { youngest: variable.lag, oldest: variable.lag })
            .collect();
        let equations = model.equations.iter().map(|equation| (&equation.form, 0));
        for (form, delay) in equations.chain(model.sensors.iter().map(|sensor| (&sensor.form, sensor.delay)))
        {
            for term in &form.terms {
                let (span, back) = (&mut spans[term.variable as usize], term.back + delay);
                *span = TicksBack { youngest: span.youngest.min(back), oldest: span.oldest.max(back) };
            }
        }
        let held: usize = spans.iter().map(|span| (span.oldest - span.youngest) as usize).sum();
        if held > limits::CARRIED {
            return Err(Failure::CarriesTooMuch(held));
        }
        let (mut newest, mut carried, mut slots) = (Vec::new(), Vec::new(), 0);
        for &TicksBack { youngest, oldest } in &spans {
            newest.push(NewestSlot { slot: slots, ticks_back: youngest });
            carried.extend(slots..slots + oldest - youngest);
            slots += oldest - youngest + 1;
        }
        let mut correlated = vec![None; model.sensors.len()];
        for (number, group) in (0u32..).zip(&model.correlated) {
            for (place, &sensor) in (0u32..).zip(&group.members) {
                correlated[sensor] = Some((number, place));
            }
        }
        let priors = model.variables.iter().zip(&spans).filter(|(variable, _)| variable.initial.is_some());
        let settled = spans
            .iter()
            .map(|span| span.oldest)
            .chain(priors.map(|(_, span)| span.youngest + 1))
            .max()
            .unwrap_or(0);
        let variables = (0u32..)
            .zip(&spans)
            .flat_map(|(variable, span)| (span.youngest..=span.oldest).map(move |_| variable));
        let variables: Vec<u32> = variables.collect();
        let has_bound = |variable: &Variable| variable.min.or(variable.max).is_some();
        let mut layout = Self {
            bounded: (0..slots)
                .filter(|&slot| has_bound(&model.variables[variables[slot as usize] as usize]))
                .collect(),
            variables,
            is_nonlinear: false,
            lines: (0..model.equations.len())
                .filter(|&number| model.equations[number].form.line().is_some())
                .collect(),
            tested_equations: Vec::new(),
            slack: vec![0.0; model.sensors.len()].into(),
            accuracies: model.sensors.iter().map(|sensor| sensor.accuracy.unwrap_or_default()).collect(),
            has_accuracies: model.sensors.iter().any(|sensor| sensor.accuracy.is_some()),
            learnt_offsets: By::default(),
            correlated_rows: OnceLock::new(),
            newest,
            slots: slots as usize,
            carried,
            in_transit: Vec::new(),
            large_prior: LARGE_PRIOR,
            reported: Vec::new(),
            is_predicted: predicted_variables(&model),
            stages: Vec::new(),
            equations: Vec::new(),
            sensor_reach: model.sensors.iter().map(|sensor| sensor.form.reach() + sensor.delay).collect(),
            correlated,
            settled,
            transition: OnceLock::new(),
            model: model.clone(),
        };
        layout.reported =
            (0u32..).zip(&model.variables).map(|(v, variable)| layout.slot(v, variable.lag) as u32).collect();
        let in_transit = layout.slots_in_transit();
        if in_transit.iter().filter(|&&is_in_transit| is_in_transit).count() >= LONG_DELAY {
            layout.in_transit = in_transit;
        }
        layout.is_nonlinear = layout.rows().filter(|(form, _)| form.nonlinear.is_some()).count() > 0;
        let repeats = exact::repeats(&model, layout.slots, |variable, back| layout.slot(variable, back))?;
        let needed = model.equations.iter().enumerate().filter(|(number, _)| !repeats[*number]);
        let first_age = |form: &Form| if form.line().is_some() { 0 } else { form.reach() };
        layout.equations = needed.map(|(number, equation)| (number, first_age(&equation.form))).collect();
        layout.stages = layout.stage_slots();
        Ok(layout)
    }

    /// A stage value belongs to the last variable of that name before it, as an unrolled plant has one for each tick.
    fn stage_slots(&self) -> Vec<(usize, usize)> {
        let (mut latest, mut stages) = (foldhash::HashMap::default(), Vec::new());
        if self.model.variables.iter().all(|variable| variable.stage_of.is_none()) {
            return stages;
        }
        for (variable, newest) in self.model.variables.iter().zip(&self.newest) {
            let of_variable = variable.stage_of.as_ref().and_then(|name| latest.get(name));
            stages.extend(of_variable.map(|&slot| (newest.slot as usize, slot)));
            latest.insert(&variable.name, newest.slot as usize);
        }
        stages
    }

    pub(super) fn slots_in_transit(&self) -> Vec<bool> {
        let mut in_transit = vec![true; self.slots];
        for (form, delay) in self.rows() {
            for term in form.terms.iter().filter(|term| term.back == 0 || form.line().is_none()) {
                in_transit[self.slot_of(term, delay)] = false;
            }
        }
        for &slot in &self.reported {
            in_transit[slot as usize] = false;
        }
        in_transit
    }

    pub fn testing_equations(mut self, is_tested: impl Fn(usize) -> bool) -> Self {
        self.tested_equations =
            self.equations.iter().map(|equation| equation.0).filter(|&number| is_tested(number)).collect();
        let (model, channels) = (&self.model, self.channels());
        self.slack.truncate(model.sensors.len());
        self.slack.extend(self.tested_equations.iter().map(|&number| model.equations[number].sigma()));
        self.accuracies.resize(channels, Sigma::default());
        if self.all_rows().any(|row| self.learnt(row).is_some()) {
            self.learnt_offsets =
                self.all_rows().map(|row| self.learnt(row).map(LearntOffset::new)).collect();
        }
        self
    }

    /// The groups of channels whose errors are correlated: sensors that the plant file pairs, and the rows that share
    /// the noises of a matrix block's `q`.
    pub(super) fn correlated_rows(&self) -> &[CorrelatedGroup] {
        self.correlated_rows.get_or_init(|| {
            let noises_of = |row: RowId| {
                let noises = self.equation(row).into_iter().flat_map(|equation| &equation.noise);
                noises.copied().filter(|&(_, weight)| weight != 0.0)
            };
            let mut users = vec![0; self.model.noises];
            for (noise, _) in self.all_rows().flat_map(noises_of) {
                users[noise as usize] += 1;
            }
            let shares_a_noise = |&row: &RowId| noises_of(row).any(|(noise, _)| users[noise as usize] > 1);
            let rows: Vec<RowId> = self.all_rows().filter(shares_a_noise).collect();
            let mut shares = DMatrix::zeros(rows.len(), self.model.noises);
            for (place, &row) in rows.iter().enumerate() {
                for (noise, weight) in noises_of(row) {
                    shares[(place, noise as usize)] = weight / self.slack[row];
                }
            }
            let of_equations = (!rows.is_empty()).then(|| CorrelatedGroup {
                members: rows.iter().map(|row| row.0).collect(),
                factor: cholesky(&shares * shares.transpose()).lower,
            });
            self.model.correlated.iter().cloned().chain(of_equations).collect()
        })
    }

    /// A channel's equation, unless it is a sensor.
    pub fn equation(&self, row: RowId) -> Option<&Equation> {
        let tested = row.0.checked_sub(self.model.sensors.len())?;
        Some(&self.model.equations[self.tested_equations[tested]])
    }

    /// A channel's form, and the ticks by which that is delayed.
    pub fn form(&self, row: RowId) -> (&Form, u32) {
        match self.equation(row) {
            Some(equation) => (&equation.form, 0),
            None => (&self.model.sensors[row.0].form, self.model.sensors[row.0].delay),
        }
    }

    /// Whether a tick's gain follows from its sigmas alone.
    pub fn is_static(&self) -> bool {
        !self.is_nonlinear && self.settled == 0
    }

    pub fn channels(&self) -> usize {
        self.model.sensors.len() + self.tested_equations.len()
    }

    pub fn row_of(&self, channel: usize) -> Row {
        let tested = channel.checked_sub(self.model.sensors.len());
        tested.map_or(Row::Sensor(channel), |tested| Row::Equation(self.tested_equations[tested]))
    }

    /// Keeps every tick to the sparse fit, which can tell any covariance.
    pub fn sparse_only(self) -> Self {
        Self { transition: OnceLock::from(None), ..self }
    }

    pub fn variable_at(&self, slot: usize) -> &Variable {
        &self.model.variables[self.variables[slot] as usize]
    }

    #[inline]
    pub fn slot(&self, variable: u32, back: u32) -> usize {
        let NewestSlot { slot: first, ticks_back: youngest } = self.newest[variable as usize];
        (first + back - youngest) as usize
    }

    /// Whether a variable is reported as it is now, and also handed on to the next tick.
    pub fn remembers(&self, variable: u32) -> bool {
        self.model.variables[variable as usize].lag == 0 && self.is_carried(variable as usize)
    }

    /// Whether a variable has more than one slot.
    pub fn is_carried(&self, variable: usize) -> bool {
        self.carried.binary_search(&self.newest[variable].slot).is_ok()
    }

    /// How many ticks back a variable's newest slot lies.
    pub fn youngest(&self, variable: usize) -> u32 {
        self.newest[variable].ticks_back
    }
}

fn predicted_variables(model: &Model) -> Vec<bool> {
    let mut is_predicted: Vec<bool> =
        model.variables.iter().map(|variable| variable.stage_of.is_some()).collect();
    let always = model.equations.iter().filter(|equation| equation.when.is_none());
    for equation in always.filter(|equation| matches!(equation.origin, Origin::Drift | Origin::Rate)) {
        for variable in equation.form.terms.iter().map(|term| term.variable as usize) {
            is_predicted[variable] |= model.variables[variable].name == equation.name;
        }
    }
    is_predicted
}

#[derive(Clone, Copy)]
struct NewestSlot {
    slot: u32,
    ticks_back: u32,
}

/// The ticks at which a variable is needed.
struct TicksBack {
    youngest: u32,
    oldest: u32,
}
