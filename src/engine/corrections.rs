//! What the corrections do to a plant's readings and rows, and which periods they bear on.

use super::{Period, Plant};
use crate::ingest::{Amendment, Amendments, Reading, format_time};
use crate::model::{Model, Nanos, Row, SensorId};
use crate::state::records::{Accepted, Change, Correction, Corrections, Place};
use foldhash::HashSet;
use std::ops::Range;

/// The corrections that stand, in one plant file's numbers.
#[derive(Default)]
pub(super) struct Effects {
    amendments: Amendments,
    /// The rows that are not believed for a span.
    pub set_aside: Vec<(Row, Range<Nanos>)>,
    replaced: Vec<(SensorId, Nanos)>,
}

impl Corrections {
    pub fn numbered(&self, number: u32) -> Option<&Correction> {
        self.all.iter().find(|correction| correction.number == number)
    }

    /// Those that have not been withdrawn.
    pub fn standing(&self) -> impl Iterator<Item = &Correction> {
        let withdrawn = self.all.iter().filter_map(|other| match other.change {
            Change::Withdraw { correction } => Some(correction),
            _ => None,
        });
        let withdrawn: HashSet<u32> = withdrawn.collect();
        self.all.iter().filter(move |correction| !withdrawn.contains(&correction.number))
    }

    /// The times of the readings that a change is about. One with no end lasts until its meter is replaced.
    pub fn times(&self, change: &Change) -> Range<Nanos> {
        let until_replaced = |tag: &String, from: Nanos| {
            let replacements = self.standing().filter_map(|other| match &other.change {
                Change::Replaced { sensor, time } if sensor == tag && *time > from => Some(*time),
                _ => None,
            });
            replacements.min().unwrap_or(Nanos::MAX)
        };
        match change {
            Change::Correct { sensor, from, to, .. }
            | Change::Exclude { sensor, from, to }
            | Change::Confirm { cause: Place::Sensor(sensor), from, to, .. } => {
                *from..to.unwrap_or_else(|| until_replaced(sensor, *from))
            }
            Change::Confirm { from, to, .. } => *from..to.unwrap_or(Nanos::MAX),
            Change::Enter { time, .. } | Change::Replaced { time, .. } => *time..time + 1,
            Change::Withdraw { correction } => {
                match self.numbered(*correction).map(|earlier| &earlier.change) {
                    None | Some(Change::Withdraw { .. }) => 0..0,
                    Some(earlier) => self.times(earlier),
                }
            }
        }
    }

    /// A correction of what has been edited out of the plant file does nothing.
    fn effects(&self, model: &Model) -> Effects {
        let mut effects = Effects::default();
        for Correction { change, .. } in self.standing() {
            let Some(row) = change.place().and_then(|place| model.row_at(&place)) else { continue };
            let times = self.times(change);
            let Some(id) = row.sensor() else {
                effects.set_aside.push((row, times));
                continue;
            };
            let sensor = id.0 as u32;
            match *change {
                Change::Correct { scale, offset, .. } => {
                    effects.amendments.add_span(sensor, times, Amendment::Linear { scale, offset });
                }
                Change::Enter { time, value, .. } => {
                    effects.amendments.enter(Reading { sensor, time, value })
                }
                Change::Replaced { time, .. } => effects.replaced.push((id, time)),
                Change::Exclude { .. } | Change::Confirm { .. } | Change::Withdraw { .. } => {
                    effects.amendments.add_span(sensor, times.clone(), Amendment::Excluded);
                    effects.set_aside.push((row, times));
                }
            }
        }
        effects
    }
}

impl Correction {
    /// What was done, by whom and why.
    pub fn sentence(&self) -> String {
        let span = |from: &Nanos, to: &Option<Nanos>| match to {
            Some(to) => format!("from {} to {}", format_time(*from), format_time(*to)),
            None => format!("from {} on", format_time(*from)),
        };
        let what = match &self.change {
            Change::Correct { sensor, from, to, scale, offset } => {
                let times = if *scale == 1.0 { String::new() } else { format!("{scale} × ") };
                let sign = if *offset < 0.0 { '−' } else { '+' };
                let plus = if *offset == 0.0 { String::new() } else { format!(" {sign} {}", offset.abs()) };
                format!("{sensor} counts as {times}its reading{plus} {}", span(from, to))
            }
            Change::Exclude { sensor, from, to } => format!("{sensor} is not used {}", span(from, to)),
            Change::Enter { sensor, time, value } => {
                format!("{sensor} read {value} at {}", format_time(*time))
            }
            Change::Confirm {
                alarm,
                cause: Place::Sensor(name) | Place::Node(name) | Place::Equation(name),
                from,
                to,
            } => {
                format!("{name} was the cause of the alarm {alarm}, and is not believed {}", span(from, to))
            }
            Change::Replaced { sensor, time } => format!("{sensor} was replaced at {}", format_time(*time)),
            Change::Withdraw { correction } => format!("correction {correction} is withdrawn"),
        };
        let reason = self.reason.trim().trim_end_matches('.');
        format!("Correction {}, by {}: {what}. Reason: {reason}.", self.number, self.by)
    }
}

impl Plant {
    pub fn corrections(&self) -> &Corrections {
        &self.corrections
    }

    /// What the readings must go through before the plant gets them.
    pub fn amendments(&self) -> Amendments {
        self.effects.amendments.clone()
    }

    pub fn set_corrections(&mut self, corrections: Corrections) {
        (self.effects, self.corrections) = (corrections.effects(self.model()), corrections);
    }

    /// The earliest time that a correction changes, if the plant has passed that.
    pub fn reach_of(&self, correction: &Correction) -> Option<Nanos> {
        let start = self.corrections.times(&correction.change).start;
        let jitter = self.model().timing.jitter;
        self.last_time.is_some_and(|last| start <= last + jitter).then_some(start - jitter)
    }

    /// It counts from the next tick on. If it reaches back, the figures are stale until they are worked out again.
    pub fn add_correction(&mut self, correction: Correction) {
        if let Some(reach) = self.reach_of(&correction) {
            self.mark_stale(reach);
        }
        self.note_number(correction.number);
        let mut corrections = std::mem::take(&mut self.corrections);
        corrections.all.retain(|other| other.number != correction.number);
        corrections.all.push(correction);
        corrections.all.sort_by_key(|correction| correction.number);
        self.set_corrections(corrections);
    }

    pub fn mark_stale(&mut self, from: Nanos) {
        let stale_from = &mut self.corrections.stale_from;
        *stale_from = Some(stale_from.map_or(from, |earlier| earlier.min(from)));
    }

    pub(super) fn note_number(&mut self, number: u32) {
        self.corrections.last_number = self.corrections.last_number.max(number);
    }

    /// Takes the place of the `published` plant, whose past this one has worked out again with the same plant file. The
    /// report then has the alarms that differ.
    pub fn succeed(&mut self, published: &Self) {
        self.obey_planned(Nanos::MAX);
        self.commanded.clear();
        self.set_corrections(Corrections { stale_from: None, ..published.corrections.clone() });
        self.ledger.continue_revisions(&published.ledger);
        self.alarms.succeed(&published.alarms);
        self.tell_alarms();
    }

    /// Notes that a period has been published with this revision, so that the next is higher.
    pub fn note_published(&mut self, period: &Period) {
        self.ledger.note_revisions(period.schedule, period.from, period.revision + 1);
    }

    /// Forgets what was known of the meters that have been replaced `since` the last tick, and by this one's `time`.
    pub(super) fn replace_meters(&mut self, since: Option<Nanos>, time: Nanos) {
        let is_now = |&&(_, replaced): &&(SensorId, Nanos)| since < Some(replaced) && replaced <= time;
        let sensors: Vec<SensorId> =
            self.effects.replaced.iter().filter(is_now).map(|&(sensor, _)| sensor).collect();
        for sensor in sensors {
            let accepted = self.accepted.entry(Row::Sensor(sensor.0)).or_default();
            // How wrong the whole plant file is has nothing to do with this meter.
            *accepted = Accepted { is_replaced: true, times: accepted.times, ..Accepted::default() };
            self.hand_out_accepted();
            self.ledger.forget_offsets(sensor, time);
        }
    }

    /// Lists in each period the corrections that bear on it.
    pub(super) fn with_corrections(&self, mut periods: Vec<Period>) -> Vec<Period> {
        for period in &mut periods {
            let bears = |correction: &&Correction| {
                let times = self.corrections.times(&correction.change);
                // A composite sample tells of a span before its time.
                let over = match &correction.change {
                    Change::Enter { sensor, .. } => {
                        let sensor = self.model().sensors.iter().find(|known| known.tag == *sensor);
                        sensor.and_then(|sensor| sensor.sampling?.over).map_or(0, |over| over - 1)
                    }
                    _ => 0,
                };
                times.start.saturating_sub(over) <= period.to && times.end > period.from + 1
            };
            period.corrections = self.corrections.all.iter().filter(bears).cloned().collect();
        }
        periods
    }
}
