//! Where a nonlinear search starts.
//!
//! ```text
//! x₀ = what a sensor reads of a slot, its last value, its guess, or a made-up number
//! ```

use super::{Layout, TickSetup};
use std::sync::Arc;

/// Starts with made-up values for the slots that nothing else gives one.
const GUESSED_STARTS: usize = 5;

/// One tick's problem.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub layout: &'a Arc<Layout>,
    pub setup: TickSetup<'a>,
    pub prior: &'a [f64],
    pub readings: &'a [f64],
    /// If flows that place a delay are in transit, and so outside the fit, what is known of each such slot.
    pub passive: &'a [Option<f64>],
}

pub struct Starts<'a> {
    layout: &'a Layout,
    /// What a sensor reads of each slot, or NaN; and its sigma, or zero.
    readings: Vec<f64>,
    pub sigmas: Vec<f64>,
    warm: Vec<f64>,
}

impl<'a> Starts<'a> {
    pub fn new(problem: &Problem<'a>, warm: &[f64]) -> Self {
        let layout = &**problem.layout;
        let (mut readings, mut sigmas) = (vec![f64::NAN; layout.slots], vec![0.0; layout.slots]);
        for ((sensor, &reading), &sigma) in
            layout.model.sensors.iter().zip(problem.readings).zip(problem.setup.sigmas)
        {
            if let ([term], None) = (&sensor.form.terms[..], &sensor.form.nonlinear) {
                let (slot, sigma) = (layout.slot_of(term, sensor.delay), sigma / term.coefficient.abs());
                if sigma.is_finite() && (sigmas[slot] == 0.0 || sigma < sigmas[slot]) {
                    (readings[slot], sigmas[slot]) =
                        ((reading - sensor.form.constant) / term.coefficient, sigma);
                }
            }
        }
        let mut warm = if warm.is_empty() { vec![f64::NAN; layout.slots] } else { warm.to_vec() };
        for (slot, value) in
            problem.passive.iter().enumerate().filter_map(|(slot, value)| Some((slot, (*value)?)))
        {
            warm[slot] = if value.is_nan() { warm[slot] } else { value };
            readings[slot] = warm[slot];
        }
        Self { layout, readings, sigmas, warm }
    }

    /// The slots of the lines' inlets that this tick's delays are expected to fall on, and their neighbours.
    pub fn arriving(&self) -> Vec<usize> {
        let (layout, (point, _)) = (self.layout, self.start([&self.readings, &self.warm], 0));
        let of_line = |&number: &usize| {
            let form = &layout.model.equations[number].form;
            let slot = |term: usize| layout.slot_of(&form.terms[term], 0);
            let nearer = slot(form.line()?.terms_in_use(|term| point[slot(term)])?.inlets.start);
            Some(nearer.saturating_sub(1)..nearer + 3)
        };
        layout.lines.iter().filter_map(of_line).flatten().collect()
    }

    /// The readings, with the last tick for the rest; the last tick alone; the readings with guesses.
    /// Each comes with whether it has made-up values. Warm values that `are_of_these_readings` go first.
    pub fn all(&self, are_of_these_readings: bool) -> impl Iterator<Item = (Vec<f64>, bool)> {
        let is_warm = self.warm.iter().any(|value| !value.is_nan());
        let mut orders = [[&self.readings, &self.warm], [&self.warm, &self.readings]];
        if are_of_these_readings {
            orders.reverse();
        }
        let warm_starts = if is_warm { orders.len() } else { 0 };
        let warm = orders.into_iter().take(warm_starts).map(|sources| self.start(sources, 0));
        warm.chain((0..GUESSED_STARTS).map(|attempt| self.start([&self.readings; 2], attempt)))
    }

    fn start(&self, [first, second]: [&Vec<f64>; 2], attempt: usize) -> (Vec<f64>, bool) {
        let layout = self.layout;
        let mut point: Vec<f64> =
            first.iter().zip(second).map(|(&a, &b)| if a.is_nan() { b } else { a }).collect();
        for &slot in &layout.carried {
            if point[slot as usize + 1].is_nan() {
                point[slot as usize + 1] = point[slot as usize];
            }
        }
        for &(stage, of_variable) in &layout.stages {
            if point[stage].is_nan() {
                point[stage] = point[of_variable];
            }
        }
        let is_cold = point.iter().any(|value| value.is_nan());
        for (slot, value) in point.iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            let variable = layout.variable_at(slot);
            *value = variable.guess.or(variable.initial.map(|prior| prior.value)).unwrap_or(f64::NAN);
        }
        // Later attempts borrow from between two values of the same row, as an unknown temperature
        // is likely to lie between known ones.
        let dice =
            |slot: usize, turn: usize| ((1 + slot + 7 * attempt + 3 * turn) as f64 * 0.754_877_666).fract();
        for (form, delay) in layout.rows().filter(|(form, _)| attempt > 0 && form.nonlinear.is_some()) {
            let slots = || form.terms.iter().map(|term| layout.slot_of(term, delay));
            let known: Vec<f64> = slots().map(|slot| point[slot]).filter(|value| !value.is_nan()).collect();
            for slot in slots() {
                if point[slot].is_nan() && !known.is_empty() {
                    let [a, b] = [0, 1].map(|turn| known[(dice(slot, turn) * known.len() as f64) as usize]);
                    point[slot] = (a + b) * [0.51, 0.45, 0.25, 1.0][(attempt - 1) % 4];
                }
            }
        }
        for (slot, value) in point.iter_mut().enumerate() {
            let (variable, margin) = (layout.variable_at(slot), 0.01 * self.sigmas[slot]);
            // Made-up values differ from each other, so that no difference starts at zero.
            let made_up = match (variable.min, variable.max, 0.5 + 0.4 * dice(slot, 2)) {
                (Some(min), Some(max), share) => min + (max - min) * (share - 0.2),
                (Some(min), None, share) => share.max(min + share * min.abs()),
                (None, Some(max), share) => share.min(max - share * max.abs().max(1.0)),
                (None, None, share) => share,
            };
            let (low, high) = (variable.min.unwrap_or(f64::MIN), variable.max.unwrap_or(f64::MAX));
            *value = if value.is_nan() {
                made_up
            } else {
                value.max(low + margin).min(high - margin).clamp(low, high)
            };
        }
        (point, is_cold)
    }
}
