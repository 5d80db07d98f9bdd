//! A plant as records and caches, and back into a plant whose file may have been edited since.

use super::Plant;
use super::screen::DelayLine;
use super::sentences::sentence;
use crate::diagnose::{Alarms, Diagnosis, Health};
use crate::estimate::{Layout, Propagation, SecondLook};
use crate::model::{Row, Sensor};
use crate::state::{PlantState, Records, caches, records};
use foldhash::HashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

/// What one part has gathered towards its alarms. It is written by reference, and read back owned.
#[derive(Serialize, Deserialize)]
struct StoredEvidence<D = Diagnosis, P = Propagation, L = Option<SecondLook>> {
    fingerprint: u32,
    diagnosis: D,
    propagation: P,
    #[serde(default)]
    second_look: L,
    /// The filter that takes corrected readings, if the part publishes another.
    corrected: Option<caches::Filter>,
}

impl Plant {
    /// The `timeline` is the record of what has come for the next ticks.
    pub fn records(&self, timeline: records::Timeline) -> Records {
        let (model, mut records) = (&**self.model(), self.estimators_records());
        for (sensor, health) in model.sensors.iter().zip(&self.screen.health.sensors) {
            let record = records.sensors.entry(sensor.tag.clone()).or_default();
            (record.is_out_of_service, record.activity) = (health.is_out_of_service, health.activity.clone());
        }
        Records {
            alarms: self.alarms.records(model),
            timeline,
            corrections: self.corrections.clone(),
            last_cleared: self.alarms.last_cleared,
            accepted: self.accepted.iter().map(|(&row, &accepted)| (model.place(row), accepted)).collect(),
            excursion: self.excursion.clone(),
            calibration: super::normal::calibration_checksum(model),
            ..records
        }
    }

    pub fn state(&self, timeline: records::Timeline) -> PlantState {
        let mut caches = self.caches();
        if let Some(settled) = &self.settled {
            caches.extend(
                settled
                    .caches
                    .iter()
                    .map(|(name, bytes)| (format!("{}{name}", caches::SETTLED), bytes.clone())),
            );
            store(&mut caches, caches::SETTLED, &settled.records);
        }
        PlantState { records: self.records(timeline), caches }
    }

    /// All that a tick with no readings changes in the estimates.
    pub(super) fn estimators(&self) -> PlantState {
        PlantState { records: self.estimators_records(), caches: self.caches() }
    }

    fn estimators_records(&self) -> Records {
        let model = self.model();
        let delayed = self.screen.delay_lines.iter().map(|DelayLine { sensor, waiting }| {
            let (delayed, delayed_marks) = waiting.iter().copied().unzip();
            (
                model.sensors[*sensor].tag.clone(),
                records::Sensor { delayed, delayed_marks, ..Default::default() },
            )
        });
        Records {
            period: model.timing.period,
            last_tick: self.last_time,
            sensors: delayed.collect(),
            line_up: self
                .screen
                .line_up
                .rows
                .iter()
                .filter_map(|&(row, last)| Some((model.place(row), last?)))
                .collect(),
            angles: self.screen.angles.means.clone(),
            ledger: self.ledger.record(model),
            ..Records::default()
        }
    }

    /// Takes the estimators back to before the provisional ticks. Alarms and operators' actions stay.
    pub(super) fn rewind(&mut self) {
        if let Some(settled) = self.settled.take() {
            self.take_up(&settled);
            self.settled = Some(settled);
        }
    }

    fn fingerprints(&self) -> Vec<u32> {
        self.parts.iter().map(|part| fingerprint(&part.rows.layout)).collect()
    }

    fn caches(&self) -> BTreeMap<String, Vec<u8>> {
        let published =
            self.parts.iter().map(|part| part.uncorrected.as_ref().unwrap_or(&part.filter).cache());
        let windows = self.parts.iter().filter_map(|part| Some(part.window.as_ref()?.cache()));
        let evidence = self.parts.iter().map(|part| StoredEvidence {
            fingerprint: fingerprint(&part.rows.layout),
            diagnosis: &part.diagnosis,
            propagation: &part.propagation,
            second_look: &part.second_look,
            corrected: part.uncorrected.is_some().then(|| part.filter.cache()),
        });
        let mut all = BTreeMap::new();
        store(&mut all, caches::FILTER, &published.collect::<Vec<_>>());
        store(&mut all, caches::WINDOW, &windows.collect::<Vec<_>>());
        store(&mut all, caches::EVIDENCE, &evidence.collect::<Vec<_>>());
        if !self.model().late_sensors.is_empty() {
            store(&mut all, caches::LATE_OUTCOMES, &self.late_outcomes);
        }
        if !self.ledger.is_idle() {
            let left_out: Vec<_> = self.parts.iter().map(|part| &part.left_out).collect();
            store(
                &mut all,
                caches::LEDGER,
                &self.ledger.cache(self.ledger.shape(self.model(), &self.fingerprints())),
            );
            store(&mut all, caches::LEFT_OUT, &left_out);
        }
        all
    }

    /// Takes up all that still applies, and lists what it had to drop. It returns as much of the timeline as applies too.
    pub fn restored(layout: Arc<Layout>, state: &PlantState) -> (Self, records::Timeline, Vec<&'static str>) {
        let (model, mut plant) = (layout.model.clone(), Self::new(layout));
        let mut state = Cow::Borrowed(state);
        if !model.renames.is_empty() {
            state.to_mut().records.rename(&model.renames);
        }
        let (state, records) = (&*state, &state.records);
        plant.alarms = Alarms::from_records(&model, records);
        plant.alarms.word_again(|alarm| sentence(&model, &plant.report, alarm));
        plant.screen.health = Health::from_records(&model, records, &plant.alarms);
        plant.set_corrections(records.corrections.clone());
        plant.report.time = records.last_tick.unwrap_or(0);
        plant.settled = cache(state, caches::SETTLED).map(|mut records: Records| {
            records.rename(&model.renames);
            let settled = state.caches.iter().filter_map(|(name, bytes)| {
                let inner = name.strip_prefix(caches::SETTLED)?;
                (!inner.is_empty()).then(|| (inner.to_owned(), bytes.clone()))
            });
            Box::new(PlantState { records, caches: settled.collect() })
        });
        let mut dropped = plant.take_up(state);
        if !plant.take_up_accepted(records) {
            dropped.push("what was accepted before the latest calibration");
        }
        if records.period == model.timing.period {
            return (plant, records.timeline.clone(), dropped);
        }
        dropped.push("the open ticks");
        (plant, records::Timeline::default(), dropped)
    }

    /// The same plant as it goes on under another plant file, with the commands that are planned.
    pub fn under(&mut self, layout: Arc<Layout>) -> Self {
        let mut plant = Self::restored(layout, &self.state(records::Timeline::default())).0;
        plant.planned = std::mem::take(&mut self.planned);
        plant
    }

    /// Takes the totals of another plant of the same plant file, which has had the same ticks.
    pub fn take_ledger(&mut self, mut other: Self) {
        other.ledger.continue_revisions(&self.ledger);
        self.ledger = other.ledger;
    }

    /// Sets the estimators, and lists what it had to drop.
    fn take_up(&mut self, state: &PlantState) -> Vec<&'static str> {
        let (model, records, mut dropped) = (self.model().clone(), &state.records, Vec::new());
        self.last_time = None;
        let (mut filters, mut windows) = (Vec::<caches::Filter>::new(), Vec::<caches::Window>::new());
        if records.period == model.timing.period {
            self.last_time = records.last_tick;
            filters = cache(state, caches::FILTER).unwrap_or_default();
            windows = cache(state, caches::WINDOW).unwrap_or_default();
            filters.iter_mut().for_each(|filter| filter.rename(&model.renames));
            windows.iter_mut().for_each(|window| window.rename(&model.renames));
            self.late_outcomes = cache(state, caches::LATE_OUTCOMES).unwrap_or_default();
            for DelayLine { sensor, waiting } in &mut self.screen.delay_lines {
                let Some(stored) = records.sensors.get(&model.sensors[*sensor].tag) else { continue };
                let mut marks = stored.delayed_marks.iter().rev().copied();
                for (place, &reading) in waiting.iter_mut().rev().zip(stored.delayed.iter().rev()) {
                    *place = (reading, marks.next().unwrap_or_default());
                }
            }
        }

        self.screen.angles.means.clone_from(&records.angles);
        let line_up: HashMap<_, _> = records.line_up.iter().cloned().collect();
        for (row, last) in &mut self.screen.line_up.rows {
            *last = line_up.get(&model.place(*row)).copied();
        }
        let (shape, ledger) = (self.ledger.shape(&model, &self.fingerprints()), cache(state, caches::LEDGER));
        let migrated =
            || self.ledger.migrated(&model, records, cache(state, caches::LEDGER_BY_FILE_ORDER)?, shape);
        let ledger = ledger.or_else(migrated);
        if !self.ledger.take_up(&model, records, ledger, shape) {
            dropped.push("what spot samples have told of the meters");
        }
        for (part, left_out) in
            self.parts.iter_mut().zip(cache::<Vec<_>>(state, caches::LEFT_OUT).unwrap_or_default())
        {
            part.left_out = left_out;
        }

        let filters: HashMap<&String, _> = filters
            .iter()
            .flat_map(|filter| filter.slots.iter().map(move |(name, _)| (name, filter)))
            .collect();
        let windows: HashMap<&String, _> = windows
            .iter()
            .flat_map(|window| window.variables.iter().map(move |name| (name, window)))
            .collect();
        let evidence: Vec<StoredEvidence> = cache(state, caches::EVIDENCE).unwrap_or_default();
        let mut evidence: HashMap<u32, _> =
            evidence.into_iter().map(|of_part| (of_part.fingerprint, of_part)).collect();
        for part in &mut self.parts {
            part.restart();
            part.diagnosis = Diagnosis::new(&part.rows, &self.alarms);
            let layout = part.rows.layout.clone();
            let names = || layout.model.variables.iter().map(|variable| &variable.name);
            let has_filter =
                names().find_map(|name| filters.get(name)).is_some_and(|cache| part.filter.take_up(cache));
            if !has_filter && !layout.carried.is_empty() {
                part.filter.restart();
                dropped.push("the filter's state");
            }
            match (&mut part.window, names().find_map(|name| windows.get(name))) {
                (Some(window), Some(cache)) => window.take_up(cache),
                (Some(_), None) => dropped.push("the window"),
                (None, _) => {}
            }
            let stored = if has_filter { evidence.remove(&fingerprint(&layout)) } else { None };
            let Some(StoredEvidence { diagnosis, propagation, second_look, corrected, .. }) = stored else {
                dropped.push("the evidence for alarms not yet raised");
                continue;
            };
            (part.diagnosis, part.propagation, part.second_look) = (diagnosis, propagation, second_look);
            if let Some(mut corrected) = corrected {
                corrected.rename(&model.renames);
                part.uncorrected = Some(part.filter.fork());
                part.filter.take_up(&corrected);
            }
        }
        dropped.sort_unstable();
        dropped.dedup();
        dropped
    }
}

/// Each field is stored with its name, so that the order of a struct's fields means nothing.
fn store(all: &mut BTreeMap<String, Vec<u8>>, name: &str, cache: &impl Serialize) {
    if let Ok(bytes) = rmp_serde::to_vec_named(cache) {
        all.insert(name.to_owned(), bytes);
    }
}

fn cache<T: DeserializeOwned>(state: &PlantState, name: &str) -> Option<T> {
    rmp_serde::from_slice(state.caches.get(name)?).ok()
}

/// A checksum of all that gives the evidence its meaning.
fn fingerprint(layout: &Layout) -> u32 {
    let (model, mut sum) = (&*layout.model, crc32fast::Hasher::new());
    sum.update(&model.timing.period.to_le_bytes());
    // A sigma that has been edited changes what the past readings say.
    let sigmas = model.sensors.iter().flat_map(|sensor| [sensor.sigma, sensor.accuracy.unwrap_or_default()]);
    let noises = model.equations.iter().flat_map(|equation| &equation.noise).map(|&(_, weight)| weight);
    let learnt = layout.all_rows().filter_map(|row| layout.learnt(row)).flat_map(|learnt| {
        let range = learnt.range.into_iter().flat_map(|range| [range.low, range.high]);
        [learnt.offset, learnt.offset_sigma]
            .into_iter()
            .chain((learnt.absorbed > 0.0).then_some(learnt.absorbed))
            .chain(range)
            .chain(learnt.follows.iter().flat_map(|curve| curve.points.as_flattened()).copied())
            .chain(learnt.spread.iter().chain(&learnt.pace).copied())
    });
    let numbers = sigmas.flat_map(|sigma| [sigma.share, sigma.floor]).chain(noises).chain(learnt);
    for number in numbers.chain([f64::from(model.diagnosis.eliminate)]) {
        sum.update(&number.to_le_bytes());
    }
    for channel in 0..layout.channels() {
        let title = match layout.row_of(channel) {
            Row::Sensor(number) => Sensor::title_of(model.renames.sensors.first(&model.sensors[number].tag)),
            Row::Equation(number) => model.renames.first_equation(&model.equations[number]).title(),
        };
        sum.update(title.as_bytes());
    }
    for (form, delay) in layout.rows() {
        // A nonlinear part counts by its value at an arbitrary point.
        let sample = form.value(|term| 1.5 + f64::from(term.variable % 7), &mut Default::default()) as f32;
        let terms = form
            .terms
            .iter()
            .flat_map(|term| [term.variable as f32, term.back as f32, term.coefficient as f32]);
        for number in terms.chain([delay as f32, sample]).filter(|number| !number.is_nan()) {
            sum.update(&number.to_le_bytes());
        }
    }
    sum.finalize()
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;
    use crate::engine::load_text;

    #[test]
    fn a_cache_is_read_right_after_its_fields_are_reordered() {
        #[derive(Deserialize)]
        struct Reordered {
            diagnosis: ReorderedDiagnosis,
            fingerprint: u32,
        }
        #[derive(Deserialize)]
        struct ReorderedDiagnosis {
            monitor: ReorderedMonitor,
        }
        #[derive(Deserialize)]
        struct ReorderedMonitor {
            blocks: ReorderedBlocks,
        }
        #[derive(Deserialize)]
        struct ReorderedBlocks {
            ticks: u64,
        }
        let text = include_str!("../../tests/data/plants/pipe.toml");
        let mut plant = Plant::new(load_text("pipe.toml", text).unwrap());
        let (period, readings) = (plant.model().timing.period, vec![10.0; plant.model().sensors.len()]);
        for tick in 0..7 {
            plant.feed(tick * period, &readings[..], |_| anyhow::Ok(())).unwrap();
        }
        let stored: Vec<Reordered> = cache(&plant.estimators(), caches::EVIDENCE).unwrap();
        assert_eq!(stored[0].fingerprint, plant.fingerprints()[0]);
        assert_eq!(stored[0].diagnosis.monitor.blocks.ticks, 5, "a tick waits for two later ones");
    }
}
