//! The folders `totals` and `stocks`: every revision of every period, and what a restatement has changed in them.

use super::events::Events;
use super::parts;
use super::table::Table;
use crate::engine::{Line, Period, Restatement};
use crate::model::{Model, Nanos};
use crate::replay::rows::{self, Cell, Kind, TOTAL_COLUMNS, headings};
use anyhow::Result;
use foldhash::HashMap;
use std::path::Path;
use std::sync::Arc;

/// They follow those of the CSV.
const FURTHER_COLUMNS: [(&str, Kind); 10] = [
    ("every", Kind::Text),
    ("kind", Kind::Text),
    ("revision", Kind::Count),
    ("final", Kind::Flag),
    ("restated", Kind::Flag),
    ("previous", Kind::Number),
    ("after_command", Kind::Count),
    ("test", Kind::Number),
    ("version", Kind::Text),
    ("sha256", Kind::Text),
];
/// A figure has moved once it differs by more than this share of its size and its sigma.
const ROUNDING: f64 = 1e-9;

pub struct Totals {
    pub totals: Events,
    /// The stocks and losses that the CSV leaves out.
    pub stocks: Events,
}

/// A period, with the plant file that gave it.
pub type ModelPeriod = (Arc<Model>, Period);

/// The last that was published of a period.
#[derive(Default)]
struct Published {
    highest_revision: u32,
    /// By kind and title: the value, its sigma, and what was measured.
    lines: HashMap<(String, String), [f64; 3]>,
}

fn every<'a>(model: &'a Model, period: &Period) -> &'a str {
    model.totals.as_ref().map_or("", |totals| &totals.schedules[period.schedule].text)
}

/// What tells a period from all others, whatever the plant file.
pub fn identity(model: &Model, period: &Period) -> (Nanos, Nanos, String) {
    (period.to, period.from, every(model, period).into())
}

impl Totals {
    pub fn open(archive: &Path) -> Result<Self> {
        let headings = headings(&[&TOTAL_COLUMNS[..], &FURTHER_COLUMNS].concat());
        let open = |name: &str| Events::open(archive.join(name), "to", &headings);
        Ok(Self { totals: open("totals")?, stocks: open("stocks")? })
    }

    /// A restatement is noted with the number of the latest correction that it has followed.
    pub fn add(&mut self, model: &Model, period: &Period, latest_correction: u32) {
        let (remarks, is_restated) = (period.remarks(model).join(" "), period.restatement.is_some());
        for line in period.lines(model) {
            let further = [
                Cell::text(every(model, period)),
                Cell::text(line.kind.name()),
                Cell::Count(period.revision.into()),
                Cell::Flag(period.is_final),
                Cell::Flag(is_restated),
                period.previous(line.kind, line.name).map_or(Cell::Empty, Cell::number),
                if is_restated { Cell::Count(latest_correction.into()) } else { Cell::Empty },
                Cell::number(line.figure.meter_test()),
                Cell::text(env!("CARGO_PKG_VERSION")),
                Cell::text(&model.file.sha256),
            ];
            let folder = if rows::is_among_totals(&line) { &mut self.totals } else { &mut self.stocks };
            folder.push(&[&rows::total_row(period, &line, &remarks)[..], &further].concat());
        }
    }

    /// Of the periods that have been worked out again, those that differ from what is on disk, as their next revisions.
    ///
    /// A restatement for the same `latest_correction` does not count. It is from before a kill, and may not have reached
    /// the broker, so it is given again.
    pub fn restated(&self, periods: Vec<ModelPeriod>, latest_correction: u32) -> Result<Vec<ModelPeriod>> {
        let Some(earliest) = periods.iter().map(|(_, period)| period.to).min() else { return Ok(periods) };
        let published = self.published_from(earliest, latest_correction)?;
        let restated = |(model, period): ModelPeriod| {
            let (mut restatement, mut has_changed) = (Restatement::default(), false);
            let Some(published) = published.get(&identity(&model, &period)) else {
                let period = Period { restatement: Some(restatement), ..period };
                return (!period.corrections.is_empty()).then_some((model, period));
            };
            for line in period.lines(&model) {
                let key = (line.kind.name().to_owned(), rows::line_title(&line).into_owned());
                let [value, sigma, measured] = published.lines.get(&key).copied().unwrap_or([f64::NAN; 3]);
                let Line { figure, kind, name, .. } = line;
                let least = ROUNDING * (figure.value.abs() + figure.sigma).max(0.0);
                let differs = |before: f64, now: f64| {
                    before.is_finite() != now.is_finite() || (before - now).abs() > least
                };
                if differs(value, figure.value) {
                    restatement.previous.insert((kind.name(), name.into()), value);
                }
                has_changed |= differs(value, figure.value)
                    || differs(sigma, figure.sigma)
                    || differs(measured, figure.measured);
            }
            let revision = published.highest_revision + 1;
            has_changed.then_some((model, Period { revision, restatement: Some(restatement), ..period }))
        };
        Ok(periods.into_iter().filter_map(restated).collect())
    }

    fn published_from(
        &self,
        earliest: Nanos,
        latest_correction: u32,
    ) -> Result<HashMap<(Nanos, Nanos, String), Published>> {
        let mut all = HashMap::<_, Published>::default();
        let names = [
            "to",
            "from",
            "every",
            "kind",
            "name",
            "revision",
            "after_command",
            "value",
            "sigma",
            "measured",
        ];
        let number = |cell: &Cell| if let Cell::Number(number) = cell { *number } else { f64::NAN };
        for folder in [&self.totals, &self.stocks] {
            for (path, _) in parts::within(folder.parts.folder(), "to", &(earliest..=Nanos::MAX))? {
                Table::read(&path)?.for_rows(&names, |row| {
                    use Cell::{Count, Text, Time};
                    if let [
                        Time(to),
                        Time(from),
                        Text(every),
                        Text(kind),
                        Text(name),
                        Count(revision),
                        after,
                        value,
                        sigma,
                        measured,
                    ] = row
                        && *after != Count(latest_correction.into())
                    {
                        let period = all.entry((*to, *from, every.to_string())).or_default();
                        period.highest_revision = period.highest_revision.max(*revision as u32);
                        period.lines.insert(
                            (kind.to_string(), name.to_string()),
                            [value, sigma, measured].map(number),
                        );
                    }
                    Ok(())
                })?;
            }
        }
        Ok(all)
    }
}
