//! The record that a command is to use: tables or an archive, the spells of it, and its corrections.

use super::progress::Progress;
use super::tables;
use crate::archive::{self, ArchivedTicks, CommandFile};
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::ingest::{Amendments, Assembler, LeftOut, Readings, Remark, Tables, Wanted, parse_time_in};
use crate::model::{Model, Nanos};
use anyhow::{Context, Result, anyhow, ensure};
use std::fs::File;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

pub enum Source {
    /// Each with its name.
    Tables(Vec<(String, File)>),
    /// One plant's folder.
    Archive(PathBuf),
}

#[derive(clap::Args)]
#[group(id = "record")]
pub struct Choices {
    /// Use the record only from this time on, such as 2026-01-31 or 2026-01-31T08:00
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Use it only before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Leave out a spell; repeat it for more
    #[arg(long, value_name = "FROM..TO")]
    except: Vec<String>,
    /// Apply a file of corrections, such as an archive's corrections.toml
    #[arg(long, value_name = "FILE")]
    pub corrections: Option<PathBuf>,
    #[command(flatten)]
    tables: tables::Options,
}

/// The times that are to be used.
struct Spells {
    within: Range<Nanos>,
    except: Vec<Range<Nanos>>,
}

/// What the user should know of how the record was read.
pub struct Notes {
    pub remarks: Vec<Remark>,
    pub left_out: LeftOut,
}

impl Source {
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        if let [only] = paths
            && let Some(folder) = archive::archive_at(only)
        {
            return Ok(Self::Archive(folder));
        }
        tables::open_all(paths).map(Self::Tables)
    }
}

impl Spells {
    fn has(&self, time: Nanos) -> bool {
        self.within.contains(&time) && !self.except.iter().any(|spell| spell.contains(&time))
    }
}

/// How far a time is through a record.
pub fn share_of(times: &RangeInclusive<Nanos>, time: Nanos) -> f64 {
    time.saturating_sub(*times.start()) as f64 / times.end().saturating_sub(*times.start()).max(1) as f64
}

impl Choices {
    pub fn takes_all(&self) -> bool {
        self.from.is_none() && self.to.is_none() && self.except.is_empty()
    }

    /// A time that states no zone is in that of the tables.
    fn spells(&self) -> Result<Spells> {
        let span = |from: Option<&str>, to: Option<&str>| {
            let time = |text: Option<&str>, open_end: Nanos| match text.filter(|text| !text.is_empty()) {
                Some(text) => {
                    parse_time_in(text, self.tables.time_zone.as_ref()).map_err(|cause| anyhow!(cause))
                }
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
        Ok(Spells {
            within: span(self.from.as_deref(), self.to.as_deref()).context("--from and --to")?,
            except: self.except.iter().map(spell).collect::<Result<_>>()?,
        })
    }

    /// Gives a plant what `--corrections` has.
    pub fn correct(&self, plant: &mut Plant) -> Result<()> {
        self.corrections.as_deref().map_or(Ok(()), |path| CommandFile::read(path)?.apply_to(plant))
    }

    /// Passes on the record's ticks, once it has set its `times`.
    pub fn read(
        &self,
        source: &Source,
        (model, amendments): (&Model, Amendments),
        times: &OnceLock<RangeInclusive<Nanos>>,
        mut each: impl FnMut(Nanos, Readings) -> Result<()>,
    ) -> Result<Notes> {
        let (spells, mut assembler) = (self.spells()?, Assembler::new(model));
        assembler.ticks.amend(amendments);
        let remarks = match source {
            Source::Tables(files) => {
                let files = files.iter().map(|(name, file)| Ok((name.clone(), file.try_clone()?)));
                let columns = Wanted::of_sensors(model);
                let tables = Tables::open(files.collect::<Result<_>>()?, &columns, &self.tables)?;
                times.get_or_init(|| tables.times());
                tables.read(
                    |time, cells| {
                        if spells.has(time) { assembler.row(time, cells, &mut each) } else { Ok(()) }
                    },
                )?
            }
            Source::Archive(folder) => {
                let ticks = ArchivedTicks::find(folder, spells.within.start..=spells.within.end - 1)?;
                let found = ticks.times().with_context(|| {
                    format!("{}: the archive has no readings of that time", folder.display())
                })?;
                times.get_or_init(|| found);
                let (numbers, mut has_come) =
                    (archive::sensor_numbers(model), vec![false; model.sensors.len()]);
                ticks.read(|tick| {
                    let taken = tick.taken(&numbers);
                    taken.iter().for_each(|taken| has_come[taken.reading.sensor as usize] = true);
                    if spells.has(tick.time) { assembler.taken(tick.time, &taken, &mut each) } else { Ok(()) }
                })?;
                let absent: Vec<&str> = model
                    .sensors
                    .iter()
                    .zip(has_come)
                    .filter(|(_, has)| !has)
                    .map(|(sensor, _)| sensor.tag.as_str())
                    .collect();
                let text = format!(
                    "{}: the archive has no reading of {}",
                    folder.display(),
                    crate::engine::listed(&absent)
                );
                ensure!(absent.len() < model.sensors.len(), text);
                (!absent.is_empty()).then_some(Remark { is_warning: true, text }).into_iter().collect()
            }
        };
        Ok(Notes { remarks, left_out: assembler.finish(each)? })
    }

    /// The same, for a command that learns from the corrected record. It shows its progress, and tells its notes.
    pub fn read_ticks(
        &self,
        source: &Source,
        layout: &Arc<Layout>,
        mut each: impl FnMut(Nanos, Readings),
    ) -> Result<()> {
        let mut amendments = Amendments::default();
        if self.corrections.is_some() {
            let mut plant = Plant::new(layout.clone());
            self.correct(&mut plant)?;
            amendments = plant.amendments();
        }
        let (progress, times, mut count) = (Progress::start("reading"), OnceLock::new(), 0);
        let notes = self.read(source, (&layout.model, amendments), &times, |time, readings| {
            each(time, readings);
            count += 1;
            progress.set_share(times.get().map_or(0.0, |times| share_of(times, time)));
            Ok(())
        })?;
        drop(progress);
        tables::tell_remarks(notes.remarks);
        tables::tell_left_out(&layout.model, notes.left_out);
        ensure!(count > 0, "no reading is left to learn from; see --from, --to and --except");
        Ok(())
    }
}
