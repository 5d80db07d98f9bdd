//! How a row's spread follows the conditions: the `follows` list in what `calibrate` has learnt of it.
//!
//! ```text
//! sigma now = stated sigma · Π curve(covariate now)
//! ```

use super::SensorId;
use super::coefficients::points;
use super::error::{Checked, Mistake};
use super::toml_tree::Item;
use super::{DAY, Nanos};
use foldhash::HashMap;

/// No condition makes a row's spread less than this share of its mean spread.
pub const LEAST_SPREAD_FACTOR: f64 = 0.4;
const LARGEST_SPREAD_FACTOR: f64 = 1e6;

/// What a spread may follow. Sensors go by the whole plant's numbers, as they may be in another part.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Covariate {
    Reading(SensorId),
    /// The smaller of two readings' changes since the tick before. By its own change alone, an erratic sensor would
    /// widen the very limits that it is judged by.
    Change([SensorId; 2]),
    /// The hour of the day, in UTC.
    Hour,
}

#[derive(Debug, Clone)]
pub struct SpreadCurve {
    pub covariate: Covariate,
    /// The covariate, ascending, and the factor on the sigma there. The ends are those of the healthy record.
    pub points: Vec<[f64; 2]>,
}

impl Covariate {
    /// Its value in the tick at a `time`, given each sensor's reading then and in the tick before. NaN is unknown.
    pub fn value(self, time: Nanos, now: impl Fn(SensorId) -> f64, before: impl Fn(SensorId) -> f64) -> f64 {
        match self {
            Self::Reading(sensor) => now(sensor),
            Self::Change(pair) => {
                let [one, other] = pair.map(|sensor| (now(sensor) - before(sensor)).abs());
                if (one + other).is_nan() { f64::NAN } else { one.min(other) }
            }
            Self::Hour => 24.0 * time.rem_euclid(DAY) as f64 / DAY as f64,
        }
    }
}

impl SpreadCurve {
    /// Where the covariate is not known, the spread may be at its widest. Beyond the ends, it is never narrowed.
    pub fn at(&self, covariate: f64) -> f64 {
        if covariate.is_nan() {
            return self.points.iter().map(|[_, factor]| *factor).fold(1.0, f64::max);
        }
        let after = self.points.partition_point(|[x, _]| *x < covariate);
        match (after.checked_sub(1).map(|before| self.points[before]), self.points.get(after)) {
            (_, Some(&[x, factor])) if x == covariate => factor,
            (Some([x0, y0]), Some(&[x1, y1])) => y0 + (y1 - y0) * (covariate - x0) / (x1 - x0),
            (Some([_, end]), None) | (None, Some(&[_, end])) => end.max(1.0),
            (None, None) => 1.0,
        }
    }

    /// The factor that a row's `curves` give together.
    pub fn product(curves: &[Self], covariate: impl Fn(Covariate) -> f64) -> f64 {
        let product: f64 = curves.iter().map(|curve| curve.at(covariate(curve.covariate))).product();
        product.clamp(LEAST_SPREAD_FACTOR, LARGEST_SPREAD_FACTOR)
    }

    /// `sensors` has each tag's number.
    pub(super) fn read(entry: Item, sensors: &HashMap<String, usize>) -> Checked<Self> {
        entry.with_keys(&["reading", "change", "hour", "points"])?;
        let sensor = |item: Item| {
            let (tag, known) = (item.text()?, sensors.keys().map(String::as_str));
            let unknown = || Mistake::unknown(item.span(), "sensor", tag, known, "calibrate again");
            sensors.get(tag).map(|&number| SensorId(number)).ok_or_else(unknown)
        };
        let pair = |list: Item| {
            let sensors = list.list()?.map(sensor).collect::<Checked<Vec<_>>>()?;
            sensors
                .try_into()
                .map_err(|_| list.mistake("a change is that of two sensors", "write it as [\"A\", \"B\"]"))
        };
        let is_hour = entry.optional("hour", Item::flag)? == Some(true);
        let covariate = match (entry.optional("reading", sensor)?, entry.optional("change", pair)?, is_hour) {
            (Some(sensor), None, false) => Covariate::Reading(sensor),
            (None, Some(pair), false) => Covariate::Change(pair),
            (None, None, true) => Covariate::Hour,
            _ => {
                let remedy = "give one of reading = \"TAG\", change = [\"A\", \"B\"] and hour = true";
                return Err(entry.mistake("a spread's curve follows one thing", remedy));
            }
        };
        let list = entry.require("points", "[[0, 0.5], [100, 2]]")?;
        let points = points(list)?;
        if points.iter().any(|&[_, factor]| factor <= 0.0) {
            return Err(list.mistake("a factor on a sigma must be positive", "calibrate again"));
        }
        Ok(Self { covariate, points })
    }
}
