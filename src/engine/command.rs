//! What operators can do about alarms and sensors, after ISA-18.2.

use super::Plant;
use crate::diagnose::{Alarm, Record};
use crate::model::{SECOND, parse_duration};
use serde::{Deserialize, Serialize};

/// An alarm that is shelved for good would be a forgotten one.
const LONGEST_SHELF: i64 = 31 * 24 * 3600 * SECOND;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Command {
    action: Action,
    /// An alarm's id, or else a sensor's tag for the alarms that name it.
    alarm: Option<String>,
    sensor: Option<String>,
    #[serde(rename = "for")]
    duration: Option<String>,
    /// Who sent it, for the log.
    by: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Acknowledge,
    Shelve,
    Unshelve,
    Accept,
    OutOfService,
    InService,
}

impl Plant {
    /// Does a command, and leaves the alarms that it changed in the report.
    pub fn command(&mut self, command: &Command) -> Result<(), String> {
        let model = self.model().clone();
        let find = |tag: &String| model.sensor_by_tag(tag);
        let (sensor, memory) = (command.sensor.as_ref().map(find).transpose()?, &mut self.memory);
        let is_chosen = |alarm: &Alarm| match (&command.alarm, sensor) {
            (Some(id), _) => alarm.id == *id,
            (None, sensor) => sensor.is_some_and(|sensor| alarm.verdict.sensors.contains(&sensor)),
        };
        let found = match command.action {
            Action::Acknowledge => memory.alarms.handle(is_chosen, |alarm| alarm.is_acknowledged = true),
            Action::Unshelve => memory.alarms.handle(is_chosen, |alarm| alarm.shelved_until = None),
            Action::Accept => {
                let chosen: Vec<Alarm> =
                    memory.alarms.standing().filter(|alarm| is_chosen(alarm)).cloned().collect();
                let outcome = chosen.iter().try_for_each(|alarm| self.accept(alarm));
                if outcome.is_err() {
                    self.tell_alarms();
                    return outcome;
                }
                chosen.len()
            }
            Action::Shelve => {
                let duration = parse_duration(
                    command.duration.as_deref().ok_or("say how long, as in \"for\": \"8h\"")?,
                )?;
                let duration = (duration <= LONGEST_SHELF)
                    .then_some(duration)
                    .ok_or("an alarm can be shelved for at most 31d")?;
                let until = memory.last_time.map(|time| time.saturating_add(duration));
                memory.alarms.handle(is_chosen, |alarm| alarm.shelved_until = until)
            }
            Action::OutOfService | Action::InService => {
                let sensor = sensor.ok_or("say which \"sensor\"")?;
                memory.health.records.resize(model.sensors.len(), Record::default());
                let record = &mut memory.health.records[sensor];
                record.is_out_of_service = command.action == Action::OutOfService;
                if record.is_out_of_service {
                    let ended: Vec<u64> = memory
                        .alarms
                        .accusing(sensor)
                        .chain(record.fault.take().map(|fault| fault.alarm))
                        .collect();
                    for alarm in ended {
                        memory.alarms.clear(alarm);
                    }
                }
                1
            }
        };
        self.tell_alarms();
        if found > 0 {
            Ok(())
        } else {
            Err("no standing alarm has that \"alarm\" id, or names that \"sensor\"".into())
        }
    }
}
