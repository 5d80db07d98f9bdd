//! The plant files that a command names.

use crate::engine;
use crate::estimate::Layout;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(Clone)]
pub struct PlantFile {
    pub path: PathBuf,
    pub layout: Arc<Layout>,
    /// Of its bytes, with all that it includes.
    pub checksum: u32,
}

impl PlantFile {
    /// `before` is what the same path last held, and is kept if the text is the same.
    fn read(path: PathBuf, before: Option<&Self>) -> Result<Self> {
        let (_, text) = engine::read_plant(&path)?;
        let checksum = crc32fast::hash(&text.bytes);
        if let Some(before) = before
            && before.checksum == checksum
        {
            return Ok(before.clone());
        }
        let name = path.display().to_string();
        let layout = text.load()?;
        for warning in &layout.model.warnings {
            tracing::warn!("{name}: {warning}");
        }
        Ok(Self { path, layout, checksum })
    }
}

/// Loads files, and the `.toml` files in folders. The error tells of every file that has one.
pub fn load(paths: &[PathBuf], except: Option<&Path>) -> Result<Vec<PlantFile>> {
    let (plants, errors) = reload(paths, except, &[]);
    if !errors.is_empty() {
        bail!("{}", errors.join("\nerror: "));
    }
    ensure!(!plants.is_empty(), "there is no plant file, only the settings");
    Ok(plants)
}

/// A file that has not changed, or has a mistake now, keeps the plant that is `running`.
pub fn reload(
    paths: &[PathBuf],
    except: Option<&Path>,
    running: &[PlantFile],
) -> (Vec<PlantFile>, Vec<String>) {
    let except = except.and_then(|path| path.canonicalize().ok());
    let (mut plants, mut errors, mut names) = (Vec::new(), Vec::new(), HashMap::new());
    let listed = match paths.iter().map(|path| files(path)).collect::<Result<Vec<_>>>() {
        Ok(listed) => listed.concat(),
        Err(error) => return (running.to_vec(), vec![format!("{error:#}")]),
    };
    for file in listed.into_iter().filter(|file| except.is_none() || file.canonicalize().ok() != except) {
        let name = file.display().to_string();
        let before = running.iter().find(|before| before.path == file);
        let plant = match PlantFile::read(file, before) {
            Ok(plant) => plant,
            Err(error) => {
                errors.push(format!("{error:#}"));
                let Some(before) = before else { continue };
                before.clone()
            }
        };
        if let Some(other) = names.insert(plant.layout.model.name.clone(), name.clone()) {
            errors.push(format!(
                "{name}: the name `{}` is taken by {other}; each plant needs its own, for its topics",
                plant.layout.model.name
            ));
            return (running.to_vec(), errors);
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
