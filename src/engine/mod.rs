//! One plant, tick by tick: readings in, a report and alarms out.

mod command;
mod figure;
mod json;
mod ledger;
mod load;
mod message;
mod normal;
mod part;
mod period;
mod plant;
mod report;
mod stored;
#[cfg(test)]
mod tests;

pub use command::Command;
pub use figure::{figure, figure_within, rounded};
pub use json::Json;
pub use load::{load, load_text, read_text, read_text_with};
pub use message::{AlarmMessage, listed};
pub use part::Part;
pub use period::{Line, LineKind, Period};
pub use plant::Plant;
pub use report::{Condition, Report, SensorState, Status, Test};
