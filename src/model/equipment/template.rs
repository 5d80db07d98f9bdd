//! Fills a template in for one piece of equipment.

use super::tree::{self, Entry, Precedence, Table, Value};
use super::{Fault, Outcome};
use crate::model::error::Written;
use crate::model::{limits, nearest};

/// A value takes about this much room besides its text.
const VALUE_BYTES: usize = 8;

pub struct Filler<'a> {
    equipment: usize,
    parameters: Table,
    /// What all equipment together has come to so far.
    bytes: &'a mut usize,
}

fn unknown<'a>(origin: Written, name: &str, known: impl Iterator<Item = &'a String> + Clone) -> Fault {
    let names = || known.clone().map(String::as_str);
    let remedy = match nearest(name, names()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the template's `parameters` are: {}", names().collect::<Vec<_>>().join(", ")),
    };
    Fault::new(origin, format!("unknown parameter `{name}`"), remedy)
}

impl<'a> Filler<'a> {
    /// For the equipment with this number and `id`. What is `given` takes the place of the template's `defaults`.
    pub fn new(
        equipment: usize,
        id: &str,
        defaults: &Table,
        given: &Table,
        bytes: &'a mut usize,
    ) -> Outcome<Self> {
        let id = Entry { value: Value::Text(id.into()), origin: Written::default() };
        let mut filler = Self { equipment, parameters: [("id".into(), id)].into(), bytes };
        if let Some((name, entry)) =
            given.iter().find(|(name, _)| *name != "template" && !defaults.contains_key(*name))
        {
            return Err(unknown(entry.origin, name, defaults.keys()));
        }
        // A default may have the id in it, and the parameters before it.
        for (name, default) in defaults {
            let entry = match given.get(name) {
                Some(Entry { value: Value::Literal { shown, .. }, origin }) if default.text().is_some() => {
                    Entry { value: Value::Text(shown.clone()), origin: *origin }
                }
                Some(entry) => entry.clone(),
                None => filler.entry(default)?,
            };
            filler.parameters.insert(name.clone(), entry);
        }
        Ok(filler)
    }

    /// An entry whose key comes out empty is left out, as that of a meter which this piece lacks.
    pub fn table(&mut self, table: &Table) -> Outcome<Table> {
        let mut filled = Table::new();
        for (key, entry) in table {
            let key = self.text(key, entry.origin)?;
            if !key.is_empty() {
                tree::merge(&mut filled, [(key, self.entry(entry)?)].into(), Precedence::Equal, &[]);
            }
        }
        Ok(filled)
    }

    fn entry(&mut self, entry: &Entry) -> Outcome<Entry> {
        let origin = Written { equipment: Some(self.equipment), ..entry.origin };
        self.count(VALUE_BYTES, origin)?;
        let value = match &entry.value {
            Value::Table(table) => Value::Table(self.table(table)?),
            Value::List(list) => {
                Value::List(list.iter().map(|item| self.entry(item)).collect::<Outcome<_>>()?)
            }
            Value::Text(text) => {
                let alone =
                    text.strip_prefix('{').and_then(|rest| self.parameters.get(rest.strip_suffix('}')?));
                match alone.map(|parameter| parameter.value.clone()) {
                    Some(value) => self.count(size_of(&value), origin).map(|()| value)?,
                    None => Value::Text(self.text(text, origin)?),
                }
            }
            other => other.clone(),
        };
        Ok(Entry { value, origin })
    }

    /// A brace that is written twice stands for itself.
    fn text(&mut self, text: &str, origin: Written) -> Outcome<String> {
        let (origin, mut filled, mut rest) =
            (Written { equipment: Some(self.equipment), ..origin }, String::new(), text);
        self.count(text.len(), origin)?;
        while let Some((before, after)) = rest.split_once('{') {
            filled += &before.replace("}}", "}");
            if let Some(after) = after.strip_prefix('{') {
                filled.push('{');
                rest = after;
                continue;
            }
            let Some((name, after)) = after.split_once('}') else {
                return Err(Fault::new(
                    origin,
                    "a `{` is not closed",
                    "write {name} for a parameter, or {{ for a brace",
                ));
            };
            let shown = match self.parameters.get(name).map(|parameter| &parameter.value) {
                Some(Value::Text(shown) | Value::Literal { shown, .. }) => shown.clone(),
                Some(_) => {
                    let cause = format!("`{name}` is a list or a table, so it cannot stand within a text");
                    return Err(Fault::new(origin, cause, format!("write \"{{{name}}}\" alone")));
                }
                None => return Err(unknown(origin, name, self.parameters.keys())),
            };
            self.count(shown.len(), origin)?;
            filled += &shown;
            rest = after;
        }
        Ok(filled + &rest.replace("}}", "}"))
    }

    fn count(&mut self, bytes: usize, origin: Written) -> Outcome<()> {
        *self.bytes += bytes;
        if *self.bytes > limits::FILE_BYTES {
            let cause = format!("the equipment comes to over {} MB of plant file", limits::FILE_BYTES >> 20);
            return Err(Fault::new(origin, cause, "split the plant into several files"));
        }
        Ok(())
    }
}

fn size_of(value: &Value) -> usize {
    VALUE_BYTES
        + match value {
            Value::Table(table) => table.iter().map(|(key, entry)| key.len() + size_of(&entry.value)).sum(),
            Value::List(list) => list.iter().map(|item| size_of(&item.value)).sum(),
            Value::Text(text) | Value::Literal { toml: text, .. } => text.len(),
            Value::Disputed(_) => 0,
        }
}
