use super::new_plant_file::NewPlantFile;
use super::{tables, tell};
use crate::init::Export;
use anyhow::{Context, Result};
use std::path::PathBuf;

/// This many doubts are told; the file has them all.
const TOLD: usize = 12;

#[derive(clap::Args)]
pub struct Arguments {
    /// Tables of readings
    #[arg(required = true)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    output: NewPlantFile,
    #[command(flatten)]
    tables: tables::Options,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let files = tables::open_all(&arguments.data)?;
    let (mut columns, mut seen) = (Vec::new(), foldhash::HashSet::default());
    for (name, file) in &files {
        columns.extend(
            crate::ingest::discover(file.try_clone()?, &arguments.tables).with_context(|| name.clone())?,
        );
    }
    columns.retain(|column| seen.insert(column.name.clone()));
    let mut export = Export::new(&columns);
    tables::read_files(files, &columns, &arguments.tables, |time, cells| {
        export.add_row(time, cells);
        Ok(())
    })?;
    let draft = export
        .draft(&arguments.output.name(&arguments.data[0]))
        .with_context(|| arguments.data[0].display().to_string())?;
    arguments.output.put(&draft.text)?;
    tell("note", &draft.summary);
    for doubt in draft.doubts.iter().take(TOLD) {
        tell("unsure", doubt);
    }
    if draft.doubts.len() > TOLD {
        tell("unsure", format_args!("{} more, which the file marks", draft.doubts.len() - TOLD));
    }
    Ok(())
}
