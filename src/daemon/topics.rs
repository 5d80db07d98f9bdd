//! Topic names, in and out.

use crate::estimate::Layout;
use crate::model::Model;
use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

/// A name as one level of a topic. What MQTT would read as structure is percent-encoded.
pub fn level(name: &str) -> String {
    name.chars().fold(String::new(), |mut level, character| {
        let is_noncharacter =
            matches!(u32::from(character), 0xFDD0..=0xFDEF) || u32::from(character) & 0xFFFE == 0xFFFE;
        if matches!(character, '/' | '+' | '#' | '%') || character.is_control() || is_noncharacter {
            character.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| _ = write!(level, "%{byte:02X}"));
        } else {
            level.push(character);
        }
        level
    })
}

/// Where a sensor's readings come from.
pub fn input(model: &Model, sensor: usize) -> String {
    let sensor = &model.sensors[sensor];
    sensor.topic.clone().unwrap_or_else(|| format!("sensors/{}/{}", model.name, level(&sensor.tag)))
}

pub fn output(model: &Model, rest: &str) -> String {
    format!("reconcild/{}/{rest}", model.name)
}

/// No plant's name starts with an underscore.
pub fn daemon(client_id: &str) -> String {
    format!("reconcild/_daemon/{}", level(client_id))
}

#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub plant: u32,
    pub sensor: u32,
}

/// The sensors that each topic feeds. Plants may share a topic.
pub struct Routes {
    by_topic: foldhash::HashMap<Box<str>, Vec<Route>>,
    filters: BTreeSet<String>,
}

impl Routes {
    pub fn new(plants: &[Arc<Layout>]) -> Self {
        let models = || plants.iter().map(|plant| &*plant.model);
        let with_defaults =
            models().filter(|model| model.sensors.iter().any(|sensor| sensor.topic.is_none()));
        let filters = with_defaults.map(|model| format!("sensors/{}/+", model.name)).collect();
        let mut routes = Self { by_topic: Default::default(), filters };
        for (plant, model) in (0u32..).zip(models()) {
            for sensor in 0..model.sensors.len() {
                let topic = input(model, sensor);
                // Filters that overlap would bring a message twice.
                if !topic
                    .rsplit_once('/')
                    .is_some_and(|(parent, _)| routes.filters.contains(&format!("{parent}/+")))
                {
                    routes.filters.insert(topic.clone());
                }
                let fed = routes.by_topic.entry(topic.into()).or_insert_with(|| Vec::with_capacity(1));
                fed.push(Route { plant, sensor: sensor as u32 });
            }
        }
        routes
    }

    pub fn filters(&self) -> Vec<String> {
        self.filters.iter().cloned().collect()
    }

    pub fn of(&self, topic: &str) -> &[Route] {
        self.by_topic.get(topic).map_or(&[], Vec::as_slice)
    }
}
