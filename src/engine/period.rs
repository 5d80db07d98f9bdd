//! How much went where in one period, as it is published.

use crate::model::{Model, Nanos, NodeSums, Purpose, Sum, Totals};
use crate::state::records::{AlarmNote, Correction};
use std::collections::BTreeMap;

/// A sum that is covered for this share of a period is whole, but for rounding.
const WHOLE: f64 = 0.999_999;
/// VDI 2048 takes the variance of a correction to be at least this share of its measurement's.
const LEAST_REDUNDANCY: f64 = 0.1;

#[derive(Debug, Clone, Default)]
pub struct Period {
    /// Its place in the plant's `every`.
    pub schedule: usize,
    pub from: Nanos,
    pub to: Nanos,
    pub revision: u32,
    pub is_final: bool,
    /// Whether its fit was refused, so that it has the plain sums of the ticks.
    pub is_unfitted: bool,
    /// The alarms that stood in it, by id.
    pub alarms: BTreeMap<String, AlarmNote>,
    /// In the plant's order.
    pub sums: Vec<Figure>,
    pub kpis: Vec<Figure>,
    /// Those that bear on it, with any that have been withdrawn.
    pub corrections: Vec<Correction>,
    pub restatement: Option<Restatement>,
}

/// How a period differs from the revision before it, after it has been worked out again.
#[derive(Debug, Clone, Default)]
pub struct Restatement {
    /// The earlier value of each line that has moved, by its kind's name and its own. It is NaN if it was not known.
    pub previous: BTreeMap<(&'static str, String), f64>,
}

/// NaN stands for what cannot be known.
#[derive(Debug, Clone, Copy)]
pub struct Figure {
    pub value: f64,
    pub sigma: f64,
    /// What its own meters gave, and the sigma of that where one meter has read throughout.
    pub measured: f64,
    pub measured_sigma: f64,
    /// The share of the period in which it rested on readings.
    pub covered: f64,
}

/// One line of a balance sheet.
pub struct Line<'a> {
    pub kind: LineKind,
    /// A variable's, a KPI's or a node's.
    pub name: &'a str,
    pub description: Option<&'a str>,
    pub unit: Option<&'a str>,
    pub figure: Figure,
    pub is_at_leaking_node: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LineKind {
    Stream,
    /// The total of a component in a stream, or of a further variable.
    Total,
    Mean,
    Kpi,
    Stock,
    Loss,
}

impl LineKind {
    pub fn of_sum(model: &Model, sum: &Sum) -> Self {
        match sum.factors[..] {
            _ if sum.purpose == Purpose::Mean => Self::Mean,
            [factor] if model.variables[factor.variable].stream.is_some() => Self::Stream,
            _ => Self::Total,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Stream | Self::Total => "total",
            Self::Mean => "mean",
            Self::Kpi => "kpi",
            Self::Stock => "stock",
            Self::Loss => "loss",
        }
    }
}

impl Figure {
    #[cfg(feature = "cli")]
    pub const UNKNOWN: Self =
        Self { value: f64::NAN, sigma: f64::NAN, measured: f64::NAN, measured_sigma: f64::NAN, covered: 0.0 };

    pub fn numbers(self) -> [f64; 4] {
        [self.value, self.sigma, self.measured, self.covered]
    }

    /// The single test of VDI 2048, which a sound meter keeps below 1.96 in 95% of periods.
    ///
    /// ```text
    /// |value − measured| / √max(σ²(measured) − σ²(value), σ²(measured) / 10)
    /// ```
    pub fn meter_test(self) -> f64 {
        let of_meter = self.measured_sigma.powi(2);
        let of_correction = (of_meter - self.sigma.powi(2)).max(LEAST_REDUNDANCY * of_meter);
        (self.value - self.measured).abs() / of_correction.sqrt()
    }
}

impl Period {
    /// With whatever the period's fit could not close.
    pub(super) fn loss(&self, node: &NodeSums) -> Figure {
        let (loss, rest) = (self.sums[node.loss], node.storage.map(|storage| self.sums[storage.misclosure]));
        match rest.filter(|rest| !rest.value.is_nan()) {
            Some(rest) => {
                Figure { value: loss.value + rest.value, sigma: loss.sigma.hypot(rest.sigma), ..loss }
            }
            None => loss,
        }
    }

    pub(super) fn published_sums<'a>(&self, totals: &'a Totals) -> impl Iterator<Item = (&'a Sum, Figure)> {
        totals.sums.iter().zip(self.sums.iter().copied()).filter(|(sum, _)| sum.is_published())
    }

    /// The totals, the KPIs, and each node's stock and loss.
    pub fn lines<'a>(&self, model: &'a Model) -> Vec<Line<'a>> {
        let Some(totals) = &model.totals else { return Vec::new() };
        let mut lines = Vec::new();
        for (sum, figure) in self.published_sums(totals) {
            let (kind, unit) = (LineKind::of_sum(model, sum), sum.unit.as_deref());
            let description =
                sum.factors.last().and_then(|factor| model.variables[factor.variable].description.as_deref());
            lines.push(Line { kind, name: &sum.name, description, unit, figure, is_at_leaking_node: false });
        }
        for (kpi, &figure) in totals.kpis.iter().zip(&self.kpis) {
            lines.push(Line {
                kind: LineKind::Kpi,
                name: &kpi.name,
                description: None,
                unit: None,
                figure,
                is_at_leaking_node: false,
            });
        }
        for node in &totals.nodes {
            let balance = &model.equations[node.balance.equation];
            let loss = Line {
                kind: LineKind::Loss,
                name: &balance.name,
                description: None,
                unit: totals.sums[node.loss].unit.as_deref(),
                figure: self.loss(node),
                is_at_leaking_node: balance.leaks,
            };
            if let Some(storage) = node.storage {
                lines.push(Line { kind: LineKind::Stock, figure: self.sums[storage.stock], ..loss });
            }
            lines.push(loss);
        }
        lines
    }

    /// What a reader must know before signing it, a sentence or two for each matter.
    pub fn remarks(&self, model: &Model) -> Vec<String> {
        let unfitted = "The period's own fit was refused, so these are the plain sums of the ticks.";
        let of_alarms = self.alarms.iter().map(|(id, note)| format!("Alarm {id}: {}", note.assumption));
        let sums = model.totals.iter().flat_map(|totals| self.published_sums(totals));
        let short: Vec<_> =
            sums.filter(|(_, figure)| figure.covered < WHOLE && !figure.value.is_nan()).collect();
        let of_gaps = short.iter().map(|(_, figure)| figure.covered).reduce(f64::min).map(|least| {
            let names: Vec<&str> = short.iter().map(|(sum, _)| sum.name.as_str()).collect();
            let share = super::figure(100.0 * (1.0 - least), 2);
            format!("For up to {share}% of the period, no reading told of {}; that time is predicted or left out.", super::listed(&names))
        });
        let of_fit = self.is_unfitted.then(|| unfitted.into());
        of_fit
            .into_iter()
            .chain(of_gaps)
            .chain(of_alarms)
            .chain(self.corrections.iter().map(Correction::sentence))
            .collect()
    }

    /// A line's value before this restatement, if that has moved it.
    pub fn previous(&self, kind: LineKind, name: &str) -> Option<f64> {
        self.restatement.as_ref()?.previous.get(&(kind.name(), name.to_owned())).copied()
    }

    pub fn checksum(&self) -> u32 {
        let mut sum = crc32fast::Hasher::new();
        for number in self.sums.iter().flat_map(|figure| figure.numbers()).filter(|number| !number.is_nan()) {
            sum.update(&number.to_le_bytes());
        }
        for (id, note) in &self.alarms {
            sum.update(id.as_bytes());
            sum.update(note.assumption.as_bytes());
        }
        sum.finalize()
    }
}
