//! Alarms in the words of a control room.

use super::{Report, figure};
use crate::diagnose::{Alarm, Bias, Kind, Shape};
use crate::ingest::format_time;
use crate::model::{Model, Nanos, Origin, SensorId, VariableId, units};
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
        let size = if stands { verdict.size } else { None };
        let (nodes, equations) = equation_names(model, alarm);
        Self {
            r#type: "alarm",
            plant: &model.name,
            id: &alarm.id,
            time: format_time(alarm.time).to_string(),
            since: format_time(alarm.since).to_string(),
            state: alarm.state.name(),
            kind: verdict.kind.name(),
            shape: verdict.shape.map(Shape::name),
            sensors: tags(model, alarm),
            nodes,
            equations,
            bias: size.map(|bias| bias.size),
            bias_sigma: size.map(|bias| bias.sigma),
            accumulated: accumulated(model, alarm),
            normalized: if stands { verdict.normalized } else { None },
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
    let verdict = &alarm.verdict;
    let unit = match (verdict.kind, &verdict.sensors[..]) {
        (Kind::Imbalance, _) => model.balance_unit(imbalanced_node(model, alarm)?),
        (Kind::Bias, &[sensor]) => {
            model.variables[model.sensors[sensor].direct()?].stream?;
            model.sensor_unit(sensor)
        }
        _ => return None,
    };
    let per = unit
        .and_then(units::amount)
        .map(|(_, per)| per)
        .or(model.totals.as_ref().and_then(|totals| totals.per))?;
    Some(verdict.accumulated? * model.timing.period as f64 / per as f64)
}

/// The balance that an imbalance's size belongs to: the one that `leaks`, or else the only one.
fn imbalanced_node(model: &Model, alarm: &Alarm) -> Option<usize> {
    let all = || alarm.verdict.equations.iter().copied();
    let is_alone = all().count() == 1;
    all().find(|&number| {
        model.equations[number].leaks || (is_alone && model.equations[number].origin == Origin::Balance)
    })
}

/// The sentence for a loss at a node that `leaks`.
fn leak_sentence(model: &Model, alarm: &Alarm, size: f64) -> String {
    let equations = || alarm.verdict.equations.iter().map(|&number| &model.equations[number]);
    let leaking: Vec<&str> =
        equations().filter(|equation| equation.leaks).map(|equation| equation.name.as_str()).collect();
    let unit = unit(imbalanced_node(model, alarm).and_then(|node| model.balance_unit(node)));
    let mut sentence = format!(
        "{}{unit} is being lost at {} since {}. Look for a leak.",
        figure(size, 3),
        listed_with(&leaking, "or"),
        format_time(alarm.since)
    );
    if !alarm.verdict.sensors.is_empty() {
        sentence += &format!(" If there is none, check {}.", listed_with(&tags(model, alarm), "or"));
    }
    sentence
}

fn tags<'a>(model: &'a Model, alarm: &Alarm) -> Vec<&'a str> {
    alarm.verdict.sensors.iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect()
}

/// The nodes, and the other equations.
fn equation_names<'a>(model: &'a Model, alarm: &Alarm) -> (Vec<&'a str>, Vec<&'a str>) {
    let all = || alarm.verdict.equations.iter().map(|&number| &model.equations[number]);
    let named = |is_node: bool| {
        all().filter(|e| (e.origin == Origin::Balance) == is_node).map(|e| e.name.as_str()).collect()
    };
    (named(true), named(false))
}

/// An id for a new alarm, with this time in it.
pub fn new_id(model: &Model, alarm: &Alarm, time: Nanos) -> String {
    let (nodes, equations) = equation_names(model, alarm);
    let blamed = if alarm.verdict.kind == Kind::Imbalance { &[] } else { &alarm.verdict.sensors[..] };
    let sensors = blamed.iter().chain(&alarm.verdict.part);
    let tags = sensors.map(|&sensor| model.sensors[sensor].tag.as_str());
    let first = tags.chain(nodes).chain(equations).next().unwrap_or("");
    format!("{}/{}/{first}/{}", model.name, alarm.verdict.kind.name(), format_time(time))
}

fn model_sentence(model: &Model, alarm: &Alarm) -> String {
    let verdict = &alarm.verdict;
    let tags: Vec<&str> = verdict.part.iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect();
    if verdict.is_excursion() && alarm.state.stands() {
        return format!(
            "The plant has left the range in which it was calibrated since {}, most of all at {}. Wider errors are \
             allowed for, so small faults go unseen. Calibrate on a record that covers this state, or accept the alarm.",
            format_time(alarm.since),
            listed(&tags)
        );
    } else if verdict.is_excursion() {
        return "The plant is within its known range again.".into();
    }
    let part = format!("the part of the plant that has {}", listed(&tags));
    if !alarm.state.stands() {
        return format!("The plant file fits {part} again.");
    }
    let times = verdict.measure.map_or("several".into(), |times| figure(times, 2));
    if verdict.shape == Some(Shape::Noise) {
        format!(
            "In {part}, the readings scatter {times} times as much as their sigmas say. That is allowed for, so small \
             faults go unseen. Correct the sigmas, or run `reconcild calibrate` on a healthy record."
        )
    } else {
        format!(
            "In {part}, too many readings miss the equations for a few faults to explain it. Errors of {times} times \
             the sigmas are allowed for, so small faults go unseen. Check the units and the equations, and then give \
             the sensors an `accuracy`, or run `reconcild calibrate` on a healthy record."
        )
    }
}

/// The sentence for an alarm that has changed.
pub fn sentence(model: &Model, report: &Report, alarm: &Alarm) -> String {
    if !alarm.verdict.part.is_empty() {
        return model_sentence(model, alarm);
    }
    let (tags, (nodes, equations)) = (tags(model, alarm), equation_names(model, alarm));
    let (since, all, is_one) = (format_time(alarm.since), listed(&tags), tags.len() == 1);
    let places =
        (!nodes.is_empty()).then(|| format!("a leak or an unmetered flow at {}", listed_with(&nodes, "or")));
    let named = |words: &str, is_meant: fn(Origin) -> bool| {
        let equations = alarm.verdict.equations.iter().map(|&number| &model.equations[number]);
        let meant = equations.filter(|equation| is_meant(equation.origin));
        let names: Vec<&str> = meant.map(|equation| equation.name.as_str()).collect();
        (!names.is_empty()).then(|| format!("{words} {}", listed_with(&names, "or")))
    };
    let causes = [
        places,
        named("flow through the shut line", |origin| origin == Origin::Shut),
        named("an error in equation", |origin| {
            !matches!(origin, Origin::Balance | Origin::Shut | Origin::Matrix)
        }),
        // A matrix's row has a description for a name.
        named("an error in", |origin| origin == Origin::Matrix),
    ];
    let others = causes.into_iter().flatten().collect::<Vec<_>>().join(", or ");
    let or_else = if alarm.verdict.is_of_samples(model) {
        " If it proves sound, check the meters that it is compared with.".into()
    } else if others.is_empty() {
        String::new()
    } else {
        format!(" If it proves sound, look for {others}.")
    };
    let leaks = alarm.verdict.equations.iter().any(|&number| model.equations[number].leaks);
    let reading = |sensor: SensorId| {
        format!("{}{}", figure(report.readings[sensor], 4), unit(model.sensor_unit(sensor)))
    };
    let shape = match alarm.verdict.shape {
        Some(Shape::Step) | None => "a step",
        Some(Shape::Ramp) => "a drift",
        Some(Shape::Gain) => "a gain error",
        Some(Shape::Noise) => "noise",
    };
    match (alarm.verdict.kind, &alarm.verdict.sensors[..], alarm.verdict.size) {
        _ if tags.is_empty() && others.is_empty() => "What it named is no longer in the plant file.".into(),
        (Kind::Silent, ..) if !alarm.state.stands() => {
            format!("{all} {} no longer silent.", if is_one { "is" } else { "are" })
        }
        (Kind::Imbalance, ..) if !alarm.state.stands() => {
            format!(
                "The imbalance at {} is over.",
                listed(if nodes.is_empty() { &equations } else { &nodes })
            )
        }
        (Kind::Bias | Kind::Noisy, ..) if !alarm.state.stands() => {
            format!("{all} {} with the plant again.", if is_one { "agrees" } else { "agree" })
        }
        _ if !alarm.state.stands() => format!(
            "{all} is no longer {}.",
            if alarm.verdict.kind == Kind::Stuck { "stuck" } else { "out of range" }
        ),
        (Kind::Imbalance, _, Some(Bias { size, .. })) if leaks && size > 0.0 => {
            leak_sentence(model, alarm, size)
        }
        (Kind::Silent, ..) if is_one => format!("{all} has sent nothing since {since}. Check its link."),
        (Kind::Silent, ..) => {
            format!("{all} have sent nothing since {since}. Check the gateway or network that they share.")
        }
        (Kind::Stuck, &[sensor], _) => format!(
            "{all} has read exactly {} since {since}{}.",
            reading(sensor),
            consequence(model, sensor, report)
        ),
        (Kind::Range, &[sensor], _) => {
            format!("{all} is out of its range, at {}, since {since}; it is left out.", reading(sensor))
        }
        (Kind::Noisy, &[sensor], _) => {
            let sigma = alarm.verdict.measure.map(|sigma| {
                format!(", with a sigma of {}{}", figure(sigma, 2), unit(model.sensor_unit(sensor)))
            });
            format!(
                "{all} is noisy since {since}{}{}.{or_else}",
                sigma.unwrap_or_default(),
                consequence(model, sensor, report)
            )
        }
        (_, &[sensor], Some(Bias { size: bias, .. })) => {
            let (side, off) = (if bias > 0.0 { "high" } else { "low" }, offset(model, sensor, bias, report));
            let what = match (alarm.verdict.shape, alarm.verdict.measure) {
                (Some(Shape::Gain), Some(share)) => format!(
                    "reads {}% too {} since {since}, a gain error",
                    figure(100.0 * share.abs(), 2),
                    if share > 0.0 { "high" } else { "low" }
                ),
                (Some(Shape::Ramp), _) => {
                    format!("is drifting since {since}, and now reads {off} too {side}")
                }
                _ => format!("reads {off} too {side} since a step at {since}"),
            };
            format!("{all} {what}{}.{or_else}", consequence(model, sensor, report))
        }
        (Kind::Imbalance, _, Some(Bias { size, .. })) if nodes.len() == 1 => {
            let unit = unit(model.balance_unit(alarm.verdict.equations[0]));
            let way = if size > 0.0 { "enters than leaves" } else { "leaves than enters" };
            format!(
                "{}{unit} more {way} {} since {since} ({shape}), and no sensor explains it. Look for {others}.",
                figure(size.abs(), 3),
                nodes[0]
            )
        }
        (Kind::Imbalance, ..) => format!(
            "The readings miss the plant since {since} ({shape}), and no sensor explains it. Look for {others}."
        ),
        _ if others.is_empty() => {
            format!("One of {all} is wrong since {since} ({shape}); the readings cannot tell which.")
        }
        _ => format!(
            "One of {all} is wrong since {since} ({shape}), or there is {others}; the readings cannot tell which."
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
