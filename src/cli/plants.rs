//! The plant files that a command names.

use crate::engine;
use crate::estimate::Layout;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Each file, its plant, and a checksum of its text.
pub type Loaded = Vec<(PathBuf, Arc<Layout>, u32)>;

/// Loads files, and the `.toml` files in folders. The error tells of every file that has one.
pub fn load(paths: &[PathBuf], except: Option<&Path>) -> Result<Loaded> {
    let (plants, errors) = reload(paths, except, &Vec::new());
    if !errors.is_empty() {
        bail!("{}", errors.join("\nerror: "));
    }
    ensure!(!plants.is_empty(), "there is no plant file, only the settings");
    Ok(plants)
}

/// A file that has not changed, or has a mistake now, keeps the plant that is `running`.
pub fn reload(paths: &[PathBuf], except: Option<&Path>, running: &Loaded) -> (Loaded, Vec<String>) {
    let except = except.and_then(|path| path.canonicalize().ok());
    let (mut plants, mut errors, mut names) = (Vec::new(), Vec::new(), HashMap::new());
    let listed = match paths.iter().map(|path| files(path)).collect::<Result<Vec<_>>>() {
        Ok(listed) => listed.concat(),
        Err(error) => return (running.clone(), vec![format!("{error:#}")]),
    };
    for file in listed.into_iter().filter(|file| except.is_none() || file.canonicalize().ok() != except) {
        let (name, old) = (file.display().to_string(), running.iter().find(|old| old.0 == file));
        let fresh = engine::read_text(&file).and_then(|text| match (old, crc32fast::hash(text.as_bytes())) {
            (Some(old), sum) if old.2 == sum => Ok(old.clone()),
            (_, sum) => {
                let plant = engine::load_text(&name, &text)?;
                for warning in &plant.model.warnings {
                    tracing::warn!("{name}: {warning}");
                }
                Ok((file, plant, sum))
            }
        });
        let Some(plant) = fresh.map_err(|error| errors.push(format!("{error:#}"))).ok().or(old.cloned())
        else {
            continue;
        };
        if let Some(other) = names.insert(plant.1.model.name.clone(), name.clone()) {
            errors.push(format!(
                "{name}: the name `{}` is taken by {other}; each plant needs its own, for its topics",
                plant.1.model.name
            ));
            return (running.clone(), errors);
        }
        plants.push(plant);
    }
    (plants, errors)
}

fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> =
        entries.with_context(|| format!("{}: cannot read the folder", path.display()))?;
    let is_hidden =
        |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    files.retain(|file| {
        file.extension().is_some_and(|end| end.eq_ignore_ascii_case("toml")) && !is_hidden(file)
    });
    files.sort();
    ensure!(!files.is_empty(), "{}: the folder has no .toml files", path.display());
    Ok(files)
}
