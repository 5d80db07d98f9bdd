//! What a fault that has just been told did to the ticks before it was found.

use super::{Part, Workspace};
use crate::diagnose::Hindsight;
use crate::engine::ledger::Misreading;
use crate::estimate::{Estimate, Gain};
use crate::model::{Nanos, Origin, Row, RowId};

/// So many of the rows that single ticks have left out are remembered.
const REMEMBERED: usize = 1_024;
/// A bias has done to the filter's memory what it will, after about so many ticks.
const SETTLING_TICKS: Nanos = 64;

impl Part {
    /// After the diagnosis of a tick.
    pub(super) fn look_back(&mut self, plain: &Gain, time: Nanos) {
        let Workspace { outcome, .. } = &self.work;
        let of_this_tick = outcome.blames.iter().filter(|blame| blame.ticks.len() == 1);
        self.left_out.extend(of_this_tick.map(|blame| (time, blame.row)));
        self.left_out.drain(..self.left_out.len().saturating_sub(REMEMBERED));
        self.misreadings =
            outcome.hindsights.iter().map(|hindsight| self.misreading(plain, hindsight)).collect();
    }

    fn misreading(&self, plain: &Gain, hindsight: &Hindsight) -> Misreading {
        let Hindsight { row, bias, ref times, is_certain, doubt } = *hindsight;
        let ticks = (times.end - times.start) / self.rows.layout.model.timing.period;
        let is_balance =
            self.rows.layout.equation(row).is_some_and(|equation| equation.origin == Origin::Balance);
        Misreading {
            part: self.number,
            times: times.clone(),
            left_out: self
                .left_out
                .iter()
                .filter(|&&(_, other)| other == row)
                .map(|&(time, _)| time)
                .collect(),
            errors: mean_errors(plain, row, bias, ticks.clamp(1, SETTLING_TICKS)),
            loss: match self.rows.in_plant[row] {
                Row::Equation(equation) if is_balance => Some((equation, -bias)),
                _ => None,
            },
            is_certain,
            doubt,
        }
    }
}

/// Of each variable over so many ticks from the onset of a bias, if all had this gain.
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
