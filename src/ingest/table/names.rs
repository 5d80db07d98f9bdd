//! Which of the wanted names a title or a tag means.

use crate::model::{Model, Sensor, SensorId};
use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;

/// In brackets after a tag, these name another signal of the loop, and are no unit.
const OTHER_SIGNALS: [&str; 17] = [
    "sp", "setpoint", "soll", "sollwert", "op", "out", "output", "cv", "mv", "mode", "min", "max", "std",
    "stddev", "count", "target", "limit",
];
/// A tag may be followed by one of these.
const VALUE_WORDS: [&str; 3] = ["valuey", "value", "wert"];

#[derive(Default)]
pub struct Wanted {
    pub name: String,
    /// The unit that its cells should be in, if that is known.
    pub unit: Option<String>,
    /// Whether words such as `Open` are its states.
    pub is_signal: bool,
}

impl Wanted {
    /// Each sensor's column. One that is scaled is not in its variable's unit.
    pub fn of_sensors(model: &Model) -> Vec<Self> {
        let wanted = |(number, sensor): (usize, &Sensor)| {
            let is_raw = sensor
                .conditioning
                .as_ref()
                .is_some_and(|rule| rule.scale != 1.0 || rule.totaliser.is_some());
            Self {
                name: sensor.column.as_ref().unwrap_or(&sensor.tag).clone(),
                unit: if is_raw { None } else { model.sensor_unit(SensorId(number)).map(String::from) },
                is_signal: sensor.is_signal,
            }
        };
        model.sensors.iter().enumerate().map(wanted).collect()
    }
}

/// The names that are wanted, found exactly, or else loosely: but for case, spacing, or a unit.
pub struct Names<'a> {
    pub all: &'a [Wanted],
    exact: HashMap<&'a str, Vec<u32>>,
    loose: HashMap<String, Vec<u32>>,
}

/// The names that a cell means. They are all spelt alike.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    pub numbers: &'a [u32],
    pub is_exact: bool,
}

impl<'a> Names<'a> {
    pub fn new(all: &'a [Wanted]) -> Self {
        let (mut exact, mut loose) = (HashMap::<_, Vec<u32>>::default(), HashMap::<_, Vec<u32>>::default());
        for (number, wanted) in (0u32..).zip(all) {
            exact.entry(wanted.name.trim()).or_default().push(number);
            loose.entry(folded(&wanted.name)).or_default().push(number);
        }
        let name = |number: u32| &all[number as usize].name;
        loose.retain(|key, numbers| {
            !key.is_empty() && numbers.iter().all(|&other| name(other) == name(numbers[0]))
        });
        Self { all, exact, loose }
    }

    pub fn name(&self, number: u32) -> &str {
        &self.all[number as usize].name
    }

    /// Text that is not UTF-8 is tried in each code page, and without its stray bytes.
    pub fn find(&self, cell: &[u8]) -> Option<Match<'_>> {
        use encoding_rs::*;
        let pages = [
            WINDOWS_1252,
            WINDOWS_1250,
            WINDOWS_1251,
            WINDOWS_1253,
            WINDOWS_1254,
            WINDOWS_1257,
            SHIFT_JIS,
            GBK,
            EUC_KR,
            BIG5,
            MACINTOSH,
        ];
        std::str::from_utf8(cell).map_or_else(
            |_| {
                let found = pages
                    .into_iter()
                    .find_map(|page| self.find_text(&page.decode_without_bom_handling(cell).0));
                found.or_else(|| self.find_text(&super::rows::decode(cell)))
            },
            |text| self.find_text(text),
        )
    }

    /// Why a name has no readings, with the nearest of these `titles`.
    pub fn absence(name: &str, what: &str, titles: &[String]) -> String {
        let hint = crate::model::nearest(name, titles.iter().map(String::as_str))
            .map(|near| format!(" (is it `{}`?)", near.escape_debug()));
        format!("no {what} is named `{name}`{}", hint.unwrap_or_default())
    }

    fn find_text(&self, text: &str) -> Option<Match<'_>> {
        if let Some(numbers) = self.exact.get(text) {
            return Some(Match { numbers, is_exact: true });
        }
        let without_unit = || {
            let (name, unit) = split_unit(text);
            if OTHER_SIGNALS.contains(&&*folded(unit)) {
                return None;
            }
            let name = folded(name);
            let bare = || {
                VALUE_WORDS
                    .iter()
                    .find_map(|word| self.loose.get(name.strip_suffix(word)?.trim_end_matches(['.', ':'])))
            };
            self.loose.get(&name).or_else(bare)
        };
        self.loose.get(&folded(text)).or_else(without_unit).map(|numbers| Match { numbers, is_exact: false })
    }
}

/// Without case or separators, but for those between digits: FT-1-11 is not FT-11-1. A leading apostrophe only
/// keeps a spreadsheet from taking a name for a formula.
pub fn folded(name: &str) -> String {
    let (mut folded, mut is_apart) = (String::with_capacity(name.len()), false);
    let name = name.trim_start_matches(['\'', '\u{feff}']);
    let composed = (!name.is_ascii()).then(|| name.nfkc().collect::<String>());
    for character in composed.as_deref().unwrap_or(name).chars() {
        if character.is_whitespace() || matches!(character, '_' | '-' | '\u{2010}'..='\u{2015}' | '\u{200b}')
        {
            is_apart = true;
            continue;
        } else if std::mem::take(&mut is_apart)
            && character.is_ascii_digit()
            && folded.ends_with(|last: char| last.is_ascii_digit())
        {
            folded.push('-');
        }
        folded.extend(character.to_lowercase());
    }
    folded
}

/// "Flow (m3/h)" as its name and its unit.
pub fn split_unit(title: &str) -> (&str, &str) {
    title.strip_suffix([')', ']']).and_then(|rest| rest.rsplit_once(['(', '['])).unwrap_or((title, ""))
}

/// A title as it is compared with the words that we know.
pub fn key(title: &str) -> String {
    folded(split_unit(title).0.trim_start_matches('#'))
}
