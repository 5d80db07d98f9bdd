//! A plant as records and caches, and back into a plant whose file may have been edited since.

use super::Plant;
use crate::diagnose::{Alarms, Health};
use crate::estimate::Layout;
use crate::ingest::Timeline;
use crate::state::{PlantState, Records, caches, records};
use serde::de::DeserializeOwned;
use std::sync::Arc;

impl Plant {
    pub fn records(&self, timeline: &Timeline) -> Records {
        let (model, memory) = (&**self.model(), &self.memory);
        let mut sensors = vec![records::Sensor::default(); model.sensors.len()];
        for (sensor, record) in sensors.iter_mut().zip(&memory.health.records) {
            (sensor.is_out_of_service, sensor.habit) = (record.is_out_of_service, record.habit());
        }
        for (sensor, waiting) in &memory.delayed {
            sensors[*sensor].delayed = waiting.iter().copied().collect();
        }
        Records {
            period: model.timing.period,
            last_tick: memory.last_time,
            alarms: memory.alarms.records(model),
            sensors: model.sensors.iter().map(|sensor| sensor.tag.clone()).zip(sensors).collect(),
            timeline: timeline.record(model),
        }
    }

    pub fn state(&self, timeline: &Timeline) -> PlantState {
        let evidence = (fingerprint(&self.layout), &self.memory.search, &self.memory.watch);
        let all = [
            (caches::FILTER, rmp_serde::to_vec_named(&[self.filter.cache()]).ok()),
            (caches::WINDOW, self.window.as_ref().and_then(|own| rmp_serde::to_vec_named(&own.cache()).ok())),
            (caches::EVIDENCE, rmp_serde::to_vec_named(&evidence).ok()),
        ];
        let caches = all.into_iter().filter_map(|(name, bytes)| Some((name.to_owned(), bytes?))).collect();
        PlantState { records: self.records(timeline), caches }
    }

    /// Takes up all that still applies, and lists what it had to drop.
    pub fn restored(layout: Arc<Layout>, state: &PlantState) -> (Self, Timeline, Vec<&'static str>) {
        let (model, records, mut dropped) = (layout.model.clone(), &state.records, Vec::new());
        let (mut plant, mut timeline) = (Self::new(layout.clone()), Timeline::new(&model));
        let (memory, keeps_time) = (&mut plant.memory, records.period == model.timing.period);
        memory.alarms = Alarms::from_records(&model, &records.alarms);
        memory.health = Health::from_records(&model, records, &memory.alarms);
        if keeps_time {
            (timeline, memory.last_time) =
                (Timeline::from_record(&model, &records.timeline), records.last_tick);
            for (sensor, waiting) in &mut memory.delayed {
                let stored =
                    records.sensors.get(&model.sensors[*sensor].tag).map_or(&[][..], |own| &own.delayed);
                for (place, &reading) in waiting.iter_mut().rev().zip(stored.iter().rev()) {
                    *place = reading;
                }
            }
        } else {
            dropped.push("the open ticks");
        }
        plant.report.time = records.last_tick.unwrap_or(0);

        let filters = cache::<Vec<caches::Filter>>(state, caches::FILTER).filter(|_| keeps_time);
        if !filters.iter().flatten().any(|own| plant.filter.take_up(own)) && !layout.carried.is_empty() {
            plant.filter.restart();
            dropped.push("the filter's state");
        }
        match (&mut plant.window, cache(state, caches::WINDOW).filter(|_| keeps_time)) {
            (Some(window), Some(cache)) => window.take_up(&cache),
            (Some(_), None) => dropped.push("the window"),
            (None, _) => {}
        }
        match cache::<(u32, _, _)>(state, caches::EVIDENCE).filter(|own| own.0 == fingerprint(&layout)) {
            Some((_, search, watch)) => (memory.search, memory.watch) = (search, watch),
            None => {
                memory.watch.resume(&layout, &mut memory.alarms);
                dropped.push("the evidence for alarms not yet raised");
            }
        }
        (plant, timeline, dropped)
    }
}

fn cache<T: DeserializeOwned>(state: &PlantState, name: &str) -> Option<T> {
    rmp_serde::from_slice(state.caches.get(name)?).ok()
}

/// A checksum of all that gives the evidence its meaning.
fn fingerprint(layout: &Layout) -> u32 {
    let (model, mut sum) = (&*layout.model, crc32fast::Hasher::new());
    sum.update(&model.timing.period.to_le_bytes());
    for channel in 0..layout.channels() {
        sum.update(model.title(layout.row_of(channel)).as_bytes());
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
