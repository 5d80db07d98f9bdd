//! How much went where in one period, as it is published.

use crate::ingest::format_time;
use crate::model::{Model, Nanos, NodeSums, Totals};
use serde_json::{Map, Value, json};

#[derive(Debug, Clone, Default)]
pub struct Period {
    /// Its place in the plant's `every`.
    pub schedule: usize,
    pub from: Nanos,
    pub to: Nanos,
    pub revision: u32,
    pub is_final: bool,
    /// In the plant's order.
    pub sums: Vec<Figure>,
    pub kpis: Vec<Figure>,
}

/// NaN stands for what cannot be known.
#[derive(Debug, Clone, Copy)]
pub struct Figure {
    pub value: f64,
    pub sigma: f64,
    /// What its own meters gave.
    pub measured: f64,
    /// The share of the period in which it rested on readings.
    pub covered: f64,
}

/// One line of a balance sheet.
pub struct Line<'a> {
    pub name: String,
    pub unit: Option<&'a str>,
    pub figure: Figure,
}

impl Figure {
    pub fn numbers(self) -> [f64; 4] {
        [self.value, self.sigma, self.measured, self.covered]
    }
}

impl Period {
    /// With whatever the period's fit could not close.
    fn loss(&self, node: &NodeSums) -> Figure {
        let (loss, rest) = (self.sums[node.loss], node.storage.map(|storage| self.sums[storage.misclosure]));
        match rest.filter(|rest| !rest.value.is_nan()) {
            Some(rest) => {
                Figure { value: loss.value + rest.value, sigma: loss.sigma.hypot(rest.sigma), ..loss }
            }
            None => loss,
        }
    }

    fn values<'a>(&self, totals: &'a Totals) -> impl Iterator<Item = Line<'a>> {
        let published = totals.sums.iter().zip(&self.sums).filter(|(sum, _)| sum.is_published());
        published.map(|(sum, &figure)| Line { name: sum.name.clone(), unit: sum.unit.as_deref(), figure })
    }

    /// The totals, the KPIs, and the stock and the loss of each node that `leaks`.
    pub fn lines<'a>(&self, model: &'a Model) -> Vec<Line<'a>> {
        let Some(totals) = &model.totals else { return Vec::new() };
        let mut lines: Vec<Line> = self.values(totals).collect();
        for (kpi, &figure) in totals.kpis.iter().zip(&self.kpis) {
            lines.push(Line { name: kpi.name.clone(), unit: None, figure });
        }
        for node in totals.nodes.iter().filter(|node| model.equations[node.balance.equation].leaks) {
            let (name, unit) =
                (&model.equations[node.balance.equation].name, totals.sums[node.loss].unit.as_deref());
            if let Some(storage) = node.storage {
                lines.push(Line { name: format!("stock at {name}"), unit, figure: self.sums[storage.stock] });
            }
            lines.push(Line { name: format!("loss at {name}"), unit, figure: self.loss(node) });
        }
        lines
    }

    pub fn checksum(&self) -> u32 {
        let mut sum = crc32fast::Hasher::new();
        for number in self.sums.iter().flat_map(|figure| figure.numbers()).filter(|number| !number.is_nan()) {
            sum.update(&number.to_le_bytes());
        }
        sum.finalize()
    }

    pub fn message(&self, model: &Model) -> Value {
        let Some(totals) = &model.totals else { return Value::Null };
        let values = self.values(totals).map(|Line { name, unit, figure }| {
            let Figure { value, sigma, measured, covered } = figure;
            (name, json!({ "value": value, "sigma": sigma, "measured": measured, "unit": unit, "covered": covered }))
        });
        let kpis = totals.kpis.iter().zip(&self.kpis).map(|(kpi, figure)| {
            (
                kpi.name.clone(),
                json!({ "value": figure.value, "sigma": figure.sigma, "covered": figure.covered }),
            )
        });
        let nodes = totals.nodes.iter().map(|node| {
            let short = |figure: Figure| json!({ "value": figure.value, "sigma": figure.sigma });
            let stock = node.storage.map(|storage| short(self.sums[storage.stock]));
            let entry = json!({ "stock": stock, "loss": short(self.loss(node)), "unit": totals.sums[node.loss].unit });
            (model.equations[node.balance.equation].name.clone(), entry)
        });
        let [from, to] = [self.from, self.to].map(|time| format_time(time).to_string());
        json!({
            "type": "totals",
            "plant": model.name,
            "every": totals.schedules[self.schedule].text,
            "from": from,
            "to": to,
            "revision": self.revision,
            "final": self.is_final,
            "values": values.collect::<Map<_, _>>(),
            "kpis": kpis.collect::<Map<_, _>>(),
            "nodes": nodes.collect::<Map<_, _>>(),
        })
    }
}
