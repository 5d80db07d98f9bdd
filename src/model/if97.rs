//! The seuif97 crate, made whole: down to no pressure, across the seams of its regions, and a little beyond the edges
//! of IF97, where a sound reading can fall. Pressures are in bar, and temperatures in °C. NaN is out of range.

use crate::panics::contained;
use seuif97::{OD, OH, OP, OS, OT};

pub const CRITICAL_BAR: f64 = 220.64;
const CRITICAL_CELSIUS: f64 = 373.946;
/// The crate has nothing below the vapour pressure at 0 °C, which is just under this.
const LOWEST_BAR: f64 = 0.006_113;
const HIGHEST_BAR: f64 = 1000.0;
/// Above the first temperature, IF97 goes only to this pressure.
const HOT_CELSIUS: f64 = 800.0;
const HOT_BAR: f64 = 500.0;
const HIGHEST_CELSIUS: f64 = 2000.0;
/// Properties go on in straight lines for this many kelvin, and this share of the pressure, beyond the edges.
const BEYOND_KELVIN: f64 = 5.0;
const BEYOND_SHARE: f64 = 0.02;
/// In kJ/(kg K).
const GAS_CONSTANT: f64 = 0.461_526;

#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    Temperature,
    Enthalpy,
    Entropy,
    Density,
}

impl Quantity {
    fn code(self) -> i32 {
        match self {
            Self::Temperature => OT,
            Self::Enthalpy => OH,
            Self::Entropy => OS,
            Self::Density => OD,
        }
    }
}

/// The crate gives a large negative code for what is out of range, or panics.
fn checked(call: impl FnOnce() -> f64) -> f64 {
    contained(call).filter(|&value| value > -999.0).unwrap_or(f64::NAN)
}

/// The value at `x` of the straight line through the function at `edge` and at `inside`.
fn continued(function: impl Fn(f64) -> f64, edge: f64, inside: f64, x: f64) -> f64 {
    let at_edge = function(edge);
    at_edge + (function(inside) - at_edge) * (x - edge) / (inside - edge)
}

/// Of one phase.
pub fn at_temperature(quantity: Quantity, bar: f64, celsius: f64) -> f64 {
    let (by_celsius, by_bar) =
        (|celsius| at_temperature(quantity, bar, celsius), |bar| at_temperature(quantity, bar, celsius));
    let hottest = if bar > HOT_BAR * (1.0 + BEYOND_SHARE) { HOT_CELSIUS } else { HIGHEST_CELSIUS };
    let highest = if celsius > HOT_CELSIUS { HOT_BAR } else { HIGHEST_BAR };
    // A thin vapour is reached from two pressures at which it must be vapour too.
    let coldest = if bar < LOWEST_BAR { 1.0 } else { 0.0 };
    if !(-BEYOND_KELVIN..=hottest + BEYOND_KELVIN).contains(&celsius)
        || !(-LOWEST_BAR..=HIGHEST_BAR * (1.0 + BEYOND_SHARE)).contains(&bar)
    {
        f64::NAN
    } else if quantity == Quantity::Temperature {
        celsius
    } else if celsius < coldest {
        continued(by_celsius, coldest, coldest + 1e-3, celsius)
    } else if celsius > hottest {
        continued(by_celsius, hottest, hottest - 0.1, celsius)
    } else if bar > highest {
        continued(by_bar, highest, highest - 0.1, bar)
    } else if bar < LOWEST_BAR {
        thin_vapour(quantity, bar, celsius)
    } else {
        checked(|| seuif97::pt(bar / 10.0, celsius, quantity.code()))
    }
}

/// What it has beside an ideal gas goes with the pressure.
fn thin_vapour(quantity: Quantity, bar: f64, celsius: f64) -> f64 {
    let known = |bar: f64| at_temperature(quantity, bar, celsius);
    let along = |function: &dyn Fn(f64) -> f64| continued(function, LOWEST_BAR, 1.05 * LOWEST_BAR, bar);
    match quantity {
        Quantity::Entropy => along(&|bar| known(bar) + GAS_CONSTANT * bar.ln()) - GAS_CONSTANT * bar.ln(),
        Quantity::Density => along(&|bar| known(bar) / bar) * bar,
        Quantity::Enthalpy | Quantity::Temperature => along(&known),
    }
}

/// On the saturation line, at a `dryness` of 0 or 1.
pub fn saturated(quantity: Quantity, bar: f64, dryness: f64) -> f64 {
    let by_logarithm = |logarithm: f64| saturated(quantity, logarithm.exp(), dryness);
    if (0.65 * LOWEST_BAR..LOWEST_BAR).contains(&bar) {
        continued(by_logarithm, (1.001 * LOWEST_BAR).ln(), (1.01 * LOWEST_BAR).ln(), bar.ln())
    } else if !(CRITICAL_BAR..=CRITICAL_BAR * (1.0 + BEYOND_SHARE)).contains(&bar) {
        checked(|| seuif97::px(bar / 10.0, dryness, quantity.code()))
    } else if quantity == Quantity::Temperature {
        continued(|bar| saturated(quantity, bar, dryness), CRITICAL_BAR - 1e-6, CRITICAL_BAR - 0.1, bar)
    } else {
        checked(|| seuif97::px(CRITICAL_BAR / 10.0, dryness, quantity.code()))
    }
}

pub fn saturation_bar(celsius: f64) -> f64 {
    let edge = CRITICAL_CELSIUS - 1e-6;
    if (-BEYOND_KELVIN..0.0).contains(&celsius) {
        continued(|celsius| saturation_bar(celsius).ln(), 0.0, 0.1, celsius).exp()
    } else if celsius > edge && celsius <= edge + BEYOND_KELVIN {
        continued(saturation_bar, edge, edge - 0.1, celsius)
    } else {
        10.0 * checked(|| seuif97::tx(celsius, 0.0, OP))
    }
}

/// Where the `given` quantity, which is enthalpy or entropy, has this value.
pub fn at_value(wanted: Quantity, bar: f64, given: Quantity, value: f64) -> f64 {
    let backward = if given == Quantity::Enthalpy { seuif97::ph } else { seuif97::ps };
    let ask = |quantity: Quantity| checked(|| backward(bar / 10.0, value, quantity.code()));
    // The crate has backward equations up to 800 °C. Above that its search can fail, and then we search ourselves.
    let celsius = ask(Quantity::Temperature);
    if bar >= LOWEST_BAR && (0.0..HOT_CELSIUS).contains(&celsius) {
        return if wanted == Quantity::Temperature { celsius } else { ask(wanted) };
    }
    let at = |celsius: f64| at_temperature(given, bar, celsius);
    let hottest = if at(HIGHEST_CELSIUS).is_nan() { HOT_CELSIUS } else { HIGHEST_CELSIUS };
    let (mut low, mut high) = (-BEYOND_KELVIN, hottest + BEYOND_KELVIN);
    if !(at(low)..=at(high)).contains(&value) {
        return f64::NAN;
    }
    for _ in 0..48 {
        let middle = low.midpoint(high);
        if at(middle) < value {
            low = middle;
        } else {
            high = middle;
        }
    }
    // The two ends may lie on either side of a jump: a seam, or the saturation line.
    let share = if at(high) > at(low) { (value - at(low)) / (at(high) - at(low)) } else { 0.0 };
    (1.0 - share) * at_temperature(wanted, bar, low) + share * at_temperature(wanted, bar, high)
}
