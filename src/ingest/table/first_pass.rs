//! The first pass over a section, which makes its `SectionFacts`.

use super::dates::DateOrder;
use super::facts::SectionFacts;
use super::layout::TableLayout;
use super::names::Names;
use super::rows::{Row, Text, decode};
use super::walk::{Timed, Walk};
use crate::model::{Nanos, SECOND};
use anyhow::{Result, bail};

const HOUR: Nanos = 3600 * SECOND;

/// One series of times.
#[derive(Clone, Default)]
struct Track {
    last: Option<Nanos>,
    step: Nanos,
    labels: Vec<Vec<u8>>,
    /// The first two ways in which its tag is spelt.
    tags: Vec<Vec<u8>>,
}

impl Track {
    /// Refuses a tag whose times repeat or turn back under another label, as those of two stations do.
    fn follow_labels(
        &mut self,
        layout: &TableLayout,
        row: &impl Row,
        tag: &[u8],
        starts_over: bool,
    ) -> Result<()> {
        let mut labels = layout.labels.iter().copied().zip(&self.labels);
        let changed = labels.find(|&(column, earlier)| row.cell(column) != earlier);
        if starts_over && let Some((column, earlier)) = changed {
            let [tag, one, other] = [tag, earlier, row.cell(column)].map(decode);
            bail!(
                "{tag:?} has readings for both {one:?} and {other:?}; choose with --where {:?}",
                format!("{}={one}", layout.sample.titles[column])
            );
        }
        if changed.is_some() || self.labels.is_empty() {
            self.labels = layout.labels.iter().map(|&column| row.cell(column).to_vec()).collect();
        }
        Ok(())
    }
}

impl SectionFacts {
    pub fn take(text: &Text, layout: &TableLayout, order: DateOrder, names: &Names) -> Result<Self> {
        let (mut walk, mut facts) =
            (Walk::new(text, layout, names, order, None)?, Self { is_sorted: true, ..Self::default() });
        let (mut tracks, mut last) = (foldhash::HashMap::<(usize, bool), Track>::default(), Nanos::MIN);
        let (mut rises, mut falls, mut repeated_hour) = (0, 0, None);
        let columns = layout.groups.iter().flat_map(|group| group.clock.columns());
        let wanted =
            if layout.sample.tag.is_some() || !layout.filters.is_empty() { None } else { columns.max() };
        while walk.advance(wanted.map_or(usize::MAX, |column| column + 1))? {
            for &Timed { series, is_exact, time, is_local, is_night, .. } in &walk.times {
                let (track, line) = (tracks.entry((series, is_exact)).or_default(), walk.rows.line());
                let step = time - track.last.replace(time).unwrap_or(time);
                if let Some(tag) = layout.sample.tag.map(|column| walk.rows.cell(column)) {
                    if track.tags.len() < 2 && track.tags.iter().all(|spelling| spelling != tag) {
                        track.tags.push(tag.to_vec());
                    }
                    let starts_over = (step == 0 || step.signum() == -track.step.signum()) && !is_night;
                    if let Err(cause) = track.follow_labels(layout, &walk.rows, tag, starts_over) {
                        bail!("line {line}: {cause}");
                    }
                }
                let is_off_by = |hours: Nanos| {
                    track.step != 0
                        && track.step.abs() <= HOUR
                        && (step - track.step - hours * track.step.signum() * HOUR).abs()
                            <= track.step.abs() / 2
                };
                if is_night && is_off_by(-1) {
                    repeated_hour.get_or_insert(line);
                } else if is_night && is_off_by(1) {
                    facts.skipped_hour.get_or_insert(line);
                }
                if step != 0 {
                    track.step = step;
                }
                rises += u64::from(step > 0);
                falls += u64::from(step < 0);
                facts.rows += 1;
                facts.is_local |= is_local;
                facts.is_sorted &= std::mem::replace(&mut last, time) <= time;
                facts.span =
                    Some(facts.span.map_or((time, time), |(first, end)| (first.min(time), end.max(time))));
            }
        }
        let is_in_order = rises.min(falls) <= tracks.len() as u64 + facts.rows / 1000;
        if is_in_order && let Some(line) = repeated_hour {
            bail!(
                "line {line}: the hour repeats, as local time does in autumn; give --time-zone, such as Europe/Berlin"
            );
        }
        let tag_count = if layout.sample.tag.is_some() { names.all.len() } else { 0 };
        for number in 0..tag_count {
            let tags = [true, false]
                .iter()
                .find_map(|&is_exact| tracks.get(&(number, is_exact)))
                .map_or(&[][..], |track| &track.tags);
            if let [one, other] = tags {
                bail!(
                    "the tags {:?} and {:?} could both be `{}`; give the sensor its `column`",
                    decode(one),
                    decode(other),
                    names.name(number as u32)
                );
            }
            facts.tags.push(tags.first().cloned());
        }
        (facts.is_falling, facts.end) = (falls > rises, walk.next_header);
        facts.is_sorted &= !facts.is_falling;
        Ok(facts)
    }
}
