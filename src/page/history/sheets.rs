//! The balance sheets of the periods that have ended, in a bounded space.

use crate::engine::{Line, LineKind, Period};
use crate::ingest::format_time;
use crate::model::{Model, units};
use crate::state::history::{Sheet, SheetLine};
use serde::Serialize;

/// Of each length of period. The fewest are kept whatever room they take.
const MOST_SHEETS: usize = 400;
const LEAST_SHEETS: usize = 2;
/// A loss below this share of the largest total is that of an exact balance.
const ROUNDING: f64 = 1e-7;
/// A line with its texts, roughly.
const LINE_BYTES: usize = 2 * size_of::<SheetLine>();

pub struct Sheets {
    /// In the order in which they first came.
    kept: Vec<KeptSheet>,
    /// For each length of period.
    room: usize,
}

struct KeptSheet {
    sheet: Sheet,
    is_stored: bool,
}

/// A sheet in the page's list of them.
#[derive(Serialize)]
pub struct SheetTitle<'a> {
    key: String,
    every: &'a str,
    from: String,
    to: String,
    is_open: bool,
    is_final: bool,
    revision: u32,
    remarks: &'a [String],
    is_restated: bool,
    basis: Option<&'a str>,
}

impl Sheets {
    pub fn new(model: &Model, bytes: usize) -> Self {
        let lengths = model.totals.as_ref().map_or(1, |totals| totals.schedules.len());
        Self { kept: Vec::new(), room: bytes / lengths }
    }

    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Sheet> {
        self.kept.iter().map(|kept| &kept.sheet)
    }

    /// Those that have come or changed since the last call.
    pub fn take_unstored(&mut self) -> Vec<Sheet> {
        let mut unstored = Vec::new();
        for kept in self.kept.iter_mut().filter(|kept| !kept.is_stored) {
            unstored.push(kept.sheet.clone());
            kept.is_stored = true;
        }
        unstored
    }

    pub fn record(&mut self, model: &Model, period: &Period) {
        let mut sheet = sheet_of(model, period);
        if let Some(earlier) = self.all().find(|earlier| is_same_period(earlier, &sheet)) {
            let before: foldhash::HashMap<_, _> = earlier
                .lines
                .iter()
                .map(|line| ((&line.kind, &line.name, &line.unit), line.first_value))
                .collect();
            for line in &mut sheet.lines {
                line.first_value =
                    before.get(&(&line.kind, &line.name, &line.unit)).copied().unwrap_or(f64::NAN);
            }
        }
        self.push(sheet);
    }

    /// It replaces an earlier revision.
    pub fn push(&mut self, sheet: Sheet) {
        if let Some(kept) = self.kept.iter_mut().find(|kept| is_same_period(&kept.sheet, &sheet)) {
            *kept = KeptSheet { sheet, is_stored: false };
            return;
        }
        let most = (self.room / (LINE_BYTES * sheet.lines.len().max(1))).clamp(LEAST_SHEETS, MOST_SHEETS);
        let mut alike = 1 + self.all().filter(|other| other.every == sheet.every).count();
        self.kept.retain(|kept| {
            let is_dropped = alike > most && kept.sheet.every == sheet.every;
            if is_dropped {
                alike -= 1;
            }
            !is_dropped
        });
        self.kept.push(KeptSheet { sheet, is_stored: false });
    }
}

fn is_same_period(one: &Sheet, other: &Sheet) -> bool {
    one.from == other.from && one.every == other.every
}

/// What names a sheet in the page's addresses.
pub fn key(sheet: &Sheet) -> String {
    let every: String = sheet.every.chars().filter(char::is_ascii_alphanumeric).collect();
    format!("{every}-{}", sheet.from)
}

impl<'a> SheetTitle<'a> {
    pub fn new(sheet: &'a Sheet, is_open: bool) -> Self {
        Self {
            key: key(sheet),
            every: &sheet.every,
            from: format_time(sheet.from).to_string(),
            to: format_time(sheet.to).to_string(),
            is_open,
            is_final: sheet.is_final,
            revision: sheet.revision,
            remarks: &sheet.remarks,
            is_restated: sheet.is_restated,
            basis: sheet.basis.as_deref(),
        }
    }
}

pub fn sheet_of(model: &Model, period: &Period) -> Sheet {
    let lines = period.lines(model);
    let units = units_by_use(&lines);
    let mut shown: Vec<SheetLine> = Vec::new();
    let mut largest_total: f64 = 0.0;
    for line in &lines {
        let (unit, factor) = common_unit(line, &units);
        let (value, sigma) = (factor * line.figure.value, factor * line.figure.sigma);
        if line.kind == LineKind::Stream {
            largest_total = largest_total.max(value.abs());
        }
        let may_have_lost = value.abs() + sigma > ROUNDING * largest_total;
        if line.kind != LineKind::Loss || line.is_at_leaking_node || may_have_lost {
            shown.push(SheetLine {
                kind: line.kind.name().into(),
                name: line.name.into(),
                description: line.description.map(String::from),
                unit: unit.map(String::from),
                value,
                sigma,
                measured: factor * line.figure.measured,
                covered: line.figure.covered,
                first_value: value,
                previous: period.previous(line.kind, line.name).map(|previous| factor * previous),
                test: Some(line.figure.meter_test()).filter(|test| test.is_finite()),
            });
        }
    }
    let every = model.totals.as_ref().map(|totals| totals.schedules[period.schedule].text.clone());
    Sheet {
        every: every.unwrap_or_default(),
        from: period.from,
        to: period.to,
        revision: period.revision,
        is_final: period.is_final,
        lines: shown,
        remarks: period.remarks(model),
        is_restated: period.restatement.is_some(),
        basis: Some(format!(
            "reconcild {}, plant file SHA-256 {}",
            env!("CARGO_PKG_VERSION"),
            model.file.sha256
        )),
    }
}

/// The units of the streams' totals, the most used first.
fn units_by_use<'a>(lines: &[Line<'a>]) -> Vec<&'a str> {
    let mut uses: Vec<(&str, usize)> = Vec::new();
    for unit in lines.iter().filter(|line| line.kind == LineKind::Stream).filter_map(|line| line.unit) {
        match uses.iter_mut().find(|(known, _)| *known == unit) {
            Some((_, count)) => *count += 1,
            None => uses.push((unit, 1)),
        }
    }
    uses.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    uses.into_iter().map(|(unit, _)| unit).collect()
}

/// A line's unit on the sheet, and the factor to it. Whatever a node's balance adds up is in one unit. A component
/// keeps the unit that suits it, such as grams of gold beside tonnes of ore.
fn common_unit<'a>(line: &Line<'a>, units: &[&'a str]) -> (Option<&'a str>, f64) {
    if let (LineKind::Stream | LineKind::Stock | LineKind::Loss, Some(unit)) = (line.kind, line.unit) {
        for &common in units {
            if let Some(conversion) = units::conversion(unit, common) {
                return (Some(common), conversion.factor);
            }
        }
    }
    (line.unit, 1.0)
}
