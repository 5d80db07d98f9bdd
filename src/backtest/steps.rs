//! The smallest step in a sensor's readings that an alarm lists nine times in ten.
//!
//! Each trial goes on from the plant's state at one of ten onsets, with the step added, upwards and downwards by turns.

use super::Baseline;
use crate::diagnose::Kind;
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::model::SensorId;
use crate::replay::OwnedTick;
use crate::state::PlantState;
use std::sync::Arc;

const ONSETS: usize = 10;
/// A step lasts this many ticks, and the first comes after this many. Both are less in a short record.
const STEP_TICKS: usize = 200;
const SETTLING_TICKS: usize = 600;
/// The sizes that are tried go up from a quarter of the check's sigma, by factors of 2 to the quarter.
const LEAST_SIGMAS: f64 = 0.25;
const SIZES: usize = 63;

pub struct SmallestStep {
    pub size: f64,
    /// The median, in ticks.
    pub delay: usize,
    /// The share of the trials in which another sensor was named alone.
    pub misnamed: f64,
}

#[derive(Default)]
struct Outcome {
    /// The ticks until the sensor was listed.
    delay: Option<usize>,
    is_misnamed: bool,
}

struct Trial<'a> {
    layout: &'a Arc<Layout>,
    baseline: &'a Baseline,
    sensor: SensorId,
    state: &'a PlantState,
    ticks: &'a [OwnedTick],
    sign: f64,
}

fn step_ticks(record: usize) -> usize {
    STEP_TICKS.min(record / 3)
}

/// The places of the onsets in a record of this many ticks.
pub fn onsets(record: usize) -> Vec<usize> {
    let (first, last) = (SETTLING_TICKS.min(record / 3), record - step_ticks(record));
    (0..ONSETS).map(|onset| first + onset * (last - first) / (ONSETS - 1)).collect()
}

/// It is None if no step is found so often, or if most onsets are no fair trial.
pub fn smallest(
    layout: &Arc<Layout>,
    ticks: &[OwnedTick],
    sensor: SensorId,
    baseline: &Baseline,
) -> Option<SmallestStep> {
    let trials =
        baseline.snapshots.iter().zip([1.0, -1.0].into_iter().cycle()).map(|((onset, state), sign)| Trial {
            layout,
            baseline,
            sensor,
            state,
            ticks: &ticks[*onset..][..step_ticks(ticks.len())],
            sign,
        });
    let trials: Vec<Trial> = trials.filter(Trial::is_fair).collect();
    if 2 * trials.len() < ONSETS {
        return None;
    }
    let sigma = baseline.check_sigma(sensor)?;
    let sizes: Vec<f64> = (0..SIZES).map(|rung| LEAST_SIGMAS * sigma * (rung as f64 / 4.0).exp2()).collect();
    let allowed_misses = (trials.len() + ONSETS / 2) / ONSETS;
    let is_missed = |&size: &f64| {
        let mut misses =
            trials.iter().filter(|trial| trial.run(size, |outcome| outcome.delay.is_some()).delay.is_none());
        misses.nth(allowed_misses).is_some()
    };
    let size = *sizes.get(sizes.partition_point(is_missed))?;
    let outcomes: Vec<Outcome> = trials.iter().map(|trial| trial.run(size, |_| false)).collect();
    let mut delays: Vec<usize> = outcomes.iter().filter_map(|outcome| outcome.delay).collect();
    delays.sort_unstable();
    let misnamed =
        outcomes.iter().filter(|outcome| outcome.is_misnamed).count() as f64 / outcomes.len() as f64;
    Some(SmallestStep { size, delay: *delays.get(delays.len() / 2)?, misnamed })
}

impl Trial<'_> {
    fn lists_anyway(&self, sensor: SensorId) -> bool {
        let ends = self.ticks.first().zip(self.ticks.last());
        ends.is_none_or(|(first, last)| self.baseline.lists(sensor, &(first.time..last.time + 1)))
    }

    /// The sensor must have readings to add a step to, and no alarm without it.
    fn is_fair(&self) -> bool {
        self.ticks.iter().any(|tick| tick.fresh_reading(self.sensor).is_some())
            && !self.lists_anyway(self.sensor)
    }

    /// It ends early once its outcome `is_enough`.
    fn run(&self, size: f64, is_enough: impl Fn(&Outcome) -> bool) -> Outcome {
        let (mut plant, mut outcome) =
            (Plant::restored(self.layout.clone(), self.state).0, Outcome::default());
        for (age, tick) in self.ticks.iter().enumerate() {
            tick.with_bias(self.sensor, self.sign * size).feed(&mut plant, |plant| {
                let changes = plant.report().alarms.iter().filter(|alarm| alarm.state.stands());
                for alarm in changes.filter(|alarm| alarm.verdict.kind() != Kind::Silent) {
                    match &alarm.verdict.sensors()[..] {
                        sensors if sensors.contains(&self.sensor) => _ = outcome.delay.get_or_insert(age),
                        &[other] => outcome.is_misnamed |= !self.lists_anyway(other),
                        _ => {}
                    }
                }
            });
            if is_enough(&outcome) {
                break;
            }
        }
        outcome
    }
}
