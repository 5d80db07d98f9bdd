//! Water and steam by IAPWS-IF97, in bar absolute, °C, kJ/kg, kJ/(kg K) and kg/m3. NaN is out of range.

use super::if97::{self, CRITICAL_BAR, Quantity};
use std::cell::Cell;

/// Slopes are differences over this share of an argument.
const STEP: f64 = 2e-5;
/// This far from saturation, in kelvin, the side is certain.
const BESIDE: f64 = 0.01;
/// Past the saturation line, a side goes on with no more heat capacity than this. At the critical point there is no end to it.
const MOST_CAPACITY: f64 = 15.0;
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

impl Property {
    /// A function of one argument ignores the second.
    pub fn at(self, first: f64, second: f64) -> f64 {
        let key = (self, first.to_bits(), second.to_bits());
        let mixed = (key.1 ^ key.2.rotate_left(23) ^ self as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let place = (mixed >> 40) as usize % REMEMBERED;
        if let Some((remembered, value)) = RECENT.with(|all| all[place].get())
            && remembered == key
        {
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
        let [water, steam] =
            [0.0, 1.0].map(|dryness| move || if97::saturated(Quantity::Enthalpy, first, dryness));
        match self {
            Self::Enthalpy => if97::at_temperature(Quantity::Enthalpy, first, second),
            Self::Entropy => if97::at_temperature(Quantity::Entropy, first, second),
            Self::Density => if97::at_temperature(Quantity::Density, first, second),
            Self::WetEnthalpy => (1.0 - second) * water() + second * steam(),
            Self::IsentropicEnthalpy => if97::at_value(Quantity::Enthalpy, first, Quantity::Entropy, second),
            Self::EntropyOfEnthalpy => if97::at_value(Quantity::Entropy, first, Quantity::Enthalpy, second),
            Self::Temperature => if97::at_value(Quantity::Temperature, first, Quantity::Enthalpy, second),
            Self::Dryness => ((second - water()) / (steam() - water()).abs()).clamp(0.0, 1.0),
            Self::WaterEnthalpy => enthalpy_of_side(first, second, 0.0),
            Self::SteamEnthalpy => enthalpy_of_side(first, second, 1.0),
            Self::SaturationTemperature => if97::saturated(Quantity::Temperature, first, 0.0),
            Self::SaturationPressure => if97::saturation_bar(first),
        }
    }

    /// Its name, and where it has a value.
    pub fn describe_range(self) -> String {
        let name = NAMED.iter().find(|named| named.1 == self).map_or("", |named| named.0);
        let range = match self {
            Self::WetEnthalpy | Self::Dryness | Self::SaturationTemperature => "0.0061 to 220.64 bar",
            Self::SaturationPressure => "0 to 373.95 °C",
            _ => "0 to 800 °C up to 1000 bar, and up to 2000 °C below 500 bar",
        };
        format!("`{name}` covers {range}")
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

/// Of water or of steam, whose `dryness` is 0 or 1. Past the saturation line it goes on straight.
fn enthalpy_of_side(bar: f64, celsius: f64, dryness: f64) -> f64 {
    let (boiling, side) = (if97::saturated(Quantity::Temperature, bar, dryness), 2.0 * dryness - 1.0);
    // How far it is on its own side.
    let depth = (celsius - boiling) * side;
    if bar >= CRITICAL_BAR || depth >= BESIDE || (boiling.is_nan() && dryness == 1.0) {
        return Property::Enthalpy.at(bar, celsius);
    }
    let at_line = if97::saturated(Quantity::Enthalpy, bar, dryness);
    let beside = |kelvin: f64| Property::Enthalpy.at(bar, boiling + side * kelvin);
    if depth > 0.0 {
        return at_line + (beside(BESIDE) - at_line) * depth / BESIDE;
    }
    let capacity = (beside(2.0 * BESIDE) - beside(BESIDE)) * side / BESIDE;
    at_line + (celsius - boiling) * capacity.abs().min(MOST_CAPACITY)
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
    fn the_whole_range_and_its_fringe_have_values_that_invert() {
        let bars = [
            1e-5,
            0.004,
            0.006_112_5,
            0.0062,
            0.05,
            1.0,
            40.0,
            165.29,
            170.0,
            219.0,
            220.64,
            223.0,
            300.0,
            500.0,
            505.0,
            700.0,
            1000.0,
            1010.0,
        ];
        let temperatures = [
            -3.0, -0.06, 0.0, 0.005, 0.5, 30.0, 200.0, 350.0, 350.01, 380.0, 450.0, 590.0, 799.999, 800.0,
            800.001, 803.0, 1500.0, 2000.0, 2003.0,
        ];
        for (bar, celsius) in bars.into_iter().flat_map(|bar| temperatures.map(|celsius| (bar, celsius))) {
            let (enthalpy, entropy) = (Enthalpy.at(bar, celsius), Entropy.at(bar, celsius));
            if bar > 510.0 && celsius > 805.0 {
                assert!(enthalpy.is_nan());
                continue;
            }
            let misses = [
                Temperature.at(bar, enthalpy) - celsius,
                (IsentropicEnthalpy.at(bar, entropy) - enthalpy) / 5.0,
            ];
            assert!(
                misses.iter().all(|miss| miss.abs() < 0.06) && Density.at(bar, celsius) > 0.0,
                "{bar} bar, {celsius} °C: {misses:?}"
            );
        }
        assert_near(Enthalpy.at(0.004, 30.0), 2_557.140_752, 1e-6);
        assert_near(Temperature.at(300.0, 4_020.250_072_721_225_5), 800.0, 1e-4);
        assert_near(SaturationTemperature.at(SaturationPressure.at(-1.0, 0.0), 0.0), -1.0, 0.01);
        assert_near(SaturationPressure.at(SaturationTemperature.at(221.0, 0.0), 0.0), 221.0, 1e-5);
    }

    #[test]
    fn each_side_stays_near_saturation_up_to_the_critical_point() {
        for bar in [0.005, 0.1, 100.0, 165.0, 166.0, 200.0, 215.0, 220.0, 220.5, 220.63] {
            let boiling = SaturationTemperature.at(bar, 0.0);
            for (side, dryness, past) in [(WaterEnthalpy, 0.0, 1.0), (SteamEnthalpy, 1.0, -1.0)] {
                let gap = (side.at(bar, boiling + past) - WetEnthalpy.at(bar, dryness)) * past;
                assert!((1.0..=15.001).contains(&gap), "{bar} bar, {side:?}: {gap}");
            }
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
