//! When findings become an alarm, and when the alarm ends.

use super::{Finding, Suspect};
use crate::model::Nanos;
use std::collections::BTreeMap;

/// Checked ticks in a row that must blame a sensor before it is named.
const RAISE_AFTER: u32 = 4;
/// Checked ticks in a row without blame before an alarm clears.
const CLEAR_AFTER: u32 = 6;
/// Their mean normalized correction must be below this too, so a borderline bias does not chatter.
const CLEAR_BELOW: f64 = 1.5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AlarmState {
    Raised,
    Updated,
    Cleared,
}

impl AlarmState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Raised => "raised",
            Self::Updated => "updated",
            Self::Cleared => "cleared",
        }
    }

    pub fn stands(self) -> bool {
        self != Self::Cleared
    }
}

#[derive(Debug, Clone)]
pub struct Alarm {
    pub state: AlarmState,
    /// The tick of its latest change.
    pub time: Nanos,
    /// The first tick of the episode. With `first_sensor` it identifies the alarm.
    pub since: Nanos,
    pub first_sensor: usize,
    pub finding: Finding,
}

struct Episode {
    alarm: Alarm,
    /// The current run of ticks without blame: its length and the sum of its normalized corrections.
    calm: (u32, f64),
    /// Blamed ticks in a row whose finding differed from the alarm's.
    outdated: u32,
}

#[derive(Default)]
pub struct Alarms {
    /// For each sensor that was blamed when last checked: for how many ticks, and since when.
    streaks: BTreeMap<usize, (u32, Nanos)>,
    episodes: Vec<Episode>,
}

impl Alarms {
    pub fn active(&self) -> impl Iterator<Item = &Alarm> {
        self.episodes.iter().map(|episode| &episode.alarm)
    }

    /// Takes in a tick's findings and the `normalized` corrections of the other sensors, and adds
    /// what changed to `changes`. A tick that does not check a sensor counts neither way.
    pub fn update(
        &mut self,
        time: Nanos,
        findings: &[Finding],
        normalized: &[f64],
        changes: &mut Vec<Alarm>,
    ) {
        if findings.is_empty() && self.streaks.is_empty() && self.episodes.is_empty() {
            return;
        }
        let blamed = findings
            .iter()
            .enumerate()
            .flat_map(|(k, finding)| sensors(finding).map(move |sensor| (sensor, k)));
        let blamed: BTreeMap<usize, usize> = blamed.collect();
        self.streaks.retain(|sensor, _| blamed.contains_key(sensor) || normalized[*sensor].is_nan());
        for &sensor in blamed.keys() {
            let streak = self.streaks.entry(sensor).or_insert((0, time));
            streak.0 = streak.0.saturating_add(1);
        }
        // A finding counts for those of its suspects that every recent tick has blamed.
        let lasting = |finding: &Finding| {
            let is_lasting = |suspect: &&Suspect| self.streaks[&suspect.sensor].0 >= RAISE_AFTER;
            let suspects: Vec<Suspect> = finding.suspects.iter().filter(is_lasting).copied().collect();
            (!suspects.is_empty()).then_some(Finding { suspects, ..*finding })
        };

        let mut is_covered = vec![false; findings.len()];
        for episode in &mut self.episodes {
            let own = sensors(&episode.alarm.finding).find_map(|sensor| blamed.get(&sensor).copied());
            let state = match own {
                Some(k) if std::mem::replace(&mut is_covered[k], true) => episode.blamed(None),
                Some(k) => episode.blamed(lasting(&findings[k])),
                None => episode.spared(normalized),
            };
            if let Some(state) = state {
                (episode.alarm.state, episode.alarm.time) = (state, time);
                changes.push(episode.alarm.clone());
            }
        }
        self.episodes.retain(|episode| episode.alarm.state != AlarmState::Cleared);
        let uncovered = findings.iter().zip(is_covered).filter(|(_, is_covered)| !is_covered);
        for finding in uncovered.filter_map(|(finding, _)| lasting(finding)) {
            let first_sensor = finding.suspects[0].sensor;
            let alarm = Alarm {
                state: AlarmState::Raised,
                time,
                since: self.streaks[&first_sensor].1,
                first_sensor,
                finding,
            };
            changes.push(alarm.clone());
            self.episodes.push(Episode { alarm, calm: (0, 0.0), outdated: 0 });
        }
    }
}

impl Episode {
    fn blamed(&mut self, finding: Option<Finding>) -> Option<AlarmState> {
        self.calm = (0, 0.0);
        let (told, now) = (&self.alarm.finding, finding?);
        let (a, b) = (told.suspects[0], now.suspects[0]);
        let has_moved =
            (a.bias - b.bias).abs() > (3.0 * a.bias_sigma.hypot(b.bias_sigma)).max(0.25 * a.bias.abs());
        self.outdated = if has_moved || !sensors(told).eq(sensors(&now)) { self.outdated + 1 } else { 0 };
        (self.outdated >= RAISE_AFTER).then(|| {
            (self.alarm.finding, self.outdated) = (now, 0);
            AlarmState::Updated
        })
    }

    fn spared(&mut self, normalized: &[f64]) -> Option<AlarmState> {
        let suspects = self.alarm.finding.suspects.iter();
        let along_bias = suspects.map(|suspect| normalized[suspect.sensor] * suspect.bias.signum());
        let z = along_bias.filter(|z| !z.is_nan()).reduce(f64::max)?;
        self.calm = (self.calm.0 + 1, self.calm.1 + z);
        if self.calm.0 < CLEAR_AFTER {
            return None;
        }
        let (ticks, sum) = std::mem::take(&mut self.calm);
        (sum / f64::from(ticks) < CLEAR_BELOW).then_some(AlarmState::Cleared)
    }
}

fn sensors(finding: &Finding) -> impl Iterator<Item = usize> {
    finding.suspects.iter().map(|suspect| suspect.sensor)
}
