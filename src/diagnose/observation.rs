//! What the diagnosis is given of a tick.

use crate::model::{By, Nanos, RowId};

/// A tick's readings, by row.
#[derive(Clone)]
pub struct Observation {
    pub time: Nanos,
    /// An equation reads zero.
    pub readings: By<RowId, f64>,
    /// As the plant file states them, and infinite for a row that takes no part. An equation's is zero.
    pub sigmas: By<RowId, f64>,
    /// What the conditions multiply each row's noise sigma by. It is empty if no row follows any.
    pub spread_factors: By<RowId, f64>,
    /// The readings that only repeat an earlier one.
    pub held: Vec<RowId>,
    /// The readings that take no part because they are outside their sensor's `range`.
    pub out_of_range: Vec<RowId>,
}
