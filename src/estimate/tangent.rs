//! Every row of a nonlinear plant, linearised at one point.
//!
//! ```text
//! f(x + Δ) ≈ f(x) + f′(x) Δ
//! ```

use super::fit::{Accumulator, Entry};
use super::lists::Lists;
use super::{Layout, Situation};
use crate::model::{Form, Row, Scratch, Term};

/// Some entries cancel only where the equations hold exactly, which at the last step they do to
/// about seven digits. So a sum of slopes counts as zero this much sooner than other sums.
pub const LOOSENESS: f64 = 3e4;

/// Slots that enter their rows only through coefficients that may as well be zero, like the
/// temperature of a shut branch. Solving for one would divide noise by noise.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Unobservable {
    /// Ascending. They are held where they are, and reported as unobservable.
    pub slots: Vec<u32>,
    /// Those coefficients, as ascending `(row, slot)`.
    pub terms: Vec<(u32, u32)>,
}

/// Rows are numbered with the equations first, and then the sensors.
pub struct Tangent {
    pub point: Vec<f64>,
    pub slopes: Lists<Entry>,
    /// Each row's value at the point. A row with NaN takes no part.
    pub values: Vec<f64>,
    pub unobservable: Vec<u32>,
}

impl Layout {
    /// Every row, with its form and the ticks by which that is delayed.
    pub fn rows(&self) -> impl Iterator<Item = (&Form, u32)> {
        let equations = self.model.equations.iter().map(|equation| (&equation.form, 0));
        equations.chain(self.model.sensors.iter().map(|sensor| (&sensor.form, sensor.delay)))
    }

    pub fn row(&self, number: usize) -> Row {
        number.checked_sub(self.model.equations.len()).map_or(Row::Equation(number), Row::Sensor)
    }

    pub fn slot_of(&self, term: &Term, delay: u32) -> usize {
        self.slot(term.variable, term.back + delay)
    }

    /// The nonlinear rows that take part in a tick.
    pub(super) fn curved_rows(&self, situation: &Situation) -> Vec<(usize, &Form, u32)> {
        let is_active = |number: usize, form: &Form, delay: u32| match self.row(number) {
            Row::Sensor(sensor) if situation.sigmas[sensor].is_infinite() => false,
            Row::Equation(own)
                if self
                    .probes
                    .binary_search(&own)
                    .is_ok_and(|k| situation.sigmas[self.model.sensors.len() + k].is_infinite()) =>
            {
                false
            }
            _ => form.reach() + delay <= situation.age,
        };
        let rows = self.rows().enumerate().map(|(number, (form, delay))| (number, form, delay));
        rows.filter(|&(number, form, delay)| form.curve.is_some() && is_active(number, form, delay)).collect()
    }
}

impl Tangent {
    /// The `unobservable` terms take their coefficients from the point `aside`, so that they go on absorbing
    /// their rows; with none they are zero.
    pub fn new(layout: &Layout, point: &[f64], unobservable: &Unobservable, aside: Option<&[f64]>) -> Self {
        let mut tangent = Self {
            point: point.to_vec(),
            slopes: Lists::default(),
            values: Vec::new(),
            unobservable: unobservable.slots.clone(),
        };
        let (mut scratch, mut slopes, mut others) = (Scratch::default(), Vec::new(), Vec::new());
        let (mut sum, mut dark_terms) = (Accumulator::new(layout.slots), &unobservable.terms[..]);
        for (number, (form, delay)) in (0u32..).zip(layout.rows()) {
            let value = form.tangent(|term| point[layout.slot_of(term, delay)], &mut scratch, &mut slopes);
            let own;
            (own, dark_terms) =
                dark_terms.split_at(dark_terms.iter().take_while(|term| term.0 == number).count());
            let has_others = aside.filter(|_| !own.is_empty()).is_some_and(|aside| {
                !form.tangent(|term| aside[layout.slot_of(term, delay)], &mut scratch, &mut others).is_nan()
            });
            for (k, term) in form.terms.iter().enumerate().filter(|_| !value.is_nan()) {
                let column = layout.slot_of(term, delay) as u32;
                let slope = match own.contains(&(number, column)) {
                    false => slopes[k],
                    true if has_others => others[k],
                    true => continue,
                };
                sum.add(1.0, &[Entry { column, value: slope.value, size: slope.size * LOOSENESS }]);
            }
            tangent.slopes.push(sum.take());
            tangent.values.push(value);
        }
        tangent
    }
}

impl Unobservable {
    /// A coefficient is weak within this many of its own sigmas of zero.
    pub const WEAK: f64 = 3.0;

    /// The weak coefficients of the slots that no sensor reads, given rough `sigmas` of all slots.
    pub fn weak_terms(
        layout: &Layout,
        situation: &Situation,
        point: &[f64],
        sigmas: &[f64],
        is_read: &[bool],
    ) -> Vec<(u32, u32)> {
        let (mut scratch, mut slopes, mut moved, mut weak) =
            (Scratch::default(), Vec::new(), Vec::new(), Vec::new());
        for (number, form, delay) in layout.curved_rows(situation) {
            let slot = |term: &Term| layout.slot_of(term, delay);
            if form.terms.iter().all(|term| is_read[slot(term)])
                || form.tangent(|term| point[slot(term)], &mut scratch, &mut slopes).is_nan()
            {
                continue;
            }
            let mut variances = vec![0.0; form.terms.len()];
            for shifted in form.terms.iter().map(slot).filter(|&shifted| sigmas[shifted] > 0.0) {
                let at = |term: &Term| {
                    point[slot(term)] + if slot(term) == shifted { sigmas[shifted] } else { 0.0 }
                };
                if !form.tangent(at, &mut scratch, &mut moved).is_nan() {
                    let others = (0..variances.len()).filter(|&k| slot(&form.terms[k]) != shifted);
                    others.for_each(|k| variances[k] += (moved[k].value - slopes[k].value).powi(2));
                }
            }
            let terms = form.terms.iter().zip(&slopes).zip(variances);
            let terms = terms.filter(|((term, slope), variance)| {
                !is_read[slot(term)] && slope.value.abs() < Self::WEAK * variance.sqrt()
            });
            weak.extend(terms.map(|((term, _), _)| (number as u32, slot(term) as u32)));
        }
        weak
    }
}
