//! From the monitor's findings to the events of alarms, and back from the alarms that were stored.
//!
//! One trouble is told once. Sensors that go wrong together give findings that come and go, so findings that list the
//! same rows share an *episode*, which has one alarm. It outlasts its findings by a hold, which doubles each time that
//! the trouble comes back.

use super::alarms::{Alarm, Alarms};
use super::lengths::NEIGHBOURS;
use super::monitor::{Finding, Monitor, Origin, Suspect};
use super::rows::Rows;
use super::tuning::TUNING;
use super::verdict::{Advice, AlarmKey, Cause, Event, GrossError, Shape, Symptom, Verdict};
use crate::model::{Nanos, Row, RowId};
use serde::{Deserialize, Serialize};

/// A `model` alarm names this many of its part's sensors.
const EXAMPLES: usize = 3;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Episodes {
    /// Those whose alarms stand, and those that ended lately.
    all: Vec<Episode>,
    model_alarm: Option<AlarmKey>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Episode {
    alarm: AlarmKey,
    /// What it listed last.
    rows: Vec<RowId>,
    /// The last tick at which one of its faults was there, and for how many more it stands.
    last_seen: u64,
    hold: u64,
    /// How often the same trouble has come back before it.
    recurrences: u32,
    has_ended: bool,
}

impl Episode {
    fn new(alarm: AlarmKey, finding: &Finding, now: u64) -> Self {
        let rows = finding.causes.iter().map(|cause| cause.row).collect();
        Self { alarm, rows, last_seen: now, hold: 0, recurrences: 0, has_ended: false }
    }

    /// The hold doubles with each recurrence, and would have bridged the pause since the `earlier` one if that was short.
    fn follow(&mut self, earlier: &Self, now: u64) {
        let pause = now - earlier.last_seen;
        self.recurrences = earlier.recurrences + u32::from(pause > 2 * TUNING.settling_ticks);
        let doubled =
            TUNING.first_hold.saturating_mul(2u64.saturating_pow(self.recurrences.saturating_sub(1)));
        self.hold = doubled.max(if pause <= TUNING.short_pause { pause } else { 0 }).min(TUNING.longest_hold);
    }
}

impl Episodes {
    /// Goes on from the stored alarms of a part, with no evidence.
    pub fn resume(rows: &Rows, monitor: &mut Monitor, alarms: &Alarms) -> Self {
        let mut episodes = Self::default();
        for Alarm { key, verdict, since, .. } in alarms.standing() {
            match verdict {
                Verdict::WrongModel { examples, .. } if rows.find(Row::Sensor(examples[0].0)).is_some() => {
                    episodes.model_alarm = Some(*key);
                }
                Verdict::GrossError(error) => {
                    if let Some(finding) = Finding::resumed(rows, *key, *since, error) {
                        episodes.all.push(Episode::new(*key, &finding, 0));
                        monitor.findings.push(finding);
                    }
                }
                _ => {}
            }
        }
        episodes
    }

    /// Ends the findings whose alarm is no longer theirs: an operator has dealt with it, or its sensor has proved to be
    /// stuck.
    pub fn give_up_lost_alarms(&mut self, monitor: &mut Monitor, alarms: &Alarms) {
        let now = monitor.now();
        let is_ours =
            |key| alarms.get(key).is_some_and(|alarm| matches!(alarm.verdict, Verdict::GrossError(_)));
        for lost in self.all.extract_if(.., |episode| !episode.has_ended && !is_ours(episode.alarm)) {
            for finding in monitor.findings.iter_mut().filter(|finding| finding.alarm == Some(lost.alarm)) {
                // The ticks that wait for their neighbours still have the fault.
                finding.calm_since = Some(now + NEIGHBOURS as u64);
                finding.end(now);
            }
        }
    }

    pub fn events(&mut self, rows: &Rows, monitor: &mut Monitor, time: Nanos, alarms: &Alarms) -> Vec<Event> {
        let (now, mut events) = (monitor.now(), Vec::new());
        for place in 0..monitor.findings.len() {
            if needs_an_alarm(rows, monitor, place) {
                let (key, raised) = self.alarm_for(rows, &monitor.findings[place], now, time);
                monitor.findings[place].alarm = Some(key);
                events.extend(raised);
            }
        }
        for episode in self.all.iter_mut().filter(|episode| !episode.has_ended) {
            let key = episode.alarm;
            let findings: Vec<&Finding> =
                monitor.standing().filter(|finding| finding.alarm == Some(key)).collect();
            if findings.is_empty() && now > episode.last_seen + episode.hold {
                events.push(Event::repaired(key));
                episode.has_ended = true;
            }
            if findings.iter().any(|finding| finding.calm_since.is_none()) {
                episode.last_seen = now;
                episode.rows =
                    findings.iter().flat_map(|finding| &finding.causes).map(|cause| cause.row).collect();
                events.push(Event::Revised { key, verdict: verdict(rows, &findings, now) });
            }
        }
        self.all.retain(|episode| now <= episode.last_seen + TUNING.recurrence + 3 * episode.hold);
        events.extend(self.model_event(rows, monitor, time, alarms));
        events
    }

    /// A standing alarm that lists one of a finding's causes, or else a new one with the event that raises it.
    fn alarm_for(
        &mut self,
        rows: &Rows,
        finding: &Finding,
        now: u64,
        time: Nanos,
    ) -> (AlarmKey, Option<Event>) {
        let alike = || self.all.iter().filter(|episode| episode.rows.iter().any(|&row| finding.lists(row)));
        if let Some(episode) =
            alike().find(|episode| !episode.has_ended && finding.alarm != Some(episode.alarm))
        {
            return (episode.alarm, None);
        }
        let earlier = alike().filter(|episode| episode.has_ended);
        let (key, raised) = Event::raising(time, finding.since, verdict(rows, &[finding], now));
        let mut episode = Episode::new(key, finding, now);
        if let Some(earlier) = earlier.max_by_key(|episode| episode.last_seen) {
            episode.follow(earlier, now);
        }
        self.all.push(episode);
        (key, Some(raised))
    }

    /// Of the one alarm that says that the part's sigmas or equations are wrong.
    fn model_event(&mut self, rows: &Rows, monitor: &Monitor, time: Nanos, alarms: &Alarms) -> Option<Event> {
        if monitor.now() < TUNING.start_ticks {
            return None;
        }
        self.model_alarm.take_if(|key| alarms.get(*key).is_none());
        let limit = if self.model_alarm.is_some() {
            TUNING.believed_above * TUNING.width_step
        } else {
            TUNING.wrong_above
        };
        let (symptom, times) = if monitor.scatter.typical < limit {
            (Symptom::Offsets, monitor.scatter.allowance.sqrt())
        } else {
            (Symptom::Scatter, monitor.scatter.typical.sqrt())
        };
        let accepted = rows.accepted.iter().map(|accepted| accepted.times).fold(0.0, f64::max);
        if times <= accepted * TUNING.believed_above {
            return Some(Event::repaired(self.model_alarm.take()?));
        }
        let sensors =
            rows.all().filter(|&row| rows.is_sensor(row)).filter_map(|row| rows.in_plant[row].sensor());
        let verdict = Verdict::WrongModel { examples: sensors.take(EXAMPLES).collect(), symptom, times };
        if let Some(key) = self.model_alarm {
            return Some(Event::Revised { key, verdict });
        }
        let (key, raised) = Event::raising(time, time, verdict);
        self.model_alarm = Some(key);
        Some(raised)
    }
}

/// Whether a finding is ready to be told, or has come apart from the others of its alarm.
fn needs_an_alarm(rows: &Rows, monitor: &Monitor, place: usize) -> bool {
    let (finding, now) = (&monitor.findings[place], monitor.now());
    if finding.has_ended || finding.calm_since.is_some() {
        return false;
    }
    if finding.alarm.is_some() {
        let is_partner = |other: &&Finding| !other.has_ended && other.alarm == finding.alarm;
        let overlaps = |other: &Finding| other.causes.iter().any(|cause| finding.lists(cause.row));
        let (older, younger) = (&monitor.findings[..place], &monitor.findings[place + 1..]);
        return now >= monitor.last_found + TUNING.settling_ticks
            && older.iter().any(|other| is_partner(&other) && other.calm_since.is_none())
            && !older.iter().chain(younger).filter(is_partner).any(overlaps);
    }
    // Faults that come together are all found before any is told, as each changes the others' lists.
    let is_reviewed = finding.is_jump() || finding.next_review > monitor.last_found;
    let is_ripe = matches!(finding.origin, Origin::Burst { .. })
        || (is_reviewed && !monitor.has_suspicions())
        || now >= finding.found + TUNING.settling_ticks;
    let may_be_tolerated = |cause: &Suspect| {
        let (bias, tolerated) =
            (finding.bias_of(cause, now), rows.tolerated_bias(&monitor.noise, cause.row, cause.level));
        let least =
            finding.noise.map_or(bias.size.abs() - TUNING.agreement_sigmas * bias.sigma, |_| bias.sigma);
        tolerated > 0.0 && least < tolerated && cause.gauge_of.is_none()
    };
    is_ripe && !finding.causes.iter().any(may_be_tolerated)
}

/// Of an alarm's findings, the oldest first.
fn verdict(rows: &Rows, findings: &[&Finding], now: u64) -> Verdict {
    let (first, assumed) = (findings[0], findings[0].assumed_cause());
    let mut all: Vec<(&Finding, &Suspect)> = findings
        .iter()
        .flat_map(|&finding| finding.causes.iter().map(move |cause| (finding, cause)))
        .collect();
    all.sort_by_key(|(_, cause)| (cause.row != assumed.row, cause.row));
    all.dedup_by_key(|(_, cause)| cause.row);
    let sensors = all.iter().filter(|(_, cause)| rows.is_sensor(cause.row)).count();
    let is_only_one =
        findings.len() == 1 && (all.len() == 1 || (sensors == 1 && rows.is_sensor(assumed.row)));
    let is_sized = is_only_one || rows.expects(assumed.row, first.assumed_bias(now).size);
    let shape = match first.noise {
        Some(_) if first.shape == Shape::Erratic => Shape::Erratic,
        Some(_) => Shape::Noise,
        None if assumed.gauge_of.is_some() => Shape::Ramp,
        None => first.shape,
    };
    let cause = |&(finding, cause): &(&Finding, &Suspect)| Cause {
        row: rows.in_plant[cause.row],
        bias: finding.bias_of(cause, now),
        fit: Some(cause.fit),
    };
    let (is_bias, sign) = (first.noise.is_none(), if rows.is_sensor(assumed.row) { 1.0 } else { -1.0 });
    Verdict::GrossError(GrossError {
        causes: all.iter().map(cause).collect(),
        shape,
        is_sized,
        normalized: is_bias.then(|| first.bias.size / first.bias.sigma * assumed.per_lead.signum()),
        gain: (shape == Shape::Gain && is_sized && assumed.row == first.lead()).then(|| first.course.gain()),
        level: (assumed.level > 0.0).then_some(assumed.level),
        accumulated: (is_bias && is_sized)
            .then_some(sign * assumed.per_lead * (first.accumulated + first.accumulated_before)),
        next_meter: first
            .next_meter
            .map(|advice| Advice { variable: rows.variables[advice.variable.0], ..advice }),
    })
}
