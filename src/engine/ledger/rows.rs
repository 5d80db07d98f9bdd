//! The rows of a sheet's fit: what must hold among one part's sums.
//!
//! They go by the sum of what each tick had, with no weight, and for the same ticks. A sum that lacks some is scaled
//! up, and what that adds is wholly in doubt.

use super::PartSums;
use super::results::Assay;
use crate::model::{Model, Nanos, Totals};
use crate::state::records::Total;
use std::collections::BTreeMap;

/// Σ slope · sum + constant + noise = 0
#[derive(Default)]
pub struct Row {
    pub slopes: Vec<(usize, f64)>,
    pub constant: f64,
    pub variance: f64,
    /// If it is a misclosure, the sums that it is a difference of, each with its slope.
    pub cancelled_terms: Vec<(usize, f64)>,
    /// The assay that it comes from, by its place, and what a unit more of that adds to the row.
    pub assay: Option<(usize, f64)>,
}

pub struct RowMaker<'a> {
    pub model: &'a Model,
    pub totals: &'a Totals,
    pub part: &'a PartSums,
    /// As the ticks left them.
    pub sums: &'a [Total],
    /// The longest time for which one of the part's is known.
    pub longest: Nanos,
}

impl RowMaker<'_> {
    /// Whether the ticks could not tell a sum. A line that was shut at times tells nothing of what it carried else.
    pub fn is_unknown(&self, sum: usize) -> bool {
        let total = &self.sums[sum];
        let is_load = self.totals.sums[sum].factors.len() > 1;
        total.known() == 0 || (is_load && total.value == 0.0 && total.known() < self.longest)
    }

    fn ticks(&self) -> f64 {
        (self.longest / self.model.timing.period) as f64
    }

    /// From a sum to the rows' measure.
    fn scale(&self, sum: usize) -> f64 {
        let to_longest =
            if self.is_unknown(sum) { 1.0 } else { self.longest as f64 / self.sums[sum].known() as f64 };
        to_longest / self.totals.sums[sum].weight
    }

    fn row(&self, terms: impl IntoIterator<Item = (f64, usize)>, variance: f64) -> Row {
        let mut row = Row { variance, ..Row::default() };
        for (factor, sum) in terms {
            row.slopes.push((sum, factor * self.scale(sum)));
            if !self.is_unknown(sum) {
                row.variance += (factor * self.sums[sum].doubt_beside(self.longest)
                    / self.totals.sums[sum].weight)
                    .powi(2);
            }
        }
        row
    }

    /// `point` has each sum as the last pass left it, or NaN.
    pub fn rows(&self, assays: &[Assay], point: &[f64]) -> Vec<Row> {
        let mut rows = Vec::new();
        for node in self.part.nodes.iter().map(|&node| &self.totals.nodes[node]) {
            if let Some(storage) = node.storage
                && !self.is_unknown(storage.misclosure)
            {
                let (sums, weight) = (&self.totals.sums, self.totals.sums[node.loss].weight);
                let flows = node
                    .balance
                    .streams
                    .iter()
                    .map(|&(factor, stream)| (stream, factor * weight / sums[stream].weight));
                let cancelled_terms = flows.chain([(storage.stock, 1.0)]).collect();
                rows.push(Row { slopes: vec![(storage.misclosure, 1.0)], cancelled_terms, ..Row::default() });
            }
        }
        for node in self.part.nodes.iter().map(|&node| &self.totals.nodes[node]) {
            // The ticks have closed a balance whose flows they know.
            if !assays.is_empty() && node.balance.streams.iter().any(|&(_, stream)| self.is_unknown(stream)) {
                let kept = node.storage.map(|storage| storage.stock).into_iter().chain([node.loss]);
                rows.push(
                    self.row(node.balance.streams.iter().copied().chain(kept.map(|sum| (-1.0, sum))), 0.0),
                );
                let sigma = self.model.equations[node.balance.equation].sigma();
                if self.is_unknown(node.loss) && sigma > 0.0 {
                    rows.push(self.row([(1.0, node.loss)], sigma * sigma * self.ticks()));
                }
            }
        }
        if !assays.is_empty() {
            let at = |sum: usize| point[sum] * self.scale(sum);
            self.add_relations(assays, &at, &mut rows);
            rows.extend(assays.iter().enumerate().map(|(place, assay)| self.of_assay(place, assay, &at)));
        }
        rows
    }

    fn add_relations(&self, assays: &[Assay], at: &dyn Fn(usize) -> f64, rows: &mut Vec<Row>) {
        let is_open = |sum: usize| self.part.sums.binary_search(&sum).is_ok() && self.is_unknown(sum);
        for balance in &self.totals.relations.balances {
            if balance.loads.iter().any(|&(_, load)| is_open(load)) {
                rows.push(self.row(balance.loads.iter().copied(), balance.sigma.powi(2) * self.ticks()));
            }
        }
        // A load over its flow is the same in both: L₁ F₂ − L₂ F₁ = 0.
        let assayed = self.assayed_shares(assays);
        for &[one, other] in
            self.totals.relations.equal_shares.iter().filter(|pair| pair.iter().any(|&sum| is_open(sum)))
        {
            let flows = [one, other].map(|load| self.totals.sums[load].factors[0].variable.0);
            let fitted = (at(one) + at(other)) / (at(flows[0]) + at(flows[1]));
            let share = if fitted.is_finite() { Some(fitted) } else { assayed.get(&one).copied() };
            // With a share to go by, any size serves for a flow that is not known yet.
            let [one_flow, other_flow] =
                flows.map(|flow| if at(flow).is_nan() && share.is_some() { self.ticks() } else { at(flow) });
            if (one_flow * other_flow).is_finite() {
                let share = share.unwrap_or(0.0);
                let terms = [
                    (other_flow, one),
                    (-one_flow, other),
                    (share * one_flow, flows[1]),
                    (-share * other_flow, flows[0]),
                ];
                rows.push(self.row(terms, 0.0));
            }
        }
    }

    /// By load: the share that an assay gives it, or gives a stream of the same composition.
    fn assayed_shares(&self, assays: &[Assay]) -> BTreeMap<usize, f64> {
        let (mut shares, mut reached) = (BTreeMap::new(), Vec::new());
        for assay in assays {
            let composite = &self.totals.composites[self.part.composites[assay.composite]];
            reached.push((composite.weighted, self.model.sensors[composite.sensor].implied(assay.reading)));
        }
        while let Some((load, share)) = reached.pop() {
            if shares.insert(load, share).is_none() {
                let pairs = self.totals.relations.equal_shares.iter().filter(|pair| pair.contains(&load));
                reached.extend(pairs.flatten().map(|&alike| (alike, share)));
            }
        }
        shares
    }

    /// What it reads of the weighted sum, less its reading times the weights.
    fn of_assay(&self, place: usize, assay: &Assay, at: &dyn Fn(usize) -> f64) -> Row {
        let composite = &self.totals.composites[self.part.composites[assay.composite]];
        let form = &self.model.sensors[composite.sensor].form;
        let (of_weights, slope) = (form.constant - assay.reading, form.terms[0].coefficient);
        // A flow that only the assays tell is not known in the first pass. Any size then serves to weigh them.
        let weights = composite.weights.map(at).filter(|weights| !weights.is_nan()).unwrap_or(self.ticks());
        let terms =
            composite.weights.map(|sum| (of_weights, sum)).into_iter().chain([(slope, composite.weighted)]);
        let mut row = self.row(terms, assay.variance * weights * weights);
        if composite.weights.is_none() {
            row.constant = of_weights * weights;
        }
        row.assay = Some((place, -weights));
        row
    }
}
