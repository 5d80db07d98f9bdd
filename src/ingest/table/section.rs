//! The rows under one header, and the pass that reads them.

use super::dates::DateOrder;
use super::facts::SectionFacts;
use super::header::Sample;
use super::layout::{TableLayout, ValueColumns};
use super::names::Names;
use super::numbers::{Cell, is_number};
use super::omissions::{Loss, Omissions};
use super::rows::{Row, Rows, Text, decode};
use super::titles::is_value_title;
use super::walk::{NO_TIME, NoTime, Walk};
use super::{Cells, TableOptions, source};
use crate::ingest::parse_state;
use crate::model::Nanos;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::fs::File;
use std::rc::Rc;

pub struct Section {
    pub file: usize,
    pub text: Rc<Text>,
    pub layout: TableLayout,
    pub order: DateOrder,
    pub facts: SectionFacts,
    /// Whether another order of the dates has failed; or else one that fits as well, and gives other times.
    pub is_order_proven: bool,
    pub rival: Option<(DateOrder, SectionFacts)>,
}

impl Section {
    pub fn all(
        file: File,
        number: usize,
        omissions: &mut Omissions,
        names: &Names,
        options: &TableOptions,
    ) -> Result<Vec<Self>> {
        let (texts, mut sections, mut titles, mut has_header) =
            (source::texts(file, &options.sheet, true)?, Vec::new(), Vec::new(), false);
        omissions.skipped_sheets = texts.1;
        for text in texts.0.into_iter().map(Rc::new) {
            let (before, mut from) = (sections.len(), Some(text.top));
            let in_sheet = |error: anyhow::Error| match &text.sheet {
                Some(sheet) => error.context(format!("sheet `{sheet}`")),
                None => error,
            };
            while let Some(sample) = from
                .take()
                .map(|from| Sample::take(&text, from, names, options))
                .transpose()
                .map_err(in_sheet)?
                .flatten()
            {
                has_header = true;
                let is_empty = sample.rows.is_empty() || (text.sheet.is_some() && is_cover(&sample, options));
                if !is_empty {
                    let section = Self::new(number, &text, sample, names, options).map_err(in_sheet)?;
                    from = section.facts.end;
                    sections.extend(section.facts.span.map(|_| section));
                }
            }
            if sections.len() == before {
                omissions.skipped_sheets.extend(text.sheet.clone());
                titles.extend(Sample::any_titles(&text, names, options)?);
            }
        }
        match (&sections[..], has_header, &titles[..]) {
            ([_, ..], ..) => Ok(sections),
            (_, true, _) => bail!("there is a header, but no rows of readings with times"),
            (.., []) => bail!(
                "there is no header row; the table needs one, with a time column and a column for each sensor"
            ),
            _ => bail!(
                "{}; name the columns by tag, or give each sensor its `column`",
                Names::absence(names.name(0), "column or tag", &titles)
            ),
        }
    }

    fn new(
        file: usize,
        text: &Rc<Text>,
        sample: Sample,
        names: &Names,
        options: &TableOptions,
    ) -> Result<Self> {
        let layout = TableLayout::new(sample, text, names, options)?;
        let passes = layout
            .date_orders(options.date_order)
            .into_iter()
            .map(|order| Ok((order, SectionFacts::take(text, &layout, order, names)?)));
        let (fitting, failed): (Vec<Result<_>>, Vec<_>) = passes.partition(Result::is_ok);
        // Only a date that cannot be rules an order out. Any other fault may lie in the right one.
        let (ruled_out, faulty): (Vec<_>, Vec<_>) = failed
            .into_iter()
            .partition(|pass| pass.as_ref().is_err_and(|error| error.to_string().contains(NO_TIME)));
        let (is_order_proven, is_open) = (!ruled_out.is_empty(), !faulty.is_empty() && !fitting.is_empty());
        ensure!(!is_open, "the dates could have the day or the month first; give --date-order dmy or mdy");
        let mut all = fitting.into_iter().chain(faulty).chain(ruled_out);
        let (order, facts) = all.next().context("no date order fits")??;
        let rival = all.next().and_then(Result::ok).filter(|rival| rival.1 != facts);
        Ok(Self { file, text: text.clone(), layout, order, facts, is_order_proven, rival })
    }

    /// Its file, and its sheet.
    pub fn place(&self, omissions: &Omissions) -> String {
        self.text
            .sheet
            .as_ref()
            .map_or(omissions.name.clone(), |sheet| format!("{}: sheet `{sheet}`", omissions.name))
    }

    pub fn values(&self) -> impl Iterator<Item = &ValueColumns> {
        let is_fed = |value: &&ValueColumns| {
            self.facts.tags.get(value.numbers[0] as usize).is_none_or(Option::is_some)
        };
        self.layout.groups.iter().flat_map(|group| &group.values).filter(is_fed)
    }

    /// The names that it has readings for.
    pub fn fed(&self) -> impl Iterator<Item = u32> {
        self.values().flat_map(|value| value.numbers.iter().copied())
    }

    pub fn read(
        &self,
        names: &Names,
        omissions: &mut Omissions,
        each: &mut dyn FnMut(Nanos, &Cells) -> Result<()>,
    ) -> Result<()> {
        let (layout, place, mut cells) = (&self.layout, self.place(omissions), Vec::new());
        let mut walk = Walk::new(&self.text, layout, names, self.order, Some(&self.facts))?;
        let mut groups: Vec<Vec<ValueColumns>> =
            layout.groups.iter().map(|group| group.values.clone()).collect();
        if layout.sample.tag.is_some() {
            for value in &mut groups[0] {
                value.numbers = names
                    .find(names.name(value.numbers[0]).trim().as_bytes())
                    .map_or(Vec::new(), |found| found.numbers.to_vec());
            }
        }
        let last_used = match groups.len() {
            1 => self.values().map(|value| value.columns[0]).max().unwrap_or(0),
            _ => 0,
        };
        while walk.advance(usize::MAX).with_context(|| place.clone())? {
            let (rows, width) = (&walk.rows, layout.sample.titles.len());
            let mistake = |cause: String| anyhow!("{place}: line {}: {cause}", rows.line());
            let tag = layout.sample.tag.map(|column| rows.cell(column));
            match walk.passed {
                Some(NoTime::OtherTag) if rows.cells().any(is_number) => {
                    omissions.note_tag(decode(tag.unwrap_or_default()), rows.line())
                }
                Some(NoTime::Filtered) => omissions.lose(Loss::Filtered, rows.line(), rows.cell(0)),
                Some(_) if rows.cells().any(is_number) => omissions.lose(
                    Loss::Untimed,
                    rows.line(),
                    rows.cells().find(|cell| !cell.is_empty()).unwrap_or_default(),
                ),
                Some(_) => {}
                // A date alone on a line is a footer.
                None if rows.width() == 1 && width > 1 => continue,
                None if rows.width() <= last_used
                    || (width..rows.width()).any(|column| !rows.cell(column).is_empty()) =>
                {
                    return Err(mistake(format!(
                        "the row has {} cells, and the header has {width}",
                        rows.width()
                    )));
                }
                None => {}
            }
            for timed in &walk.times {
                let all = &mut groups[timed.group];
                cells.clear();
                for value in if tag.is_some() { &mut all[timed.series..][..1] } else { &mut all[..] } {
                    let number = read_value(value, rows, names, omissions).map_err(|(column, cause)| {
                        mistake(format!("column {}: {cause}", layout.sample.title(column)))
                    })?;
                    // A bad reading ends a hold, where an empty cell says nothing.
                    if let Some(number) = number.or(tag.map(|_| f64::NAN)) {
                        cells.extend(value.numbers.iter().map(|&name| (name, number)));
                    }
                }
                each(timed.time, &cells)?;
            }
        }
        for value in groups.iter().flatten() {
            omissions.unit_remarks.extend(
                value.numbers.first().and_then(|&number| value.style.unit_remark(names.name(number))),
            );
        }
        omissions.units.extend(
            groups
                .iter()
                .flatten()
                .filter_map(|value| value.style.unit.clone())
                .filter(|unit| !unit.is_empty()),
        );
        Ok(())
    }
}

/// A cover sheet may list the tags with their ranges and dates, but has no series.
fn is_cover(sample: &Sample, options: &TableOptions) -> bool {
    let columns: Vec<usize> = (0..sample.titles.len().min(64)).collect();
    let is_listed = |tag: usize| {
        let mut seen = foldhash::HashSet::default();
        sample.cells(tag).all(|cell| seen.insert(cell))
            && !sample.titles.iter().any(|title| is_value_title(title))
    };
    options.row_step.is_none()
        && options.time_column.is_empty()
        && (sample.tag.is_some_and(is_listed)
            || super::clock_candidates::clock_candidates(sample, &columns, options).is_empty())
}

/// None for an empty cell, and NaN for one that is not to be used.
#[inline]
fn read_value(
    value: &mut ValueColumns,
    rows: &Rows,
    names: &Names,
    omissions: &mut Omissions,
) -> Result<Option<f64>, (usize, String)> {
    let column = match value.columns[..] {
        [column] => column,
        _ => value
            .columns
            .iter()
            .copied()
            .find(|&column| is_number(rows.cell(column)))
            .unwrap_or(value.columns[0]),
    };
    let cell = rows.cell(column);
    let is_good = |quality: &super::quality::Quality| {
        quality.is_good(rows.cell(quality.column)).map_err(|cause| (quality.column, cause))
    };
    let (loss, cell) = match &value.quality {
        _ if cell.is_empty() => return Ok(None),
        Some(quality) if !is_good(quality)? => (Loss::BadQuality, rows.cell(quality.column)),
        _ => match value.style.read(cell, names.name(value.numbers[0])).map_err(|cause| (column, cause))? {
            Cell::Number(number) => return Ok(Some(number).filter(|number| !number.is_nan())),
            Cell::Words => match parse_state(&decode(cell)) {
                Some(state) if names.all[value.numbers[0] as usize].is_signal => return Ok(Some(state)),
                _ => (Loss::Words, cell),
            },
            Cell::Limit => (Loss::Limit, cell),
        },
    };
    omissions.lose(loss, rows.line(), cell);
    Ok(Some(f64::NAN))
}
