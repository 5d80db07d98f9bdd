//! Notices a plant whose ticks have stopped or fallen behind, and results that do not reach the broker.

use super::metrics::Metrics;
use super::mqtt::Backlog;
use super::view::Progress;
use super::workers::Load;
use crate::model::{Nanos, Timing};
use std::time::Duration;
use tracing::{error, info, warn};

/// A plant is behind, and publishing has stalled, once something has waited this long.
const LATE: Duration = Duration::from_secs(10);
/// A plant's ticks have stopped after three periods and its lateness, or this if that is less.
const STOPPED: Duration = Duration::from_secs(15);
/// No tick within the size limits takes this long.
const HUNG: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Watchdog {
    is_stalled: bool,
    dropped: u64,
    throttle: super::throttle::Throttle,
}

/// The longest time from one tick to the next in a plant that keeps up.
pub fn longest_pause(timing: Timing) -> Nanos {
    timing.period.saturating_mul(3).saturating_add(timing.lateness)
}

fn progress(timing: Timing, load: Load, since_tick: Option<Duration>) -> Progress {
    let due = longest_pause(timing);
    if load.behind > LATE {
        Progress::Behind
    } else if since_tick.is_some_and(|since| since > STOPPED.max(Duration::from_nanos(due as u64))) {
        Progress::Stopped
    } else {
        Progress::KeepingUp
    }
}

impl Watchdog {
    /// Brings the metrics, the readiness and the log up to date.
    pub fn look(&mut self, metrics: &Metrics, loads: &[Load], backlog: Backlog) {
        let views = metrics.plants.lock().clone();
        for (view, &load) in views.iter().zip(loads) {
            let (plant, mut snapshot) = (view.model.name.as_str(), view.snapshot.lock());
            let now = progress(view.model.timing, load, snapshot.last_ticked.map(|then| then.elapsed()));
            snapshot.behind = load.behind;
            let has_changed = std::mem::replace(&mut snapshot.progress, now) != now;
            drop(snapshot);
            match now {
                _ if !has_changed => {}
                Progress::Behind => warn!(
                    plant,
                    "its ticks have fallen behind the readings; give it a longer period, or more cores"
                ),
                Progress::Stopped => {
                    warn!(plant, "its ticks have stopped; `reconcild probe` shows whether readings arrive")
                }
                Progress::KeepingUp => info!(plant, "its ticks keep up again"),
            }
        }
        metrics.set_healthy(loads.iter().all(|load| load.busy < HUNG));

        let is_stalled = backlog.age > LATE;
        if is_stalled && !self.is_stalled && metrics.is_connected() {
            warn!(
                undelivered = backlog.undelivered,
                "publishing has stalled or fallen behind, but estimation goes on"
            );
        } else if self.is_stalled && !is_stalled {
            info!("publishing keeps up again");
        }
        if backlog.dropped > self.dropped && self.throttle.admit(super::now()).is_some() {
            error!(
                dropped = backlog.dropped,
                "the oldest results are dropped, as the broker is not taking them"
            );
        }
        metrics.unsent.increment(backlog.dropped - self.dropped);
        (self.is_stalled, self.dropped) = (is_stalled, backlog.dropped);
        metrics.set_backlog(backlog, is_stalled);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::SECOND;

    #[test]
    fn a_plant_that_is_behind_or_has_stopped_is_not_ready_and_says_which() {
        let text = "name = 'p'\nperiod = '1s'\nvariables.x = {}\nsensors.X = { measures = 'x', sigma = 1 }";
        let (metrics, mut watchdog) = (Metrics::new(0).unwrap(), Watchdog::default());
        metrics.show(&[crate::engine::load_text("p", text).unwrap()]);
        metrics.set_connected(true);
        metrics.set_subscribed();
        let mut look = |behind: Duration, age: Duration| {
            watchdog.look(&metrics, &[Load { behind, busy: behind }], Backlog { age, ..Backlog::default() });
            metrics.readiness().err().unwrap_or_default()
        };
        assert_eq!(look(Duration::ZERO, Duration::ZERO), "");
        assert!(look(Duration::ZERO, 2 * LATE).contains("not reaching the broker"));
        assert!(look(2 * LATE, Duration::ZERO).contains("`p` have fallen behind") && metrics.is_healthy());
        assert!(metrics.render().contains("reconcild_plant_stalled{plant=\"p\"} 1"));
        assert!(!look(2 * HUNG, Duration::ZERO).is_empty() && !metrics.is_healthy());

        let timing = Timing { period: 60 * SECOND, ..Timing::default() };
        let after = |seconds: u64| progress(timing, Load::default(), Some(Duration::from_secs(seconds)));
        assert!(after(170) == Progress::KeepingUp && after(190) == Progress::Stopped);
    }
}
