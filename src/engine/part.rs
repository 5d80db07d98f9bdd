//! One connected part of a plant, and its tick.

use super::total_errors::Fitted;
use super::totals::PartTotals;
use super::{Period, Report, SensorState, Status};
use crate::diagnose::{Alarms, Diagnosis, Finding, Rows, next_meter};
use crate::estimate::{Estimate, Failure, Filter, Gain, Layout, Window};
use crate::model::{Model, Row};
use std::sync::Arc;

/// A reading that misses by more sigmas than the first figure would drown the others in rounding. Its sigma
/// is widened until it misses by the second.
const WILD: (f64, f64) = (1e6, 1e3);

pub struct Part {
    pub rows: Rows,
    /// Its variables and equations in the whole plant's numbers. Its sensors are in `rows`.
    variables: Vec<usize>,
    equations: Vec<usize>,
    sensors: Vec<usize>,
    direct: Vec<(u32, u32)>,
    /// `(row, offset, its sigma)`, in the row's sigmas.
    offsets: Vec<(usize, f64, f64)>,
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
    pub sigmas: &'a [f64],
    pub is_held: &'a [bool],
    /// Ascending. Their readings are tested, and then left out.
    pub stuck: &'a [usize],
    /// Ascending. The equations that the line-up leaves out.
    pub equations_out: &'a [usize],
}

/// A reading and a sigma for each row. An equation reads zero, exactly.
#[derive(Default)]
struct Work {
    readings: Vec<f64>,
    sigmas: Vec<f64>,
    held: Vec<usize>,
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
        let offset = |row: usize| rows.noise(row).map(|noise| (row, noise.offset, noise.offset_sigma));
        Self {
            offsets: (0..rows.count()).filter_map(offset).filter(|own| own.1 != 0.0).collect(),
            direct: Status::direct_sensors(&layout.model),
            filter: Filter::new(layout.clone()),
            uncorrected: None,
            window: layout.model.window.map(|length| Window::new(layout.clone(), length)),
            diagnosis: Diagnosis::new(&rows, &Alarms::default()),
            totals: PartTotals::new(plant, &variables),
            work: Work::default(),
            rows,
            variables,
            sensors,
            equations,
        }
    }

    /// Forgets the past, but for the standing alarms.
    pub fn restart(&mut self, alarms: &Alarms) {
        self.filter.restart();
        self.uncorrected = None;
        self.window.iter_mut().for_each(Window::restart);
        self.diagnosis = Diagnosis::new(&self.rows, alarms);
    }

    /// A tick is `fit`, `judge`, `solve_window` and `show_window`. The first and the third touch nothing that
    /// the parts share.
    pub fn fit(&mut self, tick: &Tick, readings: &[f64]) {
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

    /// The gain of a later tick with these sigmas for the plant's sensors, if it can be told and the line-up stays.
    pub fn foresee(&self, sigmas: &[f64]) -> Option<Gain> {
        let equations = self
            .work
            .sigmas
            .get(self.sensors.len()..)?
            .iter()
            .map(|&own| if own == f64::INFINITY { own } else { 0.0 });
        self.filter
            .foresee(&self.sensors.iter().map(|&sensor| sigmas[sensor]).chain(equations).collect::<Vec<_>>())
    }

    /// After a tick, adds its errors to the open period's.
    pub fn add_errors(&mut self, plant: &Model, report: &Report, period: &mut Period) {
        let Work { published, readings, sigmas, .. } = &mut self.work;
        let Some((gain, memory)) = published.take() else { return };
        let fitted =
            Fitted { rows: &self.rows, diagnosis: &self.diagnosis, gain: &gain, readings, sigmas, memory };
        self.totals.add((plant, report), &fitted, period);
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
            fit = self.fit_cleaned(false)?;
        }
        // On a tangent of its own choosing a wrong rival confirms itself, so the plain one stays while it fits.
        let is_bent =
            self.rows.layout.is_curved && self.diagnosis.is_odd(&self.rows, &fit.0, &self.work.estimate);
        if is_bent && self.diagnosis.is_active() {
            fit = self.fit_cleaned(true)?;
        }
        let tangent = fit.0.clone();
        fit = self.follow(fit)?;
        while let Some(call) = self.screen(&fit.0) {
            self.diagnosis.review(&self.rows, if is_bent { &fit.0 } else { &tangent }, call);
            fit = self.fit_cleaned(true)?;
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

    fn advise(&self, gain: &Gain, alarms: &mut Alarms) {
        for verdict in alarms
            .unadvised()
            .filter(|own| own.rows().all(|row| self.rows.in_plant.binary_search(&row).is_ok()))
        {
            verdict.next_meter =
                Some(next_meter(&self.rows, gain, verdict).map(|(own, sigma)| (self.variables[own], sigma)));
        }
    }

    fn gather(&mut self, tick: &Tick, all_readings: &[f64]) {
        let Work { readings, sigmas, held, findings, .. } = &mut self.work;
        for (own, all) in [(readings, all_readings), (&mut *sigmas, tick.sigmas)] {
            own.clear();
            own.extend(self.sensors.iter().map(|&sensor| all[sensor]));
            own.resize(self.rows.count(), 0.0);
        }
        for row in tick
            .equations_out
            .iter()
            .filter_map(|&number| self.rows.in_plant.binary_search(&Row::Equation(number)).ok())
        {
            sigmas[row] = f64::INFINITY;
        }
        held.clear();
        if !tick.is_held.is_empty() {
            held.extend((0..self.sensors.len()).filter(|&own| {
                tick.is_held[self.sensors[own]] && !self.rows.layout.model.sensors[own].is_signal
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
    fn fit_cleaned(&mut self, by_rivals: bool) -> Result<Fit, Failure> {
        let (past, Work { sigmas, estimate, .. }) = (self.diagnosis.history.latest(), &mut self.work);
        let (readings, memory) = past.cleaned(&self.rows, |_| by_rivals);
        let fit = match self.filter.fit_from(memory.clone(), (&readings, sigmas), estimate) {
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
        if self.diagnosis.is_active() { self.fit_cleaned(true) } else { Ok(fit) }
    }

    /// A held reading repeats its error, so the screen looks at a fit without it.
    fn screen(&mut self, gain: &Gain) -> Option<crate::diagnose::Call> {
        let Work { sigmas, held, estimate, other, .. } = &mut self.work;
        if held.iter().all(|&row| gain.score_sigmas[row] == 0.0) {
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

    /// Deals with what needs no diagnosis, and returns whether there was any.
    fn set_aside_known_errors(&mut self, tick: &Tick, plain: &Gain, alarms: &Alarms) -> bool {
        let mut is_changed = self.tame_wild_readings(plain, alarms)
            | self.drop_repeats(plain)
            | !self.rows.equation_offsets.is_empty();
        let Work { readings, sigmas, .. } = &mut self.work;
        for &(row, offset, _) in
            self.offsets.iter().filter(|own| own.0 < self.sensors.len() && sigmas[own.0].is_finite())
        {
            (readings[row], is_changed) = (readings[row] - offset * sigmas[row], true);
        }
        for row in tick.stuck.iter().filter_map(|sensor| self.sensors.binary_search(sensor).ok()) {
            (sigmas[row], is_changed) = (f64::INFINITY, true);
        }
        is_changed
    }

    /// The wild number is the large one. If no reading is, it lies in the filter's memory.
    fn tame_wild_readings(&mut self, plain: &Gain, alarms: &Alarms) -> bool {
        let (Work { readings, sigmas, estimate, .. }, mut gain) = (&mut self.work, None::<Arc<Gain>>);
        for _ in 0..self.sensors.len() {
            let score_sigmas = &gain.as_deref().unwrap_or(plain).score_sigmas[..self.sensors.len()];
            if estimate.chi2 < WILD.0 * WILD.0 {
                break;
            }
            let checked = score_sigmas.iter().enumerate().filter(|own| *own.1 > 0.0 && sigmas[own.0] > 0.0);
            let size = |(row, sigma): (usize, &f64)| {
                (row, (readings[row] * sigma).abs().min((estimate.scores[row] / sigma).abs()))
            };
            let Some((row, size)) = checked.map(size).max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
            if size > WILD.0 / 100.0 {
                sigmas[row] = size / score_sigmas[row] / WILD.1;
            } else if self.filter.state().prior().is_empty() {
                break;
            } else {
                if !self.rows.layout.model.diagnosis.eliminate {
                    self.uncorrected.get_or_insert_with(|| self.filter.fork());
                }
                self.filter.restart();
                self.diagnosis = Diagnosis::new(&self.rows, alarms);
            }
            let Some(fresh) = self.filter.gain_at_latest(sigmas) else { return true };
            self.filter.estimate(&fresh, readings, estimate);
            gain = Some(fresh);
        }
        gain.is_some()
    }

    /// One reading is not a hundred: the filter does not take in again what it remembers, if it can do without.
    fn drop_repeats(&mut self, plain: &Gain) -> bool {
        let (layout, Work { sigmas, held, .. }) = (&self.rows.layout, &mut self.work);
        let is_remembered = |&&row: &&usize| {
            layout.model.sensors[row].form.terms.iter().all(|term| layout.remembers(term.variable))
        };
        if !held.iter().any(|row| is_remembered(&row)) {
            return false;
        }
        let mut without = sigmas.clone();
        for &row in held.iter().filter(is_remembered) {
            without[row] = f64::INFINITY;
        }
        let unknown = |gain: &Gain| gain.sigmas.iter().filter(|sigma| sigma.is_nan()).count();
        let can_do_without =
            self.filter.gain_at_latest(&without).is_some_and(|gain| unknown(&gain) <= unknown(plain));
        if can_do_without {
            *sigmas = without;
        }
        can_do_without
    }

    fn report_tests(&self, gain: &Gain, report: &mut Report) {
        let estimate = &self.work.estimate;
        report.test.chi2 += estimate.chi2;
        report.test.dof += gain.dof;
        for (row, &sensor) in self.sensors.iter().enumerate() {
            let sigma = gain.score_sigmas[row];
            report.score_sigmas[sensor] = sigma;
            report.normalized[sensor] = if sigma > 0.0 { estimate.scores[row] / sigma } else { f64::NAN };
            report.corrections[sensor] = if gain.uses[row] { estimate.corrections[row] } else { f64::NAN };
        }
    }

    fn report_states(&self, report: &mut Report) {
        let eliminates = self.rows.layout.model.diagnosis.eliminate;
        for finding in self.work.findings.iter().filter(|own| own.ticks.start == 0) {
            let Some(&sensor) =
                self.sensors.get(finding.row).filter(|&&sensor| report.states[sensor] == SensorState::Ok)
            else {
                continue;
            };
            report.states[sensor] =
                if eliminates && finding.is_certain() { SensorState::Excluded } else { SensorState::Suspect };
            report.biases.push((sensor, finding.bias.0, finding.bias.1));
        }
    }

    /// Returns whether a bound is active.
    fn publish(
        &mut self,
        (gain, failure): (&Arc<Gain>, Option<Failure>),
        tick: &Tick,
        is_changed: bool,
        report: &mut Report,
    ) -> Result<bool, Failure> {
        let Work { estimate, other, sigmas: row_sigmas, published_sigmas: sigmas, statuses, .. } =
            &mut self.work;
        let eliminates = self.rows.layout.model.diagnosis.eliminate;
        if !eliminates && (is_changed || self.diagnosis.is_active()) {
            self.uncorrected.get_or_insert_with(|| self.filter.fork());
        }
        let mut plain = None;
        if let Some(filter) = &mut self.uncorrected {
            let own = |all: &[f64]| {
                self.sensors
                    .iter()
                    .map(|&sensor| all[sensor])
                    .chain(std::iter::repeat(0.0))
                    .take(self.rows.count())
                    .collect::<Vec<_>>()
            };
            let sigmas =
                [&own(tick.sigmas)[..self.sensors.len()], &row_sigmas[self.sensors.len()..]].concat();
            let gain = filter.fit(&own(&report.readings), &sigmas, other)?;
            filter.advance(&gain, other);
            plain = Some(gain);
        } else if let Some(failure) = failure {
            return Err(failure);
        }
        let (gain, estimate) = plain.as_ref().map_or((gain, estimate), |gain| (gain, other));
        let is_at_bound = gain.keep_in_bounds(estimate)?;
        let overflows = |(value, sigma): (&f64, &f64)| !value.is_finite() && !sigma.is_nan();
        if estimate.values.iter().zip(&gain.sigmas).any(overflows)
            || estimate.carried.iter().any(|value| !value.is_finite())
        {
            return Err(Failure::OutOfRange);
        }
        sigmas.clone_from(&gain.sigmas);
        if eliminates {
            self.diagnosis.widen(gain, sigmas);
            // An offset that the record could not place is a doubt about the values.
            for &(row, _, doubt) in
                self.offsets.iter().filter(|own| own.2 > 0.0 && self.rows.is_whole && gain.uses[own.0])
            {
                let effects = &self
                    .diagnosis
                    .history
                    .responses
                    .of(gain, self.filter.state().prior().len() + row)
                    .values;
                for (sigma, effect) in sigmas.iter_mut().zip(effects) {
                    *sigma = sigma.hypot(effect * doubt * row_sigmas[row].max(self.rows.slack[row]));
                }
            }
        }
        Status::fill(
            &self.direct,
            gain,
            |row| report.states[self.sensors[row]] == SensorState::Excluded,
            statuses,
        );
        for (own, &variable) in self.variables.iter().enumerate() {
            (report.values[variable], report.sigmas[variable]) = (estimate.values[own], sigmas[own]);
            report.statuses[variable] = statuses[own];
        }
        Ok(is_at_bound)
    }

    /// The values cannot be known. The filter goes on as if the tick had had no readings, or else from nothing.
    fn pass_over(&mut self, alarms: &Alarms, report: &mut Report) {
        for &variable in &self.variables {
            (report.values[variable], report.sigmas[variable], report.statuses[variable]) =
                (f64::NAN, f64::NAN, Status::Unobservable);
        }
        for &sensor in &self.sensors {
            (report.corrections[sensor], report.normalized[sensor]) = (f64::NAN, f64::NAN);
        }
        let Work { readings, sigmas, estimate, .. } = &mut self.work;
        sigmas[..self.sensors.len()].fill(f64::INFINITY);
        if self.rows.layout.carried.is_empty() {
            return;
        }
        self.filter = self.uncorrected.take().unwrap_or_else(|| self.filter.fork());
        match self.filter.fit(readings, sigmas, estimate) {
            Ok(gain) if estimate.carried.iter().all(|value| value.is_finite()) => {
                self.filter.advance(&gain, estimate);
                self.diagnosis = Diagnosis::new(&self.rows, alarms);
            }
            _ => self.restart(alarms),
        }
    }

    /// The window is the plain fit, without what is certainly wrong and with wider sigmas for what may be.
    fn push_to_window(&mut self, tick: &Tick, outcome: Result<bool, Failure>, report: &Report) {
        let Some(window) = &mut self.window else { return };
        let (Work { readings, sigmas, findings, held, estimate, .. }, eliminates) =
            (&mut self.work, self.rows.layout.model.diagnosis.eliminate);
        let restored = held.iter().copied().chain(0..if eliminates { 0 } else { self.sensors.len() });
        for row in restored.filter(|_| outcome.is_ok()) {
            (readings[row], sigmas[row]) =
                (report.readings[self.sensors[row]], tick.sigmas[self.sensors[row]]);
        }
        for finding in findings.iter().filter(|own| eliminates && own.ticks.start == 0) {
            sigmas[finding.row] = sigmas[finding.row].hypot(finding.bias.0).hypot(finding.bias.1);
        }
        window.push(
            report.time.div_euclid(self.rows.layout.model.timing.period),
            (readings, sigmas),
            if outcome.is_ok() { &estimate.values } else { &[] },
            outcome == Ok(true),
        );
        for finding in findings.iter().filter(|own| {
            eliminates && own.is_certain() && (own.row < self.sensors.len() || own.ticks.len() == 1)
        }) {
            window.leave_out(finding.row, finding.ticks.clone());
        }
    }

    pub fn solve_window(&mut self) {
        if let (Some(window), Some(outcome)) = (&mut self.window, &mut self.work.window) {
            *outcome = window.solve();
        }
    }

    pub fn show_window(&self, report: &mut Report) {
        let (Some(window), Some(shown)) = (&self.window, &mut report.window) else { return };
        let estimate = window.estimate().filter(|_| self.work.window == Some(Ok(())));
        for (own, &variable) in self.variables.iter().enumerate() {
            (shown.values[variable], shown.sigmas[variable]) =
                estimate.map_or((f64::NAN, f64::NAN), |all| (all.values[own], all.sigmas[own]));
        }
        shown.test.chi2 += estimate.map_or(f64::NAN, |own| own.chi2);
        shown.test.dof += estimate.map_or(0, |own| own.dof);
        shown.failure =
            shown.failure.or(self.work.window.and_then(Result::err).map(|failure| self.in_plant(failure)));
    }

    fn in_plant(&self, failure: Failure) -> Failure {
        let row = |row| match row {
            Row::Sensor(number) => Row::Sensor(self.sensors[number]),
            Row::Equation(number) => Row::Equation(self.equations[number]),
        };
        failure.renumbered(row, |variable| self.variables[variable])
    }
}
