//! Water and steam by IAPWS-IF97, in bar absolute, °C, kJ/kg, kJ/(kg K) and kg/m3. NaN is out of range.

use seuif97::{OCP, OD, OH, OP, OS, OT};
use std::cell::Cell;

const CRITICAL_BAR: f64 = 220.64;
/// Slopes are differences over this share of an argument.
const STEP: f64 = 2e-5;
/// This far from saturation, in kelvin, the side is certain.
const BESIDE: f64 = 0.01;
const REMEMBERED: usize = 1024;

/// A property with the bits of its arguments, and its value there.
type Answer = ((Property, u64, u64), f64);

thread_local! {
    /// A search asks for each point several times: to try a step, to linearise there, and to test the slopes.
    static RECENT: Box<[Cell<Option<Answer>>]> = vec![Cell::new(None); REMEMBERED].into();
}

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
        let key = (self, first.to_bits(), second.to_bits());
        let mixed = (key.1 ^ key.2.rotate_left(23) ^ self as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let place = (mixed >> 40) as usize % REMEMBERED;
        if let Some((_, value)) = RECENT.with(|all| all[place].get()).filter(|own| own.0 == key) {
            return value;
        }
        let value = self.work_out(first, second);
        RECENT.with(|all| all[place].set(Some((key, value))));
        value
    }

    fn work_out(self, first: f64, second: f64) -> f64 {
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

#[cfg(test)]
mod tests {
    use super::Property::{self, *};

    #[track_caller]
    fn assert_near(found: f64, expected: f64, share: f64) {
        assert!((found / expected - 1.0).abs() < share, "{found} for {expected}");
    }

    /// Tables 5, 15, 33 and 42 of the IF97 release: MPa, K, and then v, h, s and cp.
    #[test]
    fn forward_equations_and_their_slopes_match_the_verification_tables() {
        let rows = [
            [3.0, 300.0, 0.100_215_168e-2, 115.331_273, 0.392_294_792, 4.173_012_18],
            [80.0, 300.0, 0.971_180_894e-3, 184.142_828, 0.368_563_852, 4.010_089_87],
            [3.0, 500.0, 0.120_241_800e-2, 975.542_239, 2.580_419_12, 4.655_806_82],
            [0.0035, 300.0, 39.491_386_6, 2_549.911_45, 8.522_389_67, 1.913_001_62],
            [0.0035, 700.0, 92.301_589_8, 3_335.683_75, 10.174_999_6, 2.081_412_74],
            [30.0, 700.0, 0.542_946_619e-2, 2_631.494_74, 5.175_402_98, 10.350_509_2],
            [25.583_701_8, 650.0, 1.0 / 500.0, 1_863.430_19, 4.054_272_73, 13.893_571_7],
            [0.5, 1500.0, 1.384_550_90, 5_219.768_55, 9.654_088_75, 2.616_094_45],
        ];
        for [p, t, v, h, s, cp] in rows {
            // Near the critical point the density comes from a backward equation.
            let (share, p, t) = (if t == 650.0 { 1e-5 } else { 1e-8 }, 10.0 * p, t - 273.15);
            for (property, expected) in [(Density, 1.0 / v), (Enthalpy, h), (Entropy, s)] {
                assert_near(property.at(p, t), expected, share);
            }
            assert_near(Enthalpy.slopes(p, t, Enthalpy.at(p, t))[1], cp, 1e3 * share);
        }
    }

    /// Tables 7, 24, 35 and 36.
    #[test]
    fn saturation_and_backward_equations_match_the_verification_tables() {
        for (p, t) in [(0.1, 372.755_919), (1.0, 453.035_632), (10.0, 584.149_488), (2.638_897_76, 500.0)] {
            assert_near(SaturationTemperature.at(10.0 * p, 0.0) + 273.15, t, 1e-8);
            assert_near(SaturationPressure.at(t - 273.15, 0.0), 10.0 * p, 1e-7);
        }
        // The release allows its backward equations 25 mK.
        for (p, h, t) in [
            (3.0, 500.0, 391.798_509),
            (80.0, 1500.0, 611.041_229),
            (3.0, 3000.0, 575.373_370),
            (5.0, 3500.0, 801.299_102),
        ] {
            assert_near(Temperature.at(10.0 * p, h) + 273.15, t, 0.025 / t);
            assert_near(IsentropicEnthalpy.at(10.0 * p, EntropyOfEnthalpy.at(10.0 * p, h)), h, 1e-3);
        }
    }

    #[test]
    fn a_side_keeps_to_itself_across_saturation() {
        let boiling = SaturationTemperature.at(10.0, 0.0);
        let jump = |side: Property| side.at(10.0, boiling + 0.5) - side.at(10.0, boiling - 0.5);
        assert!(
            jump(Enthalpy) > 2000.0
                && (4.3..4.5).contains(&jump(WaterEnthalpy))
                && (2.5..2.9).contains(&jump(SteamEnthalpy))
        );
        assert_near(Dryness.at(10.0, WetEnthalpy.at(10.0, 0.3)), 0.3, 1e-12);
        assert!(Enthalpy.at(-1.0, 100.0).is_nan() && Enthalpy.at(10.0, 5000.0).is_nan());
    }
}
