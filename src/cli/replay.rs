use super::progress::Progress;
use super::relay::relay;
use super::tables;
use crate::diagnose::AlarmState;
use crate::engine::{self, Report};
use crate::ingest::{Assembler, LeftOut, Readings, Remark, Tables, format_time};
use crate::model::Nanos;
use crate::replay::{
    AlarmSheet, HtmlReport, Lines, Only, Output, OwnedTick, Replay, ResultSheet, Summary, TotalSheet,
};
use anyhow::Result;
use clap::ValueEnum;
use std::io::{self, BufWriter, IsTerminal};
use std::ops::RangeInclusive;
use std::panic::resume_unwind;
use std::path::PathBuf;
use std::sync::OnceLock;

/// A batch holds about this many values of each kind, and enough ticks for the cores to share their gains.
const BATCH: usize = 8_192;
const LEAST_TICKS: usize = 4;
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
    /// Also give the totals so far of the periods in which the record ends
    #[arg(long)]
    open_periods: bool,
    /// Give each tick's values from the whole record, and not only from the ticks up to it
    #[arg(long)]
    smooth: bool,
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
    let model = layout.model.clone();
    super::tell_warnings(&arguments.plant, &model);
    let mut replay = Replay::new(layout);
    if arguments.smooth {
        replay.smooth();
    }
    let mut output = output(&arguments, &mut replay)?;

    let is_streamed = matches!(arguments.format, Format::Jsonl | Format::Csv);
    let progress = if is_streamed && io::stdout().is_terminal() {
        Progress::hidden()
    } else {
        Progress::start("reading")
    };
    let record_times = OnceLock::new();
    let write = |reports: &[Report]| -> Result<()> {
        for report in reports {
            output.tick(&model, report)?;
            for alarm in report.alarms.iter().filter(|alarm| alarm.state != AlarmState::Updated) {
                progress.alarm(format!(
                    "{} at {}: {}",
                    alarm.state.name(),
                    format_time(alarm.time),
                    alarm.message
                ));
            }
        }
        if let (Some(latest), Some(times)) = (reports.last(), record_times.get()) {
            progress.set(
                format!("replayed up to {}", format_time(latest.time)),
                Some(share_of(times, latest.time)),
            );
        }
        Ok(output.flush()?)
    };
    let TableNotes { remarks, left_out } = run(&arguments, &mut replay, &record_times, write)?;
    drop(progress);
    tables::tell_remarks(remarks);
    let open = replay.plant.open_periods();
    let shows_totals = arguments.only == Some(Only::Totals)
        || (arguments.format == Format::Jsonl && arguments.only.is_none());
    if arguments.open_periods {
        output.open_periods(&model, &open)?;
    } else if shows_totals && let Some(first) = open.first() {
        let (from, to) = (format_time(first.from), format_time(first.to));
        super::tell(
            "note",
            format_args!(
                "the record ends within the period from {from} to {to}, which is left out; --open-periods gives it so far"
            ),
        );
    }
    output.finish(&replay.plant)?;
    tables::tell_left_out(&model, left_out);
    Ok(())
}

fn output(arguments: &Arguments, replay: &mut Replay) -> Result<Box<dyn Output>> {
    let (model, out) = (replay.plant.model().clone(), BufWriter::with_capacity(1 << 16, io::stdout().lock()));
    let only_alarms = arguments.only == Some(Only::Alarms);
    let only_totals = arguments.only == Some(Only::Totals);
    anyhow::ensure!(
        !only_totals || model.totals.is_some(),
        "{}: there is no [totals] section",
        arguments.plant.display()
    );
    Ok(match arguments.format {
        Format::Summary | Format::Csv if only_totals => Box::new(TotalSheet::new(out)?),
        Format::Summary => Box::new(Summary::new(&model, only_alarms, out)),
        Format::Jsonl => Box::new(Lines::new(model, arguments.only, out)),
        Format::Html => Box::new(HtmlReport::new(&mut replay.plant, out)),
        Format::Csv if only_alarms => Box::new(AlarmSheet::new(out)?),
        Format::Csv => Box::new(ResultSheet::new(&model, out)?),
    })
}

/// What the user should know of how the tables were read.
struct TableNotes {
    remarks: Vec<Remark>,
    left_out: LeftOut,
}

fn share_of(times: &RangeInclusive<Nanos>, time: Nanos) -> f64 {
    time.saturating_sub(*times.start()) as f64 / times.end().saturating_sub(*times.start()).max(1) as f64
}

/// One thread reads, one estimates, and this one writes. The first sets the `record_times`.
fn run(
    arguments: &Arguments,
    replay: &mut Replay,
    record_times: &OnceLock<RangeInclusive<Nanos>>,
    mut write: impl FnMut(&[Report]) -> Result<()>,
) -> Result<TableNotes> {
    let model = replay.plant.model().clone();
    let length = (BATCH / model.sensors.len().max(model.variables.len())).max(LEAST_TICKS);
    let (mut ticks, ticks_taken) = relay::<OwnedTick>(length);
    let (mut reports, reports_taken) = relay::<Report>(length);
    let read = move || {
        let columns = tables::sensors(&model);
        let tables = Tables::open(tables::open_all(&arguments.data)?, &columns, &arguments.tables)?;
        record_times.get_or_init(|| tables.times());
        let mut assembler = Assembler::new(&model);
        let mut give = |time, readings: Readings| ticks.give(|tick| tick.set(time, readings));
        let remarks = tables.read(|time, cells| assembler.row(time, cells, &mut give))?;
        Ok(TableNotes { remarks, left_out: assembler.finish(give)? })
    };
    let estimate = move || {
        let mut run = |ticks: &mut Vec<OwnedTick>| {
            replay.run(ticks, |report| reports.give(|copy| copy.copy_from(report)))
        };
        ticks_taken.take_all(&mut run)?;
        run(&mut Vec::new())
    };
    std::thread::scope(|scope| {
        let estimator = std::thread::Builder::new().stack_size(STACK).spawn_scoped(scope, estimate)?;
        let reader = std::thread::Builder::new().stack_size(STACK).spawn_scoped(scope, read)?;
        reports_taken.take_all(|reports| write(reports))?;
        estimator.join().unwrap_or_else(|panic| resume_unwind(panic))?;
        reader.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}
