//! Keeps the sums in step with the diagnosis, for the ticks that were summed before it changed its mind.
//!
//! A sheet has its sums under the cause that is assumed. For each rival cause j it has the errors W(j) that those sums
//! have if j is the true one. So when cause b takes the place of cause a:
//!
//! ```text
//! sums ← sums − W(b)        W(j) ← W(j) − W(b)        W(a) ← −W(b)
//! ```

use super::sheet::Sheet;
use super::{Ledger, PartSums};
use crate::engine::part::{Correction, Revision};
use crate::estimate::{BySource, SumErrors};
use crate::model::{Model, NodeSums, Purpose, Row, RowId, Totals, VariableId};
use nalgebra::{DMatrix, DVector};
use std::collections::BTreeMap;

impl Ledger {
    /// It reaches the sheets that are open or wait. The present tick's slopes stand for the earlier ones'.
    pub(super) fn revise(&mut self, model: &Model, totals: &Totals, number: usize, revision: &Revision) {
        let part = &self.parts[number];
        // The rivals of a fault that has ended stay, as the ticks that it spoilt do.
        let Some(&assumed) = revision.after.first().filter(|_| !part.sums.is_empty()) else { return };
        let in_one_tick = |correction: &Correction| {
            let error = |&(variable, slope): &(VariableId, f64)| {
                part.place_of(variable).map_or(0.0, |place| slope * correction.errors[place])
            };
            let of_sum = |&sum: &usize| match totals.sums[sum].purpose {
                Purpose::Node => 0.0,
                _ => Some(self.steps[sum].slopes.iter().map(error).sum::<f64>())
                    .filter(|error| error.is_finite())
                    .unwrap_or(0.0),
            };
            part.with_past_balances(
                totals,
                correction,
                DVector::from_iterator(part.sums.len(), part.sums.iter().map(of_sum)),
            )
        };
        let per_tick: Vec<DVector<f64>> = revision.corrections.iter().map(in_one_tick).collect();

        for sheet in self.books.iter_mut().flat_map(|book| book.unsettled()) {
            let mut rivals = rivals_by_row(part, &sheet.errors[number]);
            if let Some(&former) = revision.before.first().filter(|&&former| former != assumed) {
                let errors = rivals.remove(&assumed).unwrap_or_else(|| DVector::zeros(part.sums.len()));
                take_off(part, sheet, &part.with_balances(totals, assumed, errors.clone()), 0.0);
                rivals.insert(former, DVector::zeros(part.sums.len()));
                for (_, rival) in rivals.iter_mut().filter(|(row, _)| revision.before.contains(row)) {
                    *rival -= &errors;
                }
                book_misclosure_as_loss(part, totals, sheet, assumed);
            }
            rivals.retain(|row, _| revision.after.contains(row) || !revision.before.contains(row));

            let mut of_assumed = DVector::zeros(part.sums.len());
            for (correction, per_tick) in revision.corrections.iter().zip(&per_tick) {
                let errors = per_tick * correction.ticks_within(sheet.from..sheet.to, model.timing.period);
                if correction.past.cause == assumed {
                    take_off(part, sheet, &errors, correction.past.doubt);
                    of_assumed = errors;
                } else {
                    *rivals
                        .entry(correction.past.cause)
                        .or_insert_with(|| DVector::zeros(part.sums.len())) += errors - &of_assumed;
                }
            }
            let (rows, columns): (Vec<RowId>, Vec<DVector<f64>>) = rivals.into_iter().unzip();
            let columns = DMatrix::from_fn(part.sums.len(), rows.len(), |place, rival| columns[rival][place]);
            sheet.errors[number].rivals = BySource::of_rows(columns, rows);
        }
        self.is_revised = true;
    }
}

fn rivals_by_row(part: &PartSums, errors: &SumErrors) -> BTreeMap<RowId, DVector<f64>> {
    let columns = errors.rivals.matrix(part.sums.len());
    errors.rivals.rows().iter().copied().zip(columns.column_iter().map(DVector::from)).collect()
}

/// Takes `errors` off a part's sums. This share of that correction is in `doubt`.
fn take_off(part: &PartSums, sheet: &mut Sheet, errors: &DVector<f64>, doubt: f64) {
    for (&sum, error) in part.sums.iter().zip(errors) {
        let total = &mut sheet.totals[sum];
        (total.value, total.doubt) = (total.value - error, total.doubt.hypot(doubt * error));
    }
}

/// Once a leak is assumed at a node that holds something, what its balance misses by is what it has lost.
fn book_misclosure_as_loss(part: &PartSums, totals: &Totals, sheet: &mut Sheet, assumed: RowId) {
    for node in
        part.nodes.iter().map(|&node| &totals.nodes[node]).filter(|node| part.is_balance_of(node, assumed))
    {
        if let Some(storage) = node.storage {
            sheet.totals[node.loss].value += std::mem::take(&mut sheet.totals[storage.misclosure].value);
        }
    }
}

impl PartSums {
    fn is_balance_of(&self, node: &NodeSums, row: RowId) -> bool {
        self.rows[row] == Row::Equation(node.balance.equation)
    }

    fn place(&self, sum: usize) -> usize {
        self.sums.partition_point(|&other| other < sum)
    }

    /// Inflow less outflow, of some `errors` in the part's sums.
    fn net_inflow(&self, totals: &Totals, node: &NodeSums, errors: &DVector<f64>) -> f64 {
        let in_one_tick = |&(factor, stream): &(f64, usize)| {
            factor * errors[self.place(stream)] / totals.sums[stream].weight
        };
        totals.sums[node.loss].weight * node.balance.streams.iter().map(in_one_tick).sum::<f64>()
    }

    /// The ticks give no slopes to the loss of a balance that they hold to. If that balance is the `cause`, its loss
    /// takes what the other `errors` leave open.
    fn with_balances(&self, totals: &Totals, cause: RowId, mut errors: DVector<f64>) -> DVector<f64> {
        for node in self.nodes.iter().map(|&node| &totals.nodes[node]) {
            let (net, loss) = (self.net_inflow(totals, node, &errors), self.place(node.loss));
            match node.storage {
                Some(storage) if self.is_balance_of(node, cause) => {
                    errors[loss] = net - errors[self.place(storage.stock)];
                    errors[self.place(storage.misclosure)] = 0.0;
                }
                None if self.is_balance_of(node, cause) => errors[loss] = net,
                _ => {}
            }
        }
        errors
    }

    /// Gives the nodes' sums their share of the streams' `errors` in one tick before a fault was found.
    fn with_past_balances(
        &self,
        totals: &Totals,
        correction: &Correction,
        mut errors: DVector<f64>,
    ) -> DVector<f64> {
        for node in self.nodes.iter().map(|&node| &totals.nodes[node]) {
            let net = self.net_inflow(totals, node, &errors);
            let Some(storage) = node.storage else {
                errors[self.place(node.loss)] = net;
                continue;
            };
            // A balance reads low by what it misses. That has been lost, or else stored unseen by a drifting gauge.
            let is_missing = self.is_balance_of(node, correction.past.as_bias_in);
            let unbooked =
                if is_missing { totals.sums[node.loss].weight * correction.past.bias } else { 0.0 };
            let taker =
                if self.is_balance_of(node, correction.past.cause) { node.loss } else { storage.stock };
            (errors[self.place(taker)], errors[self.place(storage.misclosure)]) = (unbooked, net - unbooked);
        }
        errors
    }

    /// W for all of its sums, with a column for each rival cause.
    pub fn rival_errors(&self, totals: &Totals, errors: &SumErrors) -> DMatrix<f64> {
        let mut columns = errors.rivals.matrix(self.sums.len());
        for (rival, (row, column)) in rivals_by_row(self, errors).into_iter().enumerate() {
            columns.set_column(rival, &self.with_balances(totals, row, column));
        }
        columns
    }
}
