//! What an edit of the plant file does to a plant's stored state.

#[cfg(feature = "cli")]
mod inventory;
mod renaming;

#[cfg(feature = "cli")]
pub use inventory::{CarryOver, Inventory};
