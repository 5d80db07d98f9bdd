//! One connected part of a plant, and its tick: from screened readings to the final fit and its true sigmas.
//!
//! A part's tick touches nothing that the parts share, so they can run side by side.

mod hindsight;
mod observe;
mod window;

pub use hindsight::{Correction, Revision};
pub use window::WindowFit;

use super::Status;
use super::screen::Screened;
use crate::diagnose::{
    Alarms, Blame, Diagnosed, Diagnosis, Event, Observation, Rows, Stop, TickFit, Work, p_value,
};
use crate::estimate::{
    ErrorBudget, Estimate, Failure, Filter, Gain, LastingErrors, Layout, NoiseModel, Propagation, SecondLook,
    Smoother, Tick, Window,
};
use crate::model::{By, Nanos, Row, RowId, SensorId, VariableId};
use std::collections::VecDeque;
use std::sync::Arc;

pub struct Part {
    pub rows: Rows,
    /// Its equations and sensors in the whole plant's numbers.
    equations: Vec<usize>,
    pub sensors: By<RowId, SensorId>,
    direct: Vec<(u32, u32)>,
    pub filter: Filter,
    /// With `eliminate` off: the noise as the plant file states it, and the filter that is published once the diagnosis
    /// has parted ways with it.
    stated_noise: Option<NoiseModel>,
    pub uncorrected: Option<Filter>,
    /// What lasting errors add to the covariance of the filter that is published.
    pub propagation: Propagation,
    pub second_look: Option<SecondLook>,
    pub window: Option<Window>,
    pub smoother: Option<Smoother>,
    pub diagnosis: Diagnosis,
    /// The rows that single ticks have left out lately, with those ticks' times.
    pub left_out: VecDeque<(Nanos, RowId)>,
}

/// What a part made of one tick.
pub struct PartTick {
    pub solution: Result<Solution, Failure>,
    pub findings: Findings,
    /// It is None if the part has no window, or the tick is not reported or has failed.
    pub window: Option<Result<WindowFit, Failure>>,
}

/// What the tests of a tick have found. Some of that is known even where the fit then fails.
#[derive(Default)]
pub struct Findings {
    /// The papers' tests, which are those of the plain fit.
    pub plain: Option<PlainTests>,
    pub blames: Vec<Blame>,
    pub stop: Option<Stop>,
    pub revisions: Vec<Revision>,
    pub events: Vec<Event>,
    pub work: Work,
}

pub struct PlainTests {
    pub gain: Arc<Gain>,
    pub chi2: f64,
    /// These two are by channel.
    pub scores: Vec<f64>,
    pub corrections: Vec<f64>,
}

/// The fit that is published. Its variables and rows go by the part's own numbers.
pub struct Solution {
    pub gain: Arc<Gain>,
    pub values: Vec<f64>,
    /// They allow for the errors that last, and reach the solutions of an alarm's other causes.
    pub sigmas: Vec<f64>,
    pub statuses: Vec<Status>,
    pub lasting: LastingErrors,
    /// What was fitted. An equation that must hold reads zero, with a sigma of zero.
    pub readings: By<RowId, f64>,
    pub row_sigmas: By<RowId, f64>,
    pub has_held_readings: bool,
    is_at_bound: bool,
}

impl PlainTests {
    fn of(TickFit { gain, estimate, .. }: &TickFit) -> Self {
        let (scores, corrections) = (estimate.scores.clone(), estimate.corrections.clone());
        Self { gain: gain.clone(), chi2: estimate.chi2, scores, corrections }
    }

    /// A row's correction in its own sigmas. It is NaN if nothing checks the row.
    pub fn normalized(&self, row: RowId) -> f64 {
        let sigma = self.gain.score_sigmas[row.0];
        if sigma > 0.0 { self.scores[row.0] / sigma } else { f64::NAN }
    }
}

impl Part {
    /// The parts of a plant, which are mostly just one.
    pub fn all(plant: &Arc<Layout>) -> Vec<Self> {
        let model = &plant.model;
        let part = |part: crate::model::Part| {
            let layout = Arc::new(Layout::new(Arc::new(part.model)).ok()?.testing_equations(|_| true));
            Some(Self::new(layout, part.variables, part.sensors, part.equations))
        };
        match model.parts().into_iter().map(part).collect::<Option<Vec<_>>>() {
            Some(parts) if !parts.is_empty() => parts,
            _ => {
                let [variables, sensors, equations] =
                    [model.variables.len(), model.sensors.len(), model.equations.len()]
                        .map(|count| (0..count).collect());
                vec![Self::new(plant.clone(), variables, sensors, equations)]
            }
        }
    }

    fn new(layout: Arc<Layout>, variables: Vec<usize>, sensors: Vec<usize>, equations: Vec<usize>) -> Self {
        let tested_equations = layout.tested_equations.iter().map(|&number| Row::Equation(equations[number]));
        let rows = Rows::new(
            layout.clone(),
            sensors.iter().copied().map(Row::Sensor).chain(tested_equations).collect(),
            variables.into_iter().map(VariableId).collect(),
        );
        Self {
            direct: Status::direct_sensors(&layout.model),
            filter: Filter::new(layout.clone()),
            stated_noise: (!layout.model.diagnosis.eliminate).then(|| NoiseModel::stated(&layout)),
            uncorrected: None,
            propagation: Propagation::default(),
            second_look: SecondLook::new(&layout),
            window: layout.model.window.map(|length| Window::new(layout.clone(), length)),
            smoother: None,
            diagnosis: Diagnosis::new(&rows, &Alarms::default()),
            left_out: VecDeque::new(),
            rows,
            sensors: sensors.into_iter().map(SensorId).collect(),
            equations,
        }
    }

    /// The estimators forget the past. The diagnosis keeps what it has found and learnt.
    pub fn restart(&mut self) {
        self.filter.restart();
        (self.uncorrected, self.propagation, self.second_look) = (None, Propagation::default(), None);
        if let Some(window) = &mut self.window {
            window.restart();
        }
        if let Some(smoother) = &mut self.smoother {
            smoother.restart();
        }
        self.diagnosis.interrupt();
    }

    pub fn eliminates(&self) -> bool {
        self.rows.layout.model.diagnosis.eliminate
    }

    /// The window is solved only for a tick that `is_reported`.
    pub fn tick(&mut self, screened: &Screened, alarms: &Alarms, is_reported: bool) -> PartTick {
        let (observation, mut findings) = (self.observe(screened), Findings::default());
        let solution = self.solve(&observation, screened, alarms, &mut findings);
        if solution.is_err() {
            findings.plain = None;
            self.pass_over(&observation);
        }
        self.push_to_window(&observation, solution.as_ref().ok(), &findings.blames);
        self.push_to_smoother(&observation, solution.as_ref().ok(), &findings.blames);
        let window =
            solution.as_ref().ok().filter(|_| is_reported).and_then(|solution| self.solve_window(solution));
        self.look_again(&observation, solution.as_ref().ok().zip(findings.plain.as_ref()), alarms);
        PartTick { solution: solution.map_err(|failure| self.in_plant(failure)), findings, window }
    }

    /// Fits and diagnoses a tick, and moves the filters on.
    fn solve(
        &mut self,
        as_read: &Observation,
        screened: &Screened,
        alarms: &Alarms,
        findings: &mut Findings,
    ) -> Result<Solution, Failure> {
        let plain = TickFit::new(&mut self.filter, None, &as_read.readings, &as_read.sigmas)?;
        let tests = PlainTests::of(&plain);
        let observation = self.without_known_errors(as_read, screened, &plain.gain);
        let Diagnosed {
            fit,
            readings,
            sigmas,
            is_changed,
            blames,
            stop,
            lasting,
            memory_errors,
            reassessments,
            events,
            work,
        } = self.diagnosis.tick(&self.rows, &mut self.filter, &observation, plain, alarms)?;
        let revisions = self.revisions(&tests.gain, as_read.time, &blames, reassessments);
        *findings = Findings { plain: Some(tests), blames, stop, revisions, events, work };

        if is_changed && !self.eliminates() {
            self.uncorrected.get_or_insert_with(|| self.filter.fork());
        }
        let (mut published, mut corrected) = (fit, None);
        if let Some(filter) = &mut self.uncorrected {
            let mut estimate = Estimate::default();
            let gain = filter.fit(&as_read.readings, &as_read.sigmas, &mut estimate)?;
            filter.advance(&gain, &estimate);
            corrected = Some(std::mem::replace(&mut published, TickFit { gain, estimate, failure: None }));
            findings.plain = Some(PlainTests::of(&published));
        }
        let is_at_bound = keep_in_bounds(&mut published)?;
        let corrected = corrected.as_ref().unwrap_or(&published);
        if corrected.failure.is_none() {
            self.filter.advance(&corrected.gain, &corrected.estimate);
            self.filter.widen(&memory_errors);
        }

        let (readings, row_sigmas, lasting) = match &self.stated_noise {
            None => (readings, sigmas, lasting),
            Some(noise) => {
                let stated = ErrorBudget { layout: &self.rows.layout, noise, accepted: &By::default() };
                let lasting =
                    stated.weigh(&as_read.readings, &as_read.sigmas, &By::default(), &By::default()).lasting;
                (as_read.readings.clone(), as_read.sigmas.clone(), lasting)
            }
        };
        let TickFit { gain, estimate, .. } = published;
        let mut sigmas = self.propagation.true_sigmas(&self.rows.layout, &gain, &lasting);
        // The faults that could not be traced are still in the values, so the sigmas grow by the Birge ratio.
        if self.eliminates() && stop == Some(Stop::TooMany) {
            let birge_ratio = (estimate.chi2 / gain.dof.max(1) as f64).sqrt().max(1.0);
            sigmas.iter_mut().for_each(|sigma| *sigma *= birge_ratio);
        }
        Ok(Solution {
            statuses: Status::of_fit(&self.direct, &gain),
            values: estimate.values,
            has_held_readings: !as_read.held.is_empty(),
            gain,
            sigmas,
            lasting,
            readings,
            row_sigmas,
            is_at_bound,
        })
    }

    /// Where a second look moves the filter, all that rested on its old course starts afresh.
    fn look_again(
        &mut self,
        as_read: &Observation,
        fitted: Option<(&Solution, &PlainTests)>,
        alarms: &Alarms,
    ) {
        let look = self.second_look.take().filter(|look| !look.is_over(&self.rows.layout));
        let Some((mut look, (solution, plain))) = look.zip(fitted) else { return };
        let tick = Tick {
            readings: solution.readings.to_vec(),
            sigmas: as_read.sigmas.to_vec(),
            values: solution.values.clone(),
        };
        if let Some(refitted) = look.observe(&mut self.filter, tick, (plain.chi2, plain.gain.dof), p_value) {
            (self.uncorrected, self.propagation) = (None, Propagation::default());
            self.diagnosis = Diagnosis::new(&self.rows, alarms);
            self.window.iter_mut().for_each(Window::restart);
            for tick in &refitted {
                self.propagation.true_sigmas(&self.rows.layout, &tick.gain, &solution.lasting);
            }
            if let Some(smoother) = &mut self.smoother {
                smoother.start_again(refitted.into_iter().map(|tick| tick.point).collect());
            }
        }
        self.second_look = Some(look);
    }

    /// After a tick that has failed, the filter goes on as if it had had no readings, or else from nothing.
    fn pass_over(&mut self, observation: &Observation) {
        if self.rows.layout.carried.is_empty() {
            return;
        }
        self.filter = self.uncorrected.take().unwrap_or_else(|| self.filter.fork());
        let (sigmas, mut estimate) = (self.with_no_readings(observation), Estimate::default());
        match self.filter.fit(&observation.readings, &sigmas, &mut estimate) {
            Ok(gain) if estimate.carried.iter().all(|value| value.is_finite()) => {
                let lasting = self.diagnosis.weigh(&self.rows, observation, &sigmas).lasting;
                self.propagation.true_sigmas(&self.rows.layout, &gain, &lasting);
                self.filter.advance(&gain, &estimate);
                self.diagnosis.interrupt();
            }
            _ => self.restart(),
        }
    }

    fn in_plant(&self, failure: Failure) -> Failure {
        let row = |row| match row {
            Row::Sensor(number) => Row::Sensor(self.sensors[RowId(number)].0),
            Row::Equation(number) => Row::Equation(self.equations[number]),
        };
        failure.renumbered(row, |variable| self.rows.variables[variable].0)
    }
}

/// Makes a fit's values fit to be published, and returns whether a bound is active.
fn keep_in_bounds(TickFit { gain, estimate, failure }: &mut TickFit) -> Result<bool, Failure> {
    if let Some(failure) = failure {
        return Err(*failure);
    }
    let is_at_bound = gain.keep_in_bounds(estimate)?;
    let overflows = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
    if estimate.values.iter().zip(&gain.sigmas).any(overflows)
        || estimate.carried.iter().any(|value| !value.is_finite())
    {
        return Err(Failure::OutOfRange);
    }
    Ok(is_at_bound)
}
