//! The reasons for which a reading is left out of its tick.

/// Why a well-formed reading was not used.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Refusal {
    /// Its tick had closed.
    Late,
    /// The sensor already had a reading with this time.
    Duplicate,
    /// Its time was far ahead of the other sensors'.
    Ahead,
    /// It is a sample, and came after its `arrives_within`.
    Overdue,
    /// It is a count, and has jumped as no flow can.
    Jump,
}
