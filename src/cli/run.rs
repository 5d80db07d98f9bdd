use crate::daemon::{Daemon, Overrides, Settings, termination};
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// Plant files, or folders of them
    #[arg(required = true, value_name = "PLANT")]
    plants: Vec<PathBuf>,
    /// A TOML file of service settings; RECONCILD_* variables and flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let config = arguments.config.or_else(|| std::env::var_os("RECONCILD_CONFIG").map(PathBuf::from));
    let settings = Settings::load(config.as_deref(), &arguments.overrides)?;
    super::log::start(&settings.log, settings.log_format)?;
    let plants = super::plants::load(&arguments.plants, config.as_deref())?
        .into_iter()
        .map(|(_, plant)| plant)
        .collect();
    super::block_on(async {
        let stop = termination()?;
        Daemon::bind(plants, settings).await?.run(stop).await
    })
}
