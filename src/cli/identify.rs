use super::{Format, tables};
use crate::identify::{Choices, Identified, Series};
use crate::model::{Nanos, SECOND};
use anyhow::{Result, ensure};
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// Tables of readings; each is a record of its own, and they share one model
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// A column that drives the plant; repeat it for more
    #[arg(long = "input", required = true, value_name = "COLUMN")]
    inputs: Vec<String>,
    /// A column that responds; repeat it for more
    #[arg(long = "output", required = true, value_name = "COLUMN")]
    outputs: Vec<String>,
    /// Write the model as a plant file
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// eiv: write the reconciled series and its residuals as CSV
    #[arg(long, value_name = "FILE")]
    series: Option<PathBuf>,
    /// Write plots of the fit as one HTML file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    choices: Choices,
    #[command(flatten)]
    tables: tables::Options,
}

pub fn main(arguments: Arguments) -> Result<()> {
    let (names, mut records) = ([&arguments.inputs[..], &arguments.outputs].concat(), Vec::new());
    let outputs =
        [("--write", &arguments.write), ("--series", &arguments.series), ("--plot", &arguments.plot)];
    super::ensure_apart(&arguments.data, &outputs)?;
    let period = arguments.tables.row_step;
    let options = tables::Options { row_step: Some(period.unwrap_or(1)), ..arguments.tables };
    let wanted: Vec<_> =
        names.iter().map(|name| crate::ingest::Wanted { name: name.clone(), ..Default::default() }).collect();
    for path in &arguments.data {
        let mut rows: Vec<(Nanos, Vec<f64>)> = Vec::new();
        tables::read(std::slice::from_ref(path), &wanted, &options, |time, cells| {
            if rows.last().is_none_or(|last| last.0 != time) {
                rows.push((time, vec![f64::NAN; names.len()]));
            }
            if let Some(row) = rows.last_mut() {
                for &(column, value) in cells {
                    row.1[column as usize] = value;
                }
            }
            Ok(())
        })?;
        for (column, name) in names.iter().enumerate() {
            ensure!(
                rows.iter().any(|row| !row.1[column].is_nan()),
                "{}: `{name}` has no readings",
                path.display()
            );
        }
        // Rows one nanosecond apart were counted, for want of a time column.
        if period.is_none() && rows.last().is_some_and(|last| last.0 < 1000.max(rows.len() as Nanos)) {
            let needs_time =
                arguments.write.is_some() || arguments.choices.method == crate::identify::Method::Reduced;
            ensure!(
                !needs_time,
                "{}: there is no time column; give --period, or --time-column",
                path.display()
            );
            for row in &mut rows {
                row.0 *= SECOND;
            }
        }
        records.push(rows);
    }
    let series = Series::new(arguments.inputs, arguments.outputs, &records, period)?;
    let found = super::with_rounds_shown(|progress| Identified::new(&series, &arguments.choices, progress))?;
    if let Some(path) = &arguments.write {
        super::write_file(
            path,
            found.plant_file(&series, &path.file_stem().unwrap_or_default().to_string_lossy()),
        )?;
    }
    if let Some(path) = &arguments.series {
        let mut table = Vec::new();
        found.write_series(&series, &mut table)?;
        super::write_file(path, table)?;
    }
    if let Some(path) = &arguments.plot {
        super::write_file(path, found.plots(&series)?.html())?;
    }
    match arguments.format {
        Format::Text => found.write(&series, &mut std::io::stdout())?,
        Format::Json => writeln!(std::io::stdout(), "{}", serde_json::to_string(&found)?)?,
    }
    Ok(())
}
