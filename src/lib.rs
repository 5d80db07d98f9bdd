//! reconcild tells a plant which of its sensors to believe.
//!
//! Its interfaces are the command line, the plant file, MQTT and HTTP; see the README. This
//! library exists for the binary and the benchmarks, and has no supported API.
//!
//! Each module uses only those before it: `state`, `model`, `estimate`, `diagnose`, `ingest`, `engine`,
//! `page`, `study`, `daemon`, `cli`.

mod cli;
mod daemon;
mod diagnose;
mod engine;
mod estimate;
mod ingest;
mod model;
mod page;
mod state;
mod study;

#[doc(hidden)]
pub use cli::main;

/// For the benchmarks alone.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::diagnose::normalize;
    pub use crate::engine::{Plant, load_text};
    pub use crate::estimate::{Estimate, Filter};
}

pub(crate) fn knob(name: &'static str, default: f64) -> f64 {
    static ALL: std::sync::LazyLock<Vec<(String, f64)>> = std::sync::LazyLock::new(|| {
        std::env::vars()
            .filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_string(), v.parse().ok()?)))
            .collect()
    });
    ALL.iter().find(|own| own.0 == name).map_or(default, |own| own.1)
}
