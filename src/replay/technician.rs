//! The report's table for the instrument technician: each meter's bias, and whether it needs calibration.
//!
//! The verdict follows the alarms as they ended, so a meter that was only a candidate for a while is not sent for.

use crate::diagnose::{Alarm, Ending, Kind, RecordBias};
use crate::engine::{Plant, Report, SensorState, listed};
use crate::ingest::format_time;
use crate::model::{By, Id, Model, Nanos, Row, SensorId};
use serde::Serialize;
use std::collections::BTreeSet;

/// A meter is at rest below this share of the reading at which it was faulty.
const AT_REST: f64 = 0.2;
/// A fault that rest has hidden counts as mended after this many ticks at work, which would have raised it again.
const TICKS_TO_PROVE: u32 = 100;

/// The alarms that have been cleared.
pub struct PastAlarms {
    of_sensors: By<SensorId, Option<Episodes>>,
    /// The causes that each one listed in the end.
    causes: BTreeSet<Vec<Row>>,
    /// Those that ended while their meter was at rest, each with the ticks that it has worked since.
    unproven: Vec<(Alarm, u32)>,
}

/// Those that named one sensor.
#[derive(Clone, Copy)]
struct Episodes {
    count: usize,
    last_end: Nanos,
    was_named_alone: bool,
}

#[derive(Serialize)]
pub struct Meter {
    pub sensor: SensorId,
    bias: Option<f64>,
    sigma: Option<f64>,
    needs_a_visit: bool,
    verdict: String,
    #[serde(skip)]
    urgency: Urgency,
}

/// The most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Faulty,
    Suspect,
    Recovered,
    Sound,
    Unknown,
}

impl PastAlarms {
    pub fn new(model: &Model) -> Self {
        Self {
            of_sensors: vec![None; model.sensors.len()].into(),
            causes: BTreeSet::new(),
            unproven: Vec::new(),
        }
    }

    pub fn note_tick(&mut self, report: &Report) {
        self.unproven.retain_mut(|(alarm, ticks)| {
            *ticks += u32::from(!is_at_rest(alarm, report));
            *ticks < TICKS_TO_PROVE
        });
        for alarm in &report.alarms {
            self.note(alarm);
            // A newer alarm on the same meters has the last word.
            self.unproven.retain(|(earlier, _)| earlier.verdict.sensors() != alarm.verdict.sensors());
            let has_faded =
                !alarm.state.stands() && !matches!(alarm.ending, Some(Ending::Accepted | Ending::Removed));
            if has_faded && alarm.verdict.kind() != Kind::Silent && is_at_rest(alarm, report) {
                self.unproven.push((alarm.clone(), 0));
            }
        }
    }

    /// Takes in a change of an alarm.
    fn note(&mut self, alarm: &Alarm) {
        let verdict = &alarm.verdict;
        if alarm.state.stands() || verdict.kind() == Kind::Silent {
            return;
        }
        if verdict.gross_error().is_some() {
            self.causes.insert(verdict.rows());
        }
        if verdict.kind() == Kind::Imbalance {
            return;
        }
        for sensor in verdict.sensors() {
            let none = Episodes { count: 0, last_end: alarm.time, was_named_alone: false };
            let episodes = self.of_sensors[sensor].get_or_insert(none);
            episodes.count += 1;
            episodes.last_end = alarm.time;
            episodes.was_named_alone |= verdict.sensors().len() == 1;
        }
    }

    /// At the end of the record, the worst first.
    pub fn meters(&self, plant: &Plant) -> Vec<Meter> {
        let model = plant.model();
        let mut suspects: Vec<Vec<Row>> = self.causes.iter().cloned().collect();
        let mut standing: By<SensorId, Option<&Alarm>> = vec![None; model.sensors.len()].into();
        for alarm in plant.active_alarms() {
            if alarm.verdict.gross_error().is_some() {
                suspects.push(alarm.verdict.rows());
            }
            for sensor in alarm.verdict.sensors() {
                standing[sensor].get_or_insert(alarm);
            }
        }
        let biases = plant.record_biases(&suspects);
        let meter = |sensor: SensorId| {
            let found = biases[sensor];
            let unproven = self.unproven.iter().rfind(|(alarm, _)| alarm.verdict.sensors().contains(&sensor));
            let (urgency, verdict) = match (standing[sensor], unproven) {
                (Some(alarm), _) => verdict_in_alarm(model, alarm),
                (None, Some((alarm, _))) => {
                    let (urgency, verdict) = verdict_in_alarm(model, alarm);
                    let ended = format_time(alarm.time);
                    (
                        urgency,
                        format!("{verdict}. Its alarm ended at {ended} only because it was not at work"),
                    )
                }
                (None, None) => verdict_with_no_alarm(model, sensor, found, self.of_sensors[sensor]),
            };
            Meter {
                sensor,
                bias: found.map(|found| found.bias.size),
                sigma: found.map(|found| found.bias.sigma),
                needs_a_visit: urgency <= Urgency::Suspect,
                verdict,
                urgency,
            }
        };
        let mut meters: Vec<Meter> = SensorId::below(model.shown_sensors()).map(meter).collect();
        meters.sort_by(|a, b| a.urgency.cmp(&b.urgency).then(b.severity().total_cmp(&a.severity())));
        meters
    }
}

impl Meter {
    /// Its bias in sigmas, or zero if that is not known.
    fn severity(&self) -> f64 {
        self.bias.zip(self.sigma).map_or(0.0, |(bias, sigma)| (bias / sigma).abs().max(0.0))
    }
}

/// Whether the first meter that an alarm names could not show its fault in this tick.
fn is_at_rest(alarm: &Alarm, report: &Report) -> bool {
    let Some(&sensor) = alarm.verdict.sensors().first() else { return false };
    // Where the bias was most of the reading, a small reading is what a repair would give.
    let level = alarm.verdict.gross_error().and_then(|error| {
        let cause = error.assumed();
        error.level.filter(|level| cause.row.sensor() == Some(sensor) && *level > 2.0 * cause.bias.size.abs())
    });
    matches!(report.states[sensor], SensorState::OutOfService | SensorState::Missing)
        || level.is_some_and(|level| report.readings[sensor].abs() < AT_REST * level)
}

fn verdict_in_alarm(model: &Model, alarm: &Alarm) -> (Urgency, String) {
    let (verdict, since) = (&alarm.verdict, format_time(alarm.since));
    let trouble = if verdict.kind() == Kind::Noisy { "noisy" } else { "off" };
    match verdict.kind() {
        Kind::Stuck => (Urgency::Faulty, format!("It needs repair: stuck since {since}")),
        Kind::Range => (Urgency::Faulty, format!("It needs repair: out of its range since {since}")),
        Kind::Silent => (Urgency::Faulty, format!("Its link needs repair: silent since {since}")),
        Kind::Imbalance => {
            (Urgency::Suspect, format!("Only if no leak is found: an imbalance since {since}"))
        }
        _ if verdict.sensors().len() > 1 => {
            let tags: Vec<&str> =
                verdict.sensors().iter().map(|&sensor| model.sensors[sensor].tag.as_str()).collect();
            (Urgency::Suspect, format!("Perhaps: one of {} is {trouble} since {since}", listed(&tags)))
        }
        _ if !verdict.equations().is_empty() => {
            let titles: Vec<String> =
                verdict.equations().iter().map(|&number| model.equations[number].title()).collect();
            (
                Urgency::Faulty,
                format!("Yes: {trouble} since {since}, unless the fault is in {}", listed(&titles)),
            )
        }
        _ => (Urgency::Faulty, format!("Yes: {trouble} since {since}")),
    }
}

fn verdict_with_no_alarm(
    model: &Model,
    sensor: SensorId,
    found: Option<RecordBias>,
    episodes: Option<Episodes>,
) -> (Urgency, String) {
    if let Some(Episodes { count, last_end, was_named_alone }) = episodes {
        let role = if was_named_alone { "named in" } else { "one of several in" };
        let alarms = crate::text::counted(count, "alarm");
        return (
            Urgency::Recovered,
            format!("Not now: it was {role} {alarms}, until {}", format_time(last_end)),
        );
    }
    match found {
        Some(found) if found.bias.size.abs() > found.smallest_seen => {
            (Urgency::Recovered, "Unclear: its mean is off, but no alarm has named it".into())
        }
        Some(_) => (Urgency::Sound, "No".into()),
        None if model.sensors[sensor].sampling.is_some() => {
            (Urgency::Sound, "No alarm; samples are checked apart".into())
        }
        None => (Urgency::Unknown, "Unknown: the other meters could not show a steady bias".into()),
    }
}
