//! Which columns hold the values, and which their qualities.

use super::TableOptions;
use super::header::{Sample, is_time};
use super::names::{Names, folded, key, split_unit};
use super::numbers::is_number;
use super::quality::{self, Quality};
use super::rows::Row;
use super::titles::VALUE;
use anyhow::{Result, bail};

/// A wide table's column for one name, or for several that are spelt alike.
pub struct Named {
    pub numbers: Vec<u32>,
    /// Where its title stands, and its values.
    pub title: usize,
    pub column: usize,
    pub is_exact: bool,
}

/// An exact title goes before loose ones, and a loose one counts only if it is the only one.
pub fn named(sample: &Sample, names: &Names) -> Result<Vec<Named>> {
    let mut all: Vec<Named> = Vec::new();
    for (title, cell) in sample.header.cells.iter().enumerate() {
        let Some(found) = names.find(cell) else { continue };
        // A tag may stand over its own times, with the values to the right.
        let is_over_times = sample.is_mostly(title, is_time);
        let column = if is_over_times { title + 1 } else { title };
        if !is_over_times || names.find(sample.header.cell(column)).is_none() {
            all.push(Named { numbers: found.numbers.to_vec(), title, column, is_exact: found.is_exact });
        }
    }
    all.sort_by_key(|named| (named.numbers[0], !named.is_exact));
    all.retain(|named| named.is_exact || !is_bracketed_quality(&sample.titles[named.title]));
    for run in all.chunk_by(|a, b| a.numbers == b.numbers) {
        if let [first, second, ..] = run
            && first.is_exact == second.is_exact
        {
            let [one, other] = [first, second].map(|named| sample.title(named.title));
            bail!(
                "line {}: {one} and {other} could both be `{}`; rename one, or give the sensor its `column`",
                sample.line(),
                names.name(first.numbers[0])
            );
        }
    }
    all.dedup_by(|later, first| later.numbers == first.numbers);
    Ok(all)
}

fn is_bracketed_quality(title: &str) -> bool {
    quality::rank(&folded(split_unit(title).1)).is_some()
}

/// A long table's column of values. There are several if each type has its own, and a row fills just one.
pub fn values(sample: &Sample, free: &[usize], options: &TableOptions) -> Result<Vec<usize>> {
    if let Some(wanted) = &options.value_column {
        return Ok(vec![sample.column(wanted)?]);
    }
    let key = |column: usize| key(&sample.titles[column]);
    let numeric: Vec<usize> =
        free.iter().copied().filter(|&column| sample.cells(column).any(is_number)).collect();
    let titled = VALUE.iter().find_map(|title| numeric.iter().copied().find(|&column| key(column) == *title));
    let typed: Vec<usize> = free
        .iter()
        .copied()
        .filter(|&column| key(column).ends_with("value") && !sample.is_mostly(column, is_time))
        .collect();
    let are_apart = sample
        .rows
        .iter()
        .all(|row| typed.iter().filter(|&&column| is_number(row.cell(column))).count() <= 1);
    let is_counter = |&column: &usize| {
        let numbers: Vec<Option<i64>> =
            sample.cells(column).map(|cell| std::str::from_utf8(cell).ok()?.parse().ok()).collect();
        numbers.len() > 2 && numbers.iter().all(Option::is_some) && numbers.is_sorted() && numeric.len() > 1
    };
    let others: Vec<usize> = numeric
        .iter()
        .copied()
        .filter(|column| {
            quality::rank(&key(*column)).is_none()
                && sample.is_mostly(*column, is_number)
                && !is_counter(column)
        })
        .collect();
    match (titled, &others[..]) {
        (Some(column), _) => Ok(vec![column]),
        _ if !typed.is_empty() && are_apart => Ok(typed),
        (_, [_]) => Ok(others),
        (_, []) => bail!("line {}: no column holds numbers; give --value-column", sample.line()),
        (_, [one, other, ..]) => bail!(
            "line {}: {} and {} could both hold the values; give --value-column",
            sample.line(),
            sample.title(*one),
            sample.title(*other)
        ),
    }
}

/// Finds the qualities of the columns of values.
pub struct Qualities<'a> {
    sample: &'a Sample,
    options: &'a TableOptions,
    /// Those that name the column that they go with, by that name, and the others, the best first.
    owned: foldhash::HashMap<String, usize>,
    general: Vec<usize>,
}

impl<'a> Qualities<'a> {
    pub fn new(sample: &'a Sample, free: &[usize], options: &'a TableOptions) -> Result<Self> {
        let mut all = Self { sample, options, owned: Default::default(), general: Vec::new() };
        match options.quality_column.as_deref() {
            Some("none") => return Ok(all),
            Some(wanted) => return Ok(Self { general: vec![sample.column(wanted)?], ..all }),
            None => {}
        }
        let (mut general, mut ranked) = (Vec::new(), Vec::new());
        for &column in free {
            let title = &sample.titles[column];
            let below = sample
                .units
                .iter()
                .find_map(|row| quality::rank(&key(&super::rows::decode(row.cell(column)))));
            let is_plain = || sample.is_mostly(column, quality::is_plain);
            match quality::rank(&key(title)).or(below) {
                // In a wide table, `Status` or `Q` may be a signal like any other.
                Some(rank)
                    if sample.tag.is_none()
                        && quality::may_be_signal(rank)
                        && options.good_quality.is_empty()
                        && !is_plain()
                        && !sample.is_mostly(column, |cell| cell == b"192") => {}
                Some(rank) => general.push((rank, column)),
                None => {
                    let bracketed = is_bracketed_quality(title).then(|| key(title));
                    let folded_title = folded(title);
                    let owners = quality::owners(&folded_title).map(|(rank, owner)| (rank, owner.to_owned()));
                    let loose =
                        quality::loose_owners(title).into_iter().map(|owner| (usize::MAX, folded(owner)));
                    for (rank, owner) in owners.chain(bracketed.map(|owner| (0, owner))).chain(loose) {
                        ranked.push((rank, owner, column));
                    }
                    general.extend(
                        (is_plain() && (sample.tag.is_some() || title.is_empty()))
                            .then_some((usize::MAX, column)),
                    );
                }
            }
        }
        ranked.sort_unstable();
        for (_, owner, column) in ranked {
            all.owned.entry(owner).or_insert(column);
        }
        general.sort_unstable();
        Ok(Self { general: general.into_iter().map(|(_, column)| column).collect(), ..all })
    }

    /// A column that names none goes with all, unless there is one after each.
    pub fn of(&self, title: usize, column: usize) -> Option<Quality> {
        let of_its_title = || {
            let title = self.sample.titles.get(title)?;
            let bare = key(title);
            [
                &folded(title),
                &bare,
                bare.trim_end_matches("value").trim_end_matches("pv").trim_end_matches('.'),
            ]
            .iter()
            .find_map(|name| self.owned.get(*name))
            .copied()
        };
        let general = || match self.general[..] {
            [_, _, ..] if self.sample.tag.is_none() => {
                self.general.iter().copied().filter(|&other| other > column && other <= column + 2).min()
            }
            _ => self.general.first().copied(),
        };
        let column = if self.owned.is_empty() { general() } else { of_its_title().or_else(general) }?;
        Some(Quality::new(
            column,
            &folded(self.sample.titles.get(column)?),
            self.sample.cells(column),
            &self.options.good_quality,
        ))
    }
}
