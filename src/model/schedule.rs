//! The boundaries of periods, by a local clock.

use super::error::Checked;
use super::toml_tree::Item;
use super::{Nanos, SECOND};
use jiff::civil::{DateTime, Time, date};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ToSpan};

pub const HOUR: Nanos = 3600 * SECOND;
pub const DAY: Nanos = 24 * HOUR;

#[derive(Debug, Clone)]
pub struct Schedule {
    /// Its length as the plant file has it.
    pub text: String,
    every: Every,
    /// A local time at which a period starts.
    origin: DateTime,
    zone: TimeZone,
}

#[derive(Debug, Clone, Copy)]
enum Every {
    Time(Nanos),
    Months(i32),
}

impl Schedule {
    /// One `length` of the `[totals]` section, in a plant with ticks of this `period`.
    pub(super) fn read(section: Item, length: Item, period: Nanos) -> Checked<Self> {
        let every = match length.text()?.strip_suffix("mo").map(|count| count.trim().parse()) {
            Some(Ok(months @ 1..=120)) => Every::Months(months),
            None if length.duration()? >= period => Every::Time(length.duration()?),
            _ => {
                let remedy = "write it like \"8h\", \"1d\" or \"1mo\"";
                return Err(length.mistake("this is no time of a tick or more", remedy));
            }
        };
        // That year began on a Monday, so weeks start on Mondays and quarters in January.
        let usual_day = date(1973, 1, 1);
        let start = |item: Item| {
            let text = format!("{:0>5}", item.text()?);
            let remedy = "write it like \"06:00\" or \"2026-01-15T06:00\"";
            text.parse::<DateTime>()
                .or_else(|_| text.parse::<Time>().map(|time| usual_day.to_datetime(time)))
                .map_err(|_| item.mistake("this is no time of day, and no date", remedy))
        };
        let origin = section.optional("starts", start)?.unwrap_or(usual_day.into());
        let zone = section.optional("time_zone", Item::zone)?.unwrap_or(TimeZone::UTC);
        Ok(Self { text: length.text()?.into(), every, origin, zone })
    }

    /// Periods of another length, by the same clock.
    pub(super) fn with_length(&self, length: Nanos) -> Self {
        Self { every: Every::Time(length), ..self.clone() }
    }

    pub fn usual_length(&self) -> Nanos {
        match self.every {
            Every::Time(length) => length,
            Every::Months(months) => i64::from(months) * 30 * DAY,
        }
    }

    /// The period that takes a tick: the boundary before it, and the first that is not. Both are by the local clock.
    pub fn period_of(&self, tick: Nanos) -> Option<(Nanos, Nanos)> {
        let time = Timestamp::from_nanosecond(tick.into()).ok()?;
        // Periods of up to an hour go by the zone's standard time, so that they keep their length when the clocks change.
        let zone = match self.every {
            Every::Time(length) if length <= HOUR => {
                let year = self.zone.to_datetime(time).year();
                let offset_in = |month| {
                    Some(
                        self.zone
                            .to_offset(self.zone.to_timestamp(date(year, month, 1).at(12, 0, 0, 0)).ok()?),
                    )
                };
                TimeZone::fixed(offset_in(1)?.min(offset_in(7)?))
            }
            _ => self.zone.clone(),
        };
        let local = zone.to_datetime(time);
        let boundary = |count: i64| {
            let time = match self.every {
                Every::Time(length) => {
                    self.origin.checked_add(SignedDuration::from_nanos(count.checked_mul(length)?))
                }
                Every::Months(months) => self.origin.checked_add((count * i64::from(months)).months()),
            };
            Nanos::try_from(zone.to_timestamp(time.ok()?).ok()?.as_nanosecond()).ok()
        };
        let mut count = match self.every {
            Every::Time(length) => (local.duration_since(self.origin).as_nanos() / i128::from(length)) as i64,
            Every::Months(months) => {
                (12 * i64::from(local.year() - self.origin.year())
                    + i64::from(local.month() - self.origin.month()))
                    / i64::from(months)
            }
        };
        while boundary(count)? >= tick {
            count -= 1;
        }
        while boundary(count + 1)? < tick {
            count += 1;
        }
        Some((boundary(count)?, boundary(count + 1)?))
    }
}
