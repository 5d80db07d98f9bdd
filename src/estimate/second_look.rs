//! Frees a nonlinear filter from a poor `initial`.
//!
//! The filter keeps each past tick as its tangent, so a start near the wrong root can hold it there for good. While its
//! χ² says that the readings disagree, all ticks so far are fitted as one batch, with no `initial` and from several
//! starts. If that fits, and clearly better, the filter is run again on the batch's tangents.

use super::{Batch, Estimate, Filter, Gain, Layout, Tick};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// It looks after this many ticks.
const LOOKS: [usize; 6] = [4, 8, 16, 32, 64, 128];
/// A batch has at most this many unknowns.
const MOST_UNKNOWNS: usize = 20_000;
/// A χ² is too large if chance gives one as large less often than this.
const UNLIKELY: f64 = 0.01;

/// The ticks since the start, with the sums of their tests.
#[derive(Default, Serialize, Deserialize)]
pub struct SecondLook {
    ticks: Vec<Tick>,
    chi2: f64,
    dof: usize,
}

/// One of the ticks, as the filter has taken it again.
pub struct Refitted {
    pub point: Vec<f64>,
    pub gain: Arc<Gain>,
}

impl SecondLook {
    /// It is None for a plant that needs none.
    pub fn new(layout: &Layout) -> Option<Self> {
        (layout.is_nonlinear && !layout.carried.is_empty() && initial_values(layout) > 0).then(Self::default)
    }

    pub fn is_over(&self, layout: &Layout) -> bool {
        self.ticks.len() >= LOOKS[LOOKS.len() - 1].min(MOST_UNKNOWNS / layout.slots)
    }

    /// Takes in a tick that the `filter` has moved on from, with its test. If it then runs the filter again, it returns
    /// every tick so far. `p_value` is that of a χ² and its degrees of freedom.
    pub fn observe(
        &mut self,
        filter: &mut Filter,
        tick: Tick,
        (chi2, dof): (f64, usize),
        p_value: fn(f64, usize) -> f64,
    ) -> Option<Vec<Refitted>> {
        self.ticks.push(tick);
        (self.chi2, self.dof) = (self.chi2 + chi2, self.dof + dof);
        if !(LOOKS.contains(&self.ticks.len()) && p_value(self.chi2, self.dof) < UNLIKELY) {
            return None;
        }
        let layout = filter.layout.clone();
        let (chi2, dof, values) = self.best_batch(&layout)?;
        if !(p_value(chi2, dof) > UNLIKELY && p_value(self.chi2 - chi2, initial_values(&layout)) < UNLIKELY) {
            return None;
        }
        let (mut again, count) = (filter.fork(), layout.model.variables.len());
        again.restart();
        let refit = |(now, tick): (usize, &Tick)| {
            let value = |(slot, &variable): (usize, &u32)| {
                let newest = layout.youngest(variable as usize);
                let back = newest as usize + slot - layout.slot(variable, newest);
                values[now.saturating_sub(back) * count + variable as usize]
            };
            let (point, mut estimate): (Vec<f64>, _) =
                (layout.variables.iter().enumerate().map(value).collect(), Estimate::default());
            let gain = again.fit_at(&point, &tick.readings, &tick.sigmas, &mut estimate).ok()?;
            again.advance(&gain, &estimate);
            Some(Refitted { point, gain })
        };
        let refitted = self.ticks.iter().enumerate().map(refit).collect::<Option<Vec<_>>>()?;
        (*filter, self.chi2, self.dof) = (again, chi2, dof);
        Some(refitted)
    }

    /// The χ², the degrees of freedom, and each variable at each tick. The searches start from the filter's values, from
    /// their sizes and their opposites, and from the guesses.
    fn best_batch(&self, layout: &Layout) -> Option<(f64, usize, Vec<f64>)> {
        let mut batch = Batch::new(layout, self.ticks.len()).ok()?;
        let starts: [fn(f64) -> f64; 4] = [|value| value, f64::abs, |value| -value, |_| f64::NAN];
        let fits = starts.into_iter().filter_map(|start| {
            let from_start = |tick: &Tick| Tick {
                values: tick.values.iter().copied().map(start).collect(),
                ..tick.clone()
            };
            let (ticks, mut estimate): (Vec<Tick>, _) =
                (self.ticks.iter().map(from_start).collect(), Estimate::default());
            let gain = batch.solve(layout, ticks.iter(), &mut estimate).ok()?;
            Some((estimate.chi2, gain.dof, batch.values(&gain, &estimate)))
        });
        // Akaike's criterion charges 2 for each check that is given up.
        fits.min_by(|a, b| (a.0 - 2.0 * a.1 as f64).total_cmp(&(b.0 - 2.0 * b.1 as f64)))
    }
}

fn initial_values(layout: &Layout) -> usize {
    layout.model.variables.iter().filter(|variable| variable.initial.is_some()).count()
}
