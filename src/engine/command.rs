//! What people can tell a plant: what to do about alarms and sensors, after ISA-18.2, and corrections of its readings.

use super::Plant;
use crate::diagnose::{Alarm, AlarmKey, Ending, Event};
use crate::ingest::{check_value, format_time, parse_time};
use crate::model::{Nanos, SECOND, nearest, parse_duration};
use crate::state::records::{Change, Correction};
use serde::{Deserialize, Serialize};

/// An alarm that is shelved for good would be a forgotten one.
const LONGEST_SHELF: i64 = 31 * 24 * 3600 * SECOND;

/// The keys of a command, the same in a message and in a file.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Command {
    /// Its place among all that have been obeyed, from 1, and the plant's latest tick at that moment.
    pub number: Option<u32>,
    pub given: Option<String>,
    pub action: Action,
    /// An alarm's id, or else a sensor's tag for the alarms that name it.
    pub alarm: Option<String>,
    pub sensor: Option<String>,
    #[serde(rename = "for")]
    pub duration: Option<String>,
    pub cause: Option<String>,
    pub from: Option<String>,
    pub to: Option<String>,
    pub time: Option<String>,
    pub scale: Option<f64>,
    pub offset: Option<f64>,
    pub value: Option<f64>,
    pub correction: Option<u32>,
    /// Who sent it, and why.
    pub by: Option<String>,
    pub reason: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    #[default]
    Acknowledge,
    Shelve,
    Unshelve,
    Accept,
    OutOfService,
    InService,
    Correct,
    Exclude,
    Enter,
    Confirm,
    Replaced,
    Withdraw,
}

impl Action {
    pub fn is_correction(self) -> bool {
        matches!(
            self,
            Self::Correct | Self::Exclude | Self::Enter | Self::Confirm | Self::Replaced | Self::Withdraw
        )
    }

    /// The keys that it takes, besides those that all commands do.
    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Correct => &["sensor", "from", "to", "scale", "offset"],
            Self::Exclude => &["sensor", "from", "to"],
            Self::Enter => &["sensor", "time", "value"],
            Self::Confirm => &["alarm", "cause", "from", "to"],
            Self::Replaced => &["sensor", "time"],
            Self::Withdraw => &["correction"],
            _ => &["alarm", "sensor", "for"],
        }
    }
}

impl Command {
    /// A time may be a number of seconds as well as text.
    #[cfg(feature = "cli")]
    pub fn from_json(mut json: serde_json::Value) -> Result<Self, String> {
        let Some(keys) = json.as_object_mut() else {
            return Err(
                "a command is an object, such as {\"action\": \"acknowledge\", \"sensor\": \"F1\"}".into()
            );
        };
        for (key, value) in keys.iter_mut() {
            if ["given", "from", "to", "time"].contains(&key.as_str()) && value.is_number() {
                *value = value.to_string().into();
            }
            // Each key is tried alone, so that the error can name it.
            let mut alone = serde_json::json!({ "action": "acknowledge" });
            alone[key] = value.clone();
            Self::deserialize(alone).map_err(|error| format!("`{key}`: {error}"))?;
        }
        Self::deserialize(json).map_err(|error| error.to_string())
    }

    /// The plant's latest tick when it was given.
    pub fn given_at(&self) -> Result<Option<Nanos>, String> {
        time_of("given", &self.given)
    }

    /// A key that would have no effect is more likely a mistake than not.
    fn check_keys(&self) -> Result<(), String> {
        let texts = [
            ("alarm", &self.alarm),
            ("sensor", &self.sensor),
            ("for", &self.duration),
            ("cause", &self.cause),
        ];
        let times = [("from", &self.from), ("to", &self.to), ("time", &self.time)];
        let numbers = [
            ("scale", self.scale),
            ("offset", self.offset),
            ("value", self.value),
            ("correction", self.correction.map(f64::from)),
        ];
        let given = texts.into_iter().chain(times).map(|(key, text)| (key, text.is_some()));
        let mut given = given.chain(numbers.map(|(key, number)| (key, number.is_some())));
        let keys = self.action.keys();
        match given.find(|(key, is_given)| *is_given && !keys.contains(key)) {
            Some((key, _)) => Err(format!("this action takes no `{key}`; it takes `{}`", keys.join("`, `"))),
            None => Ok(()),
        }
    }

    /// From when and before when it holds.
    fn span(&self) -> Result<(Nanos, Option<Nanos>), String> {
        let from = time_of("from", &self.from)?.ok_or("say `from` when, as in 2026-01-03T00:00:00Z")?;
        match time_of("to", &self.to)? {
            Some(to) if to <= from => {
                Err(format!("`to`, {}, is not after `from`, {}", format_time(to), format_time(from)))
            }
            to => Ok((from, to)),
        }
    }
}

fn time_of(key: &str, text: &Option<String>) -> Result<Option<Nanos>, String> {
    text.as_deref()
        .map(|text| parse_time(text.trim()).map_err(|cause| format!("`{key}`: {cause}")))
        .transpose()
}

fn number_of(key: &str, number: Option<f64>) -> Result<Option<f64>, String> {
    match number {
        Some(number) if number.is_nan() => Err(format!("`{key}` is not a number")),
        number => number.map(check_value).transpose().map_err(|cause| format!("`{key}`: {cause}")),
    }
}

fn stated(text: &Option<String>, complaint: &str) -> Result<String, String> {
    text.clone().filter(|text| !text.trim().is_empty()).ok_or_else(|| complaint.into())
}

impl Plant {
    /// Does a command that is no correction, and leaves the alarms that it changed in the report. One that is refused
    /// changes nothing.
    pub fn command(&mut self, command: &Command) -> Result<(), String> {
        self.report.alarms.clear();
        command.check_keys()?;
        self.obey(command)?;
        self.note_number(command.number.unwrap_or(0));
        self.alarms.attribute(command.by.as_deref());
        self.tell_alarms();
        Ok(())
    }

    /// Has commands from the past obeyed after the ticks at which they were given.
    pub fn plan(&mut self, commands: impl IntoIterator<Item = Command>) {
        let timed = commands.into_iter().map(|command| (command.given_at().ok().flatten(), command));
        self.planned.extend(timed);
        self.planned.make_contiguous().sort_by_key(|(given, _)| *given);
    }

    pub fn unplan_after(&mut self, number: u32) {
        self.planned.retain(|(_, command)| command.number <= Some(number));
    }

    /// Obeys the planned commands that were given before a time. One whose alarm no longer stands does nothing.
    pub fn obey_planned(&mut self, before: Nanos) {
        while self.planned.front().is_some_and(|(given, _)| *given < Some(before)) {
            if let Some((_, command)) = self.planned.pop_front()
                && self.command(&command).is_ok()
            {
                self.commanded.append(&mut self.report.alarms);
            }
        }
    }

    /// Adds to a command what the plant's present implies, so that it means the same whenever it is read again.
    pub fn complete(&self, command: &mut Command) {
        let text = |time: Nanos| format_time(time).to_string();
        if command.action == Action::Replaced && command.time.is_none() {
            let next_tick = self.last_time.map(|last| last + self.model().timing.period);
            command.time = next_tick.map(text);
        }
        if command.action == Action::Confirm && command.from.is_none() {
            command.from = self.named_alarm(command).map(|alarm| text(alarm.since));
        }
    }

    pub fn named_alarm(&self, command: &Command) -> Option<&Alarm> {
        self.alarms.standing().find(|alarm| Some(&alarm.id) == command.alarm.as_ref())
    }

    /// The correction that a command asks for, if it is sound. Nothing is changed yet.
    pub fn correction_of(&self, command: &Command) -> Result<Correction, String> {
        command.check_keys()?;
        let correction = Correction {
            number: command.number.unwrap_or(self.corrections.last_number.saturating_add(1)),
            change: self.change_of(command)?,
            by: stated(&command.by, "say who makes this correction, in `by`")?,
            reason: stated(&command.reason, "give the `reason` for this correction")?,
        };
        // Of the values that have been entered for one reading, only the last stands.
        let is_about_the_same = |other: &&Correction| match (&other.change, &correction.change) {
            (Change::Enter { sensor, time, .. }, Change::Enter { sensor: tag, time: at, .. }) => {
                (sensor, time) == (tag, at)
            }
            (earlier, change) => earlier == change,
        };
        match self.corrections.standing().filter(is_about_the_same).last() {
            Some(other) if other.change == correction.change && other.number != correction.number => {
                Err(format!("correction {} says the same, and stands", other.number))
            }
            _ => Ok(correction),
        }
    }

    fn change_of(&self, command: &Command) -> Result<Change, String> {
        let sensor = || {
            let tag = stated(&command.sensor, "say which `sensor`")?;
            self.model().sensor_by_tag(&tag).map(|sensor| self.model().sensors[sensor].tag.clone())
        };
        let time = |complaint: &str| time_of("time", &command.time)?.ok_or_else(|| complaint.to_string());
        Ok(match command.action {
            Action::Correct => {
                let (sensor, (from, to)) = (sensor()?, command.span()?);
                let (scale, offset) =
                    match (number_of("scale", command.scale)?, number_of("offset", command.offset)?) {
                        (None, None) => return Err("give a `scale` or an `offset`".into()),
                        (Some(0.0), _) => {
                            return Err("`scale` is zero; to drop the readings, use `exclude`".into());
                        }
                        (scale, offset) => (scale.unwrap_or(1.0), offset.unwrap_or(0.0)),
                    };
                Change::Correct { sensor, from, to, scale, offset }
            }
            Action::Exclude => {
                let (sensor, (from, to)) = (sensor()?, command.span()?);
                Change::Exclude { sensor, from, to }
            }
            Action::Enter => Change::Enter {
                sensor: sensor()?,
                time: time("give the `time` of the reading")?,
                value: number_of("value", command.value)?.ok_or("give the `value`")?,
            },
            Action::Confirm => self.confirmation(command)?,
            Action::Replaced => Change::Replaced {
                sensor: sensor()?,
                time: time("give the `time` at which it was replaced")?,
            },
            Action::Withdraw => {
                let number = command.correction.ok_or("give the number of the `correction`")?;
                match self.corrections.numbered(number).map(|earlier| &earlier.change) {
                    None => return Err(format!("there is no `correction` with the number {number}")),
                    Some(Change::Withdraw { .. }) => {
                        return Err(format!(
                            "`correction` {number} is a withdrawal; give the first correction again"
                        ));
                    }
                    Some(_) => Change::Withdraw { correction: number },
                }
            }
            _ => return Err("this action is no correction".into()),
        })
    }

    /// The onset is in the alarm's id, unless the command has it.
    fn confirmation(&self, command: &Command) -> Result<Change, String> {
        let (model, alarm) = (self.model(), stated(&command.alarm, "say which `alarm`, by its id")?);
        let cause =
            stated(&command.cause, "say which `cause` it was: a sensor's tag, a node or an equation")?;
        let rows: Vec<_> =
            self.named_alarm(command).map_or_else(|| model.rows().collect(), |alarm| alarm.verdict.rows());
        let names = || rows.iter().map(|&row| super::message::name_of(model, row));
        let present = [&model.renames.sensors, &model.renames.nodes].map(|names| names.present(&cause));
        let Some(place) = names().position(|name| name == cause || present.contains(&name)) else {
            let hint =
                nearest(&cause, names()).map_or(String::new(), |near| format!("; did you mean `{near}`?"));
            return Err(format!("`{cause}` is no `cause` that the alarm lists{hint}"));
        };
        let onset = || alarm.rsplit('/').take(2).find(|piece| piece.ends_with('Z')).map(String::from);
        let (from, to) = Command { from: command.from.clone().or_else(onset), ..command.clone() }
            .span()
            .map_err(|cause| format!("the `alarm` {alarm}: {cause}"))?;
        Ok(Change::Confirm { alarm, cause: model.place(rows[place]), from, to })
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
            _ => return Err("this action is a correction".into()),
        }
        Ok(())
    }
}
