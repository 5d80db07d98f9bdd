//! Tries a calibration on the last quarter of its record, beside the file that it was given.
//!
//! The file that is written has learnt from that quarter too. So a second one is made from the rest alone, and neither
//! may do clearly worse than the given file.

use super::record::Record;
use super::{Calibration, Choices};
use crate::backtest::Baseline;
use crate::engine::load_text;
use crate::estimate::Layout;
use crate::model::{Id, Nanos, SensorId, Source};
use crate::replay::OwnedTick;
use crate::statistics::mean;
use crate::text::counted;
use anyhow::Result;
use std::sync::Arc;

const TRAINED_ON: f64 = 0.75;
/// A file is clearly worse if it spoils this share of the ticks more.
const SPOILT_SHARE: f64 = 0.01;
/// It is also clearly worse with twice the alarms and this many more, or with misses that are this many times as large.
const MORE_ALARMS: usize = 5;
const LARGER_MISSES: f64 = 1.5;

pub struct Trial {
    /// The whole record, and the place where the part that is held aside begins.
    pub(super) ticks: Vec<OwnedTick>,
    first_aside: usize,
    /// The plant that has learnt from the ticks before that, or why there is none.
    pub(super) trained: Result<Arc<Layout>>,
}

impl Trial {
    pub fn new(record: Record, source: &Source, choices: Choices) -> Self {
        let first_aside = (TRAINED_ON * record.ticks.len() as f64) as usize;
        let tick = |place: usize| {
            let mut tick = OwnedTick::default();
            tick.set(record.time_at(place), record.readings_as_sent(place)[..].into());
            tick
        };
        let trained = record
            .with_ticks(record.ticks[..first_aside].to_vec())
            .and_then(|start| Calibration::new(start, source, choices, &|| {}))
            .and_then(|trained| load_text(&source.name, &trained.rewrite(&source.text)?));
        Self { ticks: (0..record.ticks.len()).map(tick).collect(), first_aside, trained }
    }

    pub(super) fn held_aside(&self) -> &[OwnedTick] {
        &self.ticks[self.first_aside..]
    }

    pub(super) fn held_aside_from(&self) -> Option<Nanos> {
        Some(self.held_aside().first()?.time)
    }

    /// How the `new` file is clearly worse than the `given` one, if it is.
    pub fn harm(&self, given: &Arc<Layout>, new: &Arc<Layout>) -> Option<String> {
        let mut files: Vec<&Arc<Layout>> = [given, new].into_iter().chain(&self.trained).collect();
        let run = |layout: &mut &Arc<Layout>| Baseline::new(layout, self.held_aside(), &[], |_| {});
        let runs = crate::cores::map(&mut files, crate::cores::count(), run);
        runs[1..].iter().find_map(|after| harm(&runs[0], after))
    }
}

fn harm(before: &Baseline, after: &Baseline) -> Option<String> {
    let is_more = |before: usize, after: usize, ticks: usize| {
        after as f64 > before as f64 + SPOILT_SHARE * ticks as f64
    };
    let log_ratio = |sensor: SensorId| Some((after.usual_miss(sensor)? / before.usual_miss(sensor)?).ln());
    // Each sensor counts once for each of its checks, as the median of a few says little.
    let log_ratios = SensorId::below(before.checks.len())
        .filter_map(|sensor| Some(std::iter::repeat_n(log_ratio(sensor)?, before.checks[sensor].len())))
        .flatten()
        .filter(|ratio| ratio.is_finite());
    let ratio = mean(log_ratios).unwrap_or(0.0).exp();
    let (found, earlier) = if is_more(before.unsolved, after.unsolved, after.ticks) {
        (format!("cannot solve {}", counted(after.unsolved, "tick")), before.unsolved)
    } else if is_more(before.wild, after.wild, after.ticks) {
        (format!("gives values far beyond any reading in {}", counted(after.wild, "tick")), before.wild)
    } else if after.alarms.len() > 2 * before.alarms.len() + MORE_ALARMS {
        (format!("raises {}", counted(after.alarms.len(), "alarm")), before.alarms.len())
    } else {
        return (ratio > LARGER_MISSES).then(|| {
            format!("predicts each sensor from the others with {ratio:.1} times the given file's miss")
        });
    };
    Some(format!("{found}, where the given file has {earlier}"))
}
