//! Typed access to a parsed TOML document, with mistakes that point at the text.

use super::error::{Checked, Mistake, nearest};
use super::{Nanos, limits, parse_duration};
use std::ops::Range;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub fn parse(text: &str) -> Checked<Spanned<DeValue<'_>>> {
    let table = DeTable::parse(text).map_err(|error| {
        let remedy = if error.message().contains("duplicate") {
            "a name may stand only once in its section: rename or remove one"
        } else {
            "plant files are TOML: text goes in double quotes, decimals take a point and a digit on \
             each side, and a name with spaces or symbols needs quotes too"
        };
        Mistake::new(error.span().unwrap_or(0..0), error.message(), remedy)
    })?;
    Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
}

/// A value, and the key that leads to it.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub key: &'a str,
    key_span: (usize, usize),
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Item<'a> {
    pub fn root(value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key: "the plant file", key_span: (0, 0), value }
    }

    pub fn span(self) -> Range<usize> {
        self.value.span()
    }

    pub fn key_span(self) -> Range<usize> {
        self.key_span.0..self.key_span.1
    }

    pub fn mistake(self, cause: impl Into<String>, remedy: impl Into<String>) -> Mistake {
        Mistake::new(self.span(), cause, remedy)
    }

    fn expected(self, what: &str, example: &str) -> Mistake {
        let cause = format!("`{}` must be {what}, found {}", self.key, self.value.get_ref().type_str());
        self.mistake(cause, format!("write it like {example}"))
    }

    pub fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    /// The entries of a table whose keys are the user's own names.
    pub fn entries(self) -> Checked<impl Iterator<Item = Item<'a>>> {
        let table = self.value.get_ref().as_table();
        let table = table.ok_or_else(|| self.expected("a table", "{ key = value }, or {} for no options"))?;
        Ok(table.iter().map(|(key, value)| Item {
            key: key.get_ref(),
            key_span: (key.span().start, key.span().end),
            value,
        }))
    }

    /// Checks that this is a table with none but the given keys.
    pub fn with_keys(self, keys: &[&str]) -> Checked<Self> {
        match self.entries()?.find(|entry| !keys.contains(&entry.key)) {
            Some(entry)
                if self.is_dotted_with(entry) && nearest(entry.key, keys.iter().copied()).is_none() =>
            {
                let inner = |outer: &Self| {
                    outer
                        .entries()
                        .ok()?
                        .find(|inner| outer.is_dotted_with(*inner) && !keys.contains(&inner.key))
                };
                let parts: Vec<Self> = std::iter::successors(Some(entry), inner).collect();
                let name = parts.iter().fold(self.key.to_owned(), |name, part| name + "." + part.key);
                let span = self.key_span.0..parts.last().unwrap_or(&entry).key_span.1;
                let remedy = format!(
                    "write \"{name}\". If `{}` is meant as a key, use one of: {}",
                    entry.key,
                    keys.join(", ")
                );
                Err(Mistake::new(span, "a name with dots must be in double quotes", remedy))
            }
            Some(entry) => {
                let remedy = format!("use one of: {}", keys.join(", "));
                Err(Mistake::unknown(entry.key_span(), "key", entry.key, keys.iter().copied(), &remedy))
            }
            None => Ok(self),
        }
    }

    /// Whether only a dot stands between this key and an `inner` one.
    fn is_dotted_with(self, inner: Self) -> bool {
        self.key_span != (0, 0) && self.key_span.1 + 1 == inner.key_span.0
    }

    pub fn get(self, key: &str) -> Option<Item<'a>> {
        self.entries().ok()?.find(|entry| entry.key == key)
    }

    /// Reads an optional key with `read`.
    pub fn optional<T>(self, key: &str, read: impl FnOnce(Item<'a>) -> Checked<T>) -> Checked<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The entries of an optional section.
    pub fn section(self, key: &str) -> Checked<impl Iterator<Item = Item<'a>>> {
        Ok(self.optional(key, Item::entries)?.into_iter().flatten())
    }

    pub fn require(self, key: &str, example: &str) -> Checked<Item<'a>> {
        let missing = || {
            let owner = if self.key_span == (0, 0) { self.key.to_owned() } else { format!("`{}`", self.key) };
            Mistake::new(self.key_span(), format!("{owner} has no `{key}`"), format!("add {key} = {example}"))
        };
        self.get(key).ok_or_else(missing)
    }

    pub fn list(self) -> Checked<impl ExactSizeIterator<Item = Item<'a>>> {
        let array =
            self.value.get_ref().as_array().ok_or_else(|| self.expected("a list", "[first, second]"))?;
        Ok(array.iter().map(move |value| Item { value, ..self }))
    }

    pub fn text(self) -> Checked<&'a str> {
        self.value.get_ref().as_str().ok_or_else(|| self.expected("text", "\"this\", in double quotes"))
    }

    /// Words for people to read, which go into sentences and tables.
    pub fn line(self) -> Checked<&'a str> {
        let text = self.text()?.trim();
        if text.is_empty() || text.contains(char::is_control) {
            return Err(self.mistake(
                format!("`{}` must be one line of text", self.key),
                "give a few words, or remove it",
            ));
        }
        Ok(text)
    }

    pub fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Checked<T> {
        let (text, names) = (self.text()?, choices.iter().map(|choice| choice.0));
        let unknown = || {
            Mistake::unknown(
                self.span(),
                self.key,
                text,
                names.clone(),
                &format!("give one of: {}", names.clone().collect::<Vec<_>>().join(", ")),
            )
        };
        choices.iter().find(|choice| choice.0 == text).map(|choice| choice.1).ok_or_else(unknown)
    }

    pub fn flag(self) -> Checked<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false", "true, without quotes"))
    }

    pub fn number(self) -> Checked<f64> {
        let number = match self.value.get_ref() {
            DeValue::Integer(n) if n.radix() == 10 => n.as_str().parse().ok(),
            DeValue::Integer(n) => i64::from_str_radix(n.as_str(), n.radix()).ok().map(|n| n as f64),
            DeValue::Float(n) => n.as_str().parse().ok(),
            _ => return Err(self.expected("a number", "1.5, without quotes")),
        };
        number.filter(|n: &f64| n.abs() <= limits::MAGNITUDE).ok_or_else(|| {
            self.mistake(format!("`{}` is not a usable number", self.key), "keep it finite, within ±1e100")
        })
    }

    pub fn positive(self) -> Checked<f64> {
        match self.number()? {
            number if number >= 1e-50 => Ok(number),
            number => Err(self.mistake(
                format!("`{}` must be positive, found {number:?}", self.key),
                "give a number above zero (at least 1e-50); a sigma is one standard deviation",
            )),
        }
    }

    pub fn count(self, most: usize) -> Checked<usize> {
        match self.number()? {
            number if number.fract() == 0.0 && (0.0..=most as f64).contains(&number) => Ok(number as usize),
            number => Err(self.mistake(
                format!("`{}` is out of range at {number}", self.key),
                format!("give a whole number from 0 to {most}"),
            )),
        }
    }

    pub fn duration(self) -> Checked<Nanos> {
        let text = self.text().map_err(|_| self.expected("a duration with a unit", "\"10s\" or \"1min\""))?;
        parse_duration(text).map_err(|cause| self.mistake(cause, "give a number and one of ms, s, min, h, d"))
    }

    /// A duration that something is divided by.
    pub fn time_unit(self) -> Checked<Nanos> {
        let zero = || self.mistake(format!("`{}` is zero", self.key), "give a time like \"1h\"");
        Some(self.duration()?).filter(|&time| time > 0).ok_or_else(zero)
    }

    pub fn zone(self) -> Checked<jiff::tz::TimeZone> {
        jiff::tz::TimeZone::get(self.text()?)
            .map_err(|_| self.mistake("this is no known time zone", "give one like \"Europe/Berlin\""))
    }

    /// Checks a name that the user chose, given as this item's text or key.
    pub fn name(name: &'a str, span: Range<usize>) -> Checked<&'a str> {
        if name.trim().is_empty() || name.len() > 500 || name.contains(char::is_control) {
            let remedy = "use 1 to 500 bytes of printable text";
            return Err(Mistake::new(span, format!("{name:?} cannot be a name"), remedy));
        }
        Ok(name)
    }
}
