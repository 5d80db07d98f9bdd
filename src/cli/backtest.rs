use super::progress::Progress;
use super::{Format, record};
use crate::backtest::Backtest;
use crate::engine;
use crate::model::parse_duration;
use crate::replay::OwnedTick;
use anyhow::Result;
use serde::Serialize;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The record is held in memory, up to this many readings.
const MOST_READINGS: usize = 20_000_000;
/// A tick takes the room of this many readings besides.
const TICK_OVERHEAD: usize = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file
    plant: PathBuf,
    /// Tables of readings, best from a time that the file has not learnt from
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Show an older plant file's figures beside this one's
    #[arg(long, value_name = "OLD")]
    against: Option<PathBuf>,
    /// Begin no further sensor after this time
    #[arg(long, value_name = "TIME", default_value = "3min", value_parser = duration)]
    time_limit: Duration,
    /// Write each hidden sensor's chart as one HTML file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    record: record::Choices,
}

fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).map(|nanos| Duration::from_nanos(nanos.unsigned_abs()))
}

#[derive(Serialize)]
struct Both<'a> {
    #[serde(flatten)]
    new: &'a Backtest,
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<&'a Backtest>,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let inputs = arguments.data.iter().chain([&arguments.plant]).chain(&arguments.against);
    super::ensure_apart(inputs, &[("--plot", &arguments.plot)])?;
    let data = record::Source::open(&arguments.data)?;
    let allowed = arguments.time_limit / if arguments.against.is_some() { 2 } else { 1 };
    let run = |plant: &PathBuf| backtest(&arguments, plant, &data, allowed);
    let (mut new, old) = (run(&arguments.plant)?, arguments.against.as_ref().map(run).transpose()?);
    if let Some(path) = &arguments.plot {
        super::write_file(path, new.plots(old.as_ref())?.html())?;
    }
    match arguments.format {
        Format::Text => new.write(old.as_ref(), &mut io::stdout())?,
        Format::Json => {
            writeln!(io::stdout(), "{}", serde_json::to_string(&Both { new: &new, against: old.as_ref() })?)?
        }
    }
    Ok(())
}

fn backtest(
    arguments: &Arguments,
    plant: &Path,
    data: &record::Source,
    allowed: Duration,
) -> Result<Backtest> {
    let layout = engine::load(plant)?;
    super::tell_warnings(plant, &layout.model);
    let (most, mut ticks, mut given) =
        (MOST_READINGS / (layout.model.sensors.len() + TICK_OVERHEAD), Vec::new(), 0);
    arguments.record.read_ticks(data, &layout, |time, readings| {
        given += 1;
        if ticks.len() < most {
            let mut tick = OwnedTick::default();
            tick.set(time, readings);
            ticks.push(tick);
        }
    })?;
    if given > most {
        super::tell(
            "warning",
            format_args!("only the first {most} of the {given} ticks are used; choose others with --from"),
        );
    }
    let progress = Progress::start(&format!("trying {}", plant.display()));
    Ok(Backtest::new(&layout, &ticks, allowed, &|share| progress.set_share(share)))
}
