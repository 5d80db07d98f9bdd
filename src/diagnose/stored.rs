//! Alarms as records, which go by names, and back into a plant whose file may have been edited since.

use super::alarms::{Alarm, AlarmState, Alarms};
use super::elimination::Bias;
use super::verdict::{AlarmKey, Cause, Ending, GrossError, Kind, Shape, Symptom, Verdict};
use crate::model::{Model, Row, SensorId};
use crate::state::{Records, records};
use foldhash::HashMap;

impl Alarms {
    pub fn records(&self, model: &Model) -> Vec<records::Alarm> {
        self.all.iter().map(|alarm| record_of(model, alarm)).collect()
    }

    /// Gives a sentence to each alarm that has lost its own, and has no change to publish.
    pub fn word_again(&mut self, word: impl Fn(&Alarm) -> String) {
        for alarm in self.all.iter_mut().filter(|alarm| alarm.message.is_empty() && !alarm.is_changed) {
            alarm.message = word(alarm);
        }
    }

    /// An alarm is over if its causes have all been edited out of the plant file. So is one whose assumed cause has
    /// been, as its size and its sentence are that cause's. Any misfit that is left raises a new one.
    pub fn from_records(model: &Model, records: &Records) -> Self {
        let rows: HashMap<_, _> = if records.alarms.is_empty() {
            HashMap::default()
        } else {
            model.rows().map(|row| (model.place(row), row)).collect()
        };
        let alarm = |record: &records::Alarm| {
            let known = |cause: &records::Cause| {
                let (size, sigma) = cause.bias.unwrap_or_default();
                Some(Cause { row: *rows.get(&cause.place)?, bias: Bias { size, sigma }, fit: None })
            };
            let assumed = record.causes.first().filter(|cause| cause.bias.is_some());
            let causes = if assumed.is_some_and(|cause| known(cause).is_none()) {
                Vec::new()
            } else {
                record.causes.iter().filter_map(known).collect()
            };
            let verdict = verdict_of(model, records, record, causes);
            let is_removed = matches!(verdict, Verdict::Removed(_));
            let state = AlarmState::ALL.into_iter().find(|state| state.name() == record.state && !is_removed);
            Alarm {
                state: state.unwrap_or(AlarmState::Cleared),
                time: record.time,
                id: record.id.clone(),
                is_acknowledged: record.is_acknowledged,
                shelved_until: record.shelved_until,
                ending: Ending::ALL
                    .into_iter()
                    .find(|ending| Some(ending.name()) == record.reason.as_deref())
                    .or(is_removed.then_some(Ending::Removed))
                    .or((state == Some(AlarmState::Cleared)).then_some(Ending::Repaired)),
                by: record.by.clone().filter(|_| !is_removed),
                message: if is_removed || record.is_untold { String::new() } else { record.message.clone() },
                story: record.story,
                is_changed: record.is_untold || state.is_none(),
                ..Alarm::new(AlarmKey(record.number), record.since, verdict)
            }
        };
        Self { all: records.alarms.iter().map(alarm).collect(), last_cleared: records.last_cleared }
    }
}

fn record_of(model: &Model, alarm: &Alarm) -> records::Alarm {
    let (verdict, error) = (&alarm.verdict, alarm.verdict.gross_error());
    let pair = |bias: Bias| (bias.size, bias.sigma);
    let rows =
        verdict.rows().into_iter().chain(verdict.examples().iter().map(|sensor| Row::Sensor(sensor.0)));
    let cause = |(place, row): (usize, Row)| records::Cause {
        place: model.place(row),
        bias: error.map(|error| pair(error.causes[place].bias)),
    };
    records::Alarm {
        id: alarm.id.clone(),
        number: alarm.key.0,
        kind: verdict.kind().name().into(),
        state: alarm.state.name().into(),
        shape: verdict.shape().map(|shape| shape.name().into()),
        time: alarm.time,
        since: alarm.since,
        causes: rows.enumerate().map(cause).collect(),
        size: error.and_then(GrossError::size).map(pair),
        normalized: error.and_then(|error| error.normalized),
        measure: match *verdict {
            Verdict::GrossError(ref error) | Verdict::SampleBias(ref error) => error.gain.or(error.noise()),
            Verdict::Stuck { reading, .. } | Verdict::OutOfRange { reading, .. } => Some(reading),
            Verdict::WrongModel { times, .. } => Some(times),
            Verdict::Silent { .. } | Verdict::Excursion { .. } | Verdict::Removed(_) => None,
        },
        accumulated: error.and_then(|error| error.accumulated),
        message: alarm.message.clone(),
        is_acknowledged: alarm.is_acknowledged,
        shelved_until: alarm.shelved_until,
        is_untold: alarm.is_changed,
        level: error.and_then(|error| error.level),
        reason: alarm.ending.map(|ending| ending.name().into()),
        by: alarm.by.clone(),
        story: alarm.story,
    }
}

/// The `causes` are those of the record that are still in the plant.
fn verdict_of(model: &Model, records: &Records, record: &records::Alarm, mut causes: Vec<Cause>) -> Verdict {
    let kind = Kind::ALL.into_iter().find(|kind| kind.name() == record.kind).unwrap_or(Kind::Bias);
    let shape = Shape::ALL.into_iter().find(|shape| Some(shape.name()) == record.shape.as_deref());
    let sensors: Vec<SensorId> = causes.iter().filter_map(|cause| cause.row.sensor()).collect();
    // A record that lacks the reading has the sensor's last one.
    let reading = |sensor: SensorId| {
        let last = records.sensors.get(&model.sensors[sensor].tag).map(|sensor| sensor.activity.last);
        record.measure.or(last).unwrap_or(f64::NAN)
    };
    match (kind, &sensors[..]) {
        _ if causes.is_empty() => Verdict::Removed(kind),
        (Kind::Stuck, &[sensor, ..]) => Verdict::Stuck { sensor, reading: reading(sensor) },
        (Kind::Range, &[sensor, ..]) => Verdict::OutOfRange { sensor, reading: reading(sensor) },
        (Kind::Stuck | Kind::Range, []) => Verdict::Removed(kind),
        (Kind::Silent, _) => Verdict::Silent { sensors },
        (Kind::Model, _) if shape.is_none() => Verdict::Excursion { examples: sensors },
        (Kind::Model, _) => {
            let symptom = if shape == Some(Shape::Noise) { Symptom::Scatter } else { Symptom::Offsets };
            Verdict::WrongModel { examples: sensors, symptom, times: record.measure.unwrap_or(f64::NAN) }
        }
        (Kind::Bias | Kind::Imbalance | Kind::Noisy, _) => {
            // A record may have its sensors first whatever was assumed.
            if kind == Kind::Imbalance && causes[0].row.sensor().is_some() {
                causes.sort_by_key(|cause| {
                    cause.row.equation().is_none_or(|number| !model.equations[number].leaks)
                });
            }
            let shape = shape.unwrap_or(Shape::Step);
            if let Some((size, sigma)) = record.size {
                let sign = if causes[0].row.sensor().is_some() { 1.0 } else { -1.0 };
                causes[0].bias = Bias { size: sign * size, sigma };
            }
            let error = GrossError {
                causes,
                shape,
                is_sized: record.size.is_some() || record.measure.is_some() || shape == Shape::Erratic,
                normalized: record.normalized,
                gain: record.measure.filter(|_| shape == Shape::Gain),
                level: record.level,
                accumulated: record.accumulated,
                next_meter: None,
            };
            let has_sampler = sensors.iter().any(|&sensor| model.sensors[sensor].sampling.is_some());
            if has_sampler { Verdict::SampleBias(error) } else { Verdict::GrossError(error) }
        }
    }
}
