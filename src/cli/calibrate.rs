use super::{Format, tables};
use crate::engine;
use crate::study::{Calibration, Record, calibrate};
use anyhow::{Context, Result};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file; its sigmas are the first guesses
    plant: PathBuf,
    /// Tables of readings from a time when the sensors were sound
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Write the plant file with what was learnt; it may be the same file
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Write plots of the fit as one HTML file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    choices: calibrate::Choices,
    #[command(flatten)]
    tables: tables::Options,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let (name, text) = (arguments.plant.display().to_string(), engine::read_text(&arguments.plant)?);
    let model = engine::load_text(&name, &text)?.model.clone();
    let mut record = Record::new(&model)?;
    tables::read(&arguments.data, &tables::sensors(&model), &arguments.tables, true, |time, cells| {
        record.add_row(time, cells);
        Ok(())
    })?;
    record.finish();
    if record.kept() < record.given {
        super::tell(
            "note",
            format_args!(
                "learning from {} of the {} ticks, in runs from all over the record",
                record.kept(),
                record.given
            ),
        );
    }
    let mut calibration =
        super::with_spinner(|progress| Calibration::new(record, arguments.choices, progress))?;
    if let Some(path) = &arguments.write {
        let written = calibration.rewrite(&text)?;
        engine::load_text(&name, &written).context("what was learnt does not make a valid plant")?;
        super::write_file(path, written)?;
    }
    if let Some(path) = &arguments.plot {
        super::write_file(
            path,
            crate::page::plots(
                &format!("{}: residuals with the new sigmas", model.name),
                calibration.charts.drain(..),
            ),
        )?;
    }
    match arguments.format {
        Format::Text => calibration.write(&model, &mut std::io::stdout())?,
        Format::Json => writeln!(std::io::stdout(), "{}", serde_json::to_string(&calibration)?)?,
    }
    Ok(())
}
