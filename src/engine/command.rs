//! What operators can do about alarms and sensors, after ISA-18.2.

use super::Plant;
use crate::diagnose::{Alarm, AlarmKey, Ending, Event};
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
    /// Who sent it.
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
    /// Does a command, and leaves the alarms that it changed in the report. One that is refused changes nothing.
    pub fn command(&mut self, command: &Command) -> Result<(), String> {
        self.report.alarms.clear();
        self.obey(command)?;
        self.alarms.attribute(command.by.as_deref());
        self.tell_alarms();
        Ok(())
    }

    fn obey(&mut self, command: &Command) -> Result<(), String> {
        let sensor = command.sensor.as_ref().map(|tag| self.model().sensor_by_tag(tag)).transpose()?;
        let is_chosen = |alarm: &&Alarm| match (&command.alarm, sensor) {
            (Some(id), _) => alarm.id == *id,
            (None, sensor) => sensor.is_some_and(|sensor| alarm.verdict.sensors().contains(&sensor)),
        };
        let keys: Vec<AlarmKey> = self.alarms.standing().filter(is_chosen).map(|alarm| alarm.key).collect();
        let chosen = || match &keys[..] {
            [] => Err("no standing alarm has that \"alarm\" id, or names that \"sensor\""),
            keys => Ok(keys),
        };
        let named_sensor = sensor.ok_or("say which \"sensor\"");
        match command.action {
            Action::Acknowledge => self.alarms.handle(chosen()?, |alarm| alarm.is_acknowledged = true),
            Action::Unshelve => self.alarms.handle(chosen()?, |alarm| alarm.shelved_until = None),
            Action::Shelve => {
                let duration = parse_duration(
                    command.duration.as_deref().ok_or("say how long, as in \"for\": \"8h\"")?,
                )?;
                if duration > LONGEST_SHELF {
                    return Err("an alarm can be shelved for at most 31d".into());
                }
                let until = self.last_time.map(|time| time.saturating_add(duration));
                self.alarms.handle(chosen()?, |alarm| alarm.shelved_until = until);
            }
            Action::Accept => {
                // Of a sensor's alarms, those that cannot be accepted stay.
                let outcomes: Vec<_> = chosen()?.iter().map(|&key| self.accept(key)).collect();
                outcomes.into_iter().reduce(Result::or).unwrap_or(Ok(()))?;
            }
            Action::OutOfService => {
                let mut ended = self.screen.health.take_out_of_service(&self.layout.model, named_sensor?);
                let reason = Ending::OutOfService;
                ended.extend(self.alarms.accusing(named_sensor?).map(|key| Event::Ended { key, reason }));
                self.alarms.apply(ended);
            }
            Action::InService => self.screen.health.sensors[named_sensor?].is_out_of_service = false,
        }
        Ok(())
    }
}
