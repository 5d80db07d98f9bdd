//! The names of single units, and their prefixes.

use super::{Kind, Unit};

const GALLON: f64 = 3.785_411_784e-3;
const FOOT: f64 = 0.3048;
const CUBIC_FOOT: f64 = FOOT * FOOT * FOOT;
const POUND: f64 = 0.453_592_37;
const PSI: f64 = 6_894.757_293_168;
const BTU: f64 = 1_055.055_852_62;

const PREFIXES: [(&str, f64); 10] = [
    ("μ", 1e-6),
    ("u", 1e-6),
    ("m", 1e-3),
    ("c", 1e-2),
    ("d", 0.1),
    ("h", 100.0),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
];

/// Units of one kind, each with its spellings and its size in SI units.
type Names = (Kind, &'static [(&'static str, f64)]);

/// These take the prefixes.
const PREFIXED: [Names; 14] = [
    (Kind::LENGTH, &[("m", 1.0)]),
    (Kind::VOLUME, &[("L l", 1e-3)]),
    (Kind::MASS, &[("g", 1e-3)]),
    (Kind::ENERGY, &[("J", 1.0), ("Wh Whe Whth", 3600.0), ("cal", 4.1868)]),
    (Kind::POWER, &[("W We Wel Wt Wth", 1.0)]),
    (Kind::PRESSURE, &[("Pa", 1.0), ("bar", 1e5)]),
    (Kind::FORCE, &[("N", 1.0)]),
    (Kind::MOLES, &[("mol", 1.0)]),
    (Kind::CURRENT, &[("A", 1.0)]),
    (Kind::VOLTAGE, &[("V", 1.0)]),
    (Kind::APPARENT_POWER, &[("VA", 1.0)]),
    (Kind::REACTIVE_POWER, &[("var VAr", 1.0)]),
    (Kind::NORMAL_VOLUME, &[("Nm3", 1.0)]),
    (Kind::STANDARD_VOLUME, &[("Sm3", 1.0)]),
];

/// These count only in this case. Nobody meters megabars, megametres or megaamperes.
const EXACT: [Names; 7] = [
    (Kind::PRESSURE, &[("Mbar", 100.0)]),
    (Kind::LENGTH, &[("Mm", 1e-3)]),
    (Kind::CURRENT, &[("MA", 1e-3)]),
    (Kind::VOLUME, &[("MG", 1e6 * GALLON), ("Mm3", 1e6)]),
    (Kind::MASS, &[("Mt", 1e9)]),
    (Kind::TIME, &[("ms", 1e-3)]),
    (Kind::CONDUCTANCE, &[("mS", 1e-3), ("μS uS", 1e-6), ("dS", 0.1)]),
];

/// These count in any case. Words such as `ton` and `MBtu`, which mean different things to different people, are left out.
const WHOLE: [Names; 13] = [
    (Kind::RATIO, &[("% wt% percent pct", 1e-2), ("‰", 1e-3), ("ppm", 1e-6), ("ppb", 1e-9)]),
    (
        Kind::TIME,
        &[
            ("s sec second seconds", 1.0),
            ("min mins minute minutes", 60.0),
            ("h hr hrs hour hours", 3600.0),
            ("d day days", 86_400.0),
        ],
    ),
    (
        Kind::LENGTH,
        &[
            ("metre metres meter meters", 1.0),
            ("mm", 1e-3),
            ("ft foot feet", FOOT),
            ("in inch inches", 0.0254),
        ],
    ),
    (
        Kind::VOLUME,
        &[
            ("cum cbm", 1.0),
            ("litre litres liter liters lt ltr", 1e-3),
            ("cc", 1e-6),
            ("gal usgal gallon gallons", GALLON),
            ("kgal", 1e3 * GALLON),
            ("mgal", 1e6 * GALLON),
            ("impgal ukgal", 4.546_09e-3),
            ("mimpgal", 4.546_09e3),
            ("cf cuft", CUBIC_FOOT),
            ("ccf", 100.0 * CUBIC_FOOT),
            ("mcf", 1e3 * CUBIC_FOOT),
            ("mmcf", 1e6 * CUBIC_FOOT),
            ("bbl", 42.0 * GALLON),
            ("kbbl", 42e3 * GALLON),
            ("af acreft", 43_560.0 * CUBIC_FOOT),
        ],
    ),
    (
        Kind::MASS,
        &[
            ("t te tonne tonnes", 1e3),
            ("kt", 1e6),
            ("lb lbs lbm", POUND),
            ("klb klbs", 1e3 * POUND),
            ("st", 2e3 * POUND),
        ],
    ),
    (
        Kind::ENERGY,
        &[("btu", BTU), ("kbtu", 1e3 * BTU), ("mmbtu dth", 1e6 * BTU), ("therm therms", 1e5 * BTU)],
    ),
    (Kind::POWER, &[("watt watts", 1.0)]),
    (
        Kind::PRESSURE,
        &[
            ("mbar", 100.0),
            ("atm", super::ATMOSPHERE),
            ("psi lb/in2 lbf/in2", PSI),
            ("mmhg torr", 133.322_387),
            ("inhg", 3_386.389),
            ("mh2o mwc mws mwg mce", 9_806.65),
            ("cmh2o cmwc", 98.066_5),
            ("mmh2o mmwc mmws mmwg mmaq mmce", 9.806_65),
            ("inh2o inwc inwg \"h2o \"wc", 249.088_9),
            ("fth2o ftwc", 2_989.066_9),
            ("kgf/cm2 kg/cm2 kp/cm2 ksc", 98_066.5),
        ],
    ),
    (Kind::TEMPERATURE, &[("k °k degk kelvin", 1.0), ("°r degr", 5.0 / 9.0)]),
    (Kind::MOLES, &[("lbmol", 1e3 * POUND)]),
    (Kind::NORMAL_VOLUME, &[("nm3 m3n", 1.0), ("nl", 1e-3)]),
    (Kind::STANDARD_VOLUME, &[("sm3 scm", 1.0), ("sl", 1e-3)]),
    (Kind::STANDARD_CUBIC_FEET, &[("scf sft3", 1.0), ("mscf kscf", 1e3), ("mmscf", 1e6)]),
];

/// Each with its size and its zero in kelvin.
const SCALES: [(&str, f64, f64); 2] = [
    ("°c degc c cel celsius degreesc", 1.0, 273.15),
    ("°f degf f fahrenheit degreesf", 5.0 / 9.0, 459.67 * 5.0 / 9.0),
];

/// Rates that are one word, and concentrations whose `MG` is no million gallons, in lower case.
const RATES: [(&str, &str); 36] = [
    ("mg/l", "mg/L"),
    ("mg/kg", "mg/kg"),
    ("mg/m3", "mg/m3"),
    ("mg/nm3", "mg/Nm3"),
    ("gpm usgpm", "gal/min"),
    ("gph", "gal/h"),
    ("gpd", "gal/d"),
    ("mgd", "Mgal/d"),
    ("imgd", "Mimpgal/d"),
    ("igpm", "impgal/min"),
    ("cfs cusec", "ft3/s"),
    ("cfm acfm", "ft3/min"),
    ("cfh", "ft3/h"),
    ("afd", "af/d"),
    ("bpd", "bbl/d"),
    ("bph", "bbl/h"),
    ("lps", "L/s"),
    ("lpm", "L/min"),
    ("lph", "L/h"),
    ("mld", "ML/d"),
    ("cms cumec", "m3/s"),
    ("cmh m3h", "m3/h"),
    ("cmd", "m3/d"),
    ("tph", "t/h"),
    ("tpd", "t/d"),
    ("pph", "lb/h"),
    ("kpph", "klb/h"),
    ("scfm", "scf/min"),
    ("scfh", "scf/h"),
    ("scfd", "scf/d"),
    ("mscfd", "Mscf/d"),
    ("mmscfd", "MMscf/d"),
    ("scmh", "Sm3/h"),
    ("ncmh nm3h", "Nm3/h"),
    ("slpm", "SL/min"),
    ("nlpm", "NL/min"),
];

fn spellings(all: &'static [Names]) -> impl Iterator<Item = (&'static str, Unit)> {
    all.iter().flat_map(|&(kind, units)| {
        units.iter().flat_map(move |&(names, size)| {
            names.split(' ').map(move |name| (name, Unit { kind, size, zero: 0.0 }))
        })
    })
}

/// The prefixed units that `is_alike` takes the text for.
fn prefixed(is_alike: impl Fn(&str, &str) -> bool) -> Vec<Unit> {
    let prefixes = || std::iter::once(("", 1.0)).chain(PREFIXES);
    let mut found = Vec::new();
    for (symbol, unit) in spellings(&PREFIXED) {
        for (_, factor) in prefixes().filter(|(prefix, _)| is_alike(prefix, symbol)) {
            found.push(Unit { size: factor * unit.size, ..unit });
        }
    }
    found.dedup();
    found
}

/// One word. Its case counts where it tells milli from mega, and is otherwise free.
pub fn word(text: &str) -> Option<Unit> {
    let lower = text.to_lowercase();
    let exact = || spellings(&EXACT).find(|&(name, _)| name == text).map(|(_, unit)| unit);
    let symbol = || prefixed(|prefix, symbol| text.strip_prefix(prefix) == Some(symbol)).pop();
    let whole = || spellings(&WHOLE).find(|&(name, _)| name == lower).map(|(_, unit)| unit);
    let scale = || {
        let &(_, size, zero) =
            SCALES.iter().find(|(names, ..)| names.split(' ').any(|name| name == lower))?;
        Some(Unit { kind: Kind::TEMPERATURE, size, zero })
    };
    let loose = || {
        // Nobody meters millipascals, and a capital M is never milli.
        let is_mega = lower == "mpa" || text.starts_with('M');
        let is_alike = |prefix: &str, symbol: &str| {
            !(is_mega && prefix == "m")
                && lower
                    .strip_prefix(&prefix.to_lowercase())
                    .is_some_and(|rest| rest.eq_ignore_ascii_case(symbol))
        };
        if let [only] = prefixed(is_alike)[..] { Some(only) } else { None }
    };
    let unit = exact().or_else(symbol).or_else(whole).or_else(scale).or_else(loose)?;
    // Water gauge counts from the atmosphere.
    Some(if unit.kind == Kind::PRESSURE && lower.ends_with("wg") {
        Unit { zero: super::ATMOSPHERE, ..unit }
    } else {
        unit
    })
}

/// A rate such as `gpm` as a quotient.
pub fn rate(text: &str) -> Option<&'static str> {
    let lower = text.to_lowercase();
    RATES.iter().find(|(names, _)| names.split(' ').any(|name| name == lower)).map(|&(_, quotient)| quotient)
}
