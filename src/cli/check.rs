use crate::model::format_duration;
use crate::study::counted;
use anyhow::Result;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// Plant files, or folders of them
    #[arg(required = true, value_name = "PLANT")]
    plants: Vec<PathBuf>,
}

pub fn main(arguments: Arguments) -> Result<()> {
    for (path, plant) in super::plants::load(&arguments.plants, None)? {
        let model = &plant.model;
        writeln!(
            std::io::stdout(),
            "{}: `{}` is valid: {}, {}, {}, a tick every {}",
            path.display(),
            model.name,
            counted(model.variables.len(), "variable"),
            counted(model.equations.len(), "equation"),
            counted(model.sensors.len(), "sensor"),
            format_duration(model.timing.period),
        )?;
    }
    Ok(())
}
