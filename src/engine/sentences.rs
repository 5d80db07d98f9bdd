//! Alarms in the words of a control room.

use super::listing::{first_few, listed};
use super::message::{equation_names, name_of, tags};
use super::{Report, figure};
use crate::diagnose::{Alarm, Bias, Ending, GrossError, Kind, Shape, Symptom, Verdict};
use crate::ingest::format_time;
use crate::model::{Model, Origin, Row, SensorId, VariableId};
use crate::state::records::AlarmNote;

/// The sentence for an alarm that has changed.
pub fn sentence(model: &Model, report: &Report, alarm: &Alarm) -> String {
    let (since, verdict) = (format_time(alarm.since), &alarm.verdict);
    let (all, examples) =
        (listed(&described(model, &verdict.sensors())), listed(&tags(model, verdict.examples())));
    let reading =
        |sensor: SensorId, reading: f64| format!("{}{}", figure(reading, 4), unit(model.sensor_unit(sensor)));
    match verdict {
        _ if !alarm.state.stands() => closing_sentence(model, alarm),
        Verdict::Removed(_) => closing_sentence(model, alarm),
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

fn closing_sentence(model: &Model, alarm: &Alarm) -> String {
    let verdict = &alarm.verdict;
    let names: Vec<&str> = verdict.rows().into_iter().map(|row| name_of(model, row)).collect();
    let subject = match &names[..] {
        [] => "The alarm on the plant file".into(),
        names => format!("The alarm on {}", first_few(names, "and")),
    };
    let by = alarm.by.as_ref().map_or(String::new(), |by| format!(" by {by}"));
    let ending = match alarm.ending.unwrap_or(Ending::Repaired) {
        Ending::Repaired | Ending::Removed => repair_sentence(model, verdict),
        Ending::Accepted => {
            format!("{subject} has been accepted{by}. What it found is allowed for from now on.")
        }
        Ending::OutOfService => {
            let which = if names.len() == 1 { "the sensor" } else { "a sensor that it lists" };
            format!("{subject} has ended, as {which} has been taken out of service{by}.")
        }
        Ending::Idle => format!("{subject} has ended, as the sensor is not in use."),
        Ending::Corrected => format!("{subject} has ended, as a correction accounts for it."),
    };
    match verdict.gross_error().and_then(|error| Some((error.assumed().row.sensor()?, error, error.size()?)))
    {
        Some((sensor, error, _)) => {
            format!("{ending} {} read {}.", model.sensors[sensor].tag, offset(model, sensor, error))
        }
        None => ending,
    }
}

/// What a period's figures assume while an alarm stands.
pub(super) fn alarm_note(model: &Model, verdict: &Verdict) -> AlarmNote {
    let all = first_few(&tags(model, &verdict.sensors()), "and");
    let assumed = match verdict {
        _ if !model.diagnosis.eliminate => None,
        Verdict::GrossError(error) if error.shape.has_a_size() || error.causes.len() == 1 => {
            Some(error.assumed().row)
        }
        Verdict::Stuck { sensor, .. } | Verdict::OutOfRange { sensor, .. } => Some(Row::Sensor(sensor.0)),
        _ => None,
    };
    let others = if verdict.rows().len() > 1 { "; the limits reach the other possible causes" } else { "" };
    let assumption = match (assumed, verdict) {
        (Some(Row::Sensor(number)), _) => {
            format!("{} was taken to be wrong, and left out{others}.", model.sensors[number].tag)
        }
        (Some(Row::Equation(number)), _) => {
            format!("The figures let {} miss{others}.", model.equations[number].title())
        }
        (None, Verdict::Silent { .. }) => format!("Nothing came from {all}."),
        _ if !model.diagnosis.eliminate => {
            "All readings were used as they came, as `eliminate` is off.".into()
        }
        (None, Verdict::WrongModel { .. } | Verdict::Excursion { .. }) => {
            "Wider errors were allowed for than the plant file states.".into()
        }
        _ if all.is_empty() => "Wider errors were allowed for in the equations that it lists.".into(),
        _ => format!("Wider errors were allowed for in {all}."),
    };
    AlarmNote {
        kind: verdict.kind().name().into(),
        assumed: assumed.map(|row| name_of(model, row).into()),
        assumption,
    }
}

fn repair_sentence(model: &Model, verdict: &Verdict) -> String {
    let sensors = described(model, &verdict.sensors());
    let (all, is_one) = (first_few(&sensors, "and"), sensors.len() == 1);
    match verdict {
        Verdict::GrossError(_) if verdict.kind() == Kind::Imbalance => {
            format!(
                "The imbalance at {} is over.",
                first_few(&equation_names(model, verdict, |_| true), "and")
            )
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
        (!names.is_empty()).then(|| format!("{words} {}", first_few(&names, "or")))
    };
    let causes = [
        named("a leak or an unmetered flow at", |origin| origin == Origin::Balance),
        named("flow through the shut line", |origin| origin == Origin::Shut),
        named("an error in equation", |origin| {
            matches!(origin, Origin::Text | Origin::Component | Origin::Drift)
        }),
        named("an error in the rate of", |origin| origin == Origin::Rate),
        named("an error in the delay of", |origin| origin == Origin::Delay),
        // A matrix's row has a description for a name.
        named("an error in", |origin| origin == Origin::Matrix),
    ];
    causes.into_iter().flatten().collect::<Vec<_>>().join(", or ")
}

fn gross_error_sentence(model: &Model, report: &Report, alarm: &Alarm, error: &GrossError) -> String {
    let (since, sensors, others) =
        (format_time(alarm.since), alarm.verdict.sensors(), other_causes(model, &alarm.verdict));
    let all = first_few(&described(model, &sensors), "and");
    let shape = match error.shape {
        Shape::Step => "a step",
        Shape::Ramp => "a drift",
        Shape::Gain => "a gain error",
        Shape::Noise => "noise",
        Shape::Erratic => "erratic",
    };
    match (error.assumed().row, &sensors[..]) {
        (Row::Equation(number), _) => imbalance_sentence(model, alarm, error, number, shape),
        (Row::Sensor(_), &[sensor]) => {
            let or_else = match alarm.verdict {
                Verdict::SampleBias(_) => {
                    " If it proves sound, check the meters that it is compared with.".into()
                }
                _ if report.accepted_bias(sensor).is_some_and(|accepted| accepted * error.assumed().bias.size < 0.0) => {
                    " That is after its accepted bias was taken off. If it has been repaired, accept this alarm too.".into()
                }
                _ if others.is_empty() => others,
                _ => format!(" If it proves sound, look for {others}."),
            };
            let trouble = trouble(model, sensor, error, &since.to_string());
            format!("{all} {trouble}{}.{or_else}", consequence(model, sensor, report))
        }
        (Row::Sensor(number), _) => {
            let or_else = if others.is_empty() { others } else { format!(", or there is {others}") };
            let assumption = match alarm.verdict {
                Verdict::GrossError(_) if error.shape.has_a_size() && model.diagnosis.eliminate => format!(
                    " The values assume that {} reads {}.",
                    model.sensors[number].tag,
                    offset(model, SensorId(number), error)
                ),
                _ => String::new(),
            };
            format!(
                "One of {all} is wrong since {since} ({shape}){or_else}; the readings cannot tell which.{assumption}"
            )
        }
    }
}

/// What is wrong with the one sensor that an alarm lists.
fn trouble(model: &Model, sensor: SensorId, error: &GrossError, since: &str) -> String {
    let (sigma, off) = (error.assumed().bias.sigma, offset(model, sensor, error));
    match (error.shape, error.gain) {
        (Shape::Noise, _) => {
            format!(
                "is noisy since {since}, with a sigma of {}{}",
                figure(sigma, 2),
                unit(model.sensor_unit(sensor))
            )
        }
        (Shape::Erratic, _) => format!("is erratic since {since}, with an error of no steady size"),
        (Shape::Gain, Some(share)) => {
            let side = if share > 0.0 { "high" } else { "low" };
            format!("reads {}% too {side} since {since}, a gain error", figure(100.0 * share.abs(), 2))
        }
        (Shape::Ramp, _) => format!("is drifting since {since}, and now reads {off}"),
        (Shape::Step | Shape::Gain, _) => format!("reads {off} since a step at {since}"),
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
    if let Some(failure) = &equation.may_fail {
        let by = error.size().map_or(String::new(), |bias| format!(" by {}", figure(bias.size.abs(), 3)));
        let or_else = match &sensors[..] {
            [] => String::new(),
            sensors => format!(" If it proves sound, check {}.", first_few(&described(model, sensors), "or")),
        };
        return format!("Equation `{}` misses{by} since {since}: {failure}.{or_else}", equation.name);
    }
    match error.size() {
        Some(Bias { size, .. }) if equation.leaks && size > 0.0 => {
            let listed = alarm.verdict.equations().into_iter().map(|number| &model.equations[number]);
            let leaking: Vec<&str> =
                listed.filter(|equation| equation.leaks).map(|equation| equation.name.as_str()).collect();
            let or_else = match &sensors[..] {
                [] => String::new(),
                sensors => {
                    format!(" If there is none, check {}.", first_few(&described(model, sensors), "or"))
                }
            };
            format!(
                "{} is being lost at {} since {since}. Look for a leak.{or_else}",
                amount(size),
                first_few(&leaking, "or")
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

/// Such as "FT-201 (raw water inlet)".
fn with_description(name: &str, description: Option<&str>) -> String {
    description.map_or(name.into(), |description| format!("{name} ({description})"))
}

fn described(model: &Model, sensors: &[SensorId]) -> Vec<String> {
    let sensors = sensors.iter().map(|&sensor| &model.sensors[sensor]);
    sensors.map(|sensor| with_description(&sensor.tag, sensor.description.as_deref())).collect()
}

fn unit(unit: Option<&str>) -> String {
    unit.map_or(String::new(), |unit| format!(" {unit}"))
}

/// Such as "12.5 m3/h (5.1%) too high", for the `sensor` that an error assumes. The percentage is of the true flow.
fn offset(model: &Model, sensor: SensorId, error: &GrossError) -> String {
    let bias = error.assumed().bias.size;
    // A percentage means something for a flow, but not for a temperature or a level.
    let is_flow =
        model.sensors[sensor].direct().is_some_and(|variable| model.variables[variable].stream.is_some());
    let percent = error.level.map(|level| 100.0 * bias.abs() / (level - bias));
    let share = match percent {
        Some(percent) if is_flow && (0.0..1000.0).contains(&percent) => format!(" ({}%)", figure(percent, 2)),
        _ => String::new(),
    };
    let side = if bias > 0.0 { "high" } else { "low" };
    format!("{}{}{share} too {side}", figure(bias.abs(), 3), unit(model.sensor_unit(sensor)))
}

fn consequence(model: &Model, sensor: SensorId, report: &Report) -> String {
    match model.sensors[sensor].direct().map(VariableId) {
        _ if !model.diagnosis.eliminate => "; it is still in use, as `eliminate` is off".into(),
        _ if report.states[sensor] != super::SensorState::Excluded => String::new(),
        Some(variable) if !report.values[variable].is_nan() => {
            let variable = &model.variables[variable];
            format!(
                "; {} now comes from the rest of the plant",
                with_description(&variable.name, variable.description.as_deref())
            )
        }
        _ => "; it is left out".into(),
    }
}
