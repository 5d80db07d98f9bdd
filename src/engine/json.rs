//! Results, alarms and totals as JSON, the same from `replay` and over MQTT.

use super::period::Figure;
use super::{AlarmMessage, LineKind, Period, Report, Test};
use crate::diagnose::Alarm;
use crate::ingest::format_time;
use crate::model::{Id, Model, Nanos, SensorId, VariableId};
use crate::state::records::{Change, Correction, Place};
use serde::Serialize;
use serde_json::{Map, Value, json};
use std::io::Write;
use std::sync::Arc;

/// A result can hold tens of thousands of names, so they are escaped once.
pub struct Json {
    model: Arc<Model>,
    variable_keys: Vec<Box<[u8]>>,
    sensor_keys: Vec<Box<[u8]>>,
}

impl Json {
    pub fn new(model: Arc<Model>) -> Self {
        let key = |name: &String| {
            let mut key = Vec::new();
            put(&mut key, "", name);
            [&key[..], b":{"].concat().into_boxed_slice()
        };
        Self {
            variable_keys: model.variables[..model.shown_variables()]
                .iter()
                .map(|variable| key(&variable.name))
                .collect(),
            sensor_keys: model.sensors.iter().map(|sensor| key(&sensor.tag)).collect(),
            model,
        }
    }

    pub fn is_for(&self, model: &Model) -> bool {
        Arc::ptr_eq(&self.model.file, &model.file)
    }

    pub fn result(&self, report: &Report, out: &mut Vec<u8>) {
        put(out, r#"{"type":"result","plant":"#, &self.model.name);
        put_time(out, report.time);
        members(out, r#","values":{"#, &self.variable_keys, |out, variable| {
            self.value_fields(report, variable, out);
            self.put_bound(out, variable, report.values[variable]);
            self.put_earlier_time(out, report.time, self.model.variables[variable].lag);
        });
        let (sensors, signals) = self.sensor_keys.split_at(self.model.shown_sensors());
        members(out, r#","sensors":{"#, sensors, |out, sensor| {
            sensor_fields(report, sensor, out);
            self.put_earlier_time(out, report.time, self.model.sensors[sensor].lag);
        });
        if !signals.is_empty() {
            members(out, r#","signals":{"#, signals, |out, SensorId(signal)| {
                put(out, r#""value":"#, &report.readings[SensorId(sensors.len() + signal)])
            });
        }
        put_test(out, report.test);
        if let Some(stop) = report.stop {
            put(out, r#","stopped":"#, stop.name());
        }
        if let Some(failure) = report.failure {
            put(out, r#","error":"#, &failure.describe(&self.model));
        }
        if let Some(window) = report.window.as_ref()
            && (report.failure.is_none() || report.values.iter().any(|value| !value.is_nan()))
        {
            members(out, r#","window":{"values":{"#, &self.variable_keys, |out, variable| {
                put(out, r#""value":"#, &window.values[variable]);
                put(out, r#","sigma":"#, &window.sigmas[variable]);
                self.put_bound(out, variable, window.values[variable]);
                self.put_earlier_time(out, report.time, self.model.variables[variable].lag);
            });
            put_test(out, window.test);
            if let Some(failure) = &window.failure {
                put(out, r#","error":"#, &failure.describe(&self.model));
            }
            out.push(b'}');
        }
        out.push(b'}');
    }

    pub fn value(&self, report: &Report, variable: VariableId, out: &mut Vec<u8>) {
        out.push(b'{');
        self.value_fields(report, variable, out);
        self.put_bound(out, variable, report.values[variable]);
        put(out, r#","unit":"#, &self.model.variables[variable].unit);
        put_time(out, self.earlier(report.time, self.model.variables[variable].lag));
        out.push(b'}');
    }

    pub fn sensor(&self, report: &Report, sensor: SensorId, out: &mut Vec<u8>) {
        out.push(b'{');
        sensor_fields(report, sensor, out);
        put_time(out, self.earlier(report.time, self.model.sensors[sensor].lag));
        out.push(b'}');
    }

    pub fn alarm(&self, alarm: &Alarm, out: &mut Vec<u8>) {
        put(out, "", &AlarmMessage::new(&self.model, alarm));
    }

    fn value_fields(&self, report: &Report, variable: VariableId, out: &mut Vec<u8>) {
        put(out, r#""value":"#, &report.values[variable]);
        put(out, r#","sigma":"#, &report.sigmas[variable]);
        put(out, r#","status":"#, report.statuses[variable].name());
        if let Some(rate) = self.model.rate_of(variable) {
            put(out, r#","rate":"#, &report.values[rate]);
            put(out, r#","rate_sigma":"#, &report.sigmas[rate]);
        }
    }

    fn put_bound(&self, out: &mut Vec<u8>, variable: VariableId, value: f64) {
        if let Some(bound) = self.model.variables[variable].bound_at(value) {
            put(out, r#","bound":"#, bound);
        }
    }

    fn earlier(&self, time: Nanos, ticks: u32) -> Nanos {
        time.saturating_sub(self.model.timing.period.saturating_mul(ticks.into()))
    }

    fn put_earlier_time(&self, out: &mut Vec<u8>, time: Nanos, ticks: u32) {
        if ticks > 0 {
            put_time(out, self.earlier(time, ticks));
        }
    }
}

fn sensor_fields(report: &Report, sensor: SensorId, out: &mut Vec<u8>) {
    let bias = report.bias(sensor);
    put(out, r#""reading":"#, &report.readings[sensor]);
    put(out, r#","correction":"#, &report.corrections[sensor]);
    put(out, r#","normalized":"#, &report.normalized[sensor]);
    put(out, r#","state":"#, report.states[sensor].name());
    put(out, r#","health":"#, report.conditions[sensor].name());
    put(out, r#","bias":"#, &bias.size);
    put(out, r#","bias_sigma":"#, &bias.sigma);
    if let Some(accepted) = report.accepted_bias(sensor) {
        put(out, r#","accepted_bias":"#, &accepted);
    }
}

fn members<I: Id>(out: &mut Vec<u8>, opening: &str, keys: &[Box<[u8]>], fields: impl Fn(&mut Vec<u8>, I)) {
    out.extend_from_slice(opening.as_bytes());
    for (number, key) in keys.iter().enumerate() {
        if number > 0 {
            out.push(b',');
        }
        out.extend_from_slice(key);
        fields(out, I::new(number));
        out.push(b'}');
    }
    out.push(b'}');
}

fn put_test(out: &mut Vec<u8>, test: Test) {
    put(out, r#","test":{"chi2":"#, &test.chi2);
    put(out, r#","dof":"#, &test.dof);
    put(out, r#","p":"#, &test.p());
    out.push(b'}');
}

// Writing plain data to memory cannot fail.
fn put_time(out: &mut Vec<u8>, time: Nanos) {
    let _ = write!(out, r#","time":"{}""#, format_time(time));
}

/// A number that is not finite becomes null.
#[inline]
fn put(out: &mut Vec<u8>, before: &str, value: &(impl Serialize + ?Sized)) {
    out.extend_from_slice(before.as_bytes());
    let _ = serde_json::to_writer(out, value);
}

impl Period {
    pub fn message(&self, model: &Model) -> Value {
        let Some(totals) = &model.totals else { return Value::Null };
        let entry = |kind: LineKind, name: &str, figure: Figure| {
            let mut entry =
                json!({ "value": figure.value, "sigma": figure.sigma, "covered": figure.covered });
            if let Some(previous) = self.previous(kind, name) {
                entry["previous"] = previous.into();
            }
            entry
        };
        let values = self.published_sums(totals).map(|(sum, figure)| {
            let mut entry = entry(LineKind::of_sum(model, sum), &sum.name, figure);
            (entry["measured"], entry["unit"]) = (figure.measured.into(), json!(sum.unit));
            entry["test"] = figure.meter_test().into();
            (sum.name.clone(), entry)
        });
        let kpis = totals.kpis.iter().zip(&self.kpis);
        let kpis = kpis.map(|(kpi, &figure)| (kpi.name.clone(), entry(LineKind::Kpi, &kpi.name, figure)));
        let nodes = totals.nodes.iter().map(|node| {
            let name = &model.equations[node.balance.equation].name;
            let stock = node.storage.map(|storage| entry(LineKind::Stock, name, self.sums[storage.stock]));
            let loss = entry(LineKind::Loss, name, self.loss(node));
            (name.clone(), json!({ "stock": stock, "loss": loss, "unit": totals.sums[node.loss].unit }))
        });
        let alarms = self.alarms.iter().map(|(id, note)| {
            json!({ "id": id, "kind": note.kind, "assumed": note.assumed, "assumption": note.assumption })
        });
        let [from, to] = [self.from, self.to].map(|time| format_time(time).to_string());
        json!({
            "type": "totals",
            "plant": model.name,
            "every": totals.schedules[self.schedule].text,
            "from": from,
            "to": to,
            "revision": self.revision,
            "final": self.is_final,
            "unfitted": self.is_unfitted,
            "restated": self.restatement.is_some(),
            "corrections": self.corrections.iter().map(Correction::message).collect::<Vec<_>>(),
            "basis": { "version": env!("CARGO_PKG_VERSION"), "sha256": model.file.sha256 },
            "alarms": alarms.collect::<Vec<_>>(),
            "values": values.collect::<Map<_, _>>(),
            "kpis": kpis.collect::<Map<_, _>>(),
            "nodes": nodes.collect::<Map<_, _>>(),
        })
    }
}

impl Correction {
    /// It has the keys of the command that made it.
    fn message(&self) -> Value {
        let text = |time: &Nanos| format_time(*time).to_string();
        let mut message = match &self.change {
            Change::Correct { sensor, from, to, scale, offset } => json!({
                "action": "correct", "sensor": sensor, "from": text(from), "to": to.as_ref().map(text), "scale": scale, "offset": offset,
            }),
            Change::Exclude { sensor, from, to } => {
                json!({ "action": "exclude", "sensor": sensor, "from": text(from), "to": to.as_ref().map(text) })
            }
            Change::Enter { sensor, time, value } => {
                json!({ "action": "enter", "sensor": sensor, "time": text(time), "value": value })
            }
            Change::Confirm { alarm, cause, from, to } => {
                let (Place::Sensor(cause) | Place::Node(cause) | Place::Equation(cause)) = cause;
                json!({ "action": "confirm", "alarm": alarm, "cause": cause, "from": text(from), "to": to.as_ref().map(text) })
            }
            Change::Replaced { sensor, time } => {
                json!({ "action": "replaced", "sensor": sensor, "time": text(time) })
            }
            Change::Withdraw { correction } => json!({ "action": "withdraw", "correction": correction }),
        };
        (message["number"], message["by"], message["reason"]) =
            (self.number.into(), json!(self.by), json!(self.reason));
        message
    }
}
