//! The folder `readings`: each reading as it came, with the tick that took it in.

use super::parts::{self, Parts};
use super::table::Table;
use crate::ingest::{Reading, Taken};
use crate::model::{Model, Nanos};
use crate::replay::rows::{Cell, Kind, headings};
use anyhow::{Result, bail};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

const COLUMNS: [(&str, Kind); 5] = [
    ("time", Kind::Time),
    ("tag", Kind::Text),
    ("value", Kind::Number),
    ("tick", Kind::Time),
    ("late", Kind::Flag),
];

pub fn open(archive: &Path) -> Result<Parts> {
    Parts::open(archive.join("readings"), "tick", &headings(&COLUMNS))
}

/// A tick that took nothing in has a row with no tag.
pub fn add(parts: &mut Parts, model: &Model, tick: Nanos, taken: &[Taken]) {
    if taken.is_empty() {
        parts.push(&[Cell::Time(tick), Cell::Empty, Cell::Empty, Cell::Time(tick), Cell::Flag(false)]);
    }
    for &Taken { reading: Reading { sensor, time, value }, is_late } in taken {
        let tag = Cell::text(&model.sensors[sensor as usize].tag);
        parts.push(&[Cell::Time(time), tag, Cell::number(value), Cell::Time(tick), Cell::Flag(is_late)]);
    }
}

/// The plant's archive, if a path names that or its `readings`.
pub fn archive_at(path: &Path) -> Option<PathBuf> {
    let path = path.canonicalize().ok()?;
    let folder = if path.ends_with("readings") { path.parent()? } else { &path };
    ["readings", "states"].iter().all(|name| folder.join(name).is_dir()).then(|| folder.into())
}

/// One tick's rows.
pub struct ArchivedTick<'a> {
    pub time: Nanos,
    rows: Vec<(std::borrow::Cow<'a, str>, Nanos, f64, bool)>,
}

impl ArchivedTick<'_> {
    /// In a plant's numbers, and without the readings of sensors that it lacks.
    pub fn taken(&self, numbers: &foldhash::HashMap<String, u32>) -> Vec<Taken> {
        let taken = self.rows.iter().filter_map(|&(ref tag, time, value, is_late)| {
            Some(Taken { reading: Reading { sensor: *numbers.get(&**tag)?, time, value }, is_late })
        });
        taken.collect()
    }
}

/// The model's own, in a form that outlasts it.
pub fn sensor_numbers(model: &Model) -> foldhash::HashMap<String, u32> {
    model.sensor_numbers().into_iter().map(|(tag, number)| (tag.into(), number as u32)).collect()
}

/// The parts that have some ticks.
pub struct ArchivedTicks {
    parts: Vec<(PathBuf, RangeInclusive<Nanos>)>,
    wanted: RangeInclusive<Nanos>,
}

impl ArchivedTicks {
    pub fn find(archive: &Path, wanted: RangeInclusive<Nanos>) -> Result<Self> {
        Ok(Self { parts: parts::within(&archive.join("readings"), "tick", &wanted)?, wanted })
    }

    pub fn times(&self) -> Option<RangeInclusive<Nanos>> {
        let (first, last) = (self.parts.first()?.1.start(), self.parts.last()?.1.end());
        Some(*first.max(self.wanted.start())..=*last.min(self.wanted.end()))
    }

    /// In the order in which they closed. No tick is split over two parts.
    pub fn read(&self, mut each: impl FnMut(&ArchivedTick) -> Result<()>) -> Result<()> {
        for (path, _) in &self.parts {
            let (table, mut open) = (Table::read(path)?, None);
            table.for_rows(&COLUMNS.map(|(name, _)| name), |row| {
                let [Cell::Time(time), tag, value, Cell::Time(tick), late] = row else {
                    bail!("{}: a row has no `time` or no `tick`", path.display());
                };
                if let Some(closed) = open.take_if(|open: &mut ArchivedTick| open.time != *tick) {
                    each(&closed)?;
                }
                if self.wanted.contains(tick) {
                    let rows = &mut open.get_or_insert(ArchivedTick { time: *tick, rows: Vec::new() }).rows;
                    if let Cell::Text(tag) = tag {
                        let value = if let Cell::Number(value) = value { *value } else { f64::NAN };
                        rows.push((tag.clone(), *time, value, *late == Cell::Flag(true)));
                    }
                }
                Ok(())
            })?;
            open.map_or(Ok(()), |last| each(&last))?;
        }
        Ok(())
    }
}
