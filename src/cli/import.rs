use super::new_plant_file::NewPlantFile;
use crate::engine;
use crate::import::Metered;
use crate::import::epanet::{Network, without_prose};
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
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
    output: NewPlantFile,
}

pub fn main(arguments: Arguments) -> Result<()> {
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
