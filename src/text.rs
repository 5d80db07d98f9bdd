//! Plain text for a terminal.

use std::io::{self, Write};

/// "1 tick", "2 ticks"
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Aligns columns. A heading that starts with `>` aligns its column to the right.
pub fn write_table(out: &mut impl Write, headings: &[&str], rows: &[Vec<String>]) -> io::Result<()> {
    let top: Vec<String> =
        headings.iter().map(|heading| heading.trim_start_matches('>').to_string()).collect();
    let lines = || std::iter::once(&top).chain(rows);
    let width = |column: usize| lines().map(|line| line[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..headings.len()).map(width).collect();
    for line in lines() {
        let cells = line.iter().zip(headings).zip(&widths).map(|((cell, heading), &width)| {
            let padding = " ".repeat(width - cell.chars().count());
            if heading.starts_with('>') { padding + cell } else { format!("{cell}{padding}") }
        });
        writeln!(out, "  {}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
