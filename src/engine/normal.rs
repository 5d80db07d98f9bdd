//! What counts as normal in a plant: the range in which it was calibrated, and what operators have accepted.

use super::Plant;
use super::part::{Part, PartTick};
use super::screen::Screened;
use crate::diagnose::{AlarmKey, CheckedReading, Ending, Event, Quality, Verdict};
use crate::model::{Model, Row, RowId};
use crate::state::Records;

impl Part {
    /// The readings with a calibrated range that a tick has checked and believed.
    fn checked_readings(
        &self,
        screened: &Screened,
        PartTick { findings, .. }: &PartTick,
    ) -> impl Iterator<Item = CheckedReading> {
        let budget = self.diagnosis.budget(&self.rows);
        let checked = move |row: RowId| {
            let (range, plain, sensor) = (budget.range(row)?, findings.plain.as_ref()?, self.sensors[row]);
            let (reading, normalized) = (screened.readings[sensor], plain.normalized(row));
            let is_wrong = screened.qualities[sensor] == Quality::Stuck
                || findings.blames.iter().any(|blame| blame.row == row && blame.is_alone);
            let sigma = plain.gain.score_sigmas[row.0].recip();
            (!normalized.is_nan() && !is_wrong).then_some(CheckedReading {
                sensor,
                range,
                reading,
                expected: reading - normalized * sigma,
                sigma,
            })
        };
        self.rows.of_sensors().take_while(move |_| budget.has_offsets()).filter_map(checked)
    }
}

impl Plant {
    /// After a tick, watches whether the plant is inside its calibrated range.
    pub(super) fn watch_range(&mut self, screened: &Screened, ticks: &[PartTick]) {
        let of_parts =
            self.parts.iter().zip(ticks).flat_map(|(part, tick)| part.checked_readings(screened, tick));
        let checked: Vec<CheckedReading> = of_parts.collect();
        if !checked.is_empty() {
            let event = self.excursion.observe(&self.layout.model, screened.time, &checked, &self.alarms);
            self.alarms.apply(event);
        }
    }

    /// Makes what an alarm has seen part of the healthy plant, and clears it.
    pub(super) fn accept(&mut self, key: AlarmKey) -> Result<(), String> {
        let Some(alarm) = self.alarms.get(key) else { return Ok(()) };
        match &alarm.verdict {
            Verdict::Excursion { .. } => {
                for (tag, (low, high)) in std::mem::take(&mut self.excursion).extremes {
                    let Ok(sensor) = self.layout.model.sensor_by_tag(&tag) else { continue };
                    let range = &mut self.accepted.entry(Row::Sensor(sensor.0)).or_default().range;
                    *range = Some(
                        range.map_or((low, high), |(lowest, highest)| (low.min(lowest), high.max(highest))),
                    );
                }
            }
            Verdict::WrongModel { examples, times, .. } => {
                self.accepted.entry(Row::Sensor(examples[0].0)).or_default().times = *times;
            }
            Verdict::GrossError(_) => {
                for part in &self.parts {
                    part.diagnosis.accept(&part.rows, key, &mut self.accepted);
                }
            }
            Verdict::SampleBias(_) => {
                return Err("an alarm on samples cannot be accepted; shelve it, or give the sensor an `offset` or an `accuracy`".into());
            }
            Verdict::Stuck { .. }
            | Verdict::OutOfRange { .. }
            | Verdict::Silent { .. }
            | Verdict::Removed(_) => {
                return Err(format!(
                    "a `{}` alarm cannot be accepted; shelve it, take the sensor out of service, or edit the plant file",
                    alarm.verdict.kind().name()
                ));
            }
        }
        self.alarms.apply([Event::Ended { key, reason: Ending::Accepted }]);
        self.hand_out_accepted();
        Ok(())
    }

    /// Takes up what was accepted, and returns whether that still applies. A new calibration replaces it.
    pub(super) fn take_up_accepted(&mut self, records: &Records) -> bool {
        let model = &*self.layout.model;
        if records.calibration != calibration_checksum(model) {
            return records.accepted.is_empty();
        }
        self.excursion = records.excursion.clone();
        if records.accepted.is_empty() {
            return true;
        }
        let stored: foldhash::HashMap<_, _> = records.accepted.iter().cloned().collect();
        self.accepted = model.rows().filter_map(|row| Some((row, *stored.get(&model.place(row))?))).collect();
        self.hand_out_accepted();
        true
    }

    pub(super) fn hand_out_accepted(&mut self) {
        for part in &mut self.parts {
            let of_row = |row| self.accepted.get(row).copied().unwrap_or_default();
            part.rows.accepted = part.rows.in_plant.iter().map(of_row).collect();
        }
    }
}

/// It changes with the learnt offsets and the fitted coefficients. With neither it is zero.
pub(super) fn calibration_checksum(model: &Model) -> u32 {
    let of_sensors = model.sensors.iter().map(|sensor| &sensor.learnt);
    let learnt = of_sensors.chain(model.equations.iter().map(|equation| &equation.learnt)).flatten();
    let numbers =
        learnt.map(|learnt| learnt.offset).chain(model.coefficients.iter().map(|fitted| fitted.value));
    numbers
        .filter(|&number| number != 0.0)
        .fold(0, |sum, number| sum ^ crc32fast::hash(&number.to_le_bytes()))
}
