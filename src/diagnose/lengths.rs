//! The numbers of ticks and blocks that the monitor looks at, which fix the sizes of its arrays.

use crate::estimate::LENGTHS;

/// The blocks of each length that are kept, and that are tested together.
pub const TOGETHER: usize = 4;
/// Those blocks together are this many lengths longer than one.
pub const TOGETHER_LONGER: usize = TOGETHER.ilog2() as usize;
/// The number of lengths.
pub const MONITORED: usize = LENGTHS - TOGETHER_LONGER;

/// A tick waits for this many later ones, and is compared with as many earlier ones too.
pub const NEIGHBOURS: usize = 2;
