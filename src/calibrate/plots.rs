//! The page of a calibration: its figures, and each sensor as the alarms will see it.

use super::{Calibration, Trial};
use crate::backtest::Baseline;
use crate::engine::{figure, listed};
use crate::estimate::{ErrorBudget, Layout, NoiseModel};
use crate::ingest::format_time;
use crate::model::{By, RowId, Sensor, SensorId};
use crate::page::{Chart, Line, Plots};
use crate::replay::OwnedTick;
use crate::text::counted;
use anyhow::Result;
use std::sync::Arc;

/// The charts show the monitor's means of four blocks of 2 to this many ticks.
const LENGTH: usize = 2;
const MOST_ALARMS: usize = 20;

/// Each checked sensor's mean difference from the others, with the limits that the monitor tests it against.
fn monitored(layout: &Arc<Layout>, ticks: &[OwnedTick], part: &str) -> (Vec<Chart>, Baseline) {
    let (model, noise) = (&layout.model, NoiseModel::stated(layout));
    let budget = ErrorBudget { layout, noise: &noise, accepted: &By::default() };
    let chart = |(number, sensor): (usize, &Sensor)| {
        let typical = crate::statistics::median(
            ticks.iter().filter_map(|tick| tick.fresh_reading(SensorId(number))).collect(),
        );
        let offset = budget.of_reading(RowId(number), typical.unwrap_or(0.0), 1.0).0;
        let unit = model.sensor_unit(SensorId(number)).map_or(String::new(), |unit| format!(" {unit}"));
        Chart {
            title: format!("{} less what the other sensors say{part}", sensor.tag),
            note: format!(
                "This is the mean of {} ticks, after the learnt offsets are taken off; its own is {}{unit}. Beyond the limits \
                 it raises an alarm.",
                4 << LENGTH,
                figure(offset, 2)
            ),
            lines: vec![Line::new("difference", Vec::new())],
            ..Chart::default()
        }
    };
    let (mut charts, mut count): (By<SensorId, Chart>, usize) =
        (model.sensors.iter().enumerate().map(chart).collect(), 0);
    let baseline = Baseline::new(layout, ticks, &[], |plant| {
        count += 1;
        for (sensor, seen) in plant.monitored(LENGTH).take_while(|_| count % (1 << LENGTH) == 0) {
            let Chart { times, lines, limits, .. } = &mut charts[sensor];
            times.push(plant.report().time);
            lines[0].values.push(seen.bias);
            for (limit, side) in limits.get_or_insert_default().iter_mut().zip([-1.0, 1.0]) {
                limit.push(side * seen.limit);
            }
        }
    });
    (charts.iter_mut().map(std::mem::take).filter(|chart| !chart.times.is_empty()).collect(), baseline)
}

impl Calibration {
    /// `calibrated` is the plant with all that has been learnt.
    pub fn plots(&self, calibrated: &Arc<Layout>, trial: &Trial) -> Result<Plots> {
        let mut text = Vec::new();
        self.write(&mut text)?;
        let mut lines = vec![String::from_utf8(text)?];
        let absorbing = self.coefficients.iter().map(|(name, fitted)| {
            let name = name.split_once('(').map_or(&name[..], |(table, _)| table);
            format!("`{name}` could have absorbed a standing error in {}.", listed(&fitted.may_have_absorbed))
        });
        lines.extend(absorbing);
        lines.dedup();

        let mut charts = monitored(calibrated, &trial.ticks, "").0;
        charts.iter_mut().for_each(|chart| chart.held_aside_from = trial.held_aside_from());
        match &trial.trained {
            Ok(trained) => {
                let (held_aside, Baseline { alarms, .. }) =
                    monitored(trained, trial.held_aside(), ", held aside");
                charts.extend(held_aside);
                lines.push(format!(
                    "Calibrated on the first three quarters of the record alone, the plant raises {} in the last quarter.",
                    counted(alarms.len(), "alarm")
                ));
                let first = alarms.iter().take(MOST_ALARMS);
                lines.extend(
                    first.map(|alarm| format!("{}  {}", format_time(alarm.stood.start), alarm.first_message)),
                );
            }
            Err(error) => lines.push(format!("No run on data held aside could be made: {error}.")),
        }
        Ok(Plots { title: format!("Calibration of {}", self.plant), figures: lines.join("\n"), charts })
    }
}
