//! An alarm for the page: what was published, its causes, and what would settle it.

use super::history::AlarmLog;
use crate::diagnose::{Alarm, Verdict};
use crate::engine::AlarmMessage;
use crate::model::{Model, Origin, Row, SensorId};
use crate::state::history::{Advice, Cause, Explanation, LogLine};
use foldhash::HashMap;
use serde_json::{Value, json};

/// The causes that are explained. The alarm's message lists them all.
const MOST_CAUSES: usize = 100;

pub fn explain(model: &Model, alarm: &Alarm) -> Explanation {
    let Some(error) = alarm.verdict.gross_error() else {
        let rows = match &alarm.verdict {
            Verdict::Excursion { examples } => examples.iter().map(|sensor| Row::Sensor(sensor.0)).collect(),
            verdict => verdict.rows(),
        };
        let rows = rows.into_iter().take(MOST_CAUSES);
        return Explanation { causes: rows.map(|row| cause_of(model, row)).collect(), advice: None };
    };
    // The assumed cause comes first, and then those that fit best.
    let mut causes = error.causes.clone();
    causes[1..].sort_by(|a, b| b.fit.unwrap_or(0.0).total_cmp(&a.fit.unwrap_or(0.0)));
    let causes = causes.into_iter().take(MOST_CAUSES).map(|cause| Cause {
        fit: cause.fit,
        bias: Some((cause.bias.size, cause.bias.sigma)),
        ..cause_of(model, cause.row)
    });
    let advice =
        error.next_meter.filter(|advice| advice.variable.0 < model.named_variables()).map(|advice| Advice {
            variable: model.variables[advice.variable].name.clone(),
            sigma: advice.sigma,
        });
    Explanation { causes: causes.collect(), advice }
}

/// With no fit and no bias.
fn cause_of(model: &Model, row: Row) -> Cause {
    let terms = model.form_of(row).map_or(&[][..], |form| &form.terms);
    let (kind, name, unit, witness) = match row {
        Row::Sensor(number) => {
            let sensor = &model.sensors[number];
            ("sensor", &sensor.tag, model.sensor_unit(SensorId(number)), Some(sensor))
        }
        Row::Equation(number) => {
            let equation = &model.equations[number];
            // An equation's miss shows in any of its sensors.
            let witness = model.sensors.iter().find(|sensor| {
                sensor.form.terms.iter().any(|read| terms.iter().any(|term| term.variable == read.variable))
            });
            match equation.origin {
                Origin::Balance => ("node", &equation.name, model.balance_unit(number), witness),
                Origin::Shut => ("shut", &equation.name, None, witness),
                _ => ("equation", &equation.name, None, witness),
            }
        }
    };
    let names = terms.iter().filter_map(|term| {
        Some(model.variables[..model.named_variables()].get(term.variable as usize)?.name.clone())
    });
    Cause {
        kind: kind.into(),
        name: name.clone(),
        unit: unit.map(String::from),
        variables: names.collect(),
        witness: witness.map(|sensor| sensor.tag.clone()),
        fit: None,
        bias: None,
    }
}

/// Gives alarms to the page, which goes by the numbers that variables and sensors have in the plant file now.
pub struct AlarmWriter<'a> {
    model: &'a Model,
    variables: HashMap<&'a str, usize>,
    sensors: HashMap<&'a str, usize>,
}

impl<'a> AlarmWriter<'a> {
    pub fn new(model: &'a Model) -> Self {
        let variables = model.variables.iter().map(|variable| variable.name.as_str()).zip(0..).collect();
        Self { model, variables, sensors: model.sensor_numbers() }
    }

    /// Its causes are those of its latest line, so that their sizes agree with its sentence.
    pub fn standing(&self, alarm: &Alarm, log: &AlarmLog) -> Value {
        let mut explanation = explain(self.model, alarm);
        if let Some(line) = log.latest_of(&alarm.id) {
            explanation.causes.clone_from(&line.explanation.causes);
            explanation.advice = line.explanation.advice.clone().or(explanation.advice);
        }
        let mut answer = self.explained(json!(AlarmMessage::new(self.model, alarm)), &explanation);
        answer["can_be_accepted"] = alarm.verdict.can_be_accepted().into();
        answer
    }

    pub fn logged(&self, line: &LogLine) -> Option<Value> {
        let message: serde_json::Map<String, Value> = serde_json::from_str(&line.message).ok()?;
        Some(json!({ "number": line.number, "alarm": self.explained(message.into(), &line.explanation) }))
    }

    fn explained(&self, mut message: Value, explanation: &Explanation) -> Value {
        let variable = |name: &String| self.variables.get(name.as_str());
        // No odds are known, so `share` is always null.
        let cause = |cause: &Cause| {
            json!({
                "kind": cause.kind,
                "name": cause.name,
                "unit": cause.unit,
                "variables": cause.variables.iter().filter_map(variable).collect::<Vec<_>>(),
                "witness": cause.witness.as_ref().and_then(|tag| self.sensors.get(tag.as_str())),
                "share": null,
                "fit": cause.fit,
                "bias": cause.bias,
            })
        };
        let advice = explanation.advice.as_ref();
        message["causes"] = explanation.causes.iter().map(cause).collect();
        message["next_meter"] =
            json!(advice.and_then(|advice| Some((variable(&advice.variable)?, advice.sigma))));
        message
    }
}
