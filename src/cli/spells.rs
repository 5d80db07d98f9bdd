//! The part of a record that a command is to use.

use super::tables;
use crate::ingest::{Assembler, Readings, parse_time_in};
use crate::model::{Model, Nanos};
use anyhow::{Context, Result, anyhow, ensure};
use std::fs::File;
use std::ops::Range;

#[derive(clap::Args)]
pub struct Spells {
    /// Use the record only from this time on, such as 2026-01-31 or 2026-01-31T08:00
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Use it only before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Leave out a spell; repeat it for more
    #[arg(long, value_name = "FROM..TO")]
    except: Vec<String>,
}

impl Spells {
    /// Passes on the ticks of these spells. A time that states no zone is in that of the tables.
    pub fn read_ticks(
        &self,
        files: Vec<(String, File)>,
        model: &Model,
        options: &tables::Options,
        mut each: impl FnMut(Nanos, Readings),
    ) -> Result<()> {
        let span = |from: Option<&str>, to: Option<&str>| {
            let time = |text: Option<&str>, open_end: Nanos| match text.filter(|text| !text.is_empty()) {
                Some(text) => parse_time_in(text, options.time_zone.as_ref()).map_err(|cause| anyhow!(cause)),
                None => Ok(open_end),
            };
            let span = time(from, Nanos::MIN)?..time(to, Nanos::MAX)?;
            ensure!(!span.is_empty(), "the end is not after the start");
            Ok(span)
        };
        let spell = |text: &String| {
            let ends = text.split_once("..").context("write it like 2026-01-05..2026-01-07T12:00");
            ends.and_then(|(from, to)| span(Some(from), Some(to))).with_context(|| format!("--except {text}"))
        };
        let within = span(self.from.as_deref(), self.to.as_deref()).context("--from and --to")?;
        let except: Vec<Range<Nanos>> = self.except.iter().map(spell).collect::<Result<_>>()?;

        let (mut assembler, mut count) = (Assembler::new(model), 0);
        let mut give = |time, readings: Readings| {
            each(time, readings);
            count += 1;
            Ok(())
        };
        tables::read_files(files, &tables::sensors(model), options, |time, cells| {
            let is_used = within.contains(&time) && !except.iter().any(|spell| spell.contains(&time));
            if is_used { assembler.row(time, cells, &mut give) } else { Ok(()) }
        })?;
        tables::tell_left_out(model, assembler.finish(give)?);
        ensure!(count > 0, "no reading is left to learn from; see --from, --to and --except");
        Ok(())
    }
}
