//! The plant's state once a day, so that the past can be worked out again from the day before a correction.

use super::files;
use crate::model::Nanos;
use crate::state::PlantState;
use anyhow::{Context, Result, anyhow};
use std::path::{Path, PathBuf};

/// What stands for the last tick of a plant that has had none.
pub const BEFORE_ALL: Nanos = Nanos::MIN;

pub struct States {
    folder: PathBuf,
    /// The last tick of each, ascending.
    pub times: Vec<Nanos>,
}

impl States {
    pub fn read(archive: &Path) -> Result<Self> {
        let folder = archive.join("states");
        let files = if folder.exists() { files::numbered(&folder, "state")? } else { Vec::new() };
        Ok(Self { times: files.into_iter().map(|(time, _)| time).collect(), folder })
    }

    fn file(&self, time: Nanos) -> PathBuf {
        self.folder.join(format!("{time}.state"))
    }

    pub fn save(&mut self, state: &PlantState) -> Result<()> {
        let time = state.records.last_tick.unwrap_or(BEFORE_ALL);
        files::make_folder(&self.folder)?;
        files::replace(&self.file(time), &state.to_bytes())?;
        if let Err(place) = self.times.binary_search(&time) {
            self.times.insert(place, time);
        }
        Ok(())
    }

    /// The latest from before a time, or else the earliest.
    pub fn before(&self, time: Nanos) -> Result<PlantState> {
        let Some(&found) = self.times.iter().rfind(|&&saved| saved < time).or(self.times.first()) else {
            return Ok(PlantState::default());
        };
        let path = self.file(found);
        PlantState::from_bytes(&files::read(&path)?)
            .map_err(|cause| anyhow!(cause))
            .with_context(|| path.display().to_string())
    }

    /// Keeps the latest from before a time and all later ones, and returns the time of that.
    pub fn remove_before(&mut self, time: Nanos) -> Result<Nanos> {
        while self.times.get(1).is_some_and(|&next| next < time) {
            files::remove(&self.file(self.times[0]))?;
            self.times.remove(0);
        }
        Ok(self.times.first().copied().unwrap_or(BEFORE_ALL))
    }
}
