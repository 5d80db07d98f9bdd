//! One connected part of a plant, and its tick.

mod hindsight;
mod known_errors;
mod publish;
mod window;

use super::ledger::{Fitted, Misreading};
use super::{Report, Status};
use crate::diagnose::{Alarms, Diagnosis, Evidence, Outcome, Rows, TickFit};
use crate::estimate::{Consider, Estimate, Failure, Filter, Foresight, Gain, Layout, Window};
use crate::model::{By, Nanos, Row, RowId, SensorId, VariableId};
use publish::report_tests;
use std::collections::VecDeque;
use std::sync::Arc;

pub struct Part {
    number: usize,
    pub rows: Rows,
    /// Its variables, equations and sensors in the whole plant's numbers.
    pub variables: Vec<VariableId>,
    equations: Vec<usize>,
    sensors: By<RowId, SensorId>,
    direct: Vec<(u32, u32)>,
    pub filter: Filter,
    /// With `eliminate` off, the filter that is published, once the diagnosis has parted ways with it.
    pub uncorrected: Option<Filter>,
    /// What errors that last add to the covariance of the filter that is published.
    pub consider: Consider,
    pub window: Option<Window>,
    pub diagnosis: Diagnosis,
    /// Whether the ledger follows its errors.
    pub is_booked: bool,
    /// The rows that single ticks have left out lately, with those ticks' times.
    pub left_out: VecDeque<(Nanos, RowId)>,
    /// Those of the faults that this tick has told.
    pub misreadings: Vec<Misreading>,
    work: Workspace,
}

/// The whole plant's tick, by sensor.
pub struct PlantTick<'a> {
    /// Infinite where a reading is missing or known to be bad.
    pub sigmas: &'a By<SensorId, f64>,
    pub is_held: &'a [bool],
    /// Ascending. Their readings are tested, and then left out.
    pub stuck: &'a [SensorId],
    /// Ascending. The equations that the line-up leaves out.
    pub equations_out: &'a [usize],
}

/// A reading and a sigma for each row. An equation reads zero, exactly.
#[derive(Default)]
struct Workspace {
    readings: By<RowId, f64>,
    sigmas: By<RowId, f64>,
    held: Vec<RowId>,
    estimate: Estimate,
    uncorrected_estimate: Estimate,
    outcome: Outcome,
    published_sigmas: Vec<f64>,
    /// Whether errors that last have widened any of those notably. If not, they matter even less to the window, whose
    /// memory is shorter.
    has_lasting_excess: bool,
    statuses: Vec<Status>,
    /// The gain of what was published.
    published: Option<Arc<Gain>>,
    plain: Option<Result<TickFit, Failure>>,
    /// None if the tick itself failed.
    window: Option<Result<(), Failure>>,
}

impl Part {
    /// The parts of a plant, which are mostly just one.
    pub fn all(plant: &Arc<Layout>) -> Vec<Self> {
        let model = &plant.model;
        let part = |(number, part): (usize, crate::model::Part)| {
            let layout = Arc::new(Layout::new(Arc::new(part.model)).ok()?.testing_equations(|_| true));
            Some(Self::new(number, layout, part.variables, part.sensors, part.equations))
        };
        match model.parts().into_iter().enumerate().map(part).collect::<Option<Vec<_>>>() {
            Some(parts) if !parts.is_empty() => parts,
            _ => {
                let [variables, sensors, equations] =
                    [model.variables.len(), model.sensors.len(), model.equations.len()]
                        .map(|count| (0..count).collect());
                vec![Self::new(0, plant.clone(), variables, sensors, equations)]
            }
        }
    }

    fn new(
        number: usize,
        layout: Arc<Layout>,
        variables: Vec<usize>,
        sensors: Vec<usize>,
        equations: Vec<usize>,
    ) -> Self {
        let tested_equations = layout.tested_equations.iter().map(|&number| Row::Equation(equations[number]));
        let rows = Rows::new(
            layout.clone(),
            sensors.iter().copied().map(Row::Sensor).chain(tested_equations).collect(),
        );
        let variables: Vec<VariableId> = variables.into_iter().map(VariableId).collect();
        Self {
            direct: Status::direct_sensors(&layout.model),
            filter: Filter::new(layout.clone()),
            uncorrected: None,
            consider: Consider::default(),
            window: layout.model.window.map(|length| Window::new(layout.clone(), length)),
            diagnosis: Diagnosis::new(&rows, &Alarms::default()),
            number,
            is_booked: false,
            left_out: VecDeque::new(),
            misreadings: Vec::new(),
            work: Workspace::default(),
            rows,
            variables,
            sensors: sensors.into_iter().map(SensorId).collect(),
            equations,
        }
    }

    /// The estimators forget the past. The diagnosis keeps what it has found and learnt.
    pub fn restart(&mut self) {
        self.filter.restart();
        (self.uncorrected, self.consider) = (None, Consider::default());
        if let Some(window) = &mut self.window {
            window.restart();
        }
        self.diagnosis.interrupt();
    }

    #[cfg(test)]
    pub fn work_done(&self) -> crate::diagnose::Work {
        self.work.outcome.work
    }

    fn eliminates(&self) -> bool {
        self.rows.layout.model.diagnosis.eliminate
    }

    /// A tick is `fit`, `judge`, `solve_window` and `show_window`. The first and the third touch nothing that
    /// the parts share.
    pub fn fit(&mut self, tick: &PlantTick, readings: &By<SensorId, f64>) {
        self.gather(tick, readings);
        let Workspace { readings, sigmas, estimate, plain, .. } = &mut self.work;
        *plain = Some(TickFit::new(&mut self.filter, None, readings, sigmas, estimate));
    }

    /// Fills in this part's share of the report.
    pub fn judge(&mut self, tick: &PlantTick, alarms: &mut Alarms, report: &mut Report) {
        let Some(plain) = self.work.plain.take() else { return };
        let outcome = plain.and_then(|plain| self.reconcile(plain, tick, alarms, report));
        if let Err(failure) = outcome {
            report.failure.get_or_insert(self.in_plant(failure));
            self.pass_over(report);
        }
        self.work.window = outcome.is_ok().then_some(Ok(()));
        self.push_to_window(tick, outcome, report);
    }

    /// For later ticks with these sigmas for the plant's sensors, if the line-up stays.
    pub fn foresee(&self, ticks: &[By<SensorId, f64>]) -> Vec<Foresight> {
        let equations = self
            .work
            .sigmas
            .iter()
            .skip(self.sensors.len())
            .map(|&sigma| if sigma == f64::INFINITY { sigma } else { 0.0 });
        let of_this_part = |all: &By<SensorId, f64>| {
            self.sensors.iter().map(|&sensor| all[sensor]).chain(equations.clone()).collect()
        };
        self.filter.foresee(ticks.iter().map(of_this_part).collect())
    }

    /// After a tick, what was published of it, unless it failed.
    pub fn fitted(&mut self) -> Option<Fitted<'_>> {
        let (gain, is_corrected) = (self.work.published.take()?, self.eliminates());
        let Workspace { readings, sigmas, held, outcome, .. } = &self.work;
        let (readings, sigmas) =
            if is_corrected { (&outcome.readings, &outcome.sigmas) } else { (readings, sigmas) };
        Some(Fitted {
            gain,
            lasting: &outcome.lasting,
            readings,
            sigmas,
            has_held_readings: !held.is_empty(),
        })
    }

    /// Returns whether a bound is active.
    fn reconcile(
        &mut self,
        plain: TickFit,
        tick: &PlantTick,
        alarms: &mut Alarms,
        report: &mut Report,
    ) -> Result<bool, Failure> {
        if self.uncorrected.is_none() {
            report_tests(&self.sensors, &plain.gain, &self.work.estimate, report);
        }
        self.set_aside_known_errors(tick, &plain.gain);
        let Workspace { readings, sigmas, held, estimate, outcome, .. } = &mut self.work;
        let needs_lasting_errors = !self.rows.layout.carried.is_empty() || self.is_booked;
        let evidence = Evidence { time: report.time, readings, sigmas, held, plain, needs_lasting_errors };
        let corrected =
            self.diagnosis.tick(&self.rows, &evidence, &mut self.filter, estimate, alarms, outcome)?;
        let plain = evidence.plain;
        self.advise(&plain.gain, alarms);
        self.report_states(report);
        if self.is_booked && self.eliminates() {
            self.look_back(&plain.gain, report.time);
        }

        let is_tested = self.uncorrected.is_none();
        if !self.eliminates() && (self.work.outcome.is_changed || !self.work.outcome.memory_errors.is_empty())
        {
            self.uncorrected.get_or_insert_with(|| self.filter.fork());
        }
        let fit = match self.fit_uncorrected(tick, report) {
            Some(gain) => TickFit { gain: gain?, failure: None },
            None => corrected.clone(),
        };
        if !is_tested {
            report_tests(&self.sensors, &fit.gain, &self.work.uncorrected_estimate, report);
        }
        let is_at_bound = self.publish(&fit, report)?;
        self.work.published = Some(fit.gain);
        if corrected.failure.is_none() {
            self.filter.advance(&corrected.gain, &self.work.estimate);
            self.filter.widen(&self.work.outcome.memory_errors);
        }
        Ok(is_at_bound)
    }

    fn gather(&mut self, tick: &PlantTick, all_readings: &By<SensorId, f64>) {
        let Workspace { readings, sigmas, held, .. } = &mut self.work;
        for (of_this_part, all) in [(readings, all_readings), (&mut *sigmas, tick.sigmas)] {
            of_this_part.clear();
            of_this_part.extend(self.sensors.iter().map(|&sensor| all[sensor]));
            of_this_part.resize(self.rows.count(), 0.0);
        }
        for row in
            tick.equations_out.iter().filter_map(|&number| self.rows.in_plant.find(&Row::Equation(number)))
        {
            sigmas[row] = f64::INFINITY;
        }
        held.clear();
        if !tick.is_held.is_empty() {
            held.extend(self.sensors.ids().filter(|&row| {
                tick.is_held[self.sensors[row].0]
                    && self.rows.sensor(row).is_some_and(|sensor| !sensor.is_signal)
            }));
        }
    }

    fn in_plant(&self, failure: Failure) -> Failure {
        let row = |row| match row {
            Row::Sensor(number) => Row::Sensor(self.sensors[RowId(number)].0),
            Row::Equation(number) => Row::Equation(self.equations[number]),
        };
        failure.renumbered(row, |variable| self.variables[variable].0)
    }
}
