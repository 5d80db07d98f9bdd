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
    /// Its spellings so far, with whether each is exact.
    tags: Vec<(Vec<u8>, bool)>,
}

impl SectionFacts {
    pub fn take(text: &Text, layout: &TableLayout, order: DateOrder, names: &Names) -> Result<Self> {
        let (mut walk, mut facts) =
            (Walk::new(text, layout, names, order, None)?, Self { is_sorted: true, ..Self::default() });
        let (mut tracks, mut last) = (foldhash::HashMap::<(usize, bool), Track>::default(), Nanos::MIN);
        let (mut rises, mut falls, mut repeated_hour) = (0, 0, None);
        let columns = layout.groups.iter().flat_map(|group| &group.clock.parts).map(|part| part.1);
        let wanted =
            if layout.sample.tag.is_some() || !layout.filters.is_empty() { None } else { columns.max() };
        while walk.advance(wanted.map_or(usize::MAX, |column| column + 1))? {
            for &Timed { series, is_exact, time, is_local, is_night, .. } in &walk.times {
                let (track, line) = (tracks.entry((series, is_exact)).or_default(), walk.rows.line());
                let step = time - track.last.replace(time).unwrap_or(time);
                if let Some(tag) = layout.sample.tag.map(|column| walk.rows.cell(column)) {
                    if track.tags.len() < 2 && track.tags.iter().all(|own| own.0 != tag) {
                        track.tags.push((tag.to_vec(), is_exact));
                    }
                    let changed =
                        layout.labels.iter().zip(&track.labels).find(|own| walk.rows.cell(*own.0) != *own.1);
                    if let Some((&column, earlier)) =
                        changed.filter(|_| (step == 0 || step.signum() == -track.step.signum()) && !is_night)
                    {
                        let (title, [tag, one, other]) = (
                            &layout.sample.titles[column],
                            [tag, earlier, walk.rows.cell(column)].map(decode),
                        );
                        bail!(
                            "line {line}: {tag:?} has readings for both {one:?} and {other:?}; choose with --where {:?}",
                            format!("{title}={one}")
                        );
                    } else if changed.is_some() || track.labels.is_empty() {
                        track.labels =
                            layout.labels.iter().map(|&column| walk.rows.cell(column).to_vec()).collect();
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
                (track.step, rises, falls) = (
                    if step == 0 { track.step } else { step },
                    rises + u64::from(step > 0),
                    falls + u64::from(step < 0),
                );
                (facts.rows, facts.is_local) = (facts.rows + 1, facts.is_local || is_local);
                facts.is_sorted &= std::mem::replace(&mut last, time) <= time;
                facts.span =
                    Some(facts.span.map_or((time, time), |(first, end)| (first.min(time), end.max(time))));
            }
        }
        if let Some(line) =
            repeated_hour.filter(|_| rises.min(falls) <= tracks.len() as u64 + facts.rows / 1000)
        {
            bail!(
                "line {line}: the hour repeats, as local time does in autumn; give --time-zone, such as Europe/Berlin"
            );
        }
        for number in (0..names.all.len()).filter(|_| layout.sample.tag.is_some()) {
            let tags = [true, false]
                .iter()
                .find_map(|&is_exact| tracks.get(&(number, is_exact)))
                .map_or(&[][..], |own| &own.tags);
            if let [one, other] = tags {
                bail!(
                    "the tags {:?} and {:?} could both be `{}`; give the sensor its `column`",
                    decode(&one.0),
                    decode(&other.0),
                    names.name(number as u32)
                );
            }
            facts.tags.push(tags.first().map(|own| own.0.clone()));
        }
        (facts.is_falling, facts.end) = (falls > rises, walk.next_header);
        facts.is_sorted &= !facts.is_falling;
        Ok(facts)
    }
}
