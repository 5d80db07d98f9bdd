//! What the user is told of how each file was understood.

use super::clock::TimePart;
use super::names::Names;
use super::omissions::{LossCount, Omissions};
use super::rows::decode;
use super::section::Section;
use super::zones::Zone;
use crate::ingest::format_time;
use std::collections::BTreeSet;

/// A list shows this many.
const SHOWN: usize = 6;
pub struct Remark {
    pub is_warning: bool,
    pub text: String,
}

impl Omissions {
    fn tell(&self, sections: &[&Section], names: &Names, say: &mut dyn FnMut(bool, String)) {
        let spans = || sections.iter().filter_map(|section| section.facts.span);
        let (first, last) = (
            spans().map(|(start, _)| start).min().unwrap_or(0),
            spans().map(|(_, end)| end).max().unwrap_or(0),
        );
        let rows = counted(sections.iter().map(|section| section.facts.rows).sum(), "row");
        let sheets = listed(sections.iter().filter_map(|section| Some(ticked(section.text.sheet.as_ref()?))));
        let sheets = sheets.map_or(String::new(), |sheets| format!(" in {sheets}"));
        let clocks = listed(sections.iter().map(|section| describe_clock(section))).unwrap_or_default();
        say(false, format!("{rows}{sheets} from {} to {}; {clocks}", format_time(first), format_time(last)));

        let fed: BTreeSet<&str> =
            sections.iter().flat_map(|section| section.fed()).map(|number| names.name(number)).collect();
        let mut parts = vec![format!("read {}", listed(fed.into_iter().map(ticked)).unwrap_or_default())];
        let mut add = |words: &str, items: &mut dyn Iterator<Item = String>| {
            parts.extend(listed(items).map(|items| format!("{words} {items}")))
        };
        let each_value = || {
            sections.iter().flat_map(|&section| {
                section.values().map(move |value| (&section.layout.sample, section, value))
            })
        };
        add(
            "tags in",
            &mut sections
                .iter()
                .filter_map(|section| Some(section.layout.sample.title(section.layout.sample.tag?))),
        );
        add(
            "values in",
            &mut each_value()
                .filter(|(sample, ..)| sample.tag.is_some())
                .flat_map(|(sample, _, value)| value.columns.iter().map(|&column| sample.title(column))),
        );
        add(
            "qualities in",
            &mut each_value()
                .filter_map(|(sample, _, value)| Some(sample.title(value.quality.as_ref()?.column))),
        );
        add("numbers in", &mut self.units.iter().map(|unit| ticked(unit)));
        add(
            "not used:",
            &mut sections.iter().flat_map(|section| {
                section.layout.unused.iter().map(|&column| section.layout.sample.title(column))
            }),
        );
        add("sheets skipped:", &mut self.skipped_sheets.iter().map(|sheet| ticked(sheet)));
        say(false, parts.join("; "));

        let loose = each_value().filter_map(|(_, section, value)| {
            let (name, tag) =
                (names.name(value.numbers[0]), section.facts.tags.get(value.numbers[0] as usize));
            let spelling =
                tag.and_then(|tag| Some(decode(tag.as_ref()?).into_owned())).or(value.spelling.clone());
            spelling
                .filter(|spelling| spelling != name.trim())
                .map(|spelling| format!("{} for {}", ticked(&spelling), ticked(name)))
        });
        if let Some(loose) = listed(loose) {
            say(false, format!("took {loose}"));
        }
        for (is_warning, text) in self.unit_remarks.iter().rev().take(2 * SHOWN) {
            say(*is_warning, text.clone());
        }
        if let Some(more @ 1..) = self.unit_remarks.len().checked_sub(2 * SHOWN) {
            say(false, format!("{more} more columns are not in the plant file's units"));
        }
        for (loss, LossCount { count, first }) in &self.losses {
            let what = counted(*count, loss.noun());
            say(loss.is_warning(), format!("did not use {what} {}; the first is {first}", loss.reason()));
        }
        if let Some(line) = sections.iter().find_map(|section| section.facts.skipped_hour) {
            say(
                true,
                format!(
                    "line {line}: an hour is skipped, as local time does in spring; if it is local, give --time-zone"
                ),
            );
        }
    }
}

fn describe_clock(section: &Section) -> String {
    let (layout, clock) = (&section.layout, &section.layout.groups[0].clock);
    let columns: Vec<String> = clock.columns().map(|column| layout.sample.title(column)).collect();
    let zone = match (&clock.zone, &layout.given_zone) {
        _ if columns.is_empty() => return "they have no times".into(),
        _ if !clock.is_dated => "as time since 1970 or since the start".into(),
        _ if clock.column_of(TimePart::Zone).is_some() => "with its zone".into(),
        (Some(zone), _) => format!("in {}", zone.describe()),
        (_, Some(zone)) => format!("in {} where it states no zone", Zone::Known(zone.clone()).describe()),
        _ if section.facts.is_local => "taken as UTC (see --time-zone)".into(),
        _ => "with its zone".into(),
    };
    format!(
        "the time is {}{}, {zone}",
        columns.join(" + "),
        if layout.groups.len() > 1 { " and the like beside each value" } else { "" }
    )
}

pub fn remarks(by_file: &[Omissions], sections: &[Section], names: &Names) -> Vec<Remark> {
    let mut remarks = Vec::new();
    for (file, omissions) in by_file.iter().enumerate() {
        let of_file: Vec<&Section> = sections.iter().filter(|section| section.file == file).collect();
        omissions.tell(&of_file, names, &mut |is_warning, text| {
            remarks.push(Remark { is_warning, text: format!("{}: {text}", omissions.name) })
        });
    }
    let fed: foldhash::HashSet<&str> =
        sections.iter().flat_map(Section::fed).map(|number| names.name(number)).collect();
    let absent: Vec<&str> =
        names.all.iter().map(|wanted| &wanted.name[..]).filter(|name| !fed.contains(name)).collect();
    let (sample, omissions) = (&sections[0].layout.sample, &by_file[sections[0].file]);
    let (what, others): (_, Vec<String>) = match sample.tag {
        Some(_) => ("tag", omissions.other_tags.iter().cloned().collect()),
        None => (
            "column",
            sections[0].layout.unused.iter().map(|&column| sample.titles[column].clone()).collect(),
        ),
    };
    let told = absent
        .iter()
        .take(10)
        .map(|name| format!("{}, so it counts as missing", Names::absence(name, what, &others)));
    let more = (absent.len() > 10).then(|| format!("{} more sensors have no readings", absent.len() - 10));
    remarks.extend(
        told.chain(more).map(|text| Remark { is_warning: true, text: format!("{}: {text}", omissions.name) }),
    );
    remarks
}

fn ticked(text: &str) -> String {
    format!("`{}`", text.escape_debug())
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Each once; None if there are none.
fn listed(items: impl Iterator<Item = String>) -> Option<String> {
    let mut seen = foldhash::HashSet::default();
    let all: Vec<String> = items.filter(|item| seen.insert(item.clone())).collect();
    let more = if all.len() > SHOWN { format!(" and {} more", all.len() - SHOWN) } else { String::new() };
    (!all.is_empty()).then(|| all[..all.len().min(SHOWN)].join(", ") + &more)
}
