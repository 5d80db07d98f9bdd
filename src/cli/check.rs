use super::progress::Progress;
use super::{Format, tables};
use crate::check::PlantCheck;
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::ingest::{Cells, Wanted};
use crate::model::{Model, Sensor, format_duration};
use crate::simulate::operating_point;
use crate::text::counted;
use anyhow::{Result, anyhow, bail, ensure};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(clap::Args)]
pub struct Arguments {
    /// Plant files, or folders of them
    #[arg(required = true, value_name = "PLANT")]
    plants: Vec<PathBuf>,
    /// Show the plant without this sensor
    #[arg(long, value_name = "TAG", value_delimiter = ',')]
    without: Vec<String>,
    /// Study the plant at this table's first row that has every reading [default: at its guesses]
    #[arg(long, value_name = "DATA")]
    at: Option<PathBuf>,
    /// Only find mistakes
    #[arg(long, short, conflicts_with_all = ["without", "at", "format"])]
    quiet: bool,
    /// Print the flat plant file that the includes, templates and equipment come to
    #[arg(long, conflicts_with_all = ["without", "at", "format", "quiet"])]
    expanded: bool,
    /// List what a reload would keep and lose of this state directory; the daemon may be running
    #[arg(long, value_name = "STATE_DIR", conflicts_with_all = ["without", "at", "quiet", "expanded"])]
    against: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    tables: tables::Options,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    if arguments.expanded {
        let [path] = &arguments.plants[..] else { bail!("--expanded takes one plant file") };
        // It is printed first, as it may be what explains a mistake.
        let (_, text) = crate::engine::read_plant(path)?;
        out.write_all(text.source.text.as_bytes())?;
        out.flush()?;
        return text.load().map(drop);
    }
    let progress = Progress::start("reading the plant files");
    let files = super::plants::load(&arguments.plants, None)?;
    drop(progress);
    if let Some(folder) = &arguments.against {
        let plants: Vec<_> = files.into_iter().map(|file| file.layout).collect();
        return super::against::write(&plants, folder, arguments.format, &mut out);
    }
    for file in files {
        let name = file.path.display().to_string();
        if arguments.format == Format::Text {
            writeln!(out, "{name}: {}", verdict(&file.layout.model))?;
        }
        if arguments.quiet {
            continue;
        }
        out.flush()?;
        match (examine(&name, file.layout, &arguments)?, arguments.format) {
            (Ok(check), Format::Text) => {
                check.write(&mut out)?;
                writeln!(out)?;
            }
            (Ok(check), Format::Json) => writeln!(out, "{}", serde_json::to_string(&check)?)?,
            // The file is valid even if its guesses are too poor to study it at.
            (Err(cause), Format::Text) if arguments.at.is_none() => {
                let advice = "add `guess` values, or use --at";
                super::tell(
                    "warning",
                    format!("{name}: cannot be studied at its guesses: {cause}; {advice}"),
                );
            }
            (Err(cause), _) => bail!(
                "{name}: cannot be studied: {cause}; add `guess` values, or give a typical row with --at"
            ),
        }
    }
    Ok(out.flush()?)
}

fn verdict(model: &Model) -> String {
    format!(
        "`{}` is valid: {}, {}, {}, a tick every {}",
        model.name,
        counted(model.shown_variables(), "variable"),
        counted(model.equations.len() - model.stage_values, "equation"),
        counted(model.shown_sensors(), "sensor"),
        format_duration(model.timing.period)
    )
}

/// The outer error is a mistake in the arguments. The inner one says why the plant cannot be studied.
fn examine(name: &str, mut layout: Arc<Layout>, arguments: &Arguments) -> Result<Result<PlantCheck, String>> {
    let mut absent = Vec::new();
    for tag in &arguments.without {
        let sensor = layout.model.sensor_by_tag(tag).map_err(|cause| anyhow!("--without: {cause}"))?;
        absent.push(sensor.0);
    }
    let given = arguments.at.as_ref().map(|data| state_at(&layout, data, &arguments.tables)).transpose()?;

    let progress = Progress::start(&format!("{name}: finding a steady state"));
    if layout.model.has_line_ups() {
        let lined_up = layout.model.lined_up(given.as_ref().map(|state| &state.readings[..]));
        let rebuilt = Layout::new(Arc::new(lined_up));
        layout = Arc::new(rebuilt.map_err(|failure| anyhow!(failure.describe(&layout.model)))?);
    }
    let model = &*layout.model;
    let values = match given {
        Some(state) => state.values,
        None if depends_on_values(&layout) => match operating_point(&layout) {
            Ok((values, _)) => values,
            Err(failure) => return Ok(Err(failure.describe(model))),
        },
        None => vec![0.0; model.variables.len()],
    };
    let show_step = |step: &str| progress.set(format!("{name}: {step}"), None);
    Ok(PlantCheck::new(model, &values, &absent, &show_step))
}

/// Whether the findings change with where the plant runs.
fn depends_on_values(layout: &Layout) -> bool {
    let model = &layout.model;
    let is_relative = |sensor: &Sensor| sensor.sigma.share + sensor.accuracy.unwrap_or_default().share > 0.0;
    let has_kpis = model.totals.as_ref().is_some_and(|totals| !totals.kpis.is_empty());
    layout.is_nonlinear || has_kpis || model.sensors.iter().any(is_relative)
}

struct SteadyState {
    /// By sensor.
    readings: Vec<f64>,
    /// By variable, once the plant has stood at those readings for long enough to fix them.
    values: Vec<f64>,
}

fn state_at(layout: &Arc<Layout>, data: &Path, options: &tables::Options) -> Result<SteadyState> {
    let model = &*layout.model;
    let readings = fullest_row(model, data, options)?;
    let _progress = Progress::start(&format!("{}: settling the plant", data.display()));
    let mut plant = Plant::new(layout.clone());
    for tick in 0..=i64::from(layout.settled) + 1 {
        plant.feed(tick * model.timing.period, &readings[..], |_| anyhow::Ok(()))?;
    }
    if let Some(failure) = plant.report().failure {
        bail!("{}: {}", data.display(), failure.describe(model));
    }
    let mut values = plant.report().values.to_vec();
    for (value, variable) in values.iter_mut().zip(&model.variables) {
        if value.is_nan() {
            *value = variable.guess.unwrap_or(1.0);
        }
    }
    Ok(SteadyState { readings, values })
}

/// By sensor, the first row that has the most readings.
fn fullest_row(model: &Model, data: &Path, options: &tables::Options) -> Result<Vec<f64>> {
    let count = |cells: &Cells| cells.iter().filter(|(_, value)| !value.is_nan()).count();
    let mut fullest = Vec::new();
    let mut first_time = None;
    tables::read(&[data.to_owned()], &Wanted::of_sensors(model), options, |time, row| {
        // A long table has a row for each reading, so those of the first time are gathered.
        if *first_time.get_or_insert(time) == time {
            fullest.extend_from_slice(row);
        } else if count(row) > count(&fullest) {
            fullest = row.to_vec();
        }
        Ok(())
    })?;
    ensure!(!fullest.is_empty(), "{}: there are no readings", data.display());
    let mut readings = vec![f64::NAN; model.sensors.len()];
    for (sensor, value) in fullest {
        readings[sensor as usize] = value;
    }
    Ok(readings)
}
