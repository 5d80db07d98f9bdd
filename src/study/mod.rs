//! Work on recorded or simulated data, away from any broker.

pub mod calibrate;
pub mod draft;
pub mod identify;
mod replay;
mod report;
mod sheet;
pub mod simulate;
mod summary;
mod survey;
mod technician;
mod text;

pub use calibrate::{Calibration, Record};
pub use replay::{Assembler, Lines, Only, Output, Replay, Tick};
pub use report::HtmlReport;
pub use sheet::{AlarmSheet, ReadingSheet, ResultSheet, TotalSheet};
pub use summary::Summary;
pub use survey::{PlantShares, Survey};
pub use text::{counted, write_table};
