//! The recent ticks of a dynamic plant.
//!
//! The filter absorbs a bias, so its one-tick scores show that something is wrong but not what. A fit
//! of the recent ticks as one batch weighs each lasting bias exactly.

use super::isolate::{Shortlist, Tally};
use crate::estimate::{Batch, Estimate, Filter, FilterState, Layout, Tick};
use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// As many ticks as hold about this many unknowns, within these limits.
const UNKNOWNS: usize = 20_000;
const LENGTHS: (usize, usize) = (12, 64);

#[derive(Serialize, Deserialize)]
pub struct Past {
    /// With the sigmas before any statistical test.
    pub tick: Tick,
    /// The sigmas that the filter went on with, and its state before the tick.
    pub used: Vec<f64>,
    pub before: FilterState,
}

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    ticks: VecDeque<Past>,
    #[serde(skip)]
    batch: Option<Batch>,
}

impl History {
    pub fn length(layout: &Layout) -> usize {
        (UNKNOWNS / layout.slots).clamp(LENGTHS.0, LENGTHS.1).max(2 * layout.settled as usize + 4)
    }

    /// The place for the next tick, with stale contents.
    pub fn push(&mut self, layout: &Layout, before: &Filter) -> &mut Past {
        let oldest = if self.ticks.len() >= Self::length(layout) { self.ticks.pop_front() } else { None };
        let mut past = oldest.unwrap_or_else(|| Past {
            tick: Tick::default(),
            used: Vec::new(),
            before: before.state().clone(),
        });
        past.before.copy_from(before.state());
        let place = self.ticks.len();
        self.ticks.push_back(past);
        &mut self.ticks[place]
    }

    pub fn latest(&mut self) -> Option<&mut Past> {
        self.ticks.back_mut()
    }

    pub fn clear(&mut self) {
        self.ticks.clear();
    }

    /// Leaves out a reading, `ago` ticks back, if it stands out from both its neighbours as a bias would.
    pub fn drop_if_spike(&mut self, ago: usize, sensor: usize, bias: f64) {
        let Some(at) = self.ticks.len().checked_sub(ago + 1).filter(|&at| at > 0 && ago > 0) else { return };
        let reading = |at: usize| self.ticks[at].tick.readings[sensor];
        if [at - 1, at + 1]
            .into_iter()
            .all(|other| reading(other).is_nan() || (reading(at) - reading(other)) / bias > 0.5)
        {
            self.ticks[at].tick.sigmas[sensor] = f64::INFINITY;
        }
    }

    /// Weighs a bias on each of `channels` that has lasted for the last `since` ticks, from a fit of
    /// the last `span`, without the channels that are `out`.
    pub fn weigh(
        &mut self,
        layout: &Layout,
        (span, since): (usize, usize),
        channels: Vec<usize>,
        out: &[usize],
    ) -> Option<Shortlist> {
        let span = span.min(self.ticks.len());
        let kept = self.batch.take().filter(|batch| batch.ticks == span);
        let batch = self.batch.insert(kept.or_else(|| Batch::new(layout, span.max(1)).ok())?);
        let (ticks, mut estimate) =
            (self.ticks.iter().skip(self.ticks.len() - span).map(|past| &past.tick), Estimate::default());
        let gain = batch.solve(layout, ticks, out, &mut estimate).ok()?;
        let mut runs = vec![Vec::new(); channels.len()];
        for (own, &(_, channel)) in batch
            .channels
            .iter()
            .enumerate()
            .filter(|(own, (tick, _))| tick + since >= span && gain.score_sigmas[*own] > 0.0)
        {
            channels.binary_search(&channel).into_iter().for_each(|place| runs[place].push(own));
        }
        let sum =
            |run: &[usize], estimate: &Estimate| run.iter().map(|&own| estimate.scores[own]).sum::<f64>();
        let mut tallies: Vec<Tally> =
            runs.iter().map(|run| Tally { score: sum(run, &estimate), variance: 0.0 }).collect();
        let mut covariance = DMatrix::zeros(runs.len(), runs.len());
        for (k, run) in runs.iter().enumerate() {
            gain.influence(run, &mut estimate);
            runs.iter().enumerate().for_each(|(j, other)| covariance[(j, k)] = sum(other, &estimate));
            // A constant offset on a tank's level changes no balance, and leaves only rounding.
            let size: f64 = run.iter().map(|&own| gain.score_sigmas[own].powi(2)).sum();
            tallies[k] = if covariance[(k, k)] > 1e-9 * size {
                Tally { variance: covariance[(k, k)], ..tallies[k] }
            } else {
                Tally::default()
            };
        }
        let scale = |k: usize| if tallies[k].variance > 0.0 { 1.0 / tallies[k].variance.sqrt() } else { 0.0 };
        let correlations = covariance.map_with_location(|j, k, entry| entry * scale(j) * scale(k));
        Some(Shortlist { channels, tallies, correlations })
    }

    /// Runs the filter again over the last `ticks` ticks, without a channel.
    pub fn mend(&mut self, filter: &mut Filter, channel: usize, ticks: usize) {
        let (first, now, mut estimate) =
            (self.ticks.len().saturating_sub(ticks), filter.state().clone(), Estimate::default());
        for (count, past) in self.ticks.iter_mut().skip(first).enumerate() {
            if count == 0 {
                filter.restore(past.before.clone());
            }
            past.before.copy_from(filter.state());
            // Readings that were doubted because of this fault come back in.
            for (used, &own) in
                past.used.iter_mut().zip(&past.tick.sigmas).filter(|(used, _)| used.is_finite())
            {
                *used = used.min(own);
            }
            past.used[channel] = f64::INFINITY;
            let Ok(gain) = filter.fit(&past.tick.readings, &past.used, &mut estimate) else {
                return filter.restore(now);
            };
            filter.advance(&gain, &estimate);
        }
    }
}
