//! The plant files that a command names.

use crate::engine;
use crate::estimate::Layout;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Loads files, and the `.toml` files in folders. The error tells of every file that has one.
pub fn load(paths: &[PathBuf], except: Option<&Path>) -> Result<Vec<(PathBuf, Arc<Layout>)>> {
    let except = except.and_then(|path| path.canonicalize().ok());
    let (mut plants, mut errors, mut names) = (Vec::new(), Vec::new(), HashMap::new());
    for path in paths {
        for file in
            files(path)?.into_iter().filter(|file| except.is_none() || file.canonicalize().ok() != except)
        {
            match engine::load(&file) {
                Err(error) => errors.push(format!("{error:#}")),
                Ok(plant) => match names.insert(plant.model.name.clone(), file.display().to_string()) {
                    Some(other) => errors.push(format!(
                        "{}: the name `{}` is taken by {other}; each plant needs its own, for its topics",
                        file.display(),
                        plant.model.name
                    )),
                    None => plants.push((file, plant)),
                },
            }
        }
    }
    if !errors.is_empty() {
        bail!("{}", errors.join("\nerror: "));
    }
    ensure!(!plants.is_empty(), "there is no plant file, only the settings");
    Ok(plants)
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
