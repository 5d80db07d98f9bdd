//! The samples' results that may still be needed, and what the composite ones say of a sheet.

use super::PartSums;
use super::sheet::Sheet;
use crate::model::{Composite, Model, Nanos, SensorId, Totals};
use crate::state::records;
use std::collections::BTreeMap;
use std::ops::RangeBounds;

/// A sensor has at most this many results at a time.
const MOST_RESULTS: usize = 2_000;
/// This many of a composite's earlier results tell how much its variable moves.
const EARLIER_RESULTS: usize = 16;

/// By sensor and time.
#[derive(Default)]
pub struct Results(BTreeMap<SensorId, BTreeMap<Nanos, f64>>);

/// A composite's result, as a reading of one sheet's mean.
pub struct Assay {
    /// Its sensor's place among the part's composites.
    pub composite: usize,
    pub reading: f64,
    /// The variance of its noise, and the sigma of its standing error.
    pub variance: f64,
    pub standing: f64,
}

impl Results {
    /// Returns whether it is new, or corrects the one that had its time.
    pub fn insert(&mut self, sensor: SensorId, time: Nanos, value: f64) -> bool {
        let results = self.0.entry(sensor).or_default();
        if results.len() >= MOST_RESULTS {
            results.pop_first();
        }
        results.insert(time, value) != Some(value)
    }

    /// The oldest first.
    pub fn of(
        &self,
        sensor: SensorId,
        times: impl RangeBounds<Nanos>,
    ) -> impl DoubleEndedIterator<Item = (Nanos, f64)> {
        self.0
            .get(&sensor)
            .map(|results| results.range(times))
            .into_iter()
            .flatten()
            .map(|(&time, &value)| (time, value))
    }

    /// Forgets those of some sensors up to a time, but for the last few.
    pub fn forget_until(&mut self, sensors: &[SensorId], time: Nanos) {
        for sensor in sensors {
            let Some(results) = self.0.get_mut(sensor) else { continue };
            while results.keys().nth(EARLIER_RESULTS).is_some_and(|&later| later <= time) {
                results.pop_first();
            }
        }
    }

    /// The first result whose span has a sheet's middle.
    fn covering(&self, composite: &Composite, sheet: &Sheet) -> Option<(Nanos, f64)> {
        let middle = sheet.from.midpoint(sheet.to);
        self.of(composite.sensor, middle..middle.saturating_add(composite.over)).next()
    }

    /// When no further result can change a sheet.
    pub fn deadline(&self, model: &Model, totals: &Totals, sheet: &Sheet) -> Nanos {
        let wait = |sensor: SensorId| model.sensors[sensor].sampling.map_or(0, |sampling| sampling.wait);
        let of_composites = totals.composites.iter().map(|composite| {
            let latest = sheet.from.midpoint(sheet.to).saturating_add(composite.over);
            self.covering(composite, sheet)
                .map_or(latest, |(time, _)| time)
                .saturating_add(wait(composite.sensor))
        });
        of_composites.fold(sheet.to.saturating_add(model.longest_wait()), Nanos::max)
    }

    /// For a sheet whose sums are `known` for so long.
    ///
    /// A result that spans several sheets counts for less in each. As far as its span and the sheet differ, their means
    /// may differ by as much as one result does from the next.
    pub fn assays(
        &self,
        model: &Model,
        totals: &Totals,
        part: &PartSums,
        sheet: &Sheet,
        known: Nanos,
    ) -> Vec<Assay> {
        let assay = |(place, &number): (usize, &usize)| {
            let composite = &totals.composites[number];
            let (sensor, (time, reading)) =
                (&model.sensors[composite.sensor], self.covering(composite, sheet)?);
            let shared =
                (time.min(sheet.to) - time.saturating_sub(composite.over).max(sheet.from)).min(known);
            let apart = 1.0 - shared as f64 / composite.over.max(sheet.to - sheet.from) as f64;
            let sheets = (composite.over as f64 / (sheet.to - sheet.from) as f64).max(1.0);
            let earlier: Vec<f64> = self
                .of(composite.sensor, ..=time)
                .rev()
                .take(EARLIER_RESULTS)
                .map(|(_, value)| value)
                .collect();
            let steps: f64 = earlier.windows(2).map(|pair| (pair[0] - pair[1]).powi(2)).sum();
            let movement =
                if earlier.len() > 1 { steps / (earlier.len() - 1) as f64 } else { reading * reading };
            Some(Assay {
                composite: place,
                reading,
                variance: sensor.sigma.at(reading).powi(2) * sheets + apart * movement,
                standing: sensor.accuracy.map_or(0.0, |accuracy| accuracy.at(reading)),
            })
        };
        part.composites.iter().enumerate().filter_map(assay).collect()
    }

    pub fn records(&self, model: &Model) -> Vec<records::Reading> {
        let of_sensor = |&sensor: &SensorId| {
            self.of(sensor, ..).map(move |(time, value)| (model.sensors[sensor].tag.clone(), time, value))
        };
        self.0.keys().flat_map(of_sensor).collect()
    }

    pub fn from_records(model: &Model, records: &[records::Reading]) -> Self {
        let mut results = Self::default();
        for (tag, time, value) in records {
            if let Ok(sensor) = model.sensor_by_tag(tag) {
                results.insert(sensor, *time, *value);
            }
        }
        results
    }
}
