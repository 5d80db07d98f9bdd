//! The layout of a state file: a line with the format's version, and then frames.
//!
//! A frame is a mark, its length, a checksum of the length, a checksum of the contents, and the
//! contents. So the next frame can be found after any damage.

use crate::state::format1;
use anyhow::{Result, ensure};

const MAGIC: &str = "reconcild state ";
const VERSION: u32 = 2;
const MARK: [u8; 4] = *b"\xc1rcd";

pub fn header() -> Vec<u8> {
    format!("{MAGIC}{VERSION}\n").into_bytes()
}

pub fn push(bytes: &mut Vec<u8>, frame: &[u8]) {
    let length = (frame.len() as u32).to_le_bytes();
    bytes.extend([MARK, length, checksum(&length), checksum(frame)].as_flattened());
    bytes.extend_from_slice(frame);
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_le_bytes()
}

/// The frame that `bytes` start with, and the rest, if it is whole.
fn frame(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (head, rest) = bytes.split_at_checked(16)?;
    let [mark, length, of_length, of_contents] = *head.as_chunks::<4>().0 else { return None };
    if mark != MARK || of_length != checksum(&length) {
        return None;
    }
    let (frame, rest) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
    // A fuzzer could never guess it.
    (of_contents == checksum(frame) || cfg!(fuzzing)).then_some((frame, rest))
}

pub struct Frames<'a> {
    pub is_format_1: bool,
    /// None stands for a stretch of damage, of one frame or more.
    pub frames: Vec<Option<&'a [u8]>>,
    pub is_whole: bool,
}

/// Fails only if the format is newer than this one.
pub fn read(bytes: &[u8]) -> Result<Frames<'_>> {
    let line = bytes.split(|&byte| byte == b'\n').next().and_then(|line| std::str::from_utf8(line).ok());
    let version = line.and_then(|line| line.strip_prefix(MAGIC)?.parse::<u32>().ok());
    ensure!(version <= Some(VERSION), "{}", super::NEWER);
    let mut rest = bytes.get(header().len()..).unwrap_or_default();
    // The frames tell the format even if the first line is damaged.
    let is_format_1 = format1::frame(rest).is_some() || (version == Some(1) && frame(rest).is_none());
    let mut frames = Vec::new();
    while !rest.is_empty() {
        let found = if is_format_1 { format1::frame(rest) } else { frame(rest) };
        if found.is_some() || frames.last() != Some(&None) {
            frames.push(found.map(|found| found.0));
        }
        rest = found.map_or(&rest[1..], |found| found.1);
    }
    let is_whole = version == Some(if is_format_1 { 1 } else { VERSION }) && !frames.contains(&None);
    Ok(Frames { is_format_1, frames, is_whole })
}
