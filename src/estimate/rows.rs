//! Writes out one tick's rows: the prior's, the equations' and the readings'.
//!
//! The columns are the slots, then a noise for each channel, and then the other noises, which have unit variance.

use super::fit::{Entry, System};
use super::lists::Lists;
use super::tangent::LOOSENESS;
use super::{Layout, TickSetup};
use crate::model::Form;
use std::ops::Range;

/// How the prior's error enters.
#[derive(Clone, Copy, PartialEq)]
pub enum PriorForm {
    /// As noises in its rows, through the root of its covariance.
    Root,
    /// Its rows are exact, and the fit allows for its error afterwards. The rows then serve any covariance.
    Apart,
}

/// The rows themselves, and what is needed to fill in their right-hand side and read them back.
#[derive(Default)]
pub struct Rows {
    pub system: System,
    /// The right-hand side with no prior and no readings. The prior's rows come first.
    pub constants: Vec<f64>,
    /// The channels in use, and their rows.
    pub channels: Vec<u32>,
    pub channel_rows: Vec<u32>,
    /// The correlated sensors in use, and their errors as sums of columns.
    pub correlated: Vec<u32>,
    pub correlated_errors: Lists<(u32, f64)>,
    /// One for each of the prior's rows, if those are scored. They have no sigma.
    pub prior_noises: Range<usize>,
    noises: usize,
}

struct Writer<'a> {
    layout: &'a Layout,
    setup: &'a TickSetup<'a>,
    rows: Rows,
    /// The row that is being written.
    row: Vec<Entry>,
}

impl Rows {
    pub fn new(layout: &Layout, setup: &TickSetup, form: PriorForm) -> Self {
        let most =
            setup.prior_covariance.sigmas.len() + layout.model.equations.len() + layout.model.sensors.len();
        let rows = Self {
            system: System {
                unknowns: layout.slots,
                sigmas: Vec::new(),
                rows: Lists::with_capacity(most, 4 * most),
            },
            constants: Vec::with_capacity(most),
            channels: Vec::with_capacity(layout.channels()),
            channel_rows: Vec::with_capacity(layout.channels()),
            noises: layout.channels(),
            ..Self::default()
        };
        let mut writer = Writer { layout, setup, rows, row: Vec::new() };
        writer.write_prior(form);
        if setup.has_priors {
            writer.write_initial_values();
        }
        writer.write_equations();
        writer.write_readings();
        let mut rows = writer.rows;
        rows.system.sigmas = rows.noise_sigmas(setup.sigmas);
        rows
    }

    /// From the channels' sigmas. A correlated sensor's own noise has none: it is there to be scored.
    pub fn noise_sigmas(&self, sigmas: &[f64]) -> Vec<f64> {
        let mut all = vec![1.0; self.noises];
        all[..sigmas.len()].fill(0.0);
        all[self.prior_noises.clone()].fill(0.0);
        for &channel in &self.channels {
            all[channel as usize] = sigmas[channel as usize];
        }
        for &sensor in &self.correlated {
            all[sensor as usize] = 0.0;
        }
        all
    }
}

impl Writer<'_> {
    /// Returns the first one's column.
    fn add_noises(&mut self, count: usize) -> usize {
        let first = self.layout.slots + self.rows.noises;
        self.rows.noises += count;
        first
    }

    /// A nonlinear plant is solved for the step from the tangent's point.
    fn origin(&self, slot: usize) -> f64 {
        self.setup.tangent.map_or(0.0, |tangent| tangent.point[slot])
    }

    /// Starts a row with its terms, and returns its right-hand side. That is NaN if it sits out.
    fn start_row(&mut self, number: usize, form: &Form, delay: u32) -> f64 {
        self.row.clear();
        if let Some(tangent) = self.setup.tangent {
            self.row.extend(&tangent.slopes[number]);
            return -tangent.values[number];
        }
        let layout = self.layout;
        self.row
            .extend(form.terms.iter().map(|term| Entry::new(layout.slot_of(term, delay), term.coefficient)));
        -form.constant
    }

    fn finish_row(&mut self, side: f64, channel: Option<usize>) {
        if let Some(channel) = channel {
            self.rows.channels.push(channel as u32);
            self.rows.channel_rows.push(self.rows.constants.len() as u32);
        }
        self.rows.system.rows.push(self.row.drain(..));
        self.rows.constants.push(side);
    }

    /// Each slot of the tick before is now the slot after it, and each of the tick after is the slot before it.
    fn write_prior(&mut self, form: PriorForm) {
        let (prior_covariance, scores_prior) = (self.setup.prior_covariance, self.setup.scores_prior);
        let count = prior_covariance.sigmas.len();
        let first_noise = self.add_noises(if form == PriorForm::Root { count } else { 0 });
        let first_scored = self.add_noises(if scores_prior { count } else { 0 });
        self.rows.prior_noises = first_scored - self.layout.slots..self.rows.noises;
        for (place, combination) in prior_covariance.known.iter().enumerate() {
            let is_later = place >= count - prior_covariance.from_later;
            let now = |slot: u32| (if is_later { slot - 1 } else { slot + 1 }) as usize;
            self.row.extend(combination.iter().map(|&(slot, weight)| Entry::new(now(slot), weight)));
            let at_origin: f64 =
                self.row.iter().map(|entry| entry.value * self.origin(entry.column as usize)).sum();
            if form == PriorForm::Root {
                self.row.extend(prior_covariance.root()[place].iter().map(|&(noise, value)| Entry {
                    column: first_noise as u32 + noise,
                    value,
                    size: prior_covariance.sigmas[place].max(value.abs()),
                }));
            }
            if scores_prior {
                self.row.push(Entry::new(first_scored + place, 1.0));
            }
            self.finish_row(-at_origin, None);
        }
    }

    fn write_initial_values(&mut self) {
        let (layout, age) = (self.layout, self.setup.age);
        for (number, variable) in layout.model.variables.iter().enumerate() {
            if let Some(initial) = variable.initial
                && age == layout.youngest(number)
            {
                let (slot, noise) = (layout.slot(number as u32, age), self.add_noises(1));
                self.row.extend([Entry::new(slot, 1.0), Entry::new(noise, initial.sigma)]);
                self.finish_row(initial.value - self.origin(slot), None);
            }
        }
    }

    fn write_equations(&mut self) {
        let (layout, setup) = (self.layout, self.setup);
        let first_noise = self.add_noises(layout.model.noises);
        let mut scored = layout.tested_equations.iter().copied().zip(layout.model.sensors.len()..).peekable();
        for &(number, reach) in &layout.equations {
            let channel = scored.next_if(|&(equation, _)| equation == number).map(|(_, channel)| channel);
            if reach > setup.age || channel.is_some_and(|channel| setup.sigmas[channel].is_infinite()) {
                continue;
            }
            let equation = &layout.model.equations[number];
            let side = self.start_row(number, &equation.form, 0);
            if side.is_nan() {
                continue;
            }
            self.row.extend(channel.map(|channel| Entry::new(layout.slots + channel, 1.0)));
            let noises = equation.noise.iter().filter(|&&(_, weight)| weight != 0.0);
            self.row.extend(noises.map(|&(noise, weight)| Entry::new(first_noise + noise as usize, weight)));
            self.row.sort_unstable_by_key(|entry| entry.column);
            self.finish_row(side, channel);
        }
    }

    fn write_readings(&mut self) {
        let (layout, setup, model) = (self.layout, self.setup, &*self.layout.model);
        let first_noises: Vec<usize> =
            model.correlated.iter().map(|group| self.add_noises(group.factor.ncols())).collect();
        let size = if setup.tangent.is_some() { LOOSENESS } else { 1.0 };
        for (number, sensor) in model.sensors.iter().enumerate() {
            let sigma = setup.sigmas[number];
            if sigma.is_infinite() || layout.sensor_reach[number] > setup.age {
                continue;
            }
            let side = self.start_row(model.equations.len() + number, &sensor.form, sensor.delay);
            if side.is_nan() {
                continue;
            }
            self.row.push(Entry { size, ..Entry::new(layout.slots + number, 1.0) });
            if let Some((group, place)) = layout.correlated[number] {
                let start = self.row.len();
                let shares = model.correlated[group as usize].factor.row(place as usize);
                for (noise, &share) in (first_noises[group as usize]..).zip(shares.iter()) {
                    if share != 0.0 {
                        self.row.push(Entry::new(noise, sigma * share));
                    }
                }
                self.rows.correlated.push(number as u32);
                self.rows
                    .correlated_errors
                    .push(self.row[start..].iter().map(|entry| (entry.column, entry.value)));
            }
            self.finish_row(side, Some(number));
        }
    }
}
