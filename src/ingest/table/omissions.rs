//! The count of what each file held that was not used.

use crate::ingest::quoted;
use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

/// This many of a long table's other tags are kept, to find a near miss among.
const OTHER_TAGS: usize = 1000;

/// Why cells or rows were not used.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    Words,
    Limit,
    BadQuality,
    Untimed,
    Filtered,
    OtherTag,
}

impl Loss {
    /// The others are what the user has asked for, or expects.
    pub fn is_warning(self) -> bool {
        !matches!(self, Self::Filtered | Self::OtherTag)
    }

    /// What is counted.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Words | Self::Limit | Self::BadQuality => "cell",
            Self::Untimed | Self::Filtered | Self::OtherTag => "row",
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Words => "with words",
            Self::Limit => "with a limit in place of a number",
            Self::BadQuality => "of bad quality",
            Self::Untimed => "with numbers but no time",
            Self::Filtered => "that --where leaves out",
            Self::OtherTag => "of other tags",
        }
    }
}

pub struct LossCount {
    pub count: u64,
    /// The first such cell, and its line.
    pub first: String,
}

#[derive(Default)]
pub struct Omissions {
    pub name: String,
    pub skipped_sheets: Vec<String>,
    pub units: BTreeSet<String>,
    /// Each with whether it is a warning.
    pub unit_remarks: BTreeSet<(bool, String)>,
    pub other_tags: BTreeSet<String>,
    pub losses: BTreeMap<Loss, LossCount>,
}

impl Omissions {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn lose(&mut self, loss: Loss, line: u64, cell: &[u8]) {
        let none_yet = || LossCount { count: 0, first: format!("{} on line {line}", quoted(cell)) };
        self.losses.entry(loss).or_insert_with(none_yet).count += 1;
    }

    pub fn note_tag(&mut self, tag: Cow<str>, line: u64) {
        self.lose(Loss::OtherTag, line, tag.as_bytes());
        if self.other_tags.len() < OTHER_TAGS && !self.other_tags.contains(&*tag) {
            self.other_tags.insert(tag.into_owned());
        }
    }
}
