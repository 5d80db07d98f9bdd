//! How much went where in each period.

use super::Report;
use super::total_errors::{Fitted, Slopes, TotalErrors};
use crate::ingest::format_time;
use crate::model::{Model, Nanos, Sum};
use crate::state::records::{self, Total};
use serde_json::{Value, json};

/// A period's totals, in the order of the plant's sums.
#[derive(Debug, Clone, Default)]
pub struct Period {
    pub from: Nanos,
    pub to: Nanos,
    pub totals: Vec<Total>,
}

/// One part's share of the open period.
#[derive(Default)]
pub struct PartTotals {
    /// The plant's sums that it has, each with its variables in the part's numbers.
    sums: Vec<(usize, Vec<usize>)>,
    pub errors: TotalErrors,
}

impl Period {
    pub fn new(model: &Model, tick: Nanos) -> Option<Self> {
        let totals = model.totals.as_ref()?;
        let (from, to) = totals.period_of(tick)?;
        Some(Self { from, to, totals: vec![Total::default(); totals.sums.len()] })
    }

    pub fn record(&self, model: &Model) -> records::Totals {
        let totals = sums(model)
            .iter()
            .zip(&self.totals)
            .map(|(sum, total)| (sum.name.clone(), (sum.unit.clone(), *total)));
        records::Totals { from: self.from, to: self.to, totals: totals.collect() }
    }

    /// Without what it `knows_errors` from, each sigma so far counts as standing.
    pub fn from_record(model: &Model, record: &records::Totals, knows_errors: bool) -> Self {
        let total = |sum: &Sum| {
            let total = record
                .totals
                .get(&sum.name)
                .filter(|own| own.0 == sum.unit)
                .map_or(Total::default(), |own| own.1);
            if knows_errors {
                total
            } else {
                Total { doubt: total.doubt.hypot(total.variance.sqrt()), variance: 0.0, ..total }
            }
        };
        Self { from: record.from, to: record.to, totals: sums(model).iter().map(total).collect() }
    }

    /// Adds a tick's values and readings.
    pub fn add(&mut self, model: &Model, report: &Report) {
        let read = |&(_, meter): &(usize, Option<usize>)| {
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
            }
            if let Some(product) = sum.factors.iter().map(read).product::<Option<f64>>() {
                total.measured = Some(total.measured.unwrap_or(0.0) + sum.weight * product);
            }
        }
    }

    /// Each sum with its value, its sigma, what its meter gave, and the share of the period that had a value.
    pub fn rows<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = (&'a Sum, [f64; 4])> {
        let period = model.timing.period;
        let length = (self.to.div_euclid(period) - self.from.div_euclid(period)).max(1) * period;
        sums(model).iter().zip(&self.totals).map(move |(sum, total)| {
            let known = if total.covered > 0 { 1.0 } else { f64::NAN };
            let sigma = total.variance.sqrt().hypot(total.doubt);
            (
                sum,
                [
                    known * total.value,
                    known * sigma,
                    total.measured.unwrap_or(f64::NAN),
                    (total.covered as f64 / length as f64).min(1.0),
                ],
            )
        })
    }

    pub fn message(&self, model: &Model) -> Value {
        let values = self.rows(model).map(|(sum, [value, sigma, measured, covered])| {
            (sum.name.clone(), json!({ "value": value, "sigma": sigma, "measured": measured, "unit": sum.unit, "covered": covered }))
        });
        let [from, to] = [self.from, self.to].map(|time| format_time(time).to_string());
        json!({ "type": "totals", "plant": model.name, "from": from, "to": to, "values": values.collect::<serde_json::Map<_, _>>() })
    }
}

fn sums(model: &Model) -> &[Sum] {
    model.totals.as_ref().map_or(&[], |totals| &totals.sums)
}

impl PartTotals {
    /// `variables` are the part's, ascending.
    pub fn new(plant: &Model, variables: &[usize]) -> Self {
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

    /// Adds a tick's errors. What the diagnosis has added to a sigma is a doubt about a fault, and does not average out.
    pub fn add(&mut self, (plant, report): (&Model, &Report), fitted: &Fitted, period: &mut Period) {
        if self.sums.is_empty() {
            return;
        }
        let mut slopes = Vec::new();
        for (number, own) in &self.sums {
            let sum = &sums(plant)[*number];
            let value = |factor: usize| sum.factors.get(factor).map_or(1.0, |own| report.values[own.0]);
            let is_known = !(value(0) * value(1)).is_nan()
                && own.iter().all(|&variable| !fitted.gain.sigmas[variable].is_nan());
            let all: Slopes = own
                .iter()
                .enumerate()
                .filter(|_| is_known)
                .map(|(factor, &variable)| (variable, sum.weight * value(1 - factor)))
                .collect();
            let added = all.iter().zip(&sum.factors).map(|((own, slope), whole)| {
                slope * slope * (report.sigmas[whole.0].powi(2) - fitted.gain.sigmas[*own].powi(2))
            });
            period.totals[*number].doubt += added.sum::<f64>().max(0.0).sqrt();
            slopes.push(all);
        }
        let ticks = (report.time / plant.timing.period) as u64;
        self.errors.add(fitted, &slopes, (ticks, ((period.to - period.from) / plant.timing.period) as f64));
        for ((number, _), variance) in self.sums.iter().zip(self.errors.variances(self.sums.len())) {
            period.totals[*number].variance = variance;
        }
    }
}
