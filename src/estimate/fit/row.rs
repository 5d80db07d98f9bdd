//! Sparse rows whose sums tell a true zero from rounding dust.
//!
//! ```text
//! Σ termsᵢ counts as 0  where  |Σ termsᵢ| ≤ DUST · max |termᵢ|
//! ```
//!
//! Whether a variable can be known, and whether a sensor is checked, turn on which entries are
//! zero. A fixed threshold would depend on the plant's units. So each entry remembers the largest
//! number that went into it, and is zero when it is a vanishing share of that.

const DUST: f64 = 1e-11;

#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    pub column: u32,
    pub value: f64,
    /// The largest magnitude that was added into `value`.
    pub size: f64,
}

impl Entry {
    pub fn new(column: usize, value: f64) -> Self {
        Self { column: column as u32, value, size: value.abs() }
    }

    #[inline]
    fn times(self, factor: f64) -> Self {
        Self { column: self.column, value: self.value * factor, size: self.size * factor.abs() }
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        Self { column: self.column, value: self.value + other.value, size: self.size.max(other.size) }
    }

    /// An overflow is kept, so that it shows in the result.
    #[inline]
    fn counts(&self) -> bool {
        self.value.abs() > DUST * self.size || !self.value.is_finite()
    }
}

/// Writes `row + factor · other` to `sum`. All three are sorted by column.
pub fn merge(row: &[Entry], factor: f64, other: &[Entry], sum: &mut Vec<Entry>) {
    sum.clear();
    sum.reserve(row.len() + other.len());
    let mut next = 0;
    for entry in other {
        while next < row.len() && row[next].column < entry.column {
            sum.push(row[next]);
            next += 1;
        }
        let mut entry = entry.times(factor);
        if next < row.len() && row[next].column == entry.column {
            entry = entry.plus(row[next]);
            next += 1;
        }
        if entry.counts() {
            sum.push(entry);
        }
    }
    sum.extend_from_slice(&row[next..]);
}

/// Adds up any number of rows.
pub struct Accumulator {
    /// Each column's place in `entries`, if it has one.
    places: Vec<u32>,
    entries: Vec<Entry>,
}

impl Accumulator {
    pub fn new(columns: usize) -> Self {
        Self { places: vec![0; columns], entries: Vec::with_capacity(columns.min(32)) }
    }

    #[inline]
    pub fn add(&mut self, factor: f64, row: &[Entry]) {
        for entry in row {
            let place = &mut self.places[entry.column as usize];
            match self.entries.get_mut(*place as usize) {
                Some(sum) if sum.column == entry.column => *sum = sum.plus(entry.times(factor)),
                _ => {
                    *place = self.entries.len() as u32;
                    self.entries.push(entry.times(factor));
                }
            }
        }
    }

    /// Takes the sum out, sorted by column.
    pub fn take(&mut self) -> impl Iterator<Item = Entry> {
        self.entries.retain(Entry::counts);
        self.entries.sort_unstable_by_key(|entry| entry.column);
        self.entries.drain(..)
    }
}
