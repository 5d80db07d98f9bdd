//! One plant, tick by tick: readings in, a report and alarms out.

mod command;
mod corrections;
mod figure;
#[cfg(feature = "cli")]
mod file;
#[cfg(feature = "cli")]
mod json;
mod late;
mod ledger;
mod listing;
mod load;
mod message;
mod normal;
mod part;
mod period;
mod plant;
mod reconciled;
mod report;
mod screen;
mod sentences;
mod smoothing;
mod status;
mod stored;
#[cfg(all(test, feature = "cli"))]
mod tests;

pub use command::{Action, Command};
pub use figure::{figure, figure_within, rounded};
#[cfg(feature = "cli")]
pub use file::{load, read_plant, read_text, read_text_with};
#[cfg(feature = "cli")]
pub use json::Json;
pub use listing::listed;
pub use load::{PlantText, load_text, plain_text};
pub use message::AlarmMessage;
pub use part::Part;
#[cfg(feature = "cli")]
pub use period::Figure;
pub use period::{Line, LineKind, Period, Restatement};
pub use plant::Plant;
pub use report::{Condition, Report, SensorState};
pub use status::{Status, Test};
