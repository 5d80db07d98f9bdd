//! All that happens to a plant. A plant never reads the clock, so the same entries give the same results.

use crate::model::Nanos;
use serde::{Deserialize, Serialize};

/// The journal stores these, with fields by position. Add variants; never change one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Entry {
    #[serde(rename = "r")]
    Reading { plant: u32, sensor: u32, value: f64, time: Option<Nanos>, arrived: Nanos },
    /// Everything that arrived before this time has been entered.
    #[serde(rename = "clock")]
    Clock(Nanos),
    #[serde(rename = "command")]
    Command { plant: u32, text: Box<str> },
    /// A reading that the broker had retained, or that its source has marked as historical.
    #[serde(rename = "past")]
    Past { plant: u32, sensor: u32, value: f64, time: Nanos, arrived: Nanos, is_historical: bool },
    /// The broker may be sending stored readings beside live ones, or has ended that.
    #[serde(rename = "backlog")]
    Backlog { is_over: bool },
}

impl Entry {
    pub fn sensor(&mut self) -> Option<&mut u32> {
        if let Self::Reading { sensor, .. } | Self::Past { sensor, .. } = self { Some(sensor) } else { None }
    }

    /// The one plant that it is for, unless it is for all.
    pub fn plant(&mut self) -> Option<&mut u32> {
        if let Self::Reading { plant, .. } | Self::Past { plant, .. } | Self::Command { plant, .. } = self {
            Some(plant)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn the_journal_keeps_its_released_order_of_fields() {
        let stored =
            json!([{"r": [1, 2, 3.5, 4, 5]}, {"command": [1, "ack"]}, {"past": [1, 2, 3.5, 4, 5, true]}]);
        let entries: Vec<Entry> = rmp_serde::from_slice(&rmp_serde::to_vec(&stored).unwrap()).unwrap();
        let expected = [
            Entry::Reading { plant: 1, sensor: 2, value: 3.5, time: Some(4), arrived: 5 },
            Entry::Command { plant: 1, text: "ack".into() },
            Entry::Past { plant: 1, sensor: 2, value: 3.5, time: 4, arrived: 5, is_historical: true },
        ];
        assert_eq!(entries, expected);
    }
}
