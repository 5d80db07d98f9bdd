//! What only all sections together can settle.

use super::dates::DateOrder;
use super::names::Names;
use super::omissions::Omissions;
use super::rows::{Row, decode};
use super::section::Section;
use anyhow::{Result, anyhow, bail};

/// Gives each section its date order, and refuses sheets that compete.
pub fn settle(sections: &mut [Section], omissions: &[Omissions], names: &Names) -> Result<()> {
    // One section's 13th tells the order of all that leave it open.
    let proven: Vec<DateOrder> =
        sections.iter().filter(|section| section.is_order_proven).map(|section| section.order).collect();
    for section in sections.iter_mut() {
        let Some(rival) = section.rival.take() else { continue };
        match (proven.contains(&section.order), proven.contains(&rival.0)) {
            (true, false) => {}
            (false, true) => (section.order, section.facts) = rival,
            _ => {
                let row = &section.layout.sample.rows[0];
                let date = decode(row.cell(section.layout.groups[0].clock.column()));
                let error = anyhow!(
                    "line {}: {date:?} could have the day or the month first; give --date-order dmy or mdy",
                    row.start.lines + 1
                );
                return Err(error.context(section.place(&omissions[section.file])));
            }
        }
    }
    for (place, section) in sections.iter().enumerate() {
        if section.text.sheet.is_none() {
            continue;
        }
        let overlaps = |other: &&Section| {
            other.file == section.file
                && other.text.sheet != section.text.sheet
                && section.facts.span.zip(other.facts.span).is_some_and(
                    |((start, end), (other_start, other_end))| start < other_end && other_start < end,
                )
        };
        for other in sections[..place].iter().filter(overlaps) {
            let fed: foldhash::HashSet<u32> = other.fed().collect();
            if let Some(number) = section.fed().find(|number| fed.contains(number)) {
                let [one, other] =
                    [other, section].map(|section| section.text.sheet.as_deref().unwrap_or_default());
                bail!(
                    "{}: the sheets `{one}` and `{other}` both have `{}` for the same times; choose with --sheet",
                    omissions[section.file].name,
                    names.name(number)
                );
            }
        }
    }
    Ok(())
}
