//! `init`: a plant file from an export, with a sensor for each column and the equations that the readings suggest.

mod equations;
mod noise;
mod sums;

use crate::engine::rounded;
use crate::ingest::{Cells, Wanted};
use crate::model::units::Unit;
use crate::model::{Nanos, format_duration};
use crate::plant_text::{entry, plain_name, sections, string};
use crate::statistics::median;
use crate::text::counted;
use anyhow::{Context, Result};
use equations::Equations;
use noise::Noise;

/// This many readings are looked at.
const MOST_READINGS: usize = 10_000_000;
const MOST_READINGS_OF_A_COLUMN: usize = 10_000;

pub struct Export<'a> {
    columns: &'a [Wanted],
    /// By column.
    readings: Vec<Vec<Reading>>,
}

#[derive(Clone, Copy)]
struct Reading {
    time: Nanos,
    value: f64,
}

pub struct Draft {
    pub text: String,
    pub summary: String,
    pub doubts: Vec<String>,
}

struct Tag<'a> {
    name: String,
    column: &'a Wanted,
    unit: Option<Unit>,
    ticks: Vec<f64>,
    noise: Noise,
    is_signal: bool,
    /// Its noise and its standing error by the equations that it is in; zero if there are none.
    sigma: f64,
    accuracy: f64,
}

impl<'a> Export<'a> {
    pub fn new(columns: &'a [Wanted]) -> Self {
        Self { columns, readings: vec![Vec::new(); columns.len()] }
    }

    pub fn add_row(&mut self, time: Nanos, cells: &Cells) {
        let most = (MOST_READINGS / self.columns.len()).min(MOST_READINGS_OF_A_COLUMN);
        for &(column, value) in cells {
            let readings = &mut self.readings[column as usize];
            if !value.is_nan() && readings.len() < most {
                readings.push(Reading { time, value });
            }
        }
    }

    /// The columns' usual step, to a round time if that is near.
    fn period(&self) -> Option<Nanos> {
        let usual_step = |readings: &Vec<Reading>| {
            let steps = readings.windows(2).map(|pair| (pair[1].time - pair[0].time) as f64);
            median(steps.filter(|&step| step > 0.0).collect())
        };
        let step = median(self.readings.iter().filter_map(usual_step).collect())?;
        let roundings = [864e11, 36e11, 6e10, 1e9, 1e8, 1e7].map(|unit| (step / unit).round() * unit);
        let near = roundings.into_iter().find(|round| (round / step - 1.0).abs() < 0.03);
        Some(near.unwrap_or((step / 1e6).ceil() * 1e6) as Nanos)
    }

    fn tags(&self, period: Nanos) -> Vec<Tag<'a>> {
        let start =
            self.readings.iter().filter_map(|readings| Some(readings.first()?.time)).min().unwrap_or(0);
        let tick_of =
            |reading: &Reading| reading.time.saturating_sub(start).saturating_add(period / 2) / period;
        let mut tick_numbers: Vec<i64> = self.readings.iter().flatten().map(tick_of).collect();
        tick_numbers.sort_unstable();
        tick_numbers.dedup();
        tick_numbers.truncate(MOST_READINGS / self.columns.len());

        let (mut tags, mut names) = (Vec::new(), Vec::new());
        for (column, readings) in self.columns.iter().zip(&self.readings) {
            let mut ticks = vec![f64::NAN; tick_numbers.len()];
            for reading in readings {
                if let Ok(place) = tick_numbers.binary_search(&tick_of(reading)) {
                    ticks[place] = reading.value;
                }
            }
            // What stands in brackets is left out of a name, unless it tells two apart.
            let is_taken = names.contains(&plain_name(&column.name, &[]));
            let title = if is_taken { column.name.replace(['(', '['], " ") } else { column.name.clone() };
            let name = plain_name(&title, &names);
            names.push(name.clone());
            let is_switch = readings.iter().all(|reading| reading.value == 0.0 || reading.value == 1.0)
                && readings.iter().any(|reading| reading.value == 1.0);
            tags.push(Tag {
                name,
                column,
                unit: column.unit.as_deref().and_then(Unit::parse),
                noise: Noise::of(&ticks),
                ticks,
                is_signal: column.is_signal || is_switch,
                sigma: 0.0,
                accuracy: 0.0,
            });
        }
        tags
    }

    pub fn draft(&self, name: &str) -> Result<Draft> {
        let period = self.period().context("no column has readings at two different times")?;
        let mut tags = self.tags(period);
        let Equations { text: equations, sure, unsure, mut doubts } = Equations::find(&mut tags);
        let (mut signals, mut variables, mut sensors) = (String::new(), String::new(), String::new());
        for tag in &tags {
            if tag.is_signal {
                signals += &entry(&tag.name, tag.column_key().as_slice(), "");
                continue;
            }
            variables += &tag.variable_entry();
            sensors += &tag.sensor_entry();
            if let Some(doubt) = tag.doubt() {
                doubts.push(format!("{}: {doubt}", tag.name));
            }
        }
        let head = format!(
            "# A first plant file, from readings alone. Keep the equations that the plant's drawings bear out, and add\n\
             # those that are missing. Then run `reconcild check` and `reconcild calibrate`.\nname = {}\nperiod = \"{}\"\n",
            string(&plain_name(name, &[])),
            format_duration(period)
        );
        let body = sections(&[
            ("signals", &signals),
            ("variables", &variables),
            ("equations", &equations),
            ("sensors", &sensors),
        ]);
        let summary = format!(
            "{} and {}; equations: {sure} sure, and {unsure} unsure and commented out",
            counted(sensors.lines().count(), "sensor"),
            counted(signals.lines().count(), "signal"),
        );
        Ok(Draft { text: head + &body, summary, doubts })
    }
}

impl Tag<'_> {
    /// About its sigma. One that an equation has shown is sure.
    fn doubt(&self) -> Option<&'static str> {
        if self.sigma > 0.0 { None } else { self.noise.doubt }
    }

    fn column_key(&self) -> Option<String> {
        (self.column.name != self.name).then(|| format!("column = {}", string(&self.column.name)))
    }

    fn variable_entry(&self) -> String {
        let mut keys = Vec::new();
        if let Some(unit) = &self.column.unit {
            keys.push(format!("unit = {}", string(unit)));
        }
        keys.push(format!("guess = {:?}", rounded(self.noise.level, 3)));
        entry(&self.name, &keys, "")
    }

    fn sensor_entry(&self) -> String {
        let sigma = if self.sigma > 0.0 { self.sigma } else { self.noise.sigma };
        let mut keys =
            vec![format!("measures = {}", string(&self.name)), format!("sigma = {:?}", rounded(sigma, 2))];
        if self.accuracy > 0.0 {
            keys.push(format!("accuracy = {:?}", rounded(self.accuracy, 2)));
        }
        keys.extend(self.column_key());
        let comment = self.doubt().map_or(String::new(), |doubt| format!("unsure: {doubt}"));
        entry(&self.name, &keys, &comment)
    }
}
