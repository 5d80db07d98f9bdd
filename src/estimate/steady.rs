//! A plant's rows as they bear on means over many ticks.
//!
//! ```text
//! mean of (a x(k) + b x(k−1)) over n ticks = (a + b) · mean of x − b · (x at the end − x at the start) / n
//! ```
//!
//! So a variable's present and past slopes add. What is left depends on the errors at the block's two ends, and
//! counts as noise. A `drift` row says nothing about a mean, and takes no part.

use super::lists::Lists;
use super::{Block, Layout};
use crate::model::{By, Origin, RowId};
use std::ops::Range;

pub struct Steady {
    /// For each row, in its form's order.
    pub(super) terms: Lists<SteadyTerm>,
    /// The constant of each linear row.
    pub(super) constants: By<RowId, f64>,
    pub(super) kinds: By<RowId, RowKind>,
    /// For each variable, the youngest slot that a row holds.
    pub(super) youngest: Vec<usize>,
    /// The variables that the rows hold at more than one age, such as levels and states.
    pub stocks: Vec<Stock>,
    /// The rows that hold a stock at an earlier age, ascending.
    pub ends: Vec<End>,
    /// For a row whose error is correlated with others', its shares of unit noises. Empty for the rest.
    pub(super) shared: Lists<(u32, f64)>,
    pub(super) shared_noises: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RowKind {
    Linear,
    Nonlinear,
    Drift,
}

#[derive(Clone, Copy)]
pub(super) struct SteadyTerm {
    pub slot: u32,
    pub variable: u32,
    /// How many ticks older it is than the variable's youngest term.
    pub age: u32,
    pub coefficient: f64,
}

pub struct Stock {
    pub variable: usize,
    /// From its youngest term's to its oldest's.
    pub(super) slots: Range<usize>,
    /// The sensors that read it alone.
    pub gauges: Vec<Gauge>,
}

#[derive(Clone, Copy)]
pub struct Gauge {
    pub row: RowId,
    /// What it reads for a unit of the stock.
    pub slope: f64,
}

/// A row, and a stock whose errors at a block's ends are left in its mean.
pub struct End {
    pub row: RowId,
    pub stock: usize,
}

impl Stock {
    /// The gauge that the stock was taken from in a block, for the most part.
    pub fn gauge_in(&self, block: &Block) -> Option<Gauge> {
        self.gauges.iter().copied().find(|gauge| block.rows[gauge.row].is_present())
    }
}

impl Steady {
    pub fn new(layout: &Layout) -> Self {
        let kinds: By<RowId, RowKind> = layout.all_rows().map(|row| kind(layout, row)).collect();
        let slots_of = |row: RowId| {
            let (form, delay) = layout.form(row);
            let terms = if kinds[row] == RowKind::Drift { &[] } else { &form.terms[..] };
            terms.iter().map(move |term| (term, layout.slot_of(term, delay)))
        };
        let mut spans = vec![(usize::MAX, 0); layout.model.variables.len()];
        for (term, slot) in layout.all_rows().flat_map(slots_of) {
            let (youngest, oldest) = &mut spans[term.variable as usize];
            (*youngest, *oldest) = (slot.min(*youngest), slot.max(*oldest));
        }
        let mut stocks = Vec::new();
        for (variable, &(youngest, oldest)) in spans.iter().enumerate() {
            if youngest < oldest {
                stocks.push(Stock { variable, slots: youngest..oldest + 1, gauges: Vec::new() });
            }
        }

        let (mut terms, mut ends) = (Lists::default(), Vec::new());
        for row in layout.all_rows() {
            terms.push(slots_of(row).map(|(term, slot)| SteadyTerm {
                slot: slot as u32,
                variable: term.variable,
                age: (slot - spans[term.variable as usize].0) as u32,
                coefficient: term.coefficient,
            }));
            let stock_of = |term: &SteadyTerm| {
                stocks.binary_search_by_key(&(term.variable as usize), |stock| stock.variable).ok()
            };
            let mut older: Vec<usize> =
                terms[row.0].iter().filter(|term| term.age > 0).filter_map(stock_of).collect();
            older.sort_unstable();
            older.dedup();
            ends.extend(older.into_iter().map(|stock| End { row, stock }));
            if let [term] = &terms[row.0]
                && layout.equation(row).is_none()
                && kinds[row] == RowKind::Linear
                && term.age == 0
                && let Some(stock) = stock_of(term)
            {
                stocks[stock].gauges.push(Gauge { row, slope: term.coefficient });
            }
        }
        let (shared, shared_noises) = shared_noises(layout);
        let constants = layout.all_rows().map(|row| layout.form(row).0.constant).collect();
        let youngest = spans.iter().map(|&(youngest, _)| youngest).collect();
        Self { terms, constants, kinds, youngest, stocks, ends, shared, shared_noises }
    }

    pub fn is_dynamic(&self) -> bool {
        !self.stocks.is_empty()
    }

    /// Where each of a row's terms stands among those of all rows.
    pub fn places(&self, row: RowId) -> Range<usize> {
        self.terms.range(row.0)
    }

    /// How much of a stock's error at a block's ends is in a row's sum over this many `ticks`. A linear plant has no
    /// `slopes`.
    pub fn end_weight(&self, end: &End, slopes: &[f64], ticks: f64) -> f64 {
        let variable = self.stocks[end.stock].variable as u32;
        let terms = self.terms[end.row.0].iter().zip(self.places(end.row));
        let weight = |(term, place): (&SteadyTerm, usize)| {
            slopes.get(place).unwrap_or(&term.coefficient).abs() * f64::from(term.age).min(ticks)
        };
        terms.filter(|(term, _)| term.variable == variable).map(weight).sum()
    }
}

fn kind(layout: &Layout, row: RowId) -> RowKind {
    if layout.equation(row).is_some_and(|equation| equation.origin == Origin::Drift) {
        RowKind::Drift
    } else if layout.form(row).0.nonlinear.is_some() {
        RowKind::Nonlinear
    } else {
        RowKind::Linear
    }
}

/// Each correlated row's shares of unit noises, and the number of those.
fn shared_noises(layout: &Layout) -> (Lists<(u32, f64)>, usize) {
    let (mut shares, mut count) = (Vec::new(), 0);
    for group in layout.correlated_rows() {
        for (&row, factors) in group.members.iter().zip(group.factor.row_iter()) {
            let of_row = (count as u32..).zip(factors.iter().copied());
            shares.extend(of_row.filter(|&(_, share)| share != 0.0).map(|share| (row, share)));
        }
        count += group.factor.ncols();
    }
    (Lists::grouped(layout.channels(), shares.into_iter()), count)
}
