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
use super::steady::{End, RowKind, Steady};
use super::{Conditions, Estimate, Gain, Layout};
use crate::model::{By, RowId, Scratch, Slope, Term};
use serde::{Deserialize, Serialize};

/// A stock's usual variance follows a fall at once, and a rise by this factor in each tick.
const USUAL_GROWTH: f64 = 1.01;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Misfits {
    /// The values at which the rows are taken, by slot.
    reference: Vec<f64>,
    /// The same as the latest fit of a nonlinear plant has them.
    #[serde(skip)]
    fitted: Vec<f64>,
    /// Whether each of those was known, or was only one of the values that fit.
    is_known: Vec<bool>,
    /// The variance of the part of each one's error that no row saw in its own tick, because a meter was away. A row
    /// that holds the slot later has that error, and nothing cancels it.
    unseen_variances: Vec<f64>,
    stocks: Vec<StockMemory>,
    /// Each variable's latest known variance, in a plant that stores something.
    #[serde(default)]
    variances: Vec<f64>,
    /// For each of the steady rows' ends, what has built up in its row while the stock's gauge was away.
    arrears: Vec<Arrears>,
    movements: Vec<Movement>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct StockMemory {
    /// Its gauge's latest reading less the estimate.
    gauge_offset: f64,
    /// With no gauge, the variance of its estimate while all meters are there.
    usual_variance: Option<f64>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Arrears {
    misfit: f64,
    unseen_variance: f64,
    ticks: f64,
    /// Whether the row took part in the last tick.
    is_unbroken: bool,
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
    /// The gain with no row left out, which says which rows are checked.
    pub plain: &'a Gain,
    pub estimate: &'a Estimate,
    /// The prior that the fit took.
    pub prior: &'a [f64],
    pub readings: &'a By<RowId, f64>,
    /// The same before any offset was taken off, which is what the sigmas go with.
    pub as_read: &'a By<RowId, f64>,
    /// As the plant file states them. Infinite for a row that is no evidence in this tick.
    pub sigmas: &'a By<RowId, f64>,
    /// What the conditions multiply each row's noise sigma by. It may be empty.
    pub spread_factors: &'a By<RowId, f64>,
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
            let squared_change =
                self.movements.get_mut(row.0).map_or(0.0, |movement| movement.squared_change(reading));
            // A row that neither fit has used, as one that reaches back before the start, may hold arbitrary values.
            if sigma.is_infinite()
                || !(tick.gain.uses[row.0] || tick.plain.uses[row.0])
                || steady.kinds[row] == RowKind::Drift
                || (layout.is_nonlinear && has_no_jacobian(layout, tick.gain, row))
            {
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
            let Conditions { noise, level, .. } = layout.conditions(row, tick.as_read[row], sigma);
            let noise = noise * tick.spread_factors.get(row).map_or(1.0, |factor| factor * factor);
            block.rows.push(RowMeans::of_tick(misfit, noise, level, squared_change));
        }
        self.settle_arrears(steady, tick, block);
        // A row that nothing checks says nothing of its error. Where the plant has a memory, a later tick may check it.
        let has_memory = !layout.carried.is_empty();
        for (row, means) in block.rows.iter_mut().enumerate() {
            if tick.plain.score_sigmas[row] == 0.0 && !(has_memory && tick.gain.uses[row]) {
                *means = RowMeans::default();
            }
        }
    }

    /// In a nonlinear plant, it leaves the row's slopes in `slopes`.
    ///
    /// They are taken at rest, with each stock's past equal to its present. The present and past slopes of an inventory
    /// then cancel exactly however curved it is, as they would if the inventory itself were the unknown.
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
            let value_of = |term: &Term| self.reference[layout.slot_of(term, delay)];
            if form.reach() == 0 {
                // A gauge's noise would bias a curved row, so it enters by the tangent at the fit.
                let fitted = |term: &Term| self.fitted[layout.slot_of(term, delay)];
                let value = form.tangent(fitted, scratch, slopes);
                let steps = form
                    .terms
                    .iter()
                    .zip(&*slopes)
                    .map(|(term, slope)| slope.value * (value_of(term) - fitted(term)));
                return value + steps.sum::<f64>();
            }
            let at_rest =
                form.tangent(|term| self.reference[steady.youngest[term.variable as usize]], scratch, slopes);
            return if at_rest.is_nan() { at_rest } else { form.value(value_of, scratch) };
        }
        let terms = steady.terms[row.0].iter();
        terms.fold(steady.constants[row], |sum, term| {
            sum + term.coefficient * self.reference[term.slot as usize]
        })
    }

    /// A stock keeps the values that it had at the earlier ticks, so that its changes add up. One that was not known then
    /// takes the present fit's.
    fn move_reference(&mut self, layout: &Layout, steady: &Steady, tick: &FittedTick) {
        let earlier = if steady.is_dynamic() { self.reference.clone() } else { Vec::new() };
        tick.gain.slot_values(layout, tick.prior, tick.estimate, &mut self.reference);
        if layout.is_nonlinear {
            self.fitted.clone_from(&self.reference);
        }
        self.is_known.resize(earlier.len().max(layout.slots * usize::from(steady.is_dynamic())), false);
        self.unseen_variances.resize(self.is_known.len(), 0.0);
        self.stocks.resize(steady.stocks.len(), StockMemory::default());
        for (stock, memory) in steady.stocks.iter().zip(&mut self.stocks) {
            let youngest = stock.slots.start;
            for slot in (youngest + 1..stock.slots.end).rev() {
                if earlier.is_empty() {
                    self.reference[slot] = f64::NAN;
                } else if self.is_known[slot - 1] {
                    self.reference[slot] = earlier[slot - 1];
                }
                self.unseen_variances[slot] = if self.is_known[slot - 1] {
                    self.unseen_variances[slot - 1]
                } else {
                    tick.gain.slot_variance(layout, slot).unwrap_or(0.0)
                };
                self.is_known[slot] = self.is_known[slot - 1] || tick.gain.knows(slot);
            }
            let gauge = stock.gauges.iter().find(|gauge| tick.sigmas[gauge.row].is_finite());
            self.is_known[youngest] = gauge.is_some() || tick.gain.knows(youngest);
            self.unseen_variances[youngest] = 0.0;
            if let Some(gauge) = gauge {
                let read = (tick.readings[gauge.row] - steady.constants[gauge.row]) / gauge.slope;
                memory.gauge_offset = read - self.reference[youngest];
                self.reference[youngest] = read;
            } else if let Some(variance) = tick.gain.slot_variance(layout, youngest) {
                self.reference[youngest] += memory.gauge_offset;
                self.unseen_variances[youngest] =
                    if stock.gauges.is_empty() { memory.beyond_usual(variance) } else { variance };
            } else if !stock.gauges.is_empty() {
                self.reference[youngest] = f64::NAN;
            }
        }
    }

    /// By how much each variable's variance exceeds its latest known one.
    fn rises_in_variance(&mut self, gain: &Gain) -> Vec<f64> {
        self.variances.resize(gain.sigmas.len(), f64::INFINITY);
        let rise = |(latest, sigma): (&mut f64, &f64)| {
            if sigma.is_nan() {
                0.0
            } else {
                (sigma * sigma - std::mem::replace(latest, sigma * sigma)).max(0.0)
            }
        };
        self.variances.iter_mut().zip(&gain.sigmas).map(rise).collect()
    }

    /// While a gauge is away, nothing checks the balance of its stock. Its next reading speaks for all those ticks.
    fn settle_arrears(&mut self, steady: &Steady, tick: &FittedTick, block: &mut Block) {
        block.stock_variances.clear();
        let variances = steady.stocks.iter().map(|stock| tick.gain.sigmas[stock.variable].powi(2));
        block
            .stock_variances
            .extend(variances.map(|variance| if variance.is_nan() { 0.0 } else { variance }));
        let rises = if steady.is_dynamic() { self.rises_in_variance(tick.gain) } else { Vec::new() };
        self.arrears.resize(steady.ends.len(), Arrears::default());
        block.breaks.clear();
        let mut place = 0;
        for ends in steady.ends.chunk_by(|a, b| a.row == b.row) {
            let (arrears, means) = (&mut self.arrears[place], &mut block.rows[ends[0].row]);
            place += ends.len();
            let gauges = |end: &End| &steady.stocks[end.stock].gauges;
            let is_read = |end: &End| gauges(end).iter().any(|gauge| tick.sigmas[gauge.row].is_finite());
            block.breaks.resize(place, f64::from(means.is_present() != arrears.is_unbroken));
            arrears.is_unbroken = means.is_present();
            if !means.is_present() {
                *arrears = Arrears::default();
                continue;
            }
            arrears.misfit += means.misfit;
            arrears.ticks += 1.0;
            arrears.unseen_variance += unseen_variance(steady, ends, &block.slopes, &self.unseen_variances)
                + absorbed_variance(steady, ends, &block.slopes, &rises);
            if ends.iter().any(|end| !gauges(end).is_empty() && !is_read(end)) {
                *means = RowMeans::default();
            } else {
                means.misfit = std::mem::take(&mut arrears.misfit) / arrears.ticks;
                means.add_noise(std::mem::take(&mut arrears.unseen_variance) / arrears.ticks);
                means.set_presence(std::mem::take(&mut arrears.ticks));
            }
        }
    }
}

/// Whether a row is curved in a slot that cannot be known, so that its slopes would be those of an arbitrary point.
fn has_no_jacobian(layout: &Layout, gain: &Gain, row: RowId) -> bool {
    let (form, delay) = layout.form(row);
    form.nonlinear.as_ref().is_some_and(|part| {
        let mut terms = form.terms.iter().enumerate();
        terms.any(|(place, term)| !gain.knows(layout.slot_of(term, delay)) && part.bends(place))
    })
}

/// What the stocks at the `ends` of one row add to its variance. A stock whose slopes cancel, as a level's do, adds none.
fn unseen_variance(steady: &Steady, ends: &[End], slopes: &[f64], by_slot: &[f64]) -> f64 {
    let of_end = |end: &End| {
        let (mut slope, mut variance) = (0.0, 0.0f64);
        for (term, place) in steady.terms[end.row.0].iter().zip(steady.places(end.row)) {
            if term.variable as usize == steady.stocks[end.stock].variable {
                slope += slopes.get(place).unwrap_or(&term.coefficient);
                variance = variance.max(by_slot[term.slot as usize]);
            }
        }
        slope * slope * variance
    };
    ends.iter().map(of_end).sum()
}

/// What the flows and other rates in the row of these `ends` add to its variance: Σ slope² · the rise in their variances.
///
/// A rate whose meter goes away is deduced from the stock's change. It absorbs the gauge's noise at both ends of the gap,
/// which then no longer cancels in the row's sum, and no misfit of its meter makes up for that.
fn absorbed_variance(steady: &Steady, ends: &[End], slopes: &[f64], rises: &[f64]) -> f64 {
    let is_stock =
        |variable: u32| ends.iter().any(|end| steady.stocks[end.stock].variable == variable as usize);
    let terms = steady.terms[ends[0].row.0].iter().zip(steady.places(ends[0].row));
    terms
        .filter(|(term, _)| !is_stock(term.variable))
        .map(|(term, place)| {
            slopes.get(place).unwrap_or(&term.coefficient).powi(2) * rises[term.variable as usize]
        })
        .sum()
}

impl StockMemory {
    /// By how much a `variance` exceeds twice the usual one.
    fn beyond_usual(&mut self, variance: f64) -> f64 {
        let usual = self
            .usual_variance
            .filter(|&usual| usual > 0.0)
            .map_or(variance, |usual| variance.min(USUAL_GROWTH * usual));
        self.usual_variance = Some(usual);
        (variance - 2.0 * usual).max(0.0)
    }
}

impl Movement {
    /// The smaller of two successive changes, squared, so that a fault's own onset does not count.
    #[inline]
    fn squared_change(&mut self, reading: f64) -> f64 {
        let change = (reading - self.reading).abs();
        let change = if change.is_nan() { 0.0 } else { change };
        let smaller = change.min(self.change);
        *self = Self { reading, change };
        smaller * smaller
    }
}
