//! What only all sections together can settle.

use super::dates::DateOrder;
use super::names::Names;
use super::omissions::Omissions;
use super::rows::{Row, decode};
use super::section::Section;
use anyhow::{Result, anyhow, bail};

/// Gives each section its date order, and refuses sheets that compete.
pub fn settle(sections: &mut [Section], accounts: &[Omissions], names: &Names) -> Result<()> {
    // One section's 13th tells the order of all that leave it open.
    let proven: Vec<DateOrder> =
        sections.iter().filter(|own| own.is_order_proven).map(|own| own.order).collect();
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
                return Err(error.context(section.place(&accounts[section.file])));
            }
        }
    }
    for (place, own) in sections.iter().enumerate().filter(|own| own.1.text.sheet.is_some()) {
        let overlaps = |other: &&Section| {
            other.file == own.file
                && other.text.sheet != own.text.sheet
                && own.facts.span.zip(other.facts.span).is_some_and(|(a, b)| a.0 < b.1 && b.0 < a.1)
        };
        for other in sections[..place].iter().filter(overlaps) {
            let fed: foldhash::HashSet<u32> = other.fed().collect();
            if let Some(number) = own.fed().find(|number| fed.contains(number)) {
                let [one, other] =
                    [other, own].map(|section| section.text.sheet.as_deref().unwrap_or_default());
                bail!(
                    "{}: the sheets `{one}` and `{other}` both have `{}` for the same times; choose with --sheet",
                    accounts[own.file].name,
                    names.name(number)
                );
            }
        }
    }
    Ok(())
}
