//! Finds the delimiter and the header, and takes a sample of the rows below.
//!
//! A wide table's header is the row that names the most sensors. In a long table the names stand in a column,
//! beside times and numbers, and the header is the fullest row of words above those.

use super::TableOptions;
use super::dates::{DateOrder, Stamp};
use super::names::{Names, folded, key};
use super::numbers::is_number;
use super::rows::{KeptRow, Position, Row, Text, decode};
use super::titles::is_known_title;
use anyhow::{Context, Result};

/// The header is looked for this far down.
const TITLE_ROWS: usize = 200;
/// A sample has at most this many rows, and no more than hold the second figure of cells, but at least the third.
const SAMPLE: (usize, usize, usize) = (300, 50_000, 12);
const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', b' '];

pub struct Sample {
    pub delimiter: u8,
    pub header: KeptRow,
    pub titles: Vec<String>,
    /// Where the rows start.
    pub body: Position,
    /// The lines above the header, and the rows with no number just below it.
    pub preamble: Vec<KeptRow>,
    pub units: Vec<KeptRow>,
    pub rows: Vec<KeptRow>,
    /// In a long table, the column of tags.
    pub tag: Option<usize>,
}

pub fn is_time(cell: &[u8]) -> bool {
    let is = |order| !matches!(Stamp::parse(&decode(cell), order), None | Some(Stamp::Count(_)));
    cell.iter().any(u8::is_ascii_digit) && (is(DateOrder::Dmy) || is(DateOrder::Mdy))
}

fn is_datum(cell: &[u8]) -> bool {
    let is_bare = |cell: &[u8]| {
        cell.last().is_some_and(u8::is_ascii_digit) || cell.iter().any(|byte| b"., ".contains(byte))
    };
    cell.iter().any(u8::is_ascii_digit) && ((is_bare(cell) && is_number(cell)) || is_time(cell))
}

/// How many of a row's cells are names, how many others are times or numbers, and how many are words.
fn census(row: &KeptRow, names: &Names) -> (usize, usize, usize) {
    let mut counts = (0, 0, 0);
    for cell in row.cells.iter().filter(|cell| !cell.is_empty()) {
        *(if names.find(cell).is_some() {
            &mut counts.0
        } else if is_datum(cell) {
            &mut counts.1
        } else {
            &mut counts.2
        }) += 1;
    }
    counts
}

/// Whether a row that has no time is a new header.
pub fn is_header(row: &KeptRow, names: &Names, titles: &[String]) -> bool {
    if row.cells.iter().any(|cell| is_datum(cell) && names.find(cell).is_none()) {
        return false;
    }
    let ((named, _, words), old) =
        (census(row, names), titles.iter().map(String::as_str).collect::<foldhash::HashSet<_>>());
    let known = row.cells.iter().filter(|cell| !cell.is_empty() && old.contains(&*decode(cell))).count();
    named + words > 1
        && !row.cell(0).starts_with(b"# ")
        && (2 * known > named + words
            || (named > 0 && 2 * (named + words) >= titles.len().min(2 * named + 2)))
}

impl Sample {
    /// From a place on; None if nothing there names a sensor.
    pub fn take(text: &Text, from: Position, names: &Names, options: &TableOptions) -> Result<Option<Self>> {
        let given = if text.is_typed { Some(b',') } else { options.delimiter };
        let mut best = None::<((usize, usize), u8, Vec<KeptRow>, Option<usize>)>;
        for delimiter in DELIMITERS.into_iter().map(|own| given.unwrap_or(own)).take(if given.is_some() {
            1
        } else {
            usize::MAX
        }) {
            let (top, wide) = top_rows(text, (delimiter, from), names, options)?;
            // A wrong delimiter leaves a row whole, or cuts it anywhere.
            let data = top
                .iter()
                .rev()
                .take(3)
                .map(|row| row.cells.iter().take(50).filter(|cell| is_datum(cell)).count())
                .max();
            let (named, width) =
                wide.map_or((0, 0), |place| (census(&top[place], names).0, top[place].cells.len()));
            let even = top
                .windows(2)
                .filter(|pair| pair[0].cells.len() > 1 && pair[0].cells.len() == pair[1].cells.len())
                .count();
            let score = (named + usize::from(width > 1), even + data.unwrap_or(0));
            let is_rival = delimiter != b' '
                || given.is_some()
                || best
                    .as_ref()
                    .is_none_or(|best| best.2.iter().rev().take(3).all(|row| row.cells.len() < 2));
            if is_rival && best.as_ref().is_none_or(|best| score > best.0) {
                best = Some((score, delimiter, top, wide));
            }
            if named >= names.all.len().max(2) {
                break;
            }
        }
        let Some((_, delimiter, top, wide)) = best else { return Ok(None) };
        let (long, mut sample) = (long_header(&top, names, options, from), Self::empty(delimiter, from));
        if wide.is_none() || long > wide || options.tag_column.is_some() {
            sample.set_header(&top, long, from);
            if sample.fill_long(text, names, options)? {
                return Ok(Some(sample));
            }
        }
        let by_sheet = text.sheet.as_ref().and_then(|sheet| names.find(sheet.as_bytes())).and(long);
        let Some(header) = wide.or(by_sheet) else { return Ok(None) };
        sample.set_header(&top, Some(header), from);
        sample.fill_wide(text, names)?;
        Ok(Some(sample))
    }

    /// With the delimiter that gives the most times and numbers, and the header of words above those.
    pub fn without_names(text: &Text, options: &TableOptions) -> Result<Option<Self>> {
        let (names, given) = (Names::new(&[]), if text.is_typed { Some(b',') } else { options.delimiter });
        let mut best = None::<((usize, usize), Self)>;
        for delimiter in given.map_or(DELIMITERS.to_vec(), |own| vec![own]) {
            let (top, mut sample) =
                (top_rows(text, (delimiter, text.top), &names, options)?.0, Self::empty(delimiter, text.top));
            let Some(header) = plain_header(&top, &names, options) else { continue };
            sample.set_header(&top, Some(header), text.top);
            sample.fill_wide(text, &names)?;
            let fitting =
                sample.rows.iter().take(20).filter(|row| row.cells.len().abs_diff(sample.titles.len()) <= 1);
            let data =
                fitting.flat_map(|row| row.cells.iter().take(50)).filter(|cell| is_datum(cell)).count();
            let score = (usize::from(data > 0 && delimiter != b' '), data);
            if !sample.rows.is_empty() && best.as_ref().is_none_or(|best| score > best.0) {
                best = Some((score, sample));
            }
        }
        Ok(best.map(|best| best.1))
    }

    fn empty(delimiter: u8, body: Position) -> Self {
        let (titles, preamble, units, rows) = Default::default();
        Self { delimiter, header: KeptRow::default(), titles, body, preamble, units, rows, tag: None }
    }

    /// The titles of the likeliest header, for a complaint.
    pub fn any_titles(text: &Text, names: &Names, options: &TableOptions) -> Result<Vec<String>> {
        let mut rows = Vec::new();
        for delimiter in &DELIMITERS[..4] {
            rows.extend(top_rows(text, (*delimiter, text.top), names, options)?.0.into_iter().take(20));
        }
        let fullest = rows.iter().rev().max_by_key(|row| census(row, names).2);
        Ok(fullest.iter().flat_map(|row| &row.cells).map(|cell| decode(cell).into_owned()).collect())
    }

    fn set_header(&mut self, top: &[KeptRow], place: Option<usize>, from: Position) {
        self.header = place.map(|place| top[place].clone()).unwrap_or_default();
        self.titles = self.header.cells.iter().map(|cell| decode(cell).into_owned()).collect();
        (self.preamble, self.body) =
            (top[..place.unwrap_or(0)].to_vec(), place.map_or(from, |_| self.header.next));
    }

    fn has_room(&self) -> bool {
        self.rows.len() < (SAMPLE.1 / self.titles.len().max(1)).clamp(SAMPLE.2, SAMPLE.0)
    }

    fn fill_wide(&mut self, text: &Text, names: &Names) -> Result<()> {
        let mut rows = text.rows(self.delimiter, self.body)?;
        while self.has_room() && rows.advance(usize::MAX).with_context(|| format!("line {}", rows.line()))? {
            let row = rows.keep();
            if row.cell(0).starts_with(b"#") && !row.cell(0).starts_with(b"#N/A") {
                continue;
            } else if row.cells.iter().any(|cell| is_datum(cell))
                && (row.cells.iter().take(50).any(|cell| is_time(cell))
                    || !is_header(&row, names, &self.titles))
            {
                self.rows.push(row);
            } else if self.rows.is_empty() && self.units.len() < TITLE_ROWS {
                self.units.push(row);
            } else if row.cells != self.header.cells && is_header(&row, names, &self.titles) {
                break;
            }
        }
        // A tag over a pair of columns leaves the last title empty.
        let width = self.units.iter().chain(self.rows.first()).map(|row| row.cells.len()).max().unwrap_or(0);
        if width == self.titles.len() + 1
            && self.rows.first().is_some_and(|row| is_time(row.cell(width - 2)))
            && names.find(self.header.cell(width - 2)).is_some()
        {
            self.titles.push(String::new());
        }
        Ok(())
    }

    /// The sample is of the rows that have a wanted tag, however far down they start. Returns whether there are any.
    fn fill_long(&mut self, text: &Text, names: &Names, options: &TableOptions) -> Result<bool> {
        self.tag = options.tag_column.as_ref().map(|wanted| self.column(wanted)).transpose()?;
        let (mut rows, mut hits) = (text.rows(self.delimiter, self.body)?, Vec::<usize>::new());
        while self.has_room() && rows.advance(usize::MAX).with_context(|| format!("line {}", rows.line()))? {
            let is_tag = |&column: &usize| {
                self.tag.map_or_else(
                    || !rows.cell(column).contains(&b':') || !is_time(rows.cell(column)),
                    |tag| tag == column,
                ) && names.find(rows.cell(column)).is_some()
            };
            let found: Vec<usize> = (0..rows.width().min(64)).filter(is_tag).collect();
            if !found.is_empty() && rows.cells().any(is_datum) {
                hits.extend(found);
                self.rows.push(rows.keep());
            } else if !self.rows.is_empty()
                && !rows.cells().any(is_datum)
                && rows.keep().cells != self.header.cells
                && is_header(&rows.keep(), names, &self.titles)
            {
                break;
            }
        }
        // A value may look like a tag that is a number, but seldom.
        let score =
            |&column: &usize| (hits.iter().filter(|&&own| own == column).count(), std::cmp::Reverse(column));
        self.tag = hits.iter().copied().max_by_key(score);
        let tag = self.tag;
        self.rows.retain(|row| tag.is_some_and(|tag| names.find(row.cell(tag)).is_some()));
        let width = self.rows.first().map_or(0, |row| row.cells.len());
        if self.titles.is_empty() {
            self.titles = (1..=width).map(|number| format!("column {number}")).collect();
        }
        Ok(tag.is_some())
    }

    /// The column that a flag names.
    pub fn column(&self, wanted: &str) -> Result<usize> {
        let by = |is: &dyn Fn(&String) -> bool| self.titles.iter().position(is);
        let numbered = || {
            wanted
                .parse::<usize>()
                .ok()?
                .checked_sub(1)
                .filter(|&column| column < self.titles.len() || self.titles.is_empty())
        };
        let column = by(&|title| title == wanted)
            .or_else(|| by(&|title| folded(title) == folded(wanted)))
            .or_else(|| by(&|title| key(title) == folded(wanted)))
            .or_else(numbered);
        column.with_context(|| {
            format!("line {}: {}", self.line(), Names::absence(wanted, "column", &self.titles))
        })
    }

    pub fn line(&self) -> u64 {
        self.header.start.lines + 1
    }

    pub fn cells(&self, column: usize) -> impl Iterator<Item = &[u8]> + Clone {
        self.rows.iter().map(move |row| row.cell(column)).filter(|cell| !cell.is_empty())
    }

    /// Whether at least half of a column's cells are so.
    pub fn is_mostly(&self, column: usize, is: impl Fn(&[u8]) -> bool) -> bool {
        let cells = || self.cells(column).take(40);
        2 * cells().filter(|cell| is(cell)).count() >= cells().count().max(1)
    }

    pub fn title(&self, column: usize) -> String {
        match self.titles.get(column).filter(|title| !title.is_empty()) {
            Some(title) => format!("`{}`", title.escape_debug()),
            None => format!("column {}", column + 1),
        }
    }
}

/// Whether a row is as wide as the body's rows are.
fn is_alike(row: &KeptRow, last: &KeptRow, top: &[KeptRow]) -> bool {
    let filled = |row: &KeptRow| row.cells.iter().filter(|cell| !cell.is_empty()).count();
    let usual = filled(&top[top.len() / 2]).max(filled(last)).min(top.iter().map(filled).max().unwrap_or(0));
    filled(row) >= usual.min(3)
}

/// The first rows, and which of them is a wide table's header.
fn top_rows(
    text: &Text,
    (delimiter, from): (u8, Position),
    names: &Names,
    options: &TableOptions,
) -> Result<(Vec<KeptRow>, Option<usize>)> {
    let (mut rows, mut top, mut best, mut below) = (text.rows(delimiter, from)?, Vec::new(), None, 0);
    let given = options.header_line.filter(|_| from == text.top);
    while (top.len() < TITLE_ROWS || Some(rows.line()) < given)
        && below < 3
        && rows.advance(usize::MAX).unwrap_or(false)
    {
        let row = rows.keep();
        let (named, data, words) = census(&row, names);
        // A long table's row names a sensor too, but beside a time or a number.
        let is_title = data == 0 || (named > data && !row.cells.iter().any(|cell| is_time(cell)));
        let score = (named, !row.cell(0).starts_with(b"#"), words);
        if named > 0
            && given.map_or(is_title, |line| line == rows.line())
            && best.is_none_or(|best: (_, usize)| score > best.0)
        {
            (best, below) = (Some((score, top.len())), 0);
        }
        // Rows of readings under a header end the search.
        below += usize::from(
            data + named > 1
                && data > 0
                && best.is_some_and(|best| best.0.0 > 1 || row.cells.iter().any(|cell| is_time(cell))),
        );
        top.push(row);
    }
    Ok((top, best.map(|best| best.1)))
}

/// The fullest row of words above the body; the first of equals, as units stand below the titles.
fn plain_header(top: &[KeptRow], names: &Names, options: &TableOptions) -> Option<usize> {
    if let Some(line) = options.header_line {
        return top.iter().position(|row| row.start.lines + 1 == line);
    }
    let is_body = |rows: &[KeptRow]| {
        rows.iter().all(|row| {
            row.cells.len() > 1 && row.cells.len() == rows[0].cells.len() && census(row, names).1 > 0
        })
    };
    let above = top.windows(top.len().saturating_sub(1).clamp(1, 3)).position(is_body).unwrap_or(top.len());
    let score = |row: &KeptRow| {
        let (_, data, words) = census(row, names);
        let is_known = row.cells.iter().any(|cell| is_known_title(&key(&decode(cell))));
        (data == 0 && words > 1).then_some((!row.cell(0).starts_with(b"# "), is_known, words))
    };
    (0..above).rev().filter(|&place| score(&top[place]).is_some()).max_by_key(|&place| score(&top[place]))
}

fn long_header(top: &[KeptRow], names: &Names, options: &TableOptions, from: Position) -> Option<usize> {
    let is_body = |row: &KeptRow| {
        census(row, names).1 > 0
            && row.cells.len() > 1
            && top.last().is_some_and(|last| is_alike(row, last, top))
    };
    let above = &top[..top.iter().position(is_body).unwrap_or(top.len())];
    if let Some(place) =
        above.iter().position(|row| Some(row.start.lines + 1) == options.header_line && from.lines == 0)
    {
        return Some(place);
    }
    let score = |row: &KeptRow| {
        let (named, data, words) = census(row, names);
        let known = row.cells.iter().filter(|cell| is_known_title(&key(&decode(cell)))).count();
        (data == 0 && named + words > 1).then_some((
            known > 0,
            !row.cell(0).starts_with(b"#"),
            known,
            named + words,
        ))
    };
    above.iter().enumerate().filter_map(|(place, row)| Some((score(row)?, place))).max().map(|own| own.1)
}
