//! `init`: a plant file from an export, with a sensor for each column and the equations that the readings suggest.

mod noise;
mod sums;

use crate::calibrate::median;
use crate::engine::{figure, rounded};
use crate::ingest::{Cells, Wanted};
use crate::model::units::{Conversion, Unit};
use crate::model::{Nanos, format_duration};
use crate::plant_text::{entry, plain_name, sections, string};
use anyhow::{Context, Result};
use noise::Noise;
use sums::{Column, Sum};

/// So many readings are looked at in all, and so many of one column.
const READINGS: (usize, usize) = (10_000_000, 10_000);
/// Sums are looked for among at most so many columns of one kind.
const SEARCHED: usize = 500;

pub struct Export<'a> {
    columns: &'a [Wanted],
    readings: Vec<Vec<(Nanos, f64)>>,
}

pub struct Draft {
    pub text: String,
    pub summary: String,
    pub doubts: Vec<String>,
}

struct Tag<'a> {
    name: String,
    column: &'a Wanted,
    unit: Option<Unit>,
    ticks: Vec<f64>,
    noise: Noise,
    is_signal: bool,
    /// Its noise and its standing error by the equations that it is in; zero if there are none.
    sigma: f64,
    accuracy: f64,
}

impl<'a> Export<'a> {
    pub fn new(columns: &'a [Wanted]) -> Self {
        Self { columns, readings: vec![Vec::new(); columns.len()] }
    }

    pub fn add_row(&mut self, time: Nanos, cells: &Cells) {
        let most = (READINGS.0 / self.columns.len()).min(READINGS.1);
        for &(column, value) in cells.iter().filter(|cell| !cell.1.is_nan()) {
            let own = &mut self.readings[column as usize];
            own.extend((own.len() < most).then_some((time, value)));
        }
    }

    /// The columns' usual step, to a round time if that is near.
    fn period(&self) -> Option<Nanos> {
        let step = |own: &Vec<(Nanos, f64)>| {
            median(
                own.windows(2)
                    .map(|pair| (pair[1].0 - pair[0].0) as f64)
                    .filter(|&step| step > 0.0)
                    .collect(),
            )
        };
        let step = median(self.readings.iter().filter_map(step).collect())?;
        let round = [864e11, 36e11, 6e10, 1e9, 1e8, 1e7].map(|unit| (step / unit).round() * unit);
        Some(
            round.into_iter().find(|own| (own / step - 1.0).abs() < 0.03).unwrap_or((step / 1e6).ceil() * 1e6)
                as Nanos,
        )
    }

    fn tags(&self, period: Nanos) -> Vec<Tag<'a>> {
        let start = self.readings.iter().filter_map(|own| Some(own.first()?.0)).min().unwrap_or(0);
        let tick = |time: Nanos| time.saturating_sub(start).saturating_add(period / 2) / period;
        let mut all: Vec<i64> = self.readings.iter().flatten().map(|own| tick(own.0)).collect();
        all.sort_unstable();
        all.dedup();
        all.truncate(READINGS.0 / self.columns.len());
        let mut names = Vec::new();
        let tag = |(column, readings): (&'a Wanted, &Vec<(Nanos, f64)>)| {
            let mut ticks = vec![f64::NAN; all.len()];
            for (place, value) in
                readings.iter().filter_map(|own| Some((all.binary_search(&tick(own.0)).ok()?, own.1)))
            {
                ticks[place] = value;
            }
            // What stands in brackets is left out of a name, unless it tells two apart.
            let is_taken = names.contains(&plain_name(&column.name, &[]));
            names.push(plain_name(
                &if is_taken { column.name.replace(['(', '['], " ") } else { column.name.clone() },
                &names,
            ));
            let is_switch = readings.iter().all(|own| own.1 == 0.0 || own.1 == 1.0)
                && readings.iter().any(|own| own.1 == 1.0);
            let (unit, noise) = (column.unit.as_deref().and_then(Unit::parse), Noise::of(&ticks));
            Tag {
                name: names[names.len() - 1].clone(),
                column,
                unit,
                ticks,
                noise,
                is_signal: column.is_signal || is_switch,
                sigma: 0.0,
                accuracy: 0.0,
            }
        };
        self.columns.iter().zip(&self.readings).map(tag).collect()
    }

    pub fn draft(&self, name: &str) -> Result<Draft> {
        let period = self.period().context("no column has readings at two different times")?;
        let (mut tags, mut doubts, mut equations, mut counts) =
            (self.tags(period), Vec::new(), String::new(), [0; 2]);
        for mut kind in kinds(&tags) {
            if kind.len() > SEARCHED {
                doubts.push(format!(
                    "sums were not looked for from `{}` on: there are over {SEARCHED} of its kind",
                    tags[kind[SEARCHED]].name
                ));
                kind.truncate(SEARCHED);
            }
            let unit = tags[kind[0]].unit;
            let conversions: Vec<(f64, f64)> = kind
                .iter()
                .map(|&own| {
                    tags[own]
                        .unit
                        .zip(unit)
                        .and_then(|(own, first)| own.to(first))
                        .map_or((1.0, 0.0), |Conversion { factor, offset }| (factor, offset))
                })
                .collect();
            let column = |(&own, (factor, offset)): (&usize, &(f64, f64))| {
                let Tag { ticks, noise, .. } = &tags[own];
                Column {
                    ticks: ticks.iter().map(|own| own * factor + offset).collect(),
                    sigma: noise.sigma * factor,
                    resolution: noise.resolution * factor,
                }
            };
            let columns: Vec<Column> = kind.iter().zip(&conversions).map(column).collect();
            for sum in sums::find(&columns, unit.is_none_or(|unit| unit.kind.is_flow())) {
                let text = equation(&sum, |column| (&tags[kind[column]].name, conversions[column]));
                let number = counts[0] + counts[1] + 1;
                let line = format!(
                    "{}_{number} = {}",
                    if sum.terms.len() == 2 { "copy" } else { "sum" },
                    string(&text)
                );
                let miss = format!("misses by {} ± {}", figure(sum.miss.0.abs(), 2), figure(sum.miss.1, 2));
                counts[usize::from(sum.doubt.is_some())] += 1;
                if let Some(doubt) = sum.doubt {
                    equations += &format!("# {line} # unsure: {doubt}; it {miss}\n");
                    doubts.push(format!("{text}: {doubt}"));
                    continue;
                }
                equations += &format!("{line} # {miss}\n");
                // What the sum misses by is shared out as the noise is, so that the record itself raises no alarm.
                for &(column, _) in &sum.terms {
                    let tag = &mut tags[kind[column]];
                    let share = tag.noise.sigma / sum.expected;
                    tag.sigma = tag.sigma.max(share * sum.miss.1);
                    if sum.miss.0.abs() > sum.miss.1 / 4.0 {
                        tag.accuracy = tag.accuracy.max(share * sum.miss.0.abs());
                    }
                }
            }
        }
        let (mut signals, mut variables, mut sensors) = (String::new(), String::new(), String::new());
        for tag in &tags {
            let column =
                (tag.column.name != tag.name).then(|| format!("column = {}", string(&tag.column.name)));
            if tag.is_signal {
                signals += &entry(&tag.name, column.as_slice(), "");
                continue;
            }
            let unit = tag.column.unit.iter().map(|unit| format!("unit = {}", string(unit)));
            variables += &entry(
                &tag.name,
                &unit.chain([format!("guess = {:?}", rounded(tag.noise.level, 3))]).collect::<Vec<_>>(),
                "",
            );
            let (sigma, doubt) =
                if tag.sigma > 0.0 { (tag.sigma, None) } else { (tag.noise.sigma, tag.noise.doubt) };
            let mut keys =
                vec![format!("measures = {}", string(&tag.name)), format!("sigma = {:?}", rounded(sigma, 2))];
            keys.extend(
                (tag.accuracy > 0.0)
                    .then(|| format!("accuracy = {:?}", rounded(tag.accuracy, 2)))
                    .into_iter()
                    .chain(column),
            );
            sensors +=
                &entry(&tag.name, &keys, &doubt.map_or(String::new(), |doubt| format!("unsure: {doubt}")));
            doubts.extend(doubt.map(|doubt| format!("{}: {doubt}", tag.name)));
        }
        let head = format!(
            "# A first plant file, from readings alone. Keep the equations that the plant's drawings bear out, and add\n\
             # those that are missing. Then run `reconcild check` and `reconcild calibrate`.\nname = {}\nperiod = \"{}\"\n",
            string(&plain_name(name, &[])),
            format_duration(period)
        );
        let body = sections(&[
            ("signals", &signals),
            ("variables", &variables),
            ("equations", &equations),
            ("sensors", &sensors),
        ]);
        let counted = |lines: &str, noun| crate::text::counted(lines.lines().count(), noun);
        let summary = format!(
            "{} and {}; equations: {} sure, and {} unsure and commented out",
            counted(&sensors, "sensor"),
            counted(&signals, "signal"),
            counts[0],
            counts[1]
        );
        Ok(Draft { text: head + &body, summary, doubts })
    }
}

/// The sensors that could stand in one equation: those whose units convert, or are the same label.
fn kinds(tags: &[Tag]) -> Vec<Vec<usize>> {
    let mut kinds: Vec<Vec<usize>> = Vec::new();
    for (number, tag) in
        tags.iter().enumerate().filter(|own| !own.1.is_signal && own.1.noise.resolution > 0.0)
    {
        let is_alike = |other: &Tag| {
            tag.unit.zip(other.unit).map_or(tag.column.unit == other.column.unit, |(a, b)| a.kind == b.kind)
        };
        match kinds.iter_mut().find(|kind| is_alike(&tags[kind[0]])) {
            Some(kind) => kind.push(number),
            None => kinds.push(vec![number]),
        }
    }
    kinds
}

/// The shorter side comes first.
fn equation<'a>(sum: &Sum, named: impl Fn(usize) -> (&'a String, (f64, f64))) -> String {
    let term = |term: &(usize, f64)| {
        let (name, (factor, offset)) = named(term.0);
        let factor = if factor == 1.0 { String::new() } else { format!("{} * ", rounded(factor, 7)) };
        let offset = if offset == 0.0 { String::new() } else { format!(" + {}", rounded(offset, 7)) };
        format!("{factor}{name}{offset}").replace("+ -", "- ")
    };
    let mut sides =
        [1.0, -1.0].map(|sign| sum.terms.iter().filter(|own| own.1 == sign).map(term).collect::<Vec<_>>());
    sides.sort_by_key(Vec::len);
    sides.map(|side| if side.is_empty() { "0".into() } else { side.join(" + ") }).join(" = ")
}
