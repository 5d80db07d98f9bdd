//! An alarm's published fields.

use crate::diagnose::{Alarm, Ending, GrossError, Shape, Verdict};
use crate::ingest::format_time;
use crate::model::{Model, Nanos, Origin, Row, SensorId, units};
use serde::Serialize;

/// An alarm as it is published.
#[derive(Serialize)]
pub struct AlarmMessage<'a> {
    r#type: &'a str,
    plant: &'a str,
    pub id: &'a str,
    pub time: String,
    since: String,
    pub state: &'a str,
    pub kind: &'a str,
    shape: Option<&'a str>,
    pub sensors: Vec<&'a str>,
    pub nodes: Vec<&'a str>,
    pub equations: Vec<&'a str>,
    pub bias: Option<f64>,
    pub bias_sigma: Option<f64>,
    pub accumulated: Option<f64>,
    normalized: Option<f64>,
    acknowledged: bool,
    shelved_until: Option<String>,
    pub reason: Option<&'a str>,
    by: Option<&'a str>,
    pub message: &'a str,
}

impl<'a> AlarmMessage<'a> {
    pub fn new(model: &'a Model, alarm: &'a Alarm) -> Self {
        let (verdict, error) = (&alarm.verdict, alarm.verdict.gross_error());
        let size = error.and_then(GrossError::size);
        Self {
            r#type: "alarm",
            plant: &model.name,
            id: &alarm.id,
            time: format_time(alarm.time).to_string(),
            since: format_time(alarm.since).to_string(),
            state: alarm.state.name(),
            kind: verdict.kind().name(),
            shape: verdict.shape().map(Shape::name),
            sensors: tags(model, &verdict.sensors()),
            nodes: equation_names(model, verdict, |origin| origin == Origin::Balance),
            equations: equation_names(model, verdict, |origin| origin != Origin::Balance),
            bias: size.map(|bias| bias.size),
            bias_sigma: size.map(|bias| bias.sigma),
            accumulated: accumulated(model, alarm),
            normalized: error.and_then(|error| error.normalized),
            acknowledged: alarm.is_acknowledged,
            shelved_until: alarm.shelved_until.map(|until| format_time(until).to_string()),
            reason: alarm.ending.map(Ending::name),
            by: alarm.by.as_deref(),
            message: &alarm.message,
        }
    }

    #[cfg(feature = "cli")]
    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }
}

/// The volume or mass that has been lost or misread, if the alarm's bias is that of a flow.
fn accumulated(model: &Model, alarm: &Alarm) -> Option<f64> {
    let error = alarm.verdict.gross_error()?;
    let unit = match error.assumed().row {
        Row::Equation(number) => {
            (model.equations[number].origin == Origin::Balance).then(|| model.balance_unit(number))?
        }
        Row::Sensor(number) => {
            model.variables[model.sensors[number].direct()?].stream?;
            model.sensor_unit(SensorId(number))
        }
    };
    let per = unit
        .and_then(units::amount)
        .map(|(_, per)| per)
        .or(model.totals.as_ref().and_then(|totals| totals.per))?;
    Some(error.accumulated? * model.timing.period as f64 / per as f64)
}

pub(super) fn tags<'a>(model: &'a Model, sensors: &[SensorId]) -> Vec<&'a str> {
    sensors.iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect()
}

/// The names of the equations that a verdict lists, if their origin `is_meant`.
pub(super) fn equation_names<'a>(
    model: &'a Model,
    verdict: &Verdict,
    is_meant: impl Fn(Origin) -> bool,
) -> Vec<&'a str> {
    let equations = verdict.equations().into_iter().map(|number| &model.equations[number]);
    equations.filter(|equation| is_meant(equation.origin)).map(|equation| equation.name.as_str()).collect()
}

/// An id for a new alarm, with this time in it.
pub fn new_id(model: &Model, alarm: &Alarm, time: Nanos) -> String {
    let verdict = &alarm.verdict;
    let examples = verdict.examples().iter().map(|sensor| Row::Sensor(sensor.0));
    let name = verdict.rows().into_iter().chain(examples).next().map_or("", |row| name_of(model, row));
    format!("{}/{}/{name}/{}", model.name, verdict.kind().name(), format_time(time))
}

pub(super) fn name_of(model: &Model, row: Row) -> &str {
    match row {
        Row::Sensor(number) => &model.sensors[number].tag,
        Row::Equation(number) => &model.equations[number].name,
    }
}
