//! Results, alarms and simulated readings as CSV. What cannot be known is an empty cell.

use super::Output;
use crate::engine::{AlarmMessage, LineKind, Period, Plant, Report};
use crate::ingest::format_time;
use crate::model::{Id, Model, Nanos, SensorId, VariableId};
use crate::simulate::Sample;
use std::borrow::Cow;
use std::collections::VecDeque;
use std::io::{self, Write};

/// Text that a spreadsheet will not take for a formula.
pub fn text_cell(text: &str) -> Cow<'_, str> {
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}").into() } else { text.into() }
}

/// Keeps the kind of an I/O error, so that a closed pipe is still seen as one.
fn plain(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

fn number_cell(number: f64) -> String {
    if number.is_finite() { format!("{number:?}") } else { String::new() }
}

/// A row for each tick. A value that is reported late goes in the row of its own time.
pub struct ResultSheet<W: Write> {
    waiting: VecDeque<Report>,
    longest_lag: usize,
    out: csv::Writer<W>,
}

impl<W: Write> ResultSheet<W> {
    pub fn new(model: &Model, out: W) -> io::Result<Self> {
        let window: &[&str] = if model.window.is_some() { &[".window", ".window_sigma"] } else { &[] };
        let mut headers = vec!["time".to_string()];
        for variable in &model.variables[..model.shown_variables()] {
            headers.extend(
                ["", ".sigma", ".status"].iter().chain(window).map(|end| format!("{}{end}", variable.name)),
            );
        }
        for sensor in &model.sensors[..model.shown_sensors()] {
            let ends = [".reading", ".correction", ".normalized", ".state", ".bias"];
            headers.extend(ends.map(|end| format!("{}{end}", sensor.tag)));
        }
        headers.extend(["test.chi2", "test.dof", "test.p"].map(String::from));
        let mut out = csv::Writer::from_writer(out);
        out.write_record(headers.iter().map(|header| text_cell(header).into_owned())).map_err(plain)?;
        let longest_lag = model.variables.iter().map(|variable| variable.lag as usize).max().unwrap_or(0);
        Ok(Self { waiting: VecDeque::new(), longest_lag, out })
    }

    fn write_oldest(&mut self, model: &Model) -> io::Result<()> {
        let (time, test) = (self.waiting[0].time, self.waiting[0].test);
        let after = |ticks: u32| {
            let expected = time.saturating_add(model.timing.period.saturating_mul(ticks.into()));
            self.waiting.get(ticks as usize).filter(|report| report.time == expected)
        };
        let mut row = vec![format_time(time).to_string()];
        for (number, variable) in VariableId::below(model.shown_variables()).zip(&model.variables) {
            let report = after(variable.lag);
            row.extend(report.map_or_else(Default::default, |report| {
                [
                    number_cell(report.values[number]),
                    number_cell(report.sigmas[number]),
                    report.statuses[number].name().into(),
                ]
            }));
            if model.window.is_some() {
                let window = report.and_then(|report| report.window.as_ref());
                row.extend(window.map_or_else(Default::default, |w| {
                    [w.values[number], w.sigmas[number]].map(number_cell)
                }));
            }
        }
        for (number, sensor) in SensorId::below(model.shown_sensors()).zip(&model.sensors) {
            row.extend(after(sensor.lag).map_or_else(Default::default, |report| {
                let numbers =
                    [report.readings[number], report.corrections[number], report.normalized[number]];
                let [reading, correction, normalized] = numbers.map(number_cell);
                [
                    reading,
                    correction,
                    normalized,
                    report.states[number].name().into(),
                    number_cell(report.bias(number).size),
                ]
            }));
        }
        row.extend([number_cell(test.chi2), test.dof.to_string(), number_cell(test.p())]);
        self.waiting.pop_front();
        self.out.write_record(row).map_err(plain)
    }
}

impl<W: Write> Output for ResultSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        self.waiting.push_back(report.clone());
        if self.waiting.len() > self.longest_lag { self.write_oldest(model) } else { Ok(()) }
    }

    fn finish(&mut self, plant: &Plant) -> io::Result<()> {
        while !self.waiting.is_empty() {
            self.write_oldest(plant.model())?;
        }
        self.out.flush()
    }
}

/// A row for each change of an alarm.
pub struct AlarmSheet<W: Write>(csv::Writer<W>);

impl<W: Write> AlarmSheet<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut out = csv::Writer::from_writer(out);
        let headers = ["time", "id", "state", "kind", "sensors", "nodes", "bias", "bias_sigma", "message"];
        out.write_record(headers).map_err(plain)?;
        Ok(Self(out))
    }
}

impl<W: Write> Output for AlarmSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        for alarm in &report.alarms {
            let alarm = AlarmMessage::new(model, alarm);
            let (sensors, nodes) = (alarm.sensors.join("; "), alarm.nodes.join("; "));
            let texts = [&alarm.time, alarm.id, alarm.state, alarm.kind, &sensors, &nodes].map(text_cell);
            let numbers =
                [alarm.bias, alarm.bias_sigma].map(|number| number_cell(number.unwrap_or(f64::NAN)).into());
            let row = texts.into_iter().chain(numbers).chain([text_cell(alarm.message)]);
            self.0.write_record(row.map(Cow::into_owned)).map_err(plain)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// A row for each figure of each period, once that is final.
pub struct TotalSheet<W: Write>(csv::Writer<W>);

impl<W: Write> TotalSheet<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut out = csv::Writer::from_writer(out);
        out.write_record(["from", "to", "name", "unit", "value", "sigma", "measured", "covered", "remarks"])
            .map_err(plain)?;
        Ok(Self(out))
    }

    fn write(&mut self, model: &Model, period: &Period, remarks: &[String]) -> io::Result<()> {
        for line in period.lines(model) {
            let name = match line.kind {
                LineKind::Stock | LineKind::Loss if !line.is_at_leaking_node => continue,
                LineKind::Stock | LineKind::Loss => format!("{} at {}", line.kind.name(), line.name),
                _ => line.name.into(),
            };
            let times = [period.from, period.to].map(|time| format_time(time).to_string());
            let texts = [&name, line.unit.unwrap_or_default()].map(|text| text_cell(text).into_owned());
            let cells = times.into_iter().chain(texts).chain(line.figure.numbers().map(number_cell));
            self.0.write_record(cells.chain([remarks.join(" ")])).map_err(plain)?;
        }
        Ok(())
    }
}

impl<W: Write> Output for TotalSheet<W> {
    fn tick(&mut self, model: &Model, report: &Report) -> io::Result<()> {
        let mut finals = report.totals.iter().filter(|period| period.is_final);
        finals.try_for_each(|period| self.write(model, period, &period.remarks(model)))
    }

    fn open_periods(&mut self, model: &Model, periods: &[Period]) -> io::Result<()> {
        periods.iter().try_for_each(|period| {
            self.write(
                model,
                period,
                &[vec!["The period has not ended.".into()], period.remarks(model)].concat(),
            )
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Simulated readings, as `replay` takes them.
pub struct ReadingSheet<W: Write> {
    has_truth: bool,
    out: csv::Writer<W>,
}

impl<W: Write> ReadingSheet<W> {
    pub fn new(model: &Model, has_truth: bool, out: W) -> io::Result<Self> {
        let sensors =
            model.sensors.iter().map(|sensor| sensor.column.as_ref().unwrap_or(&sensor.tag).clone());
        let shown = if has_truth { &model.variables[..model.named_variables()] } else { &[] };
        let truth = shown.iter().map(|variable| format!("{}.true", variable.name));
        let headers = std::iter::once("time".to_string()).chain(sensors).chain(truth);
        let mut out = csv::Writer::from_writer(out);
        out.write_record(headers.map(|header| text_cell(&header).into_owned())).map_err(plain)?;
        Ok(Self { has_truth, out })
    }

    pub fn write(&mut self, time: Nanos, sample: &Sample) -> io::Result<()> {
        let truth = if self.has_truth { &sample.truth[..] } else { &[] };
        let numbers = sample.sent.iter().chain(truth);
        let row =
            std::iter::once(format_time(time).to_string()).chain(numbers.map(|&number| number_cell(number)));
        self.out.write_record(row).map_err(plain)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.flush()
    }
}
