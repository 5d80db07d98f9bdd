//! The equations of a first plant file, among sensors whose units agree.

use super::Tag;
use super::sums::{self, Column, Sum, Summary, Term};
use crate::engine::{figure, rounded};
use crate::model::units::Conversion;
use crate::plant_text::string;

/// Sums are looked for among at most this many columns of one kind.
const SEARCHED: usize = 500;

#[derive(Default)]
pub struct Equations {
    /// The lines of the file's section.
    pub text: String,
    pub sure: usize,
    pub unsure: usize,
    pub doubts: Vec<String>,
}

/// A tag, and the way from its unit to that of its equations.
struct Member {
    tag: usize,
    conversion: Conversion,
}

impl Equations {
    /// Also gives each tag the sigma and the accuracy that its equations show.
    pub(super) fn find(tags: &mut [Tag]) -> Self {
        let mut found = Self::default();
        for mut kind in kinds(tags) {
            if kind.len() > SEARCHED {
                found.doubts.push(format!(
                    "sums were not looked for from `{}` on: there are over {SEARCHED} of its kind",
                    tags[kind[SEARCHED]].name
                ));
                kind.truncate(SEARCHED);
            }
            let common_unit = tags[kind[0]].unit;
            let adds_up =
                common_unit.map_or(!is_named_as_a_temperature(&tags[kind[0]]), |unit| unit.kind.is_flow());
            let member = |tag: usize| {
                let conversion = tags[tag].unit.zip(common_unit).and_then(|(unit, common)| unit.to(common));
                Member { tag, conversion: conversion.unwrap_or(Conversion { factor: 1.0, offset: 0.0 }) }
            };
            let members: Vec<Member> = kind.into_iter().map(member).collect();
            let columns: Vec<Column> = members.iter().map(|member| member.column(tags)).collect();
            for sum in sums::find(&columns, adds_up) {
                found.write(&sum, &equation(&sum, &members, tags));
                if sum.doubt.is_none() {
                    for term in &sum.terms {
                        take_share(&mut tags[members[term.column].tag], &sum);
                    }
                }
            }
        }
        found
    }

    fn write(&mut self, sum: &Sum, equation: &str) {
        let noun = if sum.terms.len() == 2 { "copy" } else { "sum" };
        let line = format!("{noun}_{} = {}", self.sure + self.unsure + 1, string(equation));
        let miss =
            format!("misses by {} ± {}", figure(sum.miss.middle.abs(), 2), figure(sum.miss.scatter, 2));
        if let Some(doubt) = sum.doubt {
            self.unsure += 1;
            self.text += &format!("# {line} # unsure: {doubt}; it {miss}\n");
            self.doubts.push(format!("{equation}: {doubt}"));
        } else {
            self.sure += 1;
            self.text += &format!("{line} # {miss}\n");
        }
    }
}

impl Member {
    fn column(&self, tags: &[Tag]) -> Column {
        let Tag { ticks, noise, .. } = &tags[self.tag];
        let Conversion { factor, offset } = self.conversion;
        Column {
            ticks: ticks.iter().map(|reading| reading * factor + offset).collect(),
            sigma: noise.sigma * factor,
            resolution: noise.resolution * factor,
        }
    }
}

/// What a sum misses by is shared out as the noise is, so that the record itself raises no alarm.
fn take_share(tag: &mut Tag, sum: &Sum) {
    let Summary { middle, scatter } = sum.miss;
    let share = tag.noise.sigma / sum.expected;
    tag.sigma = tag.sigma.max(share * scatter);
    if middle.abs() > scatter / 4.0 {
        tag.accuracy = tag.accuracy.max(share * middle.abs());
    }
}

/// With no unit to go by, a name such as `TT-101`, `T_hot` or `SupplyTemp` tells of a temperature.
fn is_named_as_a_temperature(tag: &Tag) -> bool {
    let name = tag.column.name.to_lowercase();
    let mut words = name.split(|letter: char| !letter.is_alphabetic()).filter(|word| !word.is_empty());
    let first = words.clone().next().unwrap_or("");
    name.contains("temp")
        || first == "t"
        || words.any(|word| ["tt", "ti", "te", "tic", "tit", "degc", "degf"].contains(&word))
}

/// The sensors that could stand in one equation: those whose units convert, or are the same label.
fn kinds(tags: &[Tag]) -> Vec<Vec<usize>> {
    let mut kinds: Vec<Vec<usize>> = Vec::new();
    for (number, tag) in
        tags.iter().enumerate().filter(|(_, tag)| !tag.is_signal && tag.noise.resolution > 0.0)
    {
        let is_alike = |other: &Tag| {
            let has_same_label = tag.column.unit == other.column.unit
                && is_named_as_a_temperature(tag) == is_named_as_a_temperature(other);
            tag.unit.zip(other.unit).map_or(has_same_label, |(a, b)| a.kind == b.kind)
        };
        match kinds.iter_mut().find(|kind| is_alike(&tags[kind[0]])) {
            Some(kind) => kind.push(number),
            None => kinds.push(vec![number]),
        }
    }
    kinds
}

/// The shorter side comes first.
fn equation(sum: &Sum, members: &[Member], tags: &[Tag]) -> String {
    let text = |term: &Term| {
        let Member { tag, conversion: Conversion { factor, offset } } = members[term.column];
        let factor = if factor == 1.0 { String::new() } else { format!("{} * ", rounded(factor, 7)) };
        let offset = if offset == 0.0 { String::new() } else { format!(" + {}", rounded(offset, 7)) };
        format!("{factor}{}{offset}", tags[tag].name).replace("+ -", "- ")
    };
    let side = |sign: f64| sum.terms.iter().filter(|term| term.sign == sign).map(text).collect::<Vec<_>>();
    let mut sides = [side(1.0), side(-1.0)];
    sides.sort_by_key(Vec::len);
    sides.map(|side| if side.is_empty() { "0".into() } else { side.join(" + ") }).join(" = ")
}
