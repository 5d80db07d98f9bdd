//! One plant, tick by tick: readings in, a report and alarms out.

mod json;
mod load;
mod message;
mod plant;
mod report;
#[cfg(test)]
mod tests;

pub use json::Json;
pub use load::{load, load_text};
pub use message::{describe, figure};
pub use plant::Plant;
pub use report::{Report, SensorState, Status, Test};
