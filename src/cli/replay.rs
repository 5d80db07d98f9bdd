use super::{tables, tell};
use crate::engine;
use crate::study::{AlarmSheet, Lines, Only, Output, Replay, ResultSheet, Summary, TotalSheet, counted};
use anyhow::Result;
use clap::ValueEnum;
use std::io::{self, BufWriter, IsTerminal};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file
    plant: PathBuf,
    /// Tables of readings, as CSV, gzipped CSV, a workbook or Parquet; - for stdin
    #[arg(required = true)]
    data: Vec<PathBuf>,
    #[arg(long, default_value = "summary")]
    format: Format,
    /// Leave out everything else
    #[arg(long)]
    only: Option<Only>,
    #[command(flatten)]
    tables: tables::Options,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// The alarms, the worst sensors and the last values
    Summary,
    /// The messages that the daemon would publish
    Jsonl,
    /// A row for each tick, or with `--only` for each change of an alarm or each total
    Csv,
    /// One file with the flowsheet, the trends and the meters to visit
    Html,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let layout = engine::load(&arguments.plant)?;
    let (model, out) = (layout.model.clone(), BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let only_alarms = arguments.only == Some(Only::Alarms);
    let only_totals = arguments.only == Some(Only::Totals);
    anyhow::ensure!(
        !only_totals || model.totals.is_some(),
        "{}: there is no [totals] section",
        arguments.plant.display()
    );
    let mut output: Box<dyn Output> = match arguments.format {
        Format::Summary | Format::Csv if only_totals => Box::new(TotalSheet::new(out)?),
        Format::Summary => Box::new(Summary::new(&model, only_alarms, out)),
        Format::Jsonl => Box::new(Lines::new(model.clone(), arguments.only, out)),
        Format::Html => Box::new(crate::study::HtmlReport::new(&model, out)),
        Format::Csv if only_alarms => Box::new(AlarmSheet::new(out)?),
        Format::Csv => Box::new(ResultSheet::new(&model, out)?),
    };
    let shares_terminal = arguments.format != Format::Summary && io::stdout().is_terminal();
    let mut replay = Replay::new(layout, &mut *output);
    tables::read(
        &arguments.data,
        &tables::sensors(&model),
        &arguments.tables,
        !shares_terminal,
        |time, cells| replay.row(time, cells),
    )?;
    let duplicates = replay.finish()?;
    if duplicates > 0 {
        tell(
            "warning",
            format!("left out {} in rows that repeat an earlier row's time", counted(duplicates, "reading")),
        );
    }
    Ok(())
}
