//! Alarms in the words of a control room.

use super::Report;
use crate::diagnose::{Alarm, AlarmState, Suspect};
use crate::ingest::format_time;
use crate::model::Model;

const NAMED_AT_MOST: usize = 12;

/// One sentence on an alarm, from the report of the tick at which it changed.
pub fn describe(model: &Model, alarm: &Alarm, report: &Report) -> String {
    let (finding, since) = (&alarm.finding, format_time(alarm.since));
    let tags: Vec<&str> = finding.suspects.iter().map(|suspect| model.sensors[suspect.sensor].tag.as_str()).collect();
    match (alarm.state, finding.culprit()) {
        (AlarmState::Cleared, Some(_)) => format!("{} agrees with the plant again", tags[0]),
        (AlarmState::Cleared, None) => format!("{} agree with the plant again", listed(&tags)),
        (_, Some(culprit)) => {
            format!("{} reads {} since {since}{}", tags[0], offset(model, culprit, report), consequence(model, culprit, report))
        }
        (_, None) => {
            let count = if finding.faults == 1 { "One".into() } else { format!("At least {}", finding.faults) };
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
    let is_flow = model.sensors[culprit.sensor].direct().is_some_and(|variable| model.variables[variable].stream.is_some());
    let percent = 100.0 * (culprit.bias / (report.readings[culprit.sensor] - culprit.bias)).abs();
    let share = if is_flow && percent < 1000.0 { format!(" ({}%)", figure(percent, 2)) } else { String::new() };
    format!("{}{unit}{share} too {}", figure(culprit.bias.abs(), 3), if culprit.bias > 0.0 { "high" } else { "low" })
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

fn listed(tags: &[&str]) -> String {
    match tags {
        _ if tags.len() > NAMED_AT_MOST => {
            format!("{} and {} more", tags[..NAMED_AT_MOST].join(", "), tags.len() - NAMED_AT_MOST)
        }
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => tags.concat(),
    }
}

/// A number for people, to about this many significant digits.
pub fn figure(number: f64, digits: i32) -> String {
    match number.abs() {
        size if size.is_nan() => "-".into(),
        0.0 => "0".into(),
        size @ 1e-4..1e9 => format!("{number:.*}", (digits - 1 - size.log10().floor() as i32).max(0) as usize),
        _ => format!("{number:.*e}", digits as usize - 1),
    }
}
