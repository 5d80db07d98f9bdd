//! Spot samples: each is compared with the plant as it was, and tells where the meters' standing errors stand.
//!
//! ```text
//! sample − estimate at its time = h · b + noise        value now = the tick's value − S · b̂
//! ```
//!
//! b are the standing errors, each of variance 1 until a sample comes. S is what they do to the values, and h follows
//! from S at the sample's time. The ticks' own fit never sees b̂, so it does not matter when a sample came.

use super::estimates::Estimates;
use super::results::Results;
use super::{PartSums, Reconciled};
use crate::diagnose::{Alarms, SampleMonitor, SampleTests, is_outlier};
use crate::model::{DAY, Model, Nanos, Scratch, SensorId, Term, VariableId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// A standing error creeps, so what a sample has told of it fades with this time constant.
const CREEP: Nanos = 30 * DAY;
/// This many ticks are remembered, evenly over the time for which samples may come.
const MARKS: Nanos = 1024;

/// b̂ and its covariance by columns, as the samples up to a time tell them. Both are empty before the first.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Offsets {
    time: Option<Nanos>,
    mean: Vec<f64>,
    covariance: Vec<f64>,
}

/// What a spot sensor would have read, by a tick's own fit.
#[derive(Clone, Serialize, Deserialize)]
pub struct Expected {
    /// NaN if the tick cannot tell.
    reading: f64,
    /// Its row of S, and its variance apart from that.
    standing: Vec<f32>,
    pub variance: f64,
    /// The rate of its variable's `trend`, and the sigma of that.
    #[serde(default)]
    pub rate: Option<(f64, f64)>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Mark {
    time: Nanos,
    expected: Vec<Expected>,
}

/// Of one part.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Spots {
    marks: VecDeque<Mark>,
    /// From the samples that can no longer be corrected.
    settled: Offsets,
    /// From all that have come.
    present: Offsets,
    monitors: Vec<SampleMonitor>,
}

/// A sample beside what was expected of it.
struct Comparison {
    time: Nanos,
    /// Its sensor's place among the part's spot sensors.
    spot: usize,
    miss: f64,
    /// h, and the variance of the rest.
    standing: DVector<f64>,
    variance: f64,
}

impl Offsets {
    fn matrices(&self) -> (DVector<f64>, DMatrix<f64>) {
        let size = self.mean.len();
        (self.mean.clone().into(), DMatrix::from_column_slice(size, size, &self.covariance))
    }

    fn faded_to(&self, time: Nanos) -> Self {
        let kept = (-(time.saturating_sub(self.time.unwrap_or(time)).max(0) as f64) / CREEP as f64).exp();
        let (mean, covariance) = self.matrices();
        let covariance =
            covariance * kept * kept + DMatrix::identity(mean.len(), mean.len()) * (1.0 - kept * kept);
        Self { time: Some(time), mean: (mean * kept).data.into(), covariance: covariance.data.into() }
    }

    /// A sample that contradicts the earlier ones starts afresh. One that no standing error explains teaches nothing.
    fn learn(&mut self, sample: &Comparison) {
        let size = sample.standing.len();
        let afresh = (DVector::zeros(size), DMatrix::identity(size, size));
        let so_far = (self.mean.len() == size).then(|| self.faded_to(sample.time).matrices());
        *self = Self { time: Some(sample.time), ..Self::default() };
        for (mean, covariance) in so_far.into_iter().chain([afresh]) {
            let (with_sample, miss) =
                (&covariance * &sample.standing, sample.miss - sample.standing.dot(&mean));
            let variance = sample.standing.dot(&with_sample) + sample.variance;
            if !is_outlier(miss / variance.sqrt()) {
                self.mean = (mean + &with_sample * (miss / variance)).data.into();
                self.covariance =
                    (covariance - &with_sample * with_sample.transpose() / variance).data.into();
                return;
            }
        }
    }

    pub fn correct(&self, estimates: &mut Estimates) {
        let (mean, covariance) = self.matrices();
        if mean.len() == estimates.standing.ncols()
            && let Some(root) = covariance.cholesky()
        {
            estimates.values -= &estimates.standing * mean;
            estimates.standing *= root.l();
        }
    }
}

/// The least time between two ticks that are remembered.
pub fn spacing(model: &Model) -> Nanos {
    model.longest_wait() / MARKS
}

/// A variable's variance in a tick, apart from the standing errors.
fn passing_variance(tick: &Reconciled, standing: &DMatrix<f64>, variable: VariableId, place: usize) -> f64 {
    (tick.sigmas[variable].powi(2) - standing.row(place).norm_squared()).max(0.0)
}

impl Spots {
    /// Remembers a tick, if it is due. `standing` is its S.
    pub fn mark(
        &mut self,
        model: &Model,
        part: &PartSums,
        time: Nanos,
        tick: &Reconciled,
        standing: &DMatrix<f64>,
    ) {
        let last = self.marks.back().map(|mark| mark.time);
        if last >= Some(time) {
            *self = Self::default();
        } else if last.is_some_and(|last| time - last < spacing(model)) {
            return;
        }
        let expected = |&sensor: &SensorId| {
            let (form, mut slopes) = (&model.sensors[sensor].form, Vec::new());
            let variable = |term: &Term| VariableId(term.variable as usize);
            let reading =
                form.tangent(|term| tick.values[variable(term)], &mut Scratch::default(), &mut slopes);
            let (mut row, mut variance) = (DMatrix::zeros(1, standing.ncols()), 0.0);
            for (term, slope) in form.terms.iter().zip(&slopes) {
                let Some(place) = part.place_of(variable(term)) else { continue };
                row += standing.row(place) * slope.value;
                variance += slope.value.powi(2) * passing_variance(tick, standing, variable(term), place);
            }
            let rate =
                model.sensors[sensor].direct().and_then(|variable| model.rate_of(VariableId(variable)));
            let rate =
                rate.map(|rate| (tick.values[rate], tick.sigmas[rate])).filter(|(rate, _)| !rate.is_nan());
            Expected { reading, standing: row.iter().map(|&effect| effect as f32).collect(), variance, rate }
        };
        self.marks.push_back(Mark { time, expected: part.spots.iter().map(expected).collect() });
    }

    /// What the latest tick that is remembered expects of a spot sensor, if it can tell.
    pub fn latest(&self, spot: usize) -> Option<&Expected> {
        Some(&self.marks.back()?.expected[spot]).filter(|expected| !expected.reading.is_nan())
    }

    /// The samples up to this time no longer tell of the meters.
    pub fn forget_until(&mut self, time: Nanos) {
        self.settled = Offsets { time: Some(time), ..Offsets::default() };
        self.present = self.settled.clone();
    }

    /// Gives each standing source a new place. `old_places` has the old place of each.
    pub fn reorder_sources(&mut self, old_places: &[usize]) {
        let size = old_places.len();
        for expected in self.marks.iter_mut().flat_map(|mark| &mut mark.expected) {
            expected.standing =
                old_places.iter().map(|&old| expected.standing.get(old).copied().unwrap_or(0.0)).collect();
        }
        for offsets in
            [&mut self.settled, &mut self.present].into_iter().filter(|offsets| offsets.mean.len() == size)
        {
            let (mean, covariance) = offsets.matrices();
            offsets.mean = mean.select_rows(old_places).data.into();
            offsets.covariance = covariance.select_rows(old_places).select_columns(old_places).data.into();
        }
        for monitor in &mut self.monitors {
            monitor.reorder_sources(old_places);
        }
    }

    /// Whether its marks are those of a part with this many spot sensors and standing sources.
    pub fn suits(&self, spots: usize, sources: usize) -> bool {
        let suits = |expected: &Expected| expected.standing.len() == sources;
        self.marks.iter().all(|mark| mark.expected.len() == spots && mark.expected.iter().all(suits))
    }

    /// The samples after the settled ones and up to a time, the oldest first.
    fn comparisons(
        &self,
        model: &Model,
        part: &PartSums,
        results: &Results,
        until: Nanos,
    ) -> Vec<Comparison> {
        let mut all = Vec::new();
        for (spot, &sensor) in part.spots.iter().enumerate() {
            let unsettled = results.of(sensor, ..=until).filter(|&(time, _)| Some(time) > self.settled.time);
            all.extend(
                unsettled.filter_map(|(time, reading)| self.compare(model, part, spot, time, reading)),
            );
        }
        all.sort_by_key(|comparison| comparison.time);
        all
    }

    fn compare(
        &self,
        model: &Model,
        part: &PartSums,
        spot: usize,
        time: Nanos,
        reading: f64,
    ) -> Option<Comparison> {
        let place = self.marks.partition_point(|mark| mark.time < time.saturating_sub(model.timing.jitter));
        let (mark, sensor) = (self.marks.get(place)?, &model.sensors[part.spots[spot]]);
        let (expected, source) = (&mark.expected[spot], part.source_of(part.spots[spot]).transpose());
        let mut variance = expected.variance + sensor.sigma.at(reading).powi(2);
        if mark.time.saturating_sub(time) >= model.timing.period {
            // Its own tick is not remembered, so the plant may have moved as much as between the two that are.
            let before = self.marks.get(place.checked_sub(1)?)?;
            variance += (before.expected[spot].reading - expected.reading).powi(2);
            if mark.time - before.time > spacing(model) + model.timing.period {
                return None;
            }
        }
        let of_meters =
            DVector::from_iterator(source.len(), expected.standing.iter().map(|&effect| effect.into()));
        let standing = source * sensor.accuracy.map_or(0.0, |accuracy| accuracy.at(reading)) - of_meters;
        let miss = reading - expected.reading;
        (miss + variance).is_finite().then_some(Comparison { time, spot, miss, standing, variance })
    }

    /// As the samples up to a time tell them.
    pub fn offsets_at(
        &self,
        model: &Model,
        part: &PartSums,
        results: &Results,
        time: Nanos,
    ) -> Option<Offsets> {
        let mut offsets = self.settled.clone();
        for comparison in self.comparisons(model, part, results, time) {
            offsets.learn(&comparison);
        }
        (!offsets.mean.is_empty()).then(|| offsets.faded_to(time))
    }

    /// Takes in the samples up to a time for good, and tests them.
    pub fn settle(
        &mut self,
        model: &Model,
        part: &PartSums,
        results: &Results,
        until: Nanos,
        alarms: &mut Alarms,
    ) {
        self.monitors.resize(part.spots.len(), SampleMonitor::default());
        for sample in self.comparisons(model, part, results, until) {
            self.settled.learn(&sample);
            let weight = (sample.variance + sample.standing.norm_squared()).recip();
            let [miss, weight, bias] =
                [sample.miss, weight, 1.0].map(|number| DMatrix::from_element(1, 1, number));
            let standing = DMatrix::from_row_slice(1, sample.standing.len(), sample.standing.as_slice());
            let tests = SampleTests::new(sample.time, &miss, &weight, &bias, &standing);
            let events =
                self.monitors[sample.spot].observe(model, &part.spots[sample.spot..][..1], tests, alarms);
            alarms.apply(events);
        }
        while self.marks.get(1).is_some_and(|mark| mark.time < until.saturating_sub(model.timing.period)) {
            self.marks.pop_front();
        }
    }

    /// Improves a tick's values by the samples that have come. If there are `new` ones, it takes those in first.
    pub fn correct(
        &mut self,
        model: &Model,
        part: &PartSums,
        time: Nanos,
        new: Option<&Results>,
        standing: &DMatrix<f64>,
        tick: &mut Reconciled,
    ) {
        if let Some(results) = new {
            self.present = self.offsets_at(model, part, results, time).unwrap_or_default();
        }
        if self.present.mean.len() != standing.ncols() {
            return;
        }
        let (mean, covariance) = self.present.faded_to(time).matrices();
        let (errors, remaining) = (standing * mean, standing * covariance);
        for (place, &variable) in part.variables.iter().enumerate() {
            if !tick.values[variable].is_nan() {
                let variance = remaining.row(place).dot(&standing.row(place)).max(0.0);
                let (low, high) = (model.variables[variable].min, model.variables[variable].max);
                let value = tick.values[variable] - errors[place];
                tick.values[variable] = value.max(low.unwrap_or(value)).min(high.unwrap_or(f64::INFINITY));
                tick.sigmas[variable] = (passing_variance(tick, standing, variable, place) + variance).sqrt();
            }
        }
    }
}
