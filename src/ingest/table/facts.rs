//! What only a whole section can tell of itself.

use super::rows::Position;
use crate::model::Nanos;

#[derive(Clone, Default, PartialEq)]
pub struct SectionFacts {
    pub rows: u64,
    /// The earliest time and the latest.
    pub span: Option<(Nanos, Nanos)>,
    pub is_sorted: bool,
    pub is_falling: bool,
    /// Where the next header stands.
    pub end: Option<Position>,
    /// In a long table: for each name, the tag that feeds it.
    pub tags: Vec<Option<Vec<u8>>>,
    /// Whether its times state no zone, and a line at which they seem to skip an hour for the summer.
    pub is_local: bool,
    pub skipped_hour: Option<u64>,
}
