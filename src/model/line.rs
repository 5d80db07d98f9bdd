//! Where, in a line whose delay follows its flow, the fluid that leaves now went in. [`delays`](super::delays) has the equations.

use super::Term;
use std::ops::Range;

/// Its variables are places among a form's terms.
#[derive(Debug, Clone, PartialEq)]
pub struct Line {
    pub(super) outlet: usize,
    /// The inlet now, which its earlier values follow.
    pub(super) inlet: usize,
    /// The flows, from the latest back to the longest delay.
    pub(super) flows: Range<usize>,
    /// As a sum of ticks' flows.
    pub(super) volume: f64,
}

/// The flows that a delay rests on, and the inlet's values that it lies between.
pub struct TermsInUse {
    pub flows: Range<usize>,
    pub inlets: Range<usize>,
}

impl Line {
    /// In ticks, where each term is `at`. It is NaN beyond the longest, or if the line has run backwards.
    pub(super) fn delay(&self, at: impl Fn(usize) -> f64) -> f64 {
        let mut left = self.volume;
        for (ticks, flow) in self.flows.clone().map(at).take_while(|&flow| flow >= 0.0).enumerate() {
            if flow >= left {
                return ticks as f64 + left / flow;
            }
            left -= flow;
        }
        f64::NAN
    }

    /// The two terms of the inlet that a `delay` lies between, each with its weight.
    pub(super) fn weights(&self, delay: f64) -> [(usize, f64); 2] {
        let ticks = (delay as usize).min(self.flows.len() - 1);
        let share = delay - ticks as f64;
        [(self.inlet + ticks, 1.0 - share), (self.inlet + ticks + 1, share)]
    }

    /// It is None if there is no `delay`.
    pub fn terms_in_use(&self, at: impl Fn(usize) -> f64) -> Option<TermsInUse> {
        let delay = Some(self.delay(at)).filter(|delay| !delay.is_nan())?;
        let [(nearer, _), (further, _)] = self.weights(delay);
        Some(TermsInUse {
            flows: self.flows.start..self.flows.start + delay.ceil() as usize,
            inlets: nearer..further + 1,
        })
    }

    /// The terms of the row at its longest delay, given all of the row's.
    pub(super) fn at_longest(&self, terms: &[Term]) -> Vec<Term> {
        vec![terms[self.outlet], Term { coefficient: -1.0, ..terms[self.inlet + self.flows.len()] }]
    }
}
