//! Takes out of the sums what a fault did to them before it was found.

use super::Ledger;
use crate::model::{Model, Nanos, Purpose, Totals, VariableId};
use std::ops::Range;

/// What one cause of an alarm, if it is the one, did to the ticks that took its readings as they were.
pub struct Misreading {
    pub part: usize,
    /// The times of the ticks from the onset until it was found, and those of them that left it out anyway.
    pub times: Range<Nanos>,
    pub left_out: Vec<Nanos>,
    /// By how much each of the part's variables was too high in such a tick.
    pub errors: Vec<f64>,
    /// If the cause is a balance: its equation, and the flow that was lost.
    pub loss: Option<(usize, f64)>,
    /// Whether the sums are to be corrected, and the share of the correction that is in doubt.
    pub is_certain: bool,
    pub doubt: f64,
}

impl Misreading {
    fn ticks_within(&self, from: Nanos, to: Nanos, period: Nanos) -> f64 {
        let (after, until) = (from.max(self.times.start - 1), to.min(self.times.end - 1));
        let left_out = self.left_out.iter().filter(|&&time| after < time && time <= until).count();
        (until.div_euclid(period) - after.div_euclid(period) - left_out as i64).max(0) as f64
    }
}

impl Ledger {
    /// It reaches the sheets that are open or wait. The present tick's slopes stand for the earlier ones'.
    pub(super) fn correct(&mut self, model: &Model, totals: &Totals, misreading: &Misreading) {
        let part = &self.parts[misreading.part];
        let error = |&(variable, slope): &(VariableId, f64)| {
            part.place_of(variable).map_or(0.0, |place| slope * misreading.errors[place])
        };
        let mut changes = vec![0.0; totals.sums.len()];
        for &sum in part.sums.iter().filter(|&&sum| totals.sums[sum].purpose != Purpose::Node) {
            changes[sum] = -self.steps[sum].slopes.iter().map(error).sum::<f64>();
        }
        for node in part.nodes.iter().map(|&node| &totals.nodes[node]) {
            let weight = totals.sums[node.loss].weight;
            let flows = node.balance.streams.iter();
            let net: f64 = flows
                .map(|&(factor, stream)| factor * weight * changes[stream] / totals.sums[stream].weight)
                .sum();
            let lost = misreading.loss.filter(|&(equation, _)| equation == node.balance.equation);
            let lost = lost.map_or(0.0, |(_, flow)| weight * flow);
            match node.storage {
                Some(storage) => (changes[node.loss], changes[storage.misclosure]) = (lost, net - lost),
                None => changes[node.loss] = net,
            }
        }
        for sheet in self.books.iter_mut().flat_map(|book| book.unsettled()) {
            let ticks = misreading.ticks_within(sheet.from, sheet.to, model.timing.period);
            for &sum in part.sums.iter().filter(|&&sum| changes[sum].is_finite()) {
                let (total, change) = (&mut sheet.totals[sum], ticks * changes[sum]);
                if misreading.is_certain {
                    total.value += change;
                }
                total.doubt = total.doubt.hypot(misreading.doubt * change);
            }
        }
        self.is_revised = true;
    }
}
