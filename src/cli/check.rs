use super::progress::Progress;
use crate::check::PlantCheck;
use crate::engine::Plant;
use crate::estimate::Layout;
use crate::model::{Model, format_duration};
use crate::simulate::operating_point;
use crate::text::counted;
use anyhow::{Result, anyhow, bail};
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
    #[arg(long, default_value = "text")]
    format: super::Format,
    #[command(flatten)]
    tables: super::tables::Options,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    let progress = Progress::start("reading the plant files");
    let plants = super::plants::load(&arguments.plants, None)?;
    drop(progress);
    for (path, layout, _) in plants {
        let (model, name) = (&*layout.model, path.display().to_string());
        if arguments.format == super::Format::Text {
            let (variables, equations) =
                (counted(model.shown_variables(), "variable"), counted(model.equations.len(), "equation"));
            let (sensors, period) =
                (counted(model.shown_sensors(), "sensor"), format_duration(model.timing.period));
            writeln!(
                out,
                "{name}: `{}` is valid: {variables}, {equations}, {sensors}, a tick every {period}",
                model.name
            )?;
        }
        if arguments.quiet {
            continue;
        }
        out.flush()?;
        let absent: Vec<usize> =
            arguments.without.iter().map(|tag| sensor(model, tag)).collect::<Result<_>>()?;
        let at = arguments.at.as_ref().map(|data| state_at(&layout, data, &arguments.tables)).transpose()?;
        let layout = match model.has_line_ups() {
            true => Arc::new(
                Layout::new(Arc::new(model.lined_up(at.as_ref().map(|own| &own.0[..]))))
                    .map_err(|failure| anyhow!(failure.describe(model)))?,
            ),
            false => layout.clone(),
        };
        let model = &*layout.model;
        let is_relative = |sensor: &crate::model::Sensor| {
            sensor.sigma.share + sensor.accuracy.unwrap_or_default().share > 0.0
        };
        let has_kpis = model.totals.as_ref().is_some_and(|totals| !totals.kpis.is_empty());
        let needs_values = layout.is_nonlinear || has_kpis || model.sensors.iter().any(is_relative);
        let progress = Progress::start(&format!("{name}: finding a steady state"));
        let values = match at {
            Some((_, values)) => Ok(values),
            None if needs_values => {
                operating_point(&layout).map(|point| point.0).map_err(|failure| failure.describe(model))
            }
            None => Ok(vec![0.0; model.variables.len()]),
        };
        // The file is valid even if its guesses are too poor to study it at.
        let show_step = |step: &str| progress.set(format!("{name}: {step}"), None);
        let check = values.and_then(|values| PlantCheck::new(model, &values, &absent, &show_step));
        drop(progress);
        match (check, arguments.format) {
            (Ok(check), super::Format::Text) => check.write(&mut out).and_then(|()| writeln!(out))?,
            (Ok(check), super::Format::Json) => writeln!(out, "{}", serde_json::to_string(&check)?)?,
            (Err(cause), super::Format::Text) if arguments.at.is_none() => {
                super::tell(
                    "warning",
                    format!(
                        "{name}: cannot be studied at its guesses: {cause}; add `guess` values, or use --at"
                    ),
                );
            }
            (Err(cause), _) => bail!(
                "{name}: cannot be studied: {cause}; add `guess` values, or give a typical row with --at"
            ),
        }
    }
    Ok(out.flush()?)
}

fn sensor(model: &Model, tag: &str) -> Result<usize> {
    model.sensor_by_tag(tag).map(|sensor| sensor.0).map_err(|cause| anyhow!("--without: {cause}"))
}

/// One row's readings, and the plant's values when it has stood there for long enough to fix them.
fn state_at(
    layout: &Arc<Layout>,
    data: &Path,
    options: &super::tables::Options,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let (model, mut fullest, mut first) = (&*layout.model, Vec::<(u32, f64)>::new(), None);
    super::tables::read(&[data.to_owned()], &super::tables::sensors(model), options, |time, row| {
        // A long table has a row for each reading, so those of the first time are gathered.
        if *first.get_or_insert(time) == time {
            fullest.extend(row);
        } else if row.iter().filter(|cell| !cell.1.is_nan()).count()
            > fullest.iter().filter(|cell| !cell.1.is_nan()).count()
        {
            fullest = row.to_vec();
        }
        Ok(())
    })?;
    let mut readings = vec![f64::NAN; model.sensors.len()];
    for &(sensor, value) in &fullest {
        readings[sensor as usize] = value;
    }
    anyhow::ensure!(!fullest.is_empty(), "{}: there are no readings", data.display());
    let mut plant = Plant::new(layout.clone());
    for tick in 0..=i64::from(layout.settled) + 1 {
        plant.feed(tick * model.timing.period, &readings[..], |_| anyhow::Ok(()))?;
    }
    if let Some(failure) = plant.report().failure {
        return Err(anyhow!("{}: {}", data.display(), failure.describe(model)));
    }
    let values = plant.report().values.iter().zip(&model.variables);
    Ok((
        readings,
        values
            .map(|(&value, variable)| if value.is_nan() { variable.guess.unwrap_or(1.0) } else { value })
            .collect(),
    ))
}
