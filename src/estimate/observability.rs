//! What a linear plant with a memory can know in the long run, from the pattern of its rows alone.
//!
//! ```text
//! known(k) = the combinations of carried slots that follow from known(k − 1) and one tick's rows
//! ```
//!
//! That set grows until a tick adds nothing. It depends only on the few *ties* that a tick's rows make between the
//! slots that it takes in and those that it hands on, so it is found without the rest of the plant.

use super::fit::UnknownsError;
use super::fit::{Elimination, Entry, Errors, System};
use super::lists::Lists;
use super::relations::relations_among;
use super::rows::{PriorForm, Rows};
use super::{Failure, Layout, TickSetup};
use foldhash::HashMap;
use std::sync::Arc;

/// Combinations of carried slots.
type Combinations = Lists<(u32, f64)>;

pub struct Observability<'a> {
    layout: &'a Layout,
    /// One tick with no prior. Its first noises are the sensors'.
    tick: System,
}

/// A tick's rows, eliminated.
struct Solved {
    errors: Errors,
    /// Whether each noise is in some check.
    is_checked: Vec<bool>,
}

/// The ties of a tick.
struct Ties {
    /// The slots that are taken in or handed on, ascending. The rows go by places in this list.
    slots: Vec<u32>,
    is_carried: Vec<bool>,
    rows: Vec<Vec<Entry>>,
    /// For each noise, the rows that have it, with its entry as one in a further column.
    noises: Lists<(usize, Entry)>,
}

impl<'a> Observability<'a> {
    /// A sensor with an infinite sigma is absent.
    pub fn new(layout: &'a Layout, sigmas: &[f64]) -> Self {
        let nothing = Arc::default();
        Self {
            layout,
            tick: Rows::new(layout, &TickSetup::settled(layout, &nothing, sigmas), PriorForm::Apart).system,
        }
    }

    /// Whether each slot is known in the long run, with further meters on some variables.
    pub fn known_slots(&self, meters: &[usize]) -> Result<Vec<bool>, Failure> {
        let errors = self.in_the_long_run(meters)?.errors;
        Ok((0..self.layout.slots).map(|slot| errors.of(slot).unbounded.is_empty()).collect())
    }

    /// Further meters with which every variable is known, and of which none can be spared.
    pub fn meters_needed(&self, unobservable: &[usize]) -> Result<Vec<usize>, Failure> {
        let layout = self.layout;
        // With those on carried variables in place, no later tick can stand in for any other.
        let mut on_trial: Vec<usize> =
            unobservable.iter().copied().filter(|&variable| layout.is_carried(variable)).collect();
        on_trial.sort_by_key(|&variable| layout.model.variables[variable].is_level);
        let errors = self.in_the_long_run(&on_trial)?.errors;
        let mut open = System { unknowns: layout.slots, ..System::default() };
        for &variable in unobservable {
            open.rows.push(errors.of(layout.reported[variable] as usize).unbounded.iter().copied());
        }
        let mut needed: Vec<usize> =
            Elimination::new(&open)?.pivots.iter().map(|pivot| unobservable[pivot.row as usize]).collect();
        needed.sort_unstable();
        for (place, &variable) in on_trial.iter().enumerate() {
            let is_known = self.known_slots(&[&needed, &on_trial[place + 1..]].concat())?;
            if layout.reported.iter().any(|&slot| !is_known[slot as usize]) {
                needed.push(variable);
            }
        }
        Ok(needed)
    }

    /// For each sensor, those of the `observable` variables that cannot be known without it.
    pub fn lost_without(&self, observable: &[usize]) -> Result<Vec<Vec<usize>>, Failure> {
        let layout = self.layout;
        let (alone, ties) = (self.solve(&[], &Combinations::default())?, self.ties(&[])?);
        let with_all = ties.known_in_the_long_run(None)?;
        let mut is_present = vec![false; self.tick.columns()];
        for entry in self.tick.rows.items() {
            is_present[entry.column as usize] = true;
        }

        // Sensors whose loss leaves the same prior share one elimination.
        let mut groups: HashMap<_, (Combinations, Vec<usize>)> = HashMap::default();
        for sensor in 0..layout.model.sensors.len() {
            if is_present[layout.slots + sensor] && !alone.is_checked[sensor] {
                let prior = if ties.noises[sensor].is_empty() {
                    with_all.clone()
                } else {
                    ties.known_in_the_long_run(Some(sensor))?
                };
                groups.entry(fingerprint(&prior)).or_insert((prior, Vec::new())).1.push(sensor);
            }
        }
        let mut lost_without = vec![Vec::new(); layout.model.sensors.len()];
        for (prior, sensors) in groups.into_values() {
            let Solved { errors, is_checked } = self.solve(&[], &prior)?;
            for &variable in observable {
                let UnknownsError { unbounded, noise: noises } =
                    errors.of(layout.reported[variable] as usize);
                for &sensor in &sensors {
                    let has_its_noise = || {
                        noises
                            .binary_search_by_key(&(layout.slots + sensor), |entry| entry.column as usize)
                            .is_ok()
                    };
                    if !unbounded.is_empty() || (!is_checked[sensor] && has_its_noise()) {
                        lost_without[sensor].push(variable);
                    }
                }
            }
        }
        Ok(lost_without)
    }

    fn in_the_long_run(&self, meters: &[usize]) -> Result<Solved, Failure> {
        self.solve(meters, &self.ties(meters)?.known_in_the_long_run(None)?)
    }

    fn with_meters(&self, meters: &[usize]) -> System {
        let mut system = self.tick.clone();
        for &variable in meters {
            system.rows.push([Entry::new(self.layout.reported[variable] as usize, 1.0)]);
        }
        system
    }

    fn solve(&self, meters: &[usize], prior: &Combinations) -> Result<Solved, Failure> {
        let mut system = self.with_meters(meters);
        for combination in prior.iter() {
            system.rows.push(combination.iter().map(|&(slot, weight)| Entry::new(slot as usize + 1, weight)));
        }
        let elimination = Elimination::new(&system)?;
        let mut is_checked = vec![false; system.sigmas.len()];
        for entry in elimination.check_rows.items() {
            is_checked[entry.column as usize - system.unknowns] = true;
        }
        Ok(Solved { errors: Errors::new(&system, &elimination)?, is_checked })
    }

    fn ties(&self, meters: &[usize]) -> Result<Ties, Failure> {
        let (layout, mut system) = (self.layout, self.with_meters(meters));
        let mut slots: Vec<u32> = layout.carried.iter().flat_map(|&slot| [slot, slot + 1]).collect();
        slots.dedup();
        // Each of those slots gets a row and a column of its own, which the checks then go by.
        let (noises, first_tag) = (system.sigmas.len(), system.columns());
        for (place, &slot) in slots.iter().enumerate() {
            system.rows.push([Entry::new(slot as usize, 1.0), Entry::new(first_tag + place, -1.0)]);
            system.sigmas.push(0.0);
        }
        let (mut rows, mut entries) = (Vec::new(), Vec::new());
        for check in Elimination::new(&system)?.check_rows.iter() {
            let (of_noises, of_slots) =
                check.split_at(check.partition_point(|entry| (entry.column as usize) < first_tag));
            if !of_slots.is_empty() {
                let further = |entry: &Entry| Entry { column: slots.len() as u32, ..*entry };
                entries.extend(
                    of_noises
                        .iter()
                        .map(|entry| (entry.column as usize - layout.slots, (rows.len(), further(entry)))),
                );
                rows.push(
                    of_slots
                        .iter()
                        .map(|entry| Entry { column: entry.column - first_tag as u32, ..*entry })
                        .collect(),
                );
            }
        }
        let is_carried =
            slots.iter().map(|slot| layout.carried.binary_search(slot).is_ok()).chain([false]).collect();
        Ok(Ties { slots, is_carried, rows, noises: Lists::grouped(noises, entries.iter().copied()) })
    }
}

impl Ties {
    /// A sensor that is `absent` must be in no check that ties nothing.
    fn known_in_the_long_run(&self, absent: Option<usize>) -> Result<Combinations, Failure> {
        let mut rows = self.rows.clone();
        // Its reading is then one more unknown.
        for &(row, entry) in absent.map_or(&[][..], |sensor| &self.noises[sensor]) {
            rows[row].push(entry);
        }
        let mut known = Combinations::default();
        loop {
            let mut earlier = Lists::default();
            for combination in known.iter() {
                earlier
                    .push(combination.iter().map(|&(place, weight)| Entry::new(place as usize + 1, weight)));
            }
            let next =
                relations_among(rows.iter().map(Vec::as_slice).chain(earlier.iter()), &self.is_carried)?.rows;
            if next.len() <= known.len() {
                break;
            }
            known = next;
        }
        let carried = (0..self.slots.len()).filter(|&place| self.is_carried[place]);
        if known.len() == carried.clone().count() {
            known = Combinations::default();
            for place in carried {
                known.push([(place as u32, 1.0)]);
            }
        }
        for (place, _) in known.items_mut() {
            *place = self.slots[*place as usize];
        }
        Ok(known)
    }
}

/// The same for equal combinations, and for no others.
fn fingerprint(combinations: &Combinations) -> Vec<(u32, u64)> {
    let terms = combinations.iter().flat_map(|terms| {
        terms.iter().map(|&(slot, weight)| (slot, weight.to_bits())).chain([(u32::MAX, 0)])
    });
    terms.collect()
}
