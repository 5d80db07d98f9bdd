use crate::daemon::{Daemon, Overrides, Settings, hangups, termination};
use anyhow::{Context, Result};
use std::path::PathBuf;
use tracing::{error, info};

#[derive(clap::Args)]
pub struct Arguments {
    /// Plant files, or folders of them
    #[arg(required = true, value_name = "PLANT")]
    pub plants: Vec<PathBuf>,
    /// A TOML file of service settings; RECONCILD_* variables and flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Start each plant that has no state from a historian's export; repeat it for more tables
    #[arg(long, value_name = "TABLE")]
    warm: Vec<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub fn settings(&self) -> Result<(Settings, Option<PathBuf>)> {
        let config = self.config.clone().or_else(|| std::env::var_os("RECONCILD_CONFIG").map(PathBuf::from));
        let settings =
            Settings { warm: self.warm.clone(), ..Settings::load(config.as_deref(), &self.overrides)? };
        for path in &self.warm {
            path.metadata().with_context(|| format!("{}: cannot read the table", path.display()))?;
        }
        super::log::start(&settings.log, settings.log_format)?;
        Ok((settings, config))
    }
}

pub fn main(arguments: Arguments) -> Result<()> {
    let (settings, config) = arguments.settings()?;
    super::block_on(async {
        let (mut stop, mut hangups) = (Box::pin(termination()?), hangups()?);
        let mut files = super::plants::load(&arguments.plants, config.as_deref())?;
        let plants_to_run = |files: &[super::plants::PlantFile]| {
            let layouts = files.iter().map(|file| file.layout.clone());
            layouts.filter(|plant| settings.runs(&plant.model.name)).collect()
        };
        let (daemon, plants) = (Daemon::bind(settings.clone()).await?, plants_to_run(&files));
        let next = async || loop {
            tokio::select! {
                () = &mut stop => return None,
                _ = hangups.recv() => {}
            }
            let (paths, config, running) = (arguments.plants.clone(), config.clone(), files.clone());
            let (fresh, errors) = tokio::task::spawn_blocking(move || {
                super::plants::reload(&paths, config.as_deref(), &running)
            })
            .await
            .ok()?;
            for cause in &errors {
                error!("not reloaded, so what was running goes on: {cause}");
            }
            if fresh.iter().map(|file| file.checksum).ne(files.iter().map(|file| file.checksum)) {
                files = fresh;
                return Some(plants_to_run(&files));
            }
            info!("there is nothing to reload");
        };
        daemon.run(plants, next).await
    })
}
