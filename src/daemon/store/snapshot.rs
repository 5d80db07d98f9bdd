//! A snapshot's frames: one for each plant's records and one for each of its caches.

use super::States;
use super::frames::{self, Frames};
use crate::state::{PlantState, format1, records};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const RECORDS: &str = "records ";

/// What starts each frame, so that none depends on another.
#[derive(Serialize, Deserialize)]
struct Label {
    /// The first journal that the snapshot does not cover.
    journal: u64,
    frames: usize,
    plant: String,
    /// A name and a version.
    holds: String,
}

#[derive(Default)]
pub struct Snapshot {
    pub journal: u64,
    pub states: States,
    pub is_whole: bool,
    pub is_format_1: bool,
}

pub fn write(journal: u64, states: &States) -> Result<Vec<u8>> {
    let (mut bytes, count) = (frames::header(), states.values().map(|state| 2 + state.caches.len()).sum());
    for (plant, state) in states {
        let records = (&format!("{RECORDS}{}", records::VERSION), &rmp_serde::to_vec_named(&state.records)?);
        // Records are small and cannot be rebuilt, so they stand twice, apart.
        for (holds, contents) in [records].into_iter().chain(&state.caches).chain([records]) {
            let mut frame = rmp_serde::to_vec_named(&Label {
                journal,
                frames: count,
                plant: plant.clone(),
                holds: holds.clone(),
            })?;
            frame.extend_from_slice(contents);
            frames::push(&mut bytes, &frame);
        }
    }
    Ok(bytes)
}

/// Fails only if it is of a newer format.
pub fn read(bytes: &[u8]) -> Result<Snapshot> {
    let read = frames::read(bytes)?;
    if read.is_format_1 {
        return Ok(read_format_1(&read));
    }
    let mut snapshot = Snapshot { is_whole: read.is_whole, ..Snapshot::default() };
    let mut caches = BTreeMap::<String, BTreeMap<String, Vec<u8>>>::new();
    for mut frame in read.frames.iter().flatten().copied() {
        let Ok(label) = rmp_serde::from_read::<_, Label>(&mut frame) else {
            snapshot.is_whole = false;
            continue;
        };
        snapshot.journal = label.journal;
        snapshot.is_whole &= label.frames == read.frames.len();
        let Some(version) = label.holds.strip_prefix(RECORDS) else {
            caches.entry(label.plant).or_default().insert(label.holds, frame.to_vec());
            continue;
        };
        ensure!(version.parse().is_ok_and(|version: u32| version <= records::VERSION), "{}", super::NEWER);
        match rmp_serde::from_slice(frame) {
            Ok(records) => snapshot.states.entry(label.plant).or_default().records = records,
            Err(_) => snapshot.is_whole = false,
        }
    }
    for (plant, state) in &mut snapshot.states {
        state.caches = caches.remove(plant).unwrap_or_default();
    }
    Ok(snapshot)
}

fn read_format_1(read: &Frames) -> Snapshot {
    let index = read.frames.first().copied().flatten().and_then(|frame| rmp_serde::from_slice(frame).ok());
    let (is_indexed, (journal, names)): (_, format1::Index) = (index.is_some(), index.unwrap_or_default());
    let frames = read.frames.get(1..).unwrap_or_default();
    // A frame is named by its place. Damage may hide any number, so those after it count from the end.
    let named: Vec<(&String, &Option<&[u8]>)> = if names.len() == frames.len() {
        names.iter().zip(frames).collect()
    } else {
        let mut named: Vec<_> = names.iter().zip(frames).take_while(|(_, frame)| frame.is_some()).collect();
        if frames.contains(&None) {
            named
                .extend(names.iter().rev().zip(frames.iter().rev()).take_while(|(_, frame)| frame.is_some()));
        }
        named
    };
    let state = |frame: &Option<&[u8]>| PlantState::from_format_1(rmp_serde::from_slice((*frame)?).ok()?);
    let states: States =
        named.into_iter().filter_map(|(name, frame)| Some((name.clone(), state(frame)?))).collect();
    let is_whole = read.is_whole && is_indexed && states.len() == names.len();
    Snapshot { journal, states, is_whole, is_format_1: true }
}
