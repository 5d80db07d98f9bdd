//! `init` and `import`.

use super::{tables, tell};
use crate::engine;
use crate::study::draft::Metered;
use crate::study::draft::epanet::{Network, without_prose};
use crate::study::draft::export::Export;
use anyhow::{Context, Result, ensure};
use std::io::Write;
use std::path::{Path, PathBuf};

/// So many doubts are told; the file has them all.
const TOLD: usize = 12;

#[derive(clap::Args)]
pub struct Init {
    /// Tables of readings
    #[arg(required = true)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tables: tables::Options,
}

#[derive(clap::Args)]
pub struct Import {
    /// An EPANET input file (.inp)
    network: PathBuf,
    /// What is metered, or a file that lists it: names (pipe_10, level_2), ids, TAG=name, or pipes, pumps, valves,
    /// demands or tanks [default: everything]
    #[arg(long, value_name = "LIST")]
    sensors: Vec<String>,
    /// Take a flow as the mean since the last tick, as a historian gives it, and not as lasting until the next, as EPANET does
    #[arg(long)]
    mean_flows: bool,
    /// Merge the nodes that no metered link parts into districts, each of which may leak
    #[arg(long, requires = "sensors")]
    districts: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
struct Output {
    /// Write the plant file here; it must be new [default: print it]
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
}

impl Output {
    fn name(&self, source: &Path) -> String {
        let stem = self.write.as_deref().unwrap_or(source).file_stem().filter(|stem| *stem != "-");
        stem.map_or("plant".into(), |stem| stem.to_string_lossy().into_owned())
    }

    fn put(&self, text: &str) -> Result<()> {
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

pub fn init(arguments: Init) -> Result<()> {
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

pub fn import(arguments: Import) -> Result<()> {
    let network = Network::parse(&engine::read_text_with(&arguments.network, without_prose)?)
        .with_context(|| arguments.network.display().to_string())?;
    let mut list = Vec::new();
    for given in &arguments.sensors {
        let text =
            if Path::new(given).is_file() { engine::read_text(Path::new(given))? } else { given.clone() };
        let before = list.len();
        list.extend(Metered::list(&text));
        ensure!(list.len() > before, "--sensors: `{given}` lists nothing");
    }
    let write = if arguments.districts { Network::districts_file } else { Network::plant_file };
    arguments.output.put(&write(
        &network,
        &arguments.output.name(&arguments.network),
        &list,
        arguments.mean_flows,
    )?)
}
