//! A journal's frames: the plants' names and tags, twice, and then lists of entries that go by their numbers.

use super::frames;
use crate::daemon::entry::Entry;
use crate::estimate::Layout;
use crate::state::format1;
use anyhow::Result;
use foldhash::HashMap;
use std::sync::Arc;

type Names = Vec<(String, Vec<String>)>;

pub fn opening(plants: &[Arc<Layout>]) -> Vec<u8> {
    let tags = |plant: &Layout| plant.model.sensors.iter().map(|sensor| sensor.tag.clone()).collect();
    let names: Names = plants.iter().map(|plant| (plant.model.name.clone(), tags(plant))).collect();
    let (mut bytes, frame) = (frames::header(), rmp_serde::to_vec(&names).unwrap_or_default());
    frames::push(&mut bytes, &frame);
    frames::push(&mut bytes, &frame);
    bytes
}

/// Adds a journal's entries, in the numbers of `plants`, and returns whether all were read and had a
/// place. It fails only if the journal is of a newer format.
pub fn read(bytes: &[u8], plants: &[Arc<Layout>], entries: &mut Vec<Entry>) -> Result<bool> {
    let read = frames::read(bytes)?;
    let decoded = |frame: &[u8]| rmp_serde::from_slice::<format1::Names>(frame).ok();
    let mut sound = read.frames.iter().flatten().peekable();
    let opening = sound.next();
    let Some(names) = opening.and_then(|frame| decoded(frame)) else { return Ok(bytes.is_empty()) };
    sound.next_if(|frame| Some(*frame) == opening);

    let places: HashMap<&str, u32> = plants.iter().map(|plant| plant.model.name.as_str()).zip(0..).collect();
    let moved = names.iter().map(|(name, tags)| {
        let plant = *places.get(name.as_str())?;
        let sensors = plants[plant as usize].model.sensor_numbers();
        Some((plant, tags.iter().map(|tag| sensors.get(tag.as_str()).map(|&sensor| sensor as u32)).collect()))
    });
    let moved: Vec<Option<(u32, Vec<Option<u32>>)>> = moved.collect();
    let renumbered = |mut entry: Entry| {
        if let Entry::Reading { plant, sensor, .. } | Entry::Past { plant, sensor, .. } = &mut entry {
            *sensor = (*moved.get(*plant as usize)?.as_ref()?.1.get(*sensor as usize)?)?;
        }
        if let Some(plant) = entry.plant() {
            *plant = moved.get(*plant as usize)?.as_ref()?.0;
        }
        Some(entry)
    };
    let mut is_whole = read.is_whole;
    for frame in sound {
        let batch: Result<Vec<Entry>, _> = if read.is_format_1 {
            rmp_serde::from_slice(frame).map(|old: Vec<_>| old.into_iter().map(from_format_1).collect())
        } else {
            rmp_serde::from_slice(frame)
        };
        let expected = batch.as_ref().ok().map(|batch| entries.len() + batch.len());
        entries.extend(batch.into_iter().flatten().filter_map(renumbered));
        is_whole &= expected == Some(entries.len());
    }
    Ok(is_whole)
}

fn from_format_1(entry: format1::Entry) -> Entry {
    match entry {
        format1::Entry::Reading { plant, sensor, value, time, arrived } => {
            Entry::Reading { plant, sensor, value, time, arrived }
        }
        format1::Entry::Clock(now) => Entry::Clock(now),
        format1::Entry::Command { plant, text } => Entry::Command { plant, text: text.into() },
    }
}
