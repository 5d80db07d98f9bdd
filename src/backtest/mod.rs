//! `backtest`: how far a plant file can be trusted, by the user's own record. Every figure comes from a replay.
//!
//! | Module | Replays the record |
//! |---|---|
//! | `baseline` | As it is, for its alarms |
//! | `hidden` | Without one sensor, whose readings are then compared with what the others imply |
//! | `steps` | With steps added to one sensor, for the smallest that is found |
//! | `regression` | Not at all: it is the plainest rival |
//! | `verdict`, `text` | The figures in words, and as tables |

mod baseline;
mod hidden;
mod regression;
mod steps;
mod text;
mod verdict;

pub use baseline::Baseline;

use crate::check::by_name;
use crate::cores;
use crate::estimate::{Layout, scrambled};
use crate::model::{Id, SensorId};
use crate::page::Chart;
use crate::replay::OwnedTick;
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use verdict::Verdict;

/// One sensor's hidden run may take this share of the time that is allowed.
const HIDDEN_SHARE: f64 = 0.1;

#[derive(Serialize)]
pub struct Backtest {
    plant: String,
    ticks: usize,
    /// The ticks in which some part had no values.
    unsolved: usize,
    /// Those of the record as it is, apart from `silent` ones.
    alarms: usize,
    #[serde(serialize_with = "by_name")]
    sensors: Vec<(String, SensorFigures)>,
    /// The sensors that nothing checks, and the checked ones that there was no time for.
    unchecked: Vec<String>,
    untried: Vec<String>,
    #[serde(flatten)]
    verdict: Verdict,
    #[serde(skip)]
    charts: Vec<Chart>,
}

/// Sizes are in the sensor's unit.
#[derive(Serialize)]
pub struct SensorFigures {
    /// The readings that could be deduced while it was hidden.
    readings: usize,
    covered: Option<f64>,
    rms: Option<f64>,
    regression_rms: Option<f64>,
    /// The root mean square of the sigma that those limits had.
    sigma: Option<f64>,
    smallest_step: Option<f64>,
    /// The median, from the step to its listing.
    delay_ticks: Option<usize>,
    /// The share of those steps for which another sensor was named alone.
    misnamed: Option<f64>,
    /// The alarms of the record as it is that listed it.
    alarms: usize,
}

impl Backtest {
    /// No sensor is begun once the `allowed` time is over. `progress` is told the share of the work that is done.
    pub fn new(
        layout: &Arc<Layout>,
        ticks: &[OwnedTick],
        allowed: Duration,
        progress: &(dyn Fn(f64) + Sync),
    ) -> Self {
        let (model, start, done) = (&layout.model, Instant::now(), AtomicUsize::new(0));
        let baseline = Baseline::new(layout, ticks, &steps::onsets(ticks.len()), |_| {});
        let is_meter =
            |&sensor: &SensorId| !model.sensors[sensor].is_signal && model.sensors[sensor].sampling.is_none();
        let (mut checked, unchecked): (Vec<SensorId>, Vec<SensorId>) = SensorId::below(model.shown_sensors())
            .filter(is_meter)
            .partition(|&sensor| baseline.check_sigma(sensor).is_some());
        // In this order, those that there is time for are a fair sample.
        checked.sort_by_key(|sensor| scrambled(sensor.0 as u64));
        let (regressions, count) = (regression::rms_misses(ticks, &checked), checked.len());
        let try_sensor = |&mut sensor: &mut SensorId| {
            if start.elapsed() > allowed && done.load(Ordering::Relaxed) > 0 {
                return None;
            }
            let hidden = hidden::compare(layout, ticks, sensor, &baseline, allowed.mul_f64(HIDDEN_SHARE));
            let step = steps::smallest(layout, ticks, sensor, &baseline);
            let share = (done.fetch_add(1, Ordering::Relaxed) + 1) as f64 / count as f64;
            progress(share.max(start.elapsed().div_duration_f64(allowed)));
            let figures = SensorFigures {
                readings: hidden.readings,
                covered: hidden.covered(),
                rms: hidden.rms(),
                regression_rms: regressions.get(&sensor).copied(),
                sigma: hidden.sigma(),
                smallest_step: step.as_ref().map(|step| step.size),
                delay_ticks: step.as_ref().map(|step| step.delay),
                misnamed: step.as_ref().map(|step| step.misnamed),
                alarms: baseline.alarms.iter().filter(|alarm| alarm.sensors.contains(&sensor)).count(),
            };
            Some((figures, hidden.chart))
        };
        let outcomes = cores::map(&mut checked, cores::count(), try_sensor);
        let mut outcomes: Vec<_> = checked.into_iter().zip(outcomes).collect();
        outcomes.sort_by_key(|(sensor, _)| *sensor);

        let tag = |sensor: SensorId| model.sensors[sensor].tag.clone();
        let mut backtest = Self {
            plant: model.name.clone(),
            ticks: baseline.ticks,
            unsolved: baseline.unsolved,
            alarms: baseline.alarms.len(),
            sensors: Vec::new(),
            unchecked: unchecked.into_iter().map(tag).collect(),
            untried: Vec::new(),
            verdict: Verdict::default(),
            charts: Vec::new(),
        };
        for (sensor, outcome) in outcomes {
            match outcome {
                Some((figures, chart)) => {
                    backtest.sensors.push((tag(sensor), figures));
                    backtest.charts.push(chart);
                }
                None => backtest.untried.push(tag(sensor)),
            }
        }
        backtest.verdict = Verdict::of(&backtest, layout.is_calibrated());
        backtest
    }
}
