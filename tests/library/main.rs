//! The library, as a crate outside this one sees it.

mod filter;
mod plant;
