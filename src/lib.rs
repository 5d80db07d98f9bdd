//! Data reconciliation, and a Kalman filter for singular systems.
//!
//! A plant's meters never agree with its physics. reconcild fits their readings to the plant's equations. It gives
//! each value with its uncertainty, also where there is no meter, and names the sensor that has gone wrong.
//!
//! There are two ways in:
//!
//! - [`Plant`] is the engine of the `reconcild` daemon. It takes a plant file's text and a tick of readings at a time,
//!   and gives values, alarms and each period's totals.
//! - [`Filter`] is the bare filter for `E x(k) = F x(k−1) + w`, `z(k) = H x(k) + v`, built from matrices.
//!
//! # Example
//!
//! Three meters are on one pipe. After a minute, one of them starts to read 10 too high.
//!
//! ```
//! use reconcild::{AlarmKind, Plant};
//! use std::time::{Duration, UNIX_EPOCH};
//!
//! let mut plant = Plant::from_toml(
//!     r#"
//!     name = "pipe"
//!     period = "1s"
//!
//!     [variables]
//!     flow = { unit = "m3/h" }
//!
//!     [sensors]
//!     F1 = { measures = "flow", sigma = 1 }
//!     F2 = { measures = "flow", sigma = 1 }
//!     F3 = { measures = "flow", sigma = 1 }
//!     "#,
//! )?;
//!
//! for second in 1..=120 {
//!     let noise = |phase: f64| (phase * f64::from(second)).sin();
//!     let fault = if second > 60 { 10.0 } else { 0.0 };
//!     let readings = [("F1", 50.0 + noise(1.1)), ("F2", 50.0 + noise(1.7) + fault), ("F3", 50.0 + noise(2.3))];
//!     let tick = plant.feed(UNIX_EPOCH + Duration::from_secs(second as u64), readings)?;
//!
//!     // The faulty reading is left out from its first tick.
//!     let flow = tick.variable("flow").and_then(|flow| flow.estimate).unwrap();
//!     assert!((flow.value - 50.0).abs() < 2.0 * flow.sigma);
//!     for alarm in tick.alarms() {
//!         println!("{}", alarm.message);
//!     }
//! }
//!
//! let alarm = &plant.active_alarms()[0];
//! assert_eq!(alarm.kind, AlarmKind::Bias);
//! assert_eq!(alarm.sensors, ["F2"]);
//! assert!((alarm.bias.unwrap().value - 10.0).abs() < 1.0);
//! # Ok::<(), reconcild::Error>(())
//! ```
//!
//! # Features
//!
//! The default feature, `cli`, is the `reconcild` program: the daemon, its page, and the table formats. The library
//! needs none of that. With `default-features = false` it builds with no async runtime, TLS or Parquet.

#![cfg_attr(not(feature = "unstable-internals"), warn(missing_docs))]
// The core has parts that only the program uses. The default build is the one that finds dead code.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

// The core. Each uses only those before it: `state`, `model`, `edits`, `estimate`, `diagnose`, `ingest`, `engine`, `api`.
mod api;
mod cores;
mod diagnose;
mod edits;
mod engine;
mod estimate;
mod ingest;
mod model;
mod panics;
mod state;

// The program: a folder for each command, and what they share.
#[cfg(feature = "cli")]
mod archive;
#[cfg(feature = "cli")]
mod backtest;
#[cfg(feature = "cli")]
mod calibrate;
#[cfg(feature = "cli")]
mod check;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod daemon;
#[cfg(feature = "cli")]
mod identify;
#[cfg(feature = "cli")]
mod import;
#[cfg(feature = "cli")]
mod init;
#[cfg(feature = "cli")]
mod page;
#[cfg(feature = "cli")]
mod plant_text;
#[cfg(feature = "cli")]
mod replay;
#[cfg(feature = "cli")]
mod simulate;
#[cfg(feature = "cli")]
mod statistics;
#[cfg(feature = "cli")]
mod text;

pub use api::{
    Alarm, AlarmEnding, AlarmKind, AlarmShape, AlarmState, Correction, Error, ErrorKind, Estimate, Filter,
    FilterStep, FitTest, Health, Plant, Sensor, SensorState, Tick, Total, TotalKind, Totals, Variable,
    VariableStatus,
};
/// The version of nalgebra whose matrices [`Filter`] takes.
pub use nalgebra;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;

#[cfg(all(feature = "cli", any(test, feature = "unstable-internals")))]
#[doc(hidden)]
pub mod fuzz;

/// For the benchmarks alone.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::diagnose::normalize;
    pub use crate::engine::{Plant, load_text};
    pub use crate::estimate::{Estimate, Filter};
    pub use crate::model::SensorId;
}
