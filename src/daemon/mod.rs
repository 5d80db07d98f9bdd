//! The service: readings from a broker, through worker threads, to results, alarms and metrics.

mod embedded;
mod entry;
mod gap;
mod hosted;
mod http;
mod intake;
mod metrics;
pub mod mqtt;
mod outlet;
mod outputs;
mod page;
mod publish;
mod rebuild;
mod routes;
mod service;
mod settings;
mod store;
mod system;
mod throttle;
pub mod topics;
mod view;
mod warm;
mod watchdog;
mod workers;

pub use embedded::start_broker;
pub use routes::{Routed, Routes};
pub use service::Daemon;
pub use settings::{LogFormat, Overrides, Settings};
pub use store::peek as peek_at_state;
#[cfg(any(test, feature = "unstable-internals"))]
pub use store::read_any_state;
pub use system::{hangups, now, termination};
