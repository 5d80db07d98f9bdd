//! An entry of `[alarms.learnt]` or `[alarms.learnt_equations]`: how a row errs while all is well.

use super::SpreadCurve;
use super::error::Checked;
use super::toml_tree::Item;
use foldhash::HashMap;

/// `slow`, `tolerance` and `excursions` are turned into spreads for this many lengths.
const CONVERTED_LENGTHS: i32 = 12;
/// A `tolerance` or an excursion is this many sigmas of a mean.
const TOLERATED_SIGMAS: f64 = 4.0;

/// Its figures are in the row's own sigmas, unless they name a unit.
#[derive(Debug, Clone, Default)]
pub struct Learnt {
    /// Its standing error, and how far that may be off.
    pub offset: f64,
    pub offset_sigma: f64,
    /// The sigma of the standing error that a fitted coefficient in it has taken from the meters, in the row's own unit.
    pub absorbed: f64,
    /// How much wider than white noise's its sums over 1, 2, 4, … ticks may be.
    pub spread: Vec<f64>,
    /// How far its means over as many ticks may be off, as a share of the reading's change per tick.
    pub pace: Vec<f64>,
    /// How loud its noise from tick to tick may get for a while, if that is above 1.
    pub scatter: f64,
    /// By how much a sensor has differed from what the others imply, at most, for a few ticks. Zero if that is not known.
    pub worst: f64,
    /// Of a sensor's readings in the healthy record, in its unit.
    pub range: Option<Range>,
    /// How its sigma follows the conditions.
    pub follows: Vec<SpreadCurve>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Range {
    pub low: f64,
    pub high: f64,
}

impl Range {
    pub fn width(self) -> f64 {
        self.high - self.low
    }

    /// How far a value is outside it.
    #[inline]
    pub fn distance(self, value: f64) -> f64 {
        (self.low - value).max(value - self.high).max(0.0)
    }

    fn read(item: Item) -> Checked<Self> {
        match item.list()?.map(Item::number).collect::<Checked<Vec<_>>>()?[..] {
            [low, high] if low <= high => Ok(Self { low, high }),
            _ => Err(item.mistake("a range is two numbers, the lower first", "write it as [0, 250]")),
        }
    }
}

/// A share of a row's variance that follows itself from tick to tick.
struct Slow {
    share: f64,
    correlation: f64,
}

impl Learnt {
    /// Of its mean error over 2 to the `length` ticks. Beyond the lengths that the record showed, no more is
    /// taken to average out.
    pub fn variance_of_mean(&self, length: usize) -> f64 {
        match self.spread.len().checked_sub(1) {
            Some(last) => self.spread[length.min(last)].powi(2) / f64::from(1 << length.min(last)),
            None => 1.0 / f64::from(1 << length),
        }
    }

    /// What the square of the reading's change per tick adds to that variance.
    pub fn pace_of_mean(&self, length: usize) -> f64 {
        self.pace.get(length).or(self.pace.last()).map_or(0.0, |share| share * share)
    }

    /// `sensors` has each tag's number.
    pub(super) fn read(entry: Item, sensors: &HashMap<String, usize>) -> Checked<Self> {
        entry.with_keys(&[
            "offset",
            "offset_sigma",
            "absorbed",
            "spread",
            "pace",
            "scatter",
            "worst",
            "range",
            "follows",
            "slow",
            "tolerance",
            "excursions",
        ])?;
        let numbers = |key: &str| -> Checked<Vec<f64>> {
            Ok(entry.optional(key, |item| item.list()?.map(Item::positive).collect())?.unwrap_or_default())
        };
        let slow: Vec<Slow> =
            entry.optional("slow", |item| item.list()?.map(Slow::read).collect())?.unwrap_or_default();
        let tolerance = entry.optional("tolerance", Item::positive)?.unwrap_or(0.0);
        let (mut spread, excursions) = (numbers("spread")?, numbers("excursions")?);
        if !slow.is_empty() || tolerance > 0.0 {
            spread = spread_of(&slow, tolerance, &excursions);
        }
        let curves = |list: Item| list.list()?.map(|item| SpreadCurve::read(item, sensors)).collect();
        Ok(Self {
            offset: entry.optional("offset", Item::number)?.unwrap_or(0.0),
            offset_sigma: entry.optional("offset_sigma", Item::positive)?.unwrap_or(0.0),
            absorbed: entry.optional("absorbed", Item::positive)?.unwrap_or(0.0),
            spread,
            pace: numbers("pace")?,
            scatter: entry.optional("scatter", Item::positive)?.unwrap_or(1.0),
            worst: entry.optional("worst", Item::positive)?.unwrap_or(0.0),
            range: entry.optional("range", Range::read)?,
            follows: entry.optional("follows", curves)?.unwrap_or_default(),
        })
    }
}

impl Slow {
    fn read(item: Item) -> Checked<Self> {
        let share = item.with_keys(&["share", "ticks"])?.require("share", "0.5, of the variance")?;
        let ticks = item.require("ticks", "30, over which it changes")?;
        Ok(Self { share: share.positive()?, correlation: (-1.0 / ticks.positive()?).exp() })
    }

    fn variance_of_mean(&self, ticks: f64) -> f64 {
        self.share * ((1.0 + self.correlation) / (1.0 - self.correlation) / ticks).min(1.0)
    }
}

/// The spreads that allow for slow parts, for a lasting error of `tolerance`, and for `excursions` that last 4, 16,
/// 64, … ticks.
fn spread_of(slow: &[Slow], tolerance: f64, excursions: &[f64]) -> Vec<f64> {
    let whole = slow.iter().map(|part| part.share).sum::<f64>().max(1.0);
    let spread = |length: i32| {
        let ticks = 2f64.powi(length);
        let of_noise =
            slow.iter().map(|part| part.variance_of_mean(ticks) / whole).sum::<f64>().max(1.0 / ticks);
        let excursion = excursions.get((length as usize / 2).saturating_sub(1)).copied().unwrap_or(0.0);
        let tolerated = if length < 2 { 0.0 } else { tolerance.max(excursion) / TOLERATED_SIGMAS };
        (ticks * of_noise.max(tolerated * tolerated)).sqrt()
    };
    (0..CONVERTED_LENGTHS).map(spread).collect()
}
