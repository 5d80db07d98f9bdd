//! A historian's export as a plant's past, read on a thread of its own.

use crate::ingest::{TableOptions, Tables, Taken, Ticks, Wanted, open_table};
use crate::model::{Model, Nanos};
use anyhow::{Context, Result};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use tracing::{info, warn};

/// This many ticks are read ahead.
const WAITING: usize = 256;

/// The ticks of the tables, oldest first. An error ends them.
pub type PastTicks = Receiver<Result<(Nanos, Vec<Taken>)>>;

pub fn read(paths: &[PathBuf], model: &Arc<Model>) -> Result<PastTicks> {
    let ((give, ticks), paths, model) = (sync_channel(WAITING), paths.to_vec(), model.clone());
    std::thread::Builder::new().name("warm".into()).spawn(move || {
        if let Err(error) = give_all(&paths, &model, &give) {
            _ = give.send(Err(error));
        }
    })?;
    Ok(ticks)
}

fn give_all(paths: &[PathBuf], model: &Model, give: &SyncSender<Result<(Nanos, Vec<Taken>)>>) -> Result<()> {
    let (files, columns) =
        (paths.iter().map(|path| open_table(path)).collect::<Result<_>>()?, Wanted::of_sensors(model));
    let mut ticks = Ticks::new(model);
    ticks.keep_log(true);
    let send =
        |tick: Nanos, taken: Vec<Taken>| give.send(Ok((tick, taken))).ok().context("the plant has stopped");
    let remarks = Tables::open(files, &columns, &TableOptions::default())?.read(|time, cells| {
        // A row that repeats another's time is left out, as in a replay.
        _ = ticks.add_row(time, cells);
        ticks.refusals().for_each(drop);
        while let Some((tick, _)) = ticks.next_of_record() {
            send(tick, ticks.take_log())?;
        }
        Ok(())
    })?;
    while let Some((tick, _)) = ticks.close_first() {
        send(tick, ticks.take_log())?;
    }
    for remark in remarks {
        if remark.is_warning {
            warn!(plant = model.name, "{}", remark.text);
        } else {
            info!(plant = model.name, "{}", remark.text);
        }
    }
    Ok(())
}
