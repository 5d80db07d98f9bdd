//! A replay as one HTML file.

use super::Output;
use super::technician::PastAlarms;
use crate::check::PlantShares;
use crate::diagnose::Alarm;
use crate::engine::{Plant, Report};
use crate::ingest::format_time;
use crate::model::{Model, Nanos, SensorId};
use crate::page::{self, History, PlantPage, Reach, Room};
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};

const ROOM: Room = Room { trends: 64 << 20, log: 4 << 20, sheets: 8 << 20 };
/// The file holds the trends of this many sensors, worst first, and of as many variables again.
const TRENDS: usize = 100;

pub struct HtmlReport<W> {
    history: History,
    past_alarms: PastAlarms,
    first_tick: Option<Nanos>,
    out: W,
}

impl<W: Write> HtmlReport<W> {
    pub fn new(plant: &mut Plant, out: W) -> Self {
        plant.keep_record_means();
        let model = plant.model();
        Self {
            history: History::new(model.clone(), ROOM, Reach::WholeRecord),
            past_alarms: PastAlarms::new(model),
            first_tick: None,
            out,
        }
    }

    /// Below the plant's own, all that the page may ask for.
    fn paths(&self, page: &PlantPage, worst_first: impl Iterator<Item = SensorId>) -> BTreeSet<String> {
        let mut paths = BTreeSet::from(["latest", "log", "sheets"].map(String::from));
        paths.extend(self.history.log.lines().map(|line| format!("log/{}", line.number)));
        paths.extend(page.sheet_keys().iter().map(|key| format!("sheets/{key}")));
        paths.extend((0..TRENDS).map(|variable| format!("variables/{variable}")));

        let causes = self.history.log.lines().rev().filter_map(|line| line.explanation.causes.first());
        let witnesses = causes.filter_map(|cause| page.model.sensor_by_tag(cause.witness.as_ref()?).ok());
        let mut sensors = BTreeSet::new();
        for sensor in witnesses.chain(worst_first) {
            if sensors.len() < TRENDS && sensors.insert(sensor) {
                paths.insert(format!("sensors/{}", sensor.0));
                paths.extend(
                    page.model.sensors[sensor].direct().map(|variable| format!("variables/{variable}")),
                );
            }
        }
        paths
    }
}

impl<W: Write> Output for HtmlReport<W> {
    fn tick(&mut self, _: &Model, report: &Report) -> io::Result<()> {
        self.history.record(report);
        self.past_alarms.note_tick(report);
        self.first_tick.get_or_insert(report.time);
        Ok(())
    }

    fn finish(&mut self, plant: &Plant) -> io::Result<()> {
        self.history.trends.thin_evenly();
        let alarms: Vec<Alarm> = plant.active_alarms().cloned().collect();
        let page = PlantPage {
            model: plant.model(),
            report: Some(plant.report()),
            alarms: &alarms,
            open_periods: &plant.open_periods(),
            history: &self.history,
        };
        let meters = self.past_alarms.meters(plant);
        let shares = PlantShares::at(page.model, plant.report(), &alarms);

        let mut answers = BTreeMap::new();
        let mut overview = page.overview();
        overview["start"] = json!(self.first_tick.map(|time| format_time(time).to_string()));
        answers.insert("plants".into(), json!([overview]).to_string());
        answers.insert("meters".into(), serde_json::to_string(&meters)?);
        answers.insert("plants/0/shares".into(), serde_json::to_string(&shares)?);
        answers.extend(page.answer(&[]).map(|structure| ("plants/0".into(), structure)));
        for path in self.paths(&page, meters.iter().map(|meter| meter.sensor)) {
            if let Some(answer) = page.answer(&path.split('/').collect::<Vec<_>>()) {
                answers.insert(format!("plants/0/{path}"), answer);
            }
        }
        self.out.write_all(page::recorded_html(&answers).as_bytes())?;
        self.out.flush()
    }
}
