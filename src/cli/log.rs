//! The log, on stderr.

use crate::daemon::LogFormat;
use anyhow::{Result, anyhow};
use std::io::IsTerminal;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn start(level: &str, format: LogFormat) -> Result<()> {
    let level: LevelFilter = level
        .parse()
        .map_err(|_| anyhow!("`{level}` is not a log level; give error, warn, info or debug"))?;
    let log = tracing_subscriber::registry().with(Targets::new().with_target("reconcild", level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with(lines.with_ansi(std::io::stderr().is_terminal())).try_init()?,
        LogFormat::Json => log.with(lines.json().flatten_event(true)).try_init()?,
    }
    Ok(())
}
