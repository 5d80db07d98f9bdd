//! What a user would miss of a plant's records, by name, and how much of that an edited plant file keeps.

use crate::model::Model;
use crate::state::Records;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Alarms,
    OutOfService,
    Accepted,
    Corrections,
    Periods,
    Totals,
    Samples,
    Sensors,
}

impl Kind {
    pub fn title(self) -> &'static str {
        match self {
            Self::Alarms => "standing alarms",
            Self::OutOfService => "out-of-service marks",
            Self::Accepted => "accepted errors",
            Self::Corrections => "corrections",
            Self::Periods => "open periods",
            Self::Totals => "totals to date",
            Self::Samples => "samples",
            Self::Sensors => "sensors' trends",
        }
    }
}

/// No kind in it is without names.
#[derive(Default, Serialize)]
pub struct Inventory(pub BTreeMap<Kind, BTreeSet<String>>);

impl Inventory {
    pub fn of(records: &Records) -> Self {
        let mut all = Self::default();
        all.add(
            Kind::Alarms,
            records.alarms.iter().filter(|alarm| alarm.state != "cleared").map(|alarm| &alarm.id),
        );
        let marked = records.sensors.iter().filter(|(_, sensor)| sensor.is_out_of_service);
        all.add(Kind::OutOfService, marked.map(|(tag, _)| tag));
        all.add(Kind::Accepted, records.accepted.iter().map(|(place, _)| place.name()));
        all.add(
            Kind::Corrections,
            records.corrections.standing().filter_map(|correction| {
                Some(format!("{} ({})", correction.number, correction.change.place()?.name()))
            }),
        );
        let books = || records.ledger.books.iter().filter(|book| !book.accounts.is_empty());
        all.add(Kind::Periods, books().map(|book| &book.every));
        let sums =
            books().flat_map(|book| book.sheets()).chain(&records.totals).flat_map(|sheet| &sheet.totals);
        let known = sums.filter(|(_, (_, total))| total.covered + total.predicted > 0);
        all.add(
            Kind::Totals,
            known.filter_map(|(name, _)| match name.split_once('\t') {
                Some((role @ ("stock" | "loss"), node)) => Some(format!("{role} at {node}")),
                Some(_) => None,
                None => Some(name.clone()),
            }),
        );
        all.add(Kind::Samples, records.ledger.results.iter().map(|(tag, ..)| tag));
        all.add(Kind::Sensors, records.sensors.keys());
        all
    }

    fn add(&mut self, kind: Kind, names: impl IntoIterator<Item = impl Into<String>>) {
        for name in names {
            self.0.entry(kind).or_default().insert(name.into());
        }
    }

    /// Such as "out-of-service marks: FT-1, FT-2", for each kind.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(kind, names)| {
            format!("{}: {}", kind.title(), Vec::from_iter(names.iter().cloned()).join(", "))
        })
    }
}

#[derive(Default, Serialize)]
pub struct CarryOver {
    pub kept: Inventory,
    pub lost: Inventory,
}

impl CarryOver {
    /// Compares the records that were `stored` with those of the plant that has been `restored` from them.
    pub fn new(model: &Model, stored: &Records, mut restored: Records) -> Self {
        let mut stored = stored.clone();
        stored.rename(&model.renames);
        // A correction stays on record, but does nothing without its row.
        restored.corrections.all.retain(|correction| {
            correction.change.place().is_none_or(|place| model.row_at(&place).is_some())
        });
        let (left, mut outcome) = (Inventory::of(&restored), Self::default());
        for (kind, names) in Inventory::of(&stored).0 {
            let is_kept = |name: &String| left.0.get(&kind).is_some_and(|left| left.contains(name));
            let (kept, lost): (Vec<_>, Vec<_>) = names.into_iter().partition(is_kept);
            outcome.kept.add(kind, kept);
            outcome.lost.add(kind, lost);
        }
        outcome
    }
}
