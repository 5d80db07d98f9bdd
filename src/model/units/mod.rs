//! Units as people write them: prefixes, products, quotients and powers of [known names](names). Any other is a label.
//!
//! The units crates that we know read one strict notation. None takes `T/h`, `bar-g` or `Nm3`, which is most of the job.

mod names;

use super::{Nanos, SECOND};
use foldhash::HashMap;
use std::cell::RefCell;
use unicode_normalization::UnicodeNormalization;

const ATMOSPHERE: f64 = 101_325.0;
/// After a pressure, these say what it counts from.
const REFERENCES: [(&str, f64); 9] = [
    ("g", ATMOSPHERE),
    ("gauge", ATMOSPHERE),
    ("gage", ATMOSPHERE),
    ("ü", ATMOSPHERE),
    ("a", 0.0),
    ("abs", 0.0),
    ("absolute", 0.0),
    ("d", 0.0),
    ("diff", 0.0),
];
const DIFFERENCES: [&str; 4] = ["Δ", "∆", "delta_", "delta "];
/// Units made of these are never mere labels, so a plant file that mixes them up is refused. With others it gets a
/// warning, as files that used those as labels must go on working.
const EVERYDAY: &str = "m3 m³ L l gal gpm kg t lb g s min h d W kW MW kWh MWh kJ MJ GJ Pa kPa MPa bar barg psi psig °C °F degC degF K m mm cm ft %";

/// The powers of length, mass, time, temperature, moles and current, and of five things that convert to nothing else.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Kind([i32; 11]);

impl Kind {
    const RATIO: Self = Self([0; 11]);
    const LENGTH: Self = Self::base(0);
    const MASS: Self = Self::base(1);
    const TIME: Self = Self::base(2);
    const TEMPERATURE: Self = Self::base(3);
    const MOLES: Self = Self::base(4);
    const CURRENT: Self = Self::base(5);
    // Each trade has its own reference state for a gas, so these three are kept apart.
    const NORMAL_VOLUME: Self = Self::base(6);
    const STANDARD_VOLUME: Self = Self::base(7);
    const STANDARD_CUBIC_FEET: Self = Self::base(8);
    const APPARENT_POWER: Self = Self::base(9);
    const REACTIVE_POWER: Self = Self::base(10);
    const VOLUME: Self = Self::RATIO.times(Self::LENGTH, 3);
    const FORCE: Self = Self::MASS.times(Self::LENGTH, 1).times(Self::TIME, -2);
    const PRESSURE: Self = Self::FORCE.times(Self::LENGTH, -2);
    const ENERGY: Self = Self::FORCE.times(Self::LENGTH, 1);
    const POWER: Self = Self::ENERGY.times(Self::TIME, -1);
    const VOLTAGE: Self = Self::POWER.times(Self::CURRENT, -1);
    const CONDUCTANCE: Self = Self::CURRENT.times(Self::VOLTAGE, -1);

    const fn base(place: usize) -> Self {
        let mut powers = [0; 11];
        powers[place] = 1;
        Self(powers)
    }

    const fn times(mut self, other: Self, power: i32) -> Self {
        let mut place = 0;
        while place < self.0.len() {
            self.0[place] += other.0[place] * power;
            place += 1;
        }
        self
    }

    /// Whether it is an amount in a time, which adds up where pipes meet.
    pub fn is_flow(self) -> bool {
        self == Self::POWER || self.0[2] == -1
    }
}

/// A number in it, times `size` plus `zero`, is in SI units.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unit {
    pub kind: Kind,
    size: f64,
    zero: f64,
}

/// A number in one unit, times `factor` plus `offset`, is in another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Conversion {
    pub factor: f64,
    pub offset: f64,
}

impl Conversion {
    pub const NONE: Self = Self { factor: 1.0, offset: 0.0 };

    pub fn changes_nothing(self) -> bool {
        (self.factor - 1.0).abs() < 1e-12 && self.offset.abs() < 1e-9
    }
}

/// With plain digits for raised and lowered ones, and `/` for "per".
fn normalized(text: &str) -> String {
    let text: String = text.replace('º', "°").nfkc().collect();
    text.trim().replace('−', "-").replace(" per ", "/").replace("**", "").replace('^', "")
}

fn squeezed(text: &str) -> String {
    text.replace([' ', '(', ')', '[', ']', '-', '_', '.', ','], "")
}

/// A word, or a pressure with what it counts from.
fn single(text: &str) -> Option<Unit> {
    let referred = |&(ending, zero): &(&str, f64)| {
        let cut = text.len().checked_sub(ending.len()).filter(|&cut| text.is_char_boundary(cut))?;
        let unit = names::word(&text[..cut]).filter(|unit| unit.kind == Kind::PRESSURE)?;
        (text[cut..].to_lowercase() == ending).then_some(Unit { zero, ..unit })
    };
    names::word(text).or_else(|| REFERENCES.iter().find_map(referred))
}

/// A word with a power, such as `m3` or `h-1`.
fn factor(text: &str) -> Option<(Unit, i32)> {
    let has_power = text.ends_with(char::is_numeric);
    if let Some(unit) =
        names::word(text).or_else(|| if has_power { None } else { names::word(&squeezed(text)) })
    {
        return Some((unit, 1));
    }
    let word = text.strip_suffix(|c: char| c.is_ascii_digit())?;
    let word = word.strip_suffix('-').unwrap_or(word);
    let unit = if word.is_empty() { Unit::ONE } else { names::word(word)? };
    (!word.is_empty() || text == "1").then_some((unit, text[word.len()..].parse().ok()?))
}

impl Unit {
    const ONE: Self = Self { kind: Kind::RATIO, size: 1.0, zero: 0.0 };

    /// A large plant names the same few units thousands of times, so the latest are remembered.
    pub fn parse(text: &str) -> Option<Self> {
        const REMEMBERED: usize = 256;
        thread_local! {
            static PARSED: RefCell<HashMap<String, Option<Unit>>> = RefCell::default();
        }
        if let Some(unit) = PARSED.with_borrow(|parsed| parsed.get(text).copied()) {
            return unit;
        }
        let unit = Self::parse_anew(text);
        PARSED.with_borrow_mut(|parsed| {
            if parsed.len() == REMEMBERED {
                parsed.clear();
            }
            parsed.insert(text.into(), unit);
        });
        unit
    }

    fn parse_anew(text: &str) -> Option<Self> {
        if let Some(rest) = DIFFERENCES.iter().find_map(|mark| text.trim().strip_prefix(mark)) {
            return Self::parse(rest.trim_start_matches(['Δ', '∆'])).map(|unit| Self { zero: 0.0, ..unit });
        }
        let text = normalized(text);
        if text.is_empty() || text.len() > 60 {
            return None;
        }
        let is_one_word = !text.trim_end_matches(char::is_numeric).ends_with('-');
        let word = squeezed(&text);
        let as_word = || {
            if is_one_word { names::rate(&word).map_or_else(|| single(&word), Self::quotient) } else { None }
        };
        as_word().or_else(|| Self::quotient(&text))
    }

    /// All that follows a `/` divides, as in `kJ/kg K`. Temperatures in it are differences.
    fn quotient(text: &str) -> Option<Self> {
        let mut product = Self::ONE;
        for (place, part) in text.split('/').enumerate() {
            // Without its space, `m s-1` would be per millisecond.
            let is_product = part.trim().contains(' ')
                && part.contains('-')
                && part.trim_end().ends_with(char::is_numeric);
            let factors = match factor(&part.replace([' ', '(', ')'], "")) {
                Some(whole) if !is_product => vec![whole],
                _ => part
                    .split([' ', '·', '⋅', '*', '×', '.', '(', ')'])
                    .filter(|word| !word.is_empty())
                    .map(factor)
                    .collect::<Option<_>>()?,
            };
            if factors.is_empty() {
                return None;
            }
            for (unit, power) in factors {
                let power = if place == 0 { power } else { -power };
                product.kind = product.kind.times(unit.kind, power);
                product.size = if power < 0 {
                    product.size / unit.size.powi(-power)
                } else {
                    product.size * unit.size.powi(power)
                };
            }
        }
        product.size.is_normal().then_some(product)
    }

    pub fn to(self, other: Self) -> Option<Conversion> {
        (self.kind == other.kind).then(|| Conversion {
            factor: self.size / other.size,
            offset: (self.zero - other.zero) / other.size,
        })
    }
}

/// None if the two differ, and are of different kinds or not both known.
pub fn conversion(from: &str, to: &str) -> Option<Conversion> {
    if let Some((from, to)) = Unit::parse(from).zip(Unit::parse(to)) {
        return from.to(to);
    } else if normalized(from).replace(' ', "") == normalized(to).replace(' ', "") {
        return Some(Conversion::NONE);
    }
    // Such as bottles/min and bottles/h.
    let ((what, time), (other, other_time)) = (amount(from)?, amount(to)?);
    (what == other).then(|| Conversion { factor: other_time as f64 / time as f64, offset: 0.0 })
}

/// Whether the unit says that it is of a difference, such as `Δ°F`.
pub fn is_difference(text: &str) -> bool {
    DIFFERENCES.iter().any(|mark| text.trim().starts_with(mark))
}

/// For a spelling with two meanings: which one is taken, and how to write the other.
pub fn ambiguity(text: &str) -> Option<&'static str> {
    let text = normalized(text);
    let first = squeezed(text.split('/').next().unwrap_or(""));
    let is_head = ["mh2o", "mwc", "mws", "mce", "fth2o", "ftwc"].contains(&first.to_lowercase().as_str());
    match first.as_str() {
        _ if is_head => {
            Some("as an absolute pressure or a difference; for one above the atmosphere, add (g)")
        }
        "Mm3" => Some("as a million cubic metres; for a thousand, write ML"),
        "Mt" => Some("as a million tonnes; for a metric tonne, write t"),
        _ => None,
    }
}

pub fn is_everyday(text: &str) -> bool {
    text.splitn(2, '/').all(|part| EVERYDAY.split(' ').any(|word| word == part))
}

/// Why two units cannot be converted.
pub fn obstacle(one: &str, other: &str) -> String {
    match [one, other].into_iter().find(|text| Unit::parse(text).is_none()) {
        Some(unknown) => format!("`{unknown}` is not a known unit"),
        None => "they measure different things".into(),
    }
}

/// A rate such as `gpm` as what it counts and per what.
fn halves(text: &str) -> Option<(String, String)> {
    let word = squeezed(&normalized(text));
    if names::word(&word).is_some_and(|unit| unit.kind == Kind::POWER) {
        let prefix = &word[..word.find(['W', 'w'])?];
        return Some((
            format!("{}Wh", if prefix == "g" { "G" } else { prefix }.replace('K', "k")),
            "h".into(),
        ));
    }
    let whole = names::rate(&word).unwrap_or(text).replace(" per ", "/");
    let by_power = || {
        let divisor = ["-1", "⁻¹"].iter().find_map(|power| whole.strip_suffix(power))?;
        divisor.trim_end_matches('^').rsplit_once([' ', '·', '.', '*'])
    };
    whole.rsplit_once('/').or_else(by_power).map(|(top, bottom)| (top.trim().into(), bottom.trim().into()))
}

/// What a flow's unit adds up to, and in what time. What it counts may be a label.
pub fn amount(flow: &str) -> Option<(String, Nanos)> {
    let (top, bottom) = halves(flow)?;
    let time = Unit::parse(&bottom).filter(|unit| unit.kind == Kind::TIME)?;
    Some((top, (time.size * SECOND as f64).round() as Nanos))
}

/// The unit of an amount times a concentration, and the factor that brings the product to it.
pub fn product(amount: &str, share: &str) -> (String, f64) {
    let per = halves(share).and_then(|(top, bottom)| Some((top, conversion(amount, &bottom)?.factor)));
    let ratio =
        || Unit::parse(share).filter(|unit| unit.kind == Kind::RATIO).map(|unit| (amount.into(), unit.size));
    per.or_else(ratio).unwrap_or_else(|| (format!("{amount}·{share}"), 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_convert() {
        let cases = [
            (1.0, "L/s", 3.6, "m³/h"),
            (1.0, "Ml/d", 11.574_074, "l/s"),
            (1.0, "ml/min", 0.06, "L/H"),
            (1.0, "MGD", 694.444_444, "gpm"),
            (1.0, "cfs", 1.983_471_1, "acre-ft/d"),
            (1.0, "klb/hr", 0.453_592_37, "t/h"),
            (12.0, "T/h", 12_000.0, "KG/HR"),
            (1.0, "M3/H", 24.0, "m^3 d^-1"),
            (1.0, "kg·s⁻¹", 3.6, "tonnes per hour"),
            (15.0, "Nm3/min", 0.9, "kNm³/h"),
            (1.0, "MMSCFD", 694.444_444, "scfm"),
            (0.0, "psig", 1.013_25, "bar(a)"),
            (2.0, "barg", 301.325, "kPa"),
            (4.0, "bar-g", 5.013_25, "bar"),
            (1.0, "kg/cm²(g)", 0.199_391_5, "MPA"),
            (1.0, "kPa gauge", 1_023.25, "mbar abs"),
            (2.0, "inH₂O", 498.177_8, "Pa"),
            (1.0, "mm H2O", 9.806_65, "N/m2"),
            (212.0, "deg F", 373.15, "K"),
            (18.0, "Δ°F", 10.0, "K"),
            (1.0, "MWe", 3.412_141_6, "MMBtu/h"),
            (1.0, "MW", 1e9, "mW"),
            (1.0, "Btu/lb", 2.326, "kJ/kg"),
            (1.0, "Btu/(lb °F)", 4.186_8, "kJ/kg/K"),
            (1.0, "%", 1e4, "g/t"),
            (1.0, "mg/L", 1.0, "g/m3"),
            (1.0, "mS/cm", 1e3, "µS/cm"),
            (40.0, "mWG", 3.922_66, "barg"),
            (700.0, "Mbar", 70.0, "kPa"),
            (36.0, "g m-3", 0.036, "g/L"),
            (1.0, "m s-1", 60.0, "m/min"),
            (5.0, "MG/L", 5.0, "g/m3"),
            (1.0, "Mm3/d", 1e6, "m3/d"),
            (1.0, "bottles/min", 60.0, "bottles/h"),
        ];
        for (number, from, expected, to) in cases {
            let Conversion { factor, offset } =
                conversion(from, to).unwrap_or_else(|| panic!("{from} to {to}"));
            assert!(((number * factor + offset) / expected - 1.0).abs() < 1e-7, "{from} to {to}");
        }
    }

    #[test]
    fn what_differs_or_is_in_doubt_is_not_converted() {
        let pairs = [
            ("kg/h", "m3/h"),
            ("Nm3/h", "m3/h"),
            ("Nm3/h", "Sm3/h"),
            ("ton/h", "t/h"),
            ("MT/h", "t/h"),
            ("mw", "kW"),
            ("kVA", "kW"),
            ("m/", "m"),
        ];
        for (one, other) in pairs {
            assert_eq!(conversion(one, other), None, "{one} and {other}");
        }
    }

    #[test]
    fn a_flow_tells_its_amount_and_its_time() {
        for (flow, what, seconds) in [
            ("gpm", "gal", 60),
            ("MWe", "MWh", 3600),
            ("kw", "kWh", 3600),
            ("m³ h⁻¹", "m³", 3600),
            ("cans/d", "cans", 86_400),
        ] {
            assert_eq!(amount(flow), Some((what.into(), seconds * SECOND)));
        }
    }
}
