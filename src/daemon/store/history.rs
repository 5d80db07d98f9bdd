//! The file `history`: what the page remembers, with a chapter of one plant in each frame.
//!
//! Each checkpoint appends what is new, which spares the disk. The file is written afresh after a start, and whenever
//! it has grown to twice that size.

use super::{Store, frames, keep};
use crate::daemon::metrics::Metrics;
use crate::daemon::view::View;
use crate::state::history::Chapter;
use anyhow::{Context, Result, bail};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use tracing::warn;

const NAME: &str = "history";
/// A small file may grow by this much too, before it is written afresh.
const LEAST_GROWTH: usize = 1 << 20;

pub struct OpenFile {
    file: File,
    /// The bytes that may yet be appended.
    room: usize,
}

impl Store {
    /// Gives each plant its history. After an error the plants have all that could be read, and the file is kept.
    pub fn load_history(&self, views: &[View]) -> Result<()> {
        let path = self.folder.join(NAME);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            bytes => bytes.with_context(|| path.display().to_string())?,
        };
        let views: foldhash::HashMap<&str, &View> =
            views.iter().map(|view| (view.model.name.as_str(), view)).collect();
        let (chapters, is_whole) = read(&bytes);
        let mut stranger = None;
        for chapter in chapters {
            match views.get(chapter.plant.as_str()) {
                Some(view) => view.history.lock().take_up(chapter),
                None => stranger = Some(chapter.plant),
            }
        }
        if !is_whole {
            let copy = keep(&path, "damaged")?;
            bail!(
                "{} is damaged or cut short; it is kept as {}, and the rest is used",
                path.display(),
                copy.display()
            );
        }
        if let Some(plant) = stranger {
            let copy = keep(&path, "unused")?;
            warn!(
                "{} holds `{plant}`, which does not run here now; it is kept as {}",
                path.display(),
                copy.display()
            );
        }
        Ok(())
    }

    /// A failure is counted and logged, and the next call writes all of the history again.
    pub fn save_history(&self, metrics: &Metrics) {
        let views = metrics.plants.lock().clone();
        let mut open = self.history.lock();
        let saved = match open.take() {
            Some(file) if file.room > 0 => append(file, &views),
            _ => self.write_afresh(&views),
        };
        match saved {
            Ok(file) => *open = Some(file),
            Err(error) => metrics.state_failed(&error.context("the page's history could not be stored")),
        }
    }

    fn write_afresh(&self, views: &[View]) -> Result<OpenFile> {
        let mut bytes = frames::header();
        for view in views {
            frames::push(&mut bytes, &rmp_serde::to_vec_named(&view.first_chapter())?);
        }
        Ok(OpenFile { file: self.replace(NAME, &bytes)?, room: bytes.len().max(LEAST_GROWTH) })
    }
}

fn append(OpenFile { mut file, room }: OpenFile, views: &[View]) -> Result<OpenFile> {
    let mut bytes = Vec::new();
    for chapter in views.iter().filter_map(|view| view.next_chapter()) {
        frames::push(&mut bytes, &rmp_serde::to_vec_named(&chapter)?);
    }
    file.write_all(&bytes)?;
    file.sync_data()?;
    Ok(OpenFile { file, room: room.saturating_sub(bytes.len()) })
}

/// The chapters that can be read, and whether those are all.
fn read(bytes: &[u8]) -> (Vec<Chapter>, bool) {
    let Ok(read) = frames::read(bytes) else { return (Vec::new(), false) };
    let chapters: Vec<Chapter> =
        read.frames.iter().filter_map(|frame| rmp_serde::from_slice((*frame)?).ok()).collect();
    let is_whole = read.is_whole && chapters.len() == read.frames.len();
    (chapters, is_whole)
}
