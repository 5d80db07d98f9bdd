//! The count of what each file held that was not used.

use crate::ingest::quoted;
use std::borrow::Cow;
use std::collections::BTreeSet;

/// So many of a long table's other tags are kept, to find a near miss among.
const OTHER_TAGS: usize = 1000;

/// Why cells or rows were not used.
#[derive(Clone, Copy)]
pub enum Loss {
    Words,
    Limit,
    BadQuality,
    Untimed,
    Filtered,
    OtherTag,
}

/// For each `Loss`: whether it is a warning, what is counted, and why.
pub const LOSSES: [(bool, &str, &str); 6] = [
    (true, "cell", "with words"),
    (true, "cell", "with a limit in place of a number"),
    (true, "cell", "of bad quality"),
    (true, "row", "with numbers but no time"),
    (false, "row", "that --where leaves out"),
    (false, "row", "of other tags"),
];

#[derive(Default)]
pub struct Omissions {
    pub name: String,
    pub skipped_sheets: Vec<String>,
    pub units: BTreeSet<String>,
    /// Each with whether it is a warning.
    pub unit_remarks: std::collections::BTreeSet<(bool, String)>,
    pub other_tags: BTreeSet<String>,
    /// Each `Loss`'s count, and the first.
    pub losses: [(u64, String); LOSSES.len()],
}

impl Omissions {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn lose(&mut self, loss: Loss, line: u64, cell: &[u8]) {
        let (count, first) = &mut self.losses[loss as usize];
        if *count == 0 {
            *first = format!("{} on line {line}", quoted(cell));
        }
        *count += 1;
    }

    pub fn note_tag(&mut self, tag: Cow<str>, line: u64) {
        self.lose(Loss::OtherTag, line, tag.as_bytes());
        if self.other_tags.len() < OTHER_TAGS && !self.other_tags.contains(&*tag) {
            self.other_tags.insert(tag.into_owned());
        }
    }
}
