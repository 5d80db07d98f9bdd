//! A replay in one screen: the alarms, the sensors from worst to best, and the last values.

use super::Output;
use crate::diagnose::AlarmState;
use crate::engine::{Plant, Report, figure, figure_within};
use crate::ingest::format_time;
use crate::model::{By, Model, Nanos, SensorId, format_duration};
use crate::text::{counted, write_table};
use std::io::{self, Write};

const MOST_ROWS: usize = 40;
/// A tick whose largest normalized correction is this many times the usual one is in no mean. A fit spreads a wild
/// reading over every sensor nearby.
const WILD: f64 = 10.0;
/// The usual largest correction is at least this, and at most doubles in a tick. So a lasting fault soon counts.
const LEAST_USUAL: f64 = 3.0;

#[derive(Clone, Copy, Default)]
struct SensorTally {
    readings: u32,
    checked: u32,
    /// The checked readings that are in the sums.
    summed: u32,
    blamed: u32,
    corrections: f64,
    squares: f64,
}

pub struct Summary<W> {
    only_alarms: bool,
    first: Option<Nanos>,
    ticks: usize,
    tested: usize,
    failed: usize,
    unsolved: usize,
    wild: usize,
    usual_largest: f64,
    first_failure: Option<String>,
    sensors: By<SensorId, SensorTally>,
    raised: usize,
    /// The first changes of alarms, and how many there were in all.
    alarms: Vec<Vec<String>>,
    changes: usize,
    out: W,
}

impl<W: Write> Summary<W> {
    pub fn new(model: &Model, only_alarms: bool, out: W) -> Self {
        Self {
            only_alarms,
            first: None,
            ticks: 0,
            tested: 0,
            failed: 0,
            unsolved: 0,
            wild: 0,
            usual_largest: LEAST_USUAL,
            first_failure: None,
            sensors: vec![SensorTally::default(); model.sensors.len()].into(),
            raised: 0,
            alarms: Vec::new(),
            changes: 0,
            out,
        }
    }

    fn write_overview(&mut self, plant: &Plant) -> io::Result<()> {
        let (model, last) = (plant.model(), plant.report().time);
        let (from, to) = (format_time(self.first.unwrap_or(last)), format_time(last));
        let (ticks, period) = (counted(self.ticks, "tick"), format_duration(model.timing.period));
        writeln!(self.out, "{}: {ticks} of {period}, from {from} to {to}", model.name)?;
        if self.tested == 0 {
            let samples =
                if model.longest_wait() > 0 { " in its tick; samples are checked apart" } else { "" };
            writeln!(self.out, "No reading could be checked against another{samples}.")?;
        } else {
            let share = figure(100.0 * self.failed as f64 / self.tested as f64, 2);
            let expected = figure(100.0 * model.diagnosis.alpha, 2);
            let failed = counted(self.failed, "tick");
            writeln!(
                self.out,
                "The readings disagree with the plant at {failed} ({share}%); chance explains {expected}%."
            )?;
        }
        if let Some(first) = &self.first_failure {
            writeln!(self.out, "{} could not be solved, the first {first}.", counted(self.unsolved, "tick"))?;
        }
        writeln!(self.out)
    }

    fn write_alarms(&mut self, plant: &Plant) -> io::Result<()> {
        if self.raised == 0 {
            return writeln!(self.out, "No alarms.");
        }
        writeln!(
            self.out,
            "{}, {} standing at the end",
            counted(self.raised, "alarm"),
            plant.active_alarms().count()
        )?;
        write_table(&mut self.out, &["time", "state", "message"], &self.alarms)?;
        self.write_rest(self.changes - self.alarms.len(), "--format csv --only alarms")
    }

    fn write_sensors(&mut self, model: &Model) -> io::Result<()> {
        let rms_normalized = |record: &SensorTally| (record.squares / f64::from(record.summed.max(1))).sqrt();
        let mut order: Vec<(SensorId, &SensorTally)> = self.sensors.pairs().collect();
        order.sort_by(|a, b| {
            b.1.blamed.cmp(&a.1.blamed).then(rms_normalized(b.1).total_cmp(&rms_normalized(a.1)))
        });
        let rows = order.iter().take(MOST_ROWS).map(|&(sensor, record)| {
            vec![
                model.sensors[sensor].tag.clone(),
                record.readings.to_string(),
                record.checked.to_string(),
                record.blamed.to_string(),
                figure(record.corrections / f64::from(record.summed), 3),
                figure(if record.summed > 0 { rms_normalized(record) } else { f64::NAN }, 3),
            ]
        });
        let rows: Vec<_> = rows.collect();
        writeln!(
            self.out,
            "\nSensors, worst first (a healthy sensor with the right sigma has an rms near 1)"
        )?;
        let headings = ["sensor", ">readings", ">checked", ">blamed", ">mean correction", ">rms normalized"];
        write_table(&mut self.out, &headings, &rows)?;
        if self.wild > 0 {
            writeln!(self.out, "  The means leave out {} with a wild reading.", counted(self.wild, "tick"))?;
        }
        self.write_rest(model.sensors.len() - rows.len(), "--format csv")
    }

    fn write_values(&mut self, plant: &Plant) -> io::Result<()> {
        let (model, report) = (plant.model(), plant.report());
        let rows =
            report.values.ids().zip(&model.variables).take(model.shown_variables().min(MOST_ROWS)).map(
                |(number, variable)| {
                    let lag = if variable.lag > 0 {
                        format!(", {} earlier", counted(variable.lag as usize, "tick"))
                    } else {
                        String::new()
                    };
                    vec![
                        variable.name.clone(),
                        figure_within(report.values[number], report.sigmas[number]),
                        figure(report.sigmas[number], 2),
                        variable.unit.clone().unwrap_or_default(),
                        format!(
                            "{}{}{lag}",
                            report.statuses[number].name(),
                            variable
                                .bound_at(report.values[number])
                                .map_or(String::new(), |bound| format!(", at its {bound}"))
                        ),
                    ]
                },
            );
        let rows: Vec<_> = rows.collect();
        writeln!(self.out, "\nValues at the last tick")?;
        write_table(&mut self.out, &["variable", ">value", ">sigma", "unit", "status"], &rows)?;
        self.write_rest(model.shown_variables() - rows.len(), "--format csv")
    }

    fn write_rest(&mut self, count: usize, flags: &str) -> io::Result<()> {
        if count > 0 { writeln!(self.out, "  and {count} more; `{flags}` lists them all") } else { Ok(()) }
    }
}

impl<W: Write> Output for Summary<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        self.first.get_or_insert(report.time);
        self.ticks += 1;
        self.tested += usize::from(report.test.dof > 0);
        self.failed += usize::from(report.test.p() < model.diagnosis.alpha);
        if let Some(failure) = report.failure {
            self.unsolved += 1;
            self.first_failure.get_or_insert_with(|| {
                format!("at {}: {}", format_time(report.time), failure.describe(model))
            });
        }
        let largest =
            report.normalized.iter().fold(0.0, |largest: f64, normalized| largest.max(normalized.abs()));
        let is_wild = largest > WILD * self.usual_largest;
        self.wild += usize::from(is_wild);
        if report.test.dof > 0 {
            self.usual_largest = largest.clamp(LEAST_USUAL, 2.0 * self.usual_largest);
        }
        let sensors = report.readings.iter().zip(&report.corrections).zip(&report.normalized);
        for (record, ((reading, correction), normalized)) in self.sensors.iter_mut().zip(sensors) {
            record.readings += u32::from(!reading.is_nan());
            record.checked += u32::from(!normalized.is_nan());
            if !normalized.is_nan() && !is_wild {
                record.summed += 1;
                record.corrections += correction;
                record.squares += normalized * normalized;
            }
        }
        for &(sensor, ..) in &report.biases {
            self.sensors[sensor].blamed += 1;
        }
        for alarm in &report.alarms {
            self.changes += 1;
            self.raised += usize::from(alarm.state == AlarmState::Raised);
            if self.only_alarms || self.alarms.len() < MOST_ROWS {
                let time = format_time(alarm.time).to_string();
                self.alarms.push(vec![time, alarm.state.name().into(), alarm.message.clone()]);
            }
        }
        Ok(())
    }

    fn finish(&mut self, plant: &Plant) -> io::Result<()> {
        self.write_overview(plant)?;
        self.write_alarms(plant)?;
        if !self.only_alarms {
            self.write_sensors(plant.model())?;
            self.write_values(plant)?;
        }
        self.out.flush()
    }
}
