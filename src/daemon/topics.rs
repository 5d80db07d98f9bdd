//! Topic names, in and out.

use crate::model::Model;
use std::fmt::Write;

/// A name as one level of a topic. What MQTT would read as structure is percent-encoded.
pub fn level(name: &str) -> String {
    name.chars().fold(String::new(), |mut level, character| {
        let is_noncharacter =
            matches!(u32::from(character), 0xFDD0..=0xFDEF) || u32::from(character) & 0xFFFE == 0xFFFE;
        if matches!(character, '/' | '+' | '#' | '%') || character.is_control() || is_noncharacter {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                _ = write!(level, "%{byte:02X}");
            }
        } else {
            level.push(character);
        }
        level
    })
}

/// Where a sensor's readings come from.
pub fn input(model: &Model, sensor: usize) -> String {
    let sensor = &model.sensors[sensor];
    let gateway = || sensor.feed.as_ref().map(|feed| model.gateways[feed.gateway].topic.clone());
    sensor
        .topic
        .clone()
        .or_else(gateway)
        .unwrap_or_else(|| format!("sensors/{}/{}", model.name, level(&sensor.tag)))
}

pub fn output(model: &Model, rest: &str) -> String {
    output_of(&model.name, rest)
}

pub fn output_of(plant: &str, rest: &str) -> String {
    format!("reconcild/{plant}/{rest}")
}

/// No plant's name starts with an underscore.
pub fn daemon(client_id: &str) -> String {
    format!("reconcild/_daemon/{}", level(client_id))
}
