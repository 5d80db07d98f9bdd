//! What counts as normal in a plant: the range in which it was calibrated, and what operators have accepted.

use super::{Plant, SensorState};
use crate::diagnose::{Alarm, CheckedReading, Kind};
use crate::model::{Id, Model, Row, SensorId};
use crate::state::Records;
use crate::state::records::Excursion;

impl Plant {
    /// After a tick, watches whether the plant is inside its calibrated range.
    pub(super) fn watch_range(&mut self) {
        let (model, report, memory) = (&*self.layout.model, &self.report, &mut self.memory);
        if self.calibrated.is_empty() {
            return;
        }
        let checked = |&sensor: &SensorId| {
            let (reading, normalized) = (report.readings[sensor], report.normalized[sensor]);
            if normalized.is_nan() || report.states[sensor] == SensorState::Excluded {
                return None;
            }
            let range = model.sensors[sensor].learnt.as_ref()?.range?;
            let range =
                memory.accepted.get(&Row::Sensor(sensor.0)).map_or(range, |accepted| accepted.widened(range));
            let sigma = report.score_sigmas[sensor].recip();
            Some(CheckedReading { sensor, range, reading, expected: reading - normalized * sigma, sigma })
        };
        let checked: Vec<CheckedReading> = self.calibrated.iter().filter_map(checked).collect();
        if !checked.is_empty() {
            memory.excursion.observe(model, report.time, &checked, &mut memory.alarms);
        }
    }

    /// Makes what an alarm has seen part of the healthy plant, and clears it.
    pub(super) fn accept(&mut self, alarm: &Alarm) -> Result<(), String> {
        let (model, memory, verdict) = (&*self.layout.model, &mut self.memory, &alarm.verdict);
        if verdict.is_excursion() {
            for (tag, (low, high)) in std::mem::take(&mut memory.excursion.extremes) {
                let Ok(sensor) = model.sensor_by_tag(&tag) else { continue };
                let range = &mut memory.accepted.entry(Row::Sensor(sensor.0)).or_default().range;
                *range =
                    Some(range.map_or((low, high), |(lowest, highest)| (low.min(lowest), high.max(highest))));
            }
            memory.excursion = Excursion::default();
        } else if let (Kind::Model, Some(sensor)) = (verdict.kind, verdict.part.first()) {
            memory.accepted.entry(Row::Sensor(sensor.0)).or_default().times = verdict.measure.unwrap_or(0.0);
        } else if verdict.is_of_samples(model) {
            return Err("an alarm on samples cannot be accepted; shelve it, or give the sensor an `offset` or an `accuracy`".into());
        } else if verdict.kind.is_statistical() {
            for part in &self.parts {
                part.diagnosis.accept(&part.rows, alarm.number, &mut memory.accepted);
            }
        } else {
            return Err(format!(
                "a `{}` alarm cannot be accepted; shelve it, take the sensor out of service, or edit the plant file",
                verdict.kind.name()
            ));
        }
        memory.alarms.clear(alarm.number);
        self.hand_out_accepted();
        Ok(())
    }

    /// Takes up what was accepted, and returns whether that still applies. A new calibration replaces it.
    pub(super) fn take_up_accepted(&mut self, records: &Records) -> bool {
        let model = &*self.layout.model;
        if records.calibration != calibration_checksum(model) {
            return records.accepted.is_empty();
        }
        self.memory.excursion = records.excursion.clone();
        if records.accepted.is_empty() {
            return true;
        }
        let stored: foldhash::HashMap<_, _> = records.accepted.iter().cloned().collect();
        let rows =
            (0..model.sensors.len()).map(Row::Sensor).chain((0..model.equations.len()).map(Row::Equation));
        self.memory.accepted = rows.filter_map(|row| Some((row, *stored.get(&model.place(row))?))).collect();
        self.hand_out_accepted();
        true
    }

    fn hand_out_accepted(&mut self) {
        for part in &mut self.parts {
            let of_row = |row| self.memory.accepted.get(row).copied().unwrap_or_default();
            part.rows.accepted = part.rows.in_plant.iter().map(of_row).collect();
        }
    }
}

/// The sensors that have a calibrated range.
pub(super) fn calibrated_sensors(model: &Model) -> Vec<SensorId> {
    let has_range = |&sensor: &SensorId| {
        model.sensors[sensor].learnt.as_ref().is_some_and(|learnt| learnt.range.is_some())
    };
    SensorId::below(model.sensors.len()).filter(has_range).collect()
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
