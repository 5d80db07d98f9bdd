//! Finds a biased sampler or assay, from the tests of its last 2, 4, 8, … results.
//!
//! Each set of results gives scores u = I · bias + noise, where I is their information. Standing errors are the same in
//! every set, so the sum of several has a covariance C that exceeds Σ I. Generalised least squares then gives
//!
//! ```text
//! information = I C⁺ I        scores = I C⁺ u
//! ```
//!
//! and those are tested as any rows are. Nothing else is kept here: what has been found stands in the alarms.

use super::alarms::{Alarm, Alarms};
use super::elimination::{Bias, Candidate, SerialElimination, keep_those_that_fit};
use super::limits::limit;
use super::tuning::TUNING;
use super::verdict::{AlarmKey, Cause, Event, GrossError, Shape, Verdict};
use crate::estimate::{RowTests, whitened};
use crate::model::{Model, Nanos, Row, RowId, SensorId, natural_order};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// How many results are tested together.
const RUNS: [usize; 5] = [2, 4, 8, 16, 32];

/// What one set of results says of the bias of each of some sensors. Matrices are stored by columns.
#[derive(Clone, Serialize, Deserialize)]
pub struct SampleTests {
    /// From when they speak.
    time: Nanos,
    scores: Vec<f64>,
    /// The scores' covariance, which is also what a unit of each bias adds to them.
    information: Vec<f64>,
    /// What a unit of each standing source adds to them.
    standing: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SampleMonitor {
    /// The newest first.
    recent: VecDeque<SampleTests>,
}

/// Several sets of results together. A row is a place among their sensors.
struct Pooled {
    elimination: SerialElimination,
    information: DMatrix<f64>,
}

pub fn is_outlier(normalized: f64) -> bool {
    normalized.is_nan() || normalized.abs() > TUNING.outlier_sigmas
}

impl SampleTests {
    /// From checks that miss by `misses`, with the inverse covariance `weights`. The other two matrices say what a unit
    /// of each sensor's bias and of each standing source adds to each miss.
    pub fn new(
        time: Nanos,
        misses: &DMatrix<f64>,
        weights: &DMatrix<f64>,
        biases: &DMatrix<f64>,
        standing: &DMatrix<f64>,
    ) -> Self {
        let to_scores = biases.tr_mul(weights);
        let [scores, information, standing] =
            [misses, biases, standing].map(|effects| (&to_scores * effects).data.into());
        Self { time, scores, information, standing }
    }

    /// For each of its `sensors`, the sigma of a further error that a fit must allow for: that of a standing alarm, or
    /// of a result that is an outlier. One that alone can be wrong is as good as left out.
    pub fn doubts(&self, sensors: &[SensorId], alarms: &Alarms) -> Vec<f64> {
        let (mut pooled, mut doubts) = (Pooled::of([self].into_iter()), vec![0.0; sensors.len()]);
        let outliers = (0..TUNING.picks).map_while(|_| {
            let worst = pooled.worst_beyond(TUNING.outlier_sigmas)?;
            Some(pooled.set_free(worst))
        });
        for suspects in alarms.standing().map(|alarm| listed(alarm, sensors)).chain(outliers) {
            let factor = if suspects.len() == 1 { TUNING.outlier_sigmas.powi(2) } else { 1.0 };
            for Candidate { row, bias, .. } in suspects {
                doubts[row.0] = f64::max(doubts[row.0], factor * bias.width());
            }
        }
        doubts
    }
}

impl Pooled {
    fn of<'a>(all: impl Iterator<Item = &'a SampleTests> + Clone) -> Self {
        let size = all.clone().map(|tests| tests.scores.len()).max().unwrap_or(0);
        // The columns of `effects` are the information, and then the scores.
        let (mut effects, mut covariance) = (DMatrix::zeros(size, size + 1), DMatrix::zeros(size, size));
        let mut all_standing = DMatrix::zeros(size, 0);
        for tests in all {
            let standing = DMatrix::from_column_slice(size, tests.standing.len() / size, &tests.standing);
            effects += DMatrix::from_vec(size, size + 1, [&tests.information[..], &tests.scores].concat());
            covariance +=
                DMatrix::from_column_slice(size, size, &tests.information) - &standing * standing.transpose();
            all_standing = all_standing.resize_horizontally(standing.ncols(), 0.0) + standing;
        }
        let effects = whitened(covariance + &all_standing * all_standing.transpose(), effects);
        let products = effects.columns(0, size).tr_mul(&effects);
        let sigmas: Vec<f64> = (0..size).map(|place| products[(place, place)].sqrt()).collect();
        let tests = RowTests::of_scores(products.column(size).as_slice(), &sigmas, 0.0, size);
        Self { elimination: SerialElimination::new(tests), information: products.columns(0, size).into() }
    }

    fn normalized(&self, row: RowId) -> f64 {
        self.elimination.tests.normalized[row]
    }

    fn worst_beyond(&self, limit: f64) -> Option<RowId> {
        self.elimination.worst(|row| self.normalized(row).abs() > limit)
    }

    /// Returns the sensors that explain about as much of the same misfit, the best first.
    fn set_free(&mut self, row: RowId) -> Vec<Candidate> {
        if self.elimination.tests.score_sigmas[row] == 0.0 {
            return Vec::new();
        }
        let mut suspects = self.elimination.set_free(row, self.information.column(row.0).as_slice().to_vec());
        keep_those_that_fit(&mut suspects, |_, best| (1.0 - TUNING.linear_share) * best + TUNING.list_gap);
        suspects
    }
}

/// Those of the `sensors` that an alarm lists.
fn listed(alarm: &Alarm, sensors: &[SensorId]) -> Vec<Candidate> {
    let Verdict::SampleBias(error) = &alarm.verdict else { return Vec::new() };
    let candidate = |&Cause { row, bias, .. }: &Cause| {
        let place = sensors.iter().position(|&sensor| Some(sensor) == row.sensor())?;
        Some(Candidate { row: RowId(place), bias, explains: (bias.size / bias.sigma).powi(2) })
    };
    error.causes.iter().filter_map(candidate).collect()
}

impl SampleMonitor {
    /// Gives each standing source a new place. `old_places` has the old place of each.
    pub fn reorder_sources(&mut self, old_places: &[usize]) {
        for tests in self
            .recent
            .iter_mut()
            .filter(|tests| tests.standing.len() == tests.scores.len() * old_places.len())
        {
            let size = tests.scores.len();
            tests.standing =
                old_places.iter().flat_map(|old| &tests.standing[old * size..][..size]).copied().collect();
        }
    }

    /// Takes in the tests of some `sensors`, which are always the same and in the same order.
    pub fn observe(
        &mut self,
        model: &Model,
        sensors: &[SensorId],
        tests: SampleTests,
        alarms: &Alarms,
    ) -> Vec<Event> {
        let time = tests.time;
        let interval =
            self.recent.front().map_or(0, |last| time.saturating_sub(last.time)).max(model.timing.period);
        let chance = interval as f64 / model.diagnosis.false_alarm_every as f64 / RUNS.len() as f64;
        let limit = limit(chance.min(0.5), sensors.len()).max(TUNING.least_limit);
        self.recent.push_front(tests);
        self.recent.truncate(RUNS[RUNS.len() - 1]);

        let (mut events, mut known) = (Vec::new(), Vec::new());
        for alarm in alarms.standing() {
            let suspects = listed(alarm, sensors);
            if let Some(&lead) = suspects.iter().max_by(|a, b| a.explains.total_cmp(&b.explains)) {
                events.extend(self.follow(model, sensors, alarm.key, lead, limit));
                known.extend(suspects.iter().map(|suspect| suspect.row));
            }
        }
        let found = self.runs().find_map(|count| {
            let mut pooled = Pooled::of(self.recent.range(..count));
            for &row in &known {
                pooled.set_free(row);
            }
            let worst = pooled.worst_beyond(limit)?;
            // One result alone may be a slip.
            let scores = self.recent.range(..count).map(|tests| tests.scores[worst.0]);
            let (largest, sum) = (scores.clone().map(f64::abs).fold(0.0, f64::max), scores.sum::<f64>());
            let shows_it = |tests: &&SampleTests| tests.scores[worst.0] * sum.signum() > largest / 2.0;
            let since = self.recent.range(..count).rfind(shows_it).map_or(time, |first| first.time);
            (largest < TUNING.one_result_share * sum.abs())
                .then(|| Event::raising(time, since, verdict(model, sensors, pooled.set_free(worst))).1)
        });
        events.extend(found);
        events
    }

    fn runs(&self) -> impl Iterator<Item = usize> + use<> {
        let results = self.recent.len();
        RUNS.into_iter().filter(move |&count| count <= results)
    }

    /// Revises or ends an alarm, by the shortest run that would show the bias of its `lead` well.
    fn follow(
        &mut self,
        model: &Model,
        sensors: &[SensorId],
        key: AlarmKey,
        lead: Candidate,
        limit: f64,
    ) -> Option<Event> {
        let (count, mut pooled) = self.runs().find_map(|count| {
            let pooled = Pooled::of(self.recent.range(..count));
            let sigma = Bias::of(&pooled.elimination.tests, lead.row).sigma;
            let is_last = count == RUNS[RUNS.len() - 1] && sigma.is_finite();
            ((lead.bias.size / sigma).abs() > limit || is_last).then_some((count, pooled))
        })?;
        let strength = pooled.normalized(lead.row).abs();
        if strength < TUNING.gone * limit {
            self.recent.truncate(count);
            return Some(Event::repaired(key));
        }
        (strength > limit)
            .then(|| Event::Revised { key, verdict: verdict(model, sensors, pooled.set_free(lead.row)) })
    }
}

/// A meter that reads the same variable as a suspect may be wrong by as much the other way.
fn verdict(model: &Model, sensors: &[SensorId], mut suspects: Vec<Candidate>) -> Verdict {
    let normalized = suspects.first().map(|best| best.bias.size / best.bias.sigma);
    suspects.sort_by(|a, b| {
        natural_order(&model.sensors[sensors[a.row.0]].tag, &model.sensors[sensors[b.row.0]].tag)
    });
    let cause = |sensor: usize, bias: Bias| Cause { row: Row::Sensor(sensor), bias, fit: None };
    let mut causes: Vec<Cause> =
        suspects.iter().map(|suspect| cause(sensors[suspect.row.0].0, suspect.bias)).collect();
    for &Candidate { row, bias, .. } in &suspects {
        let suspect = &model.sensors[sensors[row.0]];
        for (number, meter) in model.sensors.iter().enumerate() {
            let is_meter = meter.sampling.is_none() && !meter.is_signal && meter.direct().is_some();
            if is_meter
                && meter.direct() == suspect.direct()
                && causes.iter().all(|cause| cause.row != Row::Sensor(number))
            {
                let ratio = meter.form.terms[0].coefficient / suspect.form.terms[0].coefficient;
                causes.push(cause(number, bias.times(if ratio.is_finite() { -ratio } else { -1.0 })));
            }
        }
    }
    let is_sized = causes.len() == 1;
    Verdict::SampleBias(GrossError {
        causes,
        shape: Shape::Step,
        is_sized,
        normalized,
        gain: None,
        level: None,
        accumulated: None,
        next_meter: None,
    })
}
