//! Alarms in the words of a control room.

use super::{Report, figure};
use crate::diagnose::{Alarm, Bias, GrossError, Kind, Shape, Symptom, Verdict};
use crate::ingest::format_time;
use crate::model::{Model, Nanos, Origin, Row, SensorId, VariableId, units};
use serde::Serialize;

const NAMED_AT_MOST: usize = 12;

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
    pub message: &'a str,
}

impl<'a> AlarmMessage<'a> {
    pub fn new(model: &'a Model, alarm: &'a Alarm) -> Self {
        let (verdict, stands) = (&alarm.verdict, alarm.state.stands());
        let error = verdict.gross_error().filter(|_| stands);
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

fn tags<'a>(model: &'a Model, sensors: &[SensorId]) -> Vec<&'a str> {
    sensors.iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect()
}

/// The names of the equations that a verdict lists, if their origin `is_meant`.
fn equation_names<'a>(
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
    let name = match verdict.rows().into_iter().chain(examples).next() {
        Some(Row::Sensor(number)) => &model.sensors[number].tag,
        Some(Row::Equation(number)) => &model.equations[number].name,
        None => "",
    };
    format!("{}/{}/{name}/{}", model.name, verdict.kind().name(), format_time(time))
}

/// The sentence for an alarm that has changed.
pub fn sentence(model: &Model, report: &Report, alarm: &Alarm) -> String {
    let (since, verdict) = (format_time(alarm.since), &alarm.verdict);
    let (all, examples) =
        (listed(&tags(model, &verdict.sensors())), listed(&tags(model, verdict.examples())));
    let reading =
        |sensor: SensorId, reading: f64| format!("{}{}", figure(reading, 4), unit(model.sensor_unit(sensor)));
    match verdict {
        _ if !alarm.state.stands() => closing_sentence(model, verdict),
        Verdict::Removed(_) => closing_sentence(model, verdict),
        Verdict::GrossError(error) | Verdict::SampleBias(error) => {
            gross_error_sentence(model, report, alarm, error)
        }
        Verdict::Silent { sensors } if sensors.len() == 1 => {
            format!("{all} has sent nothing since {since}. Check its link.")
        }
        Verdict::Silent { .. } => {
            format!("{all} have sent nothing since {since}. Check the gateway or network that they share.")
        }
        &Verdict::Stuck { sensor, reading: value } => {
            format!(
                "{all} has read exactly {} since {since}{}.",
                reading(sensor, value),
                consequence(model, sensor, report)
            )
        }
        &Verdict::OutOfRange { sensor, reading: value } => {
            format!(
                "{all} is out of its range, at {}, since {since}; it is left out.",
                reading(sensor, value)
            )
        }
        Verdict::WrongModel { symptom: Symptom::Scatter, times, .. } => format!(
            "In the part of the plant that has {examples}, the readings scatter {} times as much as their sigmas say. \
             That is allowed for, so small faults go unseen. Correct the sigmas, or run `reconcild calibrate` on a \
             healthy record.",
            figure(*times, 2)
        ),
        Verdict::WrongModel { symptom: Symptom::Offsets, times, .. } => format!(
            "In the part of the plant that has {examples}, too many readings miss the equations for a few faults to \
             explain it. Errors of {} times the sigmas are allowed for, so small faults go unseen. Check the units and \
             the equations, and then give the sensors an `accuracy`, or run `reconcild calibrate` on a healthy record.",
            figure(*times, 2)
        ),
        Verdict::Excursion { .. } => format!(
            "The plant has left the range in which it was calibrated since {since}, most of all at {examples}. Wider \
             errors are allowed for, so small faults go unseen. Calibrate on a record that covers this state, or accept \
             the alarm."
        ),
    }
}

fn closing_sentence(model: &Model, verdict: &Verdict) -> String {
    let sensors = tags(model, &verdict.sensors());
    let (all, is_one) = (listed(&sensors), sensors.len() == 1);
    match verdict {
        Verdict::GrossError(_) if verdict.kind() == Kind::Imbalance => {
            format!("The imbalance at {} is over.", listed(&equation_names(model, verdict, |_| true)))
        }
        Verdict::GrossError(_) | Verdict::SampleBias(_) => {
            format!("{all} {} with the plant again.", if is_one { "agrees" } else { "agree" })
        }
        Verdict::Stuck { .. } => format!("{all} is no longer stuck."),
        Verdict::OutOfRange { .. } => format!("{all} is no longer out of range."),
        Verdict::Silent { .. } => format!("{all} {} no longer silent.", if is_one { "is" } else { "are" }),
        Verdict::WrongModel { examples, .. } => {
            format!(
                "The plant file fits the part of the plant that has {} again.",
                listed(&tags(model, examples))
            )
        }
        Verdict::Excursion { .. } => "The plant is within its known range again.".into(),
        Verdict::Removed(_) => "What it named is no longer in the plant file.".into(),
    }
}

/// The causes other than sensors, as what to look for.
fn other_causes(model: &Model, verdict: &Verdict) -> String {
    let named = |words: &str, is_meant: fn(Origin) -> bool| {
        let names = equation_names(model, verdict, is_meant);
        (!names.is_empty()).then(|| format!("{words} {}", listed_with(&names, "or")))
    };
    let causes = [
        named("a leak or an unmetered flow at", |origin| origin == Origin::Balance),
        named("flow through the shut line", |origin| origin == Origin::Shut),
        named("an error in equation", |origin| {
            !matches!(origin, Origin::Balance | Origin::Shut | Origin::Matrix)
        }),
        // A matrix's row has a description for a name.
        named("an error in", |origin| origin == Origin::Matrix),
    ];
    causes.into_iter().flatten().collect::<Vec<_>>().join(", or ")
}

fn gross_error_sentence(model: &Model, report: &Report, alarm: &Alarm, error: &GrossError) -> String {
    let (since, sensors, others) =
        (format_time(alarm.since), alarm.verdict.sensors(), other_causes(model, &alarm.verdict));
    let all = listed(&tags(model, &sensors));
    let shape = match error.shape {
        Shape::Step => "a step",
        Shape::Ramp => "a drift",
        Shape::Gain => "a gain error",
        Shape::Noise => "noise",
    };
    match (error.assumed().row, &sensors[..]) {
        (Row::Equation(number), _) => imbalance_sentence(model, alarm, error, number, shape),
        (Row::Sensor(_), &[sensor]) => {
            let or_else = match alarm.verdict {
                Verdict::SampleBias(_) => {
                    " If it proves sound, check the meters that it is compared with.".into()
                }
                _ if others.is_empty() => others,
                _ => format!(" If it proves sound, look for {others}."),
            };
            let trouble = trouble(model, report, sensor, error, &since.to_string());
            format!("{all} {trouble}{}.{or_else}", consequence(model, sensor, report))
        }
        _ if others.is_empty() => {
            format!("One of {all} is wrong since {since} ({shape}); the readings cannot tell which.")
        }
        _ => format!(
            "One of {all} is wrong since {since} ({shape}), or there is {others}; the readings cannot tell which."
        ),
    }
}

/// What is wrong with the one sensor that an alarm lists.
fn trouble(model: &Model, report: &Report, sensor: SensorId, error: &GrossError, since: &str) -> String {
    let Bias { size, sigma } = error.assumed().bias;
    let (side, off) = (if size > 0.0 { "high" } else { "low" }, offset(model, sensor, size, report));
    match (error.shape, error.gain) {
        (Shape::Noise, _) => {
            format!(
                "is noisy since {since}, with a sigma of {}{}",
                figure(sigma, 2),
                unit(model.sensor_unit(sensor))
            )
        }
        (Shape::Gain, Some(share)) => {
            let side = if share > 0.0 { "high" } else { "low" };
            format!("reads {}% too {side} since {since}, a gain error", figure(100.0 * share.abs(), 2))
        }
        (Shape::Ramp, _) => format!("is drifting since {since}, and now reads {off} too {side}"),
        (Shape::Step | Shape::Gain, _) => format!("reads {off} too {side} since a step at {since}"),
    }
}

/// For an alarm that assumes an error in the equation of this `number`.
fn imbalance_sentence(
    model: &Model,
    alarm: &Alarm,
    error: &GrossError,
    number: usize,
    shape: &str,
) -> String {
    let (since, sensors, others) =
        (format_time(alarm.since), alarm.verdict.sensors(), other_causes(model, &alarm.verdict));
    let equation = &model.equations[number];
    let amount = |size: f64| format!("{}{}", figure(size.abs(), 3), unit(model.balance_unit(number)));
    match error.size() {
        Some(Bias { size, .. }) if equation.leaks && size > 0.0 => {
            let listed = alarm.verdict.equations().into_iter().map(|number| &model.equations[number]);
            let leaking: Vec<&str> =
                listed.filter(|equation| equation.leaks).map(|equation| equation.name.as_str()).collect();
            let or_else = match &sensors[..] {
                [] => String::new(),
                sensors => format!(" If there is none, check {}.", listed_with(&tags(model, sensors), "or")),
            };
            format!(
                "{} is being lost at {} since {since}. Look for a leak.{or_else}",
                amount(size),
                listed_with(&leaking, "or")
            )
        }
        Some(Bias { size, .. }) if equation.origin == Origin::Balance => format!(
            "{} more {} {} since {since} ({shape}), and no sensor explains it. Look for {others}.",
            amount(size),
            if size > 0.0 { "enters than leaves" } else { "leaves than enters" },
            equation.name
        ),
        _ => format!(
            "The readings miss the plant since {since} ({shape}), and no sensor explains it. Look for {others}."
        ),
    }
}

fn unit(unit: Option<&str>) -> String {
    unit.map_or(String::new(), |unit| format!(" {unit}"))
}

fn offset(model: &Model, sensor: SensorId, bias: f64, report: &Report) -> String {
    // A percentage means something for a flow, but not for a temperature or a level.
    let is_flow =
        model.sensors[sensor].direct().is_some_and(|variable| model.variables[variable].stream.is_some());
    let percent = 100.0 * (bias / (report.readings[sensor] - bias)).abs();
    let share =
        if is_flow && percent < 1000.0 { format!(" ({}%)", figure(percent, 2)) } else { String::new() };
    format!("{}{}{share}", figure(bias.abs(), 3), unit(model.sensor_unit(sensor)))
}

fn consequence(model: &Model, sensor: SensorId, report: &Report) -> String {
    match model.sensors[sensor].direct().map(VariableId) {
        _ if !model.diagnosis.eliminate => "; it is still in use, as `eliminate` is off".into(),
        _ if report.states[sensor] != super::SensorState::Excluded => String::new(),
        Some(variable) if !report.values[variable].is_nan() => {
            format!("; {} now comes from the rest of the plant", model.variables[variable].name)
        }
        _ => "; it is left out".into(),
    }
}

/// "A, B and C"
pub fn listed(names: &[impl AsRef<str>]) -> String {
    listed_with(names, "and")
}

fn listed_with(names: &[impl AsRef<str>], word: &str) -> String {
    let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
    match &names[..] {
        _ if names.len() > NAMED_AT_MOST => {
            format!("{} {word} {} more", names[..NAMED_AT_MOST].join(", "), names.len() - NAMED_AT_MOST)
        }
        [first @ .., last] if !first.is_empty() => format!("{} {word} {last}", first.join(", ")),
        _ => names.concat(),
    }
}
