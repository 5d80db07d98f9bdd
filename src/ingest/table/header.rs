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
/// A sample's rows hold about this many cells, but are no fewer and no more than these.
const SAMPLE_CELLS: usize = 50_000;
const LEAST_SAMPLE_ROWS: usize = 12;
const MOST_SAMPLE_ROWS: usize = 300;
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

/// How many of a row's cells are of each kind.
#[derive(Default)]
struct Census {
    /// The names of wanted sensors.
    named: usize,
    /// Times and numbers.
    data: usize,
    words: usize,
}

fn census(row: &KeptRow, names: &Names) -> Census {
    let mut census = Census::default();
    for cell in row.cells.iter().filter(|cell| !cell.is_empty()) {
        if names.find(cell).is_some() {
            census.named += 1;
        } else if is_datum(cell) {
            census.data += 1;
        } else {
            census.words += 1;
        }
    }
    census
}

fn delimiters_to_try(text: &Text, options: &TableOptions) -> Vec<u8> {
    match options.delimiter {
        _ if text.is_typed => vec![b','],
        Some(given) => vec![given],
        None => DELIMITERS.to_vec(),
    }
}

/// Whether a row that has no time is a new header.
pub fn is_header(row: &KeptRow, names: &Names, titles: &[String]) -> bool {
    if row.cells.iter().any(|cell| is_datum(cell) && names.find(cell).is_none()) {
        return false;
    }
    let Census { named, words, .. } = census(row, names);
    let old: foldhash::HashSet<&str> = titles.iter().map(String::as_str).collect();
    let known = row.cells.iter().filter(|cell| !cell.is_empty() && old.contains(&*decode(cell))).count();
    named + words > 1
        && !row.cell(0).starts_with(b"# ")
        && (2 * known > named + words
            || (named > 0 && 2 * (named + words) >= titles.len().min(2 * named + 2)))
}

impl Sample {
    /// From a place on; None if nothing there names a sensor.
    pub fn take(text: &Text, from: Position, names: &Names, options: &TableOptions) -> Result<Option<Self>> {
        let mut best = None::<(DelimiterScore, TopRows)>;
        for delimiter in delimiters_to_try(text, options) {
            let top = TopRows::read(text, delimiter, from, names, options)?;
            let (score, named) = (top.score(names), top.sensors_named(names));
            let is_better = best.as_ref().is_none_or(|(best_score, best)| {
                // Spaces part the cells only where nothing else does.
                (delimiter != b' ' || best.last_rows().all(|row| row.cells.len() < 2)) && score > *best_score
            });
            if is_better {
                best = Some((score, top));
            }
            if named >= names.all.len().max(2) {
                break;
            }
        }
        let Some((_, TopRows { delimiter, rows: top, wide_header: wide })) = best else { return Ok(None) };
        let long = header_above_body(&top, names, given_header_line(text, from, options));
        let mut sample = Self::empty(delimiter, from);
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
        let names = Names::new(&[]);
        let mut best = None::<((bool, usize), Self)>;
        for delimiter in delimiters_to_try(text, options) {
            let top = TopRows::read(text, delimiter, text.top, &names, options)?.rows;
            let mut sample = Self::empty(delimiter, text.top);
            let Some(header) = header_above_body(&top, &names, options.header_line) else { continue };
            sample.set_header(&top, Some(header), text.top);
            sample.fill_wide(text, &names)?;
            let fitting =
                sample.rows.iter().take(20).filter(|row| row.cells.len().abs_diff(sample.titles.len()) <= 1);
            let data =
                fitting.flat_map(|row| row.cells.iter().take(50)).filter(|cell| is_datum(cell)).count();
            let score = (data > 0 && delimiter != b' ', data);
            if !sample.rows.is_empty() && best.as_ref().is_none_or(|(best_score, _)| score > *best_score) {
                best = Some((score, sample));
            }
        }
        Ok(best.map(|(_, sample)| sample))
    }

    fn empty(delimiter: u8, body: Position) -> Self {
        let (titles, preamble, units, rows) = Default::default();
        Self { delimiter, header: KeptRow::default(), titles, body, preamble, units, rows, tag: None }
    }

    /// The titles of the likeliest header, for a complaint.
    pub fn any_titles(text: &Text, names: &Names, options: &TableOptions) -> Result<Vec<String>> {
        let mut rows = Vec::new();
        for delimiter in &DELIMITERS[..4] {
            rows.extend(TopRows::read(text, *delimiter, text.top, names, options)?.rows.into_iter().take(20));
        }
        let fullest = rows.iter().rev().max_by_key(|row| census(row, names).words);
        Ok(fullest.iter().flat_map(|row| &row.cells).map(|cell| decode(cell).into_owned()).collect())
    }

    fn set_header(&mut self, top: &[KeptRow], place: Option<usize>, from: Position) {
        self.header = place.map(|place| top[place].clone()).unwrap_or_default();
        self.titles = self.header.cells.iter().map(|cell| decode(cell).into_owned()).collect();
        (self.preamble, self.body) =
            (top[..place.unwrap_or(0)].to_vec(), place.map_or(from, |_| self.header.next));
    }

    fn has_room(&self) -> bool {
        self.rows.len() < (SAMPLE_CELLS / self.titles.len().max(1)).clamp(LEAST_SAMPLE_ROWS, MOST_SAMPLE_ROWS)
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
            |&column: &usize| (hits.iter().filter(|&&hit| hit == column).count(), std::cmp::Reverse(column));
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

/// The first rows of a section, as one delimiter cuts them.
struct TopRows {
    delimiter: u8,
    rows: Vec<KeptRow>,
    /// Which of them is a wide table's header.
    wide_header: Option<usize>,
}

/// A wrong delimiter leaves a row whole, or cuts it anywhere. The first field counts most.
#[derive(PartialEq, PartialOrd)]
struct DelimiterScore {
    header: usize,
    body: usize,
}

/// The first field counts most.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct HeaderScore {
    named: usize,
    is_no_comment: bool,
    words: usize,
}

impl TopRows {
    fn read(
        text: &Text,
        delimiter: u8,
        from: Position,
        names: &Names,
        options: &TableOptions,
    ) -> Result<Self> {
        let mut top = Self { delimiter, rows: Vec::new(), wide_header: None };
        let mut rows = text.rows(delimiter, from)?;
        let given_line = given_header_line(text, from, options);
        let mut best_score = None;
        // Three rows of readings under a header end the search.
        let mut rows_of_readings = 0;
        while (top.rows.len() < TITLE_ROWS || Some(rows.line()) < given_line)
            && rows_of_readings < 3
            && rows.advance(usize::MAX).unwrap_or(false)
        {
            let row = rows.keep();
            let Census { named, data, words } = census(&row, names);
            let has_time = || row.cells.iter().any(|cell| is_time(cell));
            let may_be_header = match given_line {
                Some(line) => line == rows.line(),
                // A long table's row names a sensor too, but beside a time or a number.
                None => data == 0 || (named > data && !has_time()),
            };
            let score = HeaderScore { named, is_no_comment: !row.cell(0).starts_with(b"#"), words };
            if named > 0 && may_be_header && Some(score) > best_score {
                best_score = Some(score);
                top.wide_header = Some(top.rows.len());
                rows_of_readings = 0;
            }
            if data + named > 1 && data > 0 && best_score.is_some_and(|best| best.named > 1 || has_time()) {
                rows_of_readings += 1;
            }
            top.rows.push(row);
        }
        Ok(top)
    }

    fn last_rows(&self) -> impl Iterator<Item = &KeptRow> {
        self.rows.iter().rev().take(3)
    }

    fn sensors_named(&self, names: &Names) -> usize {
        self.wide_header.map_or(0, |place| census(&self.rows[place], names).named)
    }

    fn score(&self, names: &Names) -> DelimiterScore {
        let data_in = |row: &KeptRow| row.cells.iter().take(50).filter(|cell| is_datum(cell)).count();
        let are_even =
            |pair: &&[KeptRow]| pair[0].cells.len() > 1 && pair[0].cells.len() == pair[1].cells.len();
        let is_header_cut = self.wide_header.is_some_and(|place| self.rows[place].cells.len() > 1);
        DelimiterScore {
            header: self.sensors_named(names) + usize::from(is_header_cut),
            body: self.rows.windows(2).filter(are_even).count()
                + self.last_rows().map(data_in).max().unwrap_or(0),
        }
    }
}

/// The header, where no sensor's name shows it: the fullest row of words above the body. Of equals it is the first,
/// as units stand below the titles.
fn header_above_body(top: &[KeptRow], names: &Names, given_line: Option<u64>) -> Option<usize> {
    if let Some(line) = given_line {
        return top.iter().position(|row| row.start.lines + 1 == line);
    }
    let filled = |row: &KeptRow| row.cells.iter().filter(|cell| !cell.is_empty()).count();
    let usual_width = filled(&top[top.len().checked_sub(1)?]).max(filled(&top[top.len() / 2]));
    let is_of_body = |row: &KeptRow| {
        row.cells.len() > 1 && filled(row) >= usual_width.min(3) && census(row, names).data > 0
    };
    let run = (top.len() - 1).clamp(1, 3);
    let body = top.windows(run).position(|rows| rows.iter().all(is_of_body)).unwrap_or(top.len());

    let score = |row: &KeptRow| {
        let Census { named, data, words } = census(row, names);
        let known = row.cells.iter().filter(|cell| is_known_title(&key(&decode(cell)))).count();
        let is_comment = row.cell(0).starts_with(b"#");
        (data == 0 && named + words > 1).then_some((known > 0, !is_comment, named + words, known))
    };
    let scored = (0..body).rev().filter_map(|place| Some((place, score(&top[place])?)));
    scored.max_by_key(|&(_, score)| score).map(|(place, _)| place)
}

/// `--header-line` speaks of a text's first section alone.
fn given_header_line(text: &Text, from: Position, options: &TableOptions) -> Option<u64> {
    if from == text.top { options.header_line } else { None }
}
