//! Alarms in the words of a control room.

use super::{Report, figure};
use crate::diagnose::{Alarm, AlarmState, Suspect};
use crate::ingest::format_time;
use crate::model::Model;
use serde::Serialize;
use std::collections::BTreeSet;

const NAMED_AT_MOST: usize = 12;

/// An alarm as it is published.
#[derive(Serialize)]
pub struct AlarmMessage<'a> {
    r#type: &'a str,
    plant: &'a str,
    pub id: String,
    pub time: String,
    since: String,
    pub state: &'a str,
    pub kind: &'a str,
    pub sensors: Vec<&'a str>,
    pub nodes: Vec<&'a str>,
    pub bias: Option<f64>,
    pub bias_sigma: Option<f64>,
    normalized: Option<f64>,
    pub message: String,
}

impl<'a> AlarmMessage<'a> {
    /// `report` is that of the tick at which the alarm changed.
    pub fn new(model: &'a Model, alarm: &Alarm, report: &Report) -> Self {
        let (finding, stands) = (&alarm.finding, alarm.state.stands());
        let culprit = finding.culprit().filter(|_| stands);
        let sensors = || finding.suspects.iter().map(|suspect| &model.sensors[suspect.sensor]);
        let streams = sensors()
            .flat_map(|s| &s.form.terms)
            .filter_map(|term| model.variables[term.variable as usize].stream);
        let nodes: BTreeSet<usize> = streams.flat_map(|stream| [stream.from, stream.to]).flatten().collect();
        Self {
            r#type: "alarm",
            plant: &model.name,
            id: format!(
                "{}/{}/{}",
                model.name,
                model.sensors[alarm.first_sensor].tag,
                format_time(alarm.since)
            ),
            time: format_time(alarm.time).to_string(),
            since: format_time(alarm.since).to_string(),
            state: alarm.state.name(),
            kind: "bias",
            sensors: sensors().map(|sensor| sensor.tag.as_str()).collect(),
            nodes: nodes.into_iter().map(|node| model.nodes[node].as_str()).collect(),
            bias: culprit.map(|culprit| culprit.bias),
            bias_sigma: culprit.map(|culprit| culprit.bias_sigma),
            normalized: stands
                .then(|| finding.normalized.copysign(culprit.map_or(1.0, |culprit| culprit.bias))),
            message: describe(model, alarm, report),
        }
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

/// One sentence on an alarm, from the report of the tick at which it changed.
pub fn describe(model: &Model, alarm: &Alarm, report: &Report) -> String {
    let (finding, since) = (&alarm.finding, format_time(alarm.since));
    let tags: Vec<&str> =
        finding.suspects.iter().map(|suspect| model.sensors[suspect.sensor].tag.as_str()).collect();
    match (alarm.state, finding.culprit()) {
        (AlarmState::Cleared, Some(_)) => format!("{} agrees with the plant again", tags[0]),
        (AlarmState::Cleared, None) => format!("{} agree with the plant again", listed(&tags)),
        (_, Some(culprit)) => {
            format!(
                "{} reads {} since {since}{}",
                tags[0],
                offset(model, culprit, report),
                consequence(model, culprit, report)
            )
        }
        (_, None) => {
            let count =
                if finding.faults == 1 { "One".into() } else { format!("At least {}", finding.faults) };
            let verb = if finding.faults == 1 { "is" } else { "are" };
            format!(
                "{count} of {} {verb} wrong since {since}, or an equation that links them is; the readings cannot tell which",
                listed(&tags)
            )
        }
    }
}

fn offset(model: &Model, culprit: Suspect, report: &Report) -> String {
    let unit = model.sensor_unit(culprit.sensor).map_or(String::new(), |unit| format!(" {unit}"));
    // A percentage means something for a flow, but not for a temperature or a level.
    let is_flow = model.sensors[culprit.sensor]
        .direct()
        .is_some_and(|variable| model.variables[variable].stream.is_some());
    let percent = 100.0 * (culprit.bias / (report.readings[culprit.sensor] - culprit.bias)).abs();
    let share =
        if is_flow && percent < 1000.0 { format!(" ({}%)", figure(percent, 2)) } else { String::new() };
    format!(
        "{}{unit}{share} too {}",
        figure(culprit.bias.abs(), 3),
        if culprit.bias > 0.0 { "high" } else { "low" }
    )
}

fn consequence(model: &Model, culprit: Suspect, report: &Report) -> String {
    match model.sensors[culprit.sensor].direct() {
        _ if !model.diagnosis.eliminate => "; it is still in use, as `eliminate` is off".into(),
        Some(variable) if !report.values[variable].is_nan() => {
            format!("; {} now comes from the rest of the plant", model.variables[variable].name)
        }
        _ => "; it is left out".into(),
    }
}

/// "A, B and C"
pub fn listed(names: &[impl AsRef<str>]) -> String {
    let tags: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match &tags[..] {
        _ if tags.len() > NAMED_AT_MOST => {
            format!("{} and {} more", tags[..NAMED_AT_MOST].join(", "), tags.len() - NAMED_AT_MOST)
        }
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => tags.concat(),
    }
}
