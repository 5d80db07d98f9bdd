//! Mistakes in a plant file, and how they are shown.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

/// A plant file's name and text.
#[derive(Debug, Clone)]
pub struct Source {
    pub name: String,
    pub text: String,
    /// If the text has been expanded, where its pieces were written.
    pub origins: Option<Arc<Origins>>,
}

/// A place in one of the files, and the piece of equipment for which it was filled in.
#[derive(Debug, Clone, Copy, Default)]
pub struct Written {
    pub file: usize,
    pub offset: usize,
    pub equipment: Option<usize>,
}

/// Where the pieces of a flat plant file were written.
#[derive(Debug, Default)]
pub struct Origins {
    pub(super) files: Vec<Source>,
    pub(super) ids: Vec<String>,
    /// By their offsets in the flat file.
    pub(super) pieces: Vec<(usize, Written)>,
    /// Whether the plant file names other files.
    pub has_other_files: bool,
}

impl Origins {
    /// The file and the line of what stands at an `offset` of the flat file, and its equipment.
    fn describe(&self, offset: usize) -> String {
        let before = &self.pieces[..self.pieces.partition_point(|(start, _)| *start <= offset)];
        self.place(before.last().map_or_else(Written::default, |&(_, origin)| origin))
    }

    pub(super) fn place(&self, Written { file, offset, equipment }: Written) -> String {
        let (file, id) = (&self.files[file], equipment.map(|number| &self.ids[number]));
        format!(
            "{}:{}{}",
            file.name,
            file.line_of(offset),
            id.map_or(String::new(), |id| format!(", for equipment `{id}`"))
        )
    }
}

/// A mistake at a byte range of the text, and what to do about it.
#[derive(Debug)]
pub struct Mistake {
    span: Range<usize>,
    cause: String,
    remedy: String,
}

pub type Checked<T> = Result<T, Mistake>;

impl Mistake {
    pub fn new(span: Range<usize>, cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { span, cause: cause.into(), remedy: remedy.into() }
    }

    /// An unknown name: suggests the nearest of `known`, or else gives `remedy`.
    pub fn unknown<'a>(
        span: Range<usize>,
        what: &str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
        remedy: &str,
    ) -> Self {
        let remedy = match nearest(name, known) {
            Some(near) => format!("did you mean `{near}`? If not, {remedy}"),
            None => remedy.to_owned(),
        };
        Self::new(span, format!("unknown {what} `{name}`"), remedy)
    }

    /// Moves a mistake found inside a string to where that string starts in the file.
    pub fn shifted(self, start: usize) -> Self {
        Self { span: self.span.start + start..self.span.end + start, ..self }
    }

    pub fn with_note(self, note: &str) -> Self {
        Self { remedy: format!("{note}; {}", self.remedy), ..self }
    }

    pub fn at(self, span: Range<usize>) -> Self {
        Self { span, ..self }
    }
}

/// The candidate that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let folded: String = name.to_lowercase().chars().take(200).collect();
    let allowed = (folded.chars().count() / 3).max(1);
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let edits = strsim::osa_distance(&folded, &candidate);
        let stem = folded.len().min(candidate.len()) >= 3
            && (candidate.starts_with(&folded) || folded.starts_with(&candidate));
        (edits <= allowed || stem).then_some(edits)
    };
    let close = candidates.into_iter().filter_map(|candidate| Some((distance(candidate)?, candidate)));
    close.min_by_key(|&(edits, _)| edits).map(|(_, candidate)| candidate)
}

/// A mistake with its file, line and an excerpt.
#[derive(Debug)]
pub struct PlantError(String);

impl fmt::Display for PlantError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for PlantError {}

impl Source {
    pub fn new(name: impl Into<String>, text: &str) -> Self {
        Self { name: name.into(), text: text.trim_start_matches('\u{feff}').to_owned(), origins: None }
    }

    /// Where the text at an offset was written, in a few words.
    pub fn place_of(&self, offset: usize) -> String {
        self.origins
            .as_ref()
            .map_or_else(|| format!("line {}", self.line_of(offset)), |origins| origins.describe(offset))
    }

    pub fn line_of(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    pub fn error(&self, span: Range<usize>, cause: impl Into<String>, remedy: &str) -> PlantError {
        self.locate(Mistake::new(span, cause, remedy))
    }

    pub(super) fn locate(&self, Mistake { span, cause, remedy }: Mistake) -> PlantError {
        const CONTEXT: usize = 70;
        let start = (0..=span.start.min(self.text.len())).rfind(|&i| self.text.is_char_boundary(i));
        let (head, tail) = self.text.split_at(start.unwrap_or(0));
        let head = head.rsplit('\n').next().unwrap_or("");
        let tail = tail.lines().next().unwrap_or("");
        let (line, column) = (self.line_of(span.start), head.chars().count());
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let before: String = head.chars().skip(column.saturating_sub(CONTEXT)).map(printable).collect();
        let after: String = tail.chars().take(CONTEXT).map(printable).collect();
        let marked = after.char_indices().take_while(|&(i, _)| i < span.len()).count().max(1);
        // An expanded line has no number that its user would know.
        let (place, line) = match &self.origins {
            Some(origins) => (origins.describe(span.start), String::new()),
            None => (format!("{}:{line}:{}", self.name, column + 1), line.to_string()),
        };
        let gutter = " ".repeat(line.len());
        PlantError(format!(
            "{place}: {cause}\n {line} | {before}{after}\n {gutter} | {}{}\n help: {remedy}",
            " ".repeat(before.chars().count()),
            "^".repeat(marked),
        ))
    }
}
