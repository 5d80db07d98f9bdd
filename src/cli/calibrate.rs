use super::{Format, tables};
use crate::calibrate::{self, Calibration, Record, TrialRun};
use crate::engine;
use crate::ingest::{Assembler, Readings, parse_time_in};
use crate::model::{Nanos, Source};
use anyhow::{Context, Result, anyhow, ensure};
use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The plant file; its sigmas are the first guesses
    plant: PathBuf,
    /// Tables of readings from a time when the sensors were sound
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Learn only from this time on, such as 2026-01-31 or 2026-01-31T08:00
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Learn only from before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Leave out a spell; repeat it for more
    #[arg(long, value_name = "FROM..TO")]
    except: Vec<String>,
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

/// The times that are to be learnt from.
struct HealthyTime {
    within: Range<Nanos>,
    except: Vec<Range<Nanos>>,
}

impl HealthyTime {
    /// A time that states no zone is in that of the tables.
    fn new(arguments: &Arguments) -> Result<Self> {
        let span = |from: Option<&str>, to: Option<&str>| {
            let time = |text: Option<&str>, open_end: Nanos| match text.filter(|text| !text.is_empty()) {
                Some(text) => {
                    parse_time_in(text, arguments.tables.time_zone.as_ref()).map_err(|cause| anyhow!(cause))
                }
                None => Ok(open_end),
            };
            let span = time(from, Nanos::MIN)?..time(to, Nanos::MAX)?;
            ensure!(!span.is_empty(), "the end is not after the start");
            Ok(span)
        };
        let spell = |text: &String| {
            let ends = text.split_once("..").context("write it like 2026-01-05..2026-01-07T12:00");
            ends.and_then(|(from, to)| span(Some(from), Some(to))).with_context(|| format!("--except {text}"))
        };
        Ok(Self {
            within: span(arguments.from.as_deref(), arguments.to.as_deref()).context("--from and --to")?,
            except: arguments.except.iter().map(spell).collect::<Result<_>>()?,
        })
    }

    fn contains(&self, time: Nanos) -> bool {
        self.within.contains(&time) && !self.except.iter().any(|spell| spell.contains(&time))
    }
}

pub fn main(arguments: Arguments) -> Result<()> {
    let (name, text) = (arguments.plant.display().to_string(), engine::read_text(&arguments.plant)?);
    let (model, source) = (engine::load_text(&name, &text)?.model.clone(), Source::new(&name, &text));
    super::tell_warnings(&arguments.plant, &model);
    let (healthy, mut record) = (HealthyTime::new(&arguments)?, Record::new(&model)?);
    let mut assembler = Assembler::new(&model);
    let mut add_tick = |time, readings: Readings| {
        record.add_tick(time, readings);
        Ok(())
    };
    tables::read(&arguments.data, &tables::sensors(&model), &arguments.tables, |time, cells| {
        if healthy.contains(time) {
            assembler.row(time, cells, &mut add_tick)?;
        }
        Ok(())
    })?;
    tables::tell_duplicates(assembler.finish(add_tick)?);
    record.apply_delays();
    ensure!(record.given > 0, "no reading is left to learn from; see --from, --to and --except");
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
    let (choices, has_plots) = (arguments.choices, arguments.plot.is_some());
    let trial = has_plots
        .then(|| super::with_rounds_shown(|progress| TrialRun::new(&record, &source, choices, progress)));
    let mut calibration =
        super::with_rounds_shown(|progress| Calibration::new(record, &source, choices, progress))?;
    if let Some(path) = &arguments.write {
        let written = calibration.rewrite(&text)?;
        engine::load_text(&name, &written).context("what was learnt does not make a valid plant")?;
        super::write_file(path, written)?;
    }
    if let Some((path, trial)) = arguments.plot.as_ref().zip(trial) {
        super::write_file(path, calibration.plots(trial)?.html())?;
    }
    match arguments.format {
        Format::Text => calibration.write(&mut std::io::stdout())?,
        Format::Json => writeln!(std::io::stdout(), "{}", serde_json::to_string(&calibration)?)?,
    }
    Ok(())
}
