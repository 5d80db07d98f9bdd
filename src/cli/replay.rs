use super::progress::Progress;
use super::record::{self, Notes, Source, share_of};
use super::relay::relay;
use super::tables;
use crate::archive::{ArchivedTicks, CommandFile, Purpose, Rerun, Runs};
use crate::diagnose::AlarmState;
use crate::engine::{self, Report};
use crate::ingest::{LeftOut, Readings, format_time};
use crate::model::{Model, Nanos};
use crate::replay::{
    AlarmSheet, HtmlReport, Lines, Only, Output, OwnedTick, Replay, ResultSheet, Summary, TotalSheet,
};
use anyhow::Result;
use clap::ValueEnum;
use std::io::{self, BufWriter, IsTerminal};
use std::ops::RangeInclusive;
use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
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
    /// Tables of readings, as CSV, gzipped CSV, a workbook or Parquet; - for stdin; or an archive's readings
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
    record: record::Choices,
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
    arguments.record.correct(&mut replay.plant)?;
    let mut output = output(&arguments, &mut replay)?;

    let is_streamed = matches!(arguments.format, Format::Jsonl | Format::Csv);
    let progress = if is_streamed && io::stdout().is_terminal() {
        Progress::hidden()
    } else {
        Progress::start("reading")
    };
    let (source, record_times) = (Source::open(&arguments.data)?, OnceLock::new());
    let mut write = |model: &Model, reports: &[Report]| -> Result<()> {
        for report in reports {
            output.tick(model, report)?;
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
    let Notes { remarks, left_out } = match &source {
        Source::Archive(folder) if is_run_as_it_was(&arguments, folder, &mut replay)? => {
            rerun(folder, &mut replay, &record_times, write)?
        }
        _ => run(&arguments, &source, &mut replay, &record_times, |reports| write(&model, reports))?,
    };
    drop(progress);
    tables::tell_remarks(remarks);
    let open = replay.plant.open_periods();
    let shows_totals = arguments.only == Some(Only::Totals)
        || (arguments.format == Format::Jsonl && arguments.only.is_none());
    if arguments.open_periods {
        output.open_periods(replay.plant.model(), &open)?;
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

/// Whether an archive is replayed as the daemon ran it, each stretch with its own plant file. That takes the latest of
/// those, and an output that suits them all. If not, the given plant gets the operators' commands.
fn is_run_as_it_was(arguments: &Arguments, archive: &Path, replay: &mut Replay) -> Result<bool> {
    let has_fixed_columns = match arguments.format {
        Format::Jsonl => false,
        Format::Csv => !matches!(arguments.only, Some(Only::Alarms | Only::Totals)),
        Format::Summary => arguments.only != Some(Only::Totals),
        Format::Html => true,
    };
    let (runs, is_plain) = (Runs::read(archive)?, arguments.record.takes_all() && !arguments.smooth);
    let commands = CommandFile::of_archive(archive)?;
    if arguments.record.corrections.is_none()
        && commands.commands().any(|command| command.action.is_correction())
    {
        super::tell(
            "note",
            "the archive has corrections, which are not applied; give its corrections.toml with --corrections",
        );
    }
    if runs.is_latest(replay.plant.model()) && is_plain && !has_fixed_columns {
        return Ok(true);
    }
    if runs.all.iter().any(|run| run.sha256 != replay.plant.model().file.sha256) {
        super::tell(
            "note",
            "all of the archive is replayed with this plant file, though another one ran for some of it",
        );
    }
    if arguments.record.corrections.is_none() {
        replay.plant.plan(commands.operations_after(0));
    }
    Ok(false)
}

/// Leaves the plant that has come through the archive in the `replay`.
fn rerun(
    archive: &Path,
    replay: &mut Replay,
    record_times: &OnceLock<RangeInclusive<Nanos>>,
    mut write: impl FnMut(&Model, &[Report]) -> Result<()>,
) -> Result<Notes> {
    let layout = replay.plant.layout().clone();
    if let Some(times) = ArchivedTicks::find(archive, Nanos::MIN..=Nanos::MAX)?.times() {
        record_times.get_or_init(|| times);
    }
    let mut rerun = Rerun::new(archive, &layout, Nanos::MIN, replay.plant.corrections(), Purpose::Replay)?;
    rerun.run_until(Nanos::MAX, &layout, &mut |plant| {
        write(plant.model(), std::slice::from_ref(plant.report()))
    })?;
    replay.plant = rerun.plant;
    Ok(Notes { remarks: Vec::new(), left_out: LeftOut::default() })
}

/// One thread reads, one estimates, and this one writes. The first sets the `record_times`.
fn run(
    arguments: &Arguments,
    source: &Source,
    replay: &mut Replay,
    record_times: &OnceLock<RangeInclusive<Nanos>>,
    mut write: impl FnMut(&[Report]) -> Result<()>,
) -> Result<Notes> {
    let model = replay.plant.model().clone();
    let length = (BATCH / model.sensors.len().max(model.variables.len())).max(LEAST_TICKS);
    let (mut ticks, ticks_taken) = relay::<OwnedTick>(length);
    let (mut reports, reports_taken) = relay::<Report>(length);
    let amendments = replay.plant.amendments();
    let read = move || {
        let give = |time, readings: Readings| ticks.give(|tick| tick.set(time, readings));
        arguments.record.read(source, (&model, amendments), record_times, give)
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
