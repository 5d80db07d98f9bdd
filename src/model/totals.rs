//! `[totals]`: what is summed, and over which periods.

use super::builder::Builder;
use super::error::Checked;
use super::toml_tree::Item;
use super::{Model, Nanos, Sensor, SensorId, VariableId, units};
use jiff::civil::{DateTime, Time, date};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ToSpan};

const HOUR: Nanos = 3600 * super::SECOND;

#[derive(Debug, Clone)]
pub struct Totals {
    every: Every,
    /// A local time at which a period starts.
    origin: DateTime,
    zone: TimeZone,
    pub sums: Vec<Sum>,
}

#[derive(Debug, Clone, Copy)]
enum Every {
    Time(Nanos),
    Months(i32),
}

/// A stream's flow, or that times the share of a component in it.
#[derive(Debug, Clone)]
pub struct Sum {
    pub name: String,
    pub unit: Option<String>,
    /// The flow and perhaps the share, each with its own meter.
    pub factors: Vec<(VariableId, Option<SensorId>)>,
    /// From their product to what one tick adds.
    pub weight: f64,
}

impl Totals {
    /// The period that takes a tick: the boundary before it, and the first that is not. Both are by the local clock.
    pub fn period_of(&self, tick: Nanos) -> Option<(Nanos, Nanos)> {
        let time = Timestamp::from_nanosecond(tick.into()).ok()?;
        // Periods of up to an hour go by the zone's standard time, so that they keep their length when the clocks change.
        let zone = match self.every {
            Every::Time(length) if length <= HOUR => {
                let half_a_year_ago = time.checked_sub(SignedDuration::from_hours(182 * 24)).ok()?;
                TimeZone::fixed(self.zone.to_offset(time).min(self.zone.to_offset(half_a_year_ago)))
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
                (12 * i64::from(local.year() - self.origin.year()) + i64::from(local.month()) - 1)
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

impl Builder<'_> {
    pub fn totals(&self, section: Item) -> Checked<Totals> {
        let (item, model) = (
            section.with_keys(&["every", "starts", "time_zone", "per"])?.require("every", "\"1d\"")?,
            &self.model,
        );
        let every = match item.text()?.strip_suffix("mo").map(|count| count.trim().parse()) {
            Some(Ok(months @ 1..=120)) => Every::Months(months),
            None if item.duration()? >= model.timing.period => Every::Time(item.duration()?),
            _ => {
                return Err(item.mistake(
                    "this is no time of a tick or more",
                    "write it like \"8h\", \"1d\" or \"1mo\"",
                ));
            }
        };
        let clock = |item: Item| {
            format!("{:0>5}", item.text()?)
                .parse::<Time>()
                .map_err(|_| item.mistake("this is no time of day", "write it like \"06:00\""))
        };
        // That year began on a Monday, so weeks start on Mondays and quarters in January.
        let origin =
            date(1973, 1, 1).to_datetime(section.optional("starts", clock)?.unwrap_or(Time::midnight()));
        let (zone, per) = (
            section.optional("time_zone", Item::zone)?.unwrap_or(TimeZone::UTC),
            section.optional("per", Item::duration)?.filter(|&per| per > 0),
        );

        let meters = meters(model);
        let streams = (0..model.variables.len())
            .filter(|&own| model.variables[own].stream.is_some())
            .map(|own| vec![own]);
        let sum = |variables: Vec<usize>| {
            let (flow, last) =
                (&model.variables[variables[0]], &model.variables[variables[variables.len() - 1]]);
            let (amount, time) = flow.unit.as_deref().and_then(units::amount).unzip();
            let Some(time) = time.or(per) else {
                return Err(section.mistake(
                    format!("the `unit` of `{}` does not tell its time unit", flow.name),
                    "give it one like \"m3/h\", or add per = \"1h\" here",
                ));
            };
            let product = amount
                .as_deref()
                .zip(last.unit.as_deref())
                .map(|(amount, share)| units::product(amount, share));
            let (unit, factor) = if variables.len() == 1 { (amount, None) } else { product.unzip() };
            let (factors, weight) = (
                variables.iter().map(|&own| (VariableId(own), meters[own].map(SensorId))).collect(),
                factor.unwrap_or(1.0) * model.timing.period as f64 / time as f64,
            );
            Ok(Sum { name: last.name.clone(), unit, factors, weight })
        };
        let sums = streams
            .chain(model.loads.iter().map(|load| vec![load.stream, load.share]))
            .map(sum)
            .collect::<Checked<_>>()?;
        Ok(Totals { every, origin, zone, sums })
    }
}

/// Each variable's first sensor that reads it alone.
fn meters(model: &Model) -> Vec<Option<usize>> {
    let mut meters = vec![None; model.variables.len()];
    let is_linear = |own: &(usize, &Sensor)| own.1.form.curve.is_none();
    for (number, sensor) in model.sensors.iter().enumerate().filter(is_linear) {
        if let Some(variable) = sensor.direct() {
            meters[variable].get_or_insert(number);
        }
    }
    meters
}
