//! A file of commands and corrections, as the daemon writes it and people do.

use super::files;
use crate::engine::{self, Command, Plant};
use crate::model::Source;
use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents<T> {
    #[serde(default = "Vec::new")]
    corrections: Vec<T>,
}

pub struct CommandFile {
    path: PathBuf,
    /// Each has its number, and the line on which it starts.
    entries: Vec<(Command, usize)>,
}

impl CommandFile {
    pub fn read(path: &Path) -> Result<Self> {
        let text = engine::read_text(path)?;
        let entries = parse(&text).map_err(|(line, cause)| anyhow!("{}:{line}: {cause}", path.display()))?;
        Ok(Self { path: path.into(), entries })
    }

    /// That of a plant's archive, which may have none yet.
    pub fn of_archive(folder: &Path) -> Result<Self> {
        let path = folder.join("corrections.toml");
        if path.exists() { Self::read(&path) } else { Ok(Self { path, entries: Vec::new() }) }
    }

    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        self.entries.iter().map(|(command, _)| command)
    }

    /// The commands that are no corrections, after the one of this number.
    pub fn operations_after(&self, number: u32) -> impl Iterator<Item = Command> {
        self.commands()
            .filter(move |command| !command.action.is_correction() && command.number > Some(number))
            .cloned()
    }

    /// Gives a plant the corrections, and has it obey the other commands at their times.
    pub fn apply_to(&self, plant: &mut Plant) -> Result<()> {
        for (command, line) in &self.entries {
            let place = |cause: String| anyhow!("{}:{line}: {cause}", self.path.display());
            if command.action.is_correction() {
                plant.add_correction(plant.correction_of(command).map_err(place)?);
            } else if let Some(tag) = &command.sensor {
                plant.model().sensor_by_tag(tag).map_err(place)?;
            }
        }
        plant.plan(self.operations_after(0));
        Ok(())
    }

    /// The number for a command that follows the one `after`. The file has it already if the journal is run again.
    pub fn number_for(&self, command: &Command, after: u32) -> u32 {
        let is_same = |known: &&Command| {
            known.number > Some(after) && **known == Command { number: known.number, ..command.clone() }
        };
        let last = self.commands().filter_map(|known| known.number).fold(after, u32::max);
        self.commands().find(is_same).and_then(|known| known.number).unwrap_or(last.saturating_add(1))
    }

    pub fn append(&mut self, command: &Command) -> Result<()> {
        if self.commands().all(|known| known.number != command.number) {
            let text = toml::to_string(&Contents { corrections: vec![command] })
                .context("it cannot be written as TOML")?;
            files::append(&self.path, &(text + "\n"))?;
            self.entries.push((command.clone(), 0));
        }
        Ok(())
    }
}

/// An entry with no `number` has the one after the entry before. A mistake comes with its line.
pub fn parse(text: &str) -> Result<Vec<(Command, usize)>, (usize, String)> {
    let source = Source::new("", text);
    let contents: Contents<toml::Spanned<toml::Table>> = toml::from_str(text).map_err(|error| {
        (source.line_of(error.span().map_or(0, |span| span.start)), error.message().to_owned())
    })?;
    let (mut entries, mut last) = (Vec::new(), 0u32);
    for entry in contents.corrections {
        let line = source.line_of(entry.span().start);
        let keys = entry.into_inner().into_iter().map(|(key, value)| match value {
            toml::Value::Datetime(time) => (key, time.to_string().into()),
            toml::Value::Float(number) if !number.is_finite() => (key, number.to_string().into()),
            value => (key, serde_json::json!(value)),
        });
        let mut command = Command::from_json(keys.collect()).map_err(|cause| (line, cause))?;
        if !command.action.is_correction() {
            command.given = command.given.or(command.time.take());
        }
        command.given_at().map_err(|cause| (line, cause))?;
        let number = *command.number.get_or_insert(last.saturating_add(1));
        if number <= last {
            return Err((line, format!("its `number` must be above {last}, that of the one before")));
        }
        last = number;
        entries.push((command, line));
    }
    Ok(entries)
}
