//! Tables of readings, as historians export them and people save them.
//!
//! A file becomes one or more texts (`source`), and a text one or more sections, each under a header. A
//! sample of each section gives one explicit `layout`, by weighing the candidates for the `header`, the time
//! (`clock`) and the `columns`. A `first_pass` settles what only the whole can tell, so that the second
//! (`section`) streams the readings and never takes anything back. The user gets an `omissions` of it all.

mod clock;
mod clock_candidates;
mod columns;
mod corrections;
mod dates;
mod discover;
mod facts;
mod first_pass;
mod header;
mod layout;
mod names;
mod numbers;
mod omissions;
mod open;
mod options;
mod parquet;
mod quality;
mod remarks;
mod rows;
mod section;
mod settle;
mod sorter;
mod source;
#[cfg(test)]
mod tests;
mod titles;
mod typed;
mod walk;
mod workbook;
mod zones;

pub use discover::discover;
pub use names::Wanted;
pub use open::open_table;
pub use options::TableOptions;

use super::Cells;
use crate::model::Nanos;
use anyhow::{Context, Result, bail};
use corrections::Corrections;
use names::Names;
use omissions::Omissions;
pub use remarks::Remark;
use section::Section;
use sorter::Sorter;
use std::fs::File;
use std::ops::RangeInclusive;

/// Several files as one run of rows, oldest first.
pub struct Tables<'a> {
    names: Names<'a>,
    sections: Vec<Section>,
    omissions_by_file: Vec<Omissions>,
}

impl<'a> Tables<'a> {
    pub fn open(files: Vec<(String, File)>, wanted: &'a [Wanted], options: &TableOptions) -> Result<Self> {
        let (names, mut sections, mut omissions_by_file) = (Names::new(wanted), Vec::new(), Vec::new());
        for (name, file) in files {
            let mut omissions = Omissions::new(&name);
            sections.extend(
                Section::all(file, omissions_by_file.len(), &mut omissions, &names, options).context(name)?,
            );
            omissions_by_file.push(omissions);
        }
        settle::settle(&mut sections, &omissions_by_file, &names)?;
        sections.sort_by_key(|section| section.facts.span);
        if sections.is_empty() {
            bail!("no table is given");
        }
        Ok(Self { names, sections, omissions_by_file })
    }

    pub fn rows(&self) -> u64 {
        self.sections.iter().map(|section| section.facts.rows).sum()
    }

    /// From the earliest row's time to the latest's.
    pub fn times(&self) -> RangeInclusive<Nanos> {
        let spans = || self.sections.iter().filter_map(|section| section.facts.span);
        spans().map(|(first, _)| first).min().unwrap_or(0)..=spans().map(|(_, last)| last).max().unwrap_or(0)
    }

    /// Returns what the user should know of the reading. Rows that are out of order are sorted on disk.
    pub fn read(mut self, mut each: impl FnMut(Nanos, &Cells) -> Result<()>) -> Result<Vec<Remark>> {
        let spans: Vec<_> = self.sections.iter().filter_map(|section| section.facts.span).collect();
        let is_sorted = spans.windows(2).all(|pair| pair[0].1 <= pair[1].0)
            && self.sections.iter().all(|section| section.facts.is_sorted);
        let ends = |section: &Section| section.facts.span.map(|span| (span, section.file));
        let ends: Vec<_> = self.sections.iter().filter_map(ends).collect();
        let files_overlap = ends.windows(2).any(|pair| pair[0].1 != pair[1].1 && pair[0].0.1 >= pair[1].0.0);
        if files_overlap {
            self.sections.sort_by_key(|section| section.file);
        }
        let mut sorter = Sorter::default();
        for section in &self.sections {
            let omissions = &mut self.omissions_by_file[section.file];
            if is_sorted && !files_overlap {
                section.read(&self.names, omissions, &mut each)?;
            } else {
                section.read(&self.names, omissions, &mut |time, cells| sorter.push(time, cells))?;
            }
        }
        let mut corrections = Corrections::default();
        if files_overlap {
            sorter.drain(&mut |time, cells| corrections.add(time, cells, &mut each))?;
            corrections.pass_on(&mut each)?;
        } else {
            sorter.drain(&mut each)?;
        }
        let remarks = remarks::remarks(&self.omissions_by_file, &self.sections, &self.names);
        Ok(remarks.into_iter().chain(corrections.remark()).collect())
    }
}
