//! An alarm for the page: what was published, its causes, and what would settle it.

use super::explanation::explain;
use super::history::AlarmLog;
use crate::diagnose::Alarm;
use crate::engine::AlarmMessage;
use crate::model::Model;
use crate::state::history::{Cause, Explanation, LogLine};
use foldhash::HashMap;
use serde_json::{Value, json};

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
