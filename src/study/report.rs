//! A replay as one HTML file.

use super::Output;
use crate::engine::{Period, Plant, Report};
use crate::model::{Model, SensorId, VariableId};
use crate::page::{self, Trends};
use serde_json::{Map, Value, json};
use std::collections::VecDeque;
use std::io::{self, Write};

const TREND_BYTES: usize = 64 << 20;
/// The file holds the trends of this many sensors, worst first, and of as many variables again.
const TRENDS: usize = 100;
const LOGGED: usize = 500;
/// The latest so many periods' totals.
const PERIODS: usize = 62;

pub struct HtmlReport<W> {
    trends: Trends,
    log: Vec<Value>,
    periods: VecDeque<Period>,
    out: W,
}

impl<W: Write> HtmlReport<W> {
    pub fn new(model: &Model, out: W) -> Self {
        Self { trends: Trends::new(model, TREND_BYTES, true), log: Vec::new(), periods: VecDeque::new(), out }
    }
}

impl<W: Write> Output for HtmlReport<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        self.trends.push(report);
        for period in report.totals.iter().filter(|period| period.schedule == 0) {
            match self.periods.iter_mut().find(|earlier| earlier.from == period.from) {
                Some(earlier) => earlier.clone_from(period),
                None => self.periods.push_back(period.clone()),
            }
        }
        self.periods.drain(..self.periods.len().saturating_sub(PERIODS));
        let changes = report.alarms.iter().take(LOGGED - self.log.len());
        self.log.extend(changes.map(|alarm| page::alarm(model, alarm)));
        Ok(())
    }

    fn finish(&mut self, plant: &Plant) -> io::Result<()> {
        let (model, trends, mut data) = (plant.model(), &self.trends, Map::new());
        data.insert(
            "plants".into(),
            json!([page::overview(model, Some(plant.report()), plant.active_alarms())]),
        );
        data.insert("plants/0".into(), page::structure(model));
        data.insert("plants/0/latest".into(), page::latest(plant.report(), &trends.alarmed));
        data.insert(
            "plants/0/totals".into(),
            page::totals(model, self.periods.iter().chain(&plant.open_totals())),
        );
        data.insert("log".into(), json!(self.log));
        let mut worst: Vec<SensorId> = trends.alarmed.ids().collect();
        let witnesses = self.log.iter().filter_map(|alarm| alarm["causes"].as_array()).flatten();
        let witnesses: foldhash::HashSet<u64> =
            witnesses.filter_map(|cause| cause["witness"].as_u64()).collect();
        worst.sort_by_key(|&sensor| {
            std::cmp::Reverse((trends.alarmed[sensor], witnesses.contains(&(sensor.0 as u64))))
        });
        worst.truncate(TRENDS);
        data.extend(
            worst
                .iter()
                .filter_map(|&k| Some((format!("plants/0/sensors/{}", k.0), trends.of_sensor(model, k)?))),
        );
        let variables = worst.iter().filter_map(|&sensor| model.sensors[sensor].direct()).chain(0..TRENDS);
        data.extend(variables.filter_map(|k| {
            Some((format!("plants/0/variables/{k}"), trends.of_variable(model, VariableId(k))?))
        }));
        self.out.write_all(page::html(&data.into()).as_bytes())?;
        self.out.flush()
    }
}
