//! Each figure on a topic of its own, as the United Manufacturing Hub takes them.

use super::figures::{Figures, Value};
use crate::daemon::Settings;
use crate::daemon::mqtt::{Message, Priority};
use crate::daemon::outlet::{News, Outlet};
use crate::engine::Plant;
use crate::model::{Model, Nanos};
use serde_json::json;

pub struct Umh {
    root: String,
    figures: Figures,
    /// Whether all that is known has been published once.
    has_begun: bool,
}

impl Umh {
    /// What all of a daemon's topics of this form start with.
    pub fn root(settings: &Settings) -> String {
        let location = settings
            .umh_location
            .as_ref()
            .map_or(String::new(), |location| format!("{}/", location.as_str()));
        format!("umh/v1/{location}{}/", settings.topic_prefix.as_str())
    }

    fn root_of(model: &Model, settings: &Settings) -> String {
        format!("{}{}/_historian/", Self::root(settings), model.name)
    }

    pub fn new(plant: &Plant, settings: &Settings) -> Self {
        Self { root: Self::root_of(plant.model(), settings), figures: Figures::new(plant), has_begun: false }
    }

    /// A historian holds a topic's last value. So the alarm flags that the `earlier` plant file had, and the `next`
    /// has not, end with a false.
    pub fn ended_flags(
        earlier: &Model,
        next: Option<&Model>,
        time: Nanos,
        settings: &Settings,
    ) -> Vec<Message> {
        let kept: foldhash::HashSet<String> = next.into_iter().flat_map(Figures::alarm_flags).collect();
        let ended = Figures::alarm_flags(earlier).into_iter().filter(|path| !kept.contains(path));
        let root = Self::root_of(earlier, settings);
        ended
            .map(|path| Message::new(format!("{root}{path}"), payload(&Value::Flag(false), time), true))
            .collect()
    }
}

fn payload(value: &Value, time: Nanos) -> Vec<u8> {
    let value = match value {
        Value::Number(number) => json!(number),
        Value::Flag(flag) => json!(flag),
        Value::Text(text) => json!(text),
    };
    json!({ "value": value, "timestamp_ms": time.div_euclid(1_000_000) }).to_string().into_bytes()
}

impl Outlet for Umh {
    /// A historian wants each tick's estimates, changed or not.
    fn tell(&mut self, plant: &Plant, news: News, messages: &mut Vec<Message>) {
        let changed = self.figures.update(plant, news);
        let always = match news {
            _ if !std::mem::replace(&mut self.has_begun, true) => 0..self.figures.all.len(),
            News::Tick { .. } => Figures::estimates(plant.model()),
            News::Changes { .. } => 0..0,
        };
        let estimates = Figures::estimates(plant.model());
        for place in always.clone().chain(changed.into_iter().filter(|place| !always.contains(place))) {
            let figure = &self.figures.all[place];
            let Some(time) = figure.time else { continue };
            let is_estimate = estimates.contains(&place);
            let message = Message::new(
                format!("{}{}", self.root, figure.path),
                payload(&figure.value, time),
                !is_estimate,
            );
            messages.push(message.with_priority(if is_estimate {
                Priority::Latest
            } else {
                Priority::Ordinary
            }));
        }
    }
}
