//! Brings what is stored up to date with the plant file's `was`.

use crate::model::{Names, Renames};
use crate::state::caches;
use crate::state::records::{Change, Corrections, Place, Records, Timeline, Totals};
use std::collections::BTreeMap;

fn rename_keys<T>(map: &mut BTreeMap<String, T>, names: &Names) {
    for (former, present) in names.pairs() {
        if let Some(value) = map.remove(former) {
            map.insert(present.into(), value);
        }
    }
}

impl Place {
    /// Returns whether it had another name.
    fn rename(&mut self, renames: &Renames) -> bool {
        let (names, name) = renames.of_place(self);
        names.update(name)
    }
}

impl Records {
    /// An alarm keeps its id. If a cause has a new name, its sentence is dropped, to be worded again.
    pub fn rename(&mut self, renames: &Renames) {
        for alarm in &mut self.alarms {
            for cause in &mut alarm.causes {
                if cause.place.rename(renames) {
                    alarm.message.clear();
                }
            }
        }
        let of_line_up = self.line_up.iter_mut().map(|(place, _)| place);
        for place in of_line_up.chain(self.accepted.iter_mut().map(|(place, _)| place)) {
            place.rename(renames);
        }
        rename_keys(&mut self.sensors, &renames.sensors);
        rename_keys(&mut self.excursion.extremes, &renames.sensors);
        rename_keys(&mut self.angles, &renames.variables);
        self.timeline.rename(renames);
        self.corrections.rename_each(renames, |names, name| _ = names.update(name));

        let ledger = &mut self.ledger;
        rename_keys(&mut ledger.holdings, &renames.nodes);
        rename_keys(&mut ledger.waiting_factors, &renames.sums);
        for (tag, ..) in &mut ledger.results {
            renames.sensors.update(tag);
        }
        let sheets = ledger.books.iter_mut().flat_map(|book| {
            book.accounts
                .iter_mut()
                .map(|account| &mut account.settled)
                .chain(&mut book.waiting)
                .chain(&mut book.open)
        });
        for Totals { totals, .. } in sheets.chain(&mut self.totals) {
            rename_keys(totals, &renames.sums);
        }
    }
}

impl Timeline {
    pub fn rename(&mut self, renames: &Renames) {
        rename_keys(&mut self.feeds, &renames.sensors);
        let open = self.open.iter_mut().flat_map(|(_, readings)| readings);
        let unarchived = self.unarchived.iter_mut().map(|(reading, _)| reading);
        for (tag, ..) in open.chain(unarchived).chain(&mut self.ahead).chain(&mut self.samples) {
            renames.sensors.update(tag);
        }
    }
}

impl Corrections {
    /// Has `rename` change the name in each, given the renames of its kind.
    fn rename_each(&mut self, renames: &Renames, mut rename: impl FnMut(&Names, &mut String)) {
        for correction in &mut self.all {
            match &mut correction.change {
                Change::Correct { sensor, .. }
                | Change::Exclude { sensor, .. }
                | Change::Enter { sensor, .. }
                | Change::Replaced { sensor, .. } => rename(&renames.sensors, sensor),
                Change::Confirm { cause, .. } => {
                    let (names, name) = renames.of_place(cause);
                    rename(names, name);
                }
                Change::Withdraw { .. } => {}
            }
        }
    }

    /// Gives them the names of an `earlier` plant file than the one that has these `renames`.
    #[cfg(feature = "cli")]
    pub fn rename_back(&mut self, renames: &Renames, earlier: &crate::model::Model) {
        let places: Vec<Place> = earlier.rows().map(|row| earlier.place(row)).collect();
        self.rename_each(renames, |names, name| {
            let then = names.all(name).filter(|name| places.iter().any(|place| place.name() == *name)).last();
            if let Some(then) = then.map(String::from) {
                *name = then;
            }
        });
    }
}

impl caches::Filter {
    pub fn rename(&mut self, renames: &Renames) {
        for (name, _) in &mut self.slots {
            renames.variables.update(name);
        }
    }
}

impl caches::Window {
    pub fn rename(&mut self, renames: &Renames) {
        for place in &mut self.channels {
            place.rename(renames);
        }
        for name in &mut self.variables {
            renames.variables.update(name);
        }
    }
}

#[cfg(feature = "cli")]
impl crate::state::history::Chapter {
    /// What has been published, and a sheet that is final, keep their words.
    pub fn rename(&mut self, renames: &Renames) {
        let Renames { sensors, variables, nodes, .. } = renames;
        let mut tags: Vec<&mut String> = self.sensors.iter_mut().map(|column| &mut column.name).collect();
        let mut names: Vec<&mut String> = self.variables.iter_mut().map(|column| &mut column.name).collect();
        let mut of_nodes = Vec::new();
        for line in &mut self.log {
            tags.extend(line.evidence.iter_mut().map(|evidence| &mut evidence.tag));
            names.extend(line.explanation.advice.as_mut().map(|advice| &mut advice.variable));
            for cause in &mut line.explanation.causes {
                tags.extend(&mut cause.witness);
                names.extend(&mut cause.variables);
                match cause.kind.as_str() {
                    "sensor" => tags.push(&mut cause.name),
                    "node" => of_nodes.push(&mut cause.name),
                    "shut" => names.push(&mut cause.name),
                    _ => {}
                }
            }
        }
        for line in self.sheets.iter_mut().filter(|sheet| !sheet.is_final).flat_map(|sheet| &mut sheet.lines)
        {
            match line.kind.as_str() {
                "total" | "mean" => names.push(&mut line.name),
                "stock" | "loss" => of_nodes.push(&mut line.name),
                _ => {}
            }
        }
        for (renames, names) in [(sensors, tags), (variables, names), (nodes, of_nodes)] {
            for name in names {
                renames.update(name);
            }
        }
    }
}
