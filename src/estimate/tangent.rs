//! Every row of a nonlinear plant, linearised at one point.
//!
//! ```text
//! f(x + Δ) ≈ f(x) + f′(x) Δ
//! ```

use super::Layout;
use super::fit::{Accumulator, Entry};
use super::lists::Lists;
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
}

impl Tangent {
    /// The `unobservable` terms take their coefficients from the point `aside`, so that they go on absorbing
    /// their rows; with none they are zero.
    pub fn new(layout: &Layout, point: &[f64], unobservable: &Unobservable, aside: Option<&[f64]>) -> Self {
        let rows = layout.model.equations.len() + layout.model.sensors.len();
        let mut tangent = Self {
            point: point.to_vec(),
            slopes: Lists::with_capacity(rows, 4 * rows),
            values: Vec::with_capacity(rows),
            unobservable: unobservable.slots.clone(),
        };
        let (mut scratch, mut slopes, mut others) = (Scratch::default(), Vec::new(), Vec::new());
        let (mut sum, mut weak_terms) = (Accumulator::new(layout.slots), &unobservable.terms[..]);
        for (number, (form, delay)) in (0u32..).zip(layout.rows()) {
            let value = form.tangent(|term| point[layout.slot_of(term, delay)], &mut scratch, &mut slopes);
            let weak_in_row;
            (weak_in_row, weak_terms) =
                weak_terms.split_at(weak_terms.iter().take_while(|term| term.0 == number).count());
            let has_others = !weak_in_row.is_empty()
                && aside.is_some_and(|aside| {
                    !form
                        .tangent(|term| aside[layout.slot_of(term, delay)], &mut scratch, &mut others)
                        .is_nan()
                });
            let terms = if value.is_nan() { &[] } else { &form.terms[..] };
            for (k, term) in terms.iter().enumerate() {
                let column = layout.slot_of(term, delay) as u32;
                let slope = match weak_in_row.contains(&(number, column)) {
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
