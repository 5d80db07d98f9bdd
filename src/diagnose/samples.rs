//! Finds a biased sampler or assay, from the tests of its last 2, 4, 8, … results.
//!
//! ```text
//! bias(j) = Σ score(j) / Σ information(j, j)        normalized(j) = Σ score(j) / its sigma
//! ```
//!
//! That sigma allows for the standing errors, which are the same in every result. It keeps nothing but those tests:
//! what it has found stands in the alarms.

use super::alarms::{Alarm, Alarms, Kind, Shape, Verdict};
use super::causes::Bias;
use super::limits::limit;
use super::tuning::TUNING;
use crate::model::{Model, Nanos, Row, SensorId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// How many results are tested together.
const RUNS: [usize; 5] = [2, 4, 8, 16, 32];
/// A variance that has lost all but this share of itself is rounding dust.
const DUST: f64 = 1e-8;

/// What one set of results says of the bias of each of some sensors. Matrices are by columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct SampleTests {
    /// From when they speak.
    time: Nanos,
    scores: Vec<f64>,
    /// The scores' covariance, which is also what a unit of each bias adds to them.
    information: Vec<f64>,
    /// What a unit of each standing error adds to them.
    standing: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SampleMonitor {
    /// The newest first.
    recent: VecDeque<SampleTests>,
}

/// The sum of some tests.
#[derive(Clone)]
struct TestSum {
    scores: DVector<f64>,
    information: DMatrix<f64>,
    covariance: DMatrix<f64>,
}

pub fn is_outlier(normalized: f64) -> bool {
    normalized.is_nan() || normalized.abs() > TUNING.outlier_sigmas
}

impl SampleTests {
    pub fn new(time: Nanos, sensors: usize, sources: usize) -> Self {
        let zeros = |columns: usize| vec![0.0; sensors * columns];
        Self { time, scores: zeros(1), information: zeros(sensors), standing: zeros(sources) }
    }

    /// Adds a check that is independent of the others, with what each bias and each standing error adds to its `miss`.
    pub fn add(&mut self, miss: f64, variance: f64, biases: &[f64], standing: &[f64]) {
        for (sums, effects) in
            [(&mut self.scores, &[miss][..]), (&mut self.information, biases), (&mut self.standing, standing)]
        {
            let products = effects.iter().flat_map(|effect| biases.iter().map(move |bias| bias * effect));
            for (sum, product) in sums.iter_mut().zip(products) {
                *sum += product / variance;
            }
        }
    }

    /// For each of its `sensors`, the sigma of a further error that a fit must allow for: that of a standing alarm, or
    /// of a result that is an outlier. One that alone can be wrong is as good as left out.
    pub fn doubts(&self, sensors: &[SensorId], alarms: &Alarms) -> Vec<f64> {
        let (mut run, mut doubts) = (TestSum::of([self].into_iter()), vec![0.0; sensors.len()]);
        let mut widen = |suspects: Vec<(usize, Bias)>| {
            let factor = if suspects.len() == 1 { TUNING.outlier_sigmas.powi(2) } else { 1.0 };
            for (place, bias) in suspects {
                doubts[place] = f64::max(doubts[place], factor * bias.width());
            }
        };
        for alarm in alarms.standing() {
            widen(listed(alarm, sensors));
        }
        for _ in 0..TUNING.picks {
            let Some(worst) = run.worst().filter(|&worst| is_outlier(run.normalized(worst))) else { break };
            widen(run.suspects(worst));
            run.set_free(worst);
        }
        doubts
    }
}

impl TestSum {
    fn of<'a>(all: impl Iterator<Item = &'a SampleTests> + Clone) -> Self {
        let size = all.clone().map(|tests| tests.scores.len()).max().unwrap_or(0);
        let square = || DMatrix::zeros(size, size);
        let mut run = Self { scores: DVector::zeros(size), information: square(), covariance: square() };
        let mut all_standing = DMatrix::zeros(size, 0);
        for tests in all {
            let information = DMatrix::from_column_slice(size, size, &tests.information);
            let standing = DMatrix::from_column_slice(size, tests.standing.len() / size, &tests.standing);
            run.scores += DVector::from_column_slice(&tests.scores);
            run.covariance += &information - &standing * standing.transpose();
            run.information += information;
            all_standing = all_standing.resize_horizontally(standing.ncols(), 0.0) + standing;
        }
        run.covariance += &all_standing * all_standing.transpose();
        run
    }

    /// Zero where nothing checks it.
    fn normalized(&self, place: usize) -> f64 {
        let variance = self.covariance[(place, place)];
        if variance > 0.0 { self.scores[place] / variance.sqrt() } else { 0.0 }
    }

    fn bias(&self, place: usize) -> Bias {
        let information = self.information[(place, place)];
        Bias {
            size: self.scores[place] / information,
            sigma: self.covariance[(place, place)].sqrt() / information,
        }
    }

    fn worst(&self) -> Option<usize> {
        (0..self.scores.len()).max_by(|&a, &b| self.normalized(a).abs().total_cmp(&self.normalized(b).abs()))
    }

    fn set_free(&mut self, free: usize) {
        let (size, before) = (self.scores.len(), self.information.diagonal());
        if before[free] <= 0.0 {
            return;
        }
        let mut without = DMatrix::identity(size, size);
        without.column_mut(free).axpy(-1.0 / before[free], &self.information.column(free), 1.0);
        let information = &without * &self.information;
        for place in (0..size).filter(|&place| information[(place, place)] <= DUST * before[place]) {
            without.row_mut(place).fill(0.0);
        }
        self.scores = &without * &self.scores;
        self.information = &without * &self.information;
        self.covariance = &without * &self.covariance * without.transpose();
    }

    /// The sensors that explain about as much as the `lead`, and of the same misfit. They are ascending.
    fn suspects(&self, lead: usize) -> Vec<(usize, Bias)> {
        let mut freed = self.clone();
        freed.set_free(lead);
        let least = TUNING.linear_share * self.normalized(lead).powi(2) - TUNING.list_gap;
        let fits = |&place: &usize| {
            freed.information[(place, place)] < (1.0 - TUNING.nearby) * self.information[(place, place)]
                && self.normalized(place).powi(2) >= least
        };
        (0..self.scores.len()).filter(fits).map(|place| (place, self.bias(place))).collect()
    }
}

/// Those of the `sensors` that an alarm of a bias lists, by their places.
fn listed(alarm: &Alarm, sensors: &[SensorId]) -> Vec<(usize, Bias)> {
    let causes = alarm.verdict.sensors.iter().zip(&alarm.verdict.biases);
    causes.filter_map(|(sensor, &bias)| Some((sensors.binary_search(sensor).ok()?, bias))).collect()
}

impl SampleMonitor {
    /// Takes in the tests of some `sensors`, which are ascending and always the same.
    pub fn observe(&mut self, model: &Model, sensors: &[SensorId], tests: SampleTests, alarms: &mut Alarms) {
        let interval = self
            .recent
            .front()
            .map_or(0, |last| tests.time.saturating_sub(last.time))
            .max(model.timing.period);
        let chance = interval as f64 / model.diagnosis.false_alarm_every as f64 / RUNS.len() as f64;
        let limit = limit(chance.min(0.5), sensors.len()).max(TUNING.least_limit);
        self.recent.push_front(tests);
        self.recent.truncate(RUNS[RUNS.len() - 1]);

        let standing: Vec<_> =
            alarms.standing().map(|alarm| (alarm.number, listed(alarm, sensors))).collect();
        let mut known = Vec::new();
        for (alarm, suspects) in standing.into_iter().filter(|(_, suspects)| !suspects.is_empty()) {
            self.follow(model, sensors, alarm, &suspects, limit, alarms);
            known.extend(suspects.iter().map(|&(place, _)| place));
        }
        for count in RUNS.into_iter().filter(|&count| count <= self.recent.len()) {
            let mut run = TestSum::of(self.recent.range(..count));
            for &place in &known {
                run.set_free(place);
            }
            let Some(worst) = run.worst().filter(|&worst| run.normalized(worst).abs() > limit) else {
                continue;
            };
            // One result alone may be a slip.
            let scores = self.recent.range(..count).map(|tests| tests.scores[worst]);
            let largest = scores.clone().map(f64::abs).fold(0.0, f64::max);
            if largest < TUNING.one_result_share * scores.sum::<f64>().abs() {
                let shows =
                    |tests: &&SampleTests| tests.scores[worst] * run.scores[worst].signum() > largest / 2.0;
                let first = self.recent.range(..count).rfind(shows).unwrap_or(&self.recent[0]);
                alarms.raise(first.time, verdict(model, sensors, &run, worst));
                return;
            }
        }
    }

    /// Revises or clears an alarm, by the shortest run that would show its bias well.
    fn follow(
        &mut self,
        model: &Model,
        sensors: &[SensorId],
        alarm: u64,
        suspects: &[(usize, Bias)],
        limit: f64,
        alarms: &mut Alarms,
    ) {
        let strength = |&&(_, bias): &&(usize, Bias)| (bias.size / bias.sigma).abs();
        let Some(&(lead, told)) = suspects.iter().max_by(|a, b| strength(a).total_cmp(&strength(b))) else {
            return;
        };
        for count in RUNS.into_iter().filter(|&count| count <= self.recent.len()) {
            let run = TestSum::of(self.recent.range(..count));
            let now = run.bias(lead);
            if (told.size / now.sigma).abs() > limit
                || (count == RUNS[RUNS.len() - 1] && now.sigma.is_finite())
            {
                if run.normalized(lead).abs() < TUNING.gone * limit {
                    alarms.clear(alarm);
                    self.recent.truncate(count);
                } else if run.normalized(lead).abs() > limit {
                    alarms.revise(alarm, verdict(model, sensors, &run, lead));
                }
                break;
            }
        }
    }
}

/// A meter that reads the same variable as a suspect may be wrong by as much the other way.
fn verdict(model: &Model, sensors: &[SensorId], run: &TestSum, lead: usize) -> Verdict {
    let mut causes = Vec::new();
    for (place, bias) in run.suspects(lead) {
        let suspect = &model.sensors[sensors[place]];
        causes.push((sensors[place].0, bias));
        for (number, meter) in model.sensors.iter().enumerate() {
            if meter.sampling.is_none()
                && !meter.is_signal
                && meter.direct().is_some()
                && meter.direct() == suspect.direct()
            {
                let ratio = meter.form.terms[0].coefficient / suspect.form.terms[0].coefficient;
                causes.push((number, bias.times(if ratio.is_finite() { -ratio } else { -1.0 })));
            }
        }
    }
    causes.sort_by_key(|&(sensor, _)| sensor);
    causes.dedup_by_key(|&mut (sensor, _)| sensor);
    Verdict {
        shape: Some(Shape::Step),
        biases: causes.iter().map(|&(_, bias)| bias).collect(),
        size: (causes.len() == 1).then(|| run.bias(lead)),
        normalized: Some(run.normalized(lead)),
        ..Verdict::new(Kind::Bias, causes.iter().map(|&(sensor, _)| Row::Sensor(sensor)))
    }
}
