//! A file as texts, whatever its format, compression or encoding.

use super::rows::Text;
use crate::panics::contained;
use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::fs::File;
use std::io::{BufReader, Read, Seek};

/// Its texts, and the sheets that are left out. `sheets` are the only ones that are wanted, if any are given.
pub fn texts(mut file: File, sheets: &[String], may_be_packed: bool) -> Result<(Vec<Text>, Vec<String>)> {
    let start = start_of(&mut file)?;
    let text = match &start[..] {
        [0x1f, 0x8b, ..] if may_be_packed => {
            let unpacked = copied(flate2::read::MultiGzDecoder::new(BufReader::new(file)));
            return texts(unpacked.context("cannot unpack it")?, sheets, false);
        }
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return contained(|| super::workbook::texts(file, sheets)).context("the workbook is damaged")?;
        }
        [b'P', b'A', b'R', b'1', 0..=31, ..] => Text::written(super::parquet::as_text(file)?, None),
        _ => plain(file, &start)?,
    };
    Ok((vec![text], Vec::new()))
}

fn start_of(file: &mut File) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    file.rewind()?;
    file.take(1 << 20).read_to_end(&mut start)?;
    file.rewind()?;
    Ok(start)
}

fn copied(mut input: impl Read) -> Result<File> {
    let mut copy = tempfile::tempfile()?;
    std::io::copy(&mut input, &mut copy)?;
    Ok(copy)
}

fn plain(mut file: File, start: &[u8]) -> Result<Text> {
    let head = &start[..start.len().min(4096)];
    let has_zeros =
        |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count() > head.len() / 8;
    let wide = match (head, has_zeros(0), has_zeros(1)) {
        ([0xff, 0xfe, ..], false, _) | (_, false, true) => Some(encoding_rs::UTF_16LE),
        ([0xfe, 0xff, ..], _, false) | (_, true, false) => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let mut start = start.to_vec();
    if wide.is_some() {
        file = copied(DecodeReaderBytesBuilder::new().encoding(wide).strip_bom(true).build(file))?;
        start = start_of(&mut file)?;
    }
    // A logger may pad its file with zeros.
    let head = &start[..start.iter().rposition(|&byte| byte != 0).unwrap_or(0).min(4096)];
    if head.iter().filter(|byte| matches!(byte, 0..=8 | 14..=25)).count() > 2 + head.len() / 32 {
        bail!("this is not a table; give CSV, gzipped CSV, a workbook or Parquet");
    }
    Ok(Text::saved(file, &start))
}
