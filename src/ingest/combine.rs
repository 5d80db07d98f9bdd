//! From what a sensor sent in one tick to the one reading that the tick uses. Held values live here alone.

use super::totaliser::{self, Flow};
use super::{Amendments, Reading};
use crate::model::{Combine, Conditioning, Model, Nanos, SensorId, Timing, nearest_branch, wrapped};
use crate::state::records::Count;

/// One tick's readings: NaN for a sensor with none.
#[derive(Clone, Copy)]
pub struct Readings<'a> {
    pub values: &'a [f64],
    /// Which of them only repeat an earlier one. It is empty if none does.
    pub is_held: &'a [bool],
    /// `(sensor, the least sigma that its reading can have)`.
    pub floors: &'a [(usize, f64)],
    pub gaps: &'a [CountedGap],
    /// Whether nothing came for it, so that it may be given again when something does.
    pub is_provisional: bool,
    /// The samples that have come since the tick before.
    pub samples: &'a [Reading],
    /// Whether a record ends with it, so that nothing need wait for a sample.
    pub is_last: bool,
}

/// A totaliser has come back after a time with no reading.
#[derive(Clone, Copy)]
pub struct CountedGap {
    pub sensor: SensorId,
    pub mean_flow: f64,
    pub length: Nanos,
}

impl<'a> From<&'a [f64]> for Readings<'a> {
    fn from(values: &'a [f64]) -> Self {
        Self {
            values,
            is_held: &[],
            floors: &[],
            gaps: &[],
            is_provisional: false,
            samples: &[],
            is_last: false,
        }
    }
}

pub struct Combiner {
    /// What is kept from tick to tick is never amended, so a correction applies to a value that is already held.
    pub(super) amendments: Amendments,
    /// The time and the value of the last reading of each sensor that needs it; NaN after a bad one.
    pub(super) lasts: Vec<(Nanos, f64)>,
    /// By sensor, for the totalisers.
    pub(super) counts: foldhash::HashMap<usize, Count>,
    /// For each sensor, its conditioning unless that changes nothing.
    rules: Vec<Option<Box<Conditioning>>>,
    /// The sensors that are held, each with for how long.
    holds: Vec<(usize, Nanos)>,
    takes_last: Vec<bool>,
    /// A whole turn, for each sensor that reads an angle.
    turns: Vec<Option<f64>>,
    is_signal: Vec<bool>,
    /// Whether each held sensor has ever changed between two ticks. Until then its readings are taken for samples, which
    /// stand for their own tick.
    pub(super) changes_between_ticks: Vec<bool>,
    values: Vec<f64>,
    is_held: Vec<bool>,
    floors: Vec<(usize, f64)>,
    gaps: Vec<CountedGap>,
    pub duplicates: Vec<Reading>,
    /// The counts that have proved to be no flow.
    pub jumps: Vec<Reading>,
}

impl Combiner {
    pub fn new(model: &Model) -> Self {
        // A level counts as it stands at the tick; a rate counts by its mean over the period.
        let is_level =
            |sensor: &crate::model::Sensor| sensor.form.terms.iter().any(|term| model.is_level(term));
        let hold = |(number, sensor): (usize, &crate::model::Sensor)| {
            Some((number, sensor.conditioning.as_ref()?.hold?))
        };
        let rule = |sensor: &crate::model::Sensor| {
            let mut rule = sensor.conditioning.clone()?;
            if let Some(totaliser) = &mut rule.totaliser {
                totaliser.runs_back = sensor
                    .direct()
                    .and_then(|variable| model.variables[variable].min)
                    .is_some_and(|min| min < 0.0);
            }
            Some(rule)
        };
        Self {
            amendments: Amendments::default(),
            jumps: Vec::new(),
            lasts: vec![(Nanos::MIN, f64::NAN); model.sensors.len()],
            counts: Default::default(),
            floors: Vec::new(),
            gaps: Vec::new(),
            turns: model.sensors.iter().map(|sensor| sensor.turn).collect(),
            is_signal: model.sensors.iter().map(|sensor| sensor.is_signal).collect(),
            changes_between_ticks: vec![false; model.sensors.len()],
            holds: model.sensors.iter().enumerate().filter_map(hold).collect(),
            rules: model.sensors.iter().map(rule).collect(),
            takes_last: model.sensors.iter().map(is_level).collect(),
            values: Vec::new(),
            is_held: Vec::new(),
            duplicates: Vec::new(),
        }
    }

    pub fn readings(&self) -> Readings<'_> {
        Readings {
            values: &self.values,
            is_held: &self.is_held,
            floors: &self.floors,
            gaps: &self.gaps,
            ..Readings::from(&[][..])
        }
    }

    /// The values that stand in at a tick, by sensor.
    pub fn held(&self, tick: Nanos) -> impl Iterator<Item = (usize, f64)> {
        self.holds.iter().filter_map(move |&(sensor, hold)| {
            let (time, value) = self.lasts[sensor];
            let is_excluded = self.amendments.excludes(sensor as u32, tick);
            let value = self.amendments.of_reading(sensor as u32, time, value);
            (!value.is_nan() && !is_excluded && tick.saturating_sub(time) <= hold).then_some((sensor, value))
        })
    }

    /// A change that is too late for its tick still counts from now on. Returns whether it does.
    pub fn hold_late(&mut self, reading: Reading) -> bool {
        let (rule, last) = (&self.rules[reading.sensor as usize], &mut self.lasts[reading.sensor as usize]);
        let Some(rule) = rule.as_ref().filter(|rule| rule.hold.is_some() && reading.time > last.0) else {
            return false;
        };
        *last = (reading.time, scaled(rule, reading.value));
        true
    }

    /// Returns whether the sensor is one that holds.
    pub fn end_hold(&mut self, sensor: usize) -> bool {
        let holds = self.rules[sensor].as_ref().is_some_and(|rule| rule.hold.is_some());
        if holds {
            self.lasts[sensor].1 = f64::NAN;
        }
        holds
    }

    /// The result does not depend on the order in which the readings came.
    pub fn combine(
        &mut self,
        tick: Nanos,
        Timing { period, jitter, .. }: Timing,
        readings: &mut Vec<Reading>,
    ) {
        if !readings.is_sorted_by(|a, b| (a.sensor, a.time) < (b.sensor, b.time)) {
            readings.sort_by_key(|reading| (reading.sensor, reading.time));
            readings.dedup_by(|later, first| {
                let is_repeat = (later.sensor, later.time) == (first.sensor, first.time);
                if is_repeat && !self.amendments.is_entered(later.sensor, later.time) {
                    self.duplicates.push(*later);
                }
                is_repeat
            });
        }
        self.values.clear();
        self.floors.clear();
        self.gaps.clear();
        self.values.resize(self.rules.len(), f64::NAN);
        for run in readings.chunk_by_mut(|a, b| a.sensor == b.sensor) {
            let sensor = run[0].sensor as usize;
            let usual = if self.takes_last[sensor] { Combine::Last } else { Combine::Mean };
            let (amendments, number) = (&self.amendments, sensor as u32);
            if self.rules[sensor].is_none() && amendments.has_spans(number) {
                amendments.apply_to(run);
            }
            self.values[sensor] = match (&self.rules[sensor], &*run) {
                (None, [only]) => only.value,
                (None, _) => on_one_branch(self.turns[sensor], run, |run, _| combined(usual, run)),
                (Some(rule), _) => {
                    let last = &mut self.lasts[sensor];
                    if let Some(totaliser) = rule.totaliser {
                        for reading in run.iter_mut().filter(|reading| rule.missing.contains(&reading.value))
                        {
                            reading.value = f64::NAN;
                        }
                        let count = self.counts.entry(sensor).or_default();
                        let Flow { rate, sigma, gap, jump } =
                            totaliser::flow(totaliser, run, (last, count), period);
                        self.jumps.extend(jump.map(|(time, value)| Reading {
                            sensor: sensor as u32,
                            time,
                            value,
                        }));
                        // A correction is of the flow, as one of the count would make it jump.
                        let amended =
                            |flow: f64| amendments.of_value(number, tick, rule.scale * flow + rule.offset);
                        if let Some((mean, length)) = gap
                            && !amended(mean).is_nan()
                        {
                            self.gaps.push(CountedGap {
                                sensor: SensorId(sensor),
                                mean_flow: amended(mean),
                                length,
                            });
                        }
                        if sigma > 0.0 {
                            self.floors.push((sensor, (rule.scale * sigma).abs()));
                        }
                        amended(rate)
                    } else {
                        for reading in &mut *run {
                            reading.value = scaled(rule, reading.value);
                        }
                        let before =
                            std::mem::replace(last, (run[run.len() - 1].time, run[run.len() - 1].value));
                        let before = (before.0, amendments.of_reading(number, before.0, before.1));
                        amendments.apply_to(run);
                        let has_changed = &mut self.changes_between_ticks[sensor];
                        *has_changed |= run.iter().any(|reading| reading.time < tick - jitter);
                        on_one_branch(self.turns[sensor], run, |run, unwrapped| {
                            match (rule.combine.unwrap_or(usual), rule.hold) {
                                (Combine::Mean, Some(hold)) if *has_changed && !self.is_signal[sensor] => {
                                    held_mean((before.0, unwrapped(before.1)), run, hold, tick - period..tick)
                                        .unwrap_or_else(|| combined(Combine::Mean, run))
                                }
                                (how, _) => combined(how, run),
                            }
                        })
                    }
                }
            };
        }
        let (mut values, mut is_held) = (std::mem::take(&mut self.values), std::mem::take(&mut self.is_held));
        is_held.clear();
        for (sensor, value) in self.held(tick) {
            if values[sensor].is_nan() {
                is_held.resize(values.len(), false);
                (values[sensor], is_held[sensor]) = (value, true);
            }
        }
        (self.values, self.is_held) = (values, is_held);
    }
}

/// What `combine` makes of a `run`. Angles are first unwrapped to lie near each other, as it can do with an earlier one.
fn on_one_branch(
    turn: Option<f64>,
    run: &mut [Reading],
    combine: impl FnOnce(&[Reading], &dyn Fn(f64) -> f64) -> f64,
) -> f64 {
    let Some(turn) = turn else { return combine(run, &|value| value) };
    let last = combined(Combine::Last, run);
    // An instrument that sends negative angles has its seam half a turn from zero.
    let lowest = if combined(Combine::Min, run) < 0.0 { -turn / 2.0 } else { 0.0 };
    for reading in &mut *run {
        reading.value = nearest_branch(reading.value, last, turn);
    }
    let angle = combine(run, &|value| nearest_branch(value, last, turn));
    if angle == last { angle } else { lowest + wrapped(angle - lowest, turn) }
}

/// Each value counts for as long as it has lasted within `span`, from the one `before` on. None if none has.
fn held_mean(
    before: (Nanos, f64),
    run: &[Reading],
    hold: Nanos,
    span: std::ops::Range<Nanos>,
) -> Option<f64> {
    let changes = std::iter::once(before).chain(run.iter().map(|reading| (reading.time, reading.value)));
    let ends = run.iter().map(|reading| reading.time).chain([span.end]);
    let (mut mean, mut covered) = (0.0, 0);
    for ((time, value), end) in changes.zip(ends).filter(|((_, value), _)| !value.is_nan()) {
        let lasted = end.min(span.end).min(time.saturating_add(hold)).saturating_sub(time.max(span.start));
        if lasted > 0 {
            covered += lasted;
            mean += (value - mean) * (lasted as f64 / covered as f64);
        }
    }
    (covered > 0).then_some(mean)
}

fn combined(how: Combine, run: &[Reading]) -> f64 {
    let mut values = run.iter().map(|reading| reading.value).filter(|value| !value.is_nan());
    match how {
        Combine::Mean => values.clone().sum::<f64>() / values.count() as f64,
        Combine::Sum => values.reduce(|a, b| a + b).unwrap_or(f64::NAN),
        Combine::Min => values.fold(f64::NAN, f64::min),
        Combine::Max => values.fold(f64::NAN, f64::max),
        Combine::Last => values.next_back().unwrap_or(f64::NAN),
    }
}

pub(super) fn scaled(rule: &Conditioning, raw: f64) -> f64 {
    if rule.missing.contains(&raw) {
        f64::NAN
    } else {
        super::check_value(rule.scale * raw + rule.offset).unwrap_or(f64::NAN)
    }
}
