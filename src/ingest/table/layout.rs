//! All that must be known to read a section, worked out from its sample.

use super::TableOptions;
use super::clock::Clock;
use super::clock_candidates::clock_candidates;
use super::columns::{self, Named, Qualities};
use super::dates::DateOrder;
use super::header::Sample;
use super::names::{Names, split_unit};
use super::numbers::{Decimal, Style, is_number};
use super::quality::Quality;
use super::rows::{Row, Text, decode};
use super::zones::Zone;
use anyhow::{Result, bail};
use jiff::tz::TimeZone;

pub struct TableLayout {
    /// It has given up its rows, and keeps the delimiter and the titles.
    pub sample: Sample,
    /// Several only if each tag has its own times.
    pub groups: Vec<Group>,
    /// `(column, text)`
    pub filters: Vec<(usize, String)>,
    pub unused: Vec<usize>,
    /// In a long table, the columns of labels that may tell two series of one tag apart.
    pub labels: Vec<usize>,
    /// For times whose table states no zone.
    pub given_zone: Option<TimeZone>,
    pub row_step: Option<crate::model::Nanos>,
}

/// Values that share their times.
pub struct Group {
    pub clock: Clock,
    pub values: Vec<ValueColumns>,
}

/// The cells of one name, or of several that are spelt alike.
#[derive(Clone)]
pub struct ValueColumns {
    pub numbers: Vec<u32>,
    /// The first that is filled counts.
    pub columns: Vec<usize>,
    pub quality: Option<Quality>,
    pub style: Style,
    /// How the table spells its name, if that is not as we do.
    pub spelling: Option<String>,
}

impl TableLayout {
    pub fn new(mut sample: Sample, text: &Text, names: &Names, options: &TableOptions) -> Result<Self> {
        let filter = |(column, text): &(String, String)| Ok((sample.column(column)?, text.clone()));
        let filters: Vec<(usize, String)> = options.filters.iter().map(filter).collect::<Result<_>>()?;
        let mut named = if sample.tag.is_some() { Vec::new() } else { columns::named(&sample, names)? };
        let mut is_free = vec![true; sample.titles.len() + 1];
        for column in named
            .iter()
            .map(|found| found.column)
            .chain(sample.tag)
            .filter(|&column| column < sample.titles.len())
        {
            is_free[column] = false;
        }
        let free =
            |is_free: &[bool]| (0..sample.titles.len()).filter(|&column| is_free[column]).collect::<Vec<_>>();

        let given: Vec<usize> =
            options.time_column.iter().map(|wanted| sample.column(wanted)).collect::<Result<_>>()?;
        let candidates =
            clock_candidates(&sample, &if given.is_empty() { free(&is_free) } else { given }, options);
        let mut clocks = weigh(&sample, candidates, &named, options)?;
        for clock in &mut clocks {
            clock.settle_unit(&sample)?;
            if clock.zone.is_none() && options.time_zone.is_none() {
                clock.zone = preamble_zone(&sample);
            }
            for column in clock.columns() {
                is_free[column] = false;
            }
        }

        let mut listed = Vec::new();
        if named.is_empty() {
            listed = columns::values(&sample, &free(&is_free), options)?;
            for &column in &listed {
                is_free[column] = false;
            }
        }
        if sample.tag.is_none()
            && named.is_empty()
            && let Some(found) = text.sheet.as_ref().and_then(|sheet| names.find(sheet.as_bytes()))
        {
            named.push(Named {
                numbers: found.numbers.to_vec(),
                title: listed[0],
                column: listed[0],
                is_exact: true,
            });
        }
        let qualities = Qualities::new(&sample, &free(&is_free), options)?;
        let all_cells = named
            .iter()
            .map(|found| found.column)
            .chain(listed.iter().copied())
            .flat_map(|column| sample.cells(column));
        let decimal = options.decimal.or(Decimal::shown_by_all(all_cells));
        let given_decimal = if text.is_typed { None } else { options.decimal };
        let style = |number: u32, shown_by_column: Option<Decimal>| {
            let wanted = &names.all[number as usize];
            let decimal = given_decimal.or(shown_by_column).or(decimal);
            let is_swapped = options.thousands.contains(&wanted.name);
            let given_unit = options.unit.iter().find(|(name, _)| *name == wanted.name);
            let unit = given_unit.map(|(_, unit)| unit.clone()).or(wanted.unit.clone());
            Style::new(
                if is_swapped { Some(decimal.unwrap_or(Decimal::Point).other()) } else { decimal },
                is_swapped || options.decimal.is_some(),
                unit,
            )
        };

        let mut groups: Vec<Group> =
            clocks.into_iter().map(|clock| Group { clock, values: Vec::new() }).collect();
        let is_time_last =
            groups.len() > 1 && named.iter().any(|found| found.column < groups[0].clock.column());
        for Named { numbers, title, column, is_exact } in named {
            let before = groups.partition_point(|group| group.clock.column() < column);
            let group = if is_time_last { before.min(groups.len() - 1) } else { before.saturating_sub(1) };
            let below = sample.units.first().map(|row| decode(row.cell(column))).unwrap_or_default();
            let in_title = sample.titles.get(title).map_or("", |title| split_unit(title).1);
            let stated_unit =
                if in_title.is_empty() { below.trim_matches(['(', ')', '[', ']']) } else { in_title };
            let (style, spelling) = (
                style(numbers[0], Decimal::shown_by_all(sample.cells(column))).with_title_unit(stated_unit),
                (!is_exact).then(|| sample.titles[title].clone()),
            );
            groups[group].values.push(ValueColumns {
                numbers,
                columns: vec![column],
                quality: qualities.of(title, column),
                style,
                spelling,
            });
        }
        if sample.tag.is_some() {
            let quality = qualities.of(listed[0], listed[0]);
            let value = |number: u32| ValueColumns {
                numbers: vec![number],
                columns: listed.clone(),
                quality: quality.clone(),
                style: style(number, None),
                spelling: None,
            };
            groups[0].values = (0..names.all.len() as u32).map(value).collect();
        }
        groups.retain(|group| !group.values.is_empty());
        for quality in
            groups.iter().flat_map(|group| &group.values).filter_map(|value| value.quality.as_ref())
        {
            is_free[quality.column] = false;
        }
        let unused: Vec<usize> = free(&is_free)
            .into_iter()
            .filter(|&column| sample.cells(column).next().is_some() || !sample.titles[column].is_empty())
            .collect();
        let is_label = |&column: &usize| {
            sample.cells(column).count() == sample.rows.len()
                && !sample.cells(column).any(|cell| is_number(cell) || super::header::is_time(cell))
        };
        let labels =
            if sample.tag.is_some() { unused.iter().copied().filter(is_label).collect() } else { Vec::new() };
        sample.rows.truncate(1);
        Ok(Self {
            sample,
            groups,
            filters,
            unused,
            labels,
            given_zone: options.time_zone.clone(),
            row_step: options.row_step,
        })
    }

    /// The orders that its dates could be in.
    pub fn date_orders(&self, given: Option<DateOrder>) -> Vec<DateOrder> {
        let is_open = |cell: &[u8]| super::dates::Stamp::leaves_order_open(&decode(cell));
        match given {
            Some(order) => vec![order],
            None if self.groups.iter().any(|group| self.sample.cells(group.clock.column()).any(is_open)) => {
                vec![DateOrder::Dmy, DateOrder::Mdy]
            }
            None => vec![DateOrder::Dmy],
        }
    }

    pub fn admits(&self, row: &impl Row) -> bool {
        self.filters.iter().all(|(column, text)| decode(row.cell(*column)) == *text)
    }
}

/// The best clock, or one for each group of values where times and values take turns.
fn weigh(
    sample: &Sample,
    mut all: Vec<Clock>,
    named: &[Named],
    options: &TableOptions,
) -> Result<Vec<Clock>> {
    let dated: Vec<Clock> = all.iter().filter(|clock| clock.is_dated).cloned().collect();
    let is_part = |column: usize| dated.iter().any(|clock| clock.columns().any(|part| part == column));
    let has_values = |columns: std::ops::Range<usize>| {
        columns.into_iter().any(|column| !is_part(column) && sample.is_mostly(column, is_number))
    };
    let starts: Vec<usize> = dated.iter().map(Clock::column).collect();
    if let [first, _, ..] = starts[..]
        && !named.is_empty()
        && starts.windows(2).all(|pair| has_values(pair[0]..pair[1]))
        && (has_values(starts[starts.len() - 1]..sample.titles.len())
            || named.iter().any(|found| found.column < first)
            || starts.len() > 2)
    {
        return Ok(dated);
    }
    all.sort_by_key(|clock| std::cmp::Reverse(clock.score));
    let stamps = |clock: &Clock| {
        sample.rows.iter().map(|row| clock.stamp(row, DateOrder::Dmy, &mut None)).collect::<Vec<_>>()
    };
    match &all[..] {
        [] if options.row_step.is_some() && options.time_column.is_empty() => Ok(vec![Clock::default()]),
        [] => bail!(
            "line {}: no column holds times; give --time-column, or --period for the time between rows",
            sample.line()
        ),
        [best, next, ..] if best.score == next.score && stamps(best) != stamps(next) => {
            let [one, other] = [best, next].map(|clock| sample.title(clock.column()));
            bail!("line {}: {one} and {other} could both be the time; give --time-column", sample.line())
        }
        [best, ..] => Ok(vec![best.clone()]),
    }
}

/// From a line such as `Time zone: Europe/Berlin`.
fn preamble_zone(sample: &Sample) -> Option<Zone> {
    sample.preamble.iter().find_map(|row| {
        let line = decode(&row.cells.join(&b' ')).into_owned();
        let lower = line.to_lowercase();
        ["time zone", "timezone", "time_zone", "zeitzone", "utc offset", "times are", "times in"]
            .iter()
            .any(|words| lower.contains(words))
            .then(|| Zone::within(&line))?
    })
}
