//! The one owner of the alarms. It takes the detectors' events and the operators' actions, and says which to publish.

use super::tuning::TUNING;
use super::verdict::{AlarmKey, Event, GrossError, Shape, Verdict};
use crate::model::{Nanos, SensorId};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AlarmState {
    Raised,
    Updated,
    Cleared,
}

#[derive(Debug, Clone)]
pub struct Alarm {
    pub key: AlarmKey,
    pub state: AlarmState,
    /// The tick of its latest change.
    pub time: Nanos,
    pub since: Nanos,
    /// It is empty until the alarm is first published.
    pub id: String,
    pub verdict: Verdict,
    pub is_acknowledged: bool,
    pub shelved_until: Option<Nanos>,
    /// The sentence that was published with the latest change.
    pub message: String,
    /// Whether its latest change has yet to be published.
    pub(super) is_changed: bool,
}

#[derive(Clone, Default)]
pub struct Alarms {
    /// Those that stand, and those whose end has yet to be published.
    pub(super) all: Vec<Alarm>,
    /// The latest tick at which one was cleared.
    pub last_cleared: Option<Nanos>,
}

impl Alarms {
    pub fn standing(&self) -> impl Iterator<Item = &Alarm> {
        self.all.iter().filter(|alarm| alarm.state.stands())
    }

    pub fn get(&self, key: AlarmKey) -> Option<&Alarm> {
        self.standing().find(|alarm| alarm.key == key)
    }

    /// The alarms that list a sensor as a possible gross error.
    pub fn accusing(&self, sensor: SensorId) -> impl Iterator<Item = AlarmKey> {
        let lists_it =
            move |error: &GrossError| error.causes.iter().any(|cause| cause.row.sensor() == Some(sensor));
        self.standing()
            .filter(move |alarm| alarm.verdict.gross_error().is_some_and(lists_it))
            .map(|alarm| alarm.key)
    }

    pub fn apply(&mut self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            match event {
                Event::Raised { key, since, verdict } => self.all.push(Alarm::new(key, since, verdict)),
                Event::Revised { key, verdict } => {
                    if let Some(alarm) = self.standing_mut().find(|alarm| alarm.key == key) {
                        alarm.revise(verdict);
                    }
                }
                Event::Ended { key } => {
                    for alarm in self.standing_mut().filter(|alarm| alarm.key == key) {
                        (alarm.state, alarm.is_changed) = (AlarmState::Cleared, true);
                    }
                }
            }
        }
    }

    fn standing_mut(&mut self) -> impl Iterator<Item = &mut Alarm> {
        self.all.iter_mut().filter(|alarm| alarm.state.stands())
    }

    /// Does an operator's `action` to these alarms.
    pub fn handle(&mut self, keys: &[AlarmKey], action: impl Fn(&mut Alarm)) {
        for alarm in self.standing_mut().filter(|alarm| keys.contains(&alarm.key)) {
            action(alarm);
            alarm.note_change();
        }
    }

    /// Returns the alarms that have changed, each with the message that `word` gives it. A new one gets an id, which
    /// `name` makes from a time.
    pub fn take_changes(
        &mut self,
        time: Nanos,
        name: impl Fn(&Alarm, Nanos) -> String,
        word: impl Fn(&Alarm) -> String,
    ) -> Vec<Alarm> {
        let mut changes = Vec::new();
        for place in 0..self.all.len() {
            let alarm = &mut self.all[place];
            if alarm.shelved_until.take_if(|until| *until <= time).is_some() {
                alarm.note_change();
            }
            if !std::mem::take(&mut alarm.is_changed) || (!alarm.state.stands() && alarm.id.is_empty()) {
                continue;
            }
            if alarm.id.is_empty() {
                self.all[place].id = self.unique_id(&self.all[place], time, &name);
            }
            let alarm = &mut self.all[place];
            alarm.time = time;
            alarm.message = word(alarm);
            changes.push(alarm.clone());
            if !alarm.state.stands() {
                self.last_cleared = self.last_cleared.max(Some(time));
            }
        }
        self.all.retain(|alarm| alarm.state.stands());
        changes
    }

    /// The id has the onset in it. An alarm that has been cleared since may have had the same, so it then has the
    /// present `time`, which no cleared one can have.
    fn unique_id(&self, alarm: &Alarm, time: Nanos, name: impl Fn(&Alarm, Nanos) -> String) -> String {
        let plain = name(alarm, if Some(alarm.since) > self.last_cleared { alarm.since } else { time });
        let numbered = (2..self.all.len() + 2).map(|number| format!("{plain}/{number}"));
        let mut ids = std::iter::once(plain.clone()).chain(numbered);
        ids.find(|id| self.all.iter().all(|other| other.id != *id)).unwrap_or_default()
    }
}

impl Alarm {
    pub(super) fn new(key: AlarmKey, since: Nanos, verdict: Verdict) -> Self {
        Self {
            key,
            state: AlarmState::Raised,
            time: since,
            since,
            id: String::new(),
            verdict,
            is_acknowledged: false,
            shelved_until: None,
            message: String::new(),
            is_changed: true,
        }
    }

    fn revise(&mut self, verdict: Verdict) {
        if is_news(&self.verdict, &verdict) {
            // An acknowledgement does not cover sensors that have joined since.
            let told = self.verdict.sensors();
            self.is_acknowledged &= verdict.sensors().iter().all(|sensor| told.contains(sensor));
            self.verdict = verdict;
            if self.shelved_until.is_none() {
                self.note_change();
            }
        } else if let (Verdict::GrossError(told), Verdict::GrossError(now)) = (&mut self.verdict, verdict) {
            (told.accumulated, told.next_meter) = (now.accumulated, told.next_meter.or(now.next_meter));
        }
    }

    fn note_change(&mut self) {
        if !self.is_changed {
            (self.state, self.is_changed) = (AlarmState::Updated, true);
        }
    }
}

/// Whether the causes or the shape have changed, or the size by more than noise and a share of itself.
fn is_news(told: &Verdict, now: &Verdict) -> bool {
    if (told.kind(), told.shape(), told.rows()) != (now.kind(), now.shape(), now.rows()) {
        return true;
    }
    let is_far = |told: f64, now: f64| (told - now).abs() > TUNING.update_share * told.abs();
    match (told, now) {
        (Verdict::WrongModel { times: told, .. }, Verdict::WrongModel { times: now, .. }) => {
            is_far(*told, *now)
        }
        (Verdict::GrossError(told), Verdict::GrossError(now))
        | (Verdict::SampleBias(told), Verdict::SampleBias(now)) => {
            match (told.gain.zip(now.gain), told.size().zip(now.size())) {
                // A gain error's bias goes with the flow.
                (Some((told_gain, gain)), _) if now.shape == Shape::Gain => is_far(told_gain, gain),
                (_, Some((told, now))) => {
                    is_far(told.size, now.size)
                        && (told.size - now.size).abs() > TUNING.update_sigmas * told.sigma.hypot(now.sigma)
                }
                _ => false,
            }
        }
        _ => false,
    }
}

impl AlarmState {
    pub const ALL: [Self; 3] = [Self::Raised, Self::Updated, Self::Cleared];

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
