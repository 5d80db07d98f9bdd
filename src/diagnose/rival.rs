//! A rival: one explanation of the readings, with its probability.
//!
//! ```text
//! ln odds = Σ ln p(tick | the events, the ticks before) − Σ the events' costs
//! ```

use super::belief::{Belief, Change, Event, Step, Term};
use super::history::Slice;
use crate::model::RowId;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Rivals that differ only in spikes older than this many ticks count as one.
const RECENT: u64 = 2;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rival {
    /// By tick, as far back as the history goes.
    pub events: Vec<Event>,
    /// The belief before some ticks, more thinly the older they are. The last is that for the next tick.
    pub checkpoints: Vec<(u64, Arc<Belief>)>,
    /// The log odds before the latest tick, less all costs. That tick is kept apart, as it may be huge.
    pub earlier: f64,
    #[serde(skip)]
    pub latest: Option<Arc<Step>>,
}

/// What tells rivals apart.
#[derive(PartialEq)]
pub struct Story {
    pub lasting: Lasting,
    spikes: Vec<(u64, RowId)>,
}

/// The terms and the noisy rows, each as a row and a code.
pub type Lasting = Vec<(RowId, u64)>;

/// Whether the belief before `tick` is still kept at `now`.
pub fn is_checkpoint(tick: u64, now: u64) -> bool {
    now.saturating_sub(tick) <= 3 << tick.trailing_zeros().min(32)
}

impl Rival {
    pub fn odds(&self) -> f64 {
        self.earlier + self.latest.as_ref().map_or(0.0, |step| step.likelihood)
    }

    pub fn belief(&self) -> &Belief {
        &self.checkpoints[self.checkpoints.len() - 1].1
    }

    pub fn belief_mut(&mut self) -> &mut Belief {
        let last = self.checkpoints.len() - 1;
        Arc::make_mut(&mut self.checkpoints[last].1)
    }

    /// What a row's fault has added to it in the latest tick, and the variance of that.
    pub fn fault_in(&self, slice: &Slice, row: RowId) -> Option<(f64, f64)> {
        let (noise, step, column) =
            (self.belief().fault(row)?.noise, self.latest.as_ref()?, slice.column(row)?);
        let (bias, variance) = self.belief().bias(row, slice.levels[column - slice.memory]);
        let seen = step.lower.solve_lower_triangular(&slice.checks.column(column))?;
        Some((
            bias + noise * seen.dot(&step.residual),
            variance + noise - noise * noise * seen.norm_squared(),
        ))
    }

    /// The latest checkpoint that is not after `tick`, or else the oldest.
    pub fn checkpoint(&self, tick: u64) -> u64 {
        self.checkpoints[self.checkpoints.partition_point(|own| own.0 <= tick).saturating_sub(1)].0
    }

    pub fn events_from(&self, tick: u64) -> &[Event] {
        &self.events[self.events.partition_point(|event| event.tick < tick)..]
    }

    /// Runs the filter anew over `slices`, which start at a checkpoint and end at the latest tick.
    pub fn run(&mut self, slices: &[Slice], mut each: impl FnMut(&Arc<Step>)) -> Option<()> {
        let (first, now) = (slices.first()?.tick, slices.last()?.tick);
        self.checkpoints.truncate(self.checkpoints.partition_point(|own| own.0 <= first));
        let mut belief = Belief::clone(&self.checkpoints.last()?.1);
        for slice in slices {
            let events = self.events_from(slice.tick);
            let (next, step) =
                belief.step(slice, &events[..events.partition_point(|event| event.tick == slice.tick)])?;
            belief = next;
            if is_checkpoint(slice.tick + 1, now) {
                self.checkpoints.push((slice.tick + 1, Arc::new(belief.clone())));
            }
            each(self.latest.insert(Arc::new(step)));
        }
        Some(())
    }

    /// Starts on the tick `now`, and lets go of what lies before the `oldest` one of the history.
    pub fn move_on(&mut self, oldest: u64, now: u64) {
        self.checkpoints.retain(|own| own.0 >= oldest && is_checkpoint(own.0, now));
        let first = self.checkpoints[0].0;
        self.events.retain(|event| event.tick >= first);
    }

    /// Drops a row's lasting error, as if it had never been.
    pub fn absolve(&mut self, row: RowId) {
        self.events.retain(|event| {
            event.row != row || matches!(event.change, Change::Spike(..) | Change::Colour(_))
        });
        for (tick, belief) in self.checkpoints.iter_mut().filter(|own| own.1.fault(row).is_some()) {
            Arc::make_mut(belief).apply(&Event {
                tick: *tick,
                onset: *tick,
                row,
                change: Change::Repair,
                cost: 0.0,
            });
        }
    }

    /// The rows that its filter needs.
    pub fn rows(&self, from: u64) -> impl Iterator<Item = RowId> {
        let beliefs = self.checkpoints.iter().filter(move |own| own.0 >= from).map(|own| &own.1);
        let held = beliefs.flat_map(|own| {
            own.terms.iter().map(|term| term.0).chain(own.faults.iter().map(|fault| fault.row))
        });
        held.chain(self.events_from(from).iter().map(|event| event.row))
    }

    pub fn story(&self, now: u64) -> Story {
        let code = |term: Term| match term {
            Term::Offset => Some(1),
            Term::Slope => Some(2),
            Term::Gain => Some(3),
            Term::Slow(slow) => Some((slow.share + 2.0 * slow.correlation).to_bits()),
            // The ways in which a process may be lively are many, and the best stands for all.
            Term::Pace(_) | Term::Standing(_) => None,
        };
        let belief = self.belief();
        let noisy = belief.faults.iter().filter(|fault| fault.noise > 0.0).map(|fault| (fault.row, 0));
        let mut lasting: Lasting =
            belief.terms.iter().filter_map(|&(row, term)| Some((row, code(term)?))).chain(noisy).collect();
        lasting.sort_unstable();
        let spikes = self.events_from((now + 1).saturating_sub(RECENT)).iter();
        let spikes = spikes.filter(|event| matches!(event.change, Change::Spike(..)));
        Story { lasting, spikes: spikes.map(|event| (event.tick, event.row)).collect() }
    }
}
