//! From a plant file to a plant that is known to be solvable.

use crate::estimate::{Failure, Filter, Layout, contradiction};
use crate::model::equipment::{self, Files, NoFiles};
use crate::model::{Model, SavedFile, Source};
use anyhow::{Result, anyhow};
use sha2::{Digest, Sha256};
use std::sync::Arc;

/// With the line ends and the spaces that TOML allows.
pub fn plain_text(text: &str) -> String {
    if text.contains('\n') { with_plain_spaces(text) } else { with_plain_spaces(&text.replace('\r', "\n")) }
}

/// Text that is pasted from a page has no-break spaces, which TOML allows only in strings and comments.
fn with_plain_spaces(text: &str) -> String {
    let (mut plain, mut closing, mut rest) = (String::with_capacity(text.len()), None, text);
    while let Some(first) = rest.chars().next() {
        let opening = [("\"\"\"", "\"\"\""), ("'''", "'''"), ("\"", "\""), ("'", "'"), ("#", "\n")]
            .into_iter()
            .find(|(mark, _)| closing.is_none() && rest.starts_with(mark));
        let length = match (closing, opening) {
            (Some("\"" | "\"\"\""), _) if first == '\\' => rest.chars().take(2).map(char::len_utf8).sum(),
            (Some(end), _) if rest.starts_with(end) => closing.take().map_or(1, str::len),
            (None, Some((start, end))) => {
                closing = Some(end);
                start.len()
            }
            _ => first.len_utf8(),
        };
        plain.push_str(if closing.is_none() && first.is_whitespace() && !first.is_ascii() {
            " "
        } else {
            &rest[..length]
        });
        rest = &rest[length..];
    }
    plain
}

/// A plant file, expanded.
pub struct PlantText {
    pub source: Source,
    /// The file as it was saved, or the flat one if it had anything to expand.
    pub bytes: Vec<u8>,
}

impl PlantText {
    /// For a `text` that was saved as these `bytes`.
    pub fn new(name: &str, text: &str, bytes: Vec<u8>, files: &dyn Files) -> Result<Self> {
        let source = Source::new(name, text);
        Ok(match equipment::expand(&source, files)? {
            Some(flat) => Self { bytes: flat.text.clone().into(), source: flat },
            None => Self { source, bytes },
        })
    }

    pub fn load(&self) -> Result<Arc<Layout>> {
        let sha256 = Sha256::digest(&self.bytes).iter().map(|byte| format!("{byte:02x}")).collect();
        let file = Arc::new(SavedFile { bytes: self.bytes.clone(), sha256 });
        solvable(Arc::new(Model { file, ..Model::parse(&self.source)? }), &self.source)
    }
}

pub fn load_text(name: &str, text: &str) -> Result<Arc<Layout>> {
    PlantText::new(name, text, text.into(), &NoFiles)?.load()
}

fn solvable(model: Arc<Model>, source: &Source) -> Result<Arc<Layout>> {
    let name = &source.name;
    let too_large = |failure: Failure| {
        anyhow!("{name}: {}; split the plant into several files", failure.describe(&model))
    };
    let layout = Layout::new(model.clone()).map_err(too_large)?;
    let layout = Arc::new(layout.testing_equations(|_| true));
    if let Some((last, others)) =
        contradiction(&model).map_err(too_large)?.as_deref().and_then(<[_]>::split_last)
    {
        let shown = others
            .iter()
            .take(8)
            .map(|other| format!("{} ({})", other.title(), source.place_of(other.span.start)));
        let mut shown: Vec<String> = shown.collect();
        if others.len() > shown.len() {
            shown.push(format!("{} more", others.len() - shown.len()));
        }
        let cause = match others {
            [] => format!("{} can never hold", last.title()),
            _ => format!("{} contradicts {}", last.title(), shown.join(" and ")),
        };
        let remedy = "correct one of them, or give a `sigma` to one that holds only roughly";
        return Err(source.error(last.span.clone(), cause, remedy).into());
    }
    let mut sigmas: Vec<f64> = model.sensors.iter().map(|sensor| sensor.sigma.at(1.0)).collect();
    sigmas.resize(layout.channels(), 0.0);
    if !layout.is_nonlinear {
        Filter::settled(layout.clone()).gain(&sigmas).map_err(too_large)?;
    }
    Ok(layout)
}
