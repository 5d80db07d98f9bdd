//! Finds the header row, and what each column holds.

use super::rows::{Text, decode};
use crate::model::nearest;
use anyhow::{Result, bail};
use foldhash::HashMap;

/// The header is looked for this far down.
const TITLE_ROWS: usize = 60;
const TIME: [&str; 12] = [
    "timestamp",
    "datetime",
    "time",
    "ts",
    "t",
    "zeit",
    "zeitstempel",
    "uhrzeit",
    "heure",
    "horodatage",
    "hora",
    "tijd",
];
const DATE: [&str; 5] = ["date", "datum", "day", "fecha", "data"];
const TAG: [&str; 8] = ["tag", "tagname", "name", "sensor", "id", "tagid", "point", "variable"];
const VALUE: [&str; 4] = ["value", "val", "reading", "wert"];
const QUALITY: [&str; 4] = ["quality", "status", "q", "opcquality"];

/// The names that are wanted, found exactly, or else but for case and spacing, or but for a unit.
pub struct Names<'a> {
    pub all: &'a [String],
    exact: HashMap<&'a str, Vec<u32>>,
    loose: HashMap<String, Vec<u32>>,
}

impl<'a> Names<'a> {
    pub fn new(all: &'a [String]) -> Self {
        let (mut exact, mut loose) = (HashMap::<_, Vec<u32>>::default(), HashMap::<_, Vec<u32>>::default());
        for (number, name) in (0u32..).zip(all) {
            exact.entry(name.trim()).or_default().push(number);
            loose.entry(folded(name)).or_default().push(number);
        }
        loose.retain(|_, numbers| {
            numbers.iter().all(|&other| all[other as usize] == all[numbers[0] as usize])
        });
        Self { all, exact, loose }
    }

    /// The names that a cell means, and how loosely. Text that is not UTF-8 is tried in each code page.
    pub fn find(&self, cell: &[u8]) -> Option<(&[u32], u8)> {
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
        match std::str::from_utf8(cell) {
            Ok(text) => self.find_text(text),
            Err(_) => {
                pages.into_iter().find_map(|page| self.find_text(&page.decode_without_bom_handling(cell).0))
            }
        }
    }

    fn find_text(&self, text: &str) -> Option<(&[u32], u8)> {
        let loose = |text: &str, looseness: u8| Some((&self.loose.get(&folded(text))?[..], looseness));
        self.exact
            .get(text)
            .map(|numbers| (&numbers[..], 0))
            .or_else(|| loose(text, 1))
            .or_else(|| loose(split_unit(text).0, 2))
    }
}

/// A leading apostrophe only keeps a spreadsheet from taking a name for a formula.
fn folded(name: &str) -> String {
    let kept = name
        .trim_start_matches(['\'', '\u{feff}'])
        .chars()
        .filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-' | '\u{200b}'));
    kept.flat_map(char::to_lowercase).collect()
}

/// "Flow (m3/h)" as its name and its unit.
fn split_unit(header: &str) -> (&str, &str) {
    header.strip_suffix([')', ']']).and_then(|rest| rest.rsplit_once(['(', '['])).unwrap_or((header, ""))
}

pub enum Shape {
    /// `(name, column)`
    Wide(Vec<(u32, usize)>),
    Long {
        tag: usize,
        value: usize,
        quality: Option<usize>,
    },
}

pub struct Header {
    pub delimiter: u8,
    pub line: u64,
    pub titles: Vec<String>,
    /// One column, or the date's and the time's; none if the rows carry no time.
    pub time: Vec<usize>,
    pub shape: Shape,
}

impl Header {
    /// The header is the row, under any delimiter, that names the most. `may_lack_time` keeps the
    /// first column from being taken for the time by its place alone.
    pub fn find(text: &Text, names: &Names, time_column: Option<&str>, may_lack_time: bool) -> Result<Self> {
        let mut best: Option<(_, u8, u64, Vec<Vec<u8>>)> = None;
        for delimiter in [b',', b';', b'\t', b'|'] {
            let mut rows = text.rows(delimiter)?;
            for _ in 0..TITLE_ROWS {
                if !rows.advance(usize::MAX).unwrap_or(false) {
                    break;
                }
                let words = rows.cells().filter(|cell| {
                    cell.first().is_some_and(|first| !first.is_ascii_digit() && *first != b'-')
                });
                let named = words.clone().count().min(1)
                    * rows.cells().filter(|cell| names.find(cell).is_some()).count();
                let has = |kinds: &[&str]| words.clone().any(|cell| kinds.contains(&&*folded(&decode(cell))));
                let score = (
                    named + 2 * usize::from(rows.width() < 50 && has(&TAG) && has(&VALUE)),
                    words.clone().count(),
                );
                if best.as_ref().map_or((0, 0), |best| best.0) < score {
                    best = Some((score, delimiter, rows.line, rows.cells().map(<[u8]>::to_vec).collect()));
                }
                if named > 1 && 2 * named > names.all.len() {
                    break;
                }
            }
            if best.as_ref().is_some_and(|best| best.0.0 >= names.all.len().max(2)) {
                break;
            }
        }
        let Some((_, delimiter, line, cells)) = best else {
            bail!(
                "there is no header row; the table needs one, with a time column and a column for each sensor"
            )
        };
        let titles: Vec<String> = cells.iter().map(|cell| decode(cell).into_owned()).collect();
        let mut found = vec![None; names.all.len()];
        for (column, (numbers, looseness)) in
            cells.iter().enumerate().filter_map(|(column, cell)| Some((column, names.find(cell)?)))
        {
            for &number in numbers {
                match &mut found[number as usize] {
                    Some((_, known, _)) if *known < looseness => {}
                    Some((_, known, is_twice)) if *known == looseness => *is_twice = true,
                    place => *place = Some((column, looseness, false)),
                }
            }
        }
        if let Some(number) = found.iter().position(|found| matches!(found, Some((_, _, true)))) {
            bail!("line {line}: several columns are named `{}`; rename all but one", names.all[number]);
        }
        let columns: Vec<(u32, usize)> =
            (0u32..).zip(found).filter_map(|(number, found)| Some((number, found?.0))).collect();
        let mut keys: Vec<Option<String>> =
            titles.iter().map(|title| Some(folded(split_unit(title).0))).collect();
        columns.iter().for_each(|&(_, column)| keys[column] = None);
        let first = |is: &dyn Fn(&str) -> bool| keys.iter().position(|key| key.as_deref().is_some_and(is));
        let titled = |kinds: &[&str]| kinds.iter().find_map(|kind| first(&|key| key == *kind));

        let shape = match (titled(&TAG), titled(&VALUE)) {
            _ if !columns.is_empty() => Shape::Wide(columns),
            (Some(tag), Some(value)) => Shape::Long { tag, value, quality: titled(&QUALITY) },
            _ => bail!(
                "line {line}: {}; name the columns by tag, or give each sensor its `column`",
                absence(&names.all[0], &titles)
            ),
        };
        let time = match (time_column, titled(&DATE), titled(&TIME)) {
            (Some(wanted), ..) => match titles.iter().position(|title| folded(title) == folded(wanted)) {
                Some(column) => vec![column],
                None => bail!("line {line}: {}", absence(wanted, &titles)),
            },
            (_, None, None) => {
                let by_place = keys[0].as_ref().filter(|_| !may_lack_time).map(|_| 0);
                first(&|key| key.contains("time") || key.starts_with("date"))
                    .or(by_place)
                    .into_iter()
                    .collect()
            }
            (_, date, time) => date.into_iter().chain(time).collect(),
        };
        if time.is_empty() && !may_lack_time {
            bail!("line {line}: there is no time column; name it `time`, or give --time-column");
        }
        Ok(Self { delimiter, line, titles, time, shape })
    }

    /// The time column's name and unit, in lower case.
    pub fn time_title(&self) -> (String, String) {
        let (name, unit) = split_unit(self.time.first().map_or("", |&column| &self.titles[column]));
        let unit =
            if unit.is_empty() { name.rsplit_once(['_', ' ']).map_or("", |parts| parts.1) } else { unit };
        (name.to_lowercase(), unit.trim().to_lowercase())
    }
}

pub fn absence(name: &str, titles: &[String]) -> String {
    let hint = nearest(name, titles.iter().map(String::as_str))
        .map(|near| format!(" (is it `{}`?)", near.escape_debug()));
    format!("no column is named `{name}`{}", hint.unwrap_or_default())
}
