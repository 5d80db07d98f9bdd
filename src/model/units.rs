//! The units that we know, by their usual spellings. Any other is a label.

use super::{Nanos, SECOND};

const GALLON: f64 = 3.785_411_784e-3;
const FOOT: f64 = 0.3048;
const POUND: f64 = 0.453_592_37;
const PSI: f64 = 6_894.757_293_168;
const BTU: f64 = 1_055.055_852_62;
const ATMOSPHERE: f64 = 101_325.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Base {
    Ratio,
    Time,
    Length,
    Volume,
    Mass,
    Energy,
    Pressure,
    Temperature,
}

/// A number in it, times `size` plus `zero`, is in SI units.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unit {
    /// What it measures, and per what.
    pub kind: (Base, Base),
    pub size: f64,
    pub zero: f64,
}

/// Spellings are in lower case, but for those in which case tells milli from mega.
const SIMPLE: [(Base, &[(&str, f64)]); 8] = [
    (Base::Ratio, &[("% wt% percent", 1e-2), ("ppm", 1e-6), ("ppb", 1e-9)]),
    (Base::Time, &[("s sec", 1.0), ("min", 60.0), ("h hr hour", 3600.0), ("d day", 86_400.0)]),
    (
        Base::Length,
        &[("m", 1.0), ("cm", 1e-2), ("mm", 1e-3), ("km", 1e3), ("ft feet", FOOT), ("in inch", 0.0254)],
    ),
    (
        Base::Volume,
        &[
            ("m3", 1.0),
            ("l litre liter dm3", 1e-3),
            ("ml mL", 1e-6),
            ("Ml ML", 1e3),
            ("hl", 0.1),
            ("kl", 1.0),
            ("gal usgal", GALLON),
            ("kgal", 1e3 * GALLON),
            ("Mgal MG", 1e6 * GALLON),
            ("impgal", 4.546_09e-3),
            ("Mimpgal", 4.546_09e3),
            ("ft3 cf", FOOT * FOOT * FOOT),
            ("bbl", 42.0 * GALLON),
            ("af acre-ft", 43_560.0 * FOOT * FOOT * FOOT),
        ],
    ),
    (
        Base::Mass,
        &[
            ("kg", 1.0),
            ("g", 1e-3),
            ("mg", 1e-6),
            ("ug µg μg", 1e-9),
            ("t tonne tonnes te", 1e3),
            ("kt", 1e6),
            ("lb lbs lbm", POUND),
            ("klb", 1e3 * POUND),
            ("st", 2e3 * POUND),
        ],
    ),
    (
        Base::Energy,
        &[
            ("j", 1.0),
            ("kj", 1e3),
            ("MJ", 1e6),
            ("gj", 1e9),
            ("wh", 3600.0),
            ("kwh", 3.6e6),
            ("MWh", 3.6e9),
            ("gwh", 3.6e12),
            ("kcal", 4186.8),
            ("gcal", 4.1868e9),
            ("btu", BTU),
            ("kbtu", 1e3 * BTU),
            ("mmbtu", 1e6 * BTU),
        ],
    ),
    (
        Base::Pressure,
        &[
            ("pa", 1.0),
            ("hpa mbar", 100.0),
            ("kpa", 1e3),
            ("mpa", 1e6),
            ("bar", 1e5),
            ("atm", ATMOSPHERE),
            ("psi", PSI),
            ("mmhg torr", 133.322_387),
            ("inhg", 3_386.389),
            ("mh2o mwc", 9_806.65),
            ("mmh2o mmwc", 9.806_65),
            ("inh2o inwc", 249.088_9),
            ("fth2o", 2_989.066_9),
            ("kgf/cm2 kg/cm2", 98_066.5),
        ],
    ),
    (Base::Temperature, &[("K kelvin", 1.0), ("°r degr", 5.0 / 9.0)]),
];
const RATES: [(&str, &str); 22] = [
    ("gpm usgpm", "gal/min"),
    ("gph", "gal/h"),
    ("gpd", "gal/d"),
    ("mgd", "Mgal/d"),
    ("imgd", "Mimpgal/d"),
    ("igpm", "impgal/min"),
    ("cfs", "ft3/s"),
    ("cfm", "ft3/min"),
    ("afd", "af/d"),
    ("bpd", "bbl/d"),
    ("lps", "L/s"),
    ("lpm", "L/min"),
    ("mld", "ML/d"),
    ("cms", "m3/s"),
    ("cmh", "m3/h"),
    ("cmd", "m3/d"),
    ("tph", "t/h"),
    ("tpd", "t/d"),
    ("w", "Wh/h"),
    ("kw", "kWh/h"),
    ("MW", "MWh/h"),
    ("gw", "GWh/h"),
];

/// Exactly, or else in lower case if the text has no prefix whose case matters.
fn find<T: Copy>(all: impl Iterator<Item = (&'static str, T)> + Clone, text: &str) -> Option<T> {
    let spelt =
        |text: &str| all.clone().find(|own| own.0.split(' ').any(|name| name == text)).map(|own| own.1);
    spelt(text)
        .or_else(|| spelt(&text.to_lowercase()).filter(|_| !matches!(text, "Mg" | "Mm" | "M" | "mPa" | "T")))
}

fn plain(text: &str) -> String {
    text.replace('³', "3").replace('²', "2").replace('º', "°").replace(['^', ' ', '(', ')'], "")
}

fn simple(text: &str) -> Option<Unit> {
    let all = SIMPLE.iter().flat_map(|(base, all)| all.iter().map(|own| (own.0, (*base, own.1))));
    let unit = |(base, size): (Base, f64), zero: f64| Unit { kind: (base, Base::Ratio), size, zero };
    let scales =
        [("°c degc c celsius ℃", (1.0, 273.15)), ("°f degf f fahrenheit ℉", (5.0 / 9.0, 459.67 * 5.0 / 9.0))];
    let referred = |(end, zero): (&str, f64)| {
        let found = find(all.clone(), text.strip_suffix(end).or(text.strip_suffix(&end.to_uppercase()))?)?;
        (found.0 == Base::Pressure).then(|| unit(found, zero))
    };
    let temperature =
        || find(scales.into_iter(), text).map(|(size, zero)| unit((Base::Temperature, size), zero));
    find(all.clone(), text)
        .map(|found| unit(found, 0.0))
        .or_else(temperature)
        .or_else(|| [("g", ATMOSPHERE), ("a", 0.0), ("abs", 0.0)].into_iter().find_map(referred))
}

/// A rate such as `gpm` as what it counts and per what.
fn halves(text: &str) -> Option<(String, String)> {
    let whole = find(RATES.into_iter(), &plain(text)).unwrap_or(text);
    whole.rsplit_once('/').map(|(top, bottom)| (top.trim().into(), bottom.trim().into()))
}

impl Unit {
    pub fn parse(text: &str) -> Option<Self> {
        simple(&plain(text)).or_else(|| {
            let (top, bottom) = halves(text)?;
            let (top, bottom) = (simple(&plain(&top))?, simple(&plain(&bottom))?);
            let kind = if top.kind == bottom.kind {
                (Base::Ratio, Base::Ratio)
            } else {
                (top.kind.0, bottom.kind.0)
            };
            (top.zero == 0.0 && bottom.zero == 0.0).then_some(Self {
                kind,
                size: top.size / bottom.size,
                zero: 0.0,
            })
        })
    }

    /// The factor and the offset that take a number in this unit to another of its kind.
    pub fn to(self, other: Self) -> Option<(f64, f64)> {
        (self.kind == other.kind).then(|| (self.size / other.size, (self.zero - other.zero) / other.size))
    }
}

/// The factor from one flow's unit to another's; 1 unless both are known. None if they differ in kind.
pub fn factor(from: Option<&str>, to: Option<&str>) -> Option<f64> {
    match (from.filter(|_| from != to).and_then(Unit::parse), to.and_then(Unit::parse)) {
        (Some(from), Some(to)) => from.to(to).map(|own| own.0),
        _ => Some(1.0),
    }
}

/// What a flow's unit adds up to, and in what time. What it counts may be a label.
pub fn amount(flow: &str) -> Option<(String, Nanos)> {
    let (top, bottom) = halves(flow)?;
    let time = simple(&plain(&bottom)).filter(|own| own.kind.0 == Base::Time)?;
    Some((top, time.size as Nanos * SECOND))
}

/// The unit of an amount times a concentration, and the factor that brings the product to it.
pub fn product(amount: &str, share: &str) -> (String, f64) {
    let per = halves(share)
        .and_then(|(top, bottom)| Some((top, Unit::parse(amount)?.to(Unit::parse(&bottom)?)?.0)));
    let ratio = || {
        Unit::parse(share)
            .filter(|own| own.kind == (Base::Ratio, Base::Ratio))
            .map(|own| (amount.into(), own.size))
    };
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
            (1.0, "MGD", 694.444_444, "gpm"),
            (1.0, "cfs", 1.983_471_1, "af/d"),
            (1.0, "klb/hr", 0.453_592_37, "t/h"),
            (0.0, "psig", 1.013_25, "bar(a)"),
            (2.0, "barg", 301.325, "kPa"),
            (212.0, "°F", 373.15, "K"),
            (1.0, "MW", 3.412_141_6, "MMBtu/h"),
            (1.0, "Btu/lb", 2.326, "kJ/kg"),
            (1.0, "%", 1e4, "g/t"),
        ];
        for (number, from, expected, to) in cases {
            let (factor, offset) = Unit::parse(from).unwrap().to(Unit::parse(to).unwrap()).unwrap();
            assert!(((number * factor + offset) / expected - 1.0).abs() < 1e-7, "{from} to {to}");
        }
        assert_eq!((factor(Some("kg/h"), Some("m3/h")), Unit::parse("widgets/h")), (None, None));
    }
}
