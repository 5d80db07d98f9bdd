//! Gaussian elimination of the unknowns, which leaves the checks that the noises must satisfy.
//!
//! ```text
//! A x + N e = b   becomes   U x + N₁ e = b₁   and   M e = r
//! ```

use super::row::{Accumulator, Entry, merge};
use super::{ENTRY_LIMIT, System, scale};
use crate::estimate::Failure;
use crate::estimate::lists::Lists;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A row may be the pivot if it fixes the unknown within this factor of the best row.
const PIVOT_SLACK: f64 = 4.0;
const NONE: u32 = u32::MAX;

/// Row `target` had `factor` times row `source` added to it.
#[derive(Debug, Clone, Copy)]
pub struct RowOperation {
    pub target: u32,
    pub source: u32,
    pub factor: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct Pivot {
    pub row: u32,
    pub column: u32,
    pub value: f64,
}

#[derive(Debug, Default)]
pub struct Elimination {
    pub steps: Vec<RowOperation>,
    pub pivots: Vec<Pivot>,
    /// Each pivot's row, less the pivot. It holds only noises and unknowns that go later or never.
    pub pivot_rows: Lists<Entry>,
    /// The rows left with no unknown, and their entries. A row that repeats others has none.
    pub checks: Vec<u32>,
    pub check_rows: Lists<Entry>,
}

impl Elimination {
    pub fn new(system: &System) -> Result<Self, Failure> {
        let (rows, entries) = (system.rows.len(), system.rows.items().len());
        let (pivots, checks) = (rows.min(system.unknowns), rows.saturating_sub(system.unknowns));
        let mut done = Self {
            steps: Vec::with_capacity(entries - rows.min(entries)),
            pivots: Vec::with_capacity(pivots),
            pivot_rows: Lists::with_capacity(pivots, pivots),
            checks: Vec::with_capacity(checks),
            check_rows: Lists::with_capacity(checks, entries),
        };
        let (names, rows) = done.substitute_direct_rows(system)?;
        done.eliminate_rest(system, &names, rows)?;
        Ok(done)
    }

    pub fn rows(&self) -> usize {
        self.pivots.len() + self.checks.len()
    }

    /// Repeats the row operations on a right-hand side.
    pub fn transform(&self, sides: &mut [f64]) {
        for step in &self.steps {
            sides[step.target as usize] += step.factor * sides[step.source as usize];
        }
    }

    /// The weights with which the original rows add up to what `row` has become.
    pub fn ancestry(&self, row: usize, rows: usize) -> Vec<f64> {
        let mut weights = vec![0.0; rows];
        weights[row] = 1.0;
        for step in self.steps.iter().rev() {
            weights[step.source as usize] += step.factor * weights[step.target as usize];
        }
        weights
    }

    /// Most unknowns have a sensor or a prior to themselves. Those rows are substituted in one
    /// pass. Returns the rows that still hold unknowns, with their numbers.
    fn substitute_direct_rows(&mut self, system: &System) -> Result<(Vec<u32>, Vec<Vec<Entry>>), Failure> {
        let is_unknown = |entry: &Entry| (entry.column as usize) < system.unknowns;
        let mut direct = vec![(NONE, f64::INFINITY); system.unknowns];
        for (number, row) in system.rows.iter().enumerate() {
            if let [first, rest @ ..] = row
                && is_unknown(first)
                && !rest.first().is_some_and(is_unknown)
            {
                let noise = |entry: &Entry| entry.value.abs() * system.sigma(entry.column);
                let sigma = rest.iter().map(noise).fold(0.0, f64::max) / first.value.abs();
                if sigma < direct[first.column as usize].1 {
                    direct[first.column as usize] = (number as u32, sigma);
                }
            }
        }
        let source_of = |entry: &Entry| direct.get(entry.column as usize).map_or(NONE, |best| best.0);
        let others = system.rows.len() - direct.iter().filter(|best| best.0 != NONE).count();
        let (mut names, mut rows, mut entries) = (Vec::with_capacity(others), Vec::with_capacity(others), 0);
        let (mut sum, mut reduced) = (Accumulator::new(system.columns()), Vec::new());
        for (number, row) in (0u32..).zip(system.rows.iter()) {
            if row.first().is_some_and(|first| source_of(first) == number) {
                self.pivots.push(Pivot { row: number, column: row[0].column, value: row[0].value });
                self.pivot_rows.push(row[1..].iter().copied());
                continue;
            }
            for entry in row {
                match source_of(entry) {
                    NONE => sum.add(1.0, &[*entry]),
                    source => {
                        let pivot_row = &system.rows[source as usize];
                        let factor = -entry.value / pivot_row[0].value;
                        sum.add(factor, &pivot_row[1..]);
                        self.steps.push(RowOperation { target: number, source, factor });
                    }
                }
            }
            reduced.extend(sum.take());
            entries += reduced.len();
            if entries > ENTRY_LIMIT {
                return Err(Failure::TooLarge);
            }
            if reduced.first().is_some_and(is_unknown) {
                names.push(number);
                rows.push(reduced.clone());
                reduced.clear();
            } else {
                self.checks.push(number);
                self.check_rows.push(reduced.drain(..));
            }
        }
        Ok((names, rows))
    }

    /// Takes the unknown that is in the fewest rows first, which keeps the rows short.
    fn eliminate_rest(
        &mut self,
        system: &System,
        names: &[u32],
        mut rows: Vec<Vec<Entry>>,
    ) -> Result<(), Failure> {
        if rows.is_empty() {
            return Ok(());
        }
        let unknowns_in = |row: &[Entry]| row.partition_point(|e| (e.column as usize) < system.unknowns);
        let find = |row: &[Entry], column: u32| row.binary_search_by_key(&column, |e| e.column).ok();
        let mut holders = vec![Vec::new(); system.unknowns];
        for (number, row) in (0u32..).zip(&rows) {
            for entry in &row[..unknowns_in(row)] {
                holders[entry.column as usize].push(number);
            }
        }
        let scales = scale::columns(system, &rows, &holders);
        let mut counts: Vec<u32> = holders.iter().map(|rows| rows.len() as u32).collect();
        let waiting = (0u32..).zip(&counts).filter(|(_, count)| **count > 0);
        let mut queue: BinaryHeap<_> = waiting.map(|(column, &count)| Reverse((count, column))).collect();
        let mut is_pivot = vec![false; rows.len()];
        let mut entries: usize = rows.iter().map(Vec::len).sum();
        let (mut merged, mut candidates) = (Vec::new(), Vec::new());

        while let Some(Reverse((count, column))) = queue.pop() {
            if count == 0 || count != counts[column as usize] {
                continue;
            }
            let mut holding = std::mem::take(&mut holders[column as usize]);
            holding.sort_unstable();
            holding.dedup();
            candidates.clear();
            for number in holding.into_iter().map(|number| number as usize) {
                let row = &rows[number];
                let Some(place) = find(row, column) else { continue };
                let others = row.iter().filter(|entry| entry.column != column);
                let blur = others.map(|e| e.value.abs() * scales[e.column as usize]).fold(0.0, f64::max);
                candidates.push(Candidate { row: number, place, blur: blur / row[place].value.abs() });
            }
            let best = candidates.iter().map(|candidate| candidate.blur).fold(f64::INFINITY, f64::min);
            let fit = candidates.iter().filter(|candidate| candidate.blur <= PIVOT_SLACK * best);
            let shortest =
                fit.min_by(|a, b| rows[a.row].len().cmp(&rows[b.row].len()).then(a.blur.total_cmp(&b.blur)));
            let &Candidate { row: source, place, .. } = shortest.ok_or(Failure::OutOfRange)?;

            let mut pivot_row = std::mem::take(&mut rows[source]);
            let value = pivot_row.remove(place).value;
            let touched = &pivot_row[..unknowns_in(&pivot_row)];
            for &Candidate { row: target, place, .. } in
                candidates.iter().filter(|candidate| candidate.row != source)
            {
                let factor = -rows[target].remove(place).value / value;
                merge(&rows[target], factor, &pivot_row, &mut merged);
                for entry in touched {
                    let other = entry.column as usize;
                    match (find(&rows[target], entry.column), find(&merged, entry.column)) {
                        (None, Some(_)) => {
                            counts[other] += 1;
                            holders[other].push(target as u32);
                        }
                        (Some(_), None) => counts[other] -= 1,
                        _ => {}
                    }
                }
                entries = entries + merged.len() - rows[target].len();
                rows[target].clone_from(&merged);
                self.steps.push(RowOperation { target: names[target], source: names[source], factor });
            }
            if entries + self.steps.len() > ENTRY_LIMIT {
                return Err(Failure::TooLarge);
            }
            counts[column as usize] = 0;
            for entry in touched {
                counts[entry.column as usize] -= 1;
                queue.push(Reverse((counts[entry.column as usize], entry.column)));
            }
            is_pivot[source] = true;
            self.pivots.push(Pivot { row: names[source], column, value });
            self.pivot_rows.push(pivot_row);
        }
        for (number, row) in rows.into_iter().enumerate().filter(|(number, _)| !is_pivot[*number]) {
            self.checks.push(names[number]);
            self.check_rows.push(row);
        }
        Ok(())
    }
}

/// A row that could give an unknown.
struct Candidate {
    row: usize,
    /// The unknown's entry in it.
    place: usize,
    /// The largest error that the row's other entries would pass on to the unknown.
    blur: f64,
}
