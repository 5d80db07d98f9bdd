//! The rival explanations of one neighbourhood, from the first odd sum until all is settled.
//!
//! ```text
//! share(i) = odds(i) / Σ odds        mean = Σ share · mean(i)        covariance = Σ share · (P(i) + spread of the means)
//! ```

use super::alarms::Shape;
use super::belief::{Belief, Change, Event, Term};
use super::history::{History, Input, Slice};
use super::review::prune;
use super::rival::{Rival, is_checkpoint};
use super::rows::Rows;
use super::tuning::{DOUBT, LISTED};
use crate::model::{By, RowId};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// One fault, whichever row each rival puts it on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Charge {
    pub alarm: u64,
    /// The likeliest first.
    pub rows: Vec<RowId>,
    pub onset: u64,
    pub shape: Shape,
}

#[derive(Serialize, Deserialize)]
pub struct Inquiry {
    pub id: u32,
    /// Ascending.
    pub rows: Arc<[RowId]>,
    /// The best first. There is always one.
    pub rivals: Vec<Rival>,
    pub charges: Vec<Charge>,
    /// The most independent checks that a tick has had.
    pub checks: usize,
    /// By row, the tick at which its last alarm cleared. The next one is from then at the earliest.
    pub cleared: BTreeMap<RowId, u64>,
    /// Whether it is down to the plain explanation, which costs nothing to follow.
    pub is_idle: bool,
    /// The ticks from which odd sums, and smooth scores, may call for a review again.
    pub rests_until: u64,
    pub coloured_until: u64,
    #[serde(skip)]
    pub tick: Progress,
}

/// How far an inquiry has got with the latest tick.
#[derive(Default)]
pub struct Progress {
    pub slice: Option<Slice>,
    pub mixture: Mixture,
    pub reviews: u32,
    pub is_vetted: bool,
    /// Whether a rival that fitted has just fallen behind by a spike's worth.
    pub has_upset: bool,
}

/// The errors of some inputs, by the rivals that hold more than a doubt.
#[derive(Default)]
pub struct Mixture {
    /// Ascending.
    pub inputs: Vec<Input>,
    pub mean: DVector<f64>,
    /// The excess over the plain fit's, with the rivals' disagreement.
    pub covariance: DMatrix<f64>,
    /// Each rival's share, its errors and their variances.
    pub members: Vec<(f64, DVector<f64>, DVector<f64>)>,
}

impl Inquiry {
    pub fn new(id: u32, rows: Arc<[RowId]>) -> Self {
        let (rivals, charges, tick) = (vec![Rival::default()], Vec::new(), Progress::default());
        Self {
            id,
            rows,
            rivals,
            charges,
            checks: 0,
            cleared: BTreeMap::new(),
            is_idle: true,
            rests_until: 0,
            coloured_until: 0,
            tick,
        }
    }

    /// Gives an idle inquiry its plain beliefs up to the tick `until`.
    pub fn wake(&mut self, rows: &Rows, history: &History, until: u64) {
        if !std::mem::take(&mut self.is_idle) {
            return;
        }
        let mut belief = Belief::default();
        for &row in self.rows.iter().filter(|&&row| rows.can_be_coloured(row)) {
            if let Some(noise) = rows.noise(row) {
                belief.apply(&Event {
                    tick: 0,
                    onset: 0,
                    row,
                    change: Change::Colour(noise.slow.clone()),
                    cost: 0.0,
                });
            }
        }
        for &row in self.rows.iter() {
            for part in 0..rows.standing_parts(row) {
                belief.allow_standing_error(row, part);
            }
        }
        let (rival, belief) = (&mut self.rivals[0], Arc::new(belief));
        let first = rival.checkpoints.last().map_or(0, |own| own.0 + 1).max(history.oldest());
        rival.checkpoints.extend(
            (first..=until).filter(|&tick| is_checkpoint(tick, until)).map(|tick| (tick, belief.clone())),
        );
        rival.move_on(history.oldest(), until);
        (rival.earlier, rival.latest) = (0.0, None);
    }

    /// The rows that the rivals need from a tick on and, for a review, those that they might.
    pub fn among(&self, rows: &Rows, from: u64, is_review: bool) -> Arc<[RowId]> {
        if rows.is_whole {
            return self.rows.clone();
        }
        let mut among: Vec<RowId> = self.rivals.iter().flat_map(|rival| rival.rows(from)).collect();
        among.extend(self.rows.iter().filter(|_| is_review));
        among.sort_unstable();
        among.dedup();
        among.into()
    }

    /// The best rival's lasting errors, as they should be in this tick's `readings`.
    pub fn expected(&self, rows: &Rows, readings: &By<RowId, f64>, memory: usize) -> Vec<(Input, f64)> {
        let belief = self.rivals[0].belief();
        let error = |(&(row, term), mean): (&(RowId, Term), &f64)| match term {
            Term::Offset => Some((Input::Row(row), *mean)),
            Term::Gain if rows.is_sensor(row) && !readings[row].is_nan() => {
                Some((Input::Row(row), mean * readings[row]))
            }
            _ => None,
        };
        let in_memory = (0..)
            .map(Input::Memory)
            .zip(belief.mean.iter().copied())
            .take(if belief.memory == memory { memory } else { 0 });
        in_memory.chain(belief.terms.iter().zip(&belief.mean[belief.memory..]).filter_map(error)).collect()
    }

    /// Every rival takes in the latest tick, or takes it in anew.
    pub fn follow(&mut self, slice: Slice, spike_cost: f64) {
        self.checks = self.checks.max(slice.checks.nrows());
        let slices = [slice];
        self.rivals.retain_mut(|rival| rival.run(&slices, |_| {}).is_some());
        let most = |of: fn(&Rival) -> f64| self.rivals.iter().map(of).fold(f64::NEG_INFINITY, f64::max);
        let (before, after) = (most(|rival| rival.earlier), most(Rival::odds));
        self.tick.has_upset = self.rivals.iter().any(|rival| {
            rival.earlier - before > LISTED.0.ln()
                && rival.odds() - after < rival.earlier - before - spike_cost
        });
        let [slice] = slices;
        self.mix(slice);
    }

    /// Each rival's probability.
    pub fn shares(&self) -> Vec<f64> {
        let best = self.rivals.iter().map(Rival::odds).fold(f64::NEG_INFINITY, f64::max);
        let weights: Vec<f64> = self.rivals.iter().map(|rival| (rival.odds() - best).exp()).collect();
        let total: f64 = weights.iter().sum();
        weights.into_iter().map(|weight| weight / total).collect()
    }

    pub fn mix(&mut self, slice: Slice) {
        self.rivals.sort_by(|a, b| b.odds().total_cmp(&a.odds()));
        let shares = self.shares();
        let members = self.rivals.iter().zip(&shares).take_while(|own| *own.1 >= DOUBT);
        let members: Vec<_> = members
            .filter_map(|(rival, &share)| Some((share, rival.latest.as_ref()?.posterior(&slice))))
            .collect();
        let mut columns: Vec<usize> = members.iter().flat_map(|own| own.1.columns.iter().copied()).collect();
        columns.sort_unstable();
        columns.dedup();
        let (count, total) = (columns.len(), members.iter().map(|own| own.0).sum::<f64>());

        let (inputs, mean, covariance) = (
            columns.iter().map(|&column| slice.input(column)).collect(),
            DVector::zeros(count),
            DMatrix::zeros(count, count),
        );
        let mut mixture = Mixture { inputs, mean, covariance, members: Vec::new() };
        for (share, own) in members {
            let places: Vec<usize> =
                own.columns.iter().map(|column| columns.partition_point(|other| other < column)).collect();
            let (mut errors, mut variances) = (DVector::zeros(count), DVector::zeros(count));
            for (j, &place) in places.iter().enumerate() {
                (errors[place], variances[place]) = (own.mean[j], own.covariance[(j, j)]);
                for (k, &other) in places.iter().enumerate() {
                    mixture.covariance[(other, place)] += share / total * own.covariance[(k, j)];
                }
            }
            mixture.mean.axpy(share / total, &errors, 1.0);
            mixture.members.push((share / total, errors, variances));
        }
        for (share, errors, _) in &mixture.members {
            let apart = errors - &mixture.mean;
            mixture.covariance.ger(*share, &apart, &apart, 1.0);
        }
        (self.tick.mixture, self.tick.slice) = (mixture, Some(slice));
    }

    /// Drops what no longer fits, and counts the latest tick among the earlier ones.
    pub fn close_tick(&mut self, rows: &Rows, now: u64) {
        let mut all: Vec<_> = self
            .rivals
            .drain(..)
            .map(|rival| {
                let story = rival.story(now);
                (rival, story)
            })
            .collect();
        prune(&mut all, |rival| rival);
        let best = all[0].0.odds();
        self.rivals.extend(all.into_iter().map(|(rival, _)| Rival {
            earlier: rival.odds() - best,
            latest: None,
            ..rival
        }));
        let belief = self.rivals[0].belief();
        // A large part's colours are followed only beside a fault. Its screen allows for them.
        let is_plain = belief.faults.is_empty() && (belief.terms.is_empty() || !rows.is_whole);
        self.is_idle = self.rivals.len() == 1 && is_plain && self.charges.is_empty();
        self.tick = Progress::default();
    }
}
