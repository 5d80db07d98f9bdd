//! What is stored of a plant, as plain data that no other code shapes.
//!
//! **Records** are what a user would miss. They are keyed by tags and names, and every later release
//! reads them. **Caches** are what the readings can rebuild. One that cannot be used is dropped, alone.

mod bytes;
pub mod caches;
#[cfg(feature = "cli")]
pub mod format1;
#[cfg(feature = "cli")]
pub mod history;
#[cfg(feature = "cli")]
mod migrate;
pub mod records;

pub use records::Records;

use std::collections::BTreeMap;

#[derive(Clone, Default)]
pub struct PlantState {
    pub records: Records,
    /// Each cache as bytes, by a name that ends in its version.
    pub caches: BTreeMap<String, Vec<u8>>,
}
