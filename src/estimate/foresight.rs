//! Gains that are made ahead of their ticks, on any thread.
//!
//! ```text
//! gain(k) = G(sigmas at k)        where the plant is linear and has no memory
//! ```

use super::fit::LANES;
use super::{FilterState, Gain, Layout};
use std::sync::Arc;

pub struct Foresight {
    layout: Arc<Layout>,
    state: FilterState,
    recent: Vec<Arc<Gain>>,
    /// The sigmas of one tick, or of `LANES` that share the first recent gain's stage.
    ticks: Vec<Vec<f64>>,
    gains: Vec<Gain>,
}

impl Foresight {
    /// As few as can do the work side by side, and one for each tick that is left.
    pub(super) fn shared_out(
        layout: &Arc<Layout>,
        state: &FilterState,
        recent: &[Arc<Gain>],
        ticks: Vec<Vec<f64>>,
    ) -> Vec<Self> {
        let is_alike = |sigmas: &Vec<f64>| {
            recent.first().is_some_and(|gain| gain.shares_stage(&state.situation(sigmas)))
        };
        let (mut alike, mut lone): (Vec<_>, Vec<_>) = ticks.into_iter().partition(is_alike);
        lone.extend(alike.drain(..alike.len() % LANES));
        let groups = std::iter::from_fn(|| Some(alike.split_off(alike.len().checked_sub(LANES)?)));
        let foresight = |ticks| Self {
            layout: layout.clone(),
            state: state.clone(),
            recent: recent.to_vec(),
            ticks,
            gains: Vec::new(),
        };
        groups.chain(lone.into_iter().map(|sigmas| vec![sigmas])).map(foresight).collect()
    }

    /// A gain that cannot be made is left for its tick to fail on.
    pub fn work(&mut self) {
        let Self { layout, state, recent, ticks, .. } = &*self;
        let together = ticks.first_chunk::<LANES>().and_then(|ticks| {
            recent[0].side_by_side(state.situation(&[]), ticks.each_ref().map(Vec::as_slice))
        });
        let alone = |sigmas: &Vec<f64>| Gain::new(layout, state.situation(sigmas), recent.iter()).ok();
        self.gains = together.unwrap_or_else(|| ticks.iter().filter_map(alone).collect());
    }

    pub(super) fn into_gains(self) -> Vec<Gain> {
        self.gains
    }
}
