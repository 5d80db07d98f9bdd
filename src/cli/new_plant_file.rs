//! Where `init` and `import` put the plant file that they make.

use crate::engine;
use anyhow::{Context, Result, ensure};
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct NewPlantFile {
    /// Write the plant file here; it must be new [default: print it]
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
}

impl NewPlantFile {
    pub fn name(&self, source: &Path) -> String {
        let stem = self.write.as_deref().unwrap_or(source).file_stem().filter(|stem| *stem != "-");
        stem.map_or("plant".into(), |stem| stem.to_string_lossy().into_owned())
    }

    pub fn put(&self, text: &str) -> Result<()> {
        match &self.write {
            Some(path) => {
                ensure!(!path.exists(), "{}: the file is already there; give a new name", path.display());
                super::write_file(path, text)?;
            }
            None => std::io::stdout().write_all(text.as_bytes())?,
        }
        engine::load_text("the new plant file", text).map(drop).context("it needs mending by hand")
    }
}
