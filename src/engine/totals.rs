//! What each tick adds to a period's totals.

use super::Report;
use super::period::{Period, sums};
use super::total_errors::{Fitted, Slopes, TotalErrors};
use crate::ingest::CountedGap;
use crate::model::{Model, Nanos, SensorId, Sum, VariableId};

/// One part's share of the open period.
#[derive(Default)]
pub struct PartTotals {
    /// The plant's sums that it has, each with its variables in the part's numbers.
    sums: Vec<(usize, Vec<usize>)>,
    pub errors: TotalErrors,
}

impl Period {
    /// Adds a tick's values and readings.
    pub fn add(&mut self, model: &Model, report: &Report) {
        let read = |&(_, meter): &(VariableId, Option<SensorId>)| {
            let form = &model.sensors[meter?].form;
            Some((report.readings[meter?] - form.constant) / form.terms[0].coefficient)
                .filter(|own| !own.is_nan())
        };
        for (sum, total) in sums(model).iter().zip(&mut self.totals) {
            let (flow, share) =
                (report.values[sum.factors[0].0], sum.factors.get(1).map_or(1.0, |own| report.values[own.0]));
            // Nothing flows in a shut line, whatever stands in it.
            let value = if flow == 0.0 { 0.0 } else { sum.weight * flow * share };
            if !value.is_nan() {
                (total.value, total.covered) = (total.value + value, total.covered + model.timing.period);
                total.last_covered = Some(report.time);
            }
            if let Some(product) = sum.factors.iter().map(read).product::<Option<f64>>() {
                total.measured = Some(total.measured.unwrap_or(0.0) + sum.weight * product);
            }
        }
    }
}

impl Period {
    /// Adds what a totaliser has counted in a gap that ends at this tick, before the tick itself is added. It goes into
    /// a reconciled total for the time in which no other meter told of the flow.
    pub fn add_gap(&mut self, model: &Model, report: &Report, gap: CountedGap) {
        let (sensor, period, time) = (&model.sensors[gap.sensor], model.timing.period, report.time);
        for (sum, total) in sums(model).iter().zip(&mut self.totals) {
            let [(variable, meter)] = sum.factors[..] else { continue };
            if meter != Some(gap.sensor) {
                continue;
            }
            let per_reading = sum.weight / period as f64 / sensor.form.terms[0].coefficient;
            let amount = |length: Nanos| (gap.mean_flow - sensor.form.constant) * per_reading * length as f64;
            total.measured = Some(total.measured.unwrap_or(0.0) + amount(gap.length));

            let until = if report.values[variable].is_nan() { time } else { time - period };
            let in_period = until - total.last_covered.unwrap_or(self.from);
            let has_begun_earlier = total.last_covered.is_none() && in_period > 0;
            let uncovered = if has_begun_earlier { gap.length } else { gap.length.min(in_period) };
            if uncovered > 0 {
                // What it counted before this period began is in no other period's total.
                let misplaced = amount((uncovered - in_period).max(0));
                let sigma = sensor.whole_sigma(gap.mean_flow) * per_reading * uncovered as f64;
                total.value += amount(uncovered);
                total.doubt = total.doubt.hypot(sigma).hypot(misplaced);
                (total.covered, total.last_covered) = (total.covered + uncovered.min(in_period), Some(until));
            }
        }
    }
}

impl PartTotals {
    /// `variables` are the part's, ascending.
    pub fn new(plant: &Model, variables: &[VariableId]) -> Self {
        let own = |(number, sum): (usize, &Sum)| {
            Some((
                number,
                sum.factors.iter().map(|own| variables.binary_search(&own.0).ok()).collect::<Option<_>>()?,
            ))
        };
        Self {
            sums: sums(plant).iter().enumerate().filter_map(own).collect(),
            errors: TotalErrors::default(),
        }
    }

    pub fn has_sums(&self) -> bool {
        !self.sums.is_empty()
    }

    /// Adds a tick's errors.
    pub fn add(&mut self, plant: &Model, report: &Report, fitted: Fitted, period: &mut Period) {
        if self.sums.is_empty() {
            return;
        }
        let slopes_of = |(number, variables): &(usize, Vec<usize>)| -> Slopes {
            let sum = &sums(plant)[*number];
            let value =
                |factor: usize| sum.factors.get(factor).map_or(1.0, |&(variable, _)| report.values[variable]);
            if (value(0) * value(1)).is_nan() {
                return Vec::new();
            }
            variables
                .iter()
                .enumerate()
                .map(|(factor, &variable)| (variable, sum.weight * value(1 - factor)))
                .collect()
        };
        let slopes: Vec<Slopes> = self.sums.iter().map(slopes_of).collect();
        let (tick, length) =
            (report.time / plant.timing.period, (period.to - period.from) / plant.timing.period);
        self.errors.add(fitted, &slopes, tick as u64, length as f64);
        for ((number, _), variance) in self.sums.iter().zip(self.errors.variances(self.sums.len())) {
            period.totals[*number].variance = variance;
        }
    }
}
