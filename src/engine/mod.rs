//! One plant, tick by tick: readings in, a report and alarms out.

mod figure;
mod json;
mod load;
mod message;
mod plant;
mod report;
#[cfg(test)]
mod tests;

pub use figure::{figure, figure_within};
pub use json::Json;
pub use load::{load, load_text};
pub use message::{AlarmMessage, describe, listed};
pub use plant::Plant;
pub use report::{Report, SensorState, Status, Test};
