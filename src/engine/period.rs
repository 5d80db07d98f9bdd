//! How much went where in one period, as it is stored and published.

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

pub(super) fn sums(model: &Model) -> &[Sum] {
    model.totals.as_ref().map_or(&[], |totals| &totals.sums)
}
