//! reconcild tells a plant which of its sensors to believe.
//!
//! Its interfaces are the command line, the plant file, MQTT and HTTP; see the README. This
//! library exists for the binary, the benchmarks and the fuzzers, and has no supported API.
//!
//! Each module uses only those before it: `cores`, `state`, `model`, `estimate`, `diagnose`, `ingest`, `engine`,
//! `page`, `study`, `daemon`, `cli`.

mod calibrate;
mod check;
mod cli;
mod cores;
mod daemon;
mod diagnose;
mod engine;
mod estimate;
#[cfg(any(test, feature = "unstable-internals"))]
#[doc(hidden)]
pub mod fuzz;
mod identify;
mod import;
mod ingest;
mod init;
mod model;
mod page;
mod panics;
mod plant_text;
mod replay;
mod simulate;
mod state;
mod text;

#[doc(hidden)]
pub use cli::main;

/// For the benchmarks alone.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::diagnose::normalize;
    pub use crate::engine::{Plant, load_text};
    pub use crate::estimate::{Estimate, Filter};
    pub use crate::model::SensorId;
}
