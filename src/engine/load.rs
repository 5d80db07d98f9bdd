//! From a plant file to a plant that is known to be solvable.

use crate::estimate::{Failure, Filter, Layout, contradiction};
use crate::model::{Model, Origin, Source, limits};
use anyhow::{Context, Result, anyhow, bail};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub fn load(path: &Path) -> Result<Arc<Layout>> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    let read =
        File::open(path).and_then(|file| file.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    if read.with_context(|| format!("{name}: cannot read the plant file"))? > limits::FILE_BYTES {
        bail!("{name}: a plant file may have at most {} MB", limits::FILE_BYTES >> 20);
    }
    let text = std::str::from_utf8(&bytes).map_err(|error| {
        let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
        anyhow!("{name}:{line}: this is not UTF-8 text; save the file as UTF-8")
    })?;
    load_text(&name, text)
}

pub fn load_text(name: &str, text: &str) -> Result<Arc<Layout>> {
    let source = Source::new(name, text);
    let model = Arc::new(Model::parse(&source)?);
    let too_large = |failure: Failure| {
        anyhow!("{name}: {}; split the plant into several files", failure.describe(&model))
    };
    let layout = Layout::new(model.clone()).map_err(too_large)?;
    let layout = Arc::new(
        layout.probing(|number| matches!(model.equations[number].origin, Origin::Balance | Origin::Text)),
    );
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
    if !layout.is_curved {
        Filter::settled(layout.clone()).gain(&sigmas).map_err(too_large)?;
    }
    Ok(layout)
}
