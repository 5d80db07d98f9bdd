//! A backtest as the terminal shows it, alone or beside that of an older file.

use super::{Backtest, SensorFigures};
use crate::engine::{figure, listed};
use crate::page::Plots;
use crate::text::{counted, write_table};
use std::io::{self, Write};

const HEADINGS: [&str; 8] = [
    "sensor",
    ">covered",
    ">rms",
    ">regression rms",
    ">smallest step",
    ">after ticks",
    ">misnamed",
    ">alarms",
];

impl SensorFigures {
    fn cells(&self) -> [String; 7] {
        let size = |size: Option<f64>| figure(size.unwrap_or(f64::NAN), 3);
        let percent = |share: Option<f64>| share.map_or("-".into(), |share| format!("{:.0}%", 100.0 * share));
        [
            percent(self.covered),
            size(self.rms),
            size(self.regression_rms),
            size(self.smallest_step),
            self.delay_ticks.map_or("-".into(), |delay| delay.to_string()),
            percent(self.misnamed),
            self.alarms.to_string(),
        ]
    }
}

impl Backtest {
    pub fn write(&self, against: Option<&Self>, out: &mut impl Write) -> io::Result<()> {
        let before =
            against.map_or(String::new(), |old| format!(", where the other file has {}", old.alarms));
        let (ticks, alarms) = (counted(self.ticks, "tick"), counted(self.alarms, "alarm"));
        writeln!(out, "{}: {ticks}, and {alarms} on the record as it is{before}\n", self.plant)?;
        let row = |(tag, figures): &(String, SensorFigures)| {
            let mut cells = figures.cells();
            if let Some((_, old)) = against.and_then(|old| old.sensors.iter().find(|(other, _)| other == tag))
            {
                for (cell, old) in cells.iter_mut().zip(old.cells()) {
                    *cell = format!("{cell} ({old})");
                }
            }
            std::iter::once(tag.clone()).chain(cells).collect()
        };
        if !self.sensors.is_empty() {
            write_table(out, &HEADINGS, &self.sensors.iter().map(row).collect::<Vec<_>>())?;
            writeln!(
                out,
                "\nWith each sensor hidden, 95% of its readings should be covered by the limits that the others give.\n\
                 The smallest step is listed by an alarm nine times in ten. Misnamed is how often another was named alone."
            )?;
        }
        if against.is_some() {
            writeln!(out, "The other file's figures are in brackets.")?;
        }
        if !self.unchecked.is_empty() {
            writeln!(out, "Nothing checks {}.", listed(&self.unchecked))?;
        }
        if !self.untried.is_empty() {
            let untried = counted(self.untried.len(), "checked sensor");
            writeln!(out, "These are a sample: there was no time for {untried}. --time-limit allows more.")?;
        }
        if let Some(old) = against {
            writeln!(out, "\n{}", old.verdict.verdict.replacen("This", "The other", 1))?;
        }
        writeln!(out, "\n{}\n{}", self.verdict.verdict, self.verdict.next)
    }

    pub fn plots(&mut self, against: Option<&Self>) -> io::Result<Plots> {
        let mut figures = Vec::new();
        self.write(against, &mut figures)?;
        Ok(Plots {
            title: format!("Backtest of {}", self.plant),
            figures: String::from_utf8_lossy(&figures).into(),
            charts: self.charts.drain(..).filter(|chart| !chart.times.is_empty()).collect(),
        })
    }
}
