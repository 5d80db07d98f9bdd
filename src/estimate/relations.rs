//! What some rows say about a chosen set of their unknowns, once the others are eliminated.
//!
//! ```text
//! A x + B y = 0   implies   C y = 0,   with independent rows in C
//! ```

use super::Failure;
use super::fit::{Elimination, Entry, System};
use super::lists::Lists;

#[derive(Default)]
pub struct Relations {
    /// The largest weight in each is 1.
    pub rows: Lists<(u32, f64)>,
    /// For each row, an unknown. Given all other unknowns, the rows fix these.
    pub dependent: Vec<u32>,
}

/// The `rows` are over the unknowns alone, and `is_chosen` has an entry for each of those.
pub fn relations_among<'a>(
    rows: impl Iterator<Item = &'a [Entry]>,
    is_chosen: &[bool],
) -> Result<Relations, Failure> {
    // The chosen unknowns stand in the place of noises, so that they are left over.
    let unknowns = is_chosen.len();
    let mut system = System { unknowns, sigmas: vec![1.0; unknowns], ..System::default() };
    for row in rows {
        let others = row.iter().copied().filter(|entry| !is_chosen[entry.column as usize]);
        let chosen = row.iter().filter(|entry| is_chosen[entry.column as usize]);
        system.rows.push(
            others.chain(chosen.map(|entry| Entry { column: entry.column + unknowns as u32, ..*entry })),
        );
    }
    let mut implied = System { unknowns, ..System::default() };
    for row in Elimination::new(&system)?.check_rows.iter().filter(|row| !row.is_empty()) {
        implied.rows.push(row.iter().map(|entry| Entry { column: entry.column - unknowns as u32, ..*entry }));
    }
    let mut pivots = Elimination::new(&implied)?.pivots;
    pivots.sort_by_key(|pivot| pivot.row);
    let mut relations = Relations::default();
    for pivot in pivots {
        let row = &implied.rows[pivot.row as usize];
        let largest = row.iter().map(|entry| entry.value.abs()).fold(0.0, f64::max);
        relations.rows.push(row.iter().map(|entry| (entry.column, entry.value / largest)));
        relations.dependent.push(pivot.column);
    }
    Ok(relations)
}
