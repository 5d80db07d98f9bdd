//! The tags that a table has readings for, where no plant file says what to look for.

use super::clock_candidates::clock_candidates;
use super::header::{Sample, is_time};
use super::names::{Wanted, folded, key, split_unit};
use super::numbers::{is_number, unit_of};
use super::rows::{Row, Text, decode};
use super::titles::{is_tag_title, is_value_title};
use super::{TableOptions, quality, source};
use crate::ingest::parse_state;
use crate::model::limits;
use anyhow::{Result, ensure};
use std::fs::File;

/// Each once, in the table's order. A name is the whole title, or the tag as a long table has it.
pub fn discover(file: File, options: &TableOptions) -> Result<Vec<Wanted>> {
    let mut all = Vec::new();
    for text in source::texts(file, &options.sheet, true)?.0 {
        let Some(sample) = Sample::without_names(&text, options)? else { continue };
        let columns: Vec<usize> = (0..sample.titles.len()).collect();
        let clocks = clock_candidates(&sample, &columns, options);
        let best = clocks.iter().map(|clock| clock.score).max();
        let clocks = clocks.iter().filter(|clock| clock.is_dated || Some(clock.score) == best);
        let mut times: Vec<usize> = clocks.flat_map(|clock| clock.columns()).collect();
        times.extend(options.time_column.iter().filter_map(|wanted| sample.column(wanted).ok()));
        if times.is_empty() && text.sheet.is_some() {
            continue;
        }
        let free: Vec<usize> = columns.into_iter().filter(|column| !times.contains(column)).collect();
        match tag_column(&sample, &free, options)? {
            Some(tag) => all.extend(tags(&text, &sample, tag)?),
            None => all.extend(free.iter().filter_map(|&column| titled(&text, &sample, column))),
        }
    }
    let mut seen = foldhash::HashSet::default();
    all.retain(|wanted| seen.insert(wanted.name.clone()));
    ensure!(
        !all.is_empty(),
        "there is no header with columns of readings under it; see --header-line and --delimiter"
    );
    Ok(all)
}

fn is_state(cell: &[u8]) -> bool {
    parse_state(&decode(cell)).is_some()
}

/// A long table has a column of words beside one of values.
fn tag_column(sample: &Sample, free: &[usize], options: &TableOptions) -> Result<Option<usize>> {
    if let Some(wanted) = &options.tag_column {
        return sample.column(wanted).map(Some);
    }
    let title = |column: usize| key(&sample.titles[column]);
    let plain = || free.iter().copied().filter(|&column| quality::rank(&title(column)).is_none());
    let numeric: Vec<usize> = plain().filter(|&column| sample.is_mostly(column, is_number)).collect();
    if numeric.len() != 1 && !numeric.iter().any(|&column| is_value_title(&sample.titles[column])) {
        return Ok(None);
    }
    let is_word =
        |cell: &[u8]| !is_number(cell) && !is_time(cell) && !is_state(cell) && !quality::is_plain(cell);
    let kinds = |column: usize| sample.cells(column).collect::<foldhash::HashSet<_>>().len();
    let worded = plain().filter(|&column| {
        sample.cells(column).count() == sample.rows.len() && sample.is_mostly(column, is_word)
    });
    Ok(worded.rev().max_by_key(|&column| (is_tag_title(&title(column)), kinds(column))))
}

fn tags(text: &Text, sample: &Sample, tag: usize) -> Result<Vec<Wanted>> {
    let (mut rows, mut seen, mut all) =
        (text.rows(sample.delimiter, sample.body)?, foldhash::HashSet::default(), Vec::new());
    let unit =
        sample.titles.iter().position(|title| ["unit", "units", "uom", "einheit"].contains(&&*key(title)));
    while all.len() < limits::SENSORS && rows.advance(usize::MAX)? {
        let name = rows.cell(tag);
        if !name.is_empty()
            && !seen.contains(name)
            && rows.cells().any(|cell| is_time(cell) || is_number(cell))
        {
            seen.insert(name.to_vec());
            let unit = unit
                .map(|column| decode(rows.cell(column)).into_owned())
                .or_else(|| Some(split_unit(&decode(name)).1.into()))
                .filter(|unit| !unit.is_empty());
            all.push(Wanted {
                name: decode(name).into_owned(),
                unit,
                is_signal: rows.cells().any(is_state) && !rows.cells().any(is_number),
            });
        }
    }
    Ok(all)
}

/// A wide table's column, unless it holds no readings.
fn titled(text: &Text, sample: &Sample, column: usize) -> Option<Wanted> {
    let above = &sample.titles[column];
    // A tag may stand over its own times, or name its sheet.
    let title = match &text.sheet {
        _ if above.is_empty() && column > 0 && sample.is_mostly(column - 1, is_time) => {
            &sample.titles[column - 1]
        }
        Some(sheet) if is_value_title(above) => sheet,
        _ => above,
    };
    let is_signal = sample.is_mostly(column, is_state);
    let is_other_title =
        |name: &str| !name.is_empty() && sample.titles.iter().any(|other| key(other) == name);
    let is_quality = (quality::rank(&key(title)).is_some() && key(title) != "q")
        || quality::rank(&folded(split_unit(title).1)).is_some()
        || quality::owners(&folded(title)).any(|(_, owner)| is_other_title(owner));
    let counts: Option<Vec<i64>> = sample.cells(column).map(|cell| decode(cell).parse().ok()).collect();
    // A station's number, or a record's.
    let is_label = counts.is_some_and(|all| {
        let steps_by = |step: i64| all.windows(2).all(|pair| pair[0].checked_add(step) == Some(pair[1]));
        all.len() > 2 && (steps_by(1) || (steps_by(0) && all[0] > 9_999))
    });
    let has_readings =
        is_signal || sample.cells(column).any(is_number) || sample.cells(column).next().is_none();
    let below = sample
        .units
        .first()
        .map(|row| decode(row.cell(column)).trim_matches(['(', ')', '[', ']']).to_owned());
    let units = [sample.cells(column).find_map(unit_of), Some(split_unit(title).1.to_owned()), below];
    let unit = units.into_iter().flatten().find(|unit| !unit.is_empty());
    (has_readings && !title.is_empty() && !is_quality && !is_label).then(|| Wanted {
        name: title.clone(),
        unit,
        is_signal,
    })
}
