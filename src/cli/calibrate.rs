use super::{Format, record};
use crate::calibrate::{self, Calibration, Record, Trial};
use crate::engine;
use anyhow::{Context, Result, anyhow, ensure};
use std::io::Write;
use std::path::{Path, PathBuf};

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
    /// Write it even if it does clearly worse than the given file
    #[arg(long, requires = "write")]
    force: bool,
    /// Learn only these sensors, and leave the rest of the plant file as it is
    #[arg(long, value_name = "TAG", value_delimiter = ',')]
    only: Vec<String>,
    /// Write plots of the fit as one HTML file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    record: record::Choices,
    #[command(flatten)]
    choices: calibrate::Choices,
}

pub fn main(arguments: Arguments) -> Result<()> {
    super::ensure_apart(&arguments.data, &[("--write", &arguments.write), ("--plot", &arguments.plot)])?;
    super::ensure_apart([&arguments.plant], &[("--plot", &arguments.plot)])?;
    let (saved, expanded) = engine::read_plant(&arguments.plant)?;
    let (given, source) = (expanded.load()?, expanded.source);
    let folder = |path: &Path| path.with_file_name(".").canonicalize().ok();
    ensure!(
        source.origins.as_ref().is_none_or(|origins| !origins.has_other_files)
            || arguments.write.as_ref().is_none_or(|path| folder(path) == folder(&arguments.plant)),
        "--write must be in the plant file's folder, as that names other files by their paths from there"
    );
    super::tell_warnings(&arguments.plant, &given.model);
    let (data, mut record) = (record::Source::open(&arguments.data)?, Record::new(&given.model)?);
    let only: Result<_, _> = arguments.only.iter().map(|tag| given.model.sensor_by_tag(tag)).collect();
    record.learn_only(only.map_err(|cause| anyhow!("--only: {cause}"))?);
    arguments.record.read_ticks(&data, &given, |time, readings| record.add_tick(time, readings))?;
    record.apply_delays();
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
    let (choices, is_tried) = (arguments.choices, arguments.plot.is_some() || arguments.write.is_some());
    let copy = is_tried.then(|| record.copy()).transpose()?;
    let (calibration, trial) = std::thread::scope(|scope| {
        let trial = copy.map(|copy| scope.spawn(|| Trial::new(copy, &source, choices)));
        let calibration =
            super::with_rounds_shown(|progress| Calibration::new(record, &source, choices, progress));
        (
            calibration,
            trial.map(|trial| trial.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))),
        )
    });
    let (calibration, mut refusal) = (calibration?, None);
    if let Some(trial) = trial {
        let written = calibration.rewrite(&source.text)?;
        let calibrated = engine::load_text(&source.name, &written)
            .context("what was learnt does not make a valid plant")?;
        if let Some(path) = &arguments.plot {
            super::write_file(path, calibration.plots(&calibrated, &trial)?.html())?;
        }
        if let Some(path) = &arguments.write {
            refusal = trial
                .harm(&given, &calibrated)
                .map(|harm| format!("on the last quarter of the record, the new file {harm}"));
            if let Some(harm) = refusal.take_if(|_| arguments.force) {
                super::tell("warning", harm);
            }
            if refusal.is_none() {
                let is_flat = source.origins.is_none();
                super::write_file(
                    path,
                    if is_flat { written } else { calibrate::amend(&saved, &source.text, &written)? },
                )?;
            }
        }
    }
    match arguments.format {
        Format::Text => calibration.write(&mut std::io::stdout())?,
        Format::Json => writeln!(std::io::stdout(), "{}", serde_json::to_string(&calibration)?)?,
    }
    ensure!(
        refusal.is_none(),
        "{}, so it is not written. Leave out the record's faults with --except, or give --force",
        refusal.unwrap_or_default()
    );
    Ok(())
}
