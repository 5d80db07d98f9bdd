use super::relay::relay;
use super::{tables, tell};
use crate::engine::{self, Report};
use crate::ingest::Readings;
use crate::study::{
    AlarmSheet, Assembler, FORESEEN, Lines, Only, Output, Replay, ResultSheet, Summary, Tick, TotalSheet,
    counted,
};
use anyhow::Result;
use clap::ValueEnum;
use std::io::{self, BufWriter, IsTerminal};
use std::panic::resume_unwind;
use std::path::PathBuf;

/// A batch holds about this many values of each kind.
const BATCH: usize = 8_192;
/// As the main thread has.
const STACK: usize = 8 << 20;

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
    super::tell_warnings(&arguments.plant, &layout.model);
    let (model, out) = (layout.model.clone(), BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let only_alarms = arguments.only == Some(Only::Alarms);
    let only_totals = arguments.only == Some(Only::Totals);
    anyhow::ensure!(
        !only_totals || model.totals.is_some(),
        "{}: there is no [totals] section",
        arguments.plant.display()
    );
    let mut replay = Replay::new(layout);
    let mut output: Box<dyn Output> = match arguments.format {
        Format::Summary | Format::Csv if only_totals => Box::new(TotalSheet::new(out)?),
        Format::Summary => Box::new(Summary::new(&model, only_alarms, out)),
        Format::Jsonl => Box::new(Lines::new(model.clone(), arguments.only, out)),
        Format::Html => Box::new(crate::study::HtmlReport::new(&mut replay.plant, out)),
        Format::Csv if only_alarms => Box::new(AlarmSheet::new(out)?),
        Format::Csv => Box::new(ResultSheet::new(&model, out)?),
    };
    let shares_terminal = arguments.format != Format::Summary && io::stdout().is_terminal();
    // One thread reads, one estimates, and this one writes.
    let length = (BATCH / model.sensors.len().max(model.variables.len())).max(1).next_multiple_of(FORESEEN);
    let ((mut ticks, ticks_taken), (mut reports, reports_taken)) =
        (relay::<Tick>(length), relay::<Report>(length));
    let (arguments, model) = (&arguments, &*model);
    let read = move || {
        let (mut assembler, mut give) =
            (Assembler::new(model), |time, readings: Readings| ticks.give(|tick| tick.set(time, readings)));
        tables::read(
            &arguments.data,
            &tables::sensors(model),
            &arguments.tables,
            !shares_terminal,
            |time, cells| assembler.row(time, cells, &mut give),
        )?;
        assembler.finish(give)
    };
    let duplicates = std::thread::scope(|scope| {
        let (replay, thread) = (&mut replay, || std::thread::Builder::new().stack_size(STACK));
        let estimate = move || {
            let mut run =
                |ticks: &mut Vec<Tick>| replay.run(ticks, |report| reports.give(|own| own.copy_from(report)));
            ticks_taken.take_all(&mut run)?;
            run(&mut Vec::new())
        };
        let estimator = thread().spawn_scoped(scope, estimate)?;
        let reader = thread().spawn_scoped(scope, read)?;
        reports_taken.take_all(|reports| reports.iter().try_for_each(|report| output.tick(model, report)))?;
        estimator.join().unwrap_or_else(|panic| resume_unwind(panic))?;
        reader.join().unwrap_or_else(|panic| resume_unwind(panic))
    })?;
    output.finish(&replay.plant)?;
    if duplicates > 0 {
        tell(
            "warning",
            format!("left out {} in rows that repeat an earlier row's time", counted(duplicates, "reading")),
        );
    }
    Ok(())
}
