//! A gain that is made ahead of its tick, on any thread.
//!
//! ```text
//! gain(k) = G(sigmas at k)        where the plant is linear and has no memory
//! ```

use super::{FilterState, Gain, Layout};
use std::sync::Arc;

pub struct Foresight {
    pub(super) layout: Arc<Layout>,
    pub(super) state: FilterState,
    pub(super) recent: Vec<Arc<Gain>>,
    pub(super) sigmas: Vec<f64>,
    pub(super) gain: Option<Gain>,
}

impl Foresight {
    /// A gain that cannot be made is left for its tick to fail on.
    pub fn work(&mut self) {
        self.gain = Gain::new(&self.layout, self.state.setup(&self.sigmas), self.recent.iter()).ok();
    }
}
