//! The live page and the reports: one HTML file with everything in it, and the data that it shows.

mod plots;
mod trends;

pub use plots::{Chart, Line, Plots};
pub use trends::Trends;

use crate::diagnose::Alarm;
use crate::engine::{AlarmMessage, Condition, Period, Report, SensorState};
use crate::ingest::format_time;
use crate::model::{Form, Id, Model, Origin, Row, SensorId};
use serde_json::{Value, json};

/// With no `data` the page asks the daemon; otherwise it finds each answer there, by its path.
pub fn html(data: &Value) -> String {
    let styles = [include_str!("vendor/uPlot.min.css"), include_str!("page.css")].concat();
    let licences = [include_str!("vendor/uPlot-LICENSE"), include_str!("vendor/dagre-LICENSE")].join("\n");
    let scripts = [
        include_str!("vendor/uPlot.iife.min.js"),
        include_str!("vendor/dagre.min.js"),
        include_str!("parts.js"),
        include_str!("picture.js"),
        include_str!("evidence.js"),
        include_str!("page.js"),
    ];
    // No text of a user's can close the element that holds it.
    let data = data.to_string().replace('<', "\\u003c");
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         <title>reconcild</title><link rel=icon href=data:,><style>{styles}</style>\n<!-- uPlot and dagre:\n{licences}-->\n\
         <header><a href=#>reconcild</a><span id=link role=status></span></header><main></main>\
         <script id=data type=application/json>{data}</script>{}</html>",
        scripts.map(|script| format!("<script>{script}\n</script>")).concat()
    )
}

pub fn overview<'a>(
    model: &Model,
    report: Option<&Report>,
    alarms: impl Iterator<Item = &'a Alarm>,
) -> Value {
    let count = |is: &dyn Fn(SensorId) -> bool| {
        SensorId::below(model.sensors.len()).filter(|&sensor| is(sensor)).count()
    };
    // A sampler has no reading in most ticks, and is missed only once it has fallen silent.
    let is_missing = |report: &Report, sensor: SensorId| {
        report.states[sensor] == SensorState::Missing
            && (model.sensors[sensor].sampling.is_none() || report.conditions[sensor] == Condition::Failure)
    };
    json!({
        "name": model.name,
        "time": report.map(|report| format_time(report.time).to_string()),
        "error": report.and_then(|report| report.failure).map(|failure| failure.describe(model)),
        "sensors": model.sensors.len(),
        "missing": count(&|sensor| report.is_none_or(|report| is_missing(report, sensor))),
        "alarms": alarms.map(|own| alarm(model, own)).collect::<Vec<_>>(),
    })
}

/// An alarm as it is published, with its causes and what would settle it.
pub fn alarm(model: &Model, alarm: &Alarm) -> Value {
    let (verdict, mut whole) = (&alarm.verdict, json!(AlarmMessage::new(model, alarm)));
    let cause = |(place, row): (usize, Row)| {
        let (kind, name, form) = match row {
            Row::Sensor(number) => ("sensor", &model.sensors[number].tag, &model.sensors[number].form),
            Row::Equation(number) => {
                let own = &model.equations[number];
                (
                    match own.origin {
                        Origin::Balance => "node",
                        Origin::Shut => "shut",
                        _ => "equation",
                    },
                    &own.name,
                    &own.form,
                )
            }
        };
        let variables: Vec<u32> = form.terms.iter().map(|term| term.variable).collect();
        // An equation's miss shows in any of its sensors.
        let witness = match row {
            Row::Sensor(number) => Some(number),
            _ => model
                .sensors
                .iter()
                .position(|own| own.form.terms.iter().any(|term| variables.contains(&term.variable))),
        };
        let unit = match row {
            Row::Sensor(number) => model.sensor_unit(SensorId(number)),
            Row::Equation(number) if model.equations[number].origin == Origin::Balance => {
                model.balance_unit(number)
            }
            Row::Equation(_) => None,
        };
        let bias = verdict.biases.get(place).map(|bias| [bias.size, bias.sigma]);
        // No odds are known, so `share` is always null.
        json!({
            "kind": kind, "name": name, "unit": unit, "variables": variables, "witness": witness,
            "share": null, "fit": verdict.fits.get(place), "bias": bias,
        })
    };
    whole["causes"] = verdict.rows().enumerate().map(cause).collect();
    whole["next_meter"] = json!(verdict.next_meter.flatten().map(|advice| (advice.variable, advice.sigma)));
    whole
}

pub fn structure(model: &Model) -> Value {
    let variables = model
        .variables
        .iter()
        .map(|v| json!({ "name": v.name, "unit": v.unit, "ends": v.stream.map(|s| [s.from, s.to]) }));
    let sensors = model.sensors.iter().enumerate().map(
        |(k, s)| json!({ "tag": s.tag, "variable": s.direct(), "unit": model.sensor_unit(SensorId(k)) }),
    );
    // A plant with no streams is drawn by what links its variables.
    let link = |name: &str, form: &Form| {
        let mut variables: Vec<u32> = form.terms.iter().map(|term| term.variable).collect();
        variables.sort_unstable();
        variables.dedup();
        (model.nodes.is_empty() && variables.len() > 1)
            .then(|| json!({ "name": name, "variables": variables }))
    };
    let links = model
        .equations
        .iter()
        .filter_map(|own| link(&own.name, &own.form))
        .chain(model.sensors.iter().filter_map(|own| link(&own.tag, &own.form)));
    json!({ "links": links.collect::<Vec<_>>(), "nodes": model.nodes, "variables": variables.collect::<Vec<_>>(), "sensors": sensors.collect::<Vec<_>>() })
}

pub fn latest(report: &Report, alarmed: &[u32]) -> Value {
    json!({
        "values": report.values,
        "sigmas": report.sigmas,
        "statuses": report.statuses.iter().map(|status| status.name()).collect::<Vec<_>>(),
        "readings": report.readings,
        "normalized": report.normalized,
        "states": report.states.iter().map(|state| state.name()).collect::<Vec<_>>(),
        "faulty": report.conditions.iter().map(|&own| own != Condition::Good).collect::<Vec<_>>(),
        "alarmed": alarmed,
    })
}

/// The newest first.
pub fn totals<'a>(model: &Model, periods: impl DoubleEndedIterator<Item = &'a Period>) -> Value {
    periods.rev().map(|period| period.message(model)).collect()
}
