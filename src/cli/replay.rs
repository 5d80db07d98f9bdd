use super::tell;
use crate::engine;
use crate::ingest::Table;
use crate::study::{AlarmSheet, Lines, Output, Replay, ResultSheet, Summary, counted};
use anyhow::{Context, Result};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file
    plant: PathBuf,
    /// CSV tables, oldest first, with a time column and a column for each sensor; - for stdin
    #[arg(required = true)]
    data: Vec<PathBuf>,
    #[arg(long, default_value = "summary")]
    format: Format,
    /// Leave out everything else
    #[arg(long)]
    only: Option<Only>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// The alarms, the worst sensors and the last values
    Summary,
    /// The messages that the daemon would publish
    Jsonl,
    /// A row for each tick, or with `--only alarms` for each change of an alarm
    Csv,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Only {
    Alarms,
    Results,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let layout = engine::load(&arguments.plant)?;
    let (model, out) = (layout.model.clone(), BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let only_alarms = arguments.only == Some(Only::Alarms);
    let mut output: Box<dyn Output> = match arguments.format {
        Format::Summary => Box::new(Summary::new(&model, only_alarms, out)),
        Format::Jsonl => {
            Box::new(Lines::new(model.clone(), !only_alarms, arguments.only != Some(Only::Results), out))
        }
        Format::Csv if only_alarms => Box::new(AlarmSheet::new(out)?),
        Format::Csv => Box::new(ResultSheet::new(&model, out)?),
    };
    let size = |path: &PathBuf| path.metadata().map_or(0, |file| file.len());
    let shares_terminal = arguments.format != Format::Summary && io::stdout().is_terminal();
    let bar = if shares_terminal {
        ProgressBar::hidden()
    } else {
        ProgressBar::new(arguments.data.iter().map(size).sum())
    };
    let bar = bar.with_style(ProgressStyle::with_template("{wide_bar} {percent:>3}%  {eta} left")?);
    let bar = bar.with_finish(ProgressFinish::AndClear);

    let (mut replay, mut done) = (Replay::new(layout, &mut *output), 0);
    for path in &arguments.data {
        let name = if path == "-" { "stdin".into() } else { path.display().to_string() };
        let mut table = Table::open(
            &name,
            open(path).with_context(|| format!("{name}: cannot read the table"))?,
            &model,
        )?;
        bar.suspend(|| table.warnings.iter().for_each(|warning| tell("warning", warning)));
        replay.read(&mut table, |bytes| bar.set_position(done + bytes))?;
        done += size(path);
    }
    drop(bar);
    let duplicates = replay.finish()?;
    if duplicates > 0 {
        tell(
            "warning",
            format!("left out {} in rows that repeat an earlier row's time", counted(duplicates, "reading")),
        );
    }
    Ok(())
}

fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    Ok(if path == "-" {
        Box::new(io::stdin().lock())
    } else {
        Box::new(BufReader::with_capacity(1 << 16, File::open(path)?))
    })
}
