//! A plant as a flat list of named figures, which its plant file alone fixes.

use crate::daemon::outlet::News;
use crate::daemon::topics::level;
use crate::diagnose::Alarm;
use crate::engine::{self, LineKind, Period, Plant};
use crate::model::{Id, Model, Nanos, Origin, Row, SensorId, VariableId};
use std::ops::Range;

/// None stands for what is not known.
#[derive(Clone, PartialEq)]
pub enum Value {
    Number(Option<f64>),
    Flag(bool),
    Text(Option<String>),
}

pub struct Figure {
    /// Its levels are parted by slashes.
    pub path: String,
    pub unit: Option<String>,
    pub description: Option<std::sync::Arc<str>>,
    pub value: Value,
    /// Of the tick or the period's end that it is for, if there has been one.
    pub time: Option<Nanos>,
}

#[derive(Default)]
pub struct Figures {
    /// A value and a sigma for each variable, a health and a bias for each sensor, the alarms, and the totals.
    pub all: Vec<Figure>,
    /// The rows that have a figure for their alarms, and the place of the first of those.
    alarmed_rows: Vec<Row>,
    first_alarm: usize,
    /// For each length of period, the place of its first figure.
    first_totals: Vec<usize>,
}

fn number(number: f64) -> Value {
    Value::Number(number.is_finite().then_some(number))
}

impl Figures {
    /// Nothing is known in it but the standing alarms.
    pub fn new(plant: &Plant) -> Self {
        let (model, mut figures) = (&**plant.model(), Self::default());
        for variable in &model.variables[..model.shown_variables()] {
            let (name, unit) = (level(&variable.name), variable.unit.as_deref());
            figures.add(format!("values/{name}"), unit, Value::Number(None)).description =
                variable.description.clone();
            figures.add(format!("sigmas/{name}"), unit, Value::Number(None));
        }
        for id in SensorId::below(model.shown_sensors()) {
            let (sensor, tag) = (&model.sensors[id], level(&model.sensors[id].tag));
            figures.add(format!("sensors/{tag}/health"), None, Value::Text(None)).description =
                sensor.description.clone();
            figures.add(format!("sensors/{tag}/bias"), model.sensor_unit(id), Value::Number(None));
        }
        figures.add_alarms(model);
        figures.add_totals(model);
        figures.set_alarms(plant, &mut Vec::new());
        figures
    }

    /// The paths of the flags that say whether an alarm lists a sensor, a node or an equation.
    pub fn alarm_flags(model: &Model) -> Vec<String> {
        let mut figures = Self::default();
        figures.add_alarms(model);
        figures.all.into_iter().take(figures.alarmed_rows.len()).map(|figure| figure.path).collect()
    }

    fn add(&mut self, path: String, unit: Option<&str>, value: Value) -> &mut Figure {
        let place = self.all.len();
        self.all.push(Figure { path, unit: unit.map(String::from), description: None, value, time: None });
        &mut self.all[place]
    }

    fn add_alarms(&mut self, model: &Model) {
        self.first_alarm = self.all.len();
        for row in model.rows() {
            let (kind, name) = match row {
                Row::Sensor(number) if number < model.shown_sensors() => {
                    ("sensors", model.sensors[number].tag.clone())
                }
                Row::Sensor(_) => continue,
                Row::Equation(number) => match &model.equations[number] {
                    equation if matches!(equation.origin, Origin::Stage(_)) => continue,
                    equation if equation.origin == Origin::Balance => ("nodes", equation.name.clone()),
                    equation => ("equations", equation.key()),
                },
            };
            self.add(format!("alarms/{kind}/{}", level(&name)), None, Value::Flag(false));
            self.alarmed_rows.push(row);
        }
        self.add("alarms/count".into(), None, Value::Number(None));
        self.add("alarms/text".into(), None, Value::Text(None));
    }

    fn add_totals(&mut self, model: &Model) {
        let Some(totals) = &model.totals else { return };
        let [sums, kpis] =
            [totals.sums.len(), totals.kpis.len()].map(|count| vec![engine::Figure::UNKNOWN; count]);
        let blank = Period { sums, kpis, ..Period::default() };
        for schedule in &totals.schedules {
            self.first_totals.push(self.all.len());
            for line in blank.lines(model) {
                let kind = if line.kind == LineKind::Mean { LineKind::Total } else { line.kind }.name();
                let path = format!("totals/{}/{kind}/{}", level(&schedule.text), level(line.name));
                for part in ["value", "sigma"] {
                    self.add(format!("{path}/{part}"), line.unit, Value::Number(None));
                }
                self.add(format!("{path}/covered"), None, Value::Number(None));
            }
        }
    }

    /// The places of the values and their sigmas.
    pub fn estimates(model: &Model) -> Range<usize> {
        0..2 * model.shown_variables()
    }

    /// Takes in the news, and returns the places of the figures that it has changed, ascending.
    pub fn update(&mut self, plant: &Plant, news: News) -> Vec<usize> {
        let (model, mut changed) = (plant.model(), Vec::new());
        match news {
            News::Tick { totals, .. } => {
                self.set_tick(plant, &mut changed);
                totals.iter().for_each(|period| self.set_period(model, period, &mut changed));
            }
            News::Changes { restated } => {
                for (_, period) in restated.iter().filter(|(then, _)| then.file.sha256 == model.file.sha256) {
                    self.set_period(model, period, &mut changed);
                }
            }
        }
        self.set_alarms(plant, &mut changed);
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    fn set(&mut self, place: usize, value: Value, time: Option<Nanos>, changed: &mut Vec<usize>) {
        let figure = &mut self.all[place];
        changed.extend((figure.value != value).then_some(place));
        (figure.value, figure.time) = (value, time);
    }

    fn set_tick(&mut self, plant: &Plant, changed: &mut Vec<usize>) {
        let (model, report) = (plant.model(), plant.report());
        let earlier =
            |lag: u32| Some(report.time.saturating_sub(model.timing.period.saturating_mul(lag.into())));
        for id in VariableId::below(model.shown_variables()) {
            let time = earlier(model.variables[id].lag);
            self.set(2 * id.0, number(report.values[id]), time, changed);
            self.set(2 * id.0 + 1, number(report.sigmas[id]), time, changed);
        }
        for id in SensorId::below(model.shown_sensors()) {
            let (place, time) = (Self::estimates(model).end + 2 * id.0, earlier(model.sensors[id].lag));
            self.set(place, Value::Text(Some(report.conditions[id].name().into())), time, changed);
            self.set(place + 1, number(report.bias(id).size), time, changed);
        }
    }

    /// A shelved alarm counts for none.
    fn set_alarms(&mut self, plant: &Plant, changed: &mut Vec<usize>) {
        let alarms: Vec<&Alarm> =
            plant.active_alarms().filter(|alarm| alarm.shelved_until.is_none()).collect();
        let listed: std::collections::BTreeSet<Row> =
            alarms.iter().flat_map(|alarm| alarm.verdict.rows()).collect();
        let sentences: Vec<&str> = alarms.iter().map(|alarm| alarm.message.as_str()).collect();
        let flags: Vec<Value> =
            self.alarmed_rows.iter().map(|row| Value::Flag(listed.contains(row))).collect();
        let of_all = [number(alarms.len() as f64), Value::Text(Some(sentences.join("\n")))];
        for (place, value) in (self.first_alarm..).zip(flags.into_iter().chain(of_all)) {
            self.set(place, value, plant.last_tick(), changed);
        }
    }

    /// A revision of an older period does not take the place of the latest. A later period is news even if it is alike.
    fn set_period(&mut self, model: &Model, period: &Period, changed: &mut Vec<usize>) {
        let numbers = period
            .lines(model)
            .into_iter()
            .flat_map(|line| [line.figure.value, line.figure.sigma, line.figure.covered]);
        for (place, value) in (self.first_totals[period.schedule]..).zip(numbers) {
            if self.all[place].time <= Some(period.to) {
                changed.extend((self.all[place].time < Some(period.to)).then_some(place));
                self.set(place, number(value), Some(period.to), changed);
            }
        }
    }

    /// Takes what the figures of an `earlier` plant file knew, and returns whether those were the same figures.
    pub fn inherit(&mut self, earlier: &Self) -> bool {
        let known: foldhash::HashMap<_, _> =
            earlier.all.iter().map(|figure| ((&figure.path, &figure.unit), figure)).collect();
        let alarms = self.first_alarm..self.first_alarm + self.alarmed_rows.len() + 2;
        let mut is_same = self.all.len() == earlier.all.len();
        for (place, figure) in self.all.iter_mut().enumerate() {
            let before = known.get(&(&figure.path, &figure.unit)).copied();
            if let Some(before) = before
                && !alarms.contains(&place)
            {
                (figure.value, figure.time) = (before.value.clone(), before.time);
            }
            is_same &= before.is_some_and(|before| {
                (&before.value, &before.description) == (&figure.value, &figure.description)
            });
        }
        is_same
    }
}
