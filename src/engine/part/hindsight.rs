//! What a change in the diagnosis means for the ticks that have been summed already.

use super::Part;
use crate::diagnose::{Blame, PastError, Reassessment};
use crate::estimate::{Estimate, Gain};
use crate::model::{Nanos, RowId};
use std::ops::Range;

/// This many of the rows that single ticks have left out are remembered.
const REMEMBERED: usize = 1_024;
/// A bias has done to the filter's memory all that it will after about this many ticks.
const SETTLING_TICKS: Nanos = 64;

/// A change in what is believed of one fault.
pub struct Revision {
    /// Its causes before and after, with the assumed one first. A list is empty outside the fault's life.
    pub before: Vec<RowId>,
    pub after: Vec<RowId>,
    /// When the fault is first told, one for each of the causes after, with the assumed one first.
    pub corrections: Vec<Correction>,
}

/// What one cause, if it is the one, did to the ticks that took the readings as they were.
pub struct Correction {
    pub past: PastError,
    /// The times of the ticks that left its row out anyway.
    left_out: Vec<Nanos>,
    /// By how much each of the part's variables was too high in each of the others.
    pub errors: Vec<f64>,
}

impl Correction {
    /// How many of the ticks after `from`, up to and including `to`, it has spoilt.
    pub fn ticks_within(&self, Range { start: from, end: to }: Range<Nanos>, period: Nanos) -> f64 {
        let (after, until) = (from.max(self.past.times.start - 1), to.min(self.past.times.end - 1));
        let left_out = self.left_out.iter().filter(|&&time| after < time && time <= until).count();
        (until.div_euclid(period) - after.div_euclid(period) - left_out as i64).max(0) as f64
    }
}

impl Part {
    /// `plain` is the gain of the tick at this `time` with no row left out. It stands for the earlier ticks' gains.
    pub(super) fn revisions(
        &mut self,
        plain: &Gain,
        time: Nanos,
        blames: &[Blame],
        reassessments: Vec<Reassessment>,
    ) -> Vec<Revision> {
        if !self.eliminates() {
            return Vec::new();
        }
        let of_this_tick = blames.iter().filter(|blame| blame.left_out == Some(0..1));
        self.left_out.extend(of_this_tick.map(|blame| (time, blame.row)));
        self.left_out.drain(..self.left_out.len().saturating_sub(REMEMBERED));
        let correction = |past: PastError| {
            let ticks = (past.times.end - past.times.start) / self.rows.layout.model.timing.period;
            Correction {
                left_out: self
                    .left_out
                    .iter()
                    .filter(|&&(_, row)| row == past.as_bias_in)
                    .map(|&(time, _)| time)
                    .collect(),
                errors: mean_errors(plain, past.as_bias_in, past.bias, ticks.clamp(1, SETTLING_TICKS)),
                past,
            }
        };
        let revision = |Reassessment { before, after, past }| Revision {
            before,
            after,
            corrections: past.into_iter().map(correction).collect(),
        };
        reassessments.into_iter().map(revision).collect()
    }
}

/// Of each variable over this many ticks from the onset of a bias, if all had this gain.
fn mean_errors(gain: &Gain, row: RowId, bias: f64, ticks: i64) -> Vec<f64> {
    let (mut readings, mut prior) = (vec![0.0; gain.uses.len()], vec![0.0; gain.prior_size()]);
    let (mut means, mut response) = (vec![0.0; gain.sigmas.len()], Estimate::default());
    readings[row.0] = bias;
    let ticks = if prior.is_empty() { 1 } else { ticks };
    for _ in 0..ticks {
        gain.response_to(&prior, &readings, &mut response);
        for (mean, error) in means.iter_mut().zip(&response.values) {
            *mean += error / ticks as f64;
        }
        if response.carried.len() == prior.len() {
            prior.clone_from(&response.carried);
        }
    }
    means
}
