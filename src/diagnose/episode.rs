//! One fault, from its detection until the readings agree again.

use super::isolate::Tally;
use serde::{Deserialize, Serialize};

/// A cause leaves the list when it is this much weaker than the best (odds of about 1,000 to 1),
/// and comes back at half of that.
const RULED_OUT: f64 = 14.0;
/// The log-odds for "no bias" at which a fault is over, and the fewest ticks that can show it.
const OVER: f64 = 12.0;
const OVER_AFTER: u32 = 6;
/// The bias is averaged until it is this strong (known to 3%), and then follows its changes.
const MEMORY: f64 = 1000.0;

#[derive(Clone, Serialize, Deserialize)]
pub struct Cause {
    pub channel: usize,
    pub is_listed: bool,
    /// Over the whole episode, to rank the causes; and lately, for the bias.
    whole: Tally,
    pub recent: Tally,
    /// Since the fault last looked as strong as `recent` says.
    doubt: Tally,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Episode {
    pub alarm: u64,
    pub causes: Vec<Cause>,
    /// The place of the strongest cause.
    best: usize,
    pub ticks: u32,
    doubted_for: u32,
    /// Whether the latest evidence showed a change, but may have straddled it.
    is_wavering: bool,
    /// Ticks since a dynamic plant last weighed it.
    pub waited: u32,
    /// Whether the estimate has been mended for its culprit.
    pub is_mended: bool,
    /// Whether it leaves the estimate alone. With a single check, a step in a level cannot be told
    /// from one tick's error in a flow, and leaving the level out would keep that error for good.
    pub is_advisory: bool,
}

impl Episode {
    pub fn new(tallies: &[(usize, Tally)], ticks: u32, inflation: f64) -> Self {
        let cause = |&(channel, tally): &(usize, Tally)| Cause {
            channel,
            is_listed: true,
            whole: tally,
            recent: tally,
            doubt: Tally::default(),
        };
        let causes = tallies.iter().filter(|(_, tally)| tally.variance > 0.0).map(cause).collect();
        let mut episode = Self {
            alarm: 0,
            causes,
            best: 0,
            ticks,
            doubted_for: 0,
            is_wavering: false,
            waited: 0,
            is_mended: false,
            is_advisory: false,
        };
        episode.rank(inflation);
        episode
    }

    pub fn lead(&self) -> &Cause {
        &self.causes[self.best]
    }

    pub fn listed(&self) -> impl Iterator<Item = &Cause> {
        self.causes.iter().filter(|cause| cause.is_listed)
    }

    /// The channel to leave out: the only sensor listed or, with none, the likeliest equation.
    pub fn culprit(&self, sensors: usize) -> Option<&Cause> {
        let mut listed = self.listed().filter(|cause| cause.channel < sensors);
        match (listed.next(), listed.next()) {
            (None, _) => Some(self.lead()),
            (only, None) => only,
            _ => None,
        }
    }

    /// Another fault was found, which may have been in what was gathered so far.
    pub fn discount(&mut self) {
        let factor = (RULED_OUT / self.lead().whole.strength()).min(1.0);
        self.causes.iter_mut().for_each(|cause| cause.whole = cause.whole.times(factor));
    }

    /// Takes in the tallies of more ticks, and returns whether the fault is over. `inflation` gives
    /// the factor by which real sums over so many ticks vary more than white noise's.
    pub fn observe(
        &mut self,
        ticks: u32,
        tally: impl Fn(usize) -> Tally,
        inflation: impl Fn(u32) -> f64,
    ) -> bool {
        if tally(self.lead().channel).variance == 0.0 {
            return false;
        }
        self.causes.iter_mut().for_each(|cause| cause.doubt = cause.doubt.plus(tally(cause.channel)));
        self.doubted_for += ticks;
        let (bias, doubt, scale) =
            (self.lead().recent.bias(), self.lead().doubt, inflation(self.doubted_for));
        let odds = bias * (bias * doubt.variance / 2.0 - doubt.score) / scale;
        let is_changed = odds > OVER / scale.sqrt() && self.doubted_for >= OVER_AFTER;
        if is_changed && doubt.strength() < 6.0 * scale {
            return true;
        } else if odds > 0.0 && !is_changed {
            return false;
        }
        self.is_wavering = is_changed && !self.is_wavering;
        if self.is_wavering {
            self.causes.iter_mut().for_each(|cause| cause.doubt = Tally::default());
            self.doubted_for = 0;
            return false;
        }
        // The fault goes on, if perhaps with another size.
        let kept = if is_changed { 0.0 } else { (MEMORY * scale / self.lead().recent.strength()).min(1.0) };
        for cause in &mut self.causes {
            let fresh = std::mem::take(&mut cause.doubt);
            cause.whole = cause.whole.plus(fresh);
            cause.recent =
                if fresh.variance > 0.0 { cause.recent.times(kept).plus(fresh) } else { cause.recent };
        }
        self.ticks = self.ticks.saturating_add(std::mem::take(&mut self.doubted_for));
        self.rank(inflation(self.ticks));
        false
    }

    fn rank(&mut self, inflation: f64) {
        let strength = |cause: &Cause| cause.whole.strength();
        let most = self.causes.iter().map(strength).fold(0.0, f64::max);
        // Equals go to the earliest, which is a sensor before an equation.
        self.best = self.causes.iter().position(|cause| strength(cause) >= most * (1.0 - 1e-7)).unwrap_or(0);
        for cause in &mut self.causes {
            let allowed = if cause.is_listed { RULED_OUT } else { RULED_OUT / 2.0 };
            let is_fitting = most - strength(cause) <= allowed * inflation + 1e-7 * most;
            cause.is_listed = is_fitting && (cause.is_listed || most > 2.0 * RULED_OUT * inflation);
        }
        self.causes[self.best].is_listed = true;
    }
}
