//! From a plant file to a plant that is known to be solvable.

use crate::estimate::{Failure, Filter, Layout, contradiction};
use crate::model::{Model, Source, limits};
use anyhow::{Context, Result, anyhow, bail};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub fn load(path: &Path) -> Result<Arc<Layout>> {
    load_text(&path.display().to_string(), &read_text(path)?)
}

/// A text file as editors save it: in UTF-8 or UTF-16, or else in the commonest Windows code page.
pub fn read_text(path: &Path) -> Result<String> {
    read_text_with(path, |bytes| bytes)
}

/// The same, for what `prepare` makes of its bytes.
pub fn read_text_with(path: &Path, prepare: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Result<String> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    let read =
        File::open(path).and_then(|file| file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.with_context(|| format!("{name}: cannot read the file"))? > limits::FILE_BYTES {
        bail!("{name}: the file may have at most {} MB", limits::FILE_BYTES >> 20);
    }
    let bytes = prepare(bytes);
    let unmarked = match bytes[..] {
        [0, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ if is_mostly_utf_8(&bytes) => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    let (text, encoding, is_damaged) = unmarked.decode(&bytes);
    // Read so, Cyrillic or Chinese gives runs of accented letters, and names that would silently
    // match nothing. In a comment that does no harm.
    let is_other_script = |line: &str| {
        line.split('#')
            .take(1)
            .flat_map(|code| code.split(|c: char| c.is_ascii()))
            .any(|run| run.chars().count() > 2)
    };
    let doubtful = |line: &str| {
        (is_damaged && line.split('#').take(1).any(|code| code.contains('\u{fffd}')))
            || (encoding == encoding_rs::WINDOWS_1252 && is_other_script(line))
    };
    if let Some(line) = text.lines().position(doubtful) {
        bail!("{name}:{}: this is not UTF-8 text; save the file as UTF-8", line + 1);
    }
    Ok(with_plain_spaces(&if text.contains('\n') { text.into_owned() } else { text.replace('\r', "\n") }))
}

/// A stray byte must not turn every accented name into another code page's.
fn is_mostly_utf_8(bytes: &[u8]) -> bool {
    let accented: usize =
        bytes.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count()).sum();
    accented >= bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
}

/// Text that is pasted from a page has no-break spaces, which TOML allows only in strings and comments.
fn with_plain_spaces(text: &str) -> String {
    let (mut plain, mut closing, mut rest) = (String::with_capacity(text.len()), None, text);
    while let Some(first) = rest.chars().next() {
        let opening = [("\"\"\"", "\"\"\""), ("'''", "'''"), ("\"", "\""), ("'", "'"), ("#", "\n")]
            .into_iter()
            .find(|own| closing.is_none() && rest.starts_with(own.0));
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

pub fn load_text(name: &str, text: &str) -> Result<Arc<Layout>> {
    let source = Source::new(name, text);
    let model = Arc::new(Model::parse(&source)?);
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
            .map(|other| format!("{} (line {})", other.title(), source.line_of(other.span.start)));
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
