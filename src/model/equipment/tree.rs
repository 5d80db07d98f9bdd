//! Pieces of plant file as one tree, in which each value remembers where it was written.

use crate::model::error::Written;
use indexmap::IndexMap;
use std::fmt::Write;
use toml::Spanned;
use toml::de::DeValue;

/// Each piece adds to these lists, where it would replace any other.
const JOINED_LISTS: [&[&str]; 3] = [&["correlations"], &["totals", "integrate"], &["totals", "mean"]];
/// The sections whose entries have a short form, with the key that it stands for.
const SHORT_FORMS: [(&str, &str); 4] =
    [("equations", "text"), ("rates", "text"), ("constants", "value"), ("tables", "points")];

#[derive(Clone)]
pub struct Entry {
    pub value: Value,
    pub origin: Written,
}

pub type Table = IndexMap<String, Entry>;

#[derive(Clone)]
pub enum Value {
    Table(Table),
    List(Vec<Entry>),
    Text(String),
    /// A number, a flag or a time: as TOML writes it, and as it stands within a text.
    Literal {
        toml: String,
        shown: String,
    },
    /// Two pieces differ in it. That is a mistake, unless the plant file itself settles it.
    Disputed(Written),
}

/// What becomes of a key that two pieces have.
#[derive(Clone, Copy, PartialEq)]
pub enum Precedence {
    Equal,
    Amending,
}

impl Entry {
    /// From a value of the file with this number and `text`.
    pub fn new(value: &Spanned<DeValue>, file: usize, text: &str) -> Self {
        let origin = Written { file, offset: value.span().start, equipment: None };
        let value = match value.get_ref() {
            DeValue::Table(table) => {
                let entry = |(key, value): (&Spanned<std::borrow::Cow<str>>, _)| {
                    let origin = Written { offset: key.span().start, ..origin };
                    (key.get_ref().to_string(), Self { origin, ..Self::new(value, file, text) })
                };
                Value::Table(table.iter().map(entry).collect())
            }
            DeValue::Array(list) => {
                Value::List(list.iter().map(|item| Self::new(item, file, text)).collect())
            }
            DeValue::String(text) => Value::Text(text.to_string()),
            _ => {
                Value::Literal { toml: text[value.span()].into(), shown: text[value.span()].replace('_', "") }
            }
        };
        Self { value, origin }
    }

    pub fn table(&self) -> Option<&Table> {
        if let Value::Table(table) = &self.value { Some(table) } else { None }
    }

    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    fn is_same(&self, other: &Self) -> bool {
        match (&self.value, &other.value) {
            (Value::Text(a), Value::Text(b)) => a == b,
            (Value::Literal { shown: a, .. }, Value::Literal { shown: b, .. }) => {
                a == b || a.parse::<f64>().is_ok_and(|a| b.parse() == Ok(a))
            }
            (Value::List(a), Value::List(b)) => {
                a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.is_same(b))
            }
            (Value::Table(a), Value::Table(b)) => {
                a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| a.is_same(b)))
            }
            _ => false,
        }
    }

    /// What tells an item of a joined list from the others: a correlation's sensors, or the item itself.
    fn identity(&self) -> Vec<String> {
        let mut names: Vec<String> = match self.table().and_then(|table| table.get("sensors")) {
            Some(Self { value: Value::List(sensors), .. }) => {
                sensors.iter().filter_map(Self::text).map(String::from).collect()
            }
            _ => self.text().map(String::from).into_iter().collect(),
        };
        names.sort();
        names
    }
}

/// Adds a `piece` to the table at this `path` of keys.
pub fn merge(table: &mut Table, piece: Table, precedence: Precedence, path: &[&str]) {
    for (key, mut added) in piece {
        let Some(known) = table.get_mut(&key) else {
            table.insert(key, added);
            continue;
        };
        if let Some((_, inner)) = SHORT_FORMS.iter().find(|(section, _)| path == [*section])
            && known.table().is_some() != added.table().is_some()
        {
            let short = if known.table().is_some() { &mut added } else { &mut *known };
            short.value = Value::Table([(inner.to_string(), short.clone())].into());
        }
        let (path, is_same) = ([path, &[&key]].concat(), known.table().is_none() && known.is_same(&added));
        match (&mut known.value, added.value) {
            (Value::Table(known), Value::Table(added)) => merge(known, added, precedence, &path),
            (Value::List(known), Value::List(added)) if JOINED_LISTS.contains(&&path[..]) => {
                known.extend(added)
            }
            _ if is_same => {}
            (_, value) if precedence == Precedence::Amending => {
                *known = Entry { value, origin: added.origin }
            }
            _ => known.value = Value::Disputed(added.origin),
        }
    }
}

/// Of the items of a joined list that are about the same thing, keeps the last.
pub fn settle_lists(root: &mut Table) {
    for path in JOINED_LISTS {
        let mut found = root.get_mut(path[0]);
        for key in &path[1..] {
            found = match found {
                Some(Entry { value: Value::Table(table), .. }) => table.get_mut(*key),
                _ => None,
            };
        }
        if let Some(Entry { value: Value::List(list), .. }) = found {
            let by_identity: IndexMap<_, _> = list.drain(..).map(|item| (item.identity(), item)).collect();
            list.extend(by_identity.into_values());
        }
    }
}

/// A key that two pieces give differently.
pub struct Dispute {
    pub key: String,
    pub origins: [Written; 2],
}

/// A tree as a flat plant file, with the origin of what starts at each of some offsets.
#[derive(Default)]
pub struct Flat {
    pub text: String,
    pub origins: Vec<(usize, Written)>,
}

impl Flat {
    /// Each table at the top is a section, with a line for each of its entries.
    pub fn new(root: &Table) -> Result<Self, Dispute> {
        let mut flat = Self::default();
        for (key, entry) in root.iter().filter(|(_, entry)| entry.table().is_none()) {
            flat.pair(key, entry)?;
            flat.text.push('\n');
        }
        for (name, section) in root {
            let Some(entries) = section.table() else { continue };
            flat.text += "\n[";
            flat.key(name, section.origin);
            flat.text += "]\n";
            for (key, entry) in entries {
                flat.pair(key, entry).map_err(|dispute| dispute.within(name))?;
                flat.text.push('\n');
            }
        }
        Ok(flat)
    }

    fn key(&mut self, key: &str, origin: Written) {
        self.origins.push((self.text.len(), origin));
        if !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
            self.text += key;
        } else {
            self.quoted(key);
        }
    }

    fn quoted(&mut self, text: &str) {
        self.text.push('"');
        for character in text.chars() {
            match character {
                '"' | '\\' => self.text.extend(['\\', character]),
                _ if character.is_control() => _ = write!(self.text, "\\u{:04X}", u32::from(character)),
                _ => self.text.push(character),
            }
        }
        self.text.push('"');
    }

    fn pair(&mut self, key: &str, entry: &Entry) -> Result<(), Dispute> {
        self.key(key, entry.origin);
        self.text += " = ";
        self.value(entry).map_err(|dispute| dispute.within(key))
    }

    fn value(&mut self, entry: &Entry) -> Result<(), Dispute> {
        match &entry.value {
            Value::Table(table) => {
                self.text.push('{');
                for (place, (key, inner)) in table.iter().enumerate() {
                    self.text += if place == 0 { " " } else { ", " };
                    self.pair(key, inner)?;
                }
                self.text += if table.is_empty() { "}" } else { " }" };
            }
            Value::List(list) => {
                self.text.push('[');
                for (place, item) in list.iter().enumerate() {
                    self.text += if place == 0 { "" } else { ", " };
                    self.origins.push((self.text.len(), item.origin));
                    self.value(item)?;
                }
                self.text.push(']');
            }
            Value::Text(text) => self.quoted(text),
            Value::Literal { toml, .. } => self.text += toml,
            Value::Disputed(other) => {
                return Err(Dispute { key: String::new(), origins: [entry.origin, *other] });
            }
        }
        Ok(())
    }
}

impl Dispute {
    fn within(self, outer: &str) -> Self {
        Self { key: if self.key.is_empty() { outer.into() } else { format!("{outer}.{}", self.key) }, ..self }
    }
}
