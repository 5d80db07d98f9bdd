//! Water and steam by IAPWS-IF97, in bar absolute, °C, kJ/kg, kJ/(kg K) and kg/m3. NaN is out of range.

use seuif97::{OCP, OD, OH, OP, OS, OT};

const CRITICAL_BAR: f64 = 220.64;
/// Slopes are differences over this share of an argument.
const STEP: f64 = 2e-5;
/// This far from saturation, in kelvin, the side is certain.
const BESIDE: f64 = 0.01;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Property {
    Enthalpy,
    Entropy,
    Density,
    WetEnthalpy,
    IsentropicEnthalpy,
    EntropyOfEnthalpy,
    Temperature,
    Dryness,
    WaterEnthalpy,
    SteamEnthalpy,
    SaturationTemperature,
    SaturationPressure,
}

/// Each with its arguments' units.
pub const NAMED: [(&str, Property, &[&str]); 12] = [
    ("h_pt", Property::Enthalpy, &["bar", "°C"]),
    ("s_pt", Property::Entropy, &["bar", "°C"]),
    ("rho_pt", Property::Density, &["bar", "°C"]),
    ("h_px", Property::WetEnthalpy, &["bar", "kg/kg"]),
    ("h_ps", Property::IsentropicEnthalpy, &["bar", "kJ/(kg K)"]),
    ("s_ph", Property::EntropyOfEnthalpy, &["bar", "kJ/kg"]),
    ("t_ph", Property::Temperature, &["bar", "kJ/kg"]),
    ("x_ph", Property::Dryness, &["bar", "kJ/kg"]),
    ("h_water", Property::WaterEnthalpy, &["bar", "°C"]),
    ("h_steam", Property::SteamEnthalpy, &["bar", "°C"]),
    ("t_sat", Property::SaturationTemperature, &["bar"]),
    ("p_sat", Property::SaturationPressure, &["°C"]),
];

/// The crate gives a large negative code for what is out of range.
fn checked(value: f64) -> f64 {
    if value > -999.0 { value } else { f64::NAN }
}

impl Property {
    /// A function of one argument ignores the second.
    pub fn at(self, first: f64, second: f64) -> f64 {
        if !first.is_finite() || !second.is_finite() {
            return f64::NAN;
        }
        let pressure = first / 10.0;
        let saturated = |dryness: f64, what: i32| checked(seuif97::px(pressure, dryness, what));
        // Past the line, a side goes on with the heat capacity that it has there.
        let on_side = |dryness: f64, side: f64| {
            let past = if first < CRITICAL_BAR { second - saturated(dryness, OT) } else { side };
            if past * side >= BESIDE {
                return Self::Enthalpy.at(first, second);
            }
            saturated(dryness, OH) + past * checked(seuif97::pt(pressure, second - past + side * BESIDE, OCP))
        };
        match self {
            Self::Enthalpy => checked(seuif97::pt(pressure, second, OH)),
            Self::Entropy => checked(seuif97::pt(pressure, second, OS)),
            Self::Density => checked(seuif97::pt(pressure, second, OD)),
            Self::WetEnthalpy => (1.0 - second) * saturated(0.0, OH) + second * saturated(1.0, OH),
            Self::IsentropicEnthalpy => checked(seuif97::ps(pressure, second, OH)),
            Self::EntropyOfEnthalpy => checked(seuif97::ph(pressure, second, OS)),
            Self::Temperature => checked(seuif97::ph(pressure, second, OT)),
            Self::Dryness => {
                ((second - saturated(0.0, OH)) / (saturated(1.0, OH) - saturated(0.0, OH))).clamp(0.0, 1.0)
            }
            Self::WaterEnthalpy => on_side(0.0, -1.0),
            Self::SteamEnthalpy => on_side(1.0, 1.0),
            Self::SaturationTemperature => saturated(0.0, OT),
            Self::SaturationPressure => 10.0 * checked(seuif97::tx(first, 0.0, OP)),
        }
    }

    /// Central differences; beside a jump or an edge, those on the side that has none.
    pub fn slopes(self, first: f64, second: f64, value: f64) -> [f64; 2] {
        let slope = |step: f64, at: &dyn Fn(f64) -> f64| {
            let (ahead, behind) = ((at(step) - value) / step, (value - at(-step)) / step);
            match (ahead - behind).abs() <= 0.1 * ahead.abs().max(behind.abs()) {
                true => ahead.midpoint(behind),
                false if ahead.abs() < behind.abs() || behind.is_nan() => ahead,
                false => behind,
            }
        };
        [
            slope(STEP * first.abs().max(1e-2), &|step| self.at(first + step, second)),
            slope(STEP * second.abs().max(1.0), &|step| self.at(first, second + step)),
        ]
    }
}
