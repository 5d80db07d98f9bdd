//! What one tick adds to each of the plant's sums.

use super::Reconciled;
use crate::engine::screen::Screened;
use crate::model::{By, Model, NodeSums, Purpose, Scratch, SensorId, Sum, Term, Totals, VariableId};
use crate::state::records::Holding;
use std::collections::{BTreeMap, VecDeque};

/// An exact balance misses by less than this share of its flows.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Default)]
pub struct Increment {
    /// NaN if it cannot be known, and then there are no slopes.
    pub amount: f64,
    pub measured: Option<f64>,
    /// Where one meter has measured it, the sigmas of that one's noise and of its lasting error.
    pub meter_sigmas: Option<(f64, f64)>,
    /// Whether it rests on no reading of this tick.
    pub is_predicted: bool,
    /// What a unit more of each variable adds, and of each as it was at the tick before.
    pub slopes: Vec<(VariableId, f64)>,
    pub earlier_slopes: Vec<(VariableId, f64)>,
}

/// A tick, as far as the sums need it.
pub struct Booking<'a> {
    pub screened: &'a Screened,
    pub reconciled: &'a Reconciled,
    /// Whether each variable rests on no reading of this tick.
    pub is_predicted: By<VariableId, bool>,
    /// By equation: whether the fit has let it miss.
    pub is_loose: Vec<bool>,
    /// The sigma of the part of each sensor's error that lasts from tick to tick.
    pub lasting_sigmas: By<SensorId, f64>,
}

impl Increment {
    fn reset(&mut self, amount: f64) {
        (self.amount, self.measured, self.is_predicted) = (amount, None, false);
        self.meter_sigmas = None;
        self.slopes.clear();
        self.earlier_slopes.clear();
    }

    /// Adds a multiple of another step.
    fn add(&mut self, factor: f64, other: &Self) {
        let scaled = |&(variable, slope): &(VariableId, f64)| (variable, factor * slope);
        self.amount += factor * other.amount;
        self.is_predicted |= other.is_predicted;
        self.slopes.extend(other.slopes.iter().map(scaled));
        self.earlier_slopes.extend(other.earlier_slopes.iter().map(scaled));
        if self.amount.is_nan() {
            self.reset(f64::NAN);
        }
    }

    fn set_to_product(&mut self, model: &Model, sum: &Sum, tick: &Booking, waiting: &mut WaitingFactors) {
        let values = factors_of_one_tick(model, sum, tick, waiting);
        let value = |place: usize| values[place];
        // Nothing flows in a shut line, whatever stands in it.
        self.reset(if value(0) == 0.0 { 0.0 } else { sum.weight * value(0) * value(1) });
        self.measured = Some(sum.weight);
        for (place, factor) in sum.factors.iter().enumerate() {
            if !(value(0) * value(1) * tick.reconciled.values[factor.variable]).is_nan() {
                self.slopes.push((factor.variable, sum.weight * value(1 - place)));
                self.is_predicted |= tick.is_predicted[factor.variable];
            }
            let read = factor.meter.map(|meter| model.sensors[meter].implied(tick.screened.readings[meter]));
            self.measured = self.measured.zip(read).map(|(so_far, read)| so_far * read);
        }
        self.measured.take_if(|measured| measured.is_nan());
        if let ([factor], Some(_)) = (&sum.factors[..], self.measured) {
            self.meter_sigmas = factor.meter.map(|meter| {
                let (sensor, lasting) = (&model.sensors[meter], tick.lasting_sigmas[meter]);
                let whole = sensor.whole_sigma(tick.screened.readings[meter]);
                let per_reading = (sum.weight / sensor.form.terms[0].coefficient).abs();
                (per_reading * (whole * whole - lasting * lasting).max(0.0).sqrt(), per_reading * lasting)
            });
        }
    }
}

/// By a sum's name, the latest values of the factor that waits for the other one's `lag`. The oldest is first.
pub type WaitingFactors = BTreeMap<String, VecDeque<f64>>;

/// A sum's factors, both as they were in the tick of the one that is reported later. The other one's error is still
/// taken from the present tick, which changes the sum's sigma only at a period's ends.
fn factors_of_one_tick(model: &Model, sum: &Sum, tick: &Booking, waiting: &mut WaitingFactors) -> [f64; 2] {
    let [flow, share] = sum.factors[..] else {
        return [tick.reconciled.values[sum.factors[0].variable], 1.0];
    };
    let mut values = [flow, share].map(|factor| tick.reconciled.values[factor.variable]);
    let lags = [flow, share].map(|factor| model.variables[factor.variable].lag as usize);
    if lags[0] != lags[1] {
        let (early, line) = (usize::from(lags[1] < lags[0]), waiting.entry(sum.name.clone()).or_default());
        line.push_back(values[early]);
        let due = line.len().saturating_sub(lags[0].abs_diff(lags[1]));
        values[early] = line.drain(..due).next_back().unwrap_or(f64::NAN);
    }
    values
}

/// `holdings` are the nodes' at the tick before, and become this tick's.
pub fn work_out(
    model: &Model,
    totals: &Totals,
    tick: &Booking,
    holdings: &mut [Option<Holding>],
    waiting: &mut WaitingFactors,
    steps: &mut Vec<Increment>,
) {
    steps.resize(totals.sums.len(), Increment::default());
    for (sum, step) in
        totals.sums.iter().zip(steps.iter_mut()).filter(|(sum, _)| sum.purpose != Purpose::Node)
    {
        step.set_to_product(model, sum, tick, waiting);
    }
    for (node, holding) in totals.nodes.iter().zip(holdings) {
        let (weight, mut net, mut size) =
            (totals.sums[node.loss].weight, std::mem::take(&mut steps[node.loss]), 0.0);
        net.reset(0.0);
        for &(factor, stream) in &node.balance.streams {
            let factor = factor * weight / totals.sums[stream].weight;
            net.add(factor, &steps[stream]);
            size += (factor * steps[stream].amount).abs();
        }
        let is_loose = tick.is_loose[node.balance.equation];
        if let Some(storage) = node.storage {
            // With no level to tell, the stock takes what the flows leave.
            let stock = change_of_stock(model, node, weight, tick, holding).unwrap_or_else(|| net.clone());
            net.add(-1.0, &stock);
            steps[storage.stock] = stock;
            steps[storage.misclosure].reset(0.0);
            let mut terms = model.equations[node.balance.equation].form.terms.iter();
            let is_lagged = terms.any(|term| model.variables[term.variable as usize].lag > 0);
            if !is_loose && !is_lagged {
                std::mem::swap(&mut steps[storage.misclosure], &mut net);
            }
        } else if !is_loose && (net.amount.is_nan() || net.amount.abs() <= ROUNDING * size) {
            net.reset(0.0);
        }
        steps[node.loss] = net;
    }
}

fn change_of_stock(
    model: &Model,
    node: &NodeSums,
    weight: f64,
    tick: &Booking,
    holding: &mut Option<Holding>,
) -> Option<Increment> {
    let (form, mut slopes) = (node.balance.holds.as_ref().filter(|form| form.reach() == 0)?, Vec::new());
    let variable = |term: &Term| VariableId(term.variable as usize);
    let amount = weight
        * form.tangent(|term| tick.reconciled.values[variable(term)], &mut Scratch::default(), &mut slopes);
    let now = Holding {
        time: tick.screened.time,
        amount,
        slopes: slopes.iter().map(|slope| weight * slope.value).collect(),
    };
    let before = holding.replace(now.clone())?;
    let slopes_of = |holding: &Holding, sign: f64| {
        form.terms.iter().zip(&holding.slopes).map(|(term, slope)| (variable(term), sign * slope)).collect()
    };
    let change = Increment {
        amount: now.amount - before.amount,
        slopes: slopes_of(&now, 1.0),
        earlier_slopes: slopes_of(&before, -1.0),
        ..Increment::default()
    };
    let follows = before.time.checked_add(model.timing.period) == Some(now.time);
    (follows && !change.amount.is_nan()).then_some(change)
}
