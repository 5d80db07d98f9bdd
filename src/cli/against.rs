//! `check --against`: what a reload would keep of a state directory, and what it would lose.

use super::Format;
use crate::edits::CarryOver;
use crate::engine::{Plant, listed};
use crate::estimate::Layout;
use crate::ingest::format_time;
use crate::state::PlantState;
use anyhow::Result;
use serde::Serialize;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

#[derive(Serialize)]
struct Outcome<'a> {
    plant: &'a str,
    is_stored: bool,
    last_tick: Option<String>,
    #[serde(flatten)]
    carry_over: CarryOver,
    /// What the readings will build up again.
    restarted: Vec<&'static str>,
}

impl<'a> Outcome<'a> {
    fn new(layout: &'a Arc<Layout>, state: Option<&PlantState>) -> Self {
        let of_state = |state: &PlantState| {
            let (plant, timeline, restarted) = Plant::restored(layout.clone(), state);
            (CarryOver::new(&layout.model, &state.records, plant.records(timeline)), restarted)
        };
        let (carry_over, restarted) = state.map(of_state).unwrap_or_default();
        let last_tick =
            state.and_then(|state| state.records.last_tick).map(|tick| format_time(tick).to_string());
        Self { plant: &layout.model.name, is_stored: state.is_some(), last_tick, carry_over, restarted }
    }

    fn write(&self, out: &mut impl Write) -> std::io::Result<()> {
        if !self.is_stored {
            return writeln!(out, "`{}` has no state there, so it would start afresh.", self.plant);
        }
        let when = self
            .last_tick
            .as_ref()
            .map_or("before its first tick".into(), |tick| format!("at the tick of {tick}"));
        writeln!(out, "`{}`, as it was stored {when}:", self.plant)?;
        for (kind, names) in &self.carry_over.kept.0 {
            writeln!(out, "  keeps {}: {}", kind.title(), listed(&Vec::from_iter(names)))?;
        }
        for line in self.carry_over.lost.lines() {
            writeln!(out, "  loses {line}")?;
        }
        for cache in &self.restarted {
            writeln!(out, "  drops {cache}")?;
        }
        match (self.carry_over.lost.0.is_empty(), self.restarted.is_empty()) {
            (true, true) => writeln!(out, "Nothing would be lost."),
            (true, false) => writeln!(out, "The readings will make up for what is dropped."),
            (false, _) => {
                writeln!(out, "To keep what has only been renamed, give it was = \"its old name\".")
            }
        }
    }
}

pub fn write(plants: &[Arc<Layout>], folder: &Path, format: Format, out: &mut impl Write) -> Result<()> {
    let mut states = crate::daemon::peek_at_state(folder, plants)?;
    for layout in plants {
        let outcome = Outcome::new(layout, states.remove(&layout.model.name).as_ref());
        match format {
            Format::Text => outcome.write(out)?,
            Format::Json => writeln!(out, "{}", serde_json::to_string(&outcome)?)?,
        }
    }
    if !states.is_empty() {
        let names = listed(&Vec::from_iter(states.keys()));
        super::tell(
            "note",
            format_args!("{} also holds {names}, which no file given here is for", folder.display()),
        );
    }
    Ok(out.flush()?)
}
