//! From the monitor's findings to alarms, and back from the alarms that were stored.
//!
//! One trouble is told once. Sensors that go wrong together give findings that come and go, so findings that list
//! the same rows share an alarm. An alarm outlasts its findings by a hold, which doubles each time that it comes back.

use super::alarms::{Alarm, Alarms, Kind, Shape, Verdict};
use super::blocks::{MONITORED, TestedBlock};
use super::causes::Bias;
use super::finding::{Cause, Finding};
use super::monitor::Monitor;
use super::outliers::NEIGHBOURS;
use super::rows::Rows;
use super::tuning::TUNING;
use crate::model::{Nanos, Row, RowId, SensorId};
use serde::{Deserialize, Serialize};

/// A `model` alarm names so many of its part's sensors.
const EXAMPLES: usize = 3;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Teller {
    /// The alarms that stand, and those that were cleared lately.
    episodes: Vec<Episode>,
    model_alarm: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Episode {
    alarm: u64,
    /// What it listed last.
    rows: Vec<RowId>,
    /// The last tick at which it had a finding, and for how many more it stands.
    last_seen: u64,
    hold: u64,
    is_cleared: bool,
}

impl Teller {
    /// Goes on from the stored alarms of a part, with no evidence.
    pub fn resume(rows: &Rows, monitor: &mut Monitor, alarms: &Alarms) -> Self {
        let mut teller = Self::default();
        for alarm in alarms.standing() {
            let is_ours = |sensor: &SensorId| rows.in_plant.find(&Row::Sensor(sensor.0)).is_some();
            if alarm.verdict.part.first().is_some_and(is_ours) && !alarm.verdict.is_excursion() {
                teller.model_alarm = Some(alarm.number);
            } else if alarm.verdict.kind.is_statistical()
                && let Some(finding) = resumed(rows, alarm)
            {
                let rows = finding.causes.iter().map(|cause| cause.row).collect();
                teller.episodes.push(Episode {
                    alarm: alarm.number,
                    rows,
                    last_seen: 0,
                    hold: 0,
                    is_cleared: false,
                });
                monitor.findings.push(finding);
            }
        }
        teller
    }

    /// Ends the findings whose alarm is no longer theirs: an operator has taken a sensor out of service, or it has
    /// proved to be stuck.
    pub fn give_up_lost_alarms(&mut self, monitor: &mut Monitor, alarms: &Alarms) {
        let now = monitor.now();
        for lost in self
            .episodes
            .extract_if(.., |episode| !episode.is_cleared && !alarms.is_statistical(episode.alarm))
        {
            for finding in monitor.findings.iter_mut().filter(|finding| finding.alarm == Some(lost.alarm)) {
                // The ticks that wait for their neighbours still have the fault.
                finding.calm_since = Some(now + NEIGHBOURS as u64);
                finding.end(now);
            }
        }
    }

    /// Raises, revises and clears the alarms.
    pub fn tell(&mut self, rows: &Rows, monitor: &mut Monitor, time: Nanos, alarms: &mut Alarms) {
        let now = monitor.now();
        for place in 0..monitor.findings.len() {
            if needs_an_alarm(rows, monitor, place) {
                let alarm = self.alarm_for(rows, &monitor.findings[place], now, alarms);
                monitor.findings[place].alarm = Some(alarm);
            }
        }
        for episode in self.episodes.iter_mut().filter(|episode| !episode.is_cleared) {
            let findings: Vec<&Finding> =
                monitor.standing().filter(|finding| finding.alarm == Some(episode.alarm)).collect();
            if !findings.is_empty() {
                episode.last_seen = now;
            } else if now > episode.last_seen + episode.hold {
                alarms.clear(episode.alarm);
                episode.is_cleared = true;
            }
            if findings.iter().any(|finding| finding.calm_since.is_none()) {
                episode.rows =
                    findings.iter().flat_map(|finding| &finding.causes).map(|cause| cause.row).collect();
                alarms.revise(episode.alarm, verdict(rows, &findings, now));
            }
        }
        self.episodes.retain(|episode| now <= episode.last_seen + TUNING.recurrence + 3 * episode.hold);
        self.tell_of_the_model(rows, monitor, time, alarms);
    }

    /// A standing alarm that lists one of a finding's causes, or else a new one.
    fn alarm_for(&mut self, rows: &Rows, finding: &Finding, now: u64, alarms: &mut Alarms) -> u64 {
        let is_alike = |episode: &&Episode| episode.rows.iter().any(|&row| finding.lists(row));
        let is_open = |episode: &&Episode| !episode.is_cleared && finding.alarm != Some(episode.alarm);
        if let Some(episode) = self.episodes.iter().filter(is_open).find(is_alike) {
            return episode.alarm;
        }
        let earlier = self.episodes.iter().filter(|episode| episode.is_cleared).filter(is_alike);
        let hold =
            earlier.map(|episode| (2 * episode.hold).clamp(TUNING.first_hold, TUNING.longest_hold)).max();
        let alarm = alarms.raise(finding.since, verdict(rows, &[finding], now));
        let rows = finding.causes.iter().map(|cause| cause.row).collect();
        self.episodes.push(Episode {
            alarm,
            rows,
            last_seen: now,
            hold: hold.unwrap_or(0),
            is_cleared: false,
        });
        alarm
    }

    /// Raises, revises or clears the one alarm that says that the part's sigmas or equations are wrong.
    fn tell_of_the_model(&mut self, rows: &Rows, monitor: &Monitor, time: Nanos, alarms: &mut Alarms) {
        let (typical, allowance, alarm) =
            (monitor.scatter.typical, monitor.scatter.allowance, &mut self.model_alarm);
        if monitor.now() < TUNING.start_ticks {
            return;
        }
        let limit =
            if alarm.is_some() { TUNING.believed_above * TUNING.width_step } else { TUNING.wrong_above };
        let times = if typical < limit { allowance } else { typical }.sqrt();
        let accepted = rows.accepted.iter().map(|accepted| accepted.times).fold(0.0, f64::max);
        if times <= accepted * TUNING.believed_above {
            if let Some(alarm) = alarm.take() {
                alarms.clear(alarm);
            }
            return;
        }
        let examples = rows.all().filter(|&row| rows.is_sensor(row)).take(EXAMPLES);
        let sensor = |row| match rows.in_plant[row] {
            Row::Sensor(number) | Row::Equation(number) => SensorId(number),
        };
        let verdict = Verdict {
            part: examples.map(sensor).collect(),
            shape: Some(if typical < limit { Shape::Step } else { Shape::Noise }),
            measure: Some(times),
            ..Verdict::new(Kind::Model, [])
        };
        match alarm.filter(|&number| alarms.standing().any(|standing| standing.number == number)) {
            Some(alarm) => alarms.revise(alarm, verdict),
            None => *alarm = Some(alarms.raise(time, verdict)),
        }
    }
}

/// Whether a finding is ready to be told, or has come apart from the others of its alarm.
fn needs_an_alarm(rows: &Rows, monitor: &Monitor, place: usize) -> bool {
    let (finding, now) = (&monitor.findings[place], monitor.now());
    if finding.has_ended || finding.calm_since.is_some() {
        return false;
    }
    let has_settled = now >= monitor.last_found + TUNING.settling_ticks;
    if finding.alarm.is_some() {
        let is_partner = |other: &&Finding| !other.has_ended && other.alarm == finding.alarm;
        let overlaps = |other: &Finding| other.causes.iter().any(|cause| finding.lists(cause.row));
        let (older, younger) = (&monitor.findings[..place], &monitor.findings[place + 1..]);
        return has_settled
            && older.iter().any(|other| is_partner(&other) && other.calm_since.is_none())
            && !older.iter().chain(younger).filter(is_partner).any(overlaps);
    }
    // Faults that come together are all found before any is told, as each changes the others' lists.
    let is_reviewed = finding.is_jump || finding.next_review > monitor.last_found;
    let is_ripe = (is_reviewed && !monitor.has_suspicions()) || now >= finding.found + TUNING.settling_ticks;
    is_ripe && is_worth_an_alarm(rows, finding, now)
}

/// None if the alarm is another part's.
fn resumed(rows: &Rows, alarm: &Alarm) -> Option<Finding> {
    let verdict = &alarm.verdict;
    if verdict.rows().filter_map(|row| rows.in_plant.find(&row)).any(|row| !rows.can_be_accused(row)) {
        return None;
    }
    let stored = |(place, row): (usize, Row)| {
        Some((rows.in_plant.find(&row)?, verdict.biases.get(place).copied().unwrap_or_default()))
    };
    let mut causes: Vec<(RowId, Bias)> = verdict.rows().enumerate().filter_map(stored).collect();
    let has_balance = causes.iter().any(|&(row, _)| rows.steady.ends.iter().any(|end| end.row == row));
    let gauges = rows.steady.stocks.iter().flat_map(|stock| &stock.gauges);
    let is_gauge = |row: RowId| has_balance && gauges.clone().any(|gauge| gauge.row == row);
    causes.sort_by_key(|&(row, _)| is_gauge(row));
    let &(lead, bias) = causes.first()?;
    let first = TestedBlock { time: alarm.since, ..TestedBlock::default() };
    let mut finding = Finding::new(lead, bias, &first, MONITORED - 1, 0);
    if verdict.shape == Some(Shape::Noise) {
        (finding.noise, finding.bias) = (Some(bias.sigma), Bias::default());
    } else {
        finding.shape = verdict.shape.unwrap_or(Shape::Step);
    }
    let cause = |&(row, stored): &(RowId, Bias)| {
        let ratio = if bias.width() > 0.0 { stored.width() / bias.width() } else { 1.0 };
        Cause {
            per_lead: ratio.copysign(stored.size * bias.size),
            is_gauge: row != lead && is_gauge(row),
            ..Cause::lead(row)
        }
    };
    finding.causes = causes.iter().map(cause).collect();
    // A gauge's stored bias is its drift so far, and its `per_lead` is then as if that had taken one tick.
    finding.accumulated = bias.size;
    if let (Some(accumulated), Some(size)) =
        (verdict.accumulated, verdict.size.filter(|size| size.size != 0.0))
    {
        finding.accumulated_before = accumulated * bias.size / size.size;
    }
    finding.is_booked = true;
    finding.alarm = Some(alarm.number);
    finding.adjust_width();
    Some(finding)
}

/// Not while it may be a bias that the plant file tolerates.
fn is_worth_an_alarm(rows: &Rows, finding: &Finding, now: u64) -> bool {
    let is_tolerated = |cause: &Cause| {
        let bias = finding.bias_of(cause, now);
        let tolerated = rows.tolerated_bias(cause.row, cause.level);
        let least = if finding.noise.is_some() {
            bias.sigma
        } else {
            bias.size.abs() - TUNING.agreement_sigmas * bias.sigma
        };
        tolerated > 0.0 && least < tolerated && !cause.is_gauge
    };
    !finding.causes.iter().any(is_tolerated)
}

/// Of an alarm's findings, the oldest first.
fn verdict(rows: &Rows, findings: &[&Finding], now: u64) -> Verdict {
    let finding = findings[0];
    let mut causes: Vec<(&Cause, Bias)> = Vec::new();
    for finding in findings {
        causes.extend(finding.causes.iter().map(|cause| (cause, finding.bias_of(cause, now))));
    }
    causes.sort_by_key(|(cause, _)| cause.row);
    causes.dedup_by_key(|(cause, _)| cause.row);
    let sensors = causes.iter().filter(|(cause, _)| rows.is_sensor(cause.row)).count();
    let only =
        if findings.len() == 1 && (sensors == 1 || causes.len() == 1) { Some(causes[0]) } else { None };
    let leak = finding.leaks(rows).next().map(|cause| (cause, finding.bias_of(cause, now)));
    let only = leak.or(only);
    let (kind, shape) = match finding.noise {
        None if leak.is_some() => (Kind::Imbalance, finding.shape),
        Some(_) if sensors > 0 => (Kind::Noisy, Shape::Noise),
        Some(_) => (Kind::Imbalance, Shape::Noise),
        None if only.is_some_and(|(cause, _)| cause.is_gauge) => (Kind::Bias, Shape::Ramp),
        None if sensors > 0 => (Kind::Bias, finding.shape),
        None => (Kind::Imbalance, finding.shape),
    };
    let mut verdict = Verdict {
        shape: Some(shape),
        biases: causes.iter().map(|&(_, bias)| bias).collect(),
        fits: causes.iter().map(|(cause, _)| cause.fit).collect(),
        ..Verdict::new(kind, causes.iter().map(|(cause, _)| rows.in_plant[cause.row]))
    };
    if shape == Shape::Noise {
        verdict.measure = only.map(|(_, noise)| noise.sigma);
        return verdict;
    }
    verdict.normalized = Some(finding.bias.size / finding.bias.sigma);
    // An equation reads zero, so it reads low by what it misses.
    let sign = if kind == Kind::Imbalance { -1.0 } else { 1.0 };
    verdict.size = only.map(|(_, bias)| bias.times(sign));
    verdict.accumulated =
        only.map(|(cause, _)| sign * cause.per_lead * (finding.accumulated + finding.accumulated_before));
    if shape == Shape::Gain && only.is_some_and(|(cause, _)| cause.row == finding.lead()) {
        verdict.measure = Some(finding.course.gain());
    }
    verdict
}
