//! From messages and tables to ticks: one reading, or none, for each sensor in each period.

mod amendments;
#[cfg(feature = "cli")]
mod assembler;
#[cfg(feature = "cli")]
mod clock;
mod combine;
#[cfg(feature = "cli")]
mod filters;
#[cfg(feature = "cli")]
mod gateway;
#[cfg(feature = "cli")]
mod payload;
mod refusal;
mod samples;
#[cfg(feature = "cli")]
mod table;
#[cfg(all(test, feature = "cli"))]
mod tests;
mod ticks;
mod time;
#[cfg(feature = "cli")]
mod timeline;
mod totaliser;

pub use amendments::{Amendment, Amendments};
#[cfg(feature = "cli")]
pub use assembler::{Assembler, LeftOut};
pub use combine::{CountedGap, Readings};
#[cfg(feature = "cli")]
pub use filters::{covers, merged, unshared, widened};
#[cfg(feature = "cli")]
pub use gateway::sparkplug::wire as sparkplug;
#[cfg(feature = "cli")]
pub use gateway::{Arrival, Decoded, Decoder, Entry};
#[cfg(feature = "cli")]
pub use payload::{parse_payload, says_no_value};
pub use refusal::Refusal;
#[cfg(feature = "cli")]
pub use table::{Remark, TableOptions, Tables, Wanted, discover, open_table};
pub use ticks::{BRIDGED_GAP, Ticks};
pub use time::{format_time, from_system_time, parse_time, parse_time_in};
#[cfg(feature = "cli")]
pub use timeline::{Stamp, Timeline};

use crate::model::{Nanos, limits};

/// Readings that share a time, each with the number of its name.
pub type Cells = [(u32, f64)];

#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub sensor: u32,
    pub time: Nanos,
    /// NaN says that the sensor has no reading at this time.
    pub value: f64,
}

/// A reading as it came, which is all that an archive needs to make its tick again.
#[derive(Debug, Clone, Copy)]
pub struct Taken {
    pub reading: Reading,
    /// Whether it came too late for its own tick, and only changed the value that is held.
    pub is_late: bool,
}

/// A reading as text. NaN stands for none.
fn parse_value(text: &[u8]) -> Result<f64, String> {
    match fast_float2::parse(text) {
        Ok(value) => check_value(value),
        Err(_) => Err(format!("{} is not a number", quoted(text))),
    }
}

/// A switch's state as 1 or 0.
fn parse_state(text: &str) -> Option<f64> {
    let is = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    let is_on = is(&["true", "on", "open", "opened", "running"]);
    (is_on || is(&["false", "off", "closed", "close", "shut", "stopped"])).then_some(is_on.into())
}

pub fn check_value(value: f64) -> Result<f64, String> {
    if value.abs() > limits::MAGNITUDE {
        return Err(format!("{value:e} is beyond the largest reading, {:e}", limits::MAGNITUDE));
    }
    Ok(value)
}

/// The start of someone else's text, safe to show on one line.
pub fn quoted(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN)]);
    format!("{start:?}{}", if text.len() > SHOWN { "…" } else { "" })
}
