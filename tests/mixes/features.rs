//! Which features a random plant has.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

macro_rules! features {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Each stands for one or more keys of the plant file, and for what they say of the truth.
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum Feature { $($(#[$doc])* $name,)* }

        const ALL: &[Feature] = &[$(Feature::$name,)*];
    };
}

features! {
    Tank,
    /// The tank's inventory is a table of its level.
    Curved,
    Components,
    /// The tank adds some of the component, and its balance of that is rough.
    Reaction,
    RoughNode,
    Leaks,
    /// The bypass is shut at times, and an equation and a sensor are then out of use.
    LineUp,
    Drift,
    Trend,
    Lag,
    Bounds,
    Unmetered,
    Orifice,
    Delay,
    StateSpace,
    Continuous,
    Descriptor,
    PercentSigma,
    Accuracy,
    Correlation,
    /// The feed's meter has another unit, a scale, an offset and a value that means no reading.
    Transmitter,
    Hold,
    Totaliser,
    Gaps,
    SpotSample,
    Composite,
    /// The plant file has what `calibrate` writes, and what earlier releases of it wrote.
    Learnt,
    SlowError,
    Calendar,
    Settings,
    KeepsBlamed,
    /// The feed's meter is noisier in the early morning, as its learnt curves say.
    Follows,
    /// A heater's temperature follows the feed by a differential equation, and a timer runs.
    Rates,
    /// The feed carries a dye through a line.
    Pipeline,
    /// Two vanes read a wind that swings across north.
    Angle,
    /// Some things have had other names, by which the estimators order them.
    Renamed,
}

use Feature::*;

#[derive(Debug)]
pub struct Features {
    pub seed: u64,
    chosen: Vec<Feature>,
}

impl Features {
    pub fn draw(seed: u64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self { seed, chosen: ALL.iter().copied().filter(|_| random.random_bool(0.5)).collect() }
    }

    pub fn has(&self, feature: Feature) -> bool {
        let needed = match feature {
            Curved => Some(Tank),
            Reaction => Some(Components),
            Continuous => Some(StateSpace),
            _ => None,
        };
        self.chosen.contains(&feature) && needed.is_none_or(|needed| self.has(needed))
    }
}
