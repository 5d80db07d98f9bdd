//! One connected part of a plant, and its tick.

mod known_errors;
mod publish;
mod window;

use super::total_errors::Fitted;
use super::totals::PartTotals;
use super::{Period, Report, Status};
use crate::diagnose::{Alarms, Diagnosis, Finding, Rows};
use crate::estimate::{Estimate, Failure, Filter, Foresight, Gain, Layout, Window};
use crate::model::{By, Model, Row, RowId, SensorId, VariableId};
use std::sync::Arc;

pub struct Part {
    pub rows: Rows,
    /// Its variables, equations and sensors in the whole plant's numbers.
    variables: Vec<VariableId>,
    equations: Vec<usize>,
    sensors: By<RowId, SensorId>,
    direct: Vec<(u32, u32)>,
    /// `(row, offset, its sigma)`, in the row's sigmas.
    offsets: Vec<(RowId, f64, f64)>,
    pub filter: Filter,
    /// With `eliminate` off, the filter that is published, once the diagnosis has parted ways with it.
    pub uncorrected: Option<Filter>,
    pub window: Option<Window>,
    pub diagnosis: Diagnosis,
    pub totals: PartTotals,
    work: Work,
}

/// The whole plant's tick, by sensor.
pub struct Tick<'a> {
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
struct Work {
    readings: By<RowId, f64>,
    sigmas: By<RowId, f64>,
    held: Vec<RowId>,
    estimate: Estimate,
    other: Estimate,
    published_sigmas: Vec<f64>,
    statuses: Vec<Status>,
    findings: Vec<Finding>,
    /// The gain of what was published, and the size of the prior that it took.
    published: Option<(Arc<Gain>, usize)>,
    plain: Option<Result<Fit, Failure>>,
    /// None if the tick itself failed.
    window: Option<Result<(), Failure>>,
}

/// A fit's gain. One wild reading can make a nonlinear tick unsolvable; the last tick's tangent then
/// stands in, so that the reading can be found, and the failure comes along.
type Fit = (Arc<Gain>, Option<Failure>);

impl Part {
    /// The parts of a plant, which are mostly just one.
    pub fn all(plant: &Arc<Layout>) -> Vec<Self> {
        let model = &plant.model;
        let part = |part: crate::model::Part| {
            let layout = Arc::new(Layout::new(Arc::new(part.model)).ok()?.probing(|_| true));
            Some(Self::new(model, layout, part.variables, part.sensors, part.equations))
        };
        match model.parts().into_iter().map(part).collect::<Option<Vec<_>>>() {
            Some(parts) if !parts.is_empty() => parts,
            _ => {
                let [variables, sensors, equations] =
                    [model.variables.len(), model.sensors.len(), model.equations.len()]
                        .map(|count| (0..count).collect());
                vec![Self::new(model, plant.clone(), variables, sensors, equations)]
            }
        }
    }

    fn new(
        plant: &Model,
        layout: Arc<Layout>,
        variables: Vec<usize>,
        sensors: Vec<usize>,
        equations: Vec<usize>,
    ) -> Self {
        let probes = layout.probes.iter().map(|&number| Row::Equation(equations[number]));
        let rows =
            Rows::new(layout.clone(), sensors.iter().copied().map(Row::Sensor).chain(probes).collect());
        let variables: Vec<VariableId> = variables.into_iter().map(VariableId).collect();
        let offset = |row: RowId| rows.noise(row).map(|noise| (row, noise.offset, noise.offset_sigma));
        Self {
            offsets: rows.all().filter_map(offset).filter(|own| own.1 != 0.0).collect(),
            direct: Status::direct_sensors(&layout.model),
            filter: Filter::new(layout.clone()),
            uncorrected: None,
            window: layout.model.window.map(|length| Window::new(layout.clone(), length)),
            diagnosis: Diagnosis::new(&rows, &Alarms::default()),
            totals: PartTotals::new(plant, &variables),
            work: Work::default(),
            rows,
            variables,
            sensors: sensors.into_iter().map(SensorId).collect(),
            equations,
        }
    }

    /// Forgets the past, but for the standing alarms.
    pub fn restart(&mut self, alarms: &Alarms) {
        self.filter.restart();
        self.uncorrected = None;
        if let Some(window) = &mut self.window {
            window.restart();
        }
        self.diagnosis = Diagnosis::new(&self.rows, alarms);
    }

    /// A tick is `fit`, `judge`, `solve_window` and `show_window`. The first and the third touch nothing that
    /// the parts share.
    pub fn fit(&mut self, tick: &Tick, readings: &By<SensorId, f64>) {
        self.gather(tick, readings);
        self.work.plain = Some(self.fit_readings());
    }

    /// Fills in this part's share of the report.
    pub fn judge(&mut self, tick: &Tick, alarms: &mut Alarms, report: &mut Report) {
        let Some(plain) = self.work.plain.take() else { return };
        let outcome = plain.and_then(|plain| self.reconcile(plain, tick, alarms, report));
        if let Err(failure) = outcome {
            report.failure.get_or_insert(self.in_plant(failure));
            self.pass_over(alarms, report);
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
            .map(|&own| if own == f64::INFINITY { own } else { 0.0 });
        let own = |all: &By<SensorId, f64>| {
            self.sensors.iter().map(|&sensor| all[sensor]).chain(equations.clone()).collect()
        };
        self.filter.foresee(ticks.iter().map(own).collect())
    }

    /// After a tick, adds its errors to the open period's.
    pub fn add_errors(&mut self, plant: &Model, report: &Report, period: &mut Period) {
        let Work { published, readings, sigmas, .. } = &mut self.work;
        let Some((gain, memory)) = published.take() else { return };
        let mut fitted = Fitted {
            rows: &self.rows,
            diagnosis: &mut self.diagnosis,
            gain: &gain,
            readings,
            sigmas,
            memory,
        };
        self.totals.add((plant, report), &mut fitted, period);
    }

    /// Returns whether a bound is active.
    fn reconcile(
        &mut self,
        mut fit: Fit,
        tick: &Tick,
        alarms: &mut Alarms,
        report: &mut Report,
    ) -> Result<bool, Failure> {
        // The plain fit gives the papers' tests.

        self.report_tests(&fit.0, report);
        let is_changed = self.set_aside_known_errors(tick, &fit.0, alarms);

        // The rivals explain what they can of it. What is left is fitted, and screened for more to explain.
        let Work { readings, sigmas, held, .. } = &self.work;
        self.diagnosis.begin(&self.rows, &self.filter, (readings, sigmas, held), alarms);
        if is_changed {
            fit = self.fit_cleaned(false, None)?;
        }
        // On a tangent of its own choosing a wrong rival confirms itself, so the plain one stays while it fits.
        let is_bent =
            self.rows.layout.is_curved && self.diagnosis.is_odd(&self.rows, &fit.0, &self.work.estimate);
        if is_bent && self.diagnosis.is_active() {
            fit = self.fit_cleaned(true, None)?;
        }
        let tangent = fit.0.clone();
        fit = self.follow(fit)?;
        while let Some(call) = self.screen(&fit.0) {
            self.diagnosis.review(&self.rows, if is_bent { &fit.0 } else { &tangent }, call);
            fit = self.fit_cleaned(true, None)?;
            if is_bent {
                fit = self.follow(fit)?;
            }
        }

        // All that is published is read off the rivals, and the filter goes on from the corrected fit.
        let (gain, failure) = fit;
        let stop = self.diagnosis.judge(&self.rows, &gain, report.time, alarms, &mut self.work.findings);
        report.stop = report.stop.or(stop);
        self.advise(&gain, alarms);
        self.report_states(report);
        let published = self.publish((&gain, failure), tick, is_changed, report);
        self.work.published = published.is_ok().then(|| (gain.clone(), self.filter.state().prior().len()));
        if failure.is_none() {
            self.filter.advance(&gain, &self.work.estimate);
        }
        self.diagnosis.end(&self.rows, &gain, &mut self.filter);
        published
    }

    fn gather(&mut self, tick: &Tick, all_readings: &By<SensorId, f64>) {
        let Work { readings, sigmas, held, findings, .. } = &mut self.work;
        for (own, all) in [(readings, all_readings), (&mut *sigmas, tick.sigmas)] {
            own.clear();
            own.extend(self.sensors.iter().map(|&sensor| all[sensor]));
            own.resize(self.rows.count(), 0.0);
        }
        for row in
            tick.equations_out.iter().filter_map(|&number| self.rows.in_plant.find(&Row::Equation(number)))
        {
            sigmas[row] = f64::INFINITY;
        }
        held.clear();
        if !tick.is_held.is_empty() {
            held.extend(self.sensors.ids().filter(|&row| {
                tick.is_held[self.sensors[row].0] && self.rows.sensor(row).is_some_and(|own| !own.is_signal)
            }));
        }
        findings.clear();
    }

    fn fit_readings(&mut self) -> Result<Fit, Failure> {
        let Work { readings, sigmas, estimate, .. } = &mut self.work;
        let fit = match self.filter.fit(readings, sigmas, estimate) {
            Ok(gain) => return Ok((gain, None)),
            Err(failure) => (self.filter.stand_in(sigmas).ok_or(failure)?, Some(failure)),
        };
        self.filter.estimate(&fit.0, readings, estimate);
        Ok(fit)
    }

    /// The fit without the known errors, and perhaps without those that the rivals find in readings and memory.
    fn fit_cleaned(&mut self, by_rivals: bool, latest: Option<&Gain>) -> Result<Fit, Failure> {
        let (past, Work { sigmas, estimate, .. }) = (self.diagnosis.history.latest(), &mut self.work);
        let (readings, memory) = past.cleaned(&self.rows, |_| by_rivals);
        let fit = match self.filter.fit_from(memory.clone(), latest, (&readings, sigmas), estimate) {
            Ok(gain) => return Ok((gain, None)),
            Err(failure) => (self.filter.stand_in(sigmas).ok_or(failure)?, Some(failure)),
        };
        fit.0.apply(&memory, &readings, estimate);
        Ok(fit)
    }

    fn follow(&mut self, fit: Fit) -> Result<Fit, Failure> {
        if self.rows.layout.is_curved {
            self.diagnosis.history.latest().tangent = Some(Box::new(self.filter.newton.linearisation()));
        }
        self.diagnosis.follow(&self.rows, &fit.0);
        let latest = fit.1.is_none().then_some(&*fit.0);
        if self.diagnosis.is_active() { self.fit_cleaned(true, latest) } else { Ok(fit) }
    }

    /// A held reading repeats its error, so the screen looks at a fit without it.
    fn screen(&mut self, gain: &Gain) -> Option<crate::diagnose::Call> {
        let Work { sigmas, held, estimate, other, .. } = &mut self.work;
        if held.iter().all(|&row| gain.score_sigmas[row.0] == 0.0) {
            return self.diagnosis.call(&self.rows, gain, &estimate.scores);
        }
        let mut sigmas = sigmas.clone();
        for &row in &*held {
            sigmas[row] = f64::INFINITY;
        }
        let Some(fresh) = self.filter.gain_at_latest(&sigmas) else {
            return self.diagnosis.call(&self.rows, gain, &estimate.scores);
        };
        let (readings, memory) = self.diagnosis.history.latest().cleaned(&self.rows, |_| true);
        fresh.apply(&memory, &readings, other);
        self.diagnosis.call(&self.rows, &fresh, &other.scores)
    }

    fn in_plant(&self, failure: Failure) -> Failure {
        let row = |row| match row {
            Row::Sensor(number) => Row::Sensor(self.sensors[RowId(number)].0),
            Row::Equation(number) => Row::Equation(self.equations[number]),
        };
        failure.renumbered(row, |variable| self.variables[variable].0)
    }
}
