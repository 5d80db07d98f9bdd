//! All of a fit that does not depend on the noises' sigmas or on the right-hand side.
//!
//! ```text
//! M by columns, in the order of the factorisation;  error of an unknown = gᵀ e
//! ```

use super::eliminate::Elimination;
use super::fronts::{Fronts, inverted};
use super::row::{Accumulator, Entry};
use super::{ENTRY_LIMIT, System};
use crate::estimate::Failure;
use crate::estimate::lists::Lists;
use std::sync::Arc;

/// A target that meets more checks than this is solved for alone, as it would fill the factor.
const LARGEST_CLIQUE: usize = 40;
const NONE: u32 = u32::MAX;

/// Each unknown's error, as a sum of noises and of unknowns that nothing fixes.
pub struct Errors {
    unknowns: usize,
    /// Each unknown's place in `sums`.
    places: Vec<u32>,
    sums: Lists<Entry>,
}

impl Errors {
    pub fn new(system: &System, elimination: &Elimination) -> Result<Self, Failure> {
        let sums = Lists::with_capacity(system.unknowns, elimination.pivot_rows.items().len());
        let mut errors = Self { unknowns: system.unknowns, places: vec![NONE; system.unknowns], sums };
        let mut sum = Accumulator::new(system.columns());
        for (pivot, row) in elimination.pivots.iter().zip(elimination.pivot_rows.iter()).rev() {
            for entry in row {
                match errors.places.get(entry.column as usize) {
                    None | Some(&NONE) => sum.add(-1.0 / pivot.value, &[*entry]),
                    Some(&place) => sum.add(-entry.value / pivot.value, &errors.sums[place as usize]),
                }
            }
            errors.places[pivot.column as usize] = errors.sums.len() as u32;
            errors.sums.push(sum.take());
            if errors.sums.items().len() > ENTRY_LIMIT {
                return Err(Failure::TooLarge);
            }
        }
        for column in 0..system.unknowns {
            if errors.places[column] == NONE {
                errors.places[column] = errors.sums.len() as u32;
                errors.sums.push([Entry::new(column, 1.0)]);
            }
        }
        Ok(errors)
    }

    pub fn of(&self, unknown: usize) -> UnknownsError<'_> {
        let sum = &self.sums[self.places[unknown] as usize];
        let (unbounded, noise) =
            sum.split_at(sum.partition_point(|entry| (entry.column as usize) < self.unknowns));
        UnknownsError { unbounded, noise }
    }
}

/// The error of one unknown, in two parts.
pub struct UnknownsError<'a> {
    /// Its terms in the unknowns that nothing fixes. An observable unknown has none.
    pub unbounded: &'a [Entry],
    pub noise: &'a [Entry],
}

/// Sparse vectors over the noises.
pub type Sums = Lists<(u32, f64)>;

pub struct Plan {
    pub(super) unknowns: usize,
    pub(super) elimination: Elimination,
    pub(super) fronts: Arc<Fronts>,
    /// The system's row at each position of the factorisation.
    pub(super) check_at: Vec<u32>,
    /// The checks' matrix M by noise, as ascending positions with values.
    pub(super) columns: Lists<(u32, f64)>,
    /// The noises whose columns each front takes in.
    columns_in: Lists<u32>,
    /// Those columns in that order, as places within the front, so that a factorisation reads straight through them.
    placed_columns: Lists<(u32, f64)>,
    /// The sums whose variances are wanted, and the positions that those of several noises meet.
    pub(super) targets: Sums,
    pub(super) reach: Lists<u32>,
    pub(super) targets_in: Lists<u32>,
}

impl Plan {
    pub fn new(
        system: &System,
        mut elimination: Elimination,
        targets: Sums,
        like: Option<&Self>,
    ) -> Result<Self, Failure> {
        let (unknowns, noises) = (system.unknowns, system.sigmas.len());
        let check_rows = std::mem::take(&mut elimination.check_rows);
        let live: Vec<usize> = (0..check_rows.len()).filter(|&check| !check_rows[check].is_empty()).collect();
        let met = (0u32..).zip(&live).flat_map(|(check, &row)| {
            check_rows[row].iter().map(move |entry| (entry.column as usize - unknowns, check))
        });
        let checks_of = Lists::grouped(noises, met);

        let mut reach = Lists::with_capacity(targets.len(), 0);
        let (mut seen_by, mut list) = (vec![NONE; live.len()], Vec::new());
        for (number, target) in (0u32..).zip(targets.iter()) {
            let several_noises = if target.len() > 1 { target } else { &[] };
            for &(noise, _) in several_noises {
                let checks = checks_of[noise as usize].iter();
                list.extend(
                    checks
                        .filter(|&&check| std::mem::replace(&mut seen_by[check as usize], number) != number),
                );
            }
            reach.push(list.drain(..));
            if reach.items().len() > ENTRY_LIMIT {
                return Err(Failure::TooLarge);
            }
        }
        let cliques = checks_of.iter().chain(reach.iter().filter(|checks| Self::is_clique(checks)));
        let fronts = Fronts::new(live.len(), cliques, like.map(|plan| &plan.fronts))?;

        let position = inverted(&fronts.order);
        let entries = (0u32..).zip(&fronts.order).flat_map(|(position, &check)| {
            let row = check_rows[live[check as usize]].iter();
            row.map(move |entry| (entry.column as usize - unknowns, (position, entry.value)))
        });
        let columns = Lists::grouped(noises, entries);
        for check in reach.items_mut() {
            *check = position[*check as usize];
        }
        let owner = |position: u32| fronts.owner[position as usize] as usize;
        let columns_in = Lists::grouped(
            fronts.fronts.len(),
            (0u32..)
                .zip(columns.iter())
                .filter_map(|(noise, column)| Some((owner(column.first()?.0), noise))),
        );
        let mut placed_columns = Lists::with_capacity(noises, columns.items().len());
        let mut places = vec![0; live.len()];
        for (front, noises) in columns_in.iter().enumerate() {
            fronts.locate(front, &mut places);
            for &noise in noises {
                placed_columns
                    .push(columns[noise as usize].iter().map(|&(row, value)| (places[row as usize], value)));
            }
        }
        let small = (0u32..).zip(reach.iter()).filter(|(_, positions)| Self::is_clique(positions));
        let targets_in = Lists::grouped(
            fronts.fronts.len(),
            small.filter_map(|(target, positions)| Some((owner(*positions.iter().min()?), target))),
        );
        let check_at = fronts.order.iter().map(|&check| elimination.checks[live[check as usize]]).collect();
        Ok(Self {
            unknowns,
            elimination,
            fronts,
            check_at,
            columns,
            columns_in,
            placed_columns,
            targets,
            reach,
            targets_in,
        })
    }

    /// Each noise that a front takes in, with its column as places within the front.
    #[inline(always)]
    pub(super) fn columns_in(&self, front: usize) -> impl Iterator<Item = (usize, &[(u32, f64)])> {
        self.columns_in.range(front).map(|k| (self.columns_in.items()[k] as usize, &self.placed_columns[k]))
    }

    pub(super) fn is_clique(checks: &[u32]) -> bool {
        checks.len() <= LARGEST_CLIQUE
    }

    /// Roughly the bytes that the plan and one factor take.
    pub fn bytes(&self) -> usize {
        let entries = self.elimination.pivot_rows.items().len() + self.elimination.steps.len();
        24 * (entries + 2 * self.columns.items().len() + self.targets.items().len()) + 8 * self.fronts.storage
    }
}
