//! Which plant file ran when: `plants/<SHA-256>.toml`, and the list `plants/runs.csv`.

use super::files;
use crate::engine;
use crate::estimate::Layout;
use crate::ingest::{format_time, parse_time};
use crate::model::{Model, Nanos};
use anyhow::{Context, Result, anyhow};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone)]
pub struct Run {
    /// Its first tick.
    pub from: Nanos,
    pub sha256: String,
}

pub struct Runs {
    folder: PathBuf,
    pub all: Vec<Run>,
}

impl Runs {
    pub fn read(archive: &Path) -> Result<Self> {
        let mut runs = Self { folder: archive.join("plants"), all: Vec::new() };
        if runs.list().exists() {
            let run = |row: csv::Result<(String, String)>| {
                let (from, sha256) = row?;
                Ok(Run { from: parse_time(&from).map_err(|cause| anyhow!(cause))?, sha256 })
            };
            let bytes = files::read(&runs.list())?;
            let rows: Result<_> = csv::Reader::from_reader(&bytes[..]).deserialize().map(run).collect();
            runs.all = rows.with_context(|| runs.list().display().to_string())?;
        }
        Ok(runs)
    }

    fn list(&self) -> PathBuf {
        self.folder.join("runs.csv")
    }

    fn file(&self, sha256: &str) -> PathBuf {
        self.folder.join(format!("{sha256}.toml"))
    }

    pub fn is_latest(&self, model: &Model) -> bool {
        self.all.last().is_some_and(|run| run.sha256 == model.file.sha256)
    }

    pub fn add(&mut self, from: Nanos, model: &Model) -> Result<()> {
        let (sha256, header) =
            (model.file.sha256.clone(), if self.all.is_empty() { "from,sha256\n" } else { "" });
        files::make_folder(&self.folder)?;
        files::replace(&self.file(&sha256), &model.file.bytes)?;
        files::append(&self.list(), &format!("{header}{},{sha256}\n", format_time(from)))?;
        self.all.push(Run { from, sha256 });
        Ok(())
    }

    /// The run that a tick belongs to. The first has all the earlier ones.
    pub fn at(&self, tick: Nanos) -> Option<&Run> {
        self.all.iter().rfind(|run| run.from <= tick).or(self.all.first())
    }

    /// A run's plant, which may be the `present` one.
    pub fn layout(&self, run: Option<&Run>, present: &Arc<Layout>) -> Result<Arc<Layout>> {
        match run {
            Some(run) if run.sha256 != present.model.file.sha256 => engine::load(&self.file(&run.sha256)),
            _ => Ok(present.clone()),
        }
    }
}
