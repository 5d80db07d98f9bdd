//! The layout of a state file: a line with the format's version, then frames, each with its length
//! and its checksum.

use anyhow::{Context, Result, ensure};
use std::path::Path;

const MAGIC: &str = "reconcild state ";
const VERSION: u32 = 1;

pub fn header() -> Vec<u8> {
    format!("{MAGIC}{VERSION}\n").into_bytes()
}

pub fn push(bytes: &mut Vec<u8>, frame: &[u8]) {
    bytes.extend([frame.len() as u32, crc32fast::hash(frame)].into_iter().flat_map(u32::to_le_bytes));
    bytes.extend_from_slice(frame);
}

/// The frames up to the first that is wrong or unfinished.
#[derive(Default)]
pub struct Read {
    pub frames: Vec<Vec<u8>>,
    pub is_damaged: bool,
    pub is_cut: bool,
}

pub fn read(path: &Path) -> Result<Read> {
    let (bytes, mut read) =
        (std::fs::read(path).with_context(|| path.display().to_string())?, Read::default());
    let line = bytes.split(|&byte| byte == b'\n').next().and_then(|line| std::str::from_utf8(line).ok());
    let version = line.and_then(|line| line.strip_prefix(MAGIC)?.parse::<u32>().ok());
    ensure!(
        version <= Some(VERSION),
        "{}: a newer reconcild wrote this; upgrade, or use another state directory",
        path.display()
    );
    let Some(mut rest) = bytes.strip_prefix(&header()[..]) else {
        return Ok(Read { is_cut: true, is_damaged: !header().starts_with(&bytes), ..read });
    };
    while !rest.is_empty() && !read.is_cut && !read.is_damaged {
        let number = |at: usize| Some(u32::from_le_bytes(*rest.get(at..)?.first_chunk()?));
        match number(0).and_then(|length| rest.get(8..)?.split_at_checked(length as usize)) {
            None => read.is_cut = true,
            Some((frame, _)) if frame.is_empty() || Some(crc32fast::hash(frame)) != number(4) => {
                read.is_damaged = true
            }
            Some((frame, after)) => {
                read.frames.push(frame.to_vec());
                rest = after;
            }
        }
    }
    Ok(read)
}
