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

/// What every topic out starts with, and that of the commands.
#[derive(Clone, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(String);

impl Default for Prefix {
    fn default() -> Self {
        Self("reconcild".into())
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_plain = text.split('/').all(|name| !name.is_empty() && level(name) == name);
        if !is_plain || text.starts_with('$') || text.len() > 500 {
            return Err(format!(
                "{text:?} cannot start a topic; give a name with no +, #, % or $, such as trial"
            ));
        } else if text.split('/').next() == Some("sensors") {
            return Err("`sensors` is where the readings come from; give another prefix".into());
        }
        Ok(Self(text))
    }
}

impl Prefix {
    pub fn output(&self, plant: &str, rest: &str) -> String {
        format!("{}/{plant}/{rest}", self.0)
    }

    pub fn value(&self, plant: &str, variable: &str) -> String {
        self.output(plant, &format!("values/{}", level(variable)))
    }

    /// No plant's name starts with an underscore.
    pub fn daemon(&self, client_id: &str) -> String {
        self.output("_daemon", &level(client_id))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn starts(&self, topic: &str) -> bool {
        topic.strip_prefix(&self.0).is_some_and(|rest| rest.starts_with('/'))
    }

    /// Its text, unless it is the usual one.
    pub fn if_chosen(&self) -> Option<&str> {
        (*self != Self::default()).then_some(&self.0)
    }
}
