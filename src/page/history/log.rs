//! The changes of a plant's alarms, each with its explanation and its evidence, in a bounded space.

use super::trends::Trends;
use crate::diagnose::{Alarm, AlarmState};
use crate::engine::AlarmMessage;
use crate::model::Model;
use crate::page::explanation::explain;
use crate::state::history::{Cause, LogLine, SensorPoint};
use std::collections::VecDeque;

const MOST_LINES: usize = 500;
/// A line keeps the trends of this many sensors.
const MOST_WITNESSES: usize = 3;

pub struct AlarmLog {
    /// The oldest first.
    lines: VecDeque<LogLine>,
    /// The lines may take this many bytes, and their evidence as many again.
    room: usize,
    /// The last line that this run has made, or has come to again. Any after it are from the stored history.
    reached: u64,
}

impl AlarmLog {
    pub fn new(bytes: usize) -> Self {
        Self { lines: VecDeque::new(), room: bytes / 2, reached: 0 }
    }

    pub fn lines(&self) -> impl DoubleEndedIterator<Item = &LogLine> + Clone {
        self.lines.iter()
    }

    /// Zero if there has been no line.
    pub fn last_number(&self) -> u64 {
        self.lines.back().map_or(0, |line| line.number)
    }

    pub fn dropped(&self) -> u64 {
        self.last_number().saturating_sub(self.lines.len() as u64)
    }

    pub fn latest_of(&self, id: &str) -> Option<&LogLine> {
        self.lines.iter().rfind(|line| line.id == id)
    }

    /// Whether a change is here already, as ticks are run again after a restart or a gap. Within the newest tick,
    /// commands may bring an alarm back to an earlier state, and that is a change of its own.
    fn is_known(&mut self, alarm: &Alarm, message: &str) -> bool {
        let same = || self.lines.iter().filter(|line| line.time == alarm.time && line.message == message);
        if let Some(number) = same().map(|line| line.number).find(|&number| number > self.reached) {
            self.reached = number;
            return true;
        }
        let is_past = self.lines.back().is_some_and(|last| last.time > alarm.time);
        let latest = self.latest_of(&alarm.id).map(|line| line.number);
        same().any(|line| is_past || Some(line.number) == latest)
    }

    pub fn record(&mut self, model: &Model, alarm: &Alarm, trends: &Trends) {
        let message = AlarmMessage::new(model, alarm).to_json();
        let message = String::from_utf8_lossy(&message).into_owned();
        if self.is_known(alarm, &message) {
            return;
        }
        let explanation = explain(model, alarm);
        let mut witnesses: Vec<&String> = Vec::new();
        for tag in explanation.causes.iter().filter_map(|cause| cause.witness.as_ref()) {
            if witnesses.len() < MOST_WITNESSES && !witnesses.contains(&tag) {
                witnesses.push(tag);
            }
        }
        let sensors = witnesses.into_iter().filter_map(|tag| model.sensor_by_tag(tag).ok());
        let evidence = sensors.map(|sensor| trends.evidence(model, sensor, alarm.since)).collect();
        self.push(LogLine {
            number: self.last_number().saturating_add(1),
            id: alarm.id.clone(),
            time: alarm.time,
            is_update: alarm.state == AlarmState::Updated,
            message,
            explanation,
            evidence,
        });
        self.reached = self.last_number();
    }

    pub fn push(&mut self, line: LogLine) {
        if line.number <= self.last_number() {
            return;
        }
        self.lines.push_back(line);

        let mut bytes: usize = self.lines.iter().map(text_bytes).sum();
        while bytes > self.room || self.lines.len() > MOST_LINES {
            let Some(place) = self.least_missed(|_| true) else { break };
            bytes -= self.lines.remove(place).as_ref().map_or(0, text_bytes);
        }
        let mut bytes: usize = self.lines.iter().map(evidence_bytes).sum();
        while bytes > self.room {
            let Some(place) = self.least_missed(|line| !line.evidence.is_empty()) else { break };
            bytes -= evidence_bytes(&self.lines[place]);
            self.lines[place].evidence = Vec::new();
        }
    }

    /// Of the lines that qualify, the first update in their older half, or else the first. Never the last of them.
    fn least_missed(&self, qualifies: impl Fn(&LogLine) -> bool) -> Option<usize> {
        let places: Vec<usize> =
            (0..self.lines.len()).filter(|&place| qualifies(&self.lines[place])).collect();
        let older = &places[..places.len() / 2];
        older.iter().find(|&&place| self.lines[place].is_update).or(older.first()).copied()
    }
}

/// Roughly.
fn text_bytes(line: &LogLine) -> usize {
    let of_cause = |cause: &Cause| 2 * (size_of::<Cause>() + size_of::<String>() * cause.variables.len());
    size_of::<LogLine>() + line.message.len() + line.explanation.causes.iter().map(of_cause).sum::<usize>()
}

fn evidence_bytes(line: &LogLine) -> usize {
    let points: usize = line.evidence.iter().map(|evidence| evidence.points.len()).sum();
    points * (size_of::<SensorPoint>() + size_of::<i64>())
}
