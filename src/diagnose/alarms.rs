//! The one owner of the alarms. It takes the detectors' events and the operators' actions, and says which to publish.

use super::verdict::{AlarmKey, Cause, Ending, Event, GrossError, Verdict};
use crate::model::{Nanos, SensorId};
use crate::state::records::Story;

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
    /// Why it has ended, if it has.
    pub ending: Option<Ending>,
    /// The operator whose command made its latest change, if that named one.
    pub by: Option<String>,
    /// The sentence for its verdict. It is empty from a change of that until the change is published.
    pub message: String,
    pub(super) story: Story,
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

    /// The causes that the alarms on samples list.
    pub fn causes_of_sample_biases(&self) -> impl Iterator<Item = &Cause> {
        self.standing().flat_map(|alarm| match &alarm.verdict {
            Verdict::SampleBias(error) => &error.causes[..],
            _ => &[],
        })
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
                Event::Ended { key, reason } => {
                    for alarm in self.standing_mut().filter(|alarm| alarm.key == key) {
                        (alarm.state, alarm.is_changed) = (AlarmState::Cleared, true);
                        (alarm.ending, alarm.by, alarm.message) = (Some(reason), None, String::new());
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

    /// Takes the place of the `published` alarms, after the past has been worked out again. Only the differences are
    /// news.
    pub fn succeed(&mut self, published: &Self) {
        for alarm in self.standing_mut() {
            if published.standing().all(|told| told.id != alarm.id) {
                (alarm.state, alarm.is_changed) = (AlarmState::Raised, true);
            }
        }
        let is_gone = |told: &&Alarm| self.standing().all(|alarm| alarm.id != told.id);
        let gone = published.standing().filter(is_gone).map(|told| Alarm {
            state: AlarmState::Cleared,
            ending: Some(Ending::Corrected),
            by: None,
            message: String::new(),
            is_changed: true,
            ..told.clone()
        });
        self.all.splice(..0, gone.collect::<Vec<_>>());
    }

    /// Puts the changes that have yet to be published down to an operator.
    pub fn attribute(&mut self, by: Option<&str>) {
        for alarm in self.all.iter_mut().filter(|alarm| alarm.is_changed) {
            alarm.by = by.map(String::from);
        }
    }

    /// Gives each new alarm that stands an id, which `name` makes from a time.
    pub fn name_new(&mut self, time: Nanos, name: impl Fn(&Alarm, Nanos) -> String) {
        for place in 0..self.all.len() {
            if self.all[place].id.is_empty() && self.all[place].state.stands() {
                self.all[place].id = self.unique_id(&self.all[place], time, &name);
            }
        }
    }

    /// Returns the alarms that have changed. One with a new verdict gets the message that `word` gives it. One that
    /// has ended before it had an id is not told.
    pub fn take_changes(&mut self, time: Nanos, word: impl Fn(&Alarm) -> String) -> Vec<Alarm> {
        let mut changes = Vec::new();
        for alarm in &mut self.all {
            if alarm.shelved_until.take_if(|until| *until <= time).is_some() {
                alarm.note_change();
            }
            if !std::mem::take(&mut alarm.is_changed) || alarm.id.is_empty() {
                continue;
            }
            alarm.time = time;
            if alarm.message.is_empty() {
                alarm.message = word(alarm);
            }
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
            ending: None,
            by: None,
            message: String::new(),
            story: Story::default(),
            is_changed: true,
        }
    }

    fn revise(&mut self, mut verdict: Verdict) {
        if self.story.is_news(&self.verdict, &mut verdict) {
            // An acknowledgement does not cover sensors that have joined since.
            let told = self.verdict.sensors();
            self.is_acknowledged &= verdict.sensors().iter().all(|sensor| told.contains(sensor));
            (self.verdict, self.message) = (verdict, String::new());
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
            self.by = None;
        }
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
