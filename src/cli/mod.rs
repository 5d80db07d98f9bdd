//! The command line.

mod against;
mod backtest;
mod calibrate;
mod check;
mod demo;
mod identify;
mod import;
mod init;
mod log;
mod new_plant_file;
mod plants;
mod probe;
mod progress;
mod record;
mod relay;
mod replay;
mod run;
mod simulate;
mod tables;

use clap::{Parser, Subcommand};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const TABLE_ENDINGS: [&str; 8] = ["csv", "tsv", "gz", "xlsx", "xls", "xlsb", "ods", "parquet"];

/// Tells a plant which of its sensors to believe
#[derive(Parser)]
#[command(name = "reconcild", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Watch a simulated plant in which a meter goes wrong; needs nothing else installed
    Demo(demo::Arguments),
    /// Reconcile live readings from an MQTT broker
    Run(run::Arguments),
    /// Reconcile recorded readings
    Replay(replay::Arguments),
    /// Write a first plant file from an export of readings
    Init(init::Arguments),
    /// Write a plant file from an EPANET model
    Import(import::Arguments),
    /// Find mistakes in a plant file, and explain what its sensors can and cannot tell
    Check(check::Arguments),
    /// Learn the sensors' sigmas from recorded readings
    Calibrate(calibrate::Arguments),
    /// Find out from recorded readings how far a plant file can be trusted
    Backtest(backtest::Arguments),
    /// Learn a dynamic model from recorded readings
    Identify(identify::Arguments),
    /// Listen to the broker, and show what arrives for each sensor and how it is read
    Probe(probe::Arguments),
    /// Write man pages and shell completions, for packages
    #[command(hide = true)]
    Manuals { folder: PathBuf },
    /// Make plausible readings for a plant, with faults on request
    Simulate(simulate::Arguments),
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// The `reconcild` program.
pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Demo(arguments) => demo::main(arguments),
        Command::Run(arguments) => run::main(arguments),
        Command::Replay(arguments) => replay::main(arguments),
        Command::Init(arguments) => init::main(arguments),
        Command::Import(arguments) => import::main(arguments),
        Command::Check(arguments) => check::main(arguments),
        Command::Calibrate(arguments) => calibrate::main(arguments),
        Command::Backtest(arguments) => backtest::main(arguments),
        Command::Identify(arguments) => identify::main(arguments),
        Command::Probe(arguments) => probe::main(arguments),
        Command::Manuals { folder } => manuals(&folder),
        Command::Simulate(arguments) => simulate::main(arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has all that it wants.
        Err(error)
            if error.downcast_ref::<std::io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            tell("error", format_args!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn tell(level: &str, message: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{level}: {message}");
}

fn tell_warnings(file: &Path, model: &crate::model::Model) {
    for warning in &model.warnings {
        tell("warning", format_args!("{}: {warning}", file.display()));
    }
}

/// Runs `work` on one thread; the estimators have their own.
fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_background();
    outcome
}

/// Shows that `work` is going on, each time that it says so.
fn with_rounds_shown<T>(work: impl FnOnce(&dyn Fn()) -> T) -> T {
    let (progress, rounds) = (progress::Progress::start("fitting"), std::cell::Cell::new(0));
    work(&|| {
        rounds.set(rounds.get() + 1);
        progress.set(format!("fitting, round {}", rounds.get()), None);
    })
}

/// Refuses `outputs`, each with its flag, that would overwrite one of the `inputs` or each other.
///
/// A table where a page belongs is refused too, as in `--plot a.csv b.csv`, where the page's own name was forgotten.
fn ensure_apart<'a>(
    inputs: impl IntoIterator<Item = &'a PathBuf>,
    outputs: &[(&str, &Option<PathBuf>)],
) -> anyhow::Result<()> {
    let mut taken: Vec<(PathBuf, &str)> =
        inputs.into_iter().map(|path| (real_path(path), "is read as an input")).collect();
    for (flag, path) in outputs.iter().filter_map(|(flag, path)| Some((*flag, path.as_ref()?))) {
        if let Some((_, role)) = taken.iter().find(|(other, _)| *other == real_path(path)) {
            anyhow::bail!("{flag} {}: that file {role}; choose another name", path.display());
        }
        let ending =
            path.extension().map(|ending| ending.to_string_lossy().to_lowercase()).unwrap_or_default();
        anyhow::ensure!(
            flag == "--series" || !path.is_file() || !TABLE_ENDINGS.contains(&&ending[..]),
            "{flag} {}: that would overwrite a table; give {flag} a name of its own",
            path.display()
        );
        taken.push((real_path(path), "is another output too"));
    }
    Ok(())
}

/// A path with its links followed. Of a file that is yet to be written, only the folder's can be.
fn real_path(path: &Path) -> PathBuf {
    let in_folder =
        || Some(std::path::absolute(path).ok()?.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(in_folder).unwrap_or_else(|| path.into())
}

fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
    std::fs::write(path, contents)
        .map_err(|error| anyhow::anyhow!("{}: cannot write the file: {error}", path.display()))
}

fn manuals(folder: &Path) -> anyhow::Result<()> {
    use clap_complete::Shell::{Bash, Fish, Zsh};
    let mut command = <Arguments as clap::CommandFactory>::command();
    clap_mangen::generate_to(command.clone(), folder)?;
    Ok([Bash, Fish, Zsh].into_iter().try_for_each(|shell| {
        clap_complete::generate_to(shell, &mut command, "reconcild", folder).map(drop)
    })?)
}
