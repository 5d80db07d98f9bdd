//! A sensor's readings beside what the plant deduces while that sensor is hidden.
//!
//! ```text
//! miss = reading − its learnt offset − deduced        covered:  |miss| ≤ 1.96 √(deduced sigma² + the sensor's sigma²)
//! ```

use super::Baseline;
use crate::engine::Plant;
use crate::estimate::{ErrorBudget, Layout, NoiseModel};
use crate::model::{By, Nanos, RowId, SensorId, VariableId};
use crate::page::{Chart, Line};
use crate::replay::OwnedTick;
use std::sync::Arc;
use std::time::{Duration, Instant};

const LIMIT: f64 = 1.96;

#[derive(Default)]
pub struct Comparison {
    pub readings: usize,
    within: usize,
    squared_misses: f64,
    variances: f64,
    pub chart: Chart,
}

impl Comparison {
    fn add(&mut self, miss: f64, sigma: f64) {
        self.readings += 1;
        self.within += usize::from(miss.abs() <= LIMIT * sigma);
        self.squared_misses += miss * miss;
        self.variances += sigma * sigma;
    }

    fn mean(&self, sum: f64) -> Option<f64> {
        (self.readings > 0).then(|| sum / self.readings as f64)
    }

    pub fn covered(&self) -> Option<f64> {
        self.mean(self.within as f64)
    }

    pub fn rms(&self) -> Option<f64> {
        self.mean(self.squared_misses).map(f64::sqrt)
    }

    pub fn sigma(&self) -> Option<f64> {
        self.mean(self.variances).map(f64::sqrt)
    }

    fn draw(&mut self, time: Nanos, reading: f64, deduced: f64, sigma: f64) {
        let Chart { times, lines, limits, .. } = &mut self.chart;
        times.push(time);
        lines[0].values.push(reading);
        lines[1].values.push(deduced);
        for (limit, side) in limits.get_or_insert_default().iter_mut().zip([-LIMIT, LIMIT]) {
            limit.push(deduced + side * sigma);
        }
    }
}

/// It ends early if it has taken the time that is `allowed`.
pub fn compare(
    layout: &Arc<Layout>,
    ticks: &[OwnedTick],
    id: SensorId,
    baseline: &Baseline,
    allowed: Duration,
) -> Comparison {
    let (model, start, mut comparison) = (&layout.model, Instant::now(), Comparison::default());
    let sensor = &model.sensors[id];
    comparison.chart.title = format!("{}, hidden", sensor.tag);
    let Some(variable) = sensor.linear_in().map(VariableId) else {
        // No sigma is published for an expression. Each tick's own test leaves the reading out just as well.
        for check in &baseline.checks[id] {
            comparison.add(check.difference.into(), check.sigma.into());
        }
        return comparison;
    };
    comparison.chart.note =
        "The limits are where 95% of its readings should lie, by the other sensors.".into();
    comparison.chart.lines = vec![Line::new("reading", Vec::new()), Line::new("deduced", Vec::new())];
    let noise = NoiseModel::stated(layout);
    let budget = ErrorBudget { layout, noise: &noise, accepted: &By::default() };
    let (mut plant, slope) = (Plant::new(layout.clone()), sensor.form.terms[0].coefficient);
    // A variable with a `lag` is reported for an earlier tick.
    let lag = model.timing.period.saturating_mul(model.variables[variable].lag.into());
    let reading_at = |time: Nanos| {
        let tick = &ticks[ticks.binary_search_by_key(&time, |tick| tick.time).ok()?];
        let is_in_range =
            |reading: &f64| sensor.range.is_none_or(|(low, high)| (low..=high).contains(reading));
        tick.fresh_reading(id).filter(is_in_range)
    };
    for tick in ticks.iter().take_while(|_| start.elapsed() < allowed) {
        tick.without(id).feed(&mut plant, |plant| {
            let (report, time) = (plant.report(), plant.report().time.saturating_sub(lag));
            let deduced = sensor.form.constant + slope * report.values[variable];
            let Some(reading) = reading_at(time) else { return };
            if deduced.is_nan() || !plant.is_lined_up(id) {
                return;
            }
            let (offset, reading_sigma) = budget.of_reading(RowId(id.0), reading, plant.spread_factor(id));
            let sigma = reading_sigma.hypot(slope * report.sigmas[variable]);
            comparison.add(reading - offset - deduced, sigma);
            comparison.draw(time, reading, deduced + offset, sigma);
        });
    }
    comparison.chart.thin();
    comparison
}
