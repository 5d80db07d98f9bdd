//! The plant's sums over a span of ticks, with their errors.

use super::PartSums;
use super::steps::{Booking, Increment};
use crate::estimate::SumErrors;
use crate::ingest::CountedGap;
use crate::model::{Equation, Model, Nanos, NodeSums, Origin, Purpose, Sum, Totals};
use crate::state::records::{self, AlarmNote, MeterError, Total};
use std::collections::BTreeMap;

/// A sheet lists at most this many alarms.
const MOST_ALARMS: usize = 1_000;

/// It takes the ticks after `from`, up to and including `to`.
#[derive(Clone)]
pub struct Sheet {
    pub from: Nanos,
    pub to: Nanos,
    /// In the order of the plant's sums.
    pub totals: Vec<Total>,
    /// For each part.
    pub errors: Vec<SumErrors>,
    /// Whether a fit of its sums has been refused.
    pub is_unfitted: bool,
    /// The alarms that have stood in it, by id.
    pub alarms: BTreeMap<String, AlarmNote>,
}

impl Total {
    /// The time that had a value.
    pub(super) fn known(&self) -> Nanos {
        self.covered + self.predicted
    }

    /// The sigma of what it lacks beside a total that is known for the `longest` time, and of its doubts.
    pub(super) fn doubt_beside(&self, longest: Nanos) -> f64 {
        self.doubt.hypot(self.value * (longest as f64 / self.known() as f64 - 1.0))
    }
}

impl MeterError {
    fn add(&mut self, later: Self) {
        self.noise += later.noise;
        self.standing += later.standing;
        self.time += later.time;
    }
}

impl Sheet {
    pub fn new(from: Nanos, to: Nanos, sums: usize, parts: usize) -> Self {
        Self {
            from,
            to,
            totals: vec![Total::default(); sums],
            errors: vec![SumErrors::default(); parts],
            is_unfitted: false,
            alarms: BTreeMap::new(),
        }
    }

    pub fn takes(&self, tick: Nanos) -> bool {
        self.from < tick && tick <= self.to
    }

    pub fn add(&mut self, steps: &[Increment], time: Nanos, period: Nanos) {
        for (total, step) in self.totals.iter_mut().zip(steps) {
            if !step.amount.is_nan() {
                total.value += step.amount;
                total.last_covered = Some(time);
                if step.is_predicted {
                    total.predicted += period;
                } else {
                    total.covered += period;
                }
            }
            if let Some(measured) = step.measured {
                total.measured = Some(total.measured.unwrap_or(0.0) + measured);
                total.measured_for += period;
            }
            if let Some((noise, standing)) = step.meter_sigmas {
                total.meter_error.add(MeterError { noise: noise * noise, standing, time: period });
            }
        }
    }

    /// Adds what a totaliser has counted in a gap that ends at this tick, before the tick itself is added. It goes into
    /// a reconciled total for the time in which no other meter told of the flow.
    pub fn add_gap(&mut self, model: &Model, sums: &[Sum], tick: &Booking, gap: CountedGap) {
        let (sensor, period, time) = (&model.sensors[gap.sensor], model.timing.period, tick.screened.time);
        for (sum, total) in sums.iter().zip(&mut self.totals) {
            let [factor] = sum.factors[..] else { continue };
            if factor.meter != Some(gap.sensor) || sum.purpose == Purpose::Node {
                continue;
            }
            let per_reading = sum.weight / period as f64 / sensor.form.terms[0].coefficient;
            let amount = |length: Nanos| (gap.mean_flow - sensor.form.constant) * per_reading * length as f64;
            total.measured = Some(total.measured.unwrap_or(0.0) + amount(gap.length));
            total.measured_for += gap.length;

            let until = if tick.reconciled.values[factor.variable].is_nan() { time } else { time - period };
            let in_period = until - total.last_covered.unwrap_or(self.from);
            let has_begun_earlier = total.last_covered.is_none() && in_period > 0;
            let uncovered = if has_begun_earlier { gap.length } else { gap.length.min(in_period) };
            if uncovered > 0 {
                // What it counted before this period began is in no other period's total.
                let misplaced = amount((uncovered - in_period).max(0));
                let sigma = sensor.whole_sigma(gap.mean_flow) * per_reading * uncovered as f64;
                // A line that can be shut may have carried all of the count in the time that is not covered, or none.
                let is_shut_by = |equation: &Equation| {
                    equation.origin == Origin::Shut
                        && equation.form.terms.iter().any(|term| term.variable as usize == factor.variable.0)
                };
                let can_be_shut = model.equations.iter().any(is_shut_by);
                let uneven = if can_be_shut { amount(gap.length - uncovered) } else { 0.0 };
                total.value += amount(uncovered);
                total.doubt = total.doubt.hypot(sigma).hypot(misplaced).hypot(uneven);
                (total.covered, total.last_covered) = (total.covered + uncovered.min(in_period), Some(until));
            }
        }
    }

    /// Each of a node's streams, with the factor to what it brings in.
    fn streams_at(&self, totals: &Totals, node: &NodeSums) -> impl Iterator<Item = (f64, Total)> {
        node.balance.streams.iter().map(|&(factor, stream)| {
            (factor * totals.sums[node.loss].weight / totals.sums[stream].weight, self.totals[stream])
        })
    }

    /// Adds to the sum `taker` what a node's balance leaves open, and returns that.
    pub fn close(&mut self, totals: &Totals, node: &NodeSums, taker: usize) -> f64 {
        let of_storage = node.storage.iter().flat_map(|storage| [storage.stock, storage.misclosure]);
        let open = self.streams_at(totals, node).map(|(factor, total)| factor * total.value).sum::<f64>()
            - of_storage.chain([node.loss]).map(|sum| self.totals[sum].value).sum::<f64>();
        self.totals[taker].value += open;
        open
    }

    /// A totaliser gives a stream's total for ticks in which its node had no balance. What that leaves open goes to
    /// the node's stock if that lacks those ticks too, and else to its loss, with the totaliser's doubt. It returns
    /// each such node, and the sum that has taken it.
    pub fn close_counted_gaps<'a>(&mut self, totals: &'a Totals) -> Vec<(&'a NodeSums, usize)> {
        let mut closed = Vec::new();
        for node in &totals.nodes {
            let streams = || self.streams_at(totals, node);
            let known = streams().map(|(_, total)| total.known()).min().unwrap_or(0);
            let mut takers = node.storage.map(|storage| storage.stock).into_iter().chain([node.loss]);
            let Some(taker) = takers.find(|&sum| self.totals[sum].known() < known) else { continue };
            if streams().any(|(_, total)| total.known() > known) {
                continue;
            }
            let doubt = streams().fold(0.0, |doubt: f64, (factor, total)| doubt.hypot(factor * total.doubt));
            let open = self.close(totals, node, taker);
            for sum in [taker, node.loss] {
                let total = &mut self.totals[sum];
                if total.known() < known {
                    total.doubt = total.doubt.hypot(doubt).hypot(open);
                    (total.covered, total.predicted) = (known, 0);
                }
            }
            closed.push((node, taker));
        }
        closed
    }

    /// Adds a later sheet that lies within this one.
    pub fn absorb(&mut self, later: &Self) {
        for (total, added) in self.totals.iter_mut().zip(&later.totals) {
            total.value += added.value;
            total.measured = total.measured.into_iter().chain(added.measured).reduce(|a, b| a + b);
            total.measured_for += added.measured_for;
            total.meter_error.add(added.meter_error);
            total.covered += added.covered;
            total.predicted += added.predicted;
            total.doubt += added.doubt;
        }
        for (errors, added) in self.errors.iter_mut().zip(&later.errors) {
            errors.absorb(added, 1.0);
        }
        self.is_unfitted |= later.is_unfitted;
        for (id, note) in &later.alarms {
            self.note_alarm(id, note);
        }
    }

    /// Lists an alarm, or brings its note up to date. Returns whether that has changed anything.
    pub fn note_alarm(&mut self, id: &str, note: &AlarmNote) -> bool {
        let is_news = self.alarms.get(id).map_or(self.alarms.len() < MOST_ALARMS, |listed| listed != note);
        if is_news {
            self.alarms.insert(id.into(), note.clone());
        }
        is_news
    }

    /// Each sum's variance, but for its doubts. It reaches the solution of every rival cause.
    pub fn variances(&self, totals: &Totals, parts: &[PartSums]) -> Vec<f64> {
        let mut variances = vec![0.0; self.totals.len()];
        for (part, errors) in parts.iter().zip(&self.errors) {
            let rivals = part.rival_errors(totals, errors);
            for (place, variance) in errors.weighed_variances().into_iter().enumerate() {
                variances[part.sums[place]] = variance + rivals.row(place).amax().powi(2);
            }
        }
        variances
    }

    pub fn record(&self, totals: &Totals, parts: &[PartSums]) -> records::Totals {
        let totals = totals.sums.iter().zip(&self.totals).zip(self.variances(totals, parts));
        let named = totals.map(|((sum, &total), variance)| {
            (sum.name.clone(), (sum.unit.clone(), Total { variance, ..total }))
        });
        records::Totals {
            from: self.from,
            to: self.to,
            totals: named.collect(),
            is_unfitted: self.is_unfitted,
            alarms: self.alarms.clone(),
        }
    }

    /// Without its `errors`, each sigma so far becomes a doubt.
    pub fn from_record(
        record: &records::Totals,
        sums: &[Sum],
        parts: usize,
        errors: Option<Vec<SumErrors>>,
    ) -> Self {
        let total = |sum: &Sum| {
            let stored = record.totals.get(&sum.name).filter(|(unit, _)| *unit == sum.unit);
            let mut total = stored.map_or(Total::default(), |&(_, total)| total);
            if errors.is_none() {
                total.doubt = total.doubt.hypot(total.variance.sqrt());
            }
            total
        };
        Self {
            from: record.from,
            to: record.to,
            totals: sums.iter().map(total).collect(),
            errors: errors.unwrap_or_else(|| vec![SumErrors::default(); parts]),
            is_unfitted: record.is_unfitted,
            alarms: record.alarms.clone(),
        }
    }
}
