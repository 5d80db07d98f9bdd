//! The `[alarms]` section, and the keys of a sensor that alarms use.

use super::builder::Builder;
use super::error::{Checked, Mistake};
use super::toml_tree::Item;
use super::{Nanos, Sensor};
use foldhash::HashMap;

/// How a row's error behaves while all is well. `calibrate` learns it.
#[derive(Debug, Clone, Default)]
pub struct Noise {
    /// Its standing error, and how far that may be off, in the row's own sigmas.
    pub offset: f64,
    pub offset_sigma: f64,
    /// The parts of its variance that are not white.
    pub slow: Vec<Slow>,
    /// The lasting normalized correction that is still no fault.
    pub tolerance: f64,
    /// The largest that has lasted for 4, 16, 64, … ticks, as far as that is much more.
    pub excursions: Vec<f64>,
}

/// A share of a row's variance that follows itself from tick to tick.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Slow {
    pub share: f64,
    pub correlation: f64,
}

impl Noise {
    pub fn is_coloured(&self) -> bool {
        !self.slow.is_empty()
    }

    /// The ticks for which each of the `excursions` has lasted.
    pub fn durations() -> impl Iterator<Item = usize> {
        (1..6).map(|level| 1 << (2 * level))
    }

    /// The normalized correction that is no fault if it has lasted only so many ticks.
    pub fn usual_for(&self, ticks: u64) -> f64 {
        let reached = Self::durations().skip(1).take_while(|&duration| duration as u64 <= ticks).count();
        self.excursions.get(reached).map_or(self.tolerance, |size| size.max(self.tolerance))
    }

    fn read(entry: Item) -> Checked<Self> {
        entry.with_keys(&["offset", "offset_sigma", "slow", "tolerance", "excursions", "spread"])?;
        let part = |item: Item| {
            let share = item.with_keys(&["share", "ticks"])?.require("share", "0.5, of the variance")?;
            let correlation = (-1.0 / item.require("ticks", "30, over which it changes")?.positive()?).exp();
            Ok(Slow { share: share.positive()?, correlation })
        };
        let numbers = |key: &str| {
            entry.optional(key, |item| item.list()?.map(Item::positive).collect::<Checked<Vec<_>>>())
        };
        let from_spread = Self::from_spread(&numbers("spread")?.unwrap_or_default());
        Ok(Self {
            offset: entry.optional("offset", Item::number)?.unwrap_or(0.0),
            offset_sigma: entry.optional("offset_sigma", Item::positive)?.unwrap_or(0.0),
            slow: entry
                .optional("slow", |item| item.list()?.map(part).collect())?
                .unwrap_or(from_spread.slow),
            tolerance: entry.optional("tolerance", Item::positive)?.unwrap_or(from_spread.tolerance),
            excursions: numbers("excursions")?.unwrap_or_default(),
        })
    }

    /// `spread` says how much wider than white noise's the sums over 1, 2, 4, … ticks are. One slow part
    /// matches its first two figures and its last, and no mean that it allows at every length is a fault.
    fn from_spread(spread: &[f64]) -> Self {
        let (Some(first), Some(last)) = (spread.first(), spread.last().filter(|&&last| last > 1.0)) else {
            return Self::default();
        };
        let share = ((spread.get(1).unwrap_or(last) / first).powi(2) - 1.0).clamp(0.1, 0.9);
        let ticks = (last * last - 1.0) / (2.0 * share);
        let means = spread.iter().zip(0..).map(|(factor, level)| 4.0 * factor / 2f64.powi(level).sqrt());
        let slow = vec![Slow { share, correlation: (-1.0 / ticks).exp() }];
        Self { slow, tolerance: means.fold(f64::INFINITY, f64::min), ..Self::default() }
    }
}

pub fn sensor_keys(entry: Item, sensor: &mut Sensor) -> Checked<()> {
    sensor.min_bias = entry.optional("min_bias", Item::positive)?;
    sensor.silent_after = entry.optional("silent_after", Item::duration)?;
    sensor.range = entry.optional("range", |item| {
        match item.list()?.map(Item::number).collect::<Checked<Vec<_>>>()?[..] {
            [low, high] if low < high => Ok((low, high)),
            _ => Err(item.mistake("a range is two numbers, the lower first", "write it as [0, 250]")),
        }
    })?;
    Ok(())
}

impl Builder<'_> {
    pub fn alarms(&mut self, section: Item) -> Checked<()> {
        section.with_keys(&["false_alarm_every", "learnt", "learnt_equations"])?;
        let positive = |item: Item| -> Checked<Nanos> {
            Some(item.duration()?)
                .filter(|&time| time > 0)
                .ok_or_else(|| item.mistake("this time is zero", "give one like \"365d\""))
        };
        let every = &mut self.model.diagnosis.false_alarm_every;
        *every = section.optional("false_alarm_every", positive)?.unwrap_or(*every);
        let tags: HashMap<String, usize> =
            self.model.sensors.iter().map(|sensor| sensor.tag.clone()).zip(0..).collect();
        for entry in section.section("learnt")? {
            let Some(&sensor) = tags.get(entry.key) else {
                let known = self.model.sensors.iter().map(|sensor| sensor.tag.as_str());
                return Err(Mistake::unknown(
                    entry.key_span(),
                    "sensor",
                    entry.key,
                    known,
                    "remove the line, or calibrate again",
                ));
            };
            self.model.sensors[sensor].learnt = Some(Box::new(Noise::read(entry)?));
        }

        let keys: HashMap<String, usize> = self
            .model
            .equations
            .iter()
            .filter(|_| section.get("learnt_equations").is_some())
            .map(super::Equation::key)
            .zip(0..)
            .collect();
        for entry in section.section("learnt_equations")? {
            let Some(&number) = keys.get(entry.key) else {
                let (known, remedy) =
                    (keys.keys().map(String::as_str), "remove the line, or calibrate again");
                return Err(Mistake::unknown(entry.key_span(), "equation", entry.key, known, remedy));
            };
            self.model.equations[number].learnt = Some(Box::new(Noise::read(entry)?));
        }
        Ok(())
    }
}
