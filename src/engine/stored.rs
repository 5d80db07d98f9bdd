//! A plant's state as bytes, and back into a plant whose file may have been edited since.
//!
//! The bytes are MessagePack with named fields. Renaming a field of any type that they hold changes
//! the state format, and needs a migration.

use super::Plant;
use super::plant::Memory;
use crate::estimate::{FilterState, Layout, Newton, Tick};
use crate::ingest::Timeline;
use crate::model::Nanos;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, VecDeque};

/// What the stored numbers mean.
#[derive(Serialize, Deserialize, PartialEq)]
struct Shape {
    period: Nanos,
    /// Each sensor's tag and delay, each equation's title, and the equations that are channels.
    sensors: Vec<(String, u32)>,
    equations: Vec<String>,
    probes: Vec<usize>,
    /// Each slot's variable, and how far back that variable's newest slot lies.
    slots: Vec<(String, u32)>,
    /// A checksum of the rows' coefficients.
    rows: u32,
}

#[derive(Serialize, Deserialize)]
struct Stored<T, M, F, N, W> {
    shape: Shape,
    timeline: T,
    memory: M,
    filter: F,
    newton: N,
    window: Option<(W, usize)>,
}

impl Shape {
    fn of(layout: &Layout) -> Self {
        let (model, mut rows) = (&*layout.model, crc32fast::Hasher::new());
        for (form, _) in layout.rows() {
            // A nonlinear part counts by its value at an arbitrary point.
            let sample = form.curve.as_ref().map(|_| {
                form.value(|term| 1.5 + f64::from(term.variable % 7), &mut Default::default()) as f32
            });
            let numbers = form
                .terms
                .iter()
                .flat_map(|term| [term.variable as f32, term.back as f32, term.coefficient as f32]);
            numbers
                .chain([form.constant as f32])
                .chain(sample.filter(|s| !s.is_nan()))
                .for_each(|number| rows.update(&number.to_le_bytes()));
        }
        Self {
            period: model.timing.period,
            sensors: model.sensors.iter().map(|sensor| (sensor.tag.clone(), sensor.delay)).collect(),
            equations: model.equations.iter().map(|equation| equation.title()).collect(),
            probes: layout.probes.clone(),
            slots: layout
                .variables
                .iter()
                .map(|&v| (model.variables[v as usize].name.clone(), layout.youngest(v as usize)))
                .collect(),
            rows: rows.finalize(),
        }
    }
}

fn moves<'a>(
    old: impl Iterator<Item = &'a String>,
    new: impl Iterator<Item = &'a String>,
) -> Vec<Option<usize>> {
    let places: HashMap<&String, usize> = new.zip(0..).collect();
    old.map(|name| places.get(name).copied()).collect()
}

impl Plant {
    pub fn store(&self, timeline: &Timeline) -> Result<Vec<u8>> {
        let (shape, window) =
            (Shape::of(&self.layout), self.window.as_ref().map(|window| (&window.ticks, window.bounded_for)));
        let stored = Stored {
            shape,
            timeline,
            memory: &self.memory,
            filter: self.filter.state(),
            newton: &self.filter.newton,
            window,
        };
        Ok(rmp_serde::to_vec_named(&stored)?)
    }

    /// Takes up what still applies, and returns what was dropped.
    pub fn restore(&mut self, timeline: &mut Timeline, bytes: &[u8]) -> Result<Vec<&'static str>> {
        let stored: Stored<Timeline, Memory, FilterState, Newton, VecDeque<Tick>> =
            rmp_serde::from_slice(bytes)?;
        let (old, mut memory, new, model) =
            (stored.shape, stored.memory, Shape::of(&self.layout), self.model().clone());
        let (sensors, mut dropped) =
            (moves(old.sensors.iter().map(|s| &s.0), new.sensors.iter().map(|s| &s.0)), Vec::new());
        if old.period == new.period {
            *timeline = stored.timeline;
            timeline.adopt(&model, &sensors);
        } else {
            memory.last_time = None;
            dropped.push("the open ticks");
        }
        if (old.period, &old.slots) == (new.period, &new.slots) {
            self.filter.restore(stored.filter);
            self.filter.newton = stored.newton;
        } else if !self.layout.carried.is_empty() {
            self.filter.restart();
            dropped.push("the filter's state");
        }
        if old == new {
            self.window
                .iter_mut()
                .zip(stored.window)
                .for_each(|(window, (ticks, bounded_for))| window.restore(ticks, bounded_for));
        } else {
            let equations = moves(old.equations.iter(), new.equations.iter());
            let probe = |&number: &usize| {
                Some(new.sensors.len() + new.probes.binary_search(&equations[number]?).ok()?)
            };
            let channels: Vec<Option<usize>> =
                sensors.iter().copied().chain(old.probes.iter().map(probe)).collect();
            memory.alarms.renumber(&sensors, &equations);
            memory.health.renumber(&sensors, new.sensors.len());
            memory.watch.renumber(&channels, &mut memory.alarms);
            (memory.search, memory.delayed) = (Default::default(), std::mem::take(&mut self.memory.delayed));
            dropped.push("the window and the evidence for alarms not yet raised");
        }
        self.report.time = memory.last_time.unwrap_or(0);
        self.memory = memory;
        Ok(dropped)
    }
}
