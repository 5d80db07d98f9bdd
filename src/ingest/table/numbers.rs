//! Numbers as spreadsheets, dashboards and historians write them.

use super::rows::decode;
use crate::ingest::gateway::values::is_no_number;
use crate::ingest::{check_value, quoted};
use crate::model::units;

const PREFIXES: [(&str, f64); 11] = [
    ("", 1.0),
    ("k", 1e3),
    ("K", 1e3),
    ("M", 1e6),
    ("Mil", 1e6),
    ("G", 1e9),
    ("Bil", 1e9),
    ("m", 1e-3),
    ("µ", 1e-6),
    ("μ", 1e-6),
    ("u", 1e-6),
];

#[derive(Debug, Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

pub enum Cell {
    /// NaN if it is empty.
    Number(f64),
    /// Such as a historian's "Bad" or "I/O Timeout".
    Words,
    /// Such as `<0.05`.
    Limit,
}

/// How one sensor's numbers are written.
#[derive(Clone, Default)]
pub struct Style {
    pub decimal: Option<Decimal>,
    /// Whether the mark or the unit was given, so that there is no doubt of it.
    pub is_mark_given: bool,
    pub given_unit: Option<String>,
    /// The unit in its title, if that is not the given one, and the factor between them.
    pub title_unit: Option<String>,
    title_factor: Option<f64>,
    /// The unit of the first cell.
    pub unit: Option<String>,
    /// Whether there have been cells like 998, like 1.012, and any other.
    forms: [bool; 3],
}

impl Decimal {
    pub fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    /// The decimal mark that a cell proves. "1,234" proves none.
    pub fn shown_by(cell: &[u8]) -> Option<Self> {
        if is_plain(cell) {
            return (cell.contains(&b'.') && !could_be_thousands(cell)).then_some(Self::Point);
        }
        let text = narrowed(cell);
        let (cell, is_mark) = (split(&text)?.0.as_bytes(), |byte: &u8| matches!(byte, b'.' | b','));
        let at = cell.iter().rposition(is_mark)?;
        let last_mark = if cell[at] == b'.' { Self::Point } else { Self::Comma };
        match cell[..at].iter().rfind(|byte| is_mark(byte)) {
            Some(&earlier) if earlier == cell[at] => (cell.len() == at + 4).then_some(last_mark.other()),
            None if could_be_thousands(cell) => None,
            _ => Some(last_mark),
        }
    }

    /// The mark that these cells prove, if they agree.
    pub fn shown_by_all<'a>(cells: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut marks = cells.filter_map(Self::shown_by);
        marks.next().filter(|&first| marks.all(|mark| mark == first))
    }
}

/// East Asian keyboards type digits in full width.
fn narrowed(cell: &[u8]) -> std::borrow::Cow<'_, str> {
    let (text, is_wide) = (decode(cell), |c: char| ('！'..='～').contains(&c));
    let narrow = |c: char| if is_wide(c) { char::from((u32::from(c) - 0xfee0) as u8) } else { c };
    if !text.is_ascii() && text.contains(is_wide) {
        text.chars().map(narrow).collect::<String>().into()
    } else {
        text
    }
}

/// Such as `-12.5`: what nearly every cell of a sample is, and needs no closer look.
fn is_plain(cell: &[u8]) -> bool {
    let is_digits = |part: &[u8]| (1..=20).contains(&part.len()) && part.iter().all(u8::is_ascii_digit);
    cell.strip_prefix(b"-").unwrap_or(cell).splitn(2, |&byte| byte == b'.').all(is_digits)
}

fn could_be_thousands(cell: &[u8]) -> bool {
    let digits = cell.strip_prefix(b"-").unwrap_or(cell);
    let Some(at) = digits.len().checked_sub(4).filter(|at| (1..=3).contains(at)) else { return false };
    matches!(digits[at], b'.' | b',')
        && digits[0] != b'0'
        && digits.iter().filter(|byte| byte.is_ascii_digit()).count() == at + 3
}

/// The number at the start of a text, and the unit after it.
fn split(text: &str) -> Option<(&str, &str)> {
    let text = text.trim().trim_start_matches('\'');
    let is_exponent = |at: usize| {
        text[at..].starts_with(['e', 'E'])
            && text[at + 1..].trim_start_matches(['+', '-']).starts_with(|c: char| c.is_ascii_digit())
    };
    let is_part = |(at, c): &(usize, char)| {
        c.is_ascii_digit() || c.is_whitespace() || ".,'’+-−–()".contains(*c) || is_exponent(*at)
    };
    let (number, unit) =
        text.split_at(text.char_indices().find(|next| !is_part(next)).map_or(text.len(), |(at, _)| at));
    let is_apart = number.ends_with(char::is_whitespace);
    let is_unit = unit.is_empty()
        || (!unit.starts_with([':', '/'])
            && (is_apart
                || !unit.replace("m2", "").replace("m3", "").contains(|c: char| c.is_ascii_digit())));
    (number.contains(|c: char| c.is_ascii_digit()) && is_unit).then_some((number.trim_end(), unit))
}

/// Whether a cell is a number in some style.
pub fn is_number(cell: &[u8]) -> bool {
    let reads = |decimal| matches!(Style { decimal: Some(decimal), ..Style::default() }.read(cell, ""), Ok(Cell::Number(number)) if !number.is_nan());
    is_plain(cell) || reads(Decimal::Point) || reads(Decimal::Comma)
}

/// The unit that follows a cell's number.
pub fn unit_of(cell: &[u8]) -> Option<String> {
    split(&narrowed(cell)).map(|(_, unit)| unit.to_owned())
}

/// What a number in one unit is multiplied by to be in another. Only the plant file can tell whether an offset applies.
pub fn factor(from: &str, to: &str) -> Option<f64> {
    match units::conversion(from, to) {
        Some(conversion) => (conversion.offset.abs() < 1e-9).then_some(conversion.factor),
        None => prefix_factor(from, to),
    }
}

/// The same, for labels that differ by a prefix alone.
fn prefix_factor(from: &str, to: &str) -> Option<f64> {
    let bases = |unit| {
        PREFIXES.iter().filter_map(move |&(prefix, size)| Some((str::strip_prefix(unit, prefix)?, size)))
    };
    // A kilometre squared is no thousand square metres, a metre is no milli-nothing, and a kelvin is no thousand.
    let is_plain = |base: &str| {
        !["m2", "m3", "m²", "m³"].iter().any(|power| base.starts_with(power))
            && !(base.is_empty() && (from == "m" || !to.is_empty()))
    };
    for (base, size) in bases(from) {
        for (other_base, other_size) in bases(to) {
            if base == other_base && (from == to || is_plain(base)) {
                return Some(size / other_size);
            }
        }
    }
    None
}

impl Style {
    pub fn new(decimal: Option<Decimal>, is_mark_given: bool, given_unit: Option<String>) -> Self {
        Self { decimal, is_mark_given, given_unit, ..Self::default() }
    }

    /// `stated` is what stands in brackets after its title, or below it.
    pub fn with_title_unit(mut self, stated: &str) -> Self {
        let is_unit = stated.contains('/') || units::Unit::parse(stated).is_some();
        if let Some(given) = &self.given_unit
            && is_unit
            && !units::conversion(stated, given).is_some_and(units::Conversion::changes_nothing)
        {
            (self.title_factor, self.title_unit) = (factor(stated, given), Some(stated.into()));
        }
        self
    }

    /// What the user should know of its unit, and whether that is a warning.
    pub fn unit_remark(&self, name: &str) -> Option<(bool, String)> {
        let of_cells = self.unit.as_ref().filter(|unit| !unit.is_empty());
        let (stated, given) = (of_cells.or(self.title_unit.as_ref())?, self.given_unit.as_ref()?);
        match factor(stated, given) {
            Some(1.0) => None,
            Some(_) => Some((false, format!("`{name}` is converted from {stated} to {given}"))),
            None => Some((
                true,
                format!(
                    "`{name}` is in {stated} here and in {given} in the plant file, and is taken as it stands; give the sensor its `unit`"
                ),
            )),
        }
    }

    /// `name` is for the advice in an error.
    #[inline]
    pub fn read(&mut self, cell: &[u8], name: &str) -> Result<Cell, String> {
        if self.forms[2]
            && self.decimal != Some(Decimal::Comma)
            && self.unit.as_ref().is_some_and(String::is_empty)
            && let Ok(number) = fast_float2::parse::<f64, _>(cell)
            && number.is_finite()
        {
            return check_value(number * self.title_factor.unwrap_or(1.0)).map(Cell::Number);
        }
        self.read_slowly(cell, name)
    }

    fn read_slowly(&mut self, cell: &[u8], name: &str) -> Result<Cell, String> {
        if cell.is_empty() {
            return Ok(Cell::Number(f64::NAN));
        }
        if is_no_number(cell) {
            return Ok(Cell::Words);
        }
        let text = narrowed(cell);
        let is = |words: [&str; 2]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        let mistake = |mark: &str| {
            format!("{} is not a number{mark}; leave the cell empty where there is no reading", quoted(cell))
        };
        let Some((digits, unit)) = split(&text) else {
            let letters = text.split(|c: char| !c.is_alphabetic()).map(|word| word.chars().count()).max();
            return match text.trim_start_matches(['\'', '\u{a0}']).chars().next() {
                None => Ok(Cell::Number(f64::NAN)),
                _ if is(["true", "on"]) || is(["false", "off"]) => {
                    Ok(Cell::Number(f64::from(is(["true", "on"]))))
                }
                Some('<' | '>' | '≤' | '≥') => Ok(Cell::Limit),
                Some(first)
                    if first == '#'
                        || !text.contains(|c: char| c.is_ascii_digit())
                        || (letters >= Some(3) && !first.is_ascii_digit()) =>
                {
                    Ok(Cell::Words)
                }
                _ => Err(mistake("")),
            };
        };
        // An error's code, and then its text.
        if unit.split_whitespace().filter(|word| word.len() > 2).count() > 1
            && digits.starts_with(['-', '('])
            && self.unit.as_deref() != Some(unit)
            && !digits.contains(['.', ','])
        {
            return Ok(Cell::Words);
        }
        let (mark, group) = match self.decimal.or_else(|| Decimal::shown_by(cell)) {
            Some(Decimal::Comma) => (',', '.'),
            None if digits.contains(',') => {
                return Err(format!("{} could have a decimal comma or not; give --decimal", quoted(cell)));
            }
            _ => ('.', ','),
        };
        let number = ungrouped(digits, mark, group)
            .ok_or_else(|| mistake(&format!(" with the decimal mark `{mark}`")))?;
        self.note_form(digits, number, mark).map_err(|()| {
            let mark_name = if mark == '.' { "point" } else { "comma" };
            format!("numbers like 1{mark}012 stand among ones like 998, as {} shows; give --thousands {name:?} if they are thousands, or else --decimal {mark_name}", quoted(cell))
        })?;
        Ok(Cell::Number(check_value(number * self.conversion(unit, number, name)?)?))
    }

    fn note_form(&mut self, digits: &str, number: f64, mark: char) -> Result<(), ()> {
        let (is_grouped, is_whole) =
            (could_be_thousands(digits.as_bytes()) && digits.contains(mark), !digits.contains(mark));
        self.forms[0] |= is_whole && number.abs() >= 100.0;
        self.forms[1] |= is_grouped && number.abs() < 10.0;
        self.forms[2] |=
            self.is_mark_given || !(is_whole || is_grouped) || (is_whole && number.abs() >= 1000.0);
        if self.forms == [true, true, false] { Err(()) } else { Ok(()) }
    }

    fn conversion(&mut self, unit: &str, number: f64, name: &str) -> Result<f64, String> {
        if number == 0.0 {
            return Ok(1.0);
        }
        let first = self.unit.get_or_insert_with(|| unit.into());
        let to_given = |unit: &str| factor(unit, self.given_unit.as_deref()?);
        match to_given(unit).zip(to_given(first)) {
            Some((factor, _)) => Ok(factor),
            None if unit == first => Ok(if unit.is_empty() { self.title_factor.unwrap_or(1.0) } else { 1.0 }),
            None => match [(unit, &first[..]), (first, unit)]
                .into_iter()
                .find(|(from, to)| factor(from, to).is_some())
            {
                Some((_, wanted)) => Err(format!(
                    "the unit changes from `{first}` to `{unit}`; say which is wanted, as in --unit {:?}",
                    format!("{name}={wanted}")
                )),
                None => {
                    Err(format!("the unit changes from `{first}` to `{unit}`, and we cannot convert those"))
                }
            },
        }
    }
}

fn ungrouped(digits: &str, mark: char, group: char) -> Option<f64> {
    let text = digits.replace(['−', '–'], "-");
    let negated = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).or(text.strip_suffix('-'));
    let text = negated.unwrap_or(&text);
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
    let groups: Vec<&str> = whole.split([group, ' ', '\'', '’', '\u{a0}', '\u{202f}']).collect();
    let leading = groups[0].trim_start_matches(['-', '+']);
    let is_grouped = (1..=3).contains(&leading.len())
        && !leading.starts_with('0')
        && groups[1..].iter().all(|group| group.len() == 3);
    let plain =
        if whole.len() == text.len() { groups.concat() } else { format!("{}.{fraction}", groups.concat()) };
    if groups.len() > 1 && !is_grouped {
        return None;
    }
    let number: f64 = plain.parse().ok()?;
    Some(if negated.is_some() { -number } else { number })
}
