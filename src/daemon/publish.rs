//! The messages that a tick sends out.

use super::mqtt::{Message, Priority, Sender};
use super::outlet::{News, Outlet};
use super::outputs::{Device, Umh};
use super::settings::{Family, Output, Retained, Settings};
use super::store::States;
use super::topics::{Prefix, level};
use crate::engine::{AlarmMessage, Condition, Json, Period, Plant, Report, SensorState, Status};
use crate::estimate::Layout;
use crate::model::{By, Model, SensorId};
use std::sync::Arc;

/// A value within its deadband is still published after this many ticks, for new subscribers.
const REFRESH_TICKS: u32 = 100;

/// A variable as it was last published.
#[derive(Clone, Copy)]
struct Told {
    value: f64,
    sigma: f64,
    status: Status,
    ticks_ago: u32,
}

pub struct Publisher {
    model: Arc<Model>,
    json: Json,
    prefix: Prefix,
    families: Vec<Family>,
    retained: Vec<Retained>,
    is_reliable: bool,
    deadband: f64,
    values: Vec<Option<Told>>,
    states: By<SensorId, Option<(SensorState, Condition)>>,
    result_bytes: usize,
    /// The further forms.
    umh: Option<Umh>,
    pub device: Option<Device>,
}

/// Takes back what is retained of plants and sensors that no longer run.
pub fn retract(states: &States, plants: &[Arc<Layout>], settings: &Settings, sender: &Sender) {
    let running: foldhash::HashMap<&String, &Model> =
        plants.iter().map(|plant| (&plant.model.name, &*plant.model)).collect();
    for (name, state) in states {
        // In the plant's own lane, and with their priorities, they follow what it has published.
        let sender = sender.for_plant(name);
        let tags = running
            .get(name)
            .map(|model| foldhash::HashSet::from_iter(model.sensors.iter().map(|sensor| &sensor.tag)));
        let topic = |rest: &str| settings.topic_prefix.output(name, rest);
        if tags.is_none() {
            // An empty message clears the broker's copy, but tells a subscriber nothing.
            let active = |payload: &[u8]| {
                Message::retained(topic("alarms/active"), payload.into()).with_priority(Priority::Urgent)
            };
            sender.send([active(b"[]"), active(b"")]);
            sender.send(
                settings
                    .retain
                    .contains(&Retained::Totals)
                    .then(|| Message::retained(topic("totals"), Vec::new())),
            );
        }
        let gone =
            state.records.sensors.keys().filter(|tag| tags.as_ref().is_none_or(|tags| !tags.contains(tag)));
        let cleared = |tag: &String| Message::retained(topic(&format!("sensors/{}", level(tag))), Vec::new());
        sender.send(gone.map(|tag| cleared(tag).with_priority(Priority::Latest)));
    }
}

/// Takes back the retained values of the variables that the `earlier` plants had, and that no longer run.
pub fn retract_values(earlier: &[Arc<Layout>], plants: &[Arc<Layout>], settings: &Settings, sender: &Sender) {
    if !settings.retain.contains(&Retained::Values) {
        return;
    }
    let topics = |model: &Model| -> Vec<String> {
        let variables = model.variables[..model.shown_variables()].iter();
        variables.map(|variable| settings.topic_prefix.value(&model.name, &variable.name)).collect()
    };
    let running: foldhash::HashSet<String> = plants.iter().flat_map(|plant| topics(&plant.model)).collect();
    for model in earlier.iter().map(|plant| &plant.model) {
        let gone = topics(model).into_iter().filter(|topic| !running.contains(topic));
        sender
            .for_plant(&model.name)
            .send(gone.map(|topic| Message::retained(topic, Vec::new()).with_priority(Priority::Latest)));
    }
}

/// Ends the UMH's alarm flags that the `earlier` plants had, and that no longer run, at the time of the next tick.
pub fn end_flags(
    earlier: &[Arc<Layout>],
    states: &States,
    plants: &[Arc<Layout>],
    settings: &Settings,
    sender: &Sender,
) {
    if !settings.outputs.contains(&Output::Umh) {
        return;
    }
    for model in earlier.iter().map(|plant| &plant.model) {
        let Some(last_tick) = states.get(&model.name).and_then(|state| state.records.last_tick) else {
            continue;
        };
        let next = plants.iter().map(|plant| &*plant.model).find(|next| next.name == model.name);
        let time = last_tick.saturating_add(model.timing.period);
        sender.for_plant(&model.name).send(Umh::ended_flags(model, next, time, settings));
    }
}

impl Outlet for Publisher {
    fn tell(&mut self, plant: &Plant, news: News, messages: &mut Vec<Message>) {
        match news {
            News::Tick { totals, .. } => self.tick(plant, totals, messages),
            News::Changes { restated } => {
                self.alarms(plant, messages);
                messages.extend(restated.iter().map(|(model, period)| self.totals(plant, model, period)));
            }
        }
        (&mut self.umh, &mut self.device).tell(plant, news, messages);
    }
}

impl Publisher {
    pub fn new(plant: &Plant, settings: &Settings) -> Self {
        let model = plant.model().clone();
        Self {
            umh: settings.outputs.contains(&Output::Umh).then(|| Umh::new(plant, settings)),
            device: None,
            json: Json::new(model.clone()),
            prefix: settings.topic_prefix.clone(),
            families: settings.publish.clone(),
            retained: settings.retain.clone(),
            is_reliable: settings.qos == 1,
            deadband: settings.deadband,
            values: vec![None; model.shown_variables()],
            states: vec![None; model.shown_sensors()].into(),
            result_bytes: 0,
            model,
        }
    }

    fn tick(&mut self, plant: &Plant, totals: &[&Period], messages: &mut Vec<Message>) {
        let report = plant.report();
        if self.families.contains(&Family::Result) {
            let mut payload = Vec::with_capacity(self.result_bytes + self.result_bytes / 8);
            self.json.result(report, &mut payload);
            self.result_bytes = payload.len();
            messages.push(Message::new(
                self.prefix.output(&self.model.name, "result"),
                payload,
                self.is_reliable,
            ));
        }
        self.alarms(plant, messages);
        messages.extend(totals.iter().map(|period| self.totals(plant, &self.model, period)));
        if self.families.contains(&Family::Sensors) {
            for sensor in self.states.ids() {
                let state = (report.states[sensor], report.conditions[sensor]);
                if self.states[sensor].replace(state) != Some(state) {
                    messages.push(self.sensor(report, sensor));
                }
            }
        }
        if self.families.contains(&Family::Values) {
            self.changed_values(report, messages);
        }
    }

    /// A revision of an older period must not take the place of the latest one that is retained.
    fn totals(&self, plant: &Plant, model: &Model, period: &Period) -> Message {
        let mut message = self.urgent("totals", period.message(model).to_string().into_bytes());
        message.is_retained = self.retained.contains(&Retained::Totals)
            && plant.open_periods().iter().all(|open| open.from <= period.to);
        message
    }

    /// A command that has been obeyed has a number.
    pub fn reply(&self, command: &str, outcome: Result<u32, String>) -> Message {
        let command = serde_json::from_str(command).unwrap_or(serde_json::Value::from(command));
        let (number, error) = (outcome.as_ref().ok(), outcome.as_ref().err());
        let reply = serde_json::json!({ "type": "reply", "command": command, "ok": outcome.is_ok(), "error": error, "number": number });
        self.urgent("reply", reply.to_string().into_bytes())
    }

    fn urgent(&self, topic: &str, payload: Vec<u8>) -> Message {
        Message::new(self.prefix.output(&self.model.name, topic), payload, true)
            .with_priority(Priority::Urgent)
    }

    fn alarms(&self, plant: &Plant, messages: &mut Vec<Message>) {
        let changes = &plant.report().alarms;
        if self.families.contains(&Family::Alarms) && !changes.is_empty() {
            let payloads = changes.iter().map(|alarm| AlarmMessage::new(&self.model, alarm).to_json());
            messages.extend(payloads.map(|payload| self.urgent("alarms", payload)));
            messages.push(self.active_alarms(plant));
        }
    }

    /// Says again what is retained: the broker may have lost it, or hold it from an earlier run.
    pub fn restate(&self, plant: &Plant, messages: &mut Vec<Message>) {
        messages.extend(self.families.contains(&Family::Alarms).then(|| self.active_alarms(plant)));
        let told = self.states.pairs().filter(|(_, state)| state.is_some());
        messages.extend(told.map(|(sensor, _)| self.sensor(plant.report(), sensor)));
    }

    fn active_alarms(&self, plant: &Plant) -> Message {
        let shown = plant.active_alarms().filter(|alarm| alarm.shelved_until.is_none());
        let alarms: Vec<Vec<u8>> =
            shown.map(|alarm| AlarmMessage::new(&self.model, alarm).to_json()).collect();
        Message::retained(
            self.prefix.output(&self.model.name, "alarms/active"),
            [b"[", &alarms.join(&b',')[..], b"]"].concat(),
        )
        .with_priority(Priority::Urgent)
    }

    fn sensor(&self, report: &Report, sensor: SensorId) -> Message {
        let mut payload = Vec::new();
        self.json.sensor(report, sensor, &mut payload);
        Message::retained(
            self.prefix
                .output(&self.model.name, &format!("sensors/{}", level(&self.model.sensors[sensor].tag))),
            payload,
        )
        .with_priority(Priority::Latest)
    }

    fn changed_values(&mut self, report: &Report, messages: &mut Vec<Message>) {
        for (variable, told) in report.values.ids().zip(&mut self.values) {
            let (value, sigma, status) =
                (report.values[variable], report.sigmas[variable], report.statuses[variable]);
            if self.deadband > 0.0
                && let Some(told) = told.as_mut()
            {
                told.ticks_ago += 1;
                let band = self.deadband * sigma.min(told.sigma);
                let has_moved = (value - told.value).abs() > band || (sigma - told.sigma).abs() > band;
                if !has_moved && status == told.status && told.ticks_ago < REFRESH_TICKS {
                    continue;
                }
            }
            *told = Some(Told { value, sigma, status, ticks_ago: 0 });
            let mut payload = Vec::with_capacity(128);
            self.json.value(report, variable, &mut payload);
            let topic = self.prefix.value(&self.model.name, &self.model.variables[variable].name);
            let mut message = Message::new(topic, payload, false).with_priority(Priority::Latest);
            message.is_retained = self.retained.contains(&Retained::Values);
            messages.push(message);
        }
    }
}
