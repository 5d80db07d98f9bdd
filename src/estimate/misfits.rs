//! Each row's misfit, tick by tick: a reading less its estimate, or what an equation misses by at the estimates.
//!
//! ```text
//! misfit = the row's error + its slopes · (truth − estimate)
//! ```
//!
//! The second term cancels when mean misfits are reconciled, so any estimate near the truth would do, and what
//! the estimate has blamed does not matter. Only a stock's errors at a block's ends stay. So a stock is taken from
//! its gauge, whose errors are known to be noise, and not from the filter, which lags behind a leak.

use super::block::{Block, RowMeans};
use super::steady::{RowKind, Steady};
use super::{Estimate, Gain, Layout};
use crate::model::{By, RowId, Scratch, Slope, Term};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Misfits {
    /// The values at which the rows are taken, by slot.
    reference: Vec<f64>,
    /// For each stock, its gauge's latest reading less the estimate.
    gauge_offsets: Vec<f64>,
    /// For each of the steady rows' ends, what has built up in its row while the stock's gauge was away.
    arrears: Vec<Arrears>,
    movements: Vec<Movement>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Arrears {
    misfit: f64,
    ticks: f64,
}

/// A sensor's latest reading, and the size of its change from the one before.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Movement {
    reading: f64,
    change: f64,
}

/// A tick, and its fit.
pub struct FittedTick<'a> {
    pub gain: &'a Gain,
    pub estimate: &'a Estimate,
    /// The prior that the fit took.
    pub prior: &'a [f64],
    pub readings: &'a By<RowId, f64>,
    /// The same before any offset was taken off, which is what the sigmas go with.
    pub as_read: &'a By<RowId, f64>,
    /// As the plant file states them. Infinite for a row that is no evidence in this tick.
    pub sigmas: &'a By<RowId, f64>,
    /// Whether the readings' changes are wanted.
    pub has_pace: bool,
}

impl Misfits {
    /// Forgets the earlier ticks, to which the next will not be joined.
    pub fn interrupt(&mut self) {
        *self = Self::default();
    }

    /// Makes `block` that of one tick.
    pub fn take(&mut self, layout: &Layout, steady: &Steady, tick: &FittedTick, block: &mut Block) {
        self.move_reference(layout, steady, tick);
        self.movements.resize(
            if tick.has_pace { layout.model.sensors.len() } else { 0 },
            Movement { reading: f64::NAN, change: 0.0 },
        );
        block.rows.clear();
        block.slopes.clear();
        block.slopes.resize(if layout.is_nonlinear { steady.terms.items().len() } else { 0 }, 0.0);
        let (mut scratch, mut slopes) = (Scratch::default(), Vec::new());
        for row in layout.all_rows() {
            let (reading, sigma) = (tick.readings[row], tick.sigmas[row]);
            let pace = self.movements.get_mut(row.0).map_or(0.0, |movement| movement.pace(reading));
            if sigma.is_infinite() || steady.kinds[row] == RowKind::Drift {
                block.rows.push(RowMeans::default());
                continue;
            }
            let misfit = reading - self.value(layout, steady, row, &mut scratch, &mut slopes);
            if !misfit.is_finite() {
                block.rows.push(RowMeans::default());
                continue;
            }
            if layout.is_nonlinear {
                for (place, slope) in steady.places(row).zip(&slopes) {
                    let is_dust = slope.value.abs() <= 1e-12 * slope.size;
                    block.slopes[place] = if is_dust { 0.0 } else { slope.value };
                }
            }
            let noise = layout.stated_error(row, tick.as_read[row], sigma).noise;
            block.rows.push(RowMeans::of_tick(misfit, noise, tick.as_read[row].abs(), pace));
        }
        self.settle_arrears(steady, tick, block);
    }

    /// In a nonlinear plant, it leaves the row's slopes in `slopes`.
    #[inline]
    fn value(
        &self,
        layout: &Layout,
        steady: &Steady,
        row: RowId,
        scratch: &mut Scratch,
        slopes: &mut Vec<Slope>,
    ) -> f64 {
        if layout.is_nonlinear {
            let (form, delay) = layout.form(row);
            return form.tangent(|term: &Term| self.reference[layout.slot_of(term, delay)], scratch, slopes);
        }
        let terms = steady.terms[row.0].iter();
        terms.fold(steady.constants[row], |sum, term| {
            sum + term.coefficient * self.reference[term.slot as usize]
        })
    }

    /// A stock keeps the values that it had at the earlier ticks, so that its changes add up.
    fn move_reference(&mut self, layout: &Layout, steady: &Steady, tick: &FittedTick) {
        let earlier = if steady.is_dynamic() { self.reference.clone() } else { Vec::new() };
        tick.gain.slot_values(layout, tick.prior, tick.estimate, &mut self.reference);
        self.gauge_offsets.resize(steady.stocks.len(), 0.0);
        for (stock, offset) in steady.stocks.iter().zip(&mut self.gauge_offsets) {
            let youngest = stock.slots.start;
            for slot in youngest + 1..stock.slots.end {
                self.reference[slot] = earlier.get(slot - 1).copied().unwrap_or(f64::NAN);
            }
            let reading = stock.gauges.iter().find(|gauge| tick.sigmas[gauge.row].is_finite());
            if let Some(gauge) = reading {
                let read = (tick.readings[gauge.row] - steady.constants[gauge.row]) / gauge.slope;
                *offset = read - self.reference[youngest];
                self.reference[youngest] = read;
            } else if tick.gain.sigmas[stock.variable].is_nan() {
                self.reference[youngest] = f64::NAN;
            } else {
                self.reference[youngest] += *offset;
            }
        }
    }

    /// While a gauge is away, nothing checks the balance of its stock. Its next reading speaks for all those ticks.
    fn settle_arrears(&mut self, steady: &Steady, tick: &FittedTick, block: &mut Block) {
        block.stock_variances.clear();
        let variances = steady.stocks.iter().map(|stock| tick.gain.sigmas[stock.variable].powi(2));
        block
            .stock_variances
            .extend(variances.map(|variance| if variance.is_nan() { 0.0 } else { variance }));
        self.arrears.resize(steady.ends.len(), Arrears::default());
        let mut place = 0;
        for ends in steady.ends.chunk_by(|a, b| a.row == b.row) {
            let (arrears, means) = (&mut self.arrears[place], &mut block.rows[ends[0].row]);
            place += ends.len();
            if !means.is_present() {
                *arrears = Arrears::default();
                continue;
            }
            arrears.misfit += means.misfit;
            arrears.ticks += 1.0;
            let is_away = ends.iter().any(|end| {
                let gauges = &steady.stocks[end.stock].gauges;
                !gauges.is_empty() && gauges.iter().all(|gauge| tick.sigmas[gauge.row].is_infinite())
            });
            if is_away {
                *means = RowMeans::default();
            } else {
                let Arrears { misfit, ticks } = std::mem::take(arrears);
                means.misfit = misfit / ticks;
                means.set_presence(ticks);
            }
        }
    }
}

impl Movement {
    /// The smaller of two successive changes, squared, so that a fault's own onset does not count.
    #[inline]
    fn pace(&mut self, reading: f64) -> f64 {
        let change = (reading - self.reading).abs();
        let change = if change.is_nan() { 0.0 } else { change };
        let pace = change.min(self.change).powi(2);
        *self = Self { reading, change };
        pace
    }
}
